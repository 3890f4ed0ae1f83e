"""The damped least-squares model within any bounds, by conjugate gradients in data space.

For any guess y of the residual, the best model within the bounds is z(y) = clip(Kᴴ y / damping).
The minimum is where g = K z − d + y vanishes, and g is the gradient of a smooth convex function of
y with no constraints. So no active set is kept, and it takes about as many passes as the unbounded
solve. The duality gap is ‖g‖², which proves ‖z − z*‖ ≤ ‖g‖ / √damping.

The unknown is u = y / damping. With the damping taken as δ / ‖u‖ all along, the same steps lead
to the least model whose misfit is δ², and so find the discrepancy principle's damping on the way.
"""

import numpy as np

from terasolve.arrays import Array, kernel, norm, spans
from terasolve.lowrank.screening import Screening, predecessors
from terasolve.objective.features import BOUNDS, DAMPING, TARGET, features
from terasolve.objective.losses import Box
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.maps import LinearMap
from terasolve.solvers.solver import DampedForm, Goal, Iterate, Solver

#: A damping under this share of the data's curvature is too weak: plain, and with screening.
_WEAK, _WEAK_SCREENED = 1e-7, 1e-11
#: A fit that needs a damping under this share is taken to be out of reach.
_LEAST_FITTED = 1e-7
#: Fewer rows than this take too few iterations to pay for the products of a screening.
#: A step of focusing has no sweep to lose, and so gains sooner.
_MANY_ROWS = 10_000, 1_000
#: A row's predecessors, and the products that they are regressed with: for many rows, and fewer.
_SIZES = (20, 64), (12, 32)
#: Iterations before a screening is made, if it is not known to be due and if it is; and renewed.
_FIRST_PATIENCE, _SHORT_PATIENCE, _LONG_PATIENCE = 16, 3, 64
#: A screening serves dampings within this factor of its own.
_SERVES = 2.0
_AT_ONCE = 4
#: What a line search leaves of its slope.
_EXACT = 1e-7


def _is_screened(objective: Objective, least_rows: int) -> bool:
    """Whether its rows are many and have places, and it is damped and at most bounded."""
    found = features(objective)
    if DAMPING not in found or found - {DAMPING, TARGET, BOUNDS} or np.iscomplexobj(objective.d):
        return False
    try:
        places = knowledge_of(objective.K.matrix.operator).row_places
    except NotImplementedError:
        return False
    return places is not None and least_rows <= len(places) == objective.K.shape[0]


