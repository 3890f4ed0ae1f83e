"""The sketched pseudo-inverse, applied iteratively (Hogue, 2020, §6.1.1).

Each step projects z onto the solutions of Sᴴ H z = Sᴴ Kᴴ d for a new random S, along Kᴴ K S, in one
pass. It is quick when all but about ``rank`` of the singular values are negligible.
"""

from dataclasses import replace

import numpy as np

from terasolve.arrays import adjoint_of, norm
from terasolve.cluster.progress import progress
from terasolve.errors import TerasolveError
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.iterative import settle_damping, with_model_error
from terasolve.solvers.request import Outcome, Request

_DEFAULT_RANK = 20


def pseudoinverse(request: Request) -> Outcome:
    system, s, rng = request.system, request.statement, np.random.default_rng(request.seed)
    outcome = settle_damping(system, request, 0.1)
    if not (damping := outcome.damping):
        raise TerasolveError("method='pseudoinverse' needs a damping above 0.")
    now, width = Iterate(system.zeros(), request.data), request.rank or _DEFAULT_RANK
    offsets = np.hstack([request.data, np.zeros((len(request.data), width))])
    with progress("solve") as shown:
        while True:
            both = np.hstack([now.z, rng.standard_normal((system.columns, width))])
            images, backs = system.apply(both, offsets)
            Q, sizes, _ = np.linalg.svd(backs[:, 1:], full_matrices=False)
            backs += damping * both
            now.residual, gradient, S, HS = -images[:, :1], backs[:, :1], both[:, 1:], backs[:, 1:]
            bound = norm(gradient) / damping
            now.error = bound / (norm(now.z) or bound or 1.0)
            now.history.append((s.chi2(now.residual), now.error))
            now.converged = now.error <= request.rtol
            shown.advance(note=f"error {now.error:.0e}")
            if now.converged or len(now.history) >= request.max_iterations:
                return with_model_error(request, replace(outcome, iterate=now))
            # The gradient as one more direction takes out what rounding put in the null space.
            Q = np.hstack([Q[:, sizes > 1e-13 * sizes[0]], gradient / norm(gradient)])
            now.z = now.z - Q @ np.linalg.lstsq(adjoint_of(HS) @ Q, S.T @ gradient)[0]
