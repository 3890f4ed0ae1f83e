"""A 32 × 32 matrix times 32 values, written with explicit vectors.

Numba's vectoriser will not keep the values in registers, so LLVM is given the products directly.
All arrays are C-ordered and real. ``place`` is where the result goes in the flat ``stack``.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic

NODE, HALF = 32, 16
_LANE, _FAST = ir.IntType(32), ("contract",)


@intrinsic  # type: ignore[untyped-decorator]
def turn(_: Any, matrices: Any, node: Any, stack: Any, place: Any) -> Any:
    """v ← Qᵀ v. Returns the energy of the last 16."""

    def emit(*given: Any) -> Any:
        code = _Code(*given)
        values = [code.builder.gep(code.where, [_LANE(k)]) for k in range(NODE)]
        return code.finish(code.combination(values))

    return stack.dtype(matrices, types.intp, stack, types.intp), emit


@intrinsic  # type: ignore[untyped-decorator]
def turn_picked(
    _: Any, matrices: Any, node: Any, stack: Any, place: Any, source: Any, picks: Any, how: Any
) -> Any:
    """The same for v[k] = scale · source[base + stride · picks[first + k]].

    ``how`` is (first, base, stride, scale).
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code, (first, base, stride, scale) = (
            _Code(context, builder, signature, values),
            (builder.extract_value(values[6], i) for i in range(4)),
        )
        origin, own = builder.gep(code.data(4), [base]), builder.gep(code.data(5), [first])
        columns = (builder.load(builder.gep(own, [_LANE(k)])) for k in range(NODE))
        steps = (builder.mul(builder.zext(column, stride.type), stride) for column in columns)
        result = code.combination([builder.gep(origin, [step]) for step in steps])
        return code.finish(builder.fmul(result, code.repeated(scale)))

    return stack.dtype(matrices, types.intp, stack, types.intp, source, picks, how), emit


@intrinsic  # type: ignore[untyped-decorator]
def turn_back(_: Any, matrices: Any, node: Any, stack: Any, place: Any) -> Any:
    """v ← Q v."""

    def emit(*given: Any) -> Any:
        code = _Code(*given)
        return code.finish(code.dots(code.builder.load(code.whole, align=4), range(NODE)))

    return stack.dtype(matrices, types.intp, stack, types.intp), emit


class _Code:
    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self._context, self._kinds, self._values = (
            builder,
            context,
            signature.args,
            values,
        )
        given, self._vector = (ir.VectorType(self.data(i).type.pointee, NODE) for i in (0, 2))
        matrices = builder.bitcast(self.data(0), ir.ArrayType(given, NODE).as_pointer())
        self._matrix = builder.gep(matrices, [values[1]])
        self.where = builder.gep(self.data(2), [values[3]])
        self.whole = builder.bitcast(self.where, self._vector.as_pointer())

    def data(self, argument: int) -> Any:
        make = self._context.make_array(self._kinds[argument])
        return make(self._context, self.builder, self._values[argument]).data

    def _cast(self, value: Any, kind: Any) -> Any:
        if value.type == kind:
            return value
        return (self.builder.fpext if "double" in str(kind) else self.builder.fptrunc)(value, kind)

    def _row(self, k: int) -> Any:
        row = self.builder.load(self.builder.gep(self._matrix, [_LANE(0), _LANE(k)]), align=4)
        return self._cast(row, self._vector)

    def _picked(self, a: Any, b: Any, lanes: Sequence[int]) -> Any:
        return self.builder.shuffle_vector(a, b, ir.VectorType(_LANE, len(lanes))(list(lanes)))

    def _add(self, a: Any, b: Any) -> Any:
        return self.builder.fadd(a, b, flags=_FAST)

    def repeated(self, value: Any) -> Any:
        value, empty = self._cast(value, self._vector.element), self._vector(ir.Undefined)
        return self._picked(self.builder.insert_element(empty, value, _LANE(0)), empty, [0] * NODE)

    def combination(self, addresses: Sequence[Any]) -> Any:
        """Of the matrix's rows. Four chains of sums keep the processor from waiting on any one."""
        sums: list[Any] = []
        for k, address in enumerate(addresses):
            factor = self.repeated(self.builder.load(address))
            term = self.builder.fmul(factor, self._row(k), flags=_FAST)
            sums.append(self._add(sums.pop(0), term) if len(sums) == 4 else term)
        return self._add(self._add(*sums[:2]), self._add(*sums[2:]))

    def dots(self, vector: Any, rows: range) -> Any:
        """Each of these rows times the vector, as 32 / len(rows) partial sums."""
        if len(rows) == 1:
            return self.builder.fmul(self._row(rows[0]), vector, flags=_FAST)
        half, run = len(rows) // 2, NODE // len(rows)
        a, b = self.dots(vector, rows[:half]), self.dots(vector, rows[half:])
        lanes = [k for k in range(2 * NODE) if k // run % 2 == 0]
        return self._add(self._picked(a, b, lanes), self._picked(a, b, [k + run for k in lanes]))

    def finish(self, result: Any) -> Any:
        self.builder.store(result, self.whole, align=4)
        terms = self._picked(result, result, range(HALF, NODE))
        terms = self.builder.fmul(terms, terms)
        while half := terms.type.count // 2:
            terms = self._add(*(self._picked(terms, terms, range(k, k + half)) for k in (0, half)))
        return self.builder.extract_element(terms, _LANE(0))
