"""One sum over a cluster: each worker adds up its pieces, and the workers' sums are merged."""

import functools
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import distributed

from terasolve.arrays import spans
from terasolve.cluster.crew import Crew, Worker
from terasolve.cluster.deal import pieces
from terasolve.cluster.errands import (
    Attempts,
    Errands,
    Held,
    Placement,
    Shipment,
    ended,
    fetch,
    intact,
    run,
    submit,
)
from terasolve.cluster.parcel import Parcel
from terasolve.cluster.runner import Workplace
from terasolve.cluster.threads import serial_blas

_SECONDS_BETWEEN_REPORTS = 0.5


@dataclass(frozen=True)
class Step:
    """What a worker does with a piece, on how many threads at most, and where it reports."""

    function: Callable[..., Any]
    threads: int
    topic: str
    name: str


class Folding:
    """A worker runs one piece at a time and holds one sum, however many pieces it inherits.

    ``queues`` has each worker's pieces, which are spans of items. ``arguments`` gives those of
    the step for a piece on a worker.
    """

    def __init__(
        self,
        crew: Crew,
        step: Step,
        common: Any,
        queues: Mapping[Worker, Sequence[slice]],
        arguments: Callable[[slice, Worker], Sequence[Any]],
    ) -> None:
        self._crew, self._step, self._arguments = crew, step, arguments
        self._common = Shipment(common)
        self._queues = defaultdict(deque, {worker: deque(own) for worker, own in queues.items()})
        self._dealt = {worker for worker, own in queues.items() if own}
        self._attempts = Attempts(max(span.stop for own in queues.values() for span in own))
        self._orphans: deque[slice] = deque()
        self._errands = Errands(crew)
        self._running: dict[Future[Any], tuple[Worker, slice, float]] = {}
        self._sums: dict[Worker, Held] = {}
        #: The pieces in each worker's sum, and the seconds that they took.
        self.done: defaultdict[Worker, list[slice]] = defaultdict(list)
        self.seconds: defaultdict[Worker, float] = defaultdict(float)

    def result(self) -> Any:
        try:
            while True:
                self._hand_out(self._crew.present())
                if self._running:
                    self._collect()
                    continue
                if not self._attempts.lost(slice(None), merging := self._merging()):
                    return _merge(*merging.result())
        finally:
            self._errands.cancel()
            self._sums.clear()
            self._common.withdraw()

    def _hand_out(self, workers: Sequence[Worker]) -> None:
        busy = {worker for worker, _, _ in self._running.values()}
        for worker in [w for w in self._sums if w not in busy and not intact(w, self._sums[w])]:
            del self._sums[worker], self.seconds[worker]
            self._queues[worker].extendleft(reversed(self.done.pop(worker)))
        for worker in [w for w in self._queues if w.gone.done()]:
            left = self._queues.pop(worker)
            each = -(-sum(span.stop - span.start for span in left) // len(workers))
            self._orphans.extend(piece for span in left for piece in pieces(span, each))
        # Those with pieces of their own start first, so that only what must wait is taken over.
        for worker in sorted(workers, key=lambda worker: not self._queues[worker]):
            if worker not in busy and (span := self._next(worker)):
                given = [
                    value if isinstance(value, Placement) else Shipment(value, single=True)
                    for value in self._arguments(span, worker)
                ]
                task = self._step, self._sums.get(worker), self._common, *given
                errand = self._errands.start(run(self._crew, worker, _add, *task))
                self._running[errand] = worker, span, time.perf_counter()

    def _next(self, worker: Worker) -> slice | None:
        if own := self._queues[worker] or self._orphans:
            return own.popleft()
        longest = max(self._queues.values(), key=len)
        # Equal workers end within a piece of each other, and then sums come out the same each time.
        return longest.pop() if len(longest) > (worker in self._dealt) else None

    def _collect(self) -> None:
        for errand in self._crew.finished(self._running):
            worker, span, started = self._running.pop(errand)
            if self._attempts.lost(span, errand):
                self._queues[worker].appendleft(span)
            else:
                self._sums[worker] = errand.result()
                self.done[worker].append(span)
                self.seconds[worker] += time.perf_counter() - started

    def _merging(self) -> Future[list[Any]]:
        self._common.withdraw()
        order = sorted(self._sums, key=lambda worker: self.done[worker][0].start)
        errand = self._errands.start(_in_pairs(self._crew, order, [self._sums[w] for w in order]))
        while not self._crew.finished([errand]):
            self._crew.present()
        return errand


async def _in_pairs(crew: Crew, workers: list[Worker], sums: list[Held]) -> list[Any]:
    """Merging in pairs on the workers keeps what the client receives to two parts."""
    holders = workers
    while len(sums) > 2:
        sums = [
            submit(crew, holders[pair.start], _merge, *sums[pair]) for pair in spans(len(sums), 2)
        ]
        holders = holders[::2]
    if holders is not workers:
        sums = [await ended(workers, part) for part in sums]
    return await fetch(crew, holders, sums)


def _merge(*parts: Any) -> Any:
    return functools.reduce(lambda earlier, later: earlier.merged(later), parts)


def _add(step: Step, earlier: Any, *given: Any) -> Any:
    """On a worker: its sum so far, with one more piece."""
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    lock, unreported, reported_at = threading.Lock(), 0, time.monotonic()

    def tick() -> None:
        nonlocal unreported, reported_at
        if task.state == "cancelled":
            raise InterruptedError("The pass was cancelled.")
        with lock:
            unreported += 1
            if time.monotonic() - reported_at > _SECONDS_BETWEEN_REPORTS:
                worker.log_event(step.topic, (step.name, unreported))
                unreported, reported_at = 0, time.monotonic()

    arguments = [value.value if isinstance(value, Parcel) else value for value in given]
    with serial_blas():
        part = step.function(*arguments, Workplace(min(worker.state.nthreads, step.threads), tick))
    return part if earlier is None else earlier.merged(part)
