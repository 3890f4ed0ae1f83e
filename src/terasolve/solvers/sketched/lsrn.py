"""LSRN: a sketch of all of the matrix's short side, as a preconditioner (Meng et al., 2014).

With G the Gram matrix of the sketch, N = (G + damping)^−½ on G's leading eigenvectors. Conjugate
gradients on Nᴴ (K Kᴴ + damping) N, or on Kᴴ K for a tall matrix, then take a few tens of steps
whatever the condition number (Hogue, 2020, Algorithms 10 and 11).
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from terasolve.arrays import Array, adjoint_of, norm, spans
from terasolve.errors import TerasolveError
from terasolve.lowrank.tall import Random
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.iterative import settle_damping, with_model_error
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.sketched.definite import solve_definite

#: Hogue's oversampling, and the most vectors that are held at a time.
_OVERSAMPLING, _BATCH = 1.1, 256
#: Eigenvalues of a Gram matrix under this share of the largest are rounding errors.
_LOST = 1e-14
#: The error is at most the preconditioned residual times the squared condition number, which at
#: this oversampling is about 40².
_CONDITION = 1600


def lsrn(request: Request) -> Outcome:
    outcome = lsrn_step(request)
    appraised = with_model_error(request, outcome)
    return appraised if outcome.truncation is None else replace(appraised, damping=0.0)


def lsrn_step(request: Request) -> Outcome:
    """If it truncates, the outcome's damping is the last squared singular value kept."""
    system, (m, n) = request.system, request.operator.shape
    outcome, data = settle_damping(system, request, 0.01), request.data
    values, vectors = np.linalg.eigh(_gram(request))
    kept = np.flatnonzero(values > _LOST * values[-1])[::-1]
    if not kept.size:
        raise TerasolveError("The matrix is zero, so it has no terms to keep.")
    N, damping = vectors[:, kept] / np.sqrt(values[kept] + outcome.damping), outcome.damping
    right = adjoint_of(N) @ (data if m <= n else system.start[1])
    if request.truncation is not None:
        fitted = right * np.sqrt(values[kept])[:, None] if m <= n else _nested(request, N, right)
        squares = np.abs(fitted[:, 0]) ** 2
        misfits = np.maximum(norm(data) ** 2 - np.cumsum(squares), 0)
        sizes = np.cumsum(squares / values[kept])
        count, curve, doubt = rules.truncate(
            request.truncation, misfits, sizes, request.statement.rows
        )
        N, right, last = N[:, :count], right[:count], values[kept][:count][-1]
        outcome = replace(outcome, damping=last, truncation=count, curve=curve, doubts=(doubt,))

    def to_model(y: Array) -> Array:
        return N @ y if m > n else -system.apply(system.zeros(), N @ y)[1]

    def apply(y: Array) -> Array:
        image, back = system.apply(to_model(y), None)
        return np.asarray(adjoint_of(N) @ ((back if m > n else image) + damping * (N @ y)))

    def error(y: Array, r: Array) -> float:
        return _CONDITION * norm(r) / norm(right)

    y, errors = solve_definite(
        apply, right, lambda r: r, error, request.rtol, request.max_iterations
    )
    z = to_model(y)
    return replace(
        outcome,
        iterate=Iterate.ended(z, system.misfit(z)[0], errors, request.rtol, system.statement),
    )


def _gram(request: Request) -> Array:
    """Of K Ω, or of Kᴴ Ω for a tall matrix, a batch of Ω at a time."""
    (m, n), s, here = request.operator.shape, request.statement, request.runner.here
    if (needed := 4 * min(m, n) ** 2 * s.dtype.itemsize) > here.spare:
        raise here.budget.refuse("LSRN's sketch", needed, here.spare, ", or use method='rps'")
    width, gram = int(_OVERSAMPLING * min(m, n)) + 16, np.zeros((min(m, n),) * 2, s.dtype)
    random = Random((max(m, n), width), s.dtype, request.seed)
    for batch in spans(width, request.passes.widest(min(width, _BATCH), s.dtype)):
        if m <= n:
            C = request.passes.forward(random.columns(batch) / s.weights, scale=s.precision)
        else:
            C = request.passes.adjoint(random.columns(batch) * s.precision) / s.weights
        gram += C @ adjoint_of(C)
    return gram / width


def _nested(request: Request, N: Array, right: Array) -> Array:
    """The data's coefficients on an orthonormal basis whose first j columns span those of K N."""
    gram = adjoint_of(N) @ request.system.apply(N, None)[1]
    return np.asarray(scipy.linalg.solve_triangular(np.linalg.cholesky(gram), right, lower=True))
