"""A few rows from all over a matrix, timed as they are read, and folded to a fixed length.

Folding cuts a row into pieces of equal length and adds them up with random signs. That keeps inner
products, so a sample takes few bytes however long the rows are. It is done where a row is read.
"""

import bisect
import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, double_dtype, norm
from terasolve.cluster.runner import Runner
from terasolve.compression.operator import Compressed
from terasolve.drivers.planning.parts import Part, count_entries
from terasolve.operators.block import Block, RowRange
from terasolve.operators.dense import DenseRows
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.knowledge import split_prior
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows

#: The rows that are sampled. There are fewer, down to the least, if they would have more entries
#: than can be computed in about two seconds, or if each takes a product with the whole operator.
_ROWS, _LEAST_ROWS, _MOST_ENTRIES = 128, 32, 1 << 28
#: Rows are taken in up to so many runs, which touch no more than one stored chunk in so many.
_MOST_RUNS, _CHUNKS_A_RUN = 32, 16
#: A prime, so that no grid folds onto itself. It keeps 128 singular values to about a fifth.
_FOLDED_LENGTH = 4093
#: A row is smooth if the steps between its entries have under this share of its norm. Noise has √2.
_SMOOTH = 0.7


@dataclass(frozen=True)
class PartSample:
    """What the sampled rows show of one part."""

    #: The time that one core takes to make or read a row.
    row_seconds: float
    #: The mean size of a loaded row.
    row_bytes: float
    #: Smooth rows compress well, whatever the columns are.
    smooth: bool


@dataclass(frozen=True)
class RowSample:
    """Some rows of A·diag(1/weights)."""

    #: Their indices.
    rows: Array
    #: The folded rows, of shape (rows, 4093).
    folded: Array
    #: The product of each row of A with the prior.
    prior_image: Array
    #: For each part, or None if the sample has no row of it.
    parts: tuple[PartSample | None, ...]


@dataclass(frozen=True)
class _FoldedRun:
    folded: Array
    prior_image: Array
    roughness: Array
    row_seconds: float
    row_bytes: float


def sample_rows(
    parts: Sequence[Part],
    readers: Sequence[Operator],
    weights: Array,
    prior: Array | None,
    runner: Runner,
) -> RowSample:
    """Read the same few rows of every part.

    ``readers`` has the operator to read for each part: the part itself, or a store that holds its
    first rows. ``weights`` and ``prior`` have a value for each column of the whole matrix.
    """
    blocks = [
        explicit_blocks(reader, runner.here if reader._origin.in_memory else runner)
        for reader in readers
    ]
    runs = _choose_runs(parts, readers, [placed for placed, _ in blocks])
    rows = np.unique(np.concatenate([np.array(run) for run in runs]))
    dtypes = [reader.dtype for reader in readers] + ([] if prior is None else [prior.dtype])
    dtype = double_dtype(np.result_type(*dtypes))
    folded, image = np.zeros((rows.size, _FOLDED_LENGTH), dtype), np.zeros(rows.size, dtype)
    found: list[PartSample | None] = []
    for part, reader, (placed, where) in zip(parts, readers, blocks, strict=True):
        pieces = _pieces(placed, rows - part.first_row)
        if not pieces:
            found.append(None)
            continue
        own_weights = weights[part.columns]
        known, rest = _split(
            reader, None if prior is None else prior[part.columns], own_weights, runner
        )
        fold = functools.partial(_fold, 1 / own_weights, rest, part.first_column)
        done = where.map(fold, pieces, "sample")
        for piece, run in zip(pieces, done, strict=True):
            first = np.searchsorted(rows, part.first_row + piece.start)
            folded[first : first + len(run.folded)] += run.folded
            image[first : first + len(run.folded)] += (
                run.prior_image + known[piece.start : piece.stop]
            )
        # The first runs may include compiling, and any may be delayed by other work.
        seconds = float(np.quantile([run.row_seconds for run in done], 0.25, method="lower"))
        roughness = np.median(np.concatenate([run.roughness for run in done]))
        size = float(np.mean([run.row_bytes for run in done]))
        found.append(PartSample(seconds, size, bool(roughness < _SMOOTH)))
    return RowSample(rows, folded, image, tuple(found))


def _split(
    reader: Operator, prior: Array | None, weights: Array, runner: Runner
) -> tuple[Array, Array | None]:
    """The exact image of a prior's constant, where compressed rows would spoil it; and the rest."""
    if prior is None or not isinstance(reader, Compressed):
        return np.zeros(reader.shape[0]), prior
    image, rest = split_prior(reader, prior[:, None], weights[:, None], runner)
    return image[:, 0], rest[:, 0]


