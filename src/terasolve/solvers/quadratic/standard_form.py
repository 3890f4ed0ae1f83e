"""Any roughness turned into plain damping (Xiang and Zou, §2.1).

With N a basis of L's null space, z = L♯ y + N (K N)⁺ d and L♯ = (I − N (K N)⁺ K) L⁺. The objective
becomes ‖K L♯ y − d′‖² + smoothing · ‖y‖², where d′ is the part of d that K N cannot fit. K L♯ is
the operator with one more right factor, so every method for damping applies to it.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, adjoint_of, epsilon, norm
from terasolve.objective.features import DAMPING, SMOOTHING
from terasolve.objective.losses import Square
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Composed, Explicit, Factor, sparse_entries
from terasolve.operators.pseudoinverse import SparsePseudoinverse
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.reduced.stand_ins import Factors
from terasolve.solvers.solver import Appraiser, DampedForm, Goal, Iterate, Settings, Solver
from terasolve.solvers.spectrum import Spectrum


class StandardForm(Solver):
    """By a randomized SVD of K L♯ if there is a ``rank``, and otherwise by iteration."""

    accepts = frozenset({DAMPING, SMOOTHING, "rank", "refine", "x0"})
    needs, approximates = (SMOOTHING,), True

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._inner = (Factors if settings.rank else Iterative)(settings)
        self._shares: list[float] = []
        self._given: Objective | None = None

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        form = self._form(objective)
        if (callback := goal.callback) is not None:
            goal = replace(goal, callback=lambda y: callback(self._to_z(y)))
        self._last = self._inner.minimise(form, goal, start and replace(start, z=self._L @ start.z))
        z = self._to_z(self._last.z)
        residual = objective.misfit.residual(z) if self.settings.rank else self._last.residual
        return replace(self._last, z=z, residual=residual, multipliers={}, curvature=None)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        return (self._form(objective), self._last) if self.settings.rank else (objective, now)

    def spectrum(self, objective: Objective, name: str) -> Spectrum | None:
        return None if objective.terms[1:] else self._inner.spectrum(self._form(objective), name)

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        return None if objective.terms[1:] else DampedForm(self._form(objective), self._to_z)

    def appraiser(self, objective: Objective, now: Iterate) -> Appraiser:
        form = self._form(objective)
        return Appraiser(self._inner, form, self._last, self._oblique)

    def doubt(self, objective: Objective) -> str | None:
        return self._inner.doubt(self._form(objective))

    def _form(self, objective: Objective) -> Objective:
        """All terms as one L, whose weight is that of the last."""
        last = objective.terms[-1]
        shares = [term.weight / last.weight for term in objective.terms]
        if shares != self._shares:
            n, here = objective.K.shape[1], self.settings.runner.here
            operators = (term.operator or Explicit.identity(n) for term in objective.terms)
            parts = (sparse_entries(operator, here) for operator in operators)
            self._L = scipy.sparse.vstack([s**0.5 * L for s, L in zip(shares, parts, strict=True)])
            self._inverse, self._shares = SparsePseudoinverse(self._L), shares
            self._given = None
        if not (self._given and self._given.K is objective.K and self._given.d is objective.d):
            self._null, fitted, self._seen = _fitted_null_space(objective, self._inverse.null)
            self._given, self._free = objective, adjoint_of(fitted) @ objective.d
            K = Composed(objective.K, Factor(self._oblique, self._adjoint), self._L.shape[0])
            data = objective.d - fitted @ self._free
            plain = Objective(K, data, Square(), (), objective.rows, len(self._free))
            self._plain = self._inner.stand_in(plain)
        return self._plain.with_terms(Term(last.name, None, Square(), last.weight))

    def _oblique(self, y: Array) -> Array:
        """L♯ y, where N (K N)⁺ K = null · seenᴴ."""
        z = self._inverse.forward(y)
        return np.ascontiguousarray(z - self._null @ (adjoint_of(self._seen) @ z))

    def _adjoint(self, z: Array) -> Array:
        y = self._inverse.adjoint(z - self._seen @ (adjoint_of(self._null) @ z))
        return np.ascontiguousarray(y)

    def _to_z(self, y: Array) -> Array:
        return np.asarray(self._oblique(y) + self._null @ self._free)


def _fitted_null_space(objective: Objective, null: Array) -> tuple[Array, Array, Array]:
    """The null directions N that the data see, scaled so that K N is orthonormal; K N; Kᴴ K N."""
    if not null.shape[1]:
        return null, np.zeros((len(objective.d), 0)), null
    # A random vector rides along, to tell an image that is rounding error from a small one.
    probe = np.random.default_rng(0).standard_normal((len(null), 1))
    image, back = objective.K.fused(np.hstack([null, probe / norm(probe)]))
    Q, sizes, Vt = np.linalg.svd(image[:, :-1], full_matrices=False)
    kept = sizes > max(1e-9, 100 * epsilon(objective.K.matrix.operator.dtype)) * norm(image)
    mix = adjoint_of(Vt[kept]) / sizes[kept]
    return null @ mix, Q[:, kept], back[:, :-1] @ mix
