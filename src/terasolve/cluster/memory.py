"""The memory budget of one process, and how it is divided."""

import ctypes
import sys
from dataclasses import dataclass
from typing import TypeAlias

import psutil
from dask.utils import parse_bytes

from terasolve import checks
from terasolve.errors import TerasolveError

MemoryLike: TypeAlias = str | int | float | None

#: A thread holds the block in use, the next one, and that one's undecoded bytes and scratch.
_BLOCKS_A_THREAD = 4
#: A Dask worker pauses at 80 % of its limit.
_CEILING = 0.78
#: The interpreter with NumPy, SciPy, Dask and compiled code loaded.
_BASELINE = 350_000_000
_MOST_BASELINE = 0.45
_STREAMING_SHARE = 0.25
#: So few bytes are within the noise of any process, and are not worth refusing a solve for.
TRIFLING = 32 << 20


@dataclass(frozen=True)
class Budget:
    """What one process may hold."""

    total: int
    threads: int

    @property
    def baseline(self) -> int:
        """A budget too small for the interpreter is taken to be meant for the arrays."""
        return min(_BASELINE, int(_MOST_BASELINE * self.total))

    @property
    def block(self) -> int:
        """The largest row block that a thread may stream."""
        return int(_STREAMING_SHARE * self._arrays / (_BLOCKS_A_THREAD * self.threads))

    @property
    def working(self) -> int:
        """For blocks that stay loaded, vectors and tall matrices together."""
        return int((1 - _STREAMING_SHARE) * self._arrays)

    @property
    def held(self) -> int:
        """For everything that the calling process holds, apart from the blocks that it streams.

        It is more than `working`, since no Dask worker pauses in the caller.
        """
        return int(self.total - self.baseline - _STREAMING_SHARE * self._arrays)

    @property
    def _arrays(self) -> float:
        return _CEILING * self.total - self.baseline

    def peak(self, block: int, held: int) -> int:
        """The expected size of a process that streams such blocks, and holds so much besides."""
        return _BASELINE + _BLOCKS_A_THREAD * self.threads * block + held

    def make_room(self, nbytes: int) -> None:
        """Give freed memory back to the system, if so many more bytes might pass the budget."""
        if nbytes > TRIFLING and psutil.Process().memory_info().rss + 2 * nbytes > self.total:
            return_freed_memory()

    def refuse(self, what: str, needed: int, allowed: int, mend: str = "") -> TerasolveError:
        """The error for something that does not fit its share."""
        arrays = 1.05 * self._arrays * needed / max(allowed, 1)
        enough = min((arrays + _BASELINE) / _CEILING, arrays / (_CEILING - _MOST_BASELINE))
        return self._refusal(what, needed, allowed, enough, mend)

    def refuse_held(self, what: str, needed: int, mend: str = "") -> TerasolveError:
        """The error for something that is more than `held`. Its advice counts the interpreter."""
        share, baseline = 1 - _STREAMING_SHARE * _CEILING, (1 - _STREAMING_SHARE) * _BASELINE
        return self._refusal(what, needed, self.held, 1.05 * (needed + baseline) / share, mend)

    def _refusal(
        self, what: str, needed: int, allowed: int, enough: float, mend: str
    ) -> TerasolveError:
        return TerasolveError(
            f"{what} takes {format_bytes(needed)}, but memory={format_bytes(self.total)!r} with "
            f"{self.threads} thread(s) leaves {format_bytes(allowed)} for it. "
            f"Raise memory to {format_bytes(enough)!r}{mend}."
        )


def return_freed_memory() -> None:
    """Have the C library give the pages of freed arrays back to the system.

    The GNU C library keeps freed blocks of up to 32 MB for reuse, in a pool for each thread. What
    one stage of a solve has freed would otherwise still count against the budget of the next.
    """
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def parse_memory(memory: str | int | float) -> int:
    """Bytes from a number, or from text such as ``"4GB"``."""
    if isinstance(memory, str):
        try:
            memory = parse_bytes(memory)
        except (ValueError, IndexError):
            raise TerasolveError(f"memory={memory!r} is not a size; write it as '4GB'.") from None
    return int(checks.number("memory", memory))


def format_bytes(count: float) -> str:
    """A size in decimal units, to three digits.

    >>> format_bytes(1_073_741_824)
    '1.07 GB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
