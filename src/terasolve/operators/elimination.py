"""Gaussian elimination on the columns of a tall, sparse matrix, with many pivots in each round.

Elimination replaces columns by others that span the same space and are far from parallel, whatever
their units and however unevenly the rows are weighted (Peters and Wilkinson, 1970). Unlike a QR
factorization it keeps offsets sparse, and on columns of zeros and ones it is exact.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, Sparse

#: Once this share of the remaining entries is filled, a dense array is little larger than a sparse
#: one. Elimination then goes on only while each round removes more than this share of the columns.
_DENSE_SHARE = 0.1


@dataclass(frozen=True)
class Round:
    """One round of elimination. Columns have the numbers that they had at the start."""

    #: The columns that were eliminated, and the entry of each in its pivot row.
    columns: Array
    pivots: Array
    #: The columns that remained, and their entries in the pivot rows.
    remaining: Array
    pivot_rows: Sparse
    #: The eliminated columns, each divided by its pivot.
    basis: Sparse


@dataclass(frozen=True)
class Elimination:
    """The rounds of an elimination, and the columns that were too dense to go on with."""

    rounds: list[Round]
    #: The numbers of the dense columns, and what is left of them, with shape (m, len(remaining)).
    remaining: Array
    remainder: Array
    #: For each dense column, the size of the numbers whose rounding errors it holds.
    magnitudes: Array


def eliminate(columns: Sparse, row_weights: Array, negligible: float = 0.0) -> Elimination:
    """Eliminate sparse columns until those that remain are few or dense.

    Parameters
    ----------
    columns : sparse array of shape (m, p)
    row_weights : array of shape (m,)
        Each column's pivot is its largest entry after weighting. The results are not weighted.
    negligible : float
        An entry under this share of its column's magnitude is taken to be a rounding error. A
        column with no other entries depends on earlier ones, and is left out of the result.
    """
    active = scipy.sparse.csc_array(columns, dtype=float, copy=True)
    numbers, magnitudes = np.arange(active.shape[1]), _largest_in_each_column(active)
    rounds: list[Round] = []
    random = np.random.default_rng(0)
    while True:
        limits = np.repeat(negligible * magnitudes, np.diff(active.indptr))
        active.data[np.abs(active.data) <= limits] = 0
        active.eliminate_zeros()
        filled = np.flatnonzero(np.diff(active.indptr))
        active, numbers, magnitudes = active[:, filled], numbers[filled], magnitudes[filled]
        if not filled.size:
            break
        rows, pivots = _heaviest_entries(active, row_weights)
        chosen = _compatible_pivots(active, rows, random)
        is_dense = active.nnz > _DENSE_SHARE * active.shape[0] * active.shape[1]
        if is_dense and chosen.sum() <= 1 + _DENSE_SHARE * chosen.size:
            break
        basis, others, pivots = active[:, chosen], active[:, ~chosen], pivots[chosen]
        basis.data /= np.repeat(pivots, np.diff(basis.indptr))
        pivot_rows = others[rows[chosen]]
        rounds.append(Round(numbers[chosen], pivots, numbers[~chosen], pivot_rows, basis))
        cancellation = scipy.sparse.diags_array(magnitudes[chosen] / pivots)
        inherited = _largest_in_each_column(scipy.sparse.csc_array(cancellation @ pivot_rows))
        active = scipy.sparse.csc_array(others - basis @ pivot_rows)
        numbers, magnitudes = numbers[~chosen], np.maximum(magnitudes[~chosen], inherited)
    return Elimination(rounds, numbers, active.toarray(), magnitudes)


def _largest_in_each_column(columns: Sparse) -> Array:
    largest, filled = np.zeros(columns.shape[1]), np.diff(columns.indptr) > 0
    largest[filled] = np.maximum.reduceat(np.abs(columns.data), columns.indptr[:-1][filled])
    return largest


def _heaviest_entries(columns: Sparse, row_weights: Array) -> tuple[Array, Array]:
    """The row and the value of each column's largest weighted entry. No column may be empty."""
    sizes, starts = np.abs(columns.data) * row_weights[columns.indices], columns.indptr[:-1]
    largest = np.repeat(np.maximum.reduceat(sizes, starts), np.diff(columns.indptr))
    candidates = np.flatnonzero(sizes == largest)
    # Ties are broken at a different place in each column, so that few columns share a pivot row.
    first = np.searchsorted(candidates, columns.indptr)
    places = candidates[first[:-1] + np.arange(starts.size) % np.diff(first)]
    return columns.indices[places], columns.data[places]


def _compatible_pivots(columns: Sparse, rows: Array, random: np.random.Generator) -> Array:
    """A mask of columns of which none has an entry in another's pivot row.

    Of two columns that clash the much shorter one wins, which keeps the result sparse. Between
    columns of about the same length an offset wins, since its elimination makes no rounding error.
    Otherwise chance decides, so that a long chain of offsets needs few rounds.
    """
    count, lengths = columns.shape[1], np.floor(np.log2(np.diff(columns.indptr)))
    smallest = np.minimum.reduceat(np.abs(columns.data), columns.indptr[:-1])
    varies = smallest < _largest_in_each_column(columns)
    order = np.lexsort([random.random(count), varies, lengths])
    turn = np.argsort(order)
    one, other = columns[rows].nonzero()
    clashing = one != other
    one, other = one[clashing], other[clashing]
    chosen = np.ones(count, bool)
    chosen[np.where(turn[one] > turn[other], one, other)] = False
    return chosen
