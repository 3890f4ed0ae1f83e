"""``.npz`` files: SciPy's sparse matrices, and NumPy's named arrays. They are read whole."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from terasolve import checks
from terasolve.arrays import DType
from terasolve.errors import TerasolveError
from terasolve.formats import npy
from terasolve.formats.hints import pick, plausible_shape
from terasolve.store.location import Location

MAGIC = b"PK\x03\x04"


@contextmanager
def archive(location: Location) -> Iterator[zipfile.ZipFile]:
    with location.open() as file:
        try:
            yield zipfile.ZipFile(file)
        except (
            ValueError,
            KeyError,
            EOFError,
            NotImplementedError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise TerasolveError(
                f"{location} is a truncated or damaged zip file: {error}."
            ) from error


def sparse_header(location: Location) -> tuple[tuple[int, int], DType, int] | None:
    """The shape, type and entries of a SciPy matrix; None for named arrays."""
    with archive(location) as zipped:
        if not {"format.npy", "shape.npy", "data.npy"} <= set(zipped.namelist()):
            return None
        shape = checks.matrix_shape(np.load(zipped.open("shape.npy")).tolist())
        entries, _, dtype = npy.read_header(zipped.open("data.npy"), location)
    return plausible_shape(location, *shape), checks.matrix_dtype(dtype), int(np.prod(entries))


def read_npz(location: Location, key: str | int | None, *, vector: bool = False) -> Any:
    """The sparse matrix, or one of the arrays."""
    sparse = sparse_header(location)
    with archive(location) as zipped:
        if sparse:
            assert zipped.fp is not None
            zipped.fp.seek(0)
            return scipy.sparse.load_npz(zipped.fp)
        names = [name for name in zipped.namelist() if name.endswith(".npy")]
        shapes = {name[:-4]: npy.read_header(zipped.open(name), location)[0] for name in names}
        return np.load(zipped.open(f"{pick(location, shapes, key, vector=vector)}.npy"))
