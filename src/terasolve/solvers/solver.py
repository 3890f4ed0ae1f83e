"""What a solver is given, what it gives back, and what it may offer the drivers."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.lowrank.bidiagonal import Bidiagonal
from terasolve.lowrank.weighted import WeightedFactors
from terasolve.objective.optimality import Curvature
from terasolve.objective.terms import Objective, Term
from terasolve.operators.lowrank import LowRank
from terasolve.operators.maps import Explicit, LinearMap, Matrix
from terasolve.solvers.spectrum import Spectrum

#: The model vectors in which the penalties' approximate inverse is kept.
_FOR_A_PRECONDITIONER = 5


@dataclass
class Iterate:
    """Where an iteration stands."""

    z: Array
    #: K z − d.
    residual: Array
    #: The optimality residual as the solver reckons it, and whether that has met the goal. Only
    #: the certificate, from fresh residuals, says that a solve has converged.
    error: float = np.inf
    settled: bool = False
    #: χ² and ``error`` after each iteration.
    history: list[tuple[float, float]] = field(default_factory=list)
    #: By the names of their terms, where they are not just the slopes at z.
    multipliers: dict[str, Array] = field(default_factory=dict)
    drift: Array | None = None
    #: For a sum of squares, what the solver has learned of its Hessian.
    curvature: Curvature | None = None


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    rtol: float
    max_iterations: int
    #: For a correction: an error of this share of the way from the start is small enough too.
    share: float = 0.0
    #: Called after each iteration.
    watch: Callable[[Iterate], None] = lambda now: None
    #: The user's function of z, which is called after each iteration too.
    callback: Callable[[Array], object] | None = None

    def tolerance(self, z: Array, start: Iterate | None) -> float:
        """For a residual that bounds the relative error of z."""
        if not self.share:
            return self.rtol
        moved = norm(z - start.z) / (norm(z) or 1.0) if start else 1.0
        return max(self.rtol, self.share * moved)

    def share_of(self, first: float) -> float:
        """For a residual that bounds nothing, and so must fall further from its first value."""
        return max(self.rtol, min(self.share, 0.02) * first)

    def record(self, now: Iterate, objective: Objective, tolerance: float) -> bool:
        """Note an iteration, and say whether it was the last."""
        now.history.append((objective.chi2(now.residual), now.error))
        now.settled = now.error <= tolerance
        self.watch(now)
        if self.callback is not None:
            self.callback(now.z)
        return now.settled or len(now.history) >= self.max_iterations


@dataclass(eq=False)
class Tally:
    """What the solves of one call share."""

    #: Passes made by sketches and stand-ins.
    passes: int = 0
    #: The last factors that were weighted, and what from.
    factors: tuple[tuple[object, ...], WeightedFactors] | None = None
    #: The last dense array that was formed from a matrix, and what from.
    dense: tuple[tuple[object, ...], Array] | None = None


@dataclass(frozen=True)
class Settings:
    """The options of `solve` that say how to minimise, and not what."""

    runner: Runner
    seed: int = 0
    preconditioner: LowRank | None = None
    factors: tuple[LowRank, ...] = ()
    rank: int | None = None
    modes: Array | None = None
    coupling: float | None = None
    inner: str | None = None
    #: Whether the user named the method, so that no other may take over from it.
    method_named: bool = False
    #: How many solves share the memory.
    companions: int = 1
    tally: Tally = field(default_factory=Tally)

    @property
    def spare(self) -> int:
        """The caller's memory that this solve may use."""
        return self.runner.here.spare // self.companions

    def remembered(self, kind: str, K: LinearMap, form: Callable[[], Array]) -> Array:
        """A dense array of this kind for K, which is formed only if the last was of another."""
        parts = (K.operator, K.precision, K.weights) if isinstance(K, Matrix) else (K,)
        key, known = (kind, *parts), self.tally.dense
        if known and len(known[0]) == len(key) and all(map(operator.is_, known[0], key)):
            return known[1]
        self.tally.dense = known = None
        self.tally.dense = key, (found := form())
        return found

    def weigh(self, K: LinearMap, source: LowRank | None, **how: Any) -> WeightedFactors:
        """These factors, or else a new sketch of K. Companions get the same ones."""
        units, known = K.matrix, self.tally.factors
        key = source or (units.operator if K is units else K), units.precision, units.weights
        if known is not None and all(a is b for a, b in zip(known[0], key, strict=True)):
            return known[1]
        self.tally.factors = known = None
        if source is None:
            assert self.rank is not None
            factors = WeightedFactors.sketch(K, self.runner, self.rank, seed=self.seed, **how)
            self.tally.passes += factors.source.passes
        else:
            factors = WeightedFactors.of(source, units.precision, units.weights, self.runner)
        self.tally.factors = key, factors
        return factors

    def factors_of(self, K: LinearMap) -> WeightedFactors:
        """The factors given; else new ones of the rank given; else the operator's own."""
        if self.rank is not None:
            return self.weigh(K, None)
        if len(self.factors) > 1:
            raise TerasolveError("Several sets of factors need method='block-projected'.")
        source = self.factors[0] if self.factors else K.matrix.operator
        if not isinstance(source, LowRank):
            raise TerasolveError("This method needs low-rank factors: pass factors=S, or rank=.")
        return self.weigh(K, source)


