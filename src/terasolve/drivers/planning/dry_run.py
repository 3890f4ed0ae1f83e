"""What a call of `solve` would cost, with or without a store. Nothing is written or solved."""

from dataclasses import replace

from numpy.typing import ArrayLike

from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.drivers.options import Options
from terasolve.drivers.planning import costs
from terasolve.drivers.planning.costs import Work
from terasolve.drivers.planning.forecast import (
    forecast_problem,
    peak_memory,
    seconds_in_the_caller,
    seconds_of_part,
    seconds_of_passes,
)
from terasolve.drivers.planning.plan import Evidence, ExecutionPlan, make_plan
from terasolve.drivers.planning.storage import Storage
from terasolve.drivers.statement import checked_data, state
from terasolve.operators.operator import Operator


def forecast(A: Operator, b: ArrayLike, given: Options) -> Forecast:
    """The result of a dry run. With a store, its passes are those over ``A``."""
    if given.store is None:
        problem = state(A, given)
        return forecast_problem(problem, checked_data(b, problem), given)
    course = make_plan(A, b, given)
    problem = course.evidence.problem if course.evidence else state(A, course.options)
    data = checked_data(b, problem)
    if course.evidence and any(own.is_written for own in course.storages):
        stages = _stages(course, course.evidence, data.shape[1])
    else:
        stages = {"solve": forecast_problem(problem, data, course.options)}
    return replace(Forecast.of_stages(stages), plan=course.plan)


def _stages(course: ExecutionPlan, evidence: Evidence, columns: int) -> dict[str, Forecast]:
    """The forecast of each stage of a plan that writes to its store."""
    runner = evidence.problem.settings.runner
    # The plan may have done with a typical size for M, which is too rough to show.
    storages = [_with_tried_size(own) for own in course.storages]
    writing = {
        "copy": [_copying(own, runner) for own in storages if own.reason_to_copy],
        "compress": [_compressing(own, runner) for own in storages if own.tol],
    }
    stages = {name: _side_by_side(parts) for name, parts in writing.items() if parts}
    return stages | {"solve": _solving(course, storages, evidence, columns)}


def _with_tried_size(storage: Storage) -> Storage:
    if not (storage.tol and storage.candidate and storage.rows):
        return storage
    return replace(storage, rows=storage.candidate.rows(storage.rows.room, by_trial=True))


def _side_by_side(parts: list[Forecast]) -> Forecast:
    """One stage for several parts, which together make one pass over the matrix."""
    total = Forecast.of_stages({str(number): part for number, part in enumerate(parts)})
    return replace(total, passes=max(part.passes for part in parts), stages={})


def _copying(storage: Storage, runner: Runner) -> Forecast:
    candidate, rows = storage.candidate, storage.rows
    assert candidate is not None
    assert rows is not None
    copied = 0 if candidate.stored_copy is None else candidate.stored_copy.shape[0]
    new = 1 - copied / len(storage.part.rows)
    return _writing(storage, rows.nbytes, new > 0, new * costs.copying(rows), runner)


def _compressing(storage: Storage, runner: Runner) -> Forecast:
    assert storage.rows is not None
    new, from_copy = 1 - storage.reused_rows / len(storage.part.rows), bool(storage.reason_to_copy)
    seconds = new * costs.compressing(storage.rows, from_copy=from_copy)
    size = storage.loaded_bytes / costs.LOADED_OVER_STORED
    return _writing(storage, size, new > 0 and not from_copy, seconds, runner)


def _writing(
    storage: Storage, nbytes: float, reads: bool, core_seconds: float, runner: Runner
) -> Forecast:
    blocks = storage.part.operator._blocks
    block = min(runner.budget.block, max(block.nbytes for block in blocks))
    cores = min(len(blocks), runner.workers * runner.budget.threads)
    return Forecast(int(nbytes), runner.budget.peak(block, 0), int(reads), core_seconds / cores)


def _solving(
    course: ExecutionPlan, storages: list[Storage], evidence: Evidence, columns: int
) -> Forecast:
    problem, demand, tol = evidence.problem, evidence.demand, course.plan.tol
    A, runner = problem.matrix.operator, problem.settings.runner
    work = demand.work(tol) if tol else Work(demand.passes)
    cores = runner.workers * runner.budget.threads
    passes = work.compressed_passes if tol else work.passes
    loaded = sum(own.loaded_bytes for own in storages)
    read_passes = costs.reading(1.0, passes, loaded, course.room)
    seconds = seconds_in_the_caller(problem, A, passes, columns, compressed=bool(tol))
    # A matrix that the user gives to refine against takes the place of the rows themselves.
    other = problem.full.operator if problem.full and problem.full.operator is not A else None
    if other is not None:
        seconds += seconds_of_passes(other, max(work.full_passes, 1), runner)
    own_work = work if other is None else replace(work, full_passes=0)
    for own, sample in zip(storages, evidence.sample.parts, strict=True):
        from_copy = bool(own.reason_to_copy)
        if own.rows and own.tol:
            seconds += (
                costs.solving_compressed(own.rows, own_work, own.tol, from_copy=from_copy) / cores
            )
        elif own.rows and from_copy:
            seconds += costs.solving_exactly(own.rows, Work(round(passes)), from_copy=True) / cores
        else:
            seconds += seconds_of_part(own.part, sample, passes, read_passes, runner)
    from_source = any(own.tol and not own.reason_to_copy for own in storages)
    full_passes = max(work.full_passes, 1) if other is not None else work.full_passes * from_source
    held = min(loaded, course.room) / runner.workers
    memory = peak_memory(A, demand.passes, columns, held, runner)
    return Forecast(8 * A.shape[1] * columns, memory, full_passes, seconds)
