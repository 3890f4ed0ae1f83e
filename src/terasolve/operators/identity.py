"""The names of a matrix's blocks, by which finished work is recognised."""

import functools
import threading
from collections.abc import Sequence

from dask.system import CPU_COUNT

from terasolve.fingerprint import joint_fingerprint
from terasolve.operators.block import Block
from terasolve.operators.watching import Watched
from terasolve.store.location import Location, asking_once
from terasolve.store.remote import together


def block_fingerprints(blocks: Sequence[Block], watched: Sequence[Watched]) -> list[str | None]:
    """Of the blocks as they are now. Files are listed once, and arrays are hashed on all cores."""
    lock, listed = threading.Lock(), functools.cache(Location.stamps)
    remote = [source.location for source in watched if not source.location.is_local]

    def stamps(location: Location) -> dict[str, str]:
        with lock:
            return listed(location)

    with asking_once(remote):
        if len(remote) > 1:
            together(listed, remote)
        names = together(lambda block: block.fingerprint(stamps), blocks, CPU_COUNT)
    return [
        name if place is None else joint_fingerprint(name, place)
        for name, place in zip(names, namesake_places(blocks), strict=True)
    ]


def namesake_places(blocks: Sequence[Block]) -> list[str | None]:
    """Where several sources have one version, which of them each block is from.

    Even the first gets a place: a block under the bare version may hold the rows of any of them.
    """
    sources = [getattr(block, "source", None) for block in blocks]
    namesakes: dict[str, dict[int, int]] = {}
    for source in sources:
        if source is not None and source.version is not None:
            seen = namesakes.setdefault(repr(source.version), {})
            seen.setdefault(id(source), len(seen))
    places = {
        source: f"{place} of {len(seen)}"
        for seen in namesakes.values()
        if len(seen) > 1
        for source, place in seen.items()
    }
    return [places.get(id(source)) for source in sources]
