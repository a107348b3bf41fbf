"""3-vectors as tuples of floats, which cost a kernel no allocation and Python no call into NumPy."""

import math

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, shared

Vector3 = tuple[float, float, float]
Axes = tuple[Vector3, Vector3, Vector3]
"""One frame's unit vectors, written in another."""

ZERO, X, Y, Z = (0.0, 0.0, 0.0), (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0)


@shared
def plus(a: Vector3, b: Vector3, times: float) -> Vector3:
    """`a + times * b`."""
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@shared
def minus(a: Vector3, b: Vector3) -> Vector3:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@shared
def scaled(a: Vector3, times: float) -> Vector3:
    return times * a[0], times * a[1], times * a[2]


@shared
def dot(a: Vector3, b: Vector3) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@shared
def cross(a: Vector3, b: Vector3) -> Vector3:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@shared
def length(a: Vector3) -> float:
    return math.sqrt(a[0] * a[0] + a[1] * a[1] + a[2] * a[2])


@shared
def resized(a: Vector3, size: float) -> Vector3:
    """Zero stays zero."""
    return scaled(a, size / max(length(a), 1e-150))


@shared
def limited(a: Vector3, most: float) -> Vector3:
    return a if length(a) <= most else resized(a, most)


@shared
def across(a: Vector3, direction: Vector3) -> Vector3:
    """The part square to a unit vector."""
    return plus(a, direction, -dot(a, direction))


@shared
def angle(a: Vector3, b: Vector3) -> float:
    return math.atan2(length(cross(a, b)), dot(a, b))


def square_to(direction: Vector3, preferred: Vector3) -> Vector3:
    """The unit vector square to the unit `direction` that is nearest to `preferred`, or any such if all are alike."""
    found = across(preferred, direction)
    if length(found) < 1e-6:
        found = across(X if abs(direction[0]) < 0.7 else Y, direction)
    return resized(found, 1.0)


@shared
def to_axes(axes: Axes, a: Vector3) -> Vector3:
    """The parts of a vector along the axes."""
    return dot(axes[0], a), dot(axes[1], a), dot(axes[2], a)


@shared
def from_axes(axes: Axes, a: Vector3) -> Vector3:
    """The vector that has these parts along the axes."""
    return plus(plus(scaled(axes[0], a[0]), axes[1], a[1]), axes[2], a[2])


@shared
def ramp(value: float, zero_at: float, one_at: float) -> float:
    """From 0 to 1 in a straight line, and no further."""
    return min(max((value - zero_at) / (one_at - zero_at), 0.0), 1.0)


@shared
def unit(axis: int) -> Vector3:
    return 1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)


def vector3(values: Array) -> Vector3:
    x, y, z = values.tolist()
    return x, y, z


@inlined
def take(values: Array, start: int = 0) -> Vector3:
    return values[start], values[start + 1], values[start + 2]


@inlined
def take_row(matrix: Array, row: int) -> Vector3:
    return matrix[row, 0], matrix[row, 1], matrix[row, 2]


@shared
def put(values: Array, start: int, a: Vector3) -> None:
    values[start], values[start + 1], values[start + 2] = a


@shared
def put_column(matrix: Array, row: int, column: int, a: Vector3) -> None:
    matrix[row, column], matrix[row + 1, column], matrix[row + 2, column] = a


@shared
def rows_of(matrix: Array) -> Axes:
    """Of `a_from_b`, these are a's axes written in b: `to_axes` rotates by it, and `from_axes` rotates back."""
    return take_row(matrix, 0), take_row(matrix, 1), take_row(matrix, 2)


@inlined
def rotate(rotation: Array, a: Vector3) -> Vector3:
    """`rotation @ a`."""
    x, y, z = a[0], a[1], a[2]
    return (
        rotation[0, 0] * x + rotation[0, 1] * y + rotation[0, 2] * z,
        rotation[1, 0] * x + rotation[1, 1] * y + rotation[1, 2] * z,
        rotation[2, 0] * x + rotation[2, 1] * y + rotation[2, 2] * z,
    )


@inlined
def rotate_back(rotation: Array, a: Vector3) -> Vector3:
    """`rotation.T @ a`."""
    return rotate(rotation.T, a)


@inlined
def transform(rotation: Array, translation: Array, a: Vector3) -> Vector3:
    """`rotation @ a + translation`."""
    x, y, z = rotate(rotation, a)
    return x + translation[0], y + translation[1], z + translation[2]
