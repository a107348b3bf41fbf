"""A frame that is not valid names the test that it failed."""

import math

import cv2
import numpy as np
import pytest
from scenes import CAMERA, frame_of, pose_of

from berthsight import FailedTest, Frame, Method, Pipeline
from berthsight.vision.estimator import Estimator


def test_a_valid_frame_names_no_test(telescope_model):
    found = Estimator(telescope_model, CAMERA).estimate(frame_of(telescope_model, pose_of(telescope_model)))
    assert found.valid
    assert found.failed_test is None


@pytest.mark.parametrize("method", Method)
def test_a_small_target_is_refused_with_its_size(telescope_model, method):
    image = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    image[100:116, 200:222] = 200
    failed = Estimator(telescope_model, CAMERA, method).estimate(image).failed_test
    assert (failed.name, failed.value, failed.threshold) == ("size_px", pytest.approx(math.hypot(16, 22), abs=3), 40)


def test_another_shape_falls_short_of_each_methods_threshold(telescope_model):
    image = np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    cv2.fillPoly(image, [np.array([[240, 60], [300, 290], [130, 140], [350, 140], [180, 290]])], 200)
    fit, outline = (Estimator(telescope_model, CAMERA, each).estimate(image).failed_test for each in Method)
    assert (fit.name, outline.name) == ("fit", "outline_misfit")
    assert fit.value < fit.threshold == 0.9
    assert outline.value > outline.threshold


def test_a_coasting_track_keeps_the_test_that_its_frame_failed(telescope_model):
    pipeline, pose = Pipeline(telescope_model, CAMERA), pose_of(telescope_model)
    for index in range(3):
        assert pipeline.process(Frame(frame_of(telescope_model, pose, seed=index), index / 5)).measurement.valid
    answer = pipeline.process(Frame(np.zeros((CAMERA.height, CAMERA.width), np.uint8), 0.6), search=False)
    assert (answer.track_state, answer.measurement.failed_test.name) == ("coasting", "fit")


def test_a_number_that_json_cannot_hold_is_left_out():
    assert FailedTest("looseness_rad", math.inf, np.float32(0.5)) == FailedTest("looseness_rad", None, 0.5)
