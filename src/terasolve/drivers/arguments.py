"""The vectors and operators among the options, opened and checked against the matrix."""

import os
from typing import Any

import numpy as np
import scipy.sparse

from terasolve import checks
from terasolve.arrays import Array, Sparse, norm
from terasolve.cluster.runner import Runner
from terasolve.errors import TerasolveError
from terasolve.formats.model_input import read_model
from terasolve.labels import is_xarray
from terasolve.objective.losses import Range
from terasolve.objective.penalty import Penalty
from terasolve.operators.knowledge import labels_of
from terasolve.operators.labelled import cell_values, columns_like, row_values, rows_like
from terasolve.operators.lowrank import LowRank
from terasolve.operators.maps import Explicit, LinearMap, Matrix, entries_of, sparse_entries
from terasolve.operators.operator import Operator
from terasolve.operators.passes import Passes
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.spaces import roughness as grid_roughness
from terasolve.store.location import StorageOptions

NAMED = (*grid_roughness.KINDS, "identity")


def nuisance_operator(given: Any, storage_options: StorageOptions) -> Operator:
    """A vector is one column."""
    columns = np.reshape(np.asanyarray(given), (-1, 1)) if np.ndim(given) == 1 else given
    return as_operator(columns, storage_options=storage_options)


class Reader:
    def __init__(self, operator: Operator, runner: Runner, storage_options: StorageOptions) -> None:
        self._matrix, self._runner, self._storage = operator, runner, storage_options
        self._columns = operator.shape[1]
        #: Those of the objective's terms, as they are opened.
        self.operators: list[Operator] = []

    def cells(self, name: str, given: Any, scalar: bool = True) -> Array:
        values = checks.vector(
            name, self._model(name, given), self._columns, "columns", scalar=scalar
        )
        return values[:, None]

    def weights(self, given: Any) -> Array:
        values = self._model("weights", 1 if given is None else given)
        return checks.positive_vector("weights", values, self._columns, "columns")[:, None]

    def models(self, name: str, given: Any) -> Array | None:
        """As the columns of an array."""
        if given is None:
            return None
        columns: Any = [given]
        if checks.is_frame(given):
            columns = [column for _, column in given.items()]
        elif np.ndim(given) == 2:
            columns = given.T if is_xarray(given) else np.asarray(given).T
        return np.hstack([self.cells(f"Each column of {name}", one, False) for one in columns])

    def beside_the_data(self, given: Any) -> Sparse:
        """The entries of the ``nuisance`` columns, as a sparse array."""
        T = nuisance_operator(row_values("nuisance", given, self._matrix), self._storage)
        T = rows_like("nuisance", T, labels_of(self._matrix).rows)
        if T.shape[0] != self._matrix.shape[0] or T.dtype.kind == "c":
            raise TerasolveError(
                f"nuisance must be real, with {self._matrix.shape[0]:,} rows, but is "
                f"{T.shape[0]:,} x {T.shape[1]:,} {T.dtype}."
            )
        self.operators.append(T)
        entries = entries_of(T, self._runner)
        if not np.isfinite(entries.data).all():
            raise TerasolveError("nuisance has entries that are NaN or infinite.")
        return entries

    def bounds(self, given: Any) -> tuple[Array, Array]:
        if not isinstance(given, list | tuple | np.ndarray) or len(given) != 2:
            raise TerasolveError("bounds is (lower, upper): each a number, an array, or None.")
        sides = []
        for name, side, none in zip(("lower", "upper"), given, (-np.inf, np.inf), strict=True):
            values = np.asanyarray(self._model(f"the {name} bound", none if side is None else side))
            open_ended, finite = values == none, values.copy()
            finite[open_ended] = 0
            checked = self.cells(f"The {name} bound", finite).real
            sides.append(np.where(open_ended.reshape(-1, 1), none, checked))
        low, high = sides
        if (low > high).any():
            first = int((low > high).argmax())
            raise TerasolveError(
                f"The lower bound, {low[first, 0]:g}, is above the upper, {high[first, 0]:g}, in "
                f"column {first}."
            )
        return low, high

    def target(self, name: str, penalty: Penalty, rows: int) -> Array:
        name, given = f"The target of {name}", penalty.target
        if isinstance(penalty.operator, str) and penalty.operator == "identity":
            return self.cells(name, given)
        if np.ndim(given) and np.size(given) != rows:
            raise TerasolveError(
                f"{name} has {np.size(given):,} values, but its operator has {rows:,} rows. To "
                "hold it to a model, give operator @ model."
            )
        return checks.vector(name, given, rows, "rows", scalar=True)[:, None]

    def penalised(self, name: str, given: MatrixLike, weights: Array) -> LinearMap:
        """A term's operator. Its entries are held here if they are few."""
        if isinstance(given, str) and not set(given) & set("./\\") and not os.path.exists(given):
            given = grid_roughness.named(checks.choice(name, given, NAMED), self._matrix.grid)
        D, n = self._term(given), self._columns
        if D.shape[1] != n:
            raise TerasolveError(f"{name} has {D.shape[1]:,} columns, but the matrix has {n:,}.")
        K = Matrix(D, D._passes(self._runner), np.ones((D.shape[0], 1)), weights)
        if scipy.sparse.issparse(given):
            K.forward(0 * weights)  # Which refuses entries that are not finite.
            return Explicit(given, weights)
        plain = all(block.explicit for block in D._blocks) and not any(D._bases)
        small = plain and D._nbytes <= self._runner.here.spare // 16
        return Explicit(sparse_entries(K, self._runner.here), np.ones_like(weights)) if small else K

    def projections(self, given: MatrixLike, weights: Array) -> list[Passes]:
        """Tried on random vectors."""
        several = isinstance(given, list | tuple) and not any(np.ndim(part) == 1 for part in given)
        operators, n = list(map(self._square_term, given if several else [given])), self._columns
        for operator in operators:
            if operator.shape != (n, n) or operator.dtype.kind != "f":
                raise TerasolveError(
                    f"A constraint must be a real {n:,} x {n:,} projection, not {operator.shape} "
                    f"of {operator.dtype}."
                )
        parts = [operator._passes(self._runner) for operator in operators]
        P, v = Range(parts).nearest, np.random.default_rng(0).standard_normal((n, 2))
        Pv, slack = P(v), 1e-6 * norm(v)
        if max(norm(P(Pv) - Pv), abs(float(v[:, 0] @ Pv[:, 1] - v[:, 1] @ Pv[:, 0]))) > slack:
            raise TerasolveError(
                "The constraint is not an orthogonal projection: P must equal Pᵀ and P P. Several "
                "must commute, as causality does with reciprocity if its times are symmetric."
            )
        if norm(P(weights * v) - weights * Pv) > slack * weights.max():
            raise TerasolveError("The weights must be equal for the cells that a constraint ties.")
        return parts

    def covariance(self, given: MatrixLike) -> Passes:
        Q, n = self._square_term(given), self._columns
        if Q.shape != (n, n):
            raise TerasolveError(f"covariance is {Q.shape}, but the matrix has {n:,} columns.")
        v = np.random.default_rng(0).standard_normal((n, 2))
        small = v.T @ (Q @ v)
        lopsided = abs(small[0, 1] - np.conj(small[1, 0])) > 1e-5 * abs(small.trace())
        if small.diagonal().real.min() <= 0 or lopsided:
            raise TerasolveError("covariance must be symmetric and positive semidefinite.")
        return Q._passes(self._runner)

    def same_shape(self, name: str, given: MatrixLike) -> Operator:
        other = rows_like(name, self._open(given), labels_of(self._matrix).rows)
        self._check_shape(name, other.shape)
        return other

    def factors(self, name: str, given: Any) -> tuple[LowRank, ...]:
        """Factors whose rows add up to the matrix's."""
        if given is None:
            return ()
        parts = given if isinstance(given, list | tuple) and name == "factors" else [given]
        found = tuple(part for part in map(self._open, parts) if isinstance(part, LowRank))
        if not parts or len(found) < len(parts):
            raise TerasolveError(f"{name} must be low-rank factors, as ts.svd returns them.")
        rows, columns = zip(*(part.shape for part in found), strict=True)
        self._check_shape(name, (sum(rows), *set(columns)))
        return found

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if shape != (own := self._matrix.shape):
            raise TerasolveError(f"{name} has shape {shape}, but the matrix has {own}.")

    def _open(self, given: MatrixLike) -> Operator:
        """Another operator of the call, whose columns are put in the matrix's order."""
        other, A = as_operator(given, storage_options=self._storage), self._matrix
        return columns_like("an operator among the options", other, A.grid, labels_of(A).columns)

    def _term(self, given: MatrixLike) -> Operator:
        self.operators.append(self._open(given))
        return self.operators[-1]

    def _square_term(self, given: MatrixLike) -> Operator:
        """An operator from cells to cells, whose rows are put in the columns' order too."""
        operator, cells = self._term(given), labels_of(self._matrix).columns
        return rows_like("a square operator", operator, cells[0] if len(cells) == 1 else None)

    def _model(self, name: str, given: Any) -> Any:
        if isinstance(given, str | os.PathLike):
            return read_model(given, self._matrix.grid, storage_options=self._storage)
        return cell_values(name, given, self._matrix)
