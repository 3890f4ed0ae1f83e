"""The memory budget of one process, and how it is divided."""

from dataclasses import dataclass
from typing import TypeAlias

from dask.utils import parse_bytes

from terasolve import checks
from terasolve.errors import TerasolveError

MemoryLike: TypeAlias = str | int | float | None

#: A thread holds the block in use, the next one, and that one's undecoded bytes and scratch.
_BLOCKS_A_THREAD = 4


@dataclass(frozen=True)
class Budget:
    """What one process may hold.

    The three shares add up to 70 %. The rest is for the interpreter and its libraries, and
    keeps a Dask worker below the 80 % at which it pauses.
    """

    total: int
    threads: int

    @property
    def block(self) -> int:
        """The largest row block that a thread may stream."""
        return int(0.2 * self.total / (_BLOCKS_A_THREAD * self.threads))

    @property
    def resident(self) -> int:
        """Bytes of loaded blocks that may stay between passes."""
        return int(0.25 * self.total)

    @property
    def vectors(self) -> int:
        """Bytes for the vectors of a pass, their sums and their copies in transit."""
        return int(0.25 * self.total)

    def refuse(self, what: str, needed: int, allowed: int, mend: str = "") -> TerasolveError:
        """The error for something that does not fit its share."""
        enough = format_bytes(1.05 * self.total * needed / max(allowed, 1))
        return TerasolveError(
            f"{what} takes {format_bytes(needed)}, but memory={format_bytes(self.total)!r} with "
            f"{self.threads} thread(s) leaves {format_bytes(allowed)} for it. "
            f"Raise memory to {enough!r}{mend}."
        )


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
