"""Columns that span a block to a tolerance, by each method of Solovyev and Tordeux (2015, §2).

Each takes the block, which it overwrites, and the Frobenius norm that may be left over. Its
own stopping test need not be exact, since the caller measures what is left.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, kernel, norm

_PANEL_ROWS = 16
#: A panel is left once its pivots are this far under the block's largest entry, since dividing by
#: smaller ones would magnify the other rows.
_PANEL_DEPTH = 1e-3


def _panel(block: Array, allowed: float) -> Array:
    """Total pivoting within some rows around the worst one; the others follow in one product."""
    found = []
    while norm(sizes := _row_norms(block)) > allowed:
        first = np.clip(sizes.argmax() - _PANEL_ROWS // 2, 0, max(len(block) - _PANEL_ROWS, 0))
        panel = block[first : first + _PANEL_ROWS].copy()
        share = allowed * (len(panel) / len(block)) ** 0.5
        rows, pivots = _eliminate(panel, max(share, _PANEL_DEPTH * sizes.max()) / 2)
        # Each eliminated row is 1 at its own pivot and 0 at the earlier ones.
        columns = scipy.linalg.solve_triangular(
            rows[:, pivots].T, block[:, pivots].T, lower=True, unit_diagonal=True
        ).T
        found.append(columns)
        block -= columns @ rows
    return np.hstack(found)


def _total(block: Array, allowed: float) -> Array:
    """The largest entry of all that is left, at every step."""
    whole = block.copy()
    return whole[:, _eliminate(block, allowed)[1]]


def _cross(block: Array, allowed: float) -> Array:
    """The largest entry of the row that is largest in a random column. Only crosses are formed."""
    (m, n), rng, count = block.shape, np.random.default_rng(0), 0
    columns, rows = np.empty((min(m, n), m), block.dtype), np.empty((min(m, n), n), block.dtype)
    j = int(_row_norms(block.T).argmax())
    while count < len(rows):
        i = np.abs(block[:, j] - rows[:count, j] @ columns[:count]).argmax()
        row = block[i] - columns[:count, i] @ rows[:count]
        if not row[j := int(np.abs(row).argmax())]:
            break
        columns[count], rows[count] = block[:, j] - rows[:count, j] @ columns[:count], row / row[j]
        count, j = count + 1, int(rng.integers(n))
        if norm(columns[count - 1]) * norm(rows[count - 1]) < allowed / 4:
            break
    return columns[:count].T


def _qr(block: Array, allowed: float) -> Array:
    Q, R, _ = scipy.linalg.qr(block, overwrite_a=True, mode="economic", pivoting=True)
    return np.asarray(Q[:, : _needed(_row_norms(R), allowed)])


def _svd(block: Array, allowed: float) -> Array:
    U, s, _ = np.linalg.svd(block, full_matrices=False)
    return np.asarray(U[:, : _needed(s, allowed)])


def _needed(sizes: Array, allowed: float) -> int:
    return int(np.count_nonzero(np.cumsum(sizes[::-1] ** 2) > allowed**2))


PIVOTING: dict[str, Callable[[Array, float], Array]] = {
    "panel": _panel,
    "total": _total,
    "cross": _cross,
    "qr": _qr,
    "svd": _svd,
}


@kernel
def _row_norms(a: Array) -> Array:
    norms = np.empty(a.shape[0])
    for i in range(a.shape[0]):
        row, total = a[i], 0.0
        for j in range(row.size):
            total += row[j].real * row[j].real + row[j].imag * row[j].imag
        norms[i] = np.sqrt(total)
    return norms


@kernel
def _eliminate(a: Array, allowed: float) -> tuple[Array, Array]:
    """Gaussian elimination with total pivoting: each pivot's row over the pivot, and its column."""
    most = min(a.shape[0], a.shape[1])
    rows, pivots, count = np.empty((most, a.shape[1]), a.dtype), np.empty(most, np.int64), 0
    while count < most:
        total, largest, at = 0.0, 0.0, (0, 0)
        for i in range(a.shape[0]):
            row = a[i]
            for j in range(row.size):
                size = row[j].real * row[j].real + row[j].imag * row[j].imag
                total += size
                if size > largest:
                    largest, at = size, (i, j)
        if total <= allowed * allowed:
            break
        chosen = rows[count]
        chosen[:], pivots[count] = a[at[0]] / a[at[0], at[1]], at[1]
        for i in range(a.shape[0]):
            row = a[i]
            factor = row[at[1]]
            for j in range(row.size):
                row[j] -= factor * chosen[j]
            row[at[1]] = 0
        count += 1
    return rows[:count], pivots[:count]
