"""What a solve would cost, from solving with two samples of the rows."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import LocalRunner
from terasolve.drivers.arguments import nuisance_operator
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline, outline
from terasolve.drivers.solution import Solution
from terasolve.errors import muted_warnings
from terasolve.operators.lowrank import LowRank
from terasolve.operators.maps import entries_of
from terasolve.operators.operator import Operator
from terasolve.operators.sample import sample, sample_size
from terasolve.operators.sources import as_operator
from terasolve.solvers.choice import METHODS

#: Model vectors that an iteration holds, and a cluster's delay in each pass.
VECTORS, _ROUND_TRIP = 12, 0.03


def forecast_solve(
    solve: Callable[[Operator, Array, Options], Solution],
    operator: Operator,
    b: Array,
    options: Options,
    whole: tuple[Operator, Operator | None] | None = None,
) -> Forecast:
    """``whole`` has the sizes of the matrix and of ``refine``, if those given are samples already.

    Passes grow as a power of the rows, at most their square root, and a pass's time linearly.
    """
    runner = choose_runner(options.client, options.memory)
    given, storage = options.refine, options.storage_options
    full = None if given is None else as_operator(given, storage_options=storage)
    matrices = [part for part in whole or (operator, full) if part is not None]
    most = operator.shape[0] if whole else sample_size(full or operator, runner)
    form = outline(options, low_rank=isinstance(operator, LowRank))
    trials: list[tuple[int, int, float]] = []
    for count in (-(-most // 4), most):
        started = time.perf_counter()
        some, rows = sample(operator, count, runner)
        exact = None if full is None else sample(full, count, runner)[0]
        loading = (time.perf_counter() - started) / rows.size
        trial = replace(_on_sample(options, form, rows, some.shape), refine=exact)
        with muted_warnings():
            if not trials:  # So that compiling is not timed.
                solve(some, b[rows], replace(trial, max_iterations=1))
            started = time.perf_counter()
            passes = max(solve(some, b[rows], trial).passes, 1)
        trials.append((rows.size, passes, (time.perf_counter() - started) / passes))
    (few, p1, t1), (more, p2, t2) = trials
    (m, n), ready = matrices[0].shape, matrices[-1]._passes(runner)
    power = np.clip(np.log(p2 / p1) / np.log(more / few), 0, 0.5) if more > few else 0.0
    passes = round(p2 * (m / more) ** power)
    a_row = max(t2 - t1, 0) / max(more - few, 1)
    where = ready.runner
    share = runner.here.budget.threads / (where.workers * where.budget.threads)
    streamed = 1 - ready.resident / max(ready.share_bytes, 1)
    a_pass = t2 - a_row * more + a_row * m * share + (0 if where is runner.here else _ROUND_TRIP)
    seconds = passes * a_pass + loading * m * share * (1 + (passes - 1) * streamed)
    vectors = 8 * (m + n) * b[0].size * (VECTORS + (0 if full else passes * bool(form.rule)))
    held = min(vectors, runner.here.spare // 2) + ready.resident
    block = min(where.budget.block, max(block.nbytes for block in matrices[-1]._blocks))
    return Forecast(8 * n * b[0].size, where.budget.peak(block, held), passes, seconds)


def _on_sample(options: Options, form: Outline, rows: Array, shape: tuple[int, int]) -> Options:
    """For some rows of the matrix, which the factors of all its rows do not fit."""
    rank, count, given = options.rank, options.truncation, options.factors
    if "factors" in METHODS[form.method].accepts and rank is None:
        parts = given if isinstance(given, list | tuple) else [given]
        rank = max(getattr(part, "rank", 0) for part in parts) or min(shape)
    rank = rank and max(1, min(rank, min(shape) // 2))
    return replace(
        on_rows(options, rows),
        method=form.method,
        rank=rank,
        truncation=min(count, rank or min(shape)) if isinstance(count, int) else count,
        preconditioner=None,
        factors=None,
        outliers=None,
        checkpoint=None,
    )


def on_rows(options: Options, rows: Array) -> Options:
    """With what belongs to the data cut down to these rows."""
    if options.sigma is not None and np.ndim(options.sigma):
        options = replace(options, sigma=np.ravel(options.sigma)[rows])
    if options.nuisance is None:
        return options
    columns = nuisance_operator(options.nuisance, options.storage_options)
    return replace(options, nuisance=entries_of(columns, LocalRunner())[rows])
