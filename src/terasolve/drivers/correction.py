"""An operator put right along the directions in which its error E has been measured.

If E is known on the orthonormal models Z, and Eᴴ on the orthonormal data Y, then what is left of
it is (I − Y Yᴴ) E (I − Z Zᴴ). A minimum whose model lies in the span of Z, and whose multiplier
lies in that of Y, is therefore the exact matrix's minimum too, whatever the objective.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.objective.terms import Objective
from terasolve.operators.maps import Sum, Thin
from terasolve.solvers.solver import Iterate

#: From models z and data y to E z and Eᴴ y.
Measure = Callable[[Array, Array], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class _Correction(Thin):
    """[E Z, Y] times the adjoint of [Z, (I − Z Zᴴ) Eᴴ Y], where Z has so many ``models``."""

    models: int


def corrected(
    objective: Objective, now: Iterate, measure: Measure, room: int, rows: Array | None = None
) -> Objective:
    """The objective with its operator put right at this iterate too, and in these whole ``rows``.

    Earlier corrections are dropped if they have outgrown ``room`` bytes.
    """
    base, known = objective.K, _Correction(objective.d[:, :0], now.z[:, :0], 0)
    if isinstance(base, Sum) and isinstance(added := base.added, _Correction):
        base, known = base.base, added if added.left.nbytes + added.right.nbytes <= room else known
    (EZ, Y), (Z, EY) = (np.hsplit(side, [known.models]) for side in (known.left, known.right))
    old = Y.shape[1]
    for row in () if rows is None else rows:
        Y = np.hstack([Y, _new_direction(np.eye(len(Y), 1, -row), Y)])
    y = now.multipliers.get("misfit", objective.loss.slope(now.residual))
    z, Y = _new_direction(now.z, Z), np.hstack([Y, _new_direction(y, Y)])
    Ez, Ey = measure(z, np.ascontiguousarray(Y[:, old:]))
    Z, EY = np.hstack([Z, z]), np.hstack([EY, Ey])
    left, right = np.hstack([EZ, Ez, Y]), np.hstack([Z, EY - Z @ (adjoint_of(Z) @ EY)])
    return replace(objective, K=Sum(base, _Correction(left, np.asfortranarray(right), Z.shape[1])))


def _new_direction(v: Array, basis: Array) -> Array:
    """A unit vector outside the basis, or zero if only rounding errors are left."""
    for least in (1e-13, 0.5):
        size, v = norm(v), v - basis @ (adjoint_of(basis) @ v)
        v = v / norm(v) if norm(v) > least * size else 0 * v
    return v
