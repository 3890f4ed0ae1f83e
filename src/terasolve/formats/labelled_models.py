"""Models from files that name their axes: NetCDF, Zarr as xarray writes it, and CSV."""

import csv
import itertools
import math
import re
from collections.abc import Callable, Mapping

import numpy as np
import scipy.io

from terasolve.arrays import Array
from terasolve.errors import TerasolveError, warn
from terasolve.formats.dimensions import dimension_names
from terasolve.formats.georeference import DEGREES
from terasolve.formats.models import as_text
from terasolve.formats.placed import Cells, Points, joined, quantity
from terasolve.formats.recognise import TREES, ZARR
from terasolve.formats.solution_store import RECORD, read_store
from terasolve.formats.text import at, is_comment, numbered_lines, quoted, to_number
from terasolve.formats.vectors import read_vector
from terasolve.spaces.grid import Grid
from terasolve.spaces.mesh import Mesh
from terasolve.store.location import Location

_AXIS = re.compile(r"upward|northing|easting|axis_\d+")


def read_classic_netcdf(location: Location, name: str | None) -> Cells | Points | None:
    try:
        with location.open() as file, scipy.io.netcdf_file(file, maskandscale=True) as content:
            arrays = content.variables
            return _dataset(
                location,
                {key: array.dimensions for key, array in arrays.items()},
                lambda key: np.ma.filled(arrays[key][:].astype(float), np.nan),
                name,
            )
    except (ValueError, TypeError, IndexError, KeyError):
        raise TerasolveError(f"{location} is truncated or damaged NetCDF.") from None


def read_tree(location: Location, kind: str, name: str | None) -> Cells | Points | None:
    """None if the array's axes have no names."""
    tree = TREES[kind](location)
    with tree.open() as root:
        keys = [key for key in tree.names(root) if key and "/" not in key]
        axes = {key: dimension_names(key, root[key]) for key in keys if hasattr(root[key], "shape")}
        shapes = {key: root[key].shape for key in axes}
        is_solution = kind == ZARR and RECORD in root.attrs
    if is_solution:
        return _dataset(location, axes, read_store(location)[1].__getitem__, name or "model")

    def read(key: str) -> Array:
        values = read_vector(location.url, column=key, storage_options=location.options)
        return values.reshape(shapes[key])

    return _dataset(location, axes, read, name)


def _dataset(
    location: Location,
    axes: Mapping[str, tuple[str, ...]],
    read: Callable[[str], Array],
    name: str | None,
) -> Cells | Points | None:
    scattered = [key for key, names in axes.items() if _AXIS.fullmatch(key) and names == ("cell",)]
    labelled = [key for key, names in axes.items() if names and key not in (*names, *scattered)]
    if not labelled or (name is not None and name not in labelled and name in axes):
        return None
    parts = quantity(location, labelled, name)
    values, names = joined(list(map(read, parts))), axes[parts[0]]
    if len(names) != values.ndim:
        return None
    if scattered and names == ("cell",):
        return Points(values, {axis: read(axis) for axis in scattered})
    centres = (
        read(axis) if axis in axes else np.arange(length)
        for axis, length in zip(names, values.shape, strict=True)
    )
    return Cells(values, tuple(centres), names)


def read_csv(
    location: Location, name: str | None, grid: Grid | Mesh, decimal: str | None
) -> Cells | Points | None:
    """A line for each cell, in any order. None if no header names the axes of a grid."""
    lines = (item for item in numbered_lines(location) if item[1].strip())
    _, first = next(itertools.dropwhile(lambda item: is_comment(item[1]), lines), (0, ""))
    for delimiter in ",;\t":
        header = [key.strip() for key in next(csv.reader([first], delimiter=delimiter), [])]
        axes = [key for key in header if _AXIS.fullmatch(key)]
        if len(header) > len(axes) and ("axis_0" in axes or len(axes) == 3):
            break
    else:
        return None
    rows = [
        (number, next(csv.reader([line], delimiter=delimiter)))
        for number, line in lines
        if not is_comment(line)
    ]
    comma = decimal == "," if decimal else delimiter != ","

    def column(key: str) -> Array:
        index, values = header.index(key), np.full(len(rows), np.nan)
        for row, (number, fields) in enumerate(rows):
            if len(fields) != len(header):
                raise at(location, number, f"the header has {len(header)} fields, and this not")
            if fields[index] or key in axes:
                if (value := to_number(fields[index], comma=comma)) is None:
                    raise at(location, number, f"{quoted(fields[index])} is not a number")
                values[row] = value
        return values

    if name is not None and name.isdecimal() and int(name) < len(header):
        name = name if name in header else header[int(name)]
    others = [key for key in header if key and key not in axes]
    if name is None and set(DEGREES) < set(others):
        others = [key for key in others if key not in DEGREES]
    values = joined(list(map(column, quantity(location, others, name and as_text(name)))))
    if isinstance(grid, Mesh):
        return Points(values, {axis: column(axis) for axis in axes})
    centres, places = zip(*(_in_order_of_use(column(axis)) for axis in axes), strict=True)
    shape = tuple(along.size for along in centres)
    if grid.edges is None and "axis_0" not in axes:
        ours = axes == ["upward", "northing", "easting"] and math.prod(shape) == len(rows)
        if not (ours and (np.diff(np.ravel_multi_index(places, shape)) == 1).all()):
            warn(
                f"The matrix has no coordinates to match those of {location}, so its lines are "
                "taken as the columns in order."
            )
            return Cells(values, (np.arange(values.size),))
    # Cells lie on a lattice, so more places than this means scattered points.
    if math.prod(shape) > 1000 * len(rows):
        raise TerasolveError(f"The lines of {location} are not the cells of a rectangular grid.")
    if np.unique(np.ravel_multi_index(places, shape)).size < len(rows):
        raise TerasolveError(f"{location} lists a cell twice.")
    cells = np.full(shape, np.nan, values.dtype)
    cells[places] = values
    return Cells(cells, centres, tuple(axes))


def _in_order_of_use(coordinates: Array) -> tuple[Array, Array]:
    """The distinct values, rising or falling as the file has them, and each line's among them."""
    sense = -1 if coordinates.size and coordinates[0] > coordinates[-1] else 1
    distinct, places = np.unique(sense * coordinates, return_inverse=True)
    return sense * distinct, places
