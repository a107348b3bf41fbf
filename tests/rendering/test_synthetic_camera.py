import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from berthsight.cad.mesh_edits import joined
from berthsight.cad.target_file import load_target
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.rendering import opengl_shading
from berthsight.rendering.multisample import inverse_depths
from berthsight.rendering.synthetic_camera import Earth, Fault, Light, Scene, Sensor, SyntheticCamera
from berthsight.training.telescope import telescope

CAMERA = Camera(200, 150, 220, 210, 96.3, 77.8)
HEAD_ON = Light((0, 0, -1), fill=0)
CLEAN = Sensor(blur_px=0, black_level=0, noise_levels=0)
FAR = Pose(Rotation.from_rotvec([0.4, 0.9, -0.3]).as_matrix(), np.array([0.3, -0.2, 12]))
# Beside the hull, with most of the target out of view or behind the camera.
NEAR = Pose(Rotation.from_rotvec([0.1, -1.2, 0.2]).as_matrix(), np.array([0.9, 0.2, 0.6]))


def panel(left, top, right, bottom, z, albedo=0.5):
    """Its two triangles are wound opposite ways."""
    corners = [[left, top, z], [right, top, z], [right, bottom, z], [left, bottom, z]]
    return Mesh.untextured(corners, [[0, 1, 2], [0, 3, 2]], albedo)


def centroid(image):
    moments = cv2.moments(image)
    return np.array([moments["m10"], moments["m01"]]) / moments["m00"]


@pytest.fixture(scope="module")
def opengl():
    try:
        return opengl_shading.OpenGLShader(telescope().mesh)
    except opengl_shading.NoOpenGL as error:
        pytest.skip(f"no OpenGL: {error}")


@pytest.mark.parametrize("half_m", [0.2, 1.5])
def test_coverage_has_the_area_and_centre_of_the_projection(half_m):
    camera = CAMERA.scaled(2)
    pose = Pose(Rotation.from_rotvec([0, 0, 0.3]).as_matrix(), np.array([0.11, -0.07, 7]))
    coverage = SyntheticCamera(panel(-half_m, -half_m, half_m, half_m, 0), camera).layer(pose, HEAD_ON).coverage
    assert coverage.sum() == pytest.approx((2 * half_m / 7) ** 2 * camera.fx * camera.fy, rel=0.002)
    assert_allclose(centroid(coverage), camera.project(pose.translation)[0], atol=0.02)


def test_a_boom_a_quarter_of_a_pixel_wide_shows_along_its_length():
    coverage = (
        SyntheticCamera(panel(0.013, -1, 0.013 + 0.26 / 22, 1, 10), CAMERA).layer(Pose.identity(), HEAD_ON).coverage
    )
    assert_allclose(coverage[60:95].sum(axis=1), 0.26, atol=0.125)


@pytest.mark.parametrize(
    ("lens", "distortion"), [("pinhole", (-0.3, 0.1, 0.002, -0.003)), ("fisheye", (0.05, 0, 0, 0))]
)
def test_a_lens_puts_a_mark_where_opencv_does(lens, distortion):
    camera, point = replace(CAMERA, distortion=distortion, lens=lens), np.array([[[1.9, 1.3, 5.0]]])
    project = cv2.fisheye.projectPoints if lens == "fisheye" else cv2.projectPoints
    expected = project(point, np.zeros(3), np.zeros(3), camera.matrix, np.array(distortion, float))[0].ravel()
    coverage = SyntheticCamera(panel(1.8, 1.2, 2.0, 1.4, 5), camera).layer(Pose.identity(), HEAD_ON).coverage
    assert_allclose(centroid(coverage), expected, atol=0.1)


def test_a_face_follows_lamberts_law_and_the_gamma_on_either_side():
    synthetic = SyntheticCamera(panel(-1, -1, 1, 1, 5), CAMERA)
    frame = synthetic.render(Pose.identity(), Scene(Light((3**0.5, 0, -1), fill=0), sensor=CLEAN))
    assert_array_equal(frame[50:100, 70:120], round(255 * (0.5 * 0.5) ** (1 / 2.2)))
    assert not synthetic.render(Pose.identity(), Scene(Light((0, 0, 1), fill=0), sensor=CLEAN)).any()


