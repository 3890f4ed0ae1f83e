"""What interpolation from a lattice gets wrong: the entries of the cells near each station."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from dask.system import CPU_COUNT

from terasolve.arrays import Array, Scratch, kernel, spans
from terasolve.cluster.progress import progress
from terasolve.cluster.threads import side_by_side
from terasolve.operators.packed import LARGEST, WIDTHS, PackedRows
from terasolve.operators.sparse import SparseRows
from terasolve.operators.toeplitz import Lattice
from terasolve.problems.lattices import POINTS, Axis
from terasolve.problems.prisms import Corners, corner_offsets, fill_cells
from terasolve.spaces.grid import Grid

#: Corrections are rounded, by at most this share of their row's norm, weighted or not.
_ROUNDING = 4e-5
#: Entries that are worked out before they are packed, and runs of stations in the end.
_AT_A_TIME, _RUNS = 1 << 21, 4 * CPU_COUNT


class Near:
    """The box of cells within ``radius`` of each station, as far as they lie in ``window``.

    The grid's edges rise. ``stress`` is one over each cell's depth weight, and 0 in the air.
    """

    def __init__(
        self,
        stations: Array,
        grid: Grid,
        stress: Array,
        window: Array,
        axes: Sequence[Axis],
        radius: float,
    ) -> None:
        assert grid.edges is not None
        self._stations, self._grid, places = stations, grid, stations.T[::-1]
        self._edges = [grid.edges[0], *map(np.clip, grid.edges[1:], *window.T)]
        self._stress = stress
        #: For each station: along each axis, the first cell and the end.
        self._boxes = np.empty((len(stations), 3, 2), np.int64)
        for axis, (edges, own) in enumerate(zip(self._edges, places, strict=True)):
            ends = np.clip(own + np.array([[-radius], [radius]]), edges[0], edges[-1])
            self._boxes[:, axis, 0] = np.searchsorted(edges, ends[0], "right") - 1
            self._boxes[:, axis, 1] = np.searchsorted(edges, ends[1], "left")
        self._boxes[..., 0] = np.clip(self._boxes[..., 0], 0, self._boxes[..., 1])
        _trim(stress > 0, self._boxes)
        self._on_a_face = np.any(list(map(np.isin, places, grid.edges)), axis=0)
        self._shares, reached = [], []
        for axis, edges, box in zip(axes, self._edges[1:], self._boxes.transpose(1, 2, 0)[1:],
                                    strict=True):  # fmt: skip
            shares = scipy.sparse.csc_array(axis.shares(edges))
            # A box reaches a few of the lattice's cells past its own ends.
            ends = (edges[box] - axis.origin) / axis.step - axis.cells.start
            entries = axis.first + len(axis.cells) - 1 - ends
            low = max(int(entries[1].min()) - POINTS, 0)
            reached.append(slice(low, int(entries[0].max()) + 2 * POINTS))
            self._shares.append(
                (shares.indptr, len(axis.cells) - 1 - low - shares.indices.astype(int), shares.data)
            )
        #: The part of the lattice's tables that the boxes need.
        self.reached = reached[0], reached[1]

    def corrections(
        self, corners: Corners, lattice: Lattice, tables: Array
    ) -> list[PackedRows | SparseRows]:
        """The exact entries less the lattice's, by cells of the grid, in runs of stations."""
        sizes = np.prod(np.diff(self._boxes), axis=1).ravel()
        step = max(1, int(_AT_A_TIME / max(sizes.mean(), 1)))
        with progress("near cells", len(sizes)) as shown:

            def packed(run: slice) -> PackedRows:
                parts = []
                for start in range(run.start, run.stop, step):
                    own = slice(start, min(start + step, run.stop))
                    parts.append(self._packed(corners, lattice, tables, own, sizes[own]))
                    shown.advance(own.stop - own.start)
                return PackedRows.joined(parts)

            return side_by_side(packed, spans(len(sizes), -(-len(sizes) // _RUNS)), CPU_COUNT)

    def _packed(
        self, corners: Corners, lattice: Lattice, tables: Array, run: slice, sizes: Array
    ) -> PackedRows:
        starts, scratch, boxes = np.r_[0, np.cumsum(sizes)], Scratch(), self._boxes[run]
        values = np.empty(starts[-1])
        for s in np.flatnonzero(sizes):
            station, box = self._stations[run][s], boxes[s].tolist()
            offsets = [
                e[a : b + 1] - p
                for e, (a, b), p in zip(self._edges, box, station[::-1], strict=True)
            ]
            if self._on_a_face[run][s]:
                sides = zip(offsets, corner_offsets(station, self._grid), box, strict=True)
                offsets = [np.where(o == 0, side[a : b + 1], o) for o, side, (a, b) in sides]
            cells = values[starts[s] : starts[s + 1]].reshape([b - a for a, b in box])
            fill_cells(corners, offsets, cells, scratch)
        places, steps = np.empty(values.size, np.int64), np.empty(len(sizes))
        stencils = lattice.first[run], *(weights[run] for weights in lattice.weights)
        _subtract(values, starts, boxes, self._stress, tables, lattice.which, *stencils,
                  *self._shares, places, steps)  # fmt: skip
        return _rounded(values, starts, places, steps, max(self._grid.cells, WIDTHS.start))


def _rounded(values: Array, starts: Array, places: Array, steps: Array, width: int) -> PackedRows:
    whole = np.rint(values / np.repeat(steps, np.diff(starts)))
    large = np.abs(whole) > LARGEST // 2
    kept, over = np.flatnonzero((whole != 0) & ~large), np.flatnonzero(large)
    ends, small = np.searchsorted(kept, starts), whole[kept].astype(np.int32)
    gaps, firsts = np.diff(places[kept], prepend=0), ends[:-1][np.diff(ends) > 0]
    gaps[firsts] = places[kept[firsts]]
    entries = places[over].astype(np.uint32), values[over].astype(np.float32)
    rest = SparseRows(np.searchsorted(over, starts), *entries, width)
    return PackedRows.of(gaps, small << 1 ^ small >> 31, ends, steps, rest)


@kernel
def _trim(active: Array, boxes: Array) -> None:
    """Leave out the top layers of each box that hold only air."""
    for box in boxes:
        while box[0, 1] > box[0, 0]:
            if active[box[0, 1] - 1, box[1, 0] : box[1, 1], box[2, 0] : box[2, 1]].any():
                break
            box[0, 1] -= 1


@kernel
def _through(
    shares: tuple[Array, Array, Array], cells: Array, first: int, weights: Array
) -> tuple[Array, Array]:
    """For each cell along an axis, the weight of each entry of a table; and the span of those."""
    starts, entries, values = shares
    low, high = 1 << 60, 0
    for p in range(starts[cells[0]], starts[cells[1]]):
        low, high = min(low, entries[p] + first), max(high, entries[p] + first + weights.size)
    low = min(low, high)
    found = np.zeros((cells[1] - cells[0], high - low))
    for cell in range(cells[0], cells[1]):
        for p in range(starts[cell], starts[cell + 1]):
            for a in range(weights.size):
                found[cell - cells[0], entries[p] + first + a - low] += values[p] * weights[a]
    return found, low


@kernel
def _subtract(
    values: Array, starts: Array, boxes: Array, stress: Array, tables: Array, which: Array,
    first: Array, up: Array, north: Array, east: Array,
    north_shares: tuple[Array, Array, Array], east_shares: tuple[Array, Array, Array],
    places: Array, steps: Array,
) -> None:  # fmt: skip
    """Take the lattice's entries from the exact ones. Give their cells, and a step to round to."""
    for s in range(steps.size):
        box, at, plain, count, weighted, mass = boxes[s], starts[s], 0.0, 0, 0.0, 0.0
        steps[s] = 1.0
        if at == starts[s + 1]:
            continue
        along_y, y = _through(north_shares, box[1], first[s, 1], north[s])
        along_x, x = _through(east_shares, box[2], first[s, 2], east[s])
        table, line = np.empty((along_y.shape[1], along_x.shape[1])), np.empty(along_x.shape[1])
        for k in range(box[0, 0], box[0, 1]):
            table[:] = 0
            for a in range(up.shape[1]):
                for j in range(table.shape[0]):
                    source, row = tables[which[first[s, 0] + a, k], y + j, x:], table[j]
                    for i in range(row.size):
                        row[i] += up[s, a] * source[i]
            for j in range(along_y.shape[0]):
                line[:] = 0
                for b in range(table.shape[0]):
                    if along_y[j, b]:
                        for i in range(line.size):
                            line[i] += along_y[j, b] * table[b, i]
                for i in range(along_x.shape[0]):
                    north_cell, east_cell, total = box[1, 0] + j, box[2, 0] + i, 0.0
                    for b in range(line.size):
                        total += along_x[i, b] * line[b]
                    w, exact = stress[k, north_cell, east_cell], values[at]
                    if w:
                        plain, count = plain + exact**2, count + 1
                        weighted, mass = weighted + (w * exact) ** 2, mass + w**2
                    values[at] = exact - total if w else 0.0
                    places[at] = (k * stress.shape[1] + north_cell) * stress.shape[2] + east_cell
                    at += 1
        if plain:
            steps[s] = _ROUNDING * np.sqrt(12 * min(plain / count, weighted / mass))
