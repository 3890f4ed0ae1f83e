"""The steps of preconditioned conjugate gradients, on any quadratic."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from terasolve.arrays import Array, norm

Precondition: TypeAlias = Callable[[Array], Array] | None

#: Steps for each factor e of accuracy, over the root of the condition number. It was measured on
#: gravity, and is a third of the classical bound.
_STEPS_A_FACTOR = 0.17


def expected_steps(root_of_condition: float, tolerance: float) -> float:
    """How many steps conjugate gradients should take to reach this relative error."""
    return _STEPS_A_FACTOR * root_of_condition * -math.log(tolerance)


@dataclass(frozen=True)
class Step:
    """A move by ``length`` times a unit ``direction``, and the gradient after it."""

    length: float
    direction: Array
    #: All that ``apply`` made of the direction.
    products: Sequence[Array]
    gradient: Array
    curvature: float
    alpha: float
    beta: float
    #: The length of the gradient in the preconditioner's metric, √(gᴴ P⁻¹ g).
    energy: float
    #: The length of the preconditioned gradient P⁻¹ g.
    correction: float


def conjugate_steps(
    apply: Callable[[Array], Sequence[Array]], gradient: Array, precondition: Precondition = None
) -> Iterator[Step]:
    """Downhill on a quadratic, whose Hessian times a vector is the first that ``apply`` gives."""

    def preconditioned(g: Array) -> tuple[Array, float]:
        size = norm(g)
        if precondition is None or size == 0:
            return g, size
        uphill = precondition(g)
        return uphill, (size * abs(np.vdot(g / size, uphill))) ** 0.5

    uphill, weight = preconditioned(gradient)
    direction = -uphill
    while weight:
        # A unit direction keeps products in range, whatever the units of the problem.
        size = norm(direction)
        unit = direction / size
        products = apply(unit)
        curvature = float(np.vdot(unit, products[0]).real)
        if not curvature > 0:
            return
        alpha, previous = (weight / size) ** 2 / curvature, weight
        gradient = gradient + alpha * size * products[0]
        uphill, weight = preconditioned(gradient)
        beta = (weight / previous) ** 2
        correction = weight if uphill is gradient else norm(uphill)
        yield Step(
            alpha * size, unit, products, gradient, curvature, alpha, beta, weight, correction
        )
        direction *= beta
        direction -= uphill
        del unit, products, uphill  # The next pass has use for their memory.
