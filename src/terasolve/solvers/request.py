"""What `solve` hands to a method, and what the method hands back."""

import functools
from dataclasses import dataclass, field
from typing import Any

from terasolve.arrays import Array
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Deviation, Operator
from terasolve.operators.passes import Passes
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.factors import WeightedFactors
from terasolve.solvers.penalty import Penalty
from terasolve.solvers.projection import Projection
from terasolve.solvers.resume import SavedSolve
from terasolve.solvers.rules import Curve
from terasolve.solvers.statement import Statement
from terasolve.solvers.system import MatrixSystem
from terasolve.store.location import Location


@dataclass
class Tally:
    """What the solves of one call share."""

    #: Passes made by other means than ``Request.passes``.
    passes: int = 0
    #: The last factors that were weighted, and what from.
    factors: tuple[tuple[object, ...], WeightedFactors] | None = None


@dataclass(frozen=True)
class Request:
    """A checked call of `solve`. Parameters that a rule is to choose hold the rule's name."""

    operator: Operator
    passes: Passes
    statement: Statement
    runner: Runner
    damping: float | str
    rtol: float
    max_iterations: int
    seed: int = 0
    smoothing_rule: str | None = None
    truncation: int | str | None = None
    preconditioner: LowRank | None = None
    refine: Passes | None = None
    factors: tuple[LowRank, ...] = ()
    rank: int | None = None
    modes: Array | None = None
    penalty: Penalty = field(default_factory=Penalty)
    constraint: Projection | None = None
    covariance: Passes | None = None
    drift: Array | None = None
    #: An iterate to start from, and how many solves share the memory.
    start: Iterate | None = None
    companions: int = 1
    #: The folder for the state of a long solve, and a name for the matrices.
    checkpoint: tuple[Location, str] | None = None
    tally: Tally = field(default_factory=Tally)

    @functools.cached_property
    def system(self) -> MatrixSystem:
        return MatrixSystem(self.passes, self.statement)

    @property
    def data(self) -> Array:
        """d, which takes a pass only if there is a prior."""
        statement = self.statement
        return (
            statement.b * statement.precision if statement.prior is None else self.system.start[0]
        )

    @functools.cached_property
    def saved(self) -> SavedSolve:
        if self.checkpoint is None:
            return SavedSolve()
        s, (folder, matrices) = self.statement, self.checkpoint
        terms = (
            s.b,
            s.precision,
            s.weights,
            s.prior,
            s.smoothing,
            self.damping,
            self.rtol,
            self.seed,
        )
        return SavedSolve(folder, fingerprint(matrices, *terms))

    def bounds_on(self, weights: Array) -> tuple[Array, Array] | None:
        """The bounds on weights · (x − prior)."""
        if self.penalty.bounds is None:
            return None
        (low, high), prior = self.penalty.bounds, self.statement.prior
        shift = 0 if prior is None else prior
        return weights * (low - shift), weights * (high - shift)

    def weigh(self, source: LowRank | None, **how: Any) -> WeightedFactors:
        """These factors, or else a new sketch of the rank given. Companions get the same ones."""
        statement, known = self.statement, self.tally.factors
        key = source, statement.precision, statement.weights
        if known is not None and all(a is b for a, b in zip(known[0], key, strict=True)):
            return known[1]
        self.tally.factors = known = None
        if source is None:
            assert self.rank is not None
            factors = WeightedFactors.sketch(
                self.operator, statement, self.runner, self.rank, seed=self.seed, **how
            )
            self.tally.passes += factors.source.passes
        else:
            factors = WeightedFactors.of(source, statement, self.runner)
        self.tally.factors = key, factors
        return factors

    def weighted_factors(self) -> WeightedFactors:
        """The factors given; else new ones of the rank given; else the operator's own."""
        if self.rank is not None:
            return self.weigh(None)
        if len(self.factors) > 1:
            raise TerasolveError("Several sets of factors need method='block-projected'.")
        source = self.factors[0] if self.factors else self.operator
        if not isinstance(source, LowRank):
            raise TerasolveError("This method needs low-rank factors: pass factors=S, or rank=.")
        return self.weigh(source)


@dataclass(frozen=True)
class Outcome:
    """``iterate.residual`` is that of the request's operator, or of ``refine`` if it was given."""

    iterate: Iterate
    damping: float
    smoothing: float
    model_error: float = 0.0
    #: What to blame for a large model error.
    deviation: Deviation | None = None
    curve: Curve | None = None
    truncation: int | None = None
    doubts: tuple[str | None, ...] = ()
    #: What to say if it did not converge, where that is not a matter of ``rtol``.
    shortfall: str | None = None
    drift: Array | None = None
