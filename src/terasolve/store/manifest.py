"""The root of a store: its format version, and the switch from one generation to the next.

A run writes into a new group, a *generation*, and into blocks that are named by their content.
The root's ``zarr.json`` names what is in use and is written last, in one step. So a store is either
whole or says that it is not, and the store being replaced stays readable until then.
"""

import json
import operator
import re
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import DamagedStoreError, InfrastructureError, TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.spaces.given import restored
from terasolve.spaces.space import Space
from terasolve.store.blocks import files_of
from terasolve.store.chunks import (
    METADATA,
    Json,
    checksum_of,
    chunk_checksums,
    chunk_name,
    chunk_of,
    decode_frames,
    encode_arrays,
    faults,
    group_metadata,
    read_arrays,
)
from terasolve.store.claim import Claim, claiming, is_claim, is_free, is_leftover, listing
from terasolve.store.location import Location
from terasolve.store.remote import together

#: Of the names of blocks, of saved states, and of every store that needs nothing newer.
FORMAT_VERSION = 1
#: Of a store whose columns are a mesh or spaces side by side.
_SPACES_VERSION = 2
#: Of a store with blocks in bundles.
NEWEST_VERSION = 3
_KEY = "terasolve"
_GENERATION = re.compile(r"g-[0-9a-f]{12}")
#: The groups for blocks that are named by their content, and for the state of unfinished work.
BLOCKS, UNFINISHED = "blocks", "unfinished"
_BLOCK = re.compile(rf"{BLOCKS}/[0-9a-f]{{24}}(-\d+)?(?=/|$)")
#: The keys of a manifest that may differ between two runs with the same result.
_OF_THE_RUN = ("format_version", "generation", "rows_read", "stamps", "crc32")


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
        return content_of(self.manifest)

    @property
    def nbytes(self) -> int:
        """The size of every file in the store."""
        return int(self.manifest["bytes"]) + len(group_metadata({_KEY: self.manifest}))

    def with_arrays(self, facts: Json, arrays: Mapping[str, Array]) -> "Store":
        """The store as if it had these keys and arrays too. Nothing is written."""
        records = self.manifest["arrays"] | encode_arrays(arrays)[1]
        manifest = {**self.manifest, **facts, "arrays": records}
        return Store(self.root, manifest, self.grid, {**self.arrays, **arrays})


def content_of(manifest: Json) -> str:
    """A store's fingerprint."""
    blocks = [(b["arrays"], b.get("wavelet")) for b in manifest.get("blocks", [])]
    factors = {name: f["crc32"] for name, f in manifest.get("factors", {}).items()}
    return fingerprint(manifest["shape"], manifest["arrays"], manifest["grid"], blocks, factors)


def chunks_of(manifest: Json) -> set[str]:
    """Every file of a store that holds numbers."""
    chunks = {f"{manifest['generation']}/{file}" for file in chunk_checksums(manifest["arrays"])}
    for block in manifest.get("blocks", []):
        chunks |= {f"{block['path']}/{file}" for file in files_of(block).values()}
    for factor in manifest.get("factors", {}).values():
        chunks |= {f"{factor['path']}/{chunk_name(i, 0)}" for i in range(len(factor["crc32"]))}
    return chunks


def untouched(record: Json, found: Mapping[str, str], folder: str = "") -> set[str]:
    """The files that a listing shows to be as a record's ``stamps`` have them."""
    stamps = record.get("stamps", {}).items()
    return {name for name, stamp in stamps if stamp and found.get(folder + name) == stamp}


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
    return None if manifest is None else opened(root, manifest)


def opened(root: Location, manifest: Json, arrays: dict[str, Array] | None = None) -> Store:
    """The store of a whole manifest. Its arrays are read, unless they are given."""
    if arrays is None:
        arrays = read_arrays(root / manifest["generation"], manifest["arrays"])
    return Store(root, manifest, restored(manifest["grid"], arrays), arrays)


