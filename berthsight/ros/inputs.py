"""What the node subscribes to: images, their calibration, and the chaser's motion."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from geometry_msgs.msg import QuaternionStamped
from rclpy.qos import DurabilityPolicy
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu

from berthsight.control.motion_log import MotionLog
from berthsight.datasets.ros_messages import COMPRESSED, Calibration, info_topic, says_rectified
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.navigation.state import ChaserMotion
from berthsight.ros.imu import add_imu, rotation_of
from berthsight.ros.topics import Topics

# A second of a fast inertial unit, so that no burn is lost while a frame is being decoded.
_IMU_DEPTH = 1000


def _beside(topics: Topics, name: str, usual: str) -> str:
    """The topic that `name` is remapped to, or else the usual one."""
    remapped = topics.resolved(name)
    return usual if remapped == topics.resolved(name, only_expand=True) else remapped


class Images:
    """Takes a topic, raw or compressed, or its compressed `transport` if only that comes. None is queued."""

    def __init__(
        self, topics: Topics, take: Callable[[Any], None], name: str = "image", transport: str = COMPRESSED
    ) -> None:
        self._topics, self._node, self._take = topics, topics.node, take
        self.topic = topics.resolved(name)
        self._subscriptions: dict[str, Any] = {}
        self._subscribe(self.topic, CompressedImage if self.topic.endswith(transport) else Image)
        if not self.topic.endswith(transport):
            self._subscribe(_beside(topics, name + transport, self.topic + transport), CompressedImage)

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

        self._subscriptions[topic] = self._topics.subscribe(kind, topic, take)


class Lens:
    """The camera of the latest `camera_info`, or the one that is given in its place."""

    def __init__(
        self,
        topics: Topics,
        image_topic: str,
        given: Camera | None,
        rectified: bool | None,
        mask: Mask | None,
        name: str = "camera_info",
    ) -> None:
        self._topics, self.topic = topics, _beside(topics, name, info_topic(image_topic))
        self._rectified, self._mask = True if rectified is None and says_rectified(image_topic) else rectified, mask
        self._calibration: Calibration | None = None
        self._camera, self._problem = given and given.masked(mask), f"waiting for {self.topic}"
        self.frame_id, self._may_be_latched = "", given is None
        if given is None:
            topics.subscribe(CameraInfo, self.topic, self._take)

    @property
    def known(self) -> bool:
        return self._camera is not None

    def match_publisher(self) -> None:
        """A calibration that was published once, and latched, reaches only a subscription that asks for that."""
        if self._may_be_latched and self._calibration is None:
            for info in self._topics.node.get_publishers_info_by_topic(self.topic):
                if (offered := info.qos_profile).durability == DurabilityPolicy.TRANSIENT_LOCAL:
                    policies = {"durability": offered.durability, "reliability": offered.reliability}
                    self._topics.subscribe(CameraInfo, self.topic, self._take, **policies)
                    self._may_be_latched = False
                    return

    def camera(self) -> Camera:
        """The same object until the calibration changes."""
        if self._camera is None:
            raise InputError(self._problem)
        return self._camera

    def _take(self, message: Any) -> None:
        calibration, self.frame_id = Calibration.of(message), message.header.frame_id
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
        topics: Topics,
        seconds: Callable[[Any, str], float],
        gravity_m_s2: float,
        complain: Callable[[str], None],
        flown: bool = False,
    ) -> None:
        self._seconds, self._complain = seconds, complain
        self._gravity_m_s2, self._flown = gravity_m_s2, flown
        self._log = MotionLog()
        self._orbit: dict[str, Any] = {}
        self._topic, self._orbit_topic = topics.resolved("imu"), topics.resolved("orbit")
        topics.subscribe(Imu, "imu", self._guarded(self._take_imu), _IMU_DEPTH)
        topics.subscribe(QuaternionStamped, "orbit", self._guarded(self._take_orbit))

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
        add_imu(self._log, self._seconds(message, self._topic), message, self._gravity_m_s2, self._flown)

    def _take_orbit(self, message: Any) -> None:
        self._orbit = {
            "inertial_from_orbit": rotation_of(message.quaternion),
            "orbit_time_s": self._seconds(message, self._orbit_topic),
        }
