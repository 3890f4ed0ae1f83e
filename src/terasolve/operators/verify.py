"""`verify`: every checksum of a store."""

import itertools
from collections.abc import Sequence, Set
from dataclasses import dataclass

from distributed import Client

from terasolve.arrays import spans
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.store.blocks import block_faults
from terasolve.store.chunks import Json, chunk_checksums, chunk_name, faults
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import chunks_of, whole_manifest

_PARTS_A_TASK = 32


@dataclass(frozen=True)
class _Part:
    """Chunks in one folder, and what they hold."""

    name: str
    folder: Location
    checksums: dict[str, int]

    def faults(self) -> list[str]:
        return [f"{self.name}: {fault}" for fault in faults(self.folder, self.checksums)]


@dataclass(frozen=True)
class _Blocks:
    """Consecutive blocks at one path, and what each is called."""

    names: Sequence[str]
    folder: Location
    records: Sequence[Json]

    def faults(self) -> list[str]:
        found = zip(self.names, block_faults(self.folder, self.records), strict=True)
        return [f"{name}: {fault}" for name, own in found for fault in own]


def verify(
    store: PathLike, *, storage_options: StorageOptions = None, client: Client | None = None
) -> list[str]:
    """Check every chunk of a store against its checksum.

    Running the command that wrote the store again rebuilds what is damaged: only those blocks of
    a compressed or converted matrix, and all of a set of factors.

    Parameters
    ----------
    store : path or URL
        A store that terasolve wrote.
    storage_options, client
        As in `compress`.

    Returns
    -------
    list of str
        A line for each damaged block or panel, which names its file. Empty if the store is whole.

    Examples
    --------
    >>> M = ts.compress(np.eye(3), "M.zarr")
    >>> verify("M.zarr")
    []
    """
    root = Location.of(store, storage_options)
    manifest = whole_manifest(root)
    if manifest is None:
        raise TerasolveError(f"{root} is not a terasolve store, so it has no checksums.")
    return damage(root, manifest, choose_runner(client))


def damage(
    root: Location, manifest: Json, runner: Runner, untouched: Set[str] = frozenset()
) -> list[str]:
    """As `verify`. Nothing is read if all chunks are known to be ``untouched``."""
    if chunks_of(manifest) <= untouched:
        return []
    parts: list[_Part | _Blocks] = [
        _Part(
            "the matrix's own arrays",
            root / manifest["generation"],
            chunk_checksums(manifest["arrays"]),
        )
    ]
    row, named = 0, []
    for number, record in enumerate(manifest.get("blocks", [])):
        named.append((f"block {number} (rows {row} to {row + record['rows'] - 1})", record))
        row += record["rows"]
    for path, run in itertools.groupby(named, lambda pair: pair[1]["path"]):
        names, records = zip(*run, strict=True)
        parts.append(_Blocks(names, root / path, records))
    for factor, record in manifest.get("factors", {}).items():
        for number, checksum in enumerate(record["crc32"]):
            parts.append(
                _Part(
                    f"panel {number} of {factor}",
                    root / record["path"],
                    {chunk_name(number, 0): checksum},
                )
            )
    tasks = [parts[span] for span in spans(len(parts), _PARTS_A_TASK)]
    return [line for lines in runner.map(_check, tasks, "verify") for line in lines]


def _check(parts: Sequence[_Part | _Blocks]) -> list[str]:
    return [line for part in parts for line in part.faults()]
