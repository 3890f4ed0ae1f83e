"""The full matrix's own solution, in a few passes over it.

The minimum solves two equations, one in data space and one in model space:

    ρ + K z = d,    Kᴴ ρ − R z = 0,    with R = damping + smoothing · Lᴴ L.

One fused pass gives both residuals, and the same equations with the approximate matrix give the
correction (Björck, 1967). Keeping ρ as an unknown is what makes this fast: the error shrinks by
‖E‖/√damping a pass, as in data space, where a correction in model space alone would shrink it by
‖E‖ ‖K‖/damping. Anderson mixing of the corrections makes it converge even when that is over 1.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.cluster.progress import progress
from terasolve.solvers.conjugate import Conjugate, Iterate
from terasolve.solvers.rules import Curve
from terasolve.solvers.system import MatrixSystem

#: Each correction is itself only as good as the approximate matrix.
CORRECTION_RTOL = 0.01
#: Corrections remembered for mixing. Each holds three model vectors.
_DEPTH = 12
#: Passes after which a discrepancy damping is left alone, and how near χ² = 1 is near enough.
_TUNING_PASSES, _CHI2_SLACK = 3, 0.005


def refine(
    full: MatrixSystem,
    solver: Conjugate,
    start: Iterate,
    most_passes: int,
    tuning: Curve | None,
    watch: Callable[[Iterate, float], None],
) -> tuple[Iterate, float]:
    """The refined iterate and its damping, which ``tuning`` moves until the full matrix fits."""
    statement = full.statement
    inner = replace(solver, rtol=CORRECTION_RTOL, watch=None)
    now, mixer = Iterate(start.z, start.residual, history=list(start.history)), _Mixer()
    with progress("refine") as shown:
        while not now.converged and len(now.history) < most_passes:
            x = np.hstack([statement.model(now.z), 0 * now.z])
            offsets = np.hstack([statement.b * statement.precision, -now.residual])
            images, backs = full.on_model(x, offsets)
            for attempt in range(4):
                push = backs[:, 1:] - statement.penalty(now.z, inner.damping)
                step = inner.system.run(inner.correct(-images[:, :1] - now.residual, push))
                chi2 = statement.chi2(now.residual + step.residual)
                tuned = abs(chi2 - 1) <= _CHI2_SLACK or len(now.history) >= _TUNING_PASSES
                if tuning is None or tuned or attempt == 3:
                    break
                inner, mixer = (
                    replace(inner, damping=_towards_fit(tuning, inner.damping, chi2)),
                    _Mixer(),
                )
            rate = mixer.add(now, step, statement.penalty(step.z, inner.damping))
            now.z, now.residual = mixer.mixed()
            # The correction measures the error before it. After it, the last rate is trusted
            # with a factor of three to spare.
            size = norm(step.z) / (norm(now.z) or 1.0)
            now.error = size * min(1.0, 3 * rate)
            now.converged = now.error <= solver.rtol
            now.history.append((statement.chi2(now.residual), now.error))
            watch(now, inner.damping)
            shown.advance(note=f"error {now.error:.0e}")
    return now, inner.damping


def _towards_fit(curve: Curve, damping: float, chi2: float) -> float:
    """The damping at which the curve, scaled to pass through this χ², crosses 1."""
    logs, fits = np.log(curve.values), np.log(curve.chi2)
    slope = np.interp(np.log(damping), logs, np.gradient(fits, logs))
    return float(damping * np.exp(np.clip(-np.log(chi2) / max(slope, 1e-3), -1, 1)))


class _Mixer:
    """The combination of earlier corrected points whose own correction is smallest."""

    def __init__(self) -> None:
        self._points: list[tuple[Array, Array]] = []
        #: δz, δρ and R δz.
        self._steps: list[tuple[Array, Array, Array]] = []
        self._gram = np.zeros((0, 0))

    def add(self, point: Iterate, step: Iterate, penalised: Array) -> float:
        """Remember a correction. Returns its size over the one before."""
        self._points = [
            *self._points[1 - _DEPTH :],
            (point.z + step.z, point.residual + step.residual),
        ]
        self._steps = [*self._steps[1 - _DEPTH :], (step.z, step.residual, penalised)]
        dz, dr, Rdz = (np.hstack(parts) for parts in zip(*self._steps, strict=True))
        self._gram = adjoint_of(dr) @ dr + adjoint_of(dz) @ Rdz
        sizes = np.sqrt(np.abs(self._gram.diagonal()))
        return float(sizes[-1] / sizes[-2]) if sizes.size > 1 and sizes[-2] else 1.0

    def mixed(self) -> tuple[Array, Array]:
        sizes = np.sqrt(np.abs(self._gram.diagonal()))
        if not sizes.all():
            return self._points[-1]
        scaled = self._gram / np.outer(sizes, sizes) + 1e-12 * np.eye(sizes.size)
        shares = np.linalg.solve(scaled, sizes.min() / sizes) * (sizes.min() / sizes)
        shares = (shares / shares.sum())[:, None]
        z, residual = (np.hstack(parts) @ shares for parts in zip(*self._points, strict=True))
        return z, residual
