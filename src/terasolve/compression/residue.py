"""A stand-in for what compression took away.

The coefficients just under a row's threshold are gone, but those just over it are kept, and lie
at the same places and scales with the same likeness between neighbouring rows. Scaled to the
measured error, they disturb a solution about as much as the lost ones did. The kept ones
were rounded too, which is all the error that a smooth model, such as a constant prior, may meet.
"""

from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array, kernel
from terasolve.operators.block import Block, Rows
from terasolve.operators.sparse import SparseRows
from terasolve.operators.stored import StoredBlock

#: The share of each row's coefficients that stands in.
_SMALLEST = 0.3


@dataclass(frozen=True)
class Residue(Block):
    """Its entries are not whole multiples of a step, so it is for streaming, a block at a time."""

    block: StoredBlock

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def nbytes(self) -> int:
        return self.block.as_entries()[0].nbytes

    def load(self) -> Rows:
        record = self.block.record
        rows = self.block.as_entries()[0].load() if record["squared_error"] else None
        if not isinstance(rows, SparseRows):
            return SparseRows.zeros(self.shape, self.block.dtype)
        error = (record["squared_error"] / max(np.count_nonzero(np.diff(rows.indptr)), 1)) ** 0.5
        return replace(rows, data=_smallest(rows.indptr, rows.data, error))


@kernel
def _smallest(indptr: Array, data: Array, error: float) -> Array:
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
            odd = int((i + sizes[p] / step) ** 2 * 0.6180339887 % 2)
            small = factor * row[p] if sizes[p] <= limit else 0
            result[indptr[i] + p] = small + (2 * odd - 1) * np.sign(row[p].real) * rounding**0.5
    return result
