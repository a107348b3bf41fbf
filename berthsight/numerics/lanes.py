"""Eight float32s, int32s or flags as one value in a kernel, for loops that numba will not vectorise by itself.

Operators, `abs`, `min`, `max` and `np.sqrt` act on each lane, and a plain number stands for eight of itself. There is
no branching on a lane: work out both sides, and choose with `where`. LLVM lowers them to whatever vector registers the
processor has, and the result is the same on all. They exist only inside kernels.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, shared

WIDTH = 8
Lanes = Any
"""What annotations call them."""
# For each of `bits`' numbers, the lanes that are set, and how many they are.
_FLAG_TABLE = np.arange(2**WIDTH)[:, None] >> np.arange(WIDTH) & 1
_SET_LANES = np.argsort(-_FLAG_TABLE, axis=1, kind="stable").astype(np.int32)
_SET_COUNTS = _FLAG_TABLE.sum(axis=1).astype(np.uint8)


class _Type(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(_Type)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Type) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), WIDTH))


_FLOATS, _INTEGERS, _FLAGS = _Type(types.float32), _Type(types.int32), _Type(types.boolean)


@shared
def padded(count: int) -> int:
    """The length of a row that holds so many entries in whole vectors."""
    return -(-count // WIDTH) * WIDTH


def spread(builder: Any, value: Any, lanes: int = WIDTH) -> Any:
    """LLVM's vector with the value in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, lanes)(None))


def _common(*given: Any) -> _Type | None:
    """The one kind of lanes among operands whose others are plain numbers. A float never becomes an integer unasked."""
    kinds = {each for each in given if isinstance(each, _Type)}
    plain = (types.Integer, types.Boolean, *([types.Float] if _FLOATS in kinds else []))
    return kinds.pop() if len(kinds) == 1 and all(isinstance(each, (_Type, *plain)) for each in given) else None


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, kind: _Type) -> Any:
    return value if given == kind else spread(builder, context.cast(builder, value, given, kind.dtype))


def _binary(names: tuple[Any, ...], floats: Any, integers: Any, result: _Type | None = None) -> None:
    """Define an operator by what LLVM's builder makes of two vectors."""

    def typed(one, other):  # type: ignore[no-untyped-def]  # numba compares this signature with the operator's.
        kind = _common(one, other)
        return (result or kind) if kind and (floats if kind == _FLOATS else integers) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        operands = (_as_lanes(context, builder, *each, kind) for each in zip(values, signature.args, strict=True))
        return (floats if kind == _FLOATS else integers)(builder, *operands)

    for name in names:
        type_callable(name)(lambda _: typed)
        for pair in ((_Type, _Type), (_Type, types.Number), (types.Number, _Type), (_Type, types.Boolean)):
            lower_builtin(name, *pair)(generate)


def _unary(name: Any, ways: dict[_Type, Callable[[Any, Any], Any]]) -> None:
    type_callable(name)(lambda _: lambda given: given if given in ways else None)
    lower_builtin(name, _Type)(lambda _, builder, signature, values: ways[signature.args[0]](builder, values[0]))


def _comparing(sign: str) -> tuple[Any, Any]:
    return lambda ir_, a, b: ir_.fcmp_ordered(sign, a, b), lambda ir_, a, b: ir_.icmp_signed(sign, a, b)


def _choosing(sign: str) -> list[Any]:
    """The first operand if it is on this side of the second. So where either is NaN, the second."""
    return [lambda ir_, a, b, test=test: ir_.select(test(ir_, a, b), a, b) for test in _comparing(sign)]


def _calling(name: str) -> Callable[[Any, Any], Any]:
    def call(builder: Any, value: Any) -> Any:
        shape = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f32"), [value])

    return call


_IR = ir.IRBuilder
_binary((operator.add, operator.iadd), _IR.fadd, _IR.add)
_binary((operator.sub, operator.isub), _IR.fsub, _IR.sub)
_binary((operator.mul, operator.imul), _IR.fmul, _IR.mul)
_binary((operator.truediv,), _IR.fdiv, None)
_binary((operator.and_, operator.iand), None, _IR.and_)
_binary((operator.or_, operator.ior), None, _IR.or_)
_binary((operator.xor,), None, _IR.xor)
_binary((operator.rshift,), None, _IR.ashr)
_binary((operator.lt,), *_comparing("<"), _FLAGS)
_binary((operator.le,), *_comparing("<="), _FLAGS)
_binary((operator.gt,), *_comparing(">"), _FLAGS)
_binary((operator.ge,), *_comparing(">="), _FLAGS)
_binary((operator.eq,), *_comparing("=="), _FLAGS)
_binary((min,), *_choosing("<"))
_binary((max,), *_choosing(">"))
_unary(operator.neg, {_FLOATS: _IR.fneg, _INTEGERS: _IR.neg})
_unary(operator.invert, {_FLAGS: _IR.not_})
_unary(abs, {_FLOATS: _calling("fabs")})
_unary(np.sqrt, {_FLOATS: _calling("sqrt")})
_unary(np.ceil, {_FLOATS: _calling("ceil")})


def _function(definition: Callable[..., Any]) -> Any:
    """To a type checker, an intrinsic would seem to take numba's context too."""
    return intrinsic(definition)


@_function
def where(_context: Any, flags: Any, one: Any, other: Any) -> Any:
    """Two plain numbers give float32 lanes if either is a float."""
    plain = _FLOATS if isinstance(one, types.Float) or isinstance(other, types.Float) else _INTEGERS
    kind = _common(one, other) if isinstance(one, _Type) or isinstance(other, _Type) else plain

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sides = (_as_lanes(context, builder, values[i], signature.args[i], signature.return_type) for i in (1, 2))
        return builder.select(values[0], *sides)

    return (kind(flags, one, other), generate) if kind and flags == _FLAGS else None


