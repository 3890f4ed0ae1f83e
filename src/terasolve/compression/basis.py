"""The right factor of wavelet-compressed rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from terasolve.arrays import Array, real_dtype
from terasolve.cluster.runner import Runner
from terasolve.compression.coder import NONE
from terasolve.compression.transform import Direction, Transform
from terasolve.grid import Grid


@dataclass(frozen=True, eq=False)
class WaveletBasis:
    """T = W⁻ᵀ E diag(w), where E places the columns in their cells.

    A row a with a·diag(1/w) ≈ (Eᵀ W⁻¹ c)ᵀ has a x ≈ cᵀ T x. The adjoint applies the same small
    matrices transposed, so it is exact.
    """

    wavelet: str
    grid: Grid
    weights: Array | None

    @property
    def width(self) -> int:
        return self.grid.columns if self.wavelet == NONE else self.grid.cells

    def bind(self, runner: Runner) -> Self:
        return self

    def forward(self, x: Array) -> Array:
        values = x.copy() if self.weights is None else x * self._factors(x)
        if self.wavelet == NONE:
            return values
        if self.grid.active is not None:
            columns, values = values, np.zeros((self.width, x.shape[1]), x.dtype)
            values[self.grid.active.ravel()] = columns
            del columns
        return self._apply("synthesise_transpose", values)

    def adjoint(self, z: Array) -> Array:
        if self.wavelet != NONE:
            z = self._apply("synthesise", z)
            if self.grid.active is not None:
                z = z[self.grid.active.ravel()]
        if self.weights is not None:
            z *= self._factors(z)
        return z

    def _apply(self, direction: Direction, values: Array) -> Array:
        transform = Transform(self.wavelet, self.grid.shape, self.grid.untransformed)
        # The transform is real, so a complex vector passes through it as two real ones.
        parts = values.view(real_dtype(values.dtype))
        return transform.apply(direction, parts[None]).view(values.dtype).reshape(values.shape)

    def _factors(self, like: Array) -> Array:
        assert self.weights is not None
        return self.weights.astype(real_dtype(like.dtype), copy=False)[:, None]
