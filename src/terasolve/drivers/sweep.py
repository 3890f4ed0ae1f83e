"""One Golub–Kahan run, for an operator of any kind: it chooses the damping, and gives the model."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, adjoint_of, triangle
from terasolve.cluster.progress import Progress, progress
from terasolve.drivers import rules
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.errors import TerasolveError
from terasolve.lowrank.bidiagonal import Bidiagonal
from terasolve.objective.terms import Objective
from terasolve.operators.knowledge import knowledge_of
from terasolve.operators.maps import Explicit
from terasolve.operators.nuisance import Detrended
from terasolve.solvers.hessian.lengths import lengths_of_matrix, unevenness_of_errors
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver
from terasolve.solvers.spectrum import Spectrum

#: Random vectors for the trace. With the data they fill one cache line of a pass.
_PROBES = 7
#: Their vectors are reorthogonalised only while that is cheap.
_PROBE_ROOM = 16 << 20
#: Smaller dampings, over the largest squared singular value, are lost to rounding in the solve.
_FLOOR = 1e-13
#: Each look at the sweep is a dense SVD of this order at most.
_MOST_STEPS = 2000
#: The heuristic rules have false optima between large singular values. A severely ill-posed
#: problem, where those are deep, is resolved completely in this many steps.
_LEAST_HEURISTIC_STEPS = 30
#: A model wanted less exactly than this needs its χ² no more exactly.
_ROUGH = 0.01
#: At a given damping, a basis is kept if so many vectors take under a quarter of the matrix's
#: bytes, and a pass is long enough to hide the bookkeeping.
_LEAST_VECTORS, _LEAST_BYTES = 32, 8 << 20
#: A compressed matrix's bytes count so many times: each is slower, and more solves follow.
_COMPRESSED = 16
#: Errors that differ by more than this factor widen the range in which a damping is sought.
_UNEVEN_ERRORS = 100


def sweep(
    objective: Objective, rule: rules.Rule, goal: Goal, solver: Solver, saved: Checkpoint
) -> tuple[rules.Choice, Iterate]:
    """Of a damping that is to be added to these squares. The iterate at the chosen one is as good
    as the part of its basis that fitted in memory."""
    data, count, rtol = objective.d, _PROBES if rule.name in rules.NEED_TRACE else 0, goal.rtol
    rng = np.random.default_rng((settings := solver.settings).seed)
    signs = rng.choice([-1.0, 1.0], (len(data), count)).astype(data.dtype)
    n = objective.K.shape[1]
    below = [(term.weight**0.5, term.operator or Explicit.identity(n)) for term in objective.terms]
    main = Bidiagonal(below, data, -objective.start[1], settings.spare // 2, signs)
    if main.ended:
        return rules.nothing_to_fit(rule, objective), Iterate(objective.zeros(), -data)
    backs = objective.K.adjoint(signs) if count else signs
    probes = [Bidiagonal(below, signs[:, [i]], backs[:, [i]], _PROBE_ROOM) for i in range(count)]
    runs = {f"run{number}": run for number, run in enumerate([main, *probes])}
    for name, run in runs.items():
        run.restore(name, saved.arrays)
    uneven = _weight_of_precise_rows(objective, settings.spare)
    most, due, passes = min(goal.max_iterations, _MOST_STEPS), 4, main.steps
    with progress("choose damping") as shown:
        step = functools.partial(_step, objective, runs, saved, shown)
        while True:
            step(main, *probes)
            passes += 1
            if (held := sum(image.nbytes for image in main.images)) > settings.spare // 4:
                what = f"Choosing the damping under smoothing, after {passes} steps,"
                budget = settings.runner.here.budget
                raise budget.refuse(what, 2 * held, settings.spare // 4, ", or give a number")
            last = passes >= most or all(run.ended for run in [main, *probes])
            if passes >= due or last:
                due = passes + max(2, passes // 8)
                choice, sure = _look(objective, rule, main, probes, rtol, uneven)
                if sure or last:
                    break
        _converge(main, choice.curve.chosen, rtol, most, step)
    if sure:
        # The longer basis gives more of the curve, and leaves less of the trace to chance.
        better, still_sure = _look(objective, rule, main, probes, rtol, uneven)
        choice = better if still_sure else choice
    if not sure and not main.ended:
        early = f"The sweep for {rule.name!r} stopped after {passes:,} steps, before it was sure."
        choice = replace(choice, doubt=f"{early} {choice.doubt or 'Raise max_iterations.'}")
    # A few vectors of a long run would precondition little, and hold much memory.
    solver.krylov = main if main.kept >= min(main.steps, _LEAST_VECTORS) else None
    return choice, _iterate(objective, main, choice.curve.chosen)


def room_for_a_basis(objective: Objective, solver: Solver) -> int:
    """The bytes in which to keep the directions of a damped solve, or 0 if that would not pay."""
    settings, A = solver.settings, objective.K.matrix.operator
    size = A._nbytes * (_COMPRESSED if knowledge_of(A).deviation else 1)
    room, each = min(settings.spare // 2, size // 4), sum(objective.K.shape) * objective.d.itemsize
    plain = type(solver) is Iterative and settings.preconditioner is None
    damped = objective.weight("damping") > 0 and not objective.terms[1:]
    if not (plain and damped) or size < _LEAST_BYTES or room < _LEAST_VECTORS * each:
        return 0
    return room if solver.damped_form(objective, "damping") else 0


def head_start(
    objective: Objective, goal: Goal, solver: Solver, saved: Checkpoint
) -> Iterate | None:
    """At a given damping, where a pass costs much more than keeping its vector.

    Orthogonal vectors save conjugate gradients a fifth of their passes, and most of any later
    solve's.
    """
    room, t = room_for_a_basis(objective, solver), objective.weight("damping")
    if not room:
        return None
    main = solver.krylov = Bidiagonal([], objective.d, -objective.start[1], room)
    main.restore("run0", saved.arrays)
    with progress("solve") as shown:
        step = functools.partial(_step, objective, {"run0": main}, saved, shown)
        _converge(main, t, goal.rtol, min(goal.max_iterations, _MOST_STEPS), step)
    return _iterate(objective, main, t) if main.steps else None


def _step(
    objective: Objective,
    runs: dict[str, Bidiagonal],
    saved: Checkpoint,
    shown: Progress,
    *wanted: Bidiagonal,
) -> None:
    """One pass, for all of the wanted runs that have not ended."""
    if going := [run for run in wanted if not run.ended]:
        vectors, offsets = zip(*(run.request() for run in going), strict=True)
        r, back = objective.K.fused(np.hstack(vectors), np.hstack(offsets))
        for column, run in enumerate(going):
            run.advance(r[:, [column]], back[:, [column]])
    shown.advance()
    nbytes = sum(run.nbytes for run in runs.values())
    states = (pair for name, run in runs.items() for pair in run.state(name).items())
    saved.offer("sweep", nbytes, lambda: ({}, dict(states)))


def _converge(
    main: Bidiagonal, damping: float, rtol: float, most: int, step: Callable[[Bidiagonal], None]
) -> None:
    """Until the iterate at this damping is within rtol, or its basis is full."""
    t = np.array([damping])
    while not main.ended and main.steps == main.kept < most:
        state = main.quadrature()
        excess = (state.gradient(t) / (0.9 * rtol * t * state.size(t))).item() if main.steps else 2
        if excess <= 1:
            break
        # A step seldom gains more than a factor of 4, so looks can be that far apart.
        stride = max(1 + main.steps // 100, int(np.log(excess) / np.log(4)))
        for _ in range(min(stride, most - main.steps)):
            step(main)


def _iterate(objective: Objective, main: Bidiagonal, t: float) -> Iterate:
    z = objective.zeros()
    if main.kept:
        P, s, Qt = np.linalg.svd(main.matrix(main.kept), full_matrices=False)
        z = main.expand(Qt.T @ (main.betas[0] * P[0] * s / (s**2 + t))[:, None])
    history = [(misfit / objective.rows, error) for misfit, error in main.history(t)]
    return Iterate(z, -objective.d, history=history)


def _look(
    objective: Objective,
    given: rules.Rule,
    main: Bidiagonal,
    probes: list[Bidiagonal],
    rtol: float,
    uneven: float,
) -> tuple[rules.Choice, bool]:
    """Apply the rule where the bounds have closed, and say whether more steps could change it."""
    rule, spectrum = given.name, _spectrum(main, probes)
    # Precise rows raise the largest singular value, but not the damping that suits the others.
    floor = max(_FLOOR / uneven, 1e-26)
    values = rules.search_range(rule, spectrum, floor)
    if rule != rules.DISCREPANCY and uneven > 1:
        # Nor is the plateau on which only they are fitted an optimum.
        values = values[: max(3, np.searchsorted(values, 100 * values[-1] / uneven))]
    misfit, size = main.misfit_bounds(values), main.size_bounds(values)
    # Under smoothing the data's share of the misfit has an error of first order, not second.
    closeness = min(1e-3 / objective.rows, 1e-7 if objective.terms else 1e-4)
    known = (misfit[1] - misfit[0] <= closeness * misfit[0]) & (size[1] - size[0] <= 1e-4 * size[0])
    if rule == rules.DISCREPANCY and rtol > _ROUGH and not objective.terms:
        known |= misfit[1] - misfit[0] <= rtol * misfit[0]
    for probe in probes:
        known &= probe.quadrature().gradient(values) ** 2 <= 0.01 * values
    first = min(int(np.flatnonzero(~known).max(initial=-1)) + 1, values.size - 3)
    choice = rules.choose(given, spectrum, values[first:], objective)
    bounds = misfit[:, first:] / objective.rows, size[:, first:] ** 0.5
    choice = replace(
        choice, curve=replace(choice.curve, chi2_bounds=bounds[0], norm_bounds=bounds[1])
    )
    if not known[first:].all():
        return choice, False
    if rule in rules.HEURISTIC:
        # Their range ends at the smallest singular value seen, which may still be falling.
        explored = (
            main.steps >= _LEAST_HEURISTIC_STEPS and choice.curve.chosen >= 10 * values[first]
        )
        deepest = np.array([floor * values[-1]])
        state = main.quadrature()
        everything = main.ended or (
            first == 0 and state.gradient(deepest) <= 1e-3 * deepest * state.size(deepest)
        )
        return choice, bool(everything or (choice.doubt is None and explored))
    if rule == rules.DISCREPANCY:
        return choice, first == 0 or bool(choice.curve.chi2[0] <= 1)
    return choice, first == 0 or (choice.doubt is None and choice.curve.chosen >= 4 * values[first])


def _weight_of_precise_rows(objective: Objective, room: int) -> float:
    """The weight of the most precise row over that of an ordinary one, or 1 if they are near."""
    weight = unevenness_of_errors(objective) ** 2
    if weight > _UNEVEN_ERRORS**2 and isinstance(objective.K.matrix, Detrended):
        # A trend can fit a few precise rows by itself, and the model then does not feel them.
        lengths = lengths_of_matrix(objective, room)
        weight = min(weight, float(lengths.rows.max()) / lengths.ordinary_row)
    return weight if weight > _UNEVEN_ERRORS**2 else 1.0


def _spectrum(main: Bidiagonal, probes: list[Bidiagonal]) -> Spectrum:
    beta = main.betas[0]
    P, s, Qt = np.linalg.svd(main.matrix(main.steps))
    spectrum = Spectrum.of_svd(s, beta * P[0, :-1, None], 0.0)
    trace = _trace(main, probes) if probes else None
    if not main.below:
        return replace(spectrum, outside=float(beta * P[0, -1]) ** 2, trace=trace)
    R = triangle(np.column_stack([*main.images[: main.steps], main.start]))
    return replace(spectrum, image=R[:, :-1] @ Qt.T, target=R[:, -1], trace=trace)


def _trace(main: Bidiagonal, probes: list[Bidiagonal]) -> Callable[[Array], Array]:
    """The trace of K (H + t)⁻¹ Kᴴ: exact within the data's own Krylov space, sampled outside it.

    That space holds the dominant directions, which are what makes a plain random estimate noisy.
    """
    if not main.kept:
        raise TerasolveError("memory is too small to hold even one model vector.")
    _, s, Qt = np.linalg.svd(main.matrix(main.kept), full_matrices=False)
    exact = s**2
    if main.images:
        exact = np.sum(
            np.abs(np.column_stack(main.images[: main.kept]) @ adjoint_of(Qt)) ** 2, axis=0
        )
    sampled = np.mean(np.abs(Qt @ np.array(main.seen[: main.kept])) ** 2, axis=1)
    states = [probe.quadrature() for probe in probes]

    def trace(t: Array) -> Array:
        whole = np.mean([state.value(t) for state in states], axis=0)
        return np.asarray(whole + (exact - sampled) @ (1 / (s[:, None] ** 2 + t)))

    return trace
