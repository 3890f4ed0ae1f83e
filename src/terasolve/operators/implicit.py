"""Rows that are known by their products, and not by their entries."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.operators.block import Block, Rows


class Implicit(Block):
    """A block that is its own loaded form. Its entries are checked when it is made."""

    @property
    def explicit(self) -> bool:
        return False

    def load(self) -> Rows:
        return self

    @abstractmethod
    def forward(self, x: Array) -> Array: ...

    @abstractmethod
    def add_adjoint(self, y: Array, total: Array) -> None: ...

    def first_nonfinite(self) -> int | None:
        return None

    def __getitem__(self, rows: slice) -> Rows:
        return _Some(self, rows)


@dataclass(frozen=True)
class _Some(Implicit):
    whole: Implicit
    rows: slice

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.whole.shape[1]

    @property
    def nbytes(self) -> int:
        return self.whole.nbytes

    def forward(self, x: Array) -> Array:
        return self.whole.forward(x)[self.rows]

    def add_adjoint(self, y: Array, total: Array) -> None:
        padded = np.zeros((self.whole.shape[0], y.shape[1]), y.dtype)
        padded[self.rows] = y
        self.whole.add_adjoint(padded, total)


@dataclass(frozen=True)
class Paired(Implicit):
    """A real block that takes a complex vector as two real ones."""

    real: Rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.real.shape

    @property
    def nbytes(self) -> int:
        return self.real.nbytes

    def first_nonfinite(self) -> int | None:
        return self.real.first_nonfinite()

    def forward(self, x: Array) -> Array:
        return np.ascontiguousarray(self.real.forward(x.view(x.real.dtype))).view(x.dtype)

    def add_adjoint(self, y: Array, total: Array) -> None:
        self.real.add_adjoint(y.view(y.real.dtype), total.view(y.real.dtype))
