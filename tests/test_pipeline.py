from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from flights import BLIND
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import Cause
from berthsight.guidance.settings import Command, Plan
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Pipeline
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.sensors.sighting import RelativeMotion
from berthsight.settings import Settings
from berthsight.training.telescope import telescope
from berthsight.vision.measurement import Hints, Method

CAMERA = Camera.centred(640, 480, 700)
ADVISORY = Settings(port="aft", plan=Plan(advisory=True))
SPIN = np.radians([1.0, 0, 0])


def pose_at(time_s):
    """From behind the telescope and well to the right of its port's axis, while it rolls."""
    facing = Rotation.from_rotvec([0.25, 0.5, 0]) * Rotation.from_matrix([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
    return Pose((facing * Rotation.from_rotvec(SPIN * time_s)).as_matrix(), np.array([0.0, 0, 15]))


@pytest.fixture(scope="module")
def frames(telescope_model):
    camera = SyntheticCamera(telescope_model.mesh, CAMERA)
    return [Frame(camera.render(pose_at(index / 2), seed=index), index / 2) for index in range(20)]


@pytest.mark.parametrize("method", Method)
def test_frames_give_spin_and_a_correction_towards_the_ports_axis(telescope_model, frames, method):
    pipeline = Pipeline(telescope_model, CAMERA, replace(ADVISORY, method=method))
    first, *_, last = (pipeline.process(frame) for frame in frames)
    assert first.state is first.delta_v_camera_m_s is first.advice.correction is None
    assert np.degrees(np.linalg.norm(last.state.angular_velocity_body_rad_s - SPIN)) < (
        0.2 if method == "auto" else 0.7
    )
    truth = pose_at(last.time_s)
    port, axis = truth.apply(np.array([-2.4, 0, 0])), -truth.rotation[:, 0]
    assert last.delta_v_camera_m_s @ (port - (port @ axis) * axis) > 0
    assert pipeline.port_at(20.0).translation == pytest.approx(pose_at(20.0).apply(np.array([-2.4, 0, 0])), abs=1.0)


def test_the_same_frames_give_the_same_answers_whatever_was_refused_between_them(telescope_model, frames):
    plain, troubled = (Pipeline(telescope_model, CAMERA, ADVISORY) for _ in range(2))
    for frame in frames[:10]:
        expected = plain.process(frame)
        with pytest.raises(InputError, match="is 640x100, but the calibration"):
            troubled.process(replace(frame, image=frame.image[:100]))
        answer = troubled.process(frame)
        with pytest.raises(InputError, match="time must run forwards"):
            troubled.process(replace(frame, command=Command.ABORT))
    assert np.array_equal(answer.state.covariance, expected.state.covariance)
    assert np.array_equal(answer.delta_v_camera_m_s, expected.delta_v_camera_m_s)


def test_preparing_between_frames_changes_no_answer(telescope_model):
    camera = SyntheticCamera(telescope_model.mesh, CAMERA)
    plain, prepared = (Pipeline(telescope_model, CAMERA) for _ in range(2))
    for index in range(24):
        frame = Frame(camera.render(pose_at(2.0 * index), seed=index), 2.0 * index)
        expected, found = (each.process(frame).measurement for each in (plain, prepared))
        prepared.prepare()
        assert found.valid and found.probability == expected.probability
        assert np.array_equal(found.pose.translation, expected.pose.translation)


def test_a_frozen_camera_is_held_on_and_a_black_frame_gives_no_velocity_change(telescope_model, frames):
    pipeline = Pipeline(telescope_model, CAMERA, ADVISORY)
    answers = [pipeline.process(frame) for frame in frames]
    answers += [pipeline.process(Frame(frames[-1].image.copy(), 10 + index / 2)) for index in range(3)]
    assert answers[-1].advice.cause is Cause.STALE_POSE
    assert pipeline.process(Frame(np.zeros((480, 640), np.uint8), 12.0), search=False).delta_v_camera_m_s is None


def test_a_search_in_the_background_joins_a_later_frame(telescope_model, frames):
    pipeline = Pipeline(telescope_model, CAMERA)
    assert all(pipeline.process(frame, search=False).wants_search for frame in frames[:2])
    pipeline.join_search(pipeline.search(frames[0]), frames[0].time_s)
    answer = pipeline.process(frames[2], search=False)
    assert answer.measurement.valid and answer.advice is None and answer.elapsed is None


def test_a_dropped_frames_burn_and_abort_reach_the_next():
    turned, image = Rotation.from_rotvec([0, 0, np.pi / 2]).as_matrix(), np.zeros((1, 1), np.uint8)
    dropped = Frame(image, 0.0, motion=ChaserMotion(np.eye(3), np.zeros(3), [0.1, 0, 0]), command=Command.ABORT)
    kept = Frame(image, 1.0, motion=ChaserMotion(turned, np.zeros(3), [0, 0, 0.2]), command=Command.RESUME)
    merged = kept.after(dropped)
    assert merged.motion.delta_v_chaser_m_s == pytest.approx([0, -0.1, 0.2])
    assert (merged.time_s, merged.commands) == (1.0, (Command.ABORT, Command.RESUME))


def test_a_dropped_frames_orbit_frame_reaches_the_next_and_has_turned_on_meanwhile():
    rate, image = 0.001, np.zeros((1, 1), np.uint8)
    oriented = Frame(image, 10.0, motion=ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3), np.eye(3)))
    bare = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    kept = Frame(image, 310.0, motion=bare).after(Frame(image, 20.0, motion=bare).after(oriented))
    navigator = Navigator(telescope().mesh, orbit_rate_rad_s=rate)
    navigator.step(kept.time_s, BLIND, kept.motion)
    assert navigator.own_motion().plan_from_chaser == pytest.approx(Rotation.from_rotvec([0, 0.3, 0]).as_matrix())