def test_a_glint_lies_in_the_mirror_direction():
    radiance = (
        SyntheticCamera(panel(-3, -3, 3, 3, 5), CAMERA).layer(Pose.identity(), Light((0.2, 0, -1), glint=2)).radiance
    )
    assert_allclose(cv2.minMaxLoc(radiance)[3], CAMERA.project(np.array([0.2, 0, 1]))[0], atol=1)


@pytest.mark.parametrize("wall_m", [1, 100])
def test_a_shadow_falls_in_its_place_and_is_sharp_however_large_the_target(wall_m):
    # The post's edge, out of view at x = -0.6 and 0.5 m above the wall, shades it up to x = -0.1.
    behind = panel(-1, -1, 1, 1, -wall_m)
    mesh = joined([panel(-wall_m, -wall_m, wall_m, wall_m, 1), panel(-3, -3, -0.6, 3, 0.5), behind])
    layer = SyntheticCamera(mesh, CAMERA).layer(Pose.identity(), Light((-1, 0, -1), fill=0))
    lit = layer.radiance[60:90] / (0.5 * 0.5**0.5)
    assert_allclose((1 - lit).sum(axis=1) - 0.5, CAMERA.cx - 22, atol=1.5)
    assert ((lit > 0.02) & (lit < 0.98)).sum(axis=1).max() <= 4


def test_a_texture_is_upright_and_multiplies_the_colour():
    mesh, texture = panel(-1, -1, 1, 1, 5), np.zeros((8, 8, 3), np.uint8)
    texture[:4, :4] = 255
    uv = (mesh.vertices[mesh.faces, :2] + 1) / 2
    mesh = replace(mesh, face_texture=np.zeros(2, np.int32), corner_uv=uv.astype(np.float32), textures=(texture,))
    radiance = SyntheticCamera(mesh, CAMERA).layer(Pose.identity(), HEAD_ON).radiance
    assert_allclose(radiance[57::42, 74::44][:2, :2], [[0.5, 0], [0, 0]], atol=1e-5)


@pytest.mark.parametrize("pose", [FAR, NEAR])
def test_both_rasterisers_see_the_same_depths(pose):
    expected = rasterise(telescope().mesh, CAMERA, pose).inverse_depth
    assert (expected > 0).mean() > 0.05
    assert np.isclose(inverse_depths(telescope().mesh, CAMERA, pose), expected, rtol=1e-4).mean() > 0.9999


@pytest.mark.parametrize("pose", [FAR, NEAR])
def test_the_rasteriser_sees_pyrenders_depths(opengl, pose):
    # A multisampled depth lies up to half a pixel off, so it must be among those that the pixel spans.
    finer = rasterise(telescope().mesh, CAMERA.scaled(5), pose).inverse_depth.reshape(150, 5, 200, 5)
    depth = opengl.draw(CAMERA, pose, HEAD_ON)[1]
    inverse = np.divide(1, depth, out=np.zeros_like(depth), where=depth > 0)
    within = (0.998 * finer.min(axis=(1, 3)) <= inverse) & (inverse <= 1.002 * finer.max(axis=(1, 3)))
    assert within[finer.any(axis=(1, 3)) | (depth > 0)].mean() > 0.99


def test_pyrender_and_the_rasteriser_agree_on_outline_light_and_shadow(opengl):
    light = Light((0.8, -0.5, -0.5))
    ours, theirs = SyntheticCamera(telescope().mesh, CAMERA).layer(FAR, light), opengl.shade(CAMERA, FAR, light)
    assert ours.coverage.sum() == pytest.approx(theirs.coverage.sum(), rel=0.005)
    assert_allclose(centroid(ours.coverage), centroid(theirs.coverage), atol=0.05)
    assert np.abs(ours.radiance - theirs.radiance).sum() < 0.15 * ours.radiance.sum()


def test_without_opengl_the_rasteriser_is_used_and_named(monkeypatch, caplog):
    monkeypatch.setenv("PYOPENGL_PLATFORM", "absent")
    assert SyntheticCamera(telescope().mesh, CAMERA, "pyrender").renderer == "raster"
    assert "OpenGL is not available" in caplog.text