class InDataSpace(Solver):
    """A solver that may go this way. It keeps its screening from one objective to the next."""

    _patience = _FIRST_PATIENCE
    _pattern: Array | None = None
    _images: Array | None = None
    _screening: Screening | None = None

    def screens(self, objective: Objective, fitting: bool = False) -> bool:
        """Whether it would, or has a screening already that serves this objective."""
        return _is_screened(objective, _MANY_ROWS[fitting or self._images is not None])

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        """A sweep cannot be preconditioned, so a search is the quicker with a screening."""
        return None if self.screens(objective) else super().damped_form(objective, name)

    def in_data_space(
        self, objective: Objective, goal: Goal, start: Iterate | None
    ) -> tuple[Iterate | None, float]:
        """The minimum, or None if the damping is too weak; and the curvature of the misfit."""
        y = 0 * objective.d if start is None else -start.multipliers.get("misfit", start.residual)
        probe = np.random.default_rng(0).standard_normal((objective.K.shape[1], 1))
        images, backs = objective.K.fused(np.hstack([probe, 0 * probe]), np.hstack([0 * y, -y]))
        curvature = (norm(backs[:, 0]) / (norm(images[:, 0]) or 1.0)) ** 2
        weak = _WEAK_SCREENED if self.screens(objective) else _WEAK
        if objective.damping <= weak * curvature or features(objective) - {DAMPING, TARGET, BOUNDS}:
            return None, curvature
        u, moved = y / objective.damping, backs[:, 1:] / objective.damping
        return self._descend(objective, goal, start, u, moved)[0], curvature

    def fitted(self, objective: Objective, goal: Goal) -> tuple[Iterate, float] | None:
        """The minimum and the damping that gives it χ² = 1; None if that seems out of reach."""
        if norm(objective.d) ** 2 <= objective.rows or not objective.start[1].any():
            return None
        # A step that follows one that needed a screening will need one too.
        self._patience = _FIRST_PATIENCE if self._images is None else _SHORT_PATIENCE
        self._images = self._screening = None
        least = _LEAST_FITTED * (norm(objective.start[1]) / norm(objective.d)) ** 2
        floored, zeros = objective.changed("damping", weight=least), objective.zeros()
        found = self._descend(floored, goal, None, 0 * objective.d, zeros, objective.rows**0.5)
        return found if found[0].settled and found[1] > least else None

    def _descend(
        self,
        objective: Objective,
        goal: Goal,
        start: Iterate | None,
        u: Array,
        moved: Array,
        misfit: float = 0.0,
    ) -> tuple[Iterate, float]:
        """Polak–Ribière steps with an exact line search, which needs no pass. ``moved`` is Kᴴ u."""
        K, least, screened = objective.K, objective.damping, self.screens(objective, misfit > 0)
        box = objective.box or Box(*(np.full(moved.shape, side) for side in (-np.inf, np.inf)))
        free = -objective.penalty_gradient(objective.zeros()) / least

        def length(slope: float, u: Array, p: Array) -> float:
            products = norm(u) ** 2, float(np.vdot(u, p)), norm(p) ** 2
            lines = free[:, 0], moved[:, 0], box.low[:, 0], box.high[:, 0]
            return _line_search(*lines, slope, *products, least, misfit)

        # A start from another damping is best taken at another length.
        slope = float(np.vdot(moved, box.nearest(free))) - float(np.vdot(objective.d, u))
        step = length(slope, 0 * u, u) if slope < 0 else 1.0
        u, free = step * u, free + step * moved
        now = Iterate(0 * free, 0 * u, history=list(start.history) if start else [])
        last, waited, renewals = None, 0, 0
        while True:
            now.z, damping = box.nearest(free), max(least, misfit / (norm(u) or np.inf))
            y = damping * u
            if self._images is None:
                g, back = K.fused(now.z, objective.d - y)
            else:
                g, back = K.forward(now.z) - objective.d + y, None
            now.residual, now.error = g - y, error_bound(norm(now.z), damping, slack=norm(g))
            now.multipliers, waited = {"misfit": -y}, waited + 1
            beyond_reach = misfit > 0 and damping == least and u.any()
            if goal.record(now, objective, goal.tolerance(now.z, start)) or beyond_reach:
                return now, damping
            if screened and waited > (
                self._patience if self._images is None else _LONG_PATIENCE << renewals
            ):
                self._sample(K, now.z == free, damping, *_SIZES[len(y) < _MANY_ROWS[0]])
                waited, renewals, back = 0, renewals + 1, None
            before, uphill = self._screening, self._screened(K, g, damping)
            back = K.adjoint(uphill) if back is None else back
            if last is None or self._screening is not before or not waited:
                p, moved = -uphill, -back
            else:
                beta = max(0.0, float(np.vdot(uphill, g - last[0])) / last[1])
                p, moved = beta * p - uphill, beta * moved - back
            step = length(float(np.vdot(now.residual, p)), u, p)
            u, last = u + step * p, (g, float(np.vdot(g, uphill)))
            free = free + step * moved

    def _sample(
        self, K: LinearMap, free: Array, damping: float, neighbours: int, samples: int
    ) -> None:
        """Products with random values in the cells that no bound holds."""
        rng = np.random.default_rng(self.settings.seed)
        if (
            self._pattern is None
            and (places := knowledge_of(K.matrix.operator).row_places) is not None
        ):
            self._pattern = predecessors(places, neighbours, self.settings.seed)
        self._images = self._screening = None
        self._images = np.empty((K.shape[0], samples), np.float32)
        for batch in spans(samples, _AT_ONCE):
            signs = 2 * rng.integers(2, size=(len(free), _AT_ONCE), dtype=np.int8) - 1
            # In units that keep them within single precision.
            self._images[:, batch] = K.forward(signs * free / (samples * damping) ** 0.5)
        self._unit = damping

    def _screened(self, K: LinearMap, g: Array, damping: float) -> Array:
        if self._images is None or self._pattern is None:
            return g
        damping /= self._unit
        if not self._screening or abs(np.log(self._screening.damping / damping)) > np.log(_SERVES):
            self._screening = Screening(self._pattern, self._images, damping)
        # What a trend has taken out of the matrix meets only the identity.
        within = K.matrix.unfitted
        return np.asarray(within(self._screening(part := within(g))) + g - part)


@kernel
def _line_search(
    free: Array,
    moved: Array,
    low: Array,
    high: Array,
    slope: float,
    uu: float,
    up: float,
    pp: float,
    least: float,
    misfit: float,
) -> float:
    """The zero of slope + moved · (z(t) − z(0)) + damping(t) · (u + t p) · p, a rising curve."""
    below, above, t = 0.0, max(-slope / least, 0.0) / pp - up / pp, 0.0
    for turn in range(60):
        change = curved = 0.0
        for j in range(free.size):
            value = free[j] + t * moved[j]
            held = min(max(value, low[j]), high[j])
            change += moved[j] * (held - min(max(free[j], low[j]), high[j]))
            curved += moved[j] * moved[j] if held == value else 0.0
        size, along = np.sqrt(uu + t * (2 * up + t * pp)), up + t * pp
        pull, bend = least * along, least * pp
        if misfit > least * size:
            cosine = along / size if size else np.sqrt(pp)
            pull, bend = misfit * cosine, misfit * (pp - cosine**2) / size if size else 0.0
        total = slope + change + pull
        if turn == 0:
            first = abs(total)
        if abs(total) <= _EXACT * first:
            break
        below, above = (t, above) if total < 0 else (below, t)
        t -= total / (bend + curved)
        if not below < t <= above:
            t = (below + above) / 2
    return t
