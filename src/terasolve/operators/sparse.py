"""Sparse rows, and their products."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, DType, Sparse, aligned_zeros, kernel
from terasolve.errors import TerasolveError
from terasolve.operators.dense import DenseRows
from terasolve.operators.simd import gather, scatter

#: The stretch of the vectors that all rows visit before any goes on, so that it stays in cache.
_TILE_BYTES = 1 << 19


def index_dtype(columns: int) -> DType:
    """Unsigned, so that compiled loops need not test for negative indices."""
    return np.dtype(np.uint32 if columns <= 2**32 else np.uint64)


def widened_csr(matrix: Sparse, dtype: DType) -> Sparse:
    """A sparse matrix by rows, in this type. It shares the input's arrays where it can.

    The type is changed before any repeated entries are summed, which could overflow a small one.
    """
    if matrix.dtype != dtype and matrix.format in ("coo", "csr", "csc", "bsr"):
        matrix = copy.copy(matrix)
        matrix.data = matrix.data.astype(dtype)
    return scipy.sparse.csr_array(matrix).astype(dtype, copy=False)


@dataclass(frozen=True)
class SparseRows:
    """Compressed sparse rows, with rising and distinct columns in each."""

    #: int64, starting at 0.
    indptr: Array
    #: Of `index_dtype`.
    indices: Array
    data: Array
    columns: int

    @classmethod
    def of(cls, matrix: Sparse, dtype: DType) -> "SparseRows":
        """From any SciPy format. The input is never changed."""
        try:
            rows = widened_csr(matrix, dtype)
            rows.check_format(full_check=True)
        except ValueError as error:
            raise TerasolveError(f"The sparse matrix is malformed: {error}.") from error
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        unsigned = index_dtype(rows.shape[1])
        indices = np.ascontiguousarray(rows.indices)
        indices = indices.view(unsigned) if indices.itemsize == unsigned.itemsize else indices
        return cls(
            rows.indptr.astype(np.int64),
            indices.astype(unsigned, copy=False),
            np.ascontiguousarray(rows.data),
            rows.shape[1],
        )

    @classmethod
    def zeros(cls, shape: tuple[int, int], dtype: DType) -> "SparseRows":
        indptr, indices = np.zeros(shape[0] + 1, np.int64), np.zeros(0, index_dtype(shape[1]))
        return cls(indptr, indices, np.zeros(0, dtype), shape[1])

    @classmethod
    def joined(cls, parts: Sequence["SparseRows"]) -> "SparseRows":
        """One below the other."""
        counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        indices = np.concatenate([part.indices for part in parts])
        data = np.concatenate([part.data for part in parts])
        return cls(np.cumsum(counts), indices, data, parts[0].columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.indptr.size - 1, self.columns

    @property
    def nbytes(self) -> int:
        return self.indptr.nbytes + self.indices.nbytes + self.data.nbytes

    def __getitem__(self, rows: slice) -> "SparseRows":
        """A view of consecutive rows."""
        indptr = self.indptr[rows.start : rows.stop + 1]
        entries = slice(indptr[0], indptr[-1])
        return SparseRows(
            indptr - indptr[0], self.indices[entries], self.data[entries], self.columns
        )

    def to_scipy(self) -> Sparse:
        indices = self.indices.astype(np.int64)
        return scipy.sparse.csr_array((self.data, indices, self.indptr), shape=self.shape)

    def forward(self, x: Array) -> Array:
        y = aligned_zeros((self.shape[0], x.shape[1]), x.dtype)
        if x.shape[1] == 1:
            _forward_one(self.indptr, self.indices, self.data, x.reshape(-1), y.reshape(-1))
        elif np.iscomplexobj(x):
            real, imaginary = self._parts()
            pairs = x.view(x.real.dtype)
            y = real.forward(pairs).view(x.dtype) + 1j * imaginary.forward(pairs).view(x.dtype)
        else:
            _forward(self.indptr, self.indices, self.data, x, y, self._tile(x))
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        if y.shape[1] == 1:
            _add_adjoint_one(self.indptr, self.indices, self.data, y.reshape(-1), total.reshape(-1))
        elif np.iscomplexobj(y):
            for part, factor in zip(self._parts(), (1, -1j), strict=True):
                part.add_adjoint((factor * y).view(y.real.dtype), total.view(y.real.dtype))
        else:
            _add_adjoint(self.indptr, self.indices, self.data, y, total, self._tile(y))

    def both_ways(self, x: Array, scale: Array, y: Array, total: Array) -> None:
        """For one vector: y += scale · B x, then total += Bᴴ (scale · y), each row read once."""
        _both_ways(
            self.indptr, self.indices, self.data, x.ravel(), scale.ravel(), y.ravel(), total.ravel()
        )

    def _parts(self) -> tuple["SparseRows", "SparseRows"]:
        return replace(self, data=self.data.real.copy()), replace(self, data=self.data.imag.copy())

    def first_nonfinite(self) -> int | None:
        finite = np.isfinite(self.data)
        if finite.all():
            return None
        return int(np.searchsorted(self.indptr, finite.argmin(), side="right")) - 1

    def _tile(self, vectors: Array) -> int:
        return tile_columns(self.shape, self.data.size, vectors, 8)


def tile_columns(shape: tuple[int, int], entries: int, vectors: Array, least: int) -> int:
    """Columns in a tile: never so few that a row has under ``least`` entries in one."""
    cached = _TILE_BYTES // (vectors.shape[1] * vectors.itemsize)
    return max(1, cached, least * shape[0] * shape[1] // max(entries, 1))


def as_sparse(rows: DenseRows | SparseRows) -> SparseRows:
    """The rows' nonzeros."""
    return rows if isinstance(rows, SparseRows) else SparseRows.of(rows.values, rows.values.dtype)


