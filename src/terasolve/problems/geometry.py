"""Stations and grids, checked for the physics that uses them."""

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.spaces.given import as_space
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.mesh import Mesh


def points(name: str, given: ArrayLike, axes: int = 3) -> Array:
    """An (m, axes) array, from one or from a tuple of coordinate arrays."""
    try:
        if isinstance(given, tuple) and len(given) == axes:
            given = np.column_stack([np.ravel(c) for c in np.broadcast_arrays(*given)])
        array = np.array(given, dtype=float, order="C")
    except (TypeError, ValueError) as error:
        raise TerasolveError(f"{name} is not an array of numbers: {error}") from None
    if array.ndim != 2 or array.shape[1] != axes or not array.size:
        raise TerasolveError(f"{name} must have shape (m, {axes}), not {array.shape}.")
    bad = ~np.isfinite(array).all(axis=1)
    if bad.any():
        raise TerasolveError(f"Row {bad.argmax()} of {name} has a coordinate that is not finite.")
    return array


def pairs(sources: ArrayLike, receivers: ArrayLike, axes: int) -> tuple[Array, Array]:
    """The two ends of each ray."""
    start, end = points("sources", sources, axes), points("receivers", receivers, axes)
    if len(start) != len(end):
        raise TerasolveError(
            f"There are {len(start):,} sources but {len(end):,} receivers. Give one pair a ray."
        )
    return start, end


def unit_vectors(degrees: Array) -> Array:
    """From rows of longitude and latitude."""
    east, north = np.radians(degrees).T
    flat = np.cos(north)
    return np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])


def path_ends(sources: ArrayLike, receivers: ArrayLike) -> tuple[Array, Array]:
    """Longitudes and latitudes in degrees as unit vectors, for paths along the minor arc."""
    ends = []
    for given in pairs(sources, receivers, 2):
        if (np.abs(given[:, 1]) > 90).any():
            raise TerasolveError("A latitude is beyond 90°. Give (longitude, latitude) in degrees.")
        ends.append(unit_vectors(given))
    undefined = np.linalg.norm(np.cross(ends[0], ends[1]), axis=1) < 1e-9
    if undefined.any():
        raise TerasolveError(f"The ends of path {undefined.argmax()} coincide or are antipodes.")
    return ends[0], ends[1]


def prism_grid(grid: GridLike) -> Grid:
    """The grid, if it has three axes with coordinates."""
    space = as_space(grid)
    if not isinstance(space, Grid) or space.edges is None or len(space.shape) != 3:
        raise TerasolveError(
            f"Prisms need coordinates on a regular 3-D grid, not {space}: use "
            "Grid.from_edges(upward, northing, easting)."
        )
    return space


def prism_cells(grid: GridLike) -> Grid | Mesh:
    """The same, or a mesh of prisms."""
    space = as_space(grid)
    if not isinstance(space, Mesh):
        return prism_grid(space)
    if space.widths is None or space.centers.shape[1] != 3:
        raise TerasolveError(f"{space} is not of 3-D prisms: make it with Mesh.from_prisms.")
    return space


def version_of(physics: str, grid: Grid | Mesh, *arrays: Array) -> str:
    """A name that changes whenever the rows would."""
    return fingerprint(physics, grid._fingerprint, *arrays)
