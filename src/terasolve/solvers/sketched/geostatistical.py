"""A prior covariance Q and drift terms X on a given Jacobian (Hogue, 2020, §6.4).

The model is prior + X β + Q Kᴴ ξ, where (K Q Kᴴ + damping) ξ + K X β = d and (K X)ᴴ ξ = 0. The
drift is projected out exactly. RPS inverts the leading part of what is left, and preconditions
conjugate gradients for the rest. Q is only ever multiplied.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from terasolve.arrays import Array, adjoint_of, norm, spans
from terasolve.errors import TerasolveError
from terasolve.lowrank.randomized import factorise
from terasolve.objective.features import COVARIANCE
from terasolve.objective.losses import Gaussian
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.operators.lowrank import LowRank
from terasolve.operators.sources import as_operator
from terasolve.solvers.quadratic.conjugate import conjugate_steps
from terasolve.solvers.solver import Goal, Iterate, Solver

_DEFAULT_RANK = 128


class Geostatistical(Solver):
    """The optimality residual bounds the error in the prior's norm."""

    accepts = frozenset({COVARIANCE, "rank", "refine"})
    needs, shows_models = (COVARIANCE,), False
    _sketch: LowRank | None = None

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        kriging, (m, _), damping = _Kriging(objective), objective.K.shape, objective.terms[0].weight
        if self._sketch is None:
            given, times = self.settings, kriging.signal
            signal = as_operator(
                LinearOperator((m, m), times, times, times, objective.d.dtype, times), trusted=True
            )
            rank = min(given.rank or _DEFAULT_RANK, m)
            self._sketch = factorise(
                signal, given.runner.here, None, rank, seed=given.seed, from_left=True
            )
        U, s, right = self._sketch.U, self._sketch.s, kriging.outside(objective.d)
        change = ((s[-1] + damping) / (s + damping) - 1)[:, None]

        def apply(xi: Array) -> tuple[Array]:
            return (kriging.signal(xi) + damping * xi,)

        def precondition(g: Array) -> Array:
            return np.asarray(g + U @ (change * (adjoint_of(U) @ g)))

        def error(gradient: Array) -> float:
            size = abs(np.vdot(xi, right + gradient - damping * xi)) ** 0.5
            return error_bound(size, damping, slack=norm(gradient) / 2)

        xi = 0 * right if start is None else kriging.outside(-start.multipliers["misfit"] / damping)
        gradient = apply(xi)[0] - right if xi.any() else -right
        tolerance = goal.share_of(error(gradient))
        # χ² is known only at the end.
        now = Iterate(objective.zeros(), np.full(1, np.nan), 0.0, settled=True)
        for step in conjugate_steps(apply, gradient, precondition):
            xi = xi + step.length * step.direction
            now.error = error(step.gradient)
            if goal.record(now, objective, tolerance):
                break
        now.multipliers = {"misfit": -damping * xi}
        v = kriging.spread(kriging.outside(xi))
        missed = objective.misfit.residual(v)
        beta = -kriging.to_beta @ (adjoint_of(kriging.fitted) @ missed)
        now.z, now.residual, now.drift = v + kriging.X @ beta, kriging.outside(missed), beta[:, 0]
        now.history[-1:] = [(objective.chi2(now.residual), now.error)]
        return now


class _Kriging:
    def __init__(self, objective: Objective) -> None:
        prior, self.K = objective.terms[0].loss, objective.K
        assert isinstance(prior, Gaussian)
        assert prior.covariance is not None
        (m, n), self.covariance = self.K.shape, prior.covariance
        self.X = np.zeros((n, 0)) if prior.drift is None else prior.drift
        KX = self.K.forward(self.X) if self.X.size else np.zeros((m, 0))
        lengths = np.maximum(np.linalg.norm(KX, axis=0), 1e-300)
        self.fitted, sizes, Wt = np.linalg.svd(KX / lengths, full_matrices=False)
        if sizes.size < KX.shape[1] or (sizes < 1e-7).any():
            raise TerasolveError("The data cannot tell the drift terms apart. Use fewer.")
        self.to_beta = adjoint_of(Wt) / sizes / lengths[:, None]

    def spread(self, xi: Array) -> Array:
        """Q Kᴴ ξ."""
        return self.covariance.forward(self.K.adjoint(xi))

    def outside(self, v: Array) -> Array:
        return np.asarray(v - self.fitted @ (adjoint_of(self.fitted) @ v))

    def signal(self, xi: Array) -> Array:
        """K Q Kᴴ, on what the drift cannot fit."""
        columns = self.outside(xi.reshape(len(xi), -1))
        step = self.K.matrix.passes.widest(columns.shape[1], columns.dtype)
        parts = [self.K.forward(self.spread(columns[:, b])) for b in spans(columns.shape[1], step)]
        return self.outside(np.hstack(parts))
