"""The plan of a solve with a ``store``: what to write there, and what to solve with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Plan
from terasolve.cluster.memory import format_bytes
from terasolve.cluster.runner import Runner
from terasolve.drivers.checkpoint import Checkpoints
from terasolve.drivers.footprint import has_long_vectors
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline, outline
from terasolve.drivers.planning import costs, explanation, storage, stores
from terasolve.drivers.planning.parts import Part, Partition, is_read, is_thin, why_not_rows
from terasolve.drivers.planning.prediction import expected_passes, predict, works_on_factors
from terasolve.drivers.planning.sampling import RowSample, sample_rows
from terasolve.drivers.planning.storage import Candidate, Storage
from terasolve.drivers.planning.tolerance import Demand
from terasolve.drivers.statement import Problem, checked_data, state
from terasolve.errors import muted_warnings
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.writing import output_location
from terasolve.solvers.choice import METHODS
from terasolve.store.location import Location

#: The default rtol: for sums of squares, for other objectives, and for focusing.
_SQUARES_RTOL, _OTHER_RTOL, _FOCUSING_RTOL = 1e-4, 1e-3, 0.05
#: The smallest parts of a stack stay as they are, as long as they take under this share of the
#: memory in which the matrix can stay loaded.
_FOR_SMALL_PARTS = 0.25
#: The largest rank that is chosen for a method that needs factors, and the vectors that the method
#: holds for each unit of rank.
_MOST_RANK, _VECTORS_A_RANK = 512, 4


@dataclass(frozen=True)
class ExecutionPlan:
    """A `Plan` as the user sees it, with all that it takes to carry it out."""

    plan: Plan
    #: The options for the solve itself. ``refine`` is only what the user gave.
    options: Options
    partition: Partition
    #: How each part is held.
    storages: tuple[Storage, ...]
    #: The memory of all workers in which the matrix can stay loaded.
    room: float
    #: Whether the model is to be refined against the rows themselves.
    refine: bool
    #: Whether to estimate the model error first, and refine only if that is over rtol.
    refine_only_if_needed: bool
    #: What was learned from sample rows, or None if the sizes alone settled everything.
    evidence: "Evidence | None"


@dataclass(frozen=True)
class Evidence:
    """What a plan found out about a problem, which a dry run need not find out again."""

    problem: Problem
    sample: RowSample
    demand: Demand


def make_plan(A: Operator, b: ArrayLike, given: Options) -> ExecutionPlan:
    """Choose how to solve. Nothing is written, and rows are sampled only if there is a choice."""
    assert given.store is not None
    root, runner = output_location(given.store, given.storage_options, A), _runner_of(A, given)
    options, about_rank = _with_rank(A, replace(given, store=None), runner)
    form = outline(options, low_rank=isinstance(A, LowRank))
    default = _FOCUSING_RTOL if form.focusing else _SQUARES_RTOL if form.squares else _OTHER_RTOL
    rtol = checks.number("rtol", default if given.rtol is None else given.rtol, below=1)
    options = replace(options, rtol=None if form.focusing else rtol)
    partition, room = stores.partition_for_store(A, root), costs.room_of(runner)
    refinable = _is_refinable(A, form, options)

    problem = None
    if has_long_vectors(A.shape) and not A._origin.in_memory and runner is runner.here:
        problem = _stated(A, options)
        room = min(room, _room_beside_vectors(problem))
    fits = A._origin.in_memory or A._nbytes <= room
    large = _large_parts(partition.parts, room, fits=fits)
    # Rows that stay loaded are never copied, so only compressing could be a choice for them.
    large = [part for part in large if not (fits and _why_not_compress(part, form, options))]
    storages = {
        part: Storage(part, _why_not_compress(part, form, options) or _why_small(part, fits=fits))
        for part in partition.parts
    }
    evidence = None
    if large or (not fits and any(is_read(part.operator) for part in partition.parts)):
        problem = problem or _stated(A, options)
        candidates, sample = _sample(A, partition.parts, large, problem, options, root)
        data = checked_data(b, problem)
        prediction = predict(problem, data, sample, A.shape[0])
        # Focusing is given no rtol, so its passes are predicted for the plan's.
        problem = replace(problem, goal=replace(problem.goal, rtol=rtol))
        # Only the stated problem knows whether the rows themselves would be solved directly.
        passes, iterations = (
            expected_passes(prediction, own, options, problem, A, data.shape[1])
            for own in (problem.outline, form)
        )
        may_refine, outliers = refinable or given.refine is not None, bool(options.outliers)
        demand = Demand(prediction, rtol, passes, iterations, form.squares, may_refine, outliers)
        evidence = Evidence(problem, sample, demand)
        storages |= _choose(storages, candidates, large, demand, room, root, fits=fits)
    chosen = tuple(storages.values())
    if any(own.is_written for own in chosen):
        stores.check_is_plain_folder(root)

    tol = next((own.tol for own in chosen if own.tol), None)
    if tol and evidence:
        error, steps = evidence.demand.model_error(tol), evidence.demand.work(tol).refinements
        # A check costs about half a solve on M, so it is left out where it can hardly pass.
        refine, only_if_needed = refinable, error < 3 * rtol
    else:
        error, steps, only_if_needed = 0.0, 0, True
        refine = refinable and works_on_factors(form, options) and METHODS[form.method].approximates
    exact = not (tol or knowledge_of(A).deviation or works_on_factors(form, options))
    choices = {
        **explanation.of_storage(chosen, error),
        **explanation.of_memory(sum(own.loaded_bytes for own in chosen), room, A, chosen),
        "refine": explanation.of_refinement(
            given, steps, refine, compressed=bool(tol), exact=exact
        ),
        "rank": about_rank,
        **explanation.of_defaults(options, form),
    }
    whole = chosen[0].candidate if tol and len(chosen) == 1 else None
    where = whole.targets.compressed.url if whole else None
    plan = Plan(rtol, tol, options.rank, steps, where, choices)
    only_if_needed = only_if_needed and refine and given.refine is None
    return ExecutionPlan(plan, options, partition, chosen, room, refine, only_if_needed, evidence)


def _stated(A: Operator, options: Options) -> Problem:
    """The problem with every option checked. Any warning is left for the solve itself to give."""
    with muted_warnings():
        problem = state(A, options)
        Checkpoints(problem, options)
    return problem


def _room_beside_vectors(problem: Problem) -> float:
    """The bytes of a matrix that can stay loaded in the caller, beside what the solve holds."""
    passes, runner = problem.matrix.passes, problem.settings.runner
    with runner.without_reserved(passes.resident):
        return passes.share_that_may_stay(costs.RESIDENT) * runner.spare


def _runner_of(A: Operator, given: Options) -> Runner:
    """The runner whose memory would hold the matrix."""
    runner = choose_runner(given.client, given.memory)
    return runner if A._origin.portable and not A._origin.spilled else runner.here


def _with_rank(A: Operator, given: Options, runner: Runner) -> tuple[Options, str]:
    """The options with a rank if the method needs one, and that choice in words.

    No rank is chosen merely to precondition, since factors cost more passes than they then save.
    """
    given.check()
    if any(own is not None for own in (given.rank, given.factors, given.preconditioner)):
        return given, "as given"
    factored = isinstance(A, LowRank)
    if given.inner not in ("rsvd", "rps"):
        solver = METHODS[given.method or outline(given, low_rank=factored).method]
        if "rank" not in solver.needs and (factored or "factors" not in solver.accepts):
            return given, "that of A" if factored else "none, since factors would not pay"
    count, each = given.truncation, _VECTORS_A_RANK * sum(A.shape) * A.dtype.itemsize
    wanted = 2 * count + 10 if isinstance(count, int) else _MOST_RANK
    rank = max(1, min(wanted, *A.shape, runner.here.spare // each))
    return replace(given, rank=rank), f"{rank}, since the method needs factors"


def _is_refinable(A: Operator, form: Outline, options: Options) -> bool:
    """Whether refining against ``A`` gives the full matrix's model. It does not if any part of
    ``A`` is itself approximate, since refinement would then report that part's error as 0."""
    if form.focusing or knowledge_of(A).deviation:
        return False
    if form.method == "standard-form" and options.rank:
        return False
    return "refine" in METHODS[form.method].accepts


