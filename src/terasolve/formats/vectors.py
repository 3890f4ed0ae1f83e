"""Vectors of data, errors and weights."""

import io
import zipfile

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.formats import npy, npz
from terasolve.store.location import Location, PathLike, StorageOptions


def read_vector(
    path: PathLike, *, column: str | int | None = None, storage_options: StorageOptions = None
) -> Array:
    """Read a vector from a ``.npy`` or ``.npz`` file.

    Parameters
    ----------
    path : path or URL
    column : str or int, optional
        The array's name in a ``.npz``, or the number of a column of a table, from 0.
    storage_options : dict, optional
        For fsspec, when ``path`` is a URL.

    Examples
    --------
    >>> np.savez("data.npz", delay=[0.5, 0.25], sigma=[0.1, 0.1])
    >>> read_vector("data.npz", column="delay")
    array([0.5 , 0.25])
    """
    location = Location.of(path, storage_options)
    content = location.read()
    if content is None:
        raise TerasolveError(f"There is no file {location}.")
    if not content.startswith((npy.MAGIC, npz.MAGIC)):
        raise TerasolveError(f"{location} is not a .npy or .npz file. Save it with numpy.save.")
    try:
        values = np.load(io.BytesIO(content))
        if not isinstance(values, np.ndarray):
            if column is None and len(values.files) == 1:
                column = values.files[0]
            if column not in values.files:
                raise TerasolveError(f"Pick a column of {location}: {', '.join(values.files)}.")
            values, column = values[column], None
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise TerasolveError(f"Cannot read {location}: {error}") from error
    if column is None:
        return np.asarray(values)
    if values.ndim != 2 or column not in range(values.shape[1]):
        raise TerasolveError(
            f"{location} has shape {values.shape}, so it has no column {column!r}."
        )
    return np.array(values[:, column])
