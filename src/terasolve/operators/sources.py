"""Operators from objects in Python: arrays, sparse matrices, Dask arrays, functions, operators."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask.array
import dask.base
import distributed
import numpy as np
import scipy.sparse
import zarr
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.arrays import Array, DType, real_dtype
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.labels import MatrixLabels, axes_of, is_xarray, shape_of
from terasolve.operators.block import Rows, Source, Stamps, row_ranges
from terasolve.operators.dense import DenseRows
from terasolve.operators.expression import ForeignOperator
from terasolve.operators.labelled import as_rows_and_columns, columns_like
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.sparse import SparseRows
from terasolve.operators.watching import Watched
from terasolve.operators.zarr_chunks import open_node, store_at
from terasolve.operators.zarr_source import ZarrSource
from terasolve.spaces.given import as_space, grid_for
from terasolve.spaces.grid import GridLike
from terasolve.store.handles import address_of, is_handle
from terasolve.store.location import Location, StorageOptions, asking_once

#: An `Operator`, a NumPy, Zarr or Dask array, a data frame, a SciPy sparse matrix, a linear
#: operator, or anything that `open_matrix` opens with no options.
MatrixLike: TypeAlias = Any


def as_operator(
    matrix: MatrixLike,
    grid: GridLike | None = None,
    *,
    storage_options: StorageOptions = None,
    trusted: bool = False,
) -> Operator:
    """Any matrix or its path as an `Operator`, without copying its entries where that can be.

    A ``trusted`` linear operator is spared the dot test.
    """
    if isinstance(matrix, Operator):
        if grid is None:
            return matrix
        regridded = columns_like("the matrix", matrix, as_space(grid))._copy()
        regridded.grid = grid_for(grid, regridded.shape[1])
        return regridded
    if is_handle(matrix) or are_handles(matrix):
        # The one import that points up the layers: the formats are made of operators.
        from terasolve.opening import open_matrix

        return open_matrix(matrix, grid=grid, storage_options=storage_options)
    if checks.is_frame(matrix):
        rows_axis, columns_axis = axes_of(matrix)
        return _with_labels(
            _entries_of_frame(matrix), MatrixLabels(rows_axis, (columns_axis,)), grid
        )
    if is_xarray(matrix):
        values, labels, cells = as_rows_and_columns(matrix)
        return _with_labels(values, labels, cells if grid is None and cells[1:] else grid)
    if isinstance(matrix, list | tuple):
        matrix = checks.values_of("The matrix", matrix)
    if not (hasattr(matrix, "shape") and hasattr(matrix, "dtype")):
        mend = (
            "Pass one of its arrays, as in data['G'], or its path and key=."
            if hasattr(matrix, "keys")
            else "Pass a path, a NumPy, Zarr or Dask array, a data frame, a SciPy sparse matrix or "
            "a LinearOperator."
        )
        raise TerasolveError(f"{type(matrix).__name__} is not a matrix. {mend}")
    if np.ma.is_masked(matrix):
        raise TerasolveError(
            f"The matrix has masked entries, the first in row {np.argwhere(matrix.mask)[0, 0]} "
            "(counting from 0). Say what they are with .filled()."
        )
    shape, dtype = checks.matrix_shape(matrix.shape), checks.matrix_dtype(matrix.dtype)
    if hasattr(matrix, "rmatvec"):
        return ForeignOperator(matrix, grid_for(grid, shape[1]), dtype, trusted=trusted)
    source: Source
    if scipy.sparse.issparse(matrix):
        source = SparseSource(SparseRows.of(matrix, dtype))
        origin = Origin("sparse matrix", in_memory=True)
    elif isinstance(matrix, dask.array.Array):
        source = _DaskSource(matrix)
        origin = Origin("Dask array", portable=not source.on_cluster)
    elif isinstance(matrix, zarr.Array):
        if address_of(matrix) and not isinstance(matrix.store, zarr.storage.ZipStore):
            location = Location.of(matrix)  # type: ignore[arg-type]
            return from_file("Zarr array", location, functools.partial(_zarr_at, location), grid)
        source = ZarrSource(zarr.open_array(matrix.store_path))
        portable = not isinstance(matrix.store, zarr.storage.MemoryStore)
        origin = Origin("Zarr array", portable=portable, notes=source.notes)
    else:
        source = ArraySource(checks.values_of("The matrix", matrix))
        origin = Origin("array", in_memory=True)
    return from_source(source, origin, grid)


def _entries_of_frame(frame: Any) -> Any:
    """A data frame's values as an array, or as a sparse matrix if it is one."""
    # SciPy would take any fill value for zero.
    if hasattr(frame, "sparse") and all(dtype.fill_value == 0 for dtype in frame.dtypes):
        return frame.sparse.to_coo()
    return checks.values_of("The matrix", frame)


