"""Two sums that numba will not put in vector registers by itself.

They are written in LLVM's own vector types, which it lowers to whatever the processor has. The order of the additions
is fixed, so the result is the same on every run.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 64
# Responses up to this can be summed in bytes sixteen at a time.
GREATEST_RESPONSE = 15
TEMPLATE_POINTS = 48
# The low bits of a result hold the tag of the template that gave it.
TAG_BITS = 6
FLOAT_LANES = 16


@intrinsic
def dot_blocks(_context: Any, one: Any, other: Any, blocks: Any) -> Any:
    """The dot product of the first `16 * blocks` entries of two contiguous float32 rows."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ir.VectorType(ir.FloatType(), FLOAT_LANES)
        arrays = (context.make_array(signature.args[i])(context, builder, values[i]) for i in range(2))
        rows = [builder.bitcast(array.data, lanes.as_pointer()) for array in arrays]
        running = cgutils.alloca_once_value(builder, lanes(None))
        with cgutils.for_range(builder, values[2]) as loop:
            product = builder.fmul(*(builder.load(builder.gep(row, [loop.index]), align=4) for row in rows))
            builder.store(builder.fadd(builder.load(running), product), running)
        total = builder.load(running)
        for half in (8, 4, 2, 1):
            order = ir.VectorType(cgutils.int32_t, FLOAT_LANES)([lane ^ half for lane in range(FLOAT_LANES)])
            total = builder.fadd(total, builder.shuffle_vector(total, total, order))
        return builder.extract_element(total, cgutils.int32_t(0))

    return types.float32(one, other, types.intp), generate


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
        tags = builder.insert_element(wide(None), builder.trunc(values[3], word), cgutils.int32_t(0))
        tags = builder.shuffle_vector(tags, tags, ir.VectorType(cgutils.int32_t, LANES)(None))
        total = builder.or_(builder.shl(total, wide([TAG_BITS] * LANES)), tags)
        place = address(4, values[5], wide)
        before = builder.load(place, align=2)
        builder.store(builder.select(builder.icmp_unsigned(">", total, before), total, before), place, align=2)
        return context.get_dummy_value()

    return types.none(table, templates, types.intp, types.intp, best, types.intp), generate
