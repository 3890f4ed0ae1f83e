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
from terasolve.drivers.certificate import Certificate, certified_minimum, certify
from terasolve.drivers.correction import corrected
from terasolve.drivers.rules import Curve
from terasolve.objective.features import NOT_QUADRATIC, features
from terasolve.objective.terms import Objective
from terasolve.operators.maps import LinearMap
from terasolve.solvers.hessian.lengths import lengths_of_matrix
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver

#: Each correction is itself only as good as the approximate matrix.
CORRECTION_SHARE = 0.01
#: Unless ``max_iterations`` is lower. Refinement that needs more wants a better operator.
_MOST_PASSES = 50
#: Passes after which a discrepancy weight is left alone, and how near χ² = 1 is near enough.
_TUNING_PASSES, _CHI2_SLACK = 3, 0.005
#: Where solves are cheap, the first pass takes χ² nearer: to rtol, or to this.
_LEAST_SLACK = 1e-4
#: The first passes may still be moving a weight, or taking heavy rows whole.
_PASSES_TO_JUDGE = 3
#: The last rate is trusted with this factor to spare, and a foreseen one, which was 1.0 to 1.3
#: times the true one on gravity and two classic problems, with that.
SPARE_SEEN, SPARE_FORESEEN = 3, 1.5
#: Moves that do not shrink at all are rounding errors, or a run that will not converge.
_SLOWEST = 0.9
#: A pass is slow if it leaves this share of the error.
_SLOW = 0.1
#: The moves tell the error while the operator's squared error is under this share of the curvature.
_ROUGHEST = 0.1
#: With no penalty to go by, the error is taken to be so many times the residual's relative change.
_UNKNOWN_GAIN = 1e3
#: The most rows that are taken whole from the full matrix.
_MOST_ROWS = 1024
#: A rate is wanted to a factor, not to digits.
_ROUGH = Goal(0.5, 1000)


def refinements(
    solver: Solver,
    objective: Objective,
    full: LinearMap,
    now: Iterate,
    goal: Goal,
    tuning: Curve | None,
) -> Iterator[tuple[Iterate, Objective, Certificate]]:
    """After each pass over ``full``. ``tuning``'s weight moves until that fits the data."""
    base, history, last = objective.K, list(now.history), 0.0
    inner = Goal(0.3 * goal.rtol, max(goal.max_iterations, 1000), CORRECTION_SHARE)
    squares, start = not features(objective) & NOT_QUADRATIC, (objective, now)
    room, exact = solver.settings.spare // 8, Goal(goal.rtol, inner.max_iterations)
    # The last is the length of the operator's error along the latest unit multiplier.
    heavy, slow, roughness = _HeavyRows(objective, room), False, 0.0

    def measure(z: Array, y: Array) -> tuple[Array, Array]:
        (image, back), (own_image, own_back) = full.both(z, y), base.both(z, y)
        nonlocal roughness
        roughness = norm(back[:, -1] - own_back[:, -1])
        return image - own_image, back - own_back

    while True:
        objective = corrected(objective, now, measure, room, heavy.next(slow=slow))
        least = now.curvature.least if now.curvature else 0.0
        now, checked = replace(now, history=[], settled=False, curvature=None), None
        if not squares:
            # The operator is exact at the very point that was measured, so it is judged there.
            now, checked = certify(solver, objective, now, exact)
        new = now if checked and checked.minimised else solver.minimise(objective, inner, now)
        cheap = isinstance(solver, Iterative) and solver.krylov and not history
        slack = float(np.clip(goal.rtol, _LEAST_SLACK, _CHI2_SLACK)) if cheap else _CHI2_SLACK
        for _ in range(3 if len(history) < _TUNING_PASSES + heavy.rounds else 0):
            if tuning is None or abs((fit := objective.fit(new.residual)) - 1) <= slack:
                break
            weight = _towards_fit(tuning, objective.weight(tuning.parameter), fit)
            objective, last = objective.changed(tuning.parameter, weight=weight), 0.0
            new, checked = solver.minimise(objective, inner, replace(new, history=[])), None
        moved, rate = norm(new.z - now.z) / (norm(new.z) or 1.0), None
        if not squares:
            error = checked.error if checked else 1.0
        else:
            # A rate is at least twice the first move, so it is foreseen only where it may do.
            foresee = not history and 2 * moved**2 <= goal.rtol < moved and not heavy.count
            if foresee and isinstance(solver, Iterative):
                rate = _foreseen_rate(solver, *start)
            unseen = _unseen_error(objective, now, new, roughness, least)
            if (error := max(_error_after(moved, last, rate), unseen)) <= goal.rtol:
                new, checked = certified_minimum(solver, objective, exact, replace(new, history=[]))
                moved = norm(new.z - now.z) / (norm(new.z) or 1.0)
                error = max(_error_after(moved, last, rate), unseen, checked.error)
        history.append((objective.chi2(new.residual), error))
        certificate = Certificate(error, goal.rtol)
        slow = moved > _SLOW * (last or 1.0) or (squares and error > 10 * moved)
        now, last = replace(new, error=error, history=history), moved
        yield now, objective, certificate
        # No more passes over the full matrix will help a solver that has stopped gaining.
        stuck = checked.error >= error if squares and checked else not new.settled
        hopeless = stuck and len(history) > 1 and error > history[-2][1] / 2
        most = min(goal.max_iterations, _MOST_PASSES)
        if certificate.minimised or hopeless or len(history) >= most:
            return


