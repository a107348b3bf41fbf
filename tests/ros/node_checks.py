"""The node against real rclpy. test_node.py runs these in a network namespace. None depends on timing."""

import itertools
import os
import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped, QuaternionStamped, TransformStamped, Vector3Stamped
from labelled_sets import CAMERA, poses_of
from nav_msgs.msg import Odometry
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from ros_rig import PATIENCE_S, camera_info, is_isolated, nanoseconds, raw_image, running_node
from rosgraph_msgs.msg import Clock
from scipy.spatial.transform import Rotation
from sensor_inputs import COARSE, RIG, reading_of
from sensor_msgs.msg import CameraInfo, CompressedImage, Image, Imu, PointCloud2, PointField, Range
from served import true_pose
from std_msgs.msg import Header
from std_srvs.srv import Trigger

import berthsight
from berthsight.ros.messages import joint_message

START_NS, INTERVAL_NS = 1_750_000_000_123_456_789, 100_000_000
# tf2_ros has no wheel. This has its interface, and shows what the node hands it.
TF2_ROS = """
from geometry_msgs.msg import TransformStamped
class TransformBroadcaster:
    def __init__(self, node):
        self.sendTransform = node.create_publisher(TransformStamped, "/transforms", 10).publish
"""


def xyz(vector):
    return np.array([vector.x, vector.y, vector.z])


def rotation(quaternion):
    return Rotation.from_quat([*xyz(quaternion), quaternion.w])


def said(diagnostics):
    """The last report's level and message, with its values."""
    status = diagnostics[-1].status[0] if diagnostics else DiagnosticStatus()
    return {"level": status.level, "message": status.message} | {pair.key: pair.value for pair in status.values}


def call(rig, name):
    client = rig.node.create_client(Trigger, f"/berthsight/{name}")
    rig.until(client.service_is_ready)
    # A reply is lost if it is sent before discovery has matched its way back.
    replies, ticks = [], itertools.count()
    ask = lambda: next(ticks) % 50 or replies.append(client.call_async(Trigger.Request()))  # noqa: E731
    return rig.until(lambda: next((reply.result() for reply in replies if reply.done()), None), ask)


class Scene:
    """A target at rest in the camera's view, with new noise in every frame."""

    def __init__(self, rig, model, topic, compressed=False):
        self.rig, self.model, self.topic, self.compressed = rig, model, topic, compressed
        self.truth, self.camera, self.stamp_ns, self.shown = poses_of(model, 1)[0], CAMERA, START_NS, set()

    def shoot(self, info=True, lit=True):
        self.stamp_ns += INTERVAL_NS
        grey = berthsight.render(self.model, self.camera, self.truth, seed=len(self.shown)) * np.uint8(lit)
        self.shown |= {self.stamp_ns} if lit else set()
        if info:
            self.rig.publish("/cam/camera_info", camera_info(self.camera), self.stamp_ns)
        message = raw_image(grey)
        if self.compressed:
            message = CompressedImage(format="mono8; jpeg compressed", data=cv2.imencode(".jpg", grey)[1].tobytes())
        self.rig.publish(self.topic, message, self.stamp_ns)

    def check(self, header, position, orientation):
        assert header.frame_id == "optical"
        assert np.linalg.norm(xyz(position) - self.truth.translation) < 0.02 * self.truth.range_m
        assert (rotation(orientation) * Rotation.from_matrix(self.truth.rotation).inv()).magnitude() < np.radians(2)


