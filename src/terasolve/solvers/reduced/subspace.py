"""Solves among the combinations of a few models, where everything is k × k.

These are Voronin et al.'s (2015) eq. 5.13, and Xiang and Zou's randomized GSVD (Algorithm 3).
"""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm, spans, triangle
from terasolve.lowrank.weighted import WeightedFactors, gram_on
from terasolve.objective.features import DAMPING, SMOOTHING
from terasolve.objective.optimality import Curvature
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Composed, Explicit, Factor, LinearMap, Thin
from terasolve.solvers.reduced.stand_ins import Factors
from terasolve.solvers.solver import Appraiser, Goal, Iterate, Settings, Solver
from terasolve.solvers.spectrum import Spectrum


class AmongModels(Solver):
    """z = B w for a basis B of `size` columns, which a subclass supplies."""

    size: int

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._grams: dict[LinearMap | None, Array] = {}
        self._for: Objective | None = None
        #: K B, if it is held.
        self._images: Array | None = None

    def expand(self, w: Array) -> Array:
        raise NotImplementedError

    def reduce(self, z: Array) -> Array:
        raise NotImplementedError

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        last = objective.terms[-1] if objective.terms else None
        spectrum, mix = self.diagonalised(objective, last)
        weight = last.weight if last else 0.0
        self._solved(mix, spectrum.fixed + weight * spectrum.varied)
        return self.iterate(objective, mix @ spectrum.coefficients(weight))

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        """The objective of the coefficients w, whose penalties are the true ones."""
        (image, target, _), n = self._small, objective.K.shape[1]
        basis, identity = Factor(self.expand, self.reduce), Explicit.identity(n)
        terms = tuple(
            replace(term, operator=Composed(term.operator or identity, basis, self.size))
            for term in objective.terms
            if term.squared
        )
        small = replace(objective, K=Thin(image, np.eye(self.size)), d=target, terms=terms)
        return small, replace(now, z=self._w, curvature=self._curvature)

    def _solved(self, mix: Array, curvatures: Array) -> None:
        """Note the inverse of the Hessian among the columns of ``mix``, which make it diagonal."""
        root = mix[:, curvatures > 0] / np.sqrt(curvatures[curvatures > 0])
        least = 1 / (norm(root) ** 2 or 1.0)
        self._curvature = Curvature(least, lambda gradient: root @ (adjoint_of(root) @ gradient))

    def spectrum(self, objective: Objective, name: str) -> Spectrum:
        return self.diagonalised(objective, objective.term(name))[0]

    def iterate(self, objective: Objective, w: Array) -> Iterate:
        z, self._w = self.expand(w), w
        image = objective.K.forward(z) if self._images is None else self._images @ w
        return Iterate(z, image - objective.d, 0.0, settled=True)

    def diagonalised(self, objective: Objective, varied: Term | None) -> tuple[Spectrum, Array]:
        """Over the weight of one term; and the matrix that takes its coefficients to w."""
        if not (self._for and self._for.K is objective.K and self._for.d is objective.d):
            self._for, self._small = objective, self.small_misfit(objective)
        fixed = [t.weight * self.gram(objective, t) for t in objective.terms if t is not varied]
        image, target, outside = self._small
        penalty = np.eye(self.size) if varied is None else self.gram(objective, varied)
        others = np.sum(fixed, 0) if fixed else None
        return Spectrum.of_pair(image, target, penalty, others, outside)

    def small_misfit(self, objective: Objective, *known: Array) -> tuple[Array, Array, float]:
        """R, c and a constant with ‖K B w − d‖² = ‖R w − c‖² + constant, from one pass."""
        here = self.settings.runner.here
        if (size := 2 * (self.size + 1) * objective.d.nbytes) > here.spare // 2:
            raise here.budget.refuse("The image of the subspace", size, here.spare // 2)
        units = np.eye(self.size, dtype=objective.d.dtype)[:, sum(k.shape[1] for k in known) :]
        batches = _batches(objective, units.shape[1])
        new = (objective.K.forward(self.expand(units[:, batch])) for batch in batches)
        images = np.hstack([*known, *new])
        self._images = None if known else images
        R = triangle(np.hstack([images, objective.d]))
        return R[:, :-1], R[:, -1:], 0.0

    def gram(self, objective: Objective, term: Term) -> Array:
        if term.operator and term.operator not in self._grams:
            batches = _batches(objective, self.size)
            self._grams[term.operator] = gram_on(term.operator, self.expand, self.reduce, batches)
        return self._grams[term.operator]


class Subspace(AmongModels):
    """Within the span of V and any known modes."""

    accepts = frozenset({DAMPING, SMOOTHING, "factors", "rank", "modes"})
    #: Whether K V is taken from the operator, and not from the factors.
    exact = False
    approximates = True
    factors: WeightedFactors

    def small_misfit(self, objective: Objective, *known: Array) -> tuple[Array, Array, float]:
        self.factors = f = self.find_factors(objective)
        self._modes = self._new_directions(objective)
        self.size = f.s.size + self._modes.shape[1]
        self._grams[None] = np.eye(self.size)
        if self.exact:
            return super().small_misfit(objective)
        if self._modes.size:
            return super().small_misfit(objective, f.left.expand(np.diag(f.s)))
        return np.diag(f.s), *f.reduced(objective.d)

    def find_factors(self, objective: Objective) -> WeightedFactors:
        return self.settings.factors_of(objective.K)

    def expand(self, w: Array) -> Array:
        rank = self.factors.s.size
        return np.asarray(self.factors.right.expand(w[:rank]) + self._modes @ w[rank:])

    def reduce(self, z: Array) -> Array:
        return np.vstack([self.factors.right.reduce(z), adjoint_of(self._modes) @ z])

    def appraiser(self, objective: Objective, now: Iterate) -> Appraiser:
        """The model's confinement to the subspace counts as an error too."""
        solver = Factors(self.settings)
        whole = solver.on(self.factors, objective)
        return Appraiser(solver, whole, Iterate(now.z, whole.misfit.residual(now.z)))

    def doubt(self, objective: Objective) -> str | None:
        solver = Factors(self.settings)
        return solver.doubt(solver.on(self.factors, objective))

    def _new_directions(self, objective: Objective) -> Array:
        """What the modes add to the span of V, as orthonormal columns."""
        V, weights = self.factors.right, objective.K.matrix.weights
        modes = weights[:, :0] if self.settings.modes is None else self.settings.modes * weights
        modes = modes / np.maximum(np.linalg.norm(modes, axis=0), 1e-300)
        for least in (1e-10, 0.5):
            if modes.shape[1]:
                Q, sizes, _ = np.linalg.svd(modes - V.expand(V.reduce(modes)), full_matrices=False)
                modes = Q[:, sizes > least]
        return modes


class Gsvd(Subspace):
    exact = True


def _batches(objective: Objective, count: int) -> list[slice]:
    return spans(count, objective.K.matrix.passes.widest(count, objective.d.dtype))
