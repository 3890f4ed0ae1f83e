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
from terasolve.solvers.statement import Statement
from terasolve.solvers.system import Steps, System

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

    @classmethod
    def ended(
        cls, z: Array, residual: Array, errors: list[float], rtol: float, statement: Statement
    ) -> "Iterate":
        """Of an iteration that knows its χ² only at the end."""
        history = [(np.nan, error) for error in errors[:-1]] + [
            (statement.chi2(residual), errors[-1])
        ]
        return cls(z, residual, errors[-1], errors[-1] <= rtol, history)


@dataclass(frozen=True)
class Conjugate:
    """The normal equations of a system at one damping, and how to iterate on them."""

    system: System
    damping: float
    rtol: float
    max_iterations: int
    #: Applies an approximate inverse of H, scaled so that its largest eigenvalue is 1.
    precondition: Callable[[Array], Array] | None = None
    #: Called after each iteration.
    watch: Callable[[Iterate], None] | None = None

    def minimise(self, start: Iterate | None = None, push: Array | float = 0.0) -> Steps[Iterate]:
        """Iterate until the error is under ``rtol``, as confirmed on a fresh residual.

        ``push`` is added to the right-hand side.
        """
        data, back = self.system.start
        gradient = back + push
        now, spectrum = Iterate(self.system.zeros(), data.copy()), self._spectrum(gradient)
        if spectrum.initial == 0:
            return replace(now, error=0.0, converged=True)
        if start is not None and start.z.any():
            now.z, now.history = start.z.copy(), list(start.history)
            gradient = yield from self._refresh(now, push)
            if spectrum.proves(norm(gradient), now):
                return now
        change = np.inf
        for _ in range(_MOST_RESTARTS):
            before = replace(now, z=now.z.copy(), residual=now.residual.copy())
            settled = yield from self._descend(now, gradient, spectrum)
            if spectrum.singular and before.error < np.inf:
                # What was left of the residual lay in a null space, and only led astray.
                return before
            gradient = yield from self._refresh(now, push)
            now.error = spectrum.error(norm(gradient), norm(now.z))
            previous, change = change, norm(now.z - before.z) / (norm(now.z) or 1.0)
            # Rounding puts a floor under the bound. Below it, a restart's correction is the error.
            if settled:
                now.error = max(min(now.error, change), spectrum.attainable)
            now.converged = settled and now.error <= self.rtol
            hopeless = spectrum.attainable > self.rtol or change > previous / 2
            if now.converged or hopeless or len(now.history) >= self.max_iterations:
                break
        return now

    def correct(self, data: Array | None, push: Array | float = 0.0) -> Steps[Iterate]:
        """The minimum for other data, in one run and with no confirming pass."""
        zeros = self.system.zeros()
        if data is None:
            data, gradient = 0 * self.system.statement.b, zeros + push
        else:
            gradient = push - (yield None, data)[1]
        now, spectrum = Iterate(zeros, data.copy()), self._spectrum(gradient)
        now.converged = not gradient.any() or (yield from self._descend(now, gradient, spectrum))
        return now

    def _spectrum(self, gradient: Array) -> "_Spectrum":
        return _Spectrum(self.damping, norm(gradient), self.rtol)

    def _refresh(self, now: Iterate, push: Array | float) -> Steps[Array]:
        """Compute the residual anew, and return the gradient."""
        r, back = yield now.z, self.system.start[0]
        now.residual = -r
        gradient: Array = push - back - self.system.statement.penalty(now.z, self.damping)
        return gradient

    def _descend(self, now: Iterate, gradient: Array, spectrum: "_Spectrum") -> Steps[bool]:
        """One run of conjugate gradients. True if it ended by its own test."""
        statement = self.system.statement
        if not gradient.any():
            return True
        spectrum.restart(norm(gradient))
        direction, weight = self._preconditioned(gradient)
        direction = direction.copy()
        while len(now.history) < self.max_iterations:
            # A unit direction keeps products in range, whatever the units of the problem.
            length = norm(direction)
            unit = direction / length
            image, curved = yield unit, None
            curved += statement.penalty(unit, self.damping)
            curvature = float(np.vdot(unit, curved).real)
            if not curvature > 0:
                return False
            alpha = (weight / length) ** 2 / curvature
            now.z += alpha * length * unit
            now.residual -= alpha * length * image
            gradient -= alpha * length * curved
            previous, size = weight, norm(gradient)
            downhill, weight = self._preconditioned(gradient)
            beta = (weight / previous) ** 2
            spectrum.record(alpha, beta, curvature)
            now.error = spectrum.error(size, norm(now.z))
            now.history.append((statement.chi2(now.residual), now.error))
            if self.watch is not None:
                self.watch(now)
            if spectrum.enough(size, now.error):
                return True
            if spectrum.exhausted(size):
                return False
            direction *= beta
            direction += downhill
        return False

    def _preconditioned(self, gradient: Array) -> tuple[Array, float]:
        """P⁻¹ g and √(gᴴ P⁻¹ g)."""
        size = norm(gradient)
        if self.precondition is None or size == 0:
            return gradient, size
        downhill = self.precondition(gradient)
        return downhill, (size * abs(np.vdot(gradient / size, downhill))) ** 0.5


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

    def record(self, alpha: float, beta: float, curvature: float) -> None:
        """Extend the Lanczos matrix by a step of conjugate gradients."""
        self._diagonal.append(1 / alpha + self._carried)
        self._beside.append(beta**0.5 / alpha)
        self._carried = beta / alpha
        self._largest = max(self._largest, self._diagonal[-1], curvature)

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

    def proves(self, gradient: float, now: Iterate) -> bool:
        """Whether the bound already holds, before any iteration."""
        now.converged = self.damping > 0 and gradient <= self.rtol * self.damping * norm(now.z)
        if now.converged:
            now.error = gradient / self.damping / norm(now.z)
        return now.converged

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
