"""The time that each way of holding some rows would take, in seconds of one core.

The rates were measured on workloads G and T, on the machine of docs/performance.md. A choice
depends only on their ratios, and on the time to make or read a row, which is measured in each call.
"""

from dataclasses import dataclass

from terasolve.cluster.runner import Runner

#: Seconds for each loaded byte of plain rows, to multiply them forward and back: 0.1 ns for the
#: dense rows of G, and 0.7 for the long sparse rows of T.
MULTIPLY = 0.2e-9
#: The same to compress them (2.4 and 4.6 ns), and to write an exact copy (4.4 and 2.3).
_COMPRESS, _WRITE = 3e-9, 3e-9
#: The same to read that copy. It takes 0.7 ns from the page cache, and a disk is slower. The rate
#: for an object store is an assumption, of about 170 MB/s for each thread.
_READ_LOCAL, _READ_REMOTE = 1.2e-9, 6e-9
#: Seconds for each loaded byte of a compressed matrix: to multiply it, and to read and unpack it.
MULTIPLY_COMPRESSED, READ_COMPRESSED = 0.6e-9, 3e-9
#: Seconds for each column to apply a compressed matrix's basis, forward and back.
TRANSFORM = 3e-8
#: Seconds for each byte of a typical source. Computing G takes 1.1 ns, and T 1.8.
TYPICAL_SOURCE = 1.5e-9
#: A compressed matrix takes about so many times its stored size to load: 2.6 on G, 2.4 on T.
LOADED_OVER_STORED = 2.5
#: Its size grows as this power of 1/tol: 0.4 on G and 0.6 on T.
_SIZE_GROWTH = 0.5
#: Passes over a compressed matrix, as a multiple of those of one solve: for that solve with the
#: estimate of its error, and for each step of refinement.
_WITH_ESTIMATE, _A_REFINEMENT = 1.5, 0.25
#: The share of its working memory in which a worker keeps the matrix loaded during a solve.
RESIDENT = 0.85


@dataclass(frozen=True)
class Rows:
    """What the costs of some plain rows depend on."""

    #: Their size once loaded.
    nbytes: float
    columns: int
    #: The memory that is there to keep them loaded, or their compressed form.
    room: float
    #: The time to make or read all of them once.
    seconds: float
    #: The loaded size of their compressed form at a tol of 0.01.
    compressed_bytes: float
    #: Whether the store is on a local disk.
    local_store: bool = True

    def size_at(self, tol: float) -> float:
        """The loaded size of the compressed form."""
        return min(rescaled_size(self.compressed_bytes, 0.01, tol), self.nbytes)

    @property
    def copy_seconds(self) -> float:
        """The time to read an exact copy once."""
        return self.nbytes * (_READ_LOCAL if self.local_store else _READ_REMOTE)


@dataclass(frozen=True)
class Work:
    """The passes that a solve is expected to make."""

    #: Those of one solve, over the matrix that it works with.
    passes: int
    #: Those over the rows themselves, if it solves with their compressed form and refines.
    full_passes: int = 0
    #: The steps of refinement in each solve.
    refinements: int = 0

    @property
    def compressed_passes(self) -> float:
        """The passes over the compressed form."""
        return self.passes * (_WITH_ESTIMATE + _A_REFINEMENT * self.refinements)


def room_of(runner: Runner) -> float:
    """The bytes of a matrix that can stay loaded, on all of a runner's workers together."""
    return RESIDENT * runner.workers * runner.budget.working


def rescaled_size(nbytes: float, tol: float, other_tol: float) -> float:
    """The size of a compressed matrix at another tol."""
    return float(nbytes * (tol / other_tol) ** _SIZE_GROWTH)


def streamed_share(nbytes: float, room: float) -> float:
    """The share of a matrix that does not stay loaded, and so is read in every pass."""
    return max(0.0, 1 - room / nbytes) if nbytes else 0.0


def reading(seconds: float, passes: float, nbytes: float, room: float) -> float:
    """The time spent reading in so many passes, if reading everything once takes ``seconds``."""
    return seconds * (min(passes, 1) + max(passes - 1, 0) * streamed_share(nbytes, room))


def copying(rows: Rows) -> float:
    """The time to write an exact copy."""
    return rows.seconds + _WRITE * rows.nbytes


def compressing(rows: Rows, *, from_copy: bool = False) -> float:
    """The time to write the compressed form."""
    return (rows.copy_seconds if from_copy else rows.seconds) + _COMPRESS * rows.nbytes


def solving_exactly(rows: Rows, work: Work, *, from_copy: bool = False) -> float:
    """The time to solve with the rows themselves."""
    once = rows.copy_seconds if from_copy else rows.seconds
    return reading(once, work.passes, rows.nbytes, rows.room) + work.passes * MULTIPLY * rows.nbytes


def solving_compressed(rows: Rows, work: Work, tol: float, *, from_copy: bool = False) -> float:
    """The time to solve with the compressed form, and to refine against the rows themselves."""
    size, passes = rows.size_at(tol), work.compressed_passes
    products = passes * (MULTIPLY_COMPRESSED * size + TRANSFORM * rows.columns)
    refining = solving_exactly(rows, Work(work.full_passes), from_copy=from_copy)
    return reading(READ_COMPRESSED * size, passes, size, rows.room) + products + refining
