"""A sum of squares solved by a dense square matrix, where the rows or the columns are few.

One pass forms the Gram matrix of the short side. Its factors give the model, and further passes
correct that from true residuals, so forming the Gram matrix costs no accuracy.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.objective.features import DAMPING, QUADRATIC, TARGET, features
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.operators.maps import Held
from terasolve.solvers.hessian.costs import DENSE_RATE
from terasolve.solvers.hessian.entries import gram_of_rows, gram_of_rows_seconds, held
from terasolve.solvers.hessian.lengths import unevenness_of_errors
from terasolve.solvers.hessian.preconditioning import Preconditioning, exact_seconds
from terasolve.solvers.hessian.square import (
    gram_of_term,
    square_seconds,
    well_conditioned_cholesky,
)
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Settings
from terasolve.solvers.spectrum import GRAM_FLOOR, Spectrum

#: Square matrices that are held at once, when the rows are the short side.
_COPIES = 5
#: An eigendecomposition takes about as long as so many operations for each n³.
_EIGEN = 15
#: With errors that differ by more than this factor, a Gram matrix is too rough to choose a weight.
_MOST_UNEVEN = 1e3
#: Corrections from true residuals. Each gains as many digits as the factors hold.
_MOST_CORRECTIONS = 6


def direct_seconds(objective: Objective, settings: Settings, ruled: str | None = None) -> float:
    """The nominal time of a direct solve, which is infinite if it does not fit in memory.

    ``ruled`` names the term whose weight a rule is to choose as well.
    """
    m, n = objective.K.shape
    if _by_rows(objective, settings):
        dense = (_EIGEN if ruled else 1) * m**3 / DENSE_RATE
        return gram_of_rows_seconds(objective.K, objective.d.dtype, settings) + dense
    if ruled is None:
        return exact_seconds(objective, settings)
    return square_seconds(objective, settings) + 2 * _EIGEN * n**3 / DENSE_RATE


def _by_rows(objective: Objective, settings: Settings) -> bool:
    """Whether K Kᴴ is the smaller Gram matrix and fits, and a damping is the only penalty."""
    m, n = objective.K.shape
    damped = objective.damping > 0 and features(objective) <= {DAMPING, TARGET}
    return damped and m < n and _COPIES * m * m * objective.d.itemsize <= settings.spare


class Direct(Iterative):
    """Conjugate gradients whose preconditioner is the exact inverse, so that one step is enough."""

    accepts = QUADRATIC | {"refine", "checkpoint", "x0"}

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.preconditioning = Preconditioning(settings, exact=True)
        self._copy: Held | None = None

    def prepare(self, objective: Objective) -> None:
        """Form the Gram matrix, or refuse a matrix whose short side is too long."""
        settings = self.settings
        if _by_rows(objective, settings):
            self._gram_of_rows(objective)
        elif np.isinf(exact_seconds(objective, settings)):
            needed = 12 * min(objective.K.shape) * objective.K.shape[1] * objective.d.itemsize
            mend = ", or use method='iterative'"
            raise settings.runner.here.budget.refuse("A direct solve", needed, settings.spare, mend)
        elif self.preconditioning.is_square(objective):
            self.preconditioning.gram(objective)
        else:
            held(objective, settings)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        if _by_rows(objective, self.settings):
            found = self._in_data_space(objective, goal, start)
            if found is not None and (found.settled or len(found.history) >= goal.max_iterations):
                return found
            start = found or start
            if np.isinf(exact_seconds(objective, self.settings)):
                self.preconditioning = Preconditioning(self.settings)
        return super().minimise(self._in_memory(objective), goal, start)

    def inverse(
        self, objective: Objective, goal: Goal, right: Array, *, by_energy: bool = False
    ) -> Iterate:
        return super().inverse(self._in_memory(objective), goal, right, by_energy=by_energy)

    def _in_memory(self, objective: Objective) -> Objective:
        """If all the rows must be read into memory anyway, the corrections use them there."""
        if self._copy is not None and self._copy.whole is objective.K:
            return replace(objective, K=self._copy)
        if not (self.preconditioning.exact and self.preconditioning.needs_rows(objective)):
            return objective
        copied = held(objective, self.settings)
        assert isinstance(copied.K, Held)
        self._copy = copied.K
        return copied

    def screens(self, objective: Objective, fitting: bool = False) -> bool:
        return False

    def spectrum(self, objective: Objective, name: str) -> Spectrum | None:
        term = objective.term(name)
        if term is None or TARGET in features(objective):
            return None
        if unevenness_of_errors(objective) > _MOST_UNEVEN:
            return None
        if _by_rows(objective, self.settings) and not objective.terms[1:]:
            squares, vectors = np.linalg.eigh(self._gram_of_rows(objective))
            kept = squares > 0.1 * GRAM_FLOOR * squares[-1]
            data = adjoint_of(vectors) @ objective.d
            found = Spectrum.of_svd(np.sqrt(squares[kept]), data[kept], norm(data[~kept]) ** 2)
            return replace(found, least=GRAM_FLOOR * squares[-1])
        n = objective.K.shape[1]
        if np.isinf(square_seconds(objective, self.settings)) or n > 2 * objective.K.shape[0] + 500:
            return None
        fixed = [t.weight * gram_of_term(t, n) for t in objective.terms if t is not term]
        return Spectrum.of_grams(
            self.preconditioning.gram(objective),
            -objective.start[1],
            norm(objective.d) ** 2,
            gram_of_term(term, n),
            np.sum(fixed, 0) if fixed else None,
        )

    def _gram_of_rows(self, objective: Objective) -> Array:
        return self.settings.remembered(
            "rows", objective.K, lambda: gram_of_rows(objective.K, objective.d.dtype, self.settings)
        )

    def _in_data_space(
        self, objective: Objective, goal: Goal, start: Iterate | None
    ) -> Iterate | None:
        """Solve (K Kᴴ + damping) u = d − K z₀, for z = z₀ + Kᴴ u. None if rounding forbids it."""
        K, damping = objective.K, objective.damping
        gram = self._gram_of_rows(objective) + damping * np.eye(K.shape[0])
        scales = 1 / np.sqrt(gram.diagonal().real)[:, None]
        factor = well_conditioned_cholesky(gram * scales * scales.T)
        if factor is None:
            return None
        now = Iterate(-objective.penalty_gradient(objective.zeros()) / damping, -objective.d)
        now.history, u = list(start.history) if start else [], 0 * objective.d
        if now.z.any():
            now.residual = objective.misfit.residual(now.z)
        for _ in range(_MOST_CORRECTIONS):
            missed = now.residual + damping * u
            step = -scales * scipy.linalg.cho_solve((factor, False), scales * missed)
            u, now.z = u + step, now.z + K.adjoint(step)
            now.residual, before = objective.misfit.residual(now.z), now.error
            now.multipliers = {"misfit": -damping * u}
            now.error = error_bound(norm(now.z), damping, slack=norm(now.residual + damping * u))
            if goal.record(now, objective, 0.9 * goal.rtol) or now.error > before / 2:
                break
        return now
