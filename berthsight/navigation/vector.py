"""Three-vectors of plain floats. Guidance does a few hundred sums a frame, where NumPy's cost is all in the calls."""

from __future__ import annotations

import math

import numpy as np

from berthsight.geometry.arrays import Array


class Vector:
    """Never changed once made."""

    __slots__ = ("x", "y", "z")

    def __init__(self, x: float, y: float, z: float) -> None:
        self.x, self.y, self.z = x, y, z

    def __repr__(self) -> str:
        return f"Vector({self.x:g}, {self.y:g}, {self.z:g})"

    def __add__(self, other: Vector) -> Vector:
        return Vector(self.x + other.x, self.y + other.y, self.z + other.z)

    def __sub__(self, other: Vector) -> Vector:
        return Vector(self.x - other.x, self.y - other.y, self.z - other.z)

    def __mul__(self, factor: float) -> Vector:
        return Vector(self.x * factor, self.y * factor, self.z * factor)

    def __abs__(self) -> float:
        return math.hypot(self.x, self.y, self.z)

    def plus(self, other: Vector, times: float) -> Vector:
        return Vector(self.x + times * other.x, self.y + times * other.y, self.z + times * other.z)

    def dot(self, other: Vector) -> float:
        return self.x * other.x + self.y * other.y + self.z * other.z

    def cross(self, b: Vector) -> Vector:
        return Vector(self.y * b.z - self.z * b.y, self.z * b.x - self.x * b.z, self.x * b.y - self.y * b.x)

    def unit(self) -> Vector:
        """Zero stays zero."""
        length = math.hypot(self.x, self.y, self.z) or 1.0
        return Vector(self.x / length, self.y / length, self.z / length)

    def limited(self, most: float) -> Vector:
        length = math.hypot(self.x, self.y, self.z)
        return self if length <= most else self * (most / length)

    def across(self, direction: Vector) -> Vector:
        """The part square to a unit vector."""
        return self.plus(direction, -self.dot(direction))

    def angle_to(self, other: Vector) -> float:
        return math.atan2(abs(self.cross(other)), self.dot(other))

    def array(self) -> Array:
        return np.array((self.x, self.y, self.z))


class Axes:
    """One frame's unit vectors, written in another."""

    __slots__ = ("x", "y", "z")

    def __init__(self, x: Vector, y: Vector, z: Vector) -> None:
        self.x, self.y, self.z = x, y, z

    def inward(self, v: Vector) -> Vector:
        """The parts of a vector along these axes."""
        x, y, z = self.x, self.y, self.z
        return Vector(
            x.x * v.x + x.y * v.y + x.z * v.z, y.x * v.x + y.y * v.y + y.z * v.z, z.x * v.x + z.y * v.y + z.z * v.z
        )

    def outward(self, v: Vector) -> Vector:
        """The vector that has these parts along these axes."""
        x, y, z = self.x, self.y, self.z
        return Vector(
            x.x * v.x + y.x * v.y + z.x * v.z, x.y * v.x + y.y * v.y + z.y * v.z, x.z * v.x + y.z * v.y + z.z * v.z
        )


ZERO, X, Y, Z = Vector(0.0, 0.0, 0.0), Vector(1.0, 0.0, 0.0), Vector(0.0, 1.0, 0.0), Vector(0.0, 0.0, 1.0)


def square_to(direction: Vector, preferred: Vector) -> Vector:
    """The unit vector square to the unit `direction` that is nearest to `preferred`, or any such if all are alike."""
    across = preferred.across(direction)
    if abs(across) < 1e-6:
        across = (X if abs(direction.x) < 0.7 else Y).across(direction)
    return across.unit()


def ramp(value: float, zero_at: float, one_at: float) -> float:
    """From 0 to 1 in a straight line, and no further."""
    share = (value - zero_at) / (one_at - zero_at)
    return 0.0 if share < 0 else 1.0 if share > 1 else share