class Draft:
    """A generation being written."""

    def __init__(
        self, claim: Claim, kind: str, check_inputs: Callable[[], None], before: Json | None
    ) -> None:
        self.claim, self.root, self.kind = claim, claim.folder, kind
        self._check_inputs = check_inputs
        self.name = f"g-{uuid.uuid4().hex[:12]}"
        self.location = self.root / self.name
        self.committing = False
        #: The manifest of the store that is being replaced, if it is whole.
        self.before = before
        #: Those of its chunks that need not be read to know that they are whole.
        self.untouched = untouched(before or {}, claim.found)

    def has(self, name: str) -> bool:
        """Whether the root held this file or folder when the run began."""
        return any(found.partition("/")[0] == name for found in self.claim.found)

    def block_paths(self) -> set[str]:
        """Where earlier runs have put blocks."""
        return {path[0] for path in map(_BLOCK.match, self._names(self.claim.found)) if path}

    def commit(self, facts: Json, grid: Space, arrays: Mapping[str, Array], nbytes: int) -> Store:
        """Make this generation the store's content. ``nbytes`` have been written into it."""
        layout, own = grid._stored()
        encoded, record = encode_arrays({**arrays, **own})
        files = {f"{self.name}/{name}": content for name, content in encoded.items()}
        groups = {self.name, *(block["path"].split("/")[0] for block in facts.get("blocks", []))}
        files |= {f"{group}/{METADATA}": group_metadata() for group in groups}
        manifest = {
            "format_version": _SPACES_VERSION if "kind" in layout else FORMAT_VERSION,
            "kind": self.kind,
            "complete": True,
            "generation": self.name,
            "bytes": nbytes + sum(map(len, files.values())),
            "grid": layout,
            "arrays": record,
            **facts,
        }
        if facts.get("rows_read") == 0 and self._holds(manifest):
            manifest = {**self.keep(), "rows_read": 0}
        else:
            together(operator.call, [self._check_inputs, lambda: self.root.write_all(files)])
            manifest = self._publish(manifest)
        frames = {n: np.frombuffer(encoded[chunk_of(n, e)], np.uint8) for n, e in record.items()}
        return opened(self.root, manifest, decode_frames(frames, record))

    def keep(self) -> Json:
        """Leave the store as it was, having found it whole. Returns its manifest."""
        assert self.before is not None
        if _stamps(self.before, self.claim.found) != self.before.get("stamps", {}):
            return self._publish(self.before)
        self.committing = True
        self._sweep_up(self.before, self.claim.found)
        return self.before

    def _holds(self, manifest: Json) -> bool:
        """Whether the store has this very result already, and its own arrays are whole."""
        if self.before is None:
            return False
        aside, folder = dict.fromkeys(_OF_THE_RUN), self.before["generation"]
        if fingerprint(self.before | aside) != fingerprint(manifest | aside):
            return False
        chunks = {f"{folder}/{f}": crc for f, crc in chunk_checksums(manifest["arrays"]).items()}
        return self.untouched.issuperset(chunks) or not faults(self.root, chunks)

    def _publish(self, manifest: Json) -> Json:
        found = listing(self.root)
        if self.claim.name not in found:
            self.claim.check()
        # A chunk that was taken on trust keeps its stamp, so that a change during the run shows.
        trusted = {name: self.claim.found[name] for name in self.untouched}
        if stamps := _stamps(manifest, found | trusted):
            manifest = {**manifest, "stamps": stamps}
        self.committing = True
        published = write_manifest(self.root, manifest)
        self._sweep_up(manifest, found)
        return published

    def _sweep_up(self, manifest: Json, found: Mapping[str, str]) -> None:
        """Delete what the manifest does not name, if it is ours."""
        in_use = {manifest["generation"], *(block["path"] for block in manifest.get("blocks", []))}

        def is_stale(name: str) -> bool:
            top = path[0] if (path := _BLOCK.match(name)) else name.partition("/")[0]
            ours = path or _GENERATION.fullmatch(top) or top == UNFINISHED or is_leftover(top)
            return bool(ours) and top not in in_use and not is_claim(top)

        self.root.remove_files(list(filter(is_stale, self._names(found))))

    def _names(self, found: Mapping[str, str]) -> list[str]:
        """Those of a listing. A disk's does not go into folders, so its blocks are added."""
        inside = (self.root / BLOCKS).children() if BLOCKS in found else []
        return [*found, *(f"{BLOCKS}/{name}" for name in inside)]


def write_manifest(root: Location, manifest: Json) -> Json:
    """Replace the manifest in one step. Returns it as it will be read, with its checksum."""
    content = group_metadata({_KEY: {**manifest, "crc32": checksum_of(manifest)}})
    root.write_all({METADATA: content})
    written: Json = json.loads(content)["attributes"][_KEY]
    return written


def _stamps(manifest: Json, found: Mapping[str, str]) -> dict[str, str]:
    return {name: found[name] for name in sorted(chunks_of(manifest)) if found.get(name)}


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
        if not is_free(root):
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
        # Another run may have finished in the meantime.
        existing = _read_manifest(root) if METADATA in claim.found else None
        if existing is None:
            started = {"format_version": FORMAT_VERSION, "kind": kind, "complete": False}
            root.write_all({METADATA: group_metadata({_KEY: started})})
        whole = existing is not None and existing.get("crc32") == checksum_of(existing)
        draft = Draft(claim, kind, check_inputs, existing if whole else None)
        try:
            yield draft
        except TerasolveError as error:
            if not isinstance(error, InfrastructureError):
                check_inputs()  # A file that is being rewritten looks like bad input.
            raise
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
    if version not in range(FORMAT_VERSION, NEWEST_VERSION + 1):
        raise TerasolveError(
            f"{root} has format version {version}, but this terasolve reads up to version "
            f"{NEWEST_VERSION}. Upgrade terasolve."
        )
    return manifest
