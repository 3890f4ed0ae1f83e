"""What a run of conjugate gradients has seen of the Hessian's eigenvalues, and the error left.

A small gradient does not mean a small error. With λ the least eigenvalue of the Hessian H, the
error is at most √(gᴴ H⁻¹ g/λ). The damping is a lower bound of λ, which makes that a proof. Where
the damping is too small to be of use, the run's own Ritz values stand in, with a margin.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from terasolve.arrays import norm
from terasolve.objective.optimality import NEGLIGIBLE, Curvature, error_bound
from terasolve.solvers.hessian.lengths import EVEN
from terasolve.solvers.hessian.preconditioning import Preconditioner
from terasolve.solvers.quadratic.conjugate import Step

#: A Ritz value under this share of the largest is lost to rounding.
ROUNDING = 2e-15
#: The least eigenvalue of P⁻¹ H is taken to be this share of the least Ritz value, and that of H
#: to be this share of the least curvature along a step.
_OF_RITZ_VALUE, _OF_CURVATURE = 0.25, 0.1
#: A damping under this share of that estimate would prove too little, and is left aside.
_OF_NO_USE = 1e-3


@dataclass(frozen=True)
class Caution:
    """What is known of the least eigenvalue apart from the run, which may not have met it yet."""

    #: The least eigenvalues of H and of P⁻¹ H cannot exceed these.
    curvature: float
    ratio: float
    #: The factor by which heavy rows or penalties outweigh the rest.
    unevenness: float


class RitzValues:
    """The Lanczos matrix of one run. ``caution`` is called only if an estimate is needed."""

    def __init__(
        self,
        damping: float,
        preconditioner: Preconditioner | None,
        caution: Callable[[], Caution],
    ) -> None:
        self._damping, self._preconditioner = damping, preconditioner
        self._caution = functools.cache(caution)
        self._diagonal: list[float] = []
        self._beside: list[float] = []
        self._carried, self._renewed = 0.0, 0
        #: The extreme eigenvalues that were seen, of P⁻¹ H if there is a preconditioner.
        self.largest, self._smallest = 0.0, np.inf
        #: The extreme curvatures of H itself along the steps.
        self._steepest, self._flattest = 0.0, np.inf
        #: The length of the gradient that the run began with, in the preconditioner's metric.
        self.first_energy = 0.0

    @property
    def steps(self) -> int:
        return len(self._diagonal)

    def record(self, step: Step) -> None:
        """Extend the Lanczos matrix by a step of conjugate gradients."""
        if not self.first_energy:
            self.first_energy = step.energy / step.beta**0.5 if step.beta else 1.0
        self._diagonal.append(1 / step.alpha + self._carried)
        self._beside.append(step.beta**0.5 / step.alpha)
        self._carried = step.beta / step.alpha
        self.largest = max(self.largest, self._diagonal[-1])
        self._steepest = max(self._steepest, step.curvature)
        self._flattest = min(self._flattest, step.curvature)
        if self.steps > 1.2 * self._renewed:
            self._renew()

    def _renew(self) -> None:
        """Bring the least Ritz value up to date. It only falls, so that is seldom needed."""
        if self.steps == self._renewed or self.proven:
            return
        diagonal = np.array(self._diagonal) / self.largest
        beside = np.array(self._beside[:-1]) / self.largest
        (least,) = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, "i", (0, 0))
        self._smallest, self._renewed = max(least, ROUNDING) * self.largest, self.steps

    @property
    def proven(self) -> bool:
        """Whether the damping alone bounds the error, with no estimate."""
        return self._preconditioner is None and self._damping > NEGLIGIBLE * self._steepest

    @property
    def condition(self) -> float:
        """The condition number that the iteration feels, or may come to."""
        if self._preconditioner is not None:
            return self.largest / self._least_ratio()
        return self.largest / max(self._damping, self._least_curvature())

    @property
    def flattest(self) -> float:
        """The least curvature of H along any step."""
        return self._flattest

    @property
    def estimated(self) -> bool:
        """Whether the least curvature is an estimate, and not the damping."""
        return self._least_curvature() > self._damping

    @property
    def blinded(self) -> bool:
        """Whether heavy terms may hide the least eigenvalue, so that estimates are pessimistic."""
        return not self.proven and self._caution().unevenness > EVEN

    @property
    def singular(self) -> bool:
        """Whether the run has met a null space, in which it would only chase rounding errors."""
        return not self.proven and self._smallest <= 2 * ROUNDING * self.largest

    def checked_error(self, step: Step, size: float, tolerance: float) -> float:
        """The bound on the relative error after this step, of a model whose norm is ``size``.

        A bound that is within the ``tolerance`` is found again with the latest Ritz value.
        """
        if self._error(step, size) <= tolerance:
            self._renew()
        return self._error(step, size)

    def _error(self, step: Step, size: float) -> float:
        least = max(self._damping, self._least_curvature())
        error = error_bound(size, least, norm(step.gradient))
        if self._preconditioner is None:
            return error
        ratio = self._least_ratio()
        error = min(error, error_bound(size, least, slack=step.energy / ratio**0.5))
        return max(error, step.correction / ratio / size) if least > self._damping else error

    def curvature(self) -> Curvature | None:
        """What a certificate needs to find the same bound from a fresh gradient."""
        if self.proven or not self.steps:
            return None
        if (known := self._preconditioner) is None:
            return Curvature(self._least_curvature())
        ratio = self._least_ratio()
        return Curvature(self._least_curvature(), lambda gradient: known.apply(gradient) / ratio)

    def _least_curvature(self) -> float:
        """The estimate of H's least eigenvalue. It is 0 where the damping is to serve instead."""
        if self.proven:
            return 0.0
        ceiling, hidden = self._caution().curvature, self._hidden()
        if self._preconditioner is None:
            return min(self._smallest / hidden, ceiling)
        estimate = _OF_CURVATURE * min(self._flattest / hidden, ceiling)
        return estimate if self._damping < _OF_NO_USE * estimate else 0.0

    def _hidden(self) -> float:
        """The factor by which the least eigenvalue may still lie under those that were seen.

        A moderate unevenness is behind the run once its Ritz values span ten times that range.
        """
        unevenness = self._caution().unevenness
        if unevenness > EVEN:
            return unevenness
        spanned = self.largest / self._smallest
        return 1.0 if unevenness < 10 else float(np.clip(10 * unevenness / spanned, 1, unevenness))

    def _least_ratio(self) -> float:
        """The estimate of the least eigenvalue of P⁻¹ H."""
        assert self._preconditioner is not None
        if self._preconditioner.under:
            return 0.9 if self._smallest > 0.9 else _OF_RITZ_VALUE * self._smallest
        return _OF_RITZ_VALUE * min(self._smallest / self._hidden(), self._caution().ratio)
