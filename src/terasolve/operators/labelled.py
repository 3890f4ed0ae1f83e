"""Matrices with labels: putting their rows or their columns into another's order."""

from dataclasses import replace
from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint, joint_fingerprint
from terasolve.labels import (
    Axes,
    Axis,
    MatrixLabels,
    axes_of,
    axis_of_rows,
    in_row_order,
    order_of_rows,
    shape_of,
    unstacked_axes,
)
from terasolve.operators.block import Block, RowRange, Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.knowledge import labels_of
from terasolve.operators.operator import Operator
from terasolve.operators.sparse import SparseRows
from terasolve.spaces.labelled import column_values, has_coordinates, order_of_columns
from terasolve.spaces.space import Space


def as_rows_and_columns(jacobian: Any) -> tuple[Any, MatrixLabels, tuple[int, ...]]:
    """A ``DataArray`` as a 2-D array, its labels, and the shape of its axes beside the rows."""
    if jacobian.ndim < 2:
        return jacobian.data, MatrixLabels(), ()
    jacobian = jacobian.transpose(jacobian.dims[axis_of_rows(axes_of(jacobian))], ...)
    values, first_row = jacobian.data, {jacobian.dims[0]: 0}
    columns = unstacked_axes(jacobian.isel(first_row, drop=True)) if len(values) else ()
    labels = MatrixLabels(axes_of(jacobian)[0], columns)
    return values.reshape(len(values), -1) if values.ndim > 2 else values, labels, values.shape[1:]


def row_values(name: str, given: Any, operator: Operator) -> Any:
    """Values for the rows of an operator, in its order if both have labels."""
    return in_row_order(name, given, labels_of(operator).rows)


def cell_values(name: str, given: Any, operator: Operator) -> Any:
    """Values for the cells of an operator, as a vector of its columns if they fit."""
    return column_values(name, given, operator.grid, labels_of(operator).columns)


def rows_like(name: str, operator: Operator, rows: Axis | None) -> Operator:
    """The operator with its rows in the order of these labels."""
    order = order_of_rows(name, labels_of(operator).rows, rows)
    return operator if order is None else operator[order]


def columns_like(name: str, operator: Operator, space: Space, columns: Axes = ()) -> Operator:
    """The operator with its columns in the order of a space, or of another matrix's ``columns``.

    It is returned as it is if its labels say nothing, or if that is its order already.
    """
    own = labels_of(operator)
    if not own.columns or has_coordinates(operator.grid):
        return operator
    order = order_of_columns(name, own.columns, space, columns)
    if order is None and shape_of(own.columns) == space.shape and space.columns < operator.shape[1]:
        # The matrix has a column for every cell, and the space keeps the active ones.
        order = space.to_columns(np.arange(operator.shape[1]).reshape(space.shape))
        columns = own.columns
    if order is None or np.array_equal(order, np.arange(operator.shape[1])):
        return operator
    ranges = [block for block in operator._blocks if isinstance(block, RowRange)]
    if len(ranges) < len(operator._blocks) or any(operator._bases):
        raise TerasolveError(
            f"The labels of {name} put its columns in another order than that of the other matrix "
            "or the grid, and a stored matrix cannot be reordered. Open its source with that "
            "grid=, or transpose and sort it, before you compress or convert it."
        )
    sources = {id(block.source): _SomeColumns(block.source, order) for block in ranges}
    blocks: list[Block] = [replace(block, source=sources[id(block.source)]) for block in ranges]
    labels = replace(own, columns=tuple(columns))
    return Operator(blocks, space, operator.dtype, operator._origin, labels=labels)


class _SomeColumns(Source):
    """Column j is the column ``order[j]`` of another source."""

    def __init__(self, source: Source, order: Array) -> None:
        self._source, self._order, self._name = source, order, fingerprint(order)
        self.shape, self.dtype = (source.shape[0], order.size), source.dtype
        self.granule, self.spilled = source.granule, source.spilled

    def read(self, start: int, stop: int) -> Rows:
        rows = self._source.read(start, stop)
        if isinstance(rows, SparseRows):
            return SparseRows.of(rows.to_scipy()[:, self._order], self.dtype)
        assert isinstance(rows, DenseRows)
        return DenseRows.of(rows.values.take(self._order, axis=1), self.dtype)

    def bytes_in(self, start: int, stop: int) -> int:
        return self._source.bytes_in(start, stop)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        return joint_fingerprint(self._source.fingerprint(start, stop, stamps), self._name)

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        source, first = self._source.part(start, stop)
        return _SomeColumns(source, self._order), first
