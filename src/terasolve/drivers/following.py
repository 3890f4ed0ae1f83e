"""Going on from a model that is nearly the minimum, such as last night's.

A Golub–Kahan run must start from the prior. This starts from the given model, and keeps every
search direction. After each pass it finds the best model among their combinations, and adds the
gradient there as the next direction (a generalized Krylov method; Lampe et al., 2012). For the
discrepancy principle, the weight is chosen afresh among those combinations too.
"""

from dataclasses import replace

import numpy as np
import scipy.optimize

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.cluster.progress import progress
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate

#: The weight changes by at most this factor in a step, since a few directions say little of it.
_LONGEST_STEP = 1.3
#: The most directions that are kept. Beyond them the weight is known, and plain iteration goes on.
_MOST_DIRECTIONS = 200
#: The weight is taken as found once so many steps together have changed it by under this share.
_STEADY_STEPS, _STEADY = 5, 1e-3


def balancing_weight(objective: Objective, name: str, near: Iterate) -> float | None:
    """The weight of one term at which scaling this model would not lower the objective.

    That is the term's weight if the model is the minimum. It is None if there is no such weight.
    """
    slopes = {}
    for term in (objective.misfit, *objective.terms):
        r = near.residual if term.name == "misfit" else term.residual(near.z)
        image = r if term.target is None else r + term.target
        slopes[term.name] = term.weight * float(np.vdot(image, term.loss.slope(r)).real)
    own = slopes.pop(name) / objective.weight(name)
    weight = -sum(slopes.values()) / own if own > 0 else 0.0
    return weight if weight > 0 else None


def follow(
    solver: Iterative, objective: Objective, name: str, goal: Goal, near: Iterate, *, fitting: bool
) -> tuple[Iterate, float] | None:
    """A better model than ``near``, which is within the goal if memory allows, and a term's weight.

    With ``fitting``, that weight moves from the objective's own until χ² is 1. None says that it
    did not settle, or that there is no room for the directions.
    """
    (m, n), varied = objective.K.shape, objective.term(name)
    assert varied is not None
    weight = varied.weight
    most = solver.settings.spare // 2 // ((2 * n + m) * objective.d.itemsize)
    most = min(most, _MOST_DIRECTIONS, goal.max_iterations, n)
    if most < 4 * _STEADY_STEPS:
        return None
    precondition = solver.precondition(objective)
    others, alone = objective.without(name), objective.with_terms(replace(varied, weight=1.0))
    # The directions V, and K V and Kᴴ K V, each as rows. Pages that are never written cost nothing.
    basis, images, backs = (np.empty((most, size), objective.d.dtype) for size in (n, m, n))
    small = _Small(most, objective.d.dtype)
    residual, back = objective.K.fused(near.z, objective.d)
    slopes = back, others.penalty_gradient(near.z), alone.penalty_gradient(near.z)
    now, direction, weights = Iterate(near.z, residual), near.z, [weight]
    with progress(f"choose {name}" if fitting else "solve") as shown:
        for count in range(1, most + 1):
            V, size = basis[: count - 1], norm(direction)
            for _ in range(2):
                direction = direction - V.T @ (V.conj() @ direction)
            if not norm(direction) > 1e-10 * size:
                break
            v = direction / norm(direction)
            image, curved = objective.K.fused(v)
            basis[count - 1], images[count - 1], backs[count - 1] = v.T, image.T, curved.T
            V, fixed = basis[:count], sum((t.weight * t.gram(v) for t in others.terms), 0 * v)
            small.extend(V.conj() @ np.hstack([curved, fixed, varied.gram(v)]))
            small.slopes[count - 1] = [np.vdot(v, slope) for slope in slopes]
            if fitting:
                weight = small.fitting(weight, norm(residual) ** 2 - objective.rows)
            shares = small.minimum(weight)
            now.z, now.residual = near.z + V.T @ shares, residual + images[:count].T @ shares
            weighted = objective.changed(name, weight=weight)
            gradient = back + backs[:count].T @ shares + weighted.penalty_gradient(now.z)
            now.error = error_bound(norm(now.z), weighted.damping, norm(gradient))
            weights.append(weight)
            shown.advance()
            fitted = not fitting or abs(objective.chi2(now.residual) - 1) < _STEADY
            steady = count > _STEADY_STEPS and np.ptp(weights[-_STEADY_STEPS:]) < _STEADY * weight
            # With no damping there is no bound to go by, so the solver's own iteration finishes.
            done = goal.record(now, weighted, 0.9 * goal.rtol) or (steady and not weighted.damping)
            if done and fitted:
                return now, weight
            direction = gradient if precondition is None else precondition(gradient)
    return (now, weight) if len(weights) > _STEADY_STEPS + 1 and steady and fitted else None


class _Small:
    """The misfit, the fixed terms and the varied term among the directions, as quadratics."""

    def __init__(self, most: int, dtype: np.dtype[np.generic]) -> None:
        self._grams, self._count = np.zeros((3, most, most), dtype), 0
        #: The gradient of each of the three at the start, along each direction.
        self.slopes = np.zeros((most, 3), dtype)

    def extend(self, columns: Array) -> None:
        """Add a direction, given the new column of each of the three Gram matrices."""
        self._count = count = len(columns)
        self._grams[:, :count, count - 1] = columns.T
        self._grams[:, count - 1, :count] = adjoint_of(columns)

    def minimum(self, weight: float) -> Array:
        """The share of each direction in the best model at this weight."""
        misfit, fixed, varied = self._grams[:, : self._count, : self._count]
        right = -self.slopes[: self._count] @ np.array([[1.0], [1.0], [weight]])
        return np.linalg.solve(misfit + fixed + weight * varied, right)

    def fitting(self, weight: float, excess: float) -> float:
        """The weight near this one whose minimum removes the start's ``excess`` misfit."""
        low, high = weight / _LONGEST_STEP, weight * _LONGEST_STEP
        if self._misfit_left(low, excess) >= 0:
            return low
        if self._misfit_left(high, excess) <= 0:
            return high
        # SciPy keeps the function in a reference cycle, which must not hold these vectors.
        root = scipy.optimize.brentq(
            lambda t, own: own._misfit_left(t, excess), low, high, (self,), xtol=1e-12 * weight
        )
        return float(root)

    def _misfit_left(self, weight: float, excess: float) -> float:
        """What the minimum at this weight leaves of the start's ``excess`` misfit."""
        misfit, c = self._grams[0, : self._count, : self._count], self.minimum(weight)
        return excess + float(np.vdot(c, 2 * self.slopes[: self._count, :1] + misfit @ c).real)
