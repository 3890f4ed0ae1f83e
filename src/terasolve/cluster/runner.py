"""The two ways work is spread, and their implementation on this machine's cores."""

import functools
import operator
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from dask.system import CPU_COUNT
from distributed.system import MEMORY_LIMIT

from terasolve.arrays import Array
from terasolve.cluster.deal import Deal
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
    """Runs functions on workers: `map` for independent items, and `spread` for sums."""

    #: How many there were when they were last counted.
    workers: int
    #: The budget of each worker.
    budget: Budget
    _reserved = 0

    def __init__(self) -> None:
        self._deals: dict[object, Deal[Any]] = {}

    def count_workers(self) -> int:
        """Bring ``workers`` up to date."""
        return self.workers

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

    @contextmanager
    def without_reserved(self, nbytes: int) -> Iterator[None]:
        """Count so many reserved bytes as spare, to see what would fit if they were given up."""
        self._reserved -= nbytes
        try:
            yield
        finally:
            self._reserved += nbytes

    def _release(self, granted: int) -> None:
        self._reserved -= granted

    def inside(self, among: int = 1) -> "LocalRunner":
        """A runner for use within one worker, with its threads and a share of its spare memory."""
        local = LocalRunner()
        local.budget, local._reserved = self.budget, self.budget.working - self.spare // among
        return local

    def total(self, function: Callable[[Item], Array], items: Sequence[Item], label: str) -> Array:
        """The sum of ``function`` over the items. Each worker adds up its own first."""
        return self.share_out(_add_up, function, None, items, label, len(items)).value

    def share_out(
        self,
        function: Callable[[Any, Any, Sequence[Item], Workplace], Part],
        common: Any,
        placed: Any,
        items: Sequence[Item],
        label: str,
        steps: int,
        stride: int | None = None,
    ) -> Part:
        """`spread` ``function(common, placed, some items, workplace)`` over items of equal cost.

        Calls that are alike share a `Deal`, and so what it learns of the workers' speeds.
        """
        key = function, label, len(items), stride
        deal = self._deals.setdefault(key, Deal(np.ones(len(items)), stride))
        return self.spread(
            function, deal, common, lambda run, _: (placed, items[run]), label, steps
        )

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
        """A handle for each object. A worker that is given one keeps a copy while the handle lives.

        It has one copy of an object however often that is listed, or whose work it takes over.
        """

    @abstractmethod
    def spread(
        self,
        function: Callable[..., Part],
        deal: Deal[Any],
        common: Any,
        arguments: Callable[[slice, slice], Sequence[Any]],
        label: str,
        steps: int,
    ) -> Part:
        """Merge ``function(common, *arguments(span, hand), workplace)`` over spans of the items.

        ``hand`` is what the worker was dealt. A span lies outside it if it is another's that was
        lost or late, so parts may be merged in any order. Arguments may be handles from `place`.
        """


class LocalRunner(Runner):
    """One worker: this process, with a thread for each core."""

    #: Within a worker, progress is reported through that worker's task.
    workplace: Workplace | None = None

    def __init__(self, memory: MemoryLike = None) -> None:
        super().__init__()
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

    def spread(
        self,
        function: Callable[..., Part],
        deal: Deal[Any],
        common: Any,
        arguments: Callable[[slice, slice], Sequence[Any]],
        label: str,
        steps: int,
    ) -> Part:
        whole = slice(0, deal.count)
        given = common, *arguments(whole, whole)
        if self.workplace is not None:
            return function(*given, self.workplace)
        with progress(label, steps) as shown:
            return function(*given, Workplace(self.budget.threads, shown.advance))


@dataclass(frozen=True)
class _Sum:
    value: Array

    def merged(self, later: "_Sum") -> "_Sum":
        return _Sum(self.value + later.value)


def _add_up(
    function: Callable[[Item], Array], _: None, items: Sequence[Item], workplace: Workplace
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
