"""A problem made small and diagonal, so that any value of one parameter t costs next to nothing."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, epsilon, norm

#: A Gram matrix holds nothing of the eigenvalues under this share of its largest.
GRAM_FLOOR = 1e-13


@dataclass(frozen=True)
class Measures:
    """What the rules are made of, at each value of t."""

    #: ‖K z − d‖².
    misfit: Array
    #: The squared norm that t multiplies.
    size: Array
    #: The trace of the matrix that takes the data to their prediction.
    freedom: Array
    #: The squared norm of t · dz/dt.
    change: Array
    #: Of the curve (log ‖K z − d‖, log size^½).
    curvature: Array
    rows: float


@dataclass(frozen=True)
class Spectrum:
    """Coefficients y(t) = right / (fixed + t · varied), whose misfit is ‖image y − target‖²."""

    fixed: Array
    varied: Array
    right: Array
    image: Array
    target: Array
    #: The misfit that no coefficient can change.
    outside: float = 0.0
    #: In place of the trace that ``image`` gives, if the coefficients do not span everything.
    trace: Callable[[Array], Array] | None = None
    #: Smaller values of t than this are lost to the rounding of how it was made.
    least: float = 0.0

    @classmethod
    def of_svd(cls, s: Array, data: Array, outside: float) -> "Spectrum":
        """For damping alone, with Uᴴ d as ``data``."""
        return cls(s**2, np.ones(s.size), s * data[:, 0], np.diag(s), data[:, 0], outside)

    @classmethod
    def of_pair(
        cls, image: Array, target: Array, varied: Array, fixed: Array | None, outside: float
    ) -> tuple["Spectrum", Array]:
        """The generalized SVD of a small problem, and the matrix that takes y to its unknowns w.

        The problem is ‖image w − target‖² + wᴴ fixed w + t · wᴴ varied w.
        """
        top = image if fixed is None else np.vstack([image, _root(fixed)])
        bottom = _root(varied)
        balance = norm(top) / (norm(bottom) or 1.0) or 1.0
        Q, sizes, Vt = np.linalg.svd(np.vstack([top, balance * bottom]), full_matrices=False)
        kept = sizes > 10 * epsilon(float) * sizes[0]
        rotation = adjoint_of(np.linalg.svd(Q[: len(top), kept])[2])
        Q, basis = Q[:, kept] @ rotation, adjoint_of(Vt[kept]) / sizes[kept] @ rotation
        cosines, sines = (np.sum(np.abs(part) ** 2, axis=0) for part in np.split(Q, [len(top)]))
        F = Q[: len(image)]
        spectrum = cls(
            cosines, sines / balance**2, adjoint_of(F) @ target[:, 0], F, target[:, 0], outside
        )
        return spectrum, basis

    @classmethod
    def of_grams(
        cls, misfit: Array, right: Array, data: float, varied: Array, fixed: Array | None
    ) -> "Spectrum | None":
        """As `of_pair`, from ``misfit`` = Kᴴ K, ``right`` = Kᴴ d and ``data`` = ‖d‖².

        It is several times quicker. It is None where the terms together leave a model undecided.
        """
        steady = misfit if fixed is None else misfit + fixed
        balance = float(misfit.trace().real / (varied.trace().real or 1.0)) or 1.0
        try:
            sines, basis = scipy.linalg.eigh(balance * varied, steady + balance * varied)
        except np.linalg.LinAlgError:
            return None
        cosines = np.where(sines < 1 - 0.1 * GRAM_FLOOR, 1 - sines, 0)
        sines, right = np.where(sines > GRAM_FLOOR, sines, 0), adjoint_of(basis) @ right[:, 0]
        if fixed is None:
            squares, rotation = cosines, np.eye(len(right))
        else:
            squares, rotation = np.linalg.eigh(adjoint_of(basis) @ misfit @ basis)
        kept = squares > 0.1 * GRAM_FLOOR
        sizes, rotation = np.sqrt(squares[kept]), adjoint_of(rotation[:, kept])
        target = rotation @ right / sizes
        outside = max(data - norm(target) ** 2, 0.0)
        image, least = sizes[:, None] * rotation, 100 * GRAM_FLOOR * balance
        right = right * (cosines > 0)
        return cls(cosines, sines / balance, right, image, target, outside, least=least)

    @property
    def turning_points(self) -> Array:
        """The values of t at which each penalised coefficient is halved."""
        live = (self.varied > 0) & (self.fixed > 0)
        return np.asarray(self.fixed[live] / self.varied[live])

    def coefficients(self, t: Array | float) -> Array:
        """y, with a column for each t."""
        total = self.fixed[:, None] + self.varied[:, None] * t
        return np.asarray(self.right[:, None] / np.where(total > 0, total, np.inf))

    def misfit(self, y: Array) -> Array:
        return _squares(self.image @ y - self.target[:, None]) + self.outside

    def measures(self, t: Array, rows: float, free: int) -> Measures:
        total = self.fixed[:, None] + self.varied[:, None] * t
        total = np.where(total > 0, total, np.inf)
        y, damped = self.right[:, None] / total, self.varied[:, None] * t / total
        # Derivatives with respect to log t.
        ys = y, -damped * y, (2 * damped**2 - damped) * y
        fits = self.image @ y - self.target[:, None], self.image @ ys[1], self.image @ ys[2]
        sizes = [np.sqrt(self.varied)[:, None] * part for part in ys]
        misfit, size = self.misfit(y), _squares(sizes[0])
        with np.errstate(all="ignore"):
            (x1, x2), (y1, y2) = _log_slopes(misfit, *fits), _log_slopes(size, *sizes)
            curvature = np.nan_to_num((x1 * y2 - x2 * y1) / (x1**2 + y1**2) ** 1.5)
        freedom = _squares(self.image) @ (1 / total) if self.trace is None else self.trace(t)
        return Measures(misfit, size, freedom + free, _squares(sizes[1]), curvature, rows)


def _root(gram: Array) -> Array:
    """R with Rᴴ R = gram."""
    values, vectors = np.linalg.eigh(gram)
    return adjoint_of(vectors * np.sqrt(np.maximum(values, 0)))


def _squares(columns: Array) -> Array:
    return np.asarray(np.sum(np.abs(columns) ** 2, axis=0))


def _log_slopes(total: Array, v: Array, v1: Array, v2: Array) -> tuple[Array, Array]:
    """The first two derivatives of ½ log(total), where total is ‖v‖² plus a constant."""
    first = np.sum(v.conj() * v1, axis=0).real / total
    return first, (_squares(v1) + np.sum(v.conj() * v2, axis=0).real) / total - 2 * first**2
