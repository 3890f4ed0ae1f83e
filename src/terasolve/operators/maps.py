"""Operators made ready for a solve: scaled, held, or composed, with one fused product."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse

from terasolve.arrays import Array, Sparse, adjoint_of, double_dtype, norm, spans
from terasolve.cluster.runner import Runner
from terasolve.operators.block import Basis
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.operators.scaled import Diagonal, scaled
from terasolve.operators.sparse import as_sparse, widened_csr


class LinearMap(ABC):
    """K. Each method is one pass over it. A subclass defines `fused`, or else the other two."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    def fused(self, z: Array, offset: Array | None = None) -> tuple[Array, Array]:
        """r = K z − offset, and Kᴴ r."""
        r = self.forward(z) if offset is None else self.forward(z) - offset
        return r, self.adjoint(r)

    def forward(self, z: Array) -> Array:
        return self.fused(z)[0]

    def adjoint(self, y: Array) -> Array:
        return self.fused(np.zeros((self.shape[1], y.shape[1]), y.dtype), -y)[1]

    def both(self, z: Array, y: Array) -> tuple[Array, Array]:
        """K z, and Kᴴ y."""
        count = z.shape[1]
        r, back = self.fused(np.pad(z, ((0, 0), (0, y.shape[1]))), np.pad(-y, ((0, 0), (count, 0))))
        return r[:, :count].copy(), back[:, count:].copy()

    def rescaled(self, scales: Array) -> "LinearMap":
        """For the unknowns scales · z."""
        return Composed(self, Diagonal(1 / scales), len(scales))

    def row_steps(self) -> Array | float:
        """Factors s, about as large as can be, with ‖diag(√s) K‖ ≤ 1."""
        v = np.random.default_rng(0).standard_normal((self.shape[1], 1))
        for _ in range(20):
            v = self.fused(v / (norm(v) or 1.0))[1]
        # The power method approaches the norm from below.
        return 1 / (1.2 * norm(v) or 1.0)

    @property
    def matrix(self) -> "Matrix":
        """The user's matrix that this was made from."""
        raise NotImplementedError

    def on(self, matrix: "Matrix") -> "LinearMap":
        """The same, made from another matrix."""
        return matrix

    def as_operator(self) -> Operator:
        """For a sketch."""
        raise NotImplementedError

    def error(self, runner: Runner) -> "list[OperatorError]":
        """Its independent parts. There are none if K is exact."""
        return []


@dataclass(frozen=True)
class OperatorError:
    """An `operators.operator.Deviation`, as it acts on z."""

    stand_in: LinearMap
    share: float
    mend: Callable[[float], str]


@dataclass(frozen=True, eq=False)
class Matrix(LinearMap):
    """diag(precision) · A · diag(1/weights). A row that is left out has a precision of 0."""

    operator: Operator
    passes: Passes
    precision: Array
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def matrix(self) -> "Matrix":
        return self

    def fused(self, z: Array, offset: Array | None = None) -> tuple[Array, Array]:
        parts = [
            self.passes.fused(
                z[:, b] / self.weights,
                scale=self.precision,
                offset=None if offset is None else offset[:, b],
            )
            for b in self._batches(z)
        ]
        r, back = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        back /= self.weights
        return r, back

    def forward(self, z: Array) -> Array:
        parts = (z[:, b] / self.weights for b in self._batches(z))
        return np.hstack([self.passes.forward(x, scale=self.precision) for x in parts])

    def adjoint(self, y: Array) -> Array:
        parts = (y[:, b] * self.precision for b in self._batches(y))
        return np.asarray(np.hstack(list(map(self.passes.adjoint, parts))) / self.weights)

    def unfitted(self, d: Array) -> Array:
        """The part of scaled data that is left for the model."""
        return d

    def _batches(self, vectors: Array) -> list[slice]:
        count = vectors.shape[1]
        return spans(count, self.passes.widest(count, vectors.dtype) if count > 1 else 1)

    def rescaled(self, scales: Array) -> "Matrix":
        return replace(self, weights=self.weights * scales)

    def beside(self, operator: Operator, runner: Runner, resident: float = 0.85) -> "Matrix":
        """Another matrix in the same units."""
        return replace(self, operator=operator, passes=operator._passes(runner, resident=resident))

    def as_operator(self) -> Operator:
        return scaled(self.operator, self.precision, Diagonal(1 / self.weights), self.shape[1])

    def error(self, runner: Runner) -> list[OperatorError]:
        known = knowledge_of(self.operator).deviation
        parts = filter(None, (known, known and known.source))
        return [OperatorError(self.beside(d.operator, runner, 0), d.share, d.mend) for d in parts]


