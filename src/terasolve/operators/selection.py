"""The index in ``A[rows]``, checked and turned into row numbers."""

from typing import Any

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError

_ALLOWED = "Rows are selected by a slice, a list or array of integers, or a boolean mask."


def selected_rows(index: Any, height: int) -> Array:
    """The numbers of the rows that an index selects, in its order, counted from 0.

    >>> selected_rows([-1, 0, 0], 5), selected_rows(slice(None, None, -2), 5)
    (array([4, 0, 0]), array([4, 2, 0]))
    """
    rows = _of_slice(index, height) if isinstance(index, slice) else _of_array(index, height)
    if not rows.size:
        raise TerasolveError(
            f"The selection holds none of the {height:,} rows, and an operator needs at least one."
        )
    return rows


def _of_slice(index: slice, height: int) -> Array:
    try:
        return np.arange(*index.indices(height))
    except (TypeError, ValueError):
        raise TerasolveError(
            f"A slice of rows needs whole numbers and a step other than 0, not {index}."
        ) from None


def _of_array(index: Any, height: int) -> Array:
    if isinstance(index, tuple):
        raise TerasolveError(
            "An operator takes one index, for its rows, and not a tuple. Write A[rows], with a "
            "list for several rows. Columns cannot be selected."
        )
    if np.ma.is_masked(index):
        raise TerasolveError("The selection of rows has masked entries. Use .filled() on it.")
    try:
        values = np.asarray(index)
    except ValueError:
        raise TerasolveError(f"{_ALLOWED} This list is not flat.") from None
    if values.ndim == 0 and values.dtype.kind in "iu":
        raise TerasolveError(
            f"One number selects no matrix. For that row alone, write A[[{index}]]."
        )
    if values.ndim != 1:
        given = f"an array of shape {values.shape}" if values.ndim else type(index).__name__
        raise TerasolveError(f"{_ALLOWED} This is {given}.")
    if values.dtype.kind == "b":
        if values.size != height:
            raise TerasolveError(
                f"The mask has {values.size:,} values, but the operator has {height:,} rows."
            )
        return np.flatnonzero(values)
    if values.size and values.dtype.kind not in "iu":
        raise TerasolveError(f"{_ALLOWED} These are of type {values.dtype}.")
    if values.size and not -height <= int(values.min()) <= int(values.max()) < height:
        bad = values.max() if int(values.max()) >= height else values.min()
        raise TerasolveError(f"Row {bad} is out of range: the operator has {height:,} rows.")
    return values.astype(np.int64) % height
