"""Choosing the weight of a convex penalty along its Pareto curve: misfit against norm."""

import numpy as np

from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.rules import DISCREPANCY, Choice, Curve
from terasolve.solvers.sparse.quadratic import Convex, Quadratic

RULES = (DISCREPANCY, "lcurve")
#: Points on the way need only their χ² right, and χ² = 1 is met this closely.
_RTOL, _CHI2_SLACK = 1e-3, 0.005
_STEP, _MOST_POINTS = 10**0.5, 30


def trace(
    solver: Convex, smooth: Quadratic, rule: str, parameter: str, first: float, power: float
) -> Choice:
    """Follow the curve from the weight ``first``, each solve starting from the last."""
    points: dict[float, tuple[float, float]] = {}

    def fit(weight: float) -> float:
        now: Iterate = solver.minimise(smooth, weight, _RTOL)
        points[weight] = smooth.system.statement.chi2(now.residual), solver.size(now.z)
        return points[weight][0]

    weights, chi2 = [first], [fit(first)]
    upward = rule == DISCREPANCY and chi2[0] < 1
    while len(weights) < _MOST_POINTS and (rule != DISCREPANCY or (chi2[-1] < 1) == upward):
        weights.append(weights[-1] * (_STEP if upward else 1 / _STEP))
        chi2.append(fit(weights[-1]))
        if _levelled(chi2, rule):
            break
    chosen, doubt = weights[-1], None
    if rule == DISCREPANCY and (chi2[-1] < 1) == upward:
        doubt = (
            f"The prior alone fits the data to chi2 {chi2[-1]:.3g}. Check sigma."
            if upward
            else f"The noise level cannot be reached: the best fit has chi2 {chi2[-1]:.3g}. "
            "Check sigma and the bounds."
        )
    elif rule == DISCREPANCY:
        ends = sorted(weights[-2:])
        while abs(points[chosen][0] - 1) > _CHI2_SLACK and ends[1] > 1.001 * ends[0]:
            logs = np.log([max(points[weight][0], 1e-12) for weight in ends])
            chosen = ends[0] * (ends[1] / ends[0]) ** np.clip(
                logs[0] / (logs[0] - logs[1]), 0.1, 0.9
            )
            ends[fit(chosen) > 1] = chosen
    values = np.array(sorted(points))
    fits, sizes = np.array([points[weight] for weight in values]).T
    score = fits - 1
    if rule != DISCREPANCY:
        # The corner lies farthest below the line between the ends, with the misfit on a log scale.
        across, up = ((v - v.min()) / (np.ptp(v) or 1.0) for v in (sizes, np.log(fits + 1e-300)))
        score = across + up - 1
        chosen = values[score.argmin()]
    curve = Curve(rule, parameter, float(chosen), values, fits, sizes, score, power=power)
    return Choice(curve, doubt)


def _levelled(chi2: list[float], rule: str) -> bool:
    """Whether the last decade of the weight has hardly changed the fit."""
    first, before, last = np.sqrt([chi2[0], chi2[max(len(chi2) - 3, 0)], chi2[-1]])
    # At its upper end the curve is level too, so it must have left that.
    moving = len(chi2) > 8 or (len(chi2) > 2 and abs(last - first) > 0.05 * first)
    slack = 0.01 * last if rule == DISCREPANCY else max(0.1 * last, 0.01 * first)
    return bool(moving and abs(before - last) <= slack)
