"""PETSc's binary files: big-endian matrices and vectors, one after another.

The header gives the size of an index but not the type of a value. That is worked out from where
the objects end, and one size fits two types.
"""

import functools
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array, DType
from terasolve.errors import TerasolveError
from terasolve.formats.compressed_rows import CompressedRows, checked_pointers
from terasolve.formats.hints import Hints, pick, plausible_shape
from terasolve.formats.raw import FileArray, raw_source
from terasolve.operators.block import Source
from terasolve.store.location import Location

_MATRIX, _VECTOR, _INDEX_SET = 1211216, 1211214, 1211218
_TYPES = {4: ["float32"], 8: ["float64", "complex64"], 16: ["complex128"]}
_MOST_OBJECTS = 1000


@dataclass(frozen=True)
class _Object:
    shape: tuple[int, ...]
    #: A sparse matrix's row lengths and columns.
    indices: tuple[FileArray, FileArray] | None
    values: FileArray


def index_type(head: bytes) -> DType | None:
    """None if these are not the first bytes of a PETSc file."""
    sizes = (
        size for size in (4, 8) if int.from_bytes(head[:size]) in (_MATRIX, _VECTOR, _INDEX_SET)
    )
    return next((np.dtype(f">i{size}") for size in sizes), None)


def open_petsc(location: Location, hints: Hints) -> Source:
    matrices = {
        str(n): found
        for n, found in enumerate(o for o in _objects(location, hints) if len(o.shape) == 2)
    }
    if not matrices:
        raise TerasolveError(f"{location} holds a PETSc vector, not a matrix. Use read_vector.")
    name = pick(
        location, {name: found.shape for name, found in matrices.items()}, hints.key, vector=False
    )
    found = matrices[name]
    shape, values = plausible_shape(location, *found.shape), found.values
    if found.indices is None:
        return raw_source(location, shape, values.dtype, fortran=False, offset=values.offset)
    lengths, columns = found.indices
    pointers = np.concatenate([[0], np.cumsum(lengths[:], dtype=np.int64)])
    pointers = checked_pointers(
        location, pointers, shape[0], values.size if pointers[-1] == values.size else -1
    )
    opener: Any = functools.partial(nullcontext, (columns, values))
    return CompressedRows(
        location,
        f"{name} {values.dtype}",
        opener,
        pointers,
        shape,
        checks.matrix_dtype(values.dtype),
    )


def read_petsc_vector(location: Location, hints: Hints) -> Array:
    vectors = {
        str(n): found
        for n, found in enumerate(o for o in _objects(location, hints) if len(o.shape) == 1)
    }
    values = vectors[
        pick(location, {n: v.shape for n, v in vectors.items()}, hints.key, vector=True)
    ].values
    return values[:].astype(values.dtype.newbyteorder("="))


def _objects(location: Location, hints: Hints) -> list[_Object]:
    index, size = index_type(location.read(0, 8) or b""), location.size()
    assert index is not None
    names = [name for names in _TYPES.values() for name in names]
    walks = {name: _walk(location, size, index, np.dtype(name).newbyteorder(">")) for name in names}
    # PETSc's own complex samples end in real vectors, so a walk that stops early can be the best.
    best = max((whole, len(objects)) for whole, objects in walks.values())
    fitting = {
        name: objects
        for name, (whole, objects) in walks.items()
        if objects and (whole, len(objects)) == best and (whole or len(objects) > 1)
    }
    if not fitting:
        raise TerasolveError(
            f"{location} is truncated or damaged: with no type of value does its size match its "
            "PETSc header."
        )
    wanted = None if hints.dtype is None else np.dtype(hints.dtype).name
    if wanted is None and len(fitting) == 1:
        return next(iter(fitting.values()))
    if wanted not in fitting:
        cause = (
            "does not say the type of its values" if wanted is None else f"does not hold {wanted}"
        )
        raise TerasolveError(
            f"The PETSc file {location} {cause}. Pass dtype={' or '.join(map(repr, fitting))}, as "
            "PETSc was built."
        )
    return fitting[wanted]


def _walk(location: Location, size: int, index: DType, value: DType) -> tuple[bool, list[_Object]]:
    """Whether with this type of value the last object ends where the file does, and the objects
    that end where something else begins."""
    objects: list[_Object] = []
    offset = 0
    for _ in range(_MOST_OBJECTS):
        if offset == size:
            return True, objects
        header = FileArray(location, offset, min(4, (size - offset) // index.itemsize), index)[
            :
        ].tolist()
        if len(header) >= 2 and header[0] in (_VECTOR, _INDEX_SET) and header[1] >= 0:
            values = FileArray(
                location,
                offset + 2 * index.itemsize,
                header[1],
                value if header[0] == _VECTOR else index,
            )
            objects += [_Object((header[1],), None, values)] if header[0] == _VECTOR else []
        elif (
            len(header) == 4 and header[0] == _MATRIX and min(header[1:3]) >= 0 and header[3] >= -1
        ):
            _, m, n, entries = header
            dense = entries == -1
            lengths = FileArray(location, offset + 4 * index.itemsize, 0 if dense else m, index)
            columns = FileArray(location, lengths.end, max(entries, 0), index)
            values = FileArray(location, columns.end, m * n if dense else entries, value)
            objects.append(_Object((m, n), None if dense else (lengths, columns), values))
        else:
            return False, objects[:-1]
        offset = values.end
        if offset > size:
            return False, objects[:-1]
    raise TerasolveError(f"{location} holds more than {_MOST_OBJECTS:,} PETSc objects.")
