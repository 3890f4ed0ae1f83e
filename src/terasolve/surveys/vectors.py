"""A survey's model as it is drawn and written: a vector as its amplitude and its components."""

import numpy as np

from terasolve.arrays import Array
from terasolve.spaces.space import Space


def by_suffix(x: Array, cells: Space) -> dict[str, Array]:
    """A value for each cell, by what is added to the name of its file."""
    if x.shape != (3 * cells.columns,):
        return {"": x}
    parts = x.reshape(3, -1)
    named = zip(("_east", "_north", "_down"), parts, strict=True)
    return {"": np.linalg.norm(parts, axis=0), **dict(named)}
