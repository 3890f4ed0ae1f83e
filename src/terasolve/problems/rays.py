"""Travel times along straight rays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from terasolve.arrays import Array, Sparse
from terasolve.errors import TerasolveError
from terasolve.grid import Grid
from terasolve.operators.operator import Operator
from terasolve.operators.sources import from_rows
from terasolve.problems.geometry import pairs, version_of

#: Crossings worked out at a time.
_BLOCK_CROSSINGS = 1 << 20


def straight_rays(sources: ArrayLike, receivers: ArrayLike, grid: Grid) -> Operator:
    """The matrix from slowness to travel time: the length of each ray in each cell.

    Parameters
    ----------
    sources, receivers : arrays of shape (m, axes)
        The ends of each ray. Coordinates run against the grid's axes, as stations do: (easting,
        northing, upward) for a grid of (upward, northing, easting).
    grid : Grid
        With ``edges``. What lies outside it, or in inactive cells, does not count.

    Examples
    --------
    >>> grid = Grid((1, 2), edges=([0, 1], [0, 1, 3]))
    >>> straight_rays([[0, 0.5]], [[3, 0.5]], grid) @ np.eye(2)
    array([[1., 2.]])
    """
    if not isinstance(grid, Grid) or grid.edges is None:
        raise TerasolveError("Rays need coordinates: use Grid.from_edges, or Grid(shape, edges=).")
    start, end = pairs(sources, receivers, len(grid.shape))
    version = version_of("straight rays", grid, start, end)
    return ray_operator(_Rays(start[:, ::-1], end[:, ::-1], grid), len(start), grid, version)


def ray_operator(
    make_rows: Callable[[int, int], Sparse], rays: int, grid: Grid, version: str
) -> Operator:
    """Rows that cross each edge of the grid about once."""
    return from_rows(
        make_rows,
        shape=(rays, grid.columns),
        grid=grid,
        version=version,
        density=min(1.0, sum(grid.shape) / grid.columns),
        block_rows=max(1, _BLOCK_CROSSINGS // sum(grid.shape)),
    )


@dataclass(frozen=True)
class _Rays:
    start: Array
    end: Array
    grid: Grid

    def __call__(self, first: int, stop: int) -> Sparse:
        assert self.grid.edges is not None
        origin, span = self.start[first:stop], self.end[first:stop] - self.start[first:stop]
        with np.errstate(divide="ignore", invalid="ignore"):
            crossings = [
                (edges - origin[:, [a]]) / span[:, [a]] for a, edges in enumerate(self.grid.edges)
            ]
        steps = sorted_steps(np.hstack(crossings))
        middles = (steps[:, 1:] + steps[:, :-1]) / 2
        places = [origin[:, [a]] + middles * span[:, [a]] for a in range(len(self.grid.shape))]
        return lengths_in_cells(
            places, np.diff(steps) * np.linalg.norm(span, axis=1)[:, None], self.grid
        )


def sorted_steps(crossings: Array) -> Array:
    """Each ray's crossings as rising shares of its length, from 0 to 1."""
    ends = np.broadcast_to([0.0, 1.0], (len(crossings), 2))
    return np.sort(np.hstack([ends, np.clip(np.nan_to_num(crossings), 0, 1)]))


def lengths_in_cells(places: list[Array], lengths: Array, grid: Grid) -> Sparse:
    """Rows of segment lengths, each put in the cell that holds the segment's middle."""
    assert grid.edges is not None
    cells, inside = np.zeros(lengths.shape, np.int64), lengths > 0
    for along, edges in zip(places, grid.edges, strict=True):
        sign = np.sign(edges[1] - edges[0])
        inside &= (along >= edges.min()) & (along <= edges.max())
        index = np.searchsorted(sign * edges, sign * along, side="right") - 1
        cells = cells * (edges.size - 1) + np.clip(index, 0, edges.size - 2)
    if grid._places is not None:
        columns = np.full(grid.cells, -1)
        columns[grid._places] = np.arange(grid.columns)
        cells = columns[cells]
        inside &= cells >= 0
    entries = lengths[inside], (np.nonzero(inside)[0], cells[inside])
    return scipy.sparse.csr_array(entries, shape=(len(lengths), grid.columns))
