"""What `svd` would cost, from trial products with a few blocks."""

import time
from collections.abc import Callable

import numpy as np

from terasolve.arrays import spans
from terasolve.cluster.forecast import Forecast
from terasolve.lowrank.sketch import PROBES
from terasolve.lowrank.tall import Random, Workspace
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes

_TRIAL_ROWS = 8192


def forecast_sketch(
    operator: Operator,
    passes: Passes,
    spaces: tuple[Workspace, Workspace],
    rank: int,
    width: int,
    rounds: int,
) -> Forecast:
    """For so many rounds of the subspace iteration."""
    runner, batch, dtype = passes.runner, spaces[1].batch, passes.dtype
    count = len(spans(width + PROBES, batch)) + (rounds - 1) * len(spans(width, batch))
    x = Random((passes.shape[1], batch), dtype, 0).columns(slice(0, batch))

    def trial(blocks: int) -> tuple[float, float, float]:
        """The first blocks' share of the rows, and their time when loading and when loaded."""
        some = Operator(
            operator._blocks[:blocks],
            operator.grid,
            dtype,
            operator._origin,
            operator._bases[:blocks],
        )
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
    seconds = count * loaded + loading * (1 + (count - 1) * streamed)

    local = Workspace(min(_TRIAL_ROWS, max(passes.shape)), dtype, runner.here, None)
    tall = local.times(Random((local.height, width), dtype, 0), np.eye(width))
    algebra = _seconds(lambda: local.inner(local.times(tall, np.eye(width)))) / local.height
    seconds += rounds * algebra * sum(passes.shape)

    held, largest = sum(space.held for space in spaces), max(b.nbytes for b in operator._blocks)
    memory = max(
        where.budget.peak(
            min(largest, where.budget.block),
            batch * each
            + (held if where is runner.here else 0)
            + (passes.resident if where is runner else 0),
        )
        for where, each in passes.bytes_a_vector(dtype).items()
    )
    return Forecast(sum(passes.shape) * (rank + 8) * dtype.itemsize, memory, count, seconds)


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
