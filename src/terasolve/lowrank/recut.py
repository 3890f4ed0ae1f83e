"""A copy of a matrix's row blocks in scratch space, from which panels of columns can be read.

The blocks of all bases lie side by side, each basis in columns of its own. Consecutive rows are
gathered into *strips* as large as memory allows, and each strip's part of a panel is one file.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.cluster.runner import Runner
from terasolve.operators.block import Block, Rows
from terasolve.operators.dense import DenseRows
from terasolve.operators.implicit import Paired
from terasolve.operators.operator import Loaded
from terasolve.operators.passes import Along, Placed
from terasolve.operators.sparse import SparseRows
from terasolve.store.chunks import verified
from terasolve.store.location import Location

#: Joining sparse rows and picking a panel's entries takes this many times their size.
_SPARSE_COPIES = 5
#: Tiles number columns from the start of their panel.
_INDEX = np.dtype(np.uint32)


@dataclass(frozen=True)
class _Strip:
    rows: slice
    columns: slice
    dense: bool
    #: The bytes of its tile in each panel. A tile with no entries has no file.
    sizes: Array

    def name(self, panel: int) -> str:
        return f"{panel}/{self.rows.start}.{self.columns.start}"

    def continues(self, above: "_Strip") -> bool:
        same = (self.columns, self.dense) == (above.columns, above.dense)
        return same and self.rows.start == above.rows.stop


@dataclass(frozen=True)
class Recut:
    """``used`` marks, in packed bits for each panel, the columns that hold any entry."""

    location: Location
    dtype: DType
    panels: list[slice]
    strips: Sequence[_Strip] = ()
    used: Sequence[Array] = ()

    def mask(self, panel: int) -> Array:
        """Which of a panel's columns hold an entry."""
        span = self.panels[panel]
        return np.unpackbits(self.used[panel], count=span.stop - span.start).view(bool)

    @property
    def largest(self) -> int:
        """The bytes of the largest panel."""
        return int(np.max(sum(strip.sizes for strip in self.strips)))

    def tiles(self, panel: int, most_bytes: int) -> Iterator[tuple[slice, slice, Rows]]:
        """A panel's entries with its unused columns left out: rows, columns, and what is there."""
        stacks: list[list[_Strip]] = []
        size = 0
        for strip in (strip for strip in self.strips if strip.sizes[panel]):
            size += strip.sizes[panel]
            if not stacks or size > most_bytes or not strip.continues(stacks[-1][-1]):
                stacks.append([])
                size = strip.sizes[panel]
            stacks[-1].append(strip)
        before = np.concatenate([[0], np.cumsum(self.mask(panel))]).astype(_INDEX)
        for stack in stacks:
            rows = slice(stack[0].rows.start, stack[-1].rows.stop)
            yield rows, *self._read(stack, panel, before)

    def _read(self, stack: list[_Strip], panel: int, before: Array) -> tuple[slice, Rows]:
        """``before`` counts the used columns before each one."""
        names = [strip.name(panel) for strip in stack]
        files = [
            verified(stored, None, self.location / name)
            for name, stored in zip(names, self.location.read_all(names), strict=True)
        ]
        if stack[0].dense:
            own = _overlap(stack[0].columns, self.panels[panel])
            values = np.concatenate(files).view(self.dtype).reshape(-1, own.stop - own.start)
            return slice(int(before[own.start]), int(before[own.stop])), DenseRows(values)
        parts, width = [], int(before[-1])
        for strip, file in zip(stack, files, strict=True):
            head = 8 * (strip.rows.stop - strip.rows.start + 1)
            indptr = file[:head].view(np.int64)
            data, indices = np.split(file[head:], [indptr[-1] * self.dtype.itemsize])
            parts.append(
                SparseRows(indptr, before[indices.view(_INDEX)], data.view(self.dtype), width)
            )
        return slice(0, width), SparseRows.joined(parts) if parts[1:] else parts[0]


def unpacked(block: Any) -> Block | None:
    """The block, made to load as dense and sparse rows; None if some part has no entries."""
    if not block.explicit:
        return None
    if isinstance(block, Loaded):
        return block if isinstance(block.rows, DenseRows | SparseRows) else None
    if hasattr(block, "pieces"):
        pieces = [replace(piece, block=unpacked(piece.block)) for piece in block.pieces]
        return replace(block, pieces=pieces) if all(piece.block for piece in pieces) else None
    for name in ("block", "whole"):
        if hasattr(block, name):
            inner = unpacked(getattr(block, name))
            return inner and replace(block, **{name: inner})
    entries: Block = block.as_entries()[0]
    return entries


