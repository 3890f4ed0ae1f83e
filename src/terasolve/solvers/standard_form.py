"""Any roughness turned into plain damping (Xiang and Zou, §2.1).

With N a basis of L's null space, z = L♯ y + N (K N)⁺ d and L♯ = (I − N (K N)⁺ K) L⁺. The objective
becomes ‖K L♯ y − d′‖² + smoothing · ‖y‖², where d′ is the part of d that K N cannot fit. K L♯ is
the operator with one more right factor, so every method for damping applies to it.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from terasolve.arrays import Array, Sparse, adjoint_of, epsilon, norm, triangle
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.operators.explicit import explicit_blocks
from terasolve.operators.scaled import scaled
from terasolve.operators.sparse import as_sparse
from terasolve.solvers.iterative import iterative
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.schemes import both_sides

#: L⁺ is (Lᴴ L + δ²)⁻¹ Lᴴ with δ this share of ‖L‖. Singular values under ten times it are null.
_DELTA = 1e-12
#: A null space is held as dense columns.
_MOST_NULL = 512


class Pseudoinverse:
    """L⁺ from a sparse LU of [[δ, L], [Lᴴ, −δ]], which does not square L's condition number."""

    def __init__(self, L: Sparse) -> None:
        self._rows, self._columns = L.shape
        self._size = float(np.sqrt(abs(L).sum(axis=0).max() * abs(L).sum(axis=1).max())) or 1.0
        self._L = unit = L / self._size
        top, bottom = (_DELTA * scipy.sparse.eye_array(length) for length in L.shape)
        self._lu = splu(
            scipy.sparse.block_array([[top, unit], [unit.conj().T, -bottom]], format="csc")
        )
        self.null = self._null_space()

    def forward(self, y: Array) -> Array:
        z = self._solve(np.vstack([y, np.zeros((self._columns, y.shape[1]))]))[self._rows :]
        return self._outside_null(z) / self._size

    def adjoint(self, z: Array) -> Array:
        padded = np.vstack([np.zeros((self._rows, z.shape[1])), self._outside_null(z)])
        return self._solve(padded)[: self._rows] / self._size

    def _solve(self, right: Array) -> Array:
        if np.iscomplexobj(right) and not np.iscomplexobj(self._L):
            return np.asarray(self._lu.solve(right.real) + 1j * self._lu.solve(right.imag))
        return np.asarray(self._lu.solve(right))

    def _outside_null(self, z: Array) -> Array:
        return np.asarray(z - self.null @ (adjoint_of(self.null) @ z))

    def _null_space(self) -> Array:
        """By inverse iteration on a block that doubles until some of it is not null."""
        rng, width = np.random.default_rng(0), 4
        while True:
            Q = rng.standard_normal((self._columns, min(width, self._columns)))
            for _ in range(3):
                padded = np.vstack([np.zeros((self._rows, Q.shape[1])), Q])
                Q = np.linalg.qr(self._solve(padded)[self._rows :])[0]
            R = triangle(self._L @ Q)
            _, sizes, Vt = np.linalg.svd(R)
            live = np.count_nonzero(sizes > 10 * _DELTA)
            if live or width >= self._columns:
                return Q @ adjoint_of(Vt[live:])
            width *= 2
            if width > _MOST_NULL:
                raise TerasolveError(
                    f"The roughness leaves more than {_MOST_NULL} directions free. Add a damping, "
                    "or use method='gsvd'."
                )


@dataclass(frozen=True, eq=False)
class _Oblique:
    """The right factor diag(1/w) L♯."""

    inverse: Pseudoinverse
    #: N (K N)⁺ K = null · seenᴴ.
    null: Array
    seen: Array
    weights: Array

    def bind(self, runner: Runner) -> Self:
        return self

    def to_z(self, y: Array) -> Array:
        z = self.inverse.forward(y)
        return np.asarray(z - self.null @ (adjoint_of(self.seen) @ z))

    def forward(self, y: Array) -> Array:
        return np.ascontiguousarray(self.to_z(y) / self.weights)

    def adjoint(self, x: Array) -> Array:
        z = x / self.weights
        return np.ascontiguousarray(
            self.inverse.adjoint(z - self.seen @ (adjoint_of(self.null) @ z))
        )


def standard_form(request: Request) -> Outcome:
    """By a randomized SVD of K L♯ if there is a ``rank``, and otherwise by iteration."""
    statement, value = request.statement, request.smoothing_rule or request.statement.smoothing
    if (
        not value
        or isinstance(request.damping, str)
        or (request.damping and request.smoothing_rule)
    ):
        raise TerasolveError(
            "method='standard-form' needs a smoothing, and takes a rule only for that, with no "
            "damping. For a rule beside a fixed damping use method='gsvd'."
        )
    L = _weighted_roughness(request)
    if request.damping:
        identity = (request.damping / statement.smoothing) ** 0.5 * scipy.sparse.eye_array(
            L.shape[1]
        )
        L = scipy.sparse.vstack([L, identity])
    inverse = Pseudoinverse(L)
    null, fitted, seen = _fitted_null_space(request, inverse.null)
    oblique = _Oblique(inverse, null, seen, statement.weights)
    dtype = np.result_type(request.operator.dtype, L.dtype, np.float64)
    K = scaled(request.operator, statement.precision, oblique, L.shape[0], dtype)
    free = adjoint_of(fitted) @ request.data
    plain = replace(
        statement.reduced(request.data - fitted @ free, 0.0),
        weights=np.ones((L.shape[0], 1)),
        smoothing=0.0,
        roughness=None,
        rough=None,
        free=len(free),
    )
    rank = request.rank and min(request.rank, *K.shape)
    inner = Request(
        K,
        K._passes(request.runner),
        plain,
        request.runner,
        value,
        request.rtol,
        request.max_iterations,
        request.seed,
        rank=rank,
    )
    outcome = both_sides(inner) if rank else iterative(inner)
    request.tally.passes += inner.passes.count + inner.tally.passes
    outcome.iterate.z = oblique.to_z(outcome.iterate.z) + null @ free
    curve = outcome.curve and replace(outcome.curve, parameter="smoothing")
    return replace(outcome, damping=request.damping, smoothing=outcome.damping, curve=curve)


def _weighted_roughness(request: Request) -> Sparse:
    assert request.statement.roughness is not None
    placed, _ = explicit_blocks(request.statement.roughness, request.runner.here)
    rows = [as_sparse(item.load()).to_scipy() for item in placed]  # type: ignore[arg-type]
    return scipy.sparse.vstack(rows) @ scipy.sparse.diags_array(1 / request.statement.weights[:, 0])


def _fitted_null_space(request: Request, null: Array) -> tuple[Array, Array, Array]:
    """The null directions N that the data see, scaled so that K N is orthonormal; K N; Kᴴ K N."""
    if not null.shape[1]:
        return null, np.zeros((len(request.statement.b), 0)), null
    # A random vector rides along, to tell an image that is rounding error from a small one.
    probe = np.random.default_rng(0).standard_normal((len(null), 1))
    image, back = request.system.apply(np.hstack([null, probe / norm(probe)]), None)
    Q, sizes, Vt = np.linalg.svd(image[:, :-1], full_matrices=False)
    kept = sizes > max(1e-9, 100 * epsilon(request.operator.dtype)) * norm(image)
    mix = adjoint_of(Vt[kept]) / sizes[kept]
    return null @ mix, Q[:, kept], back[:, :-1] @ mix
