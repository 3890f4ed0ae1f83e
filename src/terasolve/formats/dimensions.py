"""The named dimensions of an array in NetCDF or Zarr, and their coordinates."""

from typing import Any

import numpy as np

from terasolve.labels import Axis
from terasolve.packing import packing_of, text_of, unpacked

#: How NetCDF-4 marks the empty array that stands for a dimension with no coordinates.
_BARE_DIMENSION = "This is a netCDF dimension but not"


def is_bare_dimension(array: Any) -> bool:
    """Whether this array of a NetCDF-4 file only gives a dimension its length."""
    return text_of(array.attrs.get("NAME")).startswith(_BARE_DIMENSION)


def dimension_names(key: str, array: Any) -> tuple[str, ...]:
    """The names of an array's dimensions. Each format keeps them somewhere else."""
    if hasattr(array, "metadata"):
        names = getattr(array.metadata, "dimension_names", None)
        return tuple(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))
    if hasattr(array, "dimensions"):
        return tuple(array.dimensions)
    if getattr(array, "is_scale", False):
        return (key,)
    return tuple(axis[0].name.rpartition("/")[2] for axis in getattr(array, "dims", ()) if axis)


def labelled_axes(root: Any, key: str) -> tuple[Axis, ...]:
    """The axes of the array ``key`` in an open file, or none unless they all have names."""
    array = root[key] if key else root
    names, folder = dimension_names(key, array), key.rpartition("/")[0]
    if len(names) != len(array.shape) or not all(names):
        return ()
    paths = [f"{folder}/{name}".lstrip("/") for name in names]
    return tuple(
        Axis.of(name, length, _coordinate(root, path, length) if key else None)
        for name, path, length in zip(names, paths, array.shape, strict=True)
    )


def _coordinate(root: Any, path: str, length: int) -> Any:
    """The values of a coordinate, or None if there is none that can be compared with another."""
    array = root[path] if path in root else None  # noqa: SIM401
    if getattr(array, "shape", None) != (length,) or is_bare_dimension(array):
        return None
    assert array is not None
    if " since " in text_of(array.attrs.get("units")):
        return None  # Dates are stored as counts, which only a calendar could decode.
    numeric = np.dtype(array.dtype).kind in "iuf"
    return unpacked(array[...], packing_of(array) if numeric else None)
