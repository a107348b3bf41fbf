"""Masked pixels count neither for nor against a pose, however the mask arrives."""

import pickle

import cv2
import numpy as np
import pytest
from scenes import CAMERA, frame_of, is_near, pose_of, spun

from berthsight.errors import InputError
from berthsight.fitting.pyramid import Pyramid
from berthsight.frame import Frame
from berthsight.geometry.mask import Mask
from berthsight.pipeline import Pipeline
from berthsight.service.v1 import geometry_pb2
from berthsight.service.wire import conversion
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Method, Reason

SHAPE = (CAMERA.height, CAMERA.width)
ROWS, COLUMNS = np.indices(SHAPE)
# A cross-hair through the target, and a caption beside it.
OVERLAY = (ROWS != 170) & (COLUMNS != 250) & ((ROWS > 30) | (COLUMNS > 140))
PROBE = (ROWS < 190) | (abs(COLUMNS - 250) > 25)


def covered(image, shown, seed):
    """With blotches on the masked pixels and on those next to them."""
    blotches = cv2.resize(np.random.default_rng(seed).integers(0, 256, (45, 60), np.uint8), SHAPE[::-1])
    return np.where(cv2.erode(shown.view(np.uint8), np.ones((5, 5))), image, blotches)


@pytest.mark.parametrize(("method", "shown"), [(Method.AUTO, OVERLAY & PROBE), (Method.SIGNATURE, OVERLAY)])
def test_what_lies_under_the_mask_or_its_border_changes_nothing(telescope_model, method, shown):
    truth, estimator = pose_of(telescope_model), Estimator(telescope_model, CAMERA.masked(shown), method)
    one, other = (estimator.estimate(covered(frame_of(telescope_model, truth), shown, seed)) for seed in (0, 1))
    assert is_near(one, truth, 3, 0.03)
    assert np.array_equal(one.pose.rotation, other.pose.rotation)
    assert one.probability == other.probability


def test_an_outline_that_runs_behind_the_mask_is_cut_off(telescope_model):
    image = covered(frame_of(telescope_model, pose_of(telescope_model)), PROBE, 0)
    found = Estimator(telescope_model, CAMERA.masked(PROBE), Method.SIGNATURE).estimate(image)
    assert found.reason is Reason.CUT_OFF


def test_a_target_is_tracked_behind_a_masked_probe(telescope_model):
    pipeline = Pipeline(telescope_model, CAMERA.masked(PROBE))
    for index in range(15):
        truth = spun(telescope_model, pose_of(telescope_model), 1.2 * index)
        image = covered(frame_of(telescope_model, truth, seed=index), PROBE, index)
        assert is_near(pipeline.process(Frame(image, index / 5)).measurement, truth)


def test_a_target_wholly_behind_the_mask_is_not_found(telescope_model):
    image = frame_of(telescope_model, pose_of(telescope_model))
    for shown in (COLUMNS < 40, COLUMNS == 7):
        assert not Estimator(telescope_model, CAMERA.masked(shown)).estimate(image).valid


def test_each_level_knows_how_far_its_pixels_are_from_the_mask():
    pyramid = Pyramid(np.zeros(SHAPE, np.uint8), CAMERA.masked(COLUMNS >= 98))
    assert pyramid[0].clearance[50, 98:104].tolist() == [0, 0, 1, 2, 3, 4]
    assert pyramid[2].clearance[50, 48:53].tolist() == [0, 0, 1, 2, 3]
    assert Pyramid(np.zeros(SHAPE, np.uint8), CAMERA)[2].clearance.size == 0


def test_a_masked_camera_is_the_same_after_the_wire_and_after_pickling():
    camera = CAMERA.masked(255 * np.dstack([PROBE] * 3).astype(np.uint8))
    assert (
        conversion.decode(conversion.encode(geometry_pb2.Camera, camera))
        == camera
        == pickle.loads(pickle.dumps(camera))
    )
    assert CAMERA != camera != CAMERA.masked(OVERLAY)
    assert camera.scaled(0.5).mask == Mask(cv2.dilate(PROBE.view(np.uint8), np.ones((2, 2)))[1::2, 1::2])


@pytest.mark.parametrize(
    ("image", "cause"),
    [(np.ones((10, 20)), "the mask is 20x10"), (np.zeros(SHAPE), "all black"), ("mask.png", "read_image")],
)
def test_a_bad_mask_is_refused_with_its_cause(image, cause):
    with pytest.raises(InputError, match=cause):
        CAMERA.masked(image)


def test_a_mask_on_the_wire_that_is_no_png_names_its_field():
    message = conversion.encode(geometry_pb2.Camera, CAMERA)
    message.mask.png = b"not a picture"
    with pytest.raises(InputError, match="mask: it is not an image"):
        conversion.decode(message)
