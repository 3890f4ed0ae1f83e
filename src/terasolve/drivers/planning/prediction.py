"""What sample rows and their data say of a solve: its iterations, and the effect of a row error."""

import math
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.drivers import rules
from terasolve.drivers.columns import columns_at_once
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.drivers.planning.sampling import RowSample
from terasolve.drivers.refine import SPARE_FORESEEN, SPARE_SEEN
from terasolve.drivers.statement import Problem
from terasolve.operators.operator import Operator
from terasolve.solvers.choice import METHODS
from terasolve.solvers.hessian.entries import nuisance_fits
from terasolve.solvers.quadratic.conjugate import expected_steps
from terasolve.solvers.spectrum import Spectrum

#: The model error over tol, at the discrepancy rule's damping. On gravity it is estimated as 0.9
#: to 1.3, from 256 to 120,000 rows and 0.2 to 5 % of noise. Other rules damp less.
_GAIN_AT_DISCREPANCY, _GAIN_AT_OTHER_RULES = 1.3, 2.6
#: Rows that are so many times longer than what tells them apart have a large common part. The
#: model error over tol is then the second number times that ratio, as measured on smooth rows
#: with a constant added, at ratios of 9 and 27.
_COMMON_PART, _GAIN_OF_COMMON_PART = 10, 0.5
#: Fewer rows than this may be alike by chance.
_ROWS_TO_COMPARE = 16
#: A rule's damping grows as this power of the number of rows: 0.69 to 0.72 in the same runs.
_DAMPING_GROWTH = 0.7
#: Rows may be wrong by so many times the noise's share of the data. On a Gaussian blur, the
#: discrepancy rule chose a damping far too small from about 2 on.
_OF_THE_NOISE = 0.6
#: Conjugate gradients take so many more iterations than their condition number says: to start, to
#: confirm, and for what a sample does not show.
_LEAST_ITERATIONS = 8
#: An objective that is not a sum of squares takes about so many times the passes.
_NOT_SQUARES = 4
#: A smoothing, or another penalty on an operator, takes about so many times the passes: 1.6 on
#: gravity, 4 on T+ and under total variation, and 9 on N.
_WITH_ROUGHNESS = 3
#: The passes of a direct solve once it has its Gram matrix, and of a method that sketches.
_CORRECTING_PASSES, _SKETCH_PASSES = 3, 5
#: Dropping outliers takes about so many solves.
OUTLIER_ROUNDS = 3
#: No refinement is expected if the predicted model error is under this share of rtol.
MARGIN = 0.75
#: A pass of refinement multiplies the model error by about so many times its first value. For an
#: objective that is not a sum of squares, the factor is no smaller than the second number.
_REFINEMENT_RATE, _LEAST_RATE_IF_NOT_SQUARES = 5, 0.2


@dataclass(frozen=True)
class Prediction:
    """How hard a problem is."""

    #: The relative model error that a relative row error brings, over that row error.
    gain: float
    #: The root of the condition number of the Hessian of the misfit and the damping.
    stiffness: float
    #: A larger tol would hide the noise level from a rule that looks for it.
    largest_tol: float = 1.0


def predict(problem: Problem, b: Array, sample: RowSample, rows: int) -> Prediction:
    """Predict from a sample of the problem's rows, for a matrix that has ``rows`` such rows.

    The model error goes with ‖A − M‖/√damping. Its size at a rule's damping hardly varies, so the
    sample has only to say how far a given damping is from that. Other terms are taken to act as a
    rule's damping would. ``b`` has a column for each right-hand side.
    """
    K, rule, noise_known = problem.matrix, problem.rule, problem.outline.knows_noise
    b = K.unfitted(b * K.precision) / K.precision
    precision, share = K.precision[sample.rows], sample.rows.size / rows
    folded = sample.folded * precision
    gram = folded @ adjoint_of(folded)
    squares, vectors = np.linalg.eigh(gram)
    squares = np.maximum(squares, 0)
    d = adjoint_of(vectors) @ ((b[sample.rows] - sample.prior_image[:, None]) * precision)
    # Where the columns of b differ, the strongest asks the most.
    d = d[:, [np.linalg.norm(d, axis=0).argmax()]]
    if not (squares * d[:, 0]).any():
        return Prediction(_GAIN_AT_OTHER_RULES, 1.0)

    damping = by_rule = _damping_by_rule(squares, d, noise_known) / share**_DAMPING_GROWTH
    fitting = noise_known and (rule is None or rule.name == rules.DISCREPANCY)
    gain = _GAIN_AT_DISCREPANCY if fitting else _GAIN_AT_OTHER_RULES
    if problem.objective.damping and not (rule and rule.term == "damping"):
        damping = problem.objective.damping
        if not any(term.operator for term in problem.objective.terms):
            gain *= max(1.0, by_rule / damping) ** 0.5
    if (ratio := _length_over_differences(sample.folded)) > _COMMON_PART:
        gain = max(gain, _GAIN_OF_COMMON_PART * ratio)

    # Only what the rows have in common grows with their number.
    longest_row = gram.diagonal().real.max()
    largest = longest_row + max(squares[-1] - longest_row, 0) / share
    stiffness = float(1 + largest / damping) ** 0.5
    if not (noise_known and (rule or problem.outline.focusing)):
        return Prediction(float(gain), stiffness)
    signal = np.mean(np.abs(b * K.precision if problem.prior is None else d) ** 2, axis=0).max()
    return Prediction(float(gain), stiffness, float(_OF_THE_NOISE / signal**0.5))


