"""`open_matrix`: find out what is at a path, and open it as what it is."""

import os
from collections.abc import Callable
from dataclasses import replace

from terasolve.compression import operator as compressed
from terasolve.errors import TerasolveError
from terasolve.formats import npy, npz, zarr_array
from terasolve.grid import GridLike
from terasolve.operators import convert, lowrank
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.sources import MatrixLike, as_operator, from_source
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import Store, open_store

_STORES: dict[str, Callable[[Store], Operator]] = {
    convert.KIND: convert.StoredRows,
    compressed.KIND: compressed.Compressed,
    lowrank.KIND: lowrank.LowRank.stored,
}


def open_matrix(
    source: PathLike | MatrixLike,
    *,
    grid: GridLike | None = None,
    storage_options: StorageOptions = None,
) -> Operator:
    """Open a matrix as an operator. Its rows are read later, by the workers that need them.

    Parameters
    ----------
    source : path, URL or matrix
        A store that terasolve wrote; a Zarr array of format 2 or 3; a ``.npy`` file; a SciPy
        ``.npz``, which is read at once; or a NumPy, Zarr or Dask array, a SciPy sparse matrix or
        a ``LinearOperator``.
    grid : Grid or shape, optional
        The layout of the columns, in C order. Our own stores remember theirs.
    storage_options : dict, optional
        For fsspec, when ``source`` is a URL such as ``s3://bucket/G.zarr``.

    Examples
    --------
    >>> np.save("G.npy", np.ones((2, 6)))
    >>> open_matrix("G.npy", grid=(2, 3)) @ np.arange(6.0)
    array([15., 15.])
    """
    if isinstance(source, str | os.PathLike):
        source = _open(Location.of(source, storage_options))
    return as_operator(source, grid)


def _open(location: Location) -> Operator:
    if location.is_file():
        return _open_file(location)
    if store := open_store(location):
        return _STORES[store.manifest["kind"]](store)
    if any((location / marker).is_file() for marker in zarr_array.MARKERS):
        return from_source(zarr_array.open_zarr(location), Origin("Zarr array", (location,)), None)
    if location.children():
        raise TerasolveError(
            f"{location} is a folder with no zarr.json or .zarray in it: it is not a Zarr store, "
            "or was only partly written or copied."
        )
    raise TerasolveError(f"There is no matrix at {location}: nothing is there. Check the path.")


def _open_file(location: Location) -> Operator:
    head = location.read(0, 8) or b""
    if head.startswith(npy.MAGIC):
        return from_source(npy.open_npy(location), Origin(".npy file", (location,)), None)
    if head.startswith(npz.MAGIC):
        operator = as_operator(npz.read_npz(location))
        operator._origin = replace(operator._origin, locations=(location,))
        return operator
    raise TerasolveError(f"{location} is not a matrix that terasolve reads: Zarr, .npy or .npz.")
