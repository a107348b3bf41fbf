import json
import math

import cv2
import numpy as np
import pytest

from berthsight.datasets.camera_files import camera_from_field_of_view, load_camera
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera

# Width, height, fx, cy, the first coefficient and the lens, copied from each file's text.
PUBLISHED = {
    "bop_lmo_camera.json": (640, 480, 572.4114, 242.04899, 0, "pinhole"),
    "bop_lmo_scene_camera.json": (640, 480, 572.4114, 242.04899, 0, "pinhole"),
    "kalibr_camchain.yaml": (640, 480, 277.955962, 244.468938, -0.00590865, "fisheye"),
    "kalibr_euroc_openvins.yaml": (752, 480, 458.654, 248.375, -0.28340811, "pinhole"),
    "kalibr_tumvi_equidistant_openvins.yaml": (512, 512, 190.978477, 256.897443, 0.00348239, "fisheye"),
    "m3t_color_camera.yaml": (960, 540, 698.128, 274.426, 0, "pinhole"),
    "opencv_apriltags.xml": (1600, 1600, 1652.33771, 799.5, -0.19494404, "pinhole"),
    "opencv_left_intrinsics.yml": (640, 480, 535.915734, 235.570829, -0.26637261, "pinhole"),
    "opencv_out_camera_data.xml": (1280, 720, 982.140539, 359.5, -0.37816712, "pinhole"),
    "ros_ost_bluerov.yaml": (1024, 768, 514.327639, 255.549709, -0.287221, "pinhole"),
    "ros_ost_droidcam.yaml": (640, 480, 451.217323, 234.169672, -0.040918, "pinhole"),
    "ros_usb_cam_camera_info.yaml": (640, 480, 438.783367, 243.738352, -0.361976, "pinhole"),
    "speed_ue_cube_camera.json": (1920, 1200, 2988.579516, 600, 0, "pinhole"),
    "speedplus_camera.json": (1920, 1200, 2988.579516, 600, -0.22383017, "pinhole"),
    "visp_camera.xml": (640, 480, 607.178467, 241.918228, 0, "pinhole"),
}
RATIONAL = Camera(640, 480, 500, 501, 320, 240, (0.4, -0.1, 0.001, -0.002, 0.01, 0.7, -0.05, 0.02))
KALIBR = """# caméra
cam0: {camera_model: pinhole, intrinsics: [500, 501, 320, 240], resolution: [640, 480]}
cam1:
  camera_model: pinhole
  distortion_model: equidistant
  distortion_coeffs: [1e-2, 0, 0, 0]
  intrinsics: [300, 301, 310, 250]
  resolution: [640, 480]
"""


def saved(folder, content):
    path = folder / "calibration.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_files_are_recognised_by_content(data, tmp_path, name):
    size = (640, 480) if "scene" in name else None
    camera = load_camera(saved(tmp_path, (data / "calibration" / name).read_bytes()), size=size)
    *numbers, lens = PUBLISHED[name]
    assert (camera.width, camera.height, camera.fx, camera.cy, (*camera.distortion, 0)[0]) == pytest.approx(numbers)
    assert camera.lens == lens


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_a_rational_lens_is_read_as_opencv_writes_it(tmp_path, suffix):
    storage = cv2.FileStorage(str(tmp_path / f"c.{suffix}"), cv2.FILE_STORAGE_WRITE)
    storage.write("image_width", 640)
    storage.write("image_height", 480)
    storage.write("camera_matrix", RATIONAL.matrix)
    storage.write("distortion_coefficients", np.array([RATIONAL.distortion]))
    storage.release()
    assert load_camera(tmp_path / f"c.{suffix}") == RATIONAL


def test_one_of_several_cameras_is_chosen_by_name_and_the_default_is_announced(tmp_path, caplog):
    path = saved(tmp_path, KALIBR)
    assert load_camera(path, "cam1") == Camera(640, 480, 300, 301, 310, 250, (0.01, 0, 0, 0), "fisheye")
    assert not caplog.text
    assert load_camera(path).fx == 500
    assert "cam0, cam1" in caplog.text and "--camera-name" in caplog.text
    with pytest.raises(InputError, match="no camera named 'left'; it has cam0, cam1"):
        load_camera(path, "left")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends_change_nothing(tmp_path, encoding, line_end):
    assert load_camera(saved(tmp_path, KALIBR.replace("\n", line_end).encode(encoding)), "cam1").cy == 250


def test_visp_distortion_is_opencv_k1_and_the_model_with_distortion_wins(tmp_path):
    model = "<model><type>perspectiveProjWith{}Distortion</type><px>{}</px><py>600</py><u0>3</u0><v0>2</v0>{}</model>"
    models = model.format("out", 590, "") + model.format("", 600, "<kud>-0.2</kud><kdu>0.21</kdu>")
    camera = load_camera(saved(tmp_path, f"<root><camera><name>c</name>{models}</camera></root>"), size=(640, 480))
    assert camera.project(np.array([0.5, 0, 1]))[0, 0] == pytest.approx(3 + 600 * 0.5 * (1 - 0.2 * 0.25))


