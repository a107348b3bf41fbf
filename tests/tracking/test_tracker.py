"""Track keeping on synthetic frames of the telescope."""

import numpy as np
import pytest
from scenes import CAMERA, errors, frame_of, is_near, pose_of, spun

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import view_rotation
from berthsight.tracking import drift
from berthsight.tracking.tracker import Tracker, TrackState
from berthsight.vision.measurement import Hints, Measurement, Method, Reason, Rival, Stage
from berthsight.vision.search.cascade import better_nearby
from berthsight.vision.verification.verifier import Verifier

TIGHT = 1e-5 * np.eye(6)


@pytest.fixture
def model(telescope_model):
    return telescope_model


def turning(model, time_s, rate_deg_s=6):
    truth = spun(model, pose_of(model), rate_deg_s * time_s)
    return frame_of(model, truth, seed=round(100 * time_s)), truth


def running(model, frames=6):
    tracker = Tracker(model, CAMERA)
    for index in range(frames):
        assert tracker.step(turning(model, index / 5)[0], index / 5).state is TrackState.TRACKING
    return tracker


def test_ten_degrees_a_frame_at_uneven_times_needs_no_second_search(model):
    tracker, times = Tracker(model, CAMERA), np.cumsum(np.random.default_rng(0).uniform(0.5, 1.3, 15))
    for index, time_s in enumerate(times):
        image, truth = turning(model, time_s, 10)
        assert is_near(tracker.step(image, time_s, search=index == 0).measurement, truth)


def test_rounding_in_a_tracks_rotation_does_not_last(model):
    tracker, truth = Tracker(model, CAMERA), turning(model, 0)[1]
    bent = Pose(truth.rotation * (1.0001, 1, 0.9999), truth.translation)
    tracker.join_search(Measurement(True, Reason.NONE, 0.99, bent, TIGHT, Stage.EDGE_SEARCH), 0.0)
    for index in range(1, 7):
        found = tracker.step(turning(model, index / 5)[0], index / 5, search=False).measurement
    assert found.valid
    assert found.pose.rotation @ found.pose.rotation.T == pytest.approx(np.eye(3), abs=1e-10)


def test_a_gap_is_coasted_with_growing_doubt_then_lost_then_found_again(model):
    tracker, blank = running(model), frame_of(model, None)
    coasted = [tracker.step(blank, time_s) for time_s in (1.2, 1.6, 2.4)]
    assert {(each.state, each.measurement.valid) for each in coasted} == {(TrackState.COASTING, False)}
    assert np.all(np.diff([each.measurement.covariance.trace() for each in coasted]) > 0)
    assert errors(coasted[-1].measurement.pose, turning(model, 2.4)[1])[0] < 2
    lost = tracker.step(blank, 6.0)
    assert (lost.state, lost.measurement.pose) == (TrackState.LOST, None)
    image, truth = turning(model, 20)
    assert is_near(tracker.step(image, 6.2).measurement, truth)


def test_a_target_that_jumps_is_never_valid_at_the_old_pose_nor_followed_in_silence(model):
    tracker = running(model)
    image, truth = turning(model, 25)
    assert not tracker.step(image, 1.2).measurement.valid
    assert is_near(tracker.step(image, 1.4).measurement, truth)


@pytest.mark.parametrize("degrees", [25, 180])
def test_a_track_started_on_a_wrong_pose_is_not_vouched_for(model, degrees):
    tracker, (image, truth) = Tracker(model, CAMERA), turning(model, 0)
    wrong = spun(model, truth, degrees, truth.rotation[:, 0])
    tracker.join_search(Measurement(True, Reason.NONE, 0.99, wrong, TIGHT, Stage.EDGE_SEARCH), 0.0)
    answers = [tracker.step(image, index / 5).measurement for index in range(1, 5)]
    assert all(is_near(each, truth) for each in answers if each.valid)
    assert answers[-1].valid


@pytest.mark.parametrize("degrees", [4, 9])
def test_a_sudden_turn_after_the_first_frame_is_followed_to_its_end(model, degrees):
    tracker = running(model, frames=1)
    image, truth = turning(model, 0.2, degrees / 0.2)
    assert is_near(tracker.step(image, 0.2, search=False).measurement, truth, 0.6)


def test_a_steady_track_never_looks_round(model, monkeypatch):
    tracker = running(model, frames=1)
    monkeypatch.delattr(Verifier, "add_around")
    for index in range(1, 30):
        image, truth = turning(model, index / 5)
        assert is_near(tracker.step(image, index / 5, search=False).measurement, truth)


def test_a_probe_made_between_frames_sees_its_own_frame_though_the_callers_array_is_reused(model, monkeypatch):
    tracker, array, probed, between = running(model), frame_of(model, None), [], 0

    def watched(model, sight, *more):
        probed.append(sight.pyramid[0].image.copy())
        return better_nearby(model, sight, *more)

    monkeypatch.setattr(drift, "better_nearby", watched)
    for index in range(6, 32):
        array[:] = image = turning(model, index / 5)[0]
        tracker.step(array, index / 5)
        array[:] = 0
        probed.clear()
        tracker.prepare()
        assert all(np.array_equal(each, image) for each in probed)
        between += len(probed)
    assert between


def verified_frames(model, monkeypatch, frames, doubted=()):
    """A steady track's answers, and the frames that were verified before their answers and after them."""
    tracker, verify, answers, verified = running(model), Verifier.verify, [], {"before": set(), "after": set()}

    def watched(*given):
        verified[when].add(index)
        return None if index in doubted else verify(*given)

    monkeypatch.setattr(Verifier, "verify", watched)
    for index in range(6, frames):
        when = "before"
        answers.append(tracker.step(turning(model, index / 5)[0], index / 5, search=False).measurement)
        when = "after"
        tracker.prepare()
    return answers, sorted(verified["before"]), sorted(verified["after"])


