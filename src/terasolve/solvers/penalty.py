"""What a solve is asked for beyond quadratic terms: bounds, other norms, and their settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array
from terasolve.compression.filters import wavelet_names
from terasolve.errors import TerasolveError
from terasolve.grid import Grid, column_values


@dataclass(frozen=True)
class Penalty:
    """The options of `solve` of these names, checked. Bounds are columns, in the model's units."""

    norm: float = 2.0
    smoothing_norm: float = 2.0
    bounds: tuple[Array, Array] | None = None
    wavelet: str | None = None
    radius: float | None = None
    coupling: float | None = None
    inner: str | None = None


def checked_penalty(given: Any, grid: Grid, real: bool) -> Penalty:
    """From anything with these options as attributes."""
    if (power := checks.number("norm", given.norm, zero=True)) > 2:
        raise TerasolveError(f"norm is the p of an ℓp norm, from 0 to 2, not {power:g}.")
    if given.smoothing_norm not in (1, 2):
        raise TerasolveError(f"smoothing_norm is 1 or 2, not {given.smoothing_norm!r}.")
    if given.smoothing_norm == 1 and power != 2:
        raise TerasolveError("Only one of norm and smoothing_norm may differ from 2.")
    if given.bounds is not None:
        if not real:
            raise TerasolveError("A complex model has no bounds. Leave them out.")
        if given.wavelet is not None or given.radius is not None:
            raise TerasolveError("bounds cannot be joined with a wavelet or a radius.")
    return Penalty(
        power,
        given.smoothing_norm,
        None if given.bounds is None else checked_bounds(given.bounds, grid),
        None if given.wavelet is None else checks.choice("wavelet", given.wavelet, wavelet_names()),
        None if given.radius is None else checks.number("radius", given.radius),
        None if given.coupling is None else checks.number("coupling", given.coupling),
        given.inner,
    )


def checked_bounds(bounds: Any, grid: Grid) -> tuple[Array, Array]:
    if not isinstance(bounds, list | tuple | np.ndarray) or len(bounds) != 2:
        raise TerasolveError("bounds is (lower, upper): each a number, an array, or None.")
    sides = []
    for name, side, none in zip(("lower", "upper"), bounds, (-np.inf, np.inf), strict=True):
        values = np.asanyarray(column_values(none if side is None else side, grid))
        open_ended = values == none
        finite = values.copy()
        finite[open_ended] = 0
        checked = checks.vector(f"The {name} bound", finite, grid.columns, "columns", scalar=True)
        sides.append(np.where(np.ravel(open_ended), none, checked.real)[:, None])
    low, high = sides
    if (low > high).any():
        first = int((low > high).argmax())
        raise TerasolveError(
            f"The lower bound, {low[first, 0]:g}, is above the upper, {high[first, 0]:g}, in "
            f"column {first}."
        )
    return low, high
