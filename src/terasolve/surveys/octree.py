"""An octree under a survey: finest at the ground under the stations, and coarser away from it."""

import functools
import itertools

import numpy as np
import scipy.spatial

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.problems.survey import ground_between, survey_edges
from terasolve.spaces.mesh import Mesh
from terasolve.surveys.mesh import Ground, Sizes

#: A cell is halved if the ground under a station is within so many of its own sides.
_REACH = 1.5
_CHILDREN = np.array(list(itertools.product((0, 1), repeat=3)))


def octree_cells(footing: Array, ground: Ground | None, sizes: Sizes) -> tuple[Array, Array]:
    """Centres and widths, with cells above the ground, for stations whose ground is ``footing``."""
    own = {"cell": sizes.cell.tolist(), "depth": sizes.depth, "padding": sizes.padding}
    upward, northing, easting = survey_edges(footing, **own)
    # In finest cells, from the south-west corner at the height of the highest footing.
    origin, base = np.array([easting[0], northing[0], upward[0]]), sizes.cell[::-1]
    low, high = np.array([0, 0, 1 - upward.size]), np.array([easting.size, northing.size, 1]) - 1
    if ground is not None:
        highest = ground(*np.meshgrid(easting[1:] - base[0] / 2, northing[1:] - base[1] / 2)).max()
        high[2] = max(np.round((highest - origin[2]) / base[2]), 0)
    side = 2 ** int(np.log2(max((high - low).min() / 2, 1)))
    roots = (np.arange(a // side * side, b, side) for a, b in zip(low, high, strict=True))
    corners = np.stack(np.meshgrid(*roots), axis=-1).reshape(-1, 3)
    tree, leaves = scipy.spatial.KDTree((footing - origin) / base), []
    while len(corners):
        gaps = tree.query(corners + side / 2, p=np.inf)[0] - side / 2
        split = (gaps < _REACH * side) & (side > 1)
        leaves.append(np.column_stack([corners[~split] + side / 2, np.full((~split).sum(), side)]))
        side //= 2
        corners = (corners[split, None] + side * _CHILDREN).reshape(-1, 3)
        corners = corners[((corners < high) & (corners + side > low)).all(axis=1)]
    cells = np.vstack(leaves)
    return origin + base * cells[:, :3], base * cells[:, 3:]


def mesh_under(
    centres: Array, widths: Array, ground: Ground | None, footing: Array, stations: Array
) -> Mesh:
    """The cells below the ground, but for those that a station on the ground is in or under."""
    ground = ground or functools.partial(ground_between, footing)
    columns, column = np.unique(centres[:, :2], axis=0, return_inverse=True)
    heights = ground(columns[:, 0], columns[:, 1])[column.ravel()]
    kept, tops = centres[:, 2] < heights, centres[:, 2] + widths[:, 2] / 2
    outside = stations[stations[:, 2] > footing[:, 2] - widths[:, 2].min()]
    high = np.flatnonzero(kept & (tops > outside[:, 2].min(initial=np.inf)))
    for size in np.unique(widths[high], axis=0):
        cells = high[(widths[high] == size).all(axis=1)]
        tree = scipy.spatial.KDTree(outside[:, :2] / size[:2])
        within = tree.query_ball_point(centres[cells, :2] / size[:2], 0.5, p=np.inf)
        lowest = np.array([outside[own, 2].min(initial=np.inf) for own in within])
        kept[cells] = tops[cells] <= lowest + 1e-9 * size[2]
    if not kept.any():
        raise TerasolveError("Every cell is above the ground. Are both given upward, in metres?")
    ends = centres[kept, :, None] + widths[kept, :, None] * [-0.5, 0.5]
    return Mesh.from_prisms(ends.reshape(-1, 6))
