"""What an operator knows of itself beside its products: the one interface that a solve asks.

Each kind of operator builds a `Knowledge` in its method ``_knowledge``. Operators that wrap others
do so by the rule in `terasolve.operators.wrapping`.
"""

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from terasolve.arrays import Array, double_dtype
from terasolve.cluster.dask_runner import choose_runner
from terasolve.cluster.runner import Runner
from terasolve.labels import MatrixLabels
from terasolve.operators.row_sums import RowSums

if TYPE_CHECKING:
    from terasolve.operators.operator import Operator

#: What an operator with no error stands for.
EXACT = "matrix"


class RowCost(enum.IntEnum):
    """What it takes to get a row, as far as that is known without measuring. Cheapest first."""

    #: The rows, or the tables that give their products, are in the caller's memory.
    IN_MEMORY = 0
    #: They are read from a file or a store.
    STORED = 1
    #: A function makes them, or their products, again in every pass.
    COMPUTED = 2


@dataclass(frozen=True)
class ErrorSizes:
    """The relative error of each row, in each of some consecutive ranges of columns."""

    #: The first column of each range, and then the number of columns.
    edges: Array
    #: Of shape (rows, ranges). It is 0 where the entries are exact.
    values: Array

    @classmethod
    def uniform(cls, error: float, shape: tuple[int, int]) -> "ErrorSizes":
        """The same error everywhere in a matrix of this shape."""
        return cls(np.array([0, shape[1]]), np.broadcast_to(float(error), (shape[0], 1)))

    def plus(self, other: "ErrorSizes | None") -> "ErrorSizes":
        """The size of this error together with an independent one."""
        if other is None:
            return self
        edges = np.union1d(self.edges, other.edges)
        return ErrorSizes(edges, np.hypot(self.at(edges[:-1]), other.at(edges[:-1])))

    def at(self, columns: Array) -> Array:
        """The errors in these columns, as an array of shape (rows, columns)."""
        return self.values[:, np.searchsorted(self.edges, columns, side="right") - 1]

    @property
    def typical(self) -> float:
        """One figure for messages: the RMS of the errors that are not zero."""
        return float(np.sqrt(np.sum(self.values**2) / max(np.count_nonzero(self.values), 1)))


@dataclass(frozen=True)
class Deviation:
    """What an approximate operator knows of its error E against the matrix that it stands for."""

    #: A stand-in for E, of about its size and structure.
    operator: "Operator"
    #: If the stand-in is the first of the singular triplets that were dropped, their share of
    #: ‖E‖². It is 0 if the stand-in is as large as E.
    share: float
    #: Advice on how to shrink the error by a factor.
    mend: Callable[[float], str]
    #: Beside dropped triplets, the rest of the error: that of the matrix that was factored.
    #: Its own share is 0, and it has no source.
    source: "Deviation | None" = None
    #: How large E is and where, apart from the source's part. A store made from it keeps these.
    sizes: ErrorSizes = field(kw_only=True)

    @property
    def total_sizes(self) -> ErrorSizes:
        """The size of E with the source's part."""
        return self.sizes.plus(self.source.sizes if self.source else None)


def joint_advice(deviations: Sequence[Deviation]) -> Callable[[float], str]:
    """The advice of several errors in one sentence, with nothing said twice."""
    return lambda factor: " and ".join(dict.fromkeys(own.mend(factor) for own in deviations))


def joint_deviation(
    errors: Sequence[Deviation | None],
    combine: Callable[[Sequence[Deviation | None]], Deviation | None],
) -> Deviation | None:
    """The error of an operator whose parts have these ``errors``, or None for an exact part.

    Dropped triplets are combined apart from other errors, since a solve extrapolates them. So
    ``combine`` is called once for each kind, with None for the parts that have none of that kind.
    """
    dropped = combine([own if own and own.share else None for own in errors])
    others = combine([own.source if own and own.share else own for own in errors])
    return replace(dropped, source=others) if dropped else others


@dataclass(frozen=True)
class Knowledge:
    """The facts about an operator that a solve or a plan needs beside its products."""

    #: What a χ² computed with this operator is the χ² of.
    stands_for: str
    #: What it takes to get a row. A stack has the cost of its dearest part.
    row_cost: RowCost
    #: Whether its products run on our own threads, so that those of BLAS should be left idle.
    own_threads: bool
    #: The exact sums of the rows that it stands for, or None if they are not known.
    row_sums: RowSums | None
    #: Its error against the matrix that it stands for, or None if it is exact.
    deviation: Deviation | None = None
    #: Where each row was measured, if near rows are alike and a product is cheap.
    row_places: Array | None = None
    #: The operators that a stack was made of, in order. Any other operator has none.
    parts: tuple["Operator", ...] = ()
    #: The function, `vstack` or `hstack`, that puts such parts together again.
    join: Callable[[Sequence["Operator"]], "Operator"] | None = None


def knowledge_of(operator: "Operator") -> Knowledge:
    """Ask an operator what it knows of itself. No row is read or computed."""
    return operator._knowledge()


def labels_of(operator: "Operator") -> MatrixLabels:
    """The labels of an operator's rows and columns, if its source had any.

    They are no part of its `Knowledge`, which is itself built from stacks that ask for labels.
    """
    return operator._labels()


def split_prior(
    operator: "Operator", prior: Array, weights: Array, runner: Runner | None = None
) -> tuple[Array, Array]:
    """Split a prior into constants, whose exact image the operator knows, and a remainder.

    The full matrix times the prior is the image plus the full matrix times the remainder, so only
    the remainder meets the operator's error. There is one constant for each part of the columns
    whose row sums are known: the one that leaves the least remainder in the weighted norm.

    Parameters
    ----------
    operator : Operator
    prior, weights : arrays of shape (n, 1)
    runner : Runner, optional
        Where to read the sums. Exact parts of a stack take a pass, if their constant is not 0.

    Returns
    -------
    image : array of shape (m, 1)
    remainder : array of shape (n, 1)
        It is exactly 0 in a part where the prior is constant. An operator that is exact, or that
        lacks its sums, gives an image of zeros and the whole prior.
    """
    sums = knowledge_of(operator).row_sums
    nothing = np.zeros((operator.shape[0], 1)), prior
    if sums is None or sums.from_a_pass:
        return nothing
    remainder = prior.astype(double_dtype(np.result_type(prior, float)))
    constants = {}
    for start, stop in sums.ranges:
        if constant := _best_constant(remainder[start:stop], weights[start:stop]):
            constants[start, stop] = constant
            remainder[start:stop] -= constant
    if not constants:
        return nothing
    table = sums.read(list(constants), runner or choose_runner(None))
    return table @ np.array(list(constants.values()))[:, None], remainder


def _best_constant(values: Array, weights: Array) -> complex:
    """The weighted mean, found from the first value so that equal values give exactly theirs."""
    squares = (weights / weights.max()).astype(float) ** 2
    constant: complex = values[0, 0] + np.sum(squares * (values - values[0, 0])) / np.sum(squares)
    return constant
