"""Each term's part in a primal–dual Newton step (Wright, 1997).

A term with the residual r and the multiplier y is linearised as Δy = stiffness · Δr + shift. Terms
that are not squares hold each entry of r between two sides. Each side has a slack s ≥ 0 and a
dual a ≥ 0, and the steps lead all the products a · s to zero together.
"""

import numpy as np

from terasolve.arrays import Array
from terasolve.objective.losses import Box, Huber, Power, Square
from terasolve.objective.terms import Term

#: The losses that have a barrier.
LOSSES = (Square, Box, Power, Huber)
#: The sign of r in the constraint of the upper side, and of the lower.
_SIGNS = np.array([1.0, -1.0])[:, None, None]
#: In a step, an entry that is held at a corner may slip by this share of its size. That limits the
#: stiffness to what a factorization can hold, and does not move the minimum.
_SLIP = 1e-12


class Barrier:
    """A squared term, which has no sides. Its multiplier is an unknown of its own all the same,
    because a heavy weight would magnify the rounding of r."""

    def __init__(self, term: Term, rows: int) -> None:
        self.term, self.y = term, np.zeros((rows, 1))
        #: The slacks and duals of the upper and the lower sides, and their last steps.
        self.slacks, self.duals = np.ones((2, 2, 0, 1))
        self.slack_steps, self.dual_steps = np.zeros((2, 2, 0, 1))
        #: Which of those sides exist.
        self.sides = np.zeros((2, 0, 1), bool)

    def stiffness(self) -> Array | float:
        return self.term.weight

    def shift(self, r: Array, aims: Array) -> Array:
        """Δy if r stayed as it is. ``aims`` are the products a · s that the step is to reach."""
        return np.asarray(self.term.weight * r - self.y)

    def step(self, r: Array, aims: Array, change: Array) -> None:
        """Find the steps of its own unknowns, once the ``change`` of r is known."""
        self._y_step = self.stiffness() * change + self.shift(r, aims)

    def advance(self, length: float, image: Array) -> None:
        """Take so much of the step. ``image`` is the term's operator times the model before it."""
        self.y = self.y + length * self._y_step
        self.slacks = self.slacks + length * self.slack_steps
        self.duals = self.duals + length * self.dual_steps

    def longest_step(self) -> float:
        """The length at which the first slack or dual would reach zero."""
        falls = [
            -self.slack_steps / self.slacks,
            -self.dual_steps / np.where(self.sides, self.duals, 1),
        ]
        steepest = max(float(fall.max(initial=0)) for fall in falls)
        return 1 / steepest if steepest > 0 else np.inf

    def gap(self, length: float = 0.0) -> float:
        """The sum of the products a · s, after a step of this length."""
        slacks = self.slacks + length * self.slack_steps
        return float(np.sum(slacks * (self.duals + length * self.dual_steps)))

    def closing(self) -> Array:
        """For each side, whether its last step shrank the slack faster than the dual."""
        shrinks = self.slack_steps * self.duals < self.dual_steps * self.slacks
        return np.asarray(self.sides & shrinks & (self.slack_steps < -0.3 * self.slacks))

    def snapped(self, z: Array) -> Array:
        """For a term on z itself: z, with the entries that are heading for a corner put on it."""
        return z


class Bounds(Barrier):
    """low ≤ r ≤ high. The slacks are high − r and r − low, once the steps have made them so."""

    def __init__(self, term: Term, rows: int, gap: float, reach: float) -> None:
        """``reach`` is about the largest that an entry of r can be at the minimum."""
        super().__init__(term, rows)
        box = term.loss
        assert isinstance(box, Box)
        self._box, edges = box, np.stack([box.high, -box.low])
        self.sides = np.isfinite(edges)
        self._edges, width = np.where(self.sides, edges, 0), box.high - box.low
        self.slacks = np.maximum(np.abs(self._edges), reach)
        self.slacks = np.minimum(self.slacks, np.where(width > 0, np.maximum(width, edges), reach))
        self.duals = self.sides * gap / self.slacks
        self.slack_steps, self.dual_steps = np.zeros((2, *self.slacks.shape))
        self.y = self.duals[0] - self.duals[1]

    def stiffness(self) -> Array:
        return np.asarray(np.sum(self.duals / self.slacks, axis=0))

    def shift(self, r: Array, aims: Array) -> Array:
        dual_steps = self._steps(r, aims)[1]
        return np.asarray(dual_steps[0] - dual_steps[1])

    def step(self, r: Array, aims: Array, change: Array) -> None:
        self.slack_steps, self.dual_steps = self._steps(r, aims, change)
        self._y_step = self.dual_steps[0] - self.dual_steps[1]

    def advance(self, length: float, image: Array) -> None:
        super().advance(length, image)
        self.y = self.duals[0] - self.duals[1]

    def snapped(self, z: Array) -> Array:
        upper, lower = self.closing()
        return self._box.nearest(np.where(upper, np.inf, np.where(lower, -np.inf, z)))

    def _steps(self, r: Array, aims: Array, change: Array | float = 0.0) -> tuple[Array, Array]:
        slack_steps = self.sides * (self._edges - _SIGNS * r - self.slacks - _SIGNS * change)
        dual_steps = (aims - self.duals * (self.slacks + slack_steps)) / self.slacks
        return slack_steps, self.sides * dual_steps


