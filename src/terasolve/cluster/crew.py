"""The workers of a cluster as they come and go, and waiting that never outlasts them.

Dask's own calls may wait for ever on a worker that has died. So they run as coroutines on the
client's event loop, while the calling thread keeps asking the scheduler who is there.
"""

import asyncio
import concurrent.futures
import time
from collections.abc import Awaitable, Collection, Coroutine
from concurrent.futures import FIRST_COMPLETED, Future
from dataclasses import dataclass
from typing import Any, TypeVar

import dask.config
from dask.utils import parse_timedelta
from distributed import Client

from terasolve.cluster.progress import logger
from terasolve.cluster.versions import check_scheduler, worker_complaint
from terasolve.errors import InfrastructureError, TerasolveError

Result = TypeVar("Result")

_TIMEOUT_KEY = "terasolve.worker-timeout"
#: Batch queues and gateways take minutes to start a worker.
_DEFAULT_TIMEOUT = "30 minutes"
_SECONDS_BETWEEN_LOOKS = 0.25
#: A worker that is paused with nothing running has no memory to give back but what we placed.
_SECONDS_PAUSED = 10
#: Workers that have not answered by then join the work when they do.
_SECONDS_FOR_ALL = 60
#: Machines of one kind report limits that differ a little.
_NEARLY = 0.95
_NO_SCHEDULER = "The connection to the scheduler was lost."


class LostError(Exception):
    """A worker has gone, or data that was on one. The work can be done again."""


@dataclass(eq=False)
class Worker:
    """One stay of a worker in the crew."""

    address: str
    threads: int
    #: Its limit in bytes, or 0.
    memory: int
    #: What is wrong with its installation, once it has answered.
    complaint: asyncio.Future[str | None]
    gone: asyncio.Future[None]
    #: When it was last seen able to work.
    seen: float = 0.0


