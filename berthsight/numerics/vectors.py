"""Three-vectors as tuples of floats, which cost a kernel no allocation and Python no call into NumPy."""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

from berthsight.numerics.arrays import Array

Triple = tuple[float, float, float]
Axes = tuple[Triple, Triple, Triple]
"""One frame's unit vectors, written in another."""

ZERO, X, Y, Z = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def shared(function: _Function) -> _Function:
    """Plain Python when Python calls it, and compiled into any kernel that does."""
    return cast(_Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function))


@shared
def plus(a: Triple, b: Triple, times: float) -> Triple:
    """`a + times * b`."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@shared
def minus(a: Triple, b: Triple) -> Triple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@shared
def scaled(a: Triple, times: float) -> Triple:
    return times * a[0], times * a[1], times * a[2]


@shared
def dot(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@shared
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@shared
def length(a: Triple) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@shared
def resized(a: Triple, size: float) -> Triple:
    """Zero stays zero."""
    return scaled(a, size / max(length(a), 1e-150))


@shared
def limited(a: Triple, most: float) -> Triple:
    return a if length(a) <= most else resized(a, most)


@shared
def across(a: Triple, direction: Triple) -> Triple:
    """The part square to a unit vector."""
    return plus(a, direction, -dot(a, direction))


@shared
def angle(a: Triple, b: Triple) -> float:
    return math.atan2(length(cross(a, b)), dot(a, b))


def square_to(direction: Triple, preferred: Triple) -> Triple:
    """The unit vector square to the unit `direction` that is nearest to `preferred`, or any such if all are alike."""
    found = across(preferred, direction)
    if length(found) < 1e-6:
        found = across(X if abs(direction[0]) < 0.7 else Y, direction)
    return resized(found, 1.0)


@shared
def inward(axes: Axes, a: Triple) -> Triple:
    """The parts of a vector along the axes."""
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@shared
def outward(axes: Axes, a: Triple) -> Triple:
    """The vector that has these parts along the axes."""
    return plus(plus(scaled(axes[0], a[0]), axes[1], a[1]), axes[2], a[2])


@shared
def ramp(value: float, zero_at: float, one_at: float) -> float:
    """From 0 to 1 in a straight line, and no further."""
    return min(max((value - zero_at) / (one_at - zero_at), 0.0), 1.0)


@shared
def unit(axis: int) -> Triple:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


def triple(values: Array) -> Triple:
    x, y, z = values.tolist()
    return x, y, z


@shared
def take(values: Array, start: int) -> Triple:
    return values[start], values[start + 1], values[start + 2]


@shared
def put(values: Array, start: int, a: Triple) -> None:
    values[start], values[start + 1], values[start + 2] = a


@shared
def put_column(matrix: Array, row: int, column: int, a: Triple) -> None:
    matrix[row, column], matrix[row + 1, column], matrix[row + 2, column] = a


@shared
def rows_of(matrix: Array) -> Axes:
    """Of `a_from_b`, these are a's axes written in b: `inward` applies the rotation, and `outward` undoes it."""
    return (
        (matrix[0, 0], matrix[0, 1], matrix[0, 2]),
        (matrix[1, 0], matrix[1, 1], matrix[1, 2]),
        (matrix[2, 0], matrix[2, 1], matrix[2, 2]),
    )


@shared
def apply(matrix: Array, a: Triple) -> Triple:
    return inward(rows_of(matrix), a)


@shared
def undo(matrix: Array, a: Triple) -> Triple:
    return outward(rows_of(matrix), a)
