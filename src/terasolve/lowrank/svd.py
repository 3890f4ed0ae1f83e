"""`svd`: the leading singular values and vectors of any operator, in a few passes."""

import functools
import zlib
from contextlib import ExitStack

import numpy as np
from distributed import Client

from terasolve import checks
from terasolve.arrays import Array, spans
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.lowrank.sketch import PROBES, Sketch
from terasolve.lowrank.tall import Tall, Workspace, product
from terasolve.operators.lowrank import KIND, LowRank
from terasolve.operators.passes import Passes
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.operators.writing import output_location
from terasolve.store.chunks import METADATA, Json, Layout, chunk_name
from terasolve.store.location import Location, PathLike, StorageOptions
from terasolve.store.manifest import Draft, drafting


def svd(
    A: MatrixLike,
    store: PathLike | None = None,
    *,
    rank: int,
    seed: int = 0,
    oversampling: int | None = None,
    power_iterations: int | None = None,
    storage_options: StorageOptions = None,
    client: Client | None = None,
    memory: MemoryLike = None,
) -> LowRank:
    """The truncated singular value decomposition, by a randomized sketch.

    Parameters
    ----------
    A : operator or matrix
    store : path or URL, optional
        Where U and V go, in panels. Without it they stay in this process's memory.
    rank : int
        The number of singular values.
    seed : int
        The same seed gives the same result, to rounding, on any number of workers.
    oversampling : int, optional
        Vectors in the sketch beyond ``rank``. The default is about half of it, and at least 16.
    power_iterations : int, optional
        Passes after the first. By default they go on until the singular values have settled to
        a few percent, which takes three passes in all on a typical sensitivity matrix.
    storage_options, client, memory
        As in `compress`.

    Returns
    -------
    LowRank
        An operator with ``U``, ``s``, ``Vt`` and its measured ``error``.

    Examples
    --------
    >>> S = svd(np.diag([3.0, 2.0, 1.0]), rank=2)
    >>> S.s.round(10)
    array([3., 2.])
    """
    operator = as_operator(A)
    most = min(operator.shape)
    if checks.integer("rank", rank) > most:
        m, n = operator.shape
        raise TerasolveError(
            f"rank={rank} is more than a {m:,} x {n:,} matrix has: at most {most:,}."
        )
    checks.integer("seed", seed, least=0)
    if power_iterations is not None:
        checks.integer("power_iterations", power_iterations, least=0)
    # Whole cache lines of vectors multiply fastest.
    extra = (
        16 * -(-(rank + max(16, rank // 2)) // 16) - rank if oversampling is None else oversampling
    )
    width = min(most, rank + checks.integer("oversampling", extra, least=0))
    runner = choose_runner(client, memory)
    with ExitStack() as stack:
        draft = None
        if store is not None:
            root = output_location(store, storage_options, operator)
            draft = stack.enter_context(drafting(root, KIND, operator._origin.locations))
        passes = operator._passes(runner)
        data, model = _workspaces(passes, runner, width, draft)
        sketch = Sketch(passes, data, model, seed)
        factors = sketch.factor(rank, width, power_iterations)
        errors, seen = sketch.errors(factors)
        # A pair of singular vectors has a free sign or phase. Tying it to a probe makes it repeat.
        phases = np.where(seen == 0, 1, seen / np.abs(np.where(seen == 0, 1, seen)))[:rank]
        to_U, to_V = factors.to_U[:, :rank] * phases, factors.to_V[:, :rank] * phases
        s = factors.s[:rank]
        facts: Json = {"error": float(errors[rank]), "passes": passes.count}
        if draft is None:
            U = data.times(factors.left, to_U).rows(slice(0, data.height))
            V = model.times(factors.right, to_V).rows(slice(0, model.height))
            return LowRank.held(U, s, V, operator.grid, facts)
        facts["U"] = _write_factor(factors.left, to_U, data, draft, "U")
        facts["V"] = _write_factor(factors.right, to_V, model, draft, "V")
        (draft.location / "scratch").remove()
        facts |= {"shape": operator.shape, "dtype": operator.dtype.name}
        facts["options"] = {"rank": int(rank), "seed": int(seed)}
        nbytes = facts["U"]["bytes"] + facts["V"]["bytes"]
        return LowRank.stored(draft.commit(facts, operator.grid, {"s": s}, nbytes))


def _workspaces(
    passes: Passes, runner: Runner, width: int, draft: Draft | None
) -> tuple[Workspace, Workspace]:
    """Decide how many columns go through a pass at once, and where tall matrices live."""
    batch = passes.widest(width + PROBES, passes.dtype)
    budget, spaces = runner.here.budget, []
    # Each side has a matrix and its successor at any time.
    needs = [2 * height * width * passes.dtype.itemsize for height in passes.shape]
    for side, height, need in zip(("data", "model"), passes.shape, needs, strict=True):
        scratch = None
        if sum(needs) > budget.resident and (need == max(needs) or need > budget.resident):
            if draft is None:
                what = f"A sketch of {width:,} vectors"
                raise budget.refuse(what, sum(needs), budget.resident, ", or give svd a store")
            scratch = draft.location / "scratch" / side
        spaces.append(Workspace(height, passes.dtype, runner, batch, scratch))
    return spaces[0], spaces[1]


def _write_factor(tall: Tall, small: Array, space: Workspace, draft: Draft, name: str) -> Json:
    """Store tall · small in panels. Returns the manifest's entry."""
    shape = tall.shape[0], small.shape[1]
    # Equal panels, since Zarr pads a short last one.
    count = -(-shape[0] // space.panel_rows(tall.shape[1]))
    layout = Layout(shape, (-(-shape[0] // count), shape[1]), tall.dtype.name, None)
    location = draft.location / name
    location.write_all({METADATA: layout.metadata()})
    write = functools.partial(_write_panel, tall, small, location, layout)
    checksums = space.over_panels(write, spans(shape[0], layout.chunks[0]))
    nbytes = len(checksums) * layout.chunks[0] * shape[1] * tall.dtype.itemsize
    return {
        "path": f"{draft.name}/{name}",
        "shape": shape,
        "chunks": layout.chunks,
        "crc32": checksums,
        "bytes": nbytes + len(layout.metadata()),
    }


def _write_panel(tall: Tall, small: Array, location: Location, layout: Layout, rows: slice) -> int:
    stored = layout.encode(product(tall, small, rows))
    location.write_all({chunk_name(rows.start // layout.chunks[0], 0): stored})
    return zlib.crc32(stored)
