"""The diagonals of the resolution matrix H⁻¹ Kᴴ K and of the posterior covariance H⁻¹."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from terasolve import checks
from terasolve.arrays import Array, spans
from terasolve.cluster.progress import progress
from terasolve.drivers.columns import sharing
from terasolve.drivers.options import Options
from terasolve.drivers.statement import state
from terasolve.errors import TerasolveError, warn
from terasolve.operators.lockstep import in_lockstep
from terasolve.operators.lowrank import LowRank
from terasolve.operators.sources import MatrixLike, as_operator
from terasolve.solvers.quadratic.block_krylov import block_solve
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.solver import Goal

#: Far below the sampling error.
_RTOL = 0.01
#: Vectors that each iteration under way holds.
_VECTORS_AN_ITERATION = 8
_OPTIONS = "sigma weights smoothing roughness preconditioner rank grid seed client memory"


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
    total = 0.0
    for probes in posterior.probes():
        answers = posterior.solve(posterior.objective.K.fused(probes)[1])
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
    objective, total = posterior.objective, 0.0
    if not damping and (posterior.factors is not None or not objective.terms):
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
            right = 0 * probes
            for term in (objective.misfit, *objective.terms):
                D = term.operator
                noise = probes if D is None else posterior.signs(D.shape[0], probes.shape[1])
                right += term.weight**0.5 * term.adjoint(noise)
            total = total + np.sum(np.abs(posterior.solve(right)) ** 2, axis=1) / posterior.samples
    return np.asarray(np.sqrt(total) / objective.K.matrix.weights[:, 0])


class _Posterior:
    def __init__(self, A: MatrixLike, *, damping: float, samples: int = 100, **given: Any) -> None:
        for name in given.keys() - _OPTIONS.split():
            raise TypeError(f"Got an unexpected keyword argument {name!r}.")
        self.damping = checks.number("damping", damping, zero=True)
        operator, smoothing = as_operator(A, given.get("grid")), given.get("smoothing")
        self.samples = checks.integer("samples", samples)
        self.exact = operator.shape[1] <= self.samples
        rank = checks.rank(given.pop("rank", None), operator.shape)
        if checks.number("smoothing", smoothing or 0, zero=True) and rank is not None:
            raise TerasolveError("With smoothing the diagonals are sampled, so leave out rank.")
        self._problem = state(operator, Options(damping=damping, method="iterative", **given))
        self.objective = self._problem.objective
        settings = replace(self._problem.settings, rank=rank)
        self._rng, self.factors = np.random.default_rng(settings.seed), None
        if not smoothing and (rank is not None or isinstance(operator, LowRank)):
            self.factors = settings.factors_of(self.objective.K)

    def resolved_by_factors(self) -> Array:
        assert self.factors is not None
        right, squares = self.factors.right, self.factors.s**2
        roots = np.diag(np.sqrt(squares / np.maximum(squares + self.damping, 1e-300)))
        parts = (
            np.sum(np.abs(right.expand(roots[:, batch])) ** 2, axis=1) for batch in right.batches()
        )
        return np.asarray(sum(parts))

    def signs(self, length: int, count: int) -> Array:
        return self._rng.choice([-1.0, 1.0], (length, count)).astype(self.objective.d.dtype)

    def probes(self) -> Iterator[Array]:
        """Unit vectors if there are few columns, else random signs; as many at a time as fit."""
        (m, n), dtype = self.objective.K.shape, self.objective.d.dtype
        each = _VECTORS_AN_ITERATION * (m + n) * dtype.itemsize
        step = max(1, min(32, self._problem.settings.spare // 2 // each))
        count = n if self.exact else self.samples
        with progress("samples", count) as shown:
            for batch in spans(count, step):
                width = batch.stop - batch.start
                yield np.eye(n, width, -batch.start, dtype) if self.exact else self.signs(n, width)
                shown.advance(width)

    def solve(self, rights: Array, rtol: float = _RTOL) -> Array:
        """H⁻¹ of each column."""
        problem, solver = self._problem, Iterative(self._problem.settings)
        goal = Goal(1e-6 if self.exact else rtol, problem.goal.max_iterations)
        with problem.matrix.operator._own_threads():
            if self.damping:
                precondition, zeros = solver.precondition(self.objective), 0 * self.objective.d
                results = block_solve(self.objective, goal, precondition, -rights, zeros)
            else:
                shared = sharing(problem, rights.shape[1]).objective
                works = [partial(solver.inverse, shared, goal, one[:, None]) for one in rights.T]
                results = in_lockstep(works, problem.matrix.passes)
        if not all(result.settled for result in results):
            warn("Some of the solves behind this appraisal did not converge. Raise the damping.")
        return np.hstack([result.z for result in results])
