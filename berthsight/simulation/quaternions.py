"""The simulator's own attitude algebra, on tuples, scalar first. SciPy's would take most of a run's time in calls."""

import math
from collections.abc import Sequence

import numpy as np

from berthsight.numerics.arrays import Array

Quaternion = Sequence[float]


def product(first: Quaternion, second: Quaternion) -> Quaternion:
    (a, b, c, d), (w, x, y, z) = first, second
    return (
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    )


def turn_by(rotation_vector: Array) -> Quaternion:
    x, y, z = rotation_vector.tolist()
    angle = math.hypot(x, y, z)
    scale = math.sin(angle / 2) / angle if angle else 0.0
    return math.cos(angle / 2), scale * x, scale * y, scale * z


def angle_axis(start: Quaternion, end: Quaternion) -> Array:
    """The shorter turn from one attitude to another, in the first's axes. It holds at 0 and at 180 degrees."""
    w, x, y, z = product((-start[0], start[1], start[2], start[3]), end)
    sine = math.hypot(x, y, z)
    scale = math.copysign(2 * math.atan2(sine, abs(w)) / sine, w) if sine else 0.0
    return np.array((scale * x, scale * y, scale * z))


def as_matrix(quaternion: Quaternion) -> Array:
    w, x, y, z = quaternion
    return np.array(
        (
            (w * w + x * x - y * y - z * z, 2 * (x * y - w * z), 2 * (x * z + w * y)),
            (2 * (x * y + w * z), w * w - x * x + y * y - z * z, 2 * (y * z - w * x)),
            (2 * (x * z - w * y), 2 * (y * z + w * x), w * w - x * x - y * y + z * z),
        )
    )
