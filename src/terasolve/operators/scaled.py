"""diag(d) A T: an operator with its rows scaled and a right factor put in front."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from terasolve.arrays import Array, DType
from terasolve.cluster.runner import Runner
from terasolve.operators.block import Basis, Block, Rows
from terasolve.operators.knowledge import Knowledge
from terasolve.operators.operator import Operator
from terasolve.operators.passes import multiply
from terasolve.operators.picked import picked
from terasolve.operators.wrapping import Placement, combined
from terasolve.spaces.grid import Grid


def scaled(
    operator: Operator, rows: Array, right: Basis, columns: int, dtype: DType | None = None
) -> Operator:
    """The rows times an (m, 1) array; ``right`` takes vectors of length ``columns``."""
    ends = np.cumsum([block.shape[0] for block in operator._blocks])
    blocks = [
        _ScaledBlock(block, rows[end - block.shape[0] : end])
        for block, end in zip(operator._blocks, ends, strict=True)
    ]
    shared = {id(basis): _Composed(basis, right) for basis in operator._bases}
    bases = [shared[id(basis)] for basis in operator._bases]
    result = _Scaled(blocks, Grid((columns,)), dtype or operator.dtype, operator._origin, bases)
    result._inner, result._factors, result._right = operator, rows, right
    return result


class _Scaled(Operator):
    """What `scaled` returns."""

    _inner: Operator
    _factors: Array
    _right: Basis

    def _knowledge(self) -> Knowledge:
        return combined(
            self, [Placement(self._inner, slice(None), slice(None), None)], self._around
        )

    def _around(self, parts: Sequence[Operator]) -> Operator:
        return scaled(parts[0], self._factors, self._right, self.shape[1], self.dtype)


@dataclass(frozen=True, eq=False)
class Diagonal:
    """A right factor that scales the columns by a real (n, 1) array."""

    factors: Array

    def bind(self, runner: Runner) -> Self:
        return self

    def forward(self, x: Array) -> Array:
        return _times(x, self.factors)

    adjoint = forward


@dataclass(frozen=True, eq=False)
class _Composed:
    outer: Basis | None
    inner: Basis

    def bind(self, runner: Runner) -> "_Composed":
        return _Composed(self.outer and self.outer.bind(runner), self.inner.bind(runner))

    def forward(self, x: Array) -> Array:
        x = self.inner.forward(x)
        return x if self.outer is None else self.outer.forward(x)

    def adjoint(self, z: Array) -> Array:
        return self.inner.adjoint(z if self.outer is None else self.outer.adjoint(z))


@dataclass(frozen=True)
class _ScaledBlock(Block):
    block: Block
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.block.shape

    @property
    def nbytes(self) -> int:
        return self.block.nbytes

    @property
    def explicit(self) -> bool:
        return self.block.explicit

    def load(self) -> Rows:
        return _ScaledRows(self.block.load(), self.factors)

    def of_rows(self, rows: Array) -> Block:
        return _ScaledBlock(picked(self.block, rows), self.factors[rows])

    def split(self, most_bytes: int) -> list[Block]:
        parts = self.block.split(most_bytes)
        ends = np.cumsum([part.shape[0] for part in parts])[:-1]
        return list(map(_ScaledBlock, parts, np.split(self.factors, ends)))


@dataclass(frozen=True)
class _ScaledRows:
    rows: Rows
    factors: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes

    def __getitem__(self, rows: slice) -> Rows:
        return replace(self, rows=self.rows[rows], factors=self.factors[rows])

    def forward(self, x: Array) -> Array:
        return _times(self.rows.forward(x), self.factors)

    def add_adjoint(self, y: Array, total: Array) -> None:
        self.rows.add_adjoint(_times(y, self.factors), total)

    def both_ways(self, x: Array, scale: Array, y: Array, total: Array) -> None:
        multiply(self.rows, x, scale * self.factors, y, total)

    def first_nonfinite(self) -> int | None:
        return self.rows.first_nonfinite()


def _times(vectors: Array, factors: Array) -> Array:
    result: Array = np.multiply(vectors, factors, out=np.empty_like(vectors), casting="same_kind")
    return result