def dense_values(rows: object) -> Array:
    """The entries of explicit rows."""
    assert isinstance(rows, DenseRows | SparseRows)
    return rows.values if isinstance(rows, DenseRows) else np.asarray(rows.to_scipy().toarray())


@kernel
def _forward_one(indptr: Array, indices: Array, data: Array, x: Array, y: Array) -> None:
    for i in range(y.size):
        total = y[i]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            total += data[p] * x[indices[p]]
        y[i] = total


@kernel
def _add_adjoint_one(indptr: Array, indices: Array, data: Array, y: Array, z: Array) -> None:
    for i in range(y.size):
        factor = y[i]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            z[indices[p]] += np.conj(data[p]) * factor


@kernel
def _both_ways(
    indptr: Array, indices: Array, data: Array, x: Array, scale: Array, y: Array, z: Array
) -> None:
    zero = np.zeros(1, y.dtype)[0]
    for i in range(y.size):
        first, last, total = np.uint64(indptr[i]), np.uint64(indptr[i + 1]), zero
        for p in range(first, last):
            total += data[p] * x[indices[p]]
        y[i] += scale[i] * total
        factor = scale[i] * y[i]
        for p in range(first, last):
            z[indices[p]] += np.conj(data[p]) * factor


@kernel
def _tile_end(indices: Array, start: int, end: int, limit: int) -> int:
    """The first place from ``start`` on whose column is not under ``limit``."""
    while start + 8 <= end and indices[start + 7] < limit:
        start += 8
    while start < end and indices[start] < limit:
        start += 1
    return start


@kernel
def _forward(indptr: Array, indices: Array, data: Array, x: Array, y: Array, tile: int) -> None:
    """y += B x, for real arrays."""
    cursor = indptr[:-1].copy()
    for limit in range(tile, x.shape[0] + tile, tile):
        for i in range(y.shape[0]):
            start, cursor[i] = cursor[i], _tile_end(indices, cursor[i], indptr[i + 1], limit)
            if cursor[i] > start:
                gather(y[i], x, indices, data, start, cursor[i])


@kernel
def _add_adjoint(indptr: Array, indices: Array, data: Array, y: Array, z: Array, tile: int) -> None:
    """z += Bᵀ y, for real arrays."""
    cursor = indptr[:-1].copy()
    for limit in range(tile, z.shape[0] + tile, tile):
        for i in range(y.shape[0]):
            start, cursor[i] = cursor[i], _tile_end(indices, cursor[i], indptr[i + 1], limit)
            if cursor[i] > start:
                scatter(y[i], z, indices, data, start, cursor[i])
