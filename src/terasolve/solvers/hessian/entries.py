"""The rows of a weighted matrix and its Gram matrices, in as few passes as memory allows."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, DType, Sparse, adjoint_of, double_dtype, kernel, spans
from terasolve.cluster.threads import watched
from terasolve.objective.terms import Objective
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.maps import Held, LinearMap, Matrix
from terasolve.operators.nuisance import Detrended
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows, dense_values
from terasolve.solvers.hessian.costs import DENSE_RATE, has_entries, pass_seconds, streamed_bytes
from terasolve.solvers.solver import Settings

#: Pairs of a sparse row's entries that go into a Gram matrix in a second.
_SPARSE_RATE = 1e9
#: Products that take less than so many seconds are not worth reading a file a second time.
_QUICK = 0.5
#: Entries of a block that are widened to double precision at a time.
_SLAB_ENTRIES = 1 << 21
#: Subtracting what nuisance columns fit loses digits of a Gram matrix. With this share of each
#: column's squared length left, eigenvalues that pass for resolved are still above the rounding.
_LEAST_UNFITTED = 0.01


def all_rows(K: LinearMap, dtype: DType, settings: Settings) -> Array:
    """Kᴴ as a dense array, with a column for each row of K."""
    if isinstance(K, Held):
        return K.rows
    m, n = K.shape
    found = np.empty((n, m), dtype, order="F")
    if _reads_entries(K, min(m, n)):
        matrix, here = K.matrix, settings.runner.here

        def copy(item: Placed) -> None:
            rows = slice(item.start, item.stop)
            found[:, rows] = adjoint_of(dense_values(item.load()))
            found[:, rows] *= matrix.precision[rows].T

        here.map(copy, explicit_blocks(matrix.operator, here, dense=True)[0], "read rows")
        settings.tally.passes += 1
        found /= matrix.weights
        if isinstance(matrix, Detrended):
            for batch in _batches(n, K, dtype, settings):
                found[batch] = adjoint_of(matrix.unfitted(adjoint_of(found[batch])))
        return found
    for batch in _batches(min(m, n), K, dtype, settings):
        if m <= n:
            found[:, batch] = K.adjoint(_units(m, batch, dtype))
        else:
            found[batch] = adjoint_of(K.forward(_units(n, batch, dtype)))
    return found


def held(objective: Objective, settings: Settings) -> Objective:
    """The objective with a dense copy of its matrix, which is read in one pass and then kept."""
    K, dtype = objective.K, objective.d.dtype
    rows = settings.remembered("entries", K, lambda: all_rows(K, dtype, settings))
    return replace(objective, K=Held(rows, K))


def gram_of_rows(K: LinearMap, dtype: DType, settings: Settings) -> Array:
    """K Kᴴ. It takes one pass if the rows fit in memory, and else one for each batch of them."""
    m = K.shape[0]
    if _holds_rows(K, dtype, settings):
        rows = all_rows(K, dtype, settings)
        return np.asarray(adjoint_of(rows) @ rows)
    gram, batches = np.empty((m, m), dtype), _batches(m, K, dtype, settings)
    # Each pass multiplies one batch of rows, and fetches the next.
    rows = K.adjoint(_units(m, batches[0], dtype))
    for batch, following in itertools.pairwise(batches):
        gram[:, batch], rows = K.both(rows, _units(m, following, dtype))
    gram[:, batches[-1]] = K.forward(rows)
    return gram


def gram_of_columns(
    K: LinearMap, dtype: DType, settings: Settings, basis: Array | None = None
) -> Array:
    """Kᴴ K, or with a ``basis`` X the Gram matrix of K X, whose rounding errors are far smaller."""
    n = K.shape[1]
    if isinstance(K, Held):
        images = adjoint_of(K.rows) if basis is None else K.forward(basis)
        return np.asarray(adjoint_of(images) @ images)
    if basis is None and _reads_entries(K, n) and nuisance_fits(K.matrix, settings):
        found = _gram_of_entries(K.matrix, settings)
        if found is not None:
            return np.asarray(found, dtype)
    count = n if basis is None else basis.shape[1]
    gram = np.empty((count, count), dtype)
    for batch in _batches(count, K, dtype, settings):
        if basis is None:
            gram[:, batch] = K.fused(_units(n, batch, dtype))[1]
        else:
            gram[:, batch] = adjoint_of(basis) @ K.fused(basis[:, batch])[1]
    return np.asarray((gram + adjoint_of(gram)) / 2)


def _gram_of_entries(matrix: Matrix, settings: Settings) -> Array | None:
    """Kᴴ K in one pass, or None if nuisance columns fit so much of K that rounding spoils it."""
    stays, (m, n) = matrix.operator._origin.stays, matrix.shape
    runner = settings.runner.here if stays else settings.runner
    placed, runner = explicit_blocks(matrix.operator, runner, held=True)
    nuisance = matrix.nuisance if isinstance(matrix, Detrended) else None
    beside = nuisance.basis(m) if nuisance else scipy.sparse.csr_array((m, 0))
    rows = [slice(item.start, item.stop) for item in placed]
    blocks = [(item, matrix.precision[r], beside[r]) for item, r in zip(placed, rows, strict=True)]
    # Each thread takes a run of blocks, and adds them all into one matrix.
    lanes = runner.workers * runner.budget.threads
    runs = [blocks[span] for span in spans(len(blocks), -(-len(blocks) // lanes))]
    gram, overlap = np.split(runner.total(_upper_gram, runs, "form the normal equations"), [n])
    gram += adjoint_of(np.triu(gram, 1))
    settings.tally.passes += 1
    if nuisance:
        before = gram.diagonal().real.copy()
        gram -= nuisance.fitted_gram(overlap)
        if (gram.diagonal().real < _LEAST_UNFITTED * before).any():
            return None
    gram /= matrix.weights
    gram /= matrix.weights.T
    return gram


def nuisance_fits(matrix: Matrix, settings: Settings) -> bool:
    """Whether there is room for the products of any nuisance columns with the matrix's columns."""
    count = matrix.columns.shape[1] if isinstance(matrix, Detrended) else 0
    copies = 2 + 2 * settings.runner.budget.threads
    return 16 * copies * count * matrix.shape[1] <= settings.spare