def _large_parts(parts: Sequence[Part], room: float, *, fits: bool) -> list[Part]:
    """The parts of plain rows that are large enough for storing them to be worth weighing."""
    large, small_bytes = [], 0
    for part in sorted(parts, key=lambda part: part.operator._nbytes):
        nbytes = part.operator._nbytes
        if why_not_rows(part.operator):
            continue
        if fits or part.operator._origin.in_memory:
            is_small = nbytes <= storage.SMALL_BYTES
        else:
            small_bytes += nbytes
            is_small = small_bytes <= _FOR_SMALL_PARTS * room
        if not is_small:
            large.append(part)
    return large


def _why_not_compress(part: Part, form: Outline, options: Options) -> str | None:
    """Why a part is not to be compressed, whatever its size."""
    if reason := why_not_rows(part.operator):
        return reason
    if works_on_factors(form, options):
        return f"method={form.method!r} works on a sketch or factors, in few passes"
    if all(term.loss.hard for term in form.terms):
        return "no penalty would limit what an error in it does"
    return "its rows are sparse and thin" if is_thin(part.operator) else None


def _why_small(part: Part, *, fits: bool) -> str:
    if fits or part.operator._origin.in_memory:
        return f"its {format_bytes(part.operator._nbytes)} fit in memory"
    return storage.small_beside_others(part)


