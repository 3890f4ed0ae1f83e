"""How far an approximate operator's minimum is from the full matrix's, with no pass over that.

The operator supplies a stand-in for each part of its error E, and a rough solve with that added
shows how far the model would move. A compression's stand-in is as large as E. That of low-rank
factors is the first few triplets that were dropped, whose move is extrapolated to all of them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.drivers.correction import corrected
from terasolve.drivers.statement import Problem
from terasolve.operators.maps import Sum
from terasolve.solvers.solver import Appraiser, Goal

#: The move is wanted to a factor, not to digits.
_ROUGH = 0.5
#: Advice aims well under the warning, since a large error falls more slowly than the tol.
_WARN_ABOVE, _AIM = 0.1, 0.025
#: Data fall as this power of their singular values: 1 for a white model's signal, 0 for noise.
#: On gravity, tomography and the classic problems, 0.5 says up to 2.3 times too much, 1 too little.
_DATA_FALL = 0.75


@dataclass(frozen=True)
class ModelError:
    #: Relative to x − prior.
    size: float = 0.0
    #: Advice on how to shrink it by a factor.
    mend: Callable[[float], str] | None = None

    def warning(self, *, refined: bool) -> str | None:
        if self.size <= _WARN_ABOVE or self.mend is None:
            return None
        return (
            f"The model may be {self.size:.0%} from the full matrix's, since the operator is too "
            f"rough for this damping. {'Better' if refined else 'Pass refine=A, or'} "
            f"{self.mend(self.size / _AIM)}."
        )


def model_error(problem: Problem, z: Array, known: Appraiser, iterations: int) -> ModelError:
    """Of the model z, whose own solve took so many iterations."""
    runner, objective, now = problem.settings.runner, known.objective, known.now
    most = min(problem.goal.max_iterations, 100 + iterations)
    goal, errors = Goal(1e-3 * problem.goal.rtol, most, _ROUGH), objective.K.error(runner)
    if all(error.share for error in errors):
        # Factors of a run of rows know nothing of the whole operator's error.
        errors += [error for error in problem.objective.K.error(runner) if not error.share]
    if not errors:
        return ModelError()
    if not now.settled:
        now = known.solver.minimise(objective, replace(goal, share=0.01), replace(now, history=[]))
    # The data were reduced by the approximate matrix's image of this much of the prior.
    rest = problem.split_prior()[1]
    missed = {
        bool(own.share): own.stand_in.forward(rest * problem.matrix.weights)
        for own in (problem.best.error(runner) if rest.any() else ())
    }
    problem.settings.tally.passes += False in missed

    def length(change: Array) -> float:
        return norm(problem.change(known.to_z(change)))

    sizes, lacking = [], length(now.z - known.now.z)
    for error in errors:
        E, d = error.stand_in, objective.d - missed.pop(bool(error.share), 0)
        if error.share:
            moved = replace(objective, K=Sum(objective.K, E), d=d)
        else:
            moved = replace(corrected(objective, now, E.both, 0), d=d)
            problem.settings.tally.passes += 1
        shift = known.solver.minimise(moved, goal, replace(now, history=[])).z - now.z
        sizes.append(length(shift))
        if error.share:
            unfitted = norm(E.adjoint(now.residual + objective.d - d + E.forward(now.z)))
            sizes[-1] *= _extrapolation(error.share, norm(E.fused(shift)[1]) / (unfitted or 1.0))
    size, worst = math.hypot(lacking, *sizes), errors[int(np.argmax(sizes))]
    return ModelError(size / (math.hypot(norm(problem.change(z)), size) or 1.0), worst.mend)


def _extrapolation(share: float, passed: float) -> float:
    """The move that all dropped triplets make, over that of the first, which hold a share of ‖E‖².

    Each further group of as many is taken to hold that share of the rest. The filter factor of
    the first, ``passed``, gives the damping λ that they feel. A group of squared singular value t
    moves the model by √t/(t + λ) times its data, which fall as a power of √t.
    """
    # One group stands for a run of them, where there are very many.
    run, passed = max(1.0, 0.01 / share), min(passed, 0.999)
    t = (1 - share) ** np.arange(0, 10 / share, run)
    return math.sqrt(run) * norm(t ** ((1 + _DATA_FALL) / 2) / (passed * t + 1 - passed))
