"""The part of the choice of a method that depends on the size of the matrix."""

import math
from contextlib import AbstractContextManager

from terasolve.drivers import rules
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.objective.terms import Objective
from terasolve.operators.knowledge import knowledge_of
from terasolve.solvers.hessian.costs import has_entries, pass_seconds, streamed_bytes
from terasolve.solvers.quadratic.direct import direct_seconds
from terasolve.solvers.solver import Settings

#: The passes that an iteration is expected to take. On a wide matrix under a damping it is as few
#: as on workload E, since a slow iteration turns direct by itself. Otherwise it is as on N.
_PASSES_WHEN_DAMPED, _PASSES_OTHERWISE = 20, 1000
#: Choosing a weight by iteration takes so many times the passes.
_FOR_A_RULE = 3
#: A direct solve saves no state, so a checkpoint is given up only to gain so many seconds.
_WORTH_A_CHECKPOINT = 1.0
#: A direct solve of no more nominal seconds than this is too quick to be worth avoiding.
_QUICK = 0.25


def is_best_solved_directly(
    form: Outline, objective: Objective, settings: Settings, given: Options
) -> bool:
    """Whether the direct method was named, or should be quicker than the iteration chosen.

    The iteration stays if it was named, or if an option says how it is to run. So it does on an
    approximate matrix, whose passes are cheap and whose error takes further solves to estimate.
    """
    steering = given.method, given.max_iterations, given.callback
    helping = given.preconditioner, given.refine, given.rank
    if form.method not in ("iterative", "standard-form") or any(
        option is not None for option in (*steering, *helping)
    ):
        return form.method == "direct"
    if form.rule is not None and form.rule.name in rules.HEURISTIC:
        # These have false optima among the least singular values, which a sweep stops short of.
        return False
    K = objective.K
    if knowledge_of(K.matrix.operator).deviation is not None or not has_entries(K):
        return False
    damped = objective.damping > 0 and K.shape[0] < K.shape[1]
    iterating = (_PASSES_WHEN_DAMPED if damped else _PASSES_OTHERWISE) * pass_seconds(K)
    if form.rule is not None:
        iterating *= _FOR_A_RULE
    with _blocks_given_up(objective):
        seconds = direct_seconds(objective, settings, form.rule.term if form.rule else None)
    if given.checkpoint is not None:
        return seconds + _WORTH_A_CHECKPOINT <= iterating
    return seconds <= max(iterating, _QUICK)


def needs_room_of_blocks(objective: Objective, settings: Settings) -> bool:
    """Whether a direct solve is better off if no blocks of the matrix stay loaded."""
    if objective.K.matrix.operator._origin.in_memory:
        return False
    return streamed_bytes(objective.K) > 0 or math.isinf(direct_seconds(objective, settings))


def _blocks_given_up(objective: Objective) -> AbstractContextManager[None]:
    matrix = objective.K.matrix
    reserved = 0 if matrix.operator._origin.in_memory else matrix.passes.resident
    return matrix.passes.runner.without_reserved(reserved)
