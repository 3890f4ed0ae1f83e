"""What an operator knows of itself."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from terasolve.arrays import Array
from terasolve.operators.operator import Deviation, Operator


@dataclass(frozen=True)
class Knowledge:
    """The facts about an operator that a solve needs beside its products."""

    #: What a χ² computed with this operator is the χ² of.
    stands_for: str
    #: Its error against the matrix that it stands for, or None if it is exact.
    deviation: Deviation | None
    #: Where each row was measured, if near rows are alike and a product is cheap.
    row_places: Array | None
    #: The operators that a stack was made of, in order. Any other operator has none.
    parts: tuple[Operator, ...] = ()
    #: The function, `vstack` or `hstack`, that puts such parts together again.
    join: Callable[[Sequence[Operator]], Operator] | None = None


def knowledge_of(operator: Operator) -> Knowledge:
    """What the operator knows of itself."""
    parts, join = tuple(getattr(operator, "_parts", ())), getattr(operator, "_join", None)
    return Knowledge(operator._stands_for, operator._deviation(), operator._row_places, parts, join)


def split_prior(operator: Operator, prior: Array, weights: Array) -> tuple[Array, Array]:
    """The exact image of as much of a prior as the operator knows it for, and the rest of it.

    ``prior`` and ``weights`` have the shape (n, 1). The full matrix times the prior is the image
    plus the full matrix times the rest.
    """
    return np.zeros((operator.shape[0], 1)), prior
