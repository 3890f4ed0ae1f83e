"""NumPy's ``.npy``, read a range of rows at a time."""

import math
from dataclasses import dataclass

import numpy as np

from terasolve import checks
from terasolve.arrays import DType
from terasolve.errors import TerasolveError
from terasolve.operators.block import Rows, Source
from terasolve.operators.sources import rows_of
from terasolve.store.location import Location

MAGIC = b"\x93NUMPY"


@dataclass
class RawSource(Source):
    """A matrix that lies in a file as plain bytes, from ``offset`` on."""

    location: Location
    shape: tuple[int, int]
    stored: DType
    fortran: bool
    offset: int

    def __post_init__(self) -> None:
        self.dtype = checks.matrix_dtype(self.stored)
        needed = self.offset + math.prod(self.shape) * self.stored.itemsize
        if (size := self.location.size()) < needed:
            raise TerasolveError(
                f"{self.location} is truncated: a {self.shape[0]:,} x {self.shape[1]:,} matrix of "
                f"{self.stored} needs {needed:,} bytes, but the file has {size:,}."
            )
        if self.fortran and not self.location.is_local:
            raise TerasolveError(
                f"{self.location} is stored column by column, so its rows cannot be fetched from "
                "a URL. Download it, and run terasolve convert on the copy."
            )

    def read(self, start: int, stop: int) -> Rows:
        row_bytes = self.shape[1] * self.stored.itemsize
        if self.fortran:
            mapped = np.memmap(self.location.url, self.stored, "r", self.offset, self.shape, "F")
            return rows_of(np.array(mapped[start:stop], order="C"), self.dtype)
        content = self.location.read_buffer(
            self.offset + start * row_bytes, self.offset + stop * row_bytes
        )
        if content is None or len(content) != (stop - start) * row_bytes:
            raise TerasolveError(
                f"Cannot read rows {start} to {stop - 1} of {self.location}: the file has changed, "
                "or cannot be seen from this worker."
            )
        return rows_of(content.view(self.stored).reshape(stop - start, -1), self.dtype)


def open_npy(location: Location) -> Source:
    with location.open() as file:
        try:
            old = np.lib.format.read_magic(file) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, fortran, dtype = header(file)
        except ValueError as error:
            raise TerasolveError(f"{location} has a damaged .npy header: {error}") from error
        return RawSource(location, checks.matrix_shape(shape), dtype, fortran, file.tell())
