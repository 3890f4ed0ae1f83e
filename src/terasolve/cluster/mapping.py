"""Independent items as a bounded stream of tasks, to whichever workers are there."""

import statistics
import time
import uuid
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import distributed

from terasolve.cluster.crew import Crew, LostError, Worker, while_present
from terasolve.cluster.errands import Attempts, Errands, Shipment, fetch, run
from terasolve.cluster.parcel import Parcel
from terasolve.cluster.progress import Progress
from terasolve.cluster.threads import abandonable, serial_blas

#: A task is late after so many times what the others' longest tasks took, and so many seconds.
_LATE, _LEAST_SECONDS = 2, 1.0
#: Items may read their rows when they are pickled, which must not run far ahead of the sending.
_UNSENT_BYTES = 256 << 20
_RECALLED = "terasolve-recalled"


@dataclass(frozen=True)
class _Task:
    index: int
    worker: Worker
    item: Shipment
    key: str
    started: float


class Mapping:
    """Once nothing is waiting, a late task is called back and given to an idle worker.

    It is never run twice at once. Tasks write files, and a slow machine's could replace those
    whose checksums are on record with others that differ in their rounding.
    """

    def __init__(
        self, crew: Crew, function: Callable[[Any], Any], items: Sequence[Any], threads: int
    ) -> None:
        self._crew, self._function, self._items = crew, Shipment(function), items
        self._threads, self._attempts = threads, Attempts(len(items))
        self._waiting = deque(range(len(items)))
        self._errands = Errands(crew)
        self._running: dict[Future[Parcel | None], _Task] = {}
        self._longest: dict[Worker, float] = {}
        self._recalled: set[int] = set()
        self._slow: set[Worker] = set()

    def results(self, shown: Progress) -> list[Any]:
        results: dict[int, Any] = {}
        try:
            while len(results) < len(self._items):
                self._hand_out(self._crew.present())
                for errand in self._crew.finished(self._running):
                    task = self._running.pop(errand)
                    if self._attempts.lost(task.index, errand) or not (parcel := errand.result()):
                        self._waiting.appendleft(task.index)
                        continue
                    results[task.index], seconds = parcel.value, time.monotonic() - task.started
                    self._longest[task.worker] = max(seconds, self._longest.get(task.worker, 0))
                    shown.advance()
        finally:
            self._errands.cancel()
            self._function.withdraw()
        return [results[index] for index in range(len(results))]

    def _hand_out(self, present: Sequence[Worker]) -> None:
        workers = [worker for worker in present if worker not in self._slow] or present
        lanes = {worker: min(worker.threads, self._threads) for worker in workers}
        load, threads = Counter(task.worker for task in self._running.values()), sum(lanes.values())
        unsent = sum(task.item.held for task in self._running.values())
        while self._waiting:
            worker = min(workers, key=lambda worker: load[worker] / lanes[worker])
            # A second task for each thread hides the way there, but the last go to who is free.
            ahead = len(self._waiting) > threads and worker.threads <= self._threads
            if load[worker] >= (1 + ahead) * lanes[worker] or unsent >= _UNSENT_BYTES:
                return
            index = self._waiting.popleft()
            item = Shipment(self._items[index], single=True)
            task = _Task(index, worker, item, f"call-{uuid.uuid4().hex}", time.monotonic())
            unsent += item.held
            self._running[self._errands.start(self._errand(task))] = task
            load[worker] += 1
        if idle := [worker for worker in workers if not load[worker]]:
            self._recall_late(sum(lanes[worker] for worker in idle))

    def _recall_late(self, free: int) -> None:
        """All the tasks of a worker together, since those that wait there cannot answer before."""
        own: dict[Worker, list[_Task]] = {}
        for task in self._running.values():
            if task.index in self._recalled:
                free -= 1
            else:
                own.setdefault(task.worker, []).append(task)
        for worker, tasks in own.items():
            age = time.monotonic() - tasks[0].started
            if free <= 0 or age < _LEAST_SECONDS:
                return
            others = [seconds for other, seconds in self._longest.items() if other is not worker]
            if others and age > _LATE * statistics.median_high(others):
                self._slow.add(worker)
                self._recalled.update(task.index for task in tasks)
                self._errands.start(self._recall(worker, [task.key for task in tasks]))
                free -= len(tasks)

    async def _errand(self, task: _Task) -> Parcel | None:
        crew = self._crew
        result = await run(crew, task.worker, _call, self._function, task.item, key=task.key)
        parcel: Parcel | None = (await fetch(crew, [task.worker], [result]))[0]
        return parcel

    async def _recall(self, worker: Worker, keys: list[str]) -> None:
        with suppress(LostError):
            asking = self._crew.client.run(_mark, keys, workers=[worker.address])
            await while_present([worker], asking)


def _mark(keys: list[str], dask_worker: distributed.Worker) -> None:
    for task in filter(None, map(dask_worker.state.tasks.get, keys)):
        task.metadata[_RECALLED] = True


def _call(function: Parcel, item: Parcel) -> Parcel | None:
    """On a worker. None if the task stopped because it was called back."""
    worker = distributed.get_worker()
    task = worker.state.tasks[worker.get_current_task()]

    def unwanted() -> bool:
        return task.state == "cancelled" or _RECALLED in task.metadata

    try:
        with serial_blas():
            return None if unwanted() else Parcel(abandonable(unwanted, function.value, item.value))
    except InterruptedError:
        if unwanted():
            return None
        raise
