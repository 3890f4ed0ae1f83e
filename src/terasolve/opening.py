"""`open_matrix`: find out what is at a path, and open it as what it is."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace

from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.cluster.threads import side_by_side
from terasolve.compression import operator as compressed
from terasolve.errors import TerasolveError
from terasolve.formats import collection, recognise
from terasolve.formats.hints import Hints
from terasolve.grid import GridLike
from terasolve.operators import convert, kronecker, lowrank
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.sources import (
    ArraySource,
    MatrixLike,
    SparseSource,
    as_operator,
    from_source,
)
from terasolve.operators.stack import vstack
from terasolve.operators.zarr_source import ZarrSource
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import Store, open_store

_STORES: dict[str, Callable[[Store], Operator]] = {
    convert.KIND: convert.StoredRows,
    compressed.KIND: compressed.Compressed,
    lowrank.KIND: lowrank.LowRank.stored,
    kronecker.KIND: kronecker.Kronecker,
}
#: Opening a remote file is mostly waiting.
_REMOTE_OPENERS = 16


def open_matrix(
    source: PathLike | Sequence[PathLike] | MatrixLike,
    *,
    grid: GridLike | None = None,
    key: str | int | None = None,
    shape: tuple[int, int] | None = None,
    dtype: DTypeLike | None = None,
    order: str = "C",
    base: int | None = None,
    storage_options: StorageOptions = None,
) -> Operator:
    """Open a matrix as an operator. Where the format allows, workers read their own rows later.

    Parameters
    ----------
    source : path, URL or matrix
        A store that terasolve wrote. A Zarr, NumPy, SciPy, Matrix Market, PETSc, HDF5, MATLAB,
        triplet or raw file, recognised by its content. A list, folder or glob of these, as row
        blocks. Or a NumPy, Zarr, Dask or xarray array, a SciPy sparse matrix or a
        ``LinearOperator``.
    grid : Grid or shape, optional
        The layout of the columns. Our own stores remember theirs.
    key : str or int, optional
        Which matrix, in a file that holds several.
    shape : tuple of int, optional
        Of a raw file, or of triplets whose last rows or columns are empty.
    dtype : dtype, optional
        Of a raw file, with its byte order as in ``">f4"``; or of a PETSc file's values. A complex
        type reads triplets with four numbers a line.
    order : {"C", "F"}
        Whether a raw file runs row by row or column by column.
    base : {0, 1}, optional
        The first index of triplets, where it cannot be told.
    storage_options : dict, optional
        For fsspec, when ``source`` is a URL such as ``s3://bucket/G.zarr``.

    Examples
    --------
    >>> np.save("G.npy", np.ones((2, 6)))
    >>> open_matrix("G.npy", grid=(2, 3)) @ np.arange(6.0)
    array([15., 15.])
    """
    if dtype is not None:
        checks.matrix_dtype(dtype)
    if base not in (None, 0, 1):
        raise TerasolveError(f"base is 0 or 1, not {base!r}.")
    hints = Hints(
        key,
        None if shape is None else checks.matrix_shape(shape),
        dtype,
        checks.choice("order", order, "CF"),
        base,
    )
    if isinstance(source, str | os.PathLike):
        source = _open(Location.of(source, storage_options), hints, alone=True)
    elif (
        isinstance(source, list | tuple)
        and source
        and all(isinstance(p, str | os.PathLike) for p in source)
    ):
        source = _stack([Location.of(path, storage_options) for path in source], hints)
    return as_operator(source, grid)


def _open(location: Location, hints: Hints, *, alone: bool) -> Operator:
    if not location.is_file() and (store := open_store(location)):
        return _STORES[store.manifest["kind"]](store)
    kind = recognise.format_of(location)
    if kind is None:
        stack = _stack(collection.members(location), hints)
        if not collection.is_pattern(location):
            stack._origin = replace(stack._origin, locations=(location,))
        return stack
    source = (recognise.open_source if alone else recognise.open_member)(location, kind, hints)
    if hints.shape not in (None, source.shape):
        raise TerasolveError(f"{location} has shape {source.shape}, not {hints.shape}.")
    origin = Origin(
        kind,
        (location,),
        in_memory=isinstance(source, ArraySource | SparseSource),
        portable=source.portable,
        notes=source.survey() if isinstance(source, ZarrSource) else (),
    )
    return from_source(source, origin, None)


def _stack(members: Sequence[Location], hints: Hints) -> Operator:
    threads = 1 if members[0].is_local else _REMOTE_OPENERS
    parts = side_by_side(lambda member: _open(member, hints, alone=False), members, threads)
    for member, part in zip(members, parts, strict=True):
        if part.shape[1] != parts[0].shape[1]:
            raise TerasolveError(
                f"{member} has {part.shape[1]:,} columns, but {members[0]} has "
                f"{parts[0].shape[1]:,}. "
                "Row blocks need the same columns; a glob such as *.npy can leave other files out."
            )
    stack = vstack(parts)
    stack._origin = replace(stack._origin, kind=f"{len(parts):,} files of rows")
    return stack
