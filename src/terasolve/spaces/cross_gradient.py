"""∇a × ∇b, which vanishes where two models change in the same direction or one is flat."""

import itertools

import numpy as np
import scipy.sparse

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.spaces.grid import Grid
from terasolve.spaces.space import Faces, Space


class CrossGradient:
    """Of Gallardo and Meju (2003), at the centres of a grid's active cells."""

    def __init__(self, grid: Space) -> None:
        faces = grid._geometry()[0] if isinstance(grid, Grid) else []
        self._slopes = [_slope(along, grid.columns) for along in faces if along.first.size]
        if len(self._slopes) < 2:
            raise TerasolveError(
                f"A cross-gradient needs a Grid with neighbours along two axes or more, not {grid}."
            )
        self._volumes = grid.volumes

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


def _slope(faces: Faces, columns: int) -> scipy.sparse.csr_array:
    """Along one axis: the difference of a cell's two neighbours, or of itself and its only one."""
    cells = np.arange(columns)
    before, after = cells.copy(), cells.copy()
    before[faces.second], after[faces.first] = faces.first, faces.second
    span = np.bincount(np.r_[faces.first, faces.second], np.tile(faces.distances, 2), columns)
    inverse = np.divide(1, span, out=np.zeros(columns), where=span > 0)
    places = np.tile(cells, 2), np.r_[after, before]
    return scipy.sparse.csr_array((np.r_[inverse, -inverse], places), shape=(columns, columns))