def _with_labels(values: Any, labels: MatrixLabels, grid: GridLike | None) -> Operator:
    """The operator of an array that has these labels, with its columns in the grid's order."""
    plain = as_operator(values)
    labelled = Operator(plain._blocks, plain.grid, plain.dtype, plain._origin, labels=labels)
    return as_operator(labelled, grid)


def are_handles(things: Any) -> bool:
    """Whether this is a list of paths, or of objects that stand for them."""
    return isinstance(things, list | tuple) and bool(things) and all(map(is_handle, things))


def from_source(source: Source, origin: Origin, grid: GridLike | None) -> Operator:
    """The operator whose blocks are ranges of a source's rows."""
    cells = shape_of(source.labels.columns)
    layout = grid_for(cells if grid is None and cells[1:] else grid, source.shape[1])
    return Operator(row_ranges(source), layout, source.dtype, origin, labels=source.labels)


def from_file(
    kind: str,
    location: Location,
    open: Callable[[], Source],
    grid: GridLike | None = None,
    *,
    opened: Source | None = None,
) -> Operator:
    """The operator of a source that is opened again when its files change."""
    with asking_once():
        source = Watched(location, open, opened or open())
    origin = Origin(
        kind,
        (location,),
        in_memory=isinstance(source.source, ArraySource | SparseSource),
        portable=source.spilled or not location.url.startswith("memory://"),
        spilled=source.spilled,
        notes=source.notes,
        watched=(source,),
    )
    return from_source(source, origin, grid)


def from_rows(
    make_rows: Callable[[int, int], Any],
    *,
    shape: tuple[int, int],
    dtype: DTypeLike = "float64",
    grid: GridLike | None = None,
    version: str | None = None,
    block_rows: int | None = None,
    density: float | None = None,
) -> Operator:
    """A matrix whose rows are computed when they are needed, and never stored.

    Parameters
    ----------
    make_rows : callable
        ``make_rows(start, stop)`` returns rows ``start`` up to ``stop`` as an array or a SciPy
        sparse matrix. It runs on the workers, in several threads at once, and must give the
        same rows each time.
    shape : tuple of int
        Rows and columns of the whole matrix.
    dtype : dtype
        The type that the rows are converted to.
    grid : Grid, Mesh or shape, optional
        The layout of the columns.
    version : str, optional
        A name for what ``make_rows`` computes. With one, finished blocks are reused after an
        interruption or when rows are appended. Change it whenever existing rows change.
        Parts of one stack that share a version are told apart by their order alone.
    block_rows : int, optional
        Rows asked for in one call. The default makes blocks of up to 64 MiB.
    density : float, optional
        For sparse rows, about what share of the entries is nonzero. Without it, blocks are sized
        as if they were dense.

    Examples
    --------
    >>> A = from_rows(lambda start, stop: np.eye(3)[start:stop] * 2, shape=(3, 3))
    >>> A @ np.array([1.0, 2.0, 3.0])
    array([2., 4., 6.])
    """
    if not callable(make_rows):
        raise TerasolveError("make_rows must be a function of (start, stop).")
    source = _ComputedSource(
        make_rows,
        checks.matrix_shape(shape),
        checks.matrix_dtype(dtype),
        version,
        None if density is None else checks.number("density", density),
    )
    rows = None if block_rows is None else checks.integer("block_rows", block_rows)
    source.granule, layout = rows or 1, grid_for(grid, source.shape[1])
    return Operator(row_ranges(source, rows), layout, source.dtype, Origin("computed rows"))


