"""Getting a task and its data to one worker, and its result back.

Every task is tied to its worker. Dask would hand a dead worker's tasks to any other, whatever that
holds already. The coroutines here run on the client's loop, and raise `LostError` in that case.
"""

import asyncio
import concurrent.futures
import functools
import sys
import weakref
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from distributed import Future, KilledWorker, LocalCluster
from distributed.client import ClosedClientError

from terasolve.cluster.crew import Crew, LostError, Worker, while_present
from terasolve.cluster.parcel import Parcel
from terasolve.errors import InfrastructureError

#: A result that is, or will be, on a worker.
Held: TypeAlias = "Future[Any]"

#: Anything larger is sent by itself. Inside a task, the scheduler would unpickle it and keep it.
_INLINE_BYTES = 128 << 10
#: So many losses on the same piece of work are no accident.
_ATTEMPTS = 8


class Shipment:
    """A value that is sent once. Other workers that need it fetch it from each other.

    One that is for a ``single`` task is not kept here after that.
    """

    def __init__(self, value: Any, *, single: bool = False) -> None:
        self._parcel: Parcel | None = Parcel(value)
        self._single, self._nbytes = single, sys.getsizeof(self._parcel)
        self._sent: tuple[int, Worker, asyncio.Future[Any]] | None = None

    @property
    def held(self) -> int:
        """The bytes that wait here to be sent by themselves."""
        return self._nbytes if self._parcel and self._nbytes > _INLINE_BYTES else 0

    async def on(self, crew: Crew, worker: Worker) -> Any:
        """What stands for the value among the arguments of a task: it arrives as a `Parcel`."""
        if self._nbytes <= _INLINE_BYTES:
            return self._parcel
        # Any loss may have taken the only copy.
        if self._sent is None or self._sent[0] != crew.losses + crew.setbacks:
            sending = crew.client.scatter(
                [self._parcel], workers=[worker.address], hash=False, direct=_direct(crew)
            )
            self._sent = crew.losses + crew.setbacks, worker, asyncio.ensure_future(sending)
        _, first, sending = self._sent
        (sent,) = await while_present([first, worker], sending)
        if self._single:
            self._parcel = self._sent = None
        return sent

    def withdraw(self) -> None:
        """Free the workers' copies, until it is needed again."""
        self._sent = None


class Placement:
    """An object of which each worker that uses it has one copy, which it may change."""

    def __init__(self, value: Any) -> None:
        self._shipment = Shipment(value)
        self.copies: dict[Worker, Held] = {}

    async def on(self, crew: Crew, worker: Worker) -> Held:
        self.copies = {w: copy for w, copy in self.copies.items() if intact(w, copy)}
        if worker not in self.copies:
            copy = await run(crew, worker, Parcel.opened, self._shipment)
            self.copies[worker] = copy
            # A worker that is paused can go on only once its copies are dropped.
            worker.gone.add_done_callback(functools.partial(_drop, weakref.ref(self), worker))
        return self.copies[worker]


def _drop(placed: "weakref.ref[Placement]", worker: Worker, _: object) -> None:
    if placement := placed():
        placement.copies.pop(worker, None)


def intact(worker: Worker, result: Held) -> bool:
    return not worker.gone.done() and result.status == "finished"


async def run(
    crew: Crew, worker: Worker, function: Callable[..., Any], *arguments: Any, **options: Any
) -> Held:
    """Run a task to its end. The result stays on the worker, and the task's own error is raised."""
    ready = [
        await given.on(crew, worker) if isinstance(given, Shipment | Placement) else given
        for given in arguments
    ]
    return await ended([worker], submit(crew, worker, function, *ready, **options))


def submit(
    crew: Crew, worker: Worker, function: Callable[..., Any], *arguments: Any, **options: Any
) -> Held:
    try:
        task: Held = crew.client.submit(
            function, *arguments, workers=[worker.address], pure=False, **options
        )
    except (CancelledError, ClosedClientError) as error:
        raise LostError(repr(error)) from None
    return task


async def ended(workers: Sequence[Worker], task: Held) -> Held:
    """Wait for a task that needs these workers. It is cancelled if the waiting ends otherwise."""
    try:
        error = await while_present(workers, task.exception())
        if isinstance(error, KilledWorker) or task.cancelled():
            raise LostError("the cluster cancelled it")
        if error is not None:
            raise error
    except BaseException:
        task.release()
        raise
    return task


async def fetch(crew: Crew, workers: Sequence[Worker], results: Sequence[Held]) -> list[Any]:
    """Bring results from these workers to the caller."""
    try:
        values: list[Any] = await while_present(
            workers, crew.client.gather(list(results), direct=_direct(crew))
        )
    except BaseException:
        for result in results:
            result.release()
        raise
    return values


def _direct(crew: Crew) -> bool:
    """Going round the scheduler halves the copying, but needs a route to every worker.

    Addresses do not tell: through a tunnel, a cluster far away is at 127.0.0.1 too.
    """
    chosen = crew.client.direct_to_workers
    return isinstance(crew.client.cluster, LocalCluster) if chosen is None else bool(chosen)


class Errands:
    """Coroutines that end together. Each enlists itself, so that no interrupt leaves one out."""

    def __init__(self, crew: Crew) -> None:
        self._crew, self._over = crew, False
        self._running: set[Any] = set()

    def start(self, work: Coroutine[Any, Any, Any]) -> concurrent.futures.Future[Any]:
        return self._crew.start(self._enlisted(work))

    def cancel(self) -> None:
        self._over = True
        for task in self._running.copy():
            with suppress(RuntimeError):  # The loop has closed with its client.
                task.get_loop().call_soon_threadsafe(task.cancel)

    async def _enlisted(self, work: Coroutine[Any, Any, Any]) -> Any:
        self._running.add(asyncio.current_task())
        try:
            return work.close() if self._over else await work
        finally:
            self._running.discard(asyncio.current_task())


class Attempts:
    """How often each item has been under way when its work was lost."""

    def __init__(self, items: int) -> None:
        self._lost = np.zeros(items, int)

    def lost(self, items: slice | int, errand: concurrent.futures.Future[Any]) -> bool:
        """Whether an errand that has ended must be repeated."""
        # Raising it would tie the caller's frames, and so the loaded blocks, into a cycle.
        if not isinstance(error := errand.exception(), LostError):
            return False
        self._lost[items] += 1
        if np.max(self._lost[items]) >= _ATTEMPTS:
            raise InfrastructureError(
                f"One task was lost {_ATTEMPTS} times, the last because {error}. If workers die "
                "again and again, it is most likely for lack of memory. Set memory= to what a "
                "worker really has, or give the workers more."
            )
        return True
