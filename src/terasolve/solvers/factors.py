"""Low-rank factors as the solvers need them: the SVD of the weighted matrix K."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from terasolve.arrays import Array, adjoint_of, double_dtype, spans
from terasolve.cluster.runner import Runner
from terasolve.lowrank.randomized import factorise
from terasolve.operators.dense import DenseRows
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes, Placed
from terasolve.operators.scaled import Diagonal, scaled
from terasolve.solvers.statement import Statement
from terasolve.solvers.system import System

#: Directions that row scales have shrunk this far, squared, are lost to rounding.
_LOST = 1e-14


@dataclass(frozen=True)
class Side:
    """Orthonormal columns diag(scale) · F · mix, for a tall factor F that stays where it is."""

    factor: Passes
    scale: Array
    mix: Array

    def expand(self, y: Array) -> Array:
        return self.factor.forward(self.mix @ y, scale=self.scale)

    def reduce(self, vectors: Array) -> Array:
        return adjoint_of(self.mix) @ self.factor.adjoint(self.scale * vectors)

    def batches(self) -> list[slice]:
        """Groups of columns that fit in memory together."""
        count = self.mix.shape[1]
        return spans(count, self.factor.widest(count, double_dtype(self.mix.dtype)))

    def project(self, apply: Callable[[Array], Array]) -> Array:
        """The small matrix Qᴴ B Q of a Hermitian B."""
        identity = np.eye(self.mix.shape[1])
        small = np.hstack([self.reduce(apply(self.expand(identity[:, b]))) for b in self.batches()])
        hermitian: Array = (small + adjoint_of(small)) / 2
        return hermitian


@dataclass(frozen=True)
class WeightedFactors:
    """K ≈ left · diag(s) · rightᴴ."""

    left: Side
    s: Array
    right: Side
    source: LowRank
    #: The statement that turns ``source`` into K: it is K itself if it was sketched here.
    units: Statement

    @classmethod
    def of(cls, S: LowRank, units: Statement, runner: Runner) -> "WeightedFactors":
        """Weighted factors are no longer orthonormal; two k × k Gram matrices make them so."""
        scales = units.precision, 1 / units.weights
        (to_U, from_U), (to_V, from_V) = (
            _roots(_gram(factor, scale, runner))
            for factor, scale in zip((S._left, S._right), scales, strict=True)
        )
        U, s, Vt = np.linalg.svd(from_U * S.s @ adjoint_of(from_V), full_matrices=False)
        left = Side(S._left._passes(runner, resident=0.3), scales[0], to_U @ U)
        right = Side(S._right._passes(runner, resident=0.6), scales[1], to_V @ adjoint_of(Vt))
        return cls(left, s, right, S, units)

    @classmethod
    def sketch(
        cls, operator: Operator, statement: Statement, runner: Runner, rank: int, **how: Any
    ) -> "WeightedFactors":
        """Factor K itself, which spends the rank where the solve needs it."""
        K = scaled(
            operator, statement.precision, Diagonal(1 / statement.weights), operator.shape[1]
        )
        S = factorise(K, runner, None, rank, **how)
        return cls.of(S, statement.unweighted(), runner)

    def preconditioner(
        self, statement: Statement, damping: float, *, exact: bool = False
    ) -> Callable[[Array], Array]:
        """The inverse of H within the factors' span, levelled to what lies outside it.

        With ``exact`` the factors are the matrix itself, so only the damping lies outside.
        """
        small = np.diag(self.s**2 + damping)
        if statement.smoothing:
            small = small + statement.smoothing * self.right.project(statement.bend)
        values, vectors = np.linalg.eigh(small)
        level = max(damping if exact and not statement.smoothing else values[0], _LOST * values[-1])
        if level == 0:
            return lambda gradient: gradient
        change = (
            vectors * (np.minimum(level / np.maximum(values, level), 1) - 1) @ adjoint_of(vectors)
        )
        return lambda gradient: gradient + self.right.expand(change @ self.right.reduce(gradient))


class FactorSystem(System):
    """The factors in place of K. Only V is needed, since the data are reduced to Uᴴ d once."""

    def __init__(self, factors: WeightedFactors, statement: Statement, data: Array) -> None:
        inside = factors.left.reduce(data)
        outside = float(np.linalg.norm(data - factors.left.expand(inside)) ** 2)
        super().__init__(statement.reduced(inside, outside), len(statement.weights))
        self.factors = factors

    def with_smoothing(self, smoothing: float) -> "FactorSystem":
        other = copy.copy(self)
        System.__init__(other, replace(self.statement, smoothing=smoothing), self.columns)
        return other

    def apply(self, z: Array, offset: Array | None) -> tuple[Array, Array]:
        s, right = self.factors.s[:, None], self.factors.right
        r = s * right.reduce(z) - (0 if offset is None else offset)
        return r, right.expand(s * r)


def _gram(factor: Operator, scale: Array, runner: Runner) -> Array:
    """Fᴴ diag(scale²) F, summed over the panels where they lie."""
    if factor._origin.in_memory:
        runner = runner.here
    placed = factor._placed(runner)[0]
    panels = [(item, scale[item.start : item.stop]) for item in placed]
    return runner.total(_gram_of_panel, panels, "weigh factors")


def _gram_of_panel(panel: tuple[Placed, Array]) -> Array:
    rows, scale = panel[0].load(), panel[1]
    assert isinstance(rows, DenseRows)
    parts = (rows.values[slab] * scale[slab] for slab in spans(len(scale), 2048))
    return np.asarray(sum(adjoint_of(part) @ part for part in parts))


def _roots(gram: Array) -> tuple[Array, Array]:
    """T and R with F T orthonormal and F = (F T) R."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _LOST * values[-1]
    sizes, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return vectors / sizes, adjoint_of(vectors * sizes)
