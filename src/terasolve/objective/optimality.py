"""The optimality residual: how far a model is from minimising an objective.

At the minimum each term has a multiplier y, half its slope at its residual r, and the gradient
g = Σ operatorᴴ y vanishes. A solver may offer its own multipliers. The others follow from r.

If every loss is a square or a constraint, and H is half the Hessian, the duality gap is
Σ ‖weight · r − y‖²/weight + gᴴ H⁻¹ g. It is at least λ ‖z − z*‖², where λ is the least eigenvalue
of H, and the residual is that bound on ‖z − z*‖ over ‖z‖. The damping is a lower bound of λ.

For other losses the residual estimates the share of the objective that could still be gained.
Neither measure is relative to the first gradient or to the whole of the data, because one heavy
penalty or a few precise rows can make those as large as they like.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.losses import Box, Gaussian, Loss
from terasolve.objective.terms import Objective, Term

#: A damping under this share of the misfit's curvature is lost in the rounding of a gradient.
NEGLIGIBLE = 2e-13
#: Where no other term pulls against the misfit, its gradient is measured against this share of
#: its value at the start.
_UNOPPOSED = 1e-6
#: Data count as fitted exactly at this share of their size, but not until they are within this
#: share of sigma too, as far as their rounding allows.
_EXACT_FIT, _OF_SIGMA, _ROUNDING = 1e-6, 0.01, 1e-11
#: The objective can fall by at most 2 ‖g‖ ‖z − z*‖. That distance is taken to be this share of ‖z‖
#: or less, which held the objective within rtol on the stiff mixes of the tests.
_DISTANCE = 0.3
#: In the size of an objective, a row that misses by over so many times the ninth decile counts as
#: that decile, and no term of a few rows counts as more than so many times the rest.
_MOST_DOMINANT = 10.0
_EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Curvature:
    """What a solver has learned of the Hessian H of a sum of squares, beyond the damping."""

    #: An estimate from below of the least eigenvalue, leaving aside any null space.
    least: float
    #: Multiplies a gradient by a matrix that is about H⁻¹, and no smaller.
    inverse: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Optimality:
    """The optimality residual of one model."""

    residual: float
    #: Whether it bounds the relative error of z.
    bounds_error: bool
    #: What it is made of: "gradient", and each term whose multiplier was offered.
    parts: dict[str, float]
    #: g, before a term on z itself has taken up its share.
    gradient: Array
    #: The value that a residual which bounds no error is a share of.
    size: float = 0.0
    #: Against a constraint on an operator, with no penalty, the objective may tend to 0. It is then
    #: no guide to a step's size. This is the gradient over the parts that should cancel in it.
    imbalance: float | None = None


def error_bound(z: float, curvature: float, gradient: float = 0.0, slack: float = 0.0) -> float:
    """A bound on ‖z − z*‖/‖z‖, from the norms of z, of g and of the multipliers' slack."""
    if not curvature > 0:
        return math.inf if gradient or slack else 0.0
    bound = float(np.hypot(gradient / curvature, slack / curvature**0.5))
    return bound / (z or bound or 1.0)


def is_sum_of_squares(objective: Objective) -> bool:
    """Whether every term is a square, apart from one constraint on z itself."""
    direct, others = objective.parts
    squares = all(term.squared for term in (objective.misfit, *others))
    return squares and (direct is None or direct.loss.hard)


def optimality(
    objective: Objective,
    z: Array,
    residual: Array,
    back: Array,
    multipliers: Mapping[str, Array],
    curvature: Curvature | None = None,
) -> Optimality:
    """The optimality residual of z, with no pass over the matrix.

    ``residual`` is K z − d, and ``back`` is Kᴴ times the misfit's multiplier. ``multipliers`` are
    those that a solver offers, by the names of their terms. With a ``curvature``, a sum of squares
    gets a bound on its error even if its damping is negligible.
    """
    misfit = objective.misfit
    if objective.terms and isinstance(prior := objective.terms[0].loss, Gaussian):
        return _under_a_covariance(objective, prior, z, residual, back, multipliers["misfit"])
    pairs, gradient, largest = [(misfit, residual)], back, norm(back)
    for term in objective.parts[1]:
        pairs.append((term, r := term.residual(z)))
        y = multipliers.get(term.name)
        part = term.adjoint(term.multiplier(r) if y is None else y)
        gradient, largest = gradient + part, max(largest, norm(part))
    offered = [(term, r, multipliers[term.name]) for term, r in pairs if term.name in multipliers]
    if is_sum_of_squares(objective) and (
        curvature or objective.damping > NEGLIGIBLE * objective.steepness
    ):
        return _of_squares(objective, z, gradient, offered, curvature or Curvature(0.0))
    return _of_any_losses(objective, z, gradient, largest, pairs, offered)