def _sample(
    A: Operator,
    parts: Sequence[Part],
    large: Sequence[Part],
    problem: Problem,
    options: Options,
    root: Location,
) -> tuple[dict[Part, Candidate], RowSample]:
    """Look into the store and sample the rows. Returns a candidate for each part of plain rows."""
    read = [A, problem.best.operator, *problem.operators]
    targets = stores.targets_of(parts, root, [at for one in read for at in one._origin.locations])
    settings = {"storage_options": root.options, "client": options.client, "memory": options.memory}
    weights, candidates = problem.matrix.weights[:, 0], {}
    prior = None if problem.prior is None else problem.prior[:, 0]
    for part, target in zip(parts, targets, strict=True):
        if why_not_rows(part.operator):
            continue
        own_weights = None if options.weights is None else weights[part.columns]
        obstacle, stored = _why_not_compress(part, problem.outline, options), None
        if part in large and not obstacle:
            stored = stores.earlier_compressed(target.compressed, part.operator, own_weights)
        copy = stores.earlier_copy(target.copy, part.operator)
        has_prior = prior is not None and bool(prior[part.columns].any())
        candidates[part] = Candidate(
            part, target, own_weights, settings, obstacle, stored, copy, has_prior
        )
    readers = [candidates[part].reader if part in candidates else part.operator for part in parts]
    sample = sample_rows(parts, readers, weights, prior, problem.settings.runner)
    found = dict(zip(parts, sample.parts, strict=True))
    return {part: replace(own, sample=found[part]) for part, own in candidates.items()}, sample


def _choose(
    untouched: dict[Part, Storage],
    candidates: dict[Part, Candidate],
    large: Sequence[Part],
    demand: Demand,
    room: float,
    root: Location,
    *,
    fits: bool,
) -> dict[Part, Storage]:
    """Choose for the large parts, and then for small ones if the matrix will still be streamed."""
    others = sum(own.loaded_bytes for part, own in untouched.items() if part not in large)
    disk = stores.free_disk(root, [own.targets for own in candidates.values()])
    weighed = [candidates[part] for part in large]
    chosen = storage.choose_storage(weighed, demand, max(room - others, 0), disk, fits=fits)
    if not fits and others + sum(own.loaded_bytes for own in chosen) > room:
        small = [own for part, own in candidates.items() if part not in large]
        streamed = [own for own in small if is_read(own.part.operator)]
        chosen += [storage.store_if_repeated(own, demand, disk) for own in streamed]
    return {own.part: own for own in chosen}
