"""An orthogonal transform on a binary tree of columns.

A leaf takes 32 columns, and any other node the 16 values from each of its children. A node turns
its 32 values by an orthogonal matrix, hands the first 16 to its parent, and leaves the others as
coefficients. Nodes are numbered children first, so a stack holds all that is on its way up.
"""

import functools
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve.arrays import Array, DType, aligned_empty, kernel
from terasolve.compression.turning import HALF, NODE, turn, turn_back, turn_picked

TREE = "tree"
#: Nodes that one row goes through before the next: their matrices stay in the first-level cache.
_RUN = 8


@dataclass(frozen=True)
class Nodes:
    """The shape of the tree, which follows from the number of columns."""

    #: Of a leaf, its first place in the order of the columns. -1 for any other node.
    starts: Array
    #: Where on the stack each node's values begin.
    slots: Array

    @classmethod
    def over(cls, columns: int) -> "Nodes":
        known: dict[int, tuple[Array, Array]] = {1: (np.array([True]), np.array([0]))}

        def shape(leaves: int) -> tuple[Array, Array]:
            if leaves not in known:
                left, right = shape(left_leaves(leaves)), shape(leaves - left_leaves(leaves))
                known[leaves] = np.r_[left[0], right[0], False], np.r_[left[1], right[1] + HALF, 0]
            return known[leaves]

        is_leaf, slots = shape(-(-columns // NODE))
        return cls(np.where(is_leaf, NODE * (np.cumsum(is_leaf) - 1), -1), slots)

    @property
    def height(self) -> int:
        """Of the stack."""
        return int(self.slots.max()) + NODE


def left_leaves(leaves: int) -> int:
    return (leaves + 1) // 2


def matrix_dtype(factors: Array | None, tol: float | None) -> DType:
    """Single precision, unless its rounding would eat into ``tol``, or factors would underflow."""
    in_range = factors is None or factors.min() > 1e-20 * factors.max()
    return np.dtype(np.float32 if in_range and tol is not None and tol >= 1e-4 else np.float64)


class Tree:
    """Q diag(factors), from the arrays that a store holds of Q.

    The matrices are made when they are first used. Those of the leaves take in the factors.
    """

    def __init__(self, arrays: Mapping[str, Array], factors: Array | None, dtype: DType) -> None:
        self._given = arrays, factors, dtype
        self.columns = arrays["tree_order"].size
        self.nodes = Nodes.over(self.columns)
        self.width = HALF * (self.nodes.starts.size + 1)
        self.nbytes = self.nodes.starts.size * NODE**2 * dtype.itemsize
        self._lock = threading.Lock()
        self._made: tuple[Array, Array, Array, Array] | None = None

    @classmethod
    def of(
        cls, arrays: Mapping[str, Array], factors: Array | None, tol: float | None
    ) -> "Tree | None":
        own = {name: values for name, values in arrays.items() if name.startswith(TREE)}
        return cls(own, factors, matrix_dtype(factors, tol)) if own else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree, self._given

    def _parts(self) -> tuple[Array, Array, Array, Array]:
        """The order, filled up with columns whose factor is 0; the nodes; and their matrices."""
        with self._lock:
            if not self._made:
                (arrays, factors, dtype), starts = self._given, self.nodes.starts
                order, own = np.zeros(self.width, np.uint32), np.zeros(self.width)
                order[: self.columns] = arrays["tree_order"]
                own[: self.columns] = 1 if factors is None else factors[arrays["tree_order"]]
                matrices = aligned_empty((starts.size, NODE, NODE), dtype)
                _multiply_out(
                    arrays["tree_ranks"], arrays["tree_reflectors"], starts, own, matrices
                )
                self._made = order, starts, self.nodes.slots, matrices
            return self._made

    @property
    def order(self) -> Array:
        return self._parts()[0]

    @functools.cached_property
    def _unchanged(self) -> Array:
        return np.arange(self.width, dtype=np.uint32)

    def analyse(
        self,
        rows: Array,
        scales: Array,
        bars: Array,
        out: Array,
        groups: Array,
        lanes: slice,
        *,
        in_order: bool = False,
    ) -> tuple[Array, Array]:
        """The coefficients of scales[i] · rows[i], in groups of 16.

        ``rows`` is real, of shape (r, columns, parts), of which the parts ``lanes`` are taken.
        With ``in_order``, its columns are those of `order`, and more may follow.
        Groups whose energy is under bars[i] are left out. The others go into ``out``, of shape
        (r, width, parts), and their numbers into ``groups``. Returns how many each row has, and
        the energy that it lost.
        """
        counts, lost = np.zeros(len(rows), np.int64), np.zeros(len(rows))
        stack = aligned_empty((len(rows), lanes.stop - lanes.start, self.nodes.height), out.dtype)
        rows = np.ascontiguousarray(rows)
        order, *nodes = self._parts()
        tree = (self._unchanged if in_order else order, nodes[0], nodes[1], nodes[2])
        _analyse(rows, scales, bars, *tree, stack, lanes.start, out, groups, counts, lost)
        return counts, lost

    def synthesise(self, coefficients: Array, out: Array, lanes: slice) -> None:
        """The transpose of `analyse`, from (width, l) to (columns, l)."""
        stack = aligned_empty((lanes.stop - lanes.start, self.nodes.height), out.dtype)
        _synthesise(coefficients, *self._parts(), stack, lanes.start, out)


@kernel
def mirror(direction: Array, first: int) -> None:
    """Make a direction, from ``first`` on, the u of the I − u uᵀ that takes it to that axis."""
    total = 0.0
    for k in range(first, NODE):
        total += direction[k] * direction[k]
    length, lead = np.sqrt(total), direction[first]
    direction[first] += length if lead >= 0 else -length
    factor = 1 / np.sqrt(length * (length + abs(lead)))
    for k in range(NODE):
        direction[k] = direction[k] * factor if k >= first else 0.0


@kernel
def reflect(u: Array, first: int, matrix: Array, work: Array) -> None:
    """matrix ← (I − u uᵀ) matrix, where u is zero before ``first``."""
    for j in range(matrix.shape[1]):
        work[j] = 0
    for k in range(first, NODE):
        row, factor = matrix[k], matrix.dtype.type(u[k])
        for j in range(row.size):
            work[j] += factor * row[j]
    for k in range(first, NODE):
        row, factor = matrix[k], matrix.dtype.type(u[k])
        for j in range(row.size):
            row[j] -= factor * work[j]


@kernel
def _multiply_out(
    ranks: Array, reflectors: Array, starts: Array, factors: Array, matrices: Array
) -> None:
    """Each node's product of reflections. It is orthogonal however coarsely they were rounded."""
    product, u, work = np.empty((NODE, NODE)), np.empty(NODE), np.empty(NODE)
    end = reflectors.size
    for node in range(ranks.size - 1, -1, -1):
        for k in range(NODE):
            for j in range(NODE):
                product[k, j] = 1.0 if k == j else 0.0
        for first in range(np.int64(ranks[node]) - 1, -1, -1):
            end -= NODE - first
            for k in range(first, NODE):
                folded = np.int64(reflectors[end + k - first])
                u[k] = (folded >> 1) ^ -(folded & 1)
            mirror(u, first)
            reflect(u, first, product, work)
        for k in range(NODE):
            factor = factors[starts[node] + k] if starts[node] >= 0 else 1.0
            for j in range(NODE):
                matrices[node, k, j] = factor * product[k, j]


@kernel
def _analyse(
    rows: Array,
    scales: Array,
    bars: Array,
    order: Array,
    starts: Array,
    slots: Array,
    matrices: Array,
    stack: Array,
    lane: int,
    out: Array,
    groups: Array,
    counts: Array,
    lost: Array,
) -> None:
    parts, height, nodes = stack.shape[1], stack.shape[2], starts.size
    length, stride = rows.shape[1] * rows.shape[2], rows.shape[2]
    for begin in range(0, nodes + 1, _RUN):
        for i in range(rows.shape[0]):
            for node in range(begin, min(begin + _RUN, nodes + 1)):
                # What the root hands up is the last group.
                start, slot = (starts[node], slots[node]) if node < nodes else (-1, -HALF)
                energy = 0.0 if node < nodes else np.inf
                for part in range(parts if node < nodes else 0):
                    place = (i * parts + part) * height + slot
                    if start < 0:
                        energy += turn(matrices, node, stack, place)
                    else:
                        how = start, i * length + lane + part, stride, scales[i]
                        energy += turn_picked(matrices, node, stack, place, rows, order, how)
                if energy < bars[i]:
                    lost[i] += energy
                    continue
                first = HALF * counts[i]
                for part in range(parts):
                    for k in range(HALF):
                        value = stack[i, part, np.uint64(slot + HALF + k)]
                        out[i, np.uint64(first + k), np.uint64(lane + part)] = value
                groups[i, counts[i]] = node
                counts[i] += 1


@kernel
def _synthesise(
    coefficients: Array,
    order: Array,
    starts: Array,
    slots: Array,
    matrices: Array,
    stack: Array,
    lane: int,
    out: Array,
) -> None:
    parts, height, nodes = stack.shape[0], stack.shape[1], starts.size
    for node in range(nodes, -1, -1):
        start, slot = (starts[node], slots[node]) if node < nodes else (-1, -HALF)
        filled = min(NODE, len(out) - start) if start >= 0 else 0
        for part in range(parts):
            for k in range(HALF):
                value = coefficients[np.uint64(HALF * node + k), np.uint64(lane + part)]
                stack[part, np.uint64(slot + HALF + k)] = value
            if node < nodes:
                turn_back(matrices, node, stack, part * height + slot)
            for k in range(filled):
                value = stack[part, np.uint64(slot + k)]
                out[order[np.uint64(start + k)], np.uint64(lane + part)] = value
