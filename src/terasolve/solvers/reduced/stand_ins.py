"""Solves in which low-rank factors stand for the matrix (Voronin et al., 2015, §5.2)."""

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from terasolve.arrays import Array, adjoint_of, epsilon, norm
from terasolve.cluster.runner import Runner
from terasolve.lowrank.randomized import factorise
from terasolve.lowrank.weighted import WeightedFactors
from terasolve.objective.features import DAMPING, SMOOTHING, features
from terasolve.objective.optimality import Curvature
from terasolve.objective.terms import Objective
from terasolve.operators.maps import Composed, LinearMap, Matrix, OperatorError
from terasolve.operators.operator import Operator
from terasolve.operators.stack import vstack
from terasolve.solvers.general import CONVEX_OBJECTIVES, general_solver
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Appraiser, DampedForm, Goal, Iterate, Solver
from terasolve.solvers.spectrum import Spectrum

#: If the last singular value still passes this share of its datum, the next ones matter too.
_LAST_FILTER = 0.2


@dataclass(frozen=True, eq=False)
class Factored(LinearMap):
    """U diag(s) Vᴴ in place of ``whole``; or U ``rows``, if those are given."""

    factors: WeightedFactors
    whole: LinearMap
    rows: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def matrix(self) -> Matrix:
        return self.whole.matrix

    def fused(self, z: Array, offset: Array | None = None) -> tuple[Array, Array]:
        U, s, V, rows = self.factors.left, self.factors.s[:, None], self.factors.right, self.rows
        r = U.expand(s * V.reduce(z) if rows is None else rows @ z)
        r = r if offset is None else r - offset
        c = U.reduce(r)
        return r, V.expand(s * c) if rows is None else adjoint_of(adjoint_of(c) @ rows)

    def error(self, runner: Runner) -> list[OperatorError]:
        """The operator, if it is at hand, knows its error better than its factors do."""
        f = self.factors
        own = Matrix(f.source, f.left.factor, f.left.scale, 1 / f.right.scale).error(runner)
        theirs = [] if f.source is self.matrix.operator else self.whole.error(runner)
        return [e for e in own if e.share or not theirs] + theirs


class BlockProjected(Solver):
    """Eq. 5.11: each run of rows is replaced by its own factors."""

    accepts = CONVEX_OBJECTIVES | {"factors", "rank", "refine", "checkpoint", "x0"}
    needs: ClassVar[tuple[str, ...]] = ("factors", "rank")
    approximates = True
    _solver: Solver | None = None

    def stand_in(self, objective: Objective) -> Objective:
        given, matrix = self.settings, objective.K.matrix
        parts = list(given.factors)
        if given.rank is not None:
            for run in _runs_of_rows(matrix.operator, 4 * given.rank):
                rank = min(given.rank, *run.shape)
                parts.append(factorise(run, given.runner, None, rank, seed=given.seed))
            given.tally.passes += max(part.passes for part in parts)
        return replace(objective, K=objective.K.on(matrix.beside(vstack(parts), given.runner)))

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        return self._general(objective).minimise(objective, goal, start)

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        return self._general(objective).damped_form(objective, name)

    def try_harder(self, objective: Objective) -> None:
        self._general(objective).try_harder(objective)

    def _general(self, objective: Objective) -> Solver:
        self._solver = self._solver or general_solver(features(objective))(self.settings)
        return self._solver


