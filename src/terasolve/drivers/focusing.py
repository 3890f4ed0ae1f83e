"""Compact models by reweighted steps down to the noise level (Hogue, 2020, §4.5 and §5.1).

Cells that are large in the last model are damped less in the next step. The weights scale the
vectors around each pass, so the operator stays as it is.
"""

from dataclasses import replace

import numpy as np

from terasolve.arrays import Array, norm
from terasolve.cluster.progress import progress
from terasolve.drivers import rules
from terasolve.drivers.certificate import at_noise_level
from terasolve.drivers.checkpoint import Checkpoint
from terasolve.drivers.model_error import ModelError, model_error
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.rules import Rule
from terasolve.drivers.statement import Problem
from terasolve.drivers.weights import choose_weight
from terasolve.objective.losses import Box, Leading, Square
from terasolve.objective.terms import Objective, Term
from terasolve.operators.knowledge import knowledge_of
from terasolve.solvers.quadratic.bounded import Bounded
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.reduced.stand_ins import Factors
from terasolve.solvers.reduced.truncated import Rps
from terasolve.solvers.sketched.lsrn import Lsrn
from terasolve.solvers.solver import Appraiser, Goal, Iterate, Settings, Solver

#: A model that fitted the data at once would stay smooth. So this many steps come first, each of
#: which takes χ² an equal part of the way to 1 on a log scale.
_COOLING_STEPS = 4
#: The next reweighting changes a step by far more than this.
_STEP = Goal(0.02, 1000)
#: These solvers know no bounds, so cells that the data press against one are frozen by a weight.
_TRUNCATING, _FROZEN = {"rps": Rps, "lsrn": Lsrn}, 100


