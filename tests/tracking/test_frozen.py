"""A stale picture is not valid, whatever is burnt into it."""

import cv2
import numpy as np
import pytest
from scenes import CAMERA, frame_of, is_near, pose_of, spun

from berthsight.frame import Frame
from berthsight.guidance.advice import Cause
from berthsight.guidance.settings import Plan
from berthsight.pipeline import Pipeline
from berthsight.rendering.synthetic_camera import Light, Scene, Sensor
from berthsight.settings import Settings
from berthsight.vision.measurement import Method, Reason


def with_clock(frames, index):
    return cv2.putText(frames[-1].copy(), f"12:00:{index:02d}", (170, 170), 0, 0.6, 255, 2)


def with_counter(frames, index):
    image = frames[-1].copy()
    image[0, 0] = index
    return image


def in_turn(count):
    return lambda frames, index: frames[-count + index % count]


@pytest.fixture(scope="module")
def at_rest(telescope_model):
    return [frame_of(telescope_model, pose_of(telescope_model), seed=seed) for seed in range(10)]


def after(model, frames, settings=None):
    pipeline = Pipeline(model, CAMERA, settings)
    assert all(pipeline.process(Frame(image, index)).measurement.valid for index, image in enumerate(frames))
    return pipeline


@pytest.mark.parametrize("method", Method)
@pytest.mark.parametrize("stale", [with_clock, with_counter, in_turn(2), in_turn(8)])
def test_a_flown_camera_that_freezes_is_never_valid_until_it_lives_again(telescope_model, at_rest, stale, method):
    pipeline = after(telescope_model, at_rest[:9], Settings(method, "aft"))
    answers = [pipeline.process(Frame(stale(at_rest[:9], index), 9 + index)) for index in range(45)]
    assert {(each.measurement.valid, each.measurement.reason) for each in answers} == {(False, Reason.FROZEN)}
    assert answers[4].advice.cause is Cause.STALE_POSE
    assert pipeline.process(Frame(at_rest[9], 54)).measurement.valid


def test_a_still_picture_that_nobody_flies_is_believed(telescope_model, at_rest):
    pipeline = after(telescope_model, [at_rest[0]] * 12, Settings(port="aft", plan=Plan(advisory=True)))
    assert pipeline.process(Frame(at_rest[0], 12)).state.age_s == 0


def test_a_repeated_picture_of_a_turning_target_is_not(telescope_model):
    poses = [spun(telescope_model, pose_of(telescope_model), index) for index in range(7)]
    frames = [frame_of(telescope_model, pose, seed=index) for index, pose in enumerate(poses)]
    pipeline = after(telescope_model, frames[:5])
    assert pipeline.process(Frame(frames[4], 5)).measurement.reason is Reason.FROZEN
    assert is_near(pipeline.process(Frame(frames[6], 6)).measurement, poses[6])


def test_a_quiet_sensor_at_rest_is_not_taken_for_a_frozen_one(telescope_model):
    scene = Scene(Light(fill=0.08), sensor=Sensor(noise_levels=0.3))
    frames = [frame_of(telescope_model, pose_of(telescope_model), scene, seed) for seed in range(10)]
    assert np.mean(frames[0] == frames[1]) > 0.5
    after(telescope_model, frames, Settings(port="aft"))
