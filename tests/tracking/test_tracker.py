"""Track keeping on synthetic frames of the telescope."""

import numpy as np
import pytest
from scenes import CAMERA, errors, frame_of, is_near, pose_of, spun, tracking, turning

from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import view_rotation
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Pipeline
from berthsight.settings import Settings
from berthsight.tracking.tracker import TrackState
from berthsight.vision.measurement import Hints, Measurement, Method, Reason, Rival, Stage

TIGHT = 1e-5 * np.eye(6)


@pytest.fixture
def model(telescope_model):
    return telescope_model


def searched(pose):
    return Measurement(True, Reason.NONE, 0.99, pose, TIGHT, Stage.EDGE_SEARCH)


def test_ten_degrees_a_frame_at_uneven_times_needs_no_second_search(model):
    pipeline, times = Pipeline(model, CAMERA), np.cumsum(np.random.default_rng(0).uniform(0.5, 1.3, 15))
    for index, time_s in enumerate(times):
        image, truth = turning(model, time_s, 10)
        assert is_near(pipeline.process(Frame(image, time_s), search=index == 0).measurement, truth)


def test_rounding_in_a_tracks_rotation_does_not_last(model):
    pipeline, truth = Pipeline(model, CAMERA), turning(model, 0)[1]
    pipeline.join_search(searched(Pose(truth.rotation * (1.0001, 1, 0.9999), truth.translation)), 0.0)
    for index in range(1, 7):
        found = pipeline.process(Frame(turning(model, index / 5)[0], index / 5), search=False).measurement
    assert found.valid
    assert found.pose.rotation @ found.pose.rotation.T == pytest.approx(np.eye(3), abs=1e-10)


def test_a_gap_is_coasted_with_growing_doubt_then_lost_then_found_again(model):
    pipeline, blank = tracking(model), frame_of(model, None)
    coasted = [pipeline.process(Frame(blank, time_s)) for time_s in (1.2, 1.6, 2.4)]
    assert {(each.track_state, each.measurement.valid) for each in coasted} == {(TrackState.COASTING, False)}
    assert np.all(np.diff([each.measurement.covariance.trace() for each in coasted]) > 0)
    assert errors(coasted[-1].measurement.pose, turning(model, 2.4)[1])[0] < 2
    lost = pipeline.process(Frame(blank, 6.0))
    assert (lost.track_state, lost.measurement.pose) == (TrackState.LOST, None)
    image, truth = turning(model, 20)
    assert is_near(pipeline.process(Frame(image, 6.2)).measurement, truth)


def test_a_target_that_jumps_out_of_reach_is_not_valid_until_it_has_stayed_there(model):
    pipeline, valid = tracking(model), []
    for time_s in (1.2, 1.4, 2.0, 2.6, 3.0, 3.2):
        image, truth = turning(model, 24 + time_s)
        found = pipeline.process(Frame(image, time_s)).measurement
        assert is_near(found, truth) or not found.valid
        valid.append(found.valid)
    assert valid == [False] * 4 + [True] * 2


@pytest.mark.parametrize("degrees", [25, 180])
def test_a_track_started_on_a_wrong_pose_is_not_vouched_for(model, degrees):
    pipeline, (image, truth) = Pipeline(model, CAMERA), turning(model, 0)
    pipeline.join_search(searched(spun(model, truth, degrees, truth.rotation[:, 0])), 0.0)
    answers = [pipeline.process(Frame(image, index / 5)).measurement for index in range(1, 5)]
    assert all(is_near(each, truth) for each in answers if each.valid)
    assert answers[-1].valid


@pytest.mark.parametrize("degrees", [4, 9])
def test_a_sudden_turn_after_the_first_frame_is_followed_to_its_end(model, degrees):
    pipeline = tracking(model, frames=1)
    image, truth = turning(model, 0.2, degrees / 0.2)
    assert is_near(pipeline.process(Frame(image, 0.2), search=False).measurement, truth, 0.6)


def test_a_steady_track_is_sure_of_every_frame_and_wants_no_search(model):
    pipeline = tracking(model, frames=1)
    for index in range(1, 42):
        image, truth = turning(model, index / 5)
        answer = pipeline.process(Frame(image, index / 5), search=False)
        assert is_near(answer.measurement, truth) and answer.measurement.probability > 0.97
        assert (answer.measurement.stage, answer.wants_search) == (Stage.TRACK, False)


def test_no_answer_changes_if_the_caller_writes_over_its_array_between_frames(model):
    plain, reusing, array = tracking(model), tracking(model), frame_of(model, None)
    for index in range(6, 42):
        array[:] = image = turning(model, index / 5)[0]
        expected = plain.process(Frame(image, index / 5)).measurement
        found = reusing.process(Frame(array, index / 5)).measurement
        array[:] = 0
        reusing.prepare()
        assert found.probability == expected.probability
        assert np.array_equal(found.pose.rotation, expected.pose.rotation)


def test_one_spoilt_frame_costs_no_later_pose(model):
    pipeline, image = tracking(model), turning(model, 1.2)[0].copy()
    image[::2] = np.roll(image[::2], 9, axis=1)
    image[:, :250] = 0
    pipeline.process(Frame(image, 1.2), search=False)
    for index in range(7, 10):
        image, truth = turning(model, index / 5)
        assert is_near(pipeline.process(Frame(image, index / 5), search=False).measurement, truth)


