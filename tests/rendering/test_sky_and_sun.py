"""Far targets, stars, the Sun, a lamp and markers."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from berthsight.cad import primitives
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.models.target import Marker
from berthsight.rendering.synthetic_camera import Earth, Lamp, Light, Scene, Sensor, Sky, SyntheticCamera
from berthsight.training.telescope import telescope

CAMERA = Camera(200, 150, 220, 210, 96.3, 77.8)
CLEAN = Sensor(black_level=0, noise_levels=0)
PLATE = primitives.box((2.0, 2.0, 0.001))


def at(*place):
    return Pose(np.eye(3), np.array(place, float))


def centroid(image):
    moments = cv2.moments(image)
    return np.array([moments["m10"], moments["m01"]]) / moments["m00"]


@pytest.mark.parametrize("range_m", [30, 300, 5000])
def test_a_far_plate_has_the_light_and_the_place_of_its_projection(range_m):
    pose = at(0.2 * range_m, -0.13 * range_m, range_m)
    radiance = SyntheticCamera(PLATE, CAMERA).layer(pose, Light((0, 0, -1), fill=0)).radiance
    assert radiance.sum() == pytest.approx(0.6 * 4 * 220 * 210 / range_m**2, rel=0.01)
    assert_allclose(centroid(radiance), CAMERA.project(pose.translation)[0], atol=0.03)


def test_a_point_of_light_goes_through_the_lens_as_opencv_says():
    lens, point = replace(CAMERA, distortion=(-0.3, 0.1, 0.002, -0.003)), np.array([[[700.0, 500, 2000]]])
    expected = cv2.projectPoints(point, np.zeros(3), np.zeros(3), lens.matrix, np.array(lens.distortion))[0].ravel()
    assert_allclose(
        centroid(SyntheticCamera(PLATE, lens).layer(at(*point[0, 0]), Light()).radiance), expected, atol=0.02
    )


def test_stars_stand_still_in_inertial_space_and_the_earth_and_the_craft_hide_them():
    synthetic = SyntheticCamera(PLATE, Camera.centred(100, 100, 100))

    def view(turn=np.eye(3), pose=None, earth=None):  # noqa: B008
        return synthetic.render(pose, Scene(Light(sun_strength=0, fill=0), earth, CLEAN, Sky(turn, 2000))).astype(int)

    rolled = view(Rotation.from_euler("z", 90, degrees=True).as_matrix())
    assert 60 < cv2.connectedComponents((view() > 8).astype(np.uint8))[0] < 200
    assert np.abs(rolled - np.rot90(view(), -1)).max() <= 1
    assert not view(earth=Earth(daylight=0)).any() and not view(pose=at(0, 0, 1)).any()


def test_hot_pixels_stay_and_cosmic_rays_pass():
    synthetic, scene = SyntheticCamera(PLATE, CAMERA), Scene(sensor=CLEAN, sky=Sky(np.eye(3), 0, 3.0, 10))
    hits = np.array([synthetic.render(None, scene, seed) > 0 for seed in range(40)])
    tracks = [cv2.connectedComponents((hit & ~hits.all(axis=0)).astype(np.uint8))[0] - 1 for hit in hits]
    assert hits.all(axis=0).sum() == 10 and np.mean(tracks) == pytest.approx(3, abs=0.8)


def test_the_sun_glares_where_it_is_unless_the_craft_or_the_hood_hides_it():
    def view(sun, pose=None):
        scene = Scene(Light(sun, fill=0), sensor=CLEAN, shows_sun=True)
        return SyntheticCamera(PLATE, CAMERA).render(pose, scene)

    sun = np.array([0.2, 0.1, 1])
    assert_allclose(centroid((view(sun) == 255).astype(np.uint8)), CAMERA.project(sun)[0], atol=0.5)
    assert view(sun).min() > 10 and view((0.55, 0, 1))[:, -1].max() > 40
    assert not view(sun, at(*10 * sun)).any() and not view((1.2, 0, 1)).any()


@pytest.mark.parametrize("range_m", [3.0, 100.0])
def test_a_lamps_light_falls_with_the_square_of_range_and_by_half_at_its_beams_edge(range_m):
    def light(aim_rad):
        lamp = Lamp(np.zeros(3), np.array([np.sin(aim_rad), 0, np.cos(aim_rad)]), 8.0, 0.5)
        layer = SyntheticCamera(PLATE, CAMERA).layer(at(0, 0, range_m), Light(sun_strength=0, fill=0, lamp=lamp))
        return layer.radiance[78, 96]

    assert (light(0), light(0.5)) == pytest.approx(np.array([0.6, 0.3]) * 8 / range_m**2, rel=0.02)


@pytest.mark.parametrize(("family", "code"), [("apriltag_36h11", "APRILTAG_36h11"), ("aruco_4x4_50", "4X4_50")])
def test_opencv_reads_a_marker_on_the_hull_at_its_corners(family, code):
    marker = Marker(family, 7, 0.3, np.array([-0.8, 0.2, 0.0005]), np.array([0.0, 0, 1]), np.array([0.6, 0.8, 0]))
    lens, pose = CAMERA.scaled(2), Pose(Rotation.from_rotvec([2.8, 0.2, 0.1]).as_matrix(), np.array([0.7, 0.1, 2]))
    frame = SyntheticCamera(PLATE, lens, markers=[marker]).render(pose)
    dictionary = cv2.aruco.getPredefinedDictionary(getattr(cv2.aruco, f"DICT_{code}"))
    corners, ids, _ = cv2.aruco.ArucoDetector(dictionary).detectMarkers(frame)
    assert ids.ravel().tolist() == [7]
    assert_allclose(corners[0][0], lens.project(pose.apply(marker.corners_m)), atol=1.6)


def test_a_far_craft_is_as_bright_as_a_near_one_by_the_inverse_square():
    synthetic, turn = SyntheticCamera(telescope().mesh, CAMERA), Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix()
    light = Light((0.6, -0.4, -0.6))
    near, far = (synthetic.layer(Pose(turn, np.array([0, 0, z])), light).radiance.sum() * z**2 for z in (60.0, 3000.0))
    assert far == pytest.approx(near, rel=0.05)