def rows_of(matrix: Any, dtype: DType) -> DenseRows | SparseRows:
    """An array or a sparse matrix, loaded."""
    if scipy.sparse.issparse(matrix):
        return SparseRows.of(matrix, dtype)
    return DenseRows.of(checks.values_of("The matrix", matrix), dtype)


class ArraySource(Source):
    """An array in memory, or mapped from a file."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape, self.dtype = checks.matrix_shape(array.shape), checks.matrix_dtype(array.dtype)

    def read(self, start: int, stop: int) -> Rows:
        return rows_of(self.array[start:stop], self.dtype)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        return fingerprint(self.array[start:stop])

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        return ArraySource(self.array[start:stop]), 0


class SparseSource(Source):
    """A sparse matrix in memory."""

    def __init__(self, rows: SparseRows) -> None:
        self.rows, self.shape, self.dtype = rows, rows.shape, rows.data.dtype

    def read(self, start: int, stop: int) -> SparseRows:
        return self.rows[start:stop]

    def bytes_in(self, start: int, stop: int) -> int:
        entries = int(self.rows.indptr[stop] - self.rows.indptr[start])
        return entries * (self.dtype.itemsize + self.rows.indices.itemsize) + 8 * (stop - start + 1)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        rows = self.read(start, stop)
        return fingerprint(rows.indptr, rows.indices, rows.data)

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        return SparseSource(self.read(start, stop)), 0


def _zarr_at(location: Location) -> Source:
    """By its own metadata and its absolute path, for workers with another working directory."""
    return ZarrSource(open_node(store_at(location)), location)


class _DaskSource(Source):
    """A Dask array. Each block's own small graph runs on the worker that needs it."""

    def __init__(self, array: dask.array.Array) -> None:
        self.array = array
        self.shape, self.dtype = checks.matrix_shape(array.shape), checks.matrix_dtype(array.dtype)
        self.granule = max(array.chunks[0])
        #: Persisted pieces can only be reached through their client.
        self.on_cluster = bool(distributed.futures_of(array))

    def read(self, start: int, stop: int) -> Rows:
        scheduler = None if self.on_cluster else "synchronous"
        return rows_of(self.array[start:stop].compute(scheduler=scheduler), self.dtype)

    def part(self, start: int, stop: int) -> tuple[Source, int]:
        (culled,) = dask.base.optimize(self.array[start:stop])
        return _DaskSource(culled), 0


@dataclass
class _ComputedSource(Source):
    make_rows: Callable[[int, int], Any]
    shape: tuple[int, int]
    dtype: DType
    version: str | None = None
    density: float | None = None

    def bytes_in(self, start: int, stop: int) -> int:
        if self.density is None:
            return super().bytes_in(start, stop)
        return int((stop - start) * (8 + self.density * self.shape[1] * (self.dtype.itemsize + 4)))

    def breaks(self, rows: Array, most_bytes: int) -> Array:
        """Each row costs its own time, so none is computed that is not wanted."""
        return np.flatnonzero(np.diff(rows) > 1) + 1

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        return None if self.version is None else fingerprint(self.version, start, stop)

    def read(self, start: int, stop: int) -> Rows:
        made = self.make_rows(start, stop)
        call, expected = f"make_rows({start}, {stop})", (stop - start, self.shape[1])
        if not scipy.sparse.issparse(made):
            made = checks.values_of(call, made)
        if made.shape != expected:
            raise TerasolveError(f"{call} returned shape {made.shape}, not {expected}.")
        if checks.matrix_dtype(made.dtype).kind == "c" and self.dtype == real_dtype(self.dtype):
            raise TerasolveError(f"{call} returned complex values. Pass a complex dtype=.")
        return rows_of(made, self.dtype)
