"""Files that change under an open matrix.

Between two calls a file may be rewritten: it is opened again, and the next call sees the new
values. Within one call it may not, since the result would belong to neither matrix.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from terasolve.errors import InfrastructureError, TerasolveError
from terasolve.labels import Axis
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.zarr_chunks import METADATA, lost
from terasolve.store.location import Location, asking_once
from terasolve.store.remote import AT_ONCE, UNCERTAIN, together

#: What `Location.stamps` gives.
Seen: TypeAlias = dict[str, str]


class Watched(Source):
    """The source that ``open`` makes of a location, and the state of its files at that time."""

    def __init__(self, location: Location, open: Callable[[], Source], source: Source) -> None:
        self.location, self.source = location, source
        self._open: Callable[[], Source] | None = open
        self.shape, self.dtype = self.source.shape, self.source.dtype
        self.granule, self.notes = self.source.granule, self.source.notes
        self.spilled, self.labels = self.source.spilled, self.source.labels
        self.seen, self._lock = self.look(), threading.Lock()

    def read(self, start: int, stop: int) -> Rows:
        return self.source.read(start, stop)

    def bytes_in(self, start: int, stop: int) -> int:
        return self.source.bytes_in(start, stop)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        return self.source.fingerprint(start, stop, stamps)

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        return self.source.part(start, stop)

    def look(self) -> Seen:
        found = self.source.files(self.location)
        return {name: stamp.partition(UNCERTAIN)[0] for name, stamp in found.items()}

    def refresh(self) -> None:
        """Open the source again if its files have changed."""
        with self._lock:
            now = self.look()
            if now == self.seen:
                return
            if "" in self.seen and not now:
                # A source that has a copy of its file needs it no more, and any other will say so.
                self.seen = now
                return
            if gone := sorted(_data(self.seen).keys() - now.keys()):
                raise lost(gone[0], self.location)
            source = self._open and self._open()
            # Rows that were appended leave these rows as they are.
            rows = source and source.shape[0]
            if rows and rows > self.shape[0] and _data(now) == _data(self.seen):
                rows = self.shape[0]
            same = source and (rows, source.shape[1], source.dtype) == (*self.shape, self.dtype)
            if not (source and same and self._has_labels_of(source)):
                raise TerasolveError(
                    f"{self.location} has changed since it was opened as {self.shape[0]:,} x "
                    f"{self.shape[1]:,} {self.dtype}. Open it again."
                )
            self.source = source
            self.seen = self.look()

    def _has_labels_of(self, source: Source) -> bool:
        """Whether a source has our labels, apart from those of any rows that were appended."""
        labels, rows, m = source.labels, source.labels.rows, self.shape[0]
        if rows is not None:
            coordinate = None if rows.coordinate is None else rows.coordinate[:m]
            labels = replace(labels, rows=Axis(rows.name, m, coordinate))
        return labels.fingerprint == self.labels.fingerprint

    def __getstate__(self) -> dict[str, Any]:
        # Pickled blocks hold parts of the source, which opening it again would not reach.
        return {**self.__dict__, "_open": None, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())


def refresh(sources: Sequence[Watched]) -> None:
    """At the start of a call. Within `asking_once`, what storage has answered still holds."""
    _each(Watched.refresh, sources, fresh=False)


def pinned(sources: Sequence[Watched]) -> Callable[[], None]:
    """A check that the files are still as they were when they were last refreshed."""
    before = {source: source.seen for source in sources}
    return functools.partial(_each, functools.partial(_check, before), list(before))


def _check(before: dict[Watched, Seen], source: Watched) -> None:
    if _data(source.look()) != _data(before[source]):
        raise InfrastructureError(
            f"{source.location} has changed while it was being read, so the result would mix old "
            "rows with new. Run again once it is written."
        )


def _each(
    call: Callable[[Watched], None], sources: Sequence[Watched], *, fresh: bool = True
) -> None:
    locations = [source.location for source in sources]
    with asking_once(locations, fresh=fresh):
        together(call, sources, 1 if all(where.is_local for where in locations) else AT_ONCE)


def _data(seen: Seen) -> Seen:
    return {name: stamp for name, stamp in seen.items() if not name.endswith(METADATA)}
