"""A survey's cells: a tensor grid or an octree, chosen or given, and cut by the ground."""

from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.problems.geometry import prism_cells
from terasolve.problems.survey import below
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.mesh import Mesh
from terasolve.surveys.mesh import Ground, Sizes, tensor_grid, under
from terasolve.surveys.octree import mesh_under, octree_cells


def cells_under(
    stations: Array,
    footing: Array,
    ground: Ground | None,
    grid: GridLike | None,
    kind: str,
    asked: tuple[Any, Any, Any, Any],
) -> tuple[Grid | Mesh, Sizes | None]:
    """``asked`` is cell, depth, padding and growth. The sizes are None for a given ``grid``."""
    checks.choice("mesh", kind, ("tensor", "octree"))
    if kind == "octree" and (grid is not None or asked[3] is not None):
        raise TerasolveError('mesh="octree" makes cells that double, so drop grid and growth.')
    clearance, sizes = stations[:, 2] - footing[:, 2], None
    if grid is None:
        sizes = Sizes.suiting(stations, float(np.median(clearance)), *asked)
        if kind == "octree":
            _check_clearance(clearance, sizes.cell[0])
            mesh = mesh_under(*octree_cells(footing, ground, sizes), ground, footing, stations)
            return mesh, Sizes(sizes.cell, sizes.depth, sizes.padding, None)
        grid = tensor_grid(footing, ground, sizes)
    cells = prism_cells(grid)
    _check_place(cells, stations)
    if isinstance(cells, Mesh):
        _check_clearance(clearance, cells._sizes[:, 2].min())
        return mesh_under(cells.centers, cells._sizes, ground, footing, stations), None
    if ground is None:
        return (below(cells, footing) if cells.active is None else cells), sizes
    _check_clearance(clearance, cells._widths[0].min())
    return under(cells, ground, stations), sizes


def _check_place(cells: Grid | Mesh, stations: Array) -> None:
    """Cells that are farther from the stations than either is wide are on another map."""
    places = cells.centers.T if isinstance(cells, Mesh) else (cells.edges or ())[::-1]
    ours, theirs = (np.array([[v.min(), v.max()] for v in own[:2]]) for own in (stations.T, places))
    gap = np.maximum(ours[:, 0] - theirs[:, 1], theirs[:, 0] - ours[:, 1]).max()
    if gap > np.ptp([ours, theirs], axis=2).max():
        form = "easting {:,.0f} to {:,.0f} and northing {:,.0f} to {:,.0f}"
        raise TerasolveError(
            f"The stations lie at {form.format(*ours.flat)}, but the grid at "
            f"{form.format(*theirs.flat)}. It must be in metres, on the stations' map: give that "
            "map as crs."
        )


def _check_clearance(clearance: Array, thickness: float) -> None:
    if (buried := clearance < -thickness).any():
        warn(
            f"{buried.sum():,} station(s) are up to {-clearance.min():.0f} m below the topography. "
            "Unless they are in boreholes, check that both heights have the same datum."
        )
