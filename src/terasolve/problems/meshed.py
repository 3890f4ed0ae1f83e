"""Fields of the prisms of a `Mesh`, with each corner that cells share evaluated once."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, Scratch, kernel, spans
from terasolve.problems.prisms import HAIR
from terasolve.spaces.mesh import Mesh

#: From the offsets of some nodes, of shape (3, k) and upward first, to the function there.
AtNodes: TypeAlias = Callable[[Array, Scratch], Array]

#: Nodes at a time, so that their arguments stay in cache.
_NODES = 20_000


@dataclass(frozen=True)
class Planes:
    """Where the faces of a mesh's cells lie. Axes are upward, northing and easting."""

    edges: list[Array]
    #: Of shape (3, 2, n): each cell's lower and upper plane along each axis.
    sides: Array
    #: Coordinates this close differ only by the rounding of centres and widths.
    slack: float

    @classmethod
    def of(cls, mesh: Mesh) -> "Planes":
        ends = (mesh.centers + np.multiply.outer([-0.5, 0.5], mesh._sizes)).transpose(2, 0, 1)[::-1]
        slack, edges, sides = 8 * float(np.spacing(np.abs(ends).max())), [], []
        for along in ends:
            values = np.unique(along)
            edges.append(values[np.diff(values, prepend=-np.inf) > slack])
            sides.append(np.searchsorted(edges[-1], along, side="right") - 1)
        return cls(edges, np.array(sides), slack)

    def offsets(self, station: Array) -> list[Array]:
        """Planes minus the station. On a face it stands outside the ground, if either side is."""
        offsets = self._from(station)
        if all(along.all() for along in offsets):
            return offsets
        near = self._touched(offsets)
        for hairs in itertools.product((-HAIR, HAIR), repeat=3):
            ends = np.where(near == 0, np.reshape(hairs, (3, 1, 1)), near)
            if not ((ends[:, 0] < 0) & (ends[:, 1] > 0)).all(axis=0).any():
                break
        else:
            hairs = (-HAIR,) * 3
        return [np.where(o == 0, hair, o) for o, hair in zip(offsets, hairs, strict=True)]

    def through(self, station: Array) -> list[bool]:
        """Along each axis, whether the station is in a plane."""
        return [not along.all() for along in self._from(station)]

    def on_edge(self, station: Array) -> bool:
        return bool(((self._touched(self._from(station)) == 0).sum(axis=(0, 1)) >= 2).any())

    def _from(self, station: Array) -> list[Array]:
        offsets = (edges - place for edges, place in zip(self.edges, station[::-1], strict=True))
        return [np.where(np.abs(along) <= self.slack, 0, along) for along in offsets]

    def _touched(self, offsets: list[Array]) -> Array:
        """The offsets of the sides of the cells that the station is in or on."""
        sides = self.sides
        for axis, along in enumerate(offsets):
            sides = sides[..., (along[sides[axis, 0]] <= 0) & (along[sides[axis, 1]] >= 0)]
        return np.array([along[own] for along, own in zip(offsets, sides, strict=True)])


class MeshRows:
    """A ``make_rows`` for stations given as (easting, northing, upward)."""

    def __init__(self, at_nodes: AtNodes, stations: Array, mesh: Mesh, dtype: DType) -> None:
        self.at_nodes, self.stations, self.dtype = at_nodes, stations, dtype
        self.planes = Planes.of(mesh)
        shape = [edges.size for edges in self.planes.edges]
        keys = [np.ravel_multi_index(c, shape) for c in itertools.product(*self.planes.sides)]
        nodes, corners = np.unique(np.column_stack(keys), return_inverse=True)
        self.nodes = np.array(np.unravel_index(nodes, shape), np.uint32)
        self.corners = corners.reshape(-1, 8).astype(np.uint32)

    def __call__(self, start: int, stop: int) -> Array:
        rows, scratch = np.empty((stop - start, len(self.corners)), self.dtype), Scratch()
        values = np.empty(self.nodes.shape[1])
        for row, station in zip(rows, self.stations[start:stop], strict=True):
            z, y, x = self.planes.offsets(station)
            for some in spans(values.size, _NODES):
                offsets = scratch("offsets", (3, some.stop - some.start), float)
                _gather(z, y, x, self.nodes, some.start, offsets)
                values[some] = self.at_nodes(offsets, scratch)
            _differences(values, self.corners, row)
        return rows


@kernel
def _gather(z: Array, y: Array, x: Array, nodes: Array, first: int, offsets: Array) -> None:
    for i in range(offsets.shape[1]):
        offsets[0, i] = z[nodes[0, first + i]]
        offsets[1, i] = y[nodes[1, first + i]]
        offsets[2, i] = x[nodes[2, first + i]]


@kernel
def _differences(values: Array, corners: Array, row: Array) -> None:
    for i in range(row.size):
        c = corners[i]
        upper = (values[c[7]] - values[c[6]]) - (values[c[5]] - values[c[4]])
        row[i] = upper - ((values[c[3]] - values[c[2]]) - (values[c[1]] - values[c[0]]))
