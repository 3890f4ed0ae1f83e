"""The matrices and vectors in a tree of named arrays: HDF5, NetCDF, MATLAB 7.3 or Zarr.

A matrix in one is a 2-D array, a CSR or CSC group as anndata writes it, or MATLAB's sparse group.
An array of more dimensions is one too, if they have names: the first has the rows.
"""

import functools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import zarr

from terasolve import checks
from terasolve.arrays import Array, DType
from terasolve.errors import TerasolveError
from terasolve.fingerprint import fingerprint
from terasolve.formats.compressed_rows import CompressedRows, checked_pointers, from_columns
from terasolve.formats.containers import Tree, ZarrGroup
from terasolve.formats.dimensions import dimension_names, is_bare_dimension, labelled_axes
from terasolve.formats.hints import pick, plausible_shape
from terasolve.formats.solution_store import RECORD
from terasolve.formats.spill import Transposed
from terasolve.labels import MatrixLabels, axis_of_rows
from terasolve.operators.block import Rows, Source, Stamps
from terasolve.operators.dense import DenseRows
from terasolve.operators.zarr_chunks import Census, census
from terasolve.operators.zarr_source import ZarrSource
from terasolve.packing import Packing, packing_of, text_of, unpacked


class _Numbers:
    """An array whose slices are plain numbers, also where they are stored packed or as pairs."""

    def __init__(self, array: Any) -> None:
        self.array, self.pair, self.packing = array, array.dtype.names, packing_of(array)
        kind = np.result_type(array.dtype[0], np.complex64) if self.pair else array.dtype
        self.dtype: DType = checks.matrix_dtype(self.packing.dtype if self.packing else kind)

    def __getitem__(self, span: Any) -> Array:
        values = unpacked(self.array[span], self.packing)
        return values[self.pair[0]] + 1j * values[self.pair[1]] if self.pair else values


@dataclass(frozen=True)
class _Entry:
    """``layout`` is C or F for an array; csr, csc or matlab for a sparse group."""

    shape: tuple[int, ...]
    layout: str
    #: The names of an array's dimensions, if it has any.
    dimensions: tuple[str, ...] = ()


def _describe(name: str, node: Any) -> _Entry | None:
    attributes = node.attrs
    matlab = "MATLAB_class" in attributes
    if hasattr(node, "shape"):
        numeric = node.dtype.kind in "biufc" or node.dtype.names in (("real", "imag"), ("r", "i"))
        if not numeric or node.shape is None or text_of(attributes.get("MATLAB_class")) == "char":
            return None
        if is_bare_dimension(node):
            return None
        if matlab and attributes.get("MATLAB_empty", 0):
            return _Entry((0, 0), "F")
        if matlab:
            return _Entry(tuple(node.shape[::-1]), "F")
        return _Entry(tuple(node.shape), "C", dimension_names(name, node))
    if "MATLAB_sparse" in attributes:
        return _Entry(
            (int(np.ravel(attributes["MATLAB_sparse"])[0]), node["jc"].size - 1), "matlab"
        )
    layout = text_of(
        attributes.get("encoding-type", attributes.get("h5sparse_format"))
    ).removesuffix("_matrix")
    shape = attributes.get("shape", attributes.get("h5sparse_shape"))
    return _Entry(tuple(map(int, shape)), layout) if layout in ("csr", "csc") else None


def _choose(tree: Tree, root: Any, key: str | int | None, *, vector: bool) -> tuple[str, _Entry]:
    entries: dict[str, _Entry] = {}
    named = key is not None and not tree.can_name_all() and str(key).strip("/") in root
    for name in [str(key).strip("/")] if named else tree.names(root):
        if name.rpartition("/")[0] in entries and name.rpartition("/")[0] != name:
            continue
        try:
            entry = _describe(name, root[name] if name else root)
        # Zarr cannot open arrays of objects, and a list of names may be stale.
        except (ValueError, TypeError, KeyError):
            continue
        if entry is not None and (vector or len(entry.shape) >= 2):
            entries[name] = entry
    if not vector and key is None:
        entries = _likely_matrices(tree, entries)
    name = pick(
        tree.location, {name: entry.shape for name, entry in entries.items()}, key, vector=vector
    )
    return name, entries[name]


def _likely_matrices(tree: Tree, entries: dict[str, _Entry]) -> dict[str, _Entry]:
    """The 2-D arrays, or else the others. A larger one with the same rows makes it ambiguous."""
    flat = {name: entry for name, entry in entries.items() if len(entry.shape) == 2}
    for name, entry in entries.items():
        for other, beside in flat.items():
            same_rows = entry.dimensions and entry.dimensions[:1] == beside.dimensions[:1]
            if name not in flat and same_rows and math.prod(entry.shape) > math.prod(beside.shape):
                raise TerasolveError(
                    f"Say which array of {tree.location} is meant, with key=: {name} "
                    f"{entry.shape} or {other} {beside.shape}."
                )
    most = max((len(entry.shape) for entry in entries.values()), default=0)
    return flat or {name: entry for name, entry in entries.items() if len(entry.shape) == most}


