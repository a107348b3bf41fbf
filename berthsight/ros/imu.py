"""The chaser's motion from `sensor_msgs/Imu` messages."""

from typing import Any

import numpy as np

from berthsight.control.motion_log import MotionLog
from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.arrays import Array

# An acceleration says nothing of a longer gap before it than this.
_LONGEST_STEP_S = 1.0
# The first element of the covariance of a quantity that the unit does not give. Its value may then be anything.
_NOT_GIVEN = -1


def add_imu(log: MotionLog, time_s: float, message: Any, gravity_m_s2: float, flown: bool) -> None:
    """With no acceleration no burn is reported, which cannot be true of a chaser by which the answers are `flown`."""
    for name in ("orientation", "angular_velocity", "linear_acceleration")[: 3 if flown else 2]:
        if getattr(message, f"{name}_covariance")[0] == _NOT_GIVEN:
            raise InputError(f"it has no {name}, since {name}_covariance[0] is -1; give one, or turn use_imu off")
    attitude, burn = rotation_of(message.orientation), np.zeros(3)
    if log.latest is not None and message.linear_acceleration_covariance[0] != _NOT_GIVEN:
        thrust = _vector(message.linear_acceleration) - gravity_m_s2 * attitude[2]
        burn = thrust * min(max(time_s - log.believed_s, 0.0), _LONGEST_STEP_S)
    log.add(time_s, ChaserMotion(attitude, _vector(message.angular_velocity), burn))


def rotation_of(quaternion: Any) -> Array:
    return Pose.from_quaternion_wxyz([quaternion.w, *_vector(quaternion)], (0, 0, 0)).rotation


def _vector(vector: Any) -> Array:
    return np.array([vector.x, vector.y, vector.z])
