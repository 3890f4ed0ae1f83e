"""What the drivers hand back."""

from dataclasses import dataclass, field

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.certificate import Certificate
from terasolve.drivers.model_error import ModelError
from terasolve.drivers.rules import Curve
from terasolve.objective.terms import Objective
from terasolve.solvers.solver import Iterate


@dataclass(frozen=True)
class Outcome:
    #: Its residual is that of the user's operator, or of ``refine`` if that was given.
    now: Iterate
    #: With the weights that were used.
    objective: Objective
    certificate: Certificate
    model_error: ModelError
    curve: Curve | None = None
    doubts: tuple[str | None, ...] = ()
    #: The method that took over from the one that was chosen, if one did.
    method: str | None = None
    #: It was near enough without the refinement that it could have had.
    spared: bool = False
    #: Its refinement was too slow, and was given up for the plan to compress more finely.
    given_up: bool = False
    dropped: Array = field(default_factory=lambda: np.zeros(0, int))
    #: The residual that the rows were judged by. ``now``'s is 0 in those that were dropped.
    judged: Array | None = None
    #: The coefficients of the nuisance columns.
    nuisance: Array | None = None
    #: The user's data, as a column.
    b: Array | None = None
