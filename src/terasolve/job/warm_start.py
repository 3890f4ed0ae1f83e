"""Whether tonight's solve may start from the last run's model."""

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.job.history import History
from terasolve.job.inputs import Inputs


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
    model = history.last_model(inputs.A.grid._fingerprint)
    is_real = np.result_type(inputs.A.dtype, inputs.b).kind != "c"
    return None if model is None or (is_real and np.iscomplexobj(model)) else model
