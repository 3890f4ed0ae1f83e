"""Running on a ``distributed`` cluster."""

import functools
import itertools
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import distributed
from distributed import Client, KilledWorker, get_worker
from distributed.client import ClosedClientError
from distributed.comm.core import CommClosedError

from terasolve.arrays import spans
from terasolve.cluster.memory import Budget, MemoryLike, parse_memory
from terasolve.cluster.parcel import Parcel
from terasolve.cluster.progress import Progress, logger, progress
from terasolve.cluster.runner import Item, LocalRunner, Part, Result, Runner, Workplace
from terasolve.cluster.threads import abandonable, serial_blas
from terasolve.cluster.versions import check_versions
from terasolve.errors import InfrastructureError, TerasolveError

#: Dask repeats a dead worker's tasks, but not data that we sent it. We send it again this often.
_ATTEMPTS = 4
#: Batch queues and gateways take minutes to start a first worker.
_SECONDS_FOR_A_WORKER = 1800


def choose_runner(client: Client | None = None, memory: MemoryLike = None) -> Runner:
    """The given client, else the active one, else this machine's cores."""
    if client is None:
        client = active_client()
    elif not isinstance(client, Client):
        raise TerasolveError(
            f"client must be a distributed.Client, not {type(client).__name__}. "
            "Pass Client(cluster) or Client(address)."
        )
    elif client.status != "running":
        raise TerasolveError(f"The client is {client.status}. Connect a new one.")
    return LocalRunner(memory) if client is None else DaskRunner(client, memory)


def active_client() -> Client | None:
    """The active client. Inside a task there is none: waiting on the cluster could deadlock."""
    try:
        get_worker()
    except ValueError:
        try:
            client: Client = distributed.default_client()
        except ValueError:
            return None
        return client if client.status == "running" else None
    return None


