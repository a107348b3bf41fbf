"""Inner loops on kinds of number that `lanes` does not have.

They are written in LLVM's own vector types, which it lowers to whatever the processor has. The order of the additions
is fixed, so the result is the same on every run.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from berthsight.numerics.lanes import spread

LANES = 64
# Responses up to this can be summed in bytes sixteen at a time.
GREATEST_RESPONSE = 15
TEMPLATE_POINTS = 48
# The low bits of a result hold the tag of the template that gave it.
TAG_BITS = 6
SPAN_LANES = 4
# A float64 that holds a float32 has this many spare bits at its low end.
LABEL_BITS = 29


@intrinsic
def draw_block(_context: Any, row: Any, at: Any, count: Any, first: Any, slope: Any, label: Any) -> Any:
    """For each `i` below both `count` and 4, raise `row[at + i]` to `first + i * slope` with `label` in its spare bits.

    `row` is float64 and not negative. Four entries are read and written back, whatever `count`.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        count, first, slope, label = (spread(builder, value, SPAN_LANES) for value in values[2:])
        floats, integers = first.type, label.type
        steps = floats(list(range(SPAN_LANES)))
        bits = builder.bitcast(builder.fadd(first, builder.fmul(slope, steps)), integers)
        bits = builder.or_(builder.and_(bits, integers([-1 << LABEL_BITS] * SPAN_LANES)), label)
        new = builder.select(builder.fcmp_ordered("<", steps, count), builder.bitcast(bits, floats), floats(None))
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        place = builder.bitcast(builder.gep(data, [values[1]]), floats.as_pointer())
        old = builder.load(place, align=8)
        greater = builder.select(builder.fcmp_ordered(">", new, old), new, old)
        # Adding zero stops LLVM from turning the choice into a masked store, which on AMD's processors is slow.
        builder.store(builder.fadd(greater, floats(None)), place, align=8)
        return context.get_dummy_value()

    return types.none(row, types.intp, types.float64, types.float64, types.float64, types.int64), generate


@intrinsic
def draw_dot(_context: Any, row: Any, at: Any, value: Any, label: Any) -> Any:
    """`draw_block` for one entry."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        at, value, label = values[1:]
        new = builder.or_(builder.and_(builder.bitcast(value, label.type), label.type(-1 << LABEL_BITS)), label)
        new = builder.bitcast(new, value.type)
        place = builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [at])
        old = builder.load(place)
        builder.store(builder.select(builder.fcmp_ordered(">", new, old), new, old), place)
        return context.get_dummy_value()

    return types.none(row, types.intp, types.float64, types.int64), generate


@intrinsic
def keep_best(_context: Any, table: Any, templates: Any, template: Any, tag: Any, best: Any, row: Any) -> Any:
    """`best[row] = maximum(best[row], table[templates[template]].sum(axis=0) << TAG_BITS | tag)`.

    `table` is (features, 64) uint8, `templates` (n, 48) uint16 and `best` (m, 64) uint16, all contiguous.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(argument: int, index: Any, element: ir.Type) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            return builder.gep(builder.bitcast(array.data, element.as_pointer()), [index])

        word, size = ir.IntType(16), context.get_value_type(types.intp)
        narrow, wide = ir.VectorType(ir.IntType(8), LANES), ir.VectorType(word, LANES)
        first = builder.mul(values[2], size(TEMPLATE_POINTS))
        total = wide(None)
        for start in range(0, TEMPLATE_POINTS, 16):
            part = narrow(None)
            for point in range(start, start + 16):
                feature = builder.load(address(1, builder.add(first, size(point)), word))
                part = builder.add(part, builder.load(address(0, builder.zext(feature, size), narrow), align=1))
            total = builder.add(total, builder.zext(part, wide))
        tags = spread(builder, builder.trunc(values[3], word), LANES)
        total = builder.or_(builder.shl(total, wide([TAG_BITS] * LANES)), tags)
        place = address(4, values[5], wide)
        before = builder.load(place, align=2)
        builder.store(builder.select(builder.icmp_unsigned(">", total, before), total, before), place, align=2)
        return context.get_dummy_value()

    return types.none(table, templates, types.intp, types.intp, best, types.intp), generate
