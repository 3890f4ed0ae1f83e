"""For each kind of option of `solve`: what a job's key holds, and how that becomes its value.

The command line turns its words into what a key would hold, and goes on from there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from terasolve.drivers.arguments import NAMED
from terasolve.drivers.options import Options
from terasolve.drivers.outline import Outline
from terasolve.errors import TerasolveError
from terasolve.job import tables
from terasolve.job.sources import Sources
from terasolve.objective.penalty import Penalty
from terasolve.operators.operator import Operator
from terasolve.spaces.roughness import roughness

KIND_OF: dict[str, str] = {option.name: option.metadata["kind"] for option in fields(Options)}
#: As the weights of a roughness, this stands for those of the damping term.
_OWN_WEIGHTS = "model"


@dataclass(frozen=True)
class _Opener:
    sources: Sources
    A: Operator
    weights: Any
    smoothing_norm: float

    def model(self, given: Any) -> Any:
        return self.sources.model(given, self.A)

    def operator(self, given: tables.Roughness) -> Any:
        keywords = given.keywords
        if not keywords:
            return (
                given.operator if given.operator in NAMED else self.sources.operator(given.operator)
            )
        if keywords.get("volumes"):
            # The volumes enter by the power of the term's own norm.
            keywords["norm"] = given.options().get("norm", self.smoothing_norm)
        if "weights" in keywords:
            keywords["weights"] = self._weights(keywords["weights"])
        return roughness(self.A.grid, given.operator, **keywords)

    def penalty(self, given: tables.Penalty) -> Penalty:
        read = self.model if given.operator == "identity" else self.sources.values
        return Penalty(
            self.operator(given), weight=given.weight, norm=given.norm, target=read(given.target)
        )

    def _weights(self, given: Any) -> Any:
        if given != _OWN_WEIGHTS:
            return self.model(given)
        if self.weights is None:
            raise TerasolveError(
                f"weights={given!r} stands for the model's own weights, but it has none. Give "
                "--weights, or weights in [model]."
            )
        return self.weights


@dataclass(frozen=True)
class Kind:
    #: The type of a job's key. None if a job sets such an option itself.
    key: Any
    open: Callable[[_Opener, Any], Any] = lambda _, given: given


KINDS = {
    "number": Kind(tables.Finite),
    "share": Kind(tables.Share),
    "count": Kind(tables.Count),
    "index": Kind(tables.Index),
    "name": Kind(str),
    "weight": Kind(tables.Weight),
    "count or rule": Kind(tables.CountOrRule),
    "rows": Kind(tables.Finite | str, lambda o, given: o.sources.values(given)),
    "cells": Kind(tables.Finite | str, _Opener.model),
    "models": Kind(list[str], lambda o, given: np.column_stack(list(map(o.model, given)))),
    "bounds": Kind(
        Annotated[list[float | str], Field(min_length=2, max_length=2)],
        lambda o, given: list(map(o.model, given)),
    ),
    "roughness": Kind(tables.Roughness, _Opener.operator),
    "penalties": Kind(list[tables.Penalty], lambda o, given: list(map(o.penalty, given))),
    "matrix": Kind(str, lambda o, given: o.sources.operator(given)),
    "matrices": Kind(list[str], lambda o, given: list(map(o.sources.operator, given))),
    # A job has its own source and factors, so its key says only whether to use them.
    "source": Kind(bool, lambda o, given: o.sources.matrix(given)),
    "factors": Kind(bool, lambda o, given: o.sources.factors(given)),
    "several factors": Kind(None, lambda o, given: list(map(o.sources.factors, given))),
    "folder": Kind(None),
    "function": Kind(None),
    "setting": Kind(None),
}


def opened(
    given: Mapping[str, Any], sources: Sources, A: Operator, weights: Any = None
) -> dict[str, Any]:
    """The values of these options, for a solve with A. ``weights`` are the model's own."""
    weights = sources.model(given.get("weights", weights), A)
    opener = _Opener(sources, A, weights, given.get("smoothing_norm", 2))
    return {
        name: KINDS[KIND_OF[name]].open(opener, value)
        for name, value in {**given, "weights": weights}.items()
        if value is not None
    }


def lends_weights(given: Mapping[str, Any]) -> bool:
    """Whether a roughness among these unopened options takes the model's own weights."""
    terms = filter(None, [given.get("roughness"), *given.get("penalties", ())])
    return any(term.keywords.get("weights") == _OWN_WEIGHTS for term in terms)


def idle(form: Outline) -> set[str]:
    """The options that `solve` would warn of. Those that the user did not give are held back."""
    return {message.split()[0] for message in form.idle}
