"""The inner loops over the words of a packed row, with each window as one LLVM vector.

All arrays are C-ordered, places in them are counted flat, and a complex number takes two places.
``packed`` is a tuple (words, stream, `PATTERNS`, the start of the last window). Nothing checks
bounds, and no loop has a branch that depends on a word, since none could be foreseen.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.types import containers
from numba.extending import intrinsic

from terasolve.arrays import Array, aligned_zeros
from terasolve.operators.simd import FAST, repeated

WINDOW = 8
#: A word's pattern is its mask and this bit above it: each number takes two bytes, not one.
WIDE = 256
#: So many words, or bytes of the stream, are read at once, however few are wanted.
READ = 2 * WINDOW
#: `list_entries` reads the cursor of the row so much further on, which must exist.
AHEAD = 2
#: The fields of a row of `PATTERNS`, by their first byte.
_ORDER, _USED, _BIAS, _PLACES, _COUNT, _BYTES, _SHIFT, _ROW = 0, 16, 32, 48, 56, 57, 58, 64
_BYTE, _SHORT, _LANE, _LONG = map(ir.IntType, (8, 16, 32, 64))


def _patterns() -> Array:
    """For each pattern, how its bytes become eight 16-bit integers, and what else it implies."""
    patterns = np.arange(2 * WIDE)[:, None]
    present, size = patterns >> np.arange(WINDOW) & 1, 1 + patterns // WIDE
    table = aligned_zeros((2 * WIDE, _ROW), np.uint8)
    for byte in range(2):
        table[:, _ORDER + byte : _USED : 2] = size * (present.cumsum(axis=1) - present) + byte
        table[:, _USED + byte : _BIAS : 2] = 255 * present * (byte < size)
        table[:, _BIAS + byte : _PLACES : 2] = 128 * present * (byte == size - 1)
    table[:, _PLACES:_COUNT] = np.argsort(1 - present, axis=1, kind="stable")
    table[:, _COUNT] = present.sum(axis=1)
    table[:, _BYTES] = size[:, 0] * table[:, _COUNT]
    table[:, _SHIFT] = np.where(present.any(axis=1), 9, 1)
    return table


PATTERNS = _patterns()


class _Code:
    """Instructions on the arguments of an intrinsic, whose first is an array of floats."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder, self.given = builder, []
        for kind, value in zip(signature.args, values, strict=True):
            several = isinstance(kind, containers.BaseTuple)
            pairs = (
                zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
                if several
                else [(kind, value)]
            )
            self.given += [
                context.make_array(k)(context, builder, v).data if isinstance(k, types.Array) else v
                for k, v in pairs
            ]
        dtype = signature.args[0].dtype
        self.paired = isinstance(dtype, types.Complex)
        self.real = context.get_value_type(dtype.underlying_float if self.paired else dtype)
        self.vector = ir.VectorType(self.real, WINDOW)

    def at(self, data: Any, place: Any, kind: Any) -> Any:
        """A pointer to a number or vector, at a place counted in such numbers."""
        start = self.builder.bitcast(data, getattr(kind, "element", kind).as_pointer())
        return self.builder.bitcast(self.builder.gep(start, [place]), kind.as_pointer())

    def load(self, data: Any, place: Any, kind: Any) -> Any:
        return self.builder.load(self.at(data, place, kind), align=1)

    def store(self, value: Any, data: Any, place: Any) -> None:
        self.builder.store(value, self.at(data, place, value.type), align=1)

    def whole(self, data: Any, place: Any, kind: Any) -> Any:
        """An unsigned integer, in 64 bits."""
        return self.builder.zext(self.load(data, place, kind), _LONG)

    def prefetch(self, pointer: Any) -> None:
        """Ask for a cache line, to read. Any address will do."""
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        address = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self.builder.call(function, [address, _LANE(0), _LANE(3), _LANE(1)])

    def advance(self, variable: Any, amount: Any) -> Any:
        """Add to a variable, and give what it held before."""
        before = self.builder.load(variable)
        self.builder.store(self.builder.add(before, amount), variable)
        return before

    def word(self, words: Any, table: Any, p: Any) -> tuple[Any, Any]:
        """A word's row of the table, and how many windows it moves."""
        builder, word = self.builder, self.whole(words, p, _SHORT)
        row = builder.gep(
            table, [builder.mul(builder.and_(word, _LONG(2 * WIDE - 1)), _LONG(_ROW))]
        )
        return row, builder.lshr(word, self.whole(row, _LONG(_SHIFT), _BYTE))

    def start(self, window: Any, last: Any) -> Any:
        start = self.builder.mul(window, _LONG(WINDOW))
        least = self.builder.select(self.builder.icmp_unsigned("<", start, last), start, last)
        return self.builder.trunc(least, _LANE)

    def integers(self, stream: Any, q: Any, row: Any) -> Any:
        """The numbers from stream[q] on, in the places of a pattern, with 0 in the others."""
        builder, sixteen, shorts = (
            self.builder,
            ir.VectorType(_BYTE, READ),
            ir.VectorType(_SHORT, WINDOW),
        )
        read = self.load(stream, q, sixteen)
        order, used, bias = (self.load(row, _LONG(f), sixteen) for f in (_ORDER, _USED, _BIAS))
        # LLVM makes one byte shuffle of this loop, where the processor has one.
        moved = sixteen(ir.Undefined)
        for lane in map(_LANE, range(READ)):
            byte = builder.extract_element(read, builder.extract_element(order, lane))
            moved = builder.insert_element(moved, byte, lane)
        return builder.sub(*(builder.bitcast(v, shorts) for v in (builder.and_(moved, used), bias)))

    def entries(self, integers: Any, step: Any, number: Any) -> Any:
        """Multiples of a float64 step, rounded to the precision of the store."""
        doubles = ir.VectorType(ir.DoubleType(), WINDOW)
        exact = self.builder.fmul(
            self.builder.sitofp(integers, doubles), repeated(self.builder, step, doubles)
        )
        return self.cast(exact, number)

    def cast(self, vector: Any, number: Any) -> Any:
        if vector.type.element == number:
            return vector
        change = self.builder.fpext if number == ir.DoubleType() else self.builder.fptrunc
        return change(vector, ir.VectorType(number, WINDOW))

    def swapped(self, vector: Any) -> Any:
        """Real and imaginary parts change places."""
        order = ir.VectorType(_LANE, WINDOW)([lane ^ 1 for lane in range(WINDOW)])
        return self.builder.shuffle_vector(vector, vector, order)

    def conjugate(self, vector: Any) -> Any:
        return self.builder.fmul(vector, self.vector([1.0, -1.0] * (WINDOW // 2)))

    def sum(self, vector: Any) -> Any:
        terms = [self.builder.extract_element(vector, _LANE(lane)) for lane in range(WINDOW)]
        while len(terms) > 1:
            terms = list(map(self.builder.fadd, terms[::2], terms[1::2]))
        return terms[0]

    def add_product(self, total: Any, first: Any, second: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(first, second, flags=FAST), flags=FAST)


def _list_starts(code: _Code, words: Any, count: Any, last: Any, starts: Any) -> None:
    """Where each word's window starts, for `READ` words at a time."""
    builder, lanes = code.builder, ir.VectorType(_LANE, READ)

    def every(value: int) -> Any:
        return lanes([value] * READ)

    before = cgutils.alloca_once_value(builder, every(0))
    last = repeated(builder, builder.trunc(last, _LANE), lanes)
    with cgutils.for_range_slice(builder, _LONG(0), count, _LONG(READ)) as (p, _):
        word = builder.zext(code.load(words, p, ir.VectorType(_SHORT, READ)), lanes)
        live = builder.icmp_unsigned("!=", builder.and_(word, every(255)), every(0))
        sums = builder.select(live, builder.lshr(word, every(9)), builder.lshr(word, every(1)))
        for shift in 1, 2, 4, 8:
            order = lanes(list(range(READ - shift, 2 * READ - shift)))
            sums = builder.add(sums, builder.shuffle_vector(every(0), sums, order))
        total = builder.shuffle_vector(sums, sums, every(READ - 1))
        start = builder.mul(builder.add(code.advance(before, total), sums), every(WINDOW))
        start = builder.select(builder.icmp_unsigned("<", start, last), start, last)
        # A word that only moves on meets the first window, which is in cache.
        code.store(builder.select(live, start, every(0)), starts, p)


@intrinsic  # type: ignore[untyped-decorator]
def dot(_: Any, x: Any, packed: Any, kept: Any, span: Any, step: Any) -> Any:
    """x times a row, whose ``span`` is (first word, words, first byte).

    Leaves each word's start (uint32) and eight entries in the pair ``kept``.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature, values)
        x, words, stream, table, last, starts, entries, first, count, byte, step = code.given
        _list_starts(code, builder.gep(words, [first]), count, last, starts)
        q = cgutils.alloca_once_value(builder, byte)
        sums = [
            cgutils.alloca_once_value(builder, code.vector(None)) for _ in range(1 + code.paired)
        ]
        with cgutils.for_range(builder, count) as loop:
            row, _ = code.word(words, table, builder.add(first, loop.index))
            own = code.integers(stream, code.advance(q, code.whole(row, _LONG(_BYTES), _BYTE)), row)
            own = code.entries(own, step, context.get_value_type(kept[1].dtype))
            code.store(own, entries, builder.mul(loop.index, _LONG(WINDOW)))
            own = code.cast(own, code.real)
            other = code.load(x, code.whole(starts, loop.index, _LANE), code.vector)
            for total, factor in zip(sums, (own, code.swapped(own)), strict=False):
                builder.store(code.add_product(builder.load(total), factor, other), total)
        if not code.paired:
            return code.sum(builder.load(sums[0]))
        parts = code.sum(code.conjugate(builder.load(sums[0]))), code.sum(builder.load(sums[1]))
        return cgutils.make_anonymous_struct(builder, parts)

    return x.dtype(x, packed, kept, span, types.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def add_multiple(_: Any, z: Any, kept: Any, count: Any, factor: Any) -> Any:
    """z += factor times the conjugate of the row of so many words that `dot` has kept."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code = _Code(context, builder, signature, values)
        z, starts, entries, count, factor = code.given
        parts = cgutils.unpack_tuple(builder, factor, 2) if code.paired else [factor]
        factors = [repeated(builder, part, code.vector) for part in parts]
        stored = ir.VectorType(context.get_value_type(kept[1].dtype), WINDOW)
        with cgutils.for_range(builder, count) as loop:
            start, place = (
                code.whole(starts, loop.index, _LANE),
                builder.mul(loop.index, _LONG(WINDOW)),
            )
            own = code.cast(code.load(entries, place, stored), code.real)
            total = code.load(z, start, code.vector)
            terms = [code.conjugate(own), code.swapped(own)] if code.paired else [own]
            for part, term in zip(factors, terms, strict=True):
                total = code.add_product(total, part, term)
            code.store(total, z, start)
        return context.get_dummy_value()

    return types.none(z, kept, types.intp, z.dtype), emit


@intrinsic  # type: ignore[untyped-decorator]
def list_entries(
    _: Any, data: Any, indices: Any, packed: Any, cursors: Any, span: Any, step: Any
) -> Any:
    """Write part of a row as real entries and uint32 columns, and give the place after them.

    ``span`` is (row, first place to write, window to stop at). The row's cursor, which is moved,
    is (next word, next byte, window, end of the words). Up to eight places more are overwritten.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        code, lanes = _Code(context, builder, signature, values), ir.VectorType(_LANE, WINDOW)
        data, indices, words, stream, table, last, cursors, i, first, limit, step = code.given
        cursor = [
            code.at(cursors, builder.add(builder.mul(i, _LONG(4)), _LONG(k)), _LONG)
            for k in range(4)
        ]
        *state, end = map(builder.load, cursor)
        # Rows lie far apart, so the processor does not foresee a later one's words and bytes.
        for field, array, line in (cursor[0], words, 32), (cursor[1], stream, 64):
            later = builder.gep(array, [builder.load(builder.gep(field, [_LONG(4 * AHEAD)]))])
            code.prefetch(later)
            code.prefetch(builder.gep(later, [_LONG(line)]))
        p, q, window, count = (cgutils.alloca_once_value(builder, v) for v in (*state, first))
        head, check, body, done = (builder.append_basic_block() for _ in range(4))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(builder.icmp_signed("<", builder.load(p), end), check, done)
        builder.position_at_end(check)
        row, move = code.word(words, table, builder.load(p))
        reached = builder.add(builder.load(window), move)
        builder.cbranch(builder.icmp_signed("<", reached, limit), body, done)
        builder.position_at_end(body)
        code.advance(p, _LONG(1))
        code.advance(window, move)
        place = code.advance(count, code.whole(row, _LONG(_COUNT), _BYTE))
        columns = builder.zext(code.load(row, _LONG(_PLACES), ir.VectorType(_BYTE, WINDOW)), lanes)
        code.store(
            builder.add(columns, repeated(builder, code.start(reached, last), lanes)),
            indices,
            place,
        )
        # With a full mask, the numbers stay side by side.
        pattern = builder.or_(
            builder.and_(
                code.whole(words, builder.sub(builder.load(p), _LONG(1)), _SHORT), _LONG(WIDE)
            ),
            _LONG(255),
        )
        full = builder.gep(table, [builder.mul(pattern, _LONG(_ROW))])
        own = code.integers(stream, code.advance(q, code.whole(row, _LONG(_BYTES), _BYTE)), full)
        code.store(code.entries(own, step, code.real), data, place)
        builder.branch(head)
        builder.position_at_end(done)
        for variable, field in zip((p, q, window), cursor, strict=False):
            builder.store(builder.load(variable), field)
        return builder.load(count)

    return types.intp(
        data, indices, packed, cursors, containers.UniTuple(types.intp, 3), types.float64
    ), emit
