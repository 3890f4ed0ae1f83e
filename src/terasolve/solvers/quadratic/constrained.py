"""Three ways to hold x − prior within the range of a projection P (Luiken, 2021, §5.3.2)."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from terasolve.arrays import Array, norm
from terasolve.objective.features import CONSTRAINT, QUADRATIC
from terasolve.objective.losses import Square
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Composed, Explicit, Factor
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import DampedForm, Goal, Iterate, Solver

#: The default weight of the penalty over the data's curvature: about the inverse of the violation.
_STIFF = 1e6
_MOST_RESTARTS = 5


def _projection(objective: Objective) -> Factor:
    (loss,) = (term.loss for term in objective.terms if term.name == CONSTRAINT)
    return Factor(*[lambda z: loss.nearest(z, 1.0)] * 2)


def within_constraint(objective: Objective) -> Objective:
    """The objective with no constraint whose operators see only the projection of z."""
    free = objective.without(CONSTRAINT)
    return free.composed(_projection(objective), objective.K.shape[1])


class Preconditioned(Solver):
    """Eq. 5.12: solve with A P."""

    accepts = QUADRATIC | {CONSTRAINT, "preconditioner", "refine", "checkpoint", "x0"}
    needs = (CONSTRAINT,)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        project = _projection(objective).forward
        begun = start and replace(start, z=project(start.z))
        now = Iterative(self.settings).minimise(within_constraint(objective), goal, begun)
        return replace(now, z=project(now.z))

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        return within_constraint(objective), now

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        """A rule chooses on the exactly constrained problem."""
        return super().damped_form(within_constraint(objective), name)


class Penalised(Preconditioned):
    """Eq. 5.13: add coupling · ‖(I − P)(x − prior)‖²."""

    accepts = Preconditioned.accepts | {"coupling"}
    _coupling = 0.0

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        return Iterative(self.settings).minimise(self._loosened(objective), goal, start)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        return self._loosened(objective), now

    def _loosened(self, objective: Objective) -> Objective:
        P, weights = _projection(objective), objective.K.matrix.weights
        if not self._coupling:
            steepness = (norm(objective.start[1] * weights) / (norm(objective.d) or 1.0)) ** 2
            self._coupling = self.settings.coupling or _STIFF * (steepness or 1.0)
        outside = Factor(*[lambda z: z - P.forward(z)] * 2)
        apart = Composed(Explicit.identity(len(weights)).rescaled(weights), outside, len(weights))
        tie = Term("coupling", apart, Square(), self._coupling)
        return objective.with_terms(*objective.without(CONSTRAINT).terms, tie)


class Kkt(Preconditioned):
    """Eq. 5.10: MINRES on [[H, I − P], [I − P, 0]], restarted until the goal is met."""

    accepts = Preconditioned.accepts - {"preconditioner"}

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        P, dtype, damping = _projection(objective), objective.d.dtype, objective.damping
        z, unit = P.forward(start.z if start else objective.zeros()), objective.steepness + damping
        residual, gradient = objective.gradient(z)
        now = Iterate(z, residual, history=list(start.history) if start else [])
        gradient = P.forward(gradient)

        def saddle(flat: Array) -> Array:
            z, multiplier = np.split(np.ascontiguousarray(flat).view(dtype)[:, None], 2)
            top = objective.curvature(z)[0] / unit + multiplier - P.forward(multiplier)
            goal.record(now, objective, 0.0)
            return np.vstack([top, z - P.forward(z)]).ravel().view(float)

        first = norm(gradient)
        for _ in range(_MOST_RESTARTS if first else 0):
            right = np.vstack([-gradient / unit, 0 * gradient]).ravel().view(float)
            matrix, size = LinearOperator((right.size,) * 2, saddle, dtype=float), norm(right)
            left, rtol = goal.max_iterations - len(now.history), max(goal.rtol, goal.share) ** 2
            found = minres(matrix, right / size, rtol=np.clip(rtol, 1e-10, 1e-4), maxiter=left)[0]
            step = P.forward(size * found.view(dtype)[: len(z), None])
            now.z = now.z + step
            now.residual, gradient = objective.gradient(now.z)
            gradient = P.forward(gradient)
            # With no damping to bound it, the error is taken to be the last correction.
            bound = error_bound(norm(now.z), damping or 1.0, norm(gradient if damping else step))
            now.error = 0.0 if norm(gradient) <= 1e-14 * first else bound
            del now.history[-1:]
            if goal.record(now, objective, goal.tolerance(now.z, start)):
                break
        return now if first else replace(now, error=0.0, settled=True)