def _choose_runs(
    parts: Sequence[Part], readers: Sequence[Operator], blocks: Sequence[Sequence[Placed]]
) -> list[range]:
    """Evenly spread runs of rows. Each starts where a chunk of the largest part there does."""
    by_size = sorted(range(len(parts)), key=lambda number: -parts[number].operator._nbytes)
    m, largest = max(part.rows.stop for part in parts), by_size[0]
    chunks = readers[largest].shape[0] // _chunk_rows(blocks[largest][0].block)
    wanted = min(map(_affordable_rows, readers))
    count = int(np.clip(chunks // _CHUNKS_A_RUN, 1, _MOST_RUNS))
    runs = []
    for middle in ((2 * np.arange(count) + 1) * m // (2 * count)).tolist():
        number = next(number for number in by_size if middle in parts[number].rows)
        part, placed = parts[number], blocks[number]
        row = (middle - part.first_row) * readers[number].shape[0] // len(part.rows)
        item = placed[bisect.bisect(placed, row, key=lambda item: item.start) - 1]
        start = max(item.start, row - row % _chunk_rows(item.block))
        stop = min(item.stop, start + wanted // count)
        runs.append(range(part.first_row + start, part.first_row + stop))
    return runs


def _affordable_rows(A: Operator) -> int:
    if not all(entries.explicit for block in A._blocks for entries in block.as_entries()):
        return _LEAST_ROWS
    plain = all(block.explicit for block in A._blocks) and not any(A._bases)
    entries_a_row = count_entries(A) / A.shape[0] if plain else A.shape[1]
    return int(np.clip(_MOST_ENTRIES / max(entries_a_row, 1), _LEAST_ROWS, _ROWS))


def _chunk_rows(block: Block) -> int:
    """How many rows are stored, or asked for, together."""
    return block.source.granule if isinstance(block, RowRange) else block.shape[0]


def _pieces(placed: Sequence[Placed], rows: Array) -> list[Placed]:
    """Blocks for those of the rising ``rows`` that the placed blocks hold."""
    rows = rows[(rows >= 0) & (rows < placed[-1].stop)]
    owners = np.searchsorted([item.stop for item in placed], rows, "right")
    breaks = 1 + np.flatnonzero((np.diff(rows) > 1) | (np.diff(owners) > 0))
    pieces = []
    for run, owner in zip(np.split(rows, breaks), np.split(owners, breaks), strict=True):
        if run.size:
            item, start = placed[owner[0]], int(run[0])
            block = item.block.cut(start - item.start, start - item.start + run.size)
            pieces.append(Placed(block, start, 0))
    return pieces


def _fold(scales: Array, prior: Array | None, seed: int, item: Placed) -> _FoldedRun:
    """Load a run of rows, scale its columns, and fold it."""
    started = time.perf_counter()
    rows = item.load()
    seconds, count = time.perf_counter() - started, rows.shape[0]
    assert isinstance(rows, DenseRows | SparseRows)
    signs = 1 - 2 * np.random.default_rng(seed).integers(2, size=scales.size, dtype=np.int8)
    fold = _fold_dense if isinstance(rows, DenseRows) else _fold_sparse
    folded, roughness = zip(*(fold(rows, i, scales, signs) for i in range(count)), strict=True)  # type: ignore[arg-type]
    entries = rows.values if isinstance(rows, DenseRows) else rows.to_scipy()
    image = np.zeros(count) if prior is None else entries @ prior
    seconds /= _rows_paid_for(item.block, rows.nbytes)
    return _FoldedRun(np.array(folded), image, np.array(roughness), seconds, rows.nbytes / count)


def _rows_paid_for(block: Block, loaded_bytes: int) -> float:
    """How many rows it took to load a few. A stored chunk is read whole, but rows are computed
    one by one."""
    if not isinstance(block, RowRange):
        return block.shape[0] * max(1.0, block.nbytes / max(loaded_bytes, 1))
    if hasattr(block.source, "make_rows"):
        return block.shape[0]
    return max(block.shape[0], min(block.source.granule, block.source.shape[0]))


def _fold_dense(rows: DenseRows, i: int, scales: Array, signs: Array) -> tuple[Array, float]:
    """Row i folded, and the norm of the steps between its entries over its own norm."""
    row = rows.values[i] * scales
    roughness = norm(np.diff(row)) / (norm(row) or 1.0)
    row *= signs
    whole = row.size - row.size % _FOLDED_LENGTH
    folded = row[:whole].reshape(-1, _FOLDED_LENGTH).sum(axis=0)
    folded[: row.size - whole] += row[whole:]
    return folded, roughness


def _fold_sparse(rows: SparseRows, i: int, scales: Array, signs: Array) -> tuple[Array, float]:
    """The same as `_fold_dense`, in a time that goes with the nonzero entries."""
    own = slice(rows.indptr[i], rows.indptr[i + 1])
    columns = rows.indices[own].astype(np.intp)
    values = rows.data[own] * scales[columns]
    touching = np.diff(columns) == 1
    alike = np.vdot(values[:-1][touching], values[1:][touching]).real / (norm(values) ** 2 or 1.0)
    folded = np.zeros(_FOLDED_LENGTH, values.dtype)
    np.add.at(folded, columns % _FOLDED_LENGTH, values * signs[columns])
    return folded, max(2 - 2 * float(alike), 0.0) ** 0.5
