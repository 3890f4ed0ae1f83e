"""The root of a store: its format version, and the switch from one generation to the next.

A run writes into a new group, a *generation*, and into blocks that are named by their content.
The root's ``zarr.json`` names what is in use and is written last, in one step. So a store is either
whole or says that it is not, and the store being replaced stays readable until then.
"""

import json
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from terasolve.arrays import Array
from terasolve.errors import DamagedStoreError, TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.spaces.given import restored
from terasolve.spaces.space import Space
from terasolve.store.chunks import (
    METADATA,
    Json,
    checksum_of,
    encode_arrays,
    group_metadata,
    read_arrays,
)
from terasolve.store.claim import Claim, claiming, is_leftover
from terasolve.store.location import Location

#: Of blocks, of saved states, and of every store that needs nothing newer.
FORMAT_VERSION = 1
#: Of a store whose columns are a mesh or spaces side by side, or that has a learned basis.
NEWEST_VERSION = 2
_KEY = "terasolve"
_GENERATION = re.compile(r"g-[0-9a-f]{12}")
#: The groups for blocks that are named by their content, and for the state of unfinished work.
BLOCKS, UNFINISHED = "blocks", "unfinished"
_BLOCK = re.compile(r"[0-9a-f]{24}-\d+")


@dataclass(frozen=True)
class Store:
    """A whole store, opened."""

    root: Location
    manifest: Json
    grid: Space
    #: The small arrays that belong to the matrix as a whole.
    arrays: dict[str, Array]

    @property
    def fingerprint(self) -> str:
        """Changes whenever the stored values do."""
        blocks = [(b["arrays"], b.get("wavelet")) for b in self.manifest.get("blocks", [])]
        factors = {name: f["crc32"] for name, f in self.manifest.get("factors", {}).items()}
        return fingerprint(
            self.manifest["shape"], self.manifest["arrays"], self.manifest["grid"], blocks, factors
        )

    @property
    def nbytes(self) -> int:
        """The size of every file in the store."""
        return int(self.manifest["bytes"]) + len(group_metadata({_KEY: self.manifest}))


def whole_manifest(root: Location) -> Json | None:
    """The manifest of a finished store; None if what is at ``root`` is not ours."""
    manifest = _read_manifest(root)
    if manifest is None:
        return None
    if not manifest.get("complete"):
        raise TerasolveError(
            f"The store {root} is incomplete: the run that writes it was interrupted, or is "
            "still going. Run that command again, or wait for it."
        )
    if manifest.get("crc32") != checksum_of(manifest):
        raise DamagedStoreError(f"{root / METADATA} fails its checksum. Build the store again.")
    return manifest


def open_store(root: Location) -> Store | None:
    """Our store at ``root``; None if what is there is not ours."""
    manifest = whole_manifest(root)
    if manifest is None:
        return None
    arrays = read_arrays(root / manifest["generation"], manifest["arrays"])
    grid = restored(manifest["grid"], arrays)
    return Store(root, manifest, grid, arrays)


class Draft:
    """A generation being written."""

    def __init__(self, claim: Claim, kind: str, check_inputs: Callable[[], None]) -> None:
        self.claim, self.root, self.kind = claim, claim.folder, kind
        self._check_inputs = check_inputs
        self.name = f"g-{uuid.uuid4().hex[:12]}"
        self.location = self.root / self.name
        self.committing = False

    def commit(self, facts: Json, grid: Space, arrays: Mapping[str, Array], nbytes: int) -> Store:
        """Make this generation the store's content. ``nbytes`` have been written into it."""
        self._check_inputs()
        layout, own = grid._stored()
        files, record = encode_arrays({**arrays, **own})
        files[METADATA] = group_metadata()
        self.location.write_all(files)
        manifest = {
            "format_version": NEWEST_VERSION if "kind" in layout else FORMAT_VERSION,
            "kind": self.kind,
            "complete": True,
            "generation": self.name,
            "bytes": nbytes + sum(map(len, files.values())),
            "grid": layout,
            "arrays": record,
            **facts,
        }
        manifest["crc32"] = checksum_of(manifest)
        self.claim.check()
        self.committing = True
        self.root.write_all({METADATA: group_metadata({_KEY: manifest})})
        self._sweep_up({block["path"] for block in manifest.get("blocks", [])})
        store = open_store(self.root)
        assert store is not None
        return store

    def _sweep_up(self, in_use: set[str]) -> None:
        """Delete what the new manifest does not name, if it is ours."""
        for name in self.root.children():
            old = _GENERATION.fullmatch(name) or name == UNFINISHED or is_leftover(name)
            if old and name not in (self.name, self.claim.name):
                (self.root / name).remove()
        for name in (self.root / BLOCKS).children():
            if _BLOCK.fullmatch(name) and f"{BLOCKS}/{name}" not in in_use:
                (self.root / BLOCKS / name).remove()


@contextmanager
def drafting(
    root: Location, kind: str, inputs: Sequence[Location], check_inputs: Callable[[], None]
) -> Iterator[Draft]:
    """Start a store at ``root``, which must be free or hold our store of the same kind.

    ``check_inputs`` is called before the commit, and raises if they have changed.
    """
    for source in inputs:
        if f"{root}/".startswith(f"{source}/") or f"{source}/".startswith(f"{root}/"):
            raise TerasolveError(f"The output {root} overlaps the input {source}. Choose another.")
    existing = _read_manifest(root)
    if existing is None:
        if root.is_file() or not all(map(is_leftover, root.children())):
            raise TerasolveError(
                f"{root} exists and is not a terasolve store, so it is left as it is. "
                "Choose another output path, or remove it yourself."
            )
    elif existing.get("kind") != kind and existing.get("complete"):
        raise TerasolveError(
            f"{root} holds a {existing.get('kind')!r} store, which a {kind!r} store does not "
            "replace. Choose another output path, or remove it yourself."
        )
    with claiming(root) as claim:
        if _read_manifest(root) is None:
            started = {"format_version": FORMAT_VERSION, "kind": kind, "complete": False}
            root.write_all({METADATA: group_metadata({_KEY: started})})
        draft = Draft(claim, kind, check_inputs)
        try:
            yield draft
        finally:
            if not draft.committing:
                with suppress(TerasolveError):
                    draft.location.remove()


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
    if version not in (FORMAT_VERSION, NEWEST_VERSION):
        raise TerasolveError(
            f"{root} has format version {version}, but this terasolve reads up to version "
            f"{NEWEST_VERSION}. Upgrade terasolve."
        )
    return manifest
