"""A round of the sketch with its vectors dealt out to the workers, in place of the rows.

Dealing out rows sends every vector to every worker and back, through the caller. When the vectors
outweigh the matrix, it is cheaper for each worker to read all of the matrix for a few of them. It
takes those from the store and puts their products there, so the caller handles none.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from terasolve.arrays import spans
from terasolve.cluster.runner import LocalRunner, Runner, Workplace
from terasolve.lowrank.tall import Held, Tall, Tiled, put
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes


class ByVectors:
    """One matrix, ready on every worker to take whole batches of vectors."""

    def __init__(self, operator: Operator, runner: Runner, batch: int) -> None:
        self._runner, self._blocks, self.batch = runner, len(operator._blocks), batch
        (self._reader,) = runner.place([_Reader(operator, runner.inside(), batch)])

    def fused(self, X: Tall, Y: Held | Tiled, Z: Held | Tiled, scale: float) -> int:
        """Y = scale · A X and Z = scale · Aᴴ Y. Returns the passes made."""
        return self._run(_Job(X, Y, Z, scale))

    def adjoint(self, Y: Tall, Z: Held | Tiled) -> int:
        """Z = Aᴴ Y."""
        return self._run(_Job(Y, None, Z, 1.0))

    def _run(self, job: "_Job") -> int:
        batches = spans(job.given.shape[1], self.batch)
        steps = len(batches) * self._blocks
        return self._runner.share_out(_work, job, self._reader, batches, "pass", steps, 1).passes


@dataclass(frozen=True)
class _Job:
    given: Tall
    Y: Held | Tiled | None
    Z: Held | Tiled
    scale: float


@dataclass(frozen=True)
class Done:
    """How many batches a worker has taken."""

    passes: int

    def merged(self, later: "Done") -> "Done":
        return Done(self.passes + later.passes)


@dataclass
class _Reader:
    operator: Operator
    runner: LocalRunner
    batch: int

    @functools.cached_property
    def passes(self) -> Passes:
        """Blocks stay loaded from round to round in the memory that the vectors leave."""
        each = self.operator._bytes_a_vector(self.runner)[self.runner]
        left = 1 - self.batch * each / self.runner.spare
        return self.operator._passes(self.runner, resident=max(left, 0))


def _work(job: _Job, reader: _Reader, batches: Sequence[slice], workplace: Workplace) -> Done:
    reader.runner.workplace = workplace
    for batch in batches:
        if job.Y is None:
            put(job.Z, batch, reader.passes.adjoint(job.given.columns(batch)))
            continue
        y, z = reader.passes.fused(job.given.columns(batch), scale=job.scale)
        put(job.Y, batch, y)
        put(job.Z, batch, z)
        del y, z
    return Done(len(batches))
