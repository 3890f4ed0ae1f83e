"""A sum of squares minimised by conjugate gradients, with one fused pass an iteration."""

import enum
import functools
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.lowrank.weighted import WeightedFactors
from terasolve.objective.features import QUADRATIC
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.hessian.preconditioning import Preconditioner, Preconditioning
from terasolve.solvers.hessian.sparse import Penalties
from terasolve.solvers.quadratic.conjugate import Precondition, conjugate_steps, expected_steps
from terasolve.solvers.quadratic.data_space import InDataSpace
from terasolve.solvers.quadratic.ritz import ROUNDING, Caution, RitzValues
from terasolve.solvers.solver import Goal, Iterate, Settings

#: Runs that may end at the rounding of their recurrences. Each next starts from a fresh gradient.
_MOST_RESTARTS = 5
#: A run first asks for a stronger preconditioner after so many steps, and again as they double.
_FIRST_REVIEW = 4
#: A run is slow if it is expected to take so many steps, and stiff from this condition number on.
_SLOW, _STIFF = 300, 1e9
#: A smoothing counts as light where the data's diagonal is so many times its own.
_OUTWEIGHED = 100


class _End(enum.Enum):
    """Why a run of conjugate gradients ended."""

    SETTLED = enum.auto()
    #: Its recurrences have lost their accuracy, or a stronger preconditioner is ready.
    ROUNDED = enum.auto()
    STRENGTHENED = enum.auto()
    #: It is out of iterations, or has nothing left to gain.
    STOPPED = enum.auto()


