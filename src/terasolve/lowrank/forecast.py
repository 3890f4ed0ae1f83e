"""What `svd` would cost, from trial products with a few blocks."""

import time
from collections.abc import Callable

import numpy as np

from terasolve.arrays import spans
from terasolve.cluster.forecast import Forecast
from terasolve.cluster.runner import Runner
from terasolve.lowrank.plan import own_batch, passes_for, workspaces
from terasolve.lowrank.sketch import PROBES
from terasolve.lowrank.tall import Random, Workspace
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.store.location import Location

_TRIAL_ROWS = 8192


def forecast_sketch(
    operator: Operator, runner: Runner, scratch: Location | None, rank: int, width: int, rounds: int
) -> Forecast:
    """For so many rounds of the subspace iteration."""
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

    local = Workspace(min(_TRIAL_ROWS, max(passes.shape)), dtype, runner.here, None)
    tall = local.times(Random((local.height, width), dtype, 0), np.eye(width))
    algebra = _seconds(lambda: local.inner(local.times(tall, np.eye(width)))) / local.height
    seconds += rounds * algebra * sum(passes.shape) / workers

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
    return Forecast(sum(passes.shape) * (rank + 8) * dtype.itemsize, memory, count, seconds)


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
