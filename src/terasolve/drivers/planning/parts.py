"""A matrix taken apart into the parts that are planned one by one, and put together again."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.sources import as_operator

#: Rows with a smaller share of nonzero entries gain nothing from a transform, which smears every
#: edge. The encoder of `compress` has the same limit.
THIN = 0.002


@dataclass(frozen=True, eq=False)
class Part:
    """An operator, and where its first row and first column are in the whole matrix."""

    operator: Operator
    first_row: int = 0
    first_column: int = 0

    @property
    def rows(self) -> range:
        return range(self.first_row, self.first_row + self.operator.shape[0])

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + self.operator.shape[1])


@dataclass(frozen=True, eq=False)
class Partition:
    """The parts of a matrix, in the order in which they were stacked."""

    parts: tuple[Part, ...]
    #: Builds the matrix again, taking one operator from the iterator for each part.
    _build: Callable[[Iterator[Operator]], Operator] = next

    def joined(self, operators: Sequence[Operator]) -> Operator:
        """The whole matrix, with one of these operators in the place of each part."""
        return self._build(iter(operators))


def undivided(A: Operator) -> Partition:
    """The matrix as its own single part."""
    return Partition((Part(A),))


def partition(A: Operator) -> Partition:
    """Take a stack apart, however deeply it is nested.

    Like parts that follow each other in a `vstack` stay together. They then share one store and
    one basis, so that a pass applies one transform however many files the rows came from.
    """
    known = knowledge_of(A)
    if not known.parts or (join := known.join) is None:
        return undivided(A)
    by_rows = all(part.shape[1] == A.shape[1] for part in known.parts)
    # The grid of a vstack may be known to only one of its parts, or have been given afterwards.
    pieces = [partition(as_operator(part, A.grid) if by_rows else part) for part in known.parts]
    if by_rows:
        runs = [list(run) for _, run in itertools.groupby(pieces, _kind_of_rows)]
        if len(runs) == 1 and len(runs[0][0].parts) == 1:
            return undivided(A) if len(pieces) > 1 else pieces[0]
        pieces = [
            undivided(join([piece.parts[0].operator for piece in run])) if run[1:] else run[0]
            for run in runs
        ]
    parts: list[Part] = []
    row = column = 0
    for piece in pieces:
        parts += [
            replace(part, first_row=row + part.first_row, first_column=column + part.first_column)
            for part in piece.parts
        ]
        row, column = (parts[-1].rows.stop, 0) if by_rows else (0, parts[-1].columns.stop)

    def build(operators: Iterator[Operator]) -> Operator:
        return as_operator(join([piece._build(operators) for piece in pieces]), A.grid)

    return Partition(tuple(parts), build)


def _kind_of_rows(piece: Partition) -> object:
    """A key that is equal for neighbours which can share a store."""
    operator = piece.parts[0].operator
    return piece if piece.parts[1:] or why_not_rows(operator) else is_thin(operator)


def why_not_rows(A: Operator) -> str | None:
    """Why an operator is not plain rows that could be stored, or None if it is."""
    if isinstance(A, LowRank):
        return "it is factored already"
    if not all(block.explicit for block in A._blocks):
        return "it is an operator with products of its own"
    if knowledge_of(A).deviation:
        return "it is compressed already"
    return "it is an operator with products of its own" if any(A._bases) else None


def is_read(A: Operator) -> bool:
    """Whether an operator is plain rows that have to be read or computed to be used."""
    return not (A._origin.in_memory or why_not_rows(A))


def count_entries(A: Operator, nbytes: float | None = None) -> float:
    """About how many entries plain rows have, from their loaded size. Sparse ones have an index."""
    nbytes, every = A._nbytes if nbytes is None else nbytes, A.shape[0] * A.shape[1]
    return every if nbytes >= every * A.dtype.itemsize else nbytes / (A.dtype.itemsize + 4)


def is_thin(A: Operator, nbytes: float | None = None) -> bool:
    """Whether the rows are too sparse to gain from compression."""
    return count_entries(A, nbytes) < THIN * A.shape[0] * A.shape[1]
