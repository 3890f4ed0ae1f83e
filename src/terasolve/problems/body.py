"""The field of all of a grid's cells at once: the exact sum of each row.

A corner that eight cells share drops out of the sum, and so does one within a flat face. What is
left are the corners of the steps in the ground, which are few beside the cells.
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from terasolve.arrays import Array, Scratch, spans
from terasolve.cluster.runner import Runner
from terasolve.operators.row_sums import Ranges
from terasolve.problems.meshed import AtNodes
from terasolve.problems.prisms import corner_offsets
from terasolve.spaces.grid import Grid

#: Pairs of a station and a corner that are evaluated together, and so many batches make a task.
_PAIRS, _BATCHES_A_TASK = 20_000, 200


@dataclass(frozen=True, eq=False)
class Body:
    """The active cells of a grid as one body with a property of 1."""

    at_nodes: AtNodes
    stations: Array
    grid: Grid
    #: The numbers of the edges that meet in each corner, for each axis; and the corners' signs.
    corners: tuple[Array, ...]
    signs: Array
    #: The field, once it has been computed.
    _known: list[Array] = field(default_factory=list)

    @classmethod
    def of(cls, at_nodes: AtNodes, stations: Array, grid: Grid) -> "Body":
        assert grid.edges is not None
        inside = np.ones(grid.shape, bool) if grid.active is None else grid.active
        signs = np.pad(inside.astype(np.int8), 1)
        for axis, edges in enumerate(grid.edges):
            signs = np.diff(signs, axis=axis) * np.int8(-1 if edges[-1] > edges[0] else 1)
        corners = np.nonzero(signs)
        return cls(at_nodes, stations, grid, corners, signs[corners].astype(float))

    def row_sums(self, ranges: Ranges, runner: Runner) -> Array:
        """The field at each station, of shape (m, 1). The only range is that of all columns."""
        if not self._known:
            batch = max(1, _PAIRS // self.signs.size)
            tasks = spans(len(self.stations), batch * _BATCHES_A_TASK)
            parts = runner.map(functools.partial(self._field, batch), tasks, "row sums")
            self._known.append(np.concatenate(parts)[:, None])
        return self._known[0].copy()

    def _field(self, batch: int, task: slice) -> Array:
        stations, scratch = self.stations[task], Scratch()
        sums = np.empty(len(stations))
        for some in spans(len(stations), batch):
            offsets = scratch("offsets", (3, some.stop - some.start, self.signs.size), float)
            for number, station in enumerate(stations[some]):
                for axis, along in enumerate(corner_offsets(station, self.grid)):
                    np.take(along, self.corners[axis], out=offsets[axis, number])
            values = self.at_nodes(offsets.reshape(3, -1), scratch)
            sums[some] = values.reshape(-1, self.signs.size) @ self.signs
        return sums