@pytest.mark.parametrize(("step_s", "lasts"), [(86_400, False), (60, False), (-1000, True), (-2, True), (-1.499, True)])
def test_after_a_time_stamped_ahead_or_a_clock_set_back_the_third_frame_is_tracked_as_before(
    telescope_model, frames, step_s, lasts
):
    pipeline = Pipeline(telescope_model, CAMERA, ADVISORY)
    before = [pipeline.process(frame) for frame in frames[:14]][-1]
    later = [replace(frame, time_s=frame.time_s + step_s) for frame in frames[14:]]
    if not lasts:
        pipeline.process(later[0])
        later = frames[15:]
    for frame in later[:2]:
        with pytest.raises(InputError, match="time must run forwards"):
            pipeline.process(frame)
    answer = pipeline.process(later[2])
    assert answer.measurement.valid and (answer.state.time_s, answer.state.age_s) == (later[2].time_s, 0)
    assert answer.state.covariance[6:9, 6:9].trace() < 1.5 * before.state.covariance[6:9, 6:9].trace()
    assert answer.advice.phase is before.advice.phase


@pytest.mark.parametrize(
    "times", [(1.0, 1.0, 1.0, 1.0), (9 + 1e-12,), (3.0, 2.0, 1.0, 0.5), (-900.0, 1.0, 1.5), (1.0, 1.5, 9.5, 2.0)]
)
def test_backward_times_that_do_not_agree_are_all_refused(times):
    navigator = Navigator(telescope().mesh)
    navigator.step(9.0, BLIND)
    for time_s in times:
        with nullcontext() if time_s > 9.1 else pytest.raises(InputError, match="time must run forwards"):
            navigator.step(time_s, BLIND)


def test_a_misspelt_command_or_method_is_refused_and_a_spelt_out_one_is_not_lost(frames):
    with pytest.raises(InputError, match=r"'abrot' is no Command; use one of .*abort"):
        replace(frames[0], command="abrot")
    with pytest.raises(InputError, match="no Method"):
        Settings(method="best")
    assert replace(frames[1], command="hold").after(replace(frames[0], command="abort")).command is Command.ABORT


def test_a_stream_that_resumes_close_in_takes_its_prior_over_an_old_estimate_from_the_ground(telescope_model, frames):
    old = RelativeMotion([0, 0, -2000], [0, 0, 0], np.diag([20, 20, 100, 0.02, 0.02, 0.02]) ** 2)
    pipeline, still = (
        Pipeline(telescope_model, CAMERA, Settings(port="aft")),
        ChaserMotion(np.eye(3), *np.zeros((2, 3))),
    )
    for frame in frames[:4]:
        hints = Hints(prior=None if frame.time_s else pose_at(0), relative=old)
        answer = pipeline.process(replace(frame, hints=hints, motion=still))
        assert answer.measurement.valid and answer.relative is None
    assert answer.advice.port_error is not None
