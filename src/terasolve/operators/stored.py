"""Row blocks in our stores: how they are encoded, and the block that reads them back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from terasolve.arrays import Array, DType, kernel
from terasolve.fingerprint import fingerprint
from terasolve.operators.block import Block, Rows, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows, index_dtype
from terasolve.store.blocks import EncodedBlock
from terasolve.store.chunks import Json, read_arrays
from terasolve.store.location import Location
from terasolve.store.manifest import Store


def encode_exact(rows: Rows) -> EncodedBlock:
    """Dense or sparse rows as they are."""
    if isinstance(rows, DenseRows):
        facts = {"encoding": "dense", "rows": rows.shape[0], "nnz": rows.values.size}
        return EncodedBlock.of({"values": rows.values}, **facts)
    assert isinstance(rows, SparseRows)
    return encode_sparse(np.diff(rows.indptr), rows.indices, rows.data)


def encode_sparse(
    counts: Array, indices: Array, values: Array, steps: Array | None = None, **extra: Array
) -> EncodedBlock:
    """Sparse rows with delta-coded columns. With ``steps``, values are whole multiples of them."""
    arrays = {"counts": _narrowed(counts), "gaps": _narrowed(_gaps(counts, indices)), **extra}
    if steps is None:
        arrays["values"] = values
    else:
        arrays |= {"values": _narrowed(_zigzag(values)), "steps": steps}
    encoding = "sparse" if steps is None else "rounded"
    return EncodedBlock.of(arrays, encoding=encoding, rows=counts.size, nnz=indices.size)


@dataclass(frozen=True)
class StoredBlock(Block):
    """A block of one of our stores, checked against its record whenever it is read."""

    location: Location
    record: Json
    columns: int
    dtype: DType

    @property
    def shape(self) -> tuple[int, int]:
        return self.record["rows"], self.columns

    @property
    def nbytes(self) -> int:
        nnz, rows = int(self.record["nnz"]), self.shape[0]
        if self.record["encoding"] == "dense":
            return nnz * self.dtype.itemsize
        return nnz * (self.dtype.itemsize + index_dtype(self.columns).itemsize) + 8 * (rows + 1)

    def fingerprint(self, stamps: Stamps) -> str:
        return fingerprint(self.record["arrays"])

    def read(self, *names: str) -> dict[str, Array]:
        """Those of the named arrays that this block has."""
        record = {name: entry for name, entry in self.record["arrays"].items() if name in names}
        return read_arrays(self.location, record)

    def load(self) -> Rows:
        arrays = self.read("counts", "gaps", "values", "steps")
        nnz, values = self.record["nnz"], arrays["values"]
        if self.record["encoding"] == "dense":
            return DenseRows(values)
        indptr = np.concatenate([[0], np.cumsum(arrays["counts"], dtype=np.int64)])
        indices = np.empty(nnz, index_dtype(self.columns))
        _accumulate(indptr, arrays["gaps"].astype(indices.dtype, copy=False), indices)
        if self.record["encoding"] == "rounded":
            whole, values = values.reshape(-1), np.empty(nnz, self.dtype)
            parts = 2 if self.dtype.kind == "c" else 1
            whole = whole.astype(np.result_type(whole, np.uint16), copy=False)
            _restore(parts * indptr, whole, arrays["steps"], values.view(values.real.dtype))
        return SparseRows(indptr, indices, values, self.columns)


@dataclass(frozen=True)
class _Run(Block):
    """Consecutive sparse blocks, loaded as one."""

    parts: tuple[Block, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def load(self) -> Rows:
        return SparseRows.joined([cast(SparseRows, part.load()) for part in self.parts])


def coalesced(placed: Sequence[Placed], most_bytes: int) -> list[Placed]:
    """Stored sparse blocks in runs of up to this size.

    A product streams its vectors through the cache once a block, so taller blocks are quicker.
    """
    runs: list[list[Placed]] = []
    size = most_bytes
    for item in placed:
        sparse = isinstance(item.block, StoredBlock) and item.block.record["encoding"] != "dense"
        nbytes = item.block.nbytes if sparse else most_bytes + 1
        if size + nbytes > most_bytes or runs[-1][0].basis != item.basis:
            runs.append([])
            size = 0
        runs[-1].append(item)
        size += nbytes
    return [
        replace(run[0], block=_Run(tuple(item.block for item in run))) if run[1:] else run[0]
        for run in runs
    ]


def stored_blocks(store: Store, widths: Sequence[int] | None = None) -> list[StoredBlock]:
    """The blocks of a store. ``widths`` are their numbers of columns, if not the matrix's."""
    records, dtype = store.manifest["blocks"], np.dtype(store.manifest["dtype"])
    widths = widths or [store.grid.columns] * len(records)
    return [
        StoredBlock(store.root / record["path"], record, width, dtype)
        for record, width in zip(records, widths, strict=True)
    ]


def _narrowed(values: Array) -> Array:
    """Non-negative integers in the smallest type that holds them."""
    return values.astype(np.min_scalar_type(int(values.max(initial=0))))


def _gaps(counts: Array, indices: Array) -> Array:
    """Each column minus the one before it in its row."""
    gaps = indices.copy()
    gaps[1:] -= indices[:-1]
    firsts = (np.cumsum(counts) - counts)[counts > 0]
    gaps[firsts] = indices[firsts]
    return gaps


def _zigzag(whole: Array) -> Array:
    """0, −1, 1, −2, … as 0, 1, 2, 3, …: small values of either sign have zero high bytes."""
    folded: Array = (whole << 1) ^ (whole >> 63)
    return folded


@kernel
def _accumulate(indptr: Array, gaps: Array, indices: Array) -> None:
    for i in range(indptr.size - 1):
        column = np.uint64(0)
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            column += gaps[p]
            indices[p] = column


@kernel
def _restore(indptr: Array, folded: Array, steps: Array, values: Array) -> None:
    for i in range(steps.size):
        step = steps[i]
        for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            whole = np.int64(folded[p])
            values[p] = step * ((whole >> 1) ^ -(whole & 1))
