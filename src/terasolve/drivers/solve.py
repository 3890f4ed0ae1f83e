"""`solve`: the regularized model."""

import inspect
import textwrap
from dataclasses import fields, replace
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array, norm
from terasolve.cluster.forecast import Forecast
from terasolve.drivers.checkpoint import Checkpoints
from terasolve.drivers.columns import each_column
from terasolve.drivers.doubts import missed_noise_level, shortfall, undetermined
from terasolve.drivers.focusing import focus
from terasolve.drivers.minimum import minimum
from terasolve.drivers.options import KINDS, Options
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.outliers import without_outliers
from terasolve.drivers.planning.dry_run import forecast
from terasolve.drivers.planning.execution import solve_by_plan
from terasolve.drivers.solution import HISTORY, Solution
from terasolve.drivers.statement import Planned, Problem, checked_data, state
from terasolve.errors import warn
from terasolve.labels import axes_of, in_row_order
from terasolve.objective.losses import HUBER, Ball
from terasolve.operators.knowledge import knowledge_of, labels_of
from terasolve.operators.nuisance import Detrended
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.choice import METHODS
from terasolve.solvers.solver import Iterate


@overload
def solve(
    A: MatrixLike, b: ArrayLike, *, dry_run: Literal[False] = ..., **options: Any
) -> Solution: ...
@overload
def solve(A: MatrixLike, b: ArrayLike, *, dry_run: bool, **options: Any) -> Solution | Forecast: ...
def solve(
    A: MatrixLike, b: ArrayLike, *, dry_run: bool = False, **options: Any
) -> Solution | Forecast:
    """Find the model x that minimises the sum of the terms below, within any bounds.

    misfit((A x − b)/sigma) + damping · Σ |weights · (x − prior)|^norm
    + smoothing · Σ |roughness (x − prior)|^smoothing_norm + penalties

    Parameters
    ----------
    A : operator, matrix or path
        The matrix itself, its compressed form or its low-rank factors.
    b : array of shape (m,) or (m, k)
        Each column is solved for by itself, but they share their passes.
    {options}
    dry_run : bool
        Return a `Forecast` of the passes, time and memory, from a sample of the rows. With a
        ``store`` it holds the plan, and nothing is written.

    Returns
    -------
    Solution

    Examples
    --------
    >>> r = solve(np.eye(2), [2.0, 4.0], damping=1.0)
    >>> r.x, r.converged
    (array([1., 2.]), True)
    """
    given = Options.of(options)
    operator = as_operator(A, given.grid, storage_options=given.storage_options)
    given = _in_the_order_of_the_data(given, operator, b)
    if dry_run:
        return forecast(operator, b, given)
    if given.store is None:
        return solve_with(operator, b, given)
    return solve_by_plan(solve_with, operator, b, given)


def _in_the_order_of_the_data(given: Options, operator: Operator, b: ArrayLike) -> Options:
    """If the matrix's rows have no labels, they are in the order of b, and so must the rest be."""
    rows, axes = labels_of(operator).rows, axes_of(b)
    if not axes or (rows is not None and rows.coordinate is not None):
        return given
    along = next((axis for axis in axes if rows and axis.name == rows.name), axes[0])
    sigma = in_row_order("sigma", given.sigma, along)
    return replace(given, sigma=sigma, nuisance=in_row_order("nuisance", given.nuisance, along))


def _declare_options() -> None:
    """Put the table of options in the signature and the docstring."""
    A, b, dry_run, _ = (signature := inspect.signature(solve)).parameters.values()
    own, lines = [], []
    for option in fields(Options):
        own += [dry_run.replace(name=option.name, default=option.default, annotation=option.type)]
        lines += [f"{option.name} : {KINDS[option.metadata['kind']]}"]
        lines += [f"    {line}" for line in textwrap.wrap(option.metadata["help"], 92)]
    solve.__signature__ = signature.replace(parameters=[A, b, *own, dry_run])  # type: ignore[attr-defined]
    solve.__doc__ = inspect.cleandoc(solve.__doc__ or "").replace("{options}", "\n".join(lines))


_declare_options()


