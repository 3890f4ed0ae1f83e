"""How far an approximate operator's solution is from the full matrix's, with no pass over that.

If the full matrix is K + E, the solution moves to first order by δ = H⁻¹ (Eᴴ r − Kᴴ E z), where r
is the residual. The operator supplies a stand-in for E, and a rough solve gives δ.
"""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.runner import Runner
from terasolve.errors import warn
from terasolve.operators.operator import Deviation
from terasolve.solvers.conjugate import Conjugate
from terasolve.solvers.statement import Statement
from terasolve.solvers.system import MatrixSystem, Steps

#: δ is wanted to a factor, not to digits.
_ROUGH = 0.5
_WARN_ABOVE, _AIM = 0.1, 0.05


class Disturbance:
    """E z and Eᴴ r, from one pass over the stand-in."""

    def __init__(
        self, deviation: Deviation, units: Statement, runner: Runner, z: Array, residual: Array
    ) -> None:
        stand_in = MatrixSystem(deviation.operator._passes(runner, resident=0), units)
        x = np.hstack([units.model(z), 0 * z])
        images, backs = stand_in.on_model(x, np.hstack([0 * residual, -residual]))
        self.image, self.push = images[:, :1].copy(), backs[:, 1:].copy()
        #: What is missing from low-rank factors would have held its own directions back.
        self.stiffness = 0.0
        if deviation.stiffness and self.push.any():
            pushed = stand_in.apply(self.push / norm(self.push), None)[0]
            self.stiffness = deviation.stiffness * norm(pushed) ** 2

    def shift(self, solver: Conjugate, image: Array, extra: Array | float = 0.0) -> Steps[Array]:
        """δ, given E z as the solver's system sees it."""
        rough = replace(solver, damping=solver.damping + self.stiffness, rtol=_ROUGH, watch=None)
        return (yield from rough.correct(-image, self.push + extra)).z


def relative_size(shift: Array, z: Array, statement: Statement) -> float:
    """δ as a share of the model that the user gets."""
    moved = norm(shift / statement.weights)
    return moved / float(np.hypot(norm(statement.model(z)), moved)) if moved else 0.0


def warn_if_large(error: float, deviation: Deviation | None, *, refined: bool) -> None:
    if error > _WARN_ABOVE and deviation is not None:
        first = "Better" if refined else "Pass refine=A, or"
        warn(
            f"The model may be {error:.0%} from the full matrix's, since the operator is too rough "
            f"for this damping. {first} {deviation.mend(error / _AIM)}."
        )
