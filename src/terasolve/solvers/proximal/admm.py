"""The method for any convex objective: ADMM between the data and all the other terms.

It is in the primal–dual form of Chambolle and Pock (2011), with a step τ = 1/coupling and the
residual as an unknown v of its own, whose step is ν:

    z⁺ = the proximal step of the other terms from z − τ Kᴴ y,
    v⁺ = the proximal step of the misfit from v + ν y,
    y⁺ = y + (τ K Kᴴ + ν)⁻¹ (K (2 z⁺ − z) − (2 v⁺ − v) − d).

The inverse is in data space, where a sketch stands for K Kᴴ. That makes the steps independent of
how ill-conditioned K is, and leaves one fused pass for each. The first line needs no pass, so its
own iterations, which total variation takes many of, are cheap. Where the sketch holds nearly all
of K, it stands in for the pass too, for several steps at a time.
"""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.lowrank.nystrom import DataSketch
from terasolve.objective.features import CONCAVE, NOT_QUADRATIC, QUADRATIC
from terasolve.objective.optimality import Optimality, is_sum_of_squares, optimality
from terasolve.objective.terms import Objective
from terasolve.solvers.hessian.lengths import lengths_of_matrix
from terasolve.solvers.interior.rescue import Rescued
from terasolve.solvers.solver import Footprint, Goal, Iterate

CONVEX_OBJECTIVES = QUADRATIC | NOT_QUADRATIC - {CONCAVE} | {"bounds", "constraint"}

#: The sketch's rank, if memory allows. On gravity rows, twice this saves few passes.
_RANK = 128
#: Each step is taken this far, which saves a third of them. Any value under 2 converges.
_RELAXATION = 1.7
#: The least and the most iterations in a proximal step, and the most steps to a pass.
_FEWEST_INNER, _MOST_INNER, _MOST_STEPS = 4, 64, 16
#: Those iterations grow in number while their terms make this share of the optimality residual.
_LAGGING = 0.2
#: The first step goes by the largest eigenvalue, unless that is so many times the sketch's median.
_MOST_DOMINANT = 1e4
#: Beyond this `Lengths.unevenness`, it failed on a tenth of the stiff mixes of the tests.
_TOO_UNEVEN = 1e7


@dataclass(frozen=True)
class _Point:
    z: Array
    v: Array
    y: Array
    #: K z − d and Kᴴ y.
    residual: Array
    back: Array

    def towards(self, other: "_Point", share: float) -> "_Point":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Point(*(own + share * (new - own) for own, new in pairs))


