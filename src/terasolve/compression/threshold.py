"""Which coefficients of a row to keep, and how finely to round them.

Rows arrive scaled to norm 1, so magnitudes are relative and their squares cannot underflow.
"""

from dataclasses import dataclass

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from terasolve.arrays import Array, DType, Scratch, epsilon, kernel, real_dtype

#: Histogram bins of a squared magnitude: its float32 exponent and first four mantissa bits.
_BIN_SHIFT, _BIN_OF_ONE, _BINS = 19, 127 << 4, 640
#: With ``keep``, rounding may add this share to the squared error of the dropped coefficients.
_ROUNDING_SHARE = 0.02
#: Values at a time, so that a second loop over them finds them in the first cache.
_RUN = 4096
#: Times eight bytes that are each 0 or 1, it has them as the bits of its top byte.
_GATHER = np.uint64(0x0102040810204080)


@dataclass(frozen=True)
class Kept:
    """The coefficients kept of some rows. Row i's are ``steps[i]`` times whole numbers."""

    counts: Array
    #: Places within the row, rising.
    places: Array
    #: Shape (kept, 1), or (kept, 2) for real and imaginary parts.
    whole: Array
    steps: Array
    #: The energy of what each row lost, among its coefficients.
    lost: Array

    def values(self, dtype: DType) -> Array:
        """The rounded coefficients."""
        parts = self.whole * np.repeat(self.steps, self.counts)[:, None]
        return np.asarray(parts, real_dtype(dtype)).view(dtype).reshape(-1)

    def take(self, rows: Array) -> "Kept":
        """These rows, in this order."""
        counts = self.counts[rows]
        starts = (np.cumsum(self.counts) - self.counts)[rows]
        entries = np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())
        return Kept(
            counts, self.places[entries], self.whole[entries], self.steps[rows], self.lost[rows]
        )

    @classmethod
    def joined(cls, parts: list["Kept"]) -> "Kept":
        names = ("counts", "places", "whole", "steps", "lost")
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class Selector:
    """Thresholds rows that lie end to end in one array, reusing its scratch space.

    Every array is made here and not in a kernel, where NumPy's functions take seconds to compile.
    """

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def within(self, coefficients: Array, indptr: Array, budgets: Array) -> Kept:
        """The fewest coefficients whose loss, rounding included, is about each row's budget."""
        # Everything under this floor together is within the budget, so needs no ranking.
        floors = budgets / np.maximum(indptr[1:] - indptr[:-1], 1)
        places, sizes, counts, lost = self._over(coefficients, indptr, floors)
        limits, ratios = np.ones(counts.size), np.empty(_RUN, np.float32)
        work = np.empty((_BINS, 2)), ratios, ratios.view(np.int32)
        _limits(sizes, counts, floors, budgets - lost, _parts(coefficients), *work, limits)
        total = _keep(places, sizes, counts, limits, lost)
        return _rounded(coefficients, indptr, counts, places[:total], np.sqrt(limits), lost)

    def largest(self, coefficients: Array, indptr: Array, share: float, most: int) -> Kept:
        """The largest ``share`` of each row's nonzeros, counting no more than ``most`` of them."""
        places, sizes, counts, lost = self._over(coefficients, indptr, np.zeros(indptr.size - 1))
        limits, peaks, first = np.ones(counts.size), np.zeros(counts.size), 0
        for i, count in enumerate(counts.tolist()):
            if count:
                own, first = sizes[first : first + count], first + count
                wanted = max(1, round(share * min(count, most)))
                top = np.partition(own, -wanted)[-wanted:]
                limits[i], peaks[i] = top[0], top.max()
                # Of those that tie at the limit, the first are kept.
                surplus = np.flatnonzero(own == top[0])[np.count_nonzero(top == top[0]) :]
                own[surplus] = np.nextafter(top[0], -1)
        total = _keep(places, sizes, counts, limits, lost)
        fine = 12 * _ROUNDING_SHARE * lost / (_parts(coefficients) * np.maximum(counts, 1))
        finest = epsilon(coefficients.dtype) * np.sqrt(peaks) / 4
        steps = np.where(counts, np.maximum(np.sqrt(np.minimum(fine, limits)), finest), 1)
        return _rounded(coefficients, indptr, counts, places[:total], steps, lost)

    def _over(self, coefficients: Array, indptr: Array, floors: Array) -> tuple[Array, ...]:
        """What is over each row's floor: its places, squared magnitudes, count; and the rest."""
        places = self._scratch("places", (coefficients.size,), np.int64)
        sizes = self._scratch("sizes", (coefficients.size,), np.float64)
        flags = self._scratch("flags", (_RUN,), np.uint8)
        counts, lost = np.empty(floors.size, np.int64), np.empty(floors.size)
        bars = np.zeros((2, floors.size), coefficients.real.dtype)
        bars[0] = floors
        words = flags.view(np.uint64)
        _candidates(coefficients, indptr, bars, flags, words, places, sizes, counts, lost)
        return places, sizes, counts, lost


def _parts(coefficients: Array) -> int:
    return 2 if coefficients.dtype.kind == "c" else 1


