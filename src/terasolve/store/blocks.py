"""One stored row block: a group of arrays, and the record that says it is complete."""

import json
from collections.abc import Mapping
from dataclasses import dataclass

from terasolve.arrays import Array
from terasolve.store.chunks import (
    METADATA,
    Json,
    checksum_of,
    chunk_checksums,
    encode_arrays,
    faults,
    group_metadata,
)
from terasolve.store.location import Location


@dataclass(frozen=True)
class EncodedBlock:
    """A block's files, ready to be written, and what its record will say."""

    files: Mapping[str, bytes | memoryview]
    facts: Json

    @classmethod
    def of(cls, arrays: Mapping[str, Array], **facts: object) -> "EncodedBlock":
        files, record = encode_arrays(arrays)
        return cls(files, {**facts, "arrays": record})

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.files.values()))

    def with_facts(self, **facts: object) -> "EncodedBlock":
        return EncodedBlock(self.files, {**self.facts, **facts})

    def write(self, root: Location, path: str) -> Json:
        """Write the arrays, then the completion record. Returns the manifest's entry."""
        record = {**self.facts, "bytes": self.nbytes, "complete": True}
        metadata = group_metadata({"terasolve_block": {**record, "crc32": checksum_of(record)}})
        (root / path).write_all(self.files)
        (root / path).write_all({METADATA: metadata})
        return {**record, "path": path, "bytes": self.nbytes + len(metadata)}


def finished_block(root: Location, path: str) -> Json | None:
    """The manifest's entry for a block that an earlier run wrote, if all of it is still whole."""
    metadata = (root / path / METADATA).read()
    try:
        record: Json = json.loads(metadata or b"")["attributes"]["terasolve_block"]
        if record.pop("crc32") != checksum_of(record) or faults(
            root / path, chunk_checksums(record["arrays"])
        ):
            return None
    except (ValueError, KeyError, TypeError):
        return None
    return {**record, "path": path, "bytes": record["bytes"] + len(metadata or b"")}
