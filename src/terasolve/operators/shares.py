"""One worker's part of a pass: the blocks that it keeps loaded, and their products."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from terasolve.arrays import Array, aligned_empty, aligned_zeros
from terasolve.cluster.runner import Workplace
from terasolve.cluster.threads import in_lanes, read_ahead
from terasolve.operators.block import Block, Rows, load_finite

#: A factor for each row, as an (m, 1) or (m, l) array, or one for all.
Scale: TypeAlias = Array | float | None

#: Below this many bytes of blocks times vectors, starting threads costs more than it saves.
WORTH_THREADS = 8 << 20


@dataclass(frozen=True)
class Placed:
    """A block, where it starts in its matrix, and the number of its basis."""

    block: Block
    start: int
    basis: int

    @property
    def stop(self) -> int:
        return self.start + self.block.shape[0]

    def load(self) -> Rows:
        return load_finite(self.block, self.start)


@dataclass(frozen=True)
class Request:
    """What every worker needs for a pass: x in each basis, and whether to apply the adjoint."""

    coefficients: list[Array] | None
    adjoint: bool
    #: A function of loaded rows that is wanted for every block too, with a result for each row.
    along: Callable[[Rows], Array] | None = None


@dataclass(frozen=True)
class Share:
    """The ``span`` of a list of blocks that one task takes, and the factors for its rows."""

    span: slice
    nbytes: int
    scale: Scale
    offset: Array | None
    #: The rows that the worker was dealt, and how many bytes of them it may keep loaded.
    hand: range
    room: int


@dataclass(frozen=True)
class Outcome:
    """Pieces of r by their first rows, and the adjoint's sum in each basis."""

    rows: dict[int, Array]
    sums: dict[int, Array]
    #: Whether any block had to be loaded.
    read: bool
    #: The results of the request's ``along``, by their first rows.
    along: dict[int, Array]

    def merged(self, later: "Outcome") -> "Outcome":
        both = {i: total + later.sums[i] for i, total in self.sums.items() if i in later.sums}
        sums = self.sums | later.sums | both
        return Outcome(
            self.rows | later.rows, sums, self.read or later.read, self.along | later.along
        )


class Shelf:
    """The blocks that a worker keeps loaded. It has one for a matrix, whatever it is dealt."""

    def __init__(self) -> None:
        self.loads = 0
        self._kept: dict[int, Rows] = {}
        self._hand, self._room, self._used = range(0), 0, 0
        self._lock = threading.Lock()

    def keep_only(self, hand: range, room: int) -> None:
        with self._lock:
            if hand != self._hand:
                self._kept = {start: rows for start, rows in self._kept.items() if start in hand}
                self._used = sum(rows.nbytes for rows in self._kept.values())
            while self._used > room:
                self._used -= self._kept.popitem()[1].nbytes
            self._hand, self._room = hand, room

    def loaded(self, blocks: Sequence[Placed]) -> Iterator[Rows]:
        with suppress(KeyError):
            return iter([self._kept[item.start] for item in blocks])
        return read_ahead(self._load, blocks)

    def _load(self, item: Placed) -> Rows:
        rows = self._kept.get(item.start)
        if rows is None:
            rows = item.load()
            with self._lock:
                self.loads += 1
                if item.start in self._hand and self._used + rows.nbytes <= self._room:
                    self._used += rows.nbytes
                    self._kept[item.start] = rows
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        return Shelf, ()


def visit(
    request: Request, shelf: Shelf, listed: Sequence[Placed], share: Share, workplace: Workplace
) -> Outcome:
    """The threads' sums are added here, before anything travels."""
    shelf.keep_only(share.hand, share.room)
    own, scale, offset, loads = listed[share.span], share.scale, share.offset, shelf.loads
    like = offset if request.coefficients is None else request.coefficients[0]
    assert like is not None
    first, vectors = own[0].start, like.shape[1]
    r = np.zeros((own[-1].stop - first, vectors), like.dtype)
    if offset is not None:
        r -= offset
    given = request.coefficients
    # One vector is read in windows, each of which should be one cache line.
    if given is not None and vectors == 1 and share.nbytes > max(WORTH_THREADS, 4 * like.nbytes):
        given = list(map(_aligned, given))

    along: dict[int, Array] = {}

    def lane(blocks: Sequence[Placed], abandoned: Callable[[], bool]) -> dict[int, Array]:
        sums: dict[int, Array] = {}
        for item, loaded in zip(blocks, shelf.loaded(blocks), strict=True):
            rows = slice(item.start - first, item.stop - first)
            factor = scale[rows] if isinstance(scale, np.ndarray) else scale
            x = None if given is None else given[item.basis]
            if request.adjoint and item.basis not in sums:
                sums[item.basis] = aligned_zeros((loaded.shape[1] * vectors,), r.dtype).reshape(
                    -1, vectors
                )
            multiply(loaded, x, factor, r[rows], sums.get(item.basis))
            if request.along is not None:
                along[item.start] = request.along(loaded)
            workplace.tick()
            if abandoned():
                break
        return sums

    threads = workplace.threads if share.nbytes * vectors > WORTH_THREADS else 1
    totals, *others = in_lanes(lane, own, threads)
    for sums in others:
        for index, total in sums.items():
            if index in totals:
                totals[index] += total
            else:
                totals[index] = total
    return Outcome({first: r}, totals, shelf.loads > loads, along)


def _aligned(vector: Array) -> Array:
    copy = aligned_empty((vector.size,), vector.dtype).reshape(vector.shape)
    copy[:] = vector
    return copy


def multiply(block: Rows, x: Array | None, scale: Scale, y: Array, total: Array | None) -> None:
    """y += scale · B x, and total += Bᴴ (scale · y), as far as they are given.

    Rows that have a method ``both_ways`` do both for one vector while each row is in cache.
    """
    both_ways = getattr(block, "both_ways", None)
    if both_ways and y.shape[1] == 1 and x is not None and total is not None:
        factors = (
            scale
            if isinstance(scale, np.ndarray)
            else np.full(y.shape, 1.0 if scale is None else scale)
        )
        both_ways(x, factors, y, total)
        return
    if x is not None:
        product = block.forward(x)
        y += product if scale is None else product * scale
    if total is not None:
        block.add_adjoint(y if scale is None else (y * scale).astype(y.dtype, copy=False), total)
