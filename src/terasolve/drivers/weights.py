"""Choosing one term's weight by a rule, in the cheapest way that the solver allows."""

from dataclasses import replace

from terasolve.cluster.progress import progress
from terasolve.drivers import rules
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.drivers.following import balancing_weight, follow
from terasolve.drivers.rules import Choice, Rule
from terasolve.drivers.search import Search, hiding_factor
from terasolve.drivers.sweep import sweep
from terasolve.objective.terms import Objective
from terasolve.solvers.quadratic.data_space import InDataSpace
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal, Iterate, Solver

#: With nothing iterated, weights may go down to the square of the factors' rounding errors.
_FLOOR = 1e-28
#: For a sweep that only finds the weight, and not the model too.
_ROUGH = 0.01


def choose_weight(
    solver: Solver,
    objective: Objective,
    rule: Rule,
    goal: Goal,
    saved: Checkpoint,
    near: Iterate | None = None,
) -> tuple[Choice, Iterate | None]:
    """The choice, and an iterate to start from if the way to it gave one.

    ``near`` is the minimum of a like problem, from which the discrepancy principle can go on.
    Under bounds only the discrepancy principle is held to them; the other rules leave them aside.
    """
    if rule.term == "truncation":
        return rules.truncate(rule.name, *solver.truncations(objective), objective.rows), None
    bounded, start = objective.term("bounds") is not None, None
    near = near if rule.name == rules.DISCREPANCY and saved.stage is None else None
    search = Search(solver, objective, rule, saved, near)
    direct = rule == Rule("damping", rules.DISCREPANCY) and saved.stage != "search"
    if direct and isinstance(solver, InDataSpace) and solver.screens(objective):
        with progress("choose damping") as shown:
            watched = replace(goal, rtol=min(goal.rtol, _ROUGH), watch=lambda _: shown.advance())
            if fitted := solver.fitted(objective, watched):
                return search.known(*fitted), fitted[0]
    spectrum = solver.spectrum(objective, rule.term)
    if near and not spectrum and (weight := balancing_weight(objective, rule.term, near)):
        guessed = objective.changed(rule.term, weight=weight)
        if isinstance(solver, Iterative) and (
            found := follow(solver, guessed, rule.term, goal, near, fitting=True)
        ):
            return search.known(*found), found[0]
        return search.choose(goal, weight, near=True), search.last
    form = None if spectrum else solver.damped_form(objective, rule.term)
    if spectrum and not spectrum.right.any():
        choice = rules.nothing_to_fit(rule, objective)
    elif spectrum:
        values = rules.search_range(rule.name, spectrum, _FLOOR)
        choice = rules.choose(rule, spectrum, values, objective)
        choice = replace(choice, may_have_missed=spectrum.least > 0 and choice.doubt is None)
    elif form and saved.stage != "search":
        wanted = replace(goal, rtol=max(goal.rtol, _ROUGH)) if bounded else goal
        others = form.objective.without(rule.term)
        choice, start = sweep(others, rule, wanted, solver, saved)
        choice = replace(
            choice, may_have_missed=choice.doubt is None or hiding_factor(solver, objective) > 1
        )
        start = None if bounded else replace(start, z=form.to_z(start.z))
    else:
        return search.choose(goal), search.last
    moves = objective.d.any() or (objective.box and objective.box.nearest(objective.zeros()).any())
    if bounded and rule.name == rules.DISCREPANCY and choice.doubt is None and moves:
        return search.choose(goal, choice.curve.chosen), search.last
    return choice, start
