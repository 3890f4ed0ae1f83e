"""∇a × ∇b, which vanishes where two models change in the same direction or one is flat."""

import itertools

import numpy as np
import scipy.sparse

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.spaces.grid import Grid
from terasolve.spaces.space import Faces, Space


class CrossGradient:
    """Of Gallardo and Meju (2003), in a grid's active cells.

    Half of each cell takes forward differences and half takes backward ones. Central differences
    would be blind to a checkerboard, and the models would grow one.
    """

    def __init__(self, grid: Space) -> None:
        faces = grid._geometry()[0] if isinstance(grid, Grid) else []
        self._slopes = [_slopes(along, grid.columns) for along in faces if along.first.size]
        if len(self._slopes) < 2 or not isinstance(grid, Grid):
            raise TerasolveError(
                f"A cross-gradient needs a Grid with neighbours along two axes or more, not {grid}."
            )
        self._volumes = np.tile(grid.volumes / 2, 2)

    def beside(self, held: Array) -> scipy.sparse.csr_array:
        """B, for which ‖B x‖² is the integral of |∇x × ∇held|²."""
        root = np.sqrt(self._volumes)
        axes = [(D, scipy.sparse.diags_array(root * (D @ held))) for D in self._slopes]
        parts = [b @ D - a @ E for (D, a), (E, b) in itertools.combinations(axes, 2)]
        return scipy.sparse.csr_array(scipy.sparse.vstack(parts))

    def most(self, a: Array, b: Array) -> float:
        """That integral, if the gradients were at right angles everywhere."""
        first, second = (sum((D @ x) ** 2 for D in self._slopes) for x in (a, b))
        return float(np.sum(self._volumes * first * second))

    def share(self, a: Array, b: Array) -> float:
        """The integral over its most: a weighted mean of sin² of the angle between gradients."""
        return float(np.sum((self.beside(b) @ a) ** 2)) / (self.most(a, b) or 1.0)


def _slopes(faces: Faces, columns: int) -> scipy.sparse.csr_array:
    """Along one axis: each cell's forward difference, then its backward one, or its only one."""
    count = faces.first.size
    rows, inverse = np.arange(count), 1 / faces.distances
    entries = np.r_[inverse, -inverse], (np.tile(rows, 2), np.r_[faces.second, faces.first])
    across = scipy.sparse.csr_array(entries, shape=(count + 1, columns))
    forward, backward = np.full((2, columns), count)  # The empty row, for a cell with no neighbour.
    forward[faces.second] = backward[faces.first] = rows
    forward[faces.first] = backward[faces.second] = rows
    return across[np.r_[forward, backward]]
