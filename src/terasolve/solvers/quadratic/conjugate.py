"""Conjugate gradients, and with them the default method: one fused pass an iteration.

A small gradient does not mean a small error, so the stopping test is on ‖g‖ / λmin ≥ ‖z − z*‖. The
damping is a lower bound of the Hessian's least eigenvalue λmin, which makes that a proof. With no
damping to speak of, the smallest Ritz value stands in for it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.lowrank.weighted import WeightedFactors
from terasolve.objective.features import QUADRATIC
from terasolve.objective.optimality import NEGLIGIBLE, error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.data_space import InDataSpace
from terasolve.solvers.solver import Goal, Iterate

Precondition: TypeAlias = Callable[[Array], Array] | None

#: Residuals this far below the rest of the problem are lost to rounding.
_ROUNDING = 2e-15
#: Restarts from the true residual. Each regains what the recurrences lost to rounding.
_MOST_RESTARTS = 5


@dataclass(frozen=True)
class Step:
    """A move by ``length`` times a unit ``direction``, and the gradient after it."""

    length: float
    direction: Array
    #: All that ``apply`` made of the direction.
    products: Sequence[Array]
    gradient: Array
    curvature: float
    alpha: float
    beta: float


def conjugate_steps(
    apply: Callable[[Array], Sequence[Array]], gradient: Array, precondition: Precondition = None
) -> Iterator[Step]:
    """Downhill on a quadratic, whose Hessian times a vector is the first that ``apply`` gives."""

    def preconditioned(g: Array) -> tuple[Array, float]:
        size = norm(g)
        if precondition is None or size == 0:
            return g, size
        uphill = precondition(g)
        return uphill, (size * abs(np.vdot(g / size, uphill))) ** 0.5

    uphill, weight = preconditioned(gradient)
    direction = -uphill
    while weight:
        # A unit direction keeps products in range, whatever the units of the problem.
        size = norm(direction)
        unit = direction / size
        products = apply(unit)
        curvature = float(np.vdot(unit, products[0]).real)
        if not curvature > 0:
            return
        alpha, previous = (weight / size) ** 2 / curvature, weight
        gradient = gradient + alpha * size * products[0]
        uphill, weight = preconditioned(gradient)
        beta = (weight / previous) ** 2
        yield Step(alpha * size, unit, products, gradient, curvature, alpha, beta)
        direction *= beta
        direction -= uphill


class Iterative(InDataSpace):
    accepts = QUADRATIC | {"preconditioner", "refine", "checkpoint"}
    #: Set where the matrix is, or nearly is, these very factors.
    factors: WeightedFactors | None = None

    def precondition(self, objective: Objective) -> Precondition:
        """The inverse of the Hessian within the factors' span, levelled to what lies outside."""
        (m, n), given, f = objective.K.shape, self.settings.preconditioner, self.factors
        if self.krylov and not (given or f):
            return self.krylov.preconditioner(objective.damping)
        # With no penalty a wide problem has many minima, and a preconditioner would pick another.
        if not (objective.damping if f else given and (m >= n or objective.terms)):
            return None
        alone = f and not any(term.operator for term in objective.terms)
        f = f or self.settings.weigh(objective.K, given)
        penalties = sum(term.weight * f.gram(term.operator) for term in objective.terms)
        values, Q = np.linalg.eigh(np.diag(f.s**2) + penalties)
        level = max(objective.damping if alone else values[0], 1e-14 * values[-1]) or 1.0
        change = Q * (level / np.maximum(values, level) - 1) @ adjoint_of(Q)
        return lambda gradient: gradient + f.right.expand(change @ f.right.reduce(gradient))

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        """Until the goal is met, as confirmed on a fresh gradient unless it is a correction."""
        screened = self.screens(objective) and not (self.settings.preconditioner or self.factors)
        if screened and (found := self.in_data_space(objective, goal, start)[0]):
            return found
        z = objective.zeros() if start is None else start.z.copy()
        residual, gradient = objective.gradient(z)
        now = Iterate(z, residual.copy(), history=list(start.history) if start else [])
        spectrum, change = _Spectrum(objective, goal), np.inf
        if spectrum.proves(norm(gradient), now):
            return now
        precondition = self.precondition(objective)
        for _ in range(_MOST_RESTARTS):
            before = replace(now, z=now.z.copy(), residual=now.residual.copy())
            settled = _descend(objective, goal, start, now, gradient, precondition, spectrum)
            if goal.share:
                return replace(now, converged=settled)
            if spectrum.singular and before.error < np.inf:
                # What was left of the residual lay in a null space, and only led astray.
                return before
            now.residual, gradient = objective.gradient(now.z)
            now.error = spectrum.error(norm(gradient), norm(now.z))
            previous, change = change, norm(now.z - before.z) / (norm(now.z) or 1.0)
            # Rounding puts a floor under the bound. Below it, a restart's correction is the error.
            if settled:
                now.error = max(min(now.error, change), spectrum.attainable)
            now.converged = settled and now.error <= goal.rtol
            hopeless = spectrum.attainable > goal.rtol or change > previous / 2
            if now.converged or hopeless or len(now.history) >= goal.max_iterations:
                break
        return now

    def inverse(self, objective: Objective, goal: Goal, right: Array) -> Iterate:
        """The inverse of the Hessian times a vector, as the iterate's z."""
        now, rough = Iterate(0 * right, 0 * objective.d), replace(goal, share=goal.rtol)
        precondition, spectrum = self.precondition(objective), _Spectrum(objective, rough)
        settled = _descend(objective, rough, None, now, -right, precondition, spectrum)
        return replace(now, converged=settled)


