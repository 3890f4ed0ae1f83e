"""The methods of `solve` by name, and the options that each one takes."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from terasolve import checks
from terasolve.errors import TerasolveError
from terasolve.solvers import constrained, schemes, subspace
from terasolve.solvers.iterative import iterative
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.sketched.geostatistical import geostatistical
from terasolve.solvers.sketched.interpolated import interpolated
from terasolve.solvers.sketched.lsrn import lsrn
from terasolve.solvers.sketched.pseudoinverse import pseudoinverse
from terasolve.solvers.sketched.rps import rps
from terasolve.solvers.sparse import convex
from terasolve.solvers.sparse.focusing import INNER, irls
from terasolve.solvers.standard_form import standard_form


@dataclass(frozen=True)
class Method:
    run: Callable[[Request], Outcome]
    options: tuple[str, ...]
    #: The names that ``inner`` may have.
    inner: tuple[str, ...] = ()


SMOOTHING_RULE = "a rule for smoothing"
_FACTORS = ("factors", "rank")
_SHRINKING = ("norm", "bounds", "refine", "wavelet", "radius")
_SPLITTING = ("norm", "smoothing_norm", "refine", "radius", "coupling", "inner", SMOOTHING_RULE)
_STOPS = ("inexact", "exact")
METHODS = {
    "iterative": Method(iterative, ("preconditioner", "refine")),
    "factors": Method(schemes.both_sides, _FACTORS),
    "exact-rhs": Method(schemes.exact_right_hand_side, _FACTORS),
    "projected": Method(schemes.projected, _FACTORS),
    "block-projected": Method(schemes.block_projected, _FACTORS),
    "standard-form": Method(standard_form, ("rank", SMOOTHING_RULE)),
    "gsvd": Method(
        functools.partial(subspace.in_subspace, exact=True), (*_FACTORS, "modes", SMOOTHING_RULE)
    ),
    "subspace": Method(subspace.in_subspace, (*_FACTORS, "modes", SMOOTHING_RULE)),
    "truncated": Method(subspace.truncated, (*_FACTORS, "modes", "truncation")),
    "bounded": Method(convex.bounded, ("bounds", "refine")),
    "irls": Method(irls, ("norm", "bounds", "refine", "rank", "inner"), tuple(INNER)),
    "fista": Method(functools.partial(convex.proximal_gradient, accelerated=True), _SHRINKING),
    "ista": Method(functools.partial(convex.proximal_gradient, accelerated=False), _SHRINKING),
    "admm": Method(
        functools.partial(convex.splitting, relaxed=False), (*_SPLITTING, "bounds"), _STOPS
    ),
    "sr3": Method(functools.partial(convex.splitting, relaxed=True), _SPLITTING, _STOPS),
    "preconditioned": Method(constrained.preconditioned, ("constraint",)),
    "penalty": Method(constrained.penalty, ("constraint", "coupling")),
    "kkt": Method(constrained.kkt, ("constraint",)),
    "rps": Method(rps, ("rank", "truncation")),
    "lsrn": Method(lsrn, ("truncation",)),
    "pseudoinverse": Method(pseudoinverse, ("rank",)),
    "interpolated": Method(interpolated, ("rank",)),
    "geostatistical": Method(geostatistical, ("covariance", "drift", "rank")),
}


def _given(options: Mapping[str, object]) -> set[str]:
    """Those of the options that only some methods take, and that are set."""
    special = {name for method in METHODS.values() for name in method.options}
    given = {name for name in special if options.get(name) is not None}
    given -= {name for name in given if options[name] is False}
    given -= {name for name in given & {"norm", "smoothing_norm"} if options[name] == 2}
    return given | ({SMOOTHING_RULE} if isinstance(options["smoothing"], str) else set())


def pick_method(options: Mapping[str, object], *, low_rank: bool) -> str:
    """The method named, or else the first that takes the options given."""
    name, given = options["method"], _given(options)
    if name is None:
        damping = options["damping"]
        weighted = damping is not None and (not isinstance(damping, str) or damping == "lcurve")
        if weighted and options["norm"] == 1 and given <= set(_SHRINKING):
            return "fista"
        if low_rank and given <= {"modes", "truncation", SMOOTHING_RULE}:
            given = given | {"factors"}
        for candidate, method in METHODS.items():
            if given <= set(method.options):
                return candidate
        raise TerasolveError(f"No method takes all of: {', '.join(sorted(given))}.")
    name = checks.choice("method", name, METHODS)
    if extra := sorted(given - set(METHODS[name].options)):
        others = [other for other, method in METHODS.items() if extra[0] in method.options]
        raise TerasolveError(
            f"method={name!r} does not take {extra[0]}. These do: {', '.join(others)}."
        )
    return name
