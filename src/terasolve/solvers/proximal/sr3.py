"""SR3, for one ℓ₁ term on D z (Luiken, 2021, ch. 6).

The term is moved to a copy y, tied by coupling · ‖D z − y‖². Turns are taken: a least-squares solve
for z, started from the last, and a proximal step for y. That minimises a relaxed objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.errors import TerasolveError
from terasolve.objective.features import L1, QUADRATIC, SPLIT
from terasolve.objective.losses import Loss
from terasolve.objective.terms import Objective, Term
from terasolve.solvers.proximal.gradient import Momentum, judged
from terasolve.solvers.quadratic.conjugate import conjugate_steps
from terasolve.solvers.solver import Footprint, Goal, Iterate, Solver

#: An inexact solve ends once y stagnates (Luiken's eq. 6.30), measured against the whole turn's
#: move; but not before the gradient is as small as that move would make it.
_STAGNANT = 0.1
_REMEMBERED = 6


@dataclass(frozen=True)
class _Relaxed(Loss):
    """The least of the term at y plus coupling · ‖r − y‖²."""

    term: Term
    coupling: float
    smooth = True

    def copy_of(self, r: Array) -> Array:
        return self.term.loss.nearest(r, self.term.weight / self.coupling)

    def value(self, r: Array) -> float:
        y = self.copy_of(r)
        return self.term.weight * self.term.loss.value(y) + self.coupling * norm(r - y) ** 2

    def slope(self, r: Array) -> Array:
        return np.asarray(self.coupling * (r - self.copy_of(r)))


class Sr3(Solver):
    accepts = QUADRATIC | {L1, SPLIT, "coupling", "inner", "refine", "checkpoint", "x0"}
    needs, inner = (L1,), ("inexact", "exact")
    footprint = Footprint(60, 16)

    def claim(self, objective: Objective, now: Iterate) -> tuple[Objective, Iterate]:
        return self._relaxed(objective)[0], now

    def _relaxed(self, objective: Objective) -> tuple[Objective, _Relaxed]:
        """The objective that it minimises, and the loss that stands for the ℓ₁ term there."""
        term, *others = (term for term in objective.terms if not term.squared)
        if others:
            raise TerasolveError("method='sr3' relaxes one ℓ₁ term, not several. Use 'admm'.")
        loss = _Relaxed(term, self.settings.coupling or 1.0)
        return objective.changed(term.name, loss=loss, weight=1.0), loss

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        relaxed, loss = self._relaxed(objective)
        term = loss.term
        point = _Point(objective, term, start.z if start else objective.zeros())
        now = Iterate(point.z, point.residual, history=list(start.history) if start else [])
        noise, momentum = np.random.default_rng(0).standard_normal(point.z.shape), Momentum()
        gain = abs(np.vdot(noise, term.gram(noise))) ** 0.5 / norm(noise)
        y = target = loss.copy_of(point.image)
        tolerance = goal.share_of(judged(relaxed, point.z, point.residual, point.gradient))
        while True:
            before, y = y, loss.copy_of(point.image)
            for gradient in point.descend(target, loss.coupling, 0.1 * tolerance):
                last, y = y, loss.copy_of(point.image)
                turn = norm(y - target)
                stagnant = norm(y - last) < _STAGNANT * turn and self.settings.inner != "exact"
                if stagnant and gradient < loss.coupling * gain * turn:
                    break
            now.z, now.residual = point.z, point.residual
            now.error = judged(relaxed, point.z, point.residual, point.gradient)
            if goal.record(now, objective, tolerance):
                return now
            target = y + momentum(target, before, y) * (y - before)


class _Point:
    """z, with its residual, the squares' gradient and the term's residual, all moved together."""

    def __init__(self, objective: Objective, term: Term, z: Array) -> None:
        self.objective, self.term, self.z, self.image = objective, term, z, term.residual(z)
        self.residual, self.gradient = objective.gradient(z)
        self._floor = 1e-6 * norm(objective.start[1])
        #: For each of the last solves, what `_products` gives of its step.
        self._steps: list[list[Array]] = []

    def descend(self, target: Array, coupling: float, rtol: float) -> Iterator[float]:
        """Conjugate gradients on the squares plus coupling · ‖D z − target‖².

        They start from the best combination of the last solves' steps, which needs no pass.
        """

        def products(v: Array) -> list[Array]:
            curved, image = self.objective.curvature(v)
            rough, back = self.term.operator.fused(v) if self.term.operator else (v, v)
            return [curved + coupling * back, v, image, curved, rough]

        self._steps = [step for step in self._steps[-_REMEMBERED:] if step[1].any()]
        earlier = [np.hstack(parts) for parts in zip(*self._steps, strict=True)]
        self._steps.append([0 * v for v in (self.z, self.z, self.residual, self.z, self.image)])
        g = self.gradient + coupling * self.term.adjoint(self.image - target)
        if earlier:
            lengths = np.linalg.norm(earlier[1], axis=0)
            whole, units = earlier[0] / lengths, adjoint_of(earlier[1] / lengths)
            shares = -np.linalg.lstsq(units @ whole, units @ g, rcond=1e-10)[0]
            self._move([part @ (shares / lengths[:, None]) for part in earlier])
            g = g + whole @ shares
        steps, size = conjugate_steps(products, g), norm(g)
        for _ in range(20 + 4 * len(g)):
            solved = size <= rtol * max(norm(self.gradient), self._floor)
            if solved or not (step := next(steps, None)):
                return
            self._move([step.length * part for part in step.products])
            yield (size := norm(step.gradient))

    def _move(self, step: list[Array]) -> None:
        self.z, self.residual = self.z + step[1], self.residual + step[2]
        self.gradient, self.image = self.gradient + step[3], self.image + step[4]
        for total, part in zip(self._steps[-1], step, strict=True):
            total += part
