"""The damping that a survey keeps where `solve` would leave it out."""

from terasolve.drivers import rules
from terasolve.drivers.options import Options
from terasolve.drivers.outline import outline


def kept_damping(given: Options) -> dict[str, str]:
    """The option that keeps a survey's damping, or nothing if these options need none.

    Beside penalties or total variation, `solve` has no damping by default. But potential fields
    leave most of a model undetermined, and only the damping carries the depth weights, so a survey
    keeps it under the usual rule. A solve has one rule at most, so the damping gives way if
    another weight is a rule.
    """
    form = outline(given)
    is_damped = any(term.name in ("damping", "truncation") for term in form.terms)
    if given.damping is not None or is_damped or form.rule is not None:
        return {}
    if given.sigma is not None:
        return {"damping": rules.DISCREPANCY}
    return {"damping": "gcv" if form.squares else "lcurve"}
