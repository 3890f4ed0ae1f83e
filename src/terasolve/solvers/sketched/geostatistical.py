"""A prior covariance Q and drift terms X on a given Jacobian (Hogue, 2020, §6.4).

The model is prior + X β + Q Kᴴ ξ, where (K Q Kᴴ + damping) ξ + K X β = d and (K X)ᴴ ξ = 0. The
drift is projected out exactly. RPS inverts the leading part of what is left, and preconditions
conjugate gradients for the rest. Q is only ever multiplied.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from terasolve.arrays import Array, adjoint_of, norm, spans
from terasolve.errors import TerasolveError
from terasolve.lowrank.randomized import factorise
from terasolve.operators.sources import as_operator
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.model_error import Disturbance, relative_size
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.sketched.definite import solve_definite

_DEFAULT_RANK = 128


def geostatistical(request: Request) -> Outcome:
    kriging, s = _Kriging(request), request.statement
    z, beta, errors = kriging.solve(request.data, request.rtol)
    now = Iterate.ended(z, request.system.misfit(z)[0], errors, request.rtol, s)
    outcome = Outcome(now, kriging.damping, 0.0, drift=beta[:, 0])
    if (deviation := request.operator._deviation()) is None:
        return outcome
    error = Disturbance(deviation, s, request.runner, z, now.residual)
    request.tally.passes += 1
    pushed = kriging.covariance.forward(error.push) / kriging.damping
    shift = pushed + kriging.solve(-error.image - kriging.forward(pushed), 0.01)[0]
    return replace(outcome, model_error=relative_size(shift, z, s), deviation=deviation)


class _Kriging:
    def __init__(self, request: Request) -> None:
        if request.covariance is None:
            raise TerasolveError("method='geostatistical' needs a covariance.")
        self.request, self.covariance, self.damping = (
            request,
            request.covariance,
            float(request.damping),
        )
        (m, n), dtype = request.operator.shape, request.statement.dtype
        self.X = np.zeros((n, 0)) if request.drift is None else request.drift
        KX = self.forward(self.X) if self.X.size else np.zeros((m, 0))
        lengths = np.maximum(np.linalg.norm(KX, axis=0), 1e-300)
        self.fitted, sizes, Wt = np.linalg.svd(KX / lengths, full_matrices=False)
        if sizes.size < KX.shape[1] or (sizes < 1e-7).any():
            raise TerasolveError("The data cannot tell the drift terms apart. Use fewer.")
        self.to_beta = adjoint_of(Wt) / sizes / lengths[:, None]
        times = self.signal
        Psi = as_operator(LinearOperator((m, m), times, times, times, dtype, times))
        rank = min(request.rank or _DEFAULT_RANK, m)
        S = factorise(Psi, request.runner.here, None, rank, seed=request.seed, from_left=True)
        self.U, self.s = S.U, S.s

    def forward(self, x: Array) -> Array:
        return self.request.passes.forward(x, scale=self.request.statement.precision)

    def spread(self, xi: Array) -> Array:
        """Q Kᴴ ξ."""
        weighted = xi * self.request.statement.precision
        return self.covariance.forward(self.request.passes.adjoint(weighted))

    def outside(self, v: Array) -> Array:
        return np.asarray(v - self.fitted @ (adjoint_of(self.fitted) @ v))

    def signal(self, xi: Array) -> Array:
        """K Q Kᴴ, on what the drift cannot fit."""
        columns = self.outside(xi.reshape(len(xi), -1))
        step = self.request.passes.widest(columns.shape[1], columns.dtype)
        parts = [self.forward(self.spread(columns[:, b])) for b in spans(columns.shape[1], step)]
        return self.outside(np.hstack(parts))

    def solve(self, data: Array, rtol: float) -> tuple[Array, Array, list[float]]:
        """The model, β, and after each iteration a bound on the error in the prior's norm."""
        right, damping = self.outside(data), self.damping
        change = ((self.s[-1] + damping) / (self.s + damping) - 1)[:, None]

        def error(xi: Array, r: Array) -> float:
            size = abs(np.vdot(xi, right - r - damping * xi)) ** 0.5
            return float(norm(r) / (2 * damping**0.5 * size or norm(right)))

        xi, errors = solve_definite(
            lambda v: self.signal(v) + damping * v,
            right,
            lambda r: r + self.U @ (change * (adjoint_of(self.U) @ r)),
            error,
            rtol,
            self.request.max_iterations,
        )
        z = self.spread(self.outside(xi))
        beta = self.to_beta @ (adjoint_of(self.fitted) @ (data - self.forward(z)))
        return z + self.X @ beta, beta, errors
