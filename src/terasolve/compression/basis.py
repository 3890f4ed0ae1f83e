"""The right factors of compressed rows."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Self
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from terasolve.arrays import Array, aligned_empty, aligned_zeros, real_dtype, spans
from terasolve.cluster.runner import Runner
from terasolve.cluster.threads import side_by_side
from terasolve.compression.coder import NONE
from terasolve.compression.layout import Layout
from terasolve.compression.transform import DEPTH, LATERAL, Direction, Transform, multiply_axis
from terasolve.compression.tree import Tree
from terasolve.compression.turning import HALF
from terasolve.errors import TerasolveError
from terasolve.spaces.mesh import Mesh
from terasolve.spaces.space import Space

#: Vectors that go through the tree together: a cache line of them, or several.
_LANES = 32
_claims: WeakKeyDictionary[Runner, WeakValueDictionary[int, "TreeBasis"]] = WeakKeyDictionary()


class _Threaded:
    threads = 1

    def bind(self, runner: Runner) -> Self:
        bound = copy.copy(self)
        bound.threads = runner.here.budget.threads
        return bound


class TreeBasis(_Threaded):
    """T = Q diag(w), where Q is orthogonal. The tree has the weights."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.width, self.nbytes = tree, tree.width, tree.nbytes

    def bind(self, runner: Runner) -> Self:
        bound = super().bind(runner)
        # Operators that share the tree claim its memory once.
        claims = _claims.setdefault(runner.here, WeakValueDictionary())
        if claims.setdefault(id(self.tree), bound) is bound:
            runner.here.reserve(self.tree.nbytes, 0.7, bound)
        return bound

    def forward(self, x: Array) -> Array:
        def turn(given: Array, out: Array, lanes: slice) -> None:
            groups = np.empty((1, self.width // HALF), np.int64)
            self.tree.analyse(given[None], np.ones(1), np.zeros(1), out[None], groups, lanes)

        return self._apply(turn, x, self.width)

    def adjoint(self, z: Array) -> Array:
        return self._apply(self.tree.synthesise, z, self.tree.columns)

    def _apply(self, turn: Callable[[Array, Array, slice], None], x: Array, height: int) -> Array:
        result = aligned_empty((height, x.shape[1]), x.dtype)
        # The transform is real, so a complex vector passes through it as two real ones.
        given, out = (np.ascontiguousarray(v).view(real_dtype(x.dtype)) for v in (x, result))
        width = _LANES * -(-out.shape[1] // (_LANES * self.threads))
        side_by_side(functools.partial(turn, given, out), spans(out.shape[1], width), self.threads)
        return result


class WaveletBasis(_Threaded):
    """T = W⁻ᵀ E diag(w), where E places the columns in their cells.

    A row a with a·diag(1/w) ≈ (Eᵀ W⁻¹ c)ᵀ has a x ≈ cᵀ T x. The adjoint applies the same small
    matrices transposed, so it is exact.
    """

    def __init__(self, wavelet: str, grid: Space | Layout, weights: Array | None) -> None:
        # Compression checks its own error, so it may take a mesh as one axis: it gives a layout.
        if isinstance(grid, Space):
            if wavelet != NONE and any(isinstance(part, Mesh) for part in grid.parts):
                raise TerasolveError(
                    f"Wavelets need a regular grid, but the matrix has {grid}. For a sharp model "
                    "on a mesh, use norm=1 or smoothing_norm=1 without wavelet."
                )
            grid = Layout(grid)
        self.wavelet, self.layout, self.weights = wavelet, grid, weights
        self.nbytes = sum(part.nbytes for part in (weights, grid.places) if part is not None)

    @property
    def width(self) -> int:
        return self.layout.columns if self.wavelet == NONE else self.layout.cells

    def forward(self, x: Array) -> Array:
        values = aligned_empty(x.shape, x.dtype)
        np.multiply(x, 1 if self.weights is None else self._factors(x), out=values)
        if self.wavelet == NONE:
            return values
        if self.layout.places is not None:
            columns, values = values, aligned_zeros((self.layout.cells, x.shape[1]), x.dtype)
            values[self.layout.places] = columns
            del columns
        return self._apply("synthesise_transpose", values)

    def adjoint(self, z: Array) -> Array:
        if self.wavelet != NONE:
            z = self._apply("synthesise", z)
            if self.layout.places is not None:
                z = z[self.layout.places]
        if self.weights is not None:
            z *= self._factors(z)
        return z

    def _apply(self, direction: Direction, values: Array) -> Array:
        # The transform is real, so a complex vector passes through it as two real ones.
        reals = values.view(real_dtype(values.dtype))
        for span, transform in self.layout.transforms(self.wavelet):
            transform.apply_in_place(direction, reals[span], self.threads)
        return values

    def _factors(self, like: Array) -> Array:
        assert self.weights is not None
        return self.weights.astype(real_dtype(like.dtype), copy=False)[:, None]


class DepthBasis(WaveletBasis):
    """Profiles along one axis, then wavelets. Layers beyond the place ``reach`` are left out."""

    def __init__(self, layout: Layout, weights: Array | None, reach: int) -> None:
        super().__init__(DEPTH, layout, weights)
        assert layout.profiles is not None
        grid, self._axis, self._frame = layout.grids[0], layout.profiles.axis, layout.profiles.frame
        if self._axis == 0:
            self._frame = self._frame[: -(-reach * grid.shape[0] // grid.cells)]
        shape = tuple(len(self._frame) if a == self._axis else n for a, n in enumerate(grid.shape))
        self._lateral = Transform(LATERAL, shape, (*grid.untransformed, self._axis))

    @property
    def width(self) -> int:
        return math.prod(self._lateral.shape)

    def forward(self, x: Array) -> Array:
        if self.weights is None and self.layout.places is None:
            return self._apply("synthesise_transpose", np.ascontiguousarray(x))
        return super().forward(x)

    def _apply(self, direction: Direction, values: Array) -> Array:
        reals, back = values.view(real_dtype(values.dtype)), direction == "synthesise"
        matrix = (self._frame.T if back else self._frame).astype(reals.dtype, order="C")
        result = aligned_empty(
            (self.layout.cells if back else self.width, reals.shape[1]), reals.dtype
        )
        before = math.prod(self._lateral.shape[: self._axis])
        if back:
            self._lateral.apply_in_place(direction, reals, self.threads)
        multiply_axis(
            matrix,
            reals.reshape(before, matrix.shape[1], -1),
            result.reshape(before, len(matrix), -1),
        )
        if not back:
            self._lateral.apply_in_place(direction, result, self.threads)
        return result.view(values.dtype)
