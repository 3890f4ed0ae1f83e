"""Checks of arguments, with messages that name the argument and the mend."""

import difflib
import os
from collections.abc import Collection
from numbers import Integral, Number, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array, DType, double_dtype
from terasolve.errors import TerasolveError
from terasolve.packing import packing_of, unpacked


def number(name: str, value: Any, *, zero: bool = False, below: float = np.inf) -> float:
    """A finite number above 0 (or equal to it, with ``zero``) and under ``below``."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if (result > 0 or (zero and result == 0)) and result < below:
            return result
    lower = "at least 0" if zero else "above 0"
    upper = f" and below {below:g}" if np.isfinite(below) else ""
    raise TerasolveError(f"{name} must be a finite number {lower}{upper}, not {value!r}.")


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """A whole number of at least ``least``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least:
        return int(value)
    raise TerasolveError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def rank(value: Any, shape: tuple[int, int]) -> int | None:
    """None, or a rank that a matrix of this shape can have."""
    if value is not None and integer("rank", value) > min(shape):
        raise TerasolveError(
            f"rank={value} is more than a {shape[0]:,} x {shape[1]:,} matrix has: "
            f"at most {min(shape):,}."
        )
    return None if value is None else int(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    """One of the ``allowed`` names."""
    if isinstance(value, str) and value in allowed:
        return value
    near = difflib.get_close_matches(str(value).lower(), list(allowed), n=1)
    hint = f" Did you mean {near[0]!r}?" if near else ""
    raise TerasolveError(f"Unknown {name} {value!r}.{hint} Choose from: {', '.join(allowed)}.")


def matrix_dtype(dtype: Any) -> DType:
    """The type in which entries of the given type are computed with."""
    try:
        given = np.dtype(dtype)
    except TypeError:
        raise TerasolveError(f"{dtype!r} is not a dtype; use e.g. 'float32'.") from None
    if given.kind == "f":
        return np.dtype(np.float32 if given.itemsize <= 4 else np.float64)
    if given.kind == "c":
        return np.dtype(np.complex64 if given.itemsize <= 8 else np.complex128)
    if given.kind in "biu":
        return np.dtype(np.float64)
    raise TerasolveError(f"A matrix must hold real or complex numbers, not {given}.")


def matrix_shape(shape: Any) -> tuple[int, int]:
    """Two known, positive lengths."""
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    if any(isinstance(length, float) and np.isnan(length) for length in lengths):
        raise TerasolveError(
            f"The Dask array's shape is not known, {lengths}, as happens after a mask is applied. "
            "Call its compute_chunk_sizes() first, or open the whole matrix and take A[mask]."
        )
    if len(lengths) != 2:
        raise TerasolveError(
            f"A matrix has 2 axes, but this has shape {lengths}. Reshape it to "
            "(data, cells), and describe the cells' layout with grid=."
        )
    return integer("The number of rows", lengths[0]), integer("The number of columns", lengths[1])


def is_frame(thing: Any) -> bool:
    """Whether it is a pandas data frame, without importing pandas."""
    return hasattr(type(thing), "iloc") and hasattr(type(thing), "columns")


def values_of(name: str, given: Any) -> Array:
    """An array's or a data frame's values: unpacked, and with NaN for the missing ones."""
    if is_frame(given):
        if all(isinstance(kind, np.dtype) and kind.kind in "iufc" for kind in given.dtypes):
            return np.asarray(given)
        columns = [values_of(name, column) for _, column in given.items()]
        pairs = zip(given.columns, columns, strict=True)
        if words := [label for label, column in pairs if column.dtype.kind not in "biufc"]:
            raise TerasolveError(
                f"{name} has columns that are not numbers: {words[:10]}. Drop them, or move them "
                "to the index with set_index."
            )
        return np.column_stack(columns) if columns else np.empty(given.shape)
    if hasattr(given, "attrs") and hasattr(given, "chunks") and not hasattr(given, "values"):
        return unpacked(given[...], packing_of(given))  # Of Zarr or h5py; an xarray is decoded.
    array = np.asanyarray(given)
    if np.ma.is_masked(array) and array.dtype.kind in "biufc":
        return np.asarray(np.ma.filled(array.astype(matrix_dtype(array.dtype)), np.nan))
    if array.dtype == object:
        # What pandas makes of columns of several types, or with missing values.
        items = [np.nan if type(item).__name__ == "NAType" else item for item in array.flat]
        if all(isinstance(item, Number) for item in items):
            return np.array(items).reshape(array.shape)
    return np.asarray(array)


def vector(name: str, values: ArrayLike, length: int, per: str, *, scalar: bool = False) -> Array:
    """A finite double-precision copy with one value for each of the matrix's rows or columns."""
    if np.ma.is_masked(values):
        raise TerasolveError(f"{name} has masked values. Fill them, or drop those {per}.")
    if isinstance(values, str | os.PathLike):
        raise TerasolveError(f"{name} must hold numbers. Read a file with ts.read_vector first.")
    array = values_of(name, values)
    if array.dtype.kind not in "biufc":
        raise TerasolveError(f"{name} must hold numbers, not {array.dtype}.")
    if scalar and array.ndim == 0:
        array = np.broadcast_to(array, length)
    if array.shape not in ((length,), (length, 1), (1, length)):
        has = f"{array.size:,} values" if array.ndim == 1 else f"shape {array.shape}"
        raise TerasolveError(
            f"{name} has {has}, but the matrix has {length:,} {per}. Give one value for each."
        )
    result = array.astype(double_dtype(matrix_dtype(array.dtype))).ravel()
    _refuse(name, result, ~np.isfinite(result), "finite")
    return result


def positive_vector(name: str, values: ArrayLike, length: int, per: str) -> Array:
    """Like `vector`, for real values above 0; one number stands for all."""
    result = vector(name, values, length, per, scalar=True)
    if np.iscomplexobj(result):
        raise TerasolveError(f"{name} must be real, not complex.")
    _refuse(name, result, result <= 0, "above 0")
    return result


def _refuse(name: str, values: Array, bad: Array, wanted: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise TerasolveError(
            f"{name} must be {wanted} everywhere, but {name}[{first}] is {values[first]} "
            f"({int(bad.sum()):,} of {bad.size:,} values are not)."
        )
