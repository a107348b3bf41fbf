"""Markers give a pose close in, settle their own tilt, and are not believed where they cannot be."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from rigs import STILL
from scenes import CAMERA, LIT, errors, is_near, nees, pose_of

import berthsight
from berthsight import Camera, Frame, Marker, Pipeline, Pose, Reason
from berthsight.fitting.markers import Corners
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.vision.markers.poses import marker_poses
from berthsight.vision.markers.reading import read_markers

X, Z = np.array([1.0, 0, 0]), np.array([0, 0, 1.0])


@pytest.fixture(scope="module")
def marked(telescope_model):
    port = telescope_model.ports[0].position_m
    markers = (
        Marker("apriltag_36h11", 3, 0.16, np.add(port, (-0.02, 0.2, 0.13)), -X, Z),
        Marker("aruco_4x4_50", 7, 0.12, np.add(port, (-0.02, -0.18, -0.08)), -X, Z),
    )
    return replace(telescope_model, markers=markers)


def before_port(model, range_m, turn=(0.1, -0.15, 0.05)):
    rotation = Pose.from_rotation_vector(turn, (0, 0, 0)).rotation @ np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
    return Pose(rotation, range_m * Z - rotation @ model.ports[0].position_m)


def picture(model, pose, seed=0, markers=None, camera=CAMERA):
    return SyntheticCamera(model.mesh, camera, markers=model.markers if markers is None else markers).render(
        pose, LIT, seed
    )


def pasted(image, corner, side_px=64):
    """With a copy of the first marker, as OpenCV draws it, on a white card."""
    tag = cv2.aruco.generateImageMarker(cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_APRILTAG_36h11), 3, side_px)
    card, image = np.pad(tag, 10, constant_values=255), image.copy()
    image[corner[1] : corner[1] + len(card), corner[0] : corner[0] + len(card)] = cv2.GaussianBlur(card, (3, 3), 0.7)
    return image


def test_a_marker_s_rows_are_the_slopes_of_its_residuals(marked):
    pose, marker = before_port(marked, 1.5), marked.markers[0]
    seen = pose.apply(marker.corners_m)
    corners = Corners(marker, CAMERA.project(seen), seen[:, :2] / seen[:, 2:])
    rows = corners.whitened(pose, pose.translation)
    slopes = [-corners.whitened(pose.perturbed(1e-7 * step), pose.translation)[:, 6] / 1e-7 for step in np.eye(6)]
    np.testing.assert_allclose(np.transpose(slopes), rows[:, :6], rtol=1e-3, atol=1e-3 * abs(rows).max())


@pytest.mark.parametrize(
    "camera", [CAMERA, replace(CAMERA, distortion=(-0.25, 0.08, 0, 0))], ids=["ideal", "distorted"]
)
def test_corners_are_read_to_a_fraction_of_a_pixel(marked, camera):
    truth = before_port(marked, 0.9)
    seen = read_markers(marked, camera, picture(marked, truth, camera=camera))
    assert {each.marker.id for each in seen} == {3, 7}
    assert max(abs(each.pixels - camera.project(truth.apply(each.marker.corners_m))).max() for each in seen) < 0.4


def test_a_cold_start_beside_the_port_is_valid_at_once_and_stays_so(marked):
    pipeline = Pipeline(marked, CAMERA)
    for index in range(5):
        truth = before_port(marked, 0.9 - 0.01 * index)
        found = pipeline.process(Frame(picture(marked, truth, index), index / 5), search=False).measurement
        assert found.valid and errors(found.pose, truth)[0] < 1 and nees(found, truth) < 4
        assert [each.believed for each in found.markers] == [True, True]


def test_a_small_square_alone_has_two_tilts_and_a_second_marker_settles_them(marked):
    truth = before_port(marked, 4.0, (0.0, 0.4, 0.0))
    places = [truth.apply(each.corners_m) for each in marked.markers]
    seen = [
        Corners(marker, CAMERA.project(at), at[:, :2] / at[:, 2:])
        for marker, at in zip(marked.markers, places, strict=True)
    ]
    alone, both = marker_poses(seen[:1]), marker_poses([*seen])
    assert len(alone) == 2 and alone[1].misfit < 4 and errors(alone[1].pose, truth)[0] > 20
    assert errors(both[0].pose, truth)[0] < 0.1 and all(each.misfit > alone[1].misfit for each in both[1:])


def test_the_edges_settle_a_lone_marker_s_tilt(marked):
    lone, camera = replace(marked, markers=marked.markers[:1]), Camera.centred(640, 480, 1000)
    truth = before_port(lone, 7.0, (0.1, 0.5, 0.0))
    found = berthsight.estimate(lone, camera, picture(lone, truth, camera=camera))
    assert is_near(found, truth) and [each.believed for each in found.markers] == [True]


def test_a_copy_of_a_marker_elsewhere_is_not_believed(marked):
    truth, pipeline = pose_of(marked), Pipeline(marked, CAMERA)
    for index in range(3):
        image = pasted(picture(marked, truth, index, markers=()), (12, 12))
        found = pipeline.process(Frame(image, index / 5)).measurement
        assert is_near(found, truth) and not any(each.believed for each in found.markers)
    found = berthsight.estimate(marked, CAMERA, image)
    assert is_near(found, truth) and [each.believed for each in found.markers] == [False]


def test_a_lone_marker_with_no_craft_round_it_is_not_the_craft(marked):
    found = berthsight.estimate(marked, CAMERA, pasted(picture(marked, None), (200, 140), 32))
    assert not found.valid and [each.believed for each in found.markers] == [False]


def test_a_frozen_camera_is_told_by_its_markers(marked):
    pipeline, image = Pipeline(marked, CAMERA), picture(marked, before_port(marked, 0.6))
    reasons = [pipeline.process(Frame(image, index / 5, motion=STILL), False).measurement.reason for index in range(3)]
    assert reasons == [Reason.NONE, Reason.FROZEN, Reason.FROZEN]


def test_markers_that_are_stated_in_the_wrong_place_give_no_wrong_pose(marked):
    moved = tuple(replace(each, position_m=each.position_m + 0.3 * Z) for each in marked.markers)
    found = berthsight.estimate(
        replace(marked, markers=moved), CAMERA, picture(marked, truth := before_port(marked, 1.5))
    )
    assert not found.valid or is_near(found, truth)
    assert [each.believed for each in found.markers] == [False, False]
