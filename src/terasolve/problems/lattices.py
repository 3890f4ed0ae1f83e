"""Lattices on which the field of a grid of prisms is a convolution, and the ways onto them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.sparse
from dask.system import CPU_COUNT

from terasolve.arrays import Array, DType, Scratch, Sparse
from terasolve.cluster.threads import side_by_side
from terasolve.operators.toeplitz import Lattice
from terasolve.problems.prisms import HAIR, Corners, fill_cells

#: Lagrange points along each axis. Four leave magnetic rows 7e-4 wrong.
POINTS = 6


def lagrange(places: Array, points: int = POINTS) -> tuple[Array, Array]:
    """For places among the integers: the first of the nearest points, and their weights."""
    first = np.floor(places + 1 - points / 2)
    weights = np.ones((places.size, points))
    for own in range(points):
        for other in set(range(points)) - {own}:
            weights[:, own] *= (places - first - other) / (own - other)
    return first.astype(np.int64), weights


@dataclass(frozen=True)
class Axis:
    """A level axis of a lattice. Cell i begins i steps from the origin, and point i ``phase`` on.

    Attributes
    ----------
    cells, points : range
        Those in use.
    first, weights : array
        Each station's first point, counted from ``points.start``, and its weights.
    """

    origin: float
    step: float
    phase: float
    cells: range
    points: range
    first: Array
    weights: Array

    @classmethod
    def between(cls, origin: float, step: float, edges: Array, stations: Array) -> "Axis":
        """For cells of any width and stations anywhere. Its points lie over its cells' middles."""
        first, weights = lagrange((stations - origin) / step - 0.5)
        nodes = _edge_weights((edges - origin) / step)[1]
        points = range(first.min(), first.max() + POINTS)
        cells = range(nodes.min(), nodes.max())
        return cls(origin, step, 0.5, cells, points, first - points.start, weights)

    def shares(self, edges: Array) -> Sparse:
        """The lattice's cells that stand for each cell between these edges, as its columns.

        A cell's field is the difference of a smooth function of its edges, which is interpolated.
        """
        which, nodes, weights = _edge_weights((edges - self.origin) / self.step)
        ends = np.zeros((len(self.cells) + 1, edges.size))
        ends[nodes - self.cells.start, which] = weights
        shares = -np.cumsum(np.diff(ends), axis=0)[:-1]
        return scipy.sparse.csr_array(np.where(np.abs(shares) > 1e-13, shares, 0))

    @property
    def offsets(self) -> Array:
        """The falling edges of a table whose entry t is for point − cell = t − (cells − 1)."""
        steps = np.arange(len(self.cells) + len(self.points))
        return np.asarray(self.step * (self.cells.stop - self.points.start - self.phase - steps))


def _edge_weights(places: Array) -> tuple[Array, Array, Array]:
    """Edge, node and weight of each term. An edge that is a node, to rounding, has one."""
    nearest = np.round(places)
    first, weights = lagrange(np.where(np.abs(places - nearest) < 1e-8, nearest, places))
    which, own = np.nonzero(weights)
    return which, first[which] + own, weights[which, own]


@dataclass(frozen=True)
class Levels:
    """The heights of a lattice's points, and each station's first level and weights."""

    heights: Array
    first: Array
    weights: Array

    @classmethod
    def around(cls, stations: Array, origin: float, step: float) -> "Levels":
        """Half a step off ``origin``; or the stations' own, if they all have one."""
        if np.ptp(stations) <= 1e-9 * step:
            return cls(stations[:1], np.zeros(stations.size, np.int64), np.ones((stations.size, 1)))
        first, weights = lagrange((stations - origin) / step - 0.5)
        # Far above and below the other stations, levels that none needs are left out.
        used = np.unique(np.unique(first)[:, None] + np.arange(POINTS))
        return cls(origin + step * (used + 0.5), np.searchsorted(used, first), weights)

    def pairs(self, edges: Array) -> tuple[Array, Array]:
        """The distinct offsets of a layer's two faces from a level, and those of (level, layer)."""
        offsets = edges - self.heights[:, None]
        faces = np.stack([offsets[:, :-1], offsets[:, 1:]], axis=-1).reshape(-1, 2)
        rounded = np.round(faces / (1e-8 * np.abs(np.diff(edges)).min()))
        _, one, which = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
        return faces[one], which.reshape(len(self.heights), -1)


def padded_shape(axes: Sequence[Axis]) -> tuple[int, int]:
    """The shape of the transforms of a lattice's tables, north and east."""
    north, east = (scipy.fft.next_fast_len(axis.offsets.size - 1, True) for axis in axes)
    return north, east


def lattice(
    corners: Corners,
    edges: Array,
    levels: Levels,
    axes: Sequence[Axis],
    sources: Sparse | None,
    dtype: DType,
    kept: tuple[slice, slice] = (slice(0), slice(0)),
) -> tuple[Lattice, Array]:
    """For layers between these edges; and the part ``kept`` of each of its tables."""
    north, east = axes
    faces, which = levels.pairs(edges)
    size, padded = (north.offsets.size - 1, east.offsets.size - 1), padded_shape(axes)
    spectra = np.empty((len(faces), padded[0], padded[1] // 2 + 1), dtype)

    def transform(number: int) -> Array:
        table = np.empty((1, *size))
        # In the plane of a face, the field is that just above it and to its north-east.
        offsets = [faces[number], north.offsets, east.offsets]
        fill_cells(corners, [np.where(o == 0, -HAIR, o) for o in offsets], table, Scratch())
        spectra[number] = scipy.fft.rfft2(table[0], padded)
        return np.array(table[0][kept])

    tables = np.array(side_by_side(transform, range(len(faces)), CPU_COUNT))
    first = np.column_stack([levels.first, north.first, east.first]).astype(np.int32)
    shapes = (len(north.cells), len(east.cells)), (len(north.points), len(east.points))
    weights = levels.weights, north.weights, east.weights
    return Lattice(spectra, which, padded, *shapes, sources, first, weights), tables
