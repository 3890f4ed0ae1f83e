"""Separable transforms of sparse data, at the cost of the box around its support.

A *box* is the dense array over those indices of each axis that some entry uses. They need not be
consecutive. Transforming it takes only the matching columns of each axis's matrix.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
        *slower, last = self.indices
        lines = np.ravel_multi_index(np.ix_(*slower), shape[:-1]).ravel() if slower else [0]
        return _places(inside, np.asarray(lines) * shape[-1], last)


def boxes(
    places: Array, values: Array, shape: tuple[int, ...], apart: Sequence[int], scratch: Scratch
) -> list[Box]:
    """Entries at rising flat places, in one box for each index of the ``apart`` axes in use."""
    separate = np.zeros(len(shape), bool)
    separate[list(apart)] = True
    lengths = np.array(shape)
    used = np.zeros((lengths[separate].prod(), len(shape), max(shape)), bool)
    ranks, starts = np.zeros(used.shape, np.int64), np.zeros(len(used) + 1, np.int64)
    _visit(places, values, lengths, separate, used, ranks, starts, values[:0].copy())
    np.cumsum(used, axis=2, out=ranks)
    np.cumsum(ranks[:, :, -1].prod(axis=1), out=starts[1:])
    filled = scratch("boxes", (int(starts[-1]),), values.dtype)
    filled[:] = 0
    _visit(places, values, lengths, separate, used, ranks, starts, filled)
    found = []
    for part in np.flatnonzero(np.diff(starts)):
        indices = [np.flatnonzero(along) for along in used[part]]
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
def _visit(
    places: Array,
    values: Array,
    shape: Array,
    separate: Array,
    used: Array,
    ranks: Array,
    starts: Array,
    filled: Array,
) -> None:
    """Flag the indices in use, by (part, axis, index); or, given ``filled``, fill in the boxes.

    ``ranks`` counts the flags up to each index. Entries come a line along the last axis at a
    time, so only a new line needs divisions.
    """
    last, index = shape.size - 1, np.zeros(shape.size, np.int64)
    line = 1 if separate[last] else shape[last]
    origin = end = part = base = 0
    for p in range(places.size):
        place = int(np.int64(places[p]))
        if place >= end:
            rest = place
            for axis in range(last, -1, -1):
                rest, index[axis] = divmod(rest, shape[axis])
            origin, end, part, base = place - index[last], place - place % line + line, 0, 0
            for axis in range(shape.size):
                part = part * shape[axis] + index[axis] if separate[axis] else part
            for axis in range(last):
                used[part, axis, index[axis]] = True
                base = (base + ranks[part, axis, index[axis]] - 1) * ranks[part, axis + 1, -1]
            base += starts[part] - 1
        if filled.size:
            filled[base + ranks[part, last, place - origin]] = values[p]
        else:
            used[part, last, place - origin] = True


@kernel
def _places(inside: Array, lines: Array, last: Array) -> Array:
    """``lines[i] + last[j]`` for each rising flat place (i, j)."""
    found, line = np.empty(inside.size, np.int64), 0
    for p in range(inside.size):
        while inside[p] >= (line + 1) * last.size:
            line += 1
        found[p] = lines[line] + last[inside[p] - line * last.size]
    return found
