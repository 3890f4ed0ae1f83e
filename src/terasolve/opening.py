"""`open_matrix`: find out what is at a path, and open it as what it is."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import fsspec
import zarr
from numpy.typing import DTypeLike

from terasolve import checks
from terasolve.compression import operator as compressed
from terasolve.errors import TerasolveError, collected_warnings
from terasolve.formats import collection, outlines, recognise
from terasolve.formats.hints import Hints, pick
from terasolve.operators import convert, kronecker, lowrank
from terasolve.operators.block import Source
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike, are_handles, as_operator, from_file
from terasolve.operators.stack import vstack
from terasolve.operators.zarr_chunks import open_node
from terasolve.spaces.grid import GridLike
from terasolve.store.handles import address_of, is_handle
from terasolve.store.location import Location, PathLike, StorageOptions, asking_once
from terasolve.store.manifest import Store, open_store
from terasolve.store.remote import together

#: Fewer than requests may be, since some formats are read whole.
_FILES_AT_ONCE = 16
_STORES: dict[str, Callable[[Store], Operator]] = {
    convert.KIND: convert.StoredRows,
    compressed.KIND: compressed.Compressed,
    lowrank.KIND: lowrank.LowRank.stored,
    kronecker.KIND: kronecker.Kronecker,
}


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
        A store that terasolve wrote. A Zarr, NumPy, SciPy, Matrix Market, PETSc, HDF5, NetCDF,
        MATLAB, triplet or raw file, recognised by its content. An fsspec mapper or a Zarr store or
        group in place of the path. A list, folder or glob of these, as row blocks. Or a NumPy,
        Zarr, Dask or xarray array, a data frame, a SciPy sparse matrix or a ``LinearOperator``.
    grid : Grid, Mesh or shape, optional
        The layout of the columns. It may be a ``TensorMesh`` or ``TreeMesh`` of discretize, or a
        list of layouts side by side, as in ``[mesh, 40]``. Our own stores remember theirs.
    key : str or int, optional
        Which matrix, in a file that holds several.
    shape : tuple of int, optional
        Of a raw file, or of triplets whose last rows or columns are empty.
    dtype : dtype, optional
        Of a raw file, with its byte order as in ``">f4"``; or of a PETSc file's values. A complex
        type reads triplets with four numbers a line. With ``shape``, many like ``.npy`` files on
        S3 open from one listing.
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
    if are_handles(source):
        source = _stack([Location.of(path, storage_options) for path in source], hints)  # type: ignore[union-attr]
    elif is_handle(source) and address_of(source) is None:
        source = _array_in(source, key)
    elif is_handle(source):
        location = Location.of(source, storage_options)  # type: ignore[arg-type]
        with asking_once([location]):
            source = _open(location, hints, alone=True)
    return as_operator(source, grid)


def _array_in(holder: Any, key: str | int | None) -> Any:
    """Of a Zarr store, a group or a mapper that has no path, such as a store in memory."""
    what = f"The {type(holder).__name__}"
    try:
        if isinstance(holder, fsspec.FSMap):
            holder = zarr.storage.FsspecStore.from_mapper(holder, read_only=True)
        node = (
            open_node(holder.store, holder.path) if hasattr(holder, "store") else open_node(holder)
        )
    except (FileNotFoundError, ValueError):
        raise TerasolveError(
            f"{what} holds no Zarr array that zarr-python can open. Give the matrix's path or URL."
        ) from None
    if isinstance(node, zarr.Array):
        return node
    if "terasolve" in node.attrs:
        raise TerasolveError(f"{what} holds a terasolve store. Copy it to a folder, and open that.")
    arrays = {n: a for n, a in node.members(max_depth=None) if isinstance(a, zarr.Array)}
    return arrays[pick(what, {name: a.shape for name, a in arrays.items()}, key, vector=False)]


def _open(location: Location, hints: Hints, *, alone: bool) -> Operator:
    if not location.is_file() and (store := open_store(location)):
        return _STORES[store.manifest["kind"]](store)
    kind = recognise.format_of(location)
    if kind is None:
        stack = _stack(collection.members(location), hints)
        if not collection.is_pattern(location):
            stack._origin = replace(stack._origin, locations=(location,))
        return stack
    return _of_file(location, hints, kind, alone=alone)


def _of_file(
    location: Location,
    hints: Hints,
    kind: str,
    source: Source | None = None,
    *,
    alone: bool = False,
) -> Operator:
    opener = recognise.open_source if alone else recognise.open_member
    reopen = functools.partial(opener, location, kind, hints)
    operator = from_file(kind, location, reopen, opened=source)
    if hints.shape not in (None, operator.shape):
        raise TerasolveError(f"{location} has shape {operator.shape}, not {hints.shape}.")
    return operator


def _remote_parts(members: Sequence[Location], hints: Hints) -> list[Operator]:
    """From one listing, and a request for each file whose shape is neither recorded nor implied."""
    record, doubts = outlines.record_in_use(), list[str]()
    if record:
        record.load()

    def file_of(part: Operator) -> tuple[str, Source] | None:
        watched = part._origin.watched
        return (part._origin.kind, watched[0].source) if len(watched) == 1 else None

    def part(first: tuple[str, Source] | None, member: Location) -> Operator:
        if record and member.is_file() and (known := record.source(member, hints)):
            return _of_file(member, hints, *known)
        if first and (source := outlines.presumed(member, hints, first[1])):
            return _of_file(member, hints, first[0], source)
        return _open(member, hints, alone=False)

    with asking_once(members), collected_warnings(doubts):
        parts = [] if hints.dtype is None else [part(None, members[0])]
        like_first = functools.partial(part, file_of(parts[0]) if parts else None)
        parts += together(like_first, members[len(parts) :], _FILES_AT_ONCE)
        # A file that is opened from the record gives no warning.
        if record and not doubts:
            for member, opened in zip(members, map(file_of, parts), strict=True):
                if opened and member.is_file():
                    record.note(member, hints, *opened)
            record.save()
    return parts


def _stack(members: Sequence[Location], hints: Hints) -> Operator:
    if all(member.is_s3 for member in members):
        parts = _remote_parts(members, hints)
    else:
        at_once = 1 if members[0].is_local else _FILES_AT_ONCE
        parts = together(lambda member: _open(member, hints, alone=False), members, at_once)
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
