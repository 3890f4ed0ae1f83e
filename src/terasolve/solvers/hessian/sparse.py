"""The inverse of the part of the Hessian that the damping and the sparse penalties make."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg

from terasolve.arrays import Array, DType, Sparse
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Explicit, Matrix
from terasolve.solvers.hessian import cosine
from terasolve.spaces.grid import Grid

Inverse: TypeAlias = Callable[[Array], Array]

#: A penalty with no more rows than this is kept as rows, which is exact however heavy it is.
FEW_ROWS = 64
#: A penalty with more entries in a row than this, on average, would fill the sparse matrix.
_MOST_PER_ROW = 40
#: The diagonal is raised by this share, so that rounding cannot make a pivot negative.
_SHIFT = 1e-14
#: A sparse LU is used up to so many operations, which take about a second. Multigrid beyond.
_MOST_OPERATIONS = 4e9
#: Up to so many columns a sparse LU is tried before cosine transforms, since it is exact.
_FEW_COLUMNS = 5000
#: The bytes that multigrid needs while it is set up, for each entry of the matrix.
_MULTIGRID_BYTES = 60
#: The time that an inverse costs for each entry, as measured on a cross-gradient of 57,000 cells.
_SECONDS_AN_ENTRY = 1e-6


@dataclass(frozen=True)
class Penalties:
    """The squared terms beside the misfit, sorted by how their Hessian is best inverted."""

    #: The sum of those that act on each cell by itself, as an (n, 1) array.
    diagonal: Array
    #: Those whose operators are sparse matrices that link cells, such as a roughness.
    sparse: tuple[Term, ...]
    #: Those with a few rows or dense ones, and those known only by their products.
    others: tuple[Term, ...]

    @classmethod
    def of(cls, objective: Objective) -> "Penalties":
        diagonal = np.full((objective.K.shape[1], 1), objective.damping)
        sparse: list[Term] = []
        others: list[Term] = []
        for term in (term for term in objective.terms if term.operator):
            entries = entries_of_term(term)
            counts = None if entries is None else np.diff(entries.indptr)
            if counts is None or counts.mean() > _MOST_PER_ROW:
                others.append(term)
            elif counts.max() <= 1 and (objective.damping or counts.size > FEW_ROWS):
                diagonal += diagonal_of(term)
            else:
                (sparse if counts.size > FEW_ROWS else others).append(term)
        return cls(diagonal, tuple(sparse), tuple(others))

    @property
    def empty(self) -> bool:
        """Whether the diagonal and the sparse terms add up to nothing."""
        return not (self.sparse or self.diagonal.any())

    @property
    def hessian_entries(self) -> float:
        """About how many entries the Hessian of the sparse terms has."""
        rows = (entries_of_term(term) for term in self.sparse)
        # On a grid, about half of the products in a Gram matrix fall on the same entry as another.
        return (
            sum(np.sum(np.diff(own.indptr).astype(float) ** 2) for own in rows if own is not None)
            / 2
        )

    @property
    def seconds_to_invert(self) -> float:
        """The nominal time to factor the sparse terms or set up multigrid, and to use that."""
        return _SECONDS_AN_ENTRY * self.hessian_entries

    def whole_diagonal(self) -> Array:
        """The diagonal of the Hessian of all but the ``others``."""
        return sum(map(diagonal_of, self.sparse), self.diagonal)


def entries_of_term(term: Term) -> Sparse | None:
    """The term's operator as a sparse matrix, if it is held as one."""
    return term.operator.entries if isinstance(term.operator, Explicit) else None


def diagonal_of(term: Term) -> Array:
    """The diagonal of the Hessian of a term whose operator is a sparse matrix."""
    entries = entries_of_term(term)
    assert entries is not None
    total = np.zeros(entries.shape[1])
    for start in range(0, entries.nnz, step := 1 << 22):
        part = slice(start, start + step)
        total += np.bincount(entries.indices[part], np.abs(entries.data[part]) ** 2, total.size)
    return term.weight * total[:, None]


@dataclass(frozen=True)
class SparseInverse:
    """B⁻¹, for a sparse positive definite B."""

    apply: Inverse
    #: The diagonal of B, as an (n, 1) array.
    diagonal: Array
    #: Whether ``apply`` is the inverse to rounding, and whether B is only its diagonal.
    exact: bool
    is_diagonal: bool = False

    @classmethod
    def of_diagonal(cls, diagonal: Array, *, exact: bool = True) -> "SparseInverse":
        return cls(lambda gradient: gradient / diagonal, diagonal, exact, is_diagonal=True)


