"""The two ways work is spread, and their implementation on this machine's cores."""

import functools
import operator
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from terasolve.arrays import Array, spans
from terasolve.cluster.memory import Budget, MemoryLike, parse_memory
from terasolve.cluster.progress import progress
from terasolve.cluster.threads import in_lanes, side_by_side

Item = TypeVar("Item")
Result = TypeVar("Result")


class Partial(Protocol):
    """One worker's part of a result."""

    def merged(self, later: Self) -> Self:
        """This part joined with the next. Neither is changed, so a task can be repeated."""


Part = TypeVar("Part", bound=Partial)


@dataclass(frozen=True)
class Workplace:
    """What a worker offers the share it runs."""

    threads: int
    #: To be called after each step. It reports progress, and raises if the work was cancelled.
    tick: Callable[[], None]


class Runner(ABC):
    """Runs functions on workers: `map` for independent items, `fold` for sums over shares."""

    workers: int
    #: The budget of each worker.
    budget: Budget
    _reserved = 0

    @property
    def spare(self) -> int:
        """Each worker's working memory that no loaded blocks have claimed."""
        return self.budget.working - self._reserved

    def reserve(self, wanted: int, share: float, owner: object) -> int:
        """Claim up to this share of each worker's spare memory, for as long as ``owner`` lives."""
        granted = min(wanted, int(share * self.spare))
        self._reserved += granted
        weakref.finalize(owner, self._release, granted)
        return granted

    def _release(self, granted: int) -> None:
        self._reserved -= granted

    def inside(self, among: int = 1) -> "LocalRunner":
        """A runner for use within one worker, with its threads and a share of its spare memory."""
        local = LocalRunner()
        local.budget, local._reserved = self.budget, self.budget.working - self.spare // among
        return local

    def total(self, function: Callable[[Item], Array], items: Sequence[Item], label: str) -> Array:
        """The sum of ``function`` over the items. Each worker adds up its own first."""
        runs = [items[run] for run in spans(len(items), -(-len(items) // self.workers))]
        placed = self.place(runs)
        return self.fold(_add_up, placed, function, [None] * len(runs), label, len(items)).value

    @property
    @abstractmethod
    def here(self) -> "LocalRunner":
        """The runner for the calling process."""

    @abstractmethod
    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        """``function`` of every item, in order. The function reaches each worker once."""

    @abstractmethod
    def place(self, shares: Sequence[Any]) -> Sequence[Any]:
        """Give one object to each worker, to stay there while the returned handles live."""

    @abstractmethod
    def fold(
        self,
        function: Callable[[Any, Any, Any, Workplace], Part],
        placed: Sequence[Any],
        common: Any,
        own: Sequence[Any],
        label: str,
        steps: int,
    ) -> Part:
        """Merge ``function(share, common, own[i], workplace)`` over the placed shares."""


class LocalRunner(Runner):
    """One worker: this process, with a thread for each core."""

    #: Within a worker, progress is reported through that worker's task.
    workplace: Workplace | None = None

    def __init__(self, memory: MemoryLike = None) -> None:
        self.workers = 1
        # By default leave half the machine to everything else that runs on it.
        total = MEMORY_LIMIT // 2 if memory is None else parse_memory(memory)
        self.budget = Budget(total, CPU_COUNT)

    @property
    def here(self) -> "LocalRunner":
        return self

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        with progress(label, len(items)) as shown:

            def counted(item: Item) -> Result:
                result = function(item)
                shown.advance()
                return result

            return side_by_side(counted, items, self.budget.threads)

    def place(self, shares: Sequence[Any]) -> Sequence[Any]:
        return shares

    def fold(
        self,
        function: Callable[[Any, Any, Any, Workplace], Part],
        placed: Sequence[Any],
        common: Any,
        own: Sequence[Any],
        label: str,
        steps: int,
    ) -> Part:
        if self.workplace is not None:
            return function(placed[0], common, own[0], self.workplace)
        with progress(label, steps) as shown:
            workplace = Workplace(self.budget.threads, shown.advance)
            return function(placed[0], common, own[0], workplace)


@dataclass(frozen=True)
class _Sum:
    value: Array

    def merged(self, later: "_Sum") -> "_Sum":
        return _Sum(self.value + later.value)


def _add_up(
    items: Sequence[Item], function: Callable[[Item], Array], _: None, workplace: Workplace
) -> _Sum:
    def lane(own: Sequence[Item], abandoned: Callable[[], bool]) -> Array:
        total = function(own[0])
        for item in own[1:]:
            workplace.tick()
            if abandoned():
                break
            total = total + function(item)
        workplace.tick()
        return total

    return _Sum(functools.reduce(operator.add, in_lanes(lane, items, workplace.threads)))
