"""A matrix of data: one solve for each column, in shared passes."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from terasolve.arrays import Array, spans
from terasolve.solvers.block_krylov import block_solve
from terasolve.solvers.conjugate import Conjugate, Iterate
from terasolve.solvers.iterative import preconditioner_of
from terasolve.solvers.lockstep import Shared, in_lockstep
from terasolve.solvers.request import Request

Result = TypeVar("Result")

#: Vectors that a column holds, and the most columns that are under way at once.
_VECTORS, _MOST_AT_ONCE = 16, 64


def each_column(
    solve: Callable[[Request], Result], request: Request, data: Array, *, plain: bool
) -> list[Result]:
    """``plain`` says that the objective is quadratic, so that the columns can help each other."""
    each = _VECTORS * sum(request.operator.shape) * data.itemsize
    step = max(1, min(_MOST_AT_ONCE, request.runner.here.spare // 2 // each))
    block = plain and not isinstance(request.damping, str) and request.damping > 0
    results = []
    for group in spans(data.shape[1], step):
        columns = data[:, group]
        starts = _block_starts(request, columns) if block else [None] * columns.shape[1]
        own = [
            replace(
                request,
                statement=replace(request.statement, b=column[:, None].copy()),
                passes=Shared(request.passes),
                refine=request.refine and Shared(request.refine),
                start=start,
                companions=columns.shape[1],
            )
            for column, start in zip(columns.T, starts, strict=True)
        ]
        results += in_lockstep([functools.partial(solve, one) for one in own], request.passes)
    return results


def _block_starts(request: Request, b: Array) -> list[Iterate | None]:
    """Each column's minimum, which its own solve then only has to confirm."""
    system, damping = request.system, float(request.damping)
    priors = request.statement.model(np.zeros((system.columns, b.shape[1]), b.dtype))
    misses, backs = system.on_model(priors, b * request.statement.precision)
    precondition = preconditioner_of(request, damping)
    solver = Conjugate(system, damping, request.rtol, request.max_iterations, precondition)
    return list(block_solve(solver, -backs, -misses))
