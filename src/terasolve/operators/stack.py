"""Operators one below the other, or side by side. Either way a product is still one pass."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, DType
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.fingerprint import joint_fingerprint
from terasolve.labels import MatrixLabels
from terasolve.operators.block import Basis, Block, Rows, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.implicit import Paired
from terasolve.operators.knowledge import Knowledge, labels_of
from terasolve.operators.labelled import columns_like, rows_like
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.picked import picked
from terasolve.operators.scaled import scaled
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.operators.sparse import SparseRows
from terasolve.operators.wrapping import Placement, Rewrap, combined, combined_labels
from terasolve.spaces.agreement import common_space
from terasolve.spaces.labelled import has_coordinates
from terasolve.spaces.product import Product
from terasolve.store.location import asking_once


class Stack(Operator):
    """What `vstack` and `hstack` return."""

    _placements: list[Placement]
    _join: Rewrap

    def _knowledge(self) -> Knowledge:
        known = combined(self, self._placements, self._around)
        parts = tuple(placement.operator for placement in self._placements)
        return replace(known, parts=parts, join=self._join)

    def _labels(self) -> MatrixLabels:
        return combined_labels(self, self._placements)

    def _around(self, parts: Sequence[Operator]) -> Operator:
        return as_operator(self._join(parts), self.grid)

    def _fingerprint(self) -> str | None:
        with asking_once(source.location for source in self._origin.watched):
            names = [placement.operator._fingerprint() for placement in self._placements]
        return joint_fingerprint(str(self.shape), *names)


def vstack(operators: Sequence[MatrixLike]) -> Operator:
    """Stack operators by rows: several data sets on one model.

    The parts may be of any kind, or paths, so some rows can be low-rank factors and others
    compressed (Voronin et al., 2015, eq. 5.4). Their grids must not contradict each other. Parts
    with labels, such as xarray's, are put in the order of the first that has a grid or labels.

    Examples
    --------
    >>> vstack([np.eye(2), np.ones((1, 2))]) @ np.array([1.0, 2.0])
    array([1., 2., 3.])
    """
    parts, dtype = _checked(operators, 1, "columns")
    placed = [part for part in parts if has_coordinates(part.grid)]
    if first := next(iter(placed or [part for part in parts if labels_of(part).columns]), None):
        like = first.grid, labels_of(first).columns
        parts = [columns_like(f"part {n}", part, *like) for n, part in enumerate(parts, 1)]
    grid = common_space([part.grid for part in parts])
    blocks = [_widened(block, part.dtype, dtype) for part in parts for block in part._blocks]
    bases = [basis for part in parts for basis in part._bases]
    stack = Stack(blocks, grid, dtype, Origin.joined("stack", [p._origin for p in parts]), bases)
    ends = itertools.pairwise(itertools.accumulate((part.shape[0] for part in parts), initial=0))
    stack._placements = [
        Placement(part, slice(*own), slice(None), 0) for part, own in zip(parts, ends, strict=True)
    ]
    stack._join = vstack
    return stack


def hstack(operators: Sequence[MatrixLike]) -> Operator:
    """Stack operators by columns: station or event terms beside the model on the grid.

    A named ``roughness`` smooths the first part, and any other that has a mesh or a grid of
    several axes. The result's ``grid.split(x)`` gives each part's share of a model.

    Examples
    --------
    >>> hstack([np.eye(2), np.ones((2, 1))]) @ np.array([1.0, 2.0, 10.0])
    array([11., 12.])
    """
    parts, dtype = _checked(operators, 0, "rows")
    labelled = (labels_of(part).rows for part in parts)
    rows = next((axis for axis in labelled if axis and axis.coordinate is not None), None)
    parts = [rows_like(f"part {number}", part, rows) for number, part in enumerate(parts, 1)]
    sections: list[_Section] = []
    pieces: list[_Piece] = []
    column = width = 0
    for part in parts:
        columns, row, offsets = slice(column, column + part.shape[1]), 0, {}
        for block, basis in zip(part._blocks, part._bases, strict=True):
            if id(basis) not in offsets:
                offsets[id(basis)] = width
                sections.append(_Section(columns, slice(width, width + block.shape[1]), basis))
                width += block.shape[1]
            pieces.append(_Piece(row, offsets[id(basis)], _widened(block, part.dtype, dtype)))
            row += block.shape[0]
        column = columns.stop
    # The largest part decides where the rows are cut, so that none of it is read twice.
    ends = np.cumsum([0, *(b.shape[0] for b in max(parts, key=lambda p: p._nbytes)._blocks)])
    starts = np.array([piece.row for piece in pieces])
    stops = starts + [piece.block.shape[0] for piece in pieces]
    blocks = []
    for start, stop in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
        near = [pieces[i] for i in np.flatnonzero((starts < stop) & (stops > start))]
        blocks.append(_Mosaic(near, (int(ends[-1]), width)).cut(start, stop))
    origin = Origin.joined("stack", [part._origin for part in parts])
    grid = Product([part.grid for part in parts])
    stack = Stack(blocks, grid, dtype, origin, [_Sections(sections)] * len(blocks))
    firsts = itertools.accumulate((part.shape[1] for part in parts[:-1]), initial=0)
    stack._placements = [
        Placement(part, slice(None), slice(None), first)
        for part, first in zip(parts, firsts, strict=True)
    ]
    stack._join = hstack
    return stack


def added(operators: Sequence[Operator]) -> Operator:
    """The sum of operators of one shape: they lie side by side, and each is given the vector."""
    if len(operators) == 1:
        return operators[0]
    m, n = operators[0].shape
    return scaled(hstack(operators), np.ones((m, 1)), _Repeated(len(operators)), n)


def is_identity(basis: Basis | None) -> bool:
    """Whether blocks in this basis hold the matrix's own entries, as in a stack of plain parts."""
    if not isinstance(basis, _Sections):
        return basis is None
    return all(own.columns == own.coefficients and is_identity(own.basis) for own in basis.sections)


