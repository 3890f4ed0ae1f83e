"""Rows through a tree. It is orthogonal, so what the coefficients lose is the error."""

import math
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, Scratch, double_dtype, kernel, real_dtype
from terasolve.compression.coder import Coded, Coder, ExplicitRows, Space
from terasolve.compression.tree import TREE
from terasolve.compression.turning import HALF
from terasolve.operators.sparse import dense_values

#: Rows that share one reading of the tree's matrices, as far as `Space.room` holds them.
_BATCH_ROWS = 64
#: Groups of coefficients too small to rank take at most this share of a row's budget.
_UNRANKED = 0.25
#: Norms beyond this, or under its inverse, leave single precision too little range.
_IN_RANGE = 1e25


class TreeCoder(Coder):
    def __init__(self, space: Space, keep: float | None, scratch: Scratch) -> None:
        super().__init__(space, TREE, keep, scratch)
        assert space.tree is not None
        self._tree = space.tree

    def batch(self, rows: ExplicitRows) -> int:
        return tree_batch(self.space)

    def code(self, rows: ExplicitRows, budgets: Array) -> Coded:
        space, tree, scratch, count = self.space, self._tree, self._scratch, rows.shape[0]
        values = dense_values(rows)
        dtype, parts = space.dtype, 2 if space.dtype.kind == "c" else 1
        # Picked a row at a time, the columns come from the cache. The odd length keeps rows from
        # competing for its lines.
        norms, given = np.empty(count), values
        values = scratch("in order", (count, tree.width + HALF), given.dtype)
        _norms(given, space.factors, norms, tree.order, values)
        scales = np.divide(1, norms, out=np.zeros(count), where=norms > 0)
        # The kernel scales after the leaves, in a precision that such rows would overflow.
        if ((scales > _IN_RANGE) | (norms > _IN_RANGE)).any():
            values, scales = values[:, : tree.width] * scales[:, None], np.ones(count)
            dtype = double_dtype(dtype)
        out = scratch("tree", (count, tree.width), dtype)
        groups = scratch("groups", (count, tree.width // HALF), np.int64)
        counts, lost = tree.analyse(
            values.view(real_dtype(values.dtype)).reshape(count, -1, parts),
            scales,
            budgets * (_UNRANKED / groups.shape[1] if self.keep is None else 0),
            out.view(real_dtype(dtype)).reshape(count, -1, parts),
            groups,
            slice(0, parts),
            in_order=True,
        )
        indptr = HALF * np.cumsum([0, *counts])
        left = scratch("left", (int(indptr[-1]),), dtype)
        np.concatenate([row[: HALF * own] for row, own in zip(out, counts, strict=True)], out=left)
        kept = self._select(left, indptr, budgets - lost)
        which = np.repeat(np.arange(count), kept.counts), kept.places // HALF
        kept = replace(kept, places=HALF * groups[which] + kept.places % HALF)
        return Coded(kept, norms / space.unit, kept.lost + lost)


def tree_batch(space: Space) -> int:
    """The nearest power of two, as source blocks have."""
    fit = max(space.room / (space.layout.columns * space.dtype.itemsize), 1)
    return min(_BATCH_ROWS, 1 << round(math.log2(fit)))


def coder_for(space: Space, wavelet: str, keep: float | None, scratch: Scratch) -> Coder:
    if wavelet == TREE:
        return TreeCoder(space, keep, scratch)
    return Coder(space, wavelet, keep, scratch)


def weighted_norms(rows: Array, factors: Array) -> Array:
    norms = np.empty(len(rows))
    _norms(rows, factors, norms, np.empty(0, np.uint32), np.empty((len(rows), 0), rows.dtype))
    return norms


@kernel
def _norms(rows: Array, factors: Array, norms: Array, order: Array, picked: Array) -> None:
    """Also copies each row's entries in this order."""
    for i in range(rows.shape[0]):
        row, total = rows[i], 0.0
        for j in range(row.size):
            value = row[j] * np.float64(factors[j])
            total += value.real * value.real + value.imag * value.imag
        norms[i], target = np.sqrt(total), picked[i]
        for j in range(order.size):
            target[j] = row[order[j]]
