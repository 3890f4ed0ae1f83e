"""Rules that choose a parameter from the data (Luiken, 2021, ch. 3; Hogue, 2020, §2.4)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize

from terasolve.arrays import Array
from terasolve.objective.terms import Objective
from terasolve.solvers.spectrum import Measures, Spectrum

DISCREPANCY = "discrepancy"
#: What each rule minimises. The discrepancy principle looks for a zero instead.
CRITERIA: dict[str, Callable[[Measures], Array]] = {
    DISCREPANCY: lambda t: t.misfit / t.rows - 1,
    "gcv": lambda t: t.rows * t.misfit / np.maximum(t.rows - t.freedom, 1e-9) ** 2,
    "upre": lambda t: (t.misfit + 2 * t.freedom) / t.rows - 1,
    "lcurve": lambda t: -t.curvature,
    "reginska": lambda t: t.misfit * t.size,
    "quasi-optimality": lambda t: t.change,
}
#: These take the weighted noise to have variance 1.
NEED_SIGMA = (DISCREPANCY, "upre")
NEED_TRACE = ("gcv", "upre")
#: These tend to a false optimum outside the range of the squared singular values.
HEURISTIC = ("lcurve", "reginska", "quasi-optimality")

OUT_OF_REACH = (
    "The noise level cannot be reached: the best fit has chi2 {:.3g}. Check sigma and any bounds, "
    "look for outliers, or lower the other weights."
)
PRIOR_FITS = "The prior alone fits the data to chi2 {:.3g}. Check that sigma is not too large."

_POINTS_A_DECADE = 12
#: How far beyond the singular values the other rules look.
_MARGIN = 1e6
#: How far under its first optimum a wary rule looks for a better one, as a sweep about does.
_DECADES_BEYOND = 2


@dataclass(frozen=True)
class Rule:
    """The name of a term, and of the rule that is to choose its weight."""

    term: str
    name: str


@dataclass(frozen=True, repr=False, eq=False)
class Curve:
    """The sweep behind a chosen parameter.

    Attributes
    ----------
    rule : str
    parameter : str
        ``"damping"``, ``"smoothing"``, ``"truncation"``, or ``"penalties[0]"`` and so on.
    chosen : float
    values, chi2, norm, criterion : arrays
        The parameter's values; and at each, χ², the norm that the parameter weighs, and what the
        rule minimises.
    chi2_bounds, norm_bounds : arrays of shape (2, len(values)), or None
        Gauss and Gauss–Radau bounds, from a Golub–Kahan sweep. With smoothing, the first include
        the smoothing term.
    power : float
        The p of ``norm``. 1 makes this the Pareto curve.
    """

    rule: str
    parameter: str
    chosen: float
    values: Array
    chi2: Array
    norm: Array
    criterion: Array
    chi2_bounds: Array | None = None
    norm_bounds: Array | None = None
    power: float = 2

    def __repr__(self) -> str:
        return f"<Curve: {self.rule} chose {self.parameter} {self.chosen:.4g}>"


@dataclass(frozen=True)
class Choice:
    curve: Curve
    #: Why the value is only a fallback, if it is.
    doubt: str | None
    #: Whether rounding may have hidden the right value, which solves could still find.
    may_have_missed: bool = False


def search_range(rule: str, spectrum: Spectrum, floor: float) -> Array:
    """Values to try, down to ``floor`` times the largest squared singular value."""
    points = spectrum.turning_points
    high = float(points.max()) if points.size else 1.0
    low = float(points.min()) if points.size else 1.0
    margin = 1.0 if rule in HEURISTIC else _MARGIN
    low, high = max(low / margin, floor * high, spectrum.least), high * margin
    high = max(high, 10 * low)
    return np.geomspace(low, high, max(3, int(_POINTS_A_DECADE * np.log10(high / low))))


def _criterion(log_weight: float, rule: Rule, spectrum: Spectrum, rows: float, free: int) -> float:
    """What the rule minimises at this weight. The discrepancy rule looks for its root instead."""
    return float(CRITERIA[rule.name](spectrum.measures(np.exp([log_weight]), rows, free))[0])


def choose(rule: Rule, spectrum: Spectrum, values: Array, objective: Objective) -> Choice:
    """The rule's best interior optimum among rising ``values``, refined between them."""
    # SciPy keeps the function in a reference cycle, so a closure would keep the matrix loaded.
    known = rule, spectrum, objective.rows, objective.free
    measures, logs = spectrum.measures(values, objective.rows, objective.free), np.log(values)
    # A Gram matrix gives the curve all the way down to where the data are interpolated.
    index, doubt = best_index(rule, measures, wary=spectrum.least > 0)
    chosen = float(values[index])
    if doubt is None and rule.name == DISCREPANCY:
        chosen = float(np.exp(scipy.optimize.brentq(_criterion, *logs[index : index + 2], known)))
    elif doubt is None:
        bounds = logs[index - 1], logs[index + 1]
        found = scipy.optimize.minimize_scalar(
            _criterion, bounds=bounds, args=known, options={"xatol": 1e-6}
        )
        chosen = float(np.exp(found.x))
    return Choice(curve_of(rule, chosen, values, measures), doubt)


