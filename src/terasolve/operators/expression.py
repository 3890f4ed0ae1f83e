"""What is known of an expression that SciPy has built from our operators, such as ``W @ M``.

Its products are SciPy's own, but the errors of its parts must not be lost. The error of a sum is
the sum of the errors, and that of a product follows from the product rule.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from terasolve.arrays import Array, DType
from terasolve.cluster.runner import Runner
from terasolve.operators.foreign import ForeignRows
from terasolve.operators.knowledge import (
    Deviation,
    ErrorSizes,
    Knowledge,
    joint_advice,
    joint_deviation,
    knowledge_of,
)
from terasolve.operators.operator import Loaded, Operator, Origin
from terasolve.operators.row_sums import RowSums, gaps, indicators
from terasolve.spaces.space import Space


class _Sample(LinearOperator):  # type: ignore[misc]
    """An operator to do arithmetic on, since the classes of SciPy's results are not public."""

    def _matvec(self, x: Array) -> Array:
        return x


_ONE = _Sample(float, (1, 1))
_SUM, _PRODUCT, _MULTIPLE, _POWER = map(type, (_ONE + _ONE, _ONE @ _ONE, 2 * _ONE, _ONE**2))
_TRANSPOSE, _ADJOINT = type(_ONE.T), type(_ONE.H)
_ARITHMETIC = _SUM, _PRODUCT, _MULTIPLE, _POWER, _TRANSPOSE, _ADJOINT

#: Gives the exact product of some operator with a vector of ones, as a column.
_Sums = Callable[[Runner], Array]


class ForeignOperator(Operator):
    """Someone else's linear operator. It is exact, unless SciPy made it of ours that are not."""

    def __init__(self, given: Any, grid: Space, dtype: DType, *, trusted: bool) -> None:
        rows = ForeignRows(given, trusted)
        origin = Origin(
            "linear operator", in_memory=True, portable=False, entry_checks=(rows.require_entries,)
        )
        super().__init__([Loaded(rows)], grid, dtype, origin)
        self._expression = given

    def _knowledge(self) -> Knowledge:
        plain = super()._knowledge()
        parts = list({id(part): part for part in _our_parts(self._expression)}.values())
        known = [knowledge_of(part) for part in parts]
        errors = [own.deviation for own in known]
        deviation = joint_deviation(errors, lambda some: self._deviation(parts, some))
        if deviation is None:
            return plain
        sums = _exact_sums(self._expression)
        return replace(
            plain,
            stands_for=" and ".join(sorted({own.stands_for for own in known})),
            row_sums=sums and RowSums([(0, self.shape[1])], lambda _, runner: sums(runner)),
            deviation=deviation,
        )

    def _deviation(
        self, parts: Sequence[Operator], errors: Sequence[Deviation | None]
    ) -> Deviation | None:
        """The expression's error, if its parts have these."""
        inexact = {id(part): own for part, own in zip(parts, errors, strict=True) if own}
        if not inexact:
            return None
        change = _error(self._expression, {key: own.operator for key, own in inexact.items()})
        stand_in = ForeignOperator(change, self.grid, self.dtype, trusted=True)
        # Its own parts are stand-ins, whose errors mean nothing.
        stand_in._expression = None
        found = list(inexact.values())
        sizes = ErrorSizes.uniform(max(own.sizes.typical for own in found), self.shape)
        share = min(own.share for own in found)
        return Deviation(stand_in, share, joint_advice(found), sizes=sizes)


def _our_parts(node: Any) -> Iterator[Operator]:
    """Our own operators within an expression."""
    if isinstance(node, Operator):
        yield node
    elif type(node) in _ARITHMETIC:
        for argument in node.args:
            yield from _our_parts(argument)


def _error(node: Any, errors: dict[int, Operator]) -> Any:
    """The change of an expression if the parts with these ids change so, or None if it has none."""
    kind = type(node)
    if kind not in _ARITHMETIC:
        return errors.get(id(node))
    if kind is _POWER:
        base, power = node.args
        return _error(base @ base ** (power - 1), errors) if power else None
    first = _error(node.args[0], errors)
    if kind not in (_SUM, _PRODUCT):
        return None if first is None else kind(first, *node.args[1:])
    (left, right), second = node.args, _error(node.args[1], errors)
    if kind is _PRODUCT:
        first = None if first is None else first @ right
        second = None if second is None else left @ second
    return second if first is None else first if second is None else first + second


def _is_exact(node: Any) -> bool:
    return not any(knowledge_of(part).deviation for part in _our_parts(node))


def _exact_sums(node: Any) -> _Sums | None:
    """The way to the true matrix's row sums, or None if an approximate part would spoil them."""
    columns, kind = node.shape[1], type(node)
    if _is_exact(node):
        return lambda _: np.asarray(node @ indicators([(0, columns)], columns, node.dtype))
    if isinstance(node, Operator):
        known = knowledge_of(node).row_sums
        if known is None or gaps(known.ranges, columns):
            return None
        return lambda runner: known.read([(0, columns)], runner)
    if kind is _SUM:
        first, second = map(_exact_sums, node.args)
        if first is None or second is None:
            return None
        return lambda runner: first(runner) + second(runner)
    if kind is _MULTIPLE and (unscaled := _exact_sums(node.args[0])):
        return lambda runner: np.asarray(node.args[1] * unscaled(runner))
    if kind is _PRODUCT and _is_exact(node.args[0]) and (sums := _exact_sums(node.args[1])):
        return lambda runner: np.asarray(node.args[0] @ sums(runner))
    return None
