"""The drivers in their order: choose the weight, minimise, then refine or estimate the error."""

import math
from dataclasses import replace

from terasolve.cluster.progress import progress
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.drivers.model_error import ModelError, model_error
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.refine import CORRECTION_SHARE, refinements
from terasolve.drivers.rules import DISCREPANCY
from terasolve.drivers.statement import Problem
from terasolve.drivers.sweep import head_start
from terasolve.drivers.weights import choose_weight
from terasolve.objective.terms import Objective
from terasolve.operators.knowledge import knowledge_of
from terasolve.solvers.solver import Goal, Iterate, Solver

#: Of rtol, for a solve of squares whose operator's error must fit in the rest.
_OWN_SHARE = 0.3
#: A χ² so far under 1 shows that the noise level was within reach after all.
_MISSED = 0.005


def minimum(problem: Problem, solver: Solver, saved: Checkpoint, start: Iterate | None) -> Outcome:
    objective, rule, goal = solver.stand_in(problem.objective), problem.rule, problem.goal
    name, choice, squares = rule.term if rule else "damping", None, problem.outline.squares
    refining = problem.full is not None and (not problem.sparing or saved.stage == "refine")
    if refining:
        goal = Goal(max(goal.rtol, CORRECTION_SHARE), max(goal.max_iterations, 1000))
    elif problem.sparing and squares:
        goal = replace(goal, rtol=_OWN_SHARE * goal.rtol)
    if saved.stage in ("iterate", "refine"):
        start, choice = saved.iterate(), saved.choice()
    elif rule is not None:
        choice, start = choose_weight(solver, objective, rule, goal, saved)
    elif start is None:
        start = head_start(objective, goal, solver, saved)
    curve, doubt = (choice.curve, choice.doubt) if choice else (None, None)
    if curve is not None:
        objective = objective.changed(name, weight=curve.chosen)

    def watch(now: Iterate, objective: Objective, stage: str) -> None:
        shown.advance(note=f"error {now.error:.0e}")
        saved.offer_iterate(stage, now, objective.weight(name), choice)

    with progress("solve") as shown:
        if start is None or saved.stage != "refine":
            watched = replace(goal, watch=lambda now: watch(now, objective, "iterate"))
            start = solver.minimise(objective, watched, start)
    if not refining:
        now, error = start, ModelError()
        too_low = solver.doubt(objective) if curve and name != "truncation" else None
        if problem.appraised and (
            solver.approximates or knowledge_of(problem.matrix.operator).deviation
        ):
            error = model_error(problem, now.z, solver.appraiser(objective, now), len(now.history))
        if problem.sparing and squares and now.converged:
            error = replace(error, size=math.hypot(error.size, now.error))
        if not (problem.sparing and now.converged and error.size > problem.goal.rtol):
            if objective.K is not problem.objective.K:
                now = replace(now, residual=problem.objective.misfit.residual(now.z))
            return Outcome(now, objective, error, curve, (too_low, doubt), spared=problem.sparing)
    assert problem.full is not None
    start.history = start.history if saved.stage == "refine" else []
    tune = curve and curve.rule == DISCREPANCY and not doubt and start.z.any()
    with progress("refine") as shown:
        full, tuning = problem.objective.K.on(problem.full), curve if tune else None
        steps = refinements(solver, objective, full, start, problem.goal, tuning)
        for now, objective in steps:
            watch(now, objective, "refine")
    chosen = curve and replace(curve, chosen=objective.weight(name))
    result = Outcome(now, objective, ModelError(now.error), chosen, (doubt,))
    if (
        curve
        and curve.rule == DISCREPANCY
        and curve.chi2.min() > 1 > objective.fit(now.residual) + _MISSED
    ):
        why = (
            f"The operator is too rough to find the noise level, so the {name} is too small: the "
            f"full one fits to chi2 {objective.fit(now.residual):.3g}. Compress with a lower tol."
        )
        return replace(result, now=replace(now, converged=False), doubts=(), shortfall=why)
    return result
