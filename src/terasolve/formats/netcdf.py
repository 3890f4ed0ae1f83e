"""Classic NetCDF (CDF-1, CDF-2 and CDF-5), read a range of rows at a time. NetCDF-4 is HDF5.

SciPy's reader takes a remote file whole, and does not know CDF-5.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.formats.raw import FileArray
from terasolve.packing import NETCDF_FILL
from terasolve.store.location import Location

MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_TYPES = dict(enumerate(["i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"], 1))
#: Records are read with the other variables' values between them, about this many bytes at a time.
_RUN_BYTES = 4 << 20


@dataclass(frozen=True)
class Variable:
    """Its rows start at ``offset``, and lie ``stride`` bytes apart."""

    location: Location
    shape: tuple[int, ...]
    dtype: DType
    attrs: dict[str, Any]
    offset: int
    stride: int
    #: The names of its dimensions.
    dimensions: tuple[str, ...] = ()
    chunks = None

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def height(self) -> int:
        return self.shape[0] if self.shape else 1

    def __getitem__(self, span: Any) -> Array:
        start, stop, _ = (slice(None) if span is Ellipsis else span).indices(self.height)
        rows = np.empty((stop - start, self.row_bytes), np.uint8)
        for run in spans(len(rows), max(1, _RUN_BYTES // self.stride)):
            first = self.offset + (start + run.start) * self.stride
            size = (run.stop - run.start - 1) * self.stride + self.row_bytes
            content = FileArray(self.location, first, size, rows.dtype)[:]
            rows[run] = np.ndarray(rows[run].shape, np.uint8, content, strides=(self.stride, 1))
        values = rows.view(self.dtype).astype(self.dtype.newbyteorder("="))
        return values.reshape((len(rows), *self.shape[1:]) if self.shape else ())


def read_variables(location: Location) -> dict[str, Variable]:
    size = location.size()
    with location.open() as file:
        header = _Header(file, size)
        records = header.count()
        dimensions = [(name, header.count()) for name in header.names()]
        header.attributes()
        variables, growing = {}, []
        for name in header.names():
            own = [dimensions[header.count()] for _ in range(header.count())]
            axes, shape = tuple(axis for axis, _ in own), tuple(length for _, length in own)
            attributes, dtype = header.attributes(), header.dtype()
            header.count()  # The variable's size, which overflows for large ones.
            offset = int.from_bytes(header.take(4 if header.version == 1 else 8))
            if dtype.kind == "f":
                attributes.setdefault("_FillValue", NETCDF_FILL)
            stride = math.prod(shape[1:]) * dtype.itemsize
            variables[name] = Variable(location, shape, dtype, attributes, offset, stride, axes)
            if shape[:1] == (0,):
                growing.append(name)
    # A record holds a row of each growing variable, padded to four bytes unless there is only one.
    record = sum(
        variables[name].stride + -variables[name].stride % (4 if growing[1:] else 1)
        for name in growing
    )
    for name in growing:
        shape = records, *variables[name].shape[1:]
        variables[name] = replace(variables[name], shape=shape, stride=record)
    for name, v in variables.items():
        if v.height and v.offset + (v.height - 1) * v.stride + v.row_bytes > size:
            raise ValueError(f"{name} of shape {v.shape} does not fit in its {size:,} bytes")
    return variables


class _Header:
    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size = file, size
        self.version = self.take(4)[3]

    def take(self, count: int) -> bytes:
        """So many bytes, and the padding after them."""
        if self.file.tell() + count > self.size:
            raise ValueError("its header runs past its end")
        return self.file.read(count + -count % 4)[:count]

    def count(self) -> int:
        return int.from_bytes(self.take(8 if self.version == 5 else 4))

    def dtype(self) -> DType:
        return np.dtype(f">{_TYPES[int.from_bytes(self.take(4))]}")

    def names(self) -> Iterator[str]:
        """The name of each item of a list. The caller reads what follows it."""
        self.take(4)
        for _ in range(self.count()):
            yield self.take(self.count()).decode()

    def attributes(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name in self.names():
            dtype = self.dtype()
            content = self.take(self.count() * dtype.itemsize)
            text = dtype.kind == "S"
            found[name] = content.rstrip(b"\0") if text else np.frombuffer(content, dtype)
        return found
