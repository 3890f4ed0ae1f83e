"""Adding arrays to a finished store, without touching a file that is in use."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.store.chunks import Json, chunk_of, encode_arrays
from terasolve.store.claim import claiming, listing
from terasolve.store.manifest import Store, content_of, whole_manifest, write_manifest


def extended(
    store: Store, facts: Json, arrays: Mapping[str, Array], superseded: Sequence[str] = ()
) -> Store:
    """The store with more keys in its manifest, and more arrays in its generation.

    The arrays must have new names. They are written first and the manifest last, in one step, so
    an interruption leaves the store as it was. The ``superseded`` arrays leave the manifest, and
    their files go when the generation does.
    """
    root = store.root
    with claiming(root) as claim:
        manifest = whole_manifest(root)
        if manifest is None or _version(manifest) != _version(store.manifest):
            raise TerasolveError(f"{root} has been replaced since it was opened.")
        files, records = encode_arrays(arrays)
        (root / manifest["generation"]).write_all(files)
        kept = {name: own for name, own in manifest["arrays"].items() if name not in superseded}
        size = manifest["bytes"] + sum(map(len, files.values()))
        manifest = {**manifest, **facts, "arrays": kept | records, "bytes": size}
        if "stamps" in manifest:
            found = listing(root)
            new = (f"{manifest['generation']}/{chunk_of(*own)}" for own in records.items())
            manifest["stamps"] |= {name: found[name] for name in new if found.get(name)}
        claim.check()
        manifest = write_manifest(root, manifest)
    # A rerun that found the store whole says in memory alone that it read no rows.
    of_run = {key: store.manifest[key] for key in ("rows_read",) if key in store.manifest}
    return replace(store, manifest=manifest | of_run, arrays={**store.arrays, **arrays})


def _version(manifest: Json) -> tuple[str, str]:
    return manifest["generation"], content_of(manifest)
