"""The methods of `solve` by name, and the rule that picks one."""

from collections.abc import Set

from terasolve import checks
from terasolve.errors import TerasolveError
from terasolve.objective.features import (
    CONCAVE,
    CONSTRAINT,
    COVARIANCE,
    DAMPING,
    QUADRATIC,
    SMOOTHING,
    TRUNCATION,
)
from terasolve.solvers.general import general_solver
from terasolve.solvers.interior.newton import InteriorPoint
from terasolve.solvers.proximal.admm import Admm
from terasolve.solvers.proximal.gradient import Fista, Ista
from terasolve.solvers.proximal.reweighted import Reweighted
from terasolve.solvers.proximal.sr3 import Sr3
from terasolve.solvers.quadratic.bounded import Bounded
from terasolve.solvers.quadratic.constrained import Kkt, Penalised, Preconditioned
from terasolve.solvers.quadratic.direct import Direct
from terasolve.solvers.quadratic.iterative import Iterative
from terasolve.solvers.quadratic.standard_form import StandardForm
from terasolve.solvers.reduced import stand_ins
from terasolve.solvers.reduced.interpolated import Interpolated
from terasolve.solvers.reduced.subspace import Gsvd, Subspace
from terasolve.solvers.reduced.truncated import Rps, Truncated
from terasolve.solvers.sketched.geostatistical import Geostatistical
from terasolve.solvers.sketched.lsrn import Lsrn
from terasolve.solvers.sketched.pseudoinverse import Pseudoinverse
from terasolve.solvers.solver import Solver

METHODS: dict[str, type[Solver]] = {
    "iterative": Iterative,
    "direct": Direct,
    "bounded": Bounded,
    "admm": Admm,
    "interior-point": InteriorPoint,
    "fista": Fista,
    "ista": Ista,
    "sr3": Sr3,
    "irls": Reweighted,
    "preconditioned": Preconditioned,
    "penalty": Penalised,
    "kkt": Kkt,
    "standard-form": StandardForm,
    "factors": stand_ins.Factors,
    "exact-rhs": stand_ins.ExactRightHandSide,
    "projected": stand_ins.Projected,
    "block-projected": stand_ins.BlockProjected,
    "subspace": Subspace,
    "gsvd": Gsvd,
    "truncated": Truncated,
    "rps": Rps,
    "interpolated": Interpolated,
    "lsrn": Lsrn,
    "pseudoinverse": Pseudoinverse,
    "geostatistical": Geostatistical,
}


def pick(wanted: Set[str], *, low_rank: bool, smoothing_rule: bool) -> str:
    """The default for an objective's features and the options given, first match first.

    ``low_rank`` says that the operator is factors, and ``smoothing_rule`` that a rule is to weigh
    a squared term on an operator.
    """
    plain = wanted - {"factors", "rank"} <= {DAMPING, SMOOTHING}
    if COVARIANCE in wanted:
        return "geostatistical"
    if TRUNCATION in wanted:
        return "truncated"
    if CONCAVE in wanted:
        return "irls"
    if "modes" in wanted or (smoothing_rule and plain and (low_rank or "factors" in wanted)):
        return "gsvd"
    if smoothing_rule and DAMPING not in wanted and wanted <= StandardForm.accepts - {"refine"}:
        return "standard-form"
    if wanted & {"factors", "rank"} or (low_rank and wanted <= QUADRATIC):
        return "factors"
    if wanted & {"coupling", "inner"}:
        return "penalty" if CONSTRAINT in wanted and wanted <= Penalised.accepts else "admm"
    return name_of(general_solver(wanted))


def name_of(method: type[Solver]) -> str:
    """The name that a solver has as ``method``."""
    return next(name for name, solver in METHODS.items() if solver is method)


def check(name: str, wanted: Set[str]) -> None:
    """Refuse what the method does not accept, and name those that do."""
    solver = METHODS[checks.choice("method", name, METHODS)]
    if extra := sorted(wanted - solver.accepts):
        others = [other for other, method in METHODS.items() if wanted <= method.accepts]
        mend = f"These do: {', '.join(others)}." if others else _no_method(wanted, extra[0])
        raise TerasolveError(f"method={name!r} does not take {extra[0]}. {mend}")
    if solver.needs and not wanted & set(solver.needs):
        raise TerasolveError(f"method={name!r} needs {' or '.join(map(_a, solver.needs))}.")


def _a(name: str) -> str:
    return name if name.endswith("s") or " " in name else f"a {name}"


def _no_method(wanted: Set[str], extra: str) -> str:
    if COVARIANCE in wanted:
        return "A covariance is only multiplied, never inverted, so it must be the only penalty."
    if TRUNCATION in wanted:
        return "A truncation takes the place of every penalty, and is of one matrix's own SVD."
    return f"No method takes it beside all of: {', '.join(sorted(wanted - {extra}))}."
