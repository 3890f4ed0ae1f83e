"""The methods of `solve` by name, and the options that each one takes."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from terasolve import checks
from terasolve.errors import TerasolveError
from terasolve.solvers import schemes, subspace
from terasolve.solvers.iterative import iterative
from terasolve.solvers.request import Outcome, Request
from terasolve.solvers.standard_form import standard_form


@dataclass(frozen=True)
class Method:
    run: Callable[[Request], Outcome]
    options: tuple[str, ...]


SMOOTHING_RULE = "a rule for smoothing"
_FACTORS = ("factors", "rank")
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
}


def given_options(options: Mapping[str, object]) -> set[str]:
    """Those of the options that only some methods take, and that are set."""
    special = {name for method in METHODS.values() for name in method.options}
    given = {
        name for name in special if options.get(name) is not None and options[name] is not False
    }
    return given | ({SMOOTHING_RULE} if isinstance(options["smoothing"], str) else set())


def pick_method(name: str | None, given: set[str], *, low_rank: bool) -> str:
    """The method named, or else the first that takes the options given."""
    if name is None:
        if low_rank and not given & {*METHODS["iterative"].options, *_FACTORS}:
            given = given | {"factors"}
        for candidate, method in METHODS.items():
            if given <= set(method.options):
                return candidate
        raise TerasolveError(f"No method takes all of: {', '.join(sorted(given))}.")
    checks.choice("method", name, METHODS)
    if extra := sorted(given - set(METHODS[name].options)):
        others = [other for other, method in METHODS.items() if extra[0] in method.options]
        raise TerasolveError(
            f"method={name!r} does not take {extra[0]}. These do: {', '.join(others)}."
        )
    return name