@_function
def floats(_context: Any, value: Any) -> Any:
    """From integer lanes, or from one number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if value == _INTEGERS:
            return builder.sitofp(values[0], context.get_value_type(_FLOATS))
        return _as_lanes(context, builder, values[0], value, _FLOATS)

    return _FLOATS(value), generate


@_function
def truncated(_context: Any, value: Any) -> Any:
    """Integer lanes, rounded towards zero. Each float must be within their range."""
    return _INTEGERS(_FLOATS), lambda context, ir_, _, values: ir_.fptosi(values[0], context.get_value_type(_INTEGERS))


@_function
def counting(_context: Any) -> Any:
    """0 to 7."""
    return _INTEGERS(), lambda context, *_: context.get_value_type(_INTEGERS)(list(range(WIDTH)))


@_function
def bits(_context: Any, flags: Any) -> Any:
    """A number with lane 0 as its lowest bit."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), context.get_value_type(types.intp))

    return types.intp(_FLAGS), generate


@_function
def total(_context: Any, value: Any) -> Any:
    """The sum of float lanes, in a fixed order."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        sums = values[0]
        for half in (4, 2, 1):
            order = ir.VectorType(cgutils.int32_t, WIDTH)([lane ^ half for lane in range(WIDTH)])
            sums = builder.fadd(sums, builder.shuffle_vector(sums, sums, order))
        return builder.extract_element(sums, cgutils.int32_t(0))

    return types.float32(_FLOATS), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = signature.args[:2]
    several = isinstance(index, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True) if several else [(values[1], index)]
    indices = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    first = cgutils.get_item_pointer(
        context, builder, array, context.make_array(array)(context, builder, values[0]), indices
    )
    return builder.bitcast(first, context.get_value_type(_Type(array.dtype)).as_pointer())


@_function
def load(_context: Any, array: Any, index: Any) -> Any:
    """`array[index]` and the seven entries after it. The array is contiguous, of float32 or int32."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return (_Type(array.dtype)(array, index), generate) if array.layout == "C" else None


@_function
def store(_context: Any, array: Any, index: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _as_lanes(context, builder, values[2], value, _Type(array.dtype))
        builder.store(lanes, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if array.layout == "C" else None


def _gathered(context: Any, builder: Any, signature: Any, values: Any, entry: ir.Type) -> Any:
    # One load a lane. The processors' own gathers are no quicker on most, and far slower on some.
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    wanted = context.get_value_type(signature.return_type)
    result = ir.VectorType(entry if entry == ir.DoubleType() else wanted.element, WIDTH)(None)
    for lane in map(cgutils.int32_t, range(WIDTH)):
        place = builder.gep(data, [builder.zext(builder.extract_element(values[1], lane), cgutils.intp_t)])
        value = builder.load(builder.bitcast(place, entry.as_pointer()), align=1)
        value = value if entry == result.type.element else builder.zext(value, result.type.element)
        result = builder.insert_element(result, value, lane)
    return result if result.type == wanted else builder.fptrunc(result, wanted)


@_function
def gather(_context: Any, array: Any, places: Any) -> Any:
    """`array.flat[places]`, of a contiguous array of floats, int32 or uint8. No place may be negative."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _gathered(context, builder, signature, values, context.get_value_type(array.dtype))

    kind = _FLOATS if isinstance(array.dtype, types.Float) else _INTEGERS
    return (kind(array, _INTEGERS), generate) if array.layout == "C" else None


@_function
def gather_words(_context: Any, array: Any, places: Any) -> Any:
    """The four bytes from each place in a contiguous uint8 array, with the first in the lowest bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _gathered(context, builder, signature, values, cgutils.int32_t)

    return (_INTEGERS(array, _INTEGERS), generate) if array.layout == "C" else None


@_function
def scatter(_context: Any, array: Any, places: Any, value: Any) -> Any:
    """`array.flat[places] = value`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        for lane in map(cgutils.int32_t, range(WIDTH)):
            place = builder.zext(builder.extract_element(values[1], lane), cgutils.intp_t)
            builder.store(builder.extract_element(values[2], lane), builder.gep(data, [place]))
        return context.get_dummy_value()

    return (types.none(array, _INTEGERS, _Type(array.dtype)), generate) if array.layout == "C" else None


@inlined
def append_set(listed: Array, count: int, first: int, flags: Lanes) -> int:
    """Put `first` plus each set lane's number after `count` int32 entries, and return the new count.

    A whole vector is written, so the list needs that much to spare.
    """
    row = np.uint64(bits(flags))
    store(listed, count, load(_SET_LANES, (row, 0)) + first)
    return count + int(_SET_COUNTS[row])


@inlined
def dot(one: Array, other: Array, count: int) -> float:
    """Of the first `count` entries of two contiguous float32 rows."""
    # Two sums, so that each addition need not wait for the last.
    even = odd = floats(0)
    for i in range(0, count - 2 * WIDTH + 1, 2 * WIDTH):
        even += load(one, i) * load(other, i)
        odd += load(one, i + WIDTH) * load(other, i + WIDTH)
    if count & WIDTH:
        even += load(one, count & -2 * WIDTH) * load(other, count & -2 * WIDTH)
    result = float(total(even + odd))
    for i in range(count & -WIDTH, count):
        result += one[i] * other[i]
    return result
