"""`joint`: two surveys of the same ground, inverted together."""

from collections.abc import Mapping
from typing import Any

from terasolve.drivers.joint import CHANGE, ROUNDS, STRENGTH, Joint, solve_jointly
from terasolve.errors import TerasolveError
from terasolve.surveys.survey import Survey


def joint(
    first: Survey,
    second: Survey,
    *,
    options: tuple[Mapping[str, Any], Mapping[str, Any]] = ({}, {}),
    strength: float = STRENGTH,
    change: float = CHANGE,
    rounds: int = ROUNDS,
) -> Joint:
    """Fit each survey to χ² = 1, with models whose gradients line up (Gallardo and Meju, 2003).

    Parameters
    ----------
    first, second : Survey
        With errors, and on one grid: make the second with ``grid=first.grid``.
    options : (dict, dict)
        For each one's `Survey.solve`, such as ``bounds``, ``prior`` or ``weights``. The damping is
        chosen here, and other norms and terms are refused.
    strength : float
        Of the cross-gradient beside the models' sizes. It has no units.
    change : float
        Stop when a round moves each weighted model by less than this share of its size.
    rounds : int
        At most.

    Returns
    -------
    Joint
    """
    if not (isinstance(first, Survey) and isinstance(second, Survey)):
        raise TerasolveError("joint takes two of ts.surveys.Survey.")
    if len(options) != 2 or not all(isinstance(own, Mapping) for own in options):
        raise TerasolveError("options is a dict for each survey, as in ({}, {'bounds': (0, 1)}).")
    if first.crs != second.crs:
        maps = " and ".join(one.crs.name if one.crs else "none" for one in (first, second))
        raise TerasolveError(f"The surveys are on different maps: {maps}. Give both the same crs.")
    # The damping is chosen jointly, so a survey's own default for it is not passed on.
    problems = [
        (one.A, one.b, one._options(dict(own)) | {"damping": own.get("damping")})
        for one, own in zip((first, second), options, strict=True)
    ]
    return solve_jointly(problems, strength, change, rounds)
