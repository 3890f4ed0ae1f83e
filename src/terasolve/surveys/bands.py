"""Cells of near-equal area on the sphere: bands of latitude, each cut into equal parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, Sparse, spans
from terasolve.errors import TerasolveError
from terasolve.problems.great_circles import Arcs
from terasolve.spaces.sphere import EARTH_RADIUS

KILOMETRES = EARTH_RADIUS / 1000
_MOST_CELLS = 10**7


@dataclass(frozen=True, eq=False)
class Cells:
    """In degrees, and numbered from the south-west along each band."""

    parallels: Array
    west: float
    width: float
    #: Of cells in each band.
    counts: Array

    @classmethod
    def around(cls, arcs: Arcs, size: float, whole: bool) -> "Cells":
        """Over these paths with half a cell to spare, or over the whole sphere."""
        south, north, west, width = (-90, 90, -180, 360) if whole else arcs.extent()
        south, north = max(south - size / 2, -90), min(north + size / 2, 90)
        west, width = (west - size / 2, width + size) if width + size < 360 else (-180, 360)
        if (north - south) * width / size**2 > _MOST_CELLS:
            raise TerasolveError(f"cell={size:g} degrees gives over {_MOST_CELLS:,} cells.")
        parallels = np.linspace(south, north, max(1, round((north - south) / size)) + 1)
        areas = width * np.degrees(np.diff(np.sin(np.radians(parallels))))
        return cls(parallels, west, width, np.maximum(np.rint(areas / size**2), 1).astype(int))

    @cached_property
    def _firsts(self) -> Array:
        return np.asarray(np.r_[0, np.cumsum(self.counts)])

    @cached_property
    def bounds(self) -> Array:
        """West, east, south and north of each cell."""
        band, place = _runs(self.counts)
        sides = self.west + self.width * np.array([place, place + 1]) / self.counts[band]
        return np.column_stack([*sides, self.parallels[band], self.parallels[band + 1]])

    @property
    def centers(self) -> Array:
        return np.asarray(self.bounds.reshape(-1, 2, 2).mean(axis=2))

    @property
    def areas(self) -> Array:
        """In km²."""
        west, east, south, north = np.radians(self.bounds).T
        return np.asarray(KILOMETRES**2 * (east - west) * (np.sin(north) - np.sin(south)))

    def unwrapped(self, longitude: Array) -> Array:
        """Within 180° of the cells' middle."""
        opposite = self.west + self.width / 2 - 180
        return np.asarray((longitude - opposite) % 360 + opposite)

    def _band(self, latitude: Array) -> Array:
        return np.asarray(np.searchsorted(self.parallels[1:-1], latitude))

    def at(self, longitude: Array, latitude: Array) -> Array:
        """The cell of each point, or the nearest at the rim."""
        band = self._band(latitude)
        count = self.counts[band]
        place = (self.unwrapped(longitude) - self.west) / self.width * count
        return np.asarray(self._firsts[band] + np.clip(place.astype(int), 0, count - 1))

    def lengths(self, arcs: Arcs) -> Sparse:
        """Of each path in each cell, in km."""
        batches = spans(len(arcs.start), max(1, 2**19 // self.parallels.size))
        parts = [self._lengths(Arcs(arcs.start[rows], arcs.end[rows])) for rows in batches]
        return scipy.sparse.vstack(parts, "csr")

    def _lengths(self, arcs: Arcs) -> Sparse:
        """Cut at the parallels, then each piece at the meridians of its band."""
        ends = np.hstack([0 * arcs.angle, arcs.angle, arcs.at_parallels(self.parallels)])
        paths, which = np.nonzero(ends <= arcs.angle)
        cuts = ends[paths, which]
        path, low, high = _pieces(paths, cuts)
        step = self.width / self.counts[self._band(arcs.places(path, (low + high) / 2)[1])]
        first, last = (self.unwrapped(arcs.places(path, t)[0]) - self.west for t in (low, high))
        turn = (last - first + 180) % 360 - 180
        least = np.floor((first + np.minimum(turn, 0)) / step)
        piece, number = _runs(np.ceil(np.abs(turn) / step).astype(int) + 2)
        east = np.radians(self.west + (least[piece] + number) * step[piece])
        normals = np.column_stack([-np.sin(east), np.cos(east), 0 * east])
        a, b = (np.sum(v[path[piece]] * normals, axis=1) for v in (arcs.start, arcs.across))
        t = np.arctan2(-a, b) % np.pi
        inside = (low[piece] < t) & (t < high[piece])
        path, low, high = _pieces(np.r_[paths, path[piece][inside]], np.r_[cuts, t[inside]])
        columns = self.at(*arcs.places(path, (low + high) / 2))
        shape = len(arcs.start), len(self.bounds)
        return scipy.sparse.csr_array((KILOMETRES * (high - low), (path, columns)), shape=shape)

    def roughness(self) -> Sparse:
        """R, such that ‖Rx‖² approximates the integral of the squared gradient on the sphere."""
        north, width = np.radians(self.parallels), np.radians(self.width)
        height, faces = north[1] - north[0], []
        for band, count in enumerate(self.counts):
            own = np.arange(count if self.width == 360 and count > 1 else count - 1)
            ratio = height * count / (width * np.cos(north[band] + height / 2))
            pair = self._firsts[band] + np.array([own, (own + 1) % count])
            faces.append((np.tile(pair, (2, 1)), np.outer([-1, 1, 0, 0], own * 0 + ratio**0.5)))
            if band:
                # Bands are staggered, so each is interpolated to the same longitudes.
                shares = (np.arange(most := max(count, self.counts[band - 1])) + 0.5) / most
                (j, v), (k, w) = self._along(band - 1, shares), self._along(band, shares)
                ratio = width / most * np.cos(north[band]) / height
                faces.append((np.vstack([j, k]), ratio**0.5 * np.vstack([-v, w])))
        columns, values = (np.hstack(side).T for side in zip(*faces, strict=True))
        places = np.repeat(np.arange(len(values)), 4), columns.ravel()
        R = scipy.sparse.csr_array((values.ravel(), places), shape=(len(values), len(self.bounds)))
        R.eliminate_zeros()
        return R

    def _along(self, band: int, shares: Array) -> tuple[Array, Array]:
        """The two cells beside each of these shares of a band's width, and their weights."""
        count = self.counts[band]
        left, part = np.divmod(shares * count - 0.5, 1)
        pair = np.array([left, left + 1], int)
        pair = pair % count if self.width == 360 else pair.clip(0, count - 1)
        return self._firsts[band] + pair, np.array([1 - part, part])


def _runs(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end, each item's run and its place in it."""
    run = np.repeat(np.arange(counts.size), counts)
    return run, np.arange(run.size) - (np.cumsum(counts) - counts)[run]


def _pieces(path: Array, t: Array) -> tuple[Array, Array, Array]:
    """The path and the two ends of what lies between these cuts."""
    order = np.lexsort([t, path])
    path, t = path[order], t[order]
    kept = (np.diff(path) == 0) & (np.diff(t) > 1e-13)
    return path[1:][kept], t[:-1][kept], t[1:][kept]
