"""Bounds in model space: conjugate gradients on the free cells, then a projected search.

This follows Moré and Toraldo (1991). It suits problems that smoothing or the data hold in place.
"""

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.sparse.quadratic import Quadratic

#: Once the set of free cells is to change, a run ends when a step gains this share of its best.
_STAGNANT = 0.1
#: With no damping to bound the error, this share of the least curvature met stands in for it.
_CAUTION = 1e-3


class ActiveSet:
    """One solve. ``proven`` says that the damping is large enough to bound the error."""

    def __init__(
        self, smooth: Quadratic, low: Array, high: Array, rtol: float, most: int, proven: bool
    ) -> None:
        self.smooth, self.low, self.high = smooth, low, high
        self.rtol, self.most, self.proven = rtol, most, proven
        self._least = np.inf

    def minimise(self, z: Array) -> Iterate:
        residual, g = self.smooth.at(z)
        now = Iterate(z, residual)
        with progress("solve") as self._shown:
            while True:
                free = self._free(now.z, g)
                now.error = self._error(norm(g * free), now.z)
                now.converged = now.error <= self.rtol
                if now.converged or len(now.history) >= self.most:
                    return now
                step = self._on_face(now, g, free)
                for _ in range(30):
                    trial = np.clip(now.z + step, self.low, self.high)
                    residual, new = self.smooth.at(trial)
                    # The objective is quadratic, so its change follows from the two gradients.
                    if np.vdot(g + new, trial - now.z) < 0.01 * np.vdot(g, trial - now.z) < 0:
                        break
                    step = 0.3 * step
                else:
                    return now
                now.z, now.residual, g = trial, residual, new

    def _free(self, z: Array, g: Array) -> Array:
        return np.asarray(~(((z <= self.low) & (g > 0)) | ((z >= self.high) & (g < 0))))

    def _error(self, gradient: float, z: Array) -> float:
        if not gradient:
            return 0.0
        least = self.smooth.damping if self.proven else _CAUTION * self._least
        return gradient / least / norm(z) if np.isfinite(least) and z.any() else np.inf

    def _on_face(self, now: Iterate, g: Array, free: Array) -> Array:
        """A step of the free cells, which may overshoot their bounds."""
        step, moved, residual = 0 * g, g, now.residual
        direction, size, best = -g * free, norm(g * free), 0.0
        while len(now.history) < self.most:
            image, curved = self.smooth.along(direction)
            curvature = float(np.vdot(direction, curved))
            if not curvature > 0:
                break
            alpha = size**2 / curvature
            step, moved = step + alpha * direction, moved + alpha * curved
            residual, gain, z = residual - alpha * image, alpha * size**2, now.z + step
            self._least = min(self._least, float(np.vdot(step, moved - g)) / norm(step) ** 2)
            previous, size, best = size, norm(moved * free), max(best, gain)
            error = self._error(size, z)
            now.history.append((self.smooth.system.statement.chi2(residual), error))
            self._shown.advance(note=f"error {error:.0e}")
            if error <= self.rtol / 2:
                break
            if gain < _STAGNANT * best:
                outside = (z < self.low).any() or (z > self.high).any()
                if outside or norm(moved * (self._free(z, moved) & ~free)) > size:
                    break
            direction = (size / previous) ** 2 * direction - moved * free
        return np.asarray(step)
