"""A remote file for readers that seek, such as h5py and zipfile."""

import errno
import io
from collections.abc import Callable
from typing import Any

from terasolve.errors import TerasolveError
from terasolve.store.answers import HEAD_BYTES

#: Reading straight on fetches ever larger pieces, up to this size.
_LONGEST_AHEAD = 32 << 20
#: Small pieces are kept, since readers come back to a file's headers and indices.
_SMALL_PIECES = 32


class RemoteFile(io.BufferedIOBase):
    """``fetch(start, stop)`` gives bytes.

    Readers take any failure for damage to the file, or pass over it. So a failure to fetch is
    raised again where the file's ``with`` ends, in place of whatever they made of it.
    """

    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0
        self._pieces: list[tuple[int, bytes]] = []
        self._failure: TerasolveError | None = None

    def __exit__(self, *_: object) -> None:
        self.close()
        self._pieces = []
        if self._failure is not None:
            raise self._failure from None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        position = int(offset) + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, "Cannot seek before the start of the file")
        self._position = position
        return position

    def read(self, size: int | None = -1) -> bytes:
        stop = self._size if size is None or size < 0 else min(self._position + size, self._size)
        parts = []
        while self._position < stop:
            first, content = self._piece(self._position, stop)
            parts.append(content[self._position - first : stop - first])
            self._position += len(parts[-1])
        return b"".join(parts)

    def read1(self, size: int = -1) -> bytes:
        return self.read(size)

    def peek(self, size: Any = 0) -> bytes:
        """So that lines are not read a byte at a time."""
        if self._position >= self._size:
            return b""
        first, content = self._piece(self._position, self._position + 1)
        return content[self._position - first : self._position - first + 256]

    def _piece(self, start: int, stop: int) -> tuple[int, bytes]:
        ahead = HEAD_BYTES
        for first, content in self._pieces:
            if first <= start < first + len(content):
                return first, content
            if start == first + len(content):
                ahead = max(ahead, min(4 * len(content), _LONGEST_AHEAD))
        if self._failure is not None:
            raise self._failure
        # A zip file's index is read backwards from its end.
        start = max(0, min(start, self._size - HEAD_BYTES))
        self._pieces = [p for p in self._pieces if len(p[1]) <= HEAD_BYTES][:_SMALL_PIECES]
        try:
            piece = start, self._fetch(start, min(max(stop, start + ahead), self._size))
        except TerasolveError as error:
            self._failure = error
            raise
        self._pieces.insert(0, piece)
        return piece