def test_raw_frames_give_stamped_poses_and_bad_ones_only_diagnostics(telescope_model, telescope_model_path, tmp_path):
    (tmp_path / "tf2_ros.py").write_text(TF2_ROS)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, (str(tmp_path), os.getenv("PYTHONPATH"))))}
    remapped = "--ros-args", "-r", "image:=/cam/image_raw", "-p", "target_frame:=telescope"
    with running_node(telescope_model_path, *remapped, env=environment) as rig:
        scene = Scene(rig, telescope_model, "/cam/image_raw")
        diagnostics, poses = (
            rig.listen(DiagnosticArray, "/diagnostics"),
            rig.listen(PoseWithCovarianceStamped, "/berthsight/pose"),
        )
        states, overlays = rig.listen(Odometry, "/berthsight/odometry"), rig.listen(Image, "/berthsight/overlay")
        transforms = rig.listen(TransformStamped, "/transforms")
        rig.until(lambda: said(diagnostics)["message"] == "no frames on /cam/image_raw")
        rig.until(
            lambda: said(diagnostics)["message"] == "waiting for /cam/camera_info", lambda: scene.shoot(info=False)
        )
        rig.until(lambda: len(poses) >= 5 and states and overlays and transforms, scene.shoot)
        rig.until(lambda: said(diagnostics)["level"] == DiagnosticStatus.OK, scene.shoot)

        for message, stamp_ns, cause in (
            (Image(height=480, width=640, encoding="h264"), scene.stamp_ns + 1, "'h264' cannot be read"),
            (raw_image(np.zeros((48, 64), np.uint8)), scene.stamp_ns + 1, "64x48"),
            (raw_image(np.zeros((480, 640), np.uint8)), START_NS, "time must"),
        ):
            send = lambda: rig.publish(scene.topic, message, stamp_ns)  # noqa: B023, E731
            rig.until(lambda: cause in said(diagnostics)["message"], send)  # noqa: B023
            assert said(diagnostics)["level"] == DiagnosticStatus.ERROR
        rig.until(lambda: said(diagnostics)["level"] == DiagnosticStatus.WARN, lambda: scene.shoot(lit=False))
        dark_ns = scene.stamp_ns
        rig.until(lambda: nanoseconds(poses[-1]) > dark_ns, scene.shoot)
        assert "no port" in call(rig, "abort").message

    assert {*map(nanoseconds, poses), *map(nanoseconds, transforms)} <= scene.shown
    for pose in poses:
        scene.check(pose.header, pose.pose.pose.position, pose.pose.pose.orientation)
    scene.check(states[0].header, states[0].pose.pose.position, states[0].pose.pose.orientation)
    scene.check(transforms[0].header, transforms[0].transform.translation, transforms[0].transform.rotation)
    assert states[0].child_frame_id == transforms[0].child_frame_id == "telescope"
    # Range is the least sure of the positions, which come first.
    variances = np.diag(poses[-1].pose.covariance.reshape(6, 6))
    assert variances[2] > 5 * max(variances[:2]) and variances[2] > 5 * max(variances[3:]) > 0
    picture = np.frombuffer(overlays[-1].data, np.uint8).reshape(480, 640, 3)
    assert overlays[-1].encoding == "rgb8" and (picture[..., 0] != picture[..., 1]).any()