@dataclass(frozen=True)
class _Repeated:
    """A right factor that puts so many copies of a vector end to end."""

    count: int

    def bind(self, runner: Runner) -> "_Repeated":
        return self

    def forward(self, x: Array) -> Array:
        return np.tile(x, (self.count, 1))

    def adjoint(self, z: Array) -> Array:
        return np.asarray(z.reshape(self.count, -1, z.shape[1]).sum(axis=0))


def _checked(operators: Sequence[MatrixLike], axis: int, name: str) -> tuple[list[Operator], DType]:
    if not isinstance(operators, list | tuple) or not operators:
        raise TerasolveError("Pass a list of one or more operators to stack.")
    parts = [as_operator(operator) for operator in operators]
    if len({part.shape[axis] for part in parts}) > 1:
        sizes = ", ".join(f"{part.shape[axis]:,}" for part in parts)
        raise TerasolveError(f"Stacked operators need the same number of {name}, but have {sizes}.")
    return parts, np.result_type(*(part.dtype for part in parts))


def _widened(block: Block, own: DType, stacked: DType) -> Block:
    """A real block among complex ones has to take complex vectors."""
    return _Complex(block) if own.kind != stacked.kind else block


@dataclass(frozen=True)
class _Complex(Block):
    block: Block

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def nbytes(self) -> int:
        return 2 * self.block.nbytes

    @property
    def explicit(self) -> bool:
        return self.block.explicit

    @property
    def source(self) -> object:
        return getattr(self.block, "source", None)

    def fingerprint(self, stamps: Stamps) -> str | None:
        return self.block.fingerprint(stamps)

    def load(self) -> Rows:
        rows = self.block.load()
        if isinstance(rows, DenseRows):
            return DenseRows(rows.values + np.complex64(0))
        if isinstance(rows, SparseRows):
            return SparseRows(rows.indptr, rows.indices, rows.data + np.complex64(0), rows.columns)
        return Paired(rows)

    def split(self, most_bytes: int) -> list[Block]:
        return [_Complex(part) for part in self.block.split(most_bytes // 2)]

    def of_rows(self, rows: Array) -> Block:
        return _Complex(picked(self.block, rows))


@dataclass(frozen=True)
class _Section:
    """One basis of one part: the columns that it takes, and where its coefficients go."""

    columns: slice
    coefficients: slice
    basis: Basis | None


@dataclass(frozen=True, eq=False)
class _Sections:
    sections: list[_Section]

    @property
    def nbytes(self) -> float:
        return float(sum(getattr(s.basis, "nbytes", np.inf) for s in self.sections if s.basis))

    def bind(self, runner: Runner) -> "_Sections":
        return _Sections(
            [
                _Section(s.columns, s.coefficients, s.basis and s.basis.bind(runner))
                for s in self.sections
            ]
        )

    def forward(self, x: Array) -> Array:
        return np.concatenate(
            [
                x[s.columns] if s.basis is None else s.basis.forward(x[s.columns])
                for s in self.sections
            ]
        )

    def adjoint(self, z: Array) -> Array:
        x = np.zeros((self.sections[-1].columns.stop, z.shape[1]), z.dtype)
        for s in self.sections:
            part = z[s.coefficients]
            x[s.columns] += part if s.basis is None else s.basis.adjoint(part)
        return x


@dataclass(frozen=True)
class _Piece:
    row: int
    column: int
    block: Block


@dataclass(frozen=True)
class _Mosaic(Block):
    """A block made of smaller ones, each at its own place."""

    pieces: list[_Piece]
    size: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def nbytes(self) -> int:
        return sum(piece.block.nbytes for piece in self.pieces)

    @property
    def explicit(self) -> bool:
        return all(piece.block.explicit for piece in self.pieces)

    def of_rows(self, rows: Array) -> Block:
        pieces = []
        for p in self.pieces:
            first, last = np.searchsorted(rows, [p.row, p.row + p.block.shape[0]]).tolist()
            if first < last:
                pieces.append(_Piece(first, p.column, picked(p.block, rows[first:last] - p.row)))
        return _Mosaic(pieces, (rows.size, self.size[1]))

    def load(self) -> Rows:
        return _MosaicRows([(p.row, p.column, p.block.load()) for p in self.pieces], self.size)

    def cut(self, start: int, stop: int) -> "_Mosaic":
        pieces = []
        for p in self.pieces:
            first, last = max(start, p.row), min(stop, p.row + p.block.shape[0])
            if first < last:
                pieces.append(
                    _Piece(first - start, p.column, p.block.cut(first - p.row, last - p.row))
                )
        return _Mosaic(pieces, (stop - start, self.size[1]))

    def split(self, most_bytes: int) -> list[Block]:
        largest = max(self.pieces, key=lambda piece: piece.block.nbytes)
        heights = [part.shape[0] for part in largest.block.split(most_bytes)]
        ends = [0, *(largest.row + np.cumsum(heights[:-1], dtype=int)).tolist(), self.size[0]]
        return list(map(self.cut, ends[:-1], ends[1:]))


@dataclass(frozen=True)
class _MosaicRows:
    pieces: list[tuple[int, int, Rows]]
    shape: tuple[int, int]

    @property
    def nbytes(self) -> int:
        return sum(rows.nbytes for *_, rows in self.pieces)

    def __getitem__(self, span: slice) -> Rows:
        pieces = []
        for row, column, rows in self.pieces:
            first, last = max(span.start, row), min(span.stop, row + rows.shape[0])
            if first < last:
                pieces.append((first - span.start, column, rows[first - row : last - row]))
        return _MosaicRows(pieces, (span.stop - span.start, self.shape[1]))

    def forward(self, x: Array) -> Array:
        y = np.zeros((self.shape[0], x.shape[1]), x.dtype)
        for row, column, rows in self.pieces:
            y[row : row + rows.shape[0]] += rows.forward(x[column : column + rows.shape[1]])
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        for row, column, rows in self.pieces:
            rows.add_adjoint(y[row : row + rows.shape[0]], total[column : column + rows.shape[1]])

    def first_nonfinite(self) -> int | None:
        found = ((row, rows.first_nonfinite()) for row, _, rows in self.pieces)
        return min((row + bad for row, bad in found if bad is not None), default=None)
