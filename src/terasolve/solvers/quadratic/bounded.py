"""Bounded squares: in data space if the damping holds the model, else by an active set."""

from terasolve.objective.features import BOUNDS, QUADRATIC
from terasolve.objective.optimality import NEGLIGIBLE
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.active_set import active_set
from terasolve.solvers.quadratic.data_space import InDataSpace
from terasolve.solvers.solver import Goal, Iterate


class Bounded(InDataSpace):
    accepts = QUADRATIC | {BOUNDS, "refine", "checkpoint"}
    needs = (BOUNDS,)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        found, curvature = self.in_data_space(objective, goal, start)
        assert objective.box is not None
        proven = objective.damping > NEGLIGIBLE * curvature
        return found or active_set(objective, objective.box, goal, start, proven)
