"""The inverse of a sparse matrix plus a few dense rows: P = B + Fᴴ F.

The rows F are combinations Qᴴ K of the rows of K, with Q orthonormal, so P is never larger than the
Hessian. They hold what is heavy in K: very precise rows, a part that all rows share, or the leading
singular vectors. The Woodbury formula would lose the heavy directions to cancellation, so P⁻¹ is
applied by projections instead, which are accurate until the weights differ by about 1e28.
"""

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of
from terasolve.operators.maps import LinearMap
from terasolve.solvers.hessian.lengths import outside
from terasolve.solvers.hessian.sparse import Inverse, SparseInverse

#: Among rows of unit length, smaller singular values than this are rounding errors.
_DEPENDENT = 2e-14


class LowRankInverse:
    """P⁻¹ for P = B + Fᴴ F. ``rows`` is Fᴴ, of shape (n, k), and is overwritten.

    With V such that Vᴴ B V = I and Vᴴ Fᴴ F V = diag(squares), P⁻¹ is B⁻¹ outside the span of V.
    """

    def __init__(self, base: SparseInverse, rows: Array) -> None:
        self._base, roots = base, np.sqrt(base.diagonal)
        rows /= roots
        orthonormal, shares = scipy.linalg.qr(rows, True, mode="economic", check_finite=False)
        if base.is_diagonal:
            rotation, sizes, _ = _svd(shares)
            orthonormal = orthonormal @ rotation
            self._images, self._models = orthonormal * roots, orthonormal / roots
        else:
            images = orthonormal * roots
            for _ in range(2):
                models = base.apply(images)
                values, vectors = np.linalg.eigh(adjoint_of(images) @ models)
                lengths = np.sqrt(np.maximum(values, 1e-15 * values[-1]))
                mix, shares = vectors / lengths, adjoint_of(vectors * lengths) @ shares
                images = images @ mix
            rotation, sizes, _ = _svd(shares)
            self._images, self._models = images @ rotation, models @ (mix @ rotation)
        self.squares = sizes[:, None] ** 2

    def __call__(self, gradient: Array) -> Array:
        models, images = self._models, self._images
        inside = adjoint_of(models) @ gradient
        rest = gradient - images @ inside
        # What rounding left of a heavy direction would swamp the others, so it is taken out again.
        again = adjoint_of(models) @ rest
        beyond = self._base.apply(rest - images @ again)
        along = (inside + again) / (1 + self.squares) - adjoint_of(images) @ beyond
        return np.asarray(beyond + models @ along)


class RowSpaceInverse:
    """The inverse of Fᴴ F on the span of the rows, where there is no penalty to add to it.

    Outside that span the curvature is taken to be the least within it, or to be zero if the rows
    are ``complete``. Iterates then stay in the matrix's row space, and lead to the least model.
    """

    def __init__(self, rows: Array, *, complete: bool) -> None:
        lengths = np.linalg.norm(rows, axis=0)
        units, sizes, _ = _svd(rows / np.where(lengths > 0, lengths, 1))
        units = units[:, sizes > _DEPENDENT * sizes[0]]
        rotation, sizes, _ = (
            _svd(adjoint_of(units) @ rows) if units.size else (units[:0], sizes[:0], 0)
        )
        kept = sizes > 0
        self._models, self.squares = units @ rotation[:, kept], sizes[kept, None] ** 2
        self._outside = 0.0 if complete else 1 / self.squares[-1, 0] if kept.any() else 1.0

    def __call__(self, gradient: Array) -> Array:
        models = self._models
        inside = adjoint_of(models) @ gradient
        if not self._outside:
            return np.asarray(models @ (inside / self.squares))
        rest = gradient - models @ inside
        rest -= models @ (adjoint_of(models) @ rest)
        return np.asarray(self._outside * rest + models @ (inside / self.squares))


def more_directions(
    K: LinearMap, known: Array, count: int, precondition: Inverse, rng: np.random.Generator
) -> Array:
    """The orthonormal data vectors ``known``, and ``count`` more in which K is largest.

    It takes two passes. Size is measured after preconditioning, so that the new vectors are those
    that slow the iteration most.
    """
    start = outside(rng.standard_normal((K.shape[0], count)).astype(known.dtype), known)
    backs = np.linalg.qr(K.adjoint(start))[0]
    images = K.forward(np.ascontiguousarray(precondition(backs)))
    return np.linalg.qr(np.hstack([known, images]))[0]


def _svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        U, s, Vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # The quick method fails now and then on graded matrices.
        U, s, Vt = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return U, s, Vt
