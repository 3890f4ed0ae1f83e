"""The choices of a solve with a ``store``: whether to compress, how finely, and what else."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Forecast, Plan
from terasolve.cluster.memory import format_bytes
from terasolve.cluster.runner import Runner
from terasolve.compression.compress import compress
from terasolve.compression.operator import KIND, Compressed
from terasolve.drivers.checkpoint import Checkpoints
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline, outline
from terasolve.drivers.planning.prediction import Prediction, predict
from terasolve.drivers.refine import SPARE_FORESEEN, SPARE_SEEN
from terasolve.drivers.statement import checked_data, state
from terasolve.errors import TerasolveError, if_usable, muted_warnings
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.writing import output_location
from terasolve.solvers.choice import METHODS
from terasolve.store.chunks import METADATA
from terasolve.store.location import Location
from terasolve.store.manifest import open_store

#: The default rtol: for sums of squares, for other objectives, and for focusing.
_SQUARES_RTOL, _OTHER_RTOL, _FOCUSING_RTOL = 1e-4, 1e-3, 0.05
#: Few and far apart, so that a like call chooses the same, and finds its blocks finished.
_TOLS = (2e-2, 1e-2, 5e-3, 2.5e-3, 1e-3, 5e-4, 2.5e-4, 1e-4)
#: In passes over A: compressing it, and a solve of squares on M at a tol of 0.01.
_COMPRESSING, _SOLVING = 1.5, 0.7
#: Other objectives take so many times the passes over M.
_HARDER = 4
#: A pass of refinement multiplies the model error by about so many times its first value.
_RATE = 5
#: Refinement from a larger model error is slow.
_MOST_ERROR = 0.1
#: No refinement is planned if the predicted error is under this share of rtol.
_MARGIN = 0.75
#: In memory, compressing takes as long as 20 to 40 passes, and its kernels may need compiling. It
#: is chosen only for a solve so long, of a matrix so large, that the gain is beyond doubt.
_MANY_PASSES, _SMALL_BYTES = 200, 256 << 20
#: The share of the spare memory in which a solve keeps its matrix loaded.
_RESIDENT = 0.85
#: Rows with a smaller share of entries gain nothing from a transform, which smears every edge.
_THIN = 0.002
#: Stored bytes for each entry of A. Rounding alone gives about 1.
_WORTH_STORING = 0.5
#: Of a sketch that the method needs, and the vectors that it holds for each.
_MOST_RANK, _VECTORS_A_RANK = 512, 4


@dataclass(frozen=True)
class ExecutionPlan:
    """A plan, and what carrying it out takes."""

    plan: Plan
    #: For the solve itself. ``refine`` is only what the user gave.
    options: Options
    #: Whether the model may be refined against A, and whether to estimate its error first.
    refinable: bool = False
    sparing: bool = False
    #: `compress`, with all but ``tol`` and ``dry_run`` given.
    compress: Callable[..., Compressed | Forecast] | None = None
    #: The rows of an M in the store that is to be reused.
    kept: int = 0
    #: The passes over M that are expected.
    iterations: int = 0
    #: Of compressing, if that was tried.
    trial: Forecast | None = None


def make_plan(A: Operator, b: ArrayLike, given: Options) -> ExecutionPlan:
    """It writes nothing, and reads sample rows only if the size of A leaves a choice."""
    assert given.store is not None
    root, runner = output_location(given.store, given.storage_options, A), _runner(A, given)
    options, reasons = _with_rank(A, replace(given, store=None), runner)
    form = outline(options, low_rank=isinstance(A, LowRank))
    default = _FOCUSING_RTOL if form.focusing else _SQUARES_RTOL if form.squares else _OTHER_RTOL
    rtol = checks.number("rtol", default if given.rtol is None else given.rtol, below=1)
    options = replace(options, rtol=None if form.focusing else rtol)
    refinable = "refine" in METHODS[form.method].accepts and not (
        form.focusing or knowledge_of(A).deviation
    )
    refinable &= not (form.method == "standard-form" and options.rank)
    room = _RESIDENT * runner.workers * runner.spare
    fits, size = A._origin.in_memory or A._nbytes <= room, format_bytes(A._nbytes)

    def as_it_is(why: str) -> ExecutionPlan:
        sketched = refinable and _sketched(form, options) and METHODS[form.method].approximates
        refine = "against the matrix given" if given.refine is not None else None
        refine = refine or ("if the factors leave more than rtol" if sketched else None)
        exact = not (knowledge_of(A).deviation or _sketched(form, options))
        refine = (
            refine
            or f"no, since {'the solve is exact' if exact else 'nothing here can be refined'}"
        )
        choices = {"compress": f"no, since {why}", "refine": refine}
        chosen = Plan(rtol, None, options.rank, 0, None, choices | reasons)
        return ExecutionPlan(chosen, options, sketched, sketched and given.refine is None)

    if why := _left_alone(A, form, options):
        return as_it_is(why)
    if fits and A._nbytes <= _SMALL_BYTES:
        return as_it_is(f"its {size} fit in memory")
    with muted_warnings():
        problem = state(A, options)
        Checkpoints(problem, options)
    target, weights = root / "M.zarr", None if given.weights is None else problem.matrix.weights
    kept = _stored(target, A, weights)
    ahead = predict(problem, checked_data(b, problem), kept or A)
    iterations = min(ahead.iterations(rtol), 2 * min(A.shape)) * (1 if form.squares else _HARDER)
    if fits and iterations < _MANY_PASSES:
        return as_it_is(f"its {size} fit in memory, and about {iterations} passes will do")
    kept_tol = kept and kept._store.manifest["options"]["tol"]
    tol, passes = _cheapest(ahead, rtol, form, refinable or given.refine is not None, kept_tol)
    if tol is None:
        return as_it_is(f"no tol is fine enough for this solve at rtol={rtol:g}")
    shared = {"storage_options": root.options, "client": given.client, "memory": given.memory}
    run = functools.partial(compress, A, target.url, weights=weights, **shared)
    trial = None if kept or ahead.smooth else run(tol=tol, dry_run=True)
    if trial and trial.stored_bytes > _WORTH_STORING * _entries(A):
        return as_it_is(f"sample rows would shrink only {A._nbytes / trial.stored_bytes:.1f} times")
    if root.is_file() or (root / METADATA).read() is not None:
        raise TerasolveError(f"store={root} is a file or a Zarr store. Give a plain folder.")
    rows, error = kept.shape[0] if kept and tol == kept_tol else 0, ahead.gain * tol
    why = f"the solve would take about {iterations:,} passes"
    why = why if fits else f"its {size} do not fit in memory"
    refine = f"about {passes} pass{'es' * (passes > 1)}" if passes else "only if a check asks"
    choices = {
        "compress": f"{'only rows that are not yet in' if rows else 'into'} {target}, since {why}",
        "tol": f"{tol:g}, {'as stored' if rows else 'the cheapest way to rtol'}: it should leave "
        f"a model error of {error:.1g}",
        "refine": "against the matrix given"
        if given.refine is not None
        else f"{refine}, since that is {'over' if passes else 'under'} rtol"
        if refinable
        else "no, since this solve cannot be",
    }
    chosen = Plan(rtol, tol, options.rank, passes, target.url, choices | reasons)
    # A check costs about half a solve on M, so it is left out where it can hardly pass.
    sparing = refinable and given.refine is None and error < 3 * rtol
    return ExecutionPlan(chosen, options, refinable, sparing, run, rows, iterations, trial)


def finer_tol(tol: float, error: float, rtol: float) -> float | None:
    """The tol that brings a model error, as it was found at another, under rtol."""
    return next((finer for finer in _TOLS if error * finer / tol <= _MARGIN * rtol), None)


def _cheapest(
    ahead: Prediction, rtol: float, form: Outline, refinable: bool, kept: float | None
) -> tuple[float | None, int]:
    """A tol, and the passes of refinement after it. Coefficients grow as 1/√tol."""

    def passes(tol: float) -> int:
        error = ahead.gain * tol
        if error <= _MARGIN * rtol:
            return 0
        # Other objectives gain about 5 times a pass.
        rate = max(_RATE * error, 0 if form.squares else 0.2)
        if form.squares and SPARE_FORESEEN * rate * error <= rtol:
            return 1
        return max(2, math.ceil(math.log(rtol / error / SPARE_SEEN, rate)))

    def cost(tol: float) -> float:
        solving = _SOLVING * (1 if form.squares else _HARDER) * (0.01 / tol) ** 0.5
        return passes(tol) + (solving + _COMPRESSING if tol != kept else min(solving, _SOLVING))

    tols = [tol for tol in (kept, *_TOLS) if tol and ahead.gain * tol <= _MOST_ERROR]
    tols = [tol for tol in tols if tol <= max(ahead.roughest, _TOLS[-1])]
    tols = [tol for tol in tols if refinable or not passes(tol)]
    best = min(tols, key=cost, default=None)
    return best, passes(best) if best else 0


def _runner(A: Operator, given: Options) -> Runner:
    """The one whose memory would hold A."""
    runner = choose_runner(given.client, given.memory)
    return runner if A._origin.portable and not A._origin.spilled else runner.here


def _left_alone(A: Operator, form: Outline, options: Options) -> str | None:
    """Why A is not to be compressed, whatever its size."""
    if isinstance(A, Compressed | LowRank) or knowledge_of(A).deviation:
        return f"it is {'factored' if isinstance(A, LowRank) else 'compressed'} already"
    if any(A._bases) or not all(block.explicit for block in A._blocks):
        return "it is an operator with products of its own"
    if _sketched(form, options):
        return f"method={form.method!r} works on a sketch or factors, in few passes"
    if all(term.loss.hard for term in form.terms):
        return "no penalty would limit what an error in it does"
    if _entries(A) < _THIN * A.shape[0] * A.shape[1]:
        return "its rows are sparse and thin"
    return None


def _entries(A: Operator) -> float:
    """A sparse one comes with an index."""
    dense = A._nbytes >= A.shape[0] * A.shape[1] * A.dtype.itemsize
    return min(A._nbytes / (A.dtype.itemsize + (0 if dense else 4)), A.shape[0] * A.shape[1])


def _sketched(form: Outline, options: Options) -> bool:
    own = form.method in ("lsrn", "pseudoinverse") or "factors" in METHODS[form.method].accepts
    return own or (options.rank is not None and not form.focusing)


def _with_rank(A: Operator, given: Options, runner: Runner) -> tuple[Options, dict[str, str]]:
    """A rank only if the method needs one: as a preconditioner, factors cost more passes over M
    than they save."""
    given.check()
    if any(own is not None for own in (given.rank, given.factors, given.preconditioner)):
        return given, {"rank": "as given"}
    own = isinstance(A, LowRank)
    if given.inner not in ("rsvd", "rps"):
        solver = METHODS[given.method or outline(given, low_rank=own).method]
        if "rank" not in solver.needs and (own or "factors" not in solver.accepts):
            return given, {"rank": "that of A" if own else "none, since factors would not pay"}
    count, each = given.truncation, _VECTORS_A_RANK * sum(A.shape) * A.dtype.itemsize
    wanted = 2 * count + 10 if isinstance(count, int) else _MOST_RANK
    rank = max(1, min(wanted, *A.shape, runner.here.spare // each))
    return replace(given, rank=rank), {"rank": f"{rank}, since the method needs factors"}


def _stored(target: Location, A: Operator, weights: Array | None) -> Compressed | None:
    """The M of an earlier call, if its blocks can serve this one."""
    with if_usable():
        store = open_store(target)
        if store is None or store.manifest["kind"] != KIND:
            return None
        M, options = Compressed(store), store.manifest["options"]
        alike = M.shape[0] <= A.shape[0] and M.grid._fingerprint == A.grid._fingerprint
        alike &= np.array_equal(np.ravel(M.weights), np.ravel(weights))  # type: ignore[arg-type]
        if alike and options["tol"] and options["wavelet"] == "auto" and A._fingerprint():
            return M
    return None
