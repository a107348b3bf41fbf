"""By the port, where no search can find the target unaided and a wrong pose costs the most."""

import numpy as np
import pytest
from scenes import CAMERA, frame_of, is_near, pose_of, spun

from berthsight.frame import Frame
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import view_rotation
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Pipeline
from berthsight.tracking.tracker import TrackState
from berthsight.vision.measurement import Hints, Stage


@pytest.fixture
def model(telescope_model):
    return telescope_model


def by_port(model, metres, aside_m=0.0):
    port = model.ports[0]
    rotation = view_rotation(port.axis)
    return Pose(rotation, np.array([aside_m, 0, metres]) - rotation @ port.position_m)


def coasting(burn_m_s=(0, 0, 0)):
    return ChaserMotion(np.eye(3), np.zeros(3), np.array(burn_m_s, float))


def closing(model, aided=True):
    """A pipeline that has flown for eight seconds at 5 cm/s, to 1.65 m."""
    pipeline = Pipeline(model, CAMERA)
    for second in range(8):
        truth = by_port(model, 2 - 0.05 * second)
        hints = Hints(None if second else truth)
        frame = Frame(frame_of(model, truth, seed=second), second, hints, coasting() if aided else None)
        assert is_near(pipeline.process(frame).measurement, truth)
    return pipeline


@pytest.mark.parametrize(("aided", "search"), [(True, True), (True, False), (False, True)])
def test_the_first_lit_frame_after_darkness_is_valid(model, aided, search):
    pipeline, dark = closing(model, aided), frame_of(model, None)
    for second in range(8, 14):
        answer = pipeline.process(Frame(dark, second, motion=coasting() if aided else None), False)
    assert answer.track_state is TrackState.LOST
    for second in (14, 15, 16):
        truth = by_port(model, 2 - 0.05 * second)
        frame = Frame(frame_of(model, truth, seed=second), second, motion=coasting() if aided else None)
        assert is_near(pipeline.process(frame, search).measurement, truth)


def test_a_prediction_that_has_grown_too_loose_is_not_used(model):
    pipeline, truth = closing(model), by_port(model, 1.6)
    pipeline.process(Frame(frame_of(model, None), 8, motion=coasting((0, 0, -0.05))), False)
    for second in (9, 10, 11):
        pipeline.process(Frame(frame_of(model, None), second, motion=coasting()), False)
    assert not pipeline.process(Frame(frame_of(model, truth), 900, motion=coasting()), False).measurement.valid


def test_a_reported_burn_is_followed_and_a_jump_that_none_explains_is_refused(model):
    # A burn is taken to be spread over the second before its frame.
    truth = by_port(model, 1.6, -0.3)
    frame = Frame(frame_of(model, truth), 8, motion=coasting((0.6, 0, 0)))
    assert is_near(closing(model).process(frame).measurement, truth)
    rolled = spun(model, by_port(model, 1.6), 7, (0, 0, 1))
    assert not closing(model).process(Frame(frame_of(model, rolled), 8, motion=coasting())).measurement.valid
    assert is_near(closing(model, aided=False).process(Frame(frame_of(model, rolled), 8)).measurement, rolled)


def test_a_roll_too_sudden_for_an_unreported_turn_is_believed_only_once_it_has_lasted(model):
    pipeline, found = closing(model, aided=False), []
    for second in (8, 9, 10):
        rolled = spun(model, by_port(model, 2 - 0.05 * second), 11, (0, 0, 1))
        found.append(pipeline.process(Frame(frame_of(model, rolled, seed=second), second)).measurement)
    assert not found[0].valid and is_near(found[-1], rolled)


def test_a_search_in_the_background_starts_from_where_the_track_expected_the_target(model):
    pipeline, rolled = closing(model, aided=False), spun(model, by_port(model, 1.6), 11, (0, 0, 1))
    frame = Frame(frame_of(model, rolled), 8)
    assert pipeline.process(frame, search=False).wants_search
    assert is_near(pipeline.search(frame), rolled)
    assert not Pipeline(model, CAMERA).search(frame).valid


def test_a_tracked_pose_is_the_frames_own_fit_and_owes_nothing_to_a_smooth_past(model):
    pipeline, still = Pipeline(model, CAMERA), pose_of(model)
    for index in range(14):
        before = pipeline.process(Frame(frame_of(model, still, seed=index), index / 5)).measurement
    moved = Pose(still.rotation, still.translation + np.array([0.002, 0, 0]))
    found = pipeline.process(Frame(frame_of(model, moved, seed=13), 2.8)).measurement
    assert found.stage is Stage.TRACK
    assert found.pose.translation[0] - before.pose.translation[0] == pytest.approx(0.002, rel=0.3)
