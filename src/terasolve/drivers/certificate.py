"""The one check that says whether a solve has converged. Solvers only propose a model.

The residuals are computed afresh, in one pass, and judged by `objective.optimality`. A solver may
add multipliers, or what it has learned of the Hessian, which can make the bound tighter. Where no
bound is tight enough, a sum of squares is judged by the size of its Newton correction instead.
"""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.losses import Box, Range
from terasolve.objective.optimality import Curvature, is_sum_of_squares, optimality
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.constrained import within_constraint
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver

#: The times that a solver is asked to go on from a model that has failed the check.
_MOST_ATTEMPTS = 6
#: The relative error to which a Newton correction is found.
_ROUGHLY = 0.3


@dataclass(frozen=True)
class Certificate:
    """How far a model is from its goal, and how far it may be."""

    #: The optimality residual, for the operator that the solver was given.
    error: float
    rtol: float
    #: The estimated distance from the full matrix's model, where that must be within rtol too.
    operator_error: float = 0.0
    #: The most that this may be, if not ``rtol``.
    operator_rtol: float | None = None
    #: Why the model is not what was asked for, however small its errors are.
    objection: str | None = None

    @property
    def minimised(self) -> bool:
        """Whether the objective is minimised, for the operator that the solver was given."""
        return bool(self.error <= self.rtol)

    @property
    def converged(self) -> bool:
        near = self.operator_error <= (self.operator_rtol or self.rtol)
        return bool(self.minimised and near and self.objection is None)


def certified_minimum(
    solver: Solver, objective: Objective, goal: Goal, start: Iterate | None
) -> tuple[Iterate, Certificate]:
    """Minimise, and while the model fails the check but is gaining, go on from it more strictly."""
    asked, best = goal, None
    for _ in range(_MOST_ATTEMPTS):
        proposed = solver.minimise(objective, asked, start)
        start, certificate = certify(solver, objective, proposed, goal)
        gaining = best is None or certificate.error < best[1].error / 2
        if best is None or certificate.error <= best[1].error:
            best = start, certificate
        if certificate.minimised or not gaining or len(start.history) >= goal.max_iterations:
            break
        shortfall = goal.rtol / certificate.error
        asked = replace(goal, rtol=asked.rtol * float(np.clip(shortfall / 2, 1e-3, 0.5)))
        # A near miss needs only a few more of the same steps.
        if shortfall < 0.01 or not proposed.settled:
            solver.try_harder(objective)
    assert best is not None
    assert start is not None
    return replace(best[0], history=start.history), best[1]


def certify(
    solver: Solver, objective: Objective, now: Iterate, goal: Goal
) -> tuple[Iterate, Certificate]:
    """The iterate with its fresh residual and error, and its certificate."""
    stated, claimed = solver.claim(objective, now)
    if not np.isfinite(claimed.z).all():
        return replace(now, error=np.inf), Certificate(np.inf, goal.rtol)
    residual, back = _fresh(stated, claimed)
    constraint = stated.parts[0]
    # The model's own error can be judged under these constraints, even with no damping.
    by_model = is_sum_of_squares(stated) and (
        constraint is None or isinstance(constraint.loss, Box | Range)
    )
    curvature = (claimed.curvature or Curvature(0.0)) if by_model else None
    found = optimality(stated, claimed.z, residual, back, claimed.multipliers, curvature)
    error = found.residual
    # A closed form's own inverse has said all that a correction could.
    closed = curvature and curvature.inverse and not isinstance(solver, Iterative)
    if curvature and not closed and error > goal.rtol and now.settled:
        error = min(error, _correction(solver, stated, claimed, found.gradient, goal))
    if np.isinf(error) and not now.settled:
        # Nothing bounds it, and the solver itself says that it is not there.
        error = max(now.error, np.nextafter(goal.rtol, np.inf))
    same = stated.K is objective.K and stated.d is objective.d
    checked = replace(now, error=error, residual=residual if same else now.residual)
    return checked, Certificate(error, goal.rtol)


def at_noise_level(chi2: float, target: float, objection: str | None) -> Certificate:
    """For focusing, which has no one objective, but is done once a fresh χ² is under its target."""
    return Certificate(max(chi2 - 1, 0.0), target - 1, objection=objection)


def _fresh(objective: Objective, now: Iterate) -> tuple[Array, Array]:
    """K z − d, and Kᴴ times the misfit's multiplier."""
    K, y = objective.K, now.multipliers.get("misfit")
    if y is not None:
        image, back = K.both(now.z, y)
        return image - objective.d, back
    if objective.misfit.squared:
        return K.fused(now.z, objective.d)
    residual = objective.misfit.residual(now.z)
    return residual, K.adjoint(objective.loss.slope(residual))


def _correction(
    solver: Solver, objective: Objective, now: Iterate, gradient: Array, goal: Goal
) -> float:
    """The size of Newton's step from z over that of z, or infinity if it cannot be found.

    Cells that ``gradient`` presses against a bound take no part in the step.
    """
    free, keep = objective, np.ones(now.z.shape)
    if (constraint := objective.parts[0]) is not None:
        if norm(constraint.loss.nearest(now.z, 1.0) - now.z) > goal.rtol * norm(now.z):
            return np.inf
        if isinstance(constraint.loss, Box):
            keep = constraint.loss.free(now.z, gradient)
            free = objective.without("bounds").rescaled(np.where(keep, 1.0, np.inf))
        else:
            free = within_constraint(objective)
    if isinstance(solver, Iterative) and free is objective:
        checker = solver
    else:
        checker = Iterative(solver.settings)
    # Offered multipliers make the gradient smaller than the model's own.
    right = keep * (objective.gradient(now.z)[1] if now.multipliers else gradient)
    if constraint is not None and isinstance(constraint.loss, Range):
        right = constraint.loss.nearest(right)
    checker.preconditioning.make_exact(free, len(now.history))
    most = max(goal.max_iterations - len(now.history), 100)
    step = checker.inverse(free, Goal(_ROUGHLY, most), right)
    if not step.settled:
        return np.inf
    return (1 + _ROUGHLY) * norm(step.z) / (norm(now.z) or norm(step.z) or 1.0)