class Admm(Rescued):
    accepts = CONVEX_OBJECTIVES | {
        "preconditioner",
        "coupling",
        "inner",
        "refine",
        "checkpoint",
        "x0",
    }
    inner = ("inexact", "exact")
    _sketch: DataSketch | None = None
    _tau, _nu, _inner_steps = 0.0, 1.0, 10.0

    _unevenness: float | None = None
    overhead = 1e-3
    footprint = Footprint(34, 7.5)

    def may_hand_over(self, objective: Objective) -> bool:
        """If it was asked for, then only where heavy rows would keep it from converging at all."""
        given = self.settings
        if not (given.method_named or given.coupling or given.inner or given.preconditioner):
            return True
        if is_sum_of_squares(objective) and not objective.damping:
            return True  # Its steps say too little of such a model's error.
        if self._unevenness is None:
            self._unevenness = lengths_of_matrix(objective, given.spare).unevenness
        return self._unevenness > _TOO_UNEVEN

    def iterate(self, objective: Objective, goal: Goal, start: Iterate | None) -> Iterate:
        sketch = self._sketch = self._sketched(objective)
        begun = start or Iterate(objective.zeros(), -objective.d)
        y = begun.multipliers.get("misfit")
        y = objective.loss.slope(begun.residual) * bool(start) if y is None else y
        image, back = objective.K.both(begun.z, y)
        v = objective.loss.nearest(image - objective.d + self._nu * y, self._nu)
        point = new = mark = _Point(begun.z, v if start else 0 * v, y, image - objective.d, back)
        start_residual = point.residual
        proximal = _Proximal(objective, begun.multipliers)
        now = Iterate(begun.z, point.residual, history=list(begun.history))
        if not self._tau:
            largest = sketch.floor + sketch.squares.max(initial=0)
            # A few heavy rows are not to set the step for all the others.
            middle = sketch.floor + (np.median(sketch.squares) if sketch.squares.size else 0)
            largest = min(largest, max(_MOST_DOMINANT * middle, 1e-12 * largest))
            self._tau = 1 / (self.settings.coupling or largest / 10)
        steps, due, first, best, mean, taken, since = 0, 5, 0.0, (np.inf, 0), point, 0, 0
        while True:
            now.z, now.residual = new.z, new.residual
            now.multipliers = {"misfit": new.y, **proximal.multipliers}
            found = optimality(objective, new.z, new.residual, new.back, now.multipliers)
            # Its model lags behind its objective, so it goes by the stricter, first-order parts.
            now.error = found.residual if found.bounds_error else _first_order(found)
            first = first or now.error
            tolerance = goal.tolerance(new.z, start) if found.bounds_error else goal.share_of(first)
            if not norm(new.residual) < 1e30 * (norm(start_residual) + norm(objective.d) + 1):
                # Rounding has made the steps diverge, so the start is the best that there is.
                return replace(
                    now, z=begun.z, residual=start_residual, multipliers={}, settled=False
                )
            best = (now.error, steps) if now.error < 0.9 * best[0] else best
            if goal.record(now, objective, tolerance) or steps > 2 * best[1] + 5000:
                return now
            inside = max((found.parts[name] for name in proximal.multipliers), default=0.0)
            lagging = inside > _LAGGING * max(found.parts.values())
            self._inner_steps *= 1.1 if lagging or self.settings.inner == "exact" else 1 / 1.1
            self._inner_steps = min(max(self._inner_steps, _FEWEST_INNER), _MOST_INNER)
            stuck = lagging and self._inner_steps == _MOST_INNER
            if steps >= due:
                # τ balances the residuals, and is shortened to ease inner iterations that lag. ν
                # balances how far v and y have travelled. They change ever less often, to settle.
                behind = max(found.parts["misfit"], inside if stuck else inside / 10)
                ahead = found.parts["gradient"] if found.imbalance is None else found.imbalance
                self._tau *= _nudge(2 * ahead, behind)
                if not objective.misfit.squared:
                    self._nu *= _nudge(norm(new.v - mark.v), self._nu * norm(new.y - mark.y))
                # With piecewise linear terms the points may circle the minimum, and gain little.
                point = mean if best[1] < since and steps > 100 else point
                mark, due, taken, since = new, steps + 5 + steps // 7, 0, steps
            # What the sketch leaves out stands still between passes, which is safe for so long.
            count = int(np.clip(0.5 * (self._nu / self._tau / sketch.floor) ** 0.5, 1, _MOST_STEPS))
            for left in range(count - 1, -1, -1):
                z = proximal(point.z - self._tau * point.back, self._tau, round(self._inner_steps))
                new = self._step(objective, sketch, point, z, by_sketch=left > 0)
                # The sketch needs an exact anchor, and a rough proximal step is unsafe to relax.
                plain = stuck or (count > 1 and not left)
                point, steps = new if plain else point.towards(new, _RELAXATION), steps + 1
            mean, taken = mean.towards(new, 1 / (taken + 1)), taken + 1

    def _step(
        self, objective: Objective, sketch: DataSketch, old: _Point, z: Array, by_sketch: bool
    ) -> _Point:
        tau, nu, U, W = self._tau, self._nu, sketch.U, sketch.W
        v = objective.loss.nearest(old.v + nu * old.y, nu)
        known, outside = old.residual + 2 * v - old.v, 1 / (nu + tau * sketch.floor)
        if by_sketch:
            residual = old.residual + U @ adjoint_of(adjoint_of(z - old.z) @ W)
        else:
            # With this offset the pass gives Kᴴ y⁺ too, but for its part in the span of U.
            offset = (known - old.y / outside) / 2
            image, back = objective.K.fused(z, objective.d + offset)
            residual = image + offset
        excess = 2 * residual - known
        inside = adjoint_of(U) @ excess
        less = (outside - 1 / (nu + tau * (sketch.squares + sketch.floor))) * inside
        if by_sketch:
            back = old.back + W @ (outside * inside - less)
        else:
            back = 2 * outside * back - W @ less
        return _Point(z, v, old.y + outside * excess - U @ less, residual, back)

    def _sketched(self, objective: Objective) -> DataSketch:
        K, given, rng = objective.K, self.settings, np.random.default_rng(self.settings.seed)
        if self._sketch is not None and self._sketch.K is K:
            return self._sketch
        if self._sketch is not None and self._sketch.U.size:
            U, self._sketch = self._sketch.U, None
            return DataSketch.of(K, U, 1, rng)
        S, room = given.preconditioner, given.spare // (8 * objective.d.itemsize * sum(K.shape))
        rank = max(1, min(max(_RANK, S.rank if S else 0), *K.shape, room))
        start = rng.standard_normal((K.shape[0], rank)).astype(objective.d.dtype)
        if S is not None:
            start[:, : S.rank] = given.weigh(K, S).left.expand(np.eye(S.rank)[:, :rank])
        known = rank == min(K.shape) or (S and S.rank >= rank)
        return DataSketch.of(K, start, 1 if known else 2, rng)


