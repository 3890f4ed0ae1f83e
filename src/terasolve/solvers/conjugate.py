"""Conjugate gradients on the normal equations, one fused pass an iteration.

The normal equations are H z = Kᴴ d with H = Kᴴ K + damping + smoothing · Lᴴ L. A small residual g
does not mean a small error, so the stopping test is on ‖g‖ / λmin(H) ≥ ‖z − z*‖. The damping is a
lower bound of λmin, which makes that a proof. With no damping to speak of, the smallest Ritz value
stands in for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.solvers.statement import System

#: Residuals and dampings this far below the rest of the problem are lost to rounding.
_NEGLIGIBLE = 2e-15
#: Restarts from the true residual. Each regains what the recurrences lost to rounding.
_MOST_RESTARTS = 5


@dataclass
class Iterate:
    """Where an iteration stands."""

    z: Array
    #: d − K z.
    residual: Array
    #: The estimate of ‖z − z*‖ / ‖z‖.
    error: float = np.inf
    converged: bool = False
    #: χ² and ``error`` after each iteration.
    history: list[tuple[float, float]] = field(default_factory=list)

    @property
    def chi2(self) -> float:
        return norm(self.residual) ** 2 / self.residual.size


def minimise(system: System, damping: float, rtol: float, max_iterations: int) -> Iterate:
    """Iterate until the error is under ``rtol``, as confirmed on a freshly computed residual."""
    z = system.zeros()
    residual, gradient = system.misfit(z)
    now, spectrum = Iterate(z, residual), _Spectrum(damping, norm(gradient), rtol)
    if spectrum.initial == 0:
        now.error, now.converged = 0.0, True
        return now
    with progress("solve") as shown:
        change = np.inf
        for _ in range(_MOST_RESTARTS):
            before = replace(now, z=now.z.copy(), residual=now.residual.copy())
            settled = _descend(system, now, gradient, spectrum, max_iterations, shown.advance)
            if spectrum.singular and before.error < np.inf:
                # What was left of the residual lay in a null space, and only led astray.
                return before
            now.residual, back = system.misfit(now.z)
            gradient = back - damping * now.z - system.statement.smooth(now.z)
            now.error = spectrum.error(norm(gradient), norm(now.z))
            previous, change = change, norm(now.z - before.z) / (norm(now.z) or 1.0)
            # Rounding puts a floor under the bound. Below it, a restart's correction is the error.
            if settled:
                now.error = max(min(now.error, change), spectrum.attainable)
            now.converged = settled and now.error <= rtol
            hopeless = spectrum.attainable > rtol or change > previous / 2
            if now.converged or hopeless or len(now.history) >= max_iterations:
                break
    return now


def _descend(
    system: System,
    now: Iterate,
    gradient: Array,
    spectrum: "_Spectrum",
    max_iterations: int,
    report: Callable[[int, str], None],
) -> bool:
    """One run of conjugate gradients. True if it ended by its own test."""
    damping, direction = spectrum.damping, gradient.copy()
    size = norm(gradient)
    spectrum.restart(size)
    while len(now.history) < max_iterations:
        # A unit direction keeps products in range, whatever the units of the problem.
        length = norm(direction)
        unit = direction / length
        image, curved = system.normal(unit)
        curved += damping * unit + system.statement.smooth(unit)
        curvature = np.vdot(unit, curved).real
        if not curvature > 0:
            return False
        alpha = (size / length) ** 2 / curvature
        now.z += alpha * length * unit
        now.residual -= alpha * length * image
        gradient -= alpha * length * curved
        previous, size = size, norm(gradient)
        beta = (size / previous) ** 2
        spectrum.record(alpha, beta)
        now.error = spectrum.error(size, norm(now.z))
        now.history.append((now.chi2, now.error))
        report(1, f"error {now.error:.0e}")
        if spectrum.enough(size, now.error):
            return True
        if spectrum.exhausted(size):
            return False
        direction *= beta
        direction += gradient
    return False


class _Spectrum:
    """What the iteration has seen of H's eigenvalues, and the error estimate that follows."""

    def __init__(self, damping: float, initial: float, rtol: float) -> None:
        self.damping, self.initial, self.rtol = damping, initial, rtol
        self._largest, self._smallest = 0.0, np.inf
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        self.restart(initial)

    def restart(self, gradient: float) -> None:
        self._floor = _NEGLIGIBLE * gradient
        self._diagonal, self._beside, self._carried, self._checked = [], [], 0.0, 0

    def record(self, alpha: float, beta: float) -> None:
        """Extend the Lanczos matrix by a step of conjugate gradients."""
        self._diagonal.append(1 / alpha + self._carried)
        self._beside.append(beta**0.5 / alpha)
        self._carried = beta / alpha
        self._largest = max(self._largest, self._diagonal[-1])

    @property
    def _proven(self) -> bool:
        return self.damping > 100 * _NEGLIGIBLE * self._largest

    def error(self, gradient: float, z: float) -> float:
        if self._proven:
            return gradient / self.damping / z
        steps = len(self._diagonal)
        # The Ritz value only falls, so it is renewed now and then, and before it ends the run.
        ending = gradient <= max(self.rtol * self._smallest * z, self._floor)
        if steps > self._checked and (ending or steps > 1.2 * self._checked):
            diagonal = np.array(self._diagonal) / self._largest
            beside = np.array(self._beside[:-1]) / self._largest
            (least,) = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
            self._smallest = min(self._smallest, max(least, _NEGLIGIBLE) * self._largest)
            self._checked = steps
        return gradient / self._smallest / z

    def enough(self, gradient: float, error: float) -> bool:
        # An eigenvalue can hide from the Ritz values until the residual is as small as its share.
        thorough = self._proven or gradient <= max(self.rtol**2, _NEGLIGIBLE) * self.initial
        return error <= 0.9 * self.rtol and thorough

    @property
    def attainable(self) -> float:
        """With nothing to damp it, rounding drifts into a null space by up to ε · cond(H)."""
        return 0.0 if self._proven else 0.1 * _NEGLIGIBLE * self._largest / self._smallest

    @property
    def singular(self) -> bool:
        return self._smallest <= 2 * _NEGLIGIBLE * self._largest and not self._proven

    def exhausted(self, gradient: float) -> bool:
        """Whether going on would only chase rounding errors."""
        return self.singular or (gradient <= self._floor and not self._proven)