def solve_with(
    operator: Operator,
    b: ArrayLike,
    given: Options,
    planned: Planned | None = None,
    unseen: Array | None = None,
) -> Solution:
    """`solve`, with its options in one object and any plan made. ``unseen`` rows are left out."""
    unchanged = operator._origin.pinned()
    problem = replace(state(operator, given), planned=planned or Planned())
    if unseen is not None:
        problem = replace(problem.without(unseen), appraised=False)
    data, checkpoints = checked_data(b, problem), Checkpoints(problem, given)
    together = not (given.outliers or given.checkpoint)

    def once(problem: Problem, start: Iterate | None = None) -> Outcome:
        if problem.outline.focusing:
            return focus(problem, checkpoints.of(problem))
        solver = METHODS[problem.outline.method](problem.settings)
        return minimum(problem, solver, checkpoints.of(problem), start)

    def run(problem: Problem, start: Iterate | None) -> Outcome:
        limit = 3.0 if given.outliers is True else given.outliers
        outcome = without_outliers(once, problem, limit) if limit else once(problem, start)
        nuisance = _nuisance(problem.without(outcome.dropped), outcome)
        if problem.planned.operator_rtol is not None:
            held = replace(
                outcome.certificate,
                operator_error=outcome.model_error.size,
                operator_rtol=problem.planned.operator_rtol,
            )
            outcome = replace(outcome, certificate=held)
        return replace(outcome, nuisance=nuisance, b=problem.b)

    with operator._own_threads(), checkpoints.saved_on_failure():
        outcomes = each_column(run, problem, data, together=together)
    unchanged()
    if all(outcome.certificate.minimised or outcome.given_up for outcome in outcomes):
        checkpoints.clear()
    solutions = [_solution(problem, given, outcome) for outcome in outcomes]
    return Solution._joined(solutions) if solutions[1:] else solutions[0]


def _nuisance(problem: Problem, outcome: Outcome) -> Array | None:
    """Its coefficients take one more pass, since no residual of the solve holds them."""
    if not isinstance(K := problem.best, Detrended):
        return None
    x = problem.model(outcome.now.z)[:, None]
    return K.nuisance.coefficients(K.precision * (problem.b - K.passes.forward(x)))[:, 0]


def _residual(problem: Problem, outcome: Outcome, *, refined: bool) -> Array:
    """b minus the prediction in every row. It takes a pass only where the solve left none."""
    matrix, now = problem.best if refined else problem.matrix, outcome.now
    # A refined residual is that of an operator put right near the model, so it needs convergence.
    own = now.residual if outcome.certificate.converged or not refined else None
    scaled = own if outcome.judged is None else outcome.judged
    if scaled is not None and matrix.precision.all():
        return np.asarray(-scaled / matrix.precision)
    predicted = matrix.passes.forward(problem.model(now.z)[:, None])
    if isinstance(matrix, Detrended) and outcome.nuisance is not None:
        predicted = predicted + matrix.columns @ outcome.nuisance[:, None]
    return np.asarray(outcome.b - predicted)


def _solution(problem: Problem, given: Options, outcome: Outcome) -> Solution:
    """Emit the solve's warnings and build the `Solution`."""
    now, refined = outcome.now, problem.full is not None and not outcome.spared
    sketches = problem.settings.tally.passes if problem.best is problem.matrix else 0
    doubts = (
        *outcome.doubts,
        undetermined(problem, given, outcome),
        missed_noise_level(problem, outcome),
        shortfall(problem, outcome, refined=refined),
        outcome.model_error.warning(refined=refined),
    )
    for doubt in filter(None, doubts):
        warn(doubt)
    if given.misfit == "huber" and given.sigma is None and np.abs(now.residual).max() <= HUBER:
        warn(f"misfit has no effect: no row misses by {HUBER}, in the data's units. Give sigma.")
    residual = _residual(problem, outcome, refined=refined)
    # A radius has no weight.
    weights = {t.name: t.weight for t in outcome.objective.terms if not isinstance(t.loss, Ball)}
    return Solution(
        x=problem.model(now.z),
        damping=weights.get("damping", 0.0),
        chi2=norm(now.residual) ** 2 / (problem.objective.rows - outcome.dropped.size),
        converged=outcome.certificate.converged,
        iterations=len(now.history),
        history=np.array(now.history, HISTORY),
        passes=problem.best.passes.count + sketches,
        grid=problem.matrix.operator.grid,
        model_error=float(outcome.model_error.size),
        smoothing=weights.get("smoothing", 0.0),
        chi2_from=knowledge_of((problem.best if refined else problem.matrix).operator).stands_for,
        outliers=outcome.dropped,
        curve=outcome.curve,
        truncation=int(weights.get("truncation", 0)) or None,
        drift=now.drift,
        nuisance=outcome.nuisance,
        weights=None if given.weights is None else problem.matrix.weights[:, 0],
        method=outcome.method or problem.outline.method,
        penalties=tuple(
            replace(penalty, weight=weights.get(f"penalties[{number}]", 0.0))
            for number, penalty in enumerate(given.penalties or ())
        ),
        predicted=(outcome.b - residual)[:, 0],
        residual=residual[:, 0],
    )
