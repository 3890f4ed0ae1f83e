"""Files that hold a tree of named arrays: HDF5, MATLAB 7.3, and Zarr groups, zipped or not.

A matrix in one is a 2-D array, a CSR or CSC group as anndata writes it, or MATLAB's sparse group.
"""

import functools
import importlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from terasolve import checks
from terasolve.arrays import Array, DType
from terasolve.errors import TerasolveError, warn
from terasolve.fingerprint import fingerprint
from terasolve.formats import npz
from terasolve.formats.compressed_rows import CompressedRows, checked_pointers, from_columns
from terasolve.formats.hints import pick, plausible_shape
from terasolve.formats.spill import Transposed
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.zarr_source import ZarrSource
from terasolve.store.location import Location

_HDF5 = b"\x89HDF\r\n\x1a\n"
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def is_hdf5(head: bytes) -> bool:
    """The signature may follow a block of the writer's own, as in MATLAB's files."""
    return any(head[offset : offset + 8] == _HDF5 for offset in (0, 512, 1024, 2048))


@dataclass(frozen=True)
class Tree(ABC):
    """A picklable way into such a file."""

    location: Location

    @abstractmethod
    def _root(self) -> AbstractContextManager[Any]: ...

    @abstractmethod
    def names(self, root: Any) -> list[str]:
        """The path of every group and array."""

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with self._root() as root:
                yield root
        except TerasolveError:
            raise
        except Exception as error:  # Each library, codec and back end has exceptions of its own.
            problem = self.location.failure("read", error)
            raise TerasolveError(f"{problem} The file may be truncated or damaged.") from None

    @contextmanager
    def arrays(self, *names: str) -> Iterator[Any]:
        with self.open() as root:
            yield tuple(_Numbers(root[name]) for name in names)


class Hdf5(Tree):
    @contextmanager
    def _root(self) -> Iterator[Any]:
        try:
            h5py = importlib.import_module("h5py")
        except ImportError:
            raise TerasolveError(
                f"{self.location} is HDF5: install terasolve with [hdf5]."
            ) from None
        where = nullcontext(self.location.url) if self.location.is_local else self.location.open()
        with where as file, h5py.File(file, "r") as root:
            yield root

    def names(self, root: Any) -> list[str]:
        found: list[str] = []
        root.visit(found.append)
        return [name for name in found if not name.startswith("#")]


class ZarrGroup(Tree):
    def _root(self) -> AbstractContextManager[Any]:
        options = self.location.filesystem_options or None
        return nullcontext(zarr.open(self.location.url, mode="r", storage_options=options))

    def names(self, root: Any) -> list[str]:
        return _nodes(list(self.location.stamps()))


class ZippedZarr(Tree):
    @contextmanager
    def _root(self) -> Iterator[Any]:
        if not self.location.is_local:
            raise TerasolveError(f"{self.location} is a zipped Zarr store. Download it first.")
        with zarr.storage.ZipStore(self.location.url, mode="r") as store:
            yield zarr.open(store, mode="r", path=self._top())

    def _top(self) -> str:
        """The store may have been zipped with its folder."""
        return min(self._nodes(), key=len)

    def _nodes(self) -> list[str]:
        with npz.archive(self.location) as zipped:
            return _nodes(zipped.namelist())

    def names(self, root: Any) -> list[str]:
        top = self._top()
        return [name.removeprefix(top).strip("/") for name in self._nodes()]


def _nodes(files: list[str]) -> list[str]:
    parts = (file.rpartition("/") for file in files)
    return sorted({folder for folder, _, name in parts if name in ZARR_MARKERS})


class _Numbers:
    """An array whose slices are plain numbers, also where complex ones are stored as pairs."""

    def __init__(self, array: Any) -> None:
        self.array, self.pair = array, array.dtype.names
        kind = np.result_type(array.dtype[0], np.complex64) if self.pair else array.dtype
        self.dtype: DType = checks.matrix_dtype(kind)

    def __getitem__(self, span: Any) -> Array:
        values = np.asarray(self.array[span])
        return values[self.pair[0]] + 1j * values[self.pair[1]] if self.pair else values


@dataclass(frozen=True)
class _Entry:
    """``layout`` is C or F for an array; csr, csc or matlab for a sparse group."""

    shape: tuple[int, ...]
    layout: str


