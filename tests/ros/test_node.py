import importlib.util
import sys
from pathlib import Path

import numpy as np
import pytest
from labelled_sets import run
from ros_rig import run_isolated
from scipy.spatial.transform import Rotation

from berthsight import InputError, Measurement, Pose, Reason, State, StreamAnswer
from berthsight.ros.conventions import pose_covariance, relative_twist
from berthsight.ros.health import Health
from berthsight.ros.parameters import read_parameters


@pytest.mark.skipif(importlib.util.find_spec("rclpy") is None, reason="needs the extra `ros`; .ci/extras runs it")
def test_the_node_against_real_rclpy(telescope_model_path):
    checks, models = Path(__file__).with_name("node_checks.py"), f"BERTHSIGHT_TEST_MODELS={telescope_model_path.parent}"
    assert run_isolated("env", models, sys.executable, "-m", "pytest", "-p", "no:cacheprovider", checks).returncode == 0


def test_without_ros_the_command_names_its_install(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "rclpy", None)
    status, _, errors = run(capsys, "ros", "any.model", "--ros-args", "-r", "image:=/a", "--", "--server", "a:1")
    assert status == 2 and "pip install 'berthsight[ros]'" in errors


def test_the_twist_is_the_poses_rate_of_change_and_its_covariance_that_of_sampled_errors():
    random = np.random.default_rng(0)
    mounting, pose = (Pose.from_rotation_vector(*random.normal(size=(2, 3))) for _ in range(2))
    velocity, spin, rate = 0.3 * random.normal(size=(3, 3))
    root = 1e-4 * random.normal(size=(12, 12))

    def twist(error):
        moved = pose.perturbed(error[:6])
        spun = (pose.rotation @ spin + error[6:9]) @ moved.rotation
        state = State(0, 0, moved, velocity + error[9:], spun, True, root @ root.T, np.zeros(3), np.eye(3))
        return relative_twist(state, mounting, rate)

    # Both craft moved on for an instant, in the inertial frame that was the chaser's.
    step_s, target = 1e-6, mounting @ pose
    turned = target.rotation @ Rotation.from_rotvec(spin * step_s).as_matrix()
    later = Pose(turned, target.translation + mounting.rotation @ velocity * step_s)
    change = pose.inverse() @ (Pose.from_rotation_vector(rate * step_s, np.zeros(3)) @ mounting).inverse() @ later
    found = twist(np.zeros(12))
    assert found.linear_m_s == pytest.approx(change.translation / step_s, abs=1e-5)
    assert found.angular_rad_s == pytest.approx(Rotation.from_matrix(change.rotation).as_rotvec() / step_s, abs=1e-5)
    effects = np.array([np.concatenate(twist(error)[:2]) - np.concatenate(found[:2]) for error in root.T])
    assert found.covariance == pytest.approx(effects.T @ effects, abs=1e-10)
    assert np.diag(pose_covariance(np.diag(np.arange(12)))).tolist() == [3, 4, 5, 0, 1, 2]


def test_parameters_are_the_nodes_own_or_settings_and_others_are_warned_of():
    given = {"use_sim_time": True, "gravity_m_s2": 10, "plan.hold_points_m": (4, 2), "target_frme": "a"}
    parameters, settings, warnings = read_parameters(given, None)
    assert (parameters.gravity_m_s2, settings.plan.hold_points_m) == (10.0, (4, 2))
    assert warnings == ["there is no parameter target_frme; did you mean target_frame?"]
    for bad, cause in (({"use_imu": "yes"}, "must be a bool"), ({"orbit_rate_rad_s": 0.001}, "set use_imu")):
        with pytest.raises(InputError, match=cause):
            read_parameters(bad, None)


def test_diagnostics_name_a_sensor_at_fault_or_silent_and_a_lone_range_is_no_failure():
    health, used = Health("/image", ["/sweeps"]), ("image",)

    def report(**found):
        health.note_frame("/image")
        health.note_answer(StreamAnswer(0.0, Measurement(True, Reason.NONE, sensors_used=used, **found), "tracking"))
        health.note_answer(StreamAnswer(0.1, Measurement(False, Reason.UNDERDETERMINED), "coasting"), only_ranges=True)
        return health.report()

    level, message, values = report(sensor_faults={"lidar": "frozen"})
    assert (level, message, values["sensors_used"], values["sensor_faults"]) == (
        "WARN",
        "lidar: frozen",
        "image",
        message,
    )
    assert [report()[:2] for _ in range(5)] == [("OK", "tracking")] * 4 + [("WARN", "nothing comes on /sweeps")]
