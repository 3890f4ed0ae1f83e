"""A plan carried out: write its stores, solve with them, and check the result against its rtol."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from numpy.typing import ArrayLike

from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.forecast import Plan
from terasolve.cluster.progress import announce
from terasolve.compression.compress import compress
from terasolve.drivers.options import Options
from terasolve.drivers.planning import explanation
from terasolve.drivers.planning.plan import ExecutionPlan, make_plan
from terasolve.drivers.planning.storage import Storage
from terasolve.drivers.planning.stores import was_read
from terasolve.drivers.planning.tolerance import TOLS, finer_tol
from terasolve.drivers.solution import Solution
from terasolve.drivers.statement import Planned
from terasolve.errors import held_warnings, warn
from terasolve.operators.adding_sums import lacks_row_sums, with_row_sums
from terasolve.operators.convert import convert
from terasolve.operators.operator import Operator

#: The function that solves with no plan, `solve_with`.
Solve = Callable[..., Solution]


@dataclass
class _HeldPart:
    """One part while its plan is carried out."""

    storage: Storage
    #: The rows themselves: the part as it was given, or its copy.
    exact: Operator
    #: The passes that have been made over the part as it was given.
    passes: int = 0

    def copy_if_planned(self) -> None:
        if self.storage.reason_to_copy and (candidate := self.storage.candidate):
            self.exact = convert(self.exact, candidate.targets.copy.url, **candidate.settings)
            self.passes += was_read(self.exact)

    def compress_if_planned(self, tol: float | None, *, add_sums: bool) -> Operator:
        """The operator to iterate on. A prior may need the row sums that an old store lacks."""
        if not (self.storage.tol and (candidate := self.storage.candidate)):
            return self.exact
        target, weights = candidate.targets.compressed.url, candidate.weights
        M: Operator = compress(self.exact, target, tol=tol, weights=weights, **candidate.settings)
        self.count(was_read(M))
        if add_sums and candidate.has_prior and lacks_row_sums(M):
            runner = choose_runner(candidate.settings["client"], candidate.settings["memory"])
            M = with_row_sums(M, self.exact, runner)
            self.count(1)
        return M

    def count(self, passes: int) -> None:
        """Count passes over the rows themselves. Those over a copy do not touch the source."""
        self.passes += 0 if self.storage.reason_to_copy else passes


def solve_by_plan(solve: Solve, A: Operator, b: ArrayLike, given: Options) -> Solution:
    """Make a plan, say what will be done, and do it. The result's passes are those over ``A``."""
    # BLAS's threads would go on spinning after the plan's small products, and slow the first pass.
    with A._own_threads():
        # The evidence holds a statement of the problem, whose memory the solve needs for its own.
        course = replace(make_plan(A, b, given), evidence=None)
    plan, options = course.plan, course.options
    announce(plan.lines())
    unchanged = A._origin.pinned()
    held = [_HeldPart(own, own.part.operator) for own in course.storages]
    for part in held:
        part.copy_if_planned()
    exact = _joined(course, A, [part.exact for part in held])
    if options.refine is A or (course.refine and options.refine is None):
        options = replace(options, refine=exact)
    planned = Planned(plan.rtol, course.refine_only_if_needed, options.refine is exact)
    written = [part for part in held if part.storage.is_written]
    if not written:
        return _with_plan(solve(A, b, options, planned=planned), plan)

    # A solve that is sure to refine takes the prior's image from the full matrix.
    given_passes, add_sums = 0, course.refine_only_if_needed or options.refine is None
    for may_retry in (True, False):
        parts = [part.compress_if_planned(plan.tol, add_sums=add_sums) for part in held]
        M = _joined(course, A, parts)
        if plan.tol:
            plan = _with_true_size(plan, course, A, M)
        may_give_up = may_retry and plan.tol is not None and plan.tol > TOLS[-1]
        with held_warnings() as doubts:
            told = replace(planned, may_give_up=may_give_up)
            result = solve(M if plan.tol else exact, b, options, planned=told)
        if options.refine is exact:
            for part in written:
                part.count(result.passes)
        elif options.refine is not None:
            given_passes += result.passes
        cut_short = result.iterations >= (options.max_iterations or math.inf)
        if cut_short or not (may_retry and plan.tol and result.model_error > plan.rtol):
            break
        # What cannot be refined, or only slowly, gets a second try.
        refined = options.refine is not None
        if not (tol := finer_tol(plan.tol, result.model_error, plan.rtol, refined=refined)):
            break
        why = f"{tol:g}, since {plan.tol:g} left a model error of {result.model_error:.1g}"
        plan = replace(plan, tol=tol, choices={**plan.choices, "tol": why})
        announce([f"plan, tol: {why}"])
    unchanged()
    # Those of a first try that was given up would only mislead.
    for doubt in doubts:
        warn(doubt)
    passes = given_passes + max(part.passes for part in written)
    return _with_plan(replace(result, passes=passes), plan)


def _joined(course: ExecutionPlan, A: Operator, operators: Sequence[Operator]) -> Operator:
    """The whole matrix with these operators as its parts: ``A`` itself if they are its own."""
    pairs = zip(operators, course.partition.parts, strict=True)
    if all(operator is part.operator for operator, part in pairs):
        return A
    return course.partition.joined(operators)


def _with_true_size(plan: Plan, course: ExecutionPlan, A: Operator, M: Operator) -> Plan:
    """The plan with the size that M turned out to have. It is said again if M is streamed."""
    memory = explanation.of_memory(M._nbytes, course.room, A, course.storages)
    expected = sum(own.loaded_bytes for own in course.storages)
    if max(M._nbytes, expected) > course.room and memory["memory"] != plan.choices["memory"]:
        announce([f"plan, memory: {memory['memory']}"])
    return replace(plan, choices={**plan.choices, **memory})


def _with_plan(result: Solution, plan: Plan) -> Solution:
    """The result, and each of its columns, with the plan and the passes of the whole call."""
    columns = tuple(replace(column, passes=result.passes, plan=plan) for column in result.columns)
    return replace(result, plan=plan, columns=columns)
