"""A linear constraint, given as the orthogonal projection onto what it allows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.operators.passes import Passes
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.statement import Statement


@dataclass(frozen=True, eq=False)
class Projection:
    """The product of some projections that commute. It serves as a right factor."""

    parts: Sequence[Passes]

    def bind(self, runner: Runner) -> Self:
        return self

    def forward(self, x: Array) -> Array:
        for part in self.parts:
            x = part.forward(x).astype(x.dtype, copy=False)
        return x

    adjoint = forward


def checked_projection(given: MatrixLike, statement: Statement, runner: Runner) -> Projection:
    """Tried on random vectors."""
    several = isinstance(given, list | tuple) and all(np.ndim(part) == 2 for part in given)
    operators, weights = list(map(as_operator, given if several else [given])), statement.weights
    for operator in operators:
        if operator.shape != (len(weights),) * 2 or operator.dtype.kind != "f":
            raise TerasolveError(
                f"A constraint must be a real {len(weights):,} x {len(weights):,} projection, not "
                f"{operator.shape} of {operator.dtype}."
            )
    P = Projection([operator._passes(runner) for operator in operators])
    v = np.random.default_rng(0).standard_normal((len(weights), 2))
    Pv, slack = P.forward(v), 1e-6 * norm(v)
    lopsided = abs(float(v[:, 0] @ Pv[:, 1] - v[:, 1] @ Pv[:, 0]))
    if max(norm(P.forward(Pv) - Pv), lopsided) > slack:
        raise TerasolveError(
            "The constraint is not an orthogonal projection: P must equal Pᵀ and P P. Several "
            "must commute, as causality does with reciprocity if its times are symmetric."
        )
    if norm(P.forward(weights * v) - weights * Pv) > slack * weights.max():
        raise TerasolveError("The weights must be equal for the cells that a constraint ties.")
    return P
