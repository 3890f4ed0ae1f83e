"""The folder that a plan writes to: the names of its stores, what they hold, and the free disk."""

import math
import shutil
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from terasolve.arrays import Array
from terasolve.compression import operator as compressed
from terasolve.compression.operator import Compressed
from terasolve.drivers.planning.parts import Part, Partition, partition, undivided, why_not_rows
from terasolve.errors import TerasolveError, if_usable
from terasolve.operators import convert
from terasolve.operators.convert import StoredRows
from terasolve.operators.operator import Operator
from terasolve.store.chunks import METADATA
from terasolve.store.location import Location
from terasolve.store.manifest import open_store, whole_manifest


@dataclass(frozen=True)
class Targets:
    """Where one part's rows would be written."""

    compressed: Location
    copy: Location


def partition_for_store(A: Operator, root: Location) -> Partition:
    """The parts of ``A``, unless the folder already holds all of it compressed as one matrix."""
    found = partition(A)
    if found.parts[1:] and not why_not_rows(A):
        with if_usable():
            manifest = whole_manifest(root / "M.zarr")
            if manifest and tuple(manifest["shape"]) == A.shape:
                return undivided(A)
    return found


def targets_of(parts: Sequence[Part], root: Location, inputs: Sequence[Location]) -> list[Targets]:
    """Name the stores of each part. None of them is among the ``inputs``, which are being read.

    The largest part of plain rows gets the names that a matrix has by itself, so that its stores
    are still found after station terms are put beside it. The others are named by their position.
    So is one whose ``version`` another part has too, since only their order tells those apart.
    """
    versions = [_versions(part.operator) for part in parts]
    counts = Counter(version for own in versions for version in own)
    sizes = [0 if why_not_rows(part.operator) else part.operator._nbytes for part in parts]
    largest, found = int(np.argmax(sizes)), []

    def unused(name: str) -> Location:
        while root / f"{name}.zarr" in inputs:
            name += "-new"
        return root / f"{name}.zarr"

    for number, own in enumerate(versions):
        plain = number == largest and all(counts[version] == 1 for version in own)
        suffix = "" if plain else f"-{number + 1}-of-{len(parts)}"
        found.append(Targets(unused(f"M{suffix}"), unused(f"exact-rows{suffix}")))
    return found


def _versions(A: Operator) -> set[str]:
    sources = (getattr(block, "source", None) for block in A._blocks)
    return {repr(source.version) for source in sources if source and source.version is not None}


def earlier_compressed(target: Location, A: Operator, weights: Array | None) -> Compressed | None:
    """What an earlier call compressed at ``target``, if its blocks may serve for ``A``.

    `compress` itself checks each block against its source, and replaces those that have changed.
    """
    with if_usable():
        store = open_store(target)
        if store is None or store.manifest["kind"] != compressed.KIND:
            return None
        M, options = Compressed(store), store.manifest["options"]
        same_weights = np.array_equal(np.ravel(M.weights), np.ravel(weights))  # type: ignore[arg-type]
        if same_weights and options["tol"] and options["wavelet"] == "auto" and _may_begin(M, A):
            return M
    return None


def earlier_copy(target: Location, A: Operator) -> Operator | None:
    """The exact copy that an earlier call left at ``target``, if its blocks may serve for ``A``."""
    with if_usable():
        store = open_store(target)
        if store is not None and store.manifest["kind"] == convert.KIND:
            return copy if _may_begin(copy := StoredRows(store), A) else None
    return None


def _may_begin(stored: Operator, A: Operator) -> bool:
    """Whether the stored rows can be the first rows of ``A``."""
    alike = stored.shape[0] <= A.shape[0] and stored.grid._fingerprint == A.grid._fingerprint
    return alike and A._fingerprint() is not None


def tol_of(M: Compressed) -> float:
    """The tol that a matrix was compressed with."""
    return float(M._store.manifest["options"]["tol"])


def was_read(stored: Operator) -> bool:
    """Whether the call that returned this store had to read any rows of its source."""
    assert stored._store is not None
    return bool(stored._store.manifest["rows_read"] > 0)


def check_is_plain_folder(root: Location) -> None:
    """Refuse to put stores inside a file or another store."""
    if root.is_file() or (root / METADATA).read() is not None:
        raise TerasolveError(f"store={root} is a file or a Zarr store. Give a plain folder.")


def free_disk(root: Location, targets: Sequence[Targets]) -> float:
    """The bytes that the plan's stores may take. An object store is taken to have no limit.

    Exact copies that are there already count as free, so that a run which was interrupted while it
    wrote one makes the same choice again.
    """
    if not root.is_local:
        return math.inf
    folder = next(path for path in (Path(root.url), *Path(root.url).parents) if path.exists())
    files = (file for own in targets for file in Path(own.copy.url).rglob("*"))
    return shutil.disk_usage(folder).free + sum(file.stat().st_size for file in files)