def test_guidance_through_a_server_heeds_its_services_and_falls_back(telescope_model, telescope_model_path, tmp_path):
    patient = "limits = { retreat_after_s = 1000, abort_after_s = 1000 }"
    (tmp_path / "flight.toml").write_text('port = "aft"\nlatency_s = 0.5\norbit_rate_rad_s = 0.001\n' + patient)
    parameters = "latency_s:=0.25", "use_imu:=true", "gravity_m_s2:=9.8", "use_sim_time:=true", "chaser_frame:=hull"
    ros = "--ros-args", "-r", "image:=/cam/image_raw", *(word for each in parameters for word in ("-p", each)), "--"
    with (
        berthsight.Server([telescope_model]) as server,
        running_node(
            telescope_model_path, *ros, "--server", server.address, "--settings", tmp_path / "flight.toml"
        ) as rig,
    ):
        scene, rate = Scene(rig, telescope_model, "/cam/image_raw/compressed", compressed=True), 0.004

        def tick(ahead_s=0):
            clock = Clock()
            clock.clock.sec, clock.clock.nanosec = divmod(scene.stamp_ns + ahead_s * 10**9, 10**9)
            rig.publish("/clock", clock)

        def step():
            """The chaser turns about the line of sight to the target, which must then be turning with it."""
            imu, axis = Imu(), scene.truth.translation / scene.truth.range_m
            attitude = Rotation.from_rotvec(axis * rate * (scene.stamp_ns - START_NS) / 1e9)
            imu.orientation.x, imu.orientation.y, imu.orientation.z, imu.orientation.w = attitude.as_quat().tolist()
            imu.angular_velocity.x, imu.angular_velocity.y, imu.angular_velocity.z = (rate * axis).tolist()
            felt = imu.linear_acceleration
            felt.x, felt.y, felt.z = attitude.inv().apply([0, 0, 9.8]).tolist()
            rig.publish("/imu", imu, scene.stamp_ns)
            rig.publish("/orbit", QuaternionStamped(), scene.stamp_ns)
            tick()
            scene.shoot()

        diagnostics, states = rig.listen(DiagnosticArray, "/diagnostics"), rig.listen(Odometry, "/berthsight/odometry")
        corrections, fallbacks = (rig.listen(Odometry, f"/berthsight/{name}") for name in ("correction", "fallback"))
        spins = rig.listen(Vector3Stamped, "/berthsight/spin")
        assert "no frames" in call(rig, "resume").message
        rig.until(lambda: len(states) >= 60 and len(spins) >= 60 and corrections, step)
        assert {nanoseconds(state) - 250_000_000 for state in states} <= scene.shown
        assert set(map(nanoseconds, corrections)) <= scene.shown and corrections[0].header.frame_id == "hull"
        inertial = rate * scene.truth.translation @ scene.truth.rotation / scene.truth.range_m
        twists = {nanoseconds(state): state.twist.twist for state in states}
        spin = next(each for each in reversed(spins) if nanoseconds(each) in twists)
        assert xyz(spin.vector) - xyz(twists[nanoseconds(spin)].angular) == pytest.approx(inertial, abs=0.001)
        assert np.median([np.linalg.norm(xyz(twist.linear)) for twist in twists.values()]) < 0.5

        def becomes(*phase_and_cause):
            rig.until(lambda: (said(diagnostics).get("phase"), said(diagnostics).get("cause")) == phase_and_cause, step)

        assert call(rig, "hold").success
        becomes("hold", "commanded")
        assert call(rig, "abort").success
        becomes("abort", "commanded")
        scene.camera, count = replace(CAMERA, fx=770, fy=770), len(states)
        rig.until(lambda: len(states) > count + 30, step)
        assert said(diagnostics)["phase"] == "abort"
        scene.check(states[-1].header, states[-1].pose.pose.position, states[-1].pose.pose.orientation)
        rig.until(lambda: call(rig, "resume").success, step)
        rig.until(lambda: said(diagnostics)["phase"] in ("approach", "fly_around"), step)

        rig.until(lambda: corrections[-1] != fallbacks[-1], step)
        later = itertools.count(1)
        rig.until(lambda: corrections[-1] == fallbacks[-1], lambda: tick(next(later)))
        assert xyz(corrections[-1].twist.twist.linear) @ scene.truth.translation < 0


def test_a_compressed_topic_of_any_name_is_taken_with_a_calibration_file(
    telescope_model, telescope_model_path, tmp_path
):
    (tmp_path / "camera.json").write_text(f'{{"Nu": 640, "Nv": 480, "cameraMatrix": {CAMERA.matrix.tolist()}}}')
    with running_node(telescope_model_path, "--camera", tmp_path / "camera.json") as rig:
        scene, poses = (
            Scene(rig, telescope_model, "/image", True),
            rig.listen(PoseWithCovarianceStamped, "/berthsight/pose"),
        )
        rig.until(lambda: poses, lambda: scene.shoot(info=False))
    scene.check(poses[0].header, poses[0].pose.pose.position, poses[0].pose.pose.orientation)


def test_a_latched_calibration_zero_stamps_and_a_qos_override_are_all_heeded(telescope_model, telescope_model_path):
    reliable = "qos_overrides./cam/image_raw.subscription.reliability:=reliable"
    with running_node(telescope_model_path, "--ros-args", "-r", "image:=/cam/image_raw", "-p", reliable) as rig:
        latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        infos, info = rig.node.create_publisher(CameraInfo, "/cam/camera_info", latched), camera_info(CAMERA)
        infos.publish(info)
        images, scene = rig.node.create_publisher(Image, "/cam/image_raw", 1), Scene(rig, telescope_model, "")
        poses, seeds = rig.listen(PoseWithCovarianceStamped, "/berthsight/pose"), itertools.count()

        def shoot():
            message = raw_image(berthsight.render(telescope_model, CAMERA, scene.truth, seed=next(seeds)))
            message.header.frame_id = "optical"
            images.publish(message)

        rig.until(lambda: len(poses) >= 3, shoot)
        (heard,) = rig.until(lambda: rig.node.get_subscriptions_info_by_topic("/cam/image_raw"))
    assert heard.qos_profile.reliability == ReliabilityPolicy.RELIABLE
    assert 0 < nanoseconds(poses[0]) < nanoseconds(poses[1]) < nanoseconds(poses[2])
    scene.check(poses[2].header, poses[2].pose.pose.position, poses[2].pose.pose.orientation)


