"""Separable transforms of sparse data, at the cost of the box around its support.

A *box* is the dense array over those indices of each axis that some entry uses. They need not be
consecutive. Transforming it takes only the matching columns of each axis's matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve.arrays import Array, Scratch, kernel
from terasolve.compression.transform import multiply_axis


@dataclass(frozen=True)
class Box:
    values: Array
    #: The grid's indices that each axis of ``values`` stands for.
    indices: list[Array]

    def places(self, inside: Array, shape: tuple[int, ...]) -> Array:
        """Rising flat places in the box as flat places in the grid."""
        lines = np.zeros(1, np.int64)
        for indices, length in zip(self.indices[:-1], shape[1:], strict=True):
            lines = ((lines[:, None] + indices) * length).ravel()
        return _places(inside, lines, self.indices[-1])


def boxes(
    places: Array,
    values: Array,
    shape: tuple[int, ...],
    apart: Sequence[int],
    scratch: Scratch,
    grains: Sequence[int] | None = None,
) -> list[Box]:
    """Entries at rising flat places, in one box for each index of the ``apart`` axes in use.

    Along an axis with a grain above 0, a box is one range, between multiples of that.
    """
    separate = np.zeros(len(shape), bool)
    separate[list(apart)] = True
    lengths, count = np.array(shape), math.prod(shape[axis] for axis in apart)
    used = np.zeros((count, len(shape), max(shape)), bool)
    ranks, starts = np.zeros(used.shape, np.int64), np.zeros(count + 1, np.int64)
    runs = scratch("runs", (places.size + 1,), np.int64)
    runs = runs[: _find_runs(places, 1 if separate[-1] else shape[-1], runs)]
    _visit(
        places, values, runs, lengths, separate, used, ranks, starts, values[:0].copy(), 0 * lengths
    )
    _rank(used, lengths, np.array(grains or [0] * len(shape)), ranks, starts)
    filled = scratch("boxes", (int(starts[-1]),), values.dtype)
    filled[:] = 0
    _visit(places, values, runs, lengths, separate, used, ranks, starts, filled, 0 * lengths)
    found = []
    for part in (starts[1:] > starts[:-1]).nonzero()[0]:
        indices = [along.nonzero()[0] for along in used[part]]
        inside = filled[starts[part] : starts[part + 1]].reshape([i.size for i in indices])
        found.append(Box(inside, indices))
    return found


def multiply_axes(
    values: Array, matrices: Sequence[Array | None], scratch: Scratch, out: Array | None = None
) -> Array:
    """Apply a matrix along each axis that has one, the last axis first."""
    axes = [axis for axis, matrix in enumerate(matrices) if matrix is not None]
    for axis in reversed(axes):
        matrix = matrices[axis]
        assert matrix is not None
        shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
        if out is not None and axis == axes[0]:
            result = out.reshape(shape)
        else:
            result = scratch(("axis", axis), shape, values.dtype)
        before = math.prod(shape[:axis])
        folded = values.reshape(before, values.shape[axis], -1)
        multiply_axis(matrix, folded, result.reshape(before, len(matrix), -1))
        values = result
    return values


@kernel
def _find_runs(places: Array, line: int, runs: Array) -> int:
    """Where each run of consecutive places within a line begins, and the last ends."""
    count = p = end = 0
    first: Any
    while p < places.size:
        runs[count], first = p, np.int64(places[p])
        end = end if first < end else first - first % line + line
        count, most, length = count + 1, min(end - first, places.size - p), 1
        # Places rise, so one that is as far on as it can be vouches for all before it.
        for step in (16, 4, 1):
            while (
                length + step <= most and places[p + length + step - 1] == first + length + step - 1
            ):
                length += step
        p += length
    runs[count] = p
    return count + 1


@kernel
def _visit(
    places: Array,
    values: Array,
    runs: Array,
    shape: Array,
    separate: Array,
    used: Array,
    ranks: Array,
    starts: Array,
    filled: Array,
    index: Array,
) -> None:
    """Flag the indices in use, by (part, axis, index); or, given ``filled``, fill in the boxes."""
    carry: Any
    last, before = shape.size - 1, np.int64(0)
    for run in range(runs.size - 1):
        first, length = runs[run], runs[run + 1] - runs[run]
        carry, before = np.int64(places[first]) - before, np.int64(places[first])
        part = base = 0
        for axis in range(last, -1, -1):
            index[axis], carry = index[axis] + carry, 0
            if index[axis] >= shape[axis]:
                carry, index[axis] = divmod(index[axis], shape[axis])
        for axis in range(shape.size):
            part = part * shape[axis] + index[axis] if separate[axis] else part
        for axis in range(last):
            used[part, axis, index[axis]] = True
            base = (base + ranks[part, axis, index[axis]] - 1) * ranks[part, axis + 1, -1]
        base += starts[part] + ranks[part, last, index[last]] - 1
        if filled.size:
            for p in range(length):
                filled[np.uint64(base + p)] = values[np.uint64(first + p)]
        else:
            for p in range(length):
                used[part, last, np.uint64(index[last] + p)] = True


@kernel
def _rank(used: Array, shape: Array, grains: Array, ranks: Array, starts: Array) -> None:
    """Flag whole ranges where there is a grain, count the flags up to each index, size boxes."""
    for part in range(len(used)):
        size = 1
        for axis in range(shape.size):
            flags, grain, low, high, count = used[part, axis], grains[axis], shape[axis], 0, 0
            for i in range(shape[axis] if grain else 0):
                if flags[i]:
                    low, high = min(low, i - i % grain), min(i - i % grain + grain, shape[axis])
            for i in range(flags.size):
                flags[i] |= low <= i < high
                count += flags[i]
                ranks[part, axis, i] = count
            size *= count
        starts[part + 1] = starts[part] + size


@kernel
def _places(inside: Array, lines: Array, last: Array) -> Array:
    """``lines[i] + last[j]`` for each rising flat place (i, j)."""
    found, line = np.empty(inside.size, np.int64), 0
    for p in range(inside.size):
        while inside[p] >= (line + 1) * last.size:
            line += 1
        found[p] = lines[line] + last[inside[p] - line * last.size]
    return found
