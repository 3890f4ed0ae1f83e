"""The operator behind a store of Kronecker products."""

from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array, adjoint_of, norm
from terasolve.cluster.memory import format_bytes
from terasolve.operators.derived import Derived
from terasolve.operators.implicit import Implicit
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import Deviation, ErrorSizes, Knowledge
from terasolve.operators.operator import Operator, Origin
from terasolve.store.manifest import Store

KIND = "kronecker"


class Kronecker(Derived):
    """Sums of Kronecker products side by side, as `kronecker` returns them.

    Attributes
    ----------
    B, D : arrays of shape (parts, rank, rows, columns)
        Part p of the columns is the sum over r of ``np.kron(B[p, r], D[p, r])``.
    rank : int
    error : float
        The relative Frobenius error, as measured.
    ratio : float
        The dense matrix's bytes over the store's.
    passes : int
    """

    _store: Store

    def __init__(self, store: Store) -> None:
        self.rank: int = store.manifest["rank"]
        self.B, self.D = (store.arrays[name][:, : self.rank] for name in "BD")
        origin = Origin("Kronecker products", (store.root,), in_memory=True, immutable=True)
        super().__init__([_Terms.of(self.B, self.D)], store.grid, self.B.dtype, origin)
        self._store = store
        self._inheritance = Inheritance.restored(store.manifest, store.arrays, self.shape)
        self.error: float = store.manifest["error"]
        self.passes: int = store.manifest["passes"]
        self.ratio: float = self.shape[0] * self.shape[1] * self.dtype.itemsize / store.nbytes

    def _knowledge(self) -> Knowledge:
        return self._knowing("Kronecker products", self._dropped())

    def _dropped(self) -> Deviation | None:
        """The first terms that were dropped, scaled to the whole error. Each D has norm 1."""
        B, D = (self._store.arrays[name][:, self.rank :] for name in "BD")
        if not (B.any() and self.error):
            return None
        block = _Terms.of(B * (self.error * norm(self.B) / norm(B)), D)
        operator = Operator([block], self.grid, self.dtype, self._origin)
        sizes = ErrorSizes.uniform(self.error, self.shape)
        return Deviation(
            operator, 0.0, lambda factor: f"use tol={self.error / factor:.1g}", sizes=sizes
        )

    def _facts(self) -> dict[str, str]:
        parts, rank, *size = self.D.shape
        return {
            **super()._facts(),
            "terms": f"{rank:,} in each of {parts:,} part(s); blocks of {size[0]:,} x {size[1]:,}",
            "stored size": f"{format_bytes(self._store.nbytes)} (ratio {self.ratio:.1f})",
            "Frobenius error": f"{self.error:.3g}",
        }


@dataclass(frozen=True, eq=False)
class _Terms(Implicit):
    """(B ⊗ D) x is B X Dᵀ. All terms go through two products."""

    #: Of shapes (B's rows, parts · B's columns · rank) and (parts, rank · D's rows, D's columns).
    outer: Array
    inner: Array
    size: tuple[int, int]

    @classmethod
    def of(cls, B: Array, D: Array) -> "_Terms":
        parts, _, rows, columns = B.shape
        outer = np.ascontiguousarray(B.transpose(2, 0, 3, 1)).reshape(rows, -1)
        size = rows * D.shape[2], parts * columns * D.shape[3]
        return cls(outer, D.reshape(parts, -1, D.shape[3]), size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def nbytes(self) -> int:
        return self.outer.nbytes + self.inner.nbytes

    def forward(self, x: Array) -> Array:
        y = np.empty((self.size[0], x.shape[1]), x.dtype)
        for number, column in enumerate(x.T):
            cells = column.reshape(len(self.inner), -1, self.inner.shape[2])
            between = cells @ self.inner.swapaxes(1, 2)
            y[:, number] = (self.outer @ between.reshape(self.outer.shape[1], -1)).ravel()
        return y

    def add_adjoint(self, y: Array, total: Array) -> None:
        for number, column in enumerate(y.T):
            between = adjoint_of(self.outer) @ column.reshape(len(self.outer), -1)
            between = between.reshape(len(self.inner), -1, self.inner.shape[1])
            total[:, number] += (between @ self.inner.conj()).ravel()
