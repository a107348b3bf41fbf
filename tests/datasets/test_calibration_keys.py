"""Each tool's layout, and the rule that no key which may matter is dropped in silence."""

import json
import re

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from berthsight.datasets.camera_files import load_camera, read_calibration
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

SIZE, PINHOLE = (800, 600), (510, 520, 401, 297)
IDEAL = Camera(*SIZE, *PINHOLE)
RADIAL = Camera(*SIZE, *PINHOLE, (-0.2, 0.05, 0.001, -0.002))
FISHEYE = Camera(*SIZE, *PINHOLE, (0.01, -0.02, 0.03, -0.004), "fisheye")
SIZED, FOCAL = "width: 800\nheight: 600\n", "fx: 510\nfy: 520\ncx: 401\ncy: 297\n"
K, K_ROWS, D = "[510, 0, 401, 0, 520, 297, 0, 0, 1]", "510 0 401\n0 520 297\n0 0 1\n", "[-0.2, 0.05, 0.001, -0.002, 0]"
MATLAB = {"FocalLength": [510, 520], "PrincipalPoint": [402, 298], "ImageSize": [600, 800]}
MATLAB_K = [[510, 0, 402], [0, 520, 298], [0, 0, 1]]
MATLAB_LENS = {"RadialDistortion": [-0.2, 0.05], "TangentialDistortion": [0.001, -0.002]}
OPEN3D = {"width": 800, "height": 600, "intrinsic_matrix": [510, 0, 0, 0, 520, 0, 401, 297, 1]}
INI = (
    "[image]\n\nwidth\n800\n\nheight\n600\n\n"
    f"[stereo/SIDE]\n\ncamera matrix\n{K_ROWS}\ndistortion\n-0.2 0.05 1e-3 -2e-3 0\n"
)
ROS = f"{SIZED}K: {K}\nD: {D}\ndistortion_model: plumb_bob\nP: [450, 0, 400, 0, 0, 460, 300, 0, 0, 0, 1, 0]\n"
LAYOUTS = {
    "CamOdoCal": (
        RADIAL,
        "model_type: PINHOLE\nimage_width: 800\nimage_height: 600\n"
        "distortion_parameters: {k1: -0.2, k2: 0.05, p1: 0.001, p2: -0.002}\n"
        "projection_parameters: {fx: 510, fy: 520, cx: 401, cy: 297}",
    ),
    "CamOdoCal's fisheye": (
        FISHEYE,
        f"model_type: KANNALA_BRANDT\n{SIZED}"
        "projection_parameters: {k2: 0.01, k3: -0.02, k4: 0.03, k5: -0.004, mu: 510, mv: 520, u0: 401, v0: 297}",
    ),
    "RealSense": (FISHEYE, f"{SIZED}{FOCAL}model: RS2_DISTORTION_KANNALA_BRANDT4\ncoeffs: [.01, -.02, .03, -.004, 0]"),
    "RealSense with no distortion": (IDEAL, f"{SIZED}{FOCAL}model: Inverse Brown Conrady\ncoeffs: [0, 0, 0, 0, 0]"),
    "ORB-SLAM": (
        FISHEYE,
        "Camera.type: KannalaBrandt8\nViewer.PointSize: 2\nORBextractor.scaleFactor: 1.2\n"
        + "".join(f"Camera.{line}\n" for line in SIZED.splitlines())
        + "".join(f"Camera1.{line}\n" for line in f"{FOCAL}k1: .01\nk2: -.02\nk3: .03\nk4: -.004".splitlines()),
    ),
    "a model inside the distortion": (
        FISHEYE,
        f"image: {{width: 800, height: 600}}\nrig:\n  nav:\n    intrinsics: {{K: {K}}}\n"
        "    distortion: {type: equidistant, data: [.01, -.02, .03, -.004]}",
    ),
    "radial and tangential": (
        RADIAL,
        f"resolution: 800x600\nK: {K}\nlens: {{radial: [-0.2, 0.05], tangential: [0.001, -0.002]}}",
    ),
    "a model under `distortion`": (FISHEYE, f"{SIZED}{FOCAL}distortion: equidistant\nD: [.01, -.02, .03, -.004]"),
    "a lens's maker": (RADIAL, f"{SIZED}{FOCAL}lens: {{maker: Kowa, distortion: {{k: [-.2, .05], p: [.001, -.002]}}}}"),
    "a chessboard's size": (IDEAL, f"board: {{width: 9, height: 6}}\ncamera_resolution: [800, 600]\nK: {K}"),
    "YAML's merge": (RADIAL, f"lens: &lens {{D: {D}}}\ncam: {{<<: *lens, K: {K}, resolution: [800, 600]}}"),
    "OpenCV's stereo": (RADIAL, f"imageSize: [800, 600]\ncameraMatrix1: {K}\ndistCoeffs1: {D}"),
    "ROS's INI": (RADIAL, "# oST version 5.0 parameters\n\n" + INI),
    "MATLAB": (RADIAL, json.dumps(MATLAB | MATLAB_LENS | {"K": MATLAB_K, "Skew": 0})),
    "MATLAB with no matrix": (RADIAL, json.dumps(MATLAB | MATLAB_LENS)),
    "MATLAB's older matrix": (
        RADIAL,
        json.dumps(MATLAB_LENS | {"IntrinsicMatrix": np.transpose(MATLAB_K).tolist(), "ImageSize": [600, 800]}),
    ),
    "MATLAB's cameraParameters": (
        RADIAL,
        json.dumps(MATLAB | MATLAB_LENS | {"Intrinsics": MATLAB, "NumRadialDistortionCoefficients": 2}),
    ),
    "MATLAB's fisheye": (FISHEYE, json.dumps(MATLAB | {"DistortionCoefficients": FISHEYE.distortion})),
    "Open3D": (IDEAL, json.dumps(OPEN3D)),
    "Open3D's view": (IDEAL, json.dumps({"extrinsic": np.eye(4).ravel().tolist(), "intrinsic": OPEN3D})),
    "keys and values": (RADIAL, f"[camera]\nK = {K}\nD = -0.2,0.05,0.001,-0.002,0\n[image]\nwidth = 800\nheight=600"),
    "XML's attributes": (
        FISHEYE,
        '<cam><image width="800" height="600"/><intrinsics fx="510" fy="520" cx="401" cy="297"/>'
        '<distortion model="fisheye">0.01 -0.02 0.03 -0.004</distortion></cam>',
    ),
    "JSON with comments": (
        IDEAL,
        f'/* a\nnote */ {{"url": "http://a#b", "K": {K}, // pixels\n "width": 800, "height": 600}}',
    ),
}
UNSIZED = {
    "rows": (IDEAL, K_ROWS),
    "commas": (IDEAL, K_ROWS.replace(" ", ",")),
    "printed by NumPy": (IDEAL, str(IDEAL.matrix)),
    "4 by 4": (IDEAL, "510 0 401 0\n0 520 297 0\n0 0 1 0\n0 0 0 1"),
    "with distortion": (RADIAL, f"# K, then D\n{K_ROWS}-0.2 0.05 0.001 -0.002 0"),
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "calibration").write_text(text)
        return tmp_path / "calibration"

    return save