def _of_squares(
    objective: Objective,
    z: Array,
    gradient: Array,
    offered: Sequence[tuple[Term, Array, Array]],
    curvature: Curvature,
) -> Optimality:
    """The bound on the relative error of z that the duality gap gives."""
    direct, least = objective.parts[0], max(objective.damping, curvature.least)
    outside, whole = 0.0, gradient
    if direct is not None:
        outside = norm(z - direct.loss.nearest(z, 1.0)) / (norm(z) or 1.0)
        if isinstance(direct.loss, Box):
            gradient = gradient * direct.loss.free(z, gradient)
        elif least > 0:
            gradient = least * (z - direct.loss.nearest(z - gradient / least, 1.0))
    parts = {term.name: norm(term.weight * r - y) / term.weight**0.5 for term, r, y in offered}
    energy = norm(gradient) / least**0.5 if least > 0 else math.inf if gradient.any() else 0.0
    if curvature.inverse is not None and energy:
        correction = curvature.inverse(gradient)
        energy = min(energy, abs(np.vdot(gradient, correction)) ** 0.5)
        if least > objective.damping:
            # The correction itself may have found a softer direction than the estimate knows.
            energy = max(energy, norm(correction) * least**0.5)
    parts["gradient"] = energy
    bound = error_bound(norm(z), least, slack=math.hypot(*parts.values()))
    return Optimality(max(bound, outside), True, parts, whole)


def _of_any_losses(
    objective: Objective,
    z: Array,
    gradient: Array,
    largest: float,
    pairs: Sequence[tuple[Term, Array]],
    offered: Sequence[tuple[Term, Array, Array]],
) -> Optimality:
    """The larger of the gradient's share of what should cancel in it, and each term's slack."""
    direct, whole = objective.parts[0], gradient
    size = _size(objective, z, pairs)
    gentleness = norm(objective.loss.slope(objective.d)) / (norm(objective.d) or 1.0)
    scale = max(largest, _UNOPPOSED * norm(objective.start[1]) * gentleness) or 1.0
    pressed = any(term.loss.hard and y.any() for term, _, y in offered)
    unpenalised = direct is None and all(term.loss.hard for term in objective.terms)
    imbalance = norm(gradient) / scale if pressed and unpenalised else None
    if z.any():
        # However large a heavy term makes that, what is left must be small beside the objective.
        scale = min(scale, size / (_DISTANCE * norm(z)))
    gradient = _left_by(direct, z, gradient, scale, size)
    parts = {term.name: _slack(term, r, y, size) for term, r, y in offered}
    parts["gradient"] = norm(gradient) / scale
    if norm(gradient) <= _EPSILON * objective.steepness**0.5 * norm(pairs[0][1]) * gentleness:
        # It is the rounding of precise rows that contradict each other. Such errors point anywhere,
        # so only a part in the root of the number of cells lies along the way to the minimum.
        parts["gradient"] /= min(len(z) ** 0.5, _MOST_DOMINANT)
    # Where a loss knows its share of the duality gap, that is a tighter measure than its slack.
    gaps = (
        min(parts[t.name], t.weight * t.loss.gap(r, y / t.weight) / size) for t, r, y in offered
    )
    error = parts["gradient"] + sum(gaps)
    error = min(error, max(parts.values()))
    if objective.loss.value(pairs[0][1]) < error * size:
        # No loss is negative, so no more can be gained than all that is left.
        images = [*pairs[1:], *([(direct, z)] if direct else [])]
        outside = (_distance_from(term.loss, r) for term, r in images if term.loss.hard)
        error = min(error, max([objective.value(z, pairs[0][1]) / size, *outside]))
    return Optimality(error, False, parts, whole, size, imbalance)


