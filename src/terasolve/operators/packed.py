"""Rows of whole multiples of a step, multiplied as they lie: about two bytes a coefficient.

A row is cut into windows of eight columns. Each window that holds a coefficient has a 16-bit word:
a mask of its columns, a bit for whether its numbers take two bytes or one, and seven bits for how
many windows on it lies. A word with an empty mask only moves on, by 128 windows times its high
byte. The numbers follow each other in a stream of bytes, each plus 2⁷ or 2¹⁵. A complex
coefficient is two neighbouring real ones.

Kept coefficients come in clusters, so one vector operation on a window serves several of them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, aligned_empty, aligned_zeros, kernel, real_dtype, spans
from terasolve.operators.simd import gather, scatter
from terasolve.operators.sparse import SparseRows, tile_columns
from terasolve.operators.windows import (
    AHEAD,
    PATTERNS,
    READ,
    WIDE,
    WINDOW,
    add_multiple,
    dot,
    list_entries,
)

Packed: TypeAlias = tuple[Array, Array, Array, int]

#: The largest zigzag number that can be packed.
LARGEST = 2**16 - 1
#: The numbers of columns that can be packed: a whole window, and places that fit 32 bits.
WIDTHS = range(WINDOW, 2**31)
#: Up to this many vectors go one by one, if the rows outweigh the copy of each.
_FEW_VECTORS = 3
#: Coefficients that are packed at a time, or unpacked for several complex vectors.
_SLAB = 1 << 18
#: Rows go through the tiles together, as many as keep their own vectors in cache, or this many.
_LEAST_ROWS, _TALL_BYTES = 2048, 1 << 19
#: Unpacking makes a visit to a row dearer, so a tile holds at least so many of its entries.
_LEAST_ENTRIES = 32
_PADDING = np.zeros(READ, np.uint8)


@dataclass(frozen=True)
class PackedRows:
    """Sparse rows in the form that the module describes."""

    #: For each row and the end, int64: the words, bytes and real numbers before it.
    starts: Array
    #: Both go on for `READ` items after the last row.
    words: Array
    stream: Array
    steps: Array
    #: Coefficients too large to pack, which are 0 in the stream.
    rest: SparseRows

    @classmethod
    def of(
        cls, gaps: Array, folded: Array, indptr: Array, steps: Array, rest: SparseRows
    ) -> "PackedRows":
        """From the arrays of a stored block, with no number over `LARGEST`."""
        if gaps.size > _SLAB and steps.size > 1:
            # By halves, which bounds the scratch space.
            halves = []
            for rows in spans(steps.size, -(-steps.size // 2)):
                ends = indptr[rows.start : rows.stop + 1]
                own = slice(ends[0], ends[-1])
                halves.append(
                    cls.of(gaps[own], folded[own], ends - ends[0], steps[rows], rest[rows])
                )
            return cls.joined(halves)
        parts = 2 if rest.data.dtype.kind == "c" else 1
        gaps, width = gaps.astype(np.uint32), parts * rest.columns
        if parts == 2:
            later = np.ones(gaps.size + 1, np.uint32)
            later[indptr] = 0
            gaps = np.column_stack([2 * gaps - later[:-1], np.ones_like(gaps)]).ravel()
        starts = np.zeros((indptr.size, 3), np.int64)
        starts[:, 2] = parts * indptr
        # The longest move is 255 · 128 windows, and a shorter one may come with every window.
        words = np.empty(2 * gaps.size + steps.size * (width // (255 * 128 * WINDOW)), np.uint16)
        stream = np.empty(2 * gaps.size + 1, np.uint8)
        scratch = np.empty((2, np.diff(starts[:, 2]).max(initial=0) + 1), np.int64)
        _pack(gaps, folded.astype(np.uint16).ravel(), width, starts, words, stream, scratch)
        stream = np.concatenate([stream[: starts[-1, 1]], _PADDING])
        words = np.concatenate([words[: starts[-1, 0]], _PADDING])
        return cls(starts, words, stream, steps.astype(float), rest)

    @classmethod
    def joined(cls, parts: Sequence["PackedRows"]) -> "PackedRows":
        """One below the other."""
        sizes = [np.zeros((1, 3), np.int64), *(np.diff(part.starts, axis=0) for part in parts)]
        return cls(
            np.concatenate(sizes).cumsum(axis=0),
            np.concatenate([*(part.words[:-READ] for part in parts), _PADDING]),
            np.concatenate([*(part.stream[:-READ] for part in parts), _PADDING]),
            np.concatenate([part.steps for part in parts]),
            SparseRows.joined([part.rest for part in parts]),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.rest.shape

    @property
    def nbytes(self) -> int:
        return sum(a.nbytes for a in (self.starts, self.words, self.stream, self.steps, self.rest))

    def __getitem__(self, rows: slice) -> "PackedRows":
        """A view of consecutive rows."""
        starts = self.starts[rows.start : rows.stop + 1]
        first, last = starts[0], starts[-1]
        words, stream = (
            self.words[first[0] : last[0] + READ],
            self.stream[first[1] : last[1] + READ],
        )
        return PackedRows(starts - first, words, stream, self.steps[rows], self.rest[rows])

    def first_nonfinite(self) -> int | None:
        finite = np.isfinite(self.steps)
        return self.rest.first_nonfinite() if finite.all() else int(finite.argmin())

    def forward(self, x: Array) -> Array:
        y = aligned_zeros((self.shape[0], x.shape[1]), x.dtype)
        if self._one_by_one(x):
            y = np.ascontiguousarray(y.T)
            for vector, product in zip(x.T, y, strict=True):
                self._visit(np.ascontiguousarray(vector), np.ones(product.size), product, None)
            y = np.ascontiguousarray(y.T)
        elif self._complex:
            for rows, slab in self._slabs():
                y[rows] = slab.forward(x)
        else:
            self._in_tiles(x, y, adjoint=False)
        return y + self.rest.forward(x) if self.rest.data.size else y

    def add_adjoint(self, y: Array, total: Array) -> None:
        if y.shape[1] == 1:
            self._visit(None, np.ones(len(y)), y.flatten(), total.reshape(-1))
        elif self._one_by_one(y):
            for vector, column in zip(y.T, total.T, strict=True):
                sums = np.ascontiguousarray(column)
                self._visit(None, np.ones(len(y)), vector.copy(), sums)
                column[:] = sums
        elif self._complex:
            for rows, slab in self._slabs():
                slab.add_adjoint(y[rows], total)
        else:
            self._in_tiles(total, y, adjoint=True)
        if self.rest.data.size:
            self.rest.add_adjoint(y, total)

    def both_ways(self, x: Array, scale: Array, y: Array, total: Array) -> None:
        """For one vector: y += scale · B x, then total += Bᴴ (scale · y), each row read once."""
        if self.rest.data.size:
            y += scale * self.rest.forward(x)
        self._visit(x.ravel(), scale.astype(float).ravel(), y.ravel(), total.ravel())
        if self.rest.data.size:
            self.rest.add_adjoint((scale * y).astype(y.dtype), total)

    @property
    def _complex(self) -> bool:
        return bool(self.rest.data.dtype.kind == "c")

    @property
    def _real(self) -> DType:
        return real_dtype(self.rest.data.dtype)

    @property
    def _packed(self) -> Packed:
        width = self.shape[1] * (2 if self._complex else 1)
        return self.words, self.stream, PATTERNS, width - WINDOW

    def _longest(self, field: int) -> int:
        return int(np.diff(self.starts[:, field]).max(initial=0))

    def _one_by_one(self, vectors: Array) -> bool:
        heavy = self.starts[-1, 2] > 16 * self.shape[1]
        return bool(vectors.shape[1] <= (_FEW_VECTORS if heavy else 1))

    def _visit(self, x: Array | None, scale: Array, y: Array, z: Array | None) -> None:
        most = self._longest(0)
        kept = np.empty(most + READ, np.uint32), aligned_empty((most, WINDOW), self._real)
        # A vector that is not wanted is replaced by the other, which is in cache anyway.
        given = [vector for vector in (x, z) if vector is not None]
        vectors = given[0], scale, y, given[-1]
        _one_vector(
            self._packed, self.starts, self.steps, kept, *vectors, x is not None, z is not None
        )

    def _listing(self, count: int) -> tuple[Packed, Array, Array, Array, Array]:
        """What `list_entries` needs, with room for so many entries."""
        cursors = np.zeros((self.shape[0] + AHEAD, 4), np.int64)
        cursors[:-AHEAD, :2], cursors[:-AHEAD, 3] = self.starts[:-1, :2], self.starts[1:, 0]
        room = np.empty(count + WINDOW, self._real), np.empty(count + WINDOW, np.uint32)
        return self._packed, cursors, self.steps, *room

    def _in_tiles(self, wide: Array, tall: Array, *, adjoint: bool) -> None:
        for rows in spans(len(tall), max(_LEAST_ROWS, _TALL_BYTES // tall[:1].nbytes)):
            part = self[rows]
            tile = tile_columns(part.shape, int(part.starts[-1, 2]), wide, _LEAST_ENTRIES)
            listing = part._listing(part._longest(2))
            _many_vectors(*listing, tile // WINDOW + 1, wide, tall[rows], adjoint)

    def _slabs(self) -> Iterator[tuple[slice, SparseRows]]:
        """Complex rows without `rest`, unpacked a few at a time."""
        height = max(1, 2 * _SLAB * self.shape[0] // max(int(self.starts[-1, 2]), 1))
        for rows in spans(self.shape[0], height):
            slab = self[rows]
            count = int(slab.starts[-1, 2])
            *_, data, indices = listing = slab._listing(count)
            _unpack(*listing)
            entries = indices[:count:2] // 2, data[:count].view(self.rest.data.dtype)
            yield rows, SparseRows(slab.starts[:, 2] // 2, *entries, self.shape[1])


@kernel
def _pack(
    gaps: Array, folded: Array, width: int, starts: Array, words: Array, stream: Array, found: Array
) -> None:
    """Fill words, stream and the rest of starts, with few branches, since none is foreseeable."""
    windows, patterns = found[0], found[1]
    p = q = 0
    for i in range(len(starts) - 1):
        entries = range(np.uint64(starts[i, 2]), np.uint64(starts[i + 1, 2]))
        column, window, pattern, count = 0, -1, 0, 0
        for e in entries:
            column += gaps[e]
            fresh, window = column >> 3 != window, column >> 3
            pattern = pattern * (not fresh) | 1 << (column & 7) | WIDE * (folded[e] > 255)
            count += fresh
            windows[np.uint64(count)], patterns[np.uint64(count)] = window, pattern
        column, window, count = 0, -1, 0
        for e in entries:
            column += gaps[e]
            count, window = count + (column >> 3 != window), column >> 3
            wide, zigzag = patterns[np.uint64(count)] >> 8, np.int64(folded[e])
            biased = (zigzag >> 1 ^ -(zigzag & 1)) + (128 << 8 * wide)
            stream[np.uint64(q)], stream[np.uint64(q + 1)] = biased & 255, biased >> 8
            q += 1 + wide
        if WINDOW * window + WINDOW > width:
            patterns[count] = pattern & WIDE | (pattern & 255) << WINDOW * window + WINDOW - width
        windows[0] = 0
        for k in range(count):
            move = windows[k + 1] - windows[k]
            while move > 127:
                far = min(move >> 7, 255)
                words[p], move, p = far << 8, move - (far << 7), p + 1
            words[p], p = move << 9 | patterns[k + 1], p + 1
        starts[i + 1, 0], starts[i + 1, 1] = p, q


@kernel
def _one_vector(
    packed: Packed,
    starts: Array,
    steps: Array,
    kept: tuple[Array, Array],
    x: Array,
    scale: Array,
    y: Array,
    z: Array,
    forward: bool,
    adjoint: bool,
) -> None:
    """y += scale · B x if ``forward``, then z += Bᴴ (scale · y) if ``adjoint``."""
    for i in range(y.size):
        count = starts[i + 1, 0] - starts[i, 0]
        product = dot(x, packed, kept, (starts[i, 0], count, starts[i, 1]), steps[i])
        if forward:
            y[i] += scale[i] * product
        if adjoint:
            add_multiple(z, kept, count, scale[i] * y[i])


@kernel
def _many_vectors(
    packed: Packed,
    cursors: Array,
    steps: Array,
    data: Array,
    indices: Array,
    tile: int,
    wide: Array,
    tall: Array,
    adjoint: bool,
) -> None:
    """tall += B wide, or wide += Bᵀ tall, for real arrays, in tiles of so many windows."""
    for limit in range(tile, len(wide) // WINDOW + 1 + tile, tile):
        for i in range(steps.size):
            count = list_entries(data, indices, packed, cursors, (i, 0, limit), steps[i])
            if count and adjoint:
                scatter(tall[i], wide, indices, data, 0, count)
            elif count:
                gather(tall[i], wide, indices, data, 0, count)


@kernel
def _unpack(packed: Packed, cursors: Array, steps: Array, data: Array, indices: Array) -> None:
    count = 0
    for i in range(steps.size):
        count = list_entries(data, indices, packed, cursors, (i, count, 2**62), steps[i])
