"""Terms of the data, such as a trend, that are fitted freely: by projecting them out.

For any model the best coefficients are a small least-squares fit to its residual. What is left is
the residual's part at right angles to the columns (Golub and Pereyra, 1973).
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from terasolve.arrays import Array, Sparse, adjoint_of, norm
from terasolve.errors import TerasolveError, warn
from terasolve.operators.elimination import eliminate
from terasolve.operators.maps import LinearMap, Matrix
from terasolve.operators.operator import Operator

NO_SKETCH = "A trend, offsets or nuisance need the matrix itself: method='iterative', and no rank."
_EPSILON = float(np.finfo(float).eps)
#: What is left of a dependent column is under this many rounding errors of its own entries.
_ROUNDINGS = 32
#: A column is called a raw coordinate if its values differ by less than this share of their size.
_FAR_FROM_ORIGIN = 0.05
#: Centred coordinates keep the rounding errors of the raw ones: 1e-11 of a 100 m profile at a
#: northing of 7,000 km. On a straight profile they differ from each other by no more than that.
_INHERITED = 1e-10
#: The user is warned if rounding may have changed the shape of a trend by more than this share.
_BLURRED = 1e-3
#: Each repeat of a projection gains many digits, unless the basis is all but singular.
_MOST_REPEATS = 8
#: Up to so many columns may fill in before a minimum-degree ordering repays its cost. It took 7 s
#: and saved nothing on 50,000 events at 600 stations, and saved 20 s on two overlapping sets of
#: 10,000 map tiles.
_MOST_CROSSING = 2500


class Nuisance:
    """The weighted least-squares fit of some real columns to a residual.

    The columns may be in any units, and may depend on each other. Sparse ones, such as offsets,
    stay sparse: a family of them costs time and memory in proportion to its entries. Two families
    that cross, such as stations and events, may also cost the square of the smaller one's size.

    Parameters
    ----------
    columns : sparse array of shape (m, p)
        In the data's own units.
    precision : array of shape (m, 1)
        The factor of each row: 1/sigma, or 0 for a row that is left out.

    Attributes
    ----------
    rank : int
        The number of independent columns, within the rows that are not left out.

    Examples
    --------
    >>> fit = Nuisance(scipy.sparse.csr_array([[1.0], [1.0]]), np.ones((2, 1)))
    >>> fit.rank, fit.removed(np.array([1.0, 3.0])).round(12)
    (1, array([-1.,  1.]))
    """

    def __init__(self, columns: Sparse, precision: Array) -> None:
        self._count, self._rows = columns.shape[1], np.flatnonzero(precision[:, 0])
        weights = precision[self._rows, 0].astype(float)
        kept = scipy.sparse.csc_array(scipy.sparse.csr_array(columns)[self._rows])
        # Weights cannot change the rank, but uneven ones would hide it, so it is found without.
        self._independent = _independent_columns(kept)
        self.rank = self._independent.size
        found = eliminate(kept[:, self._independent], weights)
        self._rounds, self._dense_columns = found.rounds, found.remaining
        self._sparse = _SparseFit([step.basis for step in found.rounds], weights)
        self._dense = _DenseFit(found.remainder, found.magnitudes, weights, self._sparse)
        self._repeats = self._repeats_needed()

    def coefficients(self, r: Array) -> Array:
        """The coefficients c for which precision · (columns @ c) is nearest to r.

        r has shape (m,) or (m, k), and is already multiplied by the precision. A column that
        depends on the others gets a coefficient of 0.
        """
        _, sparse, dense = self._fit(r)
        found = np.zeros((self.rank, sparse.shape[1]), sparse.dtype)
        found[self._dense_columns], overlap = self._dense.coefficients(dense)
        sparse, stop = sparse - overlap, len(sparse)
        for step in reversed(self._rounds):
            start = stop - step.columns.size
            own = sparse[start:stop] - step.pivot_rows @ found[step.remaining]
            found[step.columns], stop = own / step.pivots[:, None], start
        coefficients = np.zeros((self._count, found.shape[1]), found.dtype)
        coefficients[self._independent] = found
        return coefficients.reshape(self._count, *r.shape[1:])

    def removed(self, r: Array) -> Array:
        """What is left of r when its best fit is taken away. Rows left out are not changed."""
        left = self._fit(r)[0]
        result = r.astype(left.dtype)
        result[self._rows] = left.reshape(-1, *r.shape[1:])
        return result

    def basis(self, rows: int) -> Sparse:
        """Columns B that span the weighted nuisance columns, with zeros in the rows left out."""
        kept = scipy.sparse.hstack([self._sparse.basis, self._dense.basis], "csr")
        places = (np.ones(self._rows.size), (self._rows, np.arange(self._rows.size)))
        return scipy.sparse.csr_array(places, (rows, self._rows.size)) @ kept

    def fitted_gram(self, overlap: Array) -> Array:
        """The Gram matrix of the part of a matrix K that is fitted, from the product Bᵀ K."""
        sparse, dense = np.split(overlap, [self._sparse.basis.shape[1]])
        fitted = adjoint_of(sparse) @ self._sparse.solve(sparse) + adjoint_of(dense) @ dense
        return np.asarray(fitted)

    def _fit(self, r: Array) -> tuple[Array, Array, Array]:
        """What is left in the rows kept, and the coefficients of the sparse and dense bases."""
        left, sparse, dense = self._fit_once(r.reshape(len(r), -1)[self._rows])
        for _ in range(self._repeats):
            left, more_sparse, more_dense = self._fit_once(left)
            sparse, dense = sparse + more_sparse, dense + more_dense
        return left, sparse, dense

    def _fit_once(self, r: Array) -> tuple[Array, Array, Array]:
        left, sparse = self._sparse.fit(r)
        dense = self._dense.basis.T @ left
        return left - self._dense.basis @ dense, sparse, dense

    def _repeats_needed(self) -> int:
        """How often to fit what a fit has left, for the result to be accurate to rounding.

        Once is the least, since a large trend leaves rounding errors that dwarf a small residual.
        """
        trial = np.random.default_rng(0).standard_normal((self._rows.size, 1))
        left = self._fit_once(trial)[0]
        for repeats in range(1, _MOST_REPEATS):
            before, left = left, self._fit_once(left)[0]
            # The fit gains as much each time, so what it has just mended tells what remains.
            if norm(left - before) <= _EPSILON ** (repeats / (repeats + 1)) * norm(trial):
                return repeats
        raise TerasolveError(
            "The nuisance columns are so nearly dependent that they cannot be fitted accurately. "
            "Leave out those that the others almost reproduce."
        )


class _SparseFit:
    """A fit by the normal equations, for sparse columns that elimination has made well apart."""

    def __init__(self, bases: list[Sparse], weights: Array) -> None:
        empty = scipy.sparse.csc_array((weights.size, 0))
        weighted = scipy.sparse.diags_array(weights) @ scipy.sparse.hstack([empty, *bases], "csc")
        gram = scipy.sparse.csc_array(weighted.T @ weighted)
        # Columns that meet few others go first. Only those that meet an earlier one can fill in,
        # and of two families that cross, these are about as many as the smaller family.
        order = np.argsort(np.diff(gram.indptr), kind="stable")
        gram = scipy.sparse.csc_array(gram[order][:, order])
        crossing = np.count_nonzero(np.diff(scipy.sparse.triu(gram, 1, "csc").indptr))
        self.basis, self._places = scipy.sparse.csr_array(weighted[:, order]), np.argsort(order)
        self._factor = scipy.sparse.linalg.splu(
            gram,
            permc_spec="NATURAL" if crossing <= _MOST_CROSSING else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def fit(self, r: Array) -> tuple[Array, Array]:
        """What is left of the columns of r, and their coefficients."""
        found = self.solve(self.basis.T @ r)
        return (r - self.basis @ found, found[self._places]) if found.size else (r, found)

    def solve(self, products: Array) -> Array:
        """The inverse of the basis's Gram matrix times these columns."""
        if np.iscomplexobj(products):
            return self.solve(products.real) + 1j * self.solve(products.imag)
        return np.asarray(self._factor.solve(products)) if products.size else products


