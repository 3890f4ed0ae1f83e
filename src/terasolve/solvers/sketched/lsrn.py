"""LSRN: a sketch of all of the matrix's short side, as a preconditioner (Meng et al., 2014).

With G the Gram matrix of the sketch, N = (G + damping)^−½ on G's leading eigenvectors. Conjugate
gradients on Nᴴ (K Kᴴ + damping) N, or on Kᴴ K for a tall matrix, then take a few tens of steps
whatever the condition number (Hogue, 2020, Algorithms 10 and 11).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, norm, spans
from terasolve.errors import TerasolveError
from terasolve.lowrank.tall import Random
from terasolve.objective.features import DAMPING, TRUNCATION
from terasolve.objective.optimality import Curvature
from terasolve.objective.terms import Objective
from terasolve.operators.maps import Factor, Premultiplied
from terasolve.solvers.quadratic.conjugate import conjugate_steps
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Appraiser, Goal, Iterate, Solver

#: Hogue's oversampling, and the most vectors that are held at a time.
_OVERSAMPLING, _BATCH = 1.1, 256
#: Eigenvalues of a Gram matrix under this share of the largest are rounding errors.
_LOST = 1e-14
#: The error is at most the preconditioned residual times the squared condition number, which at
#: this oversampling is about 40².
_CONDITION = 1600
#: The least eigenvalue of the preconditioned Hessian is about 1/(1 + 1/√oversampling)².
_LEAST_CURVATURE = 0.2


class Lsrn(Solver):
    accepts = frozenset({DAMPING, TRUNCATION, "refine"})
    shows_models = False
    _values: Array | None = None

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        K, (m, n), damping = objective.K, objective.K.shape, objective.damping
        N, right = self._preconditioned(objective, int(objective.weight(TRUNCATION)) or None)

        def to_model(y: Array) -> Array:
            return N @ y if m > n else K.adjoint(N @ y)

        def apply(y: Array) -> tuple[Array]:
            image, back = K.fused(to_model(y))
            return (adjoint_of(N) @ ((back if m > n else image) + damping * (N @ y)),)

        # χ² is known only at the end.
        y, now = 0 * right, Iterate(objective.zeros(), np.full(1, np.nan), 0.0, settled=True)
        for step in conjugate_steps(apply, -right):
            y = y + step.length * step.direction
            now.error = _CONDITION * norm(step.gradient) / norm(right)
            if goal.record(now, objective, goal.rtol):
                break
        now.z, self._y = to_model(y), y
        now.residual = objective.misfit.residual(now.z)
        now.history[-1:] = [(objective.chi2(now.residual), now.error)]
        return now

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        """A truncation minimises the misfit along the leading vectors of the sketch alone."""
        if not (count := int(objective.weight(TRUNCATION))):
            return objective, now
        K, (m, n), N = objective.K, objective.K.shape, self._preconditioned(objective, count)[0]
        plain, now = objective.with_terms(), replace(now, curvature=Curvature(_LEAST_CURVATURE))
        if m > n:
            within = plain.composed(Factor(N.__matmul__, adjoint_of(N).__matmul__), N.shape[1])
            return within, replace(now, z=self._y)
        leading = Premultiplied(K, Factor(adjoint_of(N).__matmul__, N.__matmul__), N.shape[1])
        return replace(plain, K=leading, d=adjoint_of(N) @ objective.d), now

    def truncations(self, objective: Objective) -> tuple[Array, Array]:
        (m, n), (N, right) = objective.K.shape, self._preconditioned(objective)
        values = self._values
        assert values is not None
        if m <= n:
            fitted = right * np.sqrt(values)[:, None]
        else:
            # On an orthonormal basis whose first j columns span those of K N.
            lower = np.linalg.cholesky(adjoint_of(N) @ objective.K.fused(N)[1])
            fitted = scipy.linalg.solve_triangular(lower, right, lower=True)
        squares = np.abs(fitted[:, 0]) ** 2
        misfits = np.maximum(norm(objective.d) ** 2 - np.cumsum(squares), 0)
        return misfits, np.cumsum(squares / values)

    def like_damping(self, objective: Objective) -> float:
        assert self._values is not None
        count = int(objective.weight(TRUNCATION))
        return float(self._values[:count][-1]) if count else objective.damping

    def appraiser(self, objective: Objective, now: Iterate) -> Appraiser:
        if objective.term(TRUNCATION):
            objective = objective.anchored(now.z, self.like_damping(objective))
        return Appraiser(Iterative(self.settings), objective, now)

    def _preconditioned(
        self, objective: Objective, count: int | None = None
    ) -> tuple[Array, Array]:
        """N, and the right-hand side."""
        if self._values is None:
            values, vectors = np.linalg.eigh(self._gram(objective))
            kept = np.flatnonzero(values > _LOST * values[-1])[::-1]
            if not kept.size:
                raise TerasolveError("The matrix is zero, so it has no terms to keep.")
            self._values, self._vectors = values[kept], vectors[:, kept]
        N = self._vectors[:, :count] / np.sqrt(self._values[:count] + objective.damping)
        m, n = objective.K.shape
        return N, adjoint_of(N) @ (objective.d if m <= n else -objective.start[1])

    def _gram(self, objective: Objective) -> Array:
        """Of K Ω, or of Kᴴ Ω for a tall matrix, a batch of Ω at a time."""
        K, (m, n), dtype = objective.K, objective.K.shape, objective.d.dtype
        here = self.settings.runner.here
        if (needed := 4 * min(m, n) ** 2 * dtype.itemsize) > here.spare:
            raise here.budget.refuse("LSRN's sketch", needed, here.spare, ", or use method='rps'")
        width, gram = int(_OVERSAMPLING * min(m, n)) + 16, np.zeros((min(m, n),) * 2, dtype)
        random = Random((max(m, n), width), dtype, self.settings.seed)
        for batch in spans(width, K.matrix.passes.widest(min(width, _BATCH), dtype)):
            C = (K.forward if m <= n else K.adjoint)(random.columns(batch))
            gram += C @ adjoint_of(C)
        return gram / width