class DaskRunner(Runner):
    """A `fold` is one task a worker, however many blocks there are; a `map` is a bounded stream."""

    def __init__(self, client: Client, memory: MemoryLike = None) -> None:
        self._client, self._here = client, LocalRunner(memory)
        workers = self._wait_for_workers()
        self._addresses = sorted(workers)
        check_versions(client, self._addresses)
        self.workers = len(workers)
        # Going round the scheduler halves the copying, but workers elsewhere may be out of reach.
        local = all(worker["host"] in ("127.0.0.1", "localhost") for worker in workers.values())
        self._direct = (
            True if local and "127.0.0.1" in getattr(client.scheduler, "address", "") else None
        )
        limits = [worker["memory_limit"] for worker in workers.values() if worker["memory_limit"]]
        if memory is not None:
            limits.append(parse_memory(memory))
        threads = max(worker["nthreads"] for worker in workers.values())
        self.budget = Budget(min(limits, default=self._here.budget.total), threads)

    def _wait_for_workers(self) -> dict[str, Any]:
        if not self._client.nthreads():
            logger.warning("Waiting for the cluster's first worker")
            # An adaptive cluster starts workers only when it sees work.
            bait = self._client.submit(int, pure=False)
            try:
                bait.result(timeout=_SECONDS_FOR_A_WORKER)
            except TimeoutError:
                raise InfrastructureError("The cluster has no workers. Scale it up.") from None
        workers: dict[str, Any] = self._client.scheduler_info(n_workers=-1)["workers"]
        return workers

    @property
    def here(self) -> LocalRunner:
        return self._here

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        results: dict[int, Result] = {}
        with progress(label, len(items)) as shown:
            self._persevere(lambda: self._stream(function, items, results, shown))
        return [results[index] for index in range(len(items))]

    def _stream(
        self,
        function: Callable[[Item], Result],
        items: Sequence[Item],
        results: dict[int, Result],
        shown: Progress,
    ) -> None:
        """Fill in the missing results, with two tasks in flight for each thread."""
        waiting = (index for index in range(len(items)) if index not in results)
        # Were it on one worker only, the scheduler would send all the first tasks there.
        sent = self._send(function, everywhere=True)
        running: dict[Any, int] = {}
        finished = distributed.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for index in itertools.islice(waiting, count):
                future = self._client.submit(_call, sent, Parcel(items[index]), pure=False)
                running[future] = index
                finished.add(future)

        with self._cancelling(running):
            submit(2 * self.workers * self.budget.threads)
            for future in finished:
                results[running.pop(future)] = future.result().value
                shown.advance()
                submit(1)

    def place(self, shares: Sequence[Any]) -> Sequence[Any]:
        return [self._submit_to(index, _open, Parcel(share)) for index, share in enumerate(shares)]

    def fold(
        self,
        function: Callable[[Any, Any, Any, Workplace], Part],
        placed: Sequence[Any],
        common: Any,
        own: Sequence[Any],
        label: str,
        steps: int,
    ) -> Part:
        topic = f"terasolve-progress-{self._client.id}"
        name = uuid.uuid4().hex

        def attempt() -> Part:
            sent = self._send(common)
            parts = [
                self._submit_to(i, _run_share, function, share, sent, Parcel(own[i]), topic, name)
                for i, share in enumerate(placed)
            ]
            del sent
            with self._cancelling(parts):
                # Merging in pairs on the workers keeps what the client receives to two parts.
                while len(parts) > 2:
                    parts[:] = [
                        self._client.submit(_merge, *parts[pair], pure=False)
                        for pair in spans(len(parts), 2)
                    ]
                merged: Part = _merge(*self._client.gather(parts, direct=self._direct))
                return merged

        with progress(label, steps) as shown:

            def report(event: tuple[float, tuple[str, int]]) -> None:
                if event[1][0] == name:
                    shown.advance(event[1][1])

            self._client.subscribe_topic(topic, report)
            try:
                return self._persevere(attempt)
            finally:
                if self._client.status == "running":
                    self._client.unsubscribe_topic(topic)

    def _persevere(self, attempt: Callable[[], Result]) -> Result:
        for _ in range(_ATTEMPTS):
            try:
                return attempt()
            except KilledWorker as error:
                raise InfrastructureError(
                    "Workers died again and again on one task, most likely for lack of memory. "
                    "Set memory= to what a worker really has, or give the workers more."
                ) from error
            except (CancelledError, CommClosedError, ClosedClientError):
                if self._client.status != "running":
                    raise InfrastructureError("The connection to the scheduler was lost.") from None
                logger.warning("A worker was lost; repeating its work")
                self._wait_for_workers()
        raise InfrastructureError(f"The cluster lost or cancelled the work {_ATTEMPTS} times.")

    def _submit_to(self, worker: int, function: Callable[..., Any], *arguments: Any) -> Any:
        preferred = [self._addresses[worker]]
        return self._client.submit(
            function, *arguments, workers=preferred, allow_other_workers=True, pure=False
        )

    def _send(self, value: Any, *, everywhere: bool = False) -> Any:
        """Put a value on the cluster. Workers that need it fetch it once, from each other."""
        parcel = Parcel(value)
        try:
            return self._client.scatter(
                [parcel], hash=False, broadcast=everywhere, direct=self._direct
            )[0]
        except (OSError, KeyError, ValueError) as error:  # The worker that was to take it has gone.
            raise CancelledError from error

    @contextmanager
    def _cancelling(self, futures: Any) -> Iterator[None]:
        try:
            yield
        except BaseException:
            if self._client.status == "running":
                self._client.cancel(list(futures))
            raise


def _open(parcel: Parcel) -> Any:
    return parcel.value


def _call(function: Parcel, item: Parcel) -> Parcel:
    with serial_blas():
        return Parcel(abandonable(_cancellation(), function.value, item.value))


def _cancellation() -> Callable[[], bool]:
    """Says, from any thread, whether the task that is running on this one has been cancelled."""
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    return lambda: task.state == "cancelled"


def _merge(*parts: Any) -> Any:
    return functools.reduce(lambda earlier, later: earlier.merged(later), parts)


def _run_share(
    function: Callable[[Any, Any, Any, Workplace], Any],
    share: Any,
    common: Parcel,
    own: Parcel,
    topic: str,
    name: str,
) -> Any:
    worker, cancelled = get_worker(), _cancellation()
    lock, unreported, reported_at = threading.Lock(), 0, time.monotonic()

    def tick() -> None:
        nonlocal unreported, reported_at
        if cancelled():
            raise InterruptedError("The pass was cancelled.")
        with lock:
            unreported += 1
            if time.monotonic() - reported_at > 0.5:
                worker.log_event(topic, (name, unreported))
                unreported, reported_at = 0, time.monotonic()

    with serial_blas():
        return function(share, common.value, own.value, Workplace(worker.state.nthreads, tick))
