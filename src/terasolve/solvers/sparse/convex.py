"""The methods that reach the true minimum under bounds or an ℓ₁ term."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.compression.basis import WaveletBasis
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Iterate
from terasolve.solvers.iterative import MOST_REFINING_PASSES, settle_damping
from terasolve.solvers.model_error import Disturbance, relative_size
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.sparse import pareto
from terasolve.solvers.sparse.bounded import Bounded
from terasolve.solvers.sparse.quadratic import Convex, Quadratic
from terasolve.solvers.sparse.shrinking import ProximalGradient, Shrink
from terasolve.solvers.sparse.splitting import Splitting, Twin
from terasolve.solvers.system import MatrixSystem

_ESTIMATE_RTOL = 1e-3


def bounded(request: Request) -> Outcome:
    """Rules other than the discrepancy principle choose as if there were no bounds."""
    bounds = request.bounds_on(request.statement.weights)
    if bounds is None:
        raise TerasolveError("method='bounded' needs bounds=(lower, upper).")
    solver, smooth = Bounded(*bounds, request.max_iterations), _smooth(request, 0.0)
    outcome = settle_damping(request.system, request, 0.01)
    if request.damping == rules.DISCREPANCY and not any(outcome.doubts):
        choice = pareto.trace(solver, smooth, rules.DISCREPANCY, "damping", outcome.damping, 2)
        outcome = replace(
            outcome, damping=choice.curve.chosen, curve=choice.curve, doubts=(choice.doubt,)
        )
    return _finish(request, solver, smooth, outcome.damping, outcome)


def proximal_gradient(request: Request, *, accelerated: bool) -> Outcome:
    penalty, basis = request.penalty, None
    if penalty.wavelet is not None:
        basis = WaveletBasis(penalty.wavelet, request.operator.grid, None).bind(request.runner)
    shrink = Shrink(penalty.radius, request.bounds_on(request.statement.weights))
    solver = ProximalGradient(shrink, basis, accelerated, request.max_iterations)
    back = request.system.start[1]
    return _with_l1(request, solver, np.abs(back if basis is None else basis.forward(back)).max())


def splitting(request: Request, *, relaxed: bool) -> Outcome:
    penalty, statement = request.penalty, request.statement
    bounds = request.bounds_on(statement.weights)
    twin = Twin(statement, penalty.smoothing_norm == 1, penalty.radius, bounds)
    exact = penalty.inner == "exact"
    solver = Splitting(twin, relaxed, exact, penalty.coupling, request.max_iterations)
    return _with_l1(request, solver, np.abs(request.system.start[1]).max() / twin.gain)


def _smooth(request: Request, damping: float) -> Quadratic:
    return Quadratic(request.system, damping, request.data)


def _with_l1(request: Request, solver: Convex, pull: float) -> Outcome:
    """``pull`` is about the largest that the data exert on one unknown of the ℓ₁ term."""
    on_roughness, statement = request.penalty.smoothing_norm == 1, request.statement
    weight = (request.smoothing_rule or statement.smoothing) if on_roughness else request.damping
    smooth, curve, doubt = _smooth(request, 0.0), None, None
    if on_roughness:
        system = MatrixSystem(request.passes, replace(statement, smoothing=0.0))
        smooth = Quadratic(system, float(request.damping), request.data)
    if isinstance(weight, str):
        parameter = "smoothing" if on_roughness else "damping"
        choice = pareto.trace(solver, smooth, weight, parameter, 2 * float(pull) or 1.0, 1)
        curve, doubt, weight = choice.curve, choice.doubt, choice.curve.chosen
    terms = (smooth.damping, weight) if on_roughness else (weight, statement.smoothing)
    empty = Iterate(smooth.system.zeros(), smooth.data)
    return _finish(
        request, solver, smooth, weight, Outcome(empty, *terms, curve=curve, doubts=(doubt,))
    )


def _finish(
    request: Request, solver: Convex, smooth: Quadratic, weight: float, outcome: Outcome
) -> Outcome:
    """Solve, then allow for the operator's error E, which shifts the data and the gradient."""
    if request.refine is not None:
        now = _refined(request, solver, smooth, weight)
        return replace(outcome, iterate=now, model_error=now.error)
    now, deviation = solver.minimise(smooth, weight, request.rtol), request.operator._deviation()
    if deviation is None:
        return replace(outcome, iterate=now)
    error = Disturbance(deviation, request.statement, request.runner, now.z, now.residual)
    request.tally.passes += 1
    shifted = replace(smooth, data=smooth.data - error.image, push=error.push)
    moved = solver.minimise(shifted, weight, max(request.rtol, _ESTIMATE_RTOL)).z - now.z
    size = relative_size(moved, now.z, request.statement)
    return replace(outcome, iterate=now, model_error=size, deviation=deviation)


def _refined(request: Request, solver: Convex, smooth: Quadratic, weight: float) -> Iterate:
    """Each pass over the full matrix measures E z and Eᴴ r, and the next solve allows for them."""
    assert request.refine is not None
    full, shifted = MatrixSystem(request.refine, request.statement), smooth
    history: list[tuple[float, float]] = []
    before: Array = smooth.system.zeros()
    change, best = 1.0, None
    while True:
        now = solver.minimise(shifted, weight, max(0.3 * request.rtol, 1e-3 * change))
        x = np.hstack([request.statement.model(now.z), 0 * now.z])
        offsets = np.hstack([request.statement.b * request.statement.precision, -now.residual])
        (exact, back), (rough, own) = (s.on_model(x, offsets) for s in (full, request.system))
        change, before = norm(now.z - before) / (norm(now.z) or 1.0), now.z
        history.append((request.statement.chi2(exact[:, :1]), change))
        if best is None or change < best.error:
            settled = now.converged and change <= request.rtol
            best = Iterate(now.z, -exact[:, :1], change, settled, history)
        stuck = len(history) > 3 and change > history[-3][1]
        if best.converged or stuck or len(history) >= MOST_REFINING_PASSES:
            return best
        shift = (exact - rough)[:, :1]
        shifted = replace(smooth, data=smooth.data - shift, push=(back - own)[:, 1:])