def _descend(
    objective: Objective,
    goal: Goal,
    start: Iterate | None,
    now: Iterate,
    gradient: Array,
    precondition: Precondition,
    spectrum: "_Spectrum",
) -> bool:
    """One run of conjugate gradients. True if it ended by its own test."""
    if not gradient.any() or len(now.history) >= goal.max_iterations:
        return not gradient.any()
    spectrum.restart(norm(gradient))
    for step in conjugate_steps(objective.curvature, gradient, precondition):
        now.z += step.length * step.direction
        now.residual = now.residual + step.length * step.products[1]
        size, spectrum.rtol = norm(step.gradient), goal.tolerance(now.z, start)
        spectrum.record(step.alpha, step.beta, step.curvature)
        now.error = spectrum.error(size, norm(now.z))
        last = goal.record(now, objective, 0.0)
        if spectrum.enough(size, now.error):
            return True
        if last or spectrum.exhausted(size):
            break
    return False


class _Spectrum:
    """What the iteration has seen of the Hessian's eigenvalues, and the error that follows."""

    def __init__(self, objective: Objective, goal: Goal) -> None:
        self._objective, self._rough = objective, bool(goal.share)
        self.damping, self.rtol = objective.damping, goal.rtol
        self._largest, self._smallest = 0.0, np.inf
        self._diagonal: list[float] = []
        self._beside: list[float] = []

    def restart(self, gradient: float) -> None:
        self._first, self._floor = gradient, _ROUNDING * gradient
        self._diagonal, self._beside, self._carried, self._checked = [], [], 0.0, 0

    def record(self, alpha: float, beta: float, curvature: float) -> None:
        """Extend the Lanczos matrix by a step of conjugate gradients."""
        self._diagonal.append(1 / alpha + self._carried)
        self._beside.append(beta**0.5 / alpha)
        self._carried = beta / alpha
        self._largest = max(self._largest, self._diagonal[-1], curvature)

    @property
    def _proven(self) -> bool:
        return self.damping > NEGLIGIBLE * self._largest

    def error(self, gradient: float, z: float) -> float:
        if self._proven:
            return error_bound(z, self.damping, gradient)
        steps = len(self._diagonal)
        # The Ritz value only falls, so it is renewed now and then, and before it ends the run.
        ending = gradient <= max(self.rtol * self._smallest * z, self._floor)
        if steps > self._checked and (ending or steps > 1.2 * self._checked):
            diagonal = np.array(self._diagonal) / self._largest
            beside = np.array(self._beside[:-1]) / self._largest
            (least,) = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
            self._smallest = min(self._smallest, max(least, _ROUNDING) * self._largest)
            self._checked = steps
        return error_bound(z, self._smallest, gradient)

    def proves(self, gradient: float, now: Iterate) -> bool:
        """Whether the bound already holds, before any iteration."""
        if self.damping > 0 or not gradient:
            error = error_bound(norm(now.z), self.damping or 1.0, gradient)
            if error <= self.rtol:
                now.error, now.converged = error, True
        return now.converged

    def enough(self, gradient: float, error: float) -> bool:
        if self._proven or error > 0.9 * self.rtol:
            return error <= 0.9 * self.rtol
        # An eigenvalue can hide from the Ritz values until the residual is as small as its share.
        initial = self._first if self._rough else max(self._first, norm(self._objective.start[1]))
        return gradient <= max(self.rtol**2, _ROUNDING) * initial

    @property
    def attainable(self) -> float:
        """With nothing to damp it, rounding drifts into a null space by up to ε · cond(H)."""
        return 0.0 if self._proven else 0.1 * _ROUNDING * self._largest / self._smallest

    @property
    def singular(self) -> bool:
        return self._smallest <= 2 * _ROUNDING * self._largest and not self._proven

    def exhausted(self, gradient: float) -> bool:
        """Whether going on would only chase rounding errors."""
        return self.singular or (gradient <= self._floor and not self._proven)
