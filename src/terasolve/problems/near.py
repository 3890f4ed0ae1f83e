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
#: Entries that are worked out before they are packed, which then stay in cache.
_AT_A_TIME = 1 << 17
#: Stations are shared among the cores in runs, of which only one at a time is held twice.
_RUNS, _SHORTEST_RUN, _LONGEST_RUN = CPU_COUNT, 500, 40_000


class Near:
    """For cells within up to ``reach`` of a station, as far as they lie in ``window``.

    The grid's edges rise. ``stress`` is one over each cell's depth weight, and 0 in the air.
    """

    def __init__(
        self,
        stations: Array,
        grid: Grid,
        stress: Array,
        window: Array,
        axes: Sequence[Axis],
        reach: float,
    ) -> None:
        assert grid.edges is not None
        self._grid, self._stress = grid, stress
        self._edges = [grid.edges[0], *map(np.clip, grid.edges[1:], *window.T)]
        self._shares, reached = [], []
        boxes = boxes_around(stations, self._edges, reach).transpose(1, 2, 0)
        for axis, edges, box in zip(axes, self._edges[1:], boxes[1:], strict=True):
            shares, last = scipy.sparse.csc_array(axis.shares(edges)), len(axis.cells) - 1
            entries = axis.first + last + axis.cells.start - (edges[box] - axis.origin) / axis.step
            # A box reaches a few of the lattice's cells past its own ends.
            low = max(int(entries[1].min()) - POINTS, 0)
            reached.append(slice(low, int(entries[0].max()) + 2 * POINTS))
            self._shares.append(
                (shares.indptr, last - low - shares.indices.astype(int), shares.data)
            )
        #: The part of the lattice's tables that the boxes need.
        self.reached = reached[0], reached[1]

    def corrections(
        self, corners: Corners, stations: Array, lattice: Lattice, tables: Array, radius: float
    ) -> list[PackedRows]:
        """The exact entries less the lattice's, by cells of the grid, in runs of stations."""
        boxes = boxes_around(stations, self._edges, radius)
        _trim(self._stress > 0, boxes)
        step = max(1, int(_AT_A_TIME / max(np.prod(np.diff(boxes), axis=1).mean(), 1)))
        with progress("near cells", len(boxes)) as shown:

            def packed(run: slice) -> PackedRows:
                parts = []
                for start in range(run.start, run.stop, step):
                    own = slice(start, min(start + step, run.stop))
                    exact = self._exact(corners, stations[own], boxes[own])
                    parts.append(self._packed(*exact, boxes[own], lattice.of_rows(own), tables))
                    shown.advance(own.stop - own.start)
                return PackedRows.joined(parts)

            runs = min(max(_RUNS, len(boxes) // _LONGEST_RUN), len(boxes) // _SHORTEST_RUN + 1)
            return side_by_side(packed, spans(len(boxes), -(-len(boxes) // runs)), CPU_COUNT)

    def _exact(self, corners: Corners, stations: Array, boxes: Array) -> tuple[Array, Array]:
        """The boxes' entries, one after the other, and where each box starts."""
        shapes, scratch = np.diff(boxes)[..., 0], Scratch()
        starts = np.r_[0, np.cumsum(shapes.prod(axis=1))]
        values, (z, y, x) = np.empty(starts[-1]), self._edges
        on_a_face = np.any(list(map(np.isin, stations.T[::-1], self._edges)), axis=0)
        for s in np.flatnonzero(np.diff(starts)):
            (east, north, up), (k, j, i) = (
                stations[s],
                (slice(a, b + 1) for a, b in boxes[s].tolist()),
            )
            offsets = [z[k] - up, y[j] - north, x[i] - east]
            if on_a_face[s]:
                sides = zip(
                    offsets, corner_offsets(stations[s], self._grid), (k, j, i), strict=True
                )
                offsets = [np.where(own == 0, side[span], own) for own, side, span in sides]
            cells = values[starts[s] : starts[s + 1]].reshape(shapes[s])
            fill_cells(corners, offsets, cells, scratch)
        return values, starts

    def _packed(
        self, values: Array, starts: Array, boxes: Array, lattice: Lattice, tables: Array
    ) -> PackedRows:
        places, steps = np.empty(values.size, np.int64), np.empty(len(boxes))
        stencils, (north, east) = (lattice.first, *lattice.weights), self._shares
        given = starts, boxes, self._stress, tables, lattice.which
        _subtract(values, *given, *stencils, north, east, places, steps)
        return _rounded(values, starts, places, steps, self._grid.cells)


def boxes_around(stations: Array, all_edges: Sequence[Array], radius: float) -> Array:
    """For each station and along each axis, the first cell within the radius, and the end."""
    boxes = np.empty((len(stations), 3, 2), np.int64)
    for axis, (edges, own) in enumerate(zip(all_edges, stations.T[::-1], strict=True)):
        ends = np.clip(own + np.array([[-radius], [radius]]), edges[0], edges[-1])
        boxes[:, axis, 1] = stops = np.searchsorted(edges, ends[1], "left")
        boxes[:, axis, 0] = np.clip(np.searchsorted(edges, ends[0], "right") - 1, 0, stops)
    return boxes


def _rounded(values: Array, starts: Array, places: Array, steps: Array, width: int) -> PackedRows:
    whole = np.rint(values / np.repeat(steps, np.diff(starts)))
    large = (np.abs(whole) > LARGEST // 2) | (width not in WIDTHS)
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
) -> tuple[Array, int]:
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
