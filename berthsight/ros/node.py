"""The node. ROS's thread only hands frames over; one more publishes the answers, and a third draws the overlay."""

import queue
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped, Vector3Stamped
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import SetParametersResult
from rclpy.executors import ExternalShutdownException
from rclpy.time import Time
from sensor_msgs.msg import Image, JointState
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from berthsight.datasets.readings.sources import require_known
from berthsight.datasets.ros_messages import grey_of, stamp_ns
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.guidance.advice import Manoeuvre
from berthsight.guidance.settings import Command
from berthsight.models.model import TargetModel
from berthsight.pilot import Pilot, named_port
from berthsight.reporting.overlay import draw_overlay
from berthsight.ros import messages
from berthsight.ros.conventions import relative_twist
from berthsight.ros.health import Health
from berthsight.ros.inputs import Images, Lens, Motion
from berthsight.ros.instants import Instant, Instants
from berthsight.ros.parameters import read_parameters
from berthsight.ros.sensor_input import SensorInput
from berthsight.ros.session import Session, Shot
from berthsight.ros.stamps import Stamps
from berthsight.ros.topics import Topics
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.service.client.channel import Unreachable
from berthsight.service.client.client import Client
from berthsight.service.wire.messages import StreamAnswer
from berthsight.vision.narrowing import Narrowing

_DIAGNOSTICS_EVERY_S = 1.0
# How often the threads look up from waiting, and so how late a fallback can be.
_POLL_S = 0.05
_ANSWERS_DEPTH = 10


@dataclass(frozen=True, eq=False)
class Options:
    """What the command line gives."""

    model: TargetModel
    service: Callable[[], AbstractContextManager[tuple[Client, str]]]
    """Starts or reaches a server, and gives a client and the model's name there."""
    settings_file: Path | None = None
    camera: Camera | None = None
    rectified: bool | None = None
    mask: Mask | None = None
    sensor_topics: Mapping[str, str] = field(default_factory=dict)


def run(options: Options, ros_arguments: Sequence[str]) -> None:
    """Until ROS is shut down, as by SIGINT or SIGTERM."""
    try:
        rclpy.init(args=["berthsight", *ros_arguments])
    except Exception as error:  # rclpy keeps these classes private, and moves them between distributions.
        raise InputError(f"ROS did not start: {error}") from error
    with ExitStack() as stack:
        stack.callback(rclpy.try_shutdown)
        node = rclpy.create_node("berthsight", automatically_declare_parameters_from_overrides=True)
        stack.callback(node.destroy_node)
        try:
            _Tracking(node, options, stack).spin()
        except (KeyboardInterrupt, ExternalShutdownException):
            pass
        except Exception:
            # A signal ends ROS under the feet of whatever is using it.
            if rclpy.ok():
                raise


