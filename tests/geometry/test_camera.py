"""Lenses against OpenCV."""

import cv2
import numpy as np
import pytest

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

POINTS = np.random.default_rng(0).uniform((-1.5, -1, 4), (1.5, 1, 6), (200, 3))
LENSES = [
    ((), "pinhole"),
    ((-0.22, 0.51, -7e-4, -2e-4, -0.13), "pinhole"),
    ((0.4, -0.1, 1e-3, 2e-3, 0.02, 0.6, 0.03, 0.01, 1e-3, -2e-3, 3e-3, 1e-3), "pinhole"),
    ((0.03, -0.01, 0.004, -0.001), "fisheye"),
]


@pytest.mark.parametrize(("distortion", "lens"), LENSES)
def test_projection_agrees_with_opencv_and_unprojection_undoes_it(distortion, lens):
    camera, still = Camera(640, 480, 700, 690, 321.5, 238, distortion, lens), np.zeros(3)
    project = cv2.fisheye.projectPoints if lens == "fisheye" else cv2.projectPoints
    expected = project(POINTS[:, None], still, still, camera.matrix, np.array(distortion or (0.0,) * 4))[0][:, 0]
    assert np.allclose(camera.project(POINTS), expected, atol=1e-6)
    assert np.allclose(camera.unproject(expected), POINTS / POINTS[:, 2:], atol=1e-7)


def test_points_behind_the_camera_or_where_the_lens_folds_back_have_no_pixel():
    # With k1 = -0.3 the polynomial would put a slope of 1.8 back near the middle of the image.
    camera = Camera(640, 480, 700, 700, 320, 240, (-0.3, 0, 0, 0))
    assert np.isnan(camera.project(np.array([[0, 0, -1.0], [1.8, 0, 1]]))).all()


def test_a_resized_camera_keeps_the_images_corner_in_place():
    camera = Camera(640, 480, 700, 700, 300, 250)
    corner = camera.unproject(np.array([-0.5, -0.5]))
    assert np.allclose(camera.scaled(0.25).project(corner), -0.5)


def test_a_focal_length_in_metres_is_refused():
    with pytest.raises(InputError, match="must be in pixels"):
        Camera.centred(1920, 1200, 0.0175)
