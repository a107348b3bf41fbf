"""A fisheye of about 200 degrees. Its frames are an aimed pinhole's, bent by the lens's own formula."""

import math
from dataclasses import replace

import cv2
import numpy as np
import pytest
from scenes import frame_of, is_near, nees, pose_of, spun
from scipy.spatial.transform import Rotation

from berthsight import Camera, Frame, Hints, Pipeline, Pose, Uncertainty
from berthsight.geometry.rim import rim_views
from berthsight.navigation.uncertainty import with_lens_error
from berthsight.vision.estimator import Estimator

FISHEYE = Camera(960, 960, 280, 281, 481, 478, (-0.01, 0.001, 0, 0), "fisheye")
AIMED = Camera.centred(480, 480, 520)


def rays_of(camera):
    across, down = np.meshgrid((np.arange(960) - camera.cx) / camera.fx, (np.arange(960) - camera.cy) / camera.fy)
    angles, radii = np.linspace(0, 2.6, 2000), np.maximum(np.hypot(across, down), 1e-9)
    angle = np.interp(radii, angles - 0.01 * angles**3 + 0.001 * angles**5, angles)
    return np.dstack((np.sin(angle) * across / radii, np.sin(angle) * down / radii, np.cos(angle))).astype(np.float32)


RAYS = rays_of(FISHEYE)


def scene(model, off_axis_deg, azimuth_deg, spin_deg=0):
    turn = Rotation.from_euler("ZYZ", [azimuth_deg, off_axis_deg, -azimuth_deg], degrees=True).as_matrix()
    aimed = spun(model, pose_of(model, radii=3.6, aside=(0, 0)), spin_deg)
    picture, rays = cv2.GaussianBlur(frame_of(model, aimed, camera=AIMED), (0, 0), 0.6), RAYS @ np.float32(turn)
    places = 520 * rays[..., :2] / np.maximum(rays[..., 2:], 1e-3) + np.float32(239.5)
    sky = int(np.median(picture))
    return cv2.remap(picture, places, None, cv2.INTER_LINEAR, borderValue=sky), Pose(turn, np.zeros(3)) @ aimed


@pytest.mark.parametrize(("off_axis_deg", "azimuth_deg"), [(30, 10), (76, 150), (90, 225), (100, 48)])
def test_a_target_is_found_out_to_the_rim(telescope_model, off_axis_deg, azimuth_deg):
    image, truth = scene(telescope_model, off_axis_deg, azimuth_deg)
    found = Estimator(telescope_model, FISHEYE).estimate(image)
    assert is_near(found, truth, 2.5, 0.025) and nees(found, truth) < 6


def test_hints_and_masks_hold_on_the_rim(telescope_model):
    (image, truth), estimator = scene(telescope_model, 90, 225), Estimator(telescope_model, FISHEYE)
    for hints in (Hints(prior=spun(telescope_model, truth, 8)), Hints(region=(120, 120, 100, 100))):
        assert is_near(estimator.estimate(image, hints), truth, 2.5, 0.025)
    masked = FISHEYE.masked(np.add.outer(np.arange(960), np.arange(960)) > 700)
    assert not Estimator(telescope_model, masked).estimate(image).valid


def test_a_wrong_focal_length_on_the_rim_is_covered_by_its_stated_deviation(telescope_model):
    (image, truth), wrong = scene(telescope_model, 90, 225), replace(FISHEYE, fx=280 * 1.02, fy=281 * 1.02)
    found = Estimator(telescope_model, wrong).estimate(image)
    assert nees(found, truth) > 20 and nees(with_lens_error(found, wrong, Uncertainty(0.02)), truth) < 4


@pytest.mark.parametrize("inline", [True, False])
def test_a_track_goes_from_the_rim_to_the_middle_and_back(telescope_model, inline):
    pipeline, stages = Pipeline(telescope_model, FISHEYE), []
    for index in range(28):
        angle = index * math.pi / 27
        image, truth = scene(telescope_model, 82 - 34 * math.sin(angle), 24 + 1.5 * index, index)
        answer = pipeline.process(frame := Frame(image, index / 2), search=inline)
        if answer.wants_search:
            pipeline.join_search(pipeline.search(frame), frame.time_s)
        assert is_near(answer.measurement, truth, 3, 0.03) or not answer.measurement.valid
        stages.append(answer.measurement.stage if answer.measurement.valid else None)
    assert stages.count("track") >= 22 and stages.count(None) <= 4


def test_only_a_wide_fisheye_has_a_rim():
    assert not rim_views(Camera.centred(960, 960, 150)) and not rim_views(replace(FISHEYE, fx=700, fy=700))
