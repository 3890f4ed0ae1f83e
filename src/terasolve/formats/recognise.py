"""Telling a file's format from its content, and opening it as a source of rows."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from terasolve import checks
from terasolve.arrays import DType
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.formats import containers, matlab, matrix_market, netcdf, npy, npz, petsc, trees
from terasolve.formats.hints import Hints
from terasolve.formats.raw import raw_source
from terasolve.formats.text import encoding_of, unpacked
from terasolve.formats.triplets import read_triplets
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.sources import ArraySource, SparseSource
from terasolve.operators.sparse import SparseRows
from terasolve.operators.zarr_chunks import MARKERS
from terasolve.store.location import Location, asking_once

NPY, NPZ, ZARR, ZIPPED_ZARR, HDF5, NETCDF, MATLAB, PETSC, MARKET, TEXT, RAW = (
    ".npy file",
    ".npz file",
    "Zarr array",
    "zipped Zarr",
    "HDF5 file",
    "NetCDF file",
    "MATLAB file",
    "PETSc file",
    "Matrix Market file",
    "text file",
    "raw file",
)
TREES: dict[str, Callable[[Location], containers.Tree]] = {
    ZARR: containers.ZarrGroup,
    ZIPPED_ZARR: containers.ZippedZarr,
    HDF5: containers.Hdf5,
    NETCDF: containers.NetCdf,
}


def format_of(location: Location) -> str | None:
    """None for a folder that is not Zarr, or for nothing at all."""
    if not location.is_file():
        return ZARR if _is_zarr(location) else None
    head = location.read(0, 4096) or b""
    if head.startswith(npz.MAGIC):
        with npz.archive(location) as zipped:
            return ZIPPED_ZARR if any(name.endswith(MARKERS) for name in zipped.namelist()) else NPZ
    marks = {
        NPY: head.startswith(npy.MAGIC),
        NETCDF: head.startswith(netcdf.MAGIC),
        HDF5: containers.is_hdf5(head),
        MATLAB: matlab.is_matlab(head),
        PETSC: petsc.index_type(head) is not None,
    }
    for name, found in marks.items():
        if found:
            return name
    with unpacked(location) as file:
        head = file.read(4096)
    encoding = encoding_of(head[:512])
    if encoding is None:
        return RAW
    return (
        MARKET
        if any(map(matrix_market.is_banner, head.decode(encoding, "replace").splitlines()))
        else TEXT
    )


def _is_zarr(folder: Location) -> bool:
    if folder.is_local:
        return any((folder / name).is_file() for name in MARKERS)
    # What comes next, for an array as for a folder of files, needs this listing too.
    listed = folder.listing()
    return bool(folder.stamps_of(MARKERS) if listed is None else listed.keys() & MARKERS)


def open_source(location: Location, kind: str, hints: Hints) -> Source:
    if kind in TREES:
        return trees.open_tree(TREES[kind](location), hints.key)
    if kind in (NPZ, MATLAB):
        matrix = (npz.read_npz if kind == NPZ else matlab.read_matlab)(location, hints.key)
        sparse = scipy.sparse.issparse(matrix)
        return (
            SparseSource(SparseRows.of(matrix, checks.matrix_dtype(matrix.dtype)))
            if sparse
            else ArraySource(matrix)
        )
    if kind == NPY:
        return npy.open_npy(location)
    if kind == PETSC:
        return petsc.open_petsc(location, hints)
    if kind == MARKET:
        return matrix_market.read_matrix_market(location)
    raw = (
        hints.shape is not None
        and hints.dtype is not None
        and location.size() == math.prod(hints.shape) * np.dtype(hints.dtype).itemsize
    )
    if kind == TEXT and not raw:
        return read_triplets(location, hints)
    if hints.shape is None or hints.dtype is None:
        ubc = (
            " UBC's .mtx sensitivities are not Matrix Market, and are not read."
            if location.url.endswith(".mtx")
            else ""
        )
        raise TerasolveError(
            f"{location} is not a matrix that terasolve recognises.{ubc} For raw binary, pass "
            "shape= and dtype=."
        )
    return raw_source(
        location, hints.shape, np.dtype(hints.dtype), fortran=hints.order == "F", exact=True
    )


def open_member(location: Location, kind: str, hints: Hints) -> Source:
    """One of many files. If it has to be read whole, that is left to the worker that needs it."""
    header = None
    if kind == NPZ:
        header = npz.sparse_header(location)
    elif kind == MARKET:
        found = matrix_market.read_header(location)[0]
        header = found.shape, found.dtype, found.entries * (1 if found.symmetry == "general" else 2)
    if header is None:
        return open_source(location, kind, hints)
    return Deferred(location, functools.partial(open_source, location, kind, hints), *header)


@dataclass
class Deferred(Source):
    location: Location
    open: Callable[[], Source]
    shape: tuple[int, int]
    dtype: DType
    entries: int

    def __post_init__(self) -> None:
        self.granule = self.shape[0]

    def bytes_in(self, start: int, stop: int) -> int:
        return (stop - start) * (8 + self.entries * (self.dtype.itemsize + 4) // self.shape[0])

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        return fingerprint(self.location.url, stamps(self.location), start, stop)

    def read(self, start: int, stop: int) -> Rows:
        with asking_once(fresh=True):
            source = self.open()
        if source.shape != self.shape:
            raise TerasolveError(f"{self.location} has changed since it was opened.")
        return source.read(start, stop)
