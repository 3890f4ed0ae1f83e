"""What the options ask for, before any matrix is read: the terms, the rule and the method."""

from collections.abc import Iterator, Set
from dataclasses import dataclass, replace

import numpy as np

from terasolve import checks
from terasolve.drivers import rules
from terasolve.drivers.options import Options
from terasolve.drivers.rules import Rule
from terasolve.errors import TerasolveError
from terasolve.objective import losses
from terasolve.objective.features import CONCAVE, CONVEX, L1, NOT_QUADRATIC, features
from terasolve.objective.terms import Objective, Term
from terasolve.operators.maps import Explicit, Factor
from terasolve.operators.nuisance import NO_SKETCH
from terasolve.solvers import choice

#: The solvers within a step of focusing, and the rule that each has by default.
FOCUSING = {"golub-kahan": "discrepancy", "rsvd": "upre", "rps": "gcv", "lsrn": "gcv"}
#: The options that say how to minimise, which a method must accept.
_SETTINGS = ("preconditioner", "refine", "rank", "inner", "factors", "modes", "coupling")
_FOCUSED = {L1, CONVEX, CONCAVE, "damping", "smoothing", "bounds", *_SETTINGS[:4]}
#: Stand for every operator and every vector.
_BLANK, _ONE = Explicit.identity(1), np.ones((1, 1))


@dataclass(frozen=True)
class Outline:
    #: With blanks for operators and vectors. A weight that the rule is to choose is 1.
    terms: tuple[Term, ...]
    loss: losses.Loss
    rule: Rule | None
    method: str
    #: The solver within each step, if the model is to be focused.
    focusing: str | None
    #: A warning for each option that has no effect.
    idle: tuple[str, ...]
    #: Whether the objective is a sum of squares, within any bounds or constraint.
    squares: bool
    knows_noise: bool
    #: Whether a model to start from would be used.
    starts_from_x0: bool


def outline(given: Options, *, low_rank: bool = False) -> Outline:
    """Of sigma, and of every operator and vector, it matters only whether it is None."""
    given.check()
    stated = [(term, w) for term, w in _terms(given) if isinstance(w, str) or w > 0]
    named = [Rule(term.name, w) for term, w in stated if isinstance(w, str)]
    if named[1:]:
        both = f"the {named[0].term} or the {named[1].term}"
        raise TerasolveError(f"A rule chooses {both}, not both. Give a number, or see ts.scan.")
    rule = named[0] if named else None
    terms = tuple(t if isinstance(w, str) else replace(t, weight=w) for t, w in stated)
    blank = Objective(_BLANK, _ONE, losses.MISFITS[given.misfit or "l2"], terms, 1)
    if given.wavelet is not None:
        blank = blank.composed(Factor(np.copy, np.copy), 1)
    wanted = features(blank) | {name for name in _SETTINGS if getattr(given, name) is not None}
    if focusing := _focusing(given, rule, wanted):
        method, rule = "irls", Rule("damping", str(given.damping or FOCUSING[focusing]))
    else:
        method = _method(given, blank.term(rule.term if rule else ""), wanted, low_rank)
    sketched = given.rank is not None or "factors" in choice.METHODS[method].accepts
    if sketched and given.nuisance is not None:
        raise TerasolveError(NO_SKETCH)
    no_start = _why_no_start(blank, rule, method, focusing)
    idle = [*_idle(given, blank, method, focusing), *([("x0", no_start)] if no_start else [])]
    said = (f"{name} has no effect: {why}." for name, why in idle if vars(given)[name] is not None)
    squares, noise = not wanted & NOT_QUADRATIC, given.sigma is not None
    return Outline(
        terms, blank.loss, rule, method, focusing, tuple(said), squares, noise, not no_start
    )


def _terms(given: Options) -> Iterator[tuple[Term, float | str]]:
    """Each term, and its weight or its rule."""
    by_lsrn = given.method == "lsrn" and given.damping is None
    if given.truncation is not None or given.method in ("truncated", "rps") or by_lsrn:
        yield _truncation(given)
    else:
        yield from _damping_and_smoothing(given)
    for number, penalty in enumerate(given.penalties or ()):
        direct = isinstance(penalty.operator, str) and penalty.operator == "identity"
        operator = None if direct and given.weights is None else _BLANK
        shifted = given.prior is not None or np.any(np.asarray(penalty.target, object) != 0)
        term = Term(f"penalties[{number}]", operator, losses.power_loss(penalty.norm))
        weight = _weight("penalty", penalty.weight, given)
        yield replace(term, target=_ONE if shifted else None), weight
    if given.bounds is not None:
        yield Term("bounds", None, losses.Box(_ONE, _ONE)), 1.0
    if given.constraint is not None:
        yield Term("constraint", None, losses.Range(())), 1.0


def _damping_and_smoothing(given: Options) -> Iterator[tuple[Term, float | str]]:
    damping, smoothing = given.damping, given.smoothing or None
    size, rough = losses.power_loss(given.norm), losses.power_loss(given.smoothing_norm)
    if given.radius is not None:
        held = "smoothing" if given.smoothing_norm == 1 else "damping"
        if vars(given)[held]:
            raise TerasolveError(f"Give either a radius or a {held}, not both.")
        if held == "smoothing":
            smoothing, rough = 1.0, losses.Ball(given.radius)
        else:
            damping, size = 1.0, losses.Ball(given.radius)
    if given.covariance is not None:
        damping, size = 1.0 if damping is None else damping, losses.Gaussian()
        damping = damping or checks.number("With a covariance, damping", damping)
    sharp, fitting = given.smoothing_norm != 2, given.sigma is not None and rules.DISCREPANCY
    if smoothing is None:
        smoothing = (fitting or "lcurve") if sharp else 0.0
    if damping is None and given.norm != 2:
        damping = fitting or "lcurve"
    elif damping is None:
        others = sharp or given.penalties or isinstance(smoothing, str)
        damping = 0.0 if others or given.method == "standard-form" else fitting or "gcv"
    yield Term("damping", None, size), _weight("damping", damping, given)
    yield Term("smoothing", _BLANK, rough), _weight("smoothing", smoothing, given)


