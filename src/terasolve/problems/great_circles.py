"""Travel times along great circles, through cells of latitude and longitude."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array, Sparse
from terasolve.errors import TerasolveError
from terasolve.operators.operator import Operator
from terasolve.problems.geometry import path_ends, version_of
from terasolve.problems.rays import lengths_in_cells, ray_operator, sorted_steps
from terasolve.spaces.given import as_space
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.sphere import EARTH_RADIUS


def great_circle_rays(sources: ArrayLike, receivers: ArrayLike, grid: GridLike) -> Operator:
    """The matrix from slowness in s/m to travel time: each minor arc's length in each cell.

    Parameters
    ----------
    sources, receivers : arrays of shape (m, 2)
        Longitude and latitude in degrees, on a sphere of the Earth's mean radius.
    grid : Grid
        With ``edges=(latitude, longitude)`` in degrees. It may cross the date line, as 170 to 190.
        What lies outside it, or in inactive cells, is left out with a warning.

    Examples
    --------
    >>> grid = Grid((1, 2), edges=([-10, 10], [0, 45, 90]))
    >>> (great_circle_rays([[0, 0]], [[90, 0]], grid) @ np.eye(2)).round(-3)
    array([[5004000., 5004000.]])
    """
    grid = as_space(grid)
    if not isinstance(grid, Grid) or grid.edges is None or len(grid.shape) != 2:
        raise TerasolveError("Great circles need Grid(shape, edges=(latitude, longitude)).")
    if np.abs(grid.edges[0]).max() > 90 or np.ptp(grid.edges[1]) > 360:
        raise TerasolveError("The grid's edges must be latitudes, then longitudes, in degrees.")
    start, end = path_ends(sources, receivers)
    version = version_of("great circles", grid, start, end)
    angles = np.arctan2(np.linalg.norm(np.cross(start, end), axis=1), np.sum(start * end, axis=1))
    return ray_operator(functools.partial(_Arcs, start, end), EARTH_RADIUS * angles, grid, version)


class Arcs:
    """Minor arcs between unit vectors. Each is start · cos t + across · sin t, up to its angle."""

    def __init__(self, start: Array, end: Array) -> None:
        pole = np.cross(start, end)
        sine = np.linalg.norm(pole, axis=1)[:, None]
        self.start, self.end, self.across = start, end, np.cross(pole / sine, start)
        self.angle = np.arctan2(sine, np.sum(start * end, axis=1)[:, None])
        self._highest = np.arctan2(self.across[:, 2:], start[:, 2:])

    def at_parallels(self, latitudes: Array) -> Array:
        """Both t at which each whole circle meets each parallel, or NaN."""
        top = np.hypot(self.across[:, 2:], self.start[:, 2:])
        with np.errstate(divide="ignore", invalid="ignore"):
            aside = np.arccos(np.sin(np.radians(latitudes)) / top)
        return np.asarray(np.hstack([self._highest - aside, self._highest + aside]) % (2 * np.pi))

    def places(self, paths: Array, t: Array) -> tuple[Array, Array]:
        """Longitudes and latitudes."""
        x, y, z = self.start[paths].T * np.cos(t) + self.across[paths].T * np.sin(t)
        return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))

    def extent(self) -> tuple[float, float, float, float]:
        """South, north, west and width of the least box that holds them all."""
        paths, angle = np.arange(len(self.start)), self.angle[:, 0]
        steps = 0 * angle, angle, np.minimum(self._highest[:, 0] % np.pi, angle)
        (first, last, _), north = zip(*(self.places(paths, t) for t in steps), strict=True)
        turn = (last - first + 180) % 360 - 180
        wests = (first + np.minimum(turn, 0) + 180) % 360 - 180
        order = np.argsort(wests)
        wests, reached = wests[order], np.maximum.accumulate((wests + np.abs(turn))[order])
        gaps = wests - np.maximum(np.r_[-np.inf, reached[:-1]], reached[-1] - 360)
        return np.min(north), np.max(north), wests[gaps.argmax()], 360 - max(gaps.max(), 0)


@dataclass(frozen=True)
class _Arcs:
    start: Array
    end: Array
    grid: Grid

    def __call__(self, first: int, stop: int) -> Sparse:
        assert self.grid.edges is not None
        arcs = Arcs(self.start[first:stop], self.end[first:stop])
        start, across, angle = arcs.start, arcs.across, arcs.angle
        east = np.radians(self.grid.edges[1])
        normals = np.array([-np.sin(east), np.cos(east), 0 * east])
        meridians = np.arctan2(-start @ normals, across @ normals) % np.pi
        parallels = arcs.at_parallels(self.grid.edges[0])
        steps = angle * sorted_steps(np.hstack([meridians, parallels]) / angle)
        t = (steps[:, 1:] + steps[:, :-1]) / 2
        x, y, z = (start[:, [a]] * np.cos(t) + across[:, [a]] * np.sin(t) for a in range(3))
        west, width = self.grid.edges[1].min(), np.ptp(self.grid.edges[1])
        # Rounding must not send an arc along the western or the eastern edge out of the grid.
        longitude = np.maximum((np.degrees(np.arctan2(y, x)) - west + 1e-9) % 360 - 1e-9, 0) + west
        longitude[np.abs(longitude - west - width) < 1e-9] = self.grid.edges[1].max()
        latitude = np.degrees(np.arctan2(z, np.hypot(x, y)))
        return lengths_in_cells([latitude, longitude], EARTH_RADIUS * np.diff(steps), self.grid)
