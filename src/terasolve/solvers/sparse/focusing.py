"""Compact models by iteratively reweighted least squares (Hogue, 2020, §4.5 and §5.1).

Cells that are large in the last model are damped less in the next solve. The weights scale the
vectors around each pass, so the operator stays as it is.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Conjugate, Iterate
from terasolve.solvers.factors import FactorSystem
from terasolve.solvers.iterative import settle_damping
from terasolve.solvers.model_error import Disturbance, relative_size
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.schemes import spectral_choice
from terasolve.solvers.sketched.lsrn import lsrn_step
from terasolve.solvers.sketched.rps import rps_step
from terasolve.solvers.sparse.bounded import Bounded
from terasolve.solvers.sparse.quadratic import Quadratic
from terasolve.solvers.spectrum import Spectrum
from terasolve.solvers.system import MatrixSystem, System

#: A model that fitted the data at once would stay smooth. So this many steps come first, each of
#: which takes χ² an equal part of the way to 1 on a log scale.
_COOLING_STEPS = 4
#: The next reweighting changes a step by far more than this.
_STEP_RTOL, _MOST_INNER = 0.02, 1000
#: With a damping given, |z| is rounded off below this share of its largest.
_ROUNDING = 1e-5
#: These solvers know no bounds, so cells that the data press against one are frozen by a weight.
_CLIPPING, _FROZEN = ("rps", "lsrn"), 100


def _golub_kahan(step: Request) -> Outcome:
    outcome = settle_damping(step.system, step, step.rtol)
    solver = Conjugate(step.system, outcome.damping, step.rtol, step.max_iterations)
    outcome = replace(outcome, iterate=step.system.run(solver.minimise(outcome.iterate)))
    return _within_bounds(step, step.system, step.data, outcome)


def _randomized_svd(step: Request) -> Outcome:
    factors = step.weigh(None, power_iterations=1)
    system = FactorSystem(factors, step.statement, step.data)
    spectrum = Spectrum.of_svd(factors.s, system.statement.b, system.statement)
    outcome = spectral_choice(step.damping, "damping", system, spectrum)
    y = spectrum.coefficients(outcome.damping)
    outcome.iterate.z = factors.right.expand(y)
    outcome.iterate.residual = system.statement.b - factors.s[:, None] * y
    return _within_bounds(step, system, system.statement.b, outcome)


def _within_bounds(step: Request, system: System, data: Array, outcome: Outcome) -> Outcome:
    """Clipping would undo much of the fit, so a step that leaves the bounds is solved again."""
    bounds, z = step.bounds_on(step.statement.weights), outcome.iterate.z
    if bounds is None or norm(np.clip(z, *bounds) - z) <= 1e-3 * norm(z):
        return outcome
    solver = Bounded(*bounds, step.max_iterations, outcome.iterate)
    smooth = Quadratic(system, 0.0, data)
    return replace(outcome, iterate=solver.minimise(smooth, outcome.damping, step.rtol))


INNER: dict[str, Callable[[Request], Outcome]] = {
    "golub-kahan": _golub_kahan,
    "rsvd": _randomized_svd,
    "rps": lambda step: rps_step(replace(step, damping=0.0, truncation=str(step.damping))),
    "lsrn": lambda step: lsrn_step(replace(step, damping=0.0, truncation=str(step.damping))),
}


def irls(request: Request) -> Outcome:
    name = request.penalty.inner or ("golub-kahan" if request.rank is None else "rsvd")
    if (request.rank is None) == (name in ("rsvd", "rps")):
        raise TerasolveError(f"inner={name!r} {'takes no' if request.rank else 'needs a'} rank.")
    if name != "golub-kahan" and (
        request.statement.smoothing or not isinstance(request.damping, str)
    ):
        raise TerasolveError(f"inner={name!r} takes a rule for the damping, and no smoothing.")
    if isinstance(request.damping, str):
        return _to_the_noise_level(request, INNER[name])
    return _to_the_minimum(request, request.damping)


def _to_the_noise_level(request: Request, inner: Callable[[Request], Outcome]) -> Outcome:
    """Steps, each damped by its own size, until χ² ≤ 1 + √(2/m)."""
    s, power, bounds = request.statement, request.penalty.norm, request.bounds_on(np.ones(1))
    full = request.system if request.refine is None else MatrixSystem(request.refine, s)
    target, scales = 1 + (2 / s.rows) ** 0.5, np.ones_like(s.weights)
    change = request.system.zeros() if bounds is None else np.clip(0.0, *bounds)
    now = Iterate(change * s.weights, request.system.misfit(change * s.weights)[0])
    loosest, damping, exact = request, np.inf, request.refine is None
    with progress("reweight") as shown:
        while (chi2 := s.chi2(now.residual)) > target and len(now.history) < request.max_iterations:
            left = _COOLING_STEPS - len(now.history)
            aim = chi2 ** (left / (left + 1)) if left > 0 else 1.0
            if left < 0 and request.damping == rules.DISCREPANCY:
                # The bounds or the operator's error kept the last step from its aim.
                aim = max(1 / chi2, 0.7)
            statement = replace(
                s,
                b=now.residual / np.where(s.precision > 0, s.precision, np.inf),
                precision=s.precision / aim**0.5,
                weights=s.weights * scales,
                prior=None,
            )
            room = bounds and (bounds[0] - change, bounds[1] - change)
            step = replace(
                request,
                statement=statement,
                damping=rules.DISCREPANCY if left > 0 else request.damping,
                rtol=_STEP_RTOL,
                max_iterations=_MOST_INNER,
                penalty=replace(request.penalty, bounds=room),
            )
            outcome = inner(step)
            if outcome.damping * aim <= damping:
                loosest = replace(step, statement=replace(statement, precision=s.precision))
                damping = outcome.damping * aim
            moved = statement.model(outcome.iterate.z)
            moved = moved if room is None else np.clip(moved, *room)
            exact = request.refine is None or left <= 1
            residual, pull = (full if exact else request.system).misfit(
                (change + moved) * s.weights
            )
            if left <= 0 and s.chi2(residual) < 1:
                share = _share_for_fit(now.residual, residual, s.rows)
                moved, residual = share * moved, now.residual + share * (residual - now.residual)
            change = change + moved if bounds is None else np.clip(change + moved, *bounds)
            now.z, now.residual = change * s.weights, residual
            now.error = norm(moved * s.weights) / (norm(now.z) or 1.0)
            now.history.append((s.chi2(residual), now.error))
            shown.advance(note=f"chi2 {s.chi2(residual):.3g}")
            sizes = np.abs(change) / (np.abs(change).max() or 1.0)
            # Smaller cells count as zero. Under p = 0 a lower floor would freeze the first guess.
            scales = np.hypot(sizes, 10 ** -(2 + power)) ** (power / 2 - 1)
            if bounds is not None and request.penalty.inner in _CLIPPING:
                held = ((change <= bounds[0]) & (pull < 0)) | ((change >= bounds[1]) & (pull > 0))
                scales[held] = _FROZEN * scales.max()
    if not exact:
        now.residual = full.misfit(now.z)[0]
    now.converged = s.chi2(now.residual) <= target
    shortfall = (
        f"After {len(now.history)} reweightings chi2 is {s.chi2(now.residual):.3g}, above the "
        f"target of {target:.3g}. Check sigma and the bounds, or raise max_iterations or the rank."
    )
    outcome = Outcome(now, damping if now.history else 0.0, s.smoothing, shortfall=shortfall)
    return _appraised(request, loosest, outcome, scales=loosest.statement.weights / s.weights)


def _share_for_fit(before: Array, after: Array, rows: int) -> float:
    """How much of a step that overfits gives χ² = 1."""
    a, b = norm(after - before) ** 2, -np.vdot(before, after - before).real
    c = norm(before) ** 2 - rows
    return float(c / (b + np.sqrt(max(b * b - a * c, 0))))


def _to_the_minimum(request: Request, damping: float) -> Outcome:
    """Each solve minimises a quadratic that touches Σ (z² + ε²)^(p/2) from above, as ε falls."""
    s, power, (data, back) = request.statement, request.penalty.norm, request.system.start
    now, bounds = Iterate(request.system.zeros(), data, 1.0), request.bounds_on(s.weights)
    # The first guess of the model's size is a step of steepest descent.
    largest = rounding = float(np.abs(back).max()) * (norm(data) / (norm(back) or 1.0)) ** 2 or 1.0
    weight = damping * (power / 2 or 1.0)
    with progress("reweight") as shown:
        while not now.converged and len(now.history) < request.max_iterations:
            scales = np.hypot(np.abs(now.z), rounding) ** (power / 2 - 1)
            step = replace(request, statement=replace(s, weights=s.weights * scales))
            step.system._start = data, back / scales
            rtol = max(0.3 * request.rtol, 0.03 * min(now.error, 1))
            if bounds is None:
                solver = Conjugate(step.system, weight, rtol, 10 * _MOST_INNER)
                found = step.system.run(solver.minimise(Iterate(now.z * scales, data)))
            else:
                start = Iterate(now.z * scales, now.residual) if now.history else None
                within = Bounded(bounds[0] * scales, bounds[1] * scales, 10 * _MOST_INNER, start)
                found = within.minimise(Quadratic(step.system, 0.0, data), weight, rtol)
            largest = max(largest, float(np.abs(z := found.z / scales).max()))
            now.error = norm(z - now.z) / max(norm(z), _ROUNDING * largest)
            now.z, now.residual = z, found.residual
            now.converged = now.error <= request.rtol and rounding <= _ROUNDING * largest
            now.history.append((s.chi2(now.residual), now.error))
            shown.advance(note=f"change {now.error:.0e}")
            rounding = max(rounding / 2, _ROUNDING * largest)
    outcome = _appraised(request, step, Outcome(now, weight, s.smoothing), scales)
    if request.refine is not None:
        now.residual = MatrixSystem(request.refine, s).misfit(now.z)[0]
    return replace(outcome, damping=damping)


def _appraised(request: Request, last: Request, outcome: Outcome, scales: Array) -> Outcome:
    """The model error as that of one solve, whose weights were so much larger."""
    deviation, now, s = request.operator._deviation(), outcome.iterate, last.statement
    if deviation is None or not now.history or not outcome.damping:
        return outcome
    units = replace(s, prior=request.statement.prior)
    error = Disturbance(deviation, units, request.runner, now.z * scales, now.residual)
    request.tally.passes += 1
    solver = Conjugate(last.system, outcome.damping, _STEP_RTOL, _MOST_INNER)
    shift = last.system.run(error.shift(solver, error.image))
    size = relative_size(shift / scales, now.z, request.statement)
    return replace(outcome, model_error=size, deviation=deviation)
