"""Vectors of data, errors and weights."""

from typing import Any, cast

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats import collection, matlab, npy, npz, petsc, recognise, sheets, trees
from terasolve.formats.hints import Hints
from terasolve.formats.matrix_market import read_matrix_market
from terasolve.formats.raw import FileArray
from terasolve.formats.sentinels import warn_of_sentinels
from terasolve.operators.dense import DenseRows
from terasolve.operators.sparse import SparseRows
from terasolve.store.location import Location, PathLike, StorageOptions, asking_once

#: A vector is held whole, so a file that claims more is taken to be damaged.
_MOST_VALUES = 2**31


@asking_once()
def read_vector(
    path: PathLike,
    *,
    column: str | int | None = None,
    decimal: str | None = None,
    dtype: DTypeLike | None = None,
    storage_options: StorageOptions = None,
) -> Array:
    """Read a vector from a table, a workbook, or a file of arrays such as NumPy, HDF5 or Zarr.

    Parameters
    ----------
    path : path, URL or glob
        The files that a glob matches are joined in natural order.
    column : str or int, optional
        A table's column by its name or its number from 0, or an array's name in a file of several.
        ``"SHEET!COLUMN"`` also names a workbook's sheet, or a file in a zip file.
    decimal : {".", ","}, optional
        The decimal mark of a table, where it cannot be told.
    dtype : dtype, optional
        The type of a PETSc file's values, where it cannot be told.
    storage_options : dict, optional
        For fsspec, when ``path`` is a URL.

    Examples
    --------
    >>> with open("data.csv", "w") as file:
    ...     print("station;delay", "north;0,5", "south;2,5D-01", sep="\\n", file=file)
    >>> read_vector("data.csv", column="delay")
    array([0.5 , 0.25])
    """
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if not isinstance(column, str | None):
        column = checks.integer("column", column, least=-_MOST_VALUES)
    location = Location.of(path, storage_options)
    if collection.is_pattern(location):
        parts = [
            read_file(member, column, decimal, dtype) for member in collection.members(location)
        ]
        values = np.concatenate([part.reshape(-1) for part in parts])
    else:
        values = read_file(location, column, decimal, dtype)
    warn_of_sentinels(f"{location}" if column is None else f"{location}:{column}", values)
    return values


@asking_once()
def read_named_vector(text: str, storage_options: StorageOptions, **options: Any) -> Array:
    """``FILE``, or ``FILE:COLUMN``, as the command line and job files write it."""
    path, column = file_and_column(text, storage_options)
    return read_vector(path, column=column, storage_options=storage_options, **options)


def file_and_column(text: str, storage_options: StorageOptions) -> tuple[str, str | int | None]:
    path, colon, column = text.rpartition(":")
    if (
        not colon
        or len(path) < 2
        or column.startswith("//")
        or Location.of(text, storage_options).is_file()
    ):
        return text, None
    return path, int(column) if column.isdecimal() else column


def read_file(
    location: Location, column: str | int | None, decimal: str | None, dtype: DTypeLike | None
) -> Array:
    members = sheets.members(location) if location.is_file() else ()
    kind = recognise.TEXT if members else recognise.format_of(location)
    name = column if isinstance(column, str) else None
    if kind is None:
        raise location.missing(f"There is no file {location}.")
    if kind in (recognise.TEXT, recognise.RAW):
        table, column = sheets.find_column(location, members, column, decimal)
        return table.vector(column)
    if kind == recognise.PETSC:
        return petsc.read_petsc_vector(location, Hints(key=column, dtype=dtype))
    if kind in recognise.TREES:
        values = trees.read_tree_vector(recognise.TREES[kind](location), name)
    elif kind in (recognise.NPZ, recognise.MATLAB):
        values = (npz.read_npz if kind == recognise.NPZ else matlab.read_matlab)(
            location, name, vector=True
        )
    elif name is not None:
        raise TerasolveError(f"The columns of {location} have no names. Use a number from 0.")
    else:
        values = _npy(location) if kind == recognise.NPY else _matrix_market(location)
    if scipy.sparse.issparse(values):
        values = _dense(location, values)
    if isinstance(column, int):
        rows = values[:, None] if values.ndim == 1 else values
        if rows.ndim != 2 or column not in range(-rows.shape[1], rows.shape[1]):
            raise TerasolveError(
                f"{location} has shape {values.shape}, so it has no column {column}."
            )
        return np.array(rows[:, column])
    return values.reshape(-1) if values.size == max(values.shape, default=1) else values


def _npy(location: Location) -> Array:
    with location.open() as file:
        shape, fortran, dtype = npy.read_header(file, location)
        values = FileArray(location, file.tell(), int(np.prod(shape, dtype=object)), dtype)
    checks.matrix_dtype(dtype)
    if values.end > location.size() or min(shape, default=0) < 0:
        raise TerasolveError(f"{location} is truncated: it cannot hold an array of shape {shape}.")
    return np.array(values[:].reshape(shape, order="F" if fortran else "C"))


def _matrix_market(location: Location) -> Array:
    source = read_matrix_market(location)
    _check_size(location, source.shape)
    rows = source.read(0, source.shape[0])
    return (
        rows.to_scipy().toarray() if isinstance(rows, SparseRows) else cast(DenseRows, rows).values
    )


def _dense(location: Location, matrix: Any) -> Array:
    _check_size(location, matrix.shape)
    return np.asarray(matrix.toarray())


def _check_size(location: Location, shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] > _MOST_VALUES // (1 if min(shape) == 1 else 64):
        raise TerasolveError(
            f"{location} holds a {shape[0]:,} x {shape[1]:,} matrix, which is no vector."
        )
