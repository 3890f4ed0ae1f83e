"""Row blocks in our stores: how they are encoded, and the block that reads them back."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from terasolve.arrays import Array, DType, kernel, real_dtype
from terasolve.fingerprint import fingerprint
from terasolve.operators.block import Block, Rows, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.packed import LARGEST, WIDTHS, PackedRows
from terasolve.operators.passes import Placed
from terasolve.operators.sparse import SparseRows, index_dtype
from terasolve.store.blocks import EncodedBlock, read_frames
from terasolve.store.chunks import Json, decode_frames
from terasolve.store.location import Location
from terasolve.store.manifest import Store

#: What a block that is not in a bundle stores whatever its size, at the least.
_METADATA_BYTES = 2048
#: A packed coefficient that has a window to itself takes this, and a byte for each real number.
_WORD_BYTES = 2
#: The array of a thresholded block that holds the exact sums of its source's rows.
SUMS_FRAME = "sums"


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
    #: Load rounded rows as `SparseRows`, for work on their entries.
    unpacked: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.record["rows"], self.columns

    @property
    def packed(self) -> bool:
        """Whether it loads as `PackedRows`."""
        width = self.columns * (2 if self.dtype.kind == "c" else 1)
        return self.record["encoding"] == "rounded" and width in WIDTHS and not self.unpacked

    @property
    def nbytes(self) -> int:
        nnz, rows = int(self.record["nnz"]), self.shape[0]
        if self.record["encoding"] == "dense":
            return nnz * self.dtype.itemsize
        entry = self.dtype.itemsize + index_dtype(self.columns).itemsize
        if not self.packed:
            return nnz * entry + 8 * (rows + 1)
        parts = 2 if self.dtype.kind == "c" else 1
        # Only the numbers tell the size, but their stored bytes show if they are long or far apart.
        stored = max(self.record["bytes"] - _METADATA_BYTES * ("ranges" not in self.record), 0)
        first, last = self.record.get("ranges", {}).get(SUMS_FRAME, (0, 0))
        stored -= last - first
        size = min(
            max((_WORD_BYTES + parts) * nnz, 2 * stored), (3 * _WORD_BYTES + 2 * parts) * nnz
        )
        if np.iinfo(self.record["arrays"]["values"]["dtype"]).max > LARGEST:
            # Numbers that take two stored bytes and more may be too large to pack.
            size += entry * min(max(stored - 2 * parts * nnz, 0) // parts, nnz)
        return int(size) + 40 * (rows + 2)

    @property
    def stored(self) -> "StoredBlock":
        """For `coalesced`, which reads ``stored`` blocks together and calls their ``rows_of``."""
        return self

    def as_entries(self) -> Sequence["StoredBlock"]:
        return [replace(self, unpacked=True)]

    def fingerprint(self, stamps: Stamps) -> str:
        return fingerprint(self.record["arrays"])

    def read(self) -> dict[str, Array]:
        """Its arrays."""
        return decode_frames(read_frames(self.location, [self.record])[0], self.record["arrays"])

    def load(self) -> Rows:
        return self.rows_of(self.read())

    def rows_of(self, arrays: dict[str, Array]) -> Rows:
        """The loaded block, from the arrays that `read` gave."""
        if self.record["encoding"] == "dense":
            return DenseRows(arrays["values"])
        if not self.packed:
            return self.entries(arrays, slice(0, self.shape[0]))
        gaps, values, indptr = arrays["gaps"], arrays["values"], _indptr(arrays["counts"])
        rest, steps = SparseRows.zeros(self.shape, self.dtype), arrays["steps"]
        if values.max(initial=0) > LARGEST:
            large = np.flatnonzero((values > LARGEST).reshape(gaps.size, -1).any(axis=1))
            ends = np.searchsorted(large, indptr)
            data = self._restored(values[large], np.repeat(steps, np.diff(ends)))
            rest = SparseRows(ends, self._indices(indptr, gaps)[large], data, self.columns)
            values[large] = 0
        return PackedRows.of(gaps, values, indptr, steps, rest)

    def entries(self, arrays: dict[str, Array], rows: slice) -> SparseRows:
        """Some rows of a sparse or rounded block, from the arrays that `read` gave."""
        counts, first = arrays["counts"][rows], int(arrays["counts"][: rows.start].sum())
        indptr = _indptr(counts)
        gaps, values = (arrays[name][first : first + indptr[-1]] for name in ("gaps", "values"))
        if self.record["encoding"] == "rounded":
            values = self._restored(values, np.repeat(arrays["steps"][rows], np.diff(indptr)))
        return SparseRows(indptr, self._indices(indptr, gaps), values, self.columns)

    def _indices(self, indptr: Array, gaps: Array) -> Array:
        indices = np.empty(gaps.size, index_dtype(self.columns))
        _accumulate(indptr, gaps.astype(indices.dtype, copy=False), indices)
        return indices

    def _restored(self, folded: Array, steps: Array) -> Array:
        """The values of zigzag numbers, given a step for each coefficient."""
        whole = (folded >> 1 ^ -(folded & 1)).view(f"i{folded.itemsize}")
        values = np.empty(whole.shape, real_dtype(self.dtype))
        np.multiply(whole.T, steps, out=values.T, casting="same_kind")
        return values.view(self.dtype).reshape(-1)


@dataclass(frozen=True)
class _Run(Block):
    """Consecutive stored blocks of one form, loaded as one, with a request for each bundle."""

    parts: tuple[Any, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)

    def load(self) -> Rows:
        parts: list[Any] = []
        for location, run in itertools.groupby(self.parts, lambda part: part.stored.location):
            blocks = list(run)
            found = read_frames(location, [block.stored.record for block in blocks])
            for block, frames in zip(blocks, found, strict=True):
                parts.append(block.rows_of(decode_frames(frames, block.stored.record["arrays"])))
        if isinstance(parts[0], DenseRows):
            return DenseRows(np.concatenate([part.values for part in parts]))
        return (PackedRows if isinstance(parts[0], PackedRows) else SparseRows).joined(parts)


def coalesced(placed: Sequence[Placed], most_bytes: int) -> list[Placed]:
    """Stored blocks in runs of up to this size: sparse ones, and dense ones that share a bundle.

    A product streams its vectors through the cache once a block, so taller blocks are quicker.
    """
    runs: list[list[Any]] = []
    size, form = most_bytes, None
    for item in placed:
        block, before, form = item.block, form, None
        if stored := getattr(block, "stored", None):
            place = stored.record["encoding"] == "dense" and stored.location
            form, size = (item.basis, getattr(block, "packed", False), place), size + block.nbytes
        if form is None or form != before or size > most_bytes:
            runs.append([])
            size = block.nbytes
        runs[-1].append(item)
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


def _indptr(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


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
