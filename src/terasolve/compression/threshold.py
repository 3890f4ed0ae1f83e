"""Which coefficients of a row to keep, and how finely to round them.

Rows arrive scaled to norm 1, so magnitudes are relative and their squares cannot underflow.
"""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, DType, Scratch, epsilon, kernel, real_dtype

#: Histogram bins of a squared magnitude: its float32 exponent and first four mantissa bits.
_BIN_SHIFT, _BIN_OF_ONE, _BINS = 19, 127 << 4, 640
#: With ``keep``, rounding may add this share to the squared error of the dropped coefficients.
_ROUNDING_SHARE = 0.02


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
    """Thresholds rows that lie end to end in one array, reusing its scratch space."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch = scratch

    def within(self, coefficients: Array, indptr: Array, budgets: Array) -> Kept:
        """The fewest coefficients whose loss, rounding included, is about each row's budget."""
        return self._select(coefficients, indptr, budgets, 0.0, 0)

    def largest(self, coefficients: Array, indptr: Array, share: float, most: int) -> Kept:
        """The largest ``share`` of each row's nonzeros, counting no more than ``most`` of them."""
        return self._select(coefficients, indptr, np.zeros(indptr.size - 1), share, most)

    def _select(
        self, coefficients: Array, indptr: Array, budgets: Array, share: float, most: int
    ) -> Kept:
        longest = int(np.diff(indptr).max())
        places = self._scratch("places", (coefficients.size + 8,), np.int64)
        flags = self._scratch("flags", (longest // 8 * 8 + 8,), np.uint8)
        sizes = self._scratch("sizes", (longest,), np.float64)
        parts = 2 if np.iscomplexobj(coefficients) else 1
        precision = epsilon(coefficients.dtype)
        return Kept(
            *_select(
                coefficients, indptr, budgets, share, most, parts, precision, places, flags, sizes
            )
        )


@kernel
def _select(
    coefficients: Array,
    indptr: Array,
    budgets: Array,
    share: float,
    most: int,
    parts: int,
    precision: float,
    places: Array,
    flags: Array,
    all_sizes: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    rows = indptr.size - 1
    counts, steps, lost = np.zeros(rows, np.int64), np.ones(rows), np.zeros(rows)
    energies, members = np.empty(_BINS), np.empty(_BINS)
    total = 0
    for i in range(rows):
        row, found = coefficients[indptr[i] : indptr[i + 1]], places[total:]
        # Everything under this floor together is within the budget, so needs no ranking.
        floor = budgets[i] / max(row.size, 1)
        count, lost[i] = _candidates(row, floor, flags, found)
        if count == 0:
            continue
        sizes = all_sizes[:count]
        for p in range(count):
            sizes[p] = np.float64(row[found[p]].real) ** 2 + np.float64(row[found[p]].imag) ** 2
        if share > 0:
            wanted = max(1, round(share * min(count, most)))
            limit = np.partition(sizes, count - wanted)[count - wanted]
            ties = wanted - (sizes > limit).sum()
        else:
            limit = _limit(sizes, floor, budgets[i] - lost[i], parts, energies, members)
            ties = count
        for p in range(count):
            keep = sizes[p] > limit
            if sizes[p] == limit and ties > 0:
                keep, ties = True, ties - 1
            found[counts[i]] = found[p]
            counts[i] += keep
            lost[i] += 0.0 if keep else sizes[p]
        steps[i] = np.sqrt(limit)
        if share > 0:
            fine = np.sqrt(12 * _ROUNDING_SHARE * lost[i] / (parts * counts[i]))
            steps[i] = max(min(fine, steps[i]), precision * np.sqrt(sizes.max()) / 4)
        total += counts[i]
    whole = np.empty((total, parts), np.int64)
    first = 0
    for i in range(rows):
        row = coefficients[indptr[i] : indptr[i + 1]]
        for p in range(first, first + counts[i]):
            for part in range(parts):
                value = np.float64(row[places[p]].imag if part else row[places[p]].real)
                whole[p, part] = np.rint(value / steps[i])
                lost[i] += (value - steps[i] * whole[p, part]) ** 2
        first += counts[i]
    return counts, places[:total].copy(), whole, steps, lost


@kernel
def _candidates(row: Array, floor: float, flags: Array, found: Array) -> tuple[int, float]:
    """List the places whose squared magnitude is over ``floor``, and sum the others.

    Few are, so a vectorised loop flags them and a second skips eight clear flags at a time.
    """
    like = np.zeros(2, row[:0].real.dtype)
    like[0] = floor
    bar, zero, small = like[0], like[1], like[1]
    for j in range(row.size):
        size = row[j].real * row[j].real + row[j].imag * row[j].imag
        flags[j] = size > bar
        small += zero if size > bar else size
    words = row.size // 8 + 1
    flags[row.size : 8 * words] = 0
    packed = flags.view(np.uint64)
    count = 0
    for word in range(words):
        if packed[word]:
            for j in range(8 * word, 8 * word + 8):
                found[count] = j
                count += flags[j]
    return count, np.float64(small)


@kernel
def _limit(
    sizes: Array, floor: float, budget: float, parts: int, energies: Array, members: Array
) -> float:
    """The largest bin edge τ² at which dropping what is under τ fits the budget.

    What is kept is rounded to multiples of τ, which costs τ²/12 a real number on average.
    """
    energies[:], members[:] = 0, 0
    ratio = np.empty(1, np.float32)
    bits = ratio.view(np.int32)
    for p in range(sizes.size):
        ratio[0] = min(sizes[p] / floor, 1e30)
        place = max(0, min((bits[0] >> _BIN_SHIFT) - _BIN_OF_ONE, _BINS - 1))
        energies[place] += sizes[p]
        members[place] += 1
    limit, octave, dropped, kept = floor, floor, 0.0, float(sizes.size)
    for place in range(1, _BINS):
        if place % 16 == 0:
            octave *= 2
        edge = octave * (1 + place % 16 / 16)
        dropped, kept = dropped + energies[place - 1], kept - members[place - 1]
        # Too few values for the average to hold are given room for their worst case, τ²/4.
        if dropped + parts * edge * max(kept / 12, min(kept, 4) / 4) > budget:
            break
        limit = edge
    return limit
