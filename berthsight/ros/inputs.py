"""What the node subscribes to: images, their calibration, and the chaser's motion."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import QuaternionStamped
from rclpy.qos import QoSProfile, qos_profile_sensor_data
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from berthsight.control.motion_log import MotionLog
from berthsight.datasets.ros_messages import COMPRESSED, Calibration, info_topic, says_rectified, stamp_ns
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.navigation.state import ChaserMotion
from berthsight.ros.imu import add_imu, rotation_of

# A second of a fast inertial unit, so that no burn is lost while a frame is being decoded.
_IMU_DEPTH = 1000


def _sensor_data(depth: int) -> Any:
    usual = qos_profile_sensor_data
    return QoSProfile(depth=depth, reliability=usual.reliability, durability=usual.durability)


def _beside(node: Any, name: str, usual: str) -> str:
    """The topic that `name` is remapped to, or else the usual one."""
    remapped = node.resolve_topic_name(name)
    return usual if remapped == node.resolve_topic_name(name, only_expand=True) else remapped


class Images:
    """Takes the topic `image`, raw or compressed, or `image/compressed` if only that comes. None is queued."""

    def __init__(self, node: Any, take: Callable[[Any], None]) -> None:
        self._node, self._take = node, take
        self.topic: str = node.resolve_topic_name("image")
        self._subscriptions: dict[str, Any] = {}
        self._subscribe(self.topic, CompressedImage if self.topic.endswith(COMPRESSED) else Image)
        if not self.topic.endswith(COMPRESSED):
            self._subscribe(_beside(node, "image" + COMPRESSED, self.topic + COMPRESSED), CompressedImage)

    def match_publisher(self) -> None:
        """A topic's name need not say that it is compressed."""
        kinds = {info.topic_type for info in self._node.get_publishers_info_by_topic(self.topic)}
        if kinds == {"sensor_msgs/msg/CompressedImage"} and self._subscriptions[self.topic].msg_type is Image:
            self._node.destroy_subscription(self._subscriptions.pop(self.topic))
            self._subscribe(self.topic, CompressedImage)

    def _subscribe(self, topic: str, kind: type) -> None:
        def take(message: Any) -> None:
            if topic == self.topic:
                for other in self._subscriptions.keys() - {topic}:
                    self._node.destroy_subscription(self._subscriptions.pop(other))
            self._take(message)

        self._subscriptions[topic] = self._node.create_subscription(kind, topic, take, _sensor_data(1))


class Lens:
    """The camera of the latest `camera_info`, or the one that is given in its place."""

    def __init__(
        self, node: Any, image_topic: str, given: Camera | None, rectified: bool | None, mask: Mask | None
    ) -> None:
        self.topic = _beside(node, "camera_info", info_topic(image_topic))
        self._rectified, self._mask = True if rectified is None and says_rectified(image_topic) else rectified, mask
        self._calibration: Calibration | None = None
        self._camera, self._problem = given and given.masked(mask), f"waiting for {self.topic}"
        if given is None:
            node.create_subscription(CameraInfo, self.topic, self._take, _sensor_data(1))

    def camera(self) -> Camera:
        """The same object until the calibration changes."""
        if self._camera is None:
            raise InputError(self._problem)
        return self._camera

    def _take(self, message: Any) -> None:
        calibration = Calibration.of(message)
        if self._calibration is None or not self._calibration.matches(calibration):
            self._calibration, self._camera = calibration, None
            try:
                self._camera = calibration.camera(self._rectified, self.topic).masked(self._mask)
            except InputError as error:
                self._problem = str(error)


class Motion:
    """From `imu`, whose axes are the chaser's, and the orbit frame from `orbit`."""

    def __init__(
        self,
        node: Any,
        seconds: Callable[[int], float],
        gravity_m_s2: float,
        complain: Callable[[str], None],
        flown: bool = False,
    ) -> None:
        self._seconds, self._complain = seconds, complain
        self._gravity_m_s2, self._flown = gravity_m_s2, flown
        self._log = MotionLog()
        self._orbit: dict[str, Any] = {}
        self._topic = node.resolve_topic_name("imu")
        node.create_subscription(Imu, "imu", self._guarded(self._take_imu), _sensor_data(_IMU_DEPTH))
        node.create_subscription(QuaternionStamped, "orbit", self._guarded(self._take_orbit), _sensor_data(1))

    def at(self, time_s: float) -> ChaserMotion:
        """For the next frame."""
        if self._log.latest is None:
            raise InputError(f"waiting for {self._topic}")
        motion = self._log.report(self._log.at(time_s), time_s)
        return replace(motion, **self._orbit)

    def _guarded(self, take: Callable[[Any], None]) -> Callable[[Any], None]:
        def guarded(message: Any) -> None:
            try:
                take(message)
            except InputError as error:
                self._complain(f"{type(message).__name__}: {error}")

        return guarded

    def _take_imu(self, message: Any) -> None:
        add_imu(self._log, self._seconds(stamp_ns(message)), message, self._gravity_m_s2, self._flown)

    def _take_orbit(self, message: Any) -> None:
        self._orbit = {
            "inertial_from_orbit": rotation_of(message.quaternion),
            "orbit_time_s": self._seconds(stamp_ns(message)),
        }
