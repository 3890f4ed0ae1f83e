"""The randomized SVD from start to end: at a rank, or growing to a tolerance."""

import functools
from dataclasses import dataclass, field

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.runner import Runner
from terasolve.errors import warn
from terasolve.lowrank.by_columns import ByColumns
from terasolve.lowrank.by_vectors import ByVectors
from terasolve.lowrank.output import triplets_of, truncate
from terasolve.lowrank.panels import Panels
from terasolve.lowrank.plan import by_columns, own_batch, passes_for, sketch_width, workspaces
from terasolve.lowrank.resume import SavedSketch
from terasolve.lowrank.short import ShortSketch, Unfinished
from terasolve.lowrank.sketch import PROBES, Factors, Left, Sketch
from terasolve.lowrank.tall import Tall, Workspace
from terasolve.operators.inheritance import Inheritance
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Along
from terasolve.operators.row_sums import Ranges, ranges_of, sums_of
from terasolve.operators.stack import is_identity
from terasolve.store.location import Location
from terasolve.store.manifest import Draft

#: The rank that a search for ``tol`` tries first. It doubles from there.
_FIRST_RANK = 16
#: A growing sketch re-cuts its matrix for this many times its width: three doublings.
_GROWTH = 8
#: And it multiplies this many times the random vectors that it needs, to save two passes.
_AHEAD = 3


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
    lasting: bool = False,
) -> LowRank:
    """`svd` for arguments that have been checked. ``key`` names the matrix and the options.

    ``from_left`` is the sketch of RPS (Hogue, 2020, Algorithm 12): Sᴴ A Aᴴ A, 5 % oversampled.
    ``lasting`` factors outlive the call, so they keep the operator's row sums and its own dropped
    triplets. Those that a solve makes have the operator at hand.
    """
    if from_left and rank is not None:
        oversampling, power_iterations = 4 + rank // 20, 0
    most = min(operator.shape)
    limit, scratch = rank or most, draft.location / "scratch" if draft else None
    saved = SavedSketch(draft.root, key) if draft and key else None
    sketch = Sketch(operator.shape[1], operator.dtype, seed)
    widest = None if tol is None else sketch_width(limit, oversampling, most)
    run = _Run(operator, runner, scratch, sketch, oversampling, widest, start, saved, from_left)
    inheritance = Inheritance.of(operator, from_entries=False, runner=runner if lasting else None)
    if lasting and all(map(is_identity, operator._bases)):
        run.summing = ranges_of(operator.grid)

    def enough(found: Left) -> int | None:
        """The least rank that meets ``tol``."""
        if tol is None:
            return None
        ranks = np.flatnonzero(sketch.errors(found)[0][1 : limit + 1] <= tol)
        return int(ranks[0]) + 1 if ranks.size else None

    if tol is None:
        found = run.factor(limit, power_iterations, None)
    else:
        tried = min((saved and saved.rank) or (start.rank if start else _FIRST_RANK), limit)
        # While the sketch grows, each pass is also a power iteration for its older columns.
        found, settled = run.factor(tried, 0, None), False
        while True:
            needed = enough(found)
            if settled and (needed or tried == limit):
                break
            settled = bool(needed) or tried == limit
            tried = needed or min(2 * tried, limit)
            found = run.factor(tried, power_iterations if settled else 0, found)
    factors, options = run.complete(found), {"rank": rank, "tol": tol, "seed": seed, "key": key}
    # Completing moves the errors by rounding, which may cost a rank but never the whole sketch.
    rank = enough(factors) or min(limit, factors.s.size)
    triplets, spaces = triplets_of(sketch, factors), (sketch.data, sketch.model)
    if lasting:
        inheritance = inheritance.with_all_sums(operator, run.sums[0] if run.sums else None, runner)
    S = truncate(operator, triplets, spaces, rank, run.count, draft, options, inheritance)
    if tol is not None and S.error > tol:
        warn(f"At rank {S.rank:,} the error is {S.error:.2g}, still above tol={tol:g}.")
    return S


