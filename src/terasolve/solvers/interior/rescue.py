"""Handing an objective over to Newton steps, once a cheaper iteration has cost as much as they."""

from dataclasses import replace

import numpy as np

from terasolve.cluster.memory import TRIFLING
from terasolve.objective.terms import Objective
from terasolve.solvers.hessian.costs import pass_seconds
from terasolve.solvers.hessian.preconditioning import exact_seconds
from terasolve.solvers.interior.newton import USUAL_STEPS, InteriorPoint, has_barriers
from terasolve.solvers.solver import Goal, Iterate, Solver

#: The least iterations that the cheaper method is given. Most ordinary problems take fewer.
_LEAST_ITERATIONS = 300
#: With fewer iterations left than this, Newton steps could not finish either.
_LEAST_LEFT = 2 * USUAL_STEPS


class Rescued(Solver):
    """A solver whose own steps are cheap, but can be very many where the terms' weights differ
    widely. Subclasses define `iterate`, and `minimise` goes on by Newton steps if that is slow."""

    #: The nominal seconds of one of its iterations, beside the pass.
    overhead = 0.0
    #: The iterations that it is given where Newton steps would have to iterate as well.
    patience = np.inf

    def iterate(self, objective: Objective, goal: Goal, start: Iterate | None) -> Iterate:
        """As `minimise`, by its own steps alone."""
        raise NotImplementedError

    def may_hand_over(self, objective: Objective) -> bool:
        """Whether Newton steps may take over."""
        return True

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        if self.successor is None:
            done = len(start.history) if start else 0
            most = min(done + self._budget(objective), goal.max_iterations - _LEAST_LEFT)
            alone = most < done + _LEAST_LEFT or np.isinf(self._budget(objective))
            if alone or not self.may_hand_over(objective):
                return self.iterate(objective, goal, start)
            start = self.iterate(objective, replace(goal, max_iterations=int(most)), start)
            if start.settled:
                return start
            self.successor = InteriorPoint
        return InteriorPoint(self.settings).minimise(objective, goal, start)

    def try_harder(self, objective: Objective) -> None:
        affordable = np.isfinite(exact_seconds(objective, self.settings) + self._budget(objective))
        if affordable and self.may_hand_over(objective):
            self.successor = InteriorPoint

    def _budget(self, objective: Objective) -> float:
        """The iterations that cost as much as the Newton steps would."""
        if not has_barriers(objective):
            return np.inf
        sizes = objective.K.shape, objective.terms, objective.d.itemsize
        more = InteriorPoint.footprint.bytes(*sizes) - self.footprint.bytes(*sizes)
        if more > max(self.settings.spare, TRIFLING):
            return np.inf
        seconds = USUAL_STEPS * exact_seconds(objective, self.settings)
        worth = seconds / (pass_seconds(objective.K) + self.overhead)
        return float(min(max(worth, _LEAST_ITERATIONS), self.patience))
