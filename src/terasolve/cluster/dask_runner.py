"""Running on a ``distributed`` cluster."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import distributed
from distributed import Client, get_worker

from terasolve.cluster.crew import Crew, Worker
from terasolve.cluster.deal import Deal, pieces
from terasolve.cluster.errands import Placement
from terasolve.cluster.folding import Folding, Step
from terasolve.cluster.mapping import Mapping
from terasolve.cluster.memory import Budget, MemoryLike, parse_memory
from terasolve.cluster.progress import progress
from terasolve.cluster.runner import Item, LocalRunner, Part, Result, Runner
from terasolve.errors import TerasolveError


def choose_runner(client: Client | None = None, memory: MemoryLike = None) -> Runner:
    """The given client, else the active one, else this machine's cores."""
    if client is None:
        client = active_client()
    elif not isinstance(client, Client):
        raise TerasolveError(
            f"client must be a distributed.Client, not {type(client).__name__}. "
            "Pass Client(cluster) or Client(address)."
        )
    if client is None:
        return LocalRunner(memory)
    if client.asynchronous:
        raise TerasolveError(
            "The Dask client is asynchronous, and waiting for it here would block its event loop. "
            "Use a Client without asynchronous=True, or call terasolve through asyncio.to_thread."
        )
    if client.status != "running":
        raise TerasolveError(f"The client is {client.status}. Connect a new one.")
    return DaskRunner(client, memory)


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
    """A sum is about one task a worker, however many blocks there are; a `map` is a stream.

    The budget is that of the workers at the start. ``workers`` follows their number.
    """

    def __init__(self, client: Client, memory: MemoryLike = None) -> None:
        super().__init__()
        self._client, self._here, self._crew = client, LocalRunner(memory), Crew(client)
        workers = self._present()
        limits = [worker.memory for worker in workers if worker.memory]
        if memory is not None:
            limits.append(parse_memory(memory))
        threads = max(worker.threads for worker in workers)
        self.budget = Budget(min(limits, default=self._here.budget.total), threads)
        self._crew.memory = self.budget.total

    @property
    def here(self) -> LocalRunner:
        return self._here

    def count_workers(self) -> int:
        return len(self._present())

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str
    ) -> list[Result]:
        with progress(label, len(items)) as shown:
            return Mapping(self._crew, function, items, self.budget.threads).results(shown)

    def place(self, shares: Sequence[Any]) -> Sequence[Any]:
        distinct = {id(share): share for share in shares}
        placed = {key: Placement(share) for key, share in distinct.items()}
        return [placed[id(share)] for share in shares]

    def spread(
        self,
        function: Callable[..., Part],
        deal: Deal[Any],
        common: Any,
        arguments: Callable[[slice, slice], Sequence[Any]],
        label: str,
        steps: int,
    ) -> Part:
        hands = deal.hands(self._present())
        queues = {worker: pieces(hand, deal.stride) for worker, hand in hands.items()}

        def given(span: slice, worker: Worker) -> Sequence[Any]:
            return arguments(span, hands.get(worker, slice(0, 0)))

        with self._reporting(function, label, steps) as step:
            folding = Folding(self._crew, step, common, queues, given)
            merged: Part = folding.result()
        done = {worker: sum(map(deal.size, own)) for worker, own in folding.done.items()}
        deal.record(done, folding.seconds)
        return merged

    def _present(self) -> list[Worker]:
        workers = self._crew.present()
        self.workers = len(workers)
        return workers

    @contextmanager
    def _reporting(self, function: Callable[..., Any], label: str, steps: int) -> Iterator[Step]:
        """Show the steps that the workers report."""
        topic = f"terasolve-progress-{self._client.id}"
        step = Step(function, self.budget.threads, topic, uuid.uuid4().hex)
        with progress(label, steps) as shown:

            def report(event: tuple[float, tuple[str, int]]) -> None:
                if event[1][0] == step.name:
                    shown.advance(event[1][1])

            if self._client.status == "running":
                self._client.subscribe_topic(topic, report)
            try:
                yield step
            finally:
                if self._client.status == "running":
                    self._client.unsubscribe_topic(topic)
