"""A plan carried out, or its cost foretold."""

import functools
from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.progress import announce
from terasolve.compression.operator import Compressed
from terasolve.drivers.options import Options
from terasolve.drivers.planning.forecast import VECTORS, forecast_solve
from terasolve.drivers.planning.plan import ExecutionPlan, finer_tol, make_plan
from terasolve.drivers.solution import Solution
from terasolve.drivers.statement import checked_data, state
from terasolve.errors import warn
from terasolve.operators.operator import Operator

#: `solve_with`.
Solve = Callable[..., Solution]

#: Seconds of a pass over M for each stored byte on one core, and of its transforms for each column.
_A_STORED_BYTE, _A_COLUMN = 1e-9, 5e-8


def solve_by_plan(solve: Solve, A: Operator, b: ArrayLike, given: Options) -> Solution:
    """Make a plan, say what will be done, and do it."""
    course = make_plan(A, b, given)
    plan, options = course.plan, course.options
    announce(plan.lines())
    if course.sparing:
        solve = functools.partial(solve, sparing=True)
    if course.refinable and options.refine is None:
        options = replace(options, refine=A)
    if course.compress is None or plan.tol is None:
        return _judged(replace(solve(A, b, options), plan=plan))
    unchanged, M = A._origin.pinned(), course.compress(tol=plan.tol)
    assert isinstance(M, Compressed)
    reads = int(M._store.manifest["rows_read"] > 0)
    result = solve(M, b, options)
    missed = result.converged and result.model_error > plan.rtol
    if missed and (tol := finer_tol(plan.tol, result.model_error, plan.rtol)):
        # What cannot be refined gets a second try, with the error that was found.
        why = f"{tol:g}, since {plan.tol:g} left a model error of {result.model_error:.1g}"
        plan = replace(plan, tol=tol, choices={**plan.choices, "tol": why})
        announce([f"plan, tol: {why}"])
        reads += 1 + (0 if options.refine is None else result.passes)
        result = solve(course.compress(tol=tol), b, options)
    unchanged()
    passes = reads + (0 if options.refine is None else result.passes)
    return _judged(replace(result, plan=plan, passes=passes))


def _judged(result: Solution) -> Solution:
    """Converged only if it is within rtol of the full matrix's solution."""
    plan = result.plan
    assert plan is not None

    def own(column: Solution) -> Solution:
        near = column.converged and column.model_error <= plan.rtol
        return replace(column, converged=near, passes=result.passes, plan=plan)

    if result.converged and result.model_error > plan.rtol:
        warn(
            f"The model may be {result.model_error:.1e} from the full matrix's, against "
            f"rtol={plan.rtol:g}. Raise rtol or the rank, or give the full matrix as A or refine."
        )
    return replace(own(result), columns=tuple(map(own, result.columns)))


def forecast_plan(solve: Solve, A: Operator, b: ArrayLike, course: ExecutionPlan) -> Forecast:
    """Its passes are those over A."""
    plan, options = course.plan, course.options
    if course.compress is None:
        solving = forecast_solve(solve, A, checked_data(b, state(A, options)), options)
        return replace(Forecast.of_stages({"solve": solving}), plan=plan)
    writing = course.trial or course.compress(tol=plan.tol, dry_run=True)
    assert isinstance(writing, Forecast)
    runner, (m, n) = choose_runner(options.client, options.memory), A.shape
    a_pass = _A_STORED_BYTE * writing.stored_bytes / (runner.workers * runner.budget.threads)
    seconds = course.iterations * (1.5 + plan.refinements / 2) * (a_pass + _A_COLUMN * n)
    # Reading is about half of compressing, and M takes about twice its stored size to load.
    seconds += plan.refinements * writing.seconds / 2
    vectors = min(8 * (m + n) * (VECTORS + course.iterations), runner.here.spare // 2)
    loaded = min(2 * writing.stored_bytes // runner.workers, runner.spare)
    held = min(vectors + loaded, runner.spare) if runner is runner.here else max(vectors, loaded)
    memory = max(writing.memory, runner.budget.peak(0, held))
    new = 1 - course.kept / m
    writing = replace(writing, passes=int(new > 0), seconds=new * writing.seconds)
    stages = {"compress": writing, "solve": Forecast(8 * n, memory, plan.refinements, seconds)}
    return replace(Forecast.of_stages(stages), plan=plan)
