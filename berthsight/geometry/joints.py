"""Hinges as a table that kernels can read, and turning points by it.

A point of a hinged target is kept where it lies at the stored angles, with its part's number in a last, extra column.
"""

import math

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, inlined
from berthsight.numerics.vectors import Vector3, cross, dot, minus, plus, scaled, take

# Columns of a leaf's row: its axis (3) and a point on its line (3); its hinge's number, stored angle and range; and
# how far it reaches from the line.
AXIS, POINT, DRIVE, STORED, LOW, HIGH, LEVER, JOINT_COLUMNS = 0, 3, 6, 7, 8, 9, 10, 11
NO_JOINTS, NO_ANGLES = np.empty((0, JOINT_COLUMNS)), np.empty(0)


@brief
def turn_points(points: Array, joints: Array, angles: Array, placed: Array) -> None:
    """Fill all the rows and columns that `placed` has, at these angles. A row starts with a place and a direction."""
    for i in range(len(placed)):
        for column in range(placed.shape[1]):
            placed[i, column] = points[i, column]
    for leaf in range(len(joints)):
        row = joints[leaf]
        change, axis, origin = angles[int(row[DRIVE])] - row[STORED], take(row, AXIS), take(row, POINT)
        cosine, sine = math.cos(change), math.sin(change)
        for i in range(len(placed)):
            if points[i, -1] == leaf + 1:
                place = plus(origin, _turned(minus(take(points[i], 0), origin), axis, cosine, sine), 1.0)
                placed[i, 0], placed[i, 1], placed[i, 2] = place
                placed[i, 3], placed[i, 4], placed[i, 5] = _turned(take(points[i], 3), axis, cosine, sine)


@inlined
def turned_back(point: Vector3, joint: Array, angles: Array) -> Vector3:
    """Where a point of the body frame lies relative to a leaf, as if that leaf were at its stored angle."""
    change, origin = angles[int(joint[DRIVE])] - joint[STORED], take(joint, POINT)
    return plus(origin, _turned(minus(point, origin), take(joint, AXIS), math.cos(change), -math.sin(change)), 1.0)


@inlined
def keep_in_range(joints: Array, angles: Array) -> None:
    """An endless hinge is left to count its turns."""
    for row in joints:
        if row[HIGH] - row[LOW] < math.tau - 1e-6:
            angles[int(row[DRIVE])] = min(max(angles[int(row[DRIVE])], row[LOW]), row[HIGH])


@inlined
def _turned(vector: Vector3, axis: Vector3, cosine: float, sine: float) -> Vector3:
    """Rodrigues' formula."""
    return plus(plus(scaled(vector, cosine), cross(axis, vector), sine), axis, (1 - cosine) * dot(axis, vector))
