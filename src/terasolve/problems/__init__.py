"""Physics that makes rows, and generated problems with a known answer."""

from terasolve.problems.gravity import gravity
from terasolve.problems.synthetic import Problem, gravity_survey

__all__ = ["Problem", "gravity", "gravity_survey"]
