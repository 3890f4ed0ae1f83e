"""Preconditioned conjugate gradients on a Hermitian system that is not the normal equations."""

from collections.abc import Callable

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress


def solve_definite(
    apply: Callable[[Array], Array],
    right: Array,
    precondition: Callable[[Array], Array],
    error: Callable[[Array, Array], float],
    rtol: float,
    most: int,
) -> tuple[Array, list[float]]:
    """The solution, and ``error(solution, residual)`` after each iteration."""
    y, r, errors = 0 * right, right, [1.0 if norm(right) else 0.0]
    direction, weight = 0 * right, 1.0
    with progress("solve") as shown:
        while errors[-1] > rtol and len(errors) <= most:
            downhill = precondition(r)
            previous, weight = weight, float(np.vdot(r, downhill).real)
            direction = downhill + weight / previous * direction
            curved = apply(direction)
            if not (curvature := float(np.vdot(direction, curved).real)) > 0:
                break
            y, r = y + weight / curvature * direction, r - weight / curvature * curved
            errors.append(error(y, r))
            shown.advance(note=f"error {errors[-1]:.0e}")
    return y, errors[1:] or errors
