"""From a table of field data to a problem: projection, ground, mesh, trend and weights."""

from terasolve.drivers.joint import Joint
from terasolve.surveys.survey import Survey
from terasolve.surveys.together import joint
from terasolve.surveys.tomography import Tomography
from terasolve.surveys.validation import HeldOut

__all__ = ["HeldOut", "Joint", "Survey", "Tomography", "joint"]
