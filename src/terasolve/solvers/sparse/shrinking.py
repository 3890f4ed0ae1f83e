"""The ℓ₁ term: its proximal step, and ISTA and FISTA (Beck and Teboulle, 2009)."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.operators.block import Basis
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.sparse.quadratic import Quadratic

#: Where the penalty hardly pulls, errors are measured against this share of the first gradient.
NO_PULL = 1e-6


@dataclass(frozen=True)
class Shrink:
    """weight · ‖v‖₁, or ‖v‖₁ ≤ radius; and bounds on v, if it is the model itself."""

    radius: float | None
    bounds: tuple[Array, Array] | None = None

    def __call__(self, v: Array, threshold: float) -> Array:
        sizes = np.abs(v)
        if self.radius is not None:
            threshold = _threshold_for(sizes[:, 0], self.radius)
        shrunk = np.sign(v) * np.maximum(sizes - threshold, 0)
        return np.asarray(shrunk if self.bounds is None else np.clip(shrunk, *self.bounds))


def _threshold_for(sizes: Array, radius: float) -> float:
    """That leaves a sum of ``radius``. Those under each guess drop out, until none does."""
    threshold = 0.0
    while sizes.size and (guess := float(sizes.sum() - radius) / sizes.size) > threshold:
        threshold, sizes = guess, sizes[sizes > guess]
    return threshold


class Momentum:
    """Nesterov's, begun anew whenever it leads uphill (O'Donoghue and Candès, 2015)."""

    def __init__(self) -> None:
        self._t = 1.0

    def __call__(self, start: Array, before: Array, after: Array) -> float:
        """The share of after − before to add, when a step from ``start`` has led to ``after``."""
        t = 1.0 if np.vdot(start - after, after - before).real > 0 else self._t
        self._t = (1 + (1 + 4 * t * t) ** 0.5) / 2
        return float((t - 1) / self._t)


@dataclass
class ProximalGradient:
    """One pass an iteration. With a ``basis`` T the unknowns are c, and z = Tᴴ c."""

    shrink: Shrink
    basis: Basis | None
    accelerated: bool
    max_iterations: int
    _c: Array | None = None
    #: The largest curvature met, which sets the step. It is let fall, so that steps can grow.
    _curvature: float = 0.0

    def size(self, z: Array) -> float:
        assert self._c is not None
        return float(np.abs(self._c).sum())

    def gradient(self, smooth: Quadratic, c: Array) -> tuple[Array, Array, Array]:
        """z, the residual, and the gradient with respect to c."""
        z = c if self.basis is None else self.basis.adjoint(c.copy())
        residual, g = smooth.at(z)
        return z, residual, g if self.basis is None else self.basis.forward(g)

    def minimise(self, smooth: Quadratic, weight: float, rtol: float) -> Iterate:
        if self._c is None:
            zeros = smooth.system.zeros()
            self._c = zeros if self.basis is None else self.basis.forward(zeros)
        c, momentum = self._c, Momentum()
        z, residual, g = self.gradient(smooth, c)
        now, start, start_g, floor = Iterate(z, residual), c, g, NO_PULL * norm(g)
        curvature = self._curvature or (norm(g) / (norm(smooth.data) or 1.0)) ** 2 or 1.0
        with progress("solve") as shown:
            while not now.converged and len(now.history) < self.max_iterations:
                new = self.shrink(start - start_g / curvature, weight / 2 / curvature)
                z, residual, new_g = self.gradient(smooth, new)
                step = new - start
                length = norm(step)
                met = np.vdot(step, new_g - start_g).real / length**2 if length else 0.0
                if met > curvature and length > 1e-12 * norm(new):
                    curvature = 1.2 * met
                    continue
                pull = -curvature * step - start_g
                now.z, now.residual = z, residual
                now.error = norm(new_g + pull) / (max(norm(pull), floor) or 1.0)
                now.converged = now.error <= rtol
                now.history.append((smooth.system.statement.chi2(residual), now.error))
                shown.advance(note=f"error {now.error:.0e}")
                share = momentum(start, c, new) if self.accelerated else 0.0
                start, start_g = new + share * (new - c), new_g + share * (new_g - g)
                c, g, curvature = new, new_g, 0.99 * curvature
        self._c, self._curvature = c, curvature
        return now
