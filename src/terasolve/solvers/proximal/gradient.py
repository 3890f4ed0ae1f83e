"""ISTA and FISTA (Beck and Teboulle, 2009), for one term on z itself beside squares."""

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.features import BOUNDS, CONVEX, L1, QUADRATIC
from terasolve.objective.optimality import optimality
from terasolve.objective.terms import Objective
from terasolve.solvers.solver import Goal, Iterate, Solver


class Momentum:
    """Nesterov's, begun anew whenever it leads uphill (O'Donoghue and Candès, 2015)."""

    def __init__(self) -> None:
        self._t = 1.0

    def __call__(self, start: Array, before: Array, after: Array) -> float:
        """The share of after − before to add, when a step from ``start`` has led to ``after``."""
        t = 1.0 if np.vdot(start - after, after - before).real > 0 else self._t
        self._t = (1 + (1 + 4 * t * t) ** 0.5) / 2
        return float((t - 1) / self._t)


def judged(objective: Objective, z: Array, residual: Array, gradient: Array) -> float:
    """The optimality residual, from what `Objective.gradient` gave."""
    return optimality(objective, z, residual, gradient - objective.penalty_gradient(z), {}).residual


class Fista(Solver):
    """One pass an iteration."""

    accepts = QUADRATIC | {L1, CONVEX, BOUNDS, "refine", "checkpoint", "x0"}
    accelerated = True
    #: The largest curvature met, which sets the step. It is let fall, so that steps can grow.
    _curvature = 0.0

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        term, z, momentum = objective.parts[0], start.z if start else objective.zeros(), Momentum()
        residual, g = objective.gradient(z)
        now = Iterate(z, residual, judged(objective, z, residual, g))
        now.history = list(start.history) if start else []
        tolerance, ahead, ahead_g = goal.share_of(now.error), z, g
        curvature = self._curvature or objective.steepness
        # The start need not be within the bounds, so it is not the answer however good.
        now.history.append((objective.chi2(residual), now.error))
        while True:
            new = ahead - ahead_g / curvature
            new = term.loss.nearest(new, term.weight / curvature) if term else new
            residual, new_g = objective.gradient(new)
            step = new - ahead
            length = norm(step)
            met = np.vdot(step, new_g - ahead_g).real / length**2 if length else 0.0
            if met > curvature and length > 1e-12 * norm(new):
                curvature = 1.2 * met
                continue
            now.z, now.residual = new, residual
            # The step's own subgradient gives nearly the residual, for less work.
            now.error = norm(new_g - ahead_g - curvature * step) / (norm(new_g) or 1.0)
            if now.error <= tolerance or len(now.history) % 16 == 0:
                now.error = judged(objective, new, residual, new_g)
            if goal.record(now, objective, tolerance):
                self._curvature = curvature
                return now
            share = momentum(ahead, z, new) if self.accelerated else 0.0
            ahead, ahead_g = new + share * (new - z), new_g + share * (new_g - g)
            z, g, curvature = new, new_g, 0.99 * curvature


class Ista(Fista):
    accelerated = False
