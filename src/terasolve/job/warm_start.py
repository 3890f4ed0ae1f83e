"""Whether tonight's solve may start from the last run's model."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline
from terasolve.job.history import History
from terasolve.job.inputs import Inputs
from terasolve.job.kinds import idle


def last_model_to_start_from(
    history: History, inputs: Inputs, given: Options, *, low_rank: bool
) -> Array | None:
    """The latest run's model, if starting from it can save passes and cannot change the answer.

    Parameters
    ----------
    history : History
    inputs : Inputs
    given : Options
        Those of tonight's solve. An ``x0`` among them is the user's, and is not replaced.
    low_rank : bool
        Whether the solve's matrix is a set of low-rank factors.
    """
    if given.x0 is not None:
        return None
    rows, columns = inputs.A.shape
    form = outline(replace(given, x0=np.zeros(columns)), low_rank=low_rank)
    is_convex = not form.focusing and given.norm >= 1
    # Without regularization a wide matrix has many minima, and a solve finds one near its start.
    is_regularized = any(term.name not in ("bounds", "constraint") for term in form.terms)
    if not is_convex or (rows < columns and not is_regularized) or "x0" in idle(form):
        return None
    model = history.last_model(inputs.A.grid._fingerprint)
    is_real = np.result_type(inputs.A.dtype, inputs.b).kind != "c"
    return None if model is None or (is_real and np.iscomplexobj(model)) else model
