"""The drivers in their order: choose the weight, minimise, then refine or estimate the error."""

import math
from dataclasses import dataclass, replace

import numpy as np

from terasolve.arrays import Array
from terasolve.cluster.progress import progress
from terasolve.drivers.certificate import Certificate, certified_minimum
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.drivers.following import follow
from terasolve.drivers.footprint import return_freed_memory_if_large
from terasolve.drivers.model_error import ModelError, model_error
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.refine import CORRECTION_SHARE, is_too_slow, refinements
from terasolve.drivers.rules import DISCREPANCY, Choice
from terasolve.drivers.search import Search
from terasolve.drivers.statement import Problem
from terasolve.drivers.sweep import head_start, room_for_a_basis
from terasolve.drivers.weights import choose_weight
from terasolve.objective.terms import Objective
from terasolve.operators.knowledge import knowledge_of
from terasolve.solvers.choice import name_of
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver

#: Of rtol, for a solve of squares whose operator's error must fit in the rest.
_OWN_SHARE = 0.3
#: A χ² so far under 1 shows that the noise level was within reach after all.
_MISSED = 0.005
#: A discrepancy weight whose χ² is further than this from 1, or than rtol, is chosen again.
_WORTH_CHOOSING_AGAIN = 0.02
#: Factors have misled a solve if the matrix's χ² is so many times theirs, and no better than the
#: prior's in an ordinary row.
_MISLED = 100


def minimum(problem: Problem, solver: Solver, saved: Checkpoint, start: Iterate | None) -> Outcome:
    """The outcome for one column of data. ``start`` is near its minimum, if it is given."""
    may_be_spared = problem.planned.refine_only_if_needed and saved.stage != "refine"
    sure_to_refine = problem.full is not None and not may_be_spared
    return_freed_memory_if_large(problem.matrix.shape)
    first = _on_the_operator(problem, solver, _first_goal(problem, sure_to_refine), saved, start)
    return_freed_memory_if_large(problem.matrix.shape)
    outcome = None if sure_to_refine else _unrefined(problem, solver, first)
    outcome = outcome or _refined(problem, solver, first, saved)
    return replace(outcome, method=name_of(solver.successor) if solver.successor else None)


@dataclass(frozen=True)
class _FirstMinimum:
    """The minimum for the operator that the solver was given, which may be approximate."""

    now: Iterate
    #: With the chosen weight.
    objective: Objective
    certificate: Certificate
    #: The rule's choice, or None if every weight was given.
    choice: Choice | None


def _first_goal(problem: Problem, sure_to_refine: bool) -> Goal:
    """The goal of the first solve: rough before refinement, and strict if that may be spared."""
    goal = problem.goal
    if sure_to_refine:
        most = max(goal.max_iterations, 1000)
        return replace(goal, rtol=max(goal.rtol, CORRECTION_SHARE), max_iterations=most)
    if problem.planned.refine_only_if_needed and problem.outline.squares:
        return replace(goal, rtol=_OWN_SHARE * goal.rtol)
    return goal


def _ruled_term(problem: Problem) -> str:
    """The name of the term whose weight a rule chooses, and which a checkpoint records."""
    return problem.rule.term if problem.rule else "damping"


def _on_the_operator(
    problem: Problem, solver: Solver, goal: Goal, saved: Checkpoint, start: Iterate | None
) -> _FirstMinimum:
    """Choose the weight if there is a rule, and have the solver's model certified at it."""
    objective, rule, name = solver.stand_in(problem.objective), problem.rule, _ruled_term(problem)
    choice, start = _weight_and_start(problem, solver, objective, goal, saved, start)
    if choice is not None:
        objective = objective.changed(name, weight=choice.curve.chosen)
    if start is not None and saved.stage == "refine":
        return _FirstMinimum(start, objective, Certificate(math.inf, goal.rtol), choice)

    def watch(now: Iterate) -> None:
        shown.advance(note=f"error {now.error:.0e}")
        saved.offer_iterate("iterate", now, objective.weight(name), choice)

    def solved(start: Iterate | None) -> tuple[Iterate, Certificate]:
        callback = goal.callback if solver.shows_models else None
        watched = replace(goal, watch=watch, callback=callback)
        now, certificate = certified_minimum(solver, objective, watched, start)
        if goal.callback is not None and not (solver.shows_models and now.history):
            goal.callback(now.z)
        return now, certificate

    with progress("solve") as shown:
        now, certificate = solved(start)
        if choice and rule and certificate.minimised and _misses(choice, objective, now, goal):
            # Heavy rows or terms can hide the noise level from a closed form or a sweep.
            search = Search(solver, objective, rule, Checkpoint(), replace(now, history=[]))
            choice = search.choose(goal, None if choice.doubt else choice.curve.chosen)
            objective = objective.changed(name, weight=choice.curve.chosen)
            now, certificate = solved(search.last)
    return _FirstMinimum(now, objective, certificate, choice)


