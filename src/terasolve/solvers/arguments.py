"""Checks of the solvers' options that go beyond single numbers."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.errors import TerasolveError
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers import rules


def rule_named(name: str, value: object, sigma: object) -> str | None:
    """The rule that ``value`` names, if it is a name."""
    if not isinstance(value, str):
        return None
    checks.choice(f"{name} rule", value, rules.CRITERIA)
    if value in rules.NEED_SIGMA and sigma is None:
        raise TerasolveError(f"The rule {value!r} needs the noise level. Pass sigma, or use 'gcv'.")
    return value


def checked_truncation(value: int | str, sigma: object) -> int | str:
    if value == "lcurve":
        raise TerasolveError(
            "A truncation has no smooth L-curve. Use 'reginska', its discrete kin."
        )
    return rule_named("truncation", value, sigma) or checks.integer("truncation", value)


def same_shape(name: str, other: Operator, operator: Operator) -> Operator:
    if other.shape != operator.shape:
        raise TerasolveError(
            f"{name} has shape {other.shape}, but the matrix has {operator.shape}."
        )
    return other


def checked_factors(
    name: str, given: LowRank | Sequence[LowRank], operator: Operator
) -> tuple[LowRank, ...]:
    """Factors whose rows add up to the operator's."""
    parts = tuple(given) if isinstance(given, list | tuple) and name == "factors" else (given,)
    found = tuple(part for part in parts if isinstance(part, LowRank))
    if not parts or len(found) < len(parts):
        raise TerasolveError(f"{name} must be low-rank factors, as ts.svd returns them.")
    rows, columns = sum(part.shape[0] for part in found), {part.shape[1] for part in found}
    if (rows, *columns) != operator.shape:
        raise TerasolveError(
            f"{name} has shape {(rows, *columns)}, but the matrix has {operator.shape}."
        )
    return found


def checked_modes(modes: ArrayLike | None, operator: Operator, name: str = "modes") -> Array | None:
    """Modes as the columns of an array."""
    if modes is None:
        return None
    columns = np.asarray(modes).T if np.ndim(modes) == 2 else [modes]
    return np.column_stack(
        [
            checks.vector(f"Each column of {name}", mode, operator.shape[1], "columns")
            for mode in columns
        ]
    )


def data_columns(b: ArrayLike, rows: int) -> Array | None:
    """A matrix of data, checked; None if ``b`` is meant as one vector."""
    shape = np.shape(b)
    if len(shape) != 2 or shape[0] != rows or shape[1] < 2:
        return None
    columns = enumerate(np.asanyarray(b).T)
    return np.column_stack([checks.vector(f"b[:, {j}]", c, rows, "rows") for j, c in columns])


def checked_covariance(given: MatrixLike, operator: Operator) -> Operator:
    covariance, n = as_operator(given), operator.shape[1]
    if covariance.shape != (n, n):
        raise TerasolveError(
            f"covariance has shape {covariance.shape}, but the matrix has {n:,} columns."
        )
    v = np.random.default_rng(0).standard_normal((n, 2))
    small = v.T @ (covariance @ v)
    if small.diagonal().real.min() <= 0 or abs(small[0, 1] - np.conj(small[1, 0])) > 1e-5 * abs(
        small.trace()
    ):
        raise TerasolveError("covariance must be symmetric and positive semidefinite.")
    return covariance
