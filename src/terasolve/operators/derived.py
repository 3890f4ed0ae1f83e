"""Operators that were made from another: stores, and factors in memory.

Their error is what they lost themselves, together with what their source had lost before.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from terasolve.arrays import Array, adjoint_of
from terasolve.cluster.runner import Runner
from terasolve.labels import MatrixLabels
from terasolve.operators.inheritance import Inheritance, Tail
from terasolve.operators.knowledge import Deviation, ErrorSizes, Knowledge, joint_advice
from terasolve.operators.operator import Operator
from terasolve.operators.row_sums import RowSums
from terasolve.operators.scaled import Diagonal, scaled
from terasolve.operators.sources import as_operator
from terasolve.operators.stack import added


class Derived(Operator):
    """An operator that keeps an `Inheritance` from its source."""

    _inheritance: Inheritance

    def _labels(self) -> MatrixLabels:
        return self._inheritance.labels

    def _row_sums(self) -> RowSums | None:
        """The exact sums, if they are kept for every row."""
        kept = self._inheritance
        if kept.sums is None or not kept.has_sums(self.shape[0]).all():
            return None
        return RowSums.held(kept.ranges, kept.sums)

    def _knowing(self, stands_for: str, own: Deviation | None) -> Knowledge:
        """Its knowledge, given the error that it added to its source's."""
        plain, kept = Operator._knowledge(self), self._inheritance
        dropped, others = (own, None) if own and own.share else (None, own)
        dropped = _together(dropped, _from_tail(kept.tail) if kept.tail else None)
        others = _together(others, _from_sizes(self, kept.errors) if kept.errors else None)
        deviation = replace(dropped, source=others) if dropped else others
        sums = self._row_sums() or (plain.row_sums if deviation is None else None)
        return replace(plain, stands_for=stands_for, row_sums=sums, deviation=deviation)


def _together(own: Deviation | None, inherited: Deviation | None) -> Deviation | None:
    """Two independent errors of one kind: both dropped triplets, or neither."""
    if own is None or inherited is None:
        return own or inherited
    both = [own, inherited]
    squares = [np.mean(error.sizes.values**2) for error in both]
    share = float(np.average([error.share for error in both], weights=squares))
    # An error that is small beside the other is not worth a word of advice.
    mend = joint_advice([e for e, s in zip(both, squares, strict=True) if 10 * s >= max(squares)])
    operator = added([own.operator, inherited.operator])
    return Deviation(operator, share, mend, sizes=own.sizes.plus(inherited.sizes))


def _advice(sizes: ErrorSizes) -> Callable[[float], str]:
    return lambda factor: f"make it from a matrix whose error is under {sizes.typical / factor:.1g}"


def _from_tail(tail: Tail) -> Deviation:
    ones = np.ones((len(tail.left), 1))
    operator = scaled(as_operator(tail.left), ones, _Projection(tail.right), len(tail.right))
    return Deviation(operator, tail.share, _advice(tail.errors), sizes=tail.errors)


@dataclass(frozen=True, eq=False)
class _Projection:
    """The right factor Vᴴ, for a thin V in memory."""

    V: Array

    def bind(self, runner: Runner) -> Self:
        return self

    def forward(self, x: Array) -> Array:
        return np.asarray(adjoint_of(self.V) @ x)

    def adjoint(self, z: Array) -> Array:
        return np.asarray(self.V @ z)


def _from_sizes(operator: Operator, sizes: ErrorSizes) -> Deviation:
    """A stand-in for an error of which only the size is known.

    A random quarter of the entries, doubled, has that size. Like the error of a compression, it is
    in part a shrunken copy of the matrix and in part noise.
    """
    rng = np.random.default_rng(0)
    rows, columns = (rng.integers(2, size=(size, 1)) for size in operator.shape)
    # Each term costs a pass over the operator, so ranges whose errors are the same share one.
    alike: dict[bytes, list[int]] = {}
    for number in np.flatnonzero(sizes.values.any(axis=0)).tolist():
        alike.setdefault(sizes.values[:, number].tobytes(), []).append(number)
    terms = []
    for own in alike.values():
        within = np.repeat(np.isin(np.arange(sizes.values.shape[1]), own), np.diff(sizes.edges))
        factors = -2.0 * sizes.values[:, own[:1]] * rows
        terms.append(scaled(operator, factors, Diagonal(columns * within[:, None]), len(columns)))
    return Deviation(added(terms), 0.0, _advice(sizes), sizes=sizes)
