"""The randomized preconditioning sketch, truncated (Hogue, 2020, §4.3).

With C = Sᴴ (K Kᴴ) K, the model is the leading part of C⁺ Sᴴ (K Kᴴ) d, from the eigenvectors of the
small C Cᴴ. The sketch is made orthonormal on the way, since C Cᴴ would hold the sixth powers of the
singular values, and lose those under a thousandth of the largest.
"""

from dataclasses import replace

import numpy as np

from terasolve.arrays import epsilon
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.factors import FactorSystem
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.schemes import appraised

#: Under so many machine epsilons of the largest, a singular value is a rounding error.
_LOST = 10


def rps(request: Request) -> Outcome:
    outcome, system = _truncated(request)
    return appraised(request, system, replace(outcome, damping=0.0))


def rps_step(request: Request) -> Outcome:
    """With no residual. The outcome's damping is the last squared singular value kept."""
    return _truncated(request)[0]


def _truncated(request: Request) -> tuple[Outcome, FactorSystem]:
    if request.rank is None or request.truncation is None:
        raise TerasolveError("method='rps' needs a rank: the size of its sketch.")
    system = FactorSystem(request.weigh(None, from_left=True), request.statement, request.data)
    s, reduced = system.factors.s, system.statement
    present = int(np.count_nonzero(s > _LOST * epsilon(request.operator.dtype) * s[0]))
    if not present:
        raise TerasolveError("The matrix is zero, so it has no terms to keep.")
    squares = np.abs(reduced.b[:, 0]) ** 2
    misfits = reduced.outside + np.append(np.cumsum(squares[::-1])[-2::-1], 0)[:present]
    sizes = np.cumsum(squares[:present] / s[:present] ** 2)
    count, curve, doubt = rules.truncate(request.truncation, misfits, sizes, reduced.rows)
    kept, y = min(count, present), np.zeros_like(reduced.b)
    y[:kept] = reduced.b[:kept] / s[:kept, None]
    iterate = Iterate(system.factors.right.expand(y), reduced.b, 0.0, converged=True)
    outcome = Outcome(iterate, s[kept - 1] ** 2, 0.0, curve=curve, truncation=kept, doubts=(doubt,))
    return outcome, system