def truncate(name: str, misfits: Array, sizes: Array, rows: float) -> Choice:
    """The number of terms, from the misfit and squared norm with the first one, two and so on."""
    rule, counts = Rule("truncation", name), np.arange(sizes.size, 0, -1)
    change = np.diff(sizes, prepend=0)
    measures = Measures(misfits[::-1], sizes[::-1], counts, change[::-1], 0 * sizes, rows)
    index, doubt = best_index(rule, measures) if sizes.any() else (-1, None)
    return Choice(curve_of(rule, float(counts[index]), counts, measures), doubt)


def nothing_to_fit(rule: Rule, objective: Objective) -> Choice:
    """Kᴴ d is zero, so the prior is the answer whatever the weight."""
    one = np.ones(1)
    chi2 = one * objective.chi2(objective.d)
    return Choice(Curve(rule.name, rule.term, 1.0, one, chi2, 0 * one, 0 * one), None)


def curve_of(rule: Rule, chosen: float, values: Array, measures: Measures) -> Curve:
    chi2, norms = measures.misfit / measures.rows, np.sqrt(measures.size)
    return Curve(rule.name, rule.term, chosen, values, chi2, norms, CRITERIA[rule.name](measures))


def best_index(given: Rule, measures: Measures, *, wary: bool = False) -> tuple[int, str | None]:
    """Where the rule is met, among measures in order of rising regularization; or a fallback.

    A ``wary`` rule passes over dips far under its first, where outliers or chance are fitted.
    """
    rule, parameter = given.name, given.term
    score, chi2 = CRITERIA[rule](measures), measures.misfit / measures.rows
    # The most regularization that still fits as well as none does.
    levelled = int(np.flatnonzero(chi2 <= max(1.01 * chi2.min(), 1e-12 * chi2.max()))[-1])
    if rule == DISCREPANCY:
        if score.min() > 0:
            return levelled, OUT_OF_REACH.format(chi2.min())
        if score[-1] <= 0:
            return score.size - 1, PRIOR_FITS.format(chi2[-1])
        return int(np.flatnonzero(score <= 0)[-1]), None
    # A dip counts if the score rises on both sides of it by more than rounding.
    before, after = np.maximum.accumulate(score), np.maximum.accumulate(score[::-1])[::-1]
    deep = np.minimum(before, after) - score > 1e-7 * np.abs(score)
    dips = 1 + np.flatnonzero((score[1:-1] <= score[:-2]) & (score[1:-1] <= score[2:]) & deep[1:-1])
    if rule == "lcurve":
        dips = dips[score[dips] < 0]
    if wary and dips.size:
        dips = dips[dips >= dips[-1] - _DECADES_BEYOND * _POINTS_A_DECADE]
    if rule == "gcv" and dips.size:
        # GCV is flat at weak regularization, where chance digs dips worth a few degrees of freedom.
        dips = dips[score[dips] <= score[dips].min() * (1 + 4 / measures.rows)][-1:]
    if dips.size:
        return int(dips[np.argmin(score[dips])]), None
    upward = rule in NEED_TRACE and score[-1] < score[0]
    fallback = "the prior" if upward else "the closest fit"
    return score.size - 1 if upward else levelled, (
        f"The rule {rule!r} has no interior optimum, so {fallback} is returned. Give the "
        f"{parameter} as a number, or try another rule."
    )