def same(camera, expected):
    return (camera.width, camera.height) == SIZE and (camera.packed == expected.packed).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_keys_are_found_wherever_a_tool_puts_them(saved, caplog, layout):
    expected, text = LAYOUTS[layout]
    assert same(load_camera(saved(text)), expected)
    assert not caplog.text


@pytest.mark.parametrize("layout", UNSIZED)
def test_a_matrix_alone_takes_the_frames_size(saved, caplog, layout):
    expected, text = UNSIZED[layout]
    assert same(load_camera(saved(text), size=SIZE), expected)
    assert not caplog.text


def test_each_camera_of_a_rig_keeps_its_own_keys_and_shares_the_rest(saved, caplog):
    path = saved(f"{SIZED}left: {{intrinsics: {{K: {K}}}, lens: {{D: {D}}}}}\nright: {{intrinsics: {{K: {K}}}}}")
    assert same(load_camera(path, "left"), RADIAL) and same(load_camera(path, "right"), IDEAL)
    assert not caplog.text
    load_camera(path)
    assert "several cameras (left, right)" in caplog.text
    assert same(load_camera(saved(INI.replace("SIDE", "left") + INI.replace("SIDE", "right")), "stereo/right"), RADIAL)


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("warp: {k1: -0.2}", "warp.k1"),
        ("a: {b: {c: {undistortion: [0.1, 0.2]}}}", "a.b.c.undistortion"),
        ("output: {width: 400, height: 300}", "output.width"),
        ("newWidth: 400", "newWidth"),
        ("binning: 2", "binning"),
        ("roi: [10, 10, 400, 300]", "roi"),
        ("crop: {left: 40}", "crop.left"),
        ("skew: 3", "skew"),
        ("window: {x: 10, y: 20}", "window.x"),
        ("xres: 400", "xres"),
        (f"newcameramtx: {K}", "newcameramtx"),
        ("k1: .1\nk2: .1\nk3: .1\nk4: .1", "distortion_model: equidistant"),
        ("k1:\nk2: 0.1", "k1"),
        ("xi: 1.7", "xi"),
        ("optics_kind: fisheye", "optics_kind"),
        ("model: 4", "model"),
        ("flip_horizontal: true", "flip_horizontal"),
        (f"new_camera_matrix: {K}", "new_camera_matrix"),
        ("resolution: [400, 300]", "resolution"),
        (f"D: {D}\nk1: 0.3", "k1"),
        ("k1: 0.1\nk1: 0.2", "k1"),
        ("distortion_model: equidistant\np1: 0.01", "p1"),
        ("distortion_model: none\nk1: 0.1", "distortion_model"),
    ],
)
def test_a_key_that_may_matter_and_is_not_used_is_named(saved, caplog, line, named):
    load_camera(saved(SIZED + FOCAL + line))
    assert f"`{named}`" in caplog.text


