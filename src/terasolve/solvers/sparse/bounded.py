"""The damped least-squares model within bounds, by conjugate gradients in data space.

For any guess y of the residual, the best model within the bounds is z(y) = clip(Kᴴ y / damping).
The minimum is where g = K z − d + y vanishes, and g is the gradient of a smooth convex function of
y with no constraints. So no active set is kept, and it takes about as many passes as the unbounded
solve. The duality gap is ‖g‖², which proves ‖z − z*‖ ≤ ‖g‖ / √damping.

That needs a damping that holds the model by itself. Otherwise `ActiveSet` takes over.
"""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, kernel, norm
from terasolve.cluster.progress import progress
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.sparse.active_set import ActiveSet
from terasolve.solvers.sparse.quadratic import Quadratic

#: A damping under this share of the data's curvature is too weak for data space; under the second,
#: it proves nothing.
_WEAK, _NEGLIGIBLE = 1e-7, 1e-13


@dataclass
class Bounded:
    """The bounds are on z, as columns."""

    low: Array
    high: Array
    max_iterations: int
    #: The last z and its residual. They may be given, to start from.
    last: Iterate | None = None

    def size(self, z: Array) -> float:
        return norm(z)

    def minimise(self, smooth: Quadratic, weight: float, rtol: float) -> Iterate:
        """``weight`` is the damping."""
        smooth, system = replace(smooth, damping=weight), smooth.system
        y = 0 * smooth.data if self.last is None else self.last.residual
        probe = np.random.default_rng(0).standard_normal((system.columns, 1))
        images, backs = system.apply(np.hstack([probe, 0 * probe]), np.hstack([0 * y, -y]))
        curvature = (norm(backs[:, 0]) / (norm(images[:, 0]) or 1.0)) ** 2
        if weight > _WEAK * curvature and not system.statement.smoothing:
            self.last = self._in_data_space(smooth, y, backs[:, 1:] + smooth.push, rtol)
            return self.last
        z = np.clip(system.zeros() if self.last is None else self.last.z, self.low, self.high)
        proven = weight > _NEGLIGIBLE * curvature
        solver = ActiveSet(smooth, self.low, self.high, rtol, self.max_iterations, proven)
        self.last = solver.minimise(z)
        return self.last

    def _in_data_space(self, smooth: Quadratic, y: Array, seen: Array, rtol: float) -> Iterate:
        """Polak–Ribière steps with an exact line search, which needs no pass. ``seen`` is Kᴴ y."""
        now, damping, last = Iterate(0 * seen, y), smooth.damping, None
        with progress("solve") as shown:
            while True:
                free = seen / damping
                now.z = np.clip(free, self.low, self.high)
                g, back = smooth.system.apply(now.z, smooth.data - y)
                now.residual, bound = y - g, norm(g) / damping**0.5
                now.error = bound / (norm(now.z) or bound or 1.0)
                now.history.append((smooth.system.statement.chi2(now.residual), now.error))
                now.converged = now.error <= rtol
                shown.advance(note=f"error {now.error:.0e}")
                if now.converged or len(now.history) >= self.max_iterations:
                    return now
                if last is None:
                    p, moved = -g, -back
                else:
                    beta = max(0.0, float(np.vdot(g, g - last)) / norm(last) ** 2)
                    p, moved = beta * p - g, beta * moved - back
                limits, slope = (self.low[:, 0], self.high[:, 0]), float(np.vdot(g, p))
                step = _line_search(free[:, 0], moved[:, 0], *limits, damping, slope, norm(p) ** 2)
                y, seen, last = y + step * p, seen + step * moved, g


@kernel
def _line_search(
    free: Array, moved: Array, low: Array, high: Array, damping: float, slope: float, square: float
) -> float:
    """The zero of slope + t · square + moved · (z(t) − z(0)), which is piecewise linear in t."""
    below, above, t = 0.0, -slope / square, 0.0
    for _ in range(60):
        change = curved = 0.0
        for j in range(free.size):
            value = free[j] + t * moved[j] / damping
            held = min(max(value, low[j]), high[j])
            change += moved[j] * (held - min(max(free[j], low[j]), high[j]))
            curved += moved[j] * moved[j] if held == value else 0.0
        total = slope + t * square + change
        if abs(total) <= 1e-7 * abs(slope):
            break
        below, above = (t, above) if total < 0 else (below, t)
        t -= total / (square + curved / damping)
        if not below < t <= above:
            t = (below + above) / 2
    return t