class _Tracking:
    def __init__(self, node: Any, options: Options, stack: ExitStack) -> None:
        self._node, self._model = node, options.model
        self._unlensed: dict[str, tuple[bool | None, Mask | None]] = {}
        topics = self._configure(options.settings_file)
        require_known(self._settings.sensors, options.sensor_topics)
        self._session = Session(*stack.enter_context(options.service()), self._settings, self._now_s)
        stack.callback(self._session.close)
        self._narrowing, self._stopping = Narrowing(), threading.Event()
        self._origin_ns: int | None = None
        self._published: Manoeuvre | None = None
        self._to_draw: queue.Queue[tuple[Shot, StreamAnswer]] = queue.Queue(1)
        self._failure: Exception | None = None

        self._pose = topics.publisher(PoseWithCovarianceStamped, "~/pose", _ANSWERS_DEPTH)
        self._hinges = topics.publisher(JointState, "~/joint_states", _ANSWERS_DEPTH)
        self._odometry = topics.publisher(Odometry, "~/odometry", _ANSWERS_DEPTH)
        self._spin = topics.publisher(Vector3Stamped, "~/spin", _ANSWERS_DEPTH)
        self._correction = topics.publisher(Odometry, "~/correction", _ANSWERS_DEPTH)
        self._fallback = topics.publisher(Odometry, "~/fallback", _ANSWERS_DEPTH)
        self._overlay = topics.publisher(Image, "~/overlay", 1)
        self._diagnostics = topics.publisher(DiagnosticArray, "/diagnostics", _ANSWERS_DEPTH)
        self._transforms = None
        with suppress(ImportError):
            from tf2_ros import TransformBroadcaster

            self._transforms = TransformBroadcaster(node)

        # Under `use_sim_time`, the node's clock reads zero until it hears from /clock.
        self._stamps = Stamps(lambda: node.get_clock().now().nanoseconds or time.time_ns(), node.get_logger().warning)
        self._instants, self._camera_frame = Instants(self._parameters.sensor_wait_s), ""
        self._images = Images(topics, self._take_image)
        self._sensors = [
            SensorInput(topics, each, options.sensor_topics.get(each.name), self._unlensed.get(each.name), self._take)
            for each in self._settings.sensors
        ]
        self._health = Health(self._images.topic, (each.topic for each in self._sensors))
        self._lens = Lens(topics, self._images.topic, options.camera, options.rectified, options.mask)
        self._motion = None
        if self._parameters.use_imu:
            flown = self._port is not None and not self._settings.plan.advisory
            self._motion = Motion(topics, self._time_of, self._parameters.gravity_m_s2, self._complain, flown)
        topics.require_overrides_used()
        for command in (Command.HOLD, Command.RESUME, Command.ABORT):
            node.create_service(Trigger, f"~/{command}", partial(self._order, command))
        node.create_timer(_DIAGNOSTICS_EVERY_S, self._report)

    def spin(self) -> None:
        threads = [threading.Thread(target=self._repeat, args=(job,)) for job in (self._answer, self._draw)]
        for thread in threads:
            thread.start()
        self._node.get_logger().info(f"tracking {self._model.name} in {self._images.topic}")
        executor = rclpy.get_global_executor()
        executor.add_node(self._node)
        try:
            while rclpy.ok() and not self._stopping.is_set():
                executor.spin_once(min(max(self._instants.next_due_s() - time.monotonic(), 0), _DIAGNOSTICS_EVERY_S))
                for instant in self._instants.due(time.monotonic()):
                    self._send(instant)
        finally:
            self._stopping.set()
            for thread in threads:
                thread.join()
        if self._failure is not None:
            raise self._failure

    def _configure(self, settings_file: Path | None) -> Topics:
        node, model = self._node, self._model
        given = {name: parameter.value for name, parameter in node.get_parameters_by_prefix("").items()}
        self._parameters, settings, warnings = read_parameters(given, settings_file, self._lens_to_come)
        for warning in warnings:
            node.get_logger().warning(warning)
        self._port = named_port(model.ports, settings.port) if isinstance(settings.port, str) else settings.port
        self._settings = settings
        # A plan that cannot be flown is refused now, and not with each frame.
        Pilot.of(model, settings)
        mounting = settings.chaser.chaser_from_camera
        mounted = mounting.translation.any() or not np.array_equal(mounting.rotation, np.eye(3))
        self._chaser_frame = self._parameters.chaser_frame or ("base_link" if mounted else "")
        node.declare_parameters("", [each for each in asdict(self._parameters).items() if each[0] not in given])
        node.add_on_set_parameters_callback(
            lambda changes: SetParametersResult(
                successful=all(change.name == "use_sim_time" for change in changes),
                reason="the settings are fixed for the length of a track; start the node again",
            )
        )
        return Topics(node, given)

    def _lens_to_come(self, sensor: str, rectified: bool | None, mask: Mask | None) -> Camera:
        """A stand-in that no frame meets: the sensor joins the track once its `camera_info` has come."""
        self._unlensed[sensor] = rectified, mask
        return Camera.centred(1, 1, 1.0)

    def _now_s(self) -> float:
        return self._node.get_clock().now().nanoseconds / 1e9

    def _seconds(self, stamp: int) -> float:
        """From the first stamp, since a float holds a Unix time only to a quarter of a microsecond."""
        if self._origin_ns is None:
            self._origin_ns = stamp
        return (stamp - self._origin_ns) / 1e9

    def _time_of(self, message: Any, topic: str) -> float:
        return self._seconds(self._stamps.of(message, topic))

    def _complain(self, problem: str, frame_lost: bool = False) -> None:
        self._health.note_problem(problem, frame_lost)
        self._node.get_logger().warning(problem, throttle_duration_sec=5.0)

    def _take_image(self, message: Any) -> None:
        self._health.note_frame(self._images.topic)
        self._camera_frame, stamp = message.header.frame_id, self._stamps.of(message, self._images.topic)
        try:
            camera, image = self._lens.camera(), grey_of(message, self._narrowing)
            camera.require_size(image.shape[1], image.shape[0])
            if self._sensors:
                self._instants.add(OWN_CAMERA_NAME, stamp, image, time.monotonic())
            else:
                self._send(Instant(stamp, 0.0, {OWN_CAMERA_NAME: image}))
        except InputError as error:
            self._complain(str(error), frame_lost=True)

    def _take(self, source: SensorInput, message: Any) -> None:
        self._health.note_frame(source.topic)
        stamp = self._stamps.of(message, source.topic)
        try:
            self._instants.add(source.name, stamp, source.reading(message), time.monotonic())
        except InputError as error:
            self._complain(str(error), frame_lost=True)

    def _send(self, instant: Instant) -> None:
        frame_id = self._camera_frame or self._lens.frame_id
        header = Header(stamp=Time(nanoseconds=instant.stamp_ns).to_msg(), frame_id=frame_id)
        try:
            camera, time_s = self._lens.camera(), self._seconds(instant.stamp_ns)
            sensors = tuple(each.sensor() for each in self._sensors if each.calibrated)
            readings = {each.name: instant.taken[each.name] for each in sensors if each.name in instant.taken}
            image: Any = instant.taken.get(OWN_CAMERA_NAME)
            frame = Frame(image, time_s, motion=self._motion.at(time_s) if self._motion else None, readings=readings)
            self._session.send(Shot(header, camera, frame, sensors))
        except (InputError, Unreachable) as error:
            self._complain(str(error), frame_lost=True)

    def _order(self, command: Command, _: Any, response: Any) -> Any:
        try:
            self._session.order(command)
            response.success, response.message = True, f"{command} goes with the next frame"
        except InputError as error:
            response.success, response.message = False, str(error)
        return response

    def _report(self) -> None:
        self._images.match_publisher()
        self._lens.match_publisher()
        for source in self._sensors:
            source.match_publishers()
        status = messages.status_message(f"{self._node.get_name()}: tracking", self._model.name, *self._health.report())
        header = Header(stamp=self._node.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=header, status=[status]))

    def _repeat(self, job: Callable[[], None]) -> None:
        """A thread that fails takes the node with it, which would otherwise seem alive and say nothing."""
        try:
            while not self._stopping.is_set():
                job()
        except Exception as error:
            self._failure = error
            self._stopping.set()

    def _answer(self) -> None:
        try:
            if received := self._session.receive(_POLL_S):
                self._publish(*received)
        except InputError as error:
            self._complain(str(error))
        if (standing := self._session.correction()) and standing[1] is not self._published:
            shot, self._published = standing
            self._correction.publish(messages.manoeuvre_message(self._chaser_header(shot), self._published))

    def _publish(self, shot: Shot, answer: StreamAnswer) -> None:
        found, target_frame = answer.measurement, self._parameters.target_frame
        taken = shot.frame.image, *shot.frame.readings.values()
        self._health.note_answer(answer, only_ranges=not any(isinstance(each, np.ndarray) for each in taken))
        if found.valid and found.pose is not None and found.covariance is not None:
            self._pose.publish(messages.pose_message(shot.header, found.pose, found.covariance))
            if found.hinge_angles_rad:
                self._hinges.publish(messages.joint_message(shot.header, found.hinge_angles_rad))
            if self._transforms is not None:
                self._transforms.sendTransform(messages.transform_message(shot.header, target_frame, found.pose))
        if (state := answer.state) is not None:
            stamp = Time(nanoseconds=stamp_ns(shot) + round(1e9 * self._settings.latency_s)).to_msg()
            rate = shot.frame.motion.rate_chaser_rad_s if shot.frame.motion else np.zeros(3)
            twist = relative_twist(state, self._settings.chaser.chaser_from_camera, rate)
            header = Header(stamp=stamp, frame_id=shot.header.frame_id)
            self._odometry.publish(messages.odometry_message(header, target_frame, state, twist))
            if state.inertial:
                header = Header(stamp=stamp, frame_id=target_frame)
                self._spin.publish(messages.vector_message(header, state.angular_velocity_body_rad_s))
        if answer.advice and answer.advice.correction:
            self._fallback.publish(
                messages.manoeuvre_message(self._chaser_header(shot), answer.advice.correction.fallback)
            )
        if shot.frame.image is not None and self._overlay.get_subscription_count():
            with suppress(queue.Empty):
                self._to_draw.get_nowait()
            self._to_draw.put((shot, answer))

    def _chaser_header(self, shot: Shot) -> Any:
        return Header(stamp=shot.header.stamp, frame_id=self._chaser_frame or shot.header.frame_id)

    def _draw(self) -> None:
        with suppress(queue.Empty):
            shot, answer = self._to_draw.get(timeout=_POLL_S)
            assert shot.frame.image is not None
            picture = draw_overlay(
                shot.frame.image,
                self._model,
                shot.camera,
                answer.measurement,
                port=self._port,
                advice=answer.advice,
                sighting=answer.sighting,
            )
            self._overlay.publish(messages.image_message(shot.header, picture))
