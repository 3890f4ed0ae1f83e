"""What is to be minimised, checked once and put in standard form.

With z = weights · (x − prior), K = diag(1/sigma) A diag(1/weights), L = roughness ·
diag(1/weights) and d = (b − A prior)/sigma, the objective is

    ‖K z − d‖² + damping · ‖z‖² + smoothing · ‖L z‖².

Every solver works on z. All vectors are in double precision, and are columns of 2-D arrays.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, DType, double_dtype, norm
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

    b: Array
    #: 1/sigma, and 0 for a row that has been dropped.
    precision: Array
    weights: Array
    prior: Array | None
    smoothing: float
    roughness: Operator | None
    rough: Passes | None
    dtype: DType
    #: The number of data that count.
    rows: int
    #: The misfit that the matrix in use cannot reach; see `reduced`.
    outside: float = 0.0
    #: Parameters that were fitted before the problem was put in this form.
    free: int = 0

    def model(self, z: Array) -> Array:
        """x from z."""
        x = z / self.weights
        return x if self.prior is None else x + self.prior

    def chi2(self, residual: Array) -> float:
        return (norm(residual) ** 2 + self.outside) / self.rows

    def bend(self, z: Array) -> Array:
        """Lᴴ L z."""
        assert self.rough is not None
        return self.rough.fused(z / self.weights)[1] / self.weights

    def penalty(self, z: Array, damping: float) -> Array:
        """(damping + smoothing · Lᴴ L) z."""
        return damping * z + self.smoothing * self.bend(z) if self.smoothing else damping * z

    def without(self, dropped: Array) -> "Statement":
        """With these rows left out."""
        precision = self.precision.copy()
        precision[dropped] = 0
        return replace(self, precision=precision, rows=self.rows - dropped.size)

    def unweighted(self) -> "Statement":
        """For a matrix that already has sigma and the weights in it."""
        return replace(
            self, precision=np.ones_like(self.precision), weights=np.ones_like(self.weights)
        )

    def reduced(self, data: Array, outside: float) -> "Statement":
        """For a matrix whose rows are already weighted, with these data and this misfit besides."""
        return replace(
            self,
            b=data,
            precision=np.ones((len(data), 1)),
            prior=None,
            outside=self.outside + outside,
        )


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
    spread = checks.positive_vector("sigma", 1 if sigma is None else sigma, m, "rows")[:, None]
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
    passes = None if rough is None else rough._passes(runner)
    return Statement(
        data.astype(dtype), 1 / spread, scales, start, smoothing, rough, passes, dtype, m
    )


def roughness_operator(roughness: str | MatrixLike | None, operator: Operator) -> Operator:
    """The operator given, or the one of that name on the matrix's grid."""
    if roughness is None or isinstance(roughness, str):
        grids = operator._column_grids or [operator.grid]
        parts = [
            grid_roughness.roughness(grid, roughness or "gradient")
            if number == 0 or len(grid.shape) > 1
            else scipy.sparse.csr_array((0, grid.columns))
            for number, grid in enumerate(grids)
        ]
        roughness = scipy.sparse.block_diag(parts, format="csr") if parts[1:] else parts[0]
        if not any(part.shape[0] for part in parts):
            raise TerasolveError(
                f"No two active cells of {operator.grid} are neighbours to smooth."
            )
    rough = as_operator(roughness)
    if rough.shape[1] != operator.shape[1]:
        raise TerasolveError(
            f"roughness has {rough.shape[1]:,} columns, but the matrix has {operator.shape[1]:,}."
        )
    return rough
