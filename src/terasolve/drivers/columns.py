"""A matrix of data: one solve for each column, in shared passes."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from terasolve.arrays import Array, spans
from terasolve.drivers.statement import Problem
from terasolve.operators.lockstep import Shared, in_lockstep
from terasolve.operators.maps import Matrix
from terasolve.solvers.choice import METHODS
from terasolve.solvers.quadratic.block_krylov import block_solve
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Iterate

Result = TypeVar("Result")

#: Vectors that a column holds, and the most columns that are under way at once.
_VECTORS, _MOST_AT_ONCE = 16, 64


def each_column(
    solve: Callable[[Problem, Iterate | None], Result],
    problem: Problem,
    b: Array,
    *,
    together: bool,
) -> list[Result]:
    """``together`` lets the columns help each other, where the objective is quadratic."""
    METHODS[problem.outline.method](problem.settings).prepare(problem.objective)
    if b.shape[1] == 1:
        return [solve(problem.for_data(b), None)]
    d, results = problem.reduced(b), []
    plain = problem.outline.method == "iterative" and not (problem.rule or problem.full)
    block = together and plain and problem.objective.damping > 0
    block = block and problem.start is None and problem.goal.callback is None
    for group in spans(b.shape[1], columns_at_once(problem)):
        columns = range(group.start, group.stop)
        starts = _block_starts(problem, d[:, group]) if block else [None] * len(columns)
        shared = sharing(problem, len(columns))
        works = [
            functools.partial(solve, shared.for_data(b[:, [j]], d[:, [j]]), start)
            for j, start in zip(columns, starts, strict=True)
        ]
        results += in_lockstep(works, problem.matrix.passes)
    return results


def columns_at_once(problem: Problem) -> int:
    """How many columns of the data have room to share their passes."""
    each = _VECTORS * sum(problem.matrix.shape) * problem.objective.d.itemsize
    return max(1, min(_MOST_AT_ONCE, problem.settings.spare // 2 // each))


def sharing(problem: Problem, companions: int) -> Problem:
    """For use within `in_lockstep`, by so many solves."""

    def shared(matrix: Matrix) -> Matrix:
        return replace(matrix, passes=Shared(matrix.passes))

    problem = replace(problem, settings=replace(problem.settings, companions=companions))
    return problem.on(shared(problem.matrix), problem.full and shared(problem.full))


def _block_starts(problem: Problem, d: Array) -> list[Iterate | None]:
    """Each column's minimum, which its own solve then only has to confirm."""
    objective, zeros = problem.objective, problem.objective.zeros()
    gradients = objective.penalty_gradient(zeros) - objective.K.adjoint(d)
    precondition = Iterative(problem.settings).precondition(objective)
    return list(block_solve(objective, problem.goal, precondition, gradients, -d))
