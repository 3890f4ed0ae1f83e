"""Which consecutive items each worker takes in repeated passes, by its measured speed."""

import statistics
from collections.abc import Hashable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

Who = TypeVar("Who", bound=Hashable)

#: Another deal must promise passes this much quicker. Less is noise, and a deal changes rounding.
_WORTH_DEALING = 1.3
#: It must have promised so for this many passes in a row, which have wasted so many seconds.
_PASSES, _SECONDS = 2, 0.5


class Deal(Generic[Who]):
    """``sizes`` are the items' costs, all positive.

    With a ``stride``, a worker takes that many items a task, and others may take over the rest.
    """

    def __init__(self, sizes: ArrayLike, stride: int | None = None) -> None:
        self._ends = np.concatenate([[0.0], np.cumsum(sizes, dtype=float)])
        self._middles = (self._ends[:-1] + self._ends[1:]) / 2
        self.count = len(self._middles)
        self.stride = stride or self.count
        self._speeds: dict[Who, float] = {}
        self._hands: dict[Who, slice] = {}
        #: The seconds of the first pass of this deal, which had to load what moved.
        self._first: float | None = None
        self._wasted: list[float] = []

    def size(self, span: slice) -> float:
        return float(self._ends[span.stop] - self._ends[span.start])

    def cut(self, speeds: Sequence[float]) -> list[slice]:
        """A span for each speed, in proportion to it. Some may be empty."""
        marks = np.cumsum(speeds)[:-1] * self._ends[-1] / sum(speeds)
        edges = [0, *np.searchsorted(self._middles, marks).tolist(), self.count]
        return list(map(slice, edges, edges[1:]))

    def hands(self, workers: Sequence[Who]) -> dict[Who, slice]:
        """Each worker's span. Those who stay keep their order, and so much of what they hold."""
        if self._speeds.keys() != set(workers):
            staying = {who: speed for who, speed in self._speeds.items() if who in workers}
            usual = statistics.median(staying.values() or [1.0])
            self._adopt(staying | {who: usual for who in workers if who not in staying})
        return self._hands

    def record(self, done: Mapping[Who, float], seconds: Mapping[Who, float]) -> None:
        """Note the sizes that the workers did in a pass, and deal again if that would pay."""
        longest = max(seconds.values())
        if self._first is None or not done.keys() <= self._speeds.keys():
            self._first = longest
            return
        measured = {who: done[who] / seconds[who] for who in done}
        # Passes differ in their work, so speeds are only known relative to each other.
        unit = sum(measured.values()) / sum(self._speeds[who] for who in measured)
        speeds = {who: measured.get(who, unit * speed) for who, speed in self._speeds.items()}
        pairs = zip(self.cut(list(speeds.values())), speeds.values(), strict=True)
        promised = max(self.size(span) / speed for span, speed in pairs)
        worth = longest > _WORTH_DEALING * promised
        self._wasted = [*self._wasted, longest - promised] if worth else []
        # Waiting has by then cost as much as loading again will.
        loading = max(_SECONDS, self._first - longest)
        if len(self._wasted) >= _PASSES and sum(self._wasted) >= loading:
            self._adopt(speeds)

    def _adopt(self, speeds: dict[Who, float]) -> None:
        self._speeds, self._first, self._wasted = speeds, None, []
        self._hands = dict(zip(speeds, self.cut(list(speeds.values())), strict=True))


def pieces(span: slice, most: int) -> list[slice]:
    """The span in runs of up to so many items."""
    return [slice(at, min(at + most, span.stop)) for at in range(span.start, span.stop, most)]
