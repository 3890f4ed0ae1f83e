"""Dense rows, and their products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from terasolve.arrays import Array, DType, kernel, spans
from terasolve.operators.blas import LONGEST, add_adjoint_product

#: Scratch for a panel of columns, sized to stay in the second-level cache.
_PANEL_BYTES = 1 << 20
#: From this many vectors on, widening panels for BLAS beats the mixed-precision loops.
_MANY_VECTORS = 5
#: Eight rows of this size and two vectors stay in a last-level cache. Longer ones gain nothing.
_CACHED_ROW_BYTES = 2 << 20


@dataclass(frozen=True)
class DenseRows:
    """A C-ordered array. Single-precision rows meet double-precision vectors in double."""

    values: Array

    @classmethod
    def of(cls, values: ArrayLike, dtype: DType) -> "DenseRows":
        # A value too large for the type becomes infinite, and is then refused with its row.
        with np.errstate(over="ignore"):
            return cls(np.ascontiguousarray(values, dtype))

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def __getitem__(self, rows: slice) -> "DenseRows":
        return DenseRows(self.values[rows])

    def forward(self, x: Array) -> Array:
        if x.dtype == self.values.dtype:
            product: Array = self.values @ x
        elif self._suits_loops(x):
            product = _forward(self.values, np.ascontiguousarray(x.T))
        else:
            product = np.zeros((self.shape[0], x.shape[1]), x.dtype)
            for panel, widened in self._widened(x.dtype):
                product += widened @ x[panel]
        return product

    def add_adjoint(self, y: Array, total: Array) -> None:
        if self._suits_loops(y):
            sums = np.ascontiguousarray(total.T)
            _add_adjoint(self.values, y, sums)
            if y.shape[1] > 1:
                total[:] = sums.T
        elif y.dtype == self.values.dtype and self.shape[1] <= LONGEST:
            add_adjoint_product(self.values, y, total)
        else:
            for panel, widened in self._widened(y.dtype):
                add_adjoint_product(widened, y, total[panel])

    def both_ways(self, x: Array, scale: Array, y: Array, total: Array) -> None:
        """For one vector: y += scale · B x, then total += Bᴴ (scale · y), each row read once."""
        if x.dtype == np.float64 and self.values[:1].nbytes <= _CACHED_ROW_BYTES:
            factors = scale.astype(float).ravel()
            _both_ways(self.values, x.ravel(), factors, y.ravel(), total.ravel())
        else:
            y += scale * self.forward(x)
            self.add_adjoint((scale * y).astype(y.dtype, copy=False), total)

    def first_nonfinite(self) -> int | None:
        row = _first_nonfinite(self.values.view(self.values.real.dtype))
        return None if row < 0 else row

    def _suits_loops(self, vectors: Array) -> bool:
        mixed = self.values.dtype == np.float32 and vectors.dtype == np.float64
        return mixed and vectors.shape[1] < _MANY_VECTORS

    def _widened(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """Panels of columns in a wider type, each in the same scratch space."""
        rows, columns = self.shape
        step = min(columns, max(64, _PANEL_BYTES // (rows * dtype.itemsize)))
        scratch = np.empty(rows * step, dtype)
        for panel in spans(columns, step):
            widened = scratch[: rows * (panel.stop - panel.start)].reshape(rows, -1)
            widened[:] = self.values[:, panel]
            yield panel, widened


@kernel
def _forward(a: Array, x: Array) -> Array:
    """a xᵀ for a (m, n) and x (l, n). Four rows at a time share each load of x."""
    m, n = a.shape
    y = np.empty((m, x.shape[0]))
    for i in range(0, m, 4):
        i1, i2, i3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        a0, a1, a2, a3 = a[i], a[i1], a[i2], a[i3]
        for c in range(x.shape[0]):
            vector = x[c]
            s0 = s1 = s2 = s3 = 0.0
            for j in range(n):
                s0 += a0[j] * vector[j]
                s1 += a1[j] * vector[j]
                s2 += a2[j] * vector[j]
                s3 += a3[j] * vector[j]
            y[i, c], y[i1, c], y[i2, c], y[i3, c] = s0, s1, s2, s3
    return y


@kernel
def _add_adjoint(a: Array, y: Array, z: Array) -> None:
    """z += yᵀ a for a (m, n), y (m, l) and z (l, n)."""
    m, n = a.shape
    for i in range(0, m, 4):
        a0, a1, a2, a3 = a[i], a[min(i + 1, m - 1)], a[min(i + 2, m - 1)], a[min(i + 3, m - 1)]
        for c in range(y.shape[1]):
            y0 = y[i, c]
            y1 = y[i + 1, c] if i + 1 < m else 0.0
            y2 = y[i + 2, c] if i + 2 < m else 0.0
            y3 = y[i + 3, c] if i + 3 < m else 0.0
            total = z[c]
            for j in range(n):
                total[j] += y0 * a0[j] + y1 * a1[j] + y2 * a2[j] + y3 * a3[j]


@kernel
def _both_ways(a: Array, x: Array, scale: Array, y: Array, z: Array) -> None:
    """Four rows come from memory to meet x, while the four before go from cache into z."""
    m, n = a.shape
    b0 = b1 = b2 = b3 = a[0]
    f0 = f1 = f2 = f3 = 0.0
    for i in range(0, m, 4):
        a0, a1, a2, a3 = a[i], a[min(i + 1, m - 1)], a[min(i + 2, m - 1)], a[min(i + 3, m - 1)]
        s0 = s1 = s2 = s3 = 0.0
        for j in range(n):
            s0 += a0[j] * x[j]
            s1 += a1[j] * x[j]
            s2 += a2[j] * x[j]
            s3 += a3[j] * x[j]
            z[j] += f0 * b0[j] + f1 * b1[j] + f2 * b2[j] + f3 * b3[j]
        b0, b1, b2, b3 = a0, a1, a2, a3
        f0, f1 = _finish(i, s0, scale, y), _finish(i + 1, s1, scale, y)
        f2, f3 = _finish(i + 2, s2, scale, y), _finish(i + 3, s3, scale, y)
    for j in range(n):
        z[j] += f0 * b0[j] + f1 * b1[j] + f2 * b2[j] + f3 * b3[j]


@kernel
def _finish(i: int, product: float, scale: Array, y: Array) -> float:
    """Add a row's product to y, and give its factor in the adjoint: 0 past the last row."""
    if i >= y.size:
        return 0.0
    y[i] += scale[i] * product
    return float(scale[i] * y[i])


@kernel
def _first_nonfinite(a: Array) -> int:
    for i in range(a.shape[0]):
        row = a[i]
        bad = 0
        for j in range(row.size):
            bad += not abs(row[j]) < np.inf
        if bad:
            return i
    return -1
