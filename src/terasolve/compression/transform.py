"""Separable wavelet transforms on a grid, each axis taken to full depth."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from terasolve.arrays import Array, DType, Scratch, aligned_empty, spans
from terasolve.cluster.threads import in_lanes
from terasolve.compression.filters import filter_bank

#: W, W⁻¹ and W⁻ᵀ.
Direction: TypeAlias = Literal["analyse", "synthesise", "synthesise_transpose"]

#: Up to this length one matrix product is quicker than filtering level by level.
DENSE_LENGTH = 256
#: The name for learned profiles along one axis, and the wavelet that goes with them on the others.
DEPTH, LATERAL = "depth", "cdf97"
_PIECE_BYTES = 1 << 18


class AxisTransform:
    """All levels along one axis: filters while it is long, then one small matrix.

    The small matrix is scaled so that each of its synthesis functions has norm 1, which makes a
    coefficient's size a good guess of the error of dropping it.
    """

    def __init__(self, analysis: Array, wavelet: str = "", long: Sequence[int] = ()) -> None:
        self._wavelet, self._long, self._short = wavelet, long, len(analysis)
        synthesis = np.linalg.inv(analysis)
        norms = np.linalg.norm(synthesis, axis=0)
        self._matrices = {
            "analyse": analysis * norms[:, None],
            "synthesise": synthesis / norms,
            "synthesise_transpose": (synthesis / norms).T,
            "gram": (synthesis / norms).T @ (synthesis / norms),
        }
        self._cast: dict[tuple[str, DType], Array] = {}
        self._parts: dict[tuple[int, int, DType], tuple[Array, Array, Array]] = {}

    def matrix(self, direction: Direction | Literal["gram"], dtype: DType) -> Array:
        """The small matrix, which is the whole transform of an axis up to `DENSE_LENGTH`.

        ``"gram"`` is W⁻ᵀ W⁻¹, which gives the energy of a function from its coefficients.
        """
        if (direction, dtype) not in self._cast:
            matrix = self._matrices[direction]
            # What inversion leaves in place of zeros would underflow into slow subnormals.
            cleaned = np.where(np.abs(matrix) < 1e-17, 0, matrix)
            self._cast[direction, dtype] = np.ascontiguousarray(cleaned, dtype)
        return self._cast[direction, dtype]

    def over(self, start: int, stop: int, dtype: DType) -> tuple[Array, Array, Array]:
        """For a function that is zero outside a range: the coefficients that it reaches, the
        matrix that gives them, and their Gram matrix."""
        if (start, stop, dtype) not in self._parts:
            columns = self.matrix("analyse", dtype)[:, start:stop]
            reached = np.flatnonzero(columns.any(axis=1))
            gram = self.matrix("gram", dtype)[np.ix_(reached, reached)]
            self._parts[start, stop, dtype] = reached, columns[reached], gram
        return self._parts[start, stop, dtype]

    def apply(self, direction: Direction, values: Array, out: Array) -> None:
        """Transform the middle axis of a (before, length, after) array into ``out``."""
        matrix = self.matrix(direction, values.dtype)
        if not self._long:
            multiply_axis(matrix, values, out)
            return
        level: Callable[[Array], Array] = getattr(filter_bank(self._wavelet), direction)
        out[:] = values
        if direction != "synthesise":
            for size in self._long:
                out[:, :size] = level(out[:, :size])
        multiply_axis(matrix, out[:, : self._short].copy(), out[:, : self._short])
        if direction == "synthesise":
            for size in reversed(self._long):
                out[:, :size] = level(out[:, :size])


def multiply_axis(matrix: Array, values: Array, out: Array) -> None:
    """out[i, :, k] = matrix · values[i, :, k], as few and as large BLAS calls as can be."""
    if values.shape[2] == 1:
        np.matmul(values[:, :, 0], matrix.T, out=out[:, :, 0])
    else:
        np.matmul(matrix, values, out=out)


@functools.lru_cache(maxsize=64)
def axis_transform(wavelet: str, length: int) -> AxisTransform:
    lengths = [length]
    while lengths[-1] > 1:
        lengths.append((lengths[-1] + 1) // 2)
    long = [size for size in lengths if size > DENSE_LENGTH]
    analysis = np.eye(lengths[len(long)])[None]
    for size in lengths[len(long) : -1]:
        analysis[:, :size] = filter_bank(wavelet).analyse(analysis[:, :size])
    return AxisTransform(analysis[0], wavelet, long)


@dataclass(frozen=True)
class Profiles:
    """An orthogonal matrix that takes the wavelet's place along one axis.

    ``families``, of shape (k, r, length), are sets of orthonormal profiles that each hold some rows
    in fewer. Only the first axis has any. Their layers of coefficients come before the matrix's.
    """

    axis: int
    transform: AxisTransform
    families: Array

    @functools.cached_property
    def frame(self) -> Array:
        """The profile of each layer."""
        square = self.transform.matrix("analyse", np.dtype(float))
        return np.vstack([*self.families, square])

    @property
    def extra(self) -> int:
        return math.prod(self.families.shape[:2])


class Transform:
    """The product of one `AxisTransform` for each transformed axis of a grid."""

    def __init__(
        self,
        wavelet: str,
        shape: tuple[int, ...],
        untransformed: tuple[int, ...],
        profiles: Profiles | None = None,
    ) -> None:
        self.wavelet, self.profiles = (LATERAL, profiles) if wavelet == DEPTH else (wavelet, None)
        self.shape = shape
        self.axes = [a for a, size in enumerate(shape) if size > 1 and a not in untransformed]

    def along(self, axis: int) -> AxisTransform:
        if self.profiles is not None and axis == self.profiles.axis:
            return self.profiles.transform
        return axis_transform(self.wavelet, self.shape[axis])

    def apply(self, direction: Direction, values: Array, spare: Array | None = None) -> Array:
        """Transform a C-ordered (before, cells, after) array.

        Both ``values`` and ``spare``, of the same size, are overwritten. The result is one of them.
        """
        spare = aligned_empty(values.shape, values.dtype) if spare is None else spare
        for axis in self.axes:
            folded = values.shape[0] * math.prod(self.shape[:axis]), self.shape[axis], -1
            self.along(axis).apply(direction, values.reshape(folded), spare.reshape(folded))
            values, spare = spare, values
        return values

    def apply_in_place(self, direction: Direction, vectors: Array, threads: int) -> None:
        """Transform the columns of a C-ordered (cells, l) array, in pieces that stay in cache."""
        for axis in self.axes:
            length = self.shape[axis]
            folded = vectors.reshape(math.prod(self.shape[:axis]), length, -1)
            entries = _PIECE_BYTES // vectors.itemsize
            wide = max(16, entries // length)
            tall = max(1, entries // (length * folded.shape[2]))
            pieces = [
                folded[before, :, after]
                for before in spans(len(folded), tall)
                for after in spans(folded.shape[2], wide)
            ]
            lanes = threads if vectors.nbytes > 16 * _PIECE_BYTES else 1
            in_lanes(functools.partial(_overwrite, self.along(axis), direction), pieces, lanes)

    @property
    def is_dense(self) -> bool:
        """Whether each axis is one matrix."""
        return max(self.shape) <= DENSE_LENGTH

    def matrices(self, direction: Direction | Literal["gram"], dtype: DType) -> list[Array | None]:
        """The matrix of each axis of a dense transform; None where there is nothing to do."""
        return [
            self.along(axis).matrix(direction, dtype) if axis in self.axes else None
            for axis in range(len(self.shape))
        ]


def _overwrite(
    along: AxisTransform, direction: Direction, pieces: Sequence[Array], _: object
) -> None:
    scratch = Scratch()
    for piece in pieces:
        result = scratch("piece", piece.shape, piece.dtype)
        along.apply(direction, piece, result)
        piece[:] = result
