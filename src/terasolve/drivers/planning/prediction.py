"""What sample rows and their data say of a solve, before any pass is made."""

import math
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.drivers import rules
from terasolve.drivers.statement import Problem
from terasolve.operators.operator import Operator
from terasolve.operators.sample import glimpse
from terasolve.solvers.spectrum import Spectrum

#: The model error over tol, at the discrepancy rule's damping. On gravity it is estimated as 0.9
#: to 1.3, from 256 to 120,000 rows and 0.2 to 5 % of noise. Other rules damp less.
_GAIN_AT_DISCREPANCY, _GAIN_AT_OTHER_RULES = 1.3, 2.6
#: A rule's damping grows as this power of the rows: 0.69 to 0.72 in the same runs.
_DAMPING_GROWTH = 0.7
#: Iterations for each factor e of accuracy, over the root of the Hessian's condition number.
_ITERATIONS = 0.17
#: Rows may be wrong by so many times the noise's share of the data. On a Gaussian blur, the
#: discrepancy rule chose a damping far too small from about 2 on.
_OF_THE_NOISE = 0.6
#: Of `Glimpse.roughness`. Rows under it compress, whatever the columns are.
_SMOOTH = 0.7


@dataclass(frozen=True)
class Prediction:
    #: The model error that a row error brings, over that row error.
    gain: float
    #: The root of the condition number of the Hessian.
    stiffness: float
    smooth: bool
    #: A rougher tol would hide the noise level from a rule that looks for it.
    roughest: float = 1.0

    def iterations(self, rtol: float) -> int:
        """Of conjugate gradients."""
        return math.ceil(_ITERATIONS * self.stiffness * -math.log(rtol)) + 2


def predict(problem: Problem, b: Array, rows_from: Operator) -> Prediction:
    """``rows_from`` is the problem's matrix, or stands for its first rows.

    The model error goes with ‖A − M‖/√damping. Its size at a rule's damping hardly varies, so the
    sample has only to say how far a given damping is from that. Other terms are taken to act as a
    rule's damping would.
    """
    K, prior = problem.matrix, None if problem.prior is None else problem.prior[:, 0]
    b = K.unfitted(b * K.precision) / K.precision
    seen = glimpse(rows_from, K.weights[:, 0], prior, problem.settings.runner)
    precision, share = K.precision[seen.rows], seen.rows.size / K.shape[0]
    smooth = bool(np.median(seen.roughness) < _SMOOTH)
    F = seen.folded * precision
    squares, U = np.linalg.eigh(F @ adjoint_of(F))
    d = adjoint_of(U) @ ((b[seen.rows] - seen.image[:, None]) * precision)
    # Where the columns of b differ, the strongest asks the most.
    d, s = d[:, [np.linalg.norm(d, axis=0).argmax()]], np.sqrt(np.maximum(squares, 0))
    if not (s * d[:, 0]).any():
        return Prediction(_GAIN_AT_OTHER_RULES, 1.0, smooth)
    rule, noise_known = problem.rule, problem.outline.knows_noise
    name = rules.DISCREPANCY if noise_known else "gcv"
    values = squares[-1] * np.geomspace(1e-10, 1, 121)
    measures = Spectrum.of_svd(s, d, 0.0).measures(values, len(d), 0)
    index, doubt = rules.best_index(rules.Rule("damping", name), measures)
    damping = ruled = values[index] / share**_DAMPING_GROWTH
    fitting = noise_known and (rule is None or rule.name == rules.DISCREPANCY)
    gain = _GAIN_AT_DISCREPANCY if fitting else _GAIN_AT_OTHER_RULES
    if doubt and not noise_known:
        # So few rows can be fitted without noise showing. It is then taken as 1 % of the data.
        fits = measures.misfit <= 1e-4 * measures.misfit[-1]
        damping = ruled = values[fits].max(initial=values[0]) / share**_DAMPING_GROWTH
    if problem.objective.damping and not (rule and rule.term == "damping"):
        damping = problem.objective.damping
        alone = not any(term.operator for term in problem.objective.terms)
        gain *= max(1.0, ruled / damping) ** 0.5 if alone else 1.0
    signal = np.mean(np.abs(d) ** 2)
    if prior is None:
        signal = np.mean(np.abs(b * K.precision) ** 2, axis=0).max()
    roughest = (
        _OF_THE_NOISE / signal**0.5 if noise_known and (rule or problem.outline.focusing) else 1
    )
    stiffness = float(1 + squares[-1] / share / damping) ** 0.5
    return Prediction(float(gain), stiffness, smooth, float(roughest))
