"""Any file that holds a model, as the columns of a grid."""

import os
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats import recognise
from terasolve.formats.labelled_models import read_classic_netcdf, read_csv, read_tree
from terasolve.formats.meshes import read_layout
from terasolve.formats.placed import Cells, Points
from terasolve.formats.ubc_output import UBC_ENDINGS
from terasolve.formats.vectors import read_named_vector
from terasolve.formats.vtk_models import is_vtk, read_vtk
from terasolve.spaces.given import as_space
from terasolve.spaces.grid import Grid, GridLike
from terasolve.spaces.mesh import Mesh, as_mesh
from terasolve.spaces.octree import NoOctreeError, Octree, octree_of
from terasolve.store.location import Location, PathLike, StorageOptions


def read_model(
    path: PathLike,
    grid: GridLike,
    *,
    decimal: str | None = None,
    dtype: DTypeLike | None = None,
    storage_options: StorageOptions = None,
) -> Array:
    """Read a model as a vector of the grid's columns, to be a prior, weights or a bound.

    Whatever `write_model` writes is read. Cells are matched by their centres, so the file may come
    from a grid with another order, other directions or more active cells. A file with no
    coordinates, as `read_vector` reads it, is taken to be in the grid's own order or shape.

    Parameters
    ----------
    path : path or URL
        ``FILE``, or ``FILE:NAME`` for one quantity or column of several.
    grid : Grid, Mesh or shape
        That of the matrix.
    decimal, dtype, storage_options
        As in `read_vector`.

    Examples
    --------
    >>> ts.write_model("last.vtr", [1.5, 2.5], ts.Grid.from_edges([0, -10, -20], [0, 5], [0, 5]))
    >>> read_model("last.vtr", ts.Grid.from_edges([-20, -10, 0], [0, 5], [0, 5]))
    array([2.5, 1.5])
    """
    space = as_space(grid)
    # Files know a product, and a mesh's plain vectors, as one long axis.
    grid = space if type(space) is Grid else Grid(space.shape)
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    location, name = _file_and_name(path, storage_options)
    layout = space if isinstance(space, Mesh) else grid
    cells: Cells | Points | Array | None = _placed(location, name, layout, decimal)
    if cells is None:
        cells = read_named_vector(os.fspath(path), storage_options, decimal=decimal, dtype=dtype)
        if location.url.rpartition(".")[2].lower() in UBC_ENDINGS and cells.ndim == 1:
            cells = _ubc(location, cells, layout)
    if not isinstance(cells, Cells | Points):
        values = cells
    elif isinstance(space, Mesh):
        values = (cells if isinstance(cells, Points) else cells.points()).on(space, location)
    elif isinstance(cells, Points):
        values = _points_on_grid(location, cells, grid)
    elif cells.values.ndim > 1 and _has_no_layout(grid):
        values = _unmatched(location, cells.values.ravel(), grid)
    elif cells.values.ndim == 1 and (len(grid.shape) > 1 or cells.values.size != grid.cells):
        values = cells.values
    else:
        values = cells.on(grid, location)
    return _columns(location, values, grid)


def _file_and_name(path: PathLike, options: StorageOptions) -> tuple[Location, str | None]:
    whole = Location.of(path, options)
    file, _, name = os.fspath(path).rpartition(":")
    if len(file) < 2 or name.startswith("//") or recognise.format_of(whole):
        return whole, None
    return Location.of(file, options), name


def _placed(
    location: Location, name: str | None, grid: Grid | Mesh, decimal: str | None
) -> Cells | Points | None:
    """None for a file that does not say where its values lie."""
    head = (location.read(0, 512) if location.is_file() else None) or b""
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return read_classic_netcdf(location, name)
    if is_vtk(head):
        cells = read_vtk(location, name, len(grid.names))
        bare = isinstance(grid, Grid) and grid.edges is None
        if bare and isinstance(cells, Cells) and cells.values.ndim > 1 and not cells.numbered:
            raise TerasolveError(
                f"{location} does not say which way the matrix's axes run. Give the matrix a grid "
                "with coordinates (a mesh file as --grid), or use the model's .npy or .nc."
            )
        return cells
    kind = recognise.format_of(location)
    if kind in recognise.TREES:
        return read_tree(location, kind, name)
    return read_csv(location, name, grid, decimal) if kind == recognise.TEXT else None


def _points_on_grid(location: Location, points: Points, grid: Grid) -> Array:
    if _has_no_layout(grid):
        first, *others = points.places.values()
        counted = not others and np.array_equal(first, np.arange(first.size))
        return points.values if counted else _unmatched(location, points.values, grid)
    if len(points.places) != len(grid.shape):
        raise TerasolveError(f"{location} is on a mesh, but the matrix has {grid}.")
    return points.on(as_mesh(grid), location)


