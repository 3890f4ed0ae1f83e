"""The operator U diag(s) Vᴴ, with its tall factors in panels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from terasolve.arrays import Array, DType
from terasolve.cluster.memory import format_bytes
from terasolve.cluster.runner import Runner
from terasolve.grid import Grid
from terasolve.operators.block import Block, Rows
from terasolve.operators.dense import DenseRows
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.passes import Passes
from terasolve.operators.sources import as_operator
from terasolve.store.chunks import Json, Layout, chunk_name, verified
from terasolve.store.location import Location
from terasolve.store.manifest import Store

KIND = "low-rank"


class LowRank(Operator):
    """A truncated singular value decomposition, as `svd` returns it.

    Attributes
    ----------
    U : array of shape (m, k)
    s : array of shape (k,)
    Vt : array of shape (k, n)
        The conjugate transpose of V. Stored factors are Dask arrays, which are read on demand.
    rank : int
    error : float
        The relative Frobenius error against the operator that was factored, as measured.
    passes : int
        The passes over that operator that it took.
    """

    def __init__(
        self,
        U: Operator,
        s: Array,
        V: Operator,
        grid: Grid,
        facts: Json,
        store: Store | None = None,
    ) -> None:
        origin = Origin.joined("low-rank factors", [U._origin, V._origin])
        basis = _RightFactor(V, s)
        super().__init__(U._blocks, grid, U.dtype, origin, [basis] * len(U._blocks))
        self._left, self._right, self._store, self._record = U, V, store, facts
        self.s, self.rank = s, s.size
        self.error: float = facts["error"]
        self.passes: int = facts["passes"]

    @classmethod
    def held(cls, U: Array, s: Array, V: Array, grid: Grid, facts: Json) -> "LowRank":
        """From factors in memory."""
        origin = Origin("array", in_memory=True, immutable=True)
        left, right = as_operator(U), as_operator(V)
        left._origin = right._origin = origin
        result = cls(left, s, right, grid, facts)
        result._held = U, V
        return result

    @classmethod
    def stored(cls, store: Store) -> "LowRank":
        """From a store that `svd` wrote."""
        factors = []
        for name in ("U", "V"):
            record = store.manifest[name]
            layout = Layout(
                tuple(record["shape"]), tuple(record["chunks"]), store.manifest["dtype"], None
            )
            location = store.root / record["path"]
            panels = [Panel(location, layout, i, crc) for i, crc in enumerate(record["crc32"])]
            origin = Origin("factor", (store.root,), immutable=True)
            factors.append(
                Operator(panels, Grid((layout.shape[1],)), np.dtype(layout.dtype), origin)
            )
        return cls(factors[0], store.arrays["s"], factors[1], store.grid, store.manifest, store)

    _held: tuple[Array, Array] | None = None

    @property
    def U(self) -> Any:
        return _lazy(self._left._blocks, self.dtype) if self._held is None else self._held[0]

    @property
    def Vt(self) -> Any:
        V = _lazy(self._right._blocks, self.dtype) if self._held is None else self._held[1]
        return (V.conj() if self.dtype.kind == "c" else V).T

    def _facts(self) -> dict[str, str]:
        facts = {
            **super()._facts(),
            "loaded size": format_bytes(self._left._nbytes + self._right._nbytes),
            "rank": f"{self.rank:,}",
            "singular values": f"{self.s[0]:.4g} to {self.s[-1]:.4g}",
            "Frobenius error": f"{self.error:.3g}",
            "passes": str(self.passes),
        }
        del facts["blocks"]
        return facts


@dataclass(frozen=True)
class Panel(Block):
    """One chunk of a stored factor."""

    location: Location
    layout: Layout
    number: int
    checksum: int

    @property
    def shape(self) -> tuple[int, int]:
        height = self.layout.chunks[0]
        return min(height, self.layout.shape[0] - self.number * height), self.layout.shape[1]

    @property
    def nbytes(self) -> int:
        return self.shape[0] * self.shape[1] * np.dtype(self.layout.dtype).itemsize

    def read(self) -> Array:
        file = self.location / chunk_name(self.number, 0)
        return self.layout.decode(verified(file.read_buffer(), self.checksum, file), self.number, 0)

    def load(self) -> Rows:
        return DenseRows(self.read())


def _lazy(panels: Sequence[Block], dtype: DType) -> Any:
    parts = [
        dask.array.from_delayed(delayed(panel.read)(), panel.shape, dtype)
        for panel in panels
        if isinstance(panel, Panel)
    ]
    return dask.array.concatenate(parts)


@dataclass(frozen=True, eq=False)
class _RightFactor:
    """The basis diag(s) Vᴴ. Applying it is a pass over the panels of V."""

    V: Operator
    s: Array
    passes: Passes | None = None

    def bind(self, runner: Runner) -> "_RightFactor":
        return _RightFactor(self.V, self.s, self.V._passes(runner))

    def forward(self, x: Array) -> Array:
        assert self.passes is not None
        return self._scaled(self.passes.adjoint(x))

    def adjoint(self, z: Array) -> Array:
        assert self.passes is not None
        return self.passes.forward(self._scaled(z))

    def _scaled(self, coefficients: Array) -> Array:
        return np.asarray(coefficients * self.s[:, None], coefficients.dtype)
