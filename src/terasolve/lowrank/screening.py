"""A sparse inverse of I + K Kᵀ/damping, for rows that have places and are alike when near.

Rows are taken in a random order, and each is regressed on its nearest predecessors, which screen it
from the others (Vecchia, 1988; Guinness, 2018). The small Gram matrices come from products with
random vectors. Those get every eigenvalue right to a factor, however small it is.
"""

import numpy as np
import scipy.spatial
from dask.system import CPU_COUNT

from terasolve.arrays import Array, kernel, spans
from terasolve.cluster.threads import side_by_side

_ROWS_A_TASK = 20_000


def predecessors(places: Array, count: int, seed: int) -> Array:
    """For each row, those that it is regressed on and then itself. −1 stands for none."""
    order = np.random.default_rng(seed).permutation(len(places))
    found, start = np.full((order.size, count + 1), -1, np.int32), 0
    while start < order.size:
        stop = min(order.size, max(int(1.3 * start), 2 * count))
        tree = scipy.spatial.KDTree(places[order[:stop]], balanced_tree=False)
        for span in spans(stop - start, _ROWS_A_TASK):
            own = np.arange(start + span.start, start + span.stop)
            near = tree.query(places[order[own]], 2 * count, workers=CPU_COUNT)[1]
            best = np.argsort(near >= own[:, None], axis=1, kind="stable")[:, :count]
            near = np.take_along_axis(near, best, axis=1)
            rows = np.where(near < own[:, None], order[np.minimum(near, stop - 1)], -1)
            found[order[own]] = np.column_stack([rows, order[own]])
        start = stop
    return found


class Screening:
    """Uᵀ U, where ``images`` times their transpose is about K Kᵀ."""

    def __init__(self, pattern: Array, images: Array, damping: float) -> None:
        self._pattern, self.damping = pattern, damping
        self._entries = np.empty(pattern.shape, np.float32)
        side_by_side(
            lambda rows: _regress(pattern[rows], images, 1 / damping, self._entries[rows]),
            spans(len(pattern), _ROWS_A_TASK),
            CPU_COUNT,
        )

    def __call__(self, g: Array) -> Array:
        result = np.zeros(g.shape)
        _apply(self._pattern, self._entries, g.ravel(), result.ravel())
        return result


@kernel
def _regress(pattern: Array, images: Array, factor: float, entries: Array) -> None:
    """Each row of U is the last row of the inverse of a small Cholesky factor."""
    size = pattern.shape[1]
    own, L, u = np.empty((size, images.shape[1])), np.empty((size, size)), np.empty(size)
    for row in range(len(pattern)):
        for a in range(size):
            for s in range(own.shape[1]):
                own[a, s] = images[pattern[row, a], s] if pattern[row, a] >= 0 else 0.0
            for b in range(a + 1):
                product = earlier = 0.0
                for s in range(own.shape[1]):
                    product += own[a, s] * own[b, s]
                for c in range(b):
                    earlier += L[a, c] * L[b, c]
                left = factor * product - earlier
                L[a, b] = left / L[b, b] if b < a else np.sqrt(1 + max(left, 0.0))
        for a in range(size - 1, -1, -1):
            total = 1.0 if a == size - 1 else 0.0
            for b in range(a + 1, size):
                total -= L[b, a] * u[b]
            entries[row, a] = u[a] = total / L[a, a]


@kernel
def _apply(pattern: Array, entries: Array, g: Array, result: Array) -> None:
    """A row that stands for none has the entry 0."""
    for row in range(len(pattern)):
        total = 0.0
        for a in range(pattern.shape[1]):
            total += entries[row, a] * g[pattern[row, a]]
        for a in range(pattern.shape[1]):
            result[pattern[row, a]] += entries[row, a] * total
