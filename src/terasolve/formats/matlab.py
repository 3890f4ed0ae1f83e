"""MATLAB files up to version 7, which are read whole. Version 7.3 is HDF5; see `trees`."""

from typing import Any

import scipy.io

from terasolve.errors import TerasolveError
from terasolve.formats.hints import pick, plausible_shape
from terasolve.store.location import Location

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "unknown")


def is_matlab(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def read_matlab(location: Location, key: str | int | None, *, vector: bool = False) -> Any:
    with location.open() as file:
        try:
            shapes = {
                name: shape
                for name, shape, kind in scipy.io.whosmat(file)
                if kind not in _NOT_NUMBERS
            }
            name = pick(location, shapes, key, vector=vector)
            if len(shapes[name]) == 2:
                plausible_shape(location, *shapes[name])
            file.seek(0)
            return scipy.io.loadmat(file, variable_names=[name], spmatrix=False)[name]
        except TerasolveError:
            raise
        except Exception as error:  # SciPy's reader fails in many ways.
            raise TerasolveError(
                f"{location} is a truncated or damaged MATLAB file: {error}"
            ) from error
