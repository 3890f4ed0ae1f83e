"""Block conjugate gradients with deflation, for many right-hand sides (Luiken, 2021, ch. 4).

Every column searches the directions of all, so together they need fewer iterations than one does
alone. Directions that depend on the others are dropped, and cost nothing in the pass.
"""

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.cluster.progress import progress
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.conjugate import Precondition
from terasolve.solvers.solver import Goal, Iterate

#: Of unit directions, a combination whose square is this small is taken to vanish.
_DEPENDENT = 1e-13
#: The block is given up after so many steps, or at once from this condition number on, since each
#: column's own iteration can strengthen its preconditioner and this cannot.
_MOST_STEPS, _STIFF = 300, 1e9


def block_solve(
    objective: Objective, goal: Goal, precondition: Precondition, gradients: Array, residuals: Array
) -> list[Iterate]:
    """The minima from these gradients and residuals at z = 0, for a damping above 0.

    A slow or stiff problem is left unfinished, for each column's own solver to go on from.
    """
    Z, R, damping = np.zeros_like(gradients), -gradients, objective.damping
    residuals = np.broadcast_to(residuals, (len(residuals), R.shape[1]))
    histories: list[list[tuple[float, float]]] = [[] for _ in R.T]
    errors, last = np.where(R.any(axis=0), np.inf, 0.0), None
    most = min(goal.max_iterations, _MOST_STEPS)
    with progress("solve") as shown:
        while errors.max() > 0.5 * goal.rtol and len(histories[0]) < most:
            P = R if precondition is None else precondition(R)
            if last is not None:
                P = P - last[0] @ (adjoint_of(last[1]) @ P)
            P = _independent(P)
            HP, images = objective.curvature(P)
            curvatures = adjoint_of(P) @ HP
            if precondition is None and np.abs(curvatures).max() > _STIFF * damping:
                break
            inverse = np.linalg.pinv(curvatures, hermitian=True)
            steps, last = inverse @ (adjoint_of(P) @ R), (P @ inverse, HP)
            Z, R, residuals = Z + P @ steps, R - HP @ steps, residuals + images @ steps
            errors = _lengths(R) / damping / np.maximum(_lengths(Z), 1e-300)
            for history, residual, error in zip(histories, residuals.T, errors, strict=True):
                history.append((objective.chi2(residual), error))
            shown.advance(note=f"error {errors.max():.0e}")
    return [
        Iterate(Z[:, [j]], residuals[:, [j]], error, error <= goal.rtol, history)
        for j, (error, history) in enumerate(zip(errors, histories, strict=True))
    ]


def _lengths(columns: Array) -> Array:
    return np.asarray(np.linalg.norm(columns, axis=0))


def _independent(P: Array) -> Array:
    """Nearly orthonormal columns with the same span."""
    P = P / np.maximum(_lengths(P), 1e-300)
    values, vectors = np.linalg.eigh(adjoint_of(P) @ P)
    kept = values > _DEPENDENT * values[-1]
    return np.asarray(P @ (vectors[:, kept] / np.sqrt(values[kept])))
