"""Solves in which low-rank factors stand for the matrix (Voronin et al., 2015, §5.2)."""

import itertools
from dataclasses import replace

import numpy as np

from terasolve.arrays import adjoint_of, epsilon, norm, spans
from terasolve.errors import TerasolveError
from terasolve.lowrank.randomized import factorise
from terasolve.operators.operator import Operator
from terasolve.operators.sources import as_operator
from terasolve.operators.stack import vstack
from terasolve.solvers import rules
from terasolve.solvers.conjugate import Conjugate, Iterate
from terasolve.solvers.factors import FactorSystem
from terasolve.solvers.iterative import iterative, settle_damping
from terasolve.solvers.model_error import Disturbance, relative_size
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.spectrum import Spectrum
from terasolve.solvers.system import MatrixSystem, System

#: Nothing is iterated, so dampings may go down to the square of the factors' rounding errors.
FLOOR = 1e-28
#: If the last singular value still passes this share of its datum, the next ones matter too.
_LAST_FILTER = 0.2


def both_sides(request: Request) -> Outcome:
    """Eq. 5.6: (V Σ² Vᴴ + penalties) z = V Σ Uᴴ d."""
    system = factor_system(request)
    return appraised(request, system, _solve_with_factors(request, system))


def exact_right_hand_side(request: Request) -> Outcome:
    """Eq. 5.7: the same matrix, with Kᴴ d from a pass over the operator."""
    system = factor_system(request)
    plain = _solve_with_factors(request, system)
    if not plain.damping:
        raise TerasolveError("method='exact-rhs' needs a damping above 0.")
    solver = _solver(request, system, plain.damping)
    iterate = system.run(solver.minimise(plain.iterate, request.system.start[1] - system.start[1]))
    plain = appraised(request, system, plain, residual=False)
    # Beyond the rank each component is σ²/damping of the one that eq. 5.6 leaves out (eq. 5.31).
    error = plain.model_error * system.factors.s[-1] ** 2 / plain.damping
    iterate.residual = request.system.misfit(iterate.z)[0]
    return replace(plain, iterate=iterate, model_error=float(error))


def projected(request: Request) -> Outcome:
    """Eq. 5.9: the data and the operator itself are projected onto U."""
    reduced, here = factor_system(request), request.runner.here
    left, statement = reduced.factors.left, request.statement
    rank = left.mix.shape[1]
    if (size := rank * reduced.zeros().nbytes) > here.spare // 2:
        raise here.budget.refuse(
            "The projected matrix", size, here.spare // 2, ", or use method='factors'"
        )
    rows = np.empty((rank, reduced.columns), statement.dtype)
    for batch in spans(rank, request.passes.widest(rank, statement.dtype)):
        columns = left.expand(np.eye(rank, dtype=statement.dtype)[:, batch])
        rows[batch] = adjoint_of(request.passes.adjoint(statement.precision * columns))
    system = MatrixSystem(as_operator(rows)._passes(request.runner), reduced.statement)
    return appraised(request, reduced, _iterate(request, system, reduced))


def block_projected(request: Request) -> Outcome:
    """Eq. 5.11: each run of rows is replaced by its own factors."""
    parts = list(request.factors)
    if request.rank is not None:
        for run in _runs_of_rows(request.operator, 4 * request.rank):
            rank = min(request.rank, *run.shape)
            parts.append(factorise(run, request.runner, None, rank, seed=request.seed))
        request.tally.passes += max(part.passes for part in parts)
    if not parts:
        raise TerasolveError("method='block-projected' needs factors=[S1, S2, ...], or rank=.")
    stack = vstack(parts)
    statement = request.statement
    if statement.prior is not None:
        statement = replace(
            statement, b=statement.b - request.passes.forward(statement.prior), prior=None
        )
    inner = Request(
        stack,
        stack._passes(request.runner),
        statement,
        request.runner,
        request.damping,
        request.rtol,
        request.max_iterations,
        request.seed,
    )
    outcome = iterative(inner)
    outcome.iterate.residual = request.system.misfit(outcome.iterate.z)[0]
    return outcome


def factor_system(request: Request) -> FactorSystem:
    return FactorSystem(request.weighted_factors(), request.statement, request.data)


def rank_doubt(system: FactorSystem, spectrum: Spectrum, value: float) -> str | None:
    """Say so if a rule chose a value at which the singular values beyond the rank would count."""
    source, points = system.factors.source, spectrum.turning_points
    whole = source.rank == min(source.shape) or source.error < 1000 * epsilon(source.dtype)
    if whole or not points.size or points.min() <= _LAST_FILTER * (points.min() + value):
        return None
    return (
        f"The rank, {source.rank:,}, is too low for the rule to be trusted: the last singular "
        "value is hardly damped. Raise the rank, or solve on the matrix with preconditioner=S."
    )