def _left_by(direct: Term | None, z: Array, gradient: Array, scale: float, size: float) -> Array:
    """What is left of a gradient when the term on z itself has taken up as much as it can."""
    if direct is None:
        return gradient
    stiffness = scale / (norm(z) or size / scale)
    moved = z - direct.loss.nearest(z - gradient / stiffness, direct.weight / stiffness)
    return np.asarray(stiffness * moved)


def _distance_from(constraint: Loss, r: Array) -> float:
    """How far r is outside a constraint, relative to its own length."""
    return norm(r - constraint.nearest(r, 1.0)) / (norm(r) or 1.0)


def _size(objective: Objective, z: Array, pairs: Sequence[tuple[Term, Array]]) -> float:
    """The objective's value, less what a few heavy rows that cannot be satisfied add to it."""
    (_, residual), direct = pairs[0], objective.parts[0]
    sizes = np.abs(residual)
    bulk = objective.loss.value(residual)
    if sizes.max() > _MOST_DOMINANT * (ordinary := _decile(sizes, 9)):
        dominant = sizes > _MOST_DOMINANT * ordinary
        bulk = objective.loss.value(np.where(dominant, np.sign(residual) * ordinary, residual))
    bulk += direct.value(z) if direct else 0.0
    narrow = 0.0
    for term, r in pairs[1:]:
        if term.operator is not None and 10 * len(r) <= len(z):
            narrow += term.weight * term.loss.value(r)
        else:
            bulk += term.weight * term.loss.value(r)
    floor = objective.rows * objective.loss.value(np.full((1, 1), _exact_fit(objective)))
    return max(bulk + min(narrow, _MOST_DOMINANT * bulk), floor) or 1.0


def _exact_fit(objective: Objective) -> float:
    """The residual under which a row counts as fitted exactly."""
    data = np.abs(objective.d[objective.d != 0])
    datum = _decile(data, 1) if data.size else 0.0
    return min(_EXACT_FIT * datum, max(_OF_SIGMA, _ROUNDING * datum))


def _decile(values: Array, which: int) -> float:
    place = min(which * values.size // 10, values.size - 1)
    return float(np.partition(values.ravel(), place)[place])


def _slack(term: Term, r: Array, y: Array, size: float) -> float:
    """The share of the objective that lies between r and the nearest residual of slope y."""
    steepest = max(norm(y), norm(term.multiplier(r)))
    outside = _distance_from(term.loss, r) if term.loss.hard else 0.0
    if not steepest:
        return outside
    # Precise rows that contradict each other make y huge, and any slack small beside it.
    least = term.weight * term.loss.gap(r, y / term.weight) / size if term.squared else outside
    stiffness = steepest * (steepest / size)
    if not 0 < stiffness < math.inf:
        return math.inf
    apart = r - term.loss.nearest(r + y / stiffness, term.weight / stiffness)
    return max(least, 2 * steepest * norm(apart) / size)


def _under_a_covariance(
    objective: Objective, prior: Gaussian, z: Array, residual: Array, back: Array, y: Array
) -> Optimality:
    """The bound on the relative error in the prior's own norm, which needs no inverse of Q.

    The multiplier y stands for the model −Q Kᴴ y/damping, and z must be that plus a drift.
    """
    assert prior.covariance is not None
    damping = objective.terms[0].weight
    implied = -prior.covariance.forward(back) / damping
    apart = z - implied
    if prior.drift is not None:
        drift = prior.drift / np.linalg.norm(prior.drift, axis=0)
        apart = apart - drift @ np.linalg.lstsq(drift, apart)[0]
    length = abs(np.vdot(implied, back) / damping) ** 0.5
    # Where the drift alone fits the data, both the slack and the length are rounding errors.
    length = max(length, _exact_fit(objective) / damping**0.5)
    parts = {
        "misfit": error_bound(length, damping, slack=norm(residual - y) / 2),
        "gradient": norm(apart) / (norm(z) or 1.0),
    }
    return Optimality(max(parts.values()), True, parts, back)
