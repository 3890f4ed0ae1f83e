"""The vertical gravity of rectangular prisms."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from terasolve import checks
from terasolve.arrays import Array, DType, kernel
from terasolve.grid import Grid
from terasolve.operators.operator import Operator
from terasolve.operators.sources import from_rows
from terasolve.problems.geometry import points, prism_grid, version_of

#: Newton's constant (CODATA 2018) times mGal per m/s².
_MGAL = 6.6743e-11 * 1e5


def gravity(stations: ArrayLike, grid: Grid, *, dtype: DTypeLike = "float32") -> Operator:
    """The matrix from density contrast in kg/m³ to gravity in mGal, downward positive.

    Rows are computed by the workers when they are needed, in double precision, from the closed
    form for a prism (Nagy, Papp and Benedek, 2000).

    Parameters
    ----------
    stations : array of shape (m, 3), or a tuple of three arrays
        Easting, northing and upward coordinates in metres.
    grid : Grid
        From `Grid.from_edges`. Its ``active`` mask leaves out the cells above the ground.
    dtype : dtype
        The type that the rows are rounded to.

    Examples
    --------
    A wide slab 100 m thick pulls with 2πGρt, wherever one stands above it.

    >>> slab = Grid.from_edges([0, -100], [-1e7, 1e7], [-1e7, 1e7])
    >>> (gravity([[0, 0, 50]], slab) @ np.array([1000.0])).round(3)
    array([4.194])
    """
    rows = _GravityRows(points("stations", stations), prism_grid(grid), checks.matrix_dtype(dtype))
    shape = len(rows.stations), grid.columns
    return from_rows(
        rows,
        shape=shape,
        dtype=dtype,
        grid=grid,
        version=version_of("gravity", grid, rows.stations),
    )


@dataclass(frozen=True)
class _GravityRows:
    stations: Array
    grid: Grid
    dtype: DType

    def __call__(self, start: int, stop: int) -> Array:
        assert self.grid.edges is not None
        upward, northing, easting = self.grid.edges
        sign = np.prod([np.sign(edges[1] - edges[0]) for edges in self.grid.edges])
        rows = np.empty((stop - start, self.grid.columns), self.dtype)
        cells = np.empty(self.grid.shape)
        for row, (east, north, up) in zip(rows, self.stations[start:stop], strict=True):
            _prisms(upward - up, northing - north, easting - east, sign * _MGAL, cells)
            row[:] = (
                cells.ravel() if self.grid._places is None else cells.ravel()[self.grid._places]
            )
        return rows


@kernel
def _prisms(z: Array, y: Array, x: Array, factor: float, cells: Array) -> None:
    """The triple difference of x ln(y + r) + y ln(x + r) − z atan(xy / zr) over each cell.

    Neighbouring cells share their corners, so each corner is evaluated once.
    """
    above, below = np.empty((y.size, x.size)), np.empty((y.size, x.size))
    for k in range(z.size):
        for j in range(y.size):
            for i in range(x.size):
                below[j, i] = _corner(x[i], y[j], z[k])
        if k:
            for j in range(y.size - 1):
                for i in range(x.size - 1):
                    far = below[j + 1, i + 1] - below[j + 1, i] - below[j, i + 1] + below[j, i]
                    near = above[j + 1, i + 1] - above[j + 1, i] - above[j, i + 1] + above[j, i]
                    cells[k - 1, j, i] = factor * (far - near)
        above, below = below, above


@kernel
def _corner(x: float, y: float, z: float) -> float:
    """Each term tends to 0 with its factor, and a + r is formed without cancellation."""
    r = np.sqrt(x * x + y * y + z * z)
    value = 0.0
    if x != 0:
        value += x * np.log(y + r if y >= 0 else (x * x + z * z) / (r - y))
    if y != 0:
        value += y * np.log(x + r if x >= 0 else (y * y + z * z) / (r - x))
    if z != 0:
        value -= z * np.arctan(x * y / (z * r))
    return value
