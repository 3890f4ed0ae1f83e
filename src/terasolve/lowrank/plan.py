"""Where a sketch's tall matrices live, and how its vectors go through the matrix."""

import math

from terasolve.cluster.runner import Runner
from terasolve.lowrank.sketch import PROBES
from terasolve.lowrank.tall import Workspace
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes, whole_registers
from terasolve.store.location import Location

#: Loaded blocks may take this share of the memory. The rest widens the batches of vectors.
_RESIDENT = 0.6
#: Up to this size tall matrices are quicker in the caller's memory than in a store.
_WORTH_TILES = 1 << 30


def sketch_width(rank: int, oversampling: int | None, most: int) -> int:
    # Whole cache lines of vectors multiply fastest.
    width = 16 * -(-(rank + max(16, rank // 2)) // 16)
    return min(most, width if oversampling is None else rank + oversampling)


def passes_for(operator: Operator, runner: Runner, width: int, scratch: Location | None) -> Passes:
    """Keep fewer blocks loaded, if that lets the whole sketch go through in one pass."""
    if own_batch(operator, runner, width, scratch):
        return operator._passes(runner, resident=0)
    talls = 2 * width * sum(operator.shape) * operator.dtype.itemsize
    vectors = (width + PROBES) * operator._bytes_a_vector(runner)[runner]
    left = 1 - (vectors + (talls if runner is runner.here else 0)) / max(runner.spare, 1)
    return operator._passes(runner, resident=left if 0 < left < _RESIDENT else _RESIDENT)


def own_batch(operator: Operator, runner: Runner, width: int, scratch: Location | None) -> int:
    """The vectors that a worker takes through all rows by itself; 0 if dealing rows is quicker.

    Each way costs the bytes that its busiest link moves in a round.
    """
    origin, inside = operator._origin, runner.inside()
    if scratch is None or runner.workers == 1 or origin.in_memory or not origin.portable:
        return 0
    tall = width * operator.shape[1] * operator.dtype.itemsize
    fits = inside.spare // operator._bytes_a_vector(inside)[inside]
    if not fits or 2 * tall <= min(_WORTH_TILES, runner.here.spare // 2):
        return 0
    share = -(-width // runner.workers)
    batch = share if share <= fits else whole_registers(fits)
    reading = operator._nbytes
    if operator._store is not None:
        # A thread decodes about as many bytes as a link carries.
        reading = max(operator._store.nbytes, reading // runner.budget.threads)
    by_vectors = math.ceil(share / batch) * reading + 2 * tall / runner.workers
    return batch if by_vectors < tall * (5 + math.log2(runner.workers)) else 0


def workspaces(
    passes: Passes, runner: Runner, width: int, scratch: Location | None, own: int
) -> tuple[Workspace, Workspace]:
    """For m × l and n × l matrices. ``own`` is the result of `own_batch`."""
    here, spaces = runner.here, []
    # Each side has a matrix and its successor at any time.
    needs = [2 * height * width * passes.dtype.itemsize for height in passes.shape]
    room = here.spare // 2
    for side, height, need in zip(("data", "model"), passes.shape, needs, strict=True):
        stored = own > 0 or (sum(needs) > room and (need == max(needs) or need > room))
        if stored and scratch is None:
            what = f"A sketch of {width:,} vectors"
            raise here.budget.refuse(what, sum(needs), room, ", or give svd a store")
        space = Workspace(
            height, passes.dtype, runner, scratch / side if scratch and stored else None
        )
        space.held = 0 if stored else here.reserve(need, 1.0, space)
        spaces.append(space)
    spaces[0].batch = spaces[1].batch = own or passes.widest(width + PROBES, passes.dtype)
    return spaces[0], spaces[1]
