"""Where a sketch's tall matrices live, and how its vectors go through the matrix."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

from terasolve.arrays import double_dtype
from terasolve.cluster.runner import Runner
from terasolve.lowrank.recut import unpacked
from terasolve.lowrank.sketch import PROBES
from terasolve.lowrank.tall import PANEL_BYTES, Workspace, equal_panels
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes, whole_registers
from terasolve.store.location import Location

#: Loaded blocks may take this share of the memory. The rest widens the batches of vectors.
_RESIDENT = 0.6
#: Up to this size tall matrices are quicker in the caller's memory than in a store.
_WORTH_TILES = 1 << 30
#: A copy of the matrix may be as large as this many n × l matrices for each pass that a round
#: would take without it, and never larger than `_LARGEST_COPY` of them.
_COPY_A_PASS = 2
_LARGEST_COPY = 64
#: A basis is no quicker for more vectors at a time.
_BATCH = 16


@dataclass(frozen=True)
class Columns:
    """How a matrix is taken by panels of columns."""

    runner: Runner
    #: The widest sketch that the plan is good for.
    width: int
    #: Columns in a panel, and the bytes of a panel that a thread may hold.
    panel: int
    room: int
    #: Vectors that go through a basis together.
    batch: int
    #: The bytes of the copy.
    copy: int


def sketch_width(rank: int, oversampling: int | None, most: int) -> int:
    # Whole cache lines of vectors multiply fastest.
    width = 16 * -(-(rank + max(16, rank // 2)) // 16)
    return min(most, width if oversampling is None else rank + oversampling)


def by_columns(
    operator: Operator, runner: Runner, width: int, widest: int, scratch: Location | None
) -> Columns | None:
    """The plan, if n × l matrices are too large for one pass and m × l ones are small.

    It is good for ``width`` vectors, and for as many more as fit, up to ``widest``.
    """
    (m, n), size, origin = operator.shape, operator.dtype.itemsize, operator._origin
    if scratch is None or m >= n:
        return None
    held = 2 * width * (m + n) * size <= runner.here.spare // 2
    each = operator._bytes_a_vector(runner)
    batches = math.ceil((width + PROBES) * max(each[r] / max(r.spare, 1) for r in each))
    if own := own_batch(operator, runner, width, scratch):
        batches = math.ceil(width / own)
    elif held and batches == 1:
        return None
    if origin.stays:
        runner = runner.here
    threads, half = runner.budget.threads, runner.spare // 2
    # Each thread has a sum, its next term and their total. The caller's QR is in double precision.
    fits = min(
        half // ((3 * threads + 2) * m * size),
        runner.here.spare // (6 * m * double_dtype(operator.dtype).itemsize),
    )
    widest, sketch = min(widest, fits - PROBES), widest * n * size
    copy = _copy_bytes(operator)
    if widest < width or copy is None or copy > min(_COPY_A_PASS * batches, _LARGEST_COPY) * sketch:
        return None
    if scratch.is_local and copy + 2 * width * n * size > _free_disk(Path(scratch.url)):
        return None
    # Half of a thread's share is for a panel's entries, and half for its vectors and their copy.
    room = (runner.spare - (3 * threads + 2) * m * (widest + PROBES) * size) // threads // 2
    vectors = min(room // 2, runner.budget.block, PANEL_BYTES) // ((widest + PROBES) * size)
    # Sparse panels differ in size. One that is too large to hold is read twice.
    whole = n if any(operator._bases) else int(0.8 * room * n / max(copy, 1))
    panel, batch = equal_panels(n, min(vectors, whole)), widest
    if any(operator._bases):
        pairs = zip(operator._blocks, operator._bases, strict=True)
        widths = {id(basis): block.shape[1] for block, basis in pairs}
        # A vector, its coefficients, and a copy of one of them for each basis that is merged.
        copies = 3 if len(widths) == 1 else 4
        most = runner.spare // (copies * max(n, sum(widths.values())) * size)
        if not most:
            return None
        batch = whole_registers(min(most, _BATCH, math.ceil(width / runner.workers)))
    return Columns(runner, widest, panel, room, batch, copy)


def _copy_bytes(operator: Operator) -> int | None:
    """The size of the re-cut matrix; None if it has no entries to copy."""
    blocks = [unpacked(block) for block in operator._blocks]
    return sum(block.nbytes for block in blocks if block) if all(blocks) else None


def _free_disk(path: Path) -> int:
    return shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free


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
    if scratch is None or runner.workers == 1 or origin.stays:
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
