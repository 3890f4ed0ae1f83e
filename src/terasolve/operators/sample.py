"""A few rows from all over a matrix: as an operator of their own, or folded up small."""

import bisect
import functools
import itertools
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.runner import Runner
from terasolve.operators.block import RowRange
from terasolve.operators.dense import DenseRows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.operator import Loaded, Operator
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows

_RUNS, _MOST_BYTES = 8, 256 << 20
#: Fewer rows than this say nothing of the others.
_LEAST_ROWS = 128
#: A glimpse takes so many runs of rows, but reads no more than one chunk in so many.
_GLIMPSE_RUNS, _CHUNKS_A_RUN = 32, 16
#: A prime, so that no grid folds onto itself. It keeps 128 singular values to about a fifth.
_FOLDED_LENGTH = 4093


def sample_size(operator: Operator, runner: Runner) -> int:
    """A quarter of the rows, or as many as are quick to work with in the caller."""
    m, room = operator.shape[0], min(_MOST_BYTES, runner.here.spare // 4)
    return min(m, max(_LEAST_ROWS, min(m // 4, m * room // max(operator._nbytes, 1))))


def sample(operator: Operator, count: int, runner: Runner) -> tuple[Operator, Array]:
    """About so many rows in evenly spread runs, loaded into the caller; and which they are."""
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


@dataclass(frozen=True)
class Glimpse:
    """Rows from all over A·diag(1/weights), in few bytes however long they are."""

    #: Which they are.
    rows: Array
    #: Each is cut into lengths, which are added up with random signs. That keeps inner products.
    folded: Array
    #: Their products with a model.
    image: Array
    #: The norm of the steps from each entry to the next, over the row's. Noise has √2.
    roughness: Array


def glimpse(operator: Operator, weights: Array, model: Array | None, runner: Runner) -> Glimpse:
    """Where the rows are, and from a small share of the chunks that they are stored in."""
    placed, runner = explicit_blocks(
        operator, runner.here if operator._origin.in_memory else runner
    )
    first, m = placed[0].block, operator.shape[0]
    granule = first.source.granule if isinstance(first, RowRange) else first.shape[0]
    runs = min(m, int(np.clip(m // (_CHUNKS_A_RUN * granule), 1, _GLIMPSE_RUNS)))
    starts, parts = [item.start for item in placed], []
    for middle in ((2 * np.arange(runs) + 1) * m // (2 * runs)).tolist():
        item = placed[bisect.bisect(starts, middle) - 1]
        start = max(item.start, middle - middle % granule)
        stop = min(item.stop, start + _LEAST_ROWS // runs)
        parts.append(Placed(item.block.cut(start - item.start, stop - item.start), start, 0))
    found = runner.map(functools.partial(_fold, 1 / weights, model), parts, "sample")
    rows = np.concatenate([np.arange(part.start, part.stop) for part in parts])
    return Glimpse(rows, *map(np.array, zip(*itertools.chain(*found), strict=True)))


def _fold(scales: Array, model: Array | None, item: Placed) -> list[tuple[Array, complex, float]]:
    rows, found = item.load(), []
    assert isinstance(rows, DenseRows | SparseRows)
    signs = 1 - 2 * np.random.default_rng(0).integers(2, size=scales.size, dtype=np.int8)
    whole = scales.size - scales.size % _FOLDED_LENGTH
    for i in range(rows.shape[0]):
        dense = isinstance(rows, DenseRows)
        row = rows.values[i] if dense else rows[i : i + 1].to_scipy().toarray()[0]  # type: ignore[union-attr]
        image, row = 0.0 if model is None else row @ model, row * scales
        roughness = norm(np.diff(row)) / (norm(row) or 1.0)
        row *= signs
        folded = row[:whole].reshape(-1, _FOLDED_LENGTH).sum(axis=0)
        folded[: row.size - whole] += row[whole:]
        found.append((folded, image, roughness))
    return found
