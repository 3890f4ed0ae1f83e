"""Bounds in model space: conjugate gradients on the free cells, then a projected search.

This follows Moré and Toraldo (1991). It suits problems that smoothing or the data hold in place.
"""

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.losses import Box
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.conjugate import conjugate_steps
from terasolve.solvers.solver import Goal, Iterate

#: Once the set of free cells is to change, a run ends when a step gains this share of its best.
_STAGNANT = 0.1
#: With no damping to bound the error, this share of the least curvature met stands in for it.
_CAUTION = 1e-3


def active_set(
    objective: Objective, box: Box, goal: Goal, start: Iterate | None, proven: bool
) -> Iterate:
    """``proven`` says that the damping is large enough to bound the error."""
    z, least = box.nearest(objective.zeros() if start is None else start.z), np.inf
    residual, g = objective.gradient(z)
    now = Iterate(z, residual, history=list(start.history) if start else [])

    def error(z: Array, gradient: Array) -> float:
        curvature = objective.damping if proven else _CAUTION * least
        known = np.isfinite(curvature) or not gradient.any()
        return error_bound(norm(z), curvature, norm(gradient)) if known else np.inf

    def on_face(free: Array) -> Array:
        """A step of the free cells, which may overshoot their bounds."""
        nonlocal least
        trial, best = Iterate(now.z, now.residual, history=now.history), 0.0
        for step in conjugate_steps(objective.curvature, g, lambda gradient: gradient * free):
            trial.z = trial.z + step.length * step.direction
            trial.residual = trial.residual + step.length * step.products[1]
            move, gain = trial.z - now.z, step.length**2 * step.curvature
            if move.any():
                least = min(least, abs(float(np.vdot(move, step.gradient - g))) / norm(move) ** 2)
            trial.error, best = error(trial.z, step.gradient * free), max(best, gain)
            if goal.record(trial, objective, goal.tolerance(trial.z, start) / 2):
                break
            if gain < _STAGNANT * best:
                freed = norm(step.gradient * (box.free(trial.z, step.gradient) & ~free))
                if (box.nearest(trial.z) != trial.z).any() or freed > norm(step.gradient * free):
                    break
        return np.asarray(trial.z - now.z)

    while True:
        free = box.free(now.z, g)
        now.error = error(now.z, g * free)
        now.settled = now.error <= goal.tolerance(now.z, start)
        if now.settled or len(now.history) >= goal.max_iterations:
            return now
        step = on_face(free)
        for _ in range(30):
            z = box.nearest(now.z + step)
            residual, new = objective.gradient(z)
            # The objective is quadratic, so its change follows from the two gradients.
            if np.vdot(g + new, z - now.z) < 0.01 * np.vdot(g, z - now.z) < 0:
                break
            step = 0.3 * step
        else:
            return now
        now.z, now.residual, g = z, residual, new