class Envelope(Barrier):
    """weight · Σ |r|ᵖ, as the least of weight · Σ tᵖ with −t ≤ r ≤ t.

    Huber's loss is the case p = 1 in series with a square, which takes up y/weight of r.
    """

    def __init__(self, term: Term, rows: int, gap: float) -> None:
        super().__init__(term, rows)
        if isinstance(term.loss, Huber):
            self._power, self._factor = 1.0, term.weight * term.loss.corner
            self._give = 1 / term.weight
        else:
            assert isinstance(term.loss, Power)
            self._power, self._factor, self._give = term.loss.p, term.weight * term.loss.p / 2, 0.0
        self._slip: Array | float = 0.0
        self.sides = np.ones((2, rows, 1), bool)
        self.slacks = np.full(self.sides.shape, (2 * gap / self._factor) ** (1 / self._power))
        self.duals = gap / self.slacks
        self.slack_steps, self.dual_steps = np.zeros((2, *self.slacks.shape))

    def stiffness(self) -> Array:
        own = self._rigid()
        return np.asarray(own / (1 + (self._give + self._slip) * own))

    def shift(self, r: Array, aims: Array) -> Array:
        (upper, lower), bend = self.duals / self.slacks, self._bend()
        pulls, excess = self._pulls(r, aims)
        total = bend + upper + lower
        own = pulls[0] * (bend + 2 * lower) - pulls[1] * (bend + 2 * upper)
        own = (own + (upper - lower) * excess) / total
        return np.asarray(own / (1 + (self._give + self._slip) * self._rigid()))

    def step(self, r: Array, aims: Array, change: Array) -> None:
        super().step(r, aims, change)
        ratios, change = self.duals / self.slacks, change - (self._give + self._slip) * self._y_step
        (pulls, excess), bend = self._pulls(r, aims), self._bend()
        # Written so that the slack that is closing does not come from a difference of large steps.
        steps = pulls.sum(axis=0) - excess - _SIGNS * (bend + 2 * ratios[::-1]) * change
        self.slack_steps = steps / (bend + ratios.sum(axis=0)) + _SIGNS * self._off_centre(r)
        self.dual_steps = (aims - self.duals * (self.slacks + self.slack_steps)) / self.slacks

    def snapped(self, z: Array) -> Array:
        if self._power != 1 or self._give:
            return z
        corner = 0 if self.term.target is None else self.term.target
        return np.asarray(np.where(self.closing().all(axis=0), corner, z))

    def advance(self, length: float, image: Array) -> None:
        super().advance(length, image)
        sizes = np.abs(image) if self.term.target is not None else np.abs(image).max()
        self._slip = _SLIP * sizes / self.duals.sum(axis=0)

    def _rigid(self) -> Array:
        """The stiffness of the two sides alone."""
        (upper, lower), bend = self.duals / self.slacks, self._bend()
        return np.asarray((bend * (upper + lower) + 4 * upper * lower) / (bend + upper + lower))

    def _bend(self) -> Array:
        """The second derivative of half the loss at t."""
        t = self.slacks.mean(axis=0)
        return np.asarray(self._factor * (self._power - 1) * t ** (self._power - 2))

    def _off_centre(self, r: Array) -> Array:
        """By how much the residual that the slacks stand for exceeds the true one."""
        return np.asarray((self.slacks[1] - self.slacks[0]) / 2 - (r - self._give * self.y))

    def _pulls(self, r: Array, aims: Array) -> tuple[Array, Array]:
        """The duals' steps if r and t stayed as they are, and the loss's slope beyond their sum."""
        pulls = (aims - self.duals * (self.slacks + _SIGNS * self._off_centre(r))) / self.slacks
        slope = self._factor * self.slacks.mean(axis=0) ** (self._power - 1)
        return pulls, slope - self.duals.sum(axis=0)


def barrier_of(term: Term, rows: int, gap: float, reach: float) -> Barrier:
    """The term's own unknowns at the start, where each product a · s is ``gap``."""
    if isinstance(term.loss, Box):
        return Bounds(term, rows, gap, reach)
    return Barrier(term, rows) if term.squared else Envelope(term, rows, gap)
