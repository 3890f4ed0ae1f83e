"""Stored blocks from consecutive source blocks: choose a basis, then hold rows to ``tol``."""

import functools
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, Scratch, spans
from terasolve.compression.coder import (
    BATCH_ENTRIES,
    NONE,
    Coded,
    Coder,
    ExplicitRows,
    Space,
    entries_of,
    explicit,
    joined,
    taken,
)
from terasolve.compression.sampling import spread
from terasolve.compression.transform import DEPTH
from terasolve.compression.tree import TREE
from terasolve.compression.tree_coder import coder_for, tree_batch
from terasolve.operators.block import Rows
from terasolve.operators.passes import Placed
from terasolve.operators.row_sums import Ranges, sums_of
from terasolve.operators.sparse import index_dtype
from terasolve.operators.stored import SUMS_FRAME, encode_exact, encode_sparse
from terasolve.store.blocks import EncodedBlock

AUTO = "auto"
#: What "auto" tries, and a handicap on each one's size. Every wavelet in use costs a transform in
#: every later pass, so a block leaves the usual choice only for a clear gain.
_HANDICAPS = {NONE: 1.0, "cdf97": 1.1, "cdf53": 1.4, "haar": 1.4, DEPTH: 1.2, TREE: 1.05}
WAVELETS = [name for name in _HANDICAPS if name not in (DEPTH, TREE)]
#: The name under which a store keeps `BlockEncoder.rival`.
RIVAL = "rival"
#: Sparse rows thinner than this gain nothing from a transform, which smears every edge.
_THINNEST_FOR_WAVELETS = 0.002
#: With ``keep``, "auto" ranks the wavelets by their size at this error.
TRIAL_TOL = 0.01
#: Rows aim at this share of tol², so that the slack covers the odd row that overshoots.
_AIM = 0.95
#: No row may exceed this multiple of tol; the promise is 2.
_WORST_ROW = 1.5
_ATTEMPTS = 8


