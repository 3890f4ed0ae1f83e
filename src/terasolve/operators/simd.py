"""The two inner loops of a sparse × dense product, written with explicit vectors.

A stretch of a dense row has to stay in registers while a run of sparse entries goes by. Numba's
vectoriser will not do that, so the loops are given to LLVM directly, as vectors of up to 512 bytes
that it splits over whatever registers the processor has.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

#: Bytes of a row handled at once, tried in this order until the row is done.
_STRETCHES = (512, 256, 128, 64, 32, 16, 8, 4)
FAST = ("contract",)


def _signature(*arguments: Any) -> Any:
    return types.none(*arguments[:4], types.intp, types.intp)


@intrinsic  # type: ignore[untyped-decorator]
def gather(_: Any, row: Any, matrix: Any, indices: Any, data: Any, start: Any, stop: Any) -> Any:
    """row += Σₚ data[p] · matrix[indices[p]], for start ≤ p < stop."""
    return _signature(row, matrix, indices, data), lambda *given: _emit(*given, gathering=True)


@intrinsic  # type: ignore[untyped-decorator]
def scatter(_: Any, row: Any, matrix: Any, indices: Any, data: Any, start: Any, stop: Any) -> Any:
    """matrix[indices[p]] += data[p] · row, for start ≤ p < stop."""
    return _signature(row, matrix, indices, data), lambda *given: _emit(*given, gathering=False)


def _emit(context: Any, builder: Any, signature: Any, values: Any, *, gathering: bool) -> Any:
    """All arrays are C-ordered and real, and the indices are unsigned."""
    kinds, (start, stop) = signature.args, values[4:]
    row, matrix, indices, data = (
        context.make_array(kind)(context, builder, value)
        for kind, value in zip(kinds[:4], values[:4], strict=True)
    )
    number, size = context.get_value_type(kinds[0].dtype), kinds[0].dtype.bitwidth // 8
    length, one = row.nitems, start.type(1)
    done = cgutils.alloca_once_value(builder, start.type(0))
    for width in (stretch // size for stretch in _STRETCHES if stretch >= size):
        vector, first = ir.VectorType(number, width), builder.load(done)
        count = builder.udiv(builder.sub(length, first), start.type(width))
        builder.store(builder.add(first, builder.mul(count, start.type(width))), done)
        with cgutils.for_range(builder, count) as outer:
            column = builder.add(first, builder.mul(outer.index, start.type(width)))
            own = builder.bitcast(builder.gep(row.data, [column]), vector.as_pointer())
            held = cgutils.alloca_once_value(builder, builder.load(own, align=size))
            with cgutils.for_range_slice(builder, start, stop, one) as (p, _):
                index = builder.load(builder.gep(indices.data, [p]))
                index = context.cast(builder, index, kinds[2].dtype, types.uintp)
                place = builder.gep(matrix.data, [builder.add(builder.mul(index, length), column)])
                other = builder.bitcast(place, vector.as_pointer())
                entry = builder.load(builder.gep(data.data, [p]))
                factor = repeated(
                    builder, context.cast(builder, entry, kinds[3].dtype, kinds[0].dtype), vector
                )
                source, target = (other, held) if gathering else (held, other)
                term = builder.fmul(factor, builder.load(source, align=size), flags=FAST)
                total = builder.fadd(builder.load(target, align=size), term, flags=FAST)
                builder.store(total, target, align=size)
            if gathering:
                builder.store(builder.load(held), own, align=size)
    return context.get_dummy_value()


def repeated(builder: Any, value: Any, vector: Any) -> Any:
    lane = ir.IntType(32)
    first = builder.insert_element(vector(ir.Undefined), value, lane(0))
    return builder.shuffle_vector(first, first, ir.VectorType(lane, vector.count)(None))