def gram_of_rows_seconds(K: LinearMap, dtype: DType, settings: Settings) -> float:
    """The nominal time of `gram_of_rows`."""
    m, n = K.shape
    if not _holds_rows(K, dtype, settings):
        batches = _batches(m, K, dtype, settings)
        return len(batches) * pass_seconds(K, 4 * batches[0].stop)
    return all_rows_seconds(K) + m * m * n / DENSE_RATE


def all_rows_seconds(K: LinearMap) -> float:
    """The nominal time of `all_rows`."""
    m, n = K.shape
    short = min(m, n)
    return (
        3e-9 * m * n if isinstance(K, Held) or _reads_entries(K, short) else pass_seconds(K, short)
    )


def gram_of_columns_seconds(K: LinearMap, dtype: DType, settings: Settings) -> float:
    """The nominal time of `gram_of_columns`."""
    m, n = K.shape
    if isinstance(K, Held):
        return m * n * n / DENSE_RATE
    if not (_reads_entries(K, n) and nuisance_fits(K.matrix, settings)):
        batches = _batches(n, K, dtype, settings)
        return len(batches) * pass_seconds(K, batches[0].stop)
    operator = K.matrix.operator
    per_row = operator._nbytes / (operator.dtype.itemsize + 4) / m
    return pass_seconds(K) + m * min(n * n / DENSE_RATE, per_row**2 / _SPARSE_RATE)


def _holds_rows(K: LinearMap, dtype: DType, settings: Settings) -> bool:
    return K.shape[0] * K.shape[1] * dtype.itemsize <= settings.spare // 2


def _reads_entries(K: LinearMap, vectors: int) -> bool:
    """Whether to work on the entries themselves, in place of products with unit vectors.

    Products use the blocks that the solve keeps loaded, so they spare a second read of the source.
    """
    if not isinstance(K, Matrix) or not has_entries(K) or any(K.operator._bases):
        return False
    return (
        K.operator._origin.in_memory or streamed_bytes(K) > 0 or pass_seconds(K, vectors) > _QUICK
    )


def _batches(count: int, K: LinearMap, dtype: DType, settings: Settings) -> list[slice]:
    """Groups of vectors that fit in memory, with the copies that a pass makes of them."""
    each = 8 * sum(K.shape) * dtype.itemsize
    return spans(count, max(1, settings.spare // each))


def _units(length: int, which: slice, dtype: DType) -> Array:
    return np.eye(length, which.stop - which.start, -which.start, dtype)


def _upper_gram(blocks: Sequence[tuple[Placed, Array, Sparse]]) -> Array:
    """Sums over blocks of rows A, each with its precisions P and its rows B of other columns.

    They are the upper triangle of (P A)ᴴ P A, and under it Bᵀ P A, in double precision.
    """
    n, total = blocks[0][0].block.shape[1], np.zeros((0, 0))
    for item, precision, beside in watched(iter(blocks)):
        rows, m = item.load(), len(precision)
        if isinstance(rows, SparseRows):
            entries = rows.to_scipy()
            products = float(np.sum(np.diff(rows.indptr).astype(float) ** 2))
        else:
            entries, products = dense_values(rows), np.inf
        if not total.size:
            total = np.zeros((n + beside.shape[1], n), double_dtype(entries.dtype))
        gram, overlap = np.split(total, [n])
        if isinstance(rows, SparseRows) and products / _SPARSE_RATE < m * n * n / DENSE_RATE:
            _add_outer_products(rows.indptr, rows.indices, rows.data, precision.ravel(), gram)
            if overlap.size:
                found = scipy.sparse.coo_array((beside * precision).T @ entries)
                overlap[found.row, found.col] += found.data
            continue
        for slab in spans(m, max(n // 4, _SLAB_ENTRIES // n)):
            scaled = dense_values(rows[slab]) * precision[slab]
            gram += adjoint_of(scaled) @ scaled
            overlap += beside[slab].T @ scaled
    total[:n] = np.triu(total[:n])
    return total


@kernel
def _add_outer_products(
    indptr: Array, indices: Array, data: Array, precision: Array, total: Array
) -> None:
    """Add each sparse row's product with itself, times its precision², to the upper triangle."""
    for i in range(precision.size):
        for p in range(indptr[i], indptr[i + 1]):
            factor, line = precision[i] ** 2 * np.conj(data[p]), total[indices[p]]
            for q in range(p, indptr[i + 1]):
                line[indices[q]] += factor * data[q]