class Factors(BlockProjected):
    """Eq. 5.6: (V Σ² Vᴴ + penalties) z = V Σ Uᴴ d, in closed form under damping alone."""

    needs: ClassVar[tuple[str, ...]] = ()
    _closed_form = True

    def stand_in(self, objective: Objective) -> Objective:
        if isinstance(K := objective.K, Composed) and self.settings.rank is None:
            # Factors that were given are of the matrix, and not of it times a wavelet transform.
            self.factors = self.settings.factors_of(K.outer)
            return replace(objective, K=replace(K, outer=Factored(self.factors, K.outer)))
        return self.on(self.settings.factors_of(K), objective)

    def on(self, factors: WeightedFactors, objective: Objective) -> Objective:
        self.factors = factors
        return replace(objective, K=Factored(factors, objective.K))

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        spectrum, f = self.spectrum(objective, ""), self.factors
        if spectrum is None or objective.box or not self._closed_form:
            if isinstance(solver := self._general(objective), Iterative):
                solver.factors = f
            return solver.minimise(objective, goal, start)
        y = spectrum.coefficients(objective.damping)
        if not objective.damping:
            y[~self._present()] = 0
        residual = f.left.expand(f.s[:, None] * y) - objective.d
        return Iterate(f.right.expand(y), residual, 0.0, settled=True)

    def try_harder(self, objective: Objective) -> None:
        """Very unequal errors leave the factors less orthogonal than the closed form needs."""
        self._closed_form = self._closed_form and not objective.damping
        super().try_harder(objective)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        if objective.terms or self.spectrum(objective, "") is None:
            return objective, now
        f, present = self.factors, self._present()[:, None]
        inverse_squares = present / np.where(present, f.s[:, None], 1) ** 2
        curvature = Curvature(
            float(f.s[present[:, 0]].min(initial=np.inf) ** 2),
            lambda gradient: f.right.expand(inverse_squares * f.right.reduce(gradient)),
        )
        return objective, replace(now, curvature=curvature)

    def _present(self) -> Array:
        """Singular values at rounding level are not there, as in a pseudoinverse."""
        f = self.factors
        return np.asarray(f.s > 10 * epsilon(f.source.dtype) * f.s[0])

    def spectrum(self, objective: Objective, name: str) -> Spectrum | None:
        K, terms = objective.K, objective.without("bounds")
        plain = features(terms) <= {DAMPING} and not terms.terms[1:]
        if not (plain and isinstance(K, Factored) and K.rows is None):
            return None
        return Spectrum.of_svd(self.factors.s, *self.factors.reduced(objective.d))

    def doubt(self, objective: Objective) -> str | None:
        """If the singular values beyond the rank would count at these weights."""
        source, s = self.factors.source, self.factors.s
        whole = source.rank == min(source.shape) or source.error < 1000 * epsilon(source.dtype)
        if whole or not features(objective) <= {DAMPING, SMOOTHING}:
            return None
        last = self.factors.right.expand(np.eye(s.size)[:, -1:])
        held = sum(term.value(last) for term in objective.terms)
        if s[-1] ** 2 <= _LAST_FILTER * (s[-1] ** 2 + held):
            return None
        return (
            f"The rank, {source.rank:,}, is too low for the rule to be trusted: the last singular "
            "value is hardly damped. Raise the rank, or solve on the matrix with preconditioner=S."
        )


class Projected(Factors):
    """Eq. 5.9: the data and the operator itself are projected onto U."""

    def stand_in(self, objective: Objective) -> Objective:
        self.factors = f = self.settings.factors_of(objective.K)
        here = self.settings.runner.here
        if (size := f.s.size * objective.zeros().nbytes) > here.spare // 2:
            mend = ", or use method='factors'"
            raise here.budget.refuse("The projected matrix", size, here.spare // 2, mend)
        rows = adjoint_of(objective.K.adjoint(f.left.expand(np.eye(f.s.size))))
        return replace(objective, K=Factored(f, objective.K, rows))


class ExactRightHandSide(Factors):
    """Eq. 5.7: as eq. 5.6, with Kᴴ d from a pass over the operator."""

    accepts = frozenset({DAMPING, SMOOTHING, "factors", "rank"})
    needs = (DAMPING,)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        assert isinstance(objective.K, Factored)
        plain = super().minimise(objective, goal, start)
        missed = objective.start[1] + objective.K.whole.adjoint(objective.d)
        if norm(missed) <= 100 * epsilon(self.factors.source.dtype) * norm(objective.start[1]):
            # It is only rounding, which precise rows can make far larger than the damping.
            missed = 0 * missed
        # A linear term is a damping towards another model.
        self._shifted = objective.changed("damping", target=missed / objective.damping)
        return super().minimise(self._shifted, goal, plain)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        return self._shifted, now

    def appraiser(self, objective: Objective, now: Iterate) -> Appraiser:
        """The data beyond U are in the right-hand side already, so only the Hessian is off."""
        plain, U = Factors(self.settings), self.factors.left
        plain.factors = self.factors
        held = replace(objective, d=U.expand(U.reduce(objective.d)))
        now = replace(now, residual=held.misfit.residual(now.z))
        return Appraiser(plain, held.anchored(now.z, objective.damping), now)


def _runs_of_rows(operator: Operator, least_rows: int) -> list[Operator]:
    """The operator's blocks, gathered into operators of at least so many rows."""
    ends, rows = [0], 0
    for number, block in enumerate(operator._blocks, 1):
        rows += block.shape[0]
        if rows >= least_rows or number == len(operator._blocks):
            ends.append(number)
            rows = 0
    return [operator._some(range(a, b)) for a, b in itertools.pairwise(ends)]
