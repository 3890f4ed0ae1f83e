"""Rows through one transform, thresholded, with the error measured in the original space."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, Scratch, epsilon, kernel, real_dtype
from terasolve.compression.box import boxes, multiply_axes
from terasolve.compression.layout import Layout
from terasolve.compression.support import Support
from terasolve.compression.threshold import Kept, Selector
from terasolve.compression.transform import DEPTH
from terasolve.compression.tree import Tree
from terasolve.operators.block import Rows
from terasolve.operators.dense import DenseRows
from terasolve.operators.sparse import SparseRows, as_sparse, dense_values

NONE = "none"
#: On smaller grids, finding a box takes longer than transforming every cell.
_WORTH_BOXES = 1 << 15
#: Entries coded at a time: two such buffers and the source rows fit a second-level cache.
BATCH_ENTRIES = 1 << 16
#: The share of a row's budget for whole depth profiles that are too faint to transform.
_FAINT = 0.04
ExplicitRows: TypeAlias = DenseRows | SparseRows


@dataclass(frozen=True)
class Space:
    """The columns in which errors are measured: those of A·diag(1/w), on a grid."""

    layout: Layout
    weights: Array | None
    #: The type that transforms are computed in.
    dtype: DType
    #: About the bytes of the rows that a thread may take through a tree together.
    room: int
    tree: Tree | None = None

    @functools.cached_property
    def unit(self) -> float:
        """The smallest weight, which is taken out so that single precision cannot overflow."""
        return 1.0 if self.weights is None else float(self.weights.min())

    @functools.cached_property
    def factors(self) -> Array:
        weights = np.ones(self.layout.columns) if self.weights is None else self.weights
        return (self.unit / weights).astype(real_dtype(self.dtype))


@dataclass(frozen=True)
class Coded:
    """Some rows after thresholding. The steps in ``kept`` are relative to ``norms``."""

    kept: Kept
    #: Of the rows of A·diag(1/w).
    norms: Array
    #: Squared, and relative to the norms.
    errors: Array

    def take(self, rows: Array) -> "Coded":
        return Coded(self.kept.take(rows), self.norms[rows], self.errors[rows])

    @classmethod
    def joined(cls, parts: list["Coded"]) -> "Coded":
        return cls(
            Kept.joined([part.kept for part in parts]),
            np.concatenate([part.norms for part in parts]),
            np.concatenate([part.errors for part in parts]),
        )


def explicit(rows: Rows) -> ExplicitRows:
    assert isinstance(rows, DenseRows | SparseRows)
    return rows


def taken(rows: ExplicitRows, which: Array) -> ExplicitRows:
    if isinstance(rows, DenseRows):
        return DenseRows(rows.values[which])
    return SparseRows.joined([rows[row : row + 1] for row in which])


def joined(parts: Sequence[ExplicitRows]) -> ExplicitRows:
    """One below the other."""
    if len(parts) == 1:
        return parts[0]
    dense = [part.values for part in parts if isinstance(part, DenseRows)]
    if len(dense) == len(parts):
        return DenseRows(np.concatenate(dense))
    return SparseRows.joined([as_sparse(part) for part in parts])


def entries_of(rows: ExplicitRows) -> int:
    return rows.values.size if isinstance(rows, DenseRows) else rows.data.size


class Coder:
    """Codes a few rows at a time, in buffers that stay in cache. For one thread."""

    def __init__(self, space: Space, wavelet: str, keep: float | None, scratch: Scratch) -> None:
        self.space, self.wavelet, self.keep = space, wavelet, keep
        #: Boxes are for the transform of a single grid.
        (_, self._transform), *others = space.layout.transforms(wavelet)
        self._scratch = scratch
        self._selector = Selector(scratch)
        self._by_boxes = (
            not others
            and self._transform.is_dense
            and self._transform.axes != []
            and space.layout.cells >= _WORTH_BOXES
        )

    def batch(self, rows: ExplicitRows) -> int:
        """How many of these rows to code at a time."""
        entries = (
            self.space.layout.cells if self.wavelet != NONE else entries_of(rows) / rows.shape[0]
        )
        return max(1, int(BATCH_ENTRIES / max(entries, 1)))

    def code(self, rows: ExplicitRows, budgets: Array) -> Coded:
        """Threshold each row so that its coefficients lose about its budget of energy."""
        if self.wavelet == NONE:
            return self._code_entries(rows, budgets)
        if isinstance(rows, SparseRows) and self._by_boxes and self.space.layout.places is None:
            each = (
                self._code_support(rows[i : i + 1], budgets[i : i + 1]) for i in range(len(budgets))
            )
            return Coded.joined(list(each))
        space, count = self.space, rows.shape[0]
        values = dense_values(rows)
        first, second = (
            self._scratch(i, (count, space.layout.cells, 1), space.dtype) for i in (1, 2)
        )
        norms = np.empty(count)
        _normalise(values, space.factors, space.layout.places, first[:, :, 0], norms)
        coefficients = self.space.layout.apply(self.wavelet, "analyse", first, second)
        kept = self._select(
            coefficients.reshape(-1), np.arange(count + 1) * first.shape[1], budgets
        )
        rebuilt = self._rebuild(kept, first, second)[:, :, 0]
        errors = _errors(values, space.factors, space.layout.places, rebuilt, norms)
        if self.wavelet == DEPTH:
            kept = replace(kept, places=kept.places + space.layout.extra)
        return Coded(kept, norms / space.unit, errors)

    def _rebuild(self, kept: Kept, first: Array, second: Array) -> Array:
        """The rows that the kept coefficients stand for, in one of the two buffers."""
        values, shape = kept.values(self.space.dtype), self._transform.shape
        if not (self._by_boxes and len(first) == 1 and values.size):
            _spread(kept.counts, kept.places, values, first[:, :, 0])
            return self.space.layout.apply(self.wavelet, "synthesise", first, second)
        (box,) = boxes(kept.places, values, shape, (), self._scratch)
        whole = self._transform.matrices("synthesise", values.dtype)
        matrices = [
            (np.eye(size, dtype=values.dtype) if matrix is None else matrix)[:, indices]
            for matrix, size, indices in zip(whole, shape, box.indices, strict=True)
        ]
        multiply_axes(box.values, matrices, self._scratch, first)
        return first

    def _code_support(self, row: SparseRows, budget: Array) -> Coded:
        """One sparse row, at the cost of the boxes around its support."""
        entries, norms = self._normalised(row)
        if not norms[0]:
            return self._code_entries(row, budget)
        # Energies are good to a few epsilons of the row's, so none near that can be trusted.
        faint = _FAINT * budget[0] if self.keep is None else 0.0
        faint = faint if faint > 8 * epsilon(self.space.dtype) else -np.inf
        support = Support(row.indices, entries, self._transform, faint, self._scratch)
        kept = self._select(support.coefficients, support.ends[[0, -1]], budget - support.lost)
        error = support.error(kept.places, kept.values(self.space.dtype))
        places = support.places(kept.places)
        order = np.argsort(places, kind="stable")
        kept = replace(kept, places=places[order], whole=kept.whole[order])
        return Coded(kept, norms / self.space.unit, np.array([error]))

    def _normalised(self, rows: SparseRows) -> tuple[Array, Array]:
        entries, norms = (
            self._scratch("entries", rows.data.shape, self.space.dtype),
            np.empty(rows.shape[0]),
        )
        factors = None if self.space.weights is None else self.space.factors
        _normalise_sparse(rows.indptr, rows.indices, rows.data, factors, entries, norms)
        return entries, norms

    def _code_entries(self, rows: ExplicitRows, budgets: Array) -> Coded:
        """With no transform, what the coefficients lose is the error, and zeros cost nothing."""
        space, (count, columns) = self.space, rows.shape
        norms = np.empty(count)
        if isinstance(rows, DenseRows):
            entries = self._scratch("entries", rows.shape, space.dtype)
            _normalise(rows.values, space.factors, None, entries, norms)
            kept = self._select(entries.reshape(-1), np.arange(count + 1) * columns, budgets)
        else:
            entries, norms = self._normalised(rows)
            kept = self._select(entries, rows.indptr, budgets)
            places = rows.indices[kept.places + np.repeat(rows.indptr[:-1], kept.counts)]
            kept = replace(kept, places=places.astype(np.int64))
        return Coded(kept, norms / space.unit, kept.lost)

    def _select(self, coefficients: Array, indptr: Array, budgets: Array) -> Kept:
        if self.keep is None:
            return self._selector.within(coefficients, indptr, budgets)
        return self._selector.largest(coefficients, indptr, self.keep, self.space.layout.columns)


@kernel
def _normalise(rows: Array, factors: Array, cells: Array | None, out: Array, norms: Array) -> None:
    """Each row times the factors, over the norm of that, placed in its cells."""
    for i in range(rows.shape[0]):
        row, target, total = rows[i], out[i], 0.0
        for j in range(row.size):
            value = row[j] * np.float64(factors[j])
            total += value.real * value.real + value.imag * value.imag
        norms[i] = np.sqrt(total)
        inverse = 1 / norms[i] if total > 0 else 0.0
        if cells is None:
            for j in range(row.size):
                target[j] = row[j] * (inverse * factors[j])
        else:
            target[:] = 0
            for j in range(row.size):
                target[cells[j]] = row[j] * (inverse * factors[j])


@kernel
def _normalise_sparse(
    indptr: Array, indices: Array, data: Array, factors: Array | None, out: Array, norms: Array
) -> None:
    for i in range(norms.size):
        span = slice(indptr[i], indptr[i + 1])
        row, columns, target, total = data[span], indices[span], out[span], 0.0
        for p in range(row.size):
            value = row[p] * np.float64(1.0 if factors is None else factors[columns[p]])
            total += value.real * value.real + value.imag * value.imag
        norms[i] = np.sqrt(total)
        inverse = 1 / norms[i] if total > 0 else 0.0
        for p in range(row.size):
            target[p] = row[p] * (inverse if factors is None else inverse * factors[columns[p]])


@kernel
def _spread(counts: Array, places: Array, values: Array, out: Array) -> None:
    first = 0
    for i in range(counts.size):
        row = out[i]
        for j in range(row.size):
            row[j] = 0
        for p in range(first, first + counts[i]):
            row[places[p]] = values[p]
        first += counts[i]


@kernel
def _errors(
    rows: Array, factors: Array, cells: Array | None, rebuilt: Array, norms: Array
) -> Array:
    """The squared distance from each normalised row to what its kept coefficients give."""
    errors = np.empty(rows.shape[0])
    for i in range(rows.shape[0]):
        row, found, total = rows[i], rebuilt[i], 0.0
        inverse = 1 / norms[i] if norms[i] > 0 else 0.0
        for j in range(row.size):
            value = found[j] if cells is None else found[cells[j]]
            miss = row[j] * (inverse * factors[j]) - value
            total += miss.real * miss.real + miss.imag * miss.imag
        errors[i] = total
    return errors