def test_a_seed_gives_one_frame_on_any_thread():
    synthetic, scene = SyntheticCamera(telescope().mesh, CAMERA), Scene(background=Earth(3))
    with ThreadPoolExecutor(3) as threads:
        frames = list(threads.map(lambda seed: synthetic.render(FAR, scene, seed), [1, 2] * 4))
    assert len({frame.tobytes() for frame in frames[::2]}) == 1
    assert (frames[0].astype(float) - frames[1]).std() > 1.5


def test_noise_has_its_stated_size_and_no_pattern():
    frame = SyntheticCamera(telescope().mesh, CAMERA).render(None, Scene(sensor=Sensor(black_level=20, noise_levels=3)))
    assert (frame.mean(), frame.std()) == pytest.approx((20, 3), abs=0.2)
    assert np.abs(np.corrcoef(frame[1:].ravel(), frame[:-1].ravel())[0, 1]) < 0.03


def test_the_limb_lies_where_the_altitude_puts_it():
    below = np.arcsin(6371 / 6771)
    earth = Earth(1, (0, np.sin(below), np.cos(below)), daylight=1)
    column = SyntheticCamera(telescope().mesh, CAMERA).render(None, Scene(background=earth, sensor=CLEAN))[:, 96]
    assert np.argmax(column > 150) == pytest.approx(CAMERA.cy, abs=2)
    assert not column[:60].any() and column[80:].min() > 40


def test_the_earth_differs_by_seed_is_dark_at_night_and_stays_put_while_the_camera_rolls():
    synthetic = SyntheticCamera(telescope().mesh, Camera.centred(100, 100, 400))

    def view(light=HEAD_ON, **earth):
        return synthetic.render(None, Scene(light, Earth(**earth), CLEAN)).astype(float)

    assert np.abs(view(seed=1) - view(seed=2)).mean() > 5
    assert not view(Light((0, 0, 1))).any()
    assert_allclose(view(along_track=(0, 1, 0)), np.rot90(view(along_track=(1, 0, 0)), -1), atol=1)
    # Eight pixels of ground, seen from 400 km.
    moved = view(along_track=(1, 0, 0), travelled_m=8000)
    assert np.abs(moved[:, :-8] - view(along_track=(1, 0, 0))[:, 8:]).mean() < 1


def test_a_users_picture_shows_behind_the_target_unchanged():
    scene = Scene(HEAD_ON, np.full((300, 900), 90, np.uint8), CLEAN)
    frame = SyntheticCamera(panel(-1, -1, 1, 1, 5, 0.0), CAMERA).render(Pose.identity(), scene)
    assert (frame[0, 0], frame[75, 100]) == (90, 0)


@pytest.mark.parametrize("fault", Fault)
def test_each_fault_changes_the_frame_and_only_some_hide_the_target(fault):
    synthetic = SyntheticCamera(telescope().mesh, CAMERA)
    spoilt, empty = (synthetic.render(pose, Scene(sensor=Sensor(fault=fault))) for pose in (FAR, None))
    assert (spoilt != synthetic.render(FAR)).any()
    assert (spoilt == empty).all() == fault.hides_everything


@pytest.mark.parametrize("craft", ["hubble", "sentinel6", "landsat8"])
def test_frames_look_like_the_path_traced_ones(data, craft):
    folder, mesh = data / "rendered" / craft / "lit", load_target(data / "cad" / f"{craft}.glb").mesh
    synthetic, likeness = SyntheticCamera(mesh, Camera.centred(640, 480, 700)), []
    for label in json.loads((folder / "labels.json").read_text())[:5]:
        pose = Pose.from_quaternion_wxyz(label["q_vbs2tango_true"], label["r_Vo2To_vbs_true"])
        light = Light(-pose.translation)
        inside = cv2.erode(synthetic.layer(pose, light).coverage, np.ones((3, 3))) == 1
        theirs = cv2.imread(str(folder / "images" / label["filename"]), cv2.IMREAD_GRAYSCALE)
        likeness.append(np.corrcoef(synthetic.render(pose, Scene(light))[inside], theirs[inside])[0, 1])
    assert np.median(likeness) > 0.75