def test_light_that_fails_and_stays_poor_costs_no_pose(model):
    pipeline = tracking(model)
    for index in range(6, 16):
        image, truth = turning(model, index / 5)
        assert is_near(pipeline.process(Frame(image // 6, index / 5), search=False).measurement, truth)


def test_rivals_are_followed_until_the_frames_decide(model):
    pipeline, truth = Pipeline(model, CAMERA), turning(model, 0)[1]
    wrong = spun(model, truth, 180, truth.rotation[:, 0])
    rivals = (Rival(wrong, 0.55), Rival(truth, 0.44))
    pipeline.join_search(Measurement(False, Reason.AMBIGUOUS, 0.55, wrong, TIGHT, Stage.EDGE_SEARCH, (), rivals), 0.0)
    for index in range(1, 6):
        image, truth = turning(model, index / 5)
        found = pipeline.process(Frame(image, index / 5), search=False).measurement
        assert not found.valid or is_near(found, truth)
    assert found.valid


def test_a_stale_track_by_the_port_vouches_for_nothing_after_a_silence(model):
    port, pipeline = model.ports[0], Pipeline(model, CAMERA)
    rotation = view_rotation(port.axis)
    for time_s, metres in ((0, 1.65), (0.5, 1.6), (1, 1.55), (1.5, 1.5), (10, 1.9), (10.5, 1.95), (11, 2.0)):
        truth = Pose(rotation, np.array([0, 0, metres]) - rotation @ port.position_m)
        found = pipeline.process(Frame(frame_of(model, truth), time_s, Hints(None if time_s else truth))).measurement
        assert is_near(found, truth) or (time_s >= 10 and not found.valid)


def test_a_search_of_an_old_frame_is_carried_forward(model):
    pipeline, first = Pipeline(model, CAMERA), Frame(turning(model, 0)[0], 0.0)
    assert pipeline.process(first, search=False).wants_search
    pipeline.process(Frame(turning(model, 1)[0], 1.0), search=False)
    pipeline.join_search(pipeline.search(first), 0.0)
    image, truth = turning(model, 2)
    assert is_near(pipeline.process(Frame(image, 2.0), search=False).measurement, truth)


def test_a_late_search_does_not_replace_a_track_that_has_seen_a_later_frame(model):
    answers, blank = [], frame_of(model, None)
    for joined in (False, True):
        pipeline = tracking(model)
        pipeline.process(Frame(blank, 1.2), search=False)
        if joined:
            pipeline.join_search(searched(turning(model, 10)[1]), 0.4)
        # This frame bears the late search out, and it is the track that says that the target cannot be there.
        frames = [Frame(turning(model, 10)[0], 1.4), Frame(turning(model, 1.6)[0], 1.6)]
        answers.append([pipeline.process(frame, search=False) for frame in frames])
    for plain, late in zip(*answers, strict=True):
        assert (late.track_state, late.measurement.reason) == (plain.track_state, plain.measurement.reason)
        assert np.array_equal(late.measurement.pose.rotation, plain.measurement.pose.rotation)
    assert is_near(late.measurement, turning(model, 1.6)[1])


def test_of_two_searches_that_come_back_out_of_order_the_later_frames_stands(model):
    pipeline = Pipeline(model, CAMERA)
    for time_s in (0, 9):
        assert pipeline.process(Frame(turning(model, time_s)[0], time_s), search=False).wants_search
    for time_s in (9, 0):
        pipeline.join_search(searched(turning(model, time_s)[1]), time_s)
    image, truth = turning(model, 9.2)
    assert is_near(pipeline.process(Frame(image, 9.2), search=False).measurement, truth)


def test_a_known_turn_of_the_camera_is_not_taken_for_the_targets(model):
    pipeline, truth = Pipeline(model, CAMERA), pose_of(model)
    for index, angle in enumerate((0, 0, 0, 0.2, -0.15)):
        turn = Pose.from_rotation_vector([0, angle, 3 * angle], [0, 0, 0])
        motion = ChaserMotion(turn.rotation.T, np.zeros(3), np.zeros(3))
        frame = Frame(frame_of(model, turn @ truth, seed=index), index, motion=motion)
        assert is_near(pipeline.process(frame, search=index == 0).measurement, turn @ truth)


def test_the_signature_method_tracks_with_its_trees_on_every_frame(model):
    pipeline = Pipeline(model, CAMERA, Settings(Method.SIGNATURE))
    for index in range(5):
        image, truth = turning(model, index)
        found = pipeline.process(Frame(image, index)).measurement
        assert is_near(found, truth, 4, 0.03)
        assert (found.stage, bool(found.recognised_nodes)) == (Stage.SIGNATURE, True)


@pytest.mark.parametrize(("time_s", "cause"), [(0.4, "must run forwards"), (float("nan"), "number")])
def test_a_bad_time_is_refused_and_the_track_goes_on(model, time_s, cause):
    pipeline, (image, truth) = tracking(model), turning(model, 1.2)
    with pytest.raises(InputError, match=cause):
        pipeline.process(Frame(image, time_s))
    assert is_near(pipeline.process(Frame(image, 1.2), search=False).measurement, truth)
