"""Rows of someone else's Zarr array, of either format and any chunking."""

import itertools
import os
import socket
from collections.abc import Callable
from typing import Any

import numcodecs
import numpy as np
import zarr

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import InfrastructureError, TerasolveError, warn
from terasolve.fingerprint import fingerprint
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.store.location import Location
from terasolve.store.secrets import scrubbed

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
#: Under this size zarr-python is quicker, since it fetches many chunks at once.
_LARGE_CHUNK_BYTES = 1 << 20


class ZarrSource(Source):
    """Large chunks with plain codecs are decoded straight into the block, which is three times
    as fast as zarr-python's chain of copies. Everything else is left to zarr-python.
    """

    def __init__(self, array: zarr.Array[Any], location: Location | None = None) -> None:
        self.array, self.location = array, location
        self.shape, self.dtype = checks.matrix_shape(array.shape), checks.matrix_dtype(array.dtype)
        self.granule = array.chunks[0]
        large = np.prod(array.chunks) * array.dtype.itemsize >= _LARGE_CHUNK_BYTES
        self._decode = _plain_decoder(array) if large and location is not None else None

    def survey(self) -> tuple[tuple[str, str], ...]:
        """Count the absent chunks, and warn of them. Zarr reads them as its fill value."""
        expected = self._keys(0, self.shape[0])
        if self.location is None:
            absent = self.array.nchunks - self.array.nchunks_initialized
            total = self.array.nchunks
        else:
            absent, total = len(set(expected) - set(self.location.stamps())), len(expected)
        if not absent:
            return ()
        warn(
            f"{absent:,} of the {total:,} chunks of {self.location or 'the Zarr array'} are "
            "absent, "
            f"and read as {self.array.fill_value or 0}. Zarr leaves out chunks that hold nothing "
            "else; otherwise the array was not written or copied whole."
        )
        return (("absent chunks", f"{absent:,} of {total:,}"),)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        if self.location is None:
            return None
        found, metadata = stamps(self.location), self.array.metadata.to_dict()
        layout = {
            key: value for key, value in metadata.items() if key not in ("shape", "attributes")
        }
        chunks = [found.get(key) for key in self._keys(start, stop)]
        return fingerprint(self.location.url, layout, start, stop, chunks)

    def _keys(self, start: int, stop: int) -> list[str]:
        """The files that hold these rows."""
        height, width = self.array.shards or self.array.chunks
        down, across = range(start // height, -(-stop // height)), range(-(-self.shape[1] // width))
        return [
            self.array.metadata.encode_chunk_key(index) for index in itertools.product(down, across)
        ]

    def read(self, start: int, stop: int) -> Rows:
        # A folder that this worker cannot see would read as all zeros.
        if (
            self.location is not None
            and self.location.is_local
            and not os.path.isdir(self.location.url)
        ):
            raise TerasolveError(
                f"{self.location} cannot be seen from the worker on {socket.gethostname()}. Put it "
                "on storage that all workers share, or use an s3:// URL."
            )
        try:
            values = self.array[start:stop] if self._decode is None else self._by_chunk(start, stop)
        except TerasolveError:
            raise
        except Exception as error:  # Each codec and storage back end has exceptions of its own.
            message = (
                f"Cannot read rows {start} to {stop - 1} of {self.location or 'the Zarr array'}: "
                f"{error}. A chunk is damaged, or the storage cannot be reached."
            )
            options = self.location.options if self.location else None
            raise InfrastructureError(scrubbed(message, options)) from None
        return DenseRows.of(values, self.dtype)

    def _by_chunk(self, start: int, stop: int) -> Array:
        assert self.location is not None
        assert self._decode is not None
        (height, width), columns = self.array.chunks, self.shape[1]
        values = np.empty((stop - start, columns), self.array.dtype)
        across = range(-(-columns // width))
        for i, j in itertools.product(range(start // height, -(-stop // height)), across):
            first, last = max(start, i * height), min(stop, (i + 1) * height)
            target = values[first - start : last - start, j * width : (j + 1) * width]
            stored = (self.location / self.array.metadata.encode_chunk_key((i, j))).read_buffer()
            if stored is None:
                target[:] = self.array.fill_value or 0
            elif target.shape == (height, width) and target.flags.c_contiguous:
                self._decode(stored, target)
            else:
                chunk = np.empty((height, width), values.dtype)
                self._decode(stored, chunk)
                target[:] = chunk[first - i * height : last - i * height, : target.shape[1]]
        return values


def _plain_decoder(array: zarr.Array[Any]) -> Callable[[Array, Array], None] | None:
    """How to decode a chunk that is C-ordered native bytes under at most one compressor."""
    metadata: Any = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        plain = metadata["order"] == "C" and not metadata["filters"]
        names = [compressor.codec_id for compressor in array.compressors]  # type: ignore[union-attr]
    else:
        first, *others = metadata["codecs"]
        endian = first.get("configuration", {}).get("endian", "little")
        plain = first["name"] == "bytes" and endian == "little" and array.dtype.isnative
        names = [codec["name"] for codec in others]
    if not plain or len(names) > 1 or not set(names) <= set(_COMPRESSORS):
        return None
    return _Decoder(names[0] if names else None)


class _Decoder:
    def __init__(self, compressor: str | None) -> None:
        self.compressor = compressor

    def __call__(self, stored: Array, chunk: Array) -> None:
        target = chunk.reshape(-1).view(np.uint8)
        # The codecs would fill part of a larger buffer without complaint.
        if _declared_size(self.compressor, stored) == target.size and self.compressor:
            _COMPRESSORS[self.compressor]().decode(stored, out=target)
            return
        if self.compressor:
            stored = np.frombuffer(_COMPRESSORS[self.compressor]().decode(stored), np.uint8)
        if stored.size != target.size:
            raise ValueError(f"a chunk holds {stored.size:,} bytes instead of {target.size:,}")
        target[:] = stored


def _declared_size(compressor: str | None, stored: Array) -> int | None:
    """The decoded size that a Blosc or a Zstandard frame (RFC 8878) states, if it is whole."""
    head = stored[:18].tobytes()
    if compressor == "blosc" and len(head) >= 16:
        if int.from_bytes(head[12:16], "little") != stored.size:
            raise ValueError("a chunk is truncated")
        return int.from_bytes(head[4:8], "little")
    if compressor == "zstd" and len(head) == 18 and head[4] >> 6 == 2 and not head[4] & 3:
        at = 5 if head[4] & 0x20 else 6
        return int.from_bytes(head[at : at + 4], "little")
    return None
