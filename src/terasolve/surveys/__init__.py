"""From a table of field data to a problem: projection, ground, mesh, trend and weights."""

from terasolve.surveys.survey import Survey
from terasolve.surveys.validation import HeldOut

__all__ = ["HeldOut", "Survey"]
