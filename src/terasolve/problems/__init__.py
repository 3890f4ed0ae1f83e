"""Physics that makes rows, and generated problems with a known answer."""

from terasolve.problems.classic import classic
from terasolve.problems.gravity import gravity
from terasolve.problems.rays import straight_rays
from terasolve.problems.surface_waves import finite_frequency
from terasolve.problems.synthetic import Problem, crosswell, gravity_survey

__all__ = [
    "Problem",
    "classic",
    "crosswell",
    "finite_frequency",
    "gravity",
    "gravity_survey",
    "straight_rays",
]
