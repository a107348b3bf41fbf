import cv2
import numpy as np
import pytest
from scenes import CAMERA, OVER_EARTH, frame_of, is_near, pose_of

from berthsight.fitting.pyramid import read_only
from berthsight.vision.estimator import Estimator
from berthsight.vision.hot_pixels import without_hot_pixels
from berthsight.vision.measurement import Stage

SPOTS = {
    "single": [[1]],
    "pair": [[1, 1]],
    "square": [[1, 1], [1, 1]],
    "demosaiced": np.outer([1, 2, 1], [1, 2, 1]) / 4,
}


def with_spots(image, spot, count):
    random, hot = np.random.default_rng(0), np.zeros(image.shape, np.float32)
    hot.flat[random.integers(0, hot.size, count)] = random.uniform(60, 255, count)
    return read_only(np.minimum(image + cv2.filter2D(hot, -1, np.float32(spot)), 255).astype(np.uint8))


@pytest.mark.parametrize("spot", SPOTS)
def test_spots_go_and_thin_lines_and_edges_stay(spot):
    clean = np.random.default_rng(1).integers(8, 14, (240, 320), dtype=np.uint8)
    clean[60:120, 50:150] += 90
    boom = cv2.line(np.zeros_like(clean), (170, 40), (290, 100), 100) > 0
    clean[boom] = 110
    spotted = with_spots(clean, SPOTS[spot], 300)
    before, after = (np.abs(each.astype(int) - clean) > 30 for each in (spotted, without_hot_pixels(spotted)))
    assert after.sum() < 0.2 * before.sum()
    # A sharp corner cannot be told from a spot on an edge, and loses three pixels.
    assert (after & ~before).sum() <= 4 * 3 and (without_hot_pixels(spotted)[boom] > 80).mean() > 0.9


def test_a_frame_with_a_few_glints_is_left_as_it_is(telescope_model):
    frame = with_spots(frame_of(telescope_model, pose_of(telescope_model), OVER_EARTH), [[1]], 10)
    assert without_hot_pixels(frame) is frame


def test_a_target_among_hot_pixels_is_found_from_its_outline_as_if_there_were_none(telescope_model):
    pose, estimator = pose_of(telescope_model), Estimator(telescope_model, CAMERA)
    clean = frame_of(telescope_model, pose)
    found = estimator.estimate(with_spots(clean, SPOTS["square"], 1000))
    assert is_near(found, pose) and found.stage is estimator.estimate(clean).stage is Stage.SIGNATURE
