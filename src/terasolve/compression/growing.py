"""Learning a `Tree` from sample rows: which columns belong together, and each node's matrix."""

import functools

import numpy as np

from terasolve.arrays import Array, kernel
from terasolve.cluster.threads import side_by_side
from terasolve.compression.tree import Nodes, left_leaves, mirror, reflect
from terasolve.compression.turning import HALF, NODE
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space

#: The columns of a node from which its direction of splitting is found, and the power iterations.
_SPLIT_FROM, _ITERATIONS = 128, 4
#: About how many numbers a node's reflections take.
_NUMBERS_A_NODE = 300
#: They are stored in 16 bits.
_LARGEST = 32_000


def grow(sample: Array, space: Space, leak: float, threads: int) -> dict[str, Array]:
    """The arrays of a tree for real rows of norm 1, which may go on past the last column.

    The matrices are rounded as coarsely as lets about the energy ``leak`` of a row go astray.
    """
    order, nodes = _order(sample, space, threads), Nodes.over(space.columns)
    ranks, numbers = np.zeros(nodes.starts.size, np.uint8), {}
    fineness = _NUMBERS_A_NODE * ranks.size / (12 * leak * len(sample))

    def subtree(first: int, leaves: int, threads: int) -> Array:
        """Its stack, once its root is done."""
        stop, left = first + 2 * leaves - 1, left_leaves(leaves)
        if threads > 1 and leaves > 64:
            halves = [(first, left), (first + 2 * left - 1, leaves - left)]
            stack, right = side_by_side(lambda half: subtree(*half, threads // 2), halves, 2)
            first, slot = stop - 1, nodes.slots[stop - 1] + HALF
            stack[slot : slot + HALF] = right[slot : slot + HALF]
        else:
            stack = np.zeros((nodes.height, len(sample)), np.float32)
        own, out = slice(first, stop), np.empty((stop - first) * NODE * (NODE + 1) // 2, np.uint16)
        shape = order, nodes.starts[own], nodes.slots[own]
        numbers[first] = out[: _learn(sample, *shape, fineness, stack, ranks[own], out)]
        return stack

    subtree(0, (ranks.size + 1) // 2, threads)
    reflectors = np.concatenate([numbers[first] for first in sorted(numbers)])
    return {"tree_order": order, "tree_ranks": ranks, "tree_reflectors": reflectors}


def _order(sample: Array, space: Space, threads: int) -> Array:
    """The columns leaf by leaf. Parts stay apart."""
    orders, start = [], 0
    for part in space.parts:
        own, points = sample[:, start : start + part.columns], _centres(part)
        placed = points is not None
        if points is None:
            # The roots of each row's share in a column. On an octree these sort the cells better
            # than the entries do, whose signs and peaks count for too much.
            points = np.abs(own.T, order="C")
            points /= np.maximum(points.sum(axis=1), 1e-30)[:, None]
            np.sqrt(points, out=points)
        order = np.arange(part.columns, dtype=np.uint32)
        _bisect(points, placed, start, order, threads)
        orders.append(start + order)
        start += part.columns
    return np.concatenate(orders)


def _centres(space: Space) -> Array | None:
    """None if nothing says where the columns lie."""
    if isinstance(space, Mesh):
        points = space.centers
    elif isinstance(space, Grid) and (space._is_spatial or space.edges):
        axes = list(np.ix_(*space.centers))
        for axis in space.untransformed:
            apart = 4 * max(np.ptp(along) for along in space.centers) + 1
            axes[axis] = apart * np.indices(axes[axis].shape)[axis]
        points = np.column_stack([space.to_columns(along) for along in axes])
    else:
        return None
    return np.ascontiguousarray(points - points.mean(axis=0), np.float32)


def _bisect(points: Array, placed: bool, start: int, order: Array, threads: int) -> None:
    """Sort ``order``, which begins at ``start`` of the whole, by halving it again and again."""
    spans = np.array([[0, order.size]])
    while (spans := spans[(spans[:, 1] - spans[:, 0]) > NODE]).size:
        # Cuts fall where the tree's leaves end.
        first, last = (start + spans[:, 0]) // NODE, -(-(start + spans[:, 1]) // NODE)
        cuts = NODE * (first + left_leaves(last - first)) - start
        split = functools.partial(_split, points, placed, order)
        side_by_side(split, np.array_split(np.column_stack([spans, cuts]), threads), threads)
        spans = np.column_stack([spans[:, 0], cuts, cuts, spans[:, 1]]).reshape(-1, 2)


@kernel
def _split(points: Array, placed: bool, order: Array, spans: Array) -> None:
    """Part each span at its cut: along the widest axis if ``placed``, else the principal one."""
    count = points.shape[1]
    mean, direction, next_one = (
        np.empty(count, np.float32),
        np.empty(count, np.float32),
        np.empty(count, np.float32),
    )
    for span in range(len(spans)):
        own = order[spans[span, 0] : spans[span, 1]]
        # An odd step does not keep landing on one side of a grid.
        some = own[:: own.size // _SPLIT_FROM | 1]
        for j in range(count):
            mean[j] = direction[j] = 0
        for column in some:
            for j in range(count):
                mean[j] += points[column, j] / np.float32(some.size)
        for column in some:
            for j in range(count):
                direction[j] += (points[column, j] - mean[j]) ** 2
        widest = 0
        for j in range(count):
            widest = j if direction[j] > direction[widest] else widest
        for j in range(count):
            # The others break ties, so that a cut through a plane of cells is a straight one.
            direction[j] = 1 if j == widest else 0.001 ** (1 + (j > (widest == 0))) * placed
        for _ in range(0 if placed else _ITERATIONS):
            for j in range(count):
                next_one[j] = 0
            for column in some:
                along = np.float32(0)
                for j in range(count):
                    along += (points[column, j] - mean[j]) * direction[j]
                for j in range(count):
                    next_one[j] += along * (points[column, j] - mean[j])
            largest = 1e-30
            for j in range(count):
                largest = max(largest, abs(next_one[j]))
            for j in range(count):
                direction[j] = next_one[j] / largest
        keys = np.empty(own.size, np.float32)
        for p in range(own.size):
            along = np.float32(0)
            for j in range(count):
                along += (points[own[p], j] - mean[j]) * direction[j]
            keys[p] = along
        _partition(keys, own, spans[span, 2] - spans[span, 0])


@kernel
def _partition(keys: Array, items: Array, cut: int) -> None:
    """Put the items with the ``cut`` smallest keys first (Hoare, 1961)."""
    low, high = 0, keys.size - 1
    while low < high:
        pivot, i, j = keys[(low + high) // 2], low, high
        while i <= j:
            while keys[i] < pivot:
                i += 1
            while keys[j] > pivot:
                j -= 1
            if i <= j:
                keys[i], keys[j], items[i], items[j] = keys[j], keys[i], items[j], items[i]
                i, j = i + 1, j - 1
        low, high = (i if j < cut else low), (j if cut < i else high)


@kernel
def _learn(
    sample: Array,
    order: Array,
    starts: Array,
    slots: Array,
    fineness: float,
    stack: Array,
    ranks: Array,
    out: Array,
) -> int:
    """The reflections of consecutive nodes. Returns how many numbers they take."""
    count, used = len(sample), 0
    gram, evened = np.empty((NODE, NODE)), np.empty((NODE, count), np.float32)
    sizes, work = np.empty(count), np.empty(count, np.float32)
    u, other = np.empty(NODE), np.empty(NODE)
    for node in range(starts.size):
        values, start = stack[slots[node] : slots[node] + NODE], starts[node]
        for i in range(count if start >= 0 else 0):
            for k in range(NODE):
                values[k, i] = sample[i, order[start + k]] if start + k < order.size else 0
        energy = _gram(values, sizes, work, evened, gram)
        for first in range(NODE - 1):
            # Every stored number adds the same error, so a weak direction gets few digits.
            scale = min(np.sqrt(_leading(gram, first, u, other) * energy * fineness), _LARGEST)
            if not scale > 1:
                break
            scale = max(scale, 5.0)
            for k in range(first, NODE):
                whole = np.int64(np.rint(scale * u[k]))
                u[k], out[used] = whole, (whole << 1) ^ (whole >> 63)
                used += 1
            mirror(u, first)
            reflect(u, first, values, work)
            reflect(u, first, gram, other)
            for k in range(first + 1, NODE):
                along = 0.0
                for j in range(NODE):
                    along += gram[k, j] * u[j]
                for j in range(NODE):
                    gram[k, j] -= along * u[j]
            ranks[node] = first + 1
    return used


@kernel
def _gram(values: Array, sizes: Array, factors: Array, evened: Array, gram: Array) -> float:
    """Of a node's values, with trace 1. Returns their energy.

    Rows that are large here are scaled down to a typical one, or the few nearest would decide all.
    """
    count, energy, typical, trace = sizes.size, 0.0, 0.0, 0.0
    for i in range(count):
        sizes[i] = 0
    for k in range(NODE):
        for i in range(count):
            sizes[i] += np.float64(values[k, i]) ** 2
    for i in range(count):
        energy += sizes[i]
        typical += np.sqrt(np.sqrt(np.sqrt(sizes[i]))) / count
    for i in range(count):
        factors[i] = 1 / np.sqrt(max(sizes[i], typical**8, 1e-60))
        trace += sizes[i] * np.float64(factors[i]) ** 2
    for k in range(NODE):
        for i in range(count):
            evened[k, i] = values[k, i] * factors[i]
        for j in range(k + 1):
            total = 0.0
            for i in range(count):
                total += np.float64(evened[k, i]) * evened[j, i]
            gram[k, j] = gram[j, k] = total / max(trace, 1e-300)
    return energy


@kernel
def _leading(gram: Array, first: int, vector: Array, other: Array) -> float:
    """About the largest eigenvalue of gram[first:, first:], with its ``vector``."""
    largest, value = first, 0.0
    for k in range(first, NODE):
        largest = k if gram[k, k] > gram[largest, largest] else largest
    for k in range(NODE):
        vector[k] = k == largest
    for _ in range(_ITERATIONS):
        value = 0.0
        for k in range(first, NODE):
            total = 0.0
            for j in range(NODE):
                total += gram[k, j] * vector[j]
            other[k] = total
            value += total * total
        value = np.sqrt(value)
        for k in range(first, NODE):
            vector[k] = other[k] / max(value, 1e-300)
    return value
