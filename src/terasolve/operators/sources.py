"""Operators from objects in Python: arrays, sparse matrices, Dask arrays, functions, operators."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import dask.array
import dask.base
import distributed
import numpy as np
import scipy.sparse
import zarr
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.arrays import DType, real_dtype
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.grid import GridLike, grid_for
from terasolve.operators.block import Rows, Source, Stamps, row_ranges
from terasolve.operators.dense import DenseRows
from terasolve.operators.foreign import ForeignRows
from terasolve.operators.operator import Loaded, Operator, Origin
from terasolve.operators.sparse import SparseRows
from terasolve.operators.zarr_source import ZarrSource
from terasolve.store.location import Location

#: An `Operator`, a NumPy, Zarr or Dask array, a SciPy sparse matrix, or a linear operator.
MatrixLike: TypeAlias = Any


def as_operator(matrix: MatrixLike, grid: GridLike | None = None) -> Operator:
    """Any matrix object as an `Operator`, without copying its entries where that can be."""
    if isinstance(matrix, Operator):
        if grid is None:
            return matrix
        regridded: Operator = object.__new__(type(matrix))
        regridded.__dict__.update(matrix.__dict__, grid=grid_for(grid, matrix.shape[1]))
        return regridded
    if isinstance(matrix, str | os.PathLike):
        raise TerasolveError(f"Open the matrix first: ts.open_matrix({os.fspath(matrix)!r}).")
    if isinstance(matrix, list | tuple):
        matrix = np.asarray(matrix)
    if not (hasattr(matrix, "shape") and hasattr(matrix, "dtype")):
        raise TerasolveError(
            f"{type(matrix).__name__} is not a matrix. Pass a NumPy, Zarr or Dask array, a SciPy "
            "sparse matrix or a LinearOperator."
        )
    if hasattr(matrix, "dims") and hasattr(matrix, "coords"):
        # An xarray: the first dimension is the rows, and the others are the grid.
        layout = grid if grid is not None or matrix.ndim < 3 else matrix.shape[1:]
        values = matrix.data
        return as_operator(values.reshape(len(values), -1) if matrix.ndim > 2 else values, layout)
    if np.ma.is_masked(matrix):
        raise TerasolveError("The matrix has masked entries. Say what they are with .filled().")
    shape, dtype = checks.matrix_shape(matrix.shape), checks.matrix_dtype(matrix.dtype)
    if hasattr(matrix, "rmatvec"):
        origin = Origin("linear operator", in_memory=True, portable=False)
        return Operator([Loaded(ForeignRows(matrix))], grid_for(grid, shape[1]), dtype, origin)
    source: Source
    if scipy.sparse.issparse(matrix):
        source = SparseSource(SparseRows.of(matrix, dtype))
        origin = Origin("sparse matrix", in_memory=True)
    elif isinstance(matrix, dask.array.Array):
        source = _DaskSource(matrix)
        origin = Origin("Dask array", portable=not source.on_cluster)
    elif isinstance(matrix, zarr.Array):
        origin = _zarr_origin(matrix)
        if origin.locations:
            # Opened again by its absolute path, for workers with another working directory.
            matrix = zarr.open_array(origin.locations[0].url, mode="r")
        source = ZarrSource(matrix, *origin.locations)
        origin = replace(origin, notes=source.survey())
    else:
        source, origin = ArraySource(np.asarray(matrix)), Origin("array", in_memory=True)
    return from_source(source, origin, grid)


def from_source(source: Source, origin: Origin, grid: GridLike | None) -> Operator:
    """The operator whose blocks are ranges of a source's rows."""
    return Operator(row_ranges(source), grid_for(grid, source.shape[1]), source.dtype, origin)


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
    grid : Grid or shape, optional
        The layout of the columns.
    version : str, optional
        A name for what ``make_rows`` computes. With one, finished blocks are reused after an
        interruption or when rows are appended. Change it whenever existing rows change.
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
    layout = grid_for(grid, source.shape[1])
    return Operator(row_ranges(source, rows), layout, source.dtype, Origin("computed rows"))


def rows_of(matrix: Any, dtype: DType) -> DenseRows | SparseRows:
    """An array or a sparse matrix, loaded."""
    if scipy.sparse.issparse(matrix):
        return SparseRows.of(matrix, dtype)
    return DenseRows.of(matrix, dtype)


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


def _zarr_origin(array: zarr.Array[Any]) -> Origin:
    root = getattr(array.store, "root", None)
    if root is not None:
        return Origin("Zarr array", (Location.of(root / array.path),))
    return Origin("Zarr array", portable=not isinstance(array.store, zarr.storage.MemoryStore))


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
    version: str | None
    density: float | None

    def bytes_in(self, start: int, stop: int) -> int:
        if self.density is None:
            return super().bytes_in(start, stop)
        return int((stop - start) * (8 + self.density * self.shape[1] * (self.dtype.itemsize + 4)))

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str | None:
        return None if self.version is None else fingerprint(self.version, start, stop)

    def read(self, start: int, stop: int) -> Rows:
        made = self.make_rows(start, stop)
        call, expected = f"make_rows({start}, {stop})", (stop - start, self.shape[1])
        if not scipy.sparse.issparse(made):
            made = np.asarray(made)
        if made.shape != expected:
            raise TerasolveError(f"{call} returned shape {made.shape}, not {expected}.")
        if checks.matrix_dtype(made.dtype).kind == "c" and self.dtype == real_dtype(self.dtype):
            raise TerasolveError(f"{call} returned complex values. Pass a complex dtype=.")
        return rows_of(made, self.dtype)
