"""Rows through one transform, thresholded, with the error measured in the original space."""

import functools
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, kernel, real_dtype
from terasolve.compression.threshold import Kept, Selector
from terasolve.compression.transform import Transform
from terasolve.grid import Grid
from terasolve.operators.dense import DenseRows
from terasolve.operators.sparse import SparseRows

NONE = "none"
ExplicitRows: TypeAlias = DenseRows | SparseRows


@dataclass(frozen=True)
class Space:
    """The columns in which errors are measured: those of A·diag(1/w), on a grid."""

    grid: Grid
    weights: Array | None
    #: The type that transforms are computed in.
    dtype: DType

    @functools.cached_property
    def unit(self) -> float:
        """The smallest weight, which is taken out so that single precision cannot overflow."""
        return 1.0 if self.weights is None else float(self.weights.min())

    @functools.cached_property
    def factors(self) -> Array:
        weights = np.ones(self.grid.columns) if self.weights is None else self.weights
        return (self.unit / weights).astype(real_dtype(self.dtype))

    @functools.cached_property
    def cells(self) -> Array | None:
        """The cell of each column, if there is a mask."""
        return None if self.grid.active is None else np.flatnonzero(self.grid.active)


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


class Coder:
    """Codes a few rows at a time, in buffers that stay in cache. For one thread."""

    def __init__(self, space: Space, wavelet: str, keep: float | None) -> None:
        self.space, self.wavelet, self.keep = space, wavelet, keep
        self._transform = Transform(wavelet, space.grid.shape, space.grid.untransformed)
        self._selector = Selector()
        self._buffers = np.empty((2, 0, space.grid.cells, 1), space.dtype)

    def entries_a_row(self, rows: ExplicitRows) -> float:
        """What a row costs to code."""
        if self.wavelet != NONE:
            return self.space.grid.cells
        return rows.shape[1] if isinstance(rows, DenseRows) else rows.data.size / rows.shape[0]

    def code(self, rows: ExplicitRows, budgets: Array) -> Coded:
        """Threshold each row so that its coefficients lose about its budget of energy."""
        if self.wavelet == NONE:
            return self._code_entries(rows, budgets)
        space, count = self.space, rows.shape[0]
        values = rows.values if isinstance(rows, DenseRows) else rows.to_scipy().toarray()
        if self._buffers.shape[1] < count:
            self._buffers = np.empty((2, count, *self._buffers.shape[2:]), space.dtype)
        first, second = self._buffers[:, :count]
        norms = np.empty(count)
        _normalise(values, space.factors, space.cells, first[:, :, 0], norms)
        coefficients = self._transform.apply("analyse", first, second)
        kept = self._select(
            coefficients.reshape(-1), np.arange(count + 1) * first.shape[1], budgets
        )
        _spread(kept.counts, kept.places, kept.values(space.dtype), first[:, :, 0])
        rebuilt = self._transform.apply("synthesise", first, second)[:, :, 0]
        errors = _errors(values, space.factors, space.cells, rebuilt, norms)
        return Coded(kept, norms / space.unit, errors)

    def _code_entries(self, rows: ExplicitRows, budgets: Array) -> Coded:
        """With no transform, what the coefficients lose is the error, and zeros cost nothing."""
        space, (count, columns) = self.space, rows.shape
        norms = np.empty(count)
        if isinstance(rows, DenseRows):
            entries: Array = np.empty(rows.shape, space.dtype)
            _normalise(rows.values, space.factors, None, entries, norms)
            kept = self._select(entries.reshape(-1), np.arange(count + 1) * columns, budgets)
        else:
            entries = np.empty(rows.data.size, space.dtype)
            _normalise_sparse(rows.indptr, rows.indices, rows.data, space.factors, entries, norms)
            kept = self._select(entries, rows.indptr, budgets)
            places = rows.indices[kept.places + np.repeat(rows.indptr[:-1], kept.counts)]
            kept = replace(kept, places=places.astype(np.int64))
        return Coded(kept, norms / space.unit, kept.lost)

    def _select(self, coefficients: Array, indptr: Array, budgets: Array) -> Kept:
        if self.keep is None:
            return self._selector.within(coefficients, indptr, budgets)
        return self._selector.largest(coefficients, indptr, self.keep, self.space.grid.columns)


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
    indptr: Array, indices: Array, data: Array, factors: Array, out: Array, norms: Array
) -> None:
    for i in range(norms.size):
        total = 0.0
        for p in range(indptr[i], indptr[i + 1]):
            value = data[p] * np.float64(factors[indices[p]])
            total += value.real * value.real + value.imag * value.imag
        norms[i] = np.sqrt(total)
        inverse = 1 / norms[i] if total > 0 else 0.0
        for p in range(indptr[i], indptr[i + 1]):
            out[p] = data[p] * (inverse * factors[indices[p]])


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
    errors = np.zeros(rows.shape[0])
    for i in range(rows.shape[0]):
        row, found, total = rows[i], rebuilt[i], 0.0
        inverse = 1 / norms[i] if norms[i] > 0 else 0.0
        for j in range(row.size):
            value = found[j] if cells is None else found[cells[j]]
            miss = row[j] * (inverse * factors[j]) - value
            total += miss.real * miss.real + miss.imag * miss.imag
        errors[i] = total
    return errors
