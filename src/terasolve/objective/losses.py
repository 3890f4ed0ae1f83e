"""What a term makes of its residual r: a sum over its entries, or a set that must hold it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from terasolve.arrays import Array, kernel
from terasolve.operators.passes import Passes

#: Huber's (1964) corner, at which Gaussian noise is fitted with 95 % of the efficiency of squares.
HUBER = 1.345
#: A slope may exceed a loss's steepest by this factor through rounding alone.
_BEYOND = 1 + 1e-9


class Loss:
    """A convex loss defines all three methods, and `admm` then takes it in any term."""

    #: Whether the slope is continuous and not too steep to judge a model by.
    smooth: ClassVar[bool] = False
    #: Whether it is 0 within a set and infinite outside, so that its weight means nothing.
    hard: ClassVar[bool] = False
    #: Whether `nearest` treats each entry by itself.
    separable: ClassVar[bool] = True

    def value(self, r: Array) -> float:
        return 0.0

    def slope(self, r: Array) -> Array:
        """Half of the gradient, or of a subgradient."""
        return np.zeros_like(r)

    def nearest(self, q: Array, step: Array | float) -> Array:
        """The proximal step: the r that minimises step · loss(r) + |r − q|²."""
        raise NotImplementedError

    def gap(self, r: Array, slope: Array) -> float:
        """How far the loss at r lies above its tangent of this half slope, or infinity if unknown.

        That is the term's share of a duality gap, when ``slope`` is its multiplier.
        """
        return np.inf


@dataclass(frozen=True)
class Square(Loss):
    smooth = True

    def value(self, r: Array) -> float:
        return float(np.vdot(r, r).real)

    def slope(self, r: Array) -> Array:
        return r

    def nearest(self, q: Array, step: Array | float) -> Array:
        return q / (1 + step)

    def gap(self, r: Array, slope: Array) -> float:
        return self.value(r - slope)


@dataclass(frozen=True)
class Huber(Loss):
    """|r|² up to the corner, and a straight line beyond."""

    corner: float = HUBER
    smooth = True

    def value(self, r: Array) -> float:
        inside = np.minimum(np.abs(r), self.corner)
        return float(np.sum(inside * (2 * np.abs(r) - inside)))

    def slope(self, r: Array) -> Array:
        return _clipped(r, self.corner)

    def nearest(self, q: Array, step: Array | float) -> Array:
        return q - step * _clipped(q / (1 + step), self.corner)

    def gap(self, r: Array, slope: Array) -> float:
        if np.abs(slope).max() > _BEYOND * self.corner:
            return np.inf
        own = self.slope(r)
        beyond = 2 * np.vdot(own - _clipped(slope, self.corner), r - own).real
        return Square().gap(own, slope) + float(beyond)


@dataclass(frozen=True)
class Power(Loss):
    """Σ |r|ᵖ, for 1 ≤ p < 2."""

    p: float

    def value(self, r: Array) -> float:
        return float(np.sum(np.abs(r) ** self.p))

    def slope(self, r: Array) -> Array:
        return np.asarray(self.p / 2 * np.sign(r) * np.abs(r) ** (self.p - 1))

    def nearest(self, q: Array, step: Array | float) -> Array:
        if self.p == 1:
            return q - _clipped(q, step / 2)
        factors = np.broadcast_to(step * self.p / 2, q.shape).flatten()
        return np.asarray(np.sign(q) * _shrunk(np.abs(q[:, 0]), factors, self.p)[:, None])

    def gap(self, r: Array, slope: Array) -> float:
        if self.p == 1:
            within = np.abs(slope).max() <= _BEYOND / 2
            tangent = 2 * (_clipped(slope, 0.5).conj() * r).real
            return float(np.sum(np.abs(r) - tangent)) if within else np.inf
        with np.errstate(over="ignore"):
            touching = (2 * np.abs(slope) / self.p) ** (self.p / (self.p - 1))
        return abs(
            self.value(r) - 2 * float(np.vdot(slope, r).real) + (self.p - 1) * float(touching.sum())
        )


@dataclass(frozen=True)
class Concave(Loss):
    """Σ |r|ᵖ for p < 1, and Σ log |r|² for p = 0. It is not convex, and has no proximal step."""

    p: float

    def value(self, r: Array) -> float:
        """For p = 0, the number of entries that count."""
        sizes = np.abs(r)
        return float(np.sum(sizes**self.p if self.p else sizes > 1e-3 * sizes.max()))


@dataclass(frozen=True)
class Ball(Loss):
    """‖r‖₁ ≤ radius."""

    radius: float
    hard, separable = True, False

    def nearest(self, q: Array, step: Array | float) -> Array:
        # Entries under each guess of the threshold drop out, until none does.
        sizes, steps, level = np.abs(q), np.broadcast_to(step, q.shape), 0.0
        while sizes.size and (guess := float((sizes.sum() - self.radius) / steps.sum())) > level:
            level, over = guess, sizes > guess * steps
            sizes, steps = sizes[over], steps[over]
        return q - _clipped(q, level * step)


@dataclass(frozen=True, eq=False)
class Box(Loss):
    """low ≤ r ≤ high."""

    low: Array
    high: Array
    hard = True

    def nearest(self, q: Array, step: Array | float = 1.0) -> Array:
        return np.asarray(np.minimum(np.maximum(q, self.low), self.high))

    def free(self, r: Array, gradient: Array) -> Array:
        """The entries that the gradient does not press against a bound."""
        held = ((r <= self.low) & (gradient > 0)) | ((r >= self.high) & (gradient < 0))
        return np.asarray(~held)


@dataclass(frozen=True, eq=False)
class Boxed(Loss):
    """A separable loss within bounds."""

    loss: Loss
    box: Box

    def value(self, r: Array) -> float:
        return self.loss.value(r)

    def slope(self, r: Array) -> Array:
        return self.loss.slope(r)

    def nearest(self, q: Array, step: Array | float) -> Array:
        return self.box.nearest(self.loss.nearest(q, step))


@dataclass(frozen=True, eq=False)
class Range(Loss):
    """r = P r, where P is the product of orthogonal projections that commute."""

    projections: Sequence[Passes]
    hard, separable = True, False

    def nearest(self, q: Array, step: Array | float = 1.0) -> Array:
        for part in self.projections:
            q = part.forward(q).astype(q.dtype, copy=False)
        return q


@dataclass(frozen=True, eq=False)
class Gaussian(Loss):
    """The least vᴴ Q⁻¹ v over v = r − drift · β. Q can only be multiplied, so it has no value."""

    covariance: Passes | None = None
    drift: Array | None = None


class Leading(Loss):
    """r lies among the leading singular vectors, as many as the term's weight."""

    hard = True


def power_loss(p: float) -> Loss:
    return Square() if p == 2 else Power(p) if p >= 1 else Concave(p)


MISFITS: dict[str, Loss] = {"l2": Square(), "l1": Power(1), "huber": Huber()}


def _clipped(r: Array, limit: Array | float) -> Array:
    """With moduli of at most ``limit``."""
    if np.iscomplexobj(r):
        return np.asarray(np.sign(r) * np.minimum(np.abs(r), limit))
    return np.asarray(np.minimum(np.maximum(r, -limit), limit))


@kernel
def _shrunk(sizes: Array, factors: Array, p: float) -> Array:
    """The t with t + factor · t^(p − 1) = size: convex in s = t^(p − 1), so Newton's from above."""
    result, power = np.zeros_like(sizes), 1 / (p - 1)
    for i in range(sizes.size):
        if sizes[i] > 0:
            s = min(sizes[i] ** (p - 1), sizes[i] / factors[i])
            for _ in range(50):
                result[i] = s**power
                excess = result[i] + factors[i] * s - sizes[i]
                if excess <= 1e-13 * sizes[i]:
                    break
                s -= excess / (power * result[i] / s + factors[i])
    return result
