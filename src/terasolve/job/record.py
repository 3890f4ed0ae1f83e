"""A job's options as its record holds them, and as they enter a run's key."""

from typing import Any

import numpy as np

from terasolve.store.chunks import Json
from terasolve.store.secrets import scrubbed

#: The keys of [solve] that a run's key holds even if they are left out, with their values then.
_FORMAT_1 = {
    **dict.fromkeys(["damping", "roughness", "outliers", "method", "truncation", "rank", "bounds"]),
    **dict.fromkeys(
        ["wavelet", "radius", "coupling", "inner", "constraint", "covariance", "drift"]
    ),
    **{"smoothing": 0.0, "preconditioner": False, "refine": False, "norm": 2, "smoothing_norm": 2},
    **{"rtol": 1e-6, "max_iterations": None, "seed": 0},
}


def as_in_format_1(keys: Json) -> Json:
    """[solve] for a run's key, such that a job of format 1 keeps the key that it had."""
    keys = _FORMAT_1 | keys
    if keys["smoothing_norm"] in (1, 2):
        keys["smoothing_norm"] = int(keys["smoothing_norm"])
    if keys["roughness"] and len(keys["roughness"]) == 1:
        keys["roughness"] = keys["roughness"]["operator"]
    return keys


def without_secrets(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: without_secrets(inner) for key, inner in value.items()}
    if isinstance(value, list):
        return list(map(without_secrets, value))
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)  # JSON has no infinity.
    return scrubbed(value) if isinstance(value, str) else value
