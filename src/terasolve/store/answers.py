"""What an object store has answered within one step, such as opening, so that it is asked once."""

import bisect
import contextvars
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager

from terasolve.store.remote import AT_ONCE, About, Entries

#: Enough for any header, and as quick to fetch as one byte.
HEAD_BYTES = 64 << 10
_MOST_PIECES, _LARGEST_PIECE = 8 * AT_ONCE, 4 * HEAD_BYTES


class Answers:
    """Of one store, to one set of credentials."""

    def __init__(self) -> None:
        self.files: dict[str, About | None] = {}
        self._listings: dict[tuple[str, bool], tuple[list[str], Entries]] = {}
        self._pieces: list[tuple[str, int, bytes, About]] = []
        self._lock = threading.Lock()

    def note_listing(self, prefix: str, deep: bool, entries: Entries) -> None:
        self._listings[prefix, deep] = sorted(entries), entries

    def _covering(self, prefix: str, deep: bool) -> tuple[list[str], Entries] | None:
        """A listing that has all that starts with the prefix."""
        shortest = 0 if deep else prefix.rfind("/") + 1
        known = (self._listings.get((prefix[:n], deep)) for n in range(shortest, len(prefix) + 1))
        return next(filter(None, known), None)

    def _ruled_out(self, path: str) -> bool:
        """Whether a folder on the way is missing from the listing of the one above it."""
        while "/" in (path := path.rpartition("/")[0]):
            if (listing := self._covering(path, False)) and path not in listing[1]:
                return True
        return False

    def knows(self, path: str) -> bool:
        """Whether `files` says what is at the path. It is filled in from the listings."""
        if path not in self.files and (
            listing := self._covering(path, False) or self._covering(path, True)
        ):
            self.files[path] = listing[1].get(path)
        if path not in self.files and self._ruled_out(path):
            self.files[path] = None
        return path in self.files

    def entries(self, prefix: str, deep: bool) -> Entries | None:
        listing = self._covering(prefix, True) or (None if deep else self._covering(prefix, False))
        if listing is None:
            return {} if self._ruled_out(prefix) else None
        (names, entries), found = listing, Entries()
        for i in range(bisect.bisect_left(names, prefix), len(names)):
            if not (name := names[i]).startswith(prefix):
                break
            if deep or (slash := name.find("/", len(prefix))) < 0:
                found[name] = entries[name]
            else:
                found.setdefault(name[:slash], None)
        return found

    def note_piece(self, path: str, start: int, content: bytes, about: About) -> None:
        if len(content) <= _LARGEST_PIECE:
            with self._lock:
                self._pieces = [(path, start, content, about), *self._pieces[:_MOST_PIECES]]

    def piece(self, path: str, start: int, stop: int | None) -> tuple[bytes, About] | None:
        for own, first, content, about in self._pieces:
            if own == path:
                begin, end, _ = slice(start, stop).indices(about.size or 0)
                if first <= begin and end <= first + len(content):
                    return content[begin - first : end - first], about
        return None


_kept: contextvars.ContextVar[dict[Hashable, Answers] | None] = contextvars.ContextVar(
    "answers", default=None
)


@contextmanager
def keeping_answers(*, fresh: bool) -> Iterator[None]:
    """Unless ``fresh``, go on with the answers of the step that this one is part of."""
    outer = _kept.get()
    token = _kept.set({} if fresh or outer is None else outer)
    try:
        yield
    finally:
        _kept.reset(token)


def answers_of(storage: Hashable) -> Answers | None:
    kept = _kept.get()
    return None if kept is None else kept.setdefault(storage, Answers())


def forget_answers() -> None:
    if kept := _kept.get():
        kept.clear()
