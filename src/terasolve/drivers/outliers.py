"""Dropping the rows that the model cannot fit (Voronin et al., 2015, §6.2.1)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.drivers import rules
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.statement import Problem
from terasolve.errors import TerasolveError
from terasolve.objective.features import CONCAVE, features
from terasolve.objective.losses import Square
from terasolve.objective.terms import Term
from terasolve.operators.nuisance import Detrended
from terasolve.solvers.solver import Goal

_MOST_ROUNDS = 8
#: A Gaussian's standard deviation over its median absolute value.
_MEDIAN_TO_SIGMA = 1.4826
#: Gaussian noise puts 0.3 % beyond three sigma. Far more means that sigma or the model is wrong.
_SUSPICIOUS_SHARE = 0.1


def without_outliers(
    solve: Callable[[Problem], Outcome], problem: Problem, limit: float
) -> Outcome:
    """Solve, drop the rows beyond ``limit`` sigma, and repeat until the same rows are dropped.

    Every row is judged again each round, so one that an outlier had pulled away comes back.
    """
    judge, dropped = problem.on(problem.best, None).objective, np.zeros(0, int)
    screens, start = _screens(problem), problem.start
    goes_on = problem.outline.starts_from_x0 and CONCAVE not in features(problem.objective)
    number = 0
    while True:
        provisional = number < len(screens)
        kept = (screens[number] if provisional else problem).without(dropped)
        outcome = solve(replace(kept, start=start))
        if outcome.given_up:
            return replace(outcome, dropped=dropped)
        # A few rows more or less move the model little, so the next round goes on from this one.
        start = outcome.now.z if goes_on and not provisional else start
        residual = judge.misfit.residual(outcome.now.z)
        if isinstance(K := kept.matrix, Detrended):
            # The rows that were dropped have no say in the trend.
            fitted = K.columns @ K.nuisance.coefficients(residual)
            residual = residual - problem.matrix.precision * fitted
        misses = np.abs(residual)[:, 0]
        # At first the outliers spoil the whole fit, so the limit allows for its spread.
        spread = max(1.0, _MEDIAN_TO_SIGMA * float(np.median(misses))) if number < 2 else 1.0
        beyond = np.flatnonzero(misses > limit * spread)
        settled = np.array_equal(dropped, np.flatnonzero(misses > limit)) and not provisional
        if settled or number == _MOST_ROUNDS - 1:
            doubts = *outcome.doubts, *_doubts(dropped.size, misses.size, settled=settled)
            return replace(outcome, dropped=dropped, judged=residual, doubts=doubts)
        if beyond.size > misses.size / 2:
            raise TerasolveError(
                f"{beyond.size:,} of {misses.size:,} rows miss by more than {limit:g} sigma, so "
                "they are not outliers. Raise sigma, or lower the damping."
            )
        dropped, number = beyond, number + 1
        del outcome  # It holds the round's preconditioner, and the next round needs that memory.


def _doubts(dropped: int, rows: int, *, settled: bool) -> tuple[str, ...]:
    """What to warn of when the rounds have ended with so many rows dropped."""
    if dropped > _SUSPICIOUS_SHARE * rows:
        return (f"{dropped:,} of {rows:,} rows were dropped as outliers. Check sigma.",)
    if settled:
        return ()
    return (
        f"The outliers had not settled after {_MOST_ROUNDS} rounds, so some of the {dropped:,} "
        "rows dropped may be good ones that the damping left unfitted. Raise the limit, or use "
        "damping='gcv' or misfit='huber'.",
    )


def _screens(problem: Problem) -> list[Problem]:
    """The first rounds, for a rule that trusts sigma and would fit the outliers too soon.

    They begin with GCV. A truncation or a sharp model can fit a lone row exactly, so theirs are
    under damping alone.
    """
    objective, form, rule = problem.objective, problem.outline, problem.rule
    if rule is None or rule.name not in rules.NEED_SIGMA or not objective.misfit.squared:
        return []
    swept = all(term.squared or term.name in ("bounds", "constraint") for term in objective.terms)
    if swept and not form.focusing:
        return [replace(problem, rule=replace(rule, name="gcv"))]
    damped = replace(problem, objective=objective.with_terms(Term("damping", None, Square())))
    form, goal = replace(form, method="iterative", focusing=None), Goal(0.01, 1000)
    names = "gcv", rules.DISCREPANCY
    return [replace(damped, outline=form, goal=goal, rule=rules.Rule("damping", n)) for n in names]