def is_too_slow(now: Iterate) -> bool:
    """Whether refinement has not even halved the error in each pass, as it does from 10 %."""
    passes = len(now.history)
    return passes >= _PASSES_TO_JUDGE and now.error > 0.5 ** (passes - 1)


def _error_after(moved: float, last: float, foreseen: float | None) -> float:
    """The error left by a move, which is itself the error before it, from the rate of the moves."""
    rate = SPARE_SEEN * moved / last if last else SPARE_FORESEEN * (foreseen or 1.0)
    # Where the moves shrink slowly, those to come add up to more than the last.
    shrinking = min(moved / last, _SLOWEST) if last else 0.0
    return moved * max(min(1.0, rate), shrinking / (1 - shrinking))


def _unseen_error(
    objective: Objective, before: Iterate, after: Iterate, roughness: float, least: float
) -> float:
    """The error that may be left though the model has hardly moved, if the operator is very rough.

    An operator whose error outweighs the least curvature is stiffer than the full matrix, so its
    moves are too short. The change of the residual then tells what is left of the gradient.
    ``least`` is that operator's own least curvature, where it is known.
    """
    z, size = after.z, norm(after.z) or 1.0
    # A heavy penalty on a few cells says nothing of the curvature in the others.
    broad = [t for t in objective.terms if t.squared and 2 * len(t.residual(z)) > len(z)]
    held = sum(t.weight * norm(replace(t, target=None).residual(z)) ** 2 for t in broad)
    curvature = held / size**2 if broad else least
    if roughness**2 <= _ROUGHEST * curvature:
        return 0.0
    changed = norm(after.residual - before.residual)
    if broad:
        return roughness * changed / (curvature * size) if curvature else np.inf
    return _UNKNOWN_GAIN * changed / max(norm(after.residual), 1e-6 * norm(objective.d), 1e-300)


class _HeavyRows:
    """The rows that refinement takes whole from the full matrix, heaviest first.

    A precise row's error counts as much more than another's as the row is heavier, so each would
    take a pass of its own to put right.
    """

    def __init__(self, objective: Objective, room: int) -> None:
        m, n = objective.K.shape
        lengths = lengths_of_matrix(objective, room)
        self._order = np.argsort(-lengths.rows[:, 0])[: np.count_nonzero(lengths.rows)]
        self._heavy = lengths.heavy_rows
        self._most = min(room // (2 * (m + n) * objective.d.itemsize), _MOST_ROWS)
        #: The rows taken so far, and the passes that took any.
        self.count = self.rounds = 0

    def next(self, *, slow: bool) -> Array:
        """The rows for the next pass: all the heavy ones, and more while refinement is slow."""
        # Rows that are all alike help only if nearly all of them can be taken.
        helps = self.count or self._order.size <= self._most
        wanted = 2 * self.count + 16 if slow and helps else self._heavy
        rows = self._order[self.count : min(wanted, self._most)]
        self.count, self.rounds = self.count + rows.size, self.rounds + bool(rows.size)
        return rows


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
        if not (move.settled and sizes[-1]):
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
