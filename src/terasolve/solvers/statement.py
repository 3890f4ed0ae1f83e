"""What is to be minimised, checked once and put in standard form.

With z = weights · (x − prior), K = diag(1/sigma) A diag(1/weights), L = roughness ·
diag(1/weights) and d = (b − A prior)/sigma, the objective is

    ‖K z − d‖² + damping · ‖z‖² + smoothing · ‖L z‖².

Every solver works on z. All vectors are in double precision, and are columns of 2-D arrays.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, DType, double_dtype
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.grid import column_values
from terasolve.operators import roughness as grid_roughness
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.operators.sources import MatrixLike, as_operator


@dataclass(frozen=True)
class Statement:
    """Everything in the objective but the matrix and the damping."""

    #: b/sigma.
    data: Array
    #: 1/sigma.
    precision: Array
    weights: Array
    prior: Array | None
    smoothing: float
    #: The roughness operator, if there is smoothing.
    roughness: Passes | None
    dtype: DType

    def model(self, z: Array) -> Array:
        """x from z."""
        x = z / self.weights
        return x if self.prior is None else x + self.prior

    def smooth(self, z: Array) -> Array | float:
        """smoothing · Lᴴ L z."""
        if self.roughness is None:
            return 0.0
        return self.smoothing * self.roughness.fused(z / self.weights)[1] / self.weights


@dataclass(frozen=True)
class System:
    """A statement together with a matrix. Each method is one pass over the matrix."""

    passes: Passes
    statement: Statement

    def zeros(self, columns: int = 1) -> Array:
        """z = 0."""
        return np.zeros((self.passes.shape[1], columns), self.statement.dtype)

    def misfit(self, z: Array) -> tuple[Array, Array]:
        """The residual r = d − K z, and Kᴴ r."""
        s = self.statement
        r, back = self.passes.fused(s.model(z), scale=s.precision, offset=s.data)
        return -r, back / -s.weights

    def normal(self, z: Array) -> tuple[Array, Array]:
        """K z and Kᴴ K z."""
        s = self.statement
        image, back = self.passes.fused(z / s.weights, scale=s.precision)
        return image, back / s.weights


def state(
    operator: Operator,
    b: ArrayLike,
    *,
    sigma: ArrayLike | None,
    weights: ArrayLike | None,
    prior: ArrayLike | None,
    smoothing: float,
    roughness: str | MatrixLike | None,
    runner: Runner,
) -> Statement:
    """Check the terms of the objective against the matrix."""
    (m, n), grid = operator.shape, operator.grid
    data = checks.vector("b", b, m, "rows")[:, None]
    precision = (
        1 / checks.positive_vector("sigma", 1 if sigma is None else sigma, m, "rows")[:, None]
    )
    given = 1 if weights is None else column_values(weights, grid)
    scales = checks.positive_vector("weights", given, n, "columns")[:, None]
    start = None
    if prior is not None:
        start = checks.vector("prior", column_values(prior, grid), n, "columns", scalar=True)[
            :, None
        ]
    smoothing = checks.number("smoothing", smoothing, zero=True)
    rough = roughness_operator(roughness, operator) if smoothing or roughness is not None else None
    types = [part.dtype for part in (operator, data, start, rough) if part is not None]
    dtype = double_dtype(np.result_type(*types))
    passes = rough._passes(runner) if rough is not None and smoothing else None
    return Statement(
        (data * precision).astype(dtype), precision, scales, start, smoothing, passes, dtype
    )


def roughness_operator(roughness: str | MatrixLike | None, operator: Operator) -> Operator:
    """The operator given, or the one of that name on the matrix's grid."""
    if roughness is None or isinstance(roughness, str):
        roughness = grid_roughness.roughness(operator.grid, roughness or "gradient")
        if roughness.shape[0] == 0:
            raise TerasolveError(
                f"No two active cells of {operator.grid} are neighbours to smooth."
            )
    rough = as_operator(roughness)
    if rough.shape[1] != operator.shape[1]:
        raise TerasolveError(
            f"roughness has {rough.shape[1]:,} columns, but the matrix has {operator.shape[1]:,}."
        )
    return rough
