"""The sketched pseudo-inverse, applied iteratively (Hogue, 2020, §6.1.1).

Each step projects z onto the solutions of Sᴴ H z = Sᴴ Kᴴ d for a new random S, along Kᴴ K S, in one
pass. It is quick when all but about ``rank`` of the singular values are negligible.
"""

import numpy as np

from terasolve.arrays import adjoint_of, norm
from terasolve.objective.features import DAMPING
from terasolve.objective.optimality import error_bound
from terasolve.objective.terms import Objective
from terasolve.solvers.solver import Goal, Iterate, Solver

_DEFAULT_RANK = 20


class Pseudoinverse(Solver):
    accepts = frozenset({DAMPING, "rank", "refine", "checkpoint", "x0"})
    needs = (DAMPING,)

    def minimise(self, objective: Objective, goal: Goal, start: Iterate | None = None) -> Iterate:
        rng, width = np.random.default_rng(self.settings.seed), self.settings.rank or _DEFAULT_RANK
        now = Iterate(start.z if start else objective.zeros(), -objective.d)
        offsets = np.pad(objective.d, ((0, 0), (0, width)))
        while True:
            S = rng.standard_normal((len(now.z), width))
            images, backs = objective.K.fused(np.hstack([now.z, S]), offsets)
            now.residual, gradient = images[:, :1], backs[:, :1] + objective.penalty_gradient(now.z)
            now.error = error_bound(norm(now.z), objective.damping, norm(gradient))
            if goal.record(now, objective, goal.tolerance(now.z, start)):
                return now
            Q, sizes, _ = np.linalg.svd(backs[:, 1:], full_matrices=False)
            # The gradient as one more direction takes out what rounding put in the null space.
            Q = np.hstack([Q[:, sizes > 1e-13 * sizes[0]], gradient / norm(gradient)])
            HS = backs[:, 1:] + objective.damping * S
            now.z = now.z - Q @ np.linalg.lstsq(adjoint_of(HS) @ Q, S.T @ gradient)[0]
