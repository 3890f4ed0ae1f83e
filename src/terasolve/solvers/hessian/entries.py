"""The rows of a weighted matrix and its Gram matrices, in as few passes as memory allows."""

import functools
import itertools

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, DType, adjoint_of, spans
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.maps import LinearMap, Matrix
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows, dense_values
from terasolve.solvers.hessian.costs import DENSE_RATE, has_entries, pass_seconds
from terasolve.solvers.solver import Settings

#: Products a second in the product of two sparse matrices.
_SPARSE_RATE = 3e8
#: Products that take less than so many seconds are not worth reading a file a second time.
_QUICK = 0.5
#: Entries of a block that are widened to double precision at a time.
_SLAB_ENTRIES = 1 << 21


def all_rows(K: LinearMap, dtype: DType, settings: Settings) -> Array:
    """Kᴴ as a dense array, with a column for each row of K."""
    m, n = K.shape
    found = np.empty((n, m), dtype, order="F")
    if _reads_entries(K, m):
        matrix, here = K.matrix, settings.runner.here

        def copy(item: Placed) -> None:
            rows = slice(item.start, item.stop)
            found[:, rows] = adjoint_of(dense_values(item.load()))
            found[:, rows] *= matrix.precision[rows].T

        here.map(copy, explicit_blocks(matrix.operator, here, dense=True)[0], "read rows")
        settings.tally.passes += 1
        found /= matrix.weights
        return found
    for batch in _batches(m, K, dtype, settings):
        found[:, batch] = K.adjoint(_units(m, batch, dtype))
    return found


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
    if basis is None and _reads_entries(K, n):
        matrix = K.matrix
        stays = matrix.operator._origin.stays
        runner = settings.runner.here if stays else settings.runner
        placed, runner = explicit_blocks(matrix.operator, runner, held=True)
        blocks = [(item, matrix.precision[item.start : item.stop]) for item in placed]
        gram = runner.total(_gram_of_block, blocks, "form the normal equations")
        settings.tally.passes += 1
        return np.asarray(gram / matrix.weights / matrix.weights.T, dtype)
    count = n if basis is None else basis.shape[1]
    gram = np.empty((count, count), dtype)
    for batch in _batches(count, K, dtype, settings):
        if basis is None:
            gram[:, batch] = K.fused(_units(n, batch, dtype))[1]
        else:
            gram[:, batch] = adjoint_of(basis) @ K.fused(basis[:, batch])[1]
    return np.asarray((gram + adjoint_of(gram)) / 2)


def gram_of_rows_seconds(K: LinearMap, dtype: DType, settings: Settings) -> float:
    """The nominal time of `gram_of_rows`."""
    m, n = K.shape
    if not _holds_rows(K, dtype, settings):
        return pass_seconds(K, 3 * m)
    return all_rows_seconds(K) + m * m * n / DENSE_RATE


def all_rows_seconds(K: LinearMap) -> float:
    """The nominal time of `all_rows`."""
    m, n = K.shape
    return 3e-9 * m * n if _reads_entries(K, m) else pass_seconds(K, m)


def gram_of_columns_seconds(K: LinearMap) -> float:
    """The nominal time of `gram_of_columns`."""
    m, n = K.shape
    if not _reads_entries(K, n):
        return pass_seconds(K, n)
    operator = K.matrix.operator
    per_row = operator._nbytes / (operator.dtype.itemsize + 4) / m
    return pass_seconds(K) + m * min(n * n / DENSE_RATE, per_row**2 / _SPARSE_RATE)


def _holds_rows(K: LinearMap, dtype: DType, settings: Settings) -> bool:
    return K.shape[0] * K.shape[1] * dtype.itemsize <= settings.spare // 2


def _reads_entries(K: LinearMap, vectors: int) -> bool:
    """Whether to work on the entries themselves, in place of products with unit vectors.

    Products use the blocks that the solve keeps loaded, so they spare a second read of the source.
    """
    if type(K) is not Matrix or not has_entries(K) or any(K.operator._bases):
        return False
    return K.operator._origin.in_memory or pass_seconds(K, vectors) > _QUICK


def _batches(count: int, K: LinearMap, dtype: DType, settings: Settings) -> list[slice]:
    """Groups of vectors that fit in memory, with the copies that a pass makes of them."""
    each = 8 * sum(K.shape) * dtype.itemsize
    return spans(count, max(1, settings.spare // each))


def _units(length: int, which: slice, dtype: DType) -> Array:
    return np.eye(length, which.stop - which.start, -which.start, dtype)


def _gram_of_block(block: tuple[Placed, Array]) -> Array:
    """Bᴴ diag(precision²) B in double precision, for one block B of rows."""
    rows, precision = block[0].load(), block[1]
    m, n = rows.shape
    if isinstance(rows, SparseRows):
        products = float(np.sum(np.diff(rows.indptr).astype(float) ** 2))
        if products / _SPARSE_RATE < m * n * n / DENSE_RATE:
            scaled = scipy.sparse.diags_array(precision[:, 0]) @ rows.to_scipy()
            return np.asarray((scaled.conj().T.tocsr() @ scaled).toarray())
    slabs = (
        dense_values(rows[slab]) * precision[slab]
        for slab in spans(m, max(n // 4, _SLAB_ENTRIES // n))
    )
    return np.asarray(functools.reduce(np.add, (adjoint_of(slab) @ slab for slab in slabs)))