def _rounded(
    coefficients: Array, indptr: Array, counts: Array, places: Array, steps: Array, lost: Array
) -> Kept:
    whole = np.empty((places.size, _parts(coefficients)), np.int64)
    _round(coefficients, indptr, counts, places, steps, whole, lost)
    return Kept(counts, places.copy(), whole, steps, lost)


@kernel
def _candidates(
    coefficients: Array,
    indptr: Array,
    bars: Array,
    flags: Array,
    words: Array,
    places: Array,
    sizes: Array,
    counts: Array,
    lost: Array,
) -> None:
    """List the squared magnitudes over ``bars[0]``, and sum the others onto ``bars[1]``.

    Few are over, so a vectorised loop flags them, and a second visits the set bits of 64 flags at
    a time. ``words`` is a view of ``flags``. Unsigned indices need no test for being negative.
    """
    total = 0
    for i in range(counts.size):
        first, end, bar, zero, before = indptr[i], indptr[i + 1], bars[0, i], bars[1, i], total
        lost[i] = 0
        for start in range(first, end, _RUN):
            length, small = end - start if end - start < _RUN else _RUN, zero
            for j in range(length):
                value = coefficients[np.uint64(start + j)]
                size = value.real * value.real + value.imag * value.imag
                flags[j] = size > bar
                small += zero if size > bar else size
            lost[i] += small
            for j in range(length, (length + 63) & -64):
                flags[np.uint64(j)] = 0
            for group in range((length + 63) >> 6):
                bits = np.int64(0)
                for word in range(8):
                    bits |= np.int64(words[8 * group + word] * _GATHER >> np.uint64(56)) << 8 * word
                while bits:
                    place = start + 64 * group + trailing_zeros(bits)
                    value = coefficients[np.uint64(place)]
                    real, imag = np.float64(value.real), np.float64(value.imag)
                    places[np.uint64(total)] = place - first
                    sizes[np.uint64(total)] = real * real + imag * imag
                    total += 1
                    bits &= bits - 1
        counts[i] = total - before


@kernel
def _limits(
    sizes: Array,
    counts: Array,
    floors: Array,
    budgets: Array,
    parts: int,
    bins: Array,
    ratios: Array,
    bits: Array,
    limits: Array,
) -> None:
    """Each row's largest bin edge τ² at which dropping what is under τ fits its budget.

    What is kept is rounded to multiples of τ, which costs τ²/12 a real number on average.
    A bin holds an energy and a count. ``bits`` is a view of ``ratios``.
    """
    end = 0
    for i in range(counts.size):
        if counts[i] == 0:
            continue
        floor, first, end = floors[i], end, end + counts[i]
        for place in range(_BINS):
            bins[place, 0] = bins[place, 1] = 0.0
        for start in range(first, end, _RUN):
            length = end - start if end - start < _RUN else _RUN
            for p in range(length):
                ratios[p] = sizes[np.uint64(start + p)] / floor
            for p in range(length):
                place = (bits[p] >> _BIN_SHIFT) - _BIN_OF_ONE
                own = np.uint64(0 if place < 0 else place if place < _BINS else _BINS - 1)
                bins[own, 0] += sizes[np.uint64(start + p)]
                bins[own, 1] += 1.0
        limits[i], octave, dropped, kept = floor, floor, 0.0, np.float64(counts[i])
        for place in range(1, _BINS):
            if place % 16 == 0:
                octave *= 2
            edge = octave * (1 + place % 16 / 16)
            dropped, kept = dropped + bins[place - 1, 0], kept - bins[place - 1, 1]
            # Too few values for the average to hold are given room for their worst case, τ²/4.
            room = kept / 12 if kept > 12 else 1.0 if kept > 4 else kept / 4
            if dropped + parts * edge * room > budgets[i]:
                break
            limits[i] = edge


@kernel
def _keep(places: Array, sizes: Array, counts: Array, limits: Array, lost: Array) -> int:
    """Close up the places whose sizes reach their row's limit. Returns how many there are."""
    total = end = 0
    for i in range(counts.size):
        first, end, before, limit, dropped = end, end + counts[i], total, limits[i], 0.0
        for p in range(np.uint64(first), np.uint64(end)):
            dropped += sizes[p] if sizes[p] < limit else 0.0
        for p in range(np.uint64(first), np.uint64(end)):
            places[np.uint64(total)] = places[p]
            total += sizes[p] >= limit
        counts[i] = total - before
        lost[i] += dropped
    return total


@kernel
def _round(
    coefficients: Array,
    indptr: Array,
    counts: Array,
    places: Array,
    steps: Array,
    whole: Array,
    lost: Array,
) -> None:
    end = 0
    for i in range(counts.size):
        first, end, step, missed = end, end + counts[i], steps[i], 0.0
        for part in range(whole.shape[1]):
            for p in range(first, end):
                both = coefficients[np.uint64(indptr[i] + places[np.uint64(p)])]
                value = np.float64(both.imag if part else both.real)
                nearest = np.int64(np.rint(value / step))
                whole[np.uint64(p), part] = nearest
                missed += (value - step * nearest) * (value - step * nearest)
        lost[i] += missed
