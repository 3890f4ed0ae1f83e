"""Rows from all over a matrix to learn from. What was read for them is not read again."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.cluster.runner import Runner
from terasolve.compression.coder import ExplicitRows, explicit, joined, taken
from terasolve.operators.block import Block, RowRange, Rows
from terasolve.operators.passes import Placed
from terasolve.operators.watching import Watched
from terasolve.store.remote import AT_ONCE, together

#: The most that is held for the pass, and the same where it has to go back to a cluster.
_HELD, _HELD_AND_SENT = 192 << 20, 48 << 20
#: What cannot be held is at most one row or chunk in so many, if that gives the fewest rows.
_ONE_IN, _FEWEST, _MOST_CHUNKS = 8, 16, 32
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class _Piece:
    """The least that can be read for some rows, and which of its rows are wanted."""

    whole: Placed
    start: int
    stop: int
    wanted: Array

    @property
    def block(self) -> Block:
        return self.whole.block.cut(self.start, self.stop)


def sample_rows(
    groups: Sequence[Sequence[Placed]], count: int, chunks: int, runner: Runner
) -> tuple[list[ExplicitRows], list[list[Placed]]]:
    """Up to ``count`` single rows, from at least so many chunks; and the groups to go on with."""
    placed = [item for group in groups for item in group]
    fit = min(_HELD, runner.here.spare // 4)
    pieces = _pieces(placed, count, chunks, fit)
    room = (fit if runner is runner.here else min(fit, _HELD_AND_SENT)) // len(pieces)
    # A piece's whole block need not travel, and may be an array in this process.
    parts = [(Placed(p.block, p.whole.start + p.start, 0), p.wanted) for p in pieces]
    # Requests are mostly waiting, so as many are made at once as a block's memory allows.
    largest = max(item.block.nbytes for item, _ in parts)
    far = any(_is_far(item.block) for item, _ in parts)
    at_once = min(AT_ONCE, runner.budget.block // max(largest, 1)) if far else 1
    step = -(-len(parts) // ((1 if far else 4) * runner.workers * runner.budget.threads))
    tasks = [parts[span] for span in spans(len(parts), step)]
    done = runner.map(functools.partial(_load, room, at_once), tasks, "sample")
    rows: list[ExplicitRows] = []
    held: dict[int, dict[int, ExplicitRows]] = defaultdict(dict)
    for piece, loaded in zip(pieces, (own for task in done for own in task), strict=True):
        whole = loaded.shape[0] == piece.stop - piece.start
        rows += [loaded[i : i + 1] for i in (piece.wanted if whole else range(loaded.shape[0]))]
        if whole and loaded.nbytes <= room:
            held[piece.whole.start][piece.start] = loaded

    def patched(item: Placed) -> Placed:
        known = held.get(item.start)
        return replace(item, block=_Patched(item.block, known)) if known else item

    return rows, [[patched(item) for item in group] for group in groups]


def _pieces(placed: Sequence[Placed], count: int, chunks: int, room: int) -> list[_Piece]:
    height, total = placed[-1].stop, sum(item.block.nbytes for item in placed)
    count = min(count, max(room * height // max(total, 1), height // _ONE_IN, _FEWEST))
    # Even steps would keep landing at one place along a survey's lines.
    steps = np.arange(count)
    targets = np.unique((steps + steps * _GOLDEN % 1) * height // count).astype(int)
    targets = np.arange(height) if count >= height else targets
    found: dict[tuple[int, int, int], None] = {}
    owners = np.searchsorted([item.stop for item in placed], targets, "right")
    for owner, row in zip(owners.tolist(), targets.tolist(), strict=True):
        block, row = placed[owner].block, row - placed[owner].start
        start, stop = 0, block.shape[0]
        if isinstance(block, RowRange):
            first = row - (block.start + row) % (granule := block.source.granule)
            start, stop = max(first, 0), min(first + granule, stop)
        found[owner, start, stop] = None
    ranges = list(found)
    size = sum(placed[owner].block.cut(start, stop).nbytes for owner, start, stop in ranges)
    rows = sum(stop - start for _, start, stop in ranges)
    if size > room and rows > 2 * count:
        fit = max(room, total // _ONE_IN) * len(ranges) // size
        most = min(
            len(ranges), max(min(fit, _MOST_CHUNKS), chunks, -(-count * len(ranges) // rows))
        )
        ranges = [ranges[i] for i in spread(len(ranges), most)]
    ends = np.cumsum([0, *(stop - start for _, start, stop in ranges)])
    wanted = spread(int(ends[-1]), count)
    own = np.split(wanted, np.searchsorted(wanted, ends[1:-1]))
    return [
        _Piece(placed[owner], start, stop, some - end)
        for (owner, start, stop), some, end in zip(ranges, own, ends, strict=False)
        if some.size
    ]


def spread(total: int, count: int) -> Array:
    """Up to ``count`` of the numbers under ``total``, evenly spread."""
    count = min(count, total)
    return (2 * np.arange(count) + 1) * total // (2 * count)


def _is_far(block: Block) -> bool:
    source = block.source if isinstance(block, RowRange) else None
    return isinstance(source, Watched) and not (source.location.is_local or source.spilled)


def _load(room: int, at_once: int, parts: Sequence[tuple[Placed, Array]]) -> list[ExplicitRows]:
    def load(part: tuple[Placed, Array]) -> ExplicitRows:
        rows = explicit(part[0].load())
        return rows if rows.nbytes <= room else taken(rows, part[1])

    return together(load, parts, at_once)


@dataclass(frozen=True)
class _Patched(Block):
    """A block of which some runs of rows, keyed by their first, have been read already."""

    block: Block
    known: dict[int, ExplicitRows]

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def load(self) -> Rows:
        parts, done = [], 0
        for start in [*self.known, self.shape[0]]:
            if start > done:
                parts.append(explicit(self.block.cut(done, start).load()))
            if start in self.known:
                parts.append(self.known[start])
                done = start + parts[-1].shape[0]
        return joined(parts)
