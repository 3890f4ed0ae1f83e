"""ADMM and SR3, for an ℓ₁ term on D z (Luiken, 2021, §2.3 and ch. 6).

Both give D z a twin y, tied to it by coupling · ‖D z − y‖², and take turns: a least-squares solve
for z, started from the last, and a proximal step for y. ADMM adds a multiplier that makes the tie
exact. SR3 leaves it loose, and so minimises a relaxed objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.cluster.progress import progress
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.sparse.quadratic import Quadratic
from terasolve.solvers.sparse.shrinking import NO_PULL, Momentum, Shrink
from terasolve.solvers.statement import Statement

#: The first coupling, over the one at which it curves as much as the data do.
_FIRST_COUPLING = 1e-3
#: An inexact solve ends once y stagnates (Luiken's eq. 6.30), measured against the whole turn's
#: move; but not before the gradient is as small as that move would make it.
_STAGNANT = 0.1
#: With no coupling given, SR3 tightens it until the relaxation is this share of the ℓ₁ norm.
_RELAXATION = 1e-4
_REMEMBERED = 6


class Twin:
    """D: the identity or L. Under L, bounds get a twin of z too."""

    def __init__(
        self,
        statement: Statement,
        rough: bool,
        radius: float | None,
        bounds: tuple[Array, Array] | None,
    ) -> None:
        self._weights, self._rough = statement.weights, statement.rough if rough else None
        self._shrink = Shrink(radius, None if rough else bounds)
        self.bounds, self.plain = bounds, not rough
        self.rows = len(self._weights) if self._rough is None else self._rough.shape[0]
        self._balance = 0.0
        noise = np.random.default_rng(0).standard_normal(self._weights.shape)
        self.gain = norm(self.apply(noise)[0]) / norm(noise)
        self._balance = self.gain if rough and bounds is not None else 0.0

    def apply(self, z: Array) -> tuple[Array, Array]:
        """D z and Dᴴ D z."""
        if self._rough is None:
            return z, z
        y, back = self._rough.fused(z / self._weights)
        if not self._balance:
            return y, back / self._weights
        return np.vstack([y, self._balance * z]), back / self._weights + self._balance**2 * z

    def adjoint(self, y: Array) -> Array:
        if self._rough is None:
            return y
        back = self._rough.adjoint(y[: self.rows]) / self._weights
        return back + self._balance * y[self.rows :] if self._balance else back

    def shrink(self, y: Array, threshold: float) -> Array:
        shrunk = self._shrink(y[: self.rows], threshold)
        if not self._balance or self.bounds is None:
            return shrunk
        inside = np.clip(y[self.rows :] / self._balance, *self.bounds)
        return np.vstack([shrunk, self._balance * inside])


@dataclass
class Splitting:
    twin: Twin
    relaxed: bool
    exact: bool
    #: None leaves it to be adapted.
    given: float | None
    max_iterations: int
    _coupling: float = 0.0
    #: z, y and the multiplier over the coupling.
    _state: list[Array] = field(default_factory=list)

    def size(self, z: Array) -> float:
        return float(np.abs(self.twin.apply(z)[0][: self.twin.rows]).sum())

    def minimise(self, smooth: Quadratic, weight: float, rtol: float) -> Iterate:
        if not self._state:
            z = smooth.system.zeros()
            self._state = [z, self.twin.apply(z)[0], self.twin.apply(z)[0]]
        point = _Point(smooth, self.twin, self._state[0])
        if not self._coupling:
            curvature = (norm(point.g) / (norm(smooth.data) or 1.0)) ** 2 or 1.0
            self._coupling = self.given or _FIRST_COUPLING * curvature / self.twin.gain**2
        now = Iterate(point.z, point.residual)
        turns = (self._sr3 if self.relaxed else self._admm)(point, weight, rtol)
        with progress("solve") as shown:
            for now.error in turns:
                now.history.append((smooth.system.statement.chi2(point.residual), now.error))
                now.converged = now.error <= rtol
                shown.advance(note=f"error {now.error:.0e}")
                if now.converged or len(now.history) >= self.max_iterations:
                    break
        # Where y is the twin of z itself, it has the exact zeros.
        now.z = self._state[1] if self.twin.plain and not self.relaxed else point.z
        if self.twin.bounds is not None:
            now.z = np.clip(now.z, *self.twin.bounds)
        now.residual = smooth.at(now.z)[0]
        return now

    def _admm(self, point: "_Point", weight: float, rtol: float) -> Iterator[float]:
        (_, y, u), turn, due, largest = self._state, 0, 3, 0.0
        while True:
            target = y - u
            y = self._turn(point, target, u, weight, rtol)
            u = u + point.image - y
            self._state, largest = [point.z, y, u], max(largest, norm(point.image))
            apart = norm(point.image - y) / (max(norm(y), 1e-3 * largest) or 1.0)
            tilted = point.stationarity(self._coupling * u)
            yield max(apart, tilted)
            turn += 1
            # The coupling balances the two errors. It changes ever less often, so that it settles.
            if self.given is None and turn >= due and (apart or tilted):
                factor = float(np.clip(np.sqrt(apart / max(tilted, 1e-300)), 0.2, 5))
                self._coupling, u, due = self._coupling * factor, u / factor, turn + 3 + turn // 4

    def _sr3(self, point: "_Point", weight: float, rtol: float) -> Iterator[float]:
        (_, y, zeros), momentum = self._state, Momentum()
        target = y
        while True:
            before, y = y, self._turn(point, target, zeros, weight, rtol)
            self._state, slack = [point.z, y, zeros], point.image - y
            error = point.stationarity(self._coupling * slack)
            target = y + momentum(target, before, y) * (y - before)
            if self.given is None:
                loose = np.abs(slack).sum() / max(np.abs(y).sum(), point.reach, 1e-300)
                wanted = max(rtol, _RELAXATION)
                if loose > wanted and error <= max(rtol, min(0.1 * loose, 0.01)):
                    self._coupling, target, momentum = 4 * self._coupling, y, Momentum()
                error = max(error, loose if loose > wanted else 0.0)
            yield error

    def _turn(self, point: "_Point", target: Array, u: Array, weight: float, rtol: float) -> Array:
        """Move z towards D z = target, and return the y that follows."""
        threshold = weight / 2 / self._coupling
        y = self.twin.shrink(point.image + u, threshold)
        for gradient in point.descend(target, self._coupling, 0.1 * rtol):
            before, y = y, self.twin.shrink(point.image + u, threshold)
            turn = norm(y - u - target)
            stagnant = norm(y - before) < _STAGNANT * turn
            if not self.exact and stagnant and gradient < self._coupling * self.twin.gain * turn:
                break
        return y


class _Point:
    """z, with its residual, the smooth part's gradient and D z, all moved along together."""

    def __init__(self, smooth: Quadratic, twin: Twin, z: Array) -> None:
        self.smooth, self.twin, self.z = smooth, twin, z
        self.residual, self.g = smooth.at(z)
        self.image, self._floor = twin.apply(z)[0], NO_PULL * norm(self.g)
        #: The largest ‖D z‖₁ so far, a thousandth of which is as good as zero.
        self.reach = 0.0
        #: For each of the last solves, its step v, with K v, H v, D v and Dᴴ D v.
        self._steps: list[list[Array]] = []

    def stationarity(self, multiplier: Array) -> float:
        pull = self.twin.adjoint(multiplier)
        self.reach = max(self.reach, 1e-3 * float(np.abs(self.image).sum()))
        return norm(self.g + pull) / (max(norm(pull), self._floor) or 1.0)

    def descend(self, target: Array, coupling: float, rtol: float) -> Iterator[float]:
        """Conjugate gradients on the smooth part plus coupling · ‖D z − target‖².

        They start from the best combination of the last solves' steps, which needs no pass.
        """
        self._steps = [step for step in self._steps[-_REMEMBERED:] if step[0].any()]
        earlier = [np.hstack(parts) for parts in zip(*self._steps, strict=True)]
        self._steps.append([0 * v for v in (self.z, self.residual, self.g, self.image, self.z)])
        r = -self.g - coupling * self.twin.adjoint(self.image - target)
        if earlier:
            lengths = np.linalg.norm(earlier[0], axis=0)
            units, whole = earlier[0] / lengths, (earlier[2] + coupling * earlier[4]) / lengths
            small = adjoint_of(units) @ whole
            shares = np.linalg.lstsq(small, adjoint_of(units) @ r, rcond=1e-10)[0]
            self._move([part @ (shares / lengths[:, None]) for part in earlier])
            r = r - whole @ shares
        direction, size = r, norm(r)
        for _ in range(20 + 4 * len(r)):
            if size <= rtol * max(norm(self.g), self._floor):
                return
            step = [direction, *self.smooth.along(direction), *self.twin.apply(direction)]
            whole = step[2] + coupling * step[4]
            curvature = np.vdot(direction, whole).real
            if not curvature > 0:
                return
            alpha = size**2 / curvature
            self._move([alpha * part for part in step])
            r = r - alpha * whole
            previous, size = size, norm(r)
            direction = r + (size / previous) ** 2 * direction
            yield size

    def _move(self, step: list[Array]) -> None:
        self.z, self.residual = self.z + step[0], self.residual - step[1]
        self.g, self.image = self.g + step[2], self.image + step[3]
        for total, part in zip(self._steps[-1], step, strict=True):
            total += part
