"""One pass over the row blocks: forward, adjoint, or both in a single visit to each block."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve.arrays import Array, DType, double_dtype, real_dtype, spans
from terasolve.cluster.deal import Deal
from terasolve.cluster.runner import Runner, Workplace
from terasolve.operators.block import Basis, Rows
from terasolve.operators.shares import (
    WORTH_THREADS,
    Outcome,
    Placed,
    Request,
    Scale,
    Share,
    Shelf,
    multiply,
    visit,
)
from terasolve.operators.tables import Charge

__all__ = ["Along", "Passes", "Placed", "Scale", "bytes_a_vector", "multiply", "whole_registers"]

_UNWATCHED = Workplace(1, lambda: None)
#: A streamed share is taken in up to so many pieces, which idle workers can take over. Each has
#: at least so many bytes, and so many blocks a thread, that its start and end cost little.
_PIECES, _PIECE_BYTES, _PIECE_BLOCKS = 16, 512 << 20, 16


@dataclass(frozen=True)
class Along:
    """Work on each loaded block that a pass does beside its products, to save a pass of its own."""

    #: Runs on the workers, and gives an array with a row for each row of the block.
    function: Callable[[Rows], Array]
    #: Is given all of those rows as one array, in the caller.
    keep: Callable[[Array], None]


class Passes:
    """A matrix made ready for repeated passes on a runner.

    Each worker is dealt consecutive blocks, and keeps as many of them loaded as the share
    ``resident`` of its spare memory holds, for as long as this object lives. They are dealt again
    when workers come, go or lag.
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
        self._placed, self._workers = list(placed), runner.workers
        #: The length of the vectors that a worker holds for one column of a pass.
        self._width = sum({item.basis: item.block.shape[1] for item in placed}.values())
        self._deal: Deal[Any] = Deal([item.block.nbytes + 1 for item in placed])
        even = self._deal.cut([1.0] * runner.workers)
        #: The bytes of the largest share at first, and how many a worker may keep loaded.
        self.share_bytes: int = max(map(self._bytes, even))
        self._largest = self.share_bytes
        if resident:
            resident = self.share_that_may_stay(resident)
        self._in_memory, self._most = resident is None, int((resident or 0) * runner.spare)
        self.resident: int = (
            self.share_bytes
            if resident is None
            else runner.reserve(self.share_bytes, resident, self)
        )
        if self.resident < self.share_bytes:
            blocks = len(placed) / runner.workers
            piece = max(1 / _PIECES, _PIECE_BYTES / self.share_bytes) * blocks
            threads = runner.budget.threads
            self._deal.stride = threads * max(_PIECE_BLOCKS, int(piece / threads) + 1)
        (self._shelf,) = runner.place([Shelf()])
        self._hands: dict[tuple[int, int], Any] = {}
        #: The most bytes that a row of a pass's vectors has had.
        self._widest_seen = 0
        lone = runner is runner.here and list(bases) == [None]
        #: A matrix so small that handing out a pass would take as long as making it.
        self._tiny = lone and self.share_bytes <= min(self.resident, WORTH_THREADS)
        #: What keeps the matrix's tables counted in the budget while these passes live.
        self.charge: Charge | None = None
        self._order: Array | None = None
        self._along: Along | None = None

    def share_that_may_stay(self, wanted: float) -> float:
        """As much of this share of the spare memory as leaves room for a pass with one vector."""
        runner = self.runner
        each = bytes_a_vector(self.shape, self._width, double_dtype(self.dtype), runner)[runner]
        return min(wanted, max(0.0, 1 - 1.05 * each / max(runner.spare, 1)))

    def reorder(self, order: Array) -> None:
        """From now on, take row i of the passes so far for row ``order[i]`` of the matrix."""
        self._order = order if self._order is None else order[self._order]
        self._tiny = False

    def take_along(self, along: Along) -> None:
        """Do this work too in the next pass."""
        self._along = along

    def widest(self, vectors: int, dtype: DType) -> int:
        """How many of these vectors to take through one pass, so that they fit the budget."""
        batch = vectors
        for runner, each in bytes_a_vector(self.shape, self._width, dtype, self.runner).items():
            # After a loss, loaded blocks make way for one vector.
            if each > runner.spare + (self.resident if runner.workers < self._workers else 0):
                raise runner.budget.refuse("A pass with one vector", each, runner.spare)
            batch = min(batch, max(1, runner.spare // each))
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
        if self._tiny and plain and self.count and self._along is None:
            self.count += 1
            request = Request([np.ascontiguousarray(x)], adjoint=True)
            rows = range(self.shape[0])
            share = Share(slice(None), self.share_bytes, scale, None, rows, self.resident)
            done = visit(request, self._shelf, self._placed, share, _UNWATCHED)
            return done.rows[0], done.sums[0]
        return self._run(x, scale, offset, adjoint=True)

    def _run(
        self, x: Array | None, scale: Scale, offset: Array | None, *, adjoint: bool
    ) -> tuple[Array, Array]:
        given = [v for v in (x, offset) if v is not None]
        dtype, count = np.result_type(self.dtype, *(v.dtype for v in given)), given[0].shape[1]
        del given
        here = self.runner.here
        here.budget.make_room(count * bytes_a_vector(self.shape, self._width, dtype, here)[here])
        # Fewer workers have more rows each, and so room for fewer vectors than was planned.
        fewer = self.runner.count_workers() < self._workers
        if fewer and count > 1 and (batch := self.widest(count, dtype)) < count:
            parts = [
                self._run(_columns(x, b), _columns(scale, b), _columns(offset, b), adjoint=adjoint)
                for b in spans(count, batch)
            ]
            return np.hstack([r for r, _ in parts]), np.hstack([z for _, z in parts])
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
        if self._order is not None:
            scale = scale[self._order] if isinstance(scale, np.ndarray) else scale
            offset = None if offset is None else offset[self._order]
        self.count += 1
        along, self._along = self._along, None
        request = Request(coefficients, adjoint, None if along is None else along.function)
        result = self._visit_all(request, scale, offset, count * dtype.itemsize)
        del request, coefficients, x
        if self.count == 1 or (result.read and not self._in_memory):
            self._unchanged()
        if along is not None:
            along.keep(self._joined(result.along))
        r = self._joined(result.rows).view(dtype)
        z = np.empty((0, r.shape[1]), working)
        for index in list(result.sums):
            basis, total = self._bases[index], result.sums.pop(index)
            term = total if basis is None else basis.adjoint(np.require(total, requirements="W"))
            z = z + term if z.size else term
        return r, np.require(z, requirements=["C", "W"]).view(dtype) if adjoint else z

    def _joined(self, pieces: dict[int, Array]) -> Array:
        """Pieces by their first rows as one array, in the order of the matrix's rows."""
        joined = np.concatenate([pieces[start] for start in sorted(pieces)])
        if self._order is not None:
            joined[self._order] = joined.copy()
        return joined

    def _visit_all(
        self, request: Request, scale: Scale, offset: Array | None, entry: int
    ) -> Outcome:
        self._widest_seen = max(self._widest_seen, entry)
        earlier, self._hands = self._hands, {}

        def arguments(span: slice, hand: slice) -> Sequence[Any]:
            rows, key = self._rows(span), (hand.start, hand.stop)
            if hand.start <= span.start < span.stop <= hand.stop:
                # A worker is sent the list of its blocks once for each deal.
                listed = self._hands.get(key) or earlier.get(key)
                listed = self._hands[key] = listed or self.runner.place([self._placed[hand]])[0]
                within = slice(span.start - hand.start, span.stop - hand.start)
            else:
                listed, within = self._placed[span], slice(None)
            part = slice(rows.start, rows.stop)
            share = Share(
                within,
                self._bytes(span),
                scale[part] if isinstance(scale, np.ndarray) else scale,
                None if offset is None else offset[part],
                self._rows(hand),
                self._room_for(self._bytes(hand), entry),
            )
            return self._shelf, listed, share

        return self.runner.spread(visit, self._deal, request, arguments, "pass", len(self._placed))

    def _room_for(self, nbytes: int, entry: int) -> int:
        """What a worker may keep of so many bytes, beside vectors of ``entry`` bytes a row.

        A share that has grown gets more room, as far as ``resident`` and the vectors allow.
        """
        runner, fewer = self.runner, self.runner.workers < self._workers
        if nbytes <= self._largest and not fewer:
            return self.resident
        each = bytes_a_vector(self.shape, self._width, np.dtype("u1"), runner)[runner]
        if nbytes > self._largest:
            self._largest, free = nbytes, runner.spare - self._widest_seen * each
            wanted = min(min(nbytes, self._most) - self.resident, free // 2)
            self.resident += runner.reserve(max(0, wanted), 1.0, self)
        return max(0, self.resident - max(0, entry * each - runner.spare))

    def _bytes(self, span: slice) -> int:
        return int(self._deal.size(span) - (span.stop - span.start))

    def _rows(self, span: slice) -> range:
        if span.start == span.stop:
            return range(0)
        return range(self._placed[span.start].start, self._placed[span.stop - 1].stop)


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


def _columns(values: Any, batch: slice) -> Any:
    """Of an array with a column for each vector. Anything else holds for all of them."""
    return values[:, batch] if isinstance(values, np.ndarray) and values.shape[1] > 1 else values
