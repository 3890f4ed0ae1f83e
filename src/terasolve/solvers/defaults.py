"""The damping, smoothing and truncation that a method gets: as given, or its defaults."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from terasolve import checks
from terasolve.errors import TerasolveError
from terasolve.solvers import rules
from terasolve.solvers.arguments import checked_truncation, rule_named
from terasolve.solvers.methods import METHODS
from terasolve.solvers.sparse import pareto

#: Each is a number or a rule's name.
Terms: TypeAlias = tuple[float | str, float | str, int | str | None]

_L1_METHODS = ("fista", "ista", "admm", "sr3")


def regularization(given: Mapping[str, Any], method: str) -> Terms:
    """``given`` holds the options of `solve`, of which ``sigma`` is only told from None."""
    sigma, damping, smoothing = given["sigma"], given["damping"], given["smoothing"]
    rule = "gcv" if sigma is None else rules.DISCREPANCY
    if given["inner"] is not None:
        checks.choice("inner solver", given["inner"], METHODS[method].inner)
    if method in ("rps", "lsrn", "pseudoinverse", "geostatistical") and (
        smoothing or given["roughness"] is not None
    ):
        raise TerasolveError(f"method={method!r} takes no smoothing or roughness.")
    if method == "geostatistical":
        if given.get("weights") is not None:
            raise TerasolveError("A covariance takes the place of weights. Scale it instead.")
        return checks.number("damping", 1.0 if damping is None else damping), 0.0, None
    by_lsrn = method == "lsrn" and (damping is None or given["truncation"] is not None)
    if method in ("truncated", "rps") or by_lsrn:
        rule = rule if method == "truncated" else "gcv"
        if damping or smoothing:
            raise TerasolveError(
                f"method={method!r} takes a truncation, not a damping or smoothing."
            )
        count = rule if given["truncation"] is None else given["truncation"]
        return 0.0, 0.0, checked_truncation(count, sigma)
    if method in _L1_METHODS:
        damping, smoothing = _l1_terms(given, method)
    elif method == "irls" and sigma is None and (damping is None or isinstance(damping, str)):
        raise TerasolveError(
            "Focusing stops at the noise level. Pass sigma, or a number as damping."
        )
    elif method == "irls" and damping is None:
        # On a Golub–Kahan run, the trace that UPRE needs takes several times the work.
        damping = rule if given["rank"] is None else "upre"
        damping = "gcv" if given["inner"] in ("rps", "lsrn") else damping
    elif damping is None:
        damping = 0.0 if isinstance(smoothing, str) or method == "standard-form" else rule
    if isinstance(smoothing, str) and isinstance(damping, str):
        raise TerasolveError("A rule chooses the damping or the smoothing, not both. See ts.scan.")
    return _value("damping", damping, sigma), _value("smoothing", smoothing, sigma), None


def _value(name: str, given: Any, sigma: object) -> float | str:
    return rule_named(name, given, sigma) or checks.number(name, given, zero=True)


def _l1_terms(given: Mapping[str, Any], method: str) -> tuple[Any, Any]:
    """The weight of the ℓ₁ term has a default; the other term is quadratic, and off by default."""
    on_roughness = given["smoothing_norm"] == 1
    if not on_roughness and given["norm"] != 1:
        either = " or smoothing_norm=1" if "smoothing_norm" in METHODS[method].options else ""
        raise TerasolveError(f"method={method!r} is for an ℓ₁ term, so it needs norm=1{either}.")
    name, other = ("smoothing", "damping") if on_roughness else ("damping", "smoothing")
    weight = (given[name] or None) if on_roughness else given[name]
    if isinstance(given[other], str):
        raise TerasolveError(f"Beside an ℓ₁ term, give the {other} as a number.")
    if given["radius"] is not None:
        if weight:
            raise TerasolveError(f"Give either a radius or a {name}, not both.")
        weight = 0.0
    elif weight is None:
        weight = "lcurve" if given["sigma"] is None else rules.DISCREPANCY
    elif isinstance(weight, str):
        checks.choice("rule for an ℓ₁ term", weight, pareto.RULES)
    return (given[other] or 0.0, weight) if on_roughness else (weight, given[other])