@dataclass
class _Run:
    """The sketches of one call, each taken through the matrix in the way that suits its width."""

    operator: Operator
    runner: Runner
    scratch: Location | None
    sketch: Sketch
    oversampling: int | None
    #: The width that the sketch may grow to; None if there is only one.
    widest: int | None
    start: LowRank | None
    saved: SavedSketch | None
    from_left: bool
    #: Set while the matrix is taken by columns.
    short: ShortSketch | None = None
    #: The passes made in ways that have been given up.
    count: int = 0
    #: The ranges of columns over which the first pass sums the rows, and then its one result.
    summing: Ranges = ()
    sums: list[Array] = field(default_factory=list)

    def factor(self, rank: int, power_iterations: int | None, earlier: Left | None) -> Left:
        """A sketch for this rank, which starts from an earlier one and uses it up."""
        sketch, saved = self.sketch, self.saved
        width = sketch_width(rank, self.oversampling, min(self.operator.shape))
        X: Tall | Array | None = None
        if self.short is None or width > self.short.matrix.plan.width:
            X = self._prepare(width, earlier)
        elif isinstance(earlier, Unfinished):
            X = earlier.AV[:, :width]
        made = 0
        if earlier is None and saved is not None:
            X, made = saved.restore(sketch, short=self.short is not None)
        if X is None and self.start is not None:
            V = Panels(self.start._right._blocks, self.operator.dtype)
            X = sketch.model.times(V, np.eye(self.start.rank)[:, :width])
            made = int(power_iterations is None)
        if self.from_left:
            X = sketch.from_left(width)
        between = None if saved is None else functools.partial(saved.offer, sketch, rank)
        if self.short is not None:
            final = self.widest is None
            return self.short.factor(rank, width, power_iterations, X, made, between, final=final)
        assert not isinstance(X, np.ndarray)
        return sketch.factor(rank, width, power_iterations, X, made, between)

    def complete(self, found: Left) -> Factors:
        """With V. The matrix is given up."""
        if self.short is not None:
            found = self.short.complete(found)
        self._give_up()
        assert isinstance(found, Factors)
        return found

    def _give_up(self) -> None:
        """Free the copy of the matrix, or the blocks that are loaded."""
        if self.short is not None:
            self.count += self.short.matrix.count
            self.short.matrix.release()
            self.short = None
        if hasattr(self.sketch, "passes"):
            self.count += self.sketch.passes.count
            del self.sketch.passes

    def _prepare(self, width: int, earlier: Left | None) -> Tall | Array | None:
        """Choose the way for this width. Returns the start that an earlier sketch gives."""
        operator, runner, scratch, sketch = self.operator, self.runner, self.scratch, self.sketch
        widest = min(self.widest or width, _GROWTH * width)
        X: Tall | Array | None = None
        if isinstance(earlier, Factors):
            X = self._vectors_of(earlier, width)
            # Loaded blocks make room for a sketch that has outgrown what they leave.
            cramped = sketch.passes.widest(width + PROBES, operator.dtype) < width + PROBES
            if (scratch and cramped) or by_columns(operator, runner, width, widest, scratch):
                self._give_up()
        columns = None
        if not hasattr(sketch, "passes"):
            columns = by_columns(operator, runner, width, widest, scratch)
        if isinstance(earlier, Unfinished):
            X = earlier.AV if columns else self._vectors_of(self.complete(earlier), width)
            self._give_up()
        summing, self.summing = self.summing, ()
        summed = functools.partial(sums_of, ranges=summing, dtype=operator.dtype)
        along = Along(summed, self.sums.append) if summing else None
        if columns and scratch:
            matrix = ByColumns(operator, columns, scratch, along)
            sketch.data = Workspace(operator.shape[0], operator.dtype, runner, None)
            sketch.model = matrix.model
            self.short = ShortSketch(sketch, matrix, min(columns.width, _AHEAD * width))
        else:
            if not hasattr(sketch, "passes"):
                sketch.passes = passes_for(operator, runner, width, scratch)
            if along is not None:
                sketch.passes.take_along(along)
            own = own_batch(operator, runner, width, scratch)
            sketch.data, sketch.model = workspaces(sketch.passes, runner, width, scratch, own)
            sketch.by_vectors = ByVectors(operator, runner, own) if own else None
        return X

    def _vectors_of(self, earlier: Factors, width: int) -> Tall:
        """Its leading right singular vectors. It is used up, with its workspaces."""
        X = self.sketch.model.times(earlier.right, earlier.to_V[:, :width])
        earlier.left.release()
        earlier.right.release()
        del self.sketch.data, self.sketch.model
        return X