class Iterative(InDataSpace):
    """Conjugate gradients, whose preconditioner grows stronger if they are slow."""

    accepts = QUADRATIC | {"preconditioner", "refine", "checkpoint", "x0"}
    #: Set where the matrix is, or nearly is, these very factors.
    factors: WeightedFactors | None = None

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.preconditioning = Preconditioning(settings)
        #: The least curvature along any step on the present objective.
        self._flattest = np.inf

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        plain = not (self.settings.preconditioner or self.factors or self.preconditioning.exact)
        if plain and self.screens(objective):
            found = self.in_data_space(objective, goal, start)[0]
            if found is not None:
                return found
        z = objective.zeros() if start is None else start.z.copy()
        now = Iterate(z, -objective.d, history=list(start.history) if start else [])
        return self._runs(objective, goal, start, now, None)

    def inverse(
        self, objective: Objective, goal: Goal, right: Array, *, by_energy: bool = False
    ) -> Iterate:
        """The inverse of the Hessian times a vector, as the iterate's z, and K z as its residual.

        With ``by_energy``, the goal's ``rtol`` is on the gradient in the preconditioner's metric.
        """
        now, rough = Iterate(0 * right, 0 * objective.d), replace(goal, share=goal.rtol)
        return self._runs(objective, rough, None, now, right, by_energy)

    def try_harder(self, objective: Objective) -> None:
        self.preconditioning.strengthen(objective, _SLOW, 0.0, stiff=True)

    def precondition(self, objective: Objective) -> Precondition:
        """For other iterations on this Hessian."""
        found = self._from_factors(objective) or self.preconditioning.of(objective)
        return found.apply if isinstance(found, Preconditioner) else found

    def _runs(
        self,
        objective: Objective,
        goal: Goal,
        start: Iterate | None,
        now: Iterate,
        right: Array | None,
        by_energy: bool = False,
    ) -> Iterate:
        """Runs from fresh gradients, of the objective or of H z = ``right``, until one settles."""
        self._flattest = np.inf
        restarts, end, best = 0, _End.STRENGTHENED, None
        while end in (_End.ROUNDED, _End.STRENGTHENED) and restarts < _MOST_RESTARTS:
            if right is None:
                now.residual, gradient = objective.gradient(now.z)
            elif now.z.any():
                curved, now.residual = objective.curvature(now.z)
                gradient = curved - right
            else:
                gradient = -right
            now.error = error_bound(norm(now.z), objective.damping, norm(gradient))
            if now.error <= goal.rtol:
                now.settled, now.curvature = True, None
                return now
            if len(now.history) >= goal.max_iterations:
                break
            end = self._run(objective, goal, start, now, gradient, by_energy)
            restarts += end is _End.ROUNDED
            if end is not _End.STRENGTHENED:
                if best is not None and now.error > best.error / 2 and end is not _End.SETTLED:
                    # What was left of the gradient was rounding, or lay in a null space.
                    return replace(best, history=now.history) if best.error < now.error else now
                best = replace(now, z=now.z.copy())
        now.settled = end is _End.SETTLED
        return now

    def _run(
        self,
        objective: Objective,
        goal: Goal,
        start: Iterate | None,
        now: Iterate,
        gradient: Array,
        by_energy: bool,
    ) -> _End:
        """One run of conjugate gradients, which moves ``now``."""
        given = self._from_factors(objective)
        own = None if given else self.preconditioning.of(objective)
        # Factors leave most directions as they are, so only the plain gradient tells the error.
        ritz = RitzValues(objective.damping, own, lambda: self._caution(objective, own))
        precondition, review = given or (own.apply if own else None), _FIRST_REVIEW
        strict = not (own and own.exact) and not goal.share
        # A smoothing leaves few null directions, so beside one a tiny Ritz value is a real one.
        smoothed = bool(Penalties.of(objective).sparse)
        held = functools.cache(lambda: smoothed and self._is_held_by_penalties(objective))
        for step in conjugate_steps(objective.curvature, gradient, precondition):
            now.z += step.length * step.direction
            now.residual = now.residual + step.length * step.products[1]
            ritz.record(step)
            tolerance = 0.9 * goal.tolerance(now.z, start)
            error = ritz.checked_error(step, norm(now.z), tolerance)
            now.error = step.energy / ritz.first_energy if by_energy else error
            rounded = step.energy <= ROUNDING * ritz.first_energy
            self._flattest = min(self._flattest, ritz.flattest)
            last, settled = goal.record(now, objective, 0.0), now.error <= tolerance
            if settled and strict and ritz.estimated:
                if not last and self.preconditioning.make_exact(objective, len(now.history)):
                    return _End.STRENGTHENED
                # An eigenvalue can hide until the gradient is as small as its share of the model.
                settled = held() or now.error <= tolerance**2 or rounded
            singular = ritz.singular and not smoothed
            if settled or rounded or singular or ritz.steps >= review:
                review = max(review, 2 * ritz.steps)
                if not last and self._strengthens(objective, ritz, tolerance, settled=settled):
                    return _End.STRENGTHENED
            if settled:
                now.curvature = ritz.curvature()
                return _End.SETTLED
            if last or singular:
                return _End.STOPPED
            if rounded:
                return _End.ROUNDED
            del step  # The next pass has use for the memory of its vectors.
        return _End.STOPPED

    def _strengthens(
        self, objective: Objective, ritz: RitzValues, tolerance: float, *, settled: bool
    ) -> bool:
        """Ask for a stronger preconditioner if the run is stiff or slow. True if there is one."""
        # Beyond this, the rounding of a fresh gradient would be too large to certify the model.
        stiff = ritz.blinded or ritz.condition > min(_STIFF, tolerance / ROUNDING)
        expected = expected_steps(ritz.condition**0.5, tolerance)
        slow = not settled and ritz.steps >= 4 * _FIRST_REVIEW and expected > _SLOW
        if (settled and ritz.proven) or not (stiff or slow):
            return False
        return self.preconditioning.strengthen(objective, ritz.steps, ritz.largest, stiff=stiff)

    def _caution(self, objective: Objective, own: Preconditioner | None) -> Caution:
        """What keeps a run from trusting eigenvalues that are only the heavy ones."""
        (m, n), penalties = objective.K.shape, Penalties.of(objective)
        curvature, ratio = self._flattest, np.inf
        if penalties.sparse and m < n:
            # The data are blind in some directions, where only the penalties give a curvature.
            curvature, ratio = min(curvature, float(penalties.whole_diagonal().mean())), 1.0
        elif not (penalties.sparse or own):
            shortest = self.preconditioning.lengths(objective).shortest
            curvature = min(curvature, shortest + objective.damping)
        return Caution(curvature, ratio, self.preconditioning.hidden_range(objective))

    def _is_held_by_penalties(self, objective: Objective) -> bool:
        """Whether a smoothing is strong enough beside the data to leave no eigenvalue far below."""
        own = Penalties.of(objective).whole_diagonal()
        columns = self.preconditioning.lengths(objective).columns
        return bool(np.median(columns - _OUTWEIGHED * own) <= 0)

    def _from_factors(self, objective: Objective) -> Precondition:
        """The inverse of the Hessian within the span of factors or of a Golub–Kahan run.

        It is levelled to what lies outside that span, and is given up for a stronger one.
        """
        (m, n), given, f = objective.K.shape, self.settings.preconditioner, self.factors
        if self.preconditioning.strengthened:
            return None
        if self.krylov and not (given or f):
            return self.krylov.preconditioner(objective.damping)
        # With no penalty a wide problem has many minima, and a preconditioner would pick another.
        if not (objective.damping if f else given and (m >= n or objective.terms)):
            return None
        alone = f and not any(term.operator for term in objective.terms)
        f = f or self.settings.weigh(objective.K, given)
        penalties = sum(term.weight * f.gram(term.operator) for term in objective.terms)
        values, Q = np.linalg.eigh(np.diag(f.s**2) + penalties)
        level = max(objective.damping if alone else values[0], 1e-14 * values[-1]) or 1.0
        change = Q * (level / np.maximum(values, level) - 1) @ adjoint_of(Q)
        return lambda gradient: gradient + f.right.expand(change @ f.right.reduce(gradient))