def _describe(node: Any) -> _Entry | None:
    attributes = node.attrs
    matlab = "MATLAB_class" in attributes
    if hasattr(node, "shape"):
        numeric = node.dtype.kind in "biufc" or node.dtype.names in (("real", "imag"), ("r", "i"))
        if not numeric or node.shape is None or _text(attributes.get("MATLAB_class")) == "char":
            return None
        if matlab and attributes.get("MATLAB_empty", 0):
            return _Entry((0, 0), "F")
        return _Entry(tuple(node.shape[::-1]), "F") if matlab else _Entry(tuple(node.shape), "C")
    if "MATLAB_sparse" in attributes:
        return _Entry(
            (int(np.ravel(attributes["MATLAB_sparse"])[0]), node["jc"].size - 1), "matlab"
        )
    layout = _text(attributes.get("encoding-type", attributes.get("h5sparse_format"))).removesuffix(
        "_matrix"
    )
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    return _Entry(tuple(map(int, shape)), layout) if layout in ("csr", "csc") else None


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _choose(tree: Tree, root: Any, key: str | int | None, *, vector: bool) -> tuple[str, _Entry]:
    entries: dict[str, _Entry] = {}
    for name in tree.names(root):
        if name.rpartition("/")[0] in entries and name.rpartition("/")[0] != name:
            continue
        try:
            entry = _describe(root[name] if name else root)
        except (
            ValueError,
            TypeError,
        ):  # Arrays of objects, which Zarr cannot open, are no matrices.
            continue
        if entry is not None and (vector or len(entry.shape) == 2):
            entries[name] = entry
    name = pick(
        tree.location, {name: entry.shape for name, entry in entries.items()}, key, vector=vector
    )
    return name, entries[name]


def open_tree(tree: Tree, key: str | int | None) -> Source:
    location = tree.location
    with tree.open() as root:
        if isinstance(root, zarr.Array):
            return (
                ZarrSource(root, location)
                if isinstance(tree, ZarrGroup)
                else _Dataset.of(tree, "", root)
            )
        name, entry = _choose(tree, root, key, vector=False)
        shape, node = plausible_shape(location, *entry.shape), root[name] if name else root
        if entry.layout == "C":
            return (
                ZarrSource(node, location / name)
                if isinstance(tree, ZarrGroup)
                else _Dataset.of(tree, name, node)
            )
        if entry.layout == "F":
            columns = functools.partial(_slice_of, tree, name)
            return Transposed(
                columns, shape, _Numbers(node).dtype, (location.url, name, location.stamps())
            )
        pointers, indices, values = (
            ("jc", "ir", "data") if entry.layout == "matlab" else ("indptr", "indices", "data")
        )
        # MATLAB leaves out the arrays of a matrix with no entries.
        count, dtype = (
            (min(node[values].size, node[indices].size), _Numbers(node[values]).dtype)
            if values in node
            else (0, np.dtype(float))
        )
        starts = checked_pointers(
            location, node[pointers][...], shape[entry.layout != "csr"], count
        )
        if isinstance(tree, ZarrGroup):
            _report_absent_chunks(location, [node[part] for part in (indices, values)])
    opener = functools.partial(
        tree.arrays, *(f"{name}/{part}".lstrip("/") for part in (indices, values))
    )
    return (CompressedRows if entry.layout == "csr" else from_columns)(
        location, name, opener, starts, shape, dtype
    )


def read_tree_vector(tree: Tree, key: str | int | None) -> Array:
    with tree.open() as root:
        if isinstance(root, zarr.Array):
            return np.asarray(root[...])
        name, entry = _choose(tree, root, key, vector=True)
        if entry.layout not in "CF" or not all(entry.shape):
            raise TerasolveError(f"{name} in {tree.location} is sparse or empty, not a vector.")
        values = _Numbers(root[name])[...]
    return values.T if entry.layout == "F" else values


def _report_absent_chunks(location: Location, arrays: list[Any]) -> None:
    for array in arrays:
        if array.size > 1 and (absent := array.nchunks - array.nchunks_initialized):
            warn(
                f"{absent:,} of the {array.nchunks:,} chunks of {location}/{array.path} are "
                "absent, and read as zeros."
            )


def _slice_of(tree: Tree, name: str, span: slice) -> Array:
    with tree.open() as root:
        return _Numbers(root[name] if name else root)[span]


@dataclass
class _Dataset(Source):
    tree: Tree
    name: str
    shape: tuple[int, int]
    dtype: DType
    granule: int = 1

    @classmethod
    def of(cls, tree: Tree, name: str, node: Any) -> "_Dataset":
        return cls(
            tree,
            name,
            checks.matrix_shape(node.shape),
            _Numbers(node).dtype,
            (node.chunks or [1])[0],
        )

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        return fingerprint(
            self.tree.location.url, self.name, stamps(self.tree.location), start, stop
        )

    def read(self, start: int, stop: int) -> Rows:
        return DenseRows.of(_slice_of(self.tree, self.name, slice(start, stop)), self.dtype)
