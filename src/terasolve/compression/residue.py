"""A stand-in for what compression took away.

The coefficients just under a row's threshold are gone, but those just over it are kept, and lie
at the same places and scales with the same likeness between neighbouring rows. Scaled to the
measured error, they disturb a solution about as much as the lost ones did.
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
    block: StoredBlock

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    def load(self) -> Rows:
        record = self.block.record
        rows = self.block.load() if record["squared_error"] else None
        if not isinstance(rows, SparseRows):
            return SparseRows.zeros(self.shape, self.block.dtype)
        error = (record["squared_error"] / max(np.count_nonzero(np.diff(rows.indptr)), 1)) ** 0.5
        return replace(rows, data=_smallest(rows.indptr, rows.data, error))


@kernel
def _smallest(indptr: Array, data: Array, error: float) -> Array:
    """Each row's smallest entries, scaled to ``error`` times the row's norm."""
    result = np.zeros_like(data)
    for i in range(indptr.size - 1):
        row = data[indptr[i] : indptr[i + 1]]
        if row.size == 0:
            continue
        sizes = np.abs(row).astype(np.float64)
        rank = int(_SMALLEST * (row.size - 1))
        limit = np.partition(sizes, rank)[rank]
        total = chosen = 0.0
        for size in sizes:
            total += size * size
            chosen += size * size if size <= limit else 0.0
        factor = error * np.sqrt(total / chosen) if chosen > 0 else 0.0
        for p in range(row.size):
            if sizes[p] <= limit:
                result[indptr[i] + p] = factor * row[p]
    return result
