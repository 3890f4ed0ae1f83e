"""The default method: conjugate gradients on the operator itself."""

from collections.abc import Callable
from dataclasses import replace

from terasolve.arrays import Array
from terasolve.cluster.progress import progress
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Conjugate, Iterate
from terasolve.solvers.model_error import Disturbance, relative_size
from terasolve.solvers.refine import CORRECTION_RTOL, refine
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.sweep import sweep
from terasolve.solvers.system import MatrixSystem, Running, System

#: From here on the iterate is good enough to estimate the model error from, so that solve rides
#: along in the remaining passes.
_READY_FOR_ESTIMATE, _MOST_FOR_ESTIMATE = 0.05, 200
#: Unless ``max_iterations`` is lower. Refinement that needs more wants a better operator.
MOST_REFINING_PASSES = 50


def iterative(request: Request) -> Outcome:
    system, statement = request.system, request.statement
    rtol = request.rtol if request.refine is None else max(request.rtol, CORRECTION_RTOL)
    outcome = settle_damping(system, request, rtol)
    solver = Conjugate(
        system,
        outcome.damping,
        rtol,
        request.max_iterations,
        preconditioner_of(request, outcome.damping),
    )
    choice = rules.Choice(outcome.curve, outcome.doubts[0]) if outcome.curve else None
    refining = request.saved.stage == "refine"
    deviation = request.operator._deviation() if request.refine is None else None
    estimate: Running[Array] | None = None

    def begin_estimate(now: Iterate) -> Running[Array]:
        assert deviation is not None
        disturbance = Disturbance(deviation, statement, request.runner, now.z, now.residual)
        request.tally.passes += 1
        most = min(request.max_iterations, 50 + 2 * len(now.history))
        return system.begin(
            disturbance.shift(replace(solver, max_iterations=most), disturbance.image)
        )

    with progress("solve") as shown:

        def watch(now: Iterate) -> None:
            nonlocal estimate
            shown.advance(note=f"error {now.error:.0e}")
            request.saved.offer_iterate("iterate", now, outcome.damping, choice)
            if deviation is not None and estimate is None and now.error <= _READY_FOR_ESTIMATE:
                estimate = begin_estimate(now)

        iterate = outcome.iterate
        if not refining:
            iterate = system.run(replace(solver, watch=watch).minimise(iterate))
        outcome = replace(outcome, iterate=iterate)
        if deviation is not None:
            shift = system.finish(estimate or begin_estimate(iterate))
            error = relative_size(shift, iterate.z, statement)
            return replace(outcome, model_error=error, deviation=deviation)
    if request.refine is None:
        return outcome
    tune = request.damping == rules.DISCREPANCY and not any(outcome.doubts) and iterate.z.any()
    iterate, damping = refine(
        MatrixSystem(request.refine, statement),
        replace(solver, rtol=request.rtol, max_iterations=max(request.max_iterations, 1000)),
        iterate if refining else replace(iterate, history=[]),
        min(request.max_iterations, MOST_REFINING_PASSES),
        outcome.curve if tune else None,
        lambda now, damping: request.saved.offer_iterate("refine", now, damping, choice),
    )
    curve = outcome.curve and replace(outcome.curve, chosen=damping)
    return replace(
        outcome, iterate=iterate, damping=damping, curve=curve, model_error=iterate.error
    )


def settle_damping(system: System, request: Request, rtol: float) -> Outcome:
    """An outcome that has its damping, and an iterate to start from."""
    smoothing = system.statement.smoothing
    if request.saved.stage in ("iterate", "refine"):
        start, damping, known = request.saved.iterate()
        if known is None:
            return Outcome(start, damping, smoothing)
        return Outcome(start, damping, smoothing, curve=known.curve, doubts=(known.doubt,))
    if not isinstance(request.damping, str):
        start = request.start or Iterate(system.zeros(), system.statement.b)
        return Outcome(start, request.damping, smoothing)
    most = request.max_iterations if request.refine is None else max(request.max_iterations, 1000)
    choice, start = sweep(
        system,
        request.damping,
        rtol=rtol,
        max_iterations=most,
        seed=request.seed,
        runner=request.runner.here.inside(request.companions),
        saved=request.saved,
    )
    return Outcome(
        start, choice.curve.chosen, smoothing, curve=choice.curve, doubts=(choice.doubt,)
    )


def preconditioner_of(request: Request, damping: float) -> Callable[[Array], Array] | None:
    (m, n), statement = request.operator.shape, request.statement
    # With no penalty a wide problem has many minima, and a preconditioner would pick another.
    if request.preconditioner is None or (m < n and not damping and not statement.smoothing):
        return None
    return request.weigh(request.preconditioner).preconditioner(statement, damping)


def with_model_error(request: Request, outcome: Outcome) -> Outcome:
    """For a method with no estimate of its own: that of the plain solve at its damping."""
    deviation, now = request.operator._deviation(), outcome.iterate
    if deviation is None:
        return outcome
    error = Disturbance(deviation, request.statement, request.runner, now.z, now.residual)
    request.tally.passes += 1
    solver = Conjugate(request.system, outcome.damping, request.rtol, _MOST_FOR_ESTIMATE)
    size = relative_size(
        request.system.run(error.shift(solver, error.image)), now.z, request.statement
    )
    return replace(outcome, model_error=size, deviation=deviation)