def _first_order(found: Optimality) -> float:
    """The largest part of the residual, unless the objective is as good as zero."""
    exact = found.residual < found.parts["gradient"]
    return found.residual if exact else max(found.parts.values())


def _nudge(above: float, below: float) -> float:
    """A factor that goes half of the way to their ratio."""
    return min(max(above / below, 1 / 16), 16) ** 0.5 if above and below else 1.0


class _Proximal:
    """The proximal step of all terms but the misfit, by accelerated ascent on their multipliers.

    The damping and one term on z itself have a closed form. Each call starts from the last.
    """

    def __init__(self, objective: Objective, earlier: dict[str, Array]) -> None:
        (self._direct, others), zeros = objective.parts, objective.zeros()
        self._terms = [term for term in others if term.operator or not term.squared]
        damped = replace(objective, terms=tuple(t for t in others if t not in self._terms))
        self._damping, self._slope = damped.damping, damped.penalty_gradient(zeros)
        self._steps = [
            (term.operator.row_steps() if term.operator else 1.0) / len(self._terms)
            for term in self._terms
        ]
        self.multipliers = {
            term.name: earlier.get(term.name, 0 * term.residual(zeros)) for term in self._terms
        }

    def __call__(self, centre: Array, tau: float, count: int) -> Array:
        step = tau / (1 + tau * self._damping)
        centre, direct = step * (centre / tau - self._slope), self._direct
        rates = [steps / step for steps in self._steps]
        limits = [term.weight / rate for term, rate in zip(self._terms, rates, strict=True)]

        def model(scaled: list[Array]) -> Array:
            z = centre
            for term, steps, u in zip(self._terms, self._steps, scaled, strict=True):
                z = z - term.adjoint(steps * u)
            return direct.loss.nearest(z, direct.weight * step) if direct else z

        ahead = last = [y / rate for y, rate in zip(self.multipliers.values(), rates, strict=True)]
        for number in range(count if self._terms else 0):
            z, new = model(ahead), []
            for term, u, limit in zip(self._terms, ahead, limits, strict=True):
                q = u + term.residual(z)
                new.append(q - term.loss.nearest(q, limit))
            share = number / (number + 3)
            ahead, last = [u + share * (u - old) for u, old in zip(new, last, strict=True)], new
        for name, u, rate in zip(self.multipliers, last, rates, strict=True):
            self.multipliers[name] = rate * u
        return model(last)
