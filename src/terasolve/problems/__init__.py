"""Physics that makes rows, and generated problems with a known answer."""

from terasolve.problems.born import born
from terasolve.problems.classic import classic
from terasolve.problems.covariance import covariance
from terasolve.problems.deconvolution import causality, convolution, reciprocity
from terasolve.problems.gravity import gravity
from terasolve.problems.great_circles import great_circle_rays
from terasolve.problems.magnetic import magnetic
from terasolve.problems.rays import straight_rays
from terasolve.problems.surface_waves import finite_frequency
from terasolve.problems.survey import below, depth_weights, survey_grid
from terasolve.problems.synthetic import Problem, crosswell, gravity_survey, gridded_survey

__all__ = [
    "Problem",
    "below",
    "born",
    "causality",
    "classic",
    "convolution",
    "covariance",
    "crosswell",
    "depth_weights",
    "finite_frequency",
    "gravity",
    "gravity_survey",
    "great_circle_rays",
    "gridded_survey",
    "magnetic",
    "reciprocity",
    "straight_rays",
    "survey_grid",
]
