"""Which chunks of someone else's Zarr array exist. Zarr reads any other as its fill value."""

import asyncio
import functools
import itertools
import math
import socket
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.abc.store import ByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from terasolve.arrays import spans
from terasolve.errors import InfrastructureError, TerasolveError, warn
from terasolve.store.location import Location
from terasolve.store.zarr_store import RemoteStore

MARKERS = ("zarr.json", ".zarray", ".zgroup")
METADATA = (*MARKERS, ".zattrs", ".zmetadata")
#: The offset in a shard's index of a chunk that was not written.
_UNWRITTEN = 2**64 - 1
_AT_ONCE = 64

Result = TypeVar("Result")


def store_at(location: Location) -> Store:
    if location.is_local:
        return LocalStore(location.url, read_only=True)
    return RemoteStore(location)


def open_node(store: Store, path: str = "") -> Any:
    """An array or a group, by its own metadata: a consolidated copy goes stale."""
    try:
        return zarr.open_array(store, path=path, mode="r")
    except (FileNotFoundError, ValueError):
        return zarr.open_group(store, path=path, mode="r", use_consolidated=False)


def chunk_keys(array: zarr.Array[Any], start: int = 0, stop: int | None = None) -> list[str]:
    """The files that hold these rows."""
    return [array.metadata.encode_chunk_key(index) for index in _indices(array, start, stop)]


def _indices(array: zarr.Array[Any], start: int, stop: int | None) -> Iterable[tuple[int, ...]]:
    steps = array.shards or array.chunks
    ranges = [range(-(-length // step)) for length, step in zip(array.shape, steps, strict=True)]
    if stop is not None:
        ranges[0] = range(start // steps[0], -(-stop // steps[0]))
    return itertools.product(*ranges)


def lost(key: str, where: object) -> InfrastructureError:
    return InfrastructureError(
        f"The chunk {key} of {where} has vanished or been cut short since it was opened, or cannot "
        f"be seen from {socket.gethostname()}. Restore it, or open the matrix again if the change "
        "is meant. Workers need storage that they share, or an s3:// URL."
    )


class Guarded(WrapperStore[Store]):
    """A store in which no chunk may be missing but the ``absent`` ones."""

    def __init__(self, store: Store, absent: frozenset[str], where: str) -> None:
        super().__init__(store)
        self.absent, self.where = absent, where

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if content is None:
            whole = key in self.absent or key.endswith(METADATA)
        elif isinstance(byte_range, RangeByteRequest):
            whole = len(content) == byte_range.end - byte_range.start
        else:
            whole = len(content) > 0
        if not whole:
            raise lost(key, self.where)
        return content


@dataclass(frozen=True)
class Census:
    """An array's chunks, counting those inside shards."""

    total: int
    absent: int
    #: The absent files, by their keys in the store.
    files: frozenset[str] = frozenset()

    def report(self, where: object, fill: object) -> tuple[tuple[str, str], ...]:
        """Warn of the absent ones. Returns the facts for ``terasolve info``."""
        if not self.absent:
            return ()
        warn(
            f"{self.absent:,} of the {self.total:,} chunks of {where} are absent, and read as "
            f"{fill}. Writers may leave out chunks that hold nothing else; otherwise the array was "
            "not written or copied whole."
        )
        return (("absent chunks", f"{self.absent:,} of {self.total:,}"),)


def census(array: zarr.Array[Any], where: object) -> Census:
    store, prefix = array.store, f"{array.path}/".lstrip("/")
    keys = [prefix + key for key in chunk_keys(array)]
    # A web server need not list its folders, and a listing that it gives need not be whole.
    web = isinstance(store, FsspecStore) and "http" in store.fs.protocol
    if isinstance(store, RemoteStore):
        present = _present(store.location, prefix, keys, where)
    elif web or not store.supports_listing:
        present = set(itertools.compress(keys, _each(store.exists, keys)))
    elif isinstance(store, LocalStore):  # Its own listing does not follow links to folders.
        present = {key for key in keys if (store.root / key).is_file()}
    else:
        present = sync(_listed(store, prefix))
    files = frozenset(keys) - present
    if array.shards is None:
        return Census(len(keys), len(files), files)
    shards = [
        pair for pair in zip(keys, _indices(array, 0, None), strict=True) if pair[0] in present
    ]
    counts = _each(functools.partial(_written_in, array, where), shards)
    total = math.prod(-(-n // step) for n, step in zip(array.shape, array.chunks, strict=True))
    return Census(total, total - sum(counts), files)


def _present(root: Location, prefix: str, keys: list[str], where: object) -> set[str]:
    listed = (root / prefix.rstrip("/") if prefix else root).listing()
    if listed is not None:
        return {prefix + name for name in listed}
    present = set(root.stamps_of(keys))
    if not root.is_web and (unseen := [key for key in keys if key not in present]):
        raise TerasolveError(
            f"{len(unseen):,} of the {len(keys):,} chunks of {where} cannot be read, the first "
            f"being {unseen[0]}. Without listing, a chunk that was left out for holding only the "
            "fill value cannot be told from one that is forbidden. Allow s3:ListBucket, or write "
            "the array with write_empty_chunks."
        )
    return present


async def _listed(store: Store, prefix: str) -> set[str]:
    return {key.lstrip("/") async for key in store.list_prefix(prefix)}


def _each(ask: Callable[[Any], Awaitable[Result]], items: Sequence[Any]) -> list[Result]:
    async def together(some: Sequence[Any]) -> list[Result]:
        return await asyncio.gather(*map(ask, some))

    return [done for span in spans(len(items), _AT_ONCE) for done in sync(together(items[span]))]


async def _written_in(
    array: zarr.Array[Any], where: object, shard: tuple[str, tuple[int, ...]]
) -> int:
    """How many of the array's chunks a shard holds, by its table of offsets and lengths."""
    assert array.shards is not None
    key, index = shard
    metadata: Any = array.metadata.to_dict()
    settings = metadata["codecs"][0]["configuration"]
    inner = [outer // chunk for outer, chunk in zip(array.shards, array.chunks, strict=True)]
    plain, *checksums = settings["index_codecs"]
    entries, size = 2 * math.prod(inner), await array.store.getsize(key)
    length = 8 * entries + 4 * len(checksums)
    if size >= length:
        start = 0 if settings["index_location"] == "start" else size - length
        wanted = RangeByteRequest(start, start + length)
        content = await array.store.get(key, default_buffer_prototype(), wanted)
        if content is None:
            raise lost(key, where)
        # A web server that knows no ranges sends the whole file.
        skip = start if len(content) == size else 0
        order = ">" if plain.get("configuration", {}).get("endian") == "big" else "<"
        table = np.frombuffer(content.to_bytes(), f"{order}u8", entries, skip).reshape(*inner, 2)
        written = table[..., 0] != _UNWRITTEN
        if (table[written].sum(axis=-1, dtype=float) <= size).all():
            extents = zip(array.shape, array.shards, array.chunks, index, strict=True)
            inside = tuple(slice(-((i * outer - n) // chunk)) for n, outer, chunk, i in extents)
            return int(written[inside].sum())
    raise InfrastructureError(
        f"The shard {key} of {where} is truncated or damaged: its index does not fit its "
        f"{size:,} bytes. Write or copy it again, or wait for its writer."
    )
