"""The seam: a row block is a small description that a worker can load and multiply."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self, TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.labels import MatrixLabels
from terasolve.store.location import Location

#: `Location.stamps`, asked once for each location in one look at a matrix.
Stamps: TypeAlias = Callable[[Location], dict[str, str]]

#: Reading so many bytes that are not wanted takes about as long as another request to storage.
_GAP_BYTES = 1 << 20


class Rows(Protocol):
    """A loaded block B. Vectors are the columns of C-ordered 2-D arrays."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def nbytes(self) -> int: ...

    def forward(self, x: Array) -> Array:
        """B x, in the type of ``x``."""

    def add_adjoint(self, y: Array, total: Array) -> None:
        """Add Bᴴ y to ``total``."""

    def first_nonfinite(self) -> int | None:
        """The first row that holds NaN or infinity."""

    def __getitem__(self, rows: slice) -> "Rows":
        """Consecutive rows."""


class Block(ABC):
    """Some consecutive rows of a matrix. Picklable, and small until it is loaded."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """Rows, and the length of the vectors that the loaded block multiplies."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The size once loaded, or an estimate of it."""

    @abstractmethod
    def load(self) -> Rows:
        """Read or compute the rows."""

    @property
    def explicit(self) -> bool:
        """Whether the loaded rows are dense or sparse entries, and not just products."""
        return True

    def as_entries(self) -> Sequence["Block"]:
        """The same rows in explicit blocks, if an implicit one knows a direct way to them."""
        return [self]

    def fingerprint(self, stamps: Stamps) -> str | None:
        """A name that changes whenever the rows do; None if that cannot be known."""
        return None

    def split(self, most_bytes: int) -> list["Block"]:
        """The same rows in blocks no larger than this, as far as they can be divided."""
        return [self]

    def of_rows(self, rows: Array) -> "Block | None":
        """For `picked`: these rows, if the block wraps others and can ask those for them."""
        return None

    def cut(self, start: int, stop: int) -> "Block":
        """Some of the rows. Unless a block knows better, all of it is loaded to get them."""
        return self if (start, stop) == (0, self.shape[0]) else _Cut(self, start, stop)


@dataclass(frozen=True)
class _Cut(Block):
    whole: Block
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.whole.shape[1]

    @property
    def nbytes(self) -> int:
        return self.whole.nbytes

    @property
    def explicit(self) -> bool:
        return self.whole.explicit

    def load(self) -> Rows:
        return self.whole.load()[self.start : self.stop]

    def of_rows(self, rows: Array) -> Block | None:
        return self.whole.of_rows(rows + self.start)


class Basis(Protocol):
    """A right factor T that blocks share: a block's rows of the matrix are B T.

    T is applied once a pass, by the caller, so workers only see plain matrices. One that works
    unbound says how many bytes it is as ``nbytes``. Workers can then expand its blocks to entries.
    """

    def bind(self, runner: Runner) -> "Basis":
        """A basis for repeated use on this runner."""

    def forward(self, x: Array) -> Array:
        """T x."""

    def adjoint(self, z: Array) -> Array:
        """Tᴴ z. May overwrite ``z``."""


