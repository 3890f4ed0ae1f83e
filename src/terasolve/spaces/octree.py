"""The whole, balanced octree that a mesh's cells are part of."""

import itertools
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.spaces.agreement import SLACK
from terasolve.spaces.mesh import Mesh

#: Three places of so many bits make one integer key.
_BITS = 20
_CHILDREN = np.array(list(itertools.product((0, 1), repeat=3)))
_SELF_AND_FACES = np.vstack([np.zeros(3, int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])


class NoOctreeError(TerasolveError):
    """Its text is the reason alone."""


@dataclass(frozen=True)
class Octree:
    """Cubes of base cells that fill a box. Every triple is (easting, northing, upward)."""

    #: The box's bottom south-west corner, and a base cell's widths, in metres.
    origin: Array
    base: Array
    #: In base cells: the box, and each cell's lowest corner and side.
    counts: Array
    corners: Array
    sizes: Array

    @property
    def prisms(self) -> Array:
        ends = np.stack([self.corners, self.corners + self.sizes[:, None]], axis=2)
        return np.reshape(self.origin[:, None] + self.base[:, None] * ends, (-1, 6))

    def placed(self, values: Array) -> tuple[Array, Array]:
        """The cells' centres and values; then those of each larger cube that has one value."""
        corners, sizes = self.corners, self.sizes
        for size in 2 ** np.arange(int(self.counts.min()).bit_length() - 1):
            own = np.flatnonzero(sizes == size)
            parents = corners[own] // (2 * size)
            _, first, family = np.unique(_keys(parents), return_index=True, return_inverse=True)
            alike = values[own] == values[own[first]][family]
            whole = first[np.bincount(family[alike], minlength=first.size) == 8]
            corners = np.vstack([corners, 2 * size * parents[whole]])
            sizes = np.append(sizes, np.full(whole.size, 2 * size))
            values = np.append(values, values[own[whole]])
        return self.origin + self.base * (corners + sizes[:, None] / 2), values


def octree_of(mesh: Mesh) -> tuple[Octree, Array]:
    """The octree, and for each of its cells the mesh's cell that it lies in, or -1.

    Cells that share a face differ by one level at most, as discretize makes them when it reads a
    file. Gaps get the fewest cells that allow this, and a cell of the mesh is split only if it
    breaks the rule. The order is UBC's: eastward fastest, then northward, then downward.
    """
    origin, base, corners, levels = _on_lattice(mesh)
    needed = [int(end - 1).bit_length() for end in (corners + 2 ** levels[:, None]).max(axis=0)]
    if max(needed) > _BITS:
        raise NoOctreeError(f"it spans more than {2**_BITS:,} of its smallest cells")
    # The box's shortest side is that of the roots, so a thicker box may need fewer cells.
    boxes = [2 ** np.maximum(needed, top) for top in range(min(needed), max(needed) + 1)]
    counts, split = min(
        ((box, _split_nodes(corners, levels, box)) for box in boxes),
        key=lambda tree: np.prod(tree[0] // tree[0].min()) + 7 * sum(map(len, tree[1])),
    )
    corners, sizes, owners = _leaves(corners, levels, counts, split)
    order = np.lexsort((corners[:, 0], corners[:, 1], -(corners[:, 2] + sizes)))
    return Octree(origin, base, counts, corners[order], sizes[order]), owners[order]


def _on_lattice(mesh: Mesh) -> tuple[Array, Array, Array, Array]:
    """The origin and the base cell; each cell's corner in base cells, and log₂ of its side."""
    if mesh.widths is None:
        raise NoOctreeError("its cells have no widths, which Mesh.from_prisms gives them")
    if len(mesh.names) != 3:
        raise NoOctreeError("it is not 3-D")

    def refuse(bad: Array, why: str) -> None:
        if (cells := np.flatnonzero(bad.any(axis=1))).size:
            raise NoOctreeError(f"cell {cells[0]}, at {mesh.centers[cells[0]].tolist()}, {why}")

    smallest = mesh.widths[mesh.widths.prod(axis=1).argmin()]
    levels = np.rint(np.log2(mesh.widths / smallest).mean(axis=1)).astype(int)
    sizes = 2.0 ** levels[:, None]
    refuse(
        np.abs(mesh.widths / sizes / smallest - 1) > 2 * SLACK,
        f"is not the smallest cell, {' x '.join(f'{w:g}' for w in smallest)}, times a power of 2",
    )
    low, high = mesh.centers - mesh.widths / 2, mesh.centers + mesh.widths / 2
    start, span = low.min(axis=0), high.max(axis=0) - low.min(axis=0)
    # The whole span knows the base cell best, where map coordinates have rounded the widths.
    base = span / np.rint(span / (mesh.widths / sizes).mean(axis=0))
    corners = np.rint((low - start) / base)
    off = np.maximum(
        abs((low - start) / base - corners), abs((high - start) / base - corners - sizes)
    )
    refuse(off > SLACK, "is off the lattice of the smallest cells")
    shift = -corners[levels.argmax()] % sizes.max()
    refuse((corners + shift) % sizes != 0, "does not come from halving cells like the largest")
    return start - shift * base, base, (corners + shift).astype(np.int64), levels


def _keys(nodes: Array) -> Array:
    return np.asarray(nodes @ (1 << _BITS * np.arange(3)))


def _split_nodes(corners: Array, levels: Array, counts: Array) -> list[Array]:
    """For each level from the finest to the roots, the cubes that have children."""
    split = [np.empty((0, 3), np.int64)]
    for level in range(int(counts.min()).bit_length() - 1):
        beside = (split[-1][:, None] + _SELF_AND_FACES).reshape(-1, 3)
        inside = ((beside >= 0) & (beside < counts >> level)).all(axis=1)
        parents = np.vstack([corners[levels == level] >> level, beside[inside]]) >> 1
        split.append(parents[np.unique(_keys(parents), return_index=True)[1]])
    return split


def _leaves(
    corners: Array, levels: Array, counts: Array, split: list[Array]
) -> tuple[Array, Array, Array]:
    """Corners, sizes and owners, from the roots down."""
    nodes = np.argwhere(np.ones(counts // counts.min(), bool))
    owners, found = np.full(len(nodes), -1), []
    for level in reversed(range(len(split))):
        keys, cells = _keys(nodes), np.flatnonzero(levels == level)
        rising = np.argsort(keys)
        places = rising[np.searchsorted(keys[rising], _keys(corners[cells] >> level))]
        before = owners[places]
        owners[places] = cells
        others = np.where(before >= 0, before, owners[places])
        if (clash := np.flatnonzero(others != cells)).size:
            raise NoOctreeError(f"cells {cells[clash[0]]} and {others[clash[0]]} overlap")
        leaf = ~np.isin(keys, _keys(split[level]))
        found.append((nodes[leaf] << level, np.full(leaf.sum(), 1 << level), owners[leaf]))
        nodes = (2 * nodes[~leaf, None] + _CHILDREN).reshape(-1, 3)
        owners = np.repeat(owners[~leaf], 8)
    corners, sizes, owners = map(np.concatenate, zip(*found, strict=True))
    return corners, sizes, owners
