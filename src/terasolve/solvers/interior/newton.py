"""Mehrotra's (1992) predictor–corrector method, for bounds, ℓp terms and robust misfits.

Each step is a weighted least-squares problem, so it takes a few tens of steps however unequal the
weights of the terms are. The steps are solved exactly where the rows or the columns are few, and
else by conjugate gradients.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, norm
from terasolve.errors import TerasolveError
from terasolve.objective.features import BOUNDS, CONVEX, L1, QUADRATIC, ROBUST, SPLIT
from terasolve.objective.losses import Square
from terasolve.objective.optimality import is_sum_of_squares, optimality
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Explicit, Held, LinearMap, Matrix, Premultiplied
from terasolve.operators.scaled import Diagonal
from terasolve.solvers.hessian.costs import has_entries
from terasolve.solvers.hessian.entries import held
from terasolve.solvers.hessian.preconditioning import Preconditioning, exact_seconds
from terasolve.solvers.interior.barriers import LOSSES, Barrier, barrier_of
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Footprint, Goal, Iterate, Settings, Solver

#: The steps that it usually takes, and the most. It stops after so many that gain nothing.
USUAL_STEPS, _MOST_STEPS, _PATIENCE = 25, 150, 12
#: A step goes this share of the way to the nearest side.
_SHARE = 0.995
#: How closely a step is solved, and in how many iterations: with the exact inverse, and without.
_EXACTLY, _ITERATIVELY = Goal(1e-10, 20), Goal(1e-5, 2000)
#: How closely the squares are fitted at the start.
_ROUGHLY = Goal(0.01, 500)
#: A dense copy of up to so many bytes is quicker than the bookkeeping of a pass.
_SMALL_COPY = 4 << 20
#: The exact inverse is used if it takes no more nominal seconds than this.
_MOST_SECONDS = 20.0
#: The gap is not taken under this share of rtol times the objective, since the steps would become
#: too stiff to solve while their other residuals are still to be removed.
_LEAST_GAP = 1e-3


def has_barriers(objective: Objective) -> bool:
    """Whether `InteriorPoint` can minimise this objective."""
    losses = (term.loss for term in (objective.misfit, *objective.terms))
    return all(type(loss) in LOSSES for loss in losses) and not np.iscomplexobj(objective.d)


def _is_worth_holding(objective: Objective, settings: Settings) -> bool:
    """Whether a dense copy of the matrix fits, and multiplies about as fast as the matrix."""
    dense = objective.K.shape[0] * objective.K.shape[1] * objective.d.itemsize
    quick = dense <= max(_SMALL_COPY, 4 * objective.K.matrix.operator._nbytes)
    return quick and dense <= settings.spare // 16 and has_entries(objective.K)


class InteriorPoint(Solver):
    """It makes no use of a start, since its path leads from the middle of the constraints."""

    accepts = QUADRATIC | {BOUNDS, L1, CONVEX, ROBUST, SPLIT, "refine"}
    footprint = Footprint(50, 28)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        if not has_barriers(objective):
            raise TerasolveError(
                "method='interior-point' takes no radius and no complex numbers. Use 'admm'."
            )
        zeros, box = objective.zeros(), objective.box
        aimless = not (objective.d.any() or any(t.target is not None for t in objective.terms))
        if aimless and not (box and box.nearest(zeros).any()):
            return Iterate(zeros, -objective.d, 0.0, settled=True)
        if _is_worth_holding(objective, self.settings):
            objective = held(objective, self.settings)
        path, history = _Path(objective, self.settings), list(start.history) if start else []
        best, since = Iterate(objective.zeros(), -objective.d, history=history), 0
        for _ in range(_MOST_STEPS):
            now = replace(path.step(goal.rtol), history=history)
            since = 0 if now.error < 0.5 * best.error or not path.near else since + 1
            best = now if now.error <= best.error else best
            if goal.record(now, objective, 0.5 * goal.rtol) or since > _PATIENCE:
                break
        return replace(best, settled=best.error <= goal.rtol)


class _Path:
    """The model and every term's own unknowns, on their way to the minimum."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self._objective, self._z = objective, objective.zeros()
        self._solver = Iterative(settings)
        exact = exact_seconds(objective, settings) <= _MOST_SECONDS
        self._solver.preconditioning = Preconditioning(settings, exact=exact)
        self._solver.preconditioning.strengthened = True
        self._goal = _EXACTLY if exact else _ITERATIVELY
        # A plain damping needs no unknowns of its own.
        self._plain = tuple(t for t in objective.terms if t.squared and t.operator is None)
        # Scales that heavy rows do not set. Too large a start only costs a step or two.
        data, lengths = np.abs(objective.d), Preconditioning(settings).lengths(objective)
        datum = float(np.quantile(data[data > 0], 0.25)) if data.any() else 1.0
        self._reach, self._datum = datum / lengths.ordinary_row**0.5, datum / lengths.likeness**0.5
        self._centre()
        # Heavy squares are fitted first, since their gradients would drown the others in rounding.
        self._z = self._solver.minimise(self._least_squares(), _ROUGHLY).z
        self._centre()
        #: The least gap that is aimed at, and the last model with its move from the one before.
        self._least_gap, self._model, self._moved = 0.0, self._z, np.inf
        #: Whether the gap is so small that the error should be falling.
        self.near = False

    def _centre(self) -> None:
        """Give every term's own unknowns their starting values, around the present model."""
        objective = self._objective
        terms = objective.misfit, *(term for term in objective.terms if term not in self._plain)
        self._residuals = [term.residual(self._z) for term in terms]
        pairs = list(zip(terms, self._residuals, strict=True))
        gap = objective.loss.value(np.full((1, 1), self._datum))
        for term, r in (pair for pair in pairs if not pair[0].squared):
            # The gap must not close before these residuals have been removed.
            gap = max(gap, term.weight * term.loss.value(np.abs(r).max(keepdims=True)))
        reach = max(self._reach, float(np.abs(self._z).max()))
        self._barriers = [barrier_of(term, len(r), gap, reach) for term, r in pairs]
        self._sides = sum(int(barrier.sides.sum()) for barrier in self._barriers)

    def step(self, rtol: float) -> Iterate:
        """The iterate after one more step."""
        barriers, objective = self._barriers, self._objective
        squares = self._least_squares()
        gap = sum(barrier.gap() for barrier in barriers)
        change = self._direction(squares, [0 * barrier.slacks for barrier in barriers])
        if self._sides:
            # The nearer to zero the first direction could take the gap, the lower the aim.
            length = min(1.0, *(barrier.longest_step() for barrier in barriers))
            aim = gap / self._sides * (sum(b.gap(length) for b in barriers) / gap) ** 3
            aim = max(aim, self._least_gap / self._sides)
            aims = [aim - length * b.slack_steps * b.dual_steps for b in barriers]
            change = self._direction(squares, aims)
        length = min(1.0, _SHARE * min(barrier.longest_step() for barrier in barriers))
        self._z = self._z + length * change
        model = self._z
        for barrier in sorted(barriers, key=lambda barrier: barrier.term.loss.hard):
            model = model if barrier.term.operator else barrier.snapped(model)
        for barrier, r in zip(barriers, self._residuals, strict=True):
            target = barrier.term.target
            barrier.advance(length, r if target is None else r + target)
        images, back = objective.K.both(np.hstack([self._z, model]), barriers[0].y)
        own, residual = np.hsplit(images - objective.d, 2)
        self._residuals = [own, *(barrier.term.residual(self._z) for barrier in barriers[1:])]
        multipliers = {barrier.term.name: barrier.y for barrier in barriers}
        now = Iterate(model, residual, multipliers=multipliers)
        if is_sum_of_squares(objective):
            # Here the model's own error counts, which Newton's last two steps tell best.
            moved = max(norm(change), norm(model - self._model), norm(model - self._z))
            before, self._moved = self._moved, moved / (norm(model) or norm(self._z) or 1.0)
            now.error, self._model = max(self._moved, 0.01 * before), model
            # While the barrier outweighs the objective, the model stands still at its centre.
            value, inside = objective.value(model, residual), objective.value(self._z, own)
            size = min(value, inside) + (1e-3 * rtol * self._datum) ** 2
            self.near = gap <= rtol**2 * size and length > 0.9
            # Putting cells on their bounds can spoil the fit of precise rows, and so the χ².
            now.error = max(now.error, min((gap + max(value - inside, 0)) / size, 1.0))
            return now
        found = optimality(objective, model, residual, back, multipliers)
        size = min(found.size, objective.value(self._z, own))
        now.error, self._least_gap = found.residual, _LEAST_GAP * rtol * size
        self.near = gap <= 10 * self._least_gap and length > 0.9
        return now

    def _least_squares(self) -> Objective:
        """The sum of squares whose Hessian is the Newton matrix."""
        objective, (misfit, *others) = self._objective, self._barriers
        terms = list(self._plain)
        for barrier in others:
            term = barrier.term
            if not term.squared:
                operator = _weighted(term.operator or Explicit.identity(len(self._z)), barrier)
                target = None if term.target is None else term.target * barrier.stiffness() ** 0.5
                term = Term(term.name, operator, Square(), 1.0, target)
            terms.append(term)
        if misfit.term.squared:
            return objective.with_terms(*terms)
        K, d = _weighted(objective.K, misfit), objective.d * misfit.stiffness() ** 0.5
        return replace(objective, K=K, d=d, loss=Square(), terms=tuple(terms))

    def _direction(self, squares: Objective, aims: list[Array]) -> Array:
        """Newton's step of z towards these products. Each barrier is left with its own steps."""
        parts = list(zip(self._barriers, self._residuals, aims, strict=True))
        gradient = self._objective.with_terms(*self._plain).penalty_gradient(self._z)
        for barrier, r, aim in parts:
            gradient = gradient + barrier.term.adjoint(barrier.y + barrier.shift(r, aim))
        found = self._solver.inverse(squares, self._goal, -gradient, by_energy=True)
        for barrier, r, aim in parts:
            if barrier is self._barriers[0]:
                change = found.residual / np.sqrt(barrier.stiffness())
            else:
                change = replace(barrier.term, target=None).residual(found.z)
            barrier.step(r, aim, change)
        return found.z


def _weighted(operator: LinearMap, barrier: Barrier) -> LinearMap:
    """The operator with each row times the root of the barrier's stiffness."""
    roots = np.asarray(np.sqrt(barrier.stiffness()))
    if isinstance(operator, Explicit):
        entries = scipy.sparse.diags_array(roots[:, 0]) @ operator.entries
        return Explicit(entries, np.ones((operator.shape[1], 1)))
    if isinstance(operator, Held):
        return replace(operator, rows=operator.rows * roots.T)
    if type(operator) is Matrix:
        return replace(operator, precision=operator.precision * roots)
    return Premultiplied(operator, Diagonal(roots), len(roots))
