"""The operator U diag(s) Vᴴ, with its tall factors in panels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
from dask.delayed import delayed

from terasolve.arrays import Array, DType
from terasolve.cluster.memory import format_bytes
from terasolve.cluster.runner import Runner
from terasolve.operators.block import Block, Rows
from terasolve.operators.dense import DenseRows
from terasolve.operators.derived import Derived
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.knowledge import Deviation, ErrorSizes, Knowledge
from terasolve.operators.operator import Operator, Origin
from terasolve.operators.passes import Passes
from terasolve.operators.sources import as_operator
from terasolve.spaces.grid import Grid
from terasolve.spaces.space import Space
from terasolve.store.chunks import Json, Layout, chunk_name, verified
from terasolve.store.location import Location
from terasolve.store.manifest import Store

KIND = "low-rank"


class LowRank(Derived):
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
        factors: Mapping[str, Operator],
        s: Array,
        grid: Space,
        facts: Json,
        inheritance: Inheritance,
        store: Store | None = None,
    ) -> None:
        U, V = factors["U"], factors["V"]
        origin = Origin.joined("low-rank factors", [U._origin, V._origin])
        super().__init__(U._blocks, grid, U.dtype, origin, [_RightFactor(V, s)] * len(U._blocks))
        self._factors, self._left, self._right = factors, U, V
        self._record, self._inheritance, self._store = facts, inheritance, store
        self._held: Mapping[str, Array] | None = None
        self.s, self.rank = s, s.size
        self.error: float = facts["error"]
        self.passes: int = facts["passes"]

    @classmethod
    def held(
        cls,
        arrays: Mapping[str, Array],
        s: Array,
        grid: Space,
        facts: Json,
        inheritance: Inheritance,
    ) -> "LowRank":
        """From factors in memory."""
        factors = {name: as_operator(values) for name, values in arrays.items()}
        for factor in factors.values():
            factor._origin = Origin("array", in_memory=True, immutable=True)
        result = cls(factors, s, grid, facts, inheritance)
        result._held = arrays
        return result

    @classmethod
    def stored(cls, store: Store) -> "LowRank":
        """From a store that `svd` wrote."""
        factors, dtype = {}, store.manifest["dtype"]
        for name, record in store.manifest["factors"].items():
            panels = panels_of(store.root, record, np.dtype(dtype))
            origin = Origin("factor", (store.root,), immutable=True)
            factors[name] = Operator(panels, Grid((record["shape"][1],)), np.dtype(dtype), origin)
        shape = factors["U"].shape[0], factors["V"].shape[0]
        inheritance = Inheritance.restored(store.manifest, store.arrays, shape)
        return cls(factors, store.arrays["s"], store.grid, store.manifest, inheritance, store)

    def _knowledge(self) -> Knowledge:
        return self._knowing("low-rank factors", self._dropped())

    def _dropped(self) -> Deviation | None:
        """The first triplets beyond the rank, or in older stores mixtures of them."""
        U, V, tail = self._factors["tail_U"], self._factors["tail_V"], self._record["tail"]
        if not (scale := tail["scale"] * tail["stiffness"] ** 0.5) or self.rank == min(self.shape):
            return None
        bases = [_RightFactor(V, np.full(V.shape[1], scale))] * len(U._blocks)
        operator = Operator(U._blocks, self.grid, self.dtype, self._origin, bases)
        sizes = ErrorSizes.uniform(self.error, self.shape)
        return Deviation(operator, tail["stiffness"], self._mend, sizes=sizes)

    def _mend(self, factor: float) -> str:
        # The singular values are taken to go on falling by the power law of their second half.
        half = self.rank // 2
        fall = np.log(self.s[half] / max(self.s[-1], 1e-300)) / np.log((self.rank + 1) / (half + 1))
        rank = min(self.rank * factor ** (1 / max(fall, 0.25)), *self.shape)
        return f"use a rank of about {int(np.ceil(rank)):,}"

    @property
    def U(self) -> Any:
        return _lazy(self._left._blocks, self.dtype) if self._held is None else self._held["U"]

    @property
    def Vt(self) -> Any:
        V = _lazy(self._right._blocks, self.dtype) if self._held is None else self._held["V"]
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


def panels_of(root: Location, record: Json, dtype: DType) -> list[Panel]:
    """The panels of a stored tall matrix."""
    layout = Layout(tuple(record["shape"]), tuple(record["chunks"]), dtype.name, None)
    return [Panel(root / record["path"], layout, i, crc) for i, crc in enumerate(record["crc32"])]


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
