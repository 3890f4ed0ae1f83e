"""What `svd` would cost, from trial products with a few blocks."""

import time
from collections.abc import Callable

import numpy as np

from terasolve.arrays import DType, spans
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.lowrank.plan import (
    Columns,
    by_columns,
    own_batch,
    passes_for,
    workspaces,
)
from terasolve.lowrank.sketch import PROBES
from terasolve.lowrank.tall import Random, Workspace
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.store.location import Location

_TRIAL_ROWS = 8192
#: For scratch space, which a dry run may not write to and so cannot time.
_BYTES_A_SECOND = 1e9


def forecast_sketch(
    operator: Operator, runner: Runner, scratch: Location | None, rank: int, width: int, rounds: int
) -> Forecast:
    """For so many rounds of the subspace iteration."""
    stored = sum(operator.shape) * (rank + 8) * operator.dtype.itemsize
    if plan := by_columns(operator, runner, width, width, scratch):
        return _by_columns(operator, plan, stored, rounds)
    own, passes = (
        own_batch(operator, runner, width, scratch),
        passes_for(operator, runner, width, scratch),
    )
    spaces, dtype = workspaces(passes, runner, width, scratch, own), passes.dtype
    count = rounds * len(spans(width, spaces[1].batch))
    count += 1 if own else len(spans(width + PROBES, spaces[1].batch)) - count // rounds
    # A worker that takes vectors is tried here, with its own memory.
    workers, runner = (runner.workers, runner.inside()) if own else (1, passes.runner)
    batch = spaces[1].batch
    x = Random((passes.shape[1], batch), dtype, 0).columns(slice(0, batch))

    def trial(blocks: int) -> tuple[float, float, float]:
        """The first blocks' share of the rows, and their time when loading and when loaded."""
        some = operator._some(range(min(blocks, len(operator._blocks))))
        placed, bases = some._placed(runner)
        bound = [basis and basis.bind(runner) for basis in bases]
        ready = Passes(placed, bound, some.shape, dtype, runner, None)
        cold, warm = (_seconds(lambda: ready.fused(x)) for _ in range(2))
        return some.shape[0] / operator.shape[0], cold, warm

    lanes = runner.workers * runner.budget.threads
    (few, _, base), (more, cold, warm) = trial(lanes), trial(3 * lanes)
    loaded = warm + max(warm - base, 0) * (1 - more) / max(more - few, 1e-9) if more < 1 else warm
    loading = max(cold - warm, 0) / more
    streamed = 1 - passes.resident / max(passes.share_bytes, 1)
    seconds = (count * loaded + loading * (1 + (count - 1) * streamed)) / workers
    seconds += (
        rounds * _algebra(runner, max(passes.shape), width, dtype) * sum(passes.shape) / workers
    )

    held, largest = sum(space.held for space in spaces), max(b.nbytes for b in operator._blocks)
    memory = max(
        where.budget.peak(
            min(largest, where.budget.block),
            batch * each
            + (held if where is runner.here else 0)
            + (passes.resident if where is runner else 0),
        )
        for where, each in operator._bytes_a_vector(runner).items()
    )
    return Forecast(stored, memory, count, seconds)


def _by_columns(operator: Operator, plan: Columns, stored: int, rounds: int) -> Forecast:
    """From one block and a few vectors, on one thread."""
    (m, n), runner, width, dtype = operator.shape, plan.runner, plan.width, operator.dtype
    rounds = 1 if width == m else rounds
    placed, bases = operator._placed(runner)
    block, basis = placed[0].block, bases[placed[0].basis]
    blocks = operator._nbytes / max(block.nbytes, 1)
    loading, copy = _seconds(block.load) * blocks, plan.copy
    sketch, transforms = n * width * dtype.itemsize, 0.0
    if basis is not None:
        bound, x = basis.bind(runner.here), np.ones((n, min(plan.batch, 4)), dtype)
        trial = min(_seconds(lambda: bound.adjoint(bound.forward(x))) for _ in range(2))
        transforms = rounds * trial * width / x.shape[1]
    count = 2 * rounds + 1 if any(bases) else rounds + 2
    # The measured time is for 3 l² operations a row. A round makes 4 l for each entry.
    algebra = _algebra(runner, n, width, dtype)
    products = rounds * algebra * 4 * copy / dtype.itemsize / (3 * width)
    moving = (count * copy + 3 * sketch + stored) / _BYTES_A_SECOND
    seconds = (loading + moving) / runner.budget.threads + transforms + products + algebra * n
    held = min(runner.spare, max(copy, sketch))
    memory = runner.budget.peak(min(block.nbytes, runner.budget.block), held)
    return Forecast(stored, memory, count, seconds / runner.workers)


def _algebra(runner: Runner, height: int, width: int, dtype: DType) -> float:
    """The seconds for each row of a tall matrix, to rotate it and take its Gram matrix."""
    local = Workspace(min(_TRIAL_ROWS, height), dtype, runner.here, None)
    tall = local.times(Random((local.height, width), dtype, 0), np.eye(width))
    return _seconds(lambda: local.inner(local.times(tall, np.eye(width)))) / local.height


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
