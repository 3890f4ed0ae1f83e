"""What a solve would cost with no plan, from a sample of the rows. No solve is made for it."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import LocalRunner, Runner
from terasolve.compression.compress import DEFAULT_TOL
from terasolve.compression.operator import Compressed
from terasolve.drivers.arguments import nuisance_operator
from terasolve.drivers.options import Options
from terasolve.drivers.planning import costs
from terasolve.drivers.planning.parts import Part, count_entries, is_read, partition, why_not_rows
from terasolve.drivers.planning.prediction import expected_passes, predict
from terasolve.drivers.planning.sampling import PartSample, sample_rows
from terasolve.drivers.planning.tolerance import MOST_ERROR, Demand
from terasolve.drivers.statement import Problem, state
from terasolve.errors import muted_warnings
from terasolve.operators.maps import Explicit, entries_of
from terasolve.operators.operator import Operator

#: The vectors as long as the model and the data that an iteration holds.
_VECTORS = 12
#: The caller's seconds in each iteration: for each number in one such vector, for each entry of a
#: penalty's matrix, and whatever the size. A cluster adds its round trip to each pass.
_A_NUMBER, _A_PENALTY_ENTRY, _AN_ITERATION, _ROUND_TRIP = 2e-8, 3e-9, 3e-4, 0.03
#: The seconds of one core for each multiplication and addition in a dense matrix product.
_A_DENSE_PRODUCT = 5e-11


def forecast_solve(
    operator: Operator,
    b: Array,
    options: Options,
    whole: tuple[Operator, Operator | None],
) -> Forecast:
    """The cost of a solve of which ``operator``, ``b`` and ``options`` hold only sample rows.

    ``whole`` is an operator as large as the whole matrix, and the one to refine against if any.
    """
    with muted_warnings():
        problem = state(operator, options)
    return forecast_problem(problem, b.reshape(len(b), -1), options, whole)


def forecast_problem(
    problem: Problem,
    b: Array,
    options: Options,
    whole: tuple[Operator, Operator | None] | None = None,
) -> Forecast:
    """The cost of solving a stated problem for each column of ``b``.

    Its passes are those over the matrix to refine against, if there is one.
    """
    own, runner, rtol = problem.matrix.operator, problem.settings.runner, problem.goal.rtol
    A, full = whole or (own, None if problem.full is None else problem.full.operator)
    parts, prior = partition(own).parts, None if problem.prior is None else problem.prior[:, 0]
    readers, weights = [part.operator for part in parts], problem.matrix.weights[:, 0]
    sample = sample_rows(parts, readers, weights, prior, runner)
    prediction, form = predict(problem, b, sample, A.shape[0]), problem.outline
    passes = expected_passes(prediction, form, options, problem, A, b.shape[1])
    seconds = seconds_of_passes(A, passes, runner, sample.parts if A is own else None)
    seconds += seconds_in_the_caller(problem, A, passes, b.shape[1])
    ready = A._passes(runner) if whole else problem.matrix.passes
    memory = peak_memory(A, passes * bool(form.rule), b.shape[1], ready.resident, ready.runner)
    if full is not None:
        row_error = own.error if isinstance(own, Compressed) else DEFAULT_TOL
        demand = Demand(
            prediction, rtol, passes, passes, form.squares, True, bool(options.outliers)
        )
        work = demand.work(min(row_error, MOST_ERROR / prediction.gain))
        seconds *= work.compressed_passes / passes
        passes = max(work.full_passes, 1)
        seconds += seconds_of_passes(full, passes, runner)
    return Forecast(8 * A.shape[1] * b.shape[1], memory, passes, seconds)


def seconds_of_passes(
    A: Operator, passes: int, runner: Runner, samples: Sequence[PartSample | None] | None = None
) -> float:
    """The time of so many passes over any operator, with the reading of what does not stay loaded.

    ``samples`` are those of its parts, if they have been taken.
    """
    parts, where = partition(A).parts, runner.here if A._origin.stays else runner
    if samples is None and any(is_read(part.operator) for part in parts):
        readers = [part.operator for part in parts]
        samples = sample_rows(parts, readers, np.ones(A.shape[1]), None, runner).parts
    read_passes = costs.reading(1.0, passes, A._nbytes, costs.room_of(where))
    pairs = zip(parts, samples or [None] * len(parts), strict=True)
    seconds = sum(seconds_of_part(part, own, passes, read_passes, where) for part, own in pairs)
    return seconds + (0 if where is runner.here else passes * _ROUND_TRIP)


def seconds_of_part(
    part: Part, sample: PartSample | None, passes: float, read_passes: float, runner: Runner
) -> float:
    """The time of so many passes over one part, in ``read_passes`` of which it is read."""
    A, cores = part.operator, runner.workers * runner.budget.threads
    if not all(block.explicit for block in A._blocks):
        return passes * _time_products(A)
    if why_not_rows(A):
        each = passes * costs.MULTIPLY_COMPRESSED + read_passes * costs.READ_COMPRESSED
        return each * A._nbytes / cores + passes * costs.TRANSFORM * A.shape[1]
    once = sample.row_seconds * A.shape[0] if sample else costs.TYPICAL_SOURCE * A._nbytes
    return (passes * costs.MULTIPLY * A._nbytes + read_passes * once * is_read(A)) / cores


def _time_products(A: Operator) -> float:
    """Time a product and its adjoint, twice, since the first may include compiling."""
    x = np.ones(A.shape[1])
    for _ in range(2):
        started = time.perf_counter()
        A.rmatvec(A.matvec(x))
    return time.perf_counter() - started


def seconds_in_the_caller(
    problem: Problem, A: Operator, passes: float, columns: int, *, compressed: bool = False
) -> float:
    """The time of a solve's own arithmetic, beside its passes over a matrix as large as ``A``."""
    operators = [term.operator for term in problem.objective.terms]
    entries = sum(own.entries.nnz for own in operators if isinstance(own, Explicit))
    each = _AN_ITERATION + columns * (_A_NUMBER * sum(A.shape) + _A_PENALTY_ENTRY * entries)
    if compressed or problem.outline.method != "direct":
        return float(passes * each)
    products = count_entries(A) ** 2 / max(A.shape) + min(A.shape) ** 3
    threads = problem.settings.runner.here.budget.threads
    return float(passes * each + _A_DENSE_PRODUCT * products / threads)


def peak_memory(A: Operator, kept: int, columns: int, loaded: float, runner: Runner) -> int:
    """The size of the largest process, in a solve that keeps a basis of so many vectors.

    ``loaded`` is the bytes of the matrix that each worker holds.
    """
    vectors = min(8 * sum(A.shape) * columns * (_VECTORS + kept), runner.here.budget.working // 2)
    held = vectors + loaded if runner is runner.here else max(vectors, loaded)
    block = min(runner.budget.block, max(block.nbytes for block in A._blocks))
    in_budget = held if A._origin.in_memory else min(held, runner.budget.working)
    return runner.budget.peak(block, int(in_budget))


def on_rows(options: Options, rows: Array) -> Options:
    """The options for some of the rows: what belongs to the data is cut down to those."""
    if options.sigma is not None and np.ndim(options.sigma):
        options = replace(options, sigma=np.ravel(options.sigma)[rows])
    if options.nuisance is None:
        return options
    columns = nuisance_operator(options.nuisance, options.storage_options)
    return replace(options, nuisance=entries_of(columns, LocalRunner())[rows])
