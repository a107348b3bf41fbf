"""What makes a track slip: blur, another craft, a hidden part. Each frame is right, or else it is not valid."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scenes import CAMERA, LIT, OVER_EARTH, frame_of, is_near, nees, pose_of, spun, streaked, tracking, turning

from berthsight import Frame, Hints, Pipeline, Pose
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.raster import rasterise
from berthsight.rendering.synthetic_camera import Sensor
from berthsight.vision.smear import without_smear


@pytest.fixture
def model(telescope_model):
    return telescope_model


def odds_against(found):
    return 1 / found.probability - 1


@pytest.mark.parametrize(("length_px", "degrees"), [(12, 0), (16, 55), (20, 110)])
def test_a_streaked_tumble_is_followed_with_a_covariance_that_covers_its_errors(model, length_px, degrees):
    pipeline, valid = tracking(model), []
    for index in range(6, 26):
        truth = turning(model, index / 5)[1]
        found = pipeline.process(Frame(streaked(model, truth, length_px, degrees, index), index / 5), False).measurement
        valid += [(found, truth)] * found.valid
    assert len(valid) >= 15 and all(is_near(found, truth, 5, 0.05) for found, truth in valid)
    assert np.mean([nees(*each) for each in valid]) < 3


@pytest.mark.parametrize(("length_px", "degrees"), [(12, 0), (16, 55), (20, 110)])
def test_a_streaks_length_and_direction_are_measured_and_a_search_sees_through_it(model, length_px, degrees):
    image = streaked(model, truth := pose_of(model), length_px, degrees)
    x, y = without_smear(Pyramid(image, CAMERA)).undone_streak_px
    assert math.hypot(x, y) == pytest.approx(length_px, abs=1)
    assert abs(math.remainder(math.degrees(math.atan2(y, x)) - degrees, 180)) < 4
    assert is_near(Pipeline(model, CAMERA).search(Frame(image, 0.0)), truth, 3, 0.03)


@pytest.mark.parametrize("scene", [LIT, OVER_EARTH, replace(LIT, sensor=Sensor(blur_px=2.5))])
def test_a_frame_with_no_streak_is_left_exactly_as_it_is(model, scene):
    for seed, turn in enumerate(np.random.default_rng(0).normal(size=(8, 3))):
        image = frame_of(model, pose_of(model, turn), scene, seed)
        assert np.array_equal(without_smear(Pyramid(image, CAMERA))[0].image, image)


def test_fittings_beside_their_own_shadows_are_not_taken_for_a_streak():
    rng, fittings = np.random.default_rng(0), np.zeros((480, 640), np.float32)
    for x, y in rng.integers((60, 60), (580, 420), (60, 2)):
        fittings[y : y + 15, x : x + 15] = 1
    light = cv2.GaussianBlur(0.4 + 0.35 * fittings - 0.3 * np.roll(fittings, (8, 23), (0, 1)), (0, 0), 0.6, sigmaY=1.5)
    image = rng.normal(255 * light ** (1 / 2.2), 1).astype(np.uint8)
    assert np.array_equal(without_smear(Pyramid(image, CAMERA))[0].image, image)


@pytest.mark.parametrize("tracked", [True, False])
def test_defocus_widens_the_covariance_enough(model, tracked):
    truth, found = turning(model, 1.2)[1], []
    for blur_px in (0.6, 1.8):
        frame = Frame(frame_of(model, truth, replace(LIT, sensor=Sensor(blur_px=blur_px))), 1.2)
        found.append((tracking(model) if tracked else Pipeline(model, CAMERA)).process(frame).measurement)
    sharp, soft = found
    assert is_near(soft, truth, 3, 0.03) and nees(soft, truth) < 3
    assert (soft.covariance.diagonal() > 4 * sharp.covariance.diagonal()).all()


@pytest.mark.parametrize("turned_deg", [0, 40])
def test_a_second_craft_that_crosses_in_front_does_not_take_the_track(model, turned_deg):
    pipeline = tracking(model)
    for index, aside in enumerate(np.linspace(-0.55, 0.55, 23), 6):
        image, truth = turning(model, index / 5)
        turned = spun(model, truth, turned_deg).rotation
        other = Pose(turned, np.array([aside, -0.03, 1]) * 3 * model.mesh.radius - turned @ model.mesh.centre)
        image = np.where(rasterise(model.mesh, CAMERA, other).mask, frame_of(model, other, seed=index), image)
        found = pipeline.process(Frame(image, index / 5), search=index % 2 == 0).measurement
        assert is_near(found, truth, 5, 0.05) or not found.valid
    assert found.valid


def test_a_second_craft_that_passes_exactly_over_the_target_does_not_carry_the_track_off(model):
    pipeline = tracking(model)
    for index, aside_rad in enumerate(np.linspace(-0.3, 0.3, 41), 6):
        image, truth = turning(model, index / 5)
        other = Pose.from_rotation_vector(np.array([0, aside_rad, 0]), np.zeros(3)) @ spun(model, truth, 3)
        image = np.where(rasterise(model.mesh, CAMERA, other).mask, frame_of(model, other, seed=index), image)
        found = pipeline.process(Frame(image, index / 5), search=index % 4 == 0).measurement
        assert is_near(found, truth, 5, 0.05) or not found.valid
    assert found.valid


def test_a_second_craft_is_not_taken_for_a_target_that_has_gone_dark(model):
    pipeline = tracking(model, frames=20)
    for time_s in (4, 4.2, 5, 6, 7):
        other = spun(model, pose_of(model, aside=(0.2, 0.1)), -6 * time_s)
        assert not pipeline.process(Frame(frame_of(model, other, seed=round(5 * time_s)), time_s)).measurement.valid
    image, truth = turning(model, 7.2)
    assert is_near(pipeline.process(Frame(image, 7.2)).measurement, truth)


@pytest.mark.parametrize(("degrees", "axis"), [(7, 0), (7, 1), (7, 2), (14, 0), (25, 1), (180, 0)])
def test_a_slip_is_caught_in_its_first_frame_and_mended(model, degrees, axis):
    """The target is turned under the track, about one of its own axes, which leaves the track that far from it."""
    pipeline = tracking(model)
    for time_s in (1.2, 1.4, 2.2, 3.0, 3.2):
        truth = turning(model, time_s)[1]
        truth = spun(model, truth, degrees, truth.rotation[:, axis])
        found = pipeline.process(Frame(frame_of(model, truth, seed=round(5 * time_s)), time_s)).measurement
        assert is_near(found, truth) or not found.valid
    assert found.valid


def test_risk_grows_alike_at_one_and_at_thirty_frames_a_second(model):
    odds = []
    for rate in (1, 30):
        pipeline = Pipeline(model, CAMERA)
        frames = [Frame(turning(model, index / rate, 1)[0], index / rate) for index in range(5 * rate + 1)]
        odds.append([odds_against(pipeline.process(frame).measurement) for frame in frames][::rate])
    slow, fast = np.array(odds)[:, 2:]
    assert slow[-1] > 1.5 * slow[0] and fast == pytest.approx(slow, rel=0.3)


def behind_a_wall(model, first_column, frames):
    """The odds against each frame's pose, with the columns to the left masked. The craft's middle is at 260."""
    shown = np.broadcast_to(np.arange(CAMERA.width) >= first_column, (CAMERA.height, CAMERA.width))
    pipeline, odds = Pipeline(model, CAMERA.masked(shown)), []
    for index in range(frames):
        image, truth = turning(model, index / 5)
        found = pipeline.process(Frame(image, index / 5, Hints(None if index else truth)), index == 0).measurement
        assert is_near(found, truth, 3, 0.03)
        odds.append(odds_against(found))
    return np.array(odds)


def test_the_more_of_a_craft_is_hidden_the_less_sure_is_a_search(model):
    whole, most, half = (behind_a_wall(model, column, 1)[0] for column in (0, 200, 250))
    assert half > 10 * most > 100 * whole


def test_a_track_of_half_a_craft_is_less_sure_in_every_frame(model):
    assert (behind_a_wall(model, 250, 12) > 1.5 * behind_a_wall(model, 0, 12)).all()


def test_hiding_part_of_a_tracked_craft_lowers_the_probability(model):
    """No mask says that anything is hidden."""
    (image, truth), odds = turning(model, 1.2), []
    for first_column in (0, 220, 250):
        hidden = np.where(np.arange(CAMERA.width) < first_column, frame_of(model, None), image)
        found = tracking(model).process(Frame(hidden, 1.2), search=False).measurement
        assert is_near(found, truth, 3, 0.03)
        odds.append(odds_against(found))
    assert odds[0] < odds[1] < odds[2] and odds[2] > 3 * odds[0]
