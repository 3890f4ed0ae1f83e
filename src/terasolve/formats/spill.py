"""Entries that arrive in any order, put in row order through a temporary file.

Only this process reads that file. A block that is sent to a worker takes its own rows along.
"""

import os
import tempfile
import threading
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, DType, spans
from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.sources import ArraySource
from terasolve.operators.sparse import SparseRows

#: Rows are counted in this many bins, so that no array is as long as the matrix.
_BINS = 1 << 16
#: A spill is sorted in at most so many pieces, into at most so many buckets; but none is tiny.
_PIECES, _BUCKETS, _LEAST_BYTES = 256, 1024, 1 << 20
_PANEL_BYTES = 16 << 20


class _Scratch:
    """A temporary file, in memory while it is small, that threads can share."""

    def __init__(self) -> None:
        self._file: IO[bytes] = tempfile.SpooledTemporaryFile(_LEAST_BYTES, prefix="terasolve-")  # noqa: SIM115
        self._lock = threading.Lock()

    def write(self, offset: int, values: Array) -> None:
        try:
            with self._lock:
                self._file.seek(offset)
                self._file.write(np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
                self._file.flush()
        except OSError as error:
            raise InfrastructureError(
                f"Cannot spill to {tempfile.gettempdir()}: {os.strerror(error.errno or 0)}. "
                "Point TMPDIR at a disk with room for twice the matrix."
            ) from None

    def read(self, offset: int, count: int, dtype: DType) -> Array:
        with self._lock:
            self._file.seek(offset)
            return np.frombuffer(self._file.read(count * dtype.itemsize), dtype)

    def __del__(self) -> None:
        self._file.close()


class EntrySpill:
    """Collects (row, column, value) entries."""

    def __init__(self, dtype: DType) -> None:
        self.record = np.dtype([("row", np.int64), ("column", np.int64), ("value", dtype)])
        self._file, self.count = _Scratch(), 0

    def add(self, rows: Array, columns: Array, values: Array) -> None:
        records = np.empty(rows.size, self.record)
        records["row"], records["column"], records["value"] = rows, columns, values
        self._file.write(self.count * self.record.itemsize, records)
        self.count += rows.size

    def sorted(
        self, shape: tuple[int, int], identity: object, *, base: int = 0, dense: bool = False
    ) -> Source:
        """A counting sort into buckets of rows: two reads and one write, whatever the order."""
        size, height = self.record.itemsize, -(-shape[0] // _BINS)
        counts = np.zeros(-(-shape[0] // height), np.int64)
        for records in self._pieces():
            counts += np.bincount((records["row"] - base) // height, minlength=counts.size)
        ends = np.concatenate([[0], np.cumsum(counts)])
        _, firsts, bucket_of = np.unique(
            ends[:-1] // max(_LEAST_BYTES // 8 // size, self.count // _BUCKETS),
            return_index=True,
            return_inverse=True,
        )
        cursors, file = ends[firsts], _Scratch()
        for records in self._pieces():
            records = records.copy()
            records["row"] -= base
            records["column"] -= base
            buckets = bucket_of[records["row"] // height].astype(np.uint16)
            records, sizes = records[np.argsort(buckets, kind="stable")], np.bincount(buckets)
            for bucket, stop in zip(
                np.flatnonzero(sizes), np.cumsum(sizes[sizes > 0]), strict=True
            ):
                file.write(int(cursors[bucket]) * size, records[stop - sizes[bucket] : stop])
                cursors[bucket] += sizes[bucket]
        bounds = np.append(firsts * height, shape[0]), np.append(ends[firsts], self.count)
        return _SortedEntries(file, self.record, shape, bounds, identity, dense)

    def _pieces(self) -> Iterator[Array]:
        size = self.record.itemsize
        for span in spans(self.count, max(_LEAST_BYTES // size, self.count // _PIECES)):
            yield self._file.read(span.start * size, span.stop - span.start, self.record)


class _Spilled(Source):
    spilled = True
    _identity: object

    @abstractmethod
    def _fetch(self, start: int, stop: int) -> Source:
        """These rows in memory. Whatever else they need is left to whoever reads them."""

    def read(self, start: int, stop: int) -> Rows:
        return self._fetch(start, stop).read(0, stop - start)

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        try:
            return self._fetch(start, stop), 0
        except (TerasolveError, OSError) as error:
            # Raised while a block is pickled, it would be reported as a failure to pickle.
            return _Unreadable(error, self.shape, self.dtype), 0

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        return fingerprint(self._identity, start, stop)


@dataclass
class _Unreadable(Source):
    error: Exception
    shape: tuple[int, int]
    dtype: DType

    def read(self, start: int, stop: int) -> Rows:
        raise self.error


@dataclass
class _Entries(Source):
    """Entries in memory, in any order."""

    records: Array
    shape: tuple[int, int]
    dtype: DType
    dense: bool

    def bytes_in(self, start: int, stop: int) -> int:
        return self.records.nbytes * (stop - start) // self.shape[0] + 8 * (stop - start + 1)

    def read(self, start: int, stop: int) -> Rows:
        own = self.records if stop - start == self.shape[0] else _within(self.records, start, stop)
        rows = scipy.sparse.coo_array(
            (np.ascontiguousarray(own["value"]), (own["row"].copy(), own["column"].copy())),
            (stop - start, self.shape[1]),
        )
        return (
            DenseRows.of(rows.toarray(), self.dtype)
            if self.dense
            else SparseRows.of(rows, self.dtype)
        )


def _within(records: Array, start: int, stop: int) -> Array:
    """The entries of these rows, which are numbered from 0 again."""
    own: Array = records.compress((records["row"] >= start) & (records["row"] < stop))
    own["row"] -= start
    return own


class _SortedEntries(_Spilled):
    def __init__(
        self,
        file: _Scratch,
        record: DType,
        shape: tuple[int, int],
        bounds: tuple[Array, Array],
        identity: object,
        dense: bool,
    ) -> None:
        self._file, self._record, self._identity, self._dense = file, record, identity, dense
        #: Each bucket's first row and first entry.
        self._rows, self._entries = bounds
        self.shape, self.dtype = shape, record["value"]

    def bytes_in(self, start: int, stop: int) -> int:
        first, last = np.interp([start, stop], self._rows, self._entries)
        return int((last - first) * self._record.itemsize) + 8 * (stop - start + 1)

    def _fetch(self, start: int, stop: int) -> Source:
        first = int(self._entries[np.searchsorted(self._rows, start, "right") - 1])
        last = int(self._entries[np.searchsorted(self._rows, stop)])
        records = self._file.read(first * self._record.itemsize, last - first, self._record)
        shape = stop - start, self.shape[1]
        return _Entries(_within(records, start, stop), shape, self.dtype, self._dense)


class Transposed(_Spilled):
    """A dense matrix that is stored column by column. It is turned once, when it is first read."""

    def __init__(
        self,
        columns: Callable[[slice], Array],
        shape: tuple[int, int],
        dtype: DType,
        identity: object,
    ) -> None:
        self._columns, self.shape, self.dtype, self._identity = columns, shape, dtype, identity
        total = shape[0] * shape[1] * dtype.itemsize
        nbytes = (
            min(_PANEL_BYTES, max(_LEAST_BYTES, total // _PIECES))
            if total < 1 << 36
            else 16 * _PANEL_BYTES
        )
        self._panels = spans(shape[1], max(1, nbytes // (shape[0] * dtype.itemsize)))
        self._file: _Scratch | None = None
        self._lock = threading.Lock()

    def _fetch(self, start: int, stop: int) -> Source:
        height, size = self.shape[0], self.dtype.itemsize
        with self._lock:
            if self._file is None:
                file = _Scratch()
                for panel in self._panels:
                    file.write(
                        panel.start * height * size,
                        DenseRows.of(self._columns(panel).T, self.dtype).values,
                    )
                self._file = file
        rows = np.empty((stop - start, self.shape[1]), self.dtype)
        for panel in self._panels:
            width = panel.stop - panel.start
            part = self._file.read(
                (panel.start * height + start * width) * size, len(rows) * width, self.dtype
            )
            rows[:, panel] = part.reshape(len(rows), width)
        return ArraySource(rows)