def test_each_kind_of_sensor_is_used_and_keeps_the_pose_when_the_camera_stops(telescope_model, telescope_model_path):
    keys = {}
    for sensor in RIG:
        mounting = sensor.chaser_from_sensor
        keys[f"sensor.{sensor.name}.kind"] = sensor.kind
        keys[f"sensor.{sensor.name}.position_m"] = mounting.translation.round(9).tolist()
        keys[f"sensor.{sensor.name}.quaternion_wxyz"] = mounting.quaternion_wxyz.round(9).tolist()
    parameters = (word for key, value in keys.items() for word in ("-p", f"{key}:={value}"))
    arguments = "--sensor", "lidar=/sweeps", "--ros-args", "-r", "image:=/cam/image_raw", *parameters
    with running_node(telescope_model_path, *arguments) as rig:
        scene, ticks = Scene(rig, telescope_model, "/cam/image_raw"), itertools.count()
        scene.truth = true_pose(0)

        def step(cameras=True):
            # The target all but stands still, and each reading has new noise.
            side, depth, points, range_m = (reading_of(telescope_model, s, next(ticks) / 1000) for s in RIG)
            if cameras:
                scene.shoot()
                rig.publish("/side/camera_info", camera_info(CAMERA), scene.stamp_ns)
                rig.publish("/side/image", raw_image(side), scene.stamp_ns)
            else:
                scene.stamp_ns += INTERVAL_NS
            image = Image(height=121, width=161, encoding="32FC1", step=644, data=depth.tobytes())
            fields = [PointField(name=axis, offset=4 * n, datatype=7, count=1) for n, axis in enumerate("xyz")]
            cloud = PointCloud2(height=1, width=len(points), fields=fields, point_step=12, data=points.tobytes())
            rig.publish("/tof/camera_info", camera_info(COARSE), scene.stamp_ns)
            rig.publish("/tof/image", image, scene.stamp_ns)
            rig.publish("/finder/range", Range(min_range=0.1, max_range=99.0, range=range_m), scene.stamp_ns)
            rig.publish("/sweeps", cloud, scene.stamp_ns + INTERVAL_NS // 2)

        diagnostics = rig.listen(DiagnosticArray, "/diagnostics")
        poses = rig.listen(PoseWithCovarianceStamped, "/berthsight/pose")
        rig.until(lambda: said(diagnostics).get("sensors_used") == "finder, image, lidar, side, tof", step)
        stopped_ns = scene.stamp_ns + INTERVAL_NS
        rig.until(lambda: "nothing comes on /cam/image_raw" in said(diagnostics)["message"], lambda: step(False))
    assert nanoseconds(poses[-1]) > stopped_ns
    scene.check(poses[-1].header, poses[-1].pose.pose.position, poses[-1].pose.pose.orientation)


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("limits.sped_m_s:=1.0", "did you mean speed_m_s"),
        ("port:=fore", "'aft'"),
        ("=", "ROS did not"),
        ("qos_overrides./picture.subscription.depth:=5", "these can: /berthsight/correction.publisher"),
    ],
)
def test_bad_parameters_end_the_node_with_their_cause(telescope_model_path, argument, cause):
    assert is_isolated()
    command = [sys.executable, "-m", "berthsight", "ros", telescope_model_path, "--ros-args", "-p", argument]
    ended = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_S)
    assert ended.returncode == 2 and cause in ended.stderr and "Traceback" not in ended.stderr


def test_a_hinge_that_the_frame_does_not_show_is_left_out():
    message = joint_message(Header(), {"hidden": None, "wing": 0.25})
    assert (message.name, list(message.position)) == (["wing"], [0.25])
