"""A few rows from all over a matrix, as an operator of their own."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.runner import Runner
from terasolve.operators.operator import Loaded, Operator
from terasolve.operators.passes import Placed

_RUNS, _MOST_BYTES = 8, 256 << 20
#: Fewer rows than this say nothing of the others.
_LEAST_ROWS = 128


def sample_size(operator: Operator, runner: Runner) -> int:
    """How many rows to sample: a quarter, or as many as are quick to work with in the caller."""
    m, room = operator.shape[0], min(_MOST_BYTES, runner.here.spare // 4)
    return min(m, max(_LEAST_ROWS, min(m // 4, m * room // max(operator._nbytes, 1))))


def sample(operator: Operator, count: int, runner: Runner) -> tuple[Operator, Array]:
    """Load about ``count`` rows in evenly spread runs. Returns their operator and their indices."""
    m, runs = operator.shape[0], min(_RUNS, count)
    starts = np.arange(runs + 1) * m // runs
    stops = np.minimum(starts[:-1] + -(-count // runs), starts[1:])
    ends = np.cumsum([0, *(block.shape[0] for block in operator._blocks)])
    parts, bases = [], []
    for start, stop in zip(starts[:-1].tolist(), stops.tolist(), strict=True):
        for i in np.flatnonzero((ends[:-1] < stop) & (ends[1:] > start)):
            first, last = max(start, int(ends[i])), min(stop, int(ends[i + 1]))
            block = operator._blocks[i].cut(first - int(ends[i]), last - int(ends[i]))
            parts.append(Placed(block, first, 0))
            bases.append(operator._bases[i])
    blocks = [Loaded(rows) for rows in runner.here.map(Placed.load, parts, "sample")]
    origin = replace(operator._origin, in_memory=True, portable=False)
    rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
    return Operator(blocks, operator.grid, operator.dtype, origin, bases), rows
