"""The randomized SVD from start to end: at a rank, or growing to a tolerance."""

import numpy as np

from terasolve.cluster.runner import Runner
from terasolve.errors import warn
from terasolve.lowrank.by_vectors import ByVectors
from terasolve.lowrank.output import triplets_of, truncate
from terasolve.lowrank.panels import Panels
from terasolve.lowrank.plan import own_batch, passes_for, sketch_width, workspaces
from terasolve.lowrank.resume import SavedSketch
from terasolve.lowrank.sketch import Factors, Sketch
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.store.manifest import Draft

#: The rank that a search for ``tol`` tries first. It doubles from there.
_FIRST_RANK = 16


def factorise(
    operator: Operator,
    runner: Runner,
    draft: Draft | None,
    rank: int | None,
    tol: float | None = None,
    seed: int = 0,
    oversampling: int | None = None,
    power_iterations: int | None = None,
    start: LowRank | None = None,
    key: str | None = None,
    *,
    from_left: bool = False,
) -> LowRank:
    """`svd` for arguments that have been checked. ``key`` names the matrix and the options.

    ``from_left`` is the sketch of RPS (Hogue, 2020, Algorithm 12): Sᴴ A Aᴴ A, 5 % oversampled.
    """
    if from_left and rank is not None:
        oversampling, power_iterations = 4 + rank // 20, 0
    most = min(operator.shape)
    scratch = draft.location / "scratch" if draft else None
    first = sketch_width(rank or _FIRST_RANK, oversampling, most)
    passes = passes_for(operator, runner, first, scratch)
    options = {"rank": rank, "tol": tol, "seed": seed, "key": key}
    sketch = Sketch(passes, seed)
    saved = SavedSketch(draft.root, key) if draft and key else None

    def run(rank: int, power_iterations: int | None, earlier: Factors | None) -> Factors:
        width, X, made = sketch_width(rank, oversampling, most), None, 0
        if earlier is not None:
            X = sketch.model.times(earlier.right, earlier.to_V[:, :width])
            earlier.left.release()
            earlier.right.release()
            del sketch.data, sketch.model
        own = own_batch(operator, runner, width, scratch)
        sketch.data, sketch.model = workspaces(passes, runner, width, scratch, own)
        sketch.by_vectors = ByVectors(operator, runner, own) if own else None
        if earlier is None and saved is not None:
            X, made = saved.restore(sketch)
        if X is None and start is not None:
            V = Panels(start._right._blocks, operator.dtype)
            X, made = (
                sketch.model.times(V, np.eye(start.rank)[:, :width]),
                int(power_iterations is None),
            )
        if from_left:
            X = sketch.from_left(width)
        between = None if saved is None else lambda X, rounds: saved.offer(sketch, X, rank, rounds)
        return sketch.factor(rank, width, power_iterations, X, made, between)

    limit = rank or most

    def finish(factors: Factors, rank: int) -> LowRank:
        found, spaces = triplets_of(sketch, factors), (sketch.data, sketch.model)
        return truncate(operator, found, spaces, rank, passes.count, draft, options)

    if tol is None:
        return finish(run(limit, power_iterations, None), limit)
    tried, factors, settled = (
        min((saved and saved.rank) or (start.rank if start else _FIRST_RANK), limit),
        None,
        False,
    )
    while True:
        # While the sketch grows, each pass is also a power iteration for its older columns.
        factors = run(tried, power_iterations if settled else 0, factors)
        enough = np.flatnonzero(sketch.errors(factors)[0][1 : limit + 1] <= tol)
        if settled and (enough.size or tried == limit):
            break
        settled = bool(enough.size) or tried == limit
        tried = int(enough[0]) + 1 if enough.size else min(2 * tried, limit)
    S = finish(factors, int(enough[0]) + 1 if enough.size else limit)
    if S.error > tol:
        warn(f"At rank {S.rank:,} the error is {S.error:.2g}, still above tol={tol:g}.")
    return S
