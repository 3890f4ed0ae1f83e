"""The solver that reaches the minimum of a convex objective in the fewest passes."""

from collections.abc import Set

from terasolve.objective.features import BOUNDS, CONSTRAINT, NOT_QUADRATIC
from terasolve.solvers.proximal.admm import CONVEX_OBJECTIVES, Admm
from terasolve.solvers.quadratic.bounded import Bounded
from terasolve.solvers.quadratic.constrained import Preconditioned
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Solver

__all__ = ["CONVEX_OBJECTIVES", "general_solver"]


def general_solver(wanted: Set[str]) -> type[Solver]:
    """``wanted`` holds the objective's features, and the options given."""
    if wanted & NOT_QUADRATIC or {BOUNDS, "preconditioner"} <= wanted:
        return Admm
    if BOUNDS in wanted:
        return Bounded
    return Preconditioned if CONSTRAINT in wanted else Iterative
