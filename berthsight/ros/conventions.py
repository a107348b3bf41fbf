"""Answers in ROS's terms: position before rotation in a covariance, and a twist in the moving frame's own axes."""

from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array

_POSITION_FIRST = [3, 4, 5, 0, 1, 2]


class Twist(NamedTuple):
    linear_m_s: Array
    angular_rad_s: Array
    covariance: Array
    """(6, 6), linear first."""


def pose_covariance(covariance: Array) -> Array:
    """(6, 6) over x, y, z and the turns about those fixed axes, from one that begins with `[δθ, δt]`."""
    return covariance[np.ix_(_POSITION_FIRST, _POSITION_FIRST)]


def relative_twist(state: State, chaser_from_camera: Pose, rate_chaser_rad_s: Array) -> Twist:
    """How the target moves in the camera's frame, in the target's own axes: the rate of change of `state.pose`."""
    rotation = state.pose.rotation
    own = rate_chaser_rad_s @ chaser_from_camera.rotation if state.inertial else np.zeros(3)
    arm = state.pose.translation + chaser_from_camera.translation @ chaser_from_camera.rotation
    velocity = state.velocity_camera_m_s - np.cross(own, arm)
    spin = rotation @ state.angular_velocity_body_rad_s - own
    one, none = np.eye(3), np.zeros((3, 3))
    jacobian = np.kron(np.eye(2), rotation.T) @ np.block(
        [[skew(velocity), -skew(own), none, one], [skew(spin), none, one, none]]
    )
    return Twist(velocity @ rotation, spin @ rotation, jacobian @ state.covariance @ jacobian.T)
