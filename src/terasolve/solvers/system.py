"""A statement with a matrix, and the loop that lets several iterations share each pass."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.operators.passes import Passes
from terasolve.solvers.statement import Statement

Result = TypeVar("Result")
#: An iteration yields z and an offset, either of which may be None for zero. It is sent back
#: r = K z − offset and Kᴴ r.
Steps: TypeAlias = Generator[tuple[Array | None, Array | None], tuple[Array, Array], Result]


class System(ABC):
    """K and d."""

    statement: Statement
    #: The length of z.
    columns: int

    def __init__(self, statement: Statement, columns: int) -> None:
        self.statement, self.columns = statement, columns
        self._running: list[Running[Any]] = []
        self._start: tuple[Array, Array] | None = None

    @abstractmethod
    def apply(self, z: Array, offset: Array | None) -> tuple[Array, Array]:
        """r = K z − offset, and Kᴴ r."""

    # Not a cached_property, whose lock in Python 3.11 would stop solves that share their passes.
    @property
    def start(self) -> tuple[Array, Array]:
        """d and Kᴴ d."""
        self._start = self._start or self._find_start()
        return self._start

    def _find_start(self) -> tuple[Array, Array]:
        r, back = self.apply(self.zeros(), self.statement.b * self.statement.precision)
        return -r, -back

    def zeros(self) -> Array:
        """z = 0."""
        return np.zeros((self.columns, 1), self.statement.dtype)

    def begin(self, steps: Steps[Result]) -> "Running[Result]":
        """Start an iteration. It advances with every `step`, along with the others."""
        running = Running(steps)
        self._running.append(running)
        return running

    def step(self) -> None:
        """One pass, for all iterations that are under way."""
        waiting = self._running = [each for each in self._running if each.request is not None]
        if not waiting:
            return
        requests = [each.request for each in waiting if each.request is not None]
        z = _side_by_side([z for z, _ in requests], self.zeros)
        offset = None
        if any(given is not None for _, given in requests):
            offset = _side_by_side([given for _, given in requests], lambda: 0 * self.statement.b)
        r, back = self.apply(z, offset)
        for column, each in enumerate(list(waiting)):
            each.advance(tuple(np.ascontiguousarray(v[:, column : column + 1]) for v in (r, back)))

    def finish(self, running: "Running[Result]") -> Result:
        while running.request is not None:
            self.step()
        return running.result

    def run(self, steps: Steps[Result]) -> Result:
        return self.finish(self.begin(steps))


class Running(Generic[Result]):
    """An iteration under way: what it needs next, or its result."""

    result: Result

    def __init__(self, steps: Steps[Result]) -> None:
        self._steps = steps
        self.request: tuple[Array | None, Array | None] | None = None
        self.advance(None)

    def advance(self, answer: Any) -> None:
        try:
            self.request = self._steps.send(answer)
        except StopIteration as stop:
            self.request, self.result = None, stop.value

    def stop(self) -> None:
        self.request = None


class MatrixSystem(System):
    """K from an operator in the user's units. Each product is a pass over it."""

    def __init__(self, passes: Passes, statement: Statement) -> None:
        super().__init__(statement, passes.shape[1])
        self.passes = passes
        passes.widest(1, statement.dtype)

    def apply(self, z: Array, offset: Array | None) -> tuple[Array, Array]:
        return self.on_model(z / self.statement.weights, offset)

    def on_model(self, x: Array, offset: Array | None) -> tuple[Array, Array]:
        """Like `apply`, for x itself."""
        s, count = self.statement, x.shape[1]
        batches = spans(count, self.passes.widest(count, s.dtype) if count > 1 else 1)
        parts = [
            self.passes.fused(
                x[:, b], scale=s.precision, offset=None if offset is None else offset[:, b]
            )
            for b in batches
        ]
        r, back = parts[0] if len(parts) == 1 else map(np.hstack, zip(*parts, strict=True))
        back /= s.weights
        return r, back

    def misfit(self, z: Array) -> tuple[Array, Array]:
        """d − K z and Kᴴ of it, in one pass even if d is not known yet."""
        s = self.statement
        r, back = self.on_model(s.model(z), s.b * s.precision)
        return -r, -back

    def _find_start(self) -> tuple[Array, Array]:
        return self.misfit(self.zeros())


def _side_by_side(columns: list[Array | None], zeros: Any) -> Array:
    filled = [zeros() if column is None else column for column in columns]
    return filled[0] if len(filled) == 1 else np.hstack(filled)
