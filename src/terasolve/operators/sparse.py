"""Sparse rows, and their products."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, DType, Sparse, kernel
from terasolve.errors import TerasolveError
from terasolve.operators.dense import DenseRows

#: The stretch of the vectors that all rows visit before any goes on, so that it stays in cache.
_TILE_BYTES = 1 << 19


def index_dtype(columns: int) -> DType:
    """Unsigned, so that compiled loops need not test for negative indices."""
    return np.dtype(np.uint32 if columns <= 2**32 else np.uint64)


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
            rows = scipy.sparse.csr_array(matrix)
            rows.check_format(full_check=True)
        except ValueError as error:
            raise TerasolveError(f"The sparse matrix is malformed: {error}.") from error
        rows = rows.astype(dtype, copy=False)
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
        y = np.zeros((self.shape[0], x.shape[1]), x.dtype)
        if x.shape[1] == 1:
            _forward_one(self.indptr, self.indices, self.data, x.reshape(-1), y.reshape(-1))
        else:
            _forward(self.indptr, self.indices, self.data, x, y, self._tile(x))
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        if y.shape[1] == 1:
            _add_adjoint_one(self.indptr, self.indices, self.data, y.reshape(-1), total.reshape(-1))
        else:
            _add_adjoint(self.indptr, self.indices, self.data, y, total, self._tile(y))

    def first_nonfinite(self) -> int | None:
        finite = np.isfinite(self.data)
        if finite.all():
            return None
        return int(np.searchsorted(self.indptr, finite.argmin(), side="right")) - 1

    def _tile(self, vectors: Array) -> int:
        """Columns in a tile: never so few that a row has under eight entries in one."""
        cached = _TILE_BYTES // (vectors.shape[1] * vectors.itemsize)
        return max(1, cached, 8 * self.columns * self.shape[0] // max(self.data.size, 1))


def as_sparse(rows: DenseRows | SparseRows) -> SparseRows:
    """The rows' nonzeros."""
    return rows if isinstance(rows, SparseRows) else SparseRows.of(rows.values, rows.values.dtype)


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
def _forward(indptr: Array, indices: Array, data: Array, x: Array, y: Array, tile: int) -> None:
    """y += B x. Four entries at a time share each load and store of a row of y."""
    cursor = indptr[:-1].copy()
    for limit in range(tile, x.shape[0] + tile, tile):
        for i in range(y.shape[0]):
            p, end, row = cursor[i], indptr[i + 1], y[i]
            while p + 3 < end and indices[p + 3] < limit:
                x0, x1 = x[indices[p]], x[indices[p + 1]]
                x2, x3 = x[indices[p + 2]], x[indices[p + 3]]
                v0, v1, v2, v3 = data[p], data[p + 1], data[p + 2], data[p + 3]
                for c in range(row.size):
                    row[c] += v0 * x0[c] + v1 * x1[c] + v2 * x2[c] + v3 * x3[c]
                p += 4
            cursor[i] = p
    for i in range(y.shape[0]):
        row = y[i]
        for p in range(cursor[i], indptr[i + 1]):
            x0, v0 = x[indices[p]], data[p]
            for c in range(row.size):
                row[c] += v0 * x0[c]


@kernel
def _add_adjoint(indptr: Array, indices: Array, data: Array, y: Array, z: Array, tile: int) -> None:
    """z += Bᴴ y."""
    cursor = indptr[:-1].copy()
    for limit in range(tile, z.shape[0] + tile, tile):
        for i in range(y.shape[0]):
            p, end, row = cursor[i], indptr[i + 1], y[i]
            while p < end and indices[p] < limit:
                total, value = z[indices[p]], np.conj(data[p])
                for c in range(row.size):
                    total[c] += value * row[c]
                p += 1
            cursor[i] = p