class Crew:
    """The workers that can be given work."""

    def __init__(self, client: Client) -> None:
        self.client, self._patience = client, _patience()
        #: How many workers have been lost, and how many tasks with or without them.
        self.losses = self.setbacks = 0
        #: The limit that the work is planned for. Workers with less are left out.
        self.memory = 0
        self._known: dict[str, Worker] = {}
        self._ready: list[Worker] = []
        self._left_out: dict[str, str] = {}
        self._looked = 0.0
        self._ask(check_scheduler(client))
        started = time.monotonic()
        self._look(wait=True)
        while len(self._ready) < len(self._known) and time.monotonic() < started + _SECONDS_FOR_ALL:
            self._look(wait=True)

    def present(self) -> list[Worker]:
        """At least one worker, in the order of their addresses."""
        if time.monotonic() - self._looked >= _SECONDS_BETWEEN_LOOKS:
            self._look()
        if not self._ready:
            self._wait_for_one()
        return self._ready

    def start(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        """Run a coroutine on the client's loop."""
        if self.client.status != "running":
            work.close()
            raise InfrastructureError(_NO_SCHEDULER)
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    def finished(self, started: Collection[Future[Result]]) -> set[Future[Result]]:
        """Those that have ended, after a short wait for one. Call `present` between waits."""
        done = concurrent.futures.wait(started, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED).done
        if any(isinstance(future.exception(), LostError) for future in done):
            self.setbacks += 1
            # The scheduler may hear of a death a moment after we do.
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return done

    def _wait_for_one(self) -> None:
        logger.warning("The cluster has no worker to use. Waiting %g s for one", self._patience)
        # An adaptive cluster starts workers only when it sees work.
        bait, deadline = self.start(self._bait()), time.monotonic() + self._patience
        try:
            while not self._ready:
                # One that has come is given the time to answer.
                if time.monotonic() >= deadline + _SECONDS_FOR_ALL * bool(self._known):
                    raise InfrastructureError(self._why_none())
                time.sleep(_SECONDS_BETWEEN_LOOKS)
                self._look(wait=True)
        finally:
            bait.cancel()

    async def _bait(self) -> None:
        await self.client.submit(int, pure=False).exception()

    def _why_none(self) -> str:
        causes = [f"{self.losses} worker(s) were lost"] if self.losses else []
        causes += [f"{address} {why}" for address, why in list(self._left_out.items())[:3]]
        return (
            f"The cluster has no workers to use{': ' if causes else ''}{'; '.join(causes)}. None "
            f"came within {self._patience:g} s, which is the Dask setting {_TIMEOUT_KEY}. Look at "
            "the workers' logs, scale the cluster up and run again."
        )

    def _look(self, *, wait: bool = False) -> None:
        self._ready = self._ask(self._roll_call(wait))
        self._looked = time.monotonic()
        for worker in self._ready:
            if complaint := worker.complaint.result():
                raise TerasolveError(complaint)

    def _ask(self, question: Coroutine[Any, Any, Result]) -> Result:
        answer = self.start(question)
        deadline = time.monotonic() + max(self._patience, _SECONDS_FOR_ALL)
        while not concurrent.futures.wait([answer], _SECONDS_BETWEEN_LOOKS).done:
            if self.client.status != "running" or time.monotonic() > deadline:
                raise InfrastructureError(_NO_SCHEDULER)
        try:
            return answer.result()
        except (OSError, RuntimeError, AttributeError, concurrent.futures.CancelledError) as error:
            raise InfrastructureError(_NO_SCHEDULER) from error

    async def _roll_call(self, wait: bool) -> list[Worker]:
        """``wait`` gives newcomers a moment to answer."""
        scheduler: Any = self.client.scheduler
        listed = (await scheduler.identity(n_workers=-1))["workers"]
        self._left_out = {a: why for a in listed if (why := self._unfit(a, listed[a]))}
        usable = listed.keys() - self._left_out.keys()
        for address in self._known.keys() - usable:
            self._known.pop(address).gone.set_result(None)
            self.losses += 1
            why = self._left_out.get(address, "was lost")
            logger.warning("The worker %s %s; the others take over its work", address, why)
        for address in usable - self._known.keys():
            self._known[address] = Worker(
                address,
                listed[address]["nthreads"],
                listed[address]["memory_limit"] or 0,
                asyncio.ensure_future(worker_complaint(self.client, address)),
                asyncio.get_running_loop().create_future(),
                time.monotonic(),
            )
        if wait and self._known:
            answers = [worker.complaint for worker in self._known.values()]
            await asyncio.wait(answers, timeout=_SECONDS_BETWEEN_LOOKS)
        return [worker for _, worker in sorted(self._known.items()) if worker.complaint.done()]

    def _unfit(self, address: str, about: dict[str, Any]) -> str | None:
        known, status = self._known.get(address), about["status"]
        if status not in ("init", "running", "paused"):
            return "is closing"
        if known is None and 0 < (about["memory_limit"] or 0) < _NEARLY * self.memory:
            return "has less memory than the work was planned for"
        if known and (
            status != "paused" or about["metrics"].get("task_counts", {}).get("executing")
        ):
            known.seen = time.monotonic()
        elif status == "paused" and (not known or time.monotonic() - known.seen > _SECONDS_PAUSED):
            return "is paused for lack of memory"
        return None


async def while_present(workers: Collection[Worker], call: Awaitable[Result]) -> Result:
    """The result of one of Dask's calls; `LostError` if it fails or one of the workers goes."""
    # It is never cancelled, since Dask shares one request between the calls that gather.
    task = asyncio.ensure_future(call)
    task.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
    either: list[asyncio.Future[Any]] = [task, *(worker.gone for worker in workers)]
    await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
    if not task.done() or task.cancelled():
        raise LostError("its worker went away")
    if error := task.exception():
        raise LostError(repr(error))
    return task.result()


def _patience() -> float:
    given = dask.config.get(_TIMEOUT_KEY, _DEFAULT_TIMEOUT)
    try:
        seconds = float(parse_timedelta(given))
    except (ValueError, KeyError, TypeError, IndexError, AttributeError):
        seconds = -1
    if not seconds >= 0:
        raise TerasolveError(f"{_TIMEOUT_KEY}={given!r} is not a time; write it as '10 minutes'.")
    return seconds
