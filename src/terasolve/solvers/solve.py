"""`solve`: the regularized least-squares model."""

from contextlib import nullcontext

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.threads import serial_blas
from terasolve.errors import warn
from terasolve.grid import GridLike
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.conjugate import minimise
from terasolve.solvers.solution import HISTORY, Solution
from terasolve.solvers.statement import System, state


def solve(
    A: MatrixLike,
    b: ArrayLike,
    *,
    damping: float,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    smoothing: float = 0.0,
    roughness: str | MatrixLike | None = None,
    grid: GridLike | None = None,
    rtol: float = 1e-6,
    max_iterations: int | None = None,
    client: Client | None = None,
    memory: MemoryLike = None,
) -> Solution:
    """Find the model x that minimises the objective below.

    ‖(A x − b)/sigma‖² + damping·‖weights·(x − prior)‖² + smoothing·‖roughness (x − prior)‖²

    Parameters
    ----------
    A : operator or matrix
        The matrix itself, its compressed form or its low-rank factors.
    b : array of shape (m,)
    damping : float
    sigma : float or array of shape (m,), optional
        The standard deviation of the data.
    weights : float or array of shape (n,), optional
    prior : float or array of shape (n,), optional
    smoothing : float
    roughness : {"gradient", "laplacian"} or operator, optional
        A name refers to the grid; see `roughness`. The default is the gradient.
    grid : Grid or shape, optional
        The layout of the columns, if ``A`` does not carry it.
    rtol : float
        The relative error allowed in ``weights·(x − prior)``.
    max_iterations : int, optional
        The default, 1,000 + 30 n up to 100,000, only stops an iteration that is getting nowhere.
    client, memory
        As in `compress`.

    Returns
    -------
    Solution

    Examples
    --------
    >>> r = solve(np.eye(2), [2.0, 4.0], damping=1.0)
    >>> r.x, r.converged
    (array([1., 2.]), True)
    """
    operator = as_operator(A, grid)
    damping = checks.number("damping", damping, zero=True)
    rtol = checks.number("rtol", rtol, below=1)
    if max_iterations is None:
        max_iterations = min(1000 + 30 * operator.shape[1], 100_000)
    checks.integer("max_iterations", max_iterations)
    runner = choose_runner(client, memory)
    statement = state(
        operator,
        b,
        sigma=sigma,
        weights=weights,
        prior=prior,
        smoothing=smoothing,
        roughness=roughness,
        runner=runner,
    )
    system = System(operator._passes(runner), statement)
    system.passes.widest(1, statement.dtype)
    # Idle BLAS threads spin on the cores that our own threads need. Others' operators keep theirs.
    with serial_blas() if operator._origin.portable else nullcontext():
        result = minimise(system, damping, rtol, max_iterations)
    if not result.converged:
        spent = len(result.history) >= max_iterations
        mend = "Raise max_iterations" if spent else "Rounding errors prevent more. Raise rtol"
        warn(
            f"The solve did not converge: after {len(result.history):,} iterations the model "
            f"may be {result.error:.1e} from the minimum, against rtol={rtol:g}. "
            f"{mend}, or the damping."
        )
    return Solution(
        x=statement.model(result.z)[:, 0],
        damping=damping,
        chi2=result.chi2,
        converged=bool(result.converged),
        iterations=len(result.history),
        history=np.array(result.history, HISTORY),
        passes=system.passes.count,
        grid=operator.grid,
    )
