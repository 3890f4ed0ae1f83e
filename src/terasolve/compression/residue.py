"""A stand-in for what compression took away.

The coefficients just under a row's threshold are gone, but those just over it are kept, and lie
at the same places and scales with the same likeness between neighbouring rows. Scaled to the
measured error, they disturb a solution about as much as the lost ones did. The kept ones
were rounded too, which is all the error that a smooth model, such as a constant prior, may meet.

A row that keeps only a few coefficients is different. If the rows share a large part, they may all
keep the same few, and lose everything that tells them apart. An error in those places alone would
hardly move the model, so such a row also gets an entry in a place that it did not keep.
"""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, kernel, spans
from terasolve.operators.block import Block, Rows
from terasolve.operators.sparse import SparseRows
from terasolve.operators.stored import StoredBlock

#: The share of each row's coefficients that stands in.
_SMALLEST = 0.3
#: A row with k coefficients has 1/(k + 1) of its squared error in a place that it did not keep.
#: Beyond so many, that share is not worth a copy of the block.
_FEW = 64
#: That place is up to so far after one that was kept, and so mostly of the same scale or the next.
_NEARBY = 8


@dataclass(frozen=True)
class Residue(Block):
    """Its entries are not whole multiples of a step, so it is for streaming, a block at a time."""

    block: StoredBlock
    #: The block's rows that it covers, if not all.
    rows: slice | None = None

    @property
    def _span(self) -> slice:
        return self.rows or slice(0, self.block.shape[0])

    @property
    def shape(self) -> tuple[int, int]:
        return self._span.stop - self._span.start, self.block.shape[1]

    @property
    def nbytes(self) -> int:
        return self.block.as_entries()[0].nbytes * self.shape[0] // self.block.shape[0]

    def split(self, most_bytes: int) -> list[Block]:
        first, step = self._span.start, max(1, self.shape[0] * most_bytes // max(self.nbytes, 1))
        parts = (slice(first + s.start, first + s.stop) for s in spans(self.shape[0], step))
        return [replace(self, rows=part) for part in parts]

    @property
    def stored(self) -> StoredBlock | None:
        """What must be read, which for exact rows is nothing."""
        record = self.block.record
        return self.block if record["squared_error"] and record["encoding"] != "dense" else None

    def load(self) -> Rows:
        if self.stored is None:
            return SparseRows.zeros(self.shape, self.block.dtype)
        return self.rows_of(self.block.read())

    def rows_of(self, arrays: dict[str, Array]) -> Rows:
        record = self.block.record
        rows = self.block.entries(arrays, self._span)
        error = (record["squared_error"] / max(np.count_nonzero(arrays["counts"]), 1)) ** 0.5
        rows = replace(rows, data=_smallest(rows.indptr, rows.data, error, self._span.start))
        return _with_lost_places(rows, self._span.start)


def _with_lost_places(rows: SparseRows, first: int) -> SparseRows:
    """The stand-in, with a part of each short row moved to a new entry. ``first`` is its row."""
    data = rows.data
    at, places, values = _move_to_lost_places(rows.indptr, rows.indices, data, rows.columns, first)
    if not (moved := at >= 0).any():
        return rows
    indptr = rows.indptr + np.concatenate([[0], np.cumsum(moved)]).astype(rows.indptr.dtype)
    indices = np.insert(rows.indices, at[moved], places[moved])
    return SparseRows(indptr, indices, np.insert(data, at[moved], values[moved]), rows.columns)


@kernel
def _move_to_lost_places(
    indptr: Array, indices: Array, data: Array, columns: int, first: int
) -> tuple[Array, Array, Array]:
    """For each row, the position in ``data`` of its new entry or -1, its column and its value.

    The row's other entries are shrunk in place, so that its norm stays the same.
    """
    count = indptr.size - 1
    at, places, values = np.full(count, -1), np.zeros(count, np.int64), np.zeros(count, data.dtype)
    for i in range(count):
        start, stop = np.int64(indptr[i]), np.int64(indptr[i + 1])
        kept = stop - start
        if kept == 0 or kept > _FEW:
            continue
        # It looks random, and depends on nothing but the row's number.
        draw = int((first + i + 1) ** 2 * 0.6180339887 % 1 * 2 * _NEARBY * kept)
        position = start + draw // (2 * _NEARBY)
        place = np.int64(indices[position]) + 1 + draw % _NEARBY
        while position < stop and indices[position] <= place:
            place += indices[position] == place
            position += 1
        if place >= columns:
            continue
        square = 0.0
        for p in range(start, stop):
            square += np.float64(abs(data[p])) ** 2
            data[p] *= np.sqrt(kept / (kept + 1))
        at[i], places[i] = position, place
        values[i] = (1 - 2 * (draw // _NEARBY % 2)) * np.sqrt(square / (kept + 1))
    return at, places, values


@kernel
def _smallest(indptr: Array, data: Array, error: float, first: int) -> Array:
    """Each row's rounding errors and smallest entries, together ``error`` times the row's norm."""
    result = np.zeros_like(data)
    for i in range(indptr.size - 1):
        row = data[indptr[i] : indptr[i + 1]]
        if row.size == 0:
            continue
        sizes = np.abs(row).astype(np.float64)
        rank = int(_SMALLEST * (row.size - 1))
        limit = np.partition(sizes, rank)[rank]
        # Entries are whole multiples of a step, and the least is one step or several.
        least = step = sizes.min()
        total = chosen = 0.0
        for size in sizes:
            total += (error * size) ** 2
            chosen += size * size if size <= limit else 0.0
            step = min(step, size - least) if size > 1.0001 * least else step
        rounding = min(step**2 / 12, total / row.size)
        factor = np.sqrt(max(total - rounding * row.size, 0) / chosen) if chosen > 0 else 0.0
        for p in range(row.size):
            # Signs that look random, but equal entries, as along a ray, were rounded alike.
            odd = int((first + i + sizes[p] / step) ** 2 * 0.6180339887 % 2)
            small = factor * row[p] if sizes[p] <= limit else 0
            result[indptr[i] + p] = small + (2 * odd - 1) * np.sign(row[p].real) * rounding**0.5
    return result
