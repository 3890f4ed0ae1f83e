"""The full matrix's own minimum, for any objective, in a few passes over that matrix.

Each pass measures the operator's error at the last model and at its multiplier in data space. The
objective is then minimised again, with the operator put right in every direction measured so far.
Working on both sides is what makes this fast: the error shrinks by ‖E‖/√damping a pass (Björck,
1967), where a correction in model space alone would shrink it by ‖E‖ ‖K‖/damping. Remembering the
earlier directions makes it converge even when that is over 1.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.drivers.correction import corrected
from terasolve.drivers.rules import Curve
from terasolve.objective.features import NOT_QUADRATIC, features
from terasolve.objective.terms import Objective
from terasolve.operators.maps import LinearMap
from terasolve.solvers.quadratic.conjugate import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver

#: Each correction is itself only as good as the approximate matrix.
CORRECTION_SHARE = 0.01
#: Unless ``max_iterations`` is lower. Refinement that needs more wants a better operator.
_MOST_PASSES = 50
#: Passes after which a discrepancy weight is left alone, and how near χ² = 1 is near enough.
_TUNING_PASSES, _CHI2_SLACK = 3, 0.005
#: Where solves are cheap, the first pass takes χ² nearer: to rtol, or to this.
_LEAST_SLACK = 1e-4
#: The last rate is trusted with this factor to spare, and a foreseen one, which was 1.0 to 1.3
#: times the true one on gravity and two classic problems, with that.
SPARE_SEEN, SPARE_FORESEEN = 3, 1.5
#: Moves that do not shrink at all are rounding errors, or a run that will not converge.
_SLOWEST = 0.9
#: A rate is wanted to a factor, not to digits.
_ROUGH = Goal(0.5, 1000)


def refinements(
    solver: Solver,
    objective: Objective,
    full: LinearMap,
    now: Iterate,
    goal: Goal,
    tuning: Curve | None,
) -> Iterator[tuple[Iterate, Objective]]:
    """After each pass over ``full``. ``tuning``'s weight moves until that fits the data."""
    base, history, last = objective.K, list(now.history), 0.0
    inner = Goal(0.3 * goal.rtol, max(goal.max_iterations, 1000), CORRECTION_SHARE)
    squares, start = not features(objective) & NOT_QUADRATIC, (objective, now)

    def measure(z: Array, y: Array) -> tuple[Array, Array]:
        (image, back), (own_image, own_back) = full.both(z, y), base.both(z, y)
        return image - own_image, back - own_back

    while True:
        objective = corrected(objective, now, measure, solver.settings.spare // 8)
        new = solver.minimise(objective, inner, replace(now, history=[]))
        first = new.history[0][1] if new.history else new.error
        cheap = isinstance(solver, Iterative) and solver.krylov and not history
        slack = float(np.clip(goal.rtol, _LEAST_SLACK, _CHI2_SLACK)) if cheap else _CHI2_SLACK
        for _ in range(3 if len(history) < _TUNING_PASSES else 0):
            if tuning is None or abs((fit := objective.fit(new.residual)) - 1) <= slack:
                break
            weight = _towards_fit(tuning, objective.weight(tuning.parameter), fit)
            objective, first, last = objective.changed(tuning.parameter, weight=weight), 1.0, 0.0
            new = solver.minimise(objective, inner, replace(new, history=[]))
        # The move is the error before it, and a rate gives the error after it. Other objectives
        # are judged at the very point that was measured.
        moved = norm(new.z - now.z) / (norm(new.z) or 1.0)
        rate = SPARE_SEEN * moved / last if last else 1.0
        # A rate is at least twice the first move, so it is foreseen only where it may be enough.
        if not history and 2 * moved**2 <= goal.rtol < moved and isinstance(solver, Iterative):
            rate = SPARE_FORESEEN * _foreseen_rate(solver, *start)
        # Where the moves shrink slowly, those to come add up to more than the last.
        shrinking = min(moved / last, _SLOWEST) if last else 0.0
        error = moved * max(min(1.0, rate), shrinking / (1 - shrinking)) if squares else first
        if squares and new.converged and error <= goal.rtol < new.error:
            new = solver.minimise(objective, replace(inner, share=0), replace(new, history=[]))
        error = max(error, new.error)
        history.append((objective.chi2(new.residual), error))
        done = error <= goal.rtol and new.converged
        now, last = replace(new, error=error, converged=done, history=history), moved
        yield now, objective
        # No more passes over the full matrix will help a solver that has stopped gaining.
        hopeless = not new.converged and first <= 2 * new.error
        if done or hopeless or len(history) >= min(goal.max_iterations, _MOST_PASSES):
            return


def _foreseen_rate(solver: Iterative, objective: Objective, now: Iterate) -> float:
    """Of the second move to the first, if the operator's stand-in for its error were that error.

    With it, one pass over the full matrix can be enough.
    """
    errors = objective.K.error(solver.settings.runner)
    if len(errors) != 1 or errors[0].share or not objective.damping:
        return 1.0
    z, r = now.z, now.residual
    sizes: list[float] = []
    for _ in range(2):
        if sizes:
            # The first pass has put the operator right along these.
            z, r = _apart(z, now.z), _apart(r, now.residual)
        image, back = errors[0].stand_in.both(z, r)
        if sizes:
            image, back = _apart(image, now.residual), _apart(back, now.z)
        move = solver.inverse(objective, _ROUGH, -objective.K.adjoint(image) - back)
        z, r = move.z, move.residual + image
        sizes.append(norm(z))
        if not (move.converged and sizes[-1]):
            return 1.0
    return sizes[1] / sizes[0]


def _apart(v: Array, other: Array) -> Array:
    unit = other / (norm(other) or 1.0)
    return np.asarray(v - unit * np.vdot(unit, v))


def _towards_fit(curve: Curve, weight: float, chi2: float) -> float:
    """The weight at which the curve, scaled to pass through this χ², crosses 1."""
    logs, fits, here = np.log(curve.values), np.log(curve.chi2 + 1e-300), np.log(weight)
    ends = np.clip([here - 0.5, here + 0.5], logs[0], logs[-1])
    slope = float(np.diff(np.interp(ends, logs, fits))[0] / np.ptp(ends)) if np.ptp(ends) else 1.0
    return float(weight * np.exp(np.clip(-np.log(chi2) / max(slope, 1e-3), -1, 1)))
