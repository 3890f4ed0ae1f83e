"""Dropping the rows that the model cannot fit (Voronin et al., 2015, §6.2.1)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.request import Outcome, Request

_MOST_ROUNDS = 8
#: A Gaussian's standard deviation over its median absolute value.
_MEDIAN_TO_SIGMA = 1.4826
#: Gaussian noise puts 0.3 % beyond three sigma. Far more means that sigma or the model is wrong.
_SUSPICIOUS_SHARE = 0.1


def without_outliers(
    method: Callable[[Request], Outcome], request: Request, limit: float
) -> tuple[Outcome, Array]:
    """Solve, drop the rows beyond ``limit`` sigma, and repeat until the same rows are dropped.

    Every row is judged again each round, so one that an outlier had pulled away comes back.
    """
    statement, judge = request.statement, request.refine or request.passes
    dropped = np.zeros(0, int)
    for number in range(_MOST_ROUNDS):
        current = replace(request, statement=statement.without(dropped))
        # A rule that trusts sigma would bend the model through the outliers before they are out.
        provisional = number == 0 and request.damping in rules.NEED_SIGMA
        outcome = method(replace(current, damping="gcv") if provisional else current)
        predicted = judge.forward(statement.model(outcome.iterate.z))
        misses = np.abs((predicted - statement.b) * statement.precision)[:, 0]
        # At first the outliers spoil the whole fit, so the limit allows for its spread.
        spread = max(1.0, _MEDIAN_TO_SIGMA * float(np.median(misses))) if number < 2 else 1.0
        beyond = np.flatnonzero(misses > limit * spread)
        settled = np.array_equal(dropped, np.flatnonzero(misses > limit)) and not provisional
        if settled or number == _MOST_ROUNDS - 1:
            break
        if beyond.size > misses.size / 2:
            raise TerasolveError(
                f"{beyond.size:,} of {misses.size:,} rows miss by more than {limit:g} sigma, so "
                "they are not outliers. Raise sigma, or lower the damping."
            )
        dropped = beyond
    if dropped.size > _SUSPICIOUS_SHARE * misses.size:
        doubt = f"{dropped.size:,} of {misses.size:,} rows were dropped as outliers. Check sigma."
        outcome = replace(outcome, doubts=(*outcome.doubts, doubt))
    return outcome, dropped
