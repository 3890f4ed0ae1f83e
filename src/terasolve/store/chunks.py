"""Zarr v3 arrays, written and read a whole chunk at a time.

zarr-python reads these arrays, but is not used for them here: it takes a missing chunk for
zeros, and it hides the stored bytes that our checksums cover.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numcodecs import blosc

from terasolve.arrays import Array
from terasolve.errors import DamagedStoreError
from terasolve.store.location import Location

Json: TypeAlias = dict[str, Any]

METADATA = "zarr.json"
#: Blosc compressors and levels. Integers repay entropy coding; floats mostly need to be fast.
_LEVELS = {"zstd": 2, "lz4": 3}
#: Blosc's automatic block size is too small for zstd's statistics.
_BLOSC_BLOCK = 1 << 18


def group_metadata(attributes: Json | None = None) -> bytes:
    """The content of a group's ``zarr.json``."""
    node = {"zarr_format": 3, "node_type": "group", "attributes": attributes or {}}
    return json.dumps(node, separators=(",", ":"), allow_nan=False).encode()


@dataclass(frozen=True)
class Layout:
    """The shape, chunking and codec of a stored array."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str
    compressor: str | None

    def metadata(self, attributes: Json | None = None) -> bytes:
        """The content of the array's ``zarr.json``."""
        codecs: list[Json] = [{"name": "bytes", "configuration": {"endian": "little"}}]
        if self.compressor:
            settings = {
                "cname": self.compressor,
                "clevel": _LEVELS[self.compressor],
                "shuffle": "shuffle",
                "typesize": np.dtype(self.dtype).itemsize,
                "blocksize": _BLOSC_BLOCK,
            }
            codecs.append({"name": "blosc", "configuration": settings})
        node = {
            "zarr_format": 3,
            "node_type": "array",
            "shape": self.shape,
            "data_type": self.dtype,
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.chunks}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
            "fill_value": [0, 0] if np.dtype(self.dtype).kind == "c" else 0,
            "codecs": codecs,
            **({"attributes": attributes} if attributes else {}),
        }
        return json.dumps(node, separators=(",", ":")).encode()

    def encode(self, values: Array) -> bytes | memoryview:
        """One chunk's bytes. Zarr pads the chunks at an array's far edges."""
        chunk = np.ascontiguousarray(values, dtype=self.dtype)
        if chunk.shape != self.chunks:
            chunk = np.pad(
                chunk, [(0, c - s) for c, s in zip(self.chunks, chunk.shape, strict=True)]
            )
        if not self.compressor:
            return chunk.reshape(-1).view(np.uint8).data
        level = _LEVELS[self.compressor]
        return bytes(blosc.compress(chunk, self.compressor.encode(), level, 1, _BLOSC_BLOCK))

    def decode(self, stored: Array, *index: int) -> Array:
        """The values of the chunk at ``index``, without its padding."""
        if self.compressor:
            chunk = np.empty(self.chunks, self.dtype)
            blosc.decompress(stored, chunk)
        else:
            chunk = stored.view(self.dtype).reshape(self.chunks)
        extents = zip(self.shape, self.chunks, index, strict=True)
        return chunk[tuple(slice(length - i * step) for length, step, i in extents)]


def checksum_of(record: Json) -> int:
    """The CRC-32 of a JSON record, apart from its own ``crc32``."""
    content = {key: value for key, value in record.items() if key != "crc32"}
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())


def chunk_name(*index: int) -> str:
    """The file name of the chunk at ``index``."""
    return ".".join(["c", *map(str, index)])


def verified(stored: Array | None, checksum: int | None, where: Location) -> Array:
    """The bytes read from ``where``, if they exist and have the recorded CRC-32."""
    fault = fault_of(stored, checksum, where)
    if fault or stored is None:
        raise DamagedStoreError(
            f"The chunk {fault}. The store is damaged, was replaced after it was opened, or cannot "
            "be seen from this worker. Running the command that wrote it again rebuilds it."
        )
    return stored


def faults(folder: Location, checksums: Mapping[str, int]) -> list[str]:
    """What is wrong with these chunks of a folder."""
    found = zip(checksums.items(), folder.read_all(list(checksums)), strict=True)
    return [
        fault for (name, crc), stored in found if (fault := fault_of(stored, crc, folder / name))
    ]


def fault_of(stored: Array | None, checksum: int | None, where: Location) -> str | None:
    """What is wrong with the bytes read from ``where``, if anything."""
    if stored is None:
        return f"{where} is missing"
    wrong = checksum is not None and zlib.crc32(stored.data) != checksum
    return f"{where} fails its checksum" if wrong else None


def chunk_of(name: str, entry: Json) -> str:
    """The file of a recorded one-chunk array."""
    return f"{name}/{chunk_name(*[0] * len(entry['shape']))}"


def chunk_checksums(record: Mapping[str, Json]) -> dict[str, int]:
    """The chunk of each recorded array, and its CRC-32."""
    return {chunk_of(name, entry): entry["crc32"] for name, entry in record.items()}


def encode_frames(arrays: Mapping[str, Array]) -> tuple[dict[str, bytes | memoryview], Json]:
    """Each array as a Blosc frame, and the record that `decode_frames` needs."""
    frames = {name: _layout_for(values).encode(values) for name, values in arrays.items()}
    return frames, {
        name: {"shape": values.shape, "dtype": values.dtype.name, "crc32": zlib.crc32(frames[name])}
        for name, values in arrays.items()
    }


def decode_frames(frames: Mapping[str, Array], record: Mapping[str, Json]) -> dict[str, Array]:
    """The arrays of frames that have been checked."""
    # A Blosc frame names its own compressor, so any stands for both.
    layouts = {name: _whole(tuple(e["shape"]), e["dtype"], "zstd") for name, e in record.items()}
    return {name: own.decode(frames[name], *[0] * len(own.shape)) for name, own in layouts.items()}


def encode_arrays(arrays: Mapping[str, Array]) -> tuple[dict[str, bytes | memoryview], Json]:
    """The files of some one-chunk arrays, and the record that `read_arrays` needs."""
    frames, record = encode_frames(arrays)
    files: dict[str, bytes | memoryview] = {}
    for name, values in arrays.items():
        files[f"{name}/{METADATA}"] = _layout_for(values).metadata()
        files[chunk_of(name, record[name])] = frames[name]
    return files, record


def read_arrays(group: Location, record: Mapping[str, Json]) -> dict[str, Array]:
    """The one-chunk arrays of a group, each checked against its record."""
    files = chunk_checksums(record)
    found = zip(record, files.items(), group.read_all(list(files)), strict=True)
    frames = {name: verified(stored, crc, group / file) for name, (file, crc), stored in found}
    return decode_frames(frames, record)


def _layout_for(values: Array) -> Layout:
    fast = values.dtype.kind in "fc" and values.nbytes > 1 << 24
    return _whole(values.shape, values.dtype.name, "lz4" if fast else "zstd")


def _whole(shape: tuple[int, ...], dtype: str, compressor: str) -> Layout:
    return Layout(shape, tuple(max(length, 1) for length in shape), dtype, compressor)
