"""Bounded squares: in data space if the damping holds the model, else by an active set."""

from terasolve.objective.features import BOUNDS, QUADRATIC
from terasolve.objective.optimality import NEGLIGIBLE
from terasolve.objective.terms import Objective
from terasolve.solvers.interior.rescue import Rescued
from terasolve.solvers.quadratic.active_set import active_set
from terasolve.solvers.quadratic.data_space import InDataSpace
from terasolve.solvers.solver import Goal, Iterate


class Bounded(Rescued, InDataSpace):
    """Where heavy terms make both ways slow, Newton steps on a barrier take over."""

    accepts = QUADRATIC | {BOUNDS, "refine", "checkpoint", "x0"}
    needs = (BOUNDS,)
    patience = 3000

    def iterate(self, objective: Objective, goal: Goal, start: Iterate | None) -> Iterate:
        found, curvature = self.in_data_space(objective, goal, start)
        assert objective.box is not None
        proven = objective.damping > NEGLIGIBLE * curvature
        return found or active_set(objective, objective.box, goal, start, proven)
