"""Some rows of one block, in rising order: what a subset of a matrix's rows is made of."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.operators.block import Block, RowRange, Rows, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.implicit import Implicit
from terasolve.operators.operator import Operator
from terasolve.operators.packed import PackedRows
from terasolve.operators.sparse import SparseRows


def picked(block: Block, rows: Array) -> Block:
    """These rows of a block. They must not fall, but they may repeat."""
    is_run = rows[-1] - rows[0] + 1 == rows.size and bool(np.all(np.diff(rows) == 1))
    if is_run and rows.size == block.shape[0]:
        return block
    if isinstance(block, RowRange):
        block, rows = block.cut(int(rows[0]), int(rows[-1]) + 1), rows - rows[0]
        return block if is_run else Picked(block, rows)
    return block.of_rows(rows) or Picked(block, rows)


def by_block(blocks: Sequence[Block | Operator], rows: Array) -> Iterator[tuple[int, Array]]:
    """For rows of consecutive blocks that do not fall: each block that has any, and its own."""
    starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
    ends = np.searchsorted(rows, starts)
    for number in np.flatnonzero(np.diff(ends)).tolist():
        yield number, rows[ends[number] : ends[number + 1]] - starts[number]


@dataclass(frozen=True, eq=False)
class Picked(Block):
    """A source is asked for little more than the rows. Any other block is loaded whole."""

    whole: Block
    rows: Array
    #: Tells the whole block from those of other sources that have the same version.
    place: str | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.whole.shape[1]

    @property
    def nbytes(self) -> int:
        if not self.explicit:
            return self.whole.nbytes
        return -(-self.whole.nbytes * self.rows.size // self.whole.shape[0])

    @property
    def explicit(self) -> bool:
        return self.whole.explicit

    @property
    def source(self) -> object:
        return getattr(self.whole, "source", None)

    def as_entries(self) -> Sequence[Block]:
        entries = self.whole.as_entries()
        if len(entries) == 1 and entries[0] is self.whole:
            return [self]
        return [picked(entries[number], own) for number, own in by_block(entries, self.rows)]

    def fingerprint(self, stamps: Stamps) -> str | None:
        return joint_fingerprint(self.whole.fingerprint(stamps), fingerprint(self.rows, self.place))

    def of_rows(self, rows: Array) -> Block:
        return self._only(self.rows[rows])

    def cut(self, start: int, stop: int) -> Block:
        return self._only(self.rows[start:stop])

    def _only(self, rows: Array) -> Block:
        return picked(self.whole, rows) if self.place is None else replace(self, rows=rows)

    def split(self, most_bytes: int) -> list[Block]:
        if self.nbytes <= most_bytes or not self.explicit:
            return [self]
        step = max(1, self.rows.size * most_bytes // self.nbytes)
        return [self.cut(span.start, span.stop) for span in spans(self.rows.size, step)]

    def load(self) -> Rows:
        if not isinstance(self.whole, RowRange):
            return taken(self.whole.load(), self.rows)
        whole = self.whole
        runs = np.split(self.rows, whole.source.breaks(self.rows + whole.start, self.nbytes))
        parts = [
            taken(whole.cut(int(run[0]), int(run[-1]) + 1).load(), run - run[0]) for run in runs
        ]
        return parts[0] if len(parts) == 1 else stacked_entries(parts)


def taken(loaded: Rows, rows: Array) -> Rows:
    """These rows of a loaded block. Entries are copied, so that the others can be freed."""
    if isinstance(loaded, DenseRows):
        return DenseRows(loaded.values[rows])
    if isinstance(loaded, SparseRows):
        counts = np.diff(loaded.indptr)[rows]
        indptr = np.concatenate([[0], np.cumsum(counts)])
        entries = np.repeat(loaded.indptr[rows] - indptr[:-1], counts) + np.arange(indptr[-1])
        return SparseRows(indptr, loaded.indices[entries], loaded.data[entries], loaded.columns)
    if isinstance(loaded, PackedRows):
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return PackedRows.joined([loaded[int(run[0]) : int(run[-1]) + 1] for run in runs])
    return _PickedProducts(loaded, rows)


def stacked_entries(parts: Sequence[Rows]) -> DenseRows | SparseRows:
    """Dense or sparse rows, one below the other. They are sparse if any part is."""
    dense = [part.values for part in parts if isinstance(part, DenseRows)]
    if len(dense) == len(parts):
        return DenseRows(np.concatenate(dense))
    sparse = [
        SparseRows.of(part.values, part.values.dtype) if isinstance(part, DenseRows) else part
        for part in parts
    ]
    return SparseRows.joined([part for part in sparse if isinstance(part, SparseRows)])


@dataclass(frozen=True, eq=False)
class _PickedProducts(Implicit):
    """Rows that have no entries to copy: the whole product is made, and some of it is kept."""

    whole: Rows
    rows: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.size, self.whole.shape[1]

    @property
    def nbytes(self) -> int:
        return self.whole.nbytes

    def forward(self, x: Array) -> Array:
        return np.asarray(self.whole.forward(x)[self.rows])

    def add_adjoint(self, y: Array, total: Array) -> None:
        spread = np.zeros((self.whole.shape[0], y.shape[1]), y.dtype)
        np.add.at(spread, self.rows, y)
        self.whole.add_adjoint(spread, total)