class Source(ABC):
    """Anything that can produce a range of its rows."""

    shape: tuple[int, int]
    dtype: DType
    #: Ranges that start and stop at multiples of this read nothing twice.
    granule: int = 1
    #: Whether its rows are in this process's temporary files. Each `part` then holds its own.
    spilled = False
    #: The user's name for what it computes, which another source may have too.
    version: str | None = None
    #: Facts for ``terasolve info``.
    notes: tuple[tuple[str, str], ...] = ()
    #: The names and coordinates of its dimensions, if its file has any.
    labels = MatrixLabels()

    @abstractmethod
    def read(self, start: int, stop: int) -> Rows:
        """Rows ``start`` up to ``stop``."""

    def bytes_in(self, start: int, stop: int) -> int:
        """The loaded size of a range of rows."""
        return (stop - start) * self.shape[1] * self.dtype.itemsize

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        """Of a range of rows, as in `Block.fingerprint`."""
        return None

    def breaks(self, rows: Array, most_bytes: int) -> Array:
        """Where to cut a rising list of wanted rows, so that each run is worth one `read`.

        A short gap is read through, as long as a run stays within about ``most_bytes``.
        """
        row_bytes = max(1, self.bytes_in(0, self.shape[0]) // self.shape[0])
        granules = rows // self.granule
        far = (np.diff(granules) - 1) * self.granule * row_bytes > _GAP_BYTES
        step = max(1, max(most_bytes, _GAP_BYTES) // (self.granule * row_bytes))
        return np.flatnonzero(far | (np.diff(granules // step) > 0)) + 1

    def files(self, location: Location) -> dict[str, str]:
        """The stamps of the files that hold the rows, of those at the location it was opened at."""
        return location.stamps()

    def part(self, start: int, stop: int) -> tuple["Source", int]:
        """The least that must travel to read this range, and the range's first row in it."""
        return self, start

    def __getstate__(self) -> dict[str, object]:
        # A source travels with each of its blocks, and no worker needs a label for every row.
        return {name: value for name, value in vars(self).items() if name != "labels"}


@dataclass(frozen=True)
class RowRange(Block):
    """A range of a source's rows."""

    source: Source
    start: int
    stop: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.stop - self.start, self.source.shape[1]

    @property
    def nbytes(self) -> int:
        return self.source.bytes_in(self.start, self.stop)

    def load(self) -> Rows:
        return self.source.read(self.start, self.stop)

    def fingerprint(self, stamps: Stamps) -> str | None:
        return self.source.fingerprint(self.start, self.stop, stamps)

    def split(self, most_bytes: int) -> list[Block]:
        rows = self.shape[0]
        if self.nbytes <= most_bytes or rows == 1:
            return [self]
        step = max(1, rows * most_bytes // self.nbytes)
        if step >= self.source.granule:
            step -= step % self.source.granule
        else:
            step = -(-rows // -(-rows // step))
        parts = (self.cut(span.start, span.stop) for span in spans(rows, step))
        return [block for part in parts for block in part.split(most_bytes)]

    def cut(self, start: int, stop: int) -> Block:
        return replace(self, start=self.start + start, stop=self.start + stop)

    def __reduce__(self) -> tuple[type[Self], tuple[Source, int, int]]:
        source, start = self.source.part(self.start, self.stop)
        return type(self), (source, start, start + self.shape[0])


#: Large enough that a task's fixed cost vanishes, small enough to stream.
TARGET_BYTES = 64 << 20
#: Smaller matrices get smaller blocks, to share them out. The steps are few and far apart, so that
#: a matrix that grows keeps its blocks, and the finished work on them.
_SMALLER_TARGETS = {100_000_000: 2 << 20, 900_000_000: 16 << 20}


def row_ranges(source: Source, rows: int | None = None) -> list[Block]:
    """A source as blocks. The cut does not depend on the workers, so results do not either."""
    height = source.shape[0]
    if rows is None:
        total = max(source.bytes_in(0, height), 1)
        target = next(
            (size for most, size in _SMALLER_TARGETS.items() if total < most), TARGET_BYTES
        )
        granules = max(1, height * target // total // source.granule)
        rows = source.granule << granules.bit_length() - 1
    return [RowRange(source, span.start, span.stop) for span in spans(height, rows)]


def load_finite(block: Block, first_row: int) -> Rows:
    """Load a block that starts at this row of its matrix, and refuse NaN and infinity."""
    rows = block.load()
    bad = rows.first_nonfinite()
    if bad is not None:
        raise TerasolveError(
            f"Row {first_row + bad} of the matrix (counting from 0) holds NaN or infinity, or a "
            "value that is marked as missing. Mend that row, or drop it and its datum."
        )
    return rows