def appraised(
    request: Request, system: FactorSystem, outcome: Outcome, *, residual: bool = True
) -> Outcome:
    """With the model error of the factors, and the residual of the request's own operator."""
    factors, z = system.factors, outcome.iterate.z
    deviation = factors.source._deviation()
    if deviation is not None:
        missed = request.data - factors.left.expand(factors.s[:, None] * factors.right.reduce(z))
        disturbance = Disturbance(
            deviation, replace(factors.units, prior=None), request.runner, z, missed
        )
        view = system.with_smoothing(outcome.smoothing)
        damping, extra = outcome.damping, np.zeros_like(z)
        if outcome.truncation is not None:
            damping = float(factors.s[min(outcome.truncation, factors.s.size) - 1] ** 2)
        elif outcome.smoothing:
            # A model that was confined to a subspace has a gradient left over.
            extra = -view.apply(z, view.statement.b)[1] - view.statement.penalty(z, damping)
        solver = replace(_solver(request, view, damping + disturbance.stiffness), damping=damping)
        solver = replace(solver, max_iterations=min(request.max_iterations, 200))
        shift = view.run(disturbance.shift(solver, factors.left.reduce(disturbance.image), extra))
        error = relative_size(shift, z, request.statement)
        outcome = replace(outcome, model_error=error, deviation=deviation)
    if residual:
        outcome.iterate.residual = request.system.misfit(z)[0]
    return outcome


def _solve_with_factors(request: Request, system: FactorSystem) -> Outcome:
    """In closed form, unless smoothing leads out of the span of V."""
    statement, factors = system.statement, system.factors
    if statement.smoothing:
        return _iterate(request, system, system)
    # Singular values at rounding level are not there, as in a pseudoinverse.
    s = np.where(factors.s > 10 * epsilon(factors.source.dtype) * factors.s[0], factors.s, 0)
    spectrum = Spectrum.of_svd(s if request.damping == 0 else factors.s, statement.b, statement)
    outcome = spectral_choice(request.damping, "damping", system, spectrum)
    z = factors.right.expand(spectrum.coefficients(outcome.damping))
    return replace(outcome, iterate=Iterate(z, statement.b, 0.0, converged=True))


def spectral_choice(
    value: float | str, parameter: str, system: FactorSystem, spectrum: Spectrum
) -> Outcome:
    """An outcome whose ``damping`` is the value given or chosen, but which has no model yet."""
    empty = Iterate(system.zeros(), system.statement.b)
    if not isinstance(value, str):
        return Outcome(empty, value, system.statement.smoothing)
    if not norm(spectrum.pull):
        return Outcome(empty, 1.0, system.statement.smoothing)
    choice = rules.choose(value, spectrum, rules.search_range(value, spectrum, FLOOR), parameter)
    doubts = rank_doubt(system, spectrum, choice.curve.chosen), choice.doubt
    return Outcome(
        empty, choice.curve.chosen, system.statement.smoothing, curve=choice.curve, doubts=doubts
    )


def _iterate(request: Request, system: System, reduced: FactorSystem) -> Outcome:
    outcome = settle_damping(system, request, request.rtol)
    if outcome.curve is not None:
        spectrum = Spectrum.of_svd(reduced.factors.s, reduced.statement.b, reduced.statement)
        held_back = outcome.damping
        if system.statement.smoothing:
            last = reduced.factors.right.expand(np.eye(spectrum.fixed.size)[:, -1:])
            held_back = abs(complex(np.vdot(last, system.statement.penalty(last, outcome.damping))))
        outcome = replace(
            outcome, doubts=(rank_doubt(reduced, spectrum, held_back), *outcome.doubts)
        )
    solver = replace(_solver(request, reduced, outcome.damping), system=system)
    return replace(outcome, iterate=system.run(solver.minimise(outcome.iterate)))


def _solver(request: Request, system: FactorSystem, damping: float) -> Conjugate:
    precondition = (
        system.factors.preconditioner(system.statement, damping, exact=True) if damping else None
    )
    return Conjugate(system, damping, request.rtol, request.max_iterations, precondition)


def _runs_of_rows(operator: Operator, least_rows: int) -> list[Operator]:
    """The operator's blocks, gathered into operators of at least so many rows."""
    ends, rows = [0], 0
    for number, block in enumerate(operator._blocks, 1):
        rows += block.shape[0]
        if rows >= least_rows or number == len(operator._blocks):
            ends.append(number)
            rows = 0
    return [operator._some(range(a, b)) for a, b in itertools.pairwise(ends)]
