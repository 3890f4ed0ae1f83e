"""Σ |z|ᵖ by iteratively reweighted least squares, which alone takes a p under 1."""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.errors import TerasolveError
from terasolve.objective.features import CONCAVE, features
from terasolve.objective.losses import Loss, Square
from terasolve.objective.terms import Objective
from terasolve.solvers.general import CONVEX_OBJECTIVES, general_solver
from terasolve.solvers.solver import Footprint, Goal, Iterate, Solver

#: |z| is rounded off below this share of its largest.
_ROUNDING = 1e-5
_MOST_INNER = 10_000


class Reweighted(Solver):
    """Each solve minimises a quadratic that touches Σ (z² + ε²)^(p/2) from above, as ε falls.

    The two have the same gradient at z, so the optimality residual is that of the quadratic: the
    distance from z to its minimum. Under p = 1 the minimum is a local one.
    """

    accepts = CONVEX_OBJECTIVES | {CONCAVE, "preconditioner", "refine", "checkpoint", "x0"}
    _solver: Solver | None = None
    footprint = Footprint(36, 7.5)
    #: The largest |z| so far, and the damping of the last objective.
    _largest = _weight = 0.0

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        squares, power = _as_squares(objective)
        given = {"preconditioner"} if self.settings.preconditioner else set()
        self._solver = self._solver or general_solver(features(squares) | given)(self.settings)
        now = Iterate(objective.zeros(), -objective.d, 1.0)
        # The first guess of the model's size is a step of steepest descent.
        rounding = float(np.abs(objective.start[1]).max()) / objective.steepness or 1.0
        self._largest = max(self._largest, rounding)
        if start is not None:
            now = replace(start, error=0.01, history=list(start.history))
            # A correction goes on from the minimum. Another weight may wake cells that were zero.
            near = goal.share or self._weight == objective.weight("damping")
            rounding = _ROUNDING * self._largest if near else rounding / 100
        self._weight = objective.weight("damping")
        while True:
            scales = np.hypot(np.abs(now.z), rounding) ** (power / 2 - 1)
            _check_ties(objective, scales)
            inner = Goal(max(0.3 * goal.rtol, 0.03 * min(now.error, 1)), _MOST_INNER)
            begun = Iterate(now.z * scales, now.residual, multipliers=now.multipliers)
            step = squares.rescaled(scales)
            found = self._solver.minimise(step, inner, begun if now.z.any() else None)
            self._largest = max(self._largest, float(np.abs(z := found.z / scales).max()))
            least = _ROUNDING * self._largest
            now.error = max(norm(z - now.z) / max(norm(z), least), found.error)
            now.z, now.residual, now.multipliers = z, found.residual, found.multipliers
            tolerance = goal.share_of(now.history[0][1] if now.history else 0.0)
            if goal.record(now, objective, tolerance if rounding <= least else -1.0):
                return now
            rounding = max(rounding / 2, least)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        """The objective with |z| rounded off; or under p = 1, the quadratic that touches it."""
        (squares, power), rounding = _as_squares(objective), _ROUNDING * self._largest
        if power == 2:
            return objective, now
        if power >= 1:
            return objective.changed("damping", loss=_RoundedPower(power, rounding)), now
        scales = np.hypot(np.abs(now.z), rounding) ** (power / 2 - 1)
        return squares.rescaled(scales), replace(now, z=now.z * scales)


@dataclass(frozen=True)
class _RoundedPower(Loss):
    """Σ (|r|² + rounding²)^(p/2)."""

    p: float
    rounding: float
    smooth = True

    def value(self, r: Array) -> float:
        return float(np.sum(np.hypot(np.abs(r), self.rounding) ** self.p))

    def slope(self, r: Array) -> Array:
        return np.asarray(self.p / 2 * r * np.hypot(np.abs(r), self.rounding) ** (self.p - 2))


def _as_squares(objective: Objective) -> tuple[Objective, float]:
    """The objective with its damping term squared, and the power that the term had."""
    term = objective.term("damping")
    if term and term.loss.hard:
        raise TerasolveError("method='irls' weighs a norm, so it takes no radius. Use 'admm'.")
    power = 2.0 if term is None else getattr(term.loss, "p", 2.0)
    weight = objective.weight("damping") * (power / 2 or 1.0)
    return objective.changed("damping", loss=Square(), weight=weight), power


def _check_ties(objective: Objective, scales: Array) -> None:
    """A projection holds the reweighted unknowns only if it commutes with their scales."""
    if (term := objective.term("constraint")) and not term.operator:
        v = np.random.default_rng(0).standard_normal(scales.shape)
        one, other = term.loss.nearest(scales * v, 1.0), scales * term.loss.nearest(v, 1.0)
        if norm(one - other) > 1e-3 * norm(scales * v):
            raise TerasolveError(
                "Reweighting takes only a constraint that ties cells or sets them to zero. For "
                "this one, use a norm from 1 to 2 with method='admm'."
            )