def _length_over_differences(rows: Array) -> float:
    """How many times longer rows are than what is left of them without their common direction.

    A tol is relative to the whole row, but the model is resolved by what is left.
    """
    lengths = np.linalg.norm(rows, axis=1)
    units = rows[lengths > 0] / lengths[lengths > 0, None]
    if len(units) < _ROWS_TO_COMPARE:
        return 1.0
    common = np.linalg.eigvalsh(units @ adjoint_of(units))[-1] / len(units)
    return float(max(1 - common, 1e-12) ** -0.5)


def _damping_by_rule(squares: Array, d: Array, noise_known: bool) -> float:
    """The default rule's damping for the sample, from its squared singular values and Uᴴ d."""
    values = squares[-1] * np.geomspace(1e-10, 1, 121)
    measures = Spectrum.of_svd(np.sqrt(squares), d, 0.0).measures(values, len(d), 0)
    rule = rules.Rule("damping", rules.DISCREPANCY if noise_known else "gcv")
    index, doubt = rules.best_index(rule, measures)
    if doubt and not noise_known:
        # So few rows can be fitted without noise showing. It is then taken as 1 % of the data.
        return float(values[measures.misfit <= 1e-4 * measures.misfit[-1]].max(initial=values[0]))
    return float(values[index])


def works_on_factors(form: Outline, options: Options) -> bool:
    """Whether the method solves with a sketch or with factors, and not with the matrix itself."""
    own = form.method in ("lsrn", "pseudoinverse") or "factors" in METHODS[form.method].accepts
    return own or (options.rank is not None and not form.focusing)


def expected_passes(
    prediction: Prediction,
    form: Outline,
    options: Options,
    problem: Problem,
    A: Operator,
    columns: int,
) -> int:
    """How many passes a solve should make over a matrix like ``A``, for so many columns of data."""
    # A product and its adjoint take a pass each where nuisance columns are fitted between them.
    each, shared = 1 if options.nuisance is None else 2, 0
    if form.method == "direct":
        passes, shared = _CORRECTING_PASSES, _passes_for_gram_matrix(A, problem, each)
    elif works_on_factors(form, options):
        passes = _SKETCH_PASSES
    else:
        passes = min(expected_iterations(prediction, problem.goal.rtol), 2 * min(A.shape))
        passes *= 1 if form.squares else _NOT_SQUARES
        passes *= _WITH_ROUGHNESS if any(term.operator for term in form.terms) else 1
        passes = min(passes, options.max_iterations or passes) if not form.focusing else passes
    groups = math.ceil(columns / columns_at_once(problem))
    return (shared + each * passes * groups) * (OUTLIER_ROUNDS if options.outliers else 1)


def _passes_for_gram_matrix(A: Operator, problem: Problem, each: int) -> int:
    """One pass will do for plain rows that are short, or that fit in memory in double precision.
    Otherwise unit vectors go through the matrix in batches, as in `solvers.hessian.entries`."""
    (m, n), spare = A.shape, problem.settings.spare
    by_entries = not any(A._bases) and nuisance_fits(problem.matrix, problem.settings)
    if by_entries and (n <= m or 16 * m * n <= spare):
        return 1
    return each * math.ceil(min(m, n) / max(1, spare // (64 * (m + n))))


def expected_iterations(prediction: Prediction, rtol: float) -> int:
    """How many iterations conjugate gradients should take on a sum of squares."""
    return math.ceil(expected_steps(prediction.stiffness, rtol)) + _LEAST_ITERATIONS


def expected_refinements(error: float, rtol: float, *, squares: bool) -> int:
    """How many passes over the full matrix should take a model error of under 0.2 to rtol."""
    if error <= MARGIN * rtol:
        return 0
    rate = max(_REFINEMENT_RATE * error, 0 if squares else _LEAST_RATE_IF_NOT_SQUARES)
    if squares and SPARE_FORESEEN * rate * error <= rtol:
        return 1
    return max(2, math.ceil(math.log(rtol / error / SPARE_SEEN, min(rate, 0.9))))
