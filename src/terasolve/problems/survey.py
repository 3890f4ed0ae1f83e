"""From stations to a grid under them, and the depth weights that a potential field needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.interpolate
import scipy.ndimage
import scipy.spatial
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.problems.geometry import points, prism_cells, prism_grid
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.mesh import Mesh

#: Far more than any machine solves for, so the cell size must be in other units.
_MOST_CELLS = 2e9
#: Up to so many points on the ground are all joined into triangles.
_MANY = 50_000
#: The top of a mesh is mapped with at most so many pixels a side.
_PIXELS = 512


def survey_grid(
    stations: ArrayLike,
    *,
    cell: float | Sequence[float],
    depth: float,
    padding: float = 0.0,
    height: float = 0.0,
) -> Grid:
    """Even prisms under a survey, with those above the ground left out.

    Parameters
    ----------
    stations : array of shape (m, 3), or a tuple of three arrays
        Easting, northing and upward coordinates in metres.
    cell : float, or three of them
        The cells' size in metres: upward, northing and easting.
    depth : float
        How far the grid reaches below the lowest ground.
    padding : float
        How far it reaches beyond the stations, to each side.
    height : float
        Of the stations above the ground, which is interpolated between them.

    Examples
    --------
    >>> survey_grid([[0, 0, 20], [100, 0, 0], [0, 100, 0]], cell=10, depth=50)
    <Grid 7 x 11 x 11, 647 active>
    """
    ground = points("stations", stations) - [0, 0, checks.number("height", height, zero=True)]
    edges = survey_edges(ground, cell=cell, depth=depth, padding=padding)
    return below(Grid.from_edges(*edges), ground)


def cell_sizes(cell: float | Sequence[float]) -> Array:
    if np.size(cell) not in (1, 3):
        raise TerasolveError(f"cell is one size, or (upward, northing, easting), not {cell}.")
    return np.array([checks.number("cell", size) for size in np.broadcast_to(cell, 3).tolist()])


def survey_edges(
    ground: Array, *, cell: float | Sequence[float], depth: float, padding: float
) -> list[Array]:
    """Those of `survey_grid`, from points on the ground."""
    sizes = cell_sizes(cell)
    low, high = ground.min(axis=0)[::-1], ground.max(axis=0)[::-1]
    margin = np.ceil(checks.number("padding", padding, zero=True) / sizes[1:])
    layers = np.ceil((high[0] - low[0] + checks.number("depth", depth)) / sizes[0] - 1e-9)
    counts = np.round((high[1:] - low[1:]) / sizes[1:]) + 1 + 2 * margin
    if len(ground) > 2 and (high[1:] - low[1:] < sizes[1:] / 2).all():
        raise TerasolveError("All stations lie within one cell. Give metres, not degrees.")
    if layers * counts.prod() > _MOST_CELLS:
        raise TerasolveError(f"cell={cell} gives {layers * counts.prod():.1e} cells. Use metres.")
    # Centred, so that gridded stations stand over the middles of cells.
    level = [
        middle + size * (np.arange(count + 1) - count / 2)
        for middle, size, count in zip((low[1:] + high[1:]) / 2, sizes[1:], counts, strict=True)
    ]
    return [high[0] - sizes[0] * np.arange(layers + 1), *level]


def below(grid: GridLike, ground: ArrayLike) -> Grid:
    """The grid with only those cells active whose centres are below the ground.

    ``ground`` is points on it, as stations are given. It is linear between them, and beyond them
    has the height of the nearest.

    Examples
    --------
    >>> below(Grid.from_edges([20, 10, 0], [0, 10], [0, 10, 20]), [[5, 5, 12], [15, 5, 20]])
    <Grid 2 x 1 x 2, 3 active>
    """
    places = points("ground", ground)
    grid = prism_grid(grid)
    upward, northing, easting = grid.centers
    heights = ground_between(places, *np.meshgrid(easting, northing))
    active = (upward[:, None, None] < heights) & (True if grid.active is None else grid.active)
    if not active.any():
        raise TerasolveError("Every cell is above the ground. Are both given upward, in metres?")
    return replace(grid, active=None if active.all() else active)


def ground_between(places: Array, easting: Array, northing: Array) -> Array:
    """Linear between points on the ground, and beyond them the height of the nearest."""
    known, wanted = places[:, :2], (easting, northing)
    nearest = scipy.spatial.KDTree(known).query(np.stack(wanted, axis=-1))[1]
    heights = places[nearest, 2]
    if len(places) > max(_MANY, 2 * easting.size):
        # Readings along flight lines are far denser than cells, and slow to join into triangles.
        places = places[np.unique(nearest)]
        known = places[:, :2]
    if np.linalg.matrix_rank(known - known[0], tol=1e-6 * np.ptp(known, axis=0).max()) == 2:
        between = scipy.interpolate.griddata(known, places[:, 2], wanted)
        heights = np.where(np.isnan(between), heights, between)
    return np.asarray(heights)


def depth_weights(stations: ArrayLike, grid: GridLike, *, exponent: float) -> Array:
    """Model weights that undo the fall of a potential field with depth (Li and Oldenburg, 1998).

    They are depth^−exponent, times the root of the cell's volume so that uneven cells count
    fairly, over the largest. Depth counts from the stations' height above the ground. The ground
    is smoothed over half the depth, or its steps would show in the model all the way down.

    Parameters
    ----------
    stations, grid
        As in `gravity`.
    exponent : float
        0.8 to 1 for gravity, and 1.4 to 1.5 for magnetics.

    Examples
    --------
    >>> depth_weights([[0, 0, 0]], Grid.from_edges([0, -2, -4], [0, 1], [0, 1]), exponent=1)
    array([1.        , 0.33333333])
    """
    cells, places = prism_cells(grid), points("stations", stations)
    if isinstance(cells, Mesh):
        depth, volumes = _mesh_depths(places, cells), cells._sizes.prod(axis=1)
    else:
        depth, volumes = _grid_depths(places, cells), cells.volumes
    weights = depth ** -checks.number("exponent", exponent, zero=True) * np.sqrt(volumes)
    return np.asarray(weights / weights.max())


def _mesh_depths(places: Array, mesh: Mesh) -> Array:
    low, high = mesh.centers - mesh._sizes / 2, mesh.centers + mesh._sizes / 2
    start, span = low[:, :2].min(axis=0), high[:, :2].max(axis=0) - low[:, :2].min(axis=0)
    shape = np.minimum(np.rint(span / mesh._sizes[:, :2].min(axis=0)), _PIXELS).astype(int)
    pixel, level = span / shape, mesh.centers[:, 2]

    def pixels(where: Array, shift: float = 0.0) -> Array:
        return np.asarray(np.clip((where[:, :2] - start) / pixel + shift, 0, shape - 1), int)

    ground, order = np.full(shape, high[:, 2].min()), np.argsort(high[:, 2])
    boxes = np.hstack([pixels(low, 1e-3), pixels(high, -1e-3) + 1])[order].tolist()
    for (west, south, east, north), top in zip(boxes, high[order, 2], strict=True):
        ground[west:east, south:north] = top
    clearance = np.median(places[:, 2] - ground[tuple(pixels(places).T)])
    # Depths within a factor of √2 share one smoothing.
    steps = np.rint(2 * np.log2(np.maximum(np.median(ground) - level, pixel.min() / 8)))
    smooth, own = np.empty(level.size), pixels(mesh.centers)
    for step in np.unique(steps):
        smoothed = scipy.ndimage.gaussian_filter(
            ground, 2 ** (step / 2 - 1) / pixel, mode="nearest"
        )
        smooth[steps == step] = smoothed[tuple(own[steps == step].T)]
    return np.asarray(max(clearance, 0) + np.maximum(smooth, high[:, 2]) - level)


def _grid_depths(places: Array, grid: Grid) -> Array:
    edges = grid.edges
    assert edges is not None
    upward, northing, easting = grid.centers
    tops = np.maximum(edges[0][1:], edges[0][:-1])[:, None, None]
    active = np.ones(grid.shape, bool) if grid.active is None else grid.active
    ground = np.where(active, tops, tops.min()).max(axis=0)
    columns = scipy.spatial.KDTree(np.stack(np.meshgrid(easting, northing), -1).reshape(-1, 2))
    clearance = np.median(places[:, 2] - ground.ravel()[columns.query(places[:, :2])[1]])
    widths = np.array([np.median(np.abs(np.diff(along))) for along in edges[1:]])
    under = np.empty(grid.shape)
    for layer, level, top in zip(under, upward, tops.ravel(), strict=True):
        reach = max(np.median(ground) - level, 0) / 2 / widths
        smooth = scipy.ndimage.gaussian_filter(ground, reach, mode="nearest")
        layer[:] = np.maximum(smooth - level, top - level)
    return grid.to_columns(max(clearance, 0) + under)
