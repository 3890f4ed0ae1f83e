"""Stored row blocks. Each array of a block is a Blosc frame, and frames lie in *bundles*.

A bundle is a Zarr array of bytes in one chunk, named by its content, whose attributes hold its
blocks' records. Before format version 3 a block was a group, with an array for each frame.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from terasolve.arrays import Array
from terasolve.fingerprint import fingerprint
from terasolve.store.chunks import (
    METADATA,
    Json,
    Layout,
    checksum_of,
    chunk_name,
    chunk_of,
    encode_frames,
    fault_of,
    verified,
)
from terasolve.store.location import Location

_KEY, _CHUNK = "terasolve_bundle", chunk_name(0)
#: About what a block's record takes, in its bundle and in the manifest.
_RECORD_BYTES = 1400


@dataclass(frozen=True)
class EncodedBlock:
    """A block's frames, ready to be written, and what its record will say."""

    frames: Mapping[str, bytes | memoryview]
    facts: Json

    @classmethod
    def of(cls, arrays: Mapping[str, Array], **facts: object) -> "EncodedBlock":
        frames, record = encode_frames(arrays)
        return cls(frames, {**facts, "arrays": record})

    @classmethod
    def copied(cls, frames: Mapping[str, Array], record: Json) -> "EncodedBlock":
        """A stored block, to be written elsewhere."""
        facts = {key: value for key, value in record.items() if key not in ("path", "complete")}
        return cls({name: frame.data for name, frame in frames.items()}, facts)

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.frames.values())) + _RECORD_BYTES

    def with_arrays(self, **arrays: Array) -> "EncodedBlock":
        frames, record = encode_frames(arrays)
        facts = {**self.facts, "arrays": self.facts["arrays"] | record}
        return EncodedBlock({**self.frames, **frames}, facts)

    def with_facts(self, **facts: object) -> "EncodedBlock":
        return EncodedBlock(self.frames, {**self.facts, **facts})


def write_bundle(root: Location, folder: str, blocks: Sequence[EncodedBlock]) -> list[Json]:
    """Returns the manifest's entries. Writing the same blocks again changes nothing."""
    records, end = [], 0
    for block in blocks:
        start, ranges = end, {}
        for name, frame in block.frames.items():
            ranges[name] = [end, end := end + len(frame)]
        records.append({**block.facts, "ranges": ranges, "bytes": end - start})
    path = f"{folder}/{fingerprint(records)}"
    content = b"".join(frame for block in blocks for frame in block.frames.values())
    (root / path).write_all({_CHUNK: content, METADATA: _metadata(records)})
    return [{**record, "path": path} for record in records]


def _metadata(records: Sequence[Json]) -> bytes:
    own = {"blocks": [{k: v for k, v in record.items() if k != "path"} for record in records]}
    size = (sum(record["bytes"] for record in records),)
    return Layout(size, size, "uint8", None).metadata({_KEY: {**own, "crc32": checksum_of(own)}})


def records_in(path: str, metadata: bytes) -> list[Json]:
    """The manifest's entries for the blocks at a path, from its ``zarr.json``, if that is whole."""
    try:
        attributes = json.loads(metadata)["attributes"]
        own = attributes.get(_KEY) or attributes["terasolve_block"]
        if own.pop("crc32") != checksum_of(own):
            return []
        records = own.get("blocks") or [{**own, "bytes": own["bytes"] + len(metadata)}]
    except (ValueError, KeyError, TypeError):
        return []
    return [{**record, "path": path} for record in records]


def by_path(records: Sequence[Json]) -> dict[str, list[Json]]:
    """The distinct blocks at each path."""
    found: dict[str, dict[str, Json]] = {}
    for record in records:
        found.setdefault(record["path"], {})[str(record.get("ranges"))] = record
    return {path: list(own.values()) for path, own in found.items()}


def stored_bytes(records: Sequence[Json]) -> int:
    """The size of the files of these blocks."""
    return sum(
        sum(record["bytes"] for record in own) + (len(_metadata(own)) if "ranges" in own[0] else 0)
        for own in by_path(records).values()
    )


def files_of(record: Json) -> dict[str, str]:
    """The chunk that holds each array of a block, within its path."""
    arrays = record["arrays"].items()
    return {name: _CHUNK if "ranges" in record else chunk_of(name, own) for name, own in arrays}


def read_frames(location: Location, records: Sequence[Json]) -> list[dict[str, Array]]:
    """The checked frames of blocks at one path. A bundle's come in one request."""
    return [
        {
            name: verified(frames[name], record["arrays"][name]["crc32"], location / file)
            for name, file in files_of(record).items()
        }
        for record, frames in zip(records, _fetched(location, records, whole=False), strict=True)
    ]


def block_faults(location: Location, records: Sequence[Json]) -> list[list[str]]:
    """What is wrong with each of the blocks at one path."""
    found = []
    for record, frames in zip(records, _fetched(location, records, whole=True), strict=True):
        faults = (
            fault_of(frames[name], record["arrays"][name]["crc32"], location / file)
            for name, file in files_of(record).items()
        )
        found.append(list(dict.fromkeys(filter(None, faults))))
    return found


def _fetched(
    location: Location, records: Sequence[Json], *, whole: bool
) -> list[dict[str, Array | None]]:
    """A file that may be cut short is read ``whole``, since S3 refuses a range beyond its end."""
    if "ranges" not in records[0]:
        files = files_of(records[0])
        return [dict(zip(files, location.read_all([*files.values()]), strict=True))] * len(records)
    ends = [end for record in records for ends in record["ranges"].values() for end in ends]
    first, last = (0, None) if whole else (min(ends), max(ends))
    content = (location / _CHUNK).read_buffer(first, last)
    return [
        {
            name: None if content is None else content[start - first : stop - first]
            for name, (start, stop) in record["ranges"].items()
        }
        for record in records
    ]
