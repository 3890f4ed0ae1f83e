"""The options of `solve` as they were given, and their check against the matrix."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.errors import TerasolveError
from terasolve.fingerprint import joint_fingerprint
from terasolve.operators.lowrank import LowRank
from terasolve.operators.operator import Operator
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.operators.writing import output_location
from terasolve.solvers.arguments import (
    checked_covariance,
    checked_factors,
    checked_modes,
    same_shape,
)
from terasolve.solvers.defaults import regularization
from terasolve.solvers.methods import METHODS, pick_method
from terasolve.solvers.penalty import checked_penalty
from terasolve.solvers.projection import checked_projection
from terasolve.solvers.request import Request
from terasolve.solvers.statement import state
from terasolve.store.location import PathLike, StorageOptions


@dataclass(frozen=True)
class Options:
    """See `solve`."""

    damping: float | str | None = None
    sigma: ArrayLike | None = None
    weights: ArrayLike | None = None
    prior: ArrayLike | None = None
    smoothing: float | str = 0.0
    roughness: str | MatrixLike | None = None
    preconditioner: LowRank | None = None
    refine: MatrixLike | None = None
    outliers: float | None = None
    method: str | None = None
    factors: LowRank | Sequence[LowRank] | None = None
    rank: int | None = None
    modes: ArrayLike | None = None
    truncation: int | str | None = None
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None
    norm: float = 2.0
    smoothing_norm: float = 2.0
    wavelet: str | None = None
    radius: float | None = None
    coupling: float | None = None
    inner: str | None = None
    constraint: MatrixLike | None = None
    covariance: MatrixLike | None = None
    drift: ArrayLike | None = None
    rtol: float = 1e-6
    max_iterations: int | None = None
    seed: int = 0
    checkpoint: PathLike | None = None
    storage_options: StorageOptions = None
    client: Client | None = None
    memory: MemoryLike = None

    def chosen_method(self, operator: Operator) -> str:
        return pick_method(vars(self), low_rank=isinstance(operator, LowRank))

    @property
    def sweeps(self) -> bool:
        """Whether a rule is to choose the damping."""
        return self.damping is None or isinstance(self.damping, str)

    def on_sample(self, rows: Array, shape: tuple[int, int], method: str) -> "Options":
        """For some rows of the matrix, which the factors of all its rows do not fit."""
        rank = self.rank
        if "factors" in METHODS[method].options and rank is None:
            rank = max(getattr(part, "rank", 0) for part in _listed(self.factors)) or min(shape)
        rank = rank and max(1, min(rank, min(shape) // 2))
        count = self.truncation
        return replace(
            self,
            sigma=np.ravel(self.sigma)[rows] if np.ndim(self.sigma) else self.sigma,  # type: ignore[arg-type]
            method=method,
            rank=rank,
            truncation=min(count, rank or min(shape)) if isinstance(count, int) else count,
            preconditioner=None,
            factors=None,
            outliers=None,
            checkpoint=None,
        )

    def request(self, operator: Operator, b: ArrayLike, method: str) -> Request:
        """Everything checked, and the matrices made ready for passes."""
        damping, smoothing, truncation = regularization(vars(self), method)
        smoothing_rule = smoothing if isinstance(smoothing, str) else None
        rough = smoothing_rule or self.smoothing_norm == 1
        if self.factors is not None and self.rank is not None:
            raise TerasolveError("Give either factors or rank, not both.")
        if self.outliers is not None and self.sigma is None:
            raise TerasolveError("outliers is counted in standard deviations, so it needs sigma.")
        most, n = self.max_iterations, operator.shape[1]
        if most is None:
            focusing = method == "irls" and isinstance(damping, str)
            most = 30 if focusing else min(1000 + 30 * n, 100_000)
        runner = choose_runner(self.client, self.memory)
        statement = state(
            operator,
            b,
            sigma=self.sigma,
            weights=self.weights,
            prior=self.prior,
            runner=runner,
            smoothing=0.0 if isinstance(smoothing, str) else smoothing,
            roughness="gradient" if rough and self.roughness is None else self.roughness,
        )
        full = self.full_matrix(operator)
        request = Request(
            operator,
            operator._passes(runner),
            statement,
            runner,
            damping,
            rtol=checks.number("rtol", self.rtol, below=1),
            max_iterations=checks.integer("max_iterations", most),
            seed=checks.integer("seed", self.seed, least=0),
            smoothing_rule=smoothing_rule,
            truncation=truncation,
            preconditioner=next(iter(self._factors("preconditioner", operator)), None),
            refine=None if full is None else full._passes(runner, resident=0.5),
            factors=self._factors("factors", operator),
            rank=checks.rank(self.rank, (n, n) if method == "interpolated" else operator.shape),
            modes=checked_modes(self.modes, operator),
            penalty=checked_penalty(self, operator.grid, statement.dtype.kind == "f"),
            drift=checked_modes(self.drift, operator, "drift"),
        )
        if self.constraint is not None:
            request = replace(
                request, constraint=checked_projection(self.constraint, statement, runner)
            )
        if self.covariance is not None:
            covariance = checked_covariance(self.covariance, operator)
            request = replace(request, covariance=covariance._passes(runner))
        if self.checkpoint is None or method != "iterative":
            return request
        used = [part for part in (operator, full, statement.roughness) if part is not None]
        matrices = joint_fingerprint(*(part._fingerprint() for part in used))
        if matrices is None:
            raise TerasolveError(
                "checkpoint needs matrices whose changes can be noticed: files, arrays, stores, or "
                "from_rows with a version."
            )
        folder = output_location(self.checkpoint, self.storage_options, operator)
        return replace(request, checkpoint=(folder, matrices))

    def full_matrix(self, operator: Operator) -> Operator | None:
        if self.refine is None:
            return None
        return same_shape("refine", as_operator(self.refine), operator)

    def _factors(self, name: str, operator: Operator) -> tuple[LowRank, ...]:
        given = getattr(self, name)
        return () if given is None else checked_factors(name, given, operator)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]
