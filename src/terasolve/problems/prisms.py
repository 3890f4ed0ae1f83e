"""Fields of rectangular prisms: triple differences of a function over each cell's corners.

Neighbouring cells share their corners, so each corner is evaluated once. Compiled loops prepare the
arguments of the logarithms and arctangents, and NumPy, whose are vectorised, takes those.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, Scratch, kernel, spans
from terasolve.spaces.grid import Grid

#: From the offsets of some corners along each axis, upward first, to the function there.
Corners: TypeAlias = Callable[[Array, Array, Array, Scratch], Array]

#: Corners at a time: their arguments stay in cache, and threads seldom wait for the interpreter.
_CORNERS = 80_000
#: A station in the plane of a face stands this far from it, which takes the one-sided limit.
HAIR = 1e-30


@dataclass(frozen=True)
class PrismRows:
    """A ``make_rows`` for stations given as (easting, northing, upward)."""

    corners: Corners
    stations: Array
    grid: Grid
    dtype: DType

    def __call__(self, start: int, stop: int) -> Array:
        grid, scratch = self.grid, Scratch()
        rows = np.empty((stop - start, grid.columns), self.dtype)
        cells = np.empty(grid.shape, self.dtype)
        for row, station in zip(rows, self.stations[start:stop], strict=True):
            offsets = corner_offsets(station, grid)
            if grid._places is None:
                fill_cells(self.corners, offsets, row.reshape(grid.shape), scratch)
            else:
                fill_cells(self.corners, offsets, cells, scratch)
                np.take(cells, grid._places, out=row, mode="clip")
        return rows


def corner_offsets(station: Array, grid: Grid) -> list[Array]:
    """Edges minus the station. On a face it stands outside the ground, if either side is."""
    assert grid.edges is not None
    offsets = [edges - place for edges, place in zip(grid.edges, station[::-1], strict=True)]
    if all(along.all() for along in offsets):
        return offsets
    sides = [
        [np.where(along == 0, hair, along) for along, hair in zip(offsets, hairs, strict=True)]
        for hairs in itertools.product((-HAIR, HAIR), repeat=3)
    ]
    return next((side for side in sides if not _in_ground(side, grid)), sides[0])


def _in_ground(offsets: list[Array], grid: Grid) -> bool:
    around = [np.flatnonzero((along[1:] > 0) != (along[:-1] > 0)) for along in offsets]
    inside = all(index.size for index in around)
    return inside and (grid.active is None or bool(grid.active[tuple(around)][0]))


def fill_cells(corners: Corners, offsets: list[Array], cells: Array, scratch: Scratch) -> None:
    """Each cell's field, for edges that rise or fall."""
    z, y, x = offsets
    sign = float(np.prod([np.sign(along[-1] - along[0]) for along in offsets]))
    above = scratch("above", cells.shape[1:], float)
    for layers in spans(z.size, max(1, _CORNERS // (y.size * x.size))):
        _differences(corners(z[layers], y, x, scratch), layers.start, sign, above, cells)


@kernel
def _differences(values: Array, first: int, sign: float, above: Array, cells: Array) -> None:
    """``above`` carries the double differences of the last layer of corners to the next."""
    for k in range(values.shape[0]):
        layer = first + k - 1
        for j in range(above.shape[0]):
            for i in range(above.shape[1]):
                far = values[k, j + 1, i + 1] - values[k, j + 1, i]
                here = far - (values[k, j, i + 1] - values[k, j, i])
                if layer >= 0:
                    cells[layer, j, i] = sign * (here - above[j, i])
                above[j, i] = here


@kernel
def plus_distance(a: float, across: float, r: float) -> float:
    """a + r without cancellation, where r² = a² + across."""
    return across / (r - a) if a < 0 else a + r
