"""The root of a store: its format version, and the switch from one generation to the next.

Everything one run writes goes into a new group, a *generation*. The root's ``zarr.json`` names
the generation in use and is written last, in one step, so a store is either whole or says that
it is not, and the store being replaced stays readable until then.
"""

import json
import re
import uuid
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.grid import Grid
from terasolve.store.chunks import METADATA, Json, encode_arrays, group_metadata, read_arrays
from terasolve.store.location import Location

FORMAT_VERSION = 1
_KEY = "terasolve"
_GENERATION = re.compile(r"g-[0-9a-f]{12}")


@dataclass(frozen=True)
class Store:
    """A whole store, opened."""

    root: Location
    manifest: Json
    grid: Grid
    #: The small arrays that belong to the matrix as a whole.
    arrays: dict[str, Array]

    @property
    def nbytes(self) -> int:
        """The size of every file in the store."""
        return int(self.manifest["bytes"]) + len(group_metadata({_KEY: self.manifest}))


def open_store(root: Location) -> Store | None:
    """Our store at ``root``; None if what is there is not ours."""
    manifest = _read_manifest(root)
    if manifest is None:
        return None
    if not manifest.get("complete"):
        raise TerasolveError(
            f"The store {root} is incomplete: the run that writes it was interrupted, or is "
            "still going. Run that command again, or wait for it."
        )
    if manifest.get("crc32") != _checksum(manifest):
        raise TerasolveError(f"{root / METADATA} fails its checksum. Build the store again.")
    arrays = read_arrays(root / manifest["generation"], manifest["arrays"])
    layout = manifest["grid"]
    grid = Grid(
        layout["shape"],
        untransformed=layout["untransformed"],
        edges=layout["edges"],
        active=arrays.pop("active", None),
    )
    return Store(root, manifest, grid, arrays)


class Draft:
    """A generation being written."""

    def __init__(self, root: Location, kind: str) -> None:
        self.root, self.kind = root, kind
        self.name = f"g-{uuid.uuid4().hex[:12]}"
        self.location = root / self.name
        self.committing = False

    def commit(self, facts: Json, grid: Grid, arrays: Mapping[str, Array], nbytes: int) -> Store:
        """Make this generation the store's content. ``nbytes`` have been written into it."""
        if grid.active is not None:
            arrays = {**arrays, "active": grid.active.astype(np.uint8)}
        files, record = encode_arrays(arrays)
        files[METADATA] = group_metadata()
        self.location.write_all(files)
        manifest = {
            "format_version": FORMAT_VERSION,
            "kind": self.kind,
            "complete": True,
            "generation": self.name,
            "bytes": nbytes + sum(map(len, files.values())),
            "grid": {
                "shape": grid.shape,
                "untransformed": grid.untransformed,
                "edges": grid.edges and [axis.tolist() for axis in grid.edges],
            },
            "arrays": record,
            **facts,
        }
        manifest["crc32"] = _checksum(manifest)
        self.committing = True
        self.root.write_all({METADATA: group_metadata({_KEY: manifest})})
        for name in self.root.children():
            if _GENERATION.fullmatch(name) and name != self.name:
                (self.root / name).remove()
        store = open_store(self.root)
        assert store is not None
        return store


@contextmanager
def drafting(root: Location, kind: str, inputs: Sequence[Location]) -> Iterator[Draft]:
    """Start a store at ``root``, which must be free or hold our store of the same kind."""
    for source in inputs:
        if f"{root}/".startswith(f"{source}/") or f"{source}/".startswith(f"{root}/"):
            raise TerasolveError(f"The output {root} overlaps the input {source}. Choose another.")
    existing = _read_manifest(root)
    if existing is None:
        if root.is_file() or root.children():
            raise TerasolveError(
                f"{root} exists and is not a terasolve store, so it is left as it is. "
                "Choose another output path, or remove it yourself."
            )
        started = {"format_version": FORMAT_VERSION, "kind": kind, "complete": False}
        root.write_all({METADATA: group_metadata({_KEY: started})})
    elif existing.get("kind") != kind and existing.get("complete"):
        raise TerasolveError(
            f"{root} holds a {existing.get('kind')!r} store, which a {kind!r} store does not "
            "replace. Choose another output path, or remove it yourself."
        )
    draft = Draft(root, kind)
    try:
        yield draft
    except BaseException:
        if not draft.committing:
            with suppress(TerasolveError):
                draft.location.remove()
        raise


def _read_manifest(root: Location) -> Json | None:
    content = (root / METADATA).read()
    if content is None:
        return None
    try:
        node = json.loads(content)
    except ValueError:
        raise TerasolveError(
            f"{root / METADATA} is not valid JSON. Remove the store and build it again."
        ) from None
    try:
        manifest: Json = node["attributes"][_KEY]
        version = manifest["format_version"]
    except (KeyError, TypeError):
        return None
    if version != FORMAT_VERSION:
        raise TerasolveError(
            f"{root} has format version {version}, but this terasolve reads version "
            f"{FORMAT_VERSION}. Upgrade terasolve."
        )
    return manifest


def _checksum(manifest: Json) -> int:
    content = {key: value for key, value in manifest.items() if key != "crc32"}
    return zlib.crc32(json.dumps(content, sort_keys=True, separators=(",", ":")).encode())
