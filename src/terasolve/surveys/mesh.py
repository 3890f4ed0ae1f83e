"""Cells under a survey: sizes that suit its stations, and padding that grows outward."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.spatial

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.problems.survey import cell_sizes, survey_edges
from terasolve.spaces.grid import Grid

#: The height of the ground, from arrays of easting and northing.
Ground: TypeAlias = Callable[[Array, Array], Array]

#: A cell is so many times the usual distance to a station: 0.7 of their spacing, or 0.35 of lines'.
_GAPS_A_CELL = 1.4
_ROUND = np.array([1, 1.5, 2, 2.5, 3, 4, 5, 6, 8])
#: Sizes that are chosen give no more columns of cells than this, and no more depth in cells.
_MOST_COLUMNS, _DEEPEST = 200_000, 60
#: Nor more cells along a profile.
_MOST_ALONG = 500
#: Padding that is chosen grows by this factor a cell. Layers grow by its root.
_GROWTH = 1.3
#: Layers keep their thickness for so many below the lowest ground.
_EVEN_LAYERS = 4


@dataclass(frozen=True)
class Sizes:
    """In metres; ``cell`` is upward, northing and easting."""

    cell: Array
    depth: float
    padding: float
    #: None for an octree.
    growth: float | None

    @classmethod
    def suiting(
        cls,
        stations: Array,
        clearance: float,
        cell: float | Sequence[float] | None,
        depth: float | None,
        padding: float | None,
        growth: float | None,
    ) -> "Sizes":
        """With both ``cell`` and ``depth`` given, the default is even cells and no padding."""
        chosen, spans = cell is None or depth is None, np.ptp(stations[:, :2], axis=0)
        if chosen and not spans.any():
            raise TerasolveError("All stations are at one place, so give cell and depth.")
        if cell is None:
            least = max((spans.prod() / _MOST_COLUMNS) ** 0.5, spans.max() / _MOST_ALONG)
            width = _rounded(max(_GAPS_A_CELL * _usual_gap(stations), 1.25 * clearance, least))
            cell = [width / 2, width, width]
        sizes = cell_sizes(cell)
        if depth is None:
            depth = float(np.clip(spans.max() / 2, 4 * sizes[0], _DEEPEST * sizes[1:].max()))
        if growth is not None and not 1 <= checks.number("growth", growth) <= 3:
            raise TerasolveError(f"growth is a factor from 1 to 3, not {growth:g}.")
        padding = checks.number("depth", depth) / 2 * chosen if padding is None else padding
        return cls(sizes, depth, padding, growth or (_GROWTH if chosen else 1.0))

    def __str__(self) -> str:
        return (
            f"cell = [{', '.join(f'{size:g}' for size in self.cell)}], depth = {self.depth:.0f}, "
            f"padding = {self.padding:.0f}, "
            + (f"growth = {self.growth:g}" if self.growth else 'mesh = "octree"')
        )


def tensor_grid(footing: Array, ground: Ground | None, sizes: Sizes) -> Grid:
    """All cells, for stations whose ground is ``footing``. ``ground`` may rise higher nearby."""
    assert sizes.growth is not None
    even, own = sizes.growth == 1, {"cell": sizes.cell.tolist(), "depth": sizes.depth}
    upward, *level = survey_edges(footing, **own, padding=sizes.padding if even else 0)
    for axis, width in enumerate([] if even else sizes.cell[1:]):
        reach = _growing(width, sizes.growth, checks.number("padding", sizes.padding, zero=True))
        level[axis] = np.r_[level[axis][0] - reach[::-1], level[axis], level[axis][-1] + reach]
    low, high, thickness = footing[:, 2].min(), upward[0], sizes.cell[0]
    if ground is not None:
        heights = ground(*np.meshgrid(*((edges[1:] + edges[:-1]) / 2 for edges in level[::-1])))
        more = max(np.round((heights.max() - high) / thickness), 0)
        upward = np.r_[high + thickness * np.arange(more, 0, -1), upward]
    if not even:
        upward = upward[upward >= min(low - _EVEN_LAYERS * thickness, upward[1])]
        below = _growing(thickness, sizes.growth**0.5, upward[-1] - (low - sizes.depth))
        upward = np.r_[upward, upward[-1] - below]
    return Grid.from_edges(upward, *level)


def under(grid: Grid, ground: Ground, stations: Array) -> Grid:
    """With the cells below the ground active, but for those that a station on the ground is in."""
    assert grid.edges is not None
    upward, northing, easting = grid.centers
    heights = ground(*np.meshgrid(easting, northing))
    tops, thickness = np.maximum(grid.edges[0][1:], grid.edges[0][:-1]), grid._widths[0]
    columns = tuple(map(_cell_of, grid.edges[1:], stations.T[1::-1]))
    near = stations[:, 2] > heights[columns] - thickness.min()
    lowest = np.full(heights.shape, np.inf)
    np.minimum.at(lowest, tuple(own[near] for own in columns), stations[near, 2])
    active = (upward[:, None, None] < heights) & (tops[:, None, None] <= lowest)
    active &= True if grid.active is None else grid.active
    if not active.any():
        raise TerasolveError("Every cell is above the ground. Are both given upward, in metres?")
    return replace(grid, active=None if active.all() else active)


def _cell_of(edges: Array, places: Array) -> Array:
    return np.clip(np.digitize(places, edges) - 1, 0, edges.size - 2)


def _growing(first: float, growth: float, reach: float) -> Array:
    """The far edges of cells that grow from this width, until they reach so far."""
    count = np.ceil(np.log1p(max(reach, 0) * (growth - 1) / first) / np.log(growth) - 1e-9)
    return np.asarray(np.cumsum(first * growth ** np.arange(count)))


def _usual_gap(stations: Array) -> float:
    """From a point between two stations to the nearest one: small where they are crowded."""
    level, rng = stations[:, :2], np.random.default_rng(0)
    ends, shares = level[rng.integers(len(level), size=(2, 2000))], rng.random((2000, 1))
    gaps = scipy.spatial.KDTree(level).query(ends[0] + shares * (ends[1] - ends[0]))[0]
    return float(np.median(gaps[gaps > 0]))


def _rounded(size: float) -> float:
    choices = np.append(_ROUND, 10) * 10 ** np.floor(np.log10(size))
    return float(choices[np.abs(np.log(choices / size)).argmin()])
