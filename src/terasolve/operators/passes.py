"""One pass over the row blocks: forward, adjoint, or both in a single visit to each block."""

import itertools
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, aligned_empty, aligned_zeros, real_dtype
from terasolve.cluster.runner import Runner, Workplace
from terasolve.cluster.threads import in_lanes, read_ahead
from terasolve.operators.block import Basis, Block, Rows, load_finite

#: A factor for each row, as an (m, 1) or (m, l) array, or one for all.
Scale: TypeAlias = Array | float | None

#: Below this many bytes of blocks times vectors, starting threads costs more than it saves.
_WORTH_THREADS = 8 << 20
_UNWATCHED = Workplace(1, lambda: None)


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


class Passes:
    """A matrix made ready for repeated passes on a runner.

    Each worker gets a share of consecutive blocks once, and keeps as many of them loaded as the
    share ``resident`` of its spare memory holds, for as long as this object lives.
    ``unchanged`` is called after each pass that has read its source.
    """

    def __init__(
        self,
        placed: Sequence[Placed],
        bases: Sequence[Basis | None],
        shape: tuple[int, int],
        dtype: DType,
        runner: Runner,
        resident: float | None,
        unchanged: Callable[[], None] = lambda: None,
    ) -> None:
        self._unchanged = unchanged
        self.shape, self.dtype, self.runner = shape, dtype, runner
        #: Passes made so far.
        self.count = 0
        self._bases = bases
        self._blocks = len(placed)
        #: The length of the vectors that a worker holds for one column of a pass.
        self._width = sum({item.basis: item.block.shape[1] for item in placed}.values())
        dealt = _deal(placed, runner.workers)
        #: The bytes of the largest share, and how many of them may stay loaded.
        self.share_bytes = max(sum(item.block.nbytes for item in blocks) for blocks in dealt)
        self.resident = (
            self.share_bytes
            if resident is None
            else runner.reserve(self.share_bytes, resident, self)
        )
        shares = [_Share(blocks, self.resident) for blocks in dealt]
        self._rows = [slice(share.blocks[0].start, share.blocks[-1].stop) for share in shares]
        self._shares = runner.place(shares)
        lone = runner is runner.here and list(bases) == [None]
        #: A matrix so small that handing out a pass would take as long as making it.
        self._tiny = lone and self.share_bytes <= min(self.resident, _WORTH_THREADS)

    def widest(self, vectors: int, dtype: DType) -> int:
        """How many of these vectors to take through one pass, so that they fit the budget."""
        batch = vectors
        for runner, each in bytes_a_vector(self.shape, self._width, dtype, self.runner).items():
            if each > runner.spare:
                raise runner.budget.refuse("A pass with one vector", each, runner.spare)
            batch = min(batch, runner.spare // each)
        return batch if batch == vectors else whole_registers(batch)

    def forward(self, x: Array, *, scale: Scale = None) -> Array:
        """scale · A x, for x of shape (n, l)."""
        return self._run(x, scale, None, adjoint=False)[0]

    def adjoint(self, y: Array) -> Array:
        """Aᴴ y, for y of shape (m, l)."""
        return self._run(None, None, -y, adjoint=True)[1]

    def fused(
        self, x: Array, *, scale: Scale = None, offset: Array | None = None
    ) -> tuple[Array, Array]:
        """r = scale · A x − offset, and Aᴴ (scale · r), reading each block once."""
        plain = x.shape[1] == 1 and x.dtype == self.dtype and offset is None
        if self._tiny and plain and self.count:
            self.count += 1
            request = _Request([np.ascontiguousarray(x)], adjoint=True)
            done = _visit(self._shares[0], request, (scale, None), _UNWATCHED)
            return done.rows[0], done.sums[0]
        return self._run(x, scale, offset, adjoint=True)

    def _run(
        self, x: Array | None, scale: Scale, offset: Array | None, *, adjoint: bool
    ) -> tuple[Array, Array]:
        dtype = np.result_type(self.dtype, *(v.dtype for v in (x, offset) if v is not None))
        # A real matrix sees a complex vector as two real ones.
        working = dtype if self.dtype.kind == "c" else real_dtype(dtype)
        x, offset = (
            None if v is None else np.ascontiguousarray(v, dtype).view(working) for v in (x, offset)
        )
        if isinstance(scale, np.ndarray) and scale.shape[1] > 1 and working != dtype:
            scale = np.repeat(scale, 2, axis=1)
        coefficients = None
        if x is not None:
            coefficients = [x if basis is None else basis.forward(x) for basis in self._bases]
        own = [
            (scale[rows] if isinstance(scale, np.ndarray) else scale, _rows_of(offset, rows))
            for rows in self._rows
        ]
        self.count += 1
        request = _Request(coefficients, adjoint)
        result = self.runner.fold(_visit, self._shares, request, own, "pass", self._blocks)
        del request, coefficients, x
        if self.count == 1 or self.resident < self.share_bytes:
            self._unchanged()
        r = np.concatenate(result.rows).view(dtype)
        z = np.empty((0, r.shape[1]), working)
        for index in list(result.sums):
            basis, total = self._bases[index], result.sums.pop(index)
            term = total if basis is None else basis.adjoint(np.require(total, requirements="W"))
            z = z + term if z.size else term
        return r, np.require(z, requirements=["C", "W"]).view(dtype) if adjoint else z


def whole_registers(vectors: int) -> int:
    """As many of these vectors as fill whole vector registers, if they fill any."""
    return vectors - vectors % (16 if vectors >= 16 else 8 if vectors >= 8 else 1)


def bytes_a_vector(
    shape: tuple[int, int], width: int, dtype: DType, runner: Runner
) -> dict[Runner, int]:
    """What each vector of a pass takes on a worker and in the caller, if blocks are so wide."""
    wide, tall = max(shape[1], width) * dtype.itemsize, 3 * shape[0] * dtype.itemsize
    # x, a sum for each thread, and another worker's sum and their total; r, and an offset.
    copies = runner.budget.threads + (1 if runner.workers <= 2 else 3)
    worker = copies * wide + tall // runner.workers
    if runner is runner.here:
        return {runner: worker + wide}
    # x and its coefficients, and then x, two workers' sums and their total.
    return {runner: worker, runner.here: 4 * wide + tall}


def _rows_of(array: Array | None, rows: slice) -> Array | None:
    return None if array is None else array[rows]


def _deal(placed: Sequence[Placed], workers: int) -> list[list[Placed]]:
    """Consecutive blocks for each worker, about equal in bytes."""
    sizes = np.array([item.block.nbytes + 1 for item in placed], dtype=float)
    owners = ((np.cumsum(sizes) - sizes / 2) * workers / sizes.sum()).astype(int)
    groups = itertools.groupby(zip(owners, placed, strict=True), key=lambda pair: pair[0])
    return [[item for _, item in group] for _, group in groups]


class _Share:
    """One worker's blocks, with those that it keeps loaded."""

    def __init__(self, blocks: Sequence[Placed], room: int) -> None:
        self.blocks, self.room = blocks, room
        self.nbytes = sum(item.block.nbytes for item in blocks)
        self._kept: dict[int, Rows] = {}
        self._used = 0
        self._lock = threading.Lock()

    def loaded(self, blocks: Sequence[Placed]) -> Iterator[Rows]:
        if all(item.start in self._kept for item in blocks):
            return (self._kept[item.start] for item in blocks)
        return read_ahead(self._load, blocks)

    def _load(self, item: Placed) -> Rows:
        rows = self._kept.get(item.start)
        if rows is None:
            rows = item.load()
            with self._lock:
                if self._used + rows.nbytes <= self.room:
                    self._used += rows.nbytes
                    self._kept[item.start] = rows
        return rows

    def __reduce__(self) -> tuple[Any, ...]:
        return _Share, (self.blocks, self.room)


@dataclass(frozen=True)
class _Request:
    """What every worker needs for a pass: x in each basis, and whether to apply the adjoint."""

    coefficients: list[Array] | None
    adjoint: bool


@dataclass(frozen=True)
class _Outcome:
    """Consecutive pieces of r, and the adjoint's sum in each basis."""

    rows: list[Array]
    sums: dict[int, Array]

    def merged(self, later: "_Outcome") -> "_Outcome":
        both = {i: total + later.sums[i] for i, total in self.sums.items() if i in later.sums}
        return _Outcome(self.rows + later.rows, self.sums | later.sums | both)


def _visit(
    share: _Share, request: _Request, own: tuple[Scale, Array | None], workplace: Workplace
) -> _Outcome:
    """A worker's part of a pass. Its threads' sums are added here, before anything travels."""
    scale, offset = own
    like = offset if request.coefficients is None else request.coefficients[0]
    assert like is not None
    first, vectors = share.blocks[0].start, like.shape[1]
    r = np.zeros((share.blocks[-1].stop - first, vectors), like.dtype)
    if offset is not None:
        r -= offset
    given = request.coefficients
    # One vector is read in windows, each of which should be one cache line.
    if given is not None and vectors == 1 and share.nbytes > max(_WORTH_THREADS, 4 * like.nbytes):
        given = list(map(_aligned, given))

    def lane(blocks: Sequence[Placed], abandoned: Callable[[], bool]) -> dict[int, Array]:
        sums: dict[int, Array] = {}
        for item, loaded in zip(blocks, share.loaded(blocks), strict=True):
            rows = slice(item.start - first, item.stop - first)
            factor = scale[rows] if isinstance(scale, np.ndarray) else scale
            x = None if given is None else given[item.basis]
            if request.adjoint and item.basis not in sums:
                sums[item.basis] = aligned_zeros((loaded.shape[1] * vectors,), r.dtype).reshape(
                    -1, vectors
                )
            multiply(loaded, x, factor, r[rows], sums.get(item.basis))
            workplace.tick()
            if abandoned():
                break
        return sums

    threads = workplace.threads if share.nbytes * vectors > _WORTH_THREADS else 1
    totals, *others = in_lanes(lane, share.blocks, threads)
    for sums in others:
        for index, total in sums.items():
            if index in totals:
                totals[index] += total
            else:
                totals[index] = total
    return _Outcome([r], totals)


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
