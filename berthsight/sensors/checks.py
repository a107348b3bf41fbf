"""Checks on the numbers that a caller gives, each of which names what it refuses."""

import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose, finite_vector
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import cross, dot, length, minus, vector3


def require_between(value: float, least: float, most: float, name: str) -> None:
    if not least <= value <= most:
        raise InputError(f"{name} is {value:g}; it must be from {least:g} to {most:g}")


def bounded_vector(values: ArrayLike, most: float, name: str) -> Array:
    vector = finite_vector(values, 3, name)
    if max(map(abs, vector.tolist())) > most:
        raise InputError(f"the {name} is {vector.tolist()}; no part of it may be over {most:g}")
    return vector


def rotation_matrix(values: ArrayLike, name: str) -> Array:
    matrix = finite_vector(np.ravel(values), 9, name).reshape(3, 3)
    x, y, z = map(vector3, matrix)
    if not abs(dot(x, x) - 1) + abs(dot(y, y) - 1) + abs(dot(x, y)) + length(minus(cross(x, y), z)) < 3e-4:
        raise InputError(f"the {name} is not a rotation matrix")
    return matrix


def checked_pose(pose: Pose, name: str) -> Pose:
    return Pose(rotation_matrix(pose.rotation, name), bounded_vector(pose.translation, 1e4, name))


def port_frame(port: Port, name: str) -> Pose:
    """`owner_from_port`: z out of the port and y up."""
    axis, up = bounded_vector(port.axis, 1e6, f"axis of {name}"), bounded_vector(port.up, 1e6, f"up of {name}")
    if np.linalg.norm(axis) < 1e-9:
        raise InputError(f"the axis of {name} has no length")
    axis /= np.linalg.norm(axis)
    side = np.cross(up, axis)
    if np.linalg.norm(side) <= 1e-6 * max(float(np.linalg.norm(up)), 1e-3):
        raise InputError(f"the up of {name} must point across its axis")
    side /= np.linalg.norm(side)
    position = bounded_vector(port.position_m, 1e6, f"position of {name}")
    return Pose(np.column_stack((side, np.cross(axis, side), axis)), position)
