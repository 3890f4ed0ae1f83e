"""The diagonals of the resolution matrix H⁻¹ Kᴴ K and of the posterior covariance H⁻¹."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from distributed import Client
from numpy.typing import ArrayLike

from terasolve import checks
from terasolve.arrays import Array, spans
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.memory import MemoryLike
from terasolve.cluster.progress import progress
from terasolve.errors import TerasolveError, warn
from terasolve.grid import GridLike
from terasolve.operators.lowrank import LowRank
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.arguments import checked_factors
from terasolve.solvers.block_krylov import block_solve
from terasolve.solvers.conjugate import Conjugate
from terasolve.solvers.factors import WeightedFactors
from terasolve.solvers.request import Request
from terasolve.solvers.statement import state

#: Far below the sampling error.
_RTOL = 0.01
#: Vectors that each iteration under way holds.
_VECTORS_AN_ITERATION = 8


def resolution(A: MatrixLike, *, damping: float, **options: Any) -> Array:
    """The diagonal of the resolution matrix: 1 where the data alone fix a cell, 0 where blind.

    From low-rank factors (``A`` itself, or ``rank=``) it is computed at once, and is too low by
    what lies beyond the rank. Otherwise it is estimated from ``samples`` solves that share their
    passes, with an error of about √(R/samples) in each entry R; it is exact if n ≤ ``samples``.

    Parameters
    ----------
    A : operator or matrix
    damping : float
    **options
        ``sigma``, ``weights``, ``smoothing``, ``roughness``, ``preconditioner``, ``rank``,
        ``grid``, ``seed``, ``client`` and ``memory`` as in `solve`; ``samples`` (100).

    Examples
    --------
    >>> resolution(np.diag([3.0, 1.0]), damping=1.0).round(6)
    array([0.9, 0.5])
    """
    posterior = _Posterior(A, damping=damping, **options)
    if posterior.factors is not None:
        return posterior.resolved_by_factors()
    system, total = posterior.request.system, 0.0
    for probes in posterior.probes():
        answers = posterior.solve(system.apply(probes, None)[1])
        total = total + np.sum(probes.conj() * answers, axis=1).real
    return np.asarray(total / (1 if posterior.exact else posterior.samples))


def posterior_std(A: MatrixLike, *, damping: float, **options: Any) -> Array:
    """The posterior standard deviation of each cell, in the model's units.

    It reads the objective as Gaussian: noise of standard deviation ``sigma``, and a prior whose
    precision is the penalty. So it is only as right as those, and where the data are blind it is
    just the prior's. From low-rank factors it is too high by what lies beyond the rank. From
    samples its relative error is 1/√(2·samples). The options are those of `resolution`.

    Examples
    --------
    >>> posterior_std(np.diag([3.0, 0.0]), damping=16.0).round(6)
    array([0.2 , 0.25])
    """
    posterior = _Posterior(A, damping=damping, **options)
    request = posterior.request
    statement, total = request.statement, 0.0
    if not damping and (posterior.factors is not None or not statement.smoothing):
        raise TerasolveError("Without a damping the posterior may be unbounded. Give one above 0.")
    if posterior.factors is not None:
        total = np.maximum(1 - posterior.resolved_by_factors(), 0) / damping
    elif posterior.exact:
        total = sum(
            np.sum(units * posterior.solve(units), axis=1).real for units in posterior.probes()
        )
    else:
        for probes in posterior.probes():
            # A right-hand side with covariance H gives a solution with covariance H⁻¹.
            noise = posterior.signs(len(statement.b), probes.shape[1])
            push = damping**0.5 * probes - request.system.apply(0 * probes, noise)[1]
            if statement.smoothing and statement.rough is not None:
                bumps = posterior.signs(statement.rough.shape[0], probes.shape[1])
                push += (
                    statement.smoothing**0.5 * statement.rough.adjoint(bumps) / statement.weights
                )
            total = total + np.sum(np.abs(posterior.solve(push)) ** 2, axis=1) / posterior.samples
    return np.asarray(np.sqrt(total) / statement.weights[:, 0])


class _Posterior:
    def __init__(
        self,
        A: MatrixLike,
        *,
        damping: float,
        sigma: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        smoothing: float = 0.0,
        roughness: str | MatrixLike | None = None,
        preconditioner: LowRank | None = None,
        rank: int | None = None,
        samples: int = 100,
        grid: GridLike | None = None,
        seed: int = 0,
        client: Client | None = None,
        memory: MemoryLike = None,
    ) -> None:
        operator, runner = as_operator(A, grid), choose_runner(client, memory)
        self.damping = checks.number("damping", damping, zero=True)
        self.samples = checks.integer("samples", samples)
        self.exact = operator.shape[1] <= self.samples
        self._rng = np.random.default_rng(checks.integer("seed", seed, least=0))
        statement = state(
            operator,
            np.zeros(operator.shape[0]),
            sigma=sigma,
            weights=weights,
            prior=None,
            smoothing=smoothing,
            roughness=roughness,
            runner=runner,
        )
        self.request = Request(
            operator,
            operator._passes(runner),
            statement,
            runner,
            self.damping,
            1e-6 if self.exact else _RTOL,
            min(1000 + 30 * operator.shape[1], 100_000),
            seed,
            rank=checks.rank(rank, operator.shape),
        )
        if rank is not None and smoothing:
            raise TerasolveError("With smoothing the diagonals are sampled, so leave out rank.")
        self.factors = None
        if not smoothing and (rank is not None or isinstance(operator, LowRank)):
            self.factors = self.request.weighted_factors()
        self._precondition: Callable[[Array], Array] | None = None
        if preconditioner is not None and self.factors is None:
            (S,) = checked_factors("preconditioner", preconditioner, operator)
            self._precondition = WeightedFactors.of(S, statement, runner).preconditioner(
                statement, damping
            )

    def resolved_by_factors(self) -> Array:
        assert self.factors is not None
        right, squares = self.factors.right, self.factors.s**2
        roots = np.diag(np.sqrt(squares / np.maximum(squares + self.damping, 1e-300)))
        parts = (
            np.sum(np.abs(right.expand(roots[:, batch])) ** 2, axis=1) for batch in right.batches()
        )
        return np.asarray(sum(parts))

    def signs(self, length: int, count: int) -> Array:
        return self._rng.choice([-1.0, 1.0], (length, count)).astype(self.request.statement.dtype)

    def probes(self) -> Iterator[Array]:
        """Unit vectors if there are few columns, else random signs; as many at a time as fit."""
        request, (m, n) = self.request, self.request.operator.shape
        each = _VECTORS_AN_ITERATION * (m + n) * request.statement.dtype.itemsize
        step = max(1, min(32, request.runner.here.spare // 2 // each))
        count = n if self.exact else self.samples
        with progress("samples", count) as shown:
            for batch in spans(count, step):
                width = batch.stop - batch.start
                yield (
                    np.eye(n, width, -batch.start, request.statement.dtype)
                    if self.exact
                    else self.signs(n, width)
                )
                shown.advance(width)

    def solve(self, pushes: Array) -> Array:
        """H⁻¹ of each column."""
        request = self.request
        solver = Conjugate(
            request.system, self.damping, request.rtol, request.max_iterations, self._precondition
        )
        system = request.system
        with request.operator._own_threads():
            if self.damping:
                results = block_solve(
                    solver, pushes, np.zeros((len(system.statement.b), pushes.shape[1]))
                )
            else:
                running = [system.begin(solver.correct(None, push[:, None])) for push in pushes.T]
                results = [system.finish(each) for each in running]
        if not all(result.converged for result in results):
            warn("Some of the solves behind this appraisal did not converge. Raise the damping.")
        return np.hstack([result.z for result in results])
