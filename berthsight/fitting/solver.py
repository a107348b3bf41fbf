"""The one solver: Gauss-Newton on the sum of every modality's normal equations.

The unknowns are a turn about a pivot, a shift, and then any free angles. A pivot in the middle of what is seen keeps
the turn apart from the shift, however far away the body's origin is.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from berthsight.geometry.hinges import HingedPose, with_angles_of
from berthsight.geometry.joints import keep_in_range
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, multiply
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower, solve_upper
from berthsight.numerics.kernels import brief, inlined, kernel
from berthsight.numerics.vectors import cross, put_column, rotate, take, unit

OWN_CAMERA = Pose.identity()
"""The `sensor_from_camera` of a modality that reads the stream's own camera."""


class Modality(Protocol):
    """One reading, matched to the target. Its own nuisance unknowns never leave it."""

    @property
    def sensor_from_camera(self) -> Pose: ...

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        """(3, n, n + 1) in the sensor's axes: `[information | gradient]`, then the two support forms, padded alike.

        `others` is what the other modalities say, so that this one can choose its matches where all of them agree.
        """


@dataclass(frozen=True, eq=False)
class Solution:
    pose: Pose
    covariance: Array
    """(n, n) of `[δθ, δt]`, and then of any free angles."""
    support_forms: Array
    """(2, n, n) for `least_support`."""


def solve(modalities: Sequence[Modality], start: Pose, pivot_body: Array, iterations: int) -> Solution:
    """The `camera_from_body` that fits every reading best. The start must be near enough for each to find matches."""
    pose, size = start, 6 + len(start.angles_rad) if isinstance(start, HingedPose) else 6
    said = np.zeros((len(modalities), 3, size, size + 1))
    for iteration in range(iterations):
        pivot = pose.apply(pivot_body)
        for own, modality in zip(said, modalities, strict=True):
            own[:] = _in_camera(modality, pose, pivot, iteration, said[:, 0].sum(axis=0) - own[0])
        rotation, translation, covariance = pose.rotation.copy(), pose.translation.copy(), np.empty((size, size))
        change = _step(said, rotation, translation, pivot, covariance)
        if isinstance(pose, HingedPose):
            keep_in_range(pose.joints, angles := pose.angles_rad + change[6:])
            pose = HingedPose(rotation, translation, angles, pose.joints)
        else:
            pose = Pose(rotation, translation)
    return Solution(pose, covariance, said[:, 1:, :, :size].sum(axis=0))


def _in_camera(modality: Modality, pose: Pose, pivot: Array, iteration: int, others: Array) -> Array:
    if (sensor := modality.sensor_from_camera) is OWN_CAMERA:
        return modality.equations(pose, pivot, iteration, others)
    size = len(others)
    # The last row and column carry the gradient through.
    to_sensor = adjoint(np.ascontiguousarray(sensor.rotation), np.zeros(3), size + 1)
    others = to_sensor[:size, :size] @ others @ to_sensor.T
    own = modality.equations(with_angles_of(pose, sensor @ pose), sensor.apply(pivot), iteration, others)
    return to_sensor[:size, :size].T @ own @ to_sensor


@brief
def adjoint(b_from_a: Array, arm: Array, size: int) -> Array:
    """(size, size) from a turn about a point and a shift, in axes a, to the same motion in axes b about another point.

    `arm` is from the first point to the second, in axes b. Unknowns past the sixth stay as they are.
    """
    result = np.zeros((size, size))
    for axis in range(3):
        column = rotate(b_from_a, unit(axis))
        put_column(result, 0, axis, column)
        put_column(result, 3, axis, cross(column, take(arm)))
        put_column(result, 3, 3 + axis, column)
    for other in range(6, size):
        result[other, other] = 1.0
    return result


@brief
def _step(said: Array, rotation: Array, translation: Array, pivot: Array, covariance: Array) -> Array:
    """Move the pose to the least of the summed costs, and leave each modality's gradient as it is there."""
    size = len(covariance)
    normal, change = np.zeros((size, size)), np.zeros(size)
    for own in said:
        for a in range(size):
            change[a] += own[0, a, size]
            for b in range(size):
                normal[a, b] += own[0, a, b]
    solve_normal(normal, size, np.full(size, 1e-12), change)
    for own in said:
        for a in range(size):
            for b in range(size):
                own[0, a, size] -= own[0, a, b] * change[b]
    if np.isfinite(change.sum()):
        move(rotation, translation, pivot, change)
    fill_covariance(normal, size, pivot, translation, 1.0, covariance)
    return change


@inlined
def solve_normal(normal: Array, unknowns: int, least_pivots: Array, change: Array) -> None:
    """Turn a gradient in `change` into the step, and the lower triangle of `normal` into its Cholesky factor."""
    factorise(normal, unknowns, least_pivots)
    solve_lower(normal, unknowns, change)
    solve_upper(normal, unknowns, change)


@kernel
def move(rotation: Array, translation: Array, pivot: Array, change: Array) -> None:
    turn = exp_rotation(change)
    arm = rotate(turn, (translation[0] - pivot[0], translation[1] - pivot[1], translation[2] - pivot[2]))
    product = multiply(turn, rotation)
    for row in range(3):
        translation[row] = pivot[row] + arm[row] + change[3 + row]
        for column in range(3):
            rotation[row, column] = product[row, column]


@kernel
def fill_covariance(
    factor: Array, unknowns: int, pivot: Array, translation: Array, variance: float, covariance: Array
) -> None:
    """From the factor of normal equations about the pivot, which may have more unknowns, to `Solution.covariance`."""
    same_axes, arm = np.zeros((3, 3)), np.empty(3)
    for axis in range(3):
        same_axes[axis, axis], arm[axis] = 1.0, translation[axis] - pivot[axis]
    root = adjoint(same_axes, arm, len(factor))
    for row in range(len(covariance)):
        solve_lower(factor, unknowns, root[row])
        for column in range(row + 1):
            total = 0.0
            for a in range(unknowns):
                total += root[row, a] * root[column, a]
            covariance[row, column] = covariance[column, row] = total * variance