def test_cameras_that_share_a_name_are_all_kept(tmp_path, caplog):
    model = "<model><px>{0}</px><py>{0}</py><u0>3</u0><v0>2</v0></model>"
    cameras = "".join(f"<camera><name>left</name>{model.format(focal)}</camera>" for focal in (600, 300))
    path = saved(tmp_path, f"<root>{cameras}</root>")
    assert [load_camera(path, name, (640, 480)).fx for name in (None, "left#2")] == [600, 300]
    assert "several cameras (left, left#2)" in caplog.text


@pytest.mark.parametrize(("model", "warned"), [("", True), ("distortion_model: radtan", False), ("fisheye: 1", False)])
def test_four_coefficients_with_no_lens_model_are_queried(tmp_path, caplog, model, warned):
    load_camera(saved(tmp_path, f"K: [500, 0, 3, 0, 500, 2, 0, 0, 1]\nD: [0.1, 0.2, -0.1, 0.03]\n{model}"), size=(9, 9))
    assert ("distortion_model: equidistant" in caplog.text) == warned


def test_a_focal_length_in_metres_is_divided_by_the_pixel_pitch(tmp_path):
    fields = {"Nu": 1920, "Nv": 1200, "ppx": 5e-6, "ppy": 5e-6, "fx": 0.02, "fy": 0.02}
    assert load_camera(saved(tmp_path, json.dumps(fields))).fx == pytest.approx(4000)


def test_a_field_of_view_spans_the_image_from_edge_to_edge():
    camera = camera_from_field_of_view((640, 480), 60)
    assert camera.project(np.array([math.tan(math.radians(30)), 0, 1]))[0] == pytest.approx([639.5, 239.5])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        ('{"fx": 500, ', "line 1, column 13: not valid JSON"),
        ('{"K": [500, 0,\n]}', "trailing comma"),
        ("K:\n  rows: 3\n\tcols: 3", "line 3.*indent with spaces"),
        ("<a><b></a>", "not valid XML"),
        ("a: [1, 2\nb: 3", "line 2: not valid YAML"),
        ("shopping: list", "holds no camera"),
        ("{fx: 500, fy: 500, cx: 1, cy: 1}", "not valid JSON"),
        ("fx: 500\nfy: 500\ncx: 1\ncy: 1", "does not state the image's size"),
        ("fx: 500,5\nfy: 500\ncx: 1\ncy: 1", "write decimals with a point"),
        ("fx: 0.017\nfy: 0.017\ncx: 1\ncy: 1\nwidth: 9\nheight: 9", "must be in pixels"),
        ("K: [500, 0, 0, 0, 500, 0, 320, 240, 1]", "transposed"),
        ("K: [500, 9, 320, 0, 500, 240, 0, 0, 1]", "skew"),
        ("K: [nan, 0, 320, 0, 500, 240, 0, 0, 1]", "NaN"),
        ("K: [500, 0, 3, 0, 500, 2, 0, 0, 1]\nD: [0.1, 0.2]\nresolution: [9, 9]", "coefficients, not 2"),
        ("cam0: {camera_model: omni, intrinsics: [1, 500, 500, 320, 240]}", "'omni' is not supported"),
        pytest.param("[" * 100_000, "nests more than 64", id="deep JSON"),
        pytest.param("- " * 100_000, "nests more than 64", id="deep YAML"),
        pytest.param("<a>" * 500 + "</a>" * 500, "nests more than 64", id="deep XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
    ],
)
def test_a_bad_file_is_refused_by_name_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"calibration.txt.*{cause}"):
        load_camera(saved(tmp_path, content))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(1 << 32)
    with pytest.raises(InputError, match="larger than 16 MB"):
        load_camera(tmp_path / "huge.yaml")


def test_aliases_that_multiply_are_not_expanded(tmp_path):
    levels = ["a0: &a0 [1, 1]"] + [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]" for n in range(1, 40)]
    with pytest.raises(InputError, match="must hold numbers"):
        load_camera(saved(tmp_path, "\n".join([*levels, "name: *a39", "fisheye: *a39", "K: *a39"])))


def test_each_camera_of_a_stereo_ost_file_has_its_own_size(tmp_path, caplog):
    sizes = {"left": (640, 480), "right": (800, 600)}
    (path := tmp_path / "ost.txt").write_text(
        "".join(
            f"[image]\nwidth\n{width}\nheight\n{height}\n[narrow_stereo/{side}]\n"
            f"camera matrix\n700.0 0 {width / 2}\n0 700.0 {height / 2}\n0 0 1\n"
            for side, (width, height) in sizes.items()
        )
    )
    for side, size in sizes.items():
        camera = load_camera(path, f"narrow_stereo/{side}")
        assert (camera.width, camera.height) == size and not caplog.text
