"""Second derivatives of a prism's potential: magnetic fields and gravity gradients."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from terasolve.arrays import Array, Scratch, kernel
from terasolve.errors import warn
from terasolve.operators.operator import Operator
from terasolve.problems.gridded import prism_operator
from terasolve.problems.meshed import Planes
from terasolve.problems.prisms import plus_distance
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh

#: East, north and down, as (easting, northing, upward).
AXES = {"e": (1.0, 0.0, 0.0), "n": (0.0, 1.0, 0.0), "z": (0.0, 0.0, -1.0)}
#: A station on an edge is moved by this share of the smallest cell.
_OFF_THE_EDGE = 0.01


def shares(first: tuple[float, ...], second: tuple[float, ...]) -> Array:
    """The factors of the six terms, for a derivative along each of two directions."""
    (e, n, u), (x, y, z) = first, second
    return np.array([n * z + u * y, e * z + u * x, e * y + n * x, -e * x, -n * y, -u * z])


def tensor_operator(
    name: str, factors: Array, places: Array, grid: Grid | Mesh, dtype: DTypeLike, fft: bool | None
) -> Operator:
    """``places`` are from `off_edges`."""
    corners, physics = _Corners(factors), f"{name} {factors.tolist()}"
    return prism_operator(physics, corners, corners.at_nodes, places, grid, dtype, fft)


def off_edges(stations: Array, grid: Grid | Mesh) -> Array:
    """The stations, with those on a cell's edge moved."""
    if isinstance(grid, Mesh):
        faces, smallest = Planes.of(grid), grid._sizes.min()
        planes = np.array([faces.through(station) for station in stations]).T
        touching = [
            i for i in np.flatnonzero(planes.sum(axis=0) >= 2) if faces.on_edge(stations[i])
        ]
    else:
        assert grid.edges is not None
        pairs = list(zip(stations.T[::-1], grid.edges, strict=True))
        planes = np.array([np.isin(places, edges) for places, edges in pairs])
        smallest, touching = min(np.abs(np.diff(edges)).min() for edges in grid.edges), []
        for i in np.flatnonzero(planes.sum(axis=0) >= 2):
            cells = [(e[1:] - places[i]) * (e[:-1] - places[i]) <= 0 for places, e in pairs]
            inside = all(along.any() for along in cells)
            if inside and (grid.active is None or grid.active[np.ix_(*cells)].any()):
                touching.append(i)
    if touching:
        step = _OFF_THE_EDGE * smallest
        warn(
            f"{len(touching):,} station(s), the first in row {touching[0]}, lie on an edge of a "
            f"cell, where its field is infinite. They were moved by {step:.2g} m. Give the "
            "sensor's height above the ground."
        )
        level = planes[0, touching]
        stations[touching] += step * np.column_stack([~level, ~level, level])
    return stations


@dataclass(frozen=True)
class _Corners:
    """The second derivative of ∫ dV/r along two directions.

    Its mixed terms are ln(x + r), ln(y + r) and ln(z + r), and its pure ones −atan(yz / xr) and
    the like (Nagy, Papp and Benedek, 2000).
    """

    factors: Array

    def __call__(self, z: Array, y: Array, x: Array, scratch: Scratch) -> Array:
        terms = scratch("terms", (6, z.size, y.size, x.size), float)
        _arguments(z, y, x, terms)
        return self._summed(terms)

    def at_nodes(self, offsets: Array, scratch: Scratch) -> Array:
        terms = scratch("terms", (6, offsets.shape[1]), float)
        _node_arguments(offsets, terms)
        return self._summed(terms)

    def _summed(self, terms: Array) -> Array:
        np.log(terms[:3], out=terms[:3])
        np.arctan(terms[3:], out=terms[3:])
        return np.asarray(self.factors @ terms.reshape(6, -1)).reshape(terms.shape[1:])


@kernel
def _arguments(z: Array, y: Array, x: Array, terms: Array) -> None:
    for k in range(z.size):
        for j in range(y.size):
            w, v = z[k], y[j]
            first, second, third = terms[0, k, j], terms[1, k, j], terms[2, k, j]
            for i in range(x.size):
                u = x[i]
                r = np.sqrt(u * u + v * v + w * w)
                first[i] = plus_distance(u, v * v + w * w, r)
                second[i] = plus_distance(v, u * u + w * w, r)
                third[i] = plus_distance(w, u * u + v * v, r)
            first, second, third = terms[3, k, j], terms[4, k, j], terms[5, k, j]
            for i in range(x.size):
                u = x[i]
                ratio = v * w / (u * np.sqrt(u * u + v * v + w * w))
                first[i] = ratio
                second[i] = ratio * (u / v) ** 2
                third[i] = ratio * (u / w) ** 2


@kernel
def _node_arguments(offsets: Array, terms: Array) -> None:
    for i in range(offsets.shape[1]):
        w, v, u = offsets[0, i], offsets[1, i], offsets[2, i]
        r = np.sqrt(u * u + v * v + w * w)
        terms[0, i] = plus_distance(u, v * v + w * w, r)
        terms[1, i] = plus_distance(v, u * u + w * w, r)
        terms[2, i] = plus_distance(w, u * u + v * v, r)
        terms[3, i], terms[4, i], terms[5, i] = v * w / (u * r), u * w / (v * r), u * v / (w * r)