class Explicit(LinearMap):
    """A sparse matrix in memory, times diag(1/weights)."""

    def __init__(self, entries: Sparse, weights: Array) -> None:
        given = widened_csr(entries, double_dtype(entries.dtype))
        data = given.data
        # The entries are shared with the caller's, unless some weight changes them.
        if (weights[:, 0] != 1)[given.indices].any():
            data = data.copy() if given.dtype == entries.dtype else data
            for part in spans(data.size, 1 << 20):
                data[part] /= weights[given.indices[part], 0]
        self.entries = scipy.sparse.csr_array((data, given.indices, given.indptr), given.shape)
        if not self.entries.has_canonical_format:
            # SciPy sorts a matrix in place when it needs to, which must not reach the caller's.
            self.entries = self.entries.copy()
            self.entries.sum_duplicates()
        self._transposed = self.entries.T.conj(copy=False)

    @classmethod
    def identity(cls, n: int) -> "Explicit":
        return cls(scipy.sparse.eye_array(n, format="csr"), np.ones((n, 1)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1]

    def forward(self, z: Array) -> Array:
        return np.asarray(self.entries @ z)

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self._transposed @ y)

    @property
    def nbytes(self) -> int:
        return int(
            self.entries.data.nbytes + self.entries.indices.nbytes + self.entries.indptr.nbytes
        )

    def rescaled(self, scales: Array) -> "Explicit":
        return Explicit(self.entries, scales)

    def row_steps(self) -> Array:
        """By Gershgorin's theorem on K Kᴴ."""
        sizes = abs(self.entries)
        sums = sizes @ (sizes.T @ np.ones((self.shape[0], 1)))
        return np.asarray(1 / np.where(sums > 0, sums, sums.max() or 1.0))


def sparse_entries(K: LinearMap, runner: Runner) -> Sparse:
    """Of a term's operator, which is `Explicit` or a `Matrix` with no row left out."""
    if isinstance(K, Explicit):
        return K.entries
    return Explicit(entries_of(K.matrix.operator, runner), K.matrix.weights).entries


def entries_of(operator: Operator, runner: Runner) -> Sparse:
    placed, _ = explicit_blocks(operator, runner)
    rows = [as_sparse(item.load()).to_scipy() for item in placed]  # type: ignore[arg-type]
    return scipy.sparse.vstack(rows, "csr")


@dataclass(frozen=True, eq=False)
class Factor:
    """A right factor from two functions: a `Basis` that needs no runner."""

    to_z: Callable[[Array], Array]
    from_z: Callable[[Array], Array]

    def bind(self, runner: Runner) -> Self:
        return self

    def forward(self, x: Array) -> Array:
        return self.to_z(x)

    def adjoint(self, z: Array) -> Array:
        return self.from_z(z)


@dataclass(frozen=True, eq=False)
class Composed(LinearMap):
    """K T, for unknowns c with z = T c."""

    outer: LinearMap
    right: Basis
    columns: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.columns

    @property
    def matrix(self) -> Matrix:
        return self.outer.matrix

    def on(self, matrix: Matrix) -> LinearMap:
        return replace(self, outer=self.outer.on(matrix))

    def fused(self, z: Array, offset: Array | None = None) -> tuple[Array, Array]:
        r, back = self.outer.fused(self.right.forward(z), offset)
        return r, self.right.adjoint(back)

    def forward(self, z: Array) -> Array:
        return self.outer.forward(self.right.forward(z))

    def adjoint(self, y: Array) -> Array:
        return self.right.adjoint(self.outer.adjoint(y))

    def as_operator(self) -> Operator:
        K, ones = self.outer.as_operator(), np.ones((self.shape[0], 1))
        dtype = np.result_type(K.dtype, self.right.forward(np.zeros((self.columns, 1))))
        return scaled(K, ones, self.right, self.columns, dtype)

    def error(self, runner: Runner) -> list[OperatorError]:
        known = self.outer.error(runner)
        return [replace(e, stand_in=replace(self, outer=e.stand_in)) for e in known]


@dataclass(frozen=True, eq=False)
class Premultiplied(LinearMap):
    """T K, for a factor T with so many rows. A fused product takes two passes."""

    inner: LinearMap
    left: Basis
    rows: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.inner.shape[1]

    @property
    def matrix(self) -> Matrix:
        return self.inner.matrix

    def forward(self, z: Array) -> Array:
        return self.left.forward(self.inner.forward(z))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.left.adjoint(y))


@dataclass(frozen=True, eq=False)
class Held(LinearMap):
    """A copy of the map ``whole`` in memory, whose products make no pass. ``rows`` is Kᴴ."""

    rows: Array
    whole: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape

    @property
    def matrix(self) -> Matrix:
        return self.whole.matrix

    def forward(self, z: Array) -> Array:
        return np.ascontiguousarray(adjoint_of(adjoint_of(z) @ self.rows))

    def adjoint(self, y: Array) -> Array:
        return np.ascontiguousarray(self.rows @ y)


@dataclass(frozen=True, eq=False)
class Thin(LinearMap):
    """left · rightᴴ."""

    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    def forward(self, z: Array) -> Array:
        return np.asarray(self.left @ adjoint_of(adjoint_of(z) @ self.right))

    def adjoint(self, y: Array) -> Array:
        return np.asarray(self.right @ (adjoint_of(self.left) @ y))


@dataclass(frozen=True, eq=False)
class Sum(LinearMap):
    """A matrix plus a cheap correction, still in one pass over the matrix."""

    base: LinearMap
    added: LinearMap

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    @property
    def matrix(self) -> Matrix:
        return self.base.matrix

    def fused(self, z: Array, offset: Array | None = None) -> tuple[Array, Array]:
        r, back = self.base.fused(z, (0 if offset is None else offset) - self.added.forward(z))
        return r, back + self.added.adjoint(r)