@dataclass(frozen=True)
class BlockEncoder:
    """The options of `compress`, as a function from source blocks to stored blocks."""

    space: Space
    wavelet: str
    tol: float | None
    keep: float | None
    #: ``tol`` is under what the source's precision can round to, so rows are stored as they are.
    exact: bool
    #: A stored block is closed once it would take this much to load.
    most_bytes: int
    #: The columns of each part of the space, over which a block keeps its source's exact sums.
    parts: Ranges
    #: The `size` of the sample's rows in wavelets. Rows that a learned basis stores in more than
    #: that are unlike the sample, and try wavelets too.
    rival: float = np.inf

    @functools.cached_property
    def _scratches(self) -> defaultdict[int, Scratch]:
        """One for each thread, kept from block to block."""
        return defaultdict(Scratch)

    def __call__(self, group: Sequence[Placed], loaded: Iterator[Rows]) -> Iterator[EncodedBlock]:
        rows, scratch = None, self._scratches[threading.get_ident()]
        pending: list[Placed] = []
        parts: list[Coded] = []
        sums: list[Array] = []
        source_bytes, entry_bytes = 0, self.space.dtype.itemsize + 4
        for items, piece in self._pieces(group, loaded):
            if self.exact:
                yield _exactly(piece)
                continue
            if rows is None:
                rows, parts = self._begin(piece, scratch)
            else:
                parts += rows.code(piece)
            pending += items
            sums.append(sums_of(piece, self.parts, self.space.dtype))
            source_bytes += piece.nbytes
            size = entry_bytes * sum(part.kept.places.size for part in parts)
            if items[-1] is not group[-1] and size < self.most_bytes:
                continue
            block = self._pack(Coded.joined(parts), rows.coder.wavelet)
            block = block.with_arrays(**{SUMS_FRAME: np.concatenate(sums)})
            if rows.failed or (self.wavelet == AUTO and block.nbytes > source_bytes + _OVERHEAD):
                yield from (
                    _exactly(explicit(earlier.load())) for earlier in pending[: -len(items)]
                )
                yield _exactly(piece)
            else:
                yield block.with_facts(source_bytes=source_bytes)
            pending, parts, sums, source_bytes, rows.failed = [], [], [], 0, False

    def _pieces(
        self, group: Sequence[Placed], loaded: Iterator[Rows]
    ) -> Iterator[tuple[Sequence[Placed], ExplicitRows]]:
        """Short blocks go through a tree together, since reading its matrices takes longest."""
        wanted = tree_batch(self.space) if self.space.tree else 1
        for span in spans(len(group), max(1, wanted // group[0].block.shape[0])):
            yield group[span], joined([explicit(next(loaded)) for _ in group[span]])

    def size(self, wavelet: str, rows: ExplicitRows, scratch: Scratch) -> float:
        """About the bytes that one of these rows would be stored in, with the handicap."""
        thin = entries_of(rows) < _THINNEST_FOR_WAVELETS * rows.shape[0] * self.space.layout.cells
        if thin and wavelet != NONE:
            return np.inf
        coder, budget = coder_for(self.space, wavelet, None, scratch), (self.tol or TRIAL_TOL) ** 2
        batches = (rows[span] for span in spans(rows.shape[0], coder.batch(rows)))
        return _size(wavelet, [coder.code(own, np.full(own.shape[0], budget)) for own in batches])

    def _begin(self, piece: ExplicitRows, scratch: Scratch) -> tuple["_Rows", list[Coded]]:
        """A group's first rows, in the basis that they choose for all of it."""

        def code(wavelet: str) -> tuple[_Rows, list[Coded]]:
            rows = _Rows(coder_for(self.space, wavelet, self.keep, scratch), self.tol)
            return rows, rows.code(piece)

        if self.wavelet != AUTO:
            return code(self.wavelet)
        learned = [TREE] if self.space.tree else [DEPTH] if self.space.layout.profiles else []
        first = code(*learned) if learned and self.keep is None else None
        if first and _size(learned[0], first[1]) < self.rival:
            return first
        trial = taken(
            piece, spread(piece.shape[0], max(2, BATCH_ENTRIES // self.space.layout.cells))
        )
        best = min(WAVELETS + learned, key=lambda wavelet: self.size(wavelet, trial, scratch))
        return first if first and [best] == learned else code(best)

    def _pack(self, coded: Coded, wavelet: str) -> EncodedBlock:
        kept = coded.kept
        block = encode_sparse(
            kept.counts,
            kept.places.astype(index_dtype(int(kept.places.max(initial=0)) + 1)),
            kept.whole if kept.whole.shape[1] == 2 else kept.whole[:, 0],
            kept.steps * coded.norms,
        )
        if wavelet == DEPTH:
            block = block.with_facts(reach=int(kept.places.max(initial=0)) + 1)
        return block.with_facts(
            wavelet=wavelet,
            squared_error=float(coded.errors.sum()),
            worst_error=float(coded.errors.max() ** 0.5),
        )


#: The records and headers of a block, which no encoding can save.
_OVERHEAD = 2048


class _Rows:
    """Holds the RMS error of one block's rows, so far, under ``tol``.

    Wavelets are not orthogonal, so a budget on coefficients only approximates the true error.
    Their ratio is learned from row to row, and rows that overshoot the slack are coded again.
    """

    def __init__(self, coder: Coder, tol: float | None) -> None:
        self.coder, self.allowed = coder, (tol or 0.0) ** 2
        self.gain, self.slack = {NONE: 1.0, TREE: 1.0, DEPTH: 1.08}.get(coder.wavelet, 1.15), 0.0
        #: Some row would not meet ``tol``, however fine its threshold.
        self.failed = False

    def code(self, rows: ExplicitRows) -> list[Coded]:
        batch = self.coder.batch(rows)
        return [self._code_batch(rows[span]) for span in spans(rows.shape[0], batch)]

    def _code_batch(self, rows: ExplicitRows) -> Coded:
        count = rows.shape[0]
        budgets = np.full(count, self.allowed * _stepped(_AIM / self.gain))
        coded = self.coder.code(rows, budgets)
        live = np.count_nonzero(coded.norms)
        if self.coder.keep is not None or not live:
            return coded
        measured = np.clip(coded.errors.sum() / (live * budgets[0]), 0.5, 20)
        self.gain += (measured - self.gain) * live / (live + 7)
        self.slack += live * self.allowed
        for attempt in range(1, _ATTEMPTS + 1):
            errors = coded.errors
            if errors.sum() <= self.slack and errors.max() <= _WORST_ROW**2 * self.allowed:
                break
            over = np.flatnonzero(errors > self.allowed)
            budgets[over] *= _stepped(_AIM**attempt**2 * self.allowed / errors[over])
            again = self.coder.code(taken(rows, over), budgets[over])
            order = np.arange(count)
            order[over] = count + np.arange(over.size)
            coded = Coded.joined([coded, again]).take(order)
        else:
            self.failed = True
        self.slack -= coded.errors.sum()
        return coded


def _size(wavelet: str, parts: Sequence[Coded]) -> float:
    bits, rows = 0.0, sum(part.norms.size for part in parts)
    for kept in (part.kept for part in parts):
        gaps = np.abs(np.diff(kept.places, prepend=-1)) + 1
        bits += np.log2(gaps).sum() + np.log2(np.abs(kept.whole) + 1).sum() + 3 * gaps.size
    return _HANDICAPS[wavelet] * bits / 8 / rows


def _stepped(factor: Array | float) -> Array:
    """The nearest of factors 4 % apart.

    Each row's budget depends on the rows before. Steps keep that feedback from magnifying a change
    in the source's last digit, such as a change of units, into different thresholds.
    """
    return np.asarray(2 ** (np.round(16 * np.log2(factor)) / 16))


def _exactly(rows: ExplicitRows) -> EncodedBlock:
    return encode_exact(rows).with_facts(
        wavelet=None, squared_error=0.0, worst_error=0.0, source_bytes=rows.nbytes
    )
