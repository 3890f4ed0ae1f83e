"""Three ways to hold x − prior within the range of a projection P (Luiken, 2021, §5.3.2)."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, minres

from terasolve.arrays import Array, norm
from terasolve.errors import TerasolveError
from terasolve.operators.operator import Operator
from terasolve.operators.scaled import scaled
from terasolve.operators.sources import as_operator
from terasolve.operators.stack import vstack
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.iterative import iterative, settle_damping, with_model_error
from terasolve.solvers.projection import Projection
from terasolve.solvers.request import Outcome, Request

#: The default weight of the penalty over the data's curvature: about the inverse of the violation.
_STIFF = 1e6
_MOST_RESTARTS = 5


def preconditioned(request: Request) -> Outcome:
    """Eq. 5.12: solve with A P. The iterates never leave the range of P."""
    inner = _projected(request)
    outcome = iterative(inner)
    request.tally.passes += inner.passes.count
    outcome.iterate.z = _projection(request).forward(outcome.iterate.z)
    return outcome


def penalty(request: Request) -> Outcome:
    """Eq. 5.13: add coupling · ‖(I − P)(x − prior)‖²."""
    P, s, chosen = _projection(request), request.statement, _with_damping(request)
    root = (request.penalty.coupling or _STIFF * _curvature(request, s.weights)) ** 0.5

    def outside(x: Array) -> Array:
        columns = np.ascontiguousarray(x.reshape(len(x), -1))
        return np.asarray(root * (columns - P.forward(columns)))

    shape = len(s.weights), len(s.weights)
    rough = as_operator(LinearOperator(shape, outside, outside, outside, float, outside))
    if s.smoothing and s.roughness is not None:
        rough = vstack([_times(s.roughness, s.smoothing**0.5, P=None), rough])
    statement = replace(s, smoothing=1.0, roughness=rough, rough=rough._passes(request.runner))
    outcome = iterative(replace(request, statement=statement, damping=chosen.damping))
    return replace(outcome, smoothing=s.smoothing, curve=chosen.curve, doubts=chosen.doubts)


def kkt(request: Request) -> Outcome:
    """Eq. 5.10: MINRES on [[H, I − P], [I − P, 0]], restarted until the error is under rtol."""
    P, system, s = _projection(request), request.system, request.statement
    outcome, (data, back) = _with_damping(request), system.start
    now, unit = Iterate(system.zeros(), data), _curvature(request, 1.0) + outcome.damping

    def saddle(flat: Array) -> Array:
        z, multiplier = np.split(np.ascontiguousarray(flat).view(s.dtype)[:, None], 2)
        curved = system.apply(z, None)[1]
        top = (curved + s.penalty(z, outcome.damping)) / unit + multiplier - P.forward(multiplier)
        now.history.append((s.chi2(now.residual), now.error))
        return np.vstack([top, z - P.forward(z)]).ravel().view(float)

    gradient, first = back, norm(P.forward(back))
    for _ in range(_MOST_RESTARTS if first else 0):
        right = np.vstack([gradient / unit, 0 * gradient]).ravel().view(float)
        matrix, size = LinearOperator((right.size,) * 2, saddle, dtype=float), norm(right)
        left = request.max_iterations - len(now.history)
        found = minres(matrix, right / size, rtol=max(request.rtol**2, 1e-10), maxiter=left)[0]
        step = P.forward(size * found.view(s.dtype)[: system.columns, None])
        now.z = now.z + step
        now.residual, pull = system.misfit(now.z)
        gradient = P.forward(pull - s.penalty(now.z, outcome.damping))
        # With no damping to bound it, the error is taken to be the last correction.
        bound = norm(gradient) / outcome.damping if outcome.damping else norm(step)
        now.error = (0.0 if norm(gradient) <= 1e-14 * first else bound) / (norm(now.z) or 1.0)
        now.history[-1] = s.chi2(now.residual), now.error
        if now.error <= request.rtol or len(now.history) >= request.max_iterations:
            break
    now.converged = not first or now.error <= request.rtol
    return with_model_error(request, replace(outcome, iterate=now))


def _projection(request: Request) -> Projection:
    if request.constraint is None:
        raise TerasolveError("This method needs a constraint.")
    return request.constraint


def _times(operator: Operator, factor: float, P: Projection | None) -> Operator:
    rows = np.full((operator.shape[0], 1), factor)
    return scaled(operator, rows, P or Projection([]), operator.shape[1])


def _projected(request: Request) -> Request:
    P, s = _projection(request), request.statement
    if s.prior is not None:
        s = replace(s, b=s.b - request.passes.forward(s.prior), prior=None)
    if s.roughness is not None:
        rough = _times(s.roughness, 1.0, P)
        s = replace(s, roughness=rough, rough=rough._passes(request.runner))
    operator = _times(request.operator, 1.0, P)
    return replace(request, operator=operator, passes=operator._passes(request.runner), statement=s)


def _with_damping(request: Request) -> Outcome:
    """A rule chooses on the exactly constrained problem."""
    if not isinstance(request.damping, str):
        return settle_damping(request.system, request, request.rtol)
    inner = _projected(request)
    outcome = settle_damping(inner.system, inner, 0.01)
    request.tally.passes += inner.passes.count
    return outcome


def _curvature(request: Request, weights: Array | float) -> float:
    """Of the misfit with respect to z / weights, along its gradient at the start."""
    data, back = request.system.start
    return (norm(back * weights) / (norm(data) or 1.0)) ** 2 or 1.0