@dataclass(frozen=True)
class DampedForm:
    """The same minimum, with one term as plain damping beside squares alone."""

    objective: Objective
    to_z: Callable[[Array], Array] = lambda y: y


@dataclass(frozen=True)
class Footprint:
    """The vectors that a solver holds at its peak, as measured on half a million cells."""

    #: Those as long as the model and the data together.
    vectors: float = 17
    #: Those for each penalty on an operator, as long as it has rows.
    per_penalty: float = 3

    def bytes(self, shape: tuple[int, int], terms: Sequence[Term], itemsize: int) -> int:
        """For a matrix of this shape beside these terms, with their own operators."""
        operators = [term.operator for term in terms if term.operator is not None]
        rows = sum(operator.shape[0] for operator in operators)
        held = sum(operator.nbytes for operator in operators if isinstance(operator, Explicit))
        vectors = self.vectors + _FOR_A_PRECONDITIONER * bool(operators)
        return int(itemsize * (vectors * sum(shape) + self.per_penalty * rows)) + held


class Solver(ABC):
    """Minimises objectives at fixed weights. One object serves one solve, and may keep what it
    learns from call to call."""

    #: Every feature of an objective (see `objective.features`), and every option, that it takes.
    accepts: ClassVar[frozenset[str]]
    #: It needs one of these, if there are any.
    needs: ClassVar[tuple[str, ...]] = ()
    #: The names that ``inner`` may have.
    inner: ClassVar[tuple[str, ...]] = ()
    #: Whether it has a model error even on an exact operator.
    approximates: ClassVar[bool] = False
    #: The memory that it needs. What it takes beyond that, it sizes by the spare memory.
    footprint: ClassVar[Footprint] = Footprint()
    #: Whether its iterates are models, for a callback to see. If not, that sees only the last.
    shows_models: ClassVar[bool] = True
    #: The method that it has handed its objectives over to, if it has.
    successor: "type[Solver] | None" = None
    #: The Golub–Kahan run that a driver made on its `damped_form`, for it to precondition with.
    krylov: Bidiagonal | None = None

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        """``start`` may come from a nearby objective. The history goes on from its own."""

    def prepare(self, objective: Objective) -> None:  # noqa: B027
        """Make any pass that all the columns of the data can share."""

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        """The objective that ``now`` is said to minimise, and ``now`` in that one's unknowns.

        The certificate checks this. A method that relaxes the objective, or keeps to a subspace,
        gives the problem that it does solve.
        """
        return objective, now

    def try_harder(self, objective: Objective) -> None:  # noqa: B027
        """Take a safer way from now on, since the last model has failed the certificate."""

    def stand_in(self, objective: Objective) -> Objective:
        """The objective that it minimises in place of this one."""
        return objective

    def appraiser(self, objective: Objective, now: Iterate) -> "Appraiser":
        return Appraiser(self, objective, now)

    def doubt(self, objective: Objective) -> str | None:
        """Why a rule that chose these weights is not to be trusted, if it is not."""
        return None

    def spectrum(self, objective: Objective, name: str) -> Spectrum | None:
        """The minimum for every weight of one term at once, if it has that in closed form."""
        return None

    def damped_form(self, objective: Objective, name: str) -> DampedForm | None:
        """For a Golub–Kahan sweep of that term's weight, which leaves any bounds aside."""
        term, rest = objective.term(name), objective.without("bounds")
        squares = all(t.squared and t.target is None for t in rest.terms)
        plain = term is not None and not term.operator and rest.misfit.squared and squares
        return DampedForm(rest) if plain else None

    def truncations(self, objective: Objective) -> tuple[Array, Array]:
        """The misfit and the squared norm with the first term, the first two and so on."""
        raise NotImplementedError


@dataclass(frozen=True)
class Appraiser:
    """A minimum that moves with the operator as a solver's own does, and how to find it again."""

    solver: Solver
    objective: Objective
    now: Iterate
    #: From a change of that minimum to the change of z.
    to_z: Callable[[Array], Array] = lambda change: change
