"""`verify`: every checksum of a store."""

from collections.abc import Sequence
from dataclasses import dataclass

from distributed import Client

from terasolve.arrays import spans
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.store.chunks import Json, chunk_checksums, chunk_name, faults
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import whole_manifest

_PARTS_A_TASK = 32


@dataclass(frozen=True)
class _Part:
    """Chunks in one folder, and what they hold."""

    name: str
    folder: Location
    checksums: dict[str, int]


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
        A line for each damaged chunk, which names it and its rows. Empty if the store is whole.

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


def damage(root: Location, manifest: Json, runner: Runner) -> list[str]:
    parts = [
        _Part(
            "the matrix's own arrays",
            root / manifest["generation"],
            chunk_checksums(manifest["arrays"]),
        )
    ]
    row = 0
    for number, record in enumerate(manifest.get("blocks", [])):
        name = f"block {number} (rows {row} to {row + record['rows'] - 1})"
        parts.append(_Part(name, root / record["path"], chunk_checksums(record["arrays"])))
        row += record["rows"]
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


def _check(parts: Sequence[_Part]) -> list[str]:
    return [
        f"{part.name}: {fault}" for part in parts for fault in faults(part.folder, part.checksums)
    ]
