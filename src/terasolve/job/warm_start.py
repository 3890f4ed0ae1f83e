"""Whether tonight's solve may start from the last run's model."""

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.arguments import NAMED
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.job.history import History
from terasolve.job.inputs import Inputs
from terasolve.spaces.space import Space


def last_model_to_start_from(
    history: History, inputs: Inputs, given: Options, form: Outline
) -> Array | None:
    """The latest run's model, if starting from it can save passes and cannot change the answer.

    Parameters
    ----------
    history : History
    inputs : Inputs
    given : Options
        Those of tonight's solve. An ``x0`` among them is the user's, and is not replaced.
    form : Outline
        Of those options. It knows whether the method, the rule and the terms can use a start.
    """
    is_convex = given.norm >= 1
    if given.x0 is not None or not (is_convex and form.starts_from_x0):
        return None
    if not _reaches_every_unknown(given, form, inputs.A.grid):
        return None
    model = history.last_model(inputs.A.grid._fingerprint)
    is_real = np.result_type(inputs.A.dtype, inputs.b).kind != "c"
    return None if model is None or (is_real and np.iscomplexobj(model)) else model


def _reaches_every_unknown(given: Options, form: Outline, space: Space) -> bool:
    """Whether the penalties are sure to act on the whole model.

    Otherwise many models may be minima, and a start would keep what the data no longer say. A
    named roughness leaves out the columns beside the grid, and a user's own may leave out any.
    """
    names = {term.name for term in form.terms}
    operators = [penalty.operator for penalty in given.penalties or () if penalty.weight]
    if "smoothing" in names:
        operators.append("gradient" if given.roughness is None else given.roughness)
    named = any(isinstance(own, str) and own in NAMED for own in operators)
    return "damping" in names or (named and len(space.parts) == 1)
