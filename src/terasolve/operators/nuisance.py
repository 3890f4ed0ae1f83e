"""Terms of the data, such as a trend, that are fitted freely: by projecting them out.

For any model the best coefficients are a small least-squares fit to its residual. What is left is
the residual's part at right angles to the columns (Golub and Pereyra, 1973).
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from terasolve.arrays import Array, Sparse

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
