"""What a solve warns of: a model that has not converged, or that may not be what was meant."""

from dataclasses import replace

import numpy as np

from terasolve.arrays import norm
from terasolve.drivers.options import Options
from terasolve.drivers.outcome import Outcome
from terasolve.drivers.rules import DISCREPANCY
from terasolve.drivers.statement import Problem
from terasolve.objective.terms import Term
from terasolve.solvers.hessian.sparse import entries_of_term

#: A discrepancy rule has missed if χ² is further than this from 1, or than three times rtol.
_OFF_THE_NOISE = 0.05
#: A model along which the curvature is under this share of the largest is made of amplified noise.
_ILL_POSED = 1e-8
#: A penalty does not see a model if it responds to it by under this share of a random model's.
_UNSEEN = 0.01


def shortfall(problem: Problem, outcome: Outcome, *, refined: bool) -> str | None:
    """Why the solve has not converged, and the mend; or None if it has."""
    certificate, iterations = outcome.certificate, len(outcome.now.history)
    if certificate.converged or certificate.objection:
        return certificate.objection
    if certificate.minimised:
        return (
            f"The model may be {certificate.operator_error:.1e} from the full matrix's, against "
            f"rtol={certificate.operator_rtol:g}. Raise rtol, use a finer tol or a higher rank, or "
            "give the full matrix as A or refine."
        )
    if iterations >= problem.goal.max_iterations:
        mend = "Raise max_iterations"
    else:
        mend = "Compress with a lower tol" if refined else "It has stopped gaining. Raise rtol"
    return (
        f"The solve did not converge: after {iterations:,} iterations its optimality residual is "
        f"{certificate.error:.1e}, against rtol={certificate.rtol:g}. {mend}, or raise the damping."
    )


def missed_noise_level(problem: Problem, outcome: Outcome) -> str | None:
    """What to say if the discrepancy rule's model does not have χ² = 1, unless it has been said."""
    curve = outcome.curve
    if curve is None or curve.rule != DISCREPANCY or curve.parameter == "truncation":
        return None
    if any(outcome.doubts) or not outcome.certificate.converged or not outcome.now.z.any():
        return None
    fit = outcome.objective.fit(outcome.now.residual)
    if abs(fit - 1) <= max(_OFF_THE_NOISE, 3 * problem.goal.rtol):
        return None
    approximate = outcome.model_error.size > 0
    mend = "Raise the rank or lower the tol" if approximate else f"Give the {curve.parameter}"
    return f"The discrepancy rule aims at chi2 1, but its model has chi2 {fit:.3g}. {mend}."


def undetermined(problem: Problem, given: Options, outcome: Outcome) -> str | None:
    """What to say if the damping was left out by default, and nothing else fixes the model."""
    objective, n = problem.objective, problem.objective.K.shape[1]
    others = {"damping", "truncation", "constraint"} & {term.name for term in objective.terms}
    if given.damping is not None or others:
        return None
    penalties = [term for term in outcome.objective.terms if term.name != "bounds"]
    held = sum(_most_cells_held(term, n) for term in penalties)
    if held + objective.rows >= n and not _is_amplified_noise(problem, outcome, penalties):
        return None
    how_many = f"at most {held:,} of the {n:,} unknowns" if held < n else "only a part of it"
    return (
        f"Nothing fixes the model: the damping is 0 by default beside other terms, but they hold "
        f"{how_many}, and the data cannot hold the rest. Give a damping, such as "
        "damping='discrepancy', or damping=0 if that is meant."
    )


def _is_amplified_noise(problem: Problem, outcome: Outcome, penalties: list[Term]) -> bool:
    """Whether the model is far larger than anything that the data or the penalties see of it."""
    z = outcome.now.z
    seen = norm(outcome.now.residual + outcome.objective.d) ** 2
    if seen >= _ILL_POSED * _ordinary_curvature(problem, outcome) * norm(z) ** 2:
        return False
    # A penalty may itself hold cells that the data do not see. Its weight is not to count, since
    # a heavy one would make rounding errors look large.
    return all(
        norm(replace(term, target=None).residual(z)) <= _UNSEEN * _gain(term, len(z)) * norm(z)
        for term in penalties
    )


def _gain(term: Term, n: int) -> float:
    """The factor by which a term's operator lengthens a random model."""
    model = np.random.default_rng(0).standard_normal((n, 1))
    return norm(replace(term, target=None).residual(model)) / norm(model)


def _most_cells_held(term: Term, n: int) -> int:
    """An upper bound on the rank of a term's operator."""
    if (entries := entries_of_term(term)) is None:
        return n if term.operator is None else term.operator.shape[0]
    touched = np.zeros(n, bool)
    touched[entries.indices] = True
    return min(int(np.count_nonzero(np.diff(entries.indptr))), int(touched.sum()))


def _ordinary_curvature(problem: Problem, outcome: Outcome) -> float:
    """About the misfit's largest curvature, if no row were more precise than the median one."""
    precision = problem.matrix.precision
    return outcome.objective.steepness * float(np.median(precision) / precision.max()) ** 2