def focus(problem: Problem, saved: Checkpoint) -> Outcome:
    """Steps, each damped by its own size, until χ² ≤ 1 + √(2/m)."""
    given, inner, rule = problem.objective, problem.outline.focusing or "", problem.outline.rule
    assert rule is not None
    power = getattr(given.terms[0].loss, "p", 2)
    own, box = given.changed("damping", loss=Square()), given.box
    full = own if problem.full is None else replace(own, K=problem.full)
    target, damping = 1 + (2 / own.rows) ** 0.5, np.inf
    if saved.stage == "focus":
        now, damping = saved.iterate(), saved.facts["damping"]
        scales, loosest = saved.arrays["scales"], saved.arrays["loosest"]
    else:
        z = box.nearest(own.zeros()) if box else own.zeros()
        now = Iterate(z, own.misfit.residual(z) if z.any() else -own.d)
        scales = loosest = np.ones(z.shape)
    exact, settled = problem.full is None, True
    plain = inner == "golub-kahan" and not problem.settings.preconditioner
    direct = Iterative(problem.settings)
    with progress("reweight") as shown:
        for done in range(len(now.history), problem.goal.max_iterations):
            if (chi2 := own.chi2(now.residual)) <= target:
                break
            left = _COOLING_STEPS - done
            aim = chi2 ** (left / (left + 1)) if left > 0 else 1.0
            if left < 0 and rule.name == rules.DISCREPANCY:
                # The bounds or the operator's error kept the last step from its aim.
                aim = max(1 / chi2, 0.7)
            step = replace(own, d=-now.residual, rows=own.rows * aim)
            step = step.changed("smoothing", weight=own.weight("smoothing") * aim)
            if box is not None:
                step = step.changed("bounds", loss=Box(box.low - now.z, box.high - now.z))
            name, step = rules.DISCREPANCY if left > 0 else rule.name, step.rescaled(scales)
            at_once = plain and name == rules.DISCREPANCY and direct.screens(step, fitting=True)
            fitted = direct.fitted(step, _STEP) if at_once else None
            found, weight = fitted or _step(step, name, inner, problem.settings)
            if weight <= damping:
                loosest, damping = scales, weight
            z = box.nearest(now.z + found.z / scales) if box else now.z + found.z / scales
            exact, settled = problem.full is None or left <= 1, found.settled
            residual, gradient = (full if exact else own).K.fused(z, own.d)
            if left <= 0 and own.chi2(residual) < 1:
                share = _share_for_fit(now.residual, residual, own.rows)
                z = now.z + share * (z - now.z)
                residual = now.residual + share * (residual - now.residual)
            now.z, now.residual, now.error = z, residual, norm(z - now.z) / (norm(z) or 1.0)
            now.history.append((own.chi2(residual), now.error))
            shown.advance(note=f"chi2 {own.chi2(residual):.3g}")
            if problem.goal.callback is not None:
                problem.goal.callback(z)
            sizes = np.abs(problem.change(z))
            # Smaller cells count as zero. Under p = 0 a lower floor would freeze the first guess.
            scales = np.hypot(sizes / (sizes.max() or 1.0), 10 ** -(2 + power)) ** (power / 2 - 1)
            if box is not None and inner in _TRUNCATING:
                scales[~box.free(z, gradient)] = _FROZEN * scales.max()
            saved.offer_iterate("focus", now, damping, scales=scales, loosest=loosest)
    if not exact:
        now.residual = full.misfit.residual(now.z)
    chi2, error = own.chi2(now.residual), ModelError()
    shortfall = (
        f"After {len(now.history)} reweightings chi2 is {chi2:.3g}, against a target of "
        f"{target:.3g}. Check sigma and the bounds, or raise max_iterations or the rank."
    )
    certificate = at_noise_level(chi2, target, None if settled and chi2 <= target else shortfall)
    inexact = knowledge_of(problem.matrix.operator).deviation is not None
    if now.history and damping and problem.appraised and inexact:
        # That of the least damped step.
        start = replace(now, z=now.z * loosest, settled=certificate.converged)
        step = replace(own, d=own.K.forward(now.z) - now.residual).rescaled(loosest)
        step = step.anchored(start.z, damping)
        appraiser = Appraiser(direct, step, start, lambda z: z / loosest)
        error = model_error(replace(problem, goal=_STEP), now.z, appraiser, _STEP.max_iterations)
    used = own.changed("damping", weight=damping if now.history else 0.0)
    return Outcome(now, used, certificate, error)


def _step(bounded: Objective, rule: str, inner: str, settings: Settings) -> tuple[Iterate, float]:
    """A step and its damping. Clipping would undo much of the fit, so it keeps to the bounds."""
    objective, name = bounded.without("bounds"), "damping"
    solver: Solver = Iterative(settings)
    if inner in _TRUNCATING:
        solver, name = _TRUNCATING[inner](settings), "truncation"
        objective = objective.with_terms(Term(name, None, Leading()))
    elif inner == "rsvd":
        solver = Factors(settings)
        objective = solver.on(settings.weigh(objective.K, None, power_iterations=1), objective)
    choice, start = choose_weight(solver, objective, Rule(name, rule), _STEP, Checkpoint())
    objective = objective.changed(name, weight=choice.curve.chosen)
    now = solver.minimise(objective, _STEP, start)
    if isinstance(solver, Rps | Lsrn):
        return now, solver.like_damping(objective)
    if bounded.box and norm(bounded.box.nearest(now.z) - now.z) > 1e-3 * norm(now.z):
        within = objective.with_terms(*objective.terms, Term("bounds", None, bounded.box))
        now = Bounded(settings).minimise(within, _STEP, replace(now, history=[]))
    return now, choice.curve.chosen


def _share_for_fit(before: Array, after: Array, rows: float) -> float:
    """How much of a step that overfits gives χ² = 1."""
    a, b = norm(after - before) ** 2, -np.vdot(before, after - before).real
    c = norm(before) ** 2 - rows
    return float(c / (b + np.sqrt(max(b * b - a * c, 0))))
