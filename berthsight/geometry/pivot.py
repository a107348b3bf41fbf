"""The point of a target that a fit fixes best."""

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array

_AXES = np.eye(3)


def pivot_of(pose: Pose, covariance: Array) -> Array:
    """(3,) in the camera's frame. It is amid the edges that were fitted: a small turn about it costs least.

    Near a port it is on the port's face, metres from the body's origin.
    """
    turns, coupling = covariance[:3, :3], covariance[3:, :3] - covariance[:3, 3:]
    spread = (turns.trace() * (1 + 1e-9) + 1e-30) * _AXES - turns
    return pose.translation + np.linalg.solve(spread, (coupling[2, 1], coupling[0, 2], coupling[1, 0]))
