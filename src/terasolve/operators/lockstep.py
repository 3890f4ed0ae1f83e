"""Several solves that share their passes.

Each runs on a thread of its own, but only one at a time, until it needs a product. When all are
waiting, the caller makes one pass for them together. So every method shares passes unchanged.
"""

import contextvars
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from terasolve.arrays import Array, DType, spans
from terasolve.cluster.progress import progress, unseen
from terasolve.operators.passes import Passes, Scale

Result = TypeVar("Result")

_current = threading.local()


@dataclass(frozen=True)
class _Product:
    """A fused product that a solve is waiting for."""

    passes: Passes
    x: Array
    scale: Scale
    offset: Array | None


class Shared(Passes):
    """Stands in for a matrix's passes, within `in_lockstep`."""

    def __init__(self, passes: Passes) -> None:
        self._passes, self.shape, self.dtype = passes, passes.shape, passes.dtype
        self.share_bytes, self.resident = passes.share_bytes, passes.resident

    def widest(self, vectors: int, dtype: DType) -> int:
        return self._passes.widest(vectors, dtype)

    def forward(self, x: Array, *, scale: Scale = None) -> Array:
        return self.fused(x, scale=scale)[0]

    def adjoint(self, y: Array) -> Array:
        return self.fused(np.zeros((self.shape[1], y.shape[1]), y.dtype), offset=-y)[1]

    def fused(
        self, x: Array, *, scale: Scale = None, offset: Array | None = None
    ) -> tuple[Array, Array]:
        answer: tuple[Array, Array] = _current.turn.wait_for(
            _Product(self._passes, x, scale, offset)
        )
        return answer


class _Turn(Generic[Result]):
    """One solve. ``needed`` is None once it has ended."""

    result: Result

    def __init__(self, work: Callable[[], Result]) -> None:
        self.needed: _Product | None = None
        self._mail: Any = None
        self._go, self._stopped = threading.Semaphore(0), threading.Semaphore(0)
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._run, work), daemon=True).start()

    def _run(self, work: Callable[[], Result]) -> None:
        _current.turn = self
        try:
            self._receive()
            with unseen():
                self.result = work()
        except BaseException as error:
            self._mail = error
        self.needed = None
        self._stopped.release()

    def _receive(self) -> Any:
        self._go.acquire()
        if isinstance(self._mail, BaseException):
            raise self._mail
        mail, self._mail = self._mail, None
        return mail

    def wait_for(self, product: _Product) -> Any:
        self.needed = product
        self._stopped.release()
        return self._receive()

    def resume(self, answer: object) -> None:
        self._mail = answer
        self._go.release()
        self._stopped.acquire()
        if isinstance(self._mail, BaseException):
            raise self._mail

    def abandon(self) -> None:
        self._mail = InterruptedError("The solve was cancelled.")
        self._go.release()


def in_lockstep(works: Sequence[Callable[[], Result]], cheap: Passes) -> list[Result]:
    """Passes over any other matrix wait until nobody needs one over ``cheap``."""
    turns = [_Turn(work) for work in works]
    try:
        for turn in turns:
            turn.resume(None)
        with progress("solve") as shown:
            while waiting := [(turn, turn.needed) for turn in turns if turn.needed is not None]:
                served = [pair for pair in waiting if pair[1].passes is cheap] or waiting
                answers = _together([product for _, product in served])
                for (turn, _), answer in zip(served, answers, strict=True):
                    turn.resume(answer)
                shown.advance(note=f"{len(waiting)} of {len(turns)} under way")
    finally:
        for turn in turns:
            turn.abandon()
    return [turn.result for turn in turns]


def _together(products: Sequence[_Product]) -> list[tuple[Array, Array]]:
    passes, x = products[0].passes, np.hstack([product.x for product in products])

    def joined(name: str, default: float) -> Array:
        given = [default if (v := getattr(product, name)) is None else v for product in products]
        shapes = [(passes.shape[0], product.x.shape[1]) for product in products]
        return np.hstack(list(map(np.broadcast_to, given, shapes)))

    scale, offset = joined("scale", 1.0), joined("offset", 0.0)
    batches = spans(x.shape[1], passes.widest(x.shape[1], x.dtype))
    parts = [passes.fused(x[:, b], scale=scale[:, b], offset=offset[:, b]) for b in batches]
    ends = np.cumsum([product.x.shape[1] for product in products])[:-1]
    r, back = (np.split(np.hstack(side), ends, axis=1) for side in zip(*parts, strict=True))
    return [(first.copy(), second.copy()) for first, second in zip(r, back, strict=True)]
