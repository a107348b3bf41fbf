"""Answers as ROS's standard messages."""

from collections.abc import Iterable
from typing import Any

from diagnostic_msgs.msg import DiagnosticStatus, KeyValue
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import Image, JointState

from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import Manoeuvre
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array
from berthsight.ros.conventions import Twist, pose_covariance


def pose_message(header: Any, pose: Pose, covariance: Array) -> Any:
    message = PoseWithCovarianceStamped(header=header)
    _put_pose(message.pose.pose.position, message.pose.pose.orientation, pose)
    message.pose.covariance = pose_covariance(covariance).ravel()
    return message


def transform_message(header: Any, target_frame: str, pose: Pose) -> Any:
    message = TransformStamped(header=header, child_frame_id=target_frame)
    _put_pose(message.transform.translation, message.transform.rotation, pose)
    return message


def odometry_message(header: Any, target_frame: str, state: State, twist: Twist) -> Any:
    message = Odometry(header=header, child_frame_id=target_frame)
    _put_pose(message.pose.pose.position, message.pose.pose.orientation, state.pose)
    _put(message.twist.twist.linear, twist.linear_m_s)
    _put(message.twist.twist.angular, twist.angular_rad_s)
    message.pose.covariance = pose_covariance(state.covariance).ravel()
    message.twist.covariance = twist.covariance.ravel()
    return message


def joint_message(header: Any, angles_rad: dict[str, float | None]) -> Any:
    """Without the hinges that the frame does not show."""
    shown = {name: float(angle) for name, angle in angles_rad.items() if angle is not None}
    return JointState(header=header, name=list(shown), position=list(shown.values()))


def vector_message(header: Any, vector: Array) -> Any:
    message = Vector3Stamped(header=header)
    _put(message.vector, vector)
    return message


def manoeuvre_message(header: Any, manoeuvre: Manoeuvre) -> Any:
    """A set point, whole in one message: the turn is its orientation, and the velocity change and rate its twist."""
    message = Odometry(header=header, child_frame_id=header.frame_id)
    turned = Pose.from_rotation_vector(manoeuvre.turn_chaser_rad, (0, 0, 0))
    _put_pose(message.pose.pose.position, message.pose.pose.orientation, turned)
    _put(message.twist.twist.linear, manoeuvre.delta_v_chaser_m_s)
    _put(message.twist.twist.angular, manoeuvre.rate_chaser_rad_s)
    return message


def image_message(header: Any, rgb: Array) -> Any:
    message = Image(header=header, height=rgb.shape[0], width=rgb.shape[1], encoding="rgb8", step=3 * rgb.shape[1])
    # Assigning to `data` would check each byte in Python.
    message.data.frombytes(rgb.tobytes())
    return message


def status_message(name: str, target: str, level: str, text: str, values: dict[str, object]) -> Any:
    pairs = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
    return DiagnosticStatus(
        level=getattr(DiagnosticStatus, level), name=name, message=text, hardware_id=target, values=pairs
    )


def _put(vector: Any, values: Iterable[float]) -> None:
    vector.x, vector.y, vector.z = map(float, values)


def _put_pose(position: Any, orientation: Any, pose: Pose) -> None:
    _put(position, pose.translation)
    orientation.w, orientation.x, orientation.y, orientation.z = map(float, pose.quaternion_wxyz)