def _truncation(given: Options) -> tuple[Term, float | str]:
    count, sketched = given.truncation, given.method in ("rps", "lsrn")
    if given.damping or given.smoothing or given.norm != 2 or given.smoothing_norm != 2:
        raise TerasolveError("This method takes a truncation, and no smoothing, damping or norm.")
    if given.covariance is not None:
        raise TerasolveError("A truncation takes the place of every penalty, and of a covariance.")
    if sketched and given.roughness is not None:
        raise TerasolveError(f"method={given.method!r} takes no smoothing or roughness.")
    if count == "lcurve":
        raise TerasolveError("A truncation has no smooth L-curve. Use its kin, 'reginska'.")
    if count is None:
        count = "gcv" if sketched or given.sigma is None else rules.DISCREPANCY
    count = count if isinstance(count, str) else checks.integer("truncation", count)
    term = Term("truncation", None if given.roughness is None else _BLANK, losses.Leading())
    return term, _weight(term.name, count, given)


def _weight(name: str, value: object, given: Options) -> float | str:
    if not isinstance(value, str):
        return checks.number(name, value, zero=True)
    checks.choice(f"{name} rule", value, rules.CRITERIA)
    if value in rules.NEED_SIGMA and given.sigma is None:
        raise TerasolveError(f"The rule {value!r} needs the noise level. Pass sigma, or use 'gcv'.")
    return value


def _focusing(given: Options, rule: Rule | None, wanted: Set[str]) -> str | None:
    """A norm under 2 with a rule is focused, if there is no more than a smoothing and bounds."""
    pareto = given.norm == 1 and given.damping == "lcurve" and given.rank is None
    default = given.method is None and given.norm != 2 and not (pareto or given.inner)
    asked = default or given.method == "irls" or given.inner in FOCUSING
    simple = wanted <= _FOCUSED and not (given.penalties or given.wavelet)
    if not (asked and simple and rule and rule.term == "damping" and given.sigma is not None):
        return None
    inner = given.inner or ("rsvd" if given.rank else "golub-kahan")
    checks.choice("inner solver", inner, FOCUSING)
    if (given.rank is None) == (inner in ("rsvd", "rps")):
        raise TerasolveError(f"inner={inner!r} {'takes no' if given.rank else 'needs a'} rank.")
    if inner != "golub-kahan" and (given.smoothing or given.preconditioner is not None):
        raise TerasolveError(f"inner={inner!r} takes no smoothing and no preconditioner.")
    return inner


def _method(given: Options, ruled: Term | None, wanted: Set[str], low_rank: bool) -> str:
    name = given.method
    if given.inner == "golub-kahan":
        name, wanted = name or "irls", wanted - {"inner"}
    if name == "sr3" and given.coupling is None:
        name = "admm"  # With nothing to relax it, the objective is the exact one.
    smoothing_rule = bool(ruled and ruled.squared and ruled.operator)
    name = name or choice.pick(wanted, low_rank=low_rank, smoothing_rule=smoothing_rule)
    choice.check(name, wanted)
    if "inner" in wanted:
        checks.choice("inner solver", given.inner, choice.METHODS[name].inner)
    return name


def _why_no_start(
    blank: Objective, rule: Rule | None, method: str, focusing: str | None
) -> str | None:
    """Why a model to start from would not be used, or None if it would."""
    if focusing:
        return "focusing starts from the prior"
    if "x0" not in choice.METHODS[method].accepts:
        return f"method={method!r} does not start from a model"
    if all(term.loss.hard for term in blank.terms):
        return "with no penalty, it could lead to another of many minima"
    if rule is not None and rule.name != rules.DISCREPANCY:
        return f"the rule {rule.name!r} needs the whole curve, which one model does not give"
    return None


def _idle(
    given: Options, blank: Objective, method: str, focusing: str | None
) -> Iterator[tuple[str, str]]:
    """Options that would have no effect, and why. A weight given as 0 is taken to be meant."""
    names = {term.name for term in blank.terms}
    if not names & {"smoothing", "truncation"} and given.smoothing is None:
        yield "roughness", "there is no smoothing. Give smoothing as a number or a rule"
    if not names & {"damping", "truncation"} and given.damping is None:
        mend = "Give a damping, or put them in the roughness: ts.roughness(grid, weights=...)"
        yield "weights", f"they act in the damping term, and there is none. {mend}"
    if not names & {"damping", "smoothing", "truncation", "constraint"} and given.damping is None:
        yield "prior", "penalties act on x itself. Give a damping, or give a penalty a target"
    if focusing:
        yield "rtol", "focusing stops at the noise level, unless the damping is a number"
    if "checkpoint" not in choice.METHODS[method].accepts:
        yield "checkpoint", f"method={method!r} has no state to go on from"
    if method == "admm" and not any(t.operator or not t.squared for t in blank.parts[1]):
        yield "inner", "this objective needs no inner iterations"
