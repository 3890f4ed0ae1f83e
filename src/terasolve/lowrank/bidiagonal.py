"""Golub–Kahan bidiagonalization of K, with other matrices under it, one fused pass a step.

After j steps from a vector u, K V = U B with B of shape (j + 1, j). Solutions for every damping
follow from B, and Gauss and Gauss–Radau quadrature bound their misfit and norm from both sides
(Golub and Meurant, 1994; Luiken, 2021, §3.2.3).
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, norm, triangle
from terasolve.operators.maps import LinearMap

#: The matrices under K, each with a factor.
Below = Sequence[tuple[float, LinearMap]]

#: A step this much smaller than the largest has found an invariant subspace.
_BREAKDOWN = 1e-15
#: A Ritz pair is good enough to precondition with if its residual is under this share of its value.
_SETTLED = 0.1
#: Under this share of the largest Ritz value, a damping's own directions are lost in V's errors.
_LEAST_DAMPING = 1e-9


class Bidiagonal:
    """One run. It keeps V, and reorthogonalises against it, for as long as ``room`` bytes last.

    Its caller makes the passes: `request` says what a step needs of one, and `advance` takes that.
    """

    def __init__(
        self, below: Below, start: Array, back: Array, room: int, probes: Array | None = None
    ) -> None:
        """``back`` is Kᴴ ``start``. ``probes`` are the random data vectors of a trace estimate."""
        self.below, self.start, self.probes = below, start, probes
        #: B's diagonal, with one more entry than steps; and ‖u‖ followed by B's subdiagonal.
        self.alphas: list[float] = []
        self.betas = [norm(start)]
        self.ended = False
        self._most = min(room // back.nbytes, len(back) + 1)
        # Pages that are never written cost nothing.
        self._basis = np.empty((self._most, len(back)), start.dtype)
        #: With ``probes``: their inner products with each K v, and with matrices below K v itself.
        self.seen: list[Array] = []
        self.images: list[Array] = []
        #: The parts of u for the data and for each matrix below, and v, in the step under way.
        self._u, self._v = start / (self.betas[0] or 1.0), back / (self.betas[0] or 1.0)
        self._below: list[Array | None] = [None] * len(below)
        self._next_v()

    @property
    def steps(self) -> int:
        return max(len(self.alphas) - 1, 0)

    @property
    def kept(self) -> int:
        """The steps whose vectors are stored, and so are orthonormal."""
        return min(self.steps, self._most)

    def request(self) -> tuple[Array, Array]:
        """v and an offset, for a fused pass."""
        return self._v, self.alphas[-1] * self._u

    def advance(self, r: Array, back: Array) -> None:
        alpha, beta, below = self.alphas[-1], norm(r), []
        for (factor, L), u in zip(self.below, self._below, strict=True):
            part, more = L.fused(self._v, None if u is None else alpha / factor * u)
            below.append(factor * part)
            back, beta = back + factor**2 * more, float(np.hypot(beta, norm(below[-1])))
        # Nothing changes before the last pass has been made, so a failed one leaves a whole state.
        if self.probes is not None:
            self.seen.append((adjoint_of(image := r + alpha * self._u) @ self.probes)[0])
            self.images += [image[:, 0]] if self.below else []
        self.betas.append(beta if beta > _BREAKDOWN * max(self.alphas) else 0.0)
        if self.betas[-1]:
            self._u, self._v = r / beta, back / beta - beta * self._v
            self._below = [u / beta for u in below]
        self._next_v()

    def _next_v(self) -> None:
        count, v = len(self.alphas), self._v
        if 0 < count <= self._most:
            basis = self._basis[:count]
            for _ in range(2):
                length = norm(v)
                v = v - basis.T @ adjoint_of(adjoint_of(v) @ basis.T)
                if norm(v) > 0.7 * length:
                    break
        self.ended = norm(v) <= _BREAKDOWN * max(self.alphas, default=0.0) or not self.betas[-1]
        self.alphas.append(0.0 if self.ended else norm(v))
        self._v = v / (self.alphas[-1] or 1.0)
        if count < self._most:
            self._basis[count] = self._v[:, 0]

    @property
    def nbytes(self) -> int:
        return (self.kept + 2) * self._basis[:1].nbytes + self.start.nbytes * (1 + len(self.images))

    def state(self, name: str) -> dict[str, Array]:
        """All that `restore` needs to repeat the step under way."""
        parts = {
            "alphas": self.alphas[:-1],
            "betas": self.betas,
            "u": self._u,
            "v": self.alphas[-1] * self._v,
        }
        parts |= {"basis": self._basis[: self.kept], "seen": self.seen, "images": self.images}
        parts |= {f"below{number or ''}": u for number, u in enumerate(self._below)}
        return {
            f"{name}_{key}": np.asarray(value) for key, value in parts.items() if value is not None
        }

    def restore(self, name: str, saved: Mapping[str, Array]) -> None:
        if f"{name}_u" not in saved:
            return
        self.alphas, self.betas = saved[f"{name}_alphas"].tolist(), saved[f"{name}_betas"].tolist()
        self.seen, self.images = list(saved[f"{name}_seen"]), list(saved[f"{name}_images"])
        self._u, self._v = saved[f"{name}_u"], saved[f"{name}_v"]
        self._below = [saved.get(f"{name}_below{n or ''}") for n in range(len(self._below))]
        basis = saved[f"{name}_basis"][: self._most]
        self._basis[: len(basis)] = basis
        if len(basis) < len(self.alphas):
            self._most = len(basis)
        self._next_v()

    def matrix(self, steps: int, *, square: bool = False) -> Array:
        """B after so many steps; ``square`` adds the next diagonal entry as a last column."""
        B = np.diag(self.alphas[: steps + 1]) + np.diag(self.betas[1 : steps + 1], -1)
        return B if square else B[:, :steps]

    def expand(self, w: Array) -> Array:
        """V w, over the vectors that were kept."""
        return np.asarray(self._basis[: len(w)].T @ w)

    def tridiagonal(self, steps: int) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of Bᵀ B after so many steps."""
        alphas, betas = np.array(self.alphas[:steps]), np.array(self.betas[1 : steps + 1])
        diagonal, beside = alphas**2 + betas**2, alphas[1:] * betas[:-1]
        unit = diagonal[0]
        values, vectors = scipy.linalg.eigh_tridiagonal(diagonal / unit, beside / unit)
        return np.maximum(values, 0) * unit, vectors

    def preconditioner(self, t: float) -> Callable[[Array], Array] | None:
        """For later solves with nearly this Hessian at the damping t. It brings the eigenvalues
        that the run has found down to the largest that it has not."""
        if not (j := self.kept):
            return None
        values, Q = self.tridiagonal(j)
        if t <= _LEAST_DAMPING * values[-1]:
            return None
        values += t
        unsettled = self.alphas[j] * self.betas[j] * np.abs(Q[-1]) > _SETTLED * values
        level, V = values[unsettled].max(initial=values[0]), self._basis[:j].T
        Q, change = Q[:, values > level], level / values[values > level, None] - 1
        return lambda g: g + V @ (Q @ (change * (Q.T @ adjoint_of(adjoint_of(g) @ V))))

    def misfit_bounds(self, t: Array) -> Array:
        """Below and above t² uᴴ (K Kᴴ + t)⁻² u, the squared residual."""
        bounds = []
        for square in (True, False):
            P, s, _ = np.linalg.svd(self.matrix(self.steps, square=square))
            squares = np.append(s, np.zeros(len(P) - s.size))[:, None] ** 2
            bounds.append((self.betas[0] * P[0]) ** 2 @ (t / (squares + t)) ** 2)
        return np.array(bounds)

    def size_bounds(self, t: Array) -> Array:
        """Below and above ‖z‖². The upper bound has a quadrature node fixed at zero."""
        R = triangle(self.matrix(self.steps, square=True))
        bounds = []
        for factor in (R[:-1, :-1], R[:-1]):
            _, s, Qt = np.linalg.svd(factor)
            squares = np.append(s, np.zeros(len(Qt) - s.size))[:, None] ** 2
            bounds.append((self.alphas[0] * self.betas[0] * Qt[:, 0]) ** 2 @ (squares + t) ** -2.0)
        return np.array(bounds)

    def history(self, t: float) -> list[tuple[float, float]]:
        """The misfit and the error bound of each step's iterate at one damping."""
        alphas, betas = np.array(self.alphas), np.array(self.betas)
        unit, found = alphas[0] ** 2, []
        R = triangle(np.column_stack([*self.images, self.start])) if self.images else None
        for j in range(1, self.steps + 1):
            beside = alphas[1:j] * betas[1:j]
            bands = [
                np.append(0, beside),
                alphas[:j] ** 2 + betas[1 : j + 1] ** 2 + t,
                np.append(beside, 0),
            ]
            w = scipy.linalg.solve_banded(
                (1, 1), np.array(bands) / unit, np.eye(1, j)[0] * betas[0] / alphas[0]
            )
            if R is None:
                residual = np.append(alphas[:j] * w, 0) + np.append(-betas[0], betas[1 : j + 1] * w)
            else:
                residual = R[:, :j] @ w - R[:, -1]
            found.append((norm(residual) ** 2, abs(alphas[j] * betas[j] * w[-1]) / t / norm(w)))
        return found

    def quadrature(self) -> "Quadrature":
        return Quadrature(self)


class Quadrature:
    """Gauss quadrature for uᴴ K (H + t)⁻¹ Kᴴ u."""

    def __init__(self, run: Bidiagonal) -> None:
        j, alphas, betas = run.steps, np.array(run.alphas), np.array(run.betas)
        self._nodes, self._first, self._last = np.zeros((3, 1))
        if j:
            self._nodes, vectors = run.tridiagonal(j)
            self._first, self._last = (
                alphas[0] * betas[0] * vectors[0],
                alphas[j] * betas[j] * vectors[-1],
            )

    def value(self, t: Array) -> Array:
        """A lower bound."""
        return np.asarray(self._first**2 @ (1 / (self._nodes[:, None] + t)))

    def size(self, t: Array) -> Array:
        """‖z‖ of the iterate."""
        return np.sqrt(self._first**2 @ (self._nodes[:, None] + t) ** -2.0)

    def gradient(self, t: Array) -> Array:
        """The norm of the iterate's gradient. Its square over t bounds the error of `value`."""
        return np.abs(self._first * self._last @ (1 / (self._nodes[:, None] + t)))