def sparse_inverse(
    penalties: Penalties, added: Array | float, units: Matrix, room: int, *, quickly: bool
) -> SparseInverse | None:
    """The best inverse that fits in ``room`` bytes, of the penalties plus an ``added`` diagonal.

    ``units`` is the user's matrix, whose grid and weights the penalties refer to. If it is wanted
    ``quickly``, only cosine transforms are tried, and the result is None if they do not suit.
    """
    diagonal = penalties.whole_diagonal() + added
    diagonal[diagonal <= 0] = diagonal.max() or 1.0
    if not penalties.sparse:
        return SparseInverse.of_diagonal(diagonal)
    parts = [(term.weight, term.operator.entries) for term in penalties.sparse]  # type: ignore[union-attr]
    fits = _MULTIGRID_BYTES * penalties.hessian_entries <= room
    if quickly or not (fits and len(diagonal) <= _FEW_COLUMNS):
        if (found := _by_cosines(penalties, added, diagonal, units)) or quickly:
            return found
        if not fits:
            return SparseInverse.of_diagonal(diagonal, exact=False)
    grams = (weight * (part.conj().T @ part) for weight, part in parts)
    matrix = scipy.sparse.csr_array(sum(grams, scipy.sparse.eye_array(len(diagonal))))
    matrix.setdiag((1 + _SHIFT) * diagonal[:, 0])
    operations, fill = _cost_of_factoring(matrix)
    if operations <= _MOST_OPERATIONS and 24 * fill <= room:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
        )
        return SparseInverse(_for_any_vectors(factors.solve, matrix.dtype), diagonal, exact=True)
    return SparseInverse(_for_any_vectors(_multigrid(matrix), matrix.dtype), diagonal, exact=False)


def _by_cosines(
    penalties: Penalties, added: Array | float, diagonal: Array, units: Matrix
) -> SparseInverse | None:
    """The inverse by cosine transforms, if the penalties are a real smoothing on a whole grid."""
    grid = units.operator.grid.parts[0]
    real = all(term.operator.entries.dtype.kind == "f" for term in penalties.sparse)  # type: ignore[union-attr]
    if not (isinstance(grid, Grid) and real and len(diagonal) == len(units.weights)):
        return None
    if not np.isfinite(units.weights).all():
        return None

    def smoothing(z: Array) -> Array:
        return sum((term.weight * term.gram(z) for term in penalties.sparse), np.zeros((1, 1)))

    beside = penalties.diagonal + added
    found = cosine.CosineInverse.of(grid, smoothing, units.weights, beside, diagonal)
    if found is None:
        return None
    return SparseInverse(_for_any_vectors(found, diagonal.dtype), diagonal, exact=False)


def _cost_of_factoring(matrix: Sparse) -> tuple[float, float]:
    """Rough counts of the operations and of the entries of a Cholesky factor.

    The bandwidth after reordering is about the size of the largest separator of the grid.
    """
    n = matrix.shape[0]
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    places = np.empty(n, np.int32)
    places[order] = np.arange(n)
    band = float((places - np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1])).max())
    return min(n * band**2, 20 * band**3 + 1e3 * n), min(n * band, 20 * band**2 + 30 * n)


def _multigrid(matrix: Sparse) -> Inverse:
    """One symmetric V-cycle of smoothed aggregation."""
    import pyamg  # It takes a while to import, and most solves never need it.

    matrix = scipy.sparse.csr_matrix(matrix)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    hierarchy = pyamg.smoothed_aggregation_solver(
        matrix,
        # Local weights need no random estimate of a spectral radius, so the result repeats.
        smooth=("jacobi", {"weighting": "local"}),
        presmoother=("gauss_seidel", {"sweep": "forward"}),
        postsmoother=("gauss_seidel", {"sweep": "backward"}),
        improve_candidates=None,
        max_coarse=300,
    )
    cycle = hierarchy.aspreconditioner()
    return lambda vectors: np.column_stack([cycle @ vector for vector in vectors.T])


def _for_any_vectors(solve: Inverse, dtype: DType) -> Inverse:
    """A real solver takes the two parts of complex vectors one after the other."""
    real = dtype.kind != "c"

    def as_they_are(vectors: Array) -> Array:
        return np.ascontiguousarray(solve(vectors.astype(float if real else complex, copy=False)))

    # A closure that called itself would keep the factors alive until the next garbage collection.
    def apply(vectors: Array) -> Array:
        if real and np.iscomplexobj(vectors):
            return as_they_are(vectors.real) + 1j * as_they_are(vectors.imag)
        return as_they_are(vectors)

    return apply
