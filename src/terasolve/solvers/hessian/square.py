"""The exact inverse of the Hessian as a dense square matrix, for problems with few columns.

Forming Kᴴ K squares the condition number, which loses the small singular values to rounding. When
that shows, the Hessian is formed again from products, in the basis that the last attempt gave. Each
round resolves about six more decades of singular values, as in the shifted Cholesky QR of Fukaya et
al. (2020), so the accuracy is that of a QR factorization.
"""

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Explicit
from terasolve.solvers.hessian.costs import DENSE_RATE
from terasolve.solvers.hessian.entries import gram_of_columns, gram_of_columns_seconds
from terasolve.solvers.solver import Settings

#: Eigenvalues of a Gram matrix with a unit diagonal are known to a few percent down to this.
RESOLVED = 1e-12
#: Singular values under this share of the largest are rounding errors of the entries themselves.
_NULL = 2e-14
_MOST_ROUNDS = 3
#: Square matrices that are held at once, beside one for each thread that sums the Gram matrix.
_COPIES = 7


def square_seconds(objective: Objective, settings: Settings) -> float:
    """The nominal time to make a `SquareInverse`, which is infinite if it does not fit."""
    n = objective.K.shape[1]
    needed = (_COPIES + 2 * settings.runner.budget.threads) * n * n * objective.d.itemsize
    if needed > min(settings.spare, settings.runner.spare):
        return np.inf
    return gram_of_columns_seconds(objective.K, objective.d.dtype, settings) + n**3 / DENSE_RATE


def gram_of_term(term: Term, n: int, basis: Array | None = None) -> Array:
    """The Hessian of one squared term without its weight, on the columns of any ``basis``."""
    if basis is None and isinstance(term.operator, Explicit):
        entries = term.operator.entries
        return np.asarray((entries.conj().T @ entries).toarray())
    if basis is None:
        return term.gram(np.eye(n))
    return np.asarray(adjoint_of(basis) @ term.gram(basis))


class SquareInverse:
    """H⁻¹, or the pseudoinverse where many models are minima. ``misfit`` is Kᴴ K.

    Unless it is ``accurate`` at once, `resolve` must be called before it is used.
    """

    def __init__(self, objective: Objective, misfit: Array) -> None:
        n = len(misfit)
        hessian = misfit.copy()
        for term in objective.terms:
            if isinstance(term.operator, Explicit):
                gram = (term.operator.entries.conj().T @ term.operator.entries).tocoo()
                hessian[gram.row, gram.col] += term.weight * gram.data
            elif term.operator is None:
                hessian[np.diag_indices(n)] += term.weight
            else:
                hessian += term.weight * gram_of_term(term, n)
        diagonal = hessian.diagonal().real
        # A column that no term sees keeps the value 0, as it does in the pseudoinverse.
        self._scales = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)
        hessian *= self._scales
        hessian *= self._scales[:, None]
        hessian[np.diag_indices(n)] = 1
        self._cholesky = well_conditioned_cholesky(hessian)
        self.accurate = self._cholesky is not None
        self._hessian = np.empty((0, 0)) if self.accurate else hessian

    def __call__(self, gradient: Array) -> Array:
        if self._cholesky is None:
            return np.asarray(self._basis @ (adjoint_of(self._basis) @ gradient))
        scales = self._scales[:, None]
        solved = scipy.linalg.cho_solve((self._cholesky, False), scales * gradient, False, False)
        return np.asarray(scales * solved)

    def resolve(self, objective: Objective, settings: Settings) -> None:
        """Find X with Xᴴ H X = I, whose columns span all of H's range, by further passes."""
        hessian, self._hessian = self._hessian, np.empty((0, 0))
        n, seen = len(hessian), self._scales > 0
        basis, hessian = np.diag(self._scales)[:, seen], hessian[np.ix_(seen, seen)]
        for rounds in range(1, _MOST_ROUNDS + 1):
            values, vectors = scipy.linalg.eigh(hessian, check_finite=False, driver="evd")
            if rounds == 1:
                largest = values[-1]
            floor = RESOLVED * values[-1]
            basis = basis @ (vectors / np.sqrt(np.maximum(values, floor)))
            # Where even the floor is under rounding, what lies below it is a null space.
            lengths = np.linalg.norm(basis[seen] / self._scales[seen, None], axis=0)
            shares = np.sqrt(np.maximum(values, 0) / np.maximum(values, floor) / largest) / lengths
            null = shares < _NULL if rounds > 1 else np.zeros(values.size, bool)
            if rounds == _MOST_ROUNDS or ((values > floor) | null).all():
                break
            hessian = gram_of_columns(objective.K, objective.d.dtype, settings, basis)
            for term in objective.terms:
                hessian += term.weight * gram_of_term(term, n, basis)
        if null.any():
            unseen = np.linalg.qr(basis[:, null])[0]
            basis = basis[:, ~null]
            basis -= unseen @ (adjoint_of(unseen) @ basis)
        self._basis = basis


def well_conditioned_cholesky(gram: Array) -> Array | None:
    """The upper Cholesky factor, or None if rounding has spoiled the least eigenvalues."""
    try:
        factor = scipy.linalg.cholesky(gram, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    (estimate,) = scipy.linalg.get_lapack_funcs(["pocon"], [factor])
    reciprocal, _ = estimate(factor, np.linalg.norm(gram, 1))
    # This is in the 1-norm, which is a few times more pessimistic than the eigenvalues.
    return np.asarray(factor) if reciprocal > 0.1 * RESOLVED else None