class _DenseFit:
    """An orthonormal basis for what the weighted dense columns add to the sparse ones."""

    def __init__(
        self, columns: Array, magnitudes: Array, weights: Array, sparse: _SparseFit
    ) -> None:
        # With its rows sorted and its columns pivoted, QR is accurate in the light rows as well as
        # in the heavy ones (Cox and Higham, 1998).
        weighted = weights[:, None] * (columns / magnitudes)
        rows = np.argsort(-np.abs(weighted).max(axis=1, initial=0), kind="stable")
        q, self._first, self._order = scipy.linalg.qr(
            weighted[rows], mode="economic", pivoting=True
        )
        left, overlap = sparse.fit(q[np.argsort(rows)])
        left, correction = sparse.fit(left)
        self.basis, self._second = scipy.linalg.qr(left, mode="economic")
        self._overlap, self._magnitudes = overlap + correction, magnitudes

    def coefficients(self, of_basis: Array) -> tuple[Array, Array]:
        """The dense columns' coefficients, and the part of their sum that the sparse ones hold."""
        between = scipy.linalg.solve_triangular(self._second, of_basis, check_finite=False)
        found = scipy.linalg.solve_triangular(self._first, between, check_finite=False)
        return found[np.argsort(self._order)] / self._magnitudes[:, None], self._overlap @ between


def _independent_columns(columns: Sparse) -> Array:
    """The numbers of columns that span all the others, to within the rounding of their entries."""
    stored = float(np.finfo(columns.dtype).eps) if columns.dtype.kind == "f" else _EPSILON
    negligible = max(_ROUNDINGS * _EPSILON, 2 * stored)
    found = eliminate(columns, np.ones(columns.shape[0]), negligible)
    entries = np.count_nonzero(found.remainder, axis=0)
    scaled = found.remainder / (found.magnitudes * np.sqrt(entries))
    triangle, order = scipy.linalg.qr(scaled, mode="raw", pivoting=True)[1:]
    sizes = np.abs(np.diag(triangle))
    # The rounding errors of a QR factorization grow with the root of the number of rows.
    limit = max(negligible, _EPSILON * len(scaled) ** 0.5)
    if not _has_raw_coordinates(columns[:, found.remaining]):
        limit = max(limit, _INHERITED)
    sizes = sizes[sizes > limit]
    dense = found.remaining[order[: sizes.size]]
    independent = np.sort(np.concatenate([dense, *(step.columns for step in found.rounds)]))
    dependent = np.setdiff1d(np.arange(columns.shape[1]), independent)
    # An entry's rounding error is a quarter of the machine epsilon, on average.
    if (stored / 4 > _BLURRED * sizes).any() or _has_raw_coordinates(columns[:, dependent]):
        warn(
            "Some nuisance columns differ from a sum of the others by little more than rounding, "
            "so a part of the trend may be lost. Subtract the mean from the coordinates before "
            "taking their powers, and use double precision."
        )
    return independent


def _has_raw_coordinates(columns: Sparse) -> bool:
    """Whether the entries of any column vary, but only by a small share of their size."""
    values, starts = columns.data, columns.indptr[:-1][np.diff(columns.indptr) > 0]
    low, high = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    return bool(((low < high) & (high - low < _FAR_FROM_ORIGIN * np.abs(high))).any())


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