def recut(
    placed: Sequence[Placed],
    starts: Sequence[int],
    empty: Recut,
    runner: Runner,
    along: Along | None = None,
) -> Recut:
    """Fill ``empty`` in one pass. Each basis has its columns from its entry of ``starts`` on."""
    placed = [replace(item, block=unpacked(item.block) or item.block) for item in placed]
    room = int(0.8 * runner.spare / runner.budget.threads)
    most = min(room, sum(p.block.nbytes for p in placed) // runner.workers // runner.budget.threads)
    runs: list[list[Placed]] = []
    size = 0
    for item in placed:
        size += item.block.nbytes
        if not runs or size > most:
            runs.append([])
            size = item.block.nbytes
        runs[-1].append(item)
    # The marks are merged as they come, since every run has one for each column.
    used, strips = np.zeros((len(empty.panels), -(-empty.panels[0].stop // 8)), np.uint8), []
    copy = functools.partial(_copy, empty, starts, room, None if along is None else along.function)
    results = []
    for wave in spans(len(runs), 16 * runner.workers * runner.budget.threads):
        for written, marks, found in runner.map(copy, runs[wave], "re-cut"):
            strips += written
            used |= marks
            results += found
    if along is not None:
        along.keep(np.concatenate(results))
    strips.sort(key=lambda strip: (strip.columns.start, strip.rows.start))
    return replace(empty, strips=strips, used=list(used))


def _copy(
    target: Recut,
    starts: Sequence[int],
    room: int,
    along: Callable[[Rows], Array] | None,
    run: Sequence[Placed],
) -> tuple[list[_Strip], Array, list[Array]]:
    used = np.zeros((len(target.panels), target.panels[0].stop), bool)
    waiting: dict[tuple[int, int, bool], list[tuple[int, list[Rows]]]] = {}
    strips, size, results = [], 0, []
    for item in run:
        loaded = item.load()
        if along is not None:
            results.append(along(loaded))
        for row, column, rows in _pieces(loaded, item.start, starts[item.basis]):
            dense = isinstance(rows, DenseRows)
            begun = waiting.setdefault((column, rows.shape[1], dense), [])
            if not begun or begun[-1][0] + sum(part.shape[0] for part in begun[-1][1]) != row:
                begun.append((row, []))
            begun[-1][1].append(rows)
            size += rows.nbytes * (1 if dense else _SPARSE_COPIES)
        if size > room or item is run[-1]:
            strips += [
                _write(target, row, column, parts, used)
                for (column, _, _), begun in waiting.items()
                for row, parts in begun
            ]
            waiting, size = {}, 0
    return strips, np.packbits(used, axis=1), results


def _pieces(rows: Rows, row: int, column: int) -> Iterator[tuple[int, int, Rows]]:
    """The dense and sparse rows that loaded rows consist of, and where each starts."""
    if isinstance(rows, Paired):
        yield from _pieces(rows.real, row, column)
    elif hasattr(rows, "pieces"):
        for down, across, piece in rows.pieces:
            yield from _pieces(piece, row + down, column + across)
    elif hasattr(rows, "factors") and hasattr(rows, "rows"):
        for first, start, piece in _pieces(rows.rows, row, column):
            factors = rows.factors[first - row : first - row + piece.shape[0]]
            yield first, start, _scaled(piece, factors)
    else:
        assert isinstance(rows, DenseRows | SparseRows)
        yield row, column, rows


def _scaled(rows: Rows, factors: Array) -> Rows:
    if isinstance(rows, DenseRows):
        return DenseRows(rows.values * factors)
    assert isinstance(rows, SparseRows)
    return replace(rows, data=rows.data * np.repeat(factors[:, 0], np.diff(rows.indptr)))


def _write(target: Recut, row: int, column: int, parts: list[Rows], used: Array) -> _Strip:
    """Store consecutive rows as a strip, and mark the columns that they use."""
    rows = slice(row, row + sum(part.shape[0] for part in parts))
    columns = slice(column, column + parts[0].shape[1])
    dense = [part.values for part in parts if isinstance(part, DenseRows)]
    strip = _Strip(rows, columns, bool(dense), np.zeros(len(target.panels), np.int64))
    edges = np.clip([span.start - column for span in target.panels], 0, parts[0].shape[1])
    edges = np.append(edges, parts[0].shape[1])
    if not dense:
        sparse = SparseRows.joined([part for part in parts if isinstance(part, SparseRows)])
        limits = edges.astype(sparse.indices.dtype)
        ends = itertools.pairwise(sparse.indptr)
        bounds = np.array([a + np.searchsorted(sparse.indices[a:b], limits) for a, b in ends])
    for panel in np.flatnonzero(np.diff(edges)).tolist():
        if dense:
            own = slice(edges[panel], edges[panel + 1])
            arrays = [np.concatenate([values[:, own] for values in dense], dtype=target.dtype)]
            used[panel, _overlap(columns, target.panels[panel])] = True
        else:
            counts = bounds[:, panel + 1] - bounds[:, panel]
            if not counts.any():
                continue
            indptr = np.concatenate([[0], np.cumsum(counts)])
            taken = np.repeat(bounds[:, panel] - indptr[:-1], counts)
            taken += np.arange(taken.size)
            indices = sparse.indices[taken].astype(np.int64) + (column - target.panels[panel].start)
            used[panel, indices] = True
            arrays = [indptr, sparse.data[taken].astype(target.dtype), indices.astype(_INDEX)]
        flat = [array.reshape(-1).view(np.uint8) for array in arrays]
        content = flat[0] if dense else np.concatenate(flat)
        target.location.write_all({strip.name(panel): content.data})
        strip.sizes[panel] = content.size
    return strip


def _overlap(columns: slice, panel: slice) -> slice:
    """Those of the columns that are in a panel, counted from its start."""
    start, stop = max(columns.start, panel.start), min(columns.stop, panel.stop)
    return slice(start - panel.start, stop - panel.start)
