"""The survey of a job that has only stations."""

import re
from typing import Any

import numpy as np

from terasolve.errors import TerasolveError
from terasolve.formats.meshes import named_grid
from terasolve.job.loading import JobFile
from terasolve.job.sources import Sources
from terasolve.surveys import Survey

_NUMBERS = "longitude", "latitude", "easting", "northing", "upward", "height"
_LABELS = "lines", "offsets"
_DEGREES = re.compile(r"(?i):\W*(lon|long|longitude|lat|latitude)([\W_]+(deg\w*|dd))?\W*$")


def read_survey(file: JobFile, sources: Sources) -> Survey:
    job, data = file.job, file.job.data
    assert job.survey is not None
    keys: dict[str, Any] = job.survey.options()
    keys |= {key: sources.column(keys[key]) for key in _NUMBERS if key in keys}
    keys |= {key: sources.labels(keys[key]) for key in _LABELS if key in keys}
    named = _DEGREES.search(job.survey.easting or "") and "crs" not in keys
    if named and not (np.abs(keys["easting"]) > 360).any():
        raise TerasolveError(
            f"{job.survey.easting} is in degrees, not metres. Give the columns as longitude and "
            "latitude."
        )
    if "downward" in keys:
        keys["upward"] = -sources.column(keys.pop("downward"))
    if "topography" in keys:
        keys["topography"] = file.path(keys["topography"])
    if "grid" in keys:
        active = sources.vector(keys.pop("active")) if "active" in keys else None
        keys["grid"] = named_grid(file.path(keys["grid"]), active, (), None, file.storage_options)
    b = sources.column(data.b)
    b = data.scale * (b - (np.nanmean(b) if isinstance(data.offset, str) else data.offset))
    sigma = None if data.sigma is None else abs(data.scale) * sources.column(data.sigma)
    keys |= {"b": b, "sigma": sigma, "percent": data.percent}
    survey = Survey(**keys, storage_options=file.storage_options)
    # Stages of its own, and sketches, are for the true rows.
    survey._may_interpolate = not (job.compress or job.svd or job.solve.rank or job.takes_factors)
    return survey
