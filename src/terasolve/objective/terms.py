"""A term, and the sum of terms that is the objective."""

import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.objective.losses import Box, Boxed, Loss, Square
from terasolve.operators.block import Basis
from terasolve.operators.maps import Composed, Explicit, LinearMap

#: A robust misfit's χ² excuses up to this share of the rows, from so many sigma to twice that.
_EXCUSED, _GROSS = 0.1, 3.0


@dataclass(frozen=True, eq=False)
class Term:
    """weight · loss(operator · z − target). No operator is the identity, and no target is 0."""

    name: str
    operator: LinearMap | None
    loss: Loss
    weight: float = 1.0
    target: Array | None = None

    @property
    def squared(self) -> bool:
        return isinstance(self.loss, Square)

    def residual(self, z: Array) -> Array:
        image = z if self.operator is None else self.operator.forward(z)
        return image if self.target is None else image - self.target

    def adjoint(self, y: Array) -> Array:
        return y if self.operator is None else self.operator.adjoint(y)

    def value(self, z: Array) -> float:
        return self.weight * self.loss.value(self.residual(z))

    def multiplier(self, residual: Array) -> Array:
        """The y whose adjoint is the term's gradient."""
        return self.weight * self.loss.slope(residual)

    def gram(self, z: Array) -> Array:
        """operatorᴴ operator z."""
        return z if self.operator is None else self.operator.fused(z)[1]


@dataclass(frozen=True, eq=False)
class Objective:
    """misfit(K z − d) plus the other terms, of which constraints are those with a hard loss."""

    K: LinearMap
    d: Array
    loss: Loss
    terms: tuple[Term, ...]
    #: The number of data that count, and of parameters that were fitted before this form.
    rows: float
    free: int = 0

    @property
    def misfit(self) -> Term:
        return Term("misfit", self.K, self.loss, 1.0, self.d)

    def zeros(self) -> Array:
        return np.zeros((self.K.shape[1], 1), self.d.dtype)

    def value(self, z: Array, residual: Array | None = None) -> float:
        """``residual`` is K z − d, which saves the pass."""
        fit = self.loss.value(self.misfit.residual(z) if residual is None else residual)
        return fit + sum(term.value(z) for term in self.terms if not term.loss.hard)

    def gradient(self, z: Array) -> tuple[Array, Array]:
        """K z − d, and the gradient of the squared terms, in one pass. The misfit is one."""
        residual, back = self.start if not z.any() else self.K.fused(z, self.d)
        return residual, back + self.penalty_gradient(z)

    def penalty_gradient(self, z: Array) -> Array:
        parts = (t.adjoint(t.multiplier(t.residual(z))) for t in self.terms if t.squared)
        return sum(parts, np.zeros_like(z))

    def curvature(self, direction: Array) -> tuple[Array, Array]:
        """The Hessian of the squared terms times v, and K v, in one pass."""
        image, curved = self.K.fused(direction)
        for term in self.terms:
            if term.squared:
                curved += term.weight * term.gram(direction)
        return curved, image

    @property
    def start(self) -> tuple[Array, Array]:
        """−d and −Kᴴ d. Objectives that differ only in their terms share the pass."""
        # Not a cached_property, whose lock in Python 3.11 would stop solves that share passes.
        if "_start" not in self.__dict__:
            self.__dict__["_start"] = self.K.fused(self.zeros(), self.d)
        found: tuple[Array, Array] = self.__dict__["_start"]
        return found

    def with_data(self, d: Array, start: tuple[Array, Array] | None = None) -> Self:
        """The objective of other data. Giving their `start`, if it is known, saves a pass."""
        other = replace(self, d=d)
        if start is not None:
            other.__dict__["_start"] = start
        return other

    @property
    def steepness(self) -> float:
        """About the largest curvature of ‖K z − d‖²."""
        return (norm(self.start[1]) / (norm(self.d) or 1.0)) ** 2 or 1.0

    def chi2(self, residual: Array) -> float:
        return norm(residual) ** 2 / self.rows

    def fit(self, residual: Array) -> float:
        """χ² as the rules see it. For a robust misfit, gross rows count little or not at all."""
        if isinstance(self.loss, Square):
            return self.chi2(residual)
        sizes = np.abs(residual)
        allowed = max(self.rows - (1 - _EXCUSED) * len(sizes), 0)
        excused = min(float(np.clip(sizes / _GROSS - 1, 0, 1).sum()), allowed)
        return (norm(np.minimum(sizes, _GROSS)) ** 2 - excused * _GROSS**2) / (self.rows - excused)

    def term(self, name: str) -> Term | None:
        return next((term for term in self.terms if term.name == name), None)

    def weight(self, name: str) -> float:
        return sum((term.weight for term in self.terms if term.name == name), 0.0)

    @property
    def damping(self) -> float:
        """The curvature that the squared terms on z itself give in every direction."""
        return sum((t.weight for t in self.terms if t.squared and t.operator is None), 0.0)

    @property
    def box(self) -> Box | None:
        """The bounds, if they are on z itself."""
        found = self.term("bounds")
        return found.loss if found and not found.operator and isinstance(found.loss, Box) else None

    @functools.cached_property
    def parts(self) -> tuple[Term | None, tuple[Term, ...]]:
        """One term on z itself that is not smooth, with the bounds if it can; and the others."""
        own = [t for t in self.terms if not (t.operator or t.loss.smooth) and t.target is None]
        direct, taken = next(iter(own), None), own[:1]
        if direct and self.box and direct.name != "bounds" and direct.loss.separable:
            direct = replace(direct, loss=Boxed(direct.loss, self.box))
            taken += [term for term in own if term.name == "bounds"]
        return direct, tuple(term for term in self.terms if term not in taken)

    def with_terms(self, *terms: Term) -> Self:
        other = replace(self, terms=terms)
        if "_start" in self.__dict__:
            other.__dict__["_start"] = self.start
        return other

    def changed(self, name: str, **changes: Any) -> Self:
        """With these fields of one term replaced."""
        terms = (replace(term, **changes) if term.name == name else term for term in self.terms)
        return self.with_terms(*terms)

    def without(self, *names: str) -> Self:
        return self.with_terms(*(term for term in self.terms if term.name not in names))

    def anchored(self, z: Array, damping: float) -> Self:
        """Its squares, with this damping towards the model that makes z their minimum."""
        squares = self.with_terms(*(t for t in self.terms if t.squared and t.operator))
        anchor = Term("damping", None, Square(), damping, z + squares.gradient(z)[1] / damping)
        return self.with_terms(anchor, *squares.terms)

    def rescaled(self, scales: Array) -> Self:
        """In the unknowns scales · z. The damping term is then of those, and a projection too."""

        def moved(term: Term) -> Term:
            if term.name in ("damping", "constraint") and not term.operator:
                return term
            if self.box is term.loss:
                return replace(term, loss=Box(self.box.low * scales, self.box.high * scales))
            operator = term.operator or Explicit.identity(len(scales))
            return replace(term, operator=operator.rescaled(scales))

        return replace(self, K=self.K.rescaled(scales), terms=tuple(map(moved, self.terms)))

    def composed(self, right: Basis, columns: int) -> Self:
        """In the unknowns c with z = right · c. The damping term is then of those."""
        identity = Explicit.identity(self.K.shape[1])
        terms = (
            term
            if term.name == "damping"
            else replace(term, operator=Composed(term.operator or identity, right, columns))
            for term in self.terms
        )
        return replace(self, K=Composed(self.K, right, columns), terms=tuple(terms))
