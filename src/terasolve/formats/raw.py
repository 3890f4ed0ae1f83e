"""Matrices that lie in a file as plain bytes."""

import math
from dataclasses import dataclass

import numpy as np

from terasolve import checks
from terasolve.arrays import Array, DType
from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.formats.spill import Transposed
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.store.location import Location


@dataclass(frozen=True)
class FileArray:
    """A flat array at an offset of a file. Slices are read when they are asked for."""

    location: Location
    offset: int
    size: int
    dtype: DType

    @property
    def end(self) -> int:
        return self.offset + self.size * self.dtype.itemsize

    def __getitem__(self, span: slice) -> Array:
        start, stop, _ = span.indices(self.size)
        if start >= stop:
            return np.empty(0, self.dtype)
        content = self.location.read_buffer(
            *(self.offset + i * self.dtype.itemsize for i in (start, stop))
        )
        if content is None or content.size != (stop - start) * self.dtype.itemsize:
            raise InfrastructureError(
                f"Cannot read {self.location}: it has changed since it was opened, or cannot be "
                "seen "
                "from this worker. Put it on storage that all workers share, or use an s3:// URL."
            )
        return content.view(self.dtype)


def raw_source(
    location: Location,
    shape: tuple[int, int],
    stored: DType,
    *,
    fortran: bool,
    offset: int = 0,
    exact: bool = False,
) -> Source:
    """With ``exact``, the file must end where the matrix does."""
    dtype, values = (
        checks.matrix_dtype(stored),
        FileArray(location, offset, math.prod(shape), stored),
    )
    if (size := location.size()) < values.end or (exact and size > values.end):
        fault = "is truncated, or is another matrix" if size < values.end else "is another matrix"
        raise TerasolveError(
            f"{location} {fault}: {shape[0]:,} x {shape[1]:,} of {stored} takes {values.end:,} "
            f"bytes, but the file has {size:,}."
        )
    if not fortran or min(shape) == 1:
        return RowMajor(values, shape, dtype)

    def columns(span: slice) -> Array:
        return values[span.start * shape[0] : span.stop * shape[0]].reshape(-1, shape[0])

    return Transposed(columns, shape, dtype, (location.url, location.stamps(), shape, stored.str))


@dataclass
class RowMajor(Source):
    values: FileArray
    shape: tuple[int, int]
    dtype: DType

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        file = self.values.location
        return fingerprint(
            file.url, stamps(file), self.values.offset, self.values.dtype.str, start, stop
        )

    def read(self, start: int, stop: int) -> Rows:
        width = self.shape[1]
        return DenseRows.of(
            self.values[start * width : stop * width].reshape(-1, width), self.dtype
        )