def test_a_steady_track_is_verified_at_least_every_twelfth_frame_and_after_its_answers(model, monkeypatch):
    answers, before, after = verified_frames(model, monkeypatch, 42)
    assert all(each.valid for each in answers)
    assert len(after) >= 3 and not before
    assert max(np.diff([1, *after, 42])) <= 12


def test_no_frame_after_a_failed_review_is_valid_unless_it_is_verified_itself(model, monkeypatch):
    answers, before, after = verified_frames(model, monkeypatch, 16, doubted=range(16))
    assert after[0] + 1 == before[0] <= 14
    assert not any(each.valid for each in answers[before[0] - 6 :])


def test_a_failed_review_that_the_next_frame_does_not_bear_out_costs_no_pose(model, monkeypatch):
    with monkeypatch.context() as patch:
        first = verified_frames(model, patch, 16)[2][0]
    answers, before, _ = verified_frames(model, monkeypatch, 16, doubted=[first])
    assert before == [first + 1]
    assert all(each.valid for each in answers)


def looks_all_round(monkeypatch):
    looks, add_around = [], Verifier.add_around
    monkeypatch.setattr(Verifier, "add_around", lambda *given: (looks.append(given), add_around(*given))[1])
    return looks


def test_a_failed_review_has_the_next_frame_searched_all_round(model, monkeypatch):
    with monkeypatch.context() as patch:
        first = verified_frames(model, patch, 16)[2][0]
    looks = looks_all_round(monkeypatch)
    verified_frames(model, monkeypatch, 16, doubted=[first])
    assert len(looks) == 1


def test_support_that_has_faded_is_taken_as_usual_only_after_a_look_all_round(model, monkeypatch):
    tracker = running(model)
    health, looks = tracker._running.tracks[0].drift, looks_all_round(monkeypatch)
    health.usual_support = before = 2 * health.last_support
    for index in range(6, 10):
        image, truth = turning(model, index / 5)
        assert is_near(tracker.step(image, index / 5, search=False).measurement, truth)
    assert len(looks) == 1
    assert health.usual_support < 0.7 * before


def test_rivals_are_followed_until_the_frames_decide(model):
    tracker, truth = Tracker(model, CAMERA), turning(model, 0)[1]
    wrong = spun(model, truth, 180, truth.rotation[:, 0])
    rivals = (Rival(wrong, 0.55), Rival(truth, 0.44))
    tracker.join_search(Measurement(False, Reason.AMBIGUOUS, 0.55, wrong, TIGHT, Stage.EDGE_SEARCH, (), rivals), 0.0)
    for index in range(1, 6):
        image, truth = turning(model, index / 5)
        found = tracker.step(image, index / 5, search=False).measurement
        assert not found.valid or is_near(found, truth)
    assert found.valid


def test_a_stale_track_by_the_port_vouches_for_nothing_after_a_silence(model):
    port, tracker = model.ports[0], Tracker(model, CAMERA)
    rotation = view_rotation(port.axis)
    for time_s, metres in ((0, 1.65), (0.5, 1.6), (1, 1.55), (1.5, 1.5), (10, 1.9), (10.5, 1.95), (11, 2.0)):
        truth = Pose(rotation, np.array([0, 0, metres]) - rotation @ port.position_m)
        found = tracker.step(frame_of(model, truth), time_s, None if time_s else Hints(truth)).measurement
        assert is_near(found, truth) or (time_s >= 10 and not found.valid)


def test_a_search_of_an_old_frame_is_carried_forward(model):
    tracker, (first, _) = Tracker(model, CAMERA), turning(model, 0)
    assert tracker.step(first, 0.0, search=False).wants_search
    tracker.step(turning(model, 1)[0], 1.0, search=False)
    tracker.join_search(tracker.estimator.estimate(first), 0.0)
    image, truth = turning(model, 2)
    assert is_near(tracker.step(image, 2.0, search=False).measurement, truth)


def test_a_known_turn_of_the_camera_is_not_taken_for_the_targets(model):
    tracker, truth = Tracker(model, CAMERA), pose_of(model)
    for index, angle in enumerate((0, 0, 0, 0.2, -0.15)):
        turn = Pose.from_rotation_vector([0, angle, 3 * angle], [0, 0, 0])
        tracked = tracker.step(frame_of(model, turn @ truth, seed=index), index, None, turn.rotation.T, index == 0)
        assert is_near(tracked.measurement, turn @ truth)


def test_the_signature_method_tracks_with_its_trees_on_every_frame(model):
    tracker = Tracker(model, CAMERA, Method.SIGNATURE)
    for index in range(5):
        image, truth = turning(model, index)
        found = tracker.step(image, index).measurement
        assert is_near(found, truth, 4, 0.03)
        assert (found.stage, bool(found.recognised_nodes)) == (Stage.SIGNATURE, True)


@pytest.mark.parametrize(("time_s", "cause"), [(0.4, "backwards"), (float("nan"), "number")])
def test_a_bad_time_is_refused_and_the_track_goes_on(model, time_s, cause):
    tracker, (image, truth) = running(model), turning(model, 1.2)
    with pytest.raises(InputError, match=cause):
        tracker.step(image, time_s)
    assert is_near(tracker.step(image, 1.2, search=False).measurement, truth)