def _ubc(location: Location, values: Array, grid: Grid | Mesh) -> Array | Points:
    """UBC's order is known by the file's ending alone, and its mesh is a file beside it."""
    beside = Location(f"{location.url.rpartition('.')[0]}.msh", location.options)
    if not beside.is_file():
        if isinstance(grid, Mesh):
            return _in_octree_order(location, values, grid, beside)
        if len(grid.shape) != 3 or values.size != grid.cells or grid.order == "UBC":
            return values
        warn(f"There is no {beside}, so {location} is taken as a UBC model on the matrix's grid.")
        return replace(grid, active=None, order="UBC").to_cells(values)
    mesh = read_layout(beside)
    count = mesh.sizes.size if isinstance(mesh, Octree) else mesh.cells
    if values.size != count:
        in_order = isinstance(grid, Grid) and grid.order == "UBC"
        if in_order and values.size == grid.columns < grid.cells == count:
            return values
        raise TerasolveError(
            f"{location} has {values.size:,} values, but {beside} has {count:,} cells."
        )
    if isinstance(grid, Grid) and _has_no_layout(grid):
        return _unmatched(location, values, grid)
    if isinstance(mesh, Octree):
        return Points.at(*_unrounded(mesh, grid).placed(values))
    if isinstance(grid, Mesh):
        return Cells(mesh.to_cells(values), mesh.centers, mesh.names).points()
    cells = Cells(mesh.to_cells(values), mesh.centers).on(grid, location)
    if grid.edges is None and grid.order != "UBC":
        warn(
            f"The matrix's grid has no coordinates, so to read {location} its axes are taken to "
            "run downward, northward and eastward."
        )
    return cells


def _unrounded(tree: Octree, grid: Grid | Mesh) -> Octree:
    """discretize writes a base cell's widths to the millimetre, and the error adds up."""
    if not isinstance(grid, Mesh) or grid.widths is None or len(grid.names) != 3:
        return tree
    smallest = grid.widths.min(axis=0)
    exact = smallest / 2 ** np.rint(np.log2(smallest / tree.base))
    written = np.array([float(f"{width:.3f}") for width in exact]) == tree.base
    base = np.where(written, exact, tree.base)
    return replace(
        tree, base=base, origin=tree.origin + (tree.base - base) * [0, 0, tree.counts[2]]
    )


def _in_octree_order(location: Location, values: Array, mesh: Mesh, beside: Location) -> Array:
    """With no mesh file, only a mesh that is in UBC's order itself leaves no doubt."""
    with suppress(NoOctreeError):
        owners = octree_of(mesh)[1]
        if np.array_equal(owners[owners >= 0], np.arange(mesh.columns)):
            if values.size == mesh.columns:
                return values
            if values.size == owners.size:
                return np.asarray(values[owners >= 0])
    raise TerasolveError(
        f"{location} is in the order of a UBC mesh, which {mesh} does not know. Copy its mesh file "
        f"to {beside}, or save its values as .npy in the order of the matrix's columns."
    )


def _has_no_layout(grid: Grid) -> bool:
    return grid == Grid((grid.cells,))


def _unmatched(location: Location, values: Array, grid: Grid) -> Array:
    """The values in the file's order, which is all that a matrix without a grid can use."""
    known = values[~np.isnan(values)]
    values = known if known.size == grid.columns else values
    if values.size == grid.columns:
        warn(
            f"The matrix has no grid, so its columns are taken to be in the order of {location}. "
            "Give it its grid (--grid) to match the cells."
        )
    return values


def _columns(location: Location, values: Array, grid: Grid) -> Array:
    if values.shape == grid.shape:
        values = grid.to_columns(values)
    elif values.shape == (grid.cells,) and grid.active is not None:
        values = grid.to_columns(replace(grid, active=None).to_cells(values))
    # Several models side by side, as modes are, pass.
    if values.ndim > 2 or values.shape[:1] != (grid.columns,):
        has = f"{values.size:,} values" if values.ndim == 1 else f"shape {values.shape}"
        raise TerasolveError(
            f"{location} has {has}, but the matrix has {grid.columns:,} columns on a grid of shape "
            f"{grid.shape}. Give one value for each."
        )
    if (missing := np.isnan(values)).any():
        raise TerasolveError(
            f"{location} has no value for {missing.sum():,} of the matrix's {grid.columns:,} "
            f"columns, the first being column {np.nonzero(missing)[0][0]}. Fill those cells, or "
            "make them inactive in the matrix's grid too."
        )
    return values