def _unrefined(problem: Problem, solver: Solver, first: _FirstMinimum) -> Outcome | None:
    """The first minimum with its estimated model error, or None if that calls for refinement."""
    now, objective, certificate = first.now, first.objective, first.certificate
    curve, doubt = (first.choice.curve, first.choice.doubt) if first.choice else (None, None)
    too_low = solver.doubt(objective) if curve and _ruled_term(problem) != "truncation" else None
    error, inexact = ModelError(), knowledge_of(problem.matrix.operator).deviation is not None
    if problem.appraised and (solver.approximates or inexact):
        error = model_error(problem, now.z, solver.appraiser(objective, now), len(now.history))
    spared = problem.planned.refine_only_if_needed
    if spared and certificate.minimised:
        if problem.outline.squares:
            error = replace(error, size=math.hypot(error.size, certificate.error))
        if error.size > problem.goal.rtol:
            return None
    if objective.K is not problem.objective.K:
        now = replace(now, residual=problem.objective.misfit.residual(now.z))
        certificate = replace(certificate, objection=_misled(first.now, now, objective, error))
    certificate = replace(certificate, rtol=problem.goal.rtol)
    doubts = too_low, doubt
    return Outcome(now, objective, certificate, error, curve, doubts, spared=spared)


def _refined(problem: Problem, solver: Solver, first: _FirstMinimum, saved: Checkpoint) -> Outcome:
    """The full matrix's own minimum, refined from the first one."""
    assert problem.full is not None
    name, choice = _ruled_term(problem), first.choice
    curve, doubt = (choice.curve, choice.doubt) if choice else (None, None)
    start = replace(first.now, history=first.now.history if saved.stage == "refine" else [])
    by_discrepancy = curve is not None and curve.rule == DISCREPANCY
    tuning = curve if by_discrepancy and not doubt and start.z.any() else None
    full = problem.objective.K.on(problem.full)
    now, objective, certificate = first.now, first.objective, first.certificate
    with progress("refine") as shown:
        for step in refinements(solver, objective, full, start, problem.goal, tuning):
            now, objective, certificate = step
            shown.advance(note=f"error {now.error:.0e}")
            saved.offer_iterate("refine", now, objective.weight(name), choice)
            if problem.goal.callback is not None:
                problem.goal.callback(now.z)
            if problem.planned.may_give_up and not certificate.minimised and is_too_slow(now):
                return Outcome(now, objective, certificate, ModelError(now.error), given_up=True)
    fit = objective.fit(now.residual)
    if curve and by_discrepancy and curve.chi2.min() > 1 > fit + _MISSED:
        why = (
            f"The operator is too rough to find the noise level, so the {name} is too small: the "
            f"full one fits to chi2 {fit:.3g}. Compress with a lower tol."
        )
        certificate, doubt = replace(certificate, objection=why), None
    curve = curve and replace(curve, chosen=objective.weight(name))
    return Outcome(now, objective, certificate, ModelError(now.error), curve, (doubt,))


def _weight_and_start(
    problem: Problem,
    solver: Solver,
    objective: Objective,
    goal: Goal,
    saved: Checkpoint,
    start: Iterate | None,
) -> tuple[Choice | None, Iterate | None]:
    """The rule's choice, if there is a rule, and the best iterate to go on from."""
    if saved.stage in ("iterate", "refine"):
        return saved.choice(), saved.iterate()
    if start is None and problem.start is not None and objective.d.any():
        start = _iterate_at(objective, problem.start)
    # A callback is to see every iteration that is counted, and a sweep has no models to show.
    watched, quiet = goal.callback is not None, replace(goal, callback=None)
    if problem.rule is not None:
        choice, start = choose_weight(solver, objective, problem.rule, quiet, saved, start)
        return choice, None if watched else start
    if watched:
        return None, start
    if start is None:
        return None, head_start(objective, quiet, solver, saved)
    if not start.history and isinstance(solver, Iterative) and room_for_a_basis(objective, solver):
        found = follow(solver, objective, "damping", quiet, start, fitting=False)
        return None, found[0] if found else start
    return None, start


def _iterate_at(objective: Objective, z: Array) -> Iterate:
    z = z.astype(objective.d.dtype) if objective.box is None else objective.box.nearest(z)
    return Iterate(z, objective.misfit.residual(z))


def _misses(choice: Choice, objective: Objective, now: Iterate, goal: Goal) -> bool:
    """Whether a discrepancy rule that took a short cut has not reached χ² = 1, though it might."""
    if choice.curve.rule != DISCREPANCY or not choice.may_have_missed or not now.z.any():
        return False
    return bool(abs(objective.fit(now.residual) - 1) > max(_WORTH_CHOOSING_AGAIN, 3 * goal.rtol))


def _misled(own: Iterate, true: Iterate, objective: Objective, error: ModelError) -> str | None:
    """What to say if factors fit far better than the matrix does, and no error shows it."""
    on_factors, on_matrix = (objective.chi2(now.residual) for now in (own, true))
    ordinary = float(np.median(np.abs(objective.d))) ** 2
    if error.warning(refined=False) or on_matrix <= max(_MISLED * on_factors, ordinary):
        return None
    return (
        f"The model has chi2 {on_factors:.3g} on the factors, but {on_matrix:.3g} on the matrix. "
        "Their error is too large for the most precise rows. Raise the rank, or pass refine=A."
    )
