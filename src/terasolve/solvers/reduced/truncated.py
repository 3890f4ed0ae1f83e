"""The leading terms of the SVD, or with a roughness of the generalized SVD, undamped."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, epsilon
from terasolve.errors import TerasolveError
from terasolve.lowrank.weighted import WeightedFactors
from terasolve.objective.features import TRUNCATION
from terasolve.objective.terms import Objective
from terasolve.solvers.reduced.subspace import Subspace
from terasolve.solvers.solver import Appraiser, Goal, Iterate


class Truncated(Subspace):
    accepts = frozenset({TRUNCATION, "factors", "rank", "modes"})

    def truncations(self, objective: Objective) -> tuple[Array, Array]:
        (term,) = objective.terms
        self.exact = term.operator is not None
        spectrum, mix = self.diagonalised(objective, term)
        lost = 10 * epsilon(objective.K.matrix.operator.dtype)
        present = np.flatnonzero(spectrum.fixed > lost**2)
        order = present[np.argsort(spectrum.varied[present] / spectrum.fixed[present])]
        if not order.size:
            raise TerasolveError("The matrix is zero, so it has no terms to keep.")
        # Column j keeps the first j + 1 terms.
        Y = np.zeros((spectrum.right.size, order.size), spectrum.right.dtype)
        Y[order] = np.triu(np.outer((spectrum.right / spectrum.fixed)[order], np.ones(order.size)))
        self._models, self._terms = mix @ Y, (mix[:, order], spectrum.fixed[order])
        return spectrum.misfit(Y), spectrum.varied @ np.abs(Y) ** 2

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        count, present = self._count(objective), self.truncations(objective)[0].size
        mix, curvatures = self._terms
        self._solved(mix[:, :count], curvatures[:count])
        return self.iterate(objective, self._models[:, [min(count, present) - 1]])

    def appraiser(self, objective: Objective, now: Iterate) -> Appraiser:
        found = super().appraiser(objective, now)
        damped = found.objective.anchored(now.z, self.like_damping(objective))
        return replace(found, objective=damped)

    def like_damping(self, objective: Objective) -> float:
        """The last squared singular value kept."""
        return float(self.factors.s[: self._count(objective)][-1] ** 2)

    def _count(self, objective: Objective) -> int:
        count = int(objective.weight(TRUNCATION))
        if self._for is None:
            self.truncations(objective)
        if count > self.size and type(self) is Truncated:
            raise TerasolveError(
                f"truncation={count} is more than the {self.size} terms of the factors."
            )
        return count


class Rps(Truncated):
    """On the randomized preconditioning sketch C = Sᴴ (K Kᴴ) K (Hogue, 2020, §4.3).

    It is made orthonormal on the way, since C Cᴴ would hold the sixth powers of the singular
    values, and lose those under a thousandth of the largest.
    """

    accepts = frozenset({TRUNCATION, "rank"})
    needs = ("rank",)

    def find_factors(self, objective: Objective) -> WeightedFactors:
        return self.settings.weigh(objective.K, None, from_left=True)
