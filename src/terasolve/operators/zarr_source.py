"""Rows of someone else's Zarr array, of either format and any chunking."""

import itertools
from collections.abc import Callable
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.storage import StorePath

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.zarr_chunks import METADATA, Guarded, census, chunk_keys, lost
from terasolve.packing import packing_of, unpacked
from terasolve.store.location import Location
from terasolve.store.remote import AT_ONCE, together
from terasolve.store.secrets import scrubbed

_COMPRESSORS = {"zstd": numcodecs.Zstd, "blosc": numcodecs.Blosc, "gzip": numcodecs.GZip}
#: Under this size zarr-python is quicker, since it fetches many chunks at once.
_LARGE_CHUNK_BYTES = 1 << 20


class ZarrSource(Source):
    """Large chunks with plain codecs are decoded straight into the block, which is three times
    as fast as zarr-python's chain of copies. Everything else is left to zarr-python.
    """

    def __init__(self, array: zarr.Array[Any], location: Location | None = None) -> None:
        self.location, self._where = location, str(location or "the Zarr array")
        self.shape, self._packing = checks.matrix_shape(array.shape), packing_of(array)
        self.dtype = checks.matrix_dtype((self._packing or array).dtype)
        self.granule = array.chunks[0]
        large = np.prod(array.chunks) * array.dtype.itemsize >= _LARGE_CHUNK_BYTES
        self._decode = _plain_decoder(array) if large and location is not None else None
        found = census(array, self._where)
        self.notes = found.report(self._where, unpacked([array.fill_value or 0], self._packing)[0])
        self._absent = found.files
        self._listed = location is None or location.is_local or location.listing() is not None
        store = StorePath(Guarded(array.store, found.files, self._where), array.path)
        self.array: zarr.Array[Any] = zarr.Array(zarr.AsyncArray(array.metadata, store))

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        if self.location is None:
            return None
        keys, metadata = chunk_keys(self.array, start, stop), self.array.metadata.to_dict()
        found = stamps(self.location) if self._listed else self.location.stamps_of(keys)
        layout = {
            key: value for key, value in metadata.items() if key not in ("shape", "attributes")
        }
        packing = [self._packing] if self._packing else []
        chunks = [found.get(key) for key in keys]
        return fingerprint(self.location.url, layout, start, stop, chunks, *packing)

    def files(self, location: Location) -> dict[str, str]:
        own, names = self.location or location, [*METADATA, *chunk_keys(self.array)]
        found = own.listing() if self._listed else None
        found = own.stamps_of(names) if found is None else found
        return {name: found[name] for name in names if name in found}

    def read(self, start: int, stop: int) -> Rows:
        try:
            values = self.array[start:stop] if self._decode is None else self._by_chunk(start, stop)
        except TerasolveError:
            raise
        except Exception as error:  # Each codec and storage back end has exceptions of its own.
            message = (
                f"Cannot read rows {start} to {stop - 1} of {self._where}: "
                f"{error}. A chunk is damaged, or the storage cannot be reached."
            )
            options = self.location.options if self.location else None
            raise InfrastructureError(scrubbed(message, options)) from None
        return DenseRows.of(unpacked(values, self._packing), self.dtype)

    def _by_chunk(self, start: int, stop: int) -> Array:
        location, decode = self.location, self._decode
        assert location is not None
        assert decode is not None
        (height, width), columns = self.array.chunks, self.shape[1]
        values = np.empty((stop - start, columns), self.array.dtype)

        def fill(index: tuple[int, int]) -> None:
            i, j = index
            first, last = max(start, i * height), min(stop, (i + 1) * height)
            target = values[first - start : last - start, j * width : (j + 1) * width]
            key = self.array.metadata.encode_chunk_key(index)
            stored = (location / key).read_buffer()
            if stored is None:
                if f"{self.array.path}/{key}".lstrip("/") not in self._absent:
                    raise lost(key, self._where)
                target[:] = self.array.fill_value or 0
            elif target.shape == (height, width) and target.flags.c_contiguous:
                decode(stored, target)
            else:
                chunk = np.empty((height, width), values.dtype)
                decode(stored, chunk)
                target[:] = chunk[first - i * height : last - i * height, : target.shape[1]]

        down, across = range(start // height, -(-stop // height)), range(-(-columns // width))
        # What is on its way takes no more memory than the rows do.
        at_once = 1 if location.is_local else values.size // (height * width)
        together(fill, list(itertools.product(down, across)), min(at_once, AT_ONCE))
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