def test_keys_that_change_nothing_are_not_named(saved, caplog):
    quiet = (
        "binning: 1\nskew: 0\nflip: false\nsquare_size: 25\ndist_coeffs_std_dev: [1, 2]\ndepth_scale: 0.1\ndistance: 3"
    )
    load_camera(saved(f"{SIZED}{FOCAL}K: {K}\nresolution: [800, 600]\n{quiet}"))
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{SIZED}{FOCAL}model: Inverse Brown Conrady\ncoeffs: {D}", "not supported"),
        (f"{SIZED}{FOCAL}model_type: MEI", "'MEI' is not supported"),
        (f"{SIZED}{FOCAL}lens: {{type: double_sphere}}", "not supported"),
        (f"{SIZED}K: [0, 0, 0, 0, 0, 0, 0, 0, 0]", "not calibrated"),
        (f"{FOCAL}binning_x: 2", "sensor's size"),
        ("1 FOV 800 600 510 520 401 297 0.9", "FOV.* is not supported"),
        ("1 PINHOLE 800 600 510 520 401", "takes the numbers fx, fy, cx, cy"),
        ("510,5 0 401,5\n0 520,5 297,5\n0 0 1", "decimal points"),
    ],
)
def test_what_cannot_be_used_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=f"calibration.*{cause}"):
        load_camera(saved(text), size=SIZE)


