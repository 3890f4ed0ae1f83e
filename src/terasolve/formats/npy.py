"""NumPy's ``.npy``, read a range of rows at a time."""

import tokenize
from typing import IO

import numpy as np

from terasolve import checks
from terasolve.arrays import DType
from terasolve.errors import TerasolveError
from terasolve.formats.raw import raw_source
from terasolve.operators.block import Source
from terasolve.store.location import Location

MAGIC = b"\x93NUMPY"


def read_header(file: IO[bytes], location: Location) -> tuple[tuple[int, ...], bool, DType]:
    """The shape, whether it is in Fortran order, and the type."""
    try:
        old = np.lib.format.read_magic(file) == (1, 0)
        return (
            np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        )(file)
    except (ValueError, SyntaxError, TypeError, tokenize.TokenError) as error:
        raise TerasolveError(f"{location} has a damaged .npy header: {error}") from error


def open_npy(location: Location) -> Source:
    with location.open() as file:
        shape, fortran, dtype = read_header(file, location)
        return raw_source(
            location, checks.matrix_shape(shape), dtype, fortran=fortran, offset=file.tell()
        )
