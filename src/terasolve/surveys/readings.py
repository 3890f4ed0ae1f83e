"""A survey's rows: which have a value, their errors, and the terms that are not the ground's."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, Sparse
from terasolve.errors import TerasolveError, warn
from terasolve.labels import arrangement, unstacked_axes

#: A polynomial of higher degree would take the anomalies too.
_HIGHEST_DEGREE = 5
#: Repeats that scatter by so many times their errors put χ² = 1 out of reach, or nearly.
_SCATTER = 2.0
#: A message names at most so many rows.
_MOST_NAMED = 10


def complete(columns: Mapping[str, ArrayLike | None]) -> tuple[dict[str, Array], Array]:
    """The columns that are given, in the rows where all have a value; and those rows."""
    found: dict[str, Array] = {}
    for name, given in _in_one_order(columns).items():
        if given is not None:
            found[name] = _labels(given) if name in ("lines", "offsets") else _numbers(name, given)
    sizes = {name: column.size for name, column in found.items() if column.ndim}
    if len(set(sizes.values())) != 1:
        counts = ", ".join(f"{name} {size:,}" for name, size in sizes.items())
        raise TerasolveError(f"The columns must have a value for each station, but have: {counts}.")
    found = dict(zip(found, np.broadcast_arrays(*found.values()), strict=True))
    lacking = {name: ~np.isfinite(column) for name, column in found.items()}
    kept = np.flatnonzero(~np.any(list(lacking.values()), axis=0))
    causes = ", ".join(f"{name} in {n.sum():,}" for name, n in lacking.items() if n.any())
    if not kept.size:
        raise TerasolveError(f"No row has all its values. There is no {causes or 'row'}.")
    if causes:
        warn(f"{max(sizes.values()) - kept.size:,} row(s) are left out: there is no {causes}.")
    return {name: column[kept] for name, column in found.items()}, kept


def _in_one_order(columns: Mapping[str, ArrayLike | None]) -> dict[str, ArrayLike | None]:
    """Columns that have labels, such as xarray grids, arranged like the readings among them."""
    axes = {name: unstacked_axes(given) for name, given in columns.items()}
    # The readings lead, unless another column has more axes.
    leader = max(axes, key=lambda name: (len(axes[name]), name in ("b", "times", "velocities")))
    arranged = dict(columns)
    for name in (name for name in axes if axes[name] and name != leader):
        if (order := arrangement(name, axes[name], axes[leader])) is not None:
            arranged[name] = np.asarray(columns[name]).ravel()[order]
    return arranged


def _numbers(name: str, given: ArrayLike) -> Array:
    if np.iscomplexobj(given):
        raise TerasolveError(f"{name} is complex, but a survey's values are real.")
    try:
        values: Array = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise TerasolveError(f"{name} is not a column of numbers: {error}") from None
    return np.asarray(values.ravel() if values.ndim else values)


def _labels(given: ArrayLike) -> Array:
    """Names as numbers, in their sorted order."""
    values = np.asarray(given)
    if values.dtype.kind in "biuf":
        return _numbers("lines", given)
    names, numbers = np.unique(np.char.strip(values.astype(str).ravel()), return_inverse=True)
    return np.where(np.isin(names, ["", "nan", "None"])[numbers], np.nan, numbers)


def named_rows(rows: Array) -> str:
    """Rows of the user's table in words, as in "rows 3, 8 (counting from 0)"."""
    distinct = np.unique(rows)
    listed = ", ".join(map(str, distinct[:_MOST_NAMED]))
    more = f" and {distinct.size - _MOST_NAMED:,} more" if distinct.size > _MOST_NAMED else ""
    return f"row{'s' * (distinct.size > 1)} {listed}{more} (counting from 0)"


def errors(b: Array, floor: Array | None, percent: float) -> Array | None:
    """A floor plus a percentage of each value."""
    share = checks.number("percent", percent, zero=True) / 100
    if floor is None and share:
        raise TerasolveError("percent needs sigma as a floor, or a value of 0 would have no error.")
    if floor is None:
        return None
    return np.asarray(checks.positive_vector("sigma", floor, b.size, "rows") + share * np.abs(b))


def nuisance(stations: Array, trend: int | None, offsets: Array | None) -> Sparse | None:
    """Legendre polynomials over the stations' extent, by degree; then a column for each offset."""
    parts = []
    if trend is not None:
        if checks.integer("trend", trend, least=0) > _HIGHEST_DEGREE:
            raise TerasolveError(f"trend is a degree from 0 to {_HIGHEST_DEGREE}, not {trend}.")
        low, span = stations[:, :2].min(axis=0), np.ptp(stations[:, :2], axis=0)
        unit = 2 * (stations[:, :2] - low) / np.where(span > 0, span, 1) - 1
        east, north = (legendre.legvander(along, trend) for along in unit.T)
        terms = [east[:, d - k] * north[:, k] for d in range(trend + 1) for k in range(d + 1)]
        parts.append(scipy.sparse.csr_array(np.column_stack(terms)))
    if offsets is not None:
        parts.append(indicators(offsets))
    if sum(part.shape[1] for part in parts) > len(stations) / 2:
        raise TerasolveError(
            f"The trend and the offsets have over half as many terms as the {len(stations):,} "
            "readings. offsets names each reading's line or survey."
        )
    return scipy.sparse.hstack(parts, "csr") if parts else None


def indicators(labels: Array) -> Sparse:
    numbers = np.unique(labels, return_inverse=True)[1]
    return scipy.sparse.csr_array((np.ones(numbers.size), (np.arange(numbers.size), numbers)))


def sites(*columns: Array) -> Array:
    """A number for each row, which rows share if they agree in all these columns."""
    order = np.lexsort(columns)
    changes = np.any([np.diff(column[order]) != 0 for column in columns], axis=0)
    numbers = np.empty(order.size, np.int64)
    numbers[order] = np.r_[0, np.cumsum(changes)]
    return numbers


def check_repeats(site: Array, b: Array, sigma: Array) -> None:
    """Each reading of a station stays a row. No model can fit their scatter, so it is checked."""
    repeats, weights = b.size - site.max() - 1, sigma**-2.0
    means = np.bincount(site, weights * b) / np.bincount(site, weights)
    misses = np.abs(b - means[site]) / sigma
    if repeats and (scatter := np.sqrt(np.sum(misses**2) / repeats)) > _SCATTER + 2 / repeats**0.5:
        warn(
            f"{repeats:,} reading(s) repeat a station, and scatter by {scatter:.1f} times their "
            f"errors; the worst is {b[misses.argmax()]:g}. Raise sigma, or give offsets."
        )