def _labels(tree: Tree, root: Any, name: str, entry: _Entry) -> MatrixLabels:
    """Those of a dense array. One of over two dimensions is refused unless it has them."""
    axes = labelled_axes(root, name) if entry.layout == "C" else ()
    if len(axes) < 2:
        if len(entry.shape) != 2:
            checks.matrix_shape(entry.shape)  # It says how to reshape the array.
        return MatrixLabels()
    if number := axis_of_rows(axes):
        raise TerasolveError(
            f"The rows of {name} in {tree.location} seem to run along {axes[number].name!r}, which "
            "is not its first dimension. Open it with xarray, and pass the DataArray."
        )
    return MatrixLabels(axes[0], axes[1:])


def open_tree(tree: Tree, key: str | int | None) -> Source:
    location = tree.location
    with tree.open() as root:
        if isinstance(root, zarr.Group) and RECORD in root.attrs:
            raise TerasolveError(
                f"{location} is a saved solution, not a matrix. Open it with ts.open_solution."
            )
        if isinstance(root, zarr.Array):
            name, entry = "", _Entry(root.shape, "C")
        else:
            name, entry = _choose(tree, root, key, vector=False)
        labels, node = _labels(tree, root, name, entry), root[name] if name else root
        shape = plausible_shape(location, entry.shape[0], math.prod(entry.shape[1:]))
        if entry.layout == "C" and isinstance(tree, ZarrGroup) and not entry.shape[2:]:
            source = ZarrSource(node, location / name if name else location)
            source.labels = labels
            return source
        if entry.layout in "CF":
            numbers, unwritten = _Numbers(node), _count_chunks(tree, name, node)
            if entry.layout == "C":
                height = (node.chunks or [1])[0]
                tree = replace(tree, absent=unwritten) if isinstance(tree, ZarrGroup) else tree
                return Dataset(tree, name, shape, numbers.dtype, height, numbers.packing, labels)
            columns = functools.partial(_slice_of, tree, name)
            return Transposed(
                columns, shape, numbers.dtype, (location.url, name, location.stamps())
            )
        parts = ("jc", "ir", "data") if entry.layout == "matlab" else ("indptr", "indices", "data")
        pointers, indices, values = (f"{name}/{part}".lstrip("/") for part in parts)
        # MATLAB leaves out the arrays of a matrix with no entries.
        count, dtype = 0, np.dtype(float)
        if values in root:
            count, dtype = min(root[values].size, root[indices].size), _Numbers(root[values]).dtype
            absent = [_count_chunks(tree, part, root[part]) for part in (indices, values)]
            tree = replace(tree, absent=absent[0] | absent[1])
        starts = checked_pointers(
            location, root[pointers][...], shape[entry.layout != "csr"], count
        )
    opener = functools.partial(_entries, tree, indices, values)
    return (CompressedRows if entry.layout == "csr" else from_columns)(
        location, name, opener, starts, shape, dtype
    )


def read_tree_vector(tree: Tree, key: str | int | None) -> Array:
    """An array whole, with NaN for its missing values."""
    with tree.open() as root:
        if isinstance(root, zarr.Array):
            name, entry = "", _Entry(root.shape, "C")
        else:
            name, entry = _choose(tree, root, key, vector=True)
        if entry.layout not in "CF" or not all(entry.shape):
            raise TerasolveError(f"{name} in {tree.location} is sparse or empty, not a vector.")
        node = root[name] if name else root
        _count_chunks(tree, name, node)
        values = _Numbers(node)[...]
    return values.T if entry.layout == "F" else values


def _count_chunks(tree: Tree, name: str, node: Any) -> frozenset[str]:
    """Warn of chunks that were never written and read as numbers. Returns Zarr's absent files."""
    where = tree.location / name if name else tree.location
    if isinstance(node, zarr.Array):
        found, fill = census(node, where), node.fill_value
    elif not hasattr(node, "id") or node.is_virtual or node.external:
        return frozenset()
    elif node.chunks is None:
        found, fill = Census(1, int(not node.id.get_storage_size())), node.fillvalue
    else:
        total = math.prod(-(-n // step) for n, step in zip(node.shape, node.chunks, strict=True))
        found, fill = Census(total, max(0, total - node.id.get_num_chunks())), node.fillvalue
    if found.absent and node.size > 1:
        value = 0 if node.dtype.names else unpacked([fill or 0], packing_of(node))[0]
        if not np.isnan(value):
            found.report(where, value)
    return found.files


@contextmanager
def _entries(tree: Tree, indices: str, values: str) -> Iterator[tuple[Any, Any]]:
    with tree.open() as root:
        # Indices are never packed, but may carry a fill value, which would make them floats.
        yield root[indices], _Numbers(root[values])


def _slice_of(tree: Tree, name: str, span: slice) -> Array:
    with tree.open() as root:
        return _Numbers(root[name] if name else root)[span]


@dataclass
class Dataset(Source):
    tree: Tree
    name: str
    shape: tuple[int, int]
    dtype: DType
    granule: int = 1
    packing: Packing | None = None
    labels: MatrixLabels = field(default_factory=MatrixLabels)

    def fingerprint(self, start: int, stop: int, stamps: Stamps) -> str:
        file, packing = self.tree.location, [self.packing] if self.packing else []
        return fingerprint(file.url, self.name, stamps(file), start, stop, *packing)

    def read(self, start: int, stop: int) -> Rows:
        values = _slice_of(self.tree, self.name, slice(start, stop))
        if (len(values), math.prod(values.shape[1:])) != (stop - start, self.shape[1]):
            raise TerasolveError(f"{self.tree.location} has changed since it was opened.")
        return DenseRows.of(values.reshape(len(values), -1), self.dtype)