@pytest.mark.parametrize(
    ("line", "lens", "focal", "coefficients"),
    [
        ("SIMPLE_PINHOLE 800 600 510 400 300", cv2, (510, 510), [0, 0, 0, 0]),
        ("SIMPLE_RADIAL 800 600 510 400 300 -.2", cv2, (510, 510), [-0.2, 0, 0, 0]),
        ("OPENCV 800 600 510 520 400 300 -.2 .05 .01 .02", cv2, (510, 520), [-0.2, 0.05, 0.01, 0.02]),
        ("FULL_OPENCV 800 600 510 520 400 300 .1 0 0 0 .2 .3 0 0", cv2, (510, 520), [0.1, 0, 0, 0, 0.2, 0.3, 0, 0]),
        ("SIMPLE_FISHEYE 800 600 510 400 300", cv2.fisheye, (510, 510), [0.0, 0, 0, 0]),
        ("FISHEYE 800 600 510 520 400 300", cv2.fisheye, (510, 520), [0.0, 0, 0, 0]),
        ("RADIAL_FISHEYE 800 600 510 400 300 .1 .2", cv2.fisheye, (510, 510), [0.1, 0.2, 0, 0]),
        ("OPENCV_FISHEYE 800 600 510 520 400 300 .1 0 .2 .3", cv2.fisheye, (510, 520), [0.1, 0, 0.2, 0.3]),
    ],
)
def test_colmaps_middle_of_the_image_is_ours_less_half_a_pixel(saved, caplog, line, lens, focal, coefficients):
    camera = load_camera(saved(f"# Camera list\n# Number of cameras: 2\n3 FOV 8 6 5 5 4 3 1\n7 {line}\n"), "7")
    matrix, point = np.array([[focal[0], 0, 399.5], [0, focal[1], 299.5], [0, 0, 1]]), np.array([[[0.4, -0.3, 1]]])
    pixel = lens.projectPoints(point, np.zeros(3), np.zeros(3), matrix, np.array(coefficients, float))[0]
    assert camera.project(point)[0] == pytest.approx(pixel.ravel())
    assert not caplog.text


def test_a_ros_file_gives_k_with_a_warning_or_p_when_asked(saved, caplog):
    path = saved(f"{ROS}---\n{ROS}---\n")
    assert same(load_camera(path, rectified=False), RADIAL)
    assert load_camera(path, rectified=True) == Camera(*SIZE, 450, 460, 400, 300)
    assert not caplog.text
    assert same(load_camera(path), RADIAL) and "--rectified" in caplog.text
    with pytest.raises(InputError, match="needs a projection matrix"):
        load_camera(saved(SIZED + FOCAL), rectified=True)


def test_a_ros_files_binning_and_window_are_applied(saved, caplog):
    window = "binning_x: 2\nbinning_y: 2\nroi: {x_offset: 100, y_offset: 50, height: 400, width: 600, do_rectify: true}"
    assert load_camera(saved(ROS + window), rectified=True) == Camera(300, 200, 225, 230, 149.75, 124.75)
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("fx: 12\nfy: 12\ncx: 400\ncy: 300", "177-degree field, which suggests millimetres"),
        ("fx: 510\nfy: 510\ncx: 511.5\ncy: 383.5", "far from the middle.*1024x768"),
        (f"{SIZED}fx: 510\nfy: 510\ncx: 0\ncy: 0", "far from the middle"),
        ("fx: 510\nfy: 680\ncx: 400\ncy: 300", "stretched"),
    ],
)
def test_numbers_that_cannot_be_these_frames_are_doubted(saved, text, doubt):
    (warning,) = read_calibration(saved(text), size=SIZE).warnings
    assert re.search(doubt, warning)


def test_ros_calibrators_text_gives_its_projection_for_rectified_frames(saved, caplog):
    path = saved(INI + "rectification\n1 0 0\n0 1 0\n0 0 1\nprojection\n490 0 399 0\n0 495 301 0\n0 0 1 0\n")
    assert load_camera(path, rectified=True) == Camera(*SIZE, 490, 495, 399, 301) and not caplog.text
    assert load_camera(path).fx == 510 and "give --rectified to use P (fx 490)" in caplog.text


NAMES = "K K1 D D1 P fx fy cx cy k1 width height resolution model params data roi binning_x lens Camera.fx u0 << name"
KEYS = st.sampled_from(NAMES.split())
VALUES = st.sampled_from([0, 1, 500, -3.5, 1e300, True, None, "", "PINHOLE", "fisheye", "1 2", json.loads(K), []])
DOCUMENTS = st.recursive(VALUES, lambda inner: st.dictionaries(KEYS, inner) | st.lists(inner), max_leaves=12)


@given(st.dictionaries(KEYS, DOCUMENTS, max_size=6), st.sampled_from([json.dumps, yaml.dump]), st.booleans())
def test_any_document_gives_a_camera_or_a_message(tmp_path_factory, document, dump, rectified):
    (path := tmp_path_factory.getbasetemp() / "any").write_text(dump({"K": json.loads(K)} | document))
    try:
        assert load_camera(path, size=SIZE, rectified=rectified).fx >= 1
    except InputError as error:
        assert str(path) in str(error)
