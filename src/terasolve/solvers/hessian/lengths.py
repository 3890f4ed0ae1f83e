"""How unequal the rows, the columns and the directions of a matrix are, from a few products."""

import weakref
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.objective.terms import Objective
from terasolve.operators.maps import LinearMap

#: Random vectors whose products give the squared length of each row and column to about a half.
_PROBES = 8
#: A row or a column is heavy if its squared length is so many times that of an ordinary one.
HEAVY = 1e3
#: An iteration works through an unevenness of up to this factor by itself.
EVEN = 1e5


@dataclass(frozen=True)
class Lengths:
    """Rough squared lengths of the rows and of the columns of a matrix, as column arrays."""

    rows: Array
    columns: Array
    #: How far a few directions dominate all the rows, as a part that they have in common does. It
    #: is the ratio of the largest to the least eigenvalue that the products show.
    likeness: float

    @classmethod
    def of(cls, K: LinearMap, known: Array, room: int) -> "Lengths":
        """Measure them, leaving out the part of K along the orthonormal data vectors ``known``.

        It takes one pass if the vectors fit in ``room`` bytes.
        """
        (m, n), dtype, rng = K.shape, known.dtype, np.random.default_rng(0)
        images, columns = np.empty((m, _PROBES), dtype), np.zeros((n, 1))
        at_once = _PROBES if 12 * _PROBES * (m + n) * dtype.itemsize <= room else 1
        for first in range(0, _PROBES, at_once):
            z, y = (rng.standard_normal((size, at_once)).astype(dtype) for size in (n, m))
            y = outside(y, known)
            found, backs = K.both(z, y)
            images[:, first : first + at_once] = outside(found, known)
            columns += np.sum(np.abs(backs) ** 2, axis=1, keepdims=True) / _PROBES
        rows = np.mean(np.abs(images) ** 2, axis=1, keepdims=True)
        sizes = np.linalg.svd(images / np.sqrt(np.where(rows > 0, rows, 1)), compute_uv=False)
        # Half of the values are enough, and the last few are small by chance in a small matrix.
        sizes = sizes[: max(1, min(_PROBES - 2, (min(m, n) - known.shape[1]) // 2))]
        sizes = sizes[sizes > 1e-13 * sizes[0]]
        return cls(rows, columns, float(sizes[0] / sizes[-1]) ** 2 if sizes.size else 1.0)

    @property
    def ordinary_row(self) -> float:
        """The squared length that a quarter of the rows that are not zero fall short of."""
        return _lower_quartile(self.rows)

    @property
    def heavy_rows(self) -> int:
        """The number of rows that are far longer than an ordinary one."""
        return int(np.count_nonzero(self.rows > HEAVY * self.ordinary_row))

    @property
    def unevenness(self) -> float:
        """The factor by which heavy rows, or a part that all rows share, outweigh the rest."""
        return float(self.rows.max()) / self.ordinary_row * self.likeness

    @property
    def shortest(self) -> float:
        """The least eigenvalue is no more than this, even if a null space is left aside."""
        sides = self.rows if len(self.rows) < len(self.columns) else self.columns
        return float(sides[sides > 1e-30 * sides.max()].min(initial=np.inf))


_MEASURED: "weakref.WeakKeyDictionary[LinearMap, Lengths]" = weakref.WeakKeyDictionary()


def lengths_of_matrix(objective: Objective, room: int) -> Lengths:
    """The lengths of the objective's whole matrix. Only the first caller pays for the pass."""
    K = objective.K
    if K not in _MEASURED:
        _MEASURED[K] = Lengths.of(K, objective.d[:, :0], room)
    return _MEASURED[K]


def unevenness_of_errors(objective: Objective) -> float:
    """The error of an ordinary row over that of the most precise one. It takes no pass."""
    precision = objective.K.matrix.precision
    return float(precision.max()) / _lower_quartile(precision)


def outside(vectors: Array, orthonormal: Array) -> Array:
    """The part of the vectors that is at right angles to some orthonormal ones."""
    for _ in range(2 if orthonormal.size else 0):
        vectors = vectors - orthonormal @ (adjoint_of(orthonormal) @ vectors)
    return vectors


def _lower_quartile(values: Array) -> float:
    return float(np.quantile(values[values > 0], 0.25)) if values.any() else 1.0
