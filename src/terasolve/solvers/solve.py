"""`solve`: the regularized least-squares model."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, Literal, overload

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.memory import MemoryLike
from terasolve.errors import TerasolveError, warn
from terasolve.grid import GridLike
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers import resume
from terasolve.solvers.arguments import data_columns
from terasolve.solvers.columns import each_column
from terasolve.solvers.forecast import forecast_solve
from terasolve.solvers.methods import METHODS
from terasolve.solvers.model_error import warn_if_large
from terasolve.solvers.options import Options
from terasolve.solvers.outliers import without_outliers
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.solution import HISTORY, Solution
from terasolve.store.location import PathLike, StorageOptions


@overload
def solve(
    A: MatrixLike, b: ArrayLike, *, dry_run: Literal[False] = ..., **options: Any
) -> Solution: ...
@overload
def solve(A: MatrixLike, b: ArrayLike, *, dry_run: bool, **options: Any) -> Solution | Forecast: ...
def solve(  # type: ignore[misc]
    A: MatrixLike,
    b: ArrayLike,
    *,
    damping: float | str | None = None,
    sigma: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    prior: ArrayLike | None = None,
    smoothing: float | str = 0.0,
    roughness: str | MatrixLike | None = None,
    preconditioner: LowRank | None = None,
    refine: MatrixLike | None = None,
    outliers: float | None = None,
    method: str | None = None,
    factors: LowRank | Sequence[LowRank] | None = None,
    rank: int | None = None,
    modes: ArrayLike | None = None,
    truncation: int | str | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    norm: float = 2.0,
    smoothing_norm: float = 2.0,
    wavelet: str | None = None,
    radius: float | None = None,
    coupling: float | None = None,
    inner: str | None = None,
    constraint: MatrixLike | Sequence[MatrixLike] | None = None,
    covariance: MatrixLike | None = None,
    drift: ArrayLike | None = None,
    grid: GridLike | None = None,
    rtol: float = 1e-6,
    max_iterations: int | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
    dry_run: bool = False,
) -> Solution | Forecast:
    """Find the model x that minimises the objective below.

    ‖(A x − b)/sigma‖² + damping·‖weights·(x − prior)‖² + smoothing·‖roughness (x − prior)‖²

    Parameters
    ----------
    A : operator or matrix
        The matrix itself, its compressed form or its low-rank factors.
    b : array of shape (m,) or (m, k)
        Each column is solved for by itself, but they share their passes.
    damping : float or str, optional
        A number, or the rule that chooses it: ``"discrepancy"``, ``"gcv"``, ``"upre"``,
        ``"lcurve"``, ``"reginska"`` or ``"quasi-optimality"``. The default is the discrepancy
        principle if there is a ``sigma``, and GCV otherwise.
    sigma : float or array of shape (m,), optional
        The standard deviation of the data.
    weights : float or array of shape (n,), optional
    prior : float or array of shape (n,), optional
    smoothing : float or str
        A number, or a rule. With a rule here, ``damping`` is a number and defaults to 0.
    roughness : {"gradient", "laplacian"} or operator, optional
        A name refers to the grid; see `roughness`. The default is the gradient.
    preconditioner : LowRank, optional
        Factors from `svd`. They cut the iterations, and do not change the answer.
    refine : operator or matrix, optional
        The full matrix. The result is then its own solution, after a few passes over it.
    outliers : float, optional
        Drop the rows that miss by more than this many sigma; 3 is usual.
    method : str, optional
        The default follows from the operator and the options given. The page "Which method when"
        lists them all.
    factors : LowRank or list of LowRank, optional
        For the low-rank methods. ``chi2`` still comes from ``A``.
    rank : int, optional
        Instead of ``factors``: sketch the weighted matrix here, to this rank. For the sketched
        methods, the size of their sketch.
    modes : array of shape (n,) or (n, q), optional
        Models to add to the subspace of ``"subspace"``, ``"gsvd"`` and ``"truncated"``.
    truncation : int or str, optional
        The terms that ``"truncated"``, ``"rps"`` and ``"lsrn"`` keep, or a rule for them.
    bounds : (lower, upper), optional
        On x: each a number, an array of shape (n,), or None.
    norm : float
        The p, from 0 to 2, of the norm in the damping term. Under 2 it gives compact models, by
        reweighting; ``"fista"`` gives the exact minimum for 1.
    smoothing_norm : {1, 2}
        1 makes the last term smoothing·‖roughness (x − prior)‖₁: total variation.
    wavelet : str, optional
        With ``norm=1``, the norm is of the coefficients of this wavelet; see `compress`.
    radius : float, optional
        Hold the ℓ₁ norm under this, in place of giving it a weight.
    coupling : float, optional
        The ρ of ADMM, the κ of SR3, or the weight of a constraint's penalty.
    inner : str, optional
        The solver within each reweighting: ``"golub-kahan"``, ``"lsrn"``, or with a ``rank``
        ``"rsvd"`` or ``"rps"``. Within ADMM and SR3: ``"inexact"`` or ``"exact"``.
    constraint : operator or list of operators, optional
        Orthogonal projections P, such as `problems.reciprocity`. x − prior is held in their range.
    covariance : operator or matrix, optional
        A prior covariance Q. The damping term becomes damping · vᴴ Q⁻¹ v, with v = x − prior −
        drift · β, and the damping is 1 by default.
    drift : array of shape (n,) or (n, q), optional
        With a covariance: trends whose coefficients β are fitted freely.
    grid : Grid or shape, optional
        The layout of the columns, if ``A`` does not carry it.
    rtol : float
        The relative error allowed in ``weights·(x − prior)``.
    max_iterations : int, optional
        The default, 1,000 + 30 n up to 100,000, only stops an iteration that is getting nowhere.
        Focusing counts reweightings, and stops at 30.
    seed : int
        For the random vectors of a trace estimate or a sketch.
    checkpoint : path or URL, optional
        A folder in which the iterative method saves its state now and then. The same call goes
        on from there after an interruption, and removes the state when it has converged.
    storage_options, client, memory
        As in `compress`.
    dry_run : bool
        Return a `Forecast`, from solves with two samples of the rows and no preconditioner.

    Returns
    -------
    Solution

    Examples
    --------
    >>> r = solve(np.eye(2), [2.0, 4.0], damping=1.0)
    >>> r.x, r.converged
    (array([1., 2.]), True)
    """
    given = locals()
    options = Options(**{field.name: given[field.name] for field in fields(Options)})
    operator = as_operator(A, grid)
    if not dry_run:
        return solve_with(operator, b, options)
    columns = data_columns(b, operator.shape[0])
    options.request(
        operator, b if columns is None else columns[:, 0], options.chosen_method(operator)
    )
    return forecast_solve(solve_with, operator, np.reshape(b, (operator.shape[0], -1)), options)


def solve_with(operator: Operator, b: ArrayLike, options: Options) -> Solution:
    """`solve`, with its options in one object."""
    name, columns = options.chosen_method(operator), data_columns(b, operator.shape[0])
    if columns is not None and options.checkpoint is not None:
        raise TerasolveError("checkpoint is for one column of data at a time.")
    request = options.request(operator, b if columns is None else columns[:, 0], name)

    def run(request: Request) -> tuple[Outcome, Array]:
        if options.outliers is None:
            return METHODS[name].run(request), np.zeros(0, int)
        limit = 3.0 if options.outliers is True else checks.number("outliers", options.outliers)
        return without_outliers(METHODS[name].run, request, limit)

    with operator._own_threads():
        if columns is None:
            results = [run(request)]
        else:
            plain = name == "iterative" and options.refine is None and options.outliers is None
            results = each_column(
                run, request, columns.astype(request.statement.dtype), plain=plain
            )
    if request.checkpoint is not None and results[0][0].iterate.converged:
        resume.clear(request.checkpoint[0])
    judge = options.full_matrix(operator) or operator
    solutions = [_solution(request, *result, judge) for result in results]
    return solutions[0] if columns is None else Solution._joined(solutions)


def _solution(request: Request, outcome: Outcome, dropped: Array, judge: Operator) -> Solution:
    """Voice every doubt, and put the result in the user's terms."""
    iterate, statement = outcome.iterate, request.statement.without(dropped)
    for doubt in filter(None, outcome.doubts):
        warn(doubt)
    if not iterate.converged and outcome.shortfall:
        warn(outcome.shortfall)
    elif not iterate.converged:
        if len(iterate.history) >= request.max_iterations:
            mend = "Raise max_iterations"
        else:
            mend = (
                "Compress with a lower tol"
                if request.refine
                else "Rounding errors prevent more. Raise rtol"
            )
        warn(
            f"The solve did not converge: after {len(iterate.history):,} iterations the model may "
            f"be {iterate.error:.1e} from the minimum, against rtol={request.rtol:g}. {mend}, or "
            "raise the damping."
        )
    warn_if_large(outcome.model_error, outcome.deviation, refined=request.refine is not None)
    own_passes = request.passes.count + request.tally.passes
    x, bounds = statement.model(iterate.z), request.penalty.bounds
    return Solution(
        # Undoing the weights may round a value on a bound to just beyond it.
        x=(x if bounds is None else np.clip(x, *bounds))[:, 0],
        damping=outcome.damping,
        chi2=statement.chi2(iterate.residual),
        converged=bool(iterate.converged),
        iterations=len(iterate.history),
        history=np.array(iterate.history, HISTORY),
        passes=own_passes if request.refine is None else request.refine.count,
        grid=request.operator.grid,
        model_error=float(outcome.model_error),
        smoothing=outcome.smoothing,
        chi2_from=judge._stands_for,
        outliers=dropped,
        curve=outcome.curve,
        truncation=outcome.truncation,
        drift=outcome.drift,
    )
