"""Rotation algebra, compiled so that both Python and other kernels can call it cheaply."""

import math

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief


@brief
def multiply(left: Array, right: Array) -> Array:
    """The product of two small matrices, without the cost of a BLAS call."""
    product = np.zeros((left.shape[0], right.shape[1]))
    for row in range(left.shape[0]):
        for inner in range(left.shape[1]):
            for column in range(right.shape[1]):
                product[row, column] += left[row, inner] * right[inner, column]
    return product


@brief
def matrix_from_quaternion(quaternion_wxyz: Array) -> Array:
    """(3, 3) rotation of a Hamilton quaternion of any length but zero."""
    w, x, y, z = quaternion_wxyz[0], quaternion_wxyz[1], quaternion_wxyz[2], quaternion_wxyz[3]
    s = 2.0 / (w * w + x * x + y * y + z * z)
    matrix = np.empty((3, 3))
    matrix[0, 0], matrix[0, 1], matrix[0, 2] = 1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)
    matrix[1, 0], matrix[1, 1], matrix[1, 2] = s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)
    matrix[2, 0], matrix[2, 1], matrix[2, 2] = s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)
    return matrix


@brief
def quaternion_from_matrix(matrix: Array) -> Array:
    """Unit quaternion, scalar first and not negative, by Shepperd's choice of the largest component."""
    trace = matrix[0, 0] + matrix[1, 1] + matrix[2, 2]
    i = 0 if matrix[0, 0] >= max(matrix[1, 1], matrix[2, 2]) else 1 if matrix[1, 1] >= matrix[2, 2] else 2
    j, k = (i + 1) % 3, (i + 2) % 3
    q = np.empty(4)
    if trace >= matrix[i, i]:
        q[0] = 1 + trace
        q[1], q[2], q[3] = matrix[2, 1] - matrix[1, 2], matrix[0, 2] - matrix[2, 0], matrix[1, 0] - matrix[0, 1]
    else:
        q[0] = matrix[k, j] - matrix[j, k]
        q[1 + i] = 1 - trace + 2 * matrix[i, i]
        q[1 + j] = matrix[j, i] + matrix[i, j]
        q[1 + k] = matrix[k, i] + matrix[i, k]
    scale = math.copysign(1.0, q[0]) / math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    for index in range(4):
        q[index] *= scale
    return q


@brief
def exp_rotation(vector: Array) -> Array:
    """(3, 3) rotation about the first three entries of `vector`, by their length in radians."""
    angle = math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)
    scale = 0.5 if angle < 1e-8 else math.sin(angle / 2) / angle
    q = np.empty(4)
    q[0], q[1], q[2], q[3] = math.cos(angle / 2), scale * vector[0], scale * vector[1], scale * vector[2]
    return matrix_from_quaternion(q)


@brief
def log_rotation(matrix: Array) -> Array:
    """(3,) rotation vector, radians, of length at most pi."""
    q = quaternion_from_matrix(matrix)
    sine = math.sqrt(q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
    scale = 2.0 if sine < 1e-12 else 2 * math.atan2(sine, q[0]) / sine
    vector = np.empty(3)
    vector[0], vector[1], vector[2] = scale * q[1], scale * q[2], scale * q[3]
    return vector


@brief
def turn_from_z(direction: Array) -> Array:
    """The smallest rotation that takes +z onto `direction`, which may have any length but zero."""
    q = np.zeros(4)
    length = math.sqrt(direction[0] ** 2 + direction[1] ** 2 + direction[2] ** 2)
    q[0], q[1], q[2] = length + direction[2], -direction[1], direction[0]
    if q[0] < 1e-12 * length:
        q[0], q[1], q[2] = 0.0, 1.0, 0.0
    return matrix_from_quaternion(q)


def skew(vector: Array) -> Array:
    """The matrix of the cross product: `skew(a) @ b == cross(a, b)`."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def angle_between(first: Array, second: Array) -> float:
    """Radians of the turn that takes one (3, 3) rotation to the other."""
    return math.hypot(*log_rotation(first @ second.T))


def is_within(first: Array, second: Array, angle_rad: float) -> bool:
    """`angle_between(first, second) < angle_rad`, in a quarter of the time, from the distance between the matrices."""
    return math.dist(first.ravel().tolist(), second.ravel().tolist()) < math.sqrt(8) * math.sin(angle_rad / 2)
