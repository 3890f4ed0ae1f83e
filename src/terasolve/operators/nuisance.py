"""Terms of the data, such as a trend, that are fitted freely: by projecting them out.

For any model the best coefficients are a small least-squares fit to its residual. What is left is
the residual's part at right angles to the columns (Golub and Pereyra, 1973).
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from terasolve.arrays import Array, Sparse
from terasolve.errors import TerasolveError
from terasolve.operators.maps import LinearMap, Matrix
from terasolve.operators.operator import Operator

NO_SKETCH = "A trend, offsets or nuisance need the matrix itself: method='iterative', and no rank."
#: Of the Gram matrix of unit columns. A constant beside an offset for each line is one too many.
_DEPENDENT = 1e-12


class Nuisance:
    """Real columns, in a data space whose rows are scaled by the (m, 1) array ``precision``."""

    def __init__(self, columns: Sparse, precision: Array) -> None:
        self._columns = scipy.sparse.csr_array(scipy.sparse.diags_array(precision[:, 0]) @ columns)
        gram = (self._columns.T @ self._columns).toarray()
        sizes = np.sqrt(np.diag(gram))
        units = np.outer(*[1 / np.where(sizes > 0, sizes, np.inf)] * 2)
        self._inverse = units * scipy.linalg.pinvh(units * gram, rtol=_DEPENDENT)

    def coefficients(self, r: Array) -> Array:
        return np.asarray(self._inverse @ (self._columns.T @ r))

    def removed(self, r: Array) -> Array:
        return np.asarray(r - self._columns @ self.coefficients(r))


@dataclass(frozen=True, eq=False)
class Detrended(Matrix):
    """A matrix whose products have lost what these columns can fit, so `fused` takes two passes."""

    columns: Sparse

    @functools.cached_property
    def nuisance(self) -> Nuisance:
        return Nuisance(self.columns, self.precision)

    def unfitted(self, d: Array) -> Array:
        return self.nuisance.removed(d)

    fused = LinearMap.fused

    def forward(self, z: Array) -> Array:
        return self.unfitted(super().forward(z))

    def adjoint(self, y: Array) -> Array:
        return super().adjoint(self.unfitted(y))

    def both(self, z: Array, y: Array) -> tuple[Array, Array]:
        plain = Matrix(self.operator, self.passes, self.precision, self.weights)
        image, back = plain.both(z, self.unfitted(y))
        return self.unfitted(image), back

    def as_operator(self) -> Operator:
        raise TerasolveError(NO_SKETCH)
