"""An approach to a craft that is not quite its mesh. Landmarks hold a right pose, and never a wrong one."""

from dataclasses import replace

import numpy as np
import pytest
from built import approach_frame, built, stated
from scenes import CAMERA

from berthsight import Pipeline


@pytest.fixture
def model(telescope_model):
    return stated(telescope_model)


@pytest.fixture
def lens(telescope_model):
    return built(telescope_model)


def test_no_answer_changes_with_prepare_or_if_the_caller_writes_over_its_array(model, lens):
    plain, reusing, prepared = (Pipeline(model, CAMERA) for _ in range(3))
    arrays = np.zeros((2, CAMERA.height, CAMERA.width), np.uint8)
    for second in range(24):
        frame = approach_frame(lens, model, second)
        expected, arrays[:] = plain.process(frame).measurement, frame.image
        for pipeline, array in zip((reusing, prepared), arrays, strict=True):
            found = pipeline.process(replace(frame, image=array)).measurement
            array[:] = 0
            assert found.probability == expected.probability
            assert np.array_equal(found.pose.rotation, expected.pose.rotation)
            assert np.array_equal(found.covariance, expected.covariance)
            assert np.array_equal(found.landmarks_px, expected.landmarks_px)
        prepared.prepare()
    assert found.landmarks_px is not None
