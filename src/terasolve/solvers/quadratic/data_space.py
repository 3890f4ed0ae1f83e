"""The damped least-squares model within any bounds, by conjugate gradients in data space.

For any guess y of the residual, the best model within the bounds is z(y) = clip(Kᴴ y / damping).
The minimum is where g = K z − d + y vanishes, and g is the gradient of a smooth convex function of
y with no constraints. So no active set is kept, and it takes about as many passes as the unbounded
solve. The duality gap is ‖g‖², which proves ‖z − z*‖ ≤ ‖g‖ / √damping.
"""

import numpy as np

from terasolve.arrays import Array, kernel, norm, spans
from terasolve.lowrank.screening import SAMPLES, Screening, predecessors
from terasolve.objective.features import BOUNDS, DAMPING, TARGET, features
from terasolve.objective.losses import Box
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.solver import DampedForm, Goal, Iterate, Solver

#: A damping under this share of the data's curvature is too weak: plain, and with screening.
_WEAK, _WEAK_SCREENED = 1e-7, 1e-11
#: Fewer rows than this take too few iterations to pay for the products of a screening.
_MANY_ROWS = 10_000
#: Iterations of one solve before its first screening is made, or the last one renewed.
_PATIENCE = SAMPLES // 4, SAMPLES
#: A screening serves dampings within this factor of its own.
_SERVES = 2.0
_AT_ONCE = 4


def is_screened(objective: Objective) -> bool:
    """Whether its rows are many and have places, and it is damped and at most bounded."""
    found = features(objective)
    if DAMPING not in found or found - {DAMPING, TARGET, BOUNDS} or np.iscomplexobj(objective.d):
        return False
    try:
        places = objective.K.matrix.operator._row_places
    except NotImplementedError:
        return False
    return places is not None and _MANY_ROWS <= len(places) == objective.K.shape[0]


class InDataSpace(Solver):
    """A solver that may go this way. It keeps its screening from one objective to the next."""

    _pattern: Array | None = None
    _images: Array | None = None
    _screening: Screening | None = None

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        """A sweep cannot be preconditioned, so a search is the quicker with a screening."""
        return None if is_screened(objective) else super().damped_form(objective, name)

    def in_data_space(
        self, objective: Objective, goal: Goal, start: Iterate | None
    ) -> tuple[Iterate | None, float]:
        """The minimum, or None if the damping is too weak; and the curvature of the misfit."""
        y = 0 * objective.d if start is None else -start.multipliers.get("misfit", start.residual)
        probe = np.random.default_rng(0).standard_normal((objective.K.shape[1], 1))
        images, backs = objective.K.fused(np.hstack([probe, 0 * probe]), np.hstack([0 * y, -y]))
        curvature = (norm(backs[:, 0]) / (norm(images[:, 0]) or 1.0)) ** 2
        weak = _WEAK_SCREENED if is_screened(objective) else _WEAK
        if objective.damping <= weak * curvature or features(objective) - {DAMPING, TARGET, BOUNDS}:
            return None, curvature
        return self._descend(objective, goal, start, y, backs[:, 1:].copy()), curvature

    def _descend(
        self, objective: Objective, goal: Goal, start: Iterate | None, y: Array, moved: Array
    ) -> Iterate:
        """Polak–Ribière steps with an exact line search, which needs no pass. ``moved`` is Kᴴ y."""
        K, damping, screened = objective.K, objective.damping, is_screened(objective)
        box = objective.box or Box(*(np.full(moved.shape, side) for side in (-np.inf, np.inf)))
        limits = box.low[:, 0], box.high[:, 0]
        free = -objective.penalty_gradient(objective.zeros()) / damping

        def length(slope: float, p: Array) -> float:
            return _line_search(free[:, 0], moved[:, 0], *limits, damping, slope, norm(p) ** 2)

        # A start from another damping is best taken at another length.
        slope = float(np.vdot(moved, box.nearest(free))) - float(np.vdot(objective.d, y))
        step = length(slope, y) if slope < 0 else 1.0
        y, free = step * y, free + step / damping * moved
        now = Iterate(0 * free, -y, history=list(start.history) if start else [])
        last, waited, renewals = None, 0, 0
        while True:
            now.z = box.nearest(free)
            if screened:
                g = K.forward(now.z) - objective.d + y
            else:
                g, back = K.fused(now.z, objective.d - y)
            now.residual, now.error = g - y, error_bound(norm(now.z), damping, slack=norm(g))
            now.multipliers, waited = {"misfit": -y}, waited + 1
            if goal.record(now, objective, goal.tolerance(now.z, start)):
                return now
            if screened and waited > _PATIENCE[self._images is not None] << renewals:
                self._sample(objective, now.z == free)
                last, waited, renewals = None, 0, renewals + 1
            uphill = self._screened(objective, g)
            back = K.adjoint(uphill) if screened else back
            if last is None:
                p, moved = -uphill, -back
            else:
                beta = max(0.0, float(np.vdot(uphill, g - last[0])) / last[1])
                p, moved = beta * p - uphill, beta * moved - back
            step = length(float(np.vdot(g, p)), p)
            y, last = y + step * p, (g, float(np.vdot(g, uphill)))
            free = free + step / damping * moved

    def _sample(self, objective: Objective, free: Array) -> None:
        """Products with random values in the cells that no bound holds."""
        K, rng = objective.K, np.random.default_rng(self.settings.seed)
        if self._pattern is None and (places := K.matrix.operator._row_places) is not None:
            self._pattern = predecessors(places, self.settings.seed)
        self._images = self._screening = None
        self._images = np.empty((K.shape[0], SAMPLES), np.float32)
        for batch in spans(SAMPLES, _AT_ONCE):
            signs = 2 * rng.integers(2, size=(len(free), _AT_ONCE), dtype=np.int8) - 1
            # In units that keep them within single precision.
            self._images[:, batch] = K.forward(signs * free / (SAMPLES * objective.damping) ** 0.5)
        self._unit = objective.damping

    def _screened(self, objective: Objective, g: Array) -> Array:
        if self._images is None or self._pattern is None:
            return g
        damping = objective.damping / self._unit
        if not self._screening or abs(np.log(self._screening.damping / damping)) > np.log(_SERVES):
            self._screening = Screening(self._pattern, self._images, damping)
        # What a trend has taken out of the matrix meets only the identity.
        within = objective.K.matrix.unfitted
        return np.asarray(within(self._screening(part := within(g))) + g - part)


@kernel
def _line_search(
    free: Array, moved: Array, low: Array, high: Array, damping: float, slope: float, square: float
) -> float:
    """The zero of slope + t · square + moved · (z(t) − z(0)), which is piecewise linear in t."""
    below, above, t = 0.0, -slope / square, 0.0
    for _ in range(60):
        change = curved = 0.0
        for j in range(free.size):
            value = free[j] + t * moved[j] / damping
            held = min(max(value, low[j]), high[j])
            change += moved[j] * (held - min(max(free[j], low[j]), high[j]))
            curved += moved[j] * moved[j] if held == value else 0.0
        total = slope + t * square + change
        if abs(total) <= 1e-7 * abs(slope):
            break
        below, above = (t, above) if total < 0 else (below, t)
        t -= total / (square + curved / damping)
        if not below < t <= above:
            t = (below + above) / 2
    return t
