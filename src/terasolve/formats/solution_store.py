"""The files of a saved solution: a Zarr group of labelled arrays, and a record that checks them.

The root's ``zarr.json`` is written twice: first to say that the store is incomplete, and last with
the record. So a store is either whole, or says that it is not. What the arrays and the facts mean
is the business of `terasolve.drivers.saving`.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import DamagedStoreError, TerasolveError
from terasolve.store.chunks import (
    METADATA,
    Json,
    Layout,
    checksum_of,
    chunk_name,
    fault_of,
    group_metadata,
)
from terasolve.store.claim import claiming, is_free
from terasolve.store.location import Location

FORMAT_VERSION = 1
#: The attribute of the root group that holds the record. Matrix stores have theirs elsewhere, so
#: that neither kind is ever replaced by the other.
RECORD = "terasolve_solution"
#: Arrays are cut along their first axis into chunks of about this many bytes.
_CHUNK_BYTES = 1 << 25


@dataclass(frozen=True)
class Variable:
    """An array with the names of its axes and its attributes, as xarray will show it."""

    dimensions: tuple[str, ...]
    values: Array
    attributes: Json = field(default_factory=dict)


def write_store(
    root: Location, facts: Json, variables: Mapping[str, Variable], *, overwrite: bool
) -> None:
    """Write a saved solution at a place that is free, or that holds another.

    Parameters
    ----------
    root : Location
    facts : dict
        Whatever is not an array. JSON must be able to hold it.
    variables : dict of Variable
        By their paths, which are a name or ``group/name``.
    overwrite : bool
        Whether a whole saved solution may be replaced. One that was left incomplete always may.
    """
    files: dict[str, bytes | memoryview] = {}
    arrays, nodes = {}, {}
    for path, variable in variables.items():
        arrays[path], nodes[path], chunks = _encoded(path, variable)
        files |= chunks
        if "/" in path:
            nodes[path.partition("/")[0]] = json.loads(group_metadata())
    files |= {f"{path}/{METADATA}": json.dumps(node).encode() for path, node in nodes.items()}
    finished = _root(nodes, complete=True, files=sorted(files), arrays=arrays, facts=facts)

    _files_to_replace(root, overwrite)
    with claiming(root):
        # Another process may have saved here before the claim was taken.
        stale = sorted(_files_to_replace(root, overwrite) - files.keys())
        root.write_all({METADATA: _root({}, complete=False, files=[*stale, *sorted(files)])})
        _remove(root, stale)
        root.write_all(files)
        root.write_all({METADATA: finished})


def read_store(root: Location) -> tuple[Json, dict[str, Array]]:
    """The facts and the arrays of a saved solution, each checked against its checksum."""
    record = _whole_record(root)
    checksums = {
        _chunk_file(path, entry["shape"], number): checksum
        for path, entry in record["arrays"].items()
        for number, checksum in enumerate(entry["crc32"])
    }
    stored: dict[str, Array] = {}
    for name, content in zip(checksums, root.read_all(list(checksums)), strict=True):
        if (fault := fault_of(content, checksums[name], root / name)) or content is None:
            raise DamagedStoreError(f"The saved solution is damaged: {fault}. Save it again.")
        stored[name] = content
    arrays = {}
    for path, entry in record["arrays"].items():
        layout = Layout(tuple(entry["shape"]), tuple(entry["chunks"]), entry["dtype"], "zstd")
        arrays[path], step = np.empty(layout.shape, layout.dtype), layout.chunks[0]
        for number in range(len(entry["crc32"])):
            chunk = stored.pop(_chunk_file(path, layout.shape, number))
            index = _chunk_index(layout.shape, number)
            arrays[path][number * step : (number + 1) * step] = layout.decode(chunk, *index)
    return record["facts"], arrays


def _whole_record(root: Location) -> Json:
    """The record of a finished saved solution. Anything else is an error that says what it is."""
    attributes = _attributes(root)
    if "terasolve" in attributes:
        raise TerasolveError(f"{root} holds a matrix, not a solution. Open it with ts.open_matrix.")
    if RECORD not in attributes:
        if is_free(root):
            raise root.missing(f"There is no saved solution at {root}.")
        raise TerasolveError(
            f"{root} is not a solution that Solution.save wrote. A model's file is read by "
            "ts.read_model."
        )
    record = _checked(root, attributes[RECORD])
    if not record["complete"]:
        raise TerasolveError(
            f"The saved solution {root} is incomplete: its writing was interrupted, or is still "
            "going. Save it again, or wait."
        )
    return record


def _encoded(path: str, variable: Variable) -> tuple[Json, Json, dict[str, bytes | memoryview]]:
    """An array's entry in the record, its Zarr metadata, and its chunks by their file names."""
    values = variable.values
    step = max(1, min(len(values), _CHUNK_BYTES // max(1, values[:1].nbytes)))
    chunks = (step, *(max(1, length) for length in values.shape[1:]))
    layout = Layout(values.shape, chunks, values.dtype.name, "zstd")
    files = {
        _chunk_file(path, values.shape, start // step): layout.encode(values[start : start + step])
        for start in range(0, len(values) if values.size else 0, step)
    }
    entry = {"shape": layout.shape, "chunks": chunks, "dtype": layout.dtype}
    node = json.loads(layout.metadata(variable.attributes))
    node["dimension_names"] = variable.dimensions
    return entry | {"crc32": [zlib.crc32(chunk) for chunk in files.values()]}, node, files


def _chunk_index(shape: tuple[int, ...], number: int) -> tuple[int, ...]:
    return number, *[0] * (len(shape) - 1)


def _chunk_file(path: str, shape: tuple[int, ...], number: int) -> str:
    return f"{path}/{chunk_name(*_chunk_index(shape, number))}"


def _root(nodes: Json, **content: object) -> bytes:
    """The root's ``zarr.json``. It repeats all metadata, so that xarray needs no listing."""
    record = {"format_version": FORMAT_VERSION, **content}
    node = json.loads(group_metadata({RECORD: record | {"crc32": checksum_of(record)}}))
    node["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": nodes}
    return json.dumps(node).encode()


def _attributes(root: Location) -> Json:
    """The attributes of the Zarr node at this place, or none if there is no such node."""
    try:
        node = json.loads((root / METADATA).read() or b"{}")
    except ValueError:
        raise TerasolveError(
            f"{root / METADATA} is not valid JSON, so the store is damaged or is not terasolve's. "
            "It is left as it is."
        ) from None
    attributes = node.get("attributes") if isinstance(node, dict) else None
    return attributes if isinstance(attributes, dict) else {}


def _checked(root: Location, record: object) -> Json:
    """The record, if this terasolve knows its version and it has the right checksum."""
    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise TerasolveError(
            f"{root} is a saved solution of format version {version}, but this terasolve reads up "
            f"to version {FORMAT_VERSION}. Upgrade terasolve."
        )
    if not isinstance(record, dict) or record.get("crc32") != checksum_of(record):
        raise DamagedStoreError(
            f"The saved solution is damaged: {root / METADATA} fails its checksum. Remove the "
            "store, and save it again."
        )
    return record


def _files_to_replace(root: Location, overwrite: bool) -> set[str]:
    """The files that an earlier save wrote here. No others are ever deleted."""
    attributes = _attributes(root)
    if RECORD not in attributes:
        if not is_free(root):
            raise TerasolveError(
                f"{root} exists and is not a saved solution, so it is left as it is. Choose "
                "another path."
            )
        return set()
    record = _checked(root, attributes[RECORD])
    if record["complete"] and not overwrite:
        raise TerasolveError(
            f"{root} holds a saved solution already. Choose another path, or use overwrite=True."
        )
    return {name for name in record["files"] if not {"", ".", ".."} & set(name.split("/"))}


def _remove(root: Location, names: list[str]) -> None:
    """Delete these files, and on a disk the folders that they leave empty, which Zarr warns of."""
    root.remove_files(names)
    folders = {name.rpartition("/")[0] for name in names if "/" in name and root.is_local}
    for folder in sorted(folders, reverse=True):
        if not (root / folder).children():
            (root / folder).remove()
