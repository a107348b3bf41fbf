import json
import unicodedata

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from berthsight.datasets.image_sets.layouts import find_camera, load_image_set
from berthsight.datasets.image_sets.samples import LabelFormat
from berthsight.errors import InputError

CLEAN = "filename,qw,qx,qy,qz,x_m,y_m,z_m\ncafé 1.png,0.8,0.6,0,0,0.5,-0.25,1200.5\nb.png,0,0.6,0,0.8,1,2,3\n"
ROTATIONS = Rotation.from_quat([[0.6, 0, 0, 0.8], [0.6, 0, 0.8, 0]]).as_matrix()
POSITIONS = [[0.5, -0.25, 1200.5], [1, 2, 3]]
ROWS = CLEAN.partition("\n")[2]


def put_images(folder, *names, size=(8, 6)):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).write_bytes(cv2.imencode(".png", np.zeros(size[::-1], np.uint8))[1].tobytes())


def csv_set(folder, content, name="truth.csv", **told):
    put_images(folder, "café 1.png", "b.png")
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_image_set(folder, LabelFormat(**told))


def assert_clean(image_set):
    assert all(sample.path for sample in image_set.samples)
    np.testing.assert_allclose([sample.labels[0].rotation for sample in image_set.samples], ROTATIONS, atol=1e-12)
    np.testing.assert_allclose([sample.labels[0].translation for sample in image_set.samples], POSITIONS)


EUROPEAN = CLEAN.replace(",", ";").replace(".", ",").replace(",png", ".png")
SAVED_AS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "DOS": CLEAN.encode("cp850") + b"\x1a",
    "old Mac": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "decimal commas": "sep=;\n" + EUROPEAN,
    "grouped thousands": EUROPEAN.replace("1200,5", "1.200,5").replace("-", "\N{MINUS SIGN}"),
    "title and empty rows": 'Run 3, "lab; Tuesday\n,,,\n\n' + CLEAN.replace("\n", ",,\n,,,,\n\n"),
    "headers as typed": " File Name , QW , Q X , q_y , Q.z , Pos X (m) , POS Y [m] , pos_z_metres\n" + ROWS,
    "units under the header": "filename,qw,qx,qy,qz,x,y,z_m\n,-,-,-,-,[m],[m],[m]\n" + ROWS,
    "comment header": "# " + CLEAN + "# the end\n",
    "scalar last in millimetres": "tx_mm,ty_mm,tz_mm,qx,qy,qz,qw,image\n500,-250,1200500,.6,0,0,.8,café 1.png\n"
    "1e3,2e3,3e3,.6,0,.8,0,b.png",
    "paths and case": CLEAN.replace("café 1.png", r"C:\runs\3\CAFÉ 1.PNG").replace("b.png", "b"),
    "matrix": "image,r11,r12,r13,r21,r22,r23,r31,r32,r33,x_m,y_m,z_m\n"
    "café 1,1,0,0,0,.28,-.96,0,.96,.28,.5,-.25,1200.5\nb,-.28,0,.96,0,-1,0,.96,0,.28,1,2,3",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_csv_as_people_save_it_gives_the_clean_result(tmp_path, form):
    assert_clean(csv_set(tmp_path, SAVED_AS[form]))


@pytest.mark.parametrize("header", ["filename,q0,q1,q2,q3,x,y,z\n", ""])
def test_order_and_units_are_asked_for_and_never_guessed(tmp_path, header):
    with pytest.raises(InputError, match=r"--quaternion-order wxyz or xyzw.*--units"):
        csv_set(tmp_path, header + ROWS)
    with pytest.raises(InputError, match="does not say the position's unit"):
        csv_set(tmp_path, header + ROWS, quaternion_order="wxyz")
    assert_clean(csv_set(tmp_path, header + ROWS, quaternion_order="wxyz", units="m"))
    label = csv_set(tmp_path, header + ROWS, quaternion_order="xyzw", units="cm").samples[1].labels[0]
    assert [*label.quaternion_wxyz, *label.translation] == pytest.approx([0.8, 0, 0.6, 0, 0.01, 0.02, 0.03])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (EUROPEAN.replace("1200,5", "1.200"), "line 2: under `z_m`, '1.200' is ambiguous"),
        (CLEAN.replace("1200.5", "1200,5"), "line 2: 9 cells stand under 8 headers"),
        (CLEAN.replace("1,2,3", "1,#N/A,3"), "line 3: under `y_m`, '#N/A' is not a number"),
        (CLEAN.replace("1,2,3", "1,2"), "line 3: under `z_m`, the cell is empty"),
        (CLEAN.replace("0.8,0.6", "8,6"), "line 2: the quaternion .* does not have length 1"),
        (CLEAN.replace("1,2,3", "0,0,0"), "line 3: the position"),
        (CLEAN + "B.PNG,1,0,0,0,1,2,3", "line 4: 'B.PNG' labels the same image"),
        (CLEAN + "c.png,,,,,,,", "line 4: 'c.png' has no pose"),
        (CLEAN.replace("z_m", "z_mm"), "same unit"),
        (CLEAN.replace("qw,qx,qy,qz", "roll,pitch,yaw,k"), "the attitude needs"),
        (CLEAN.replace("caf", "th").replace("b.png", "c.png"), "none of the 2 images"),
        (CLEAN.partition("\n")[0], "a header but no rows"),
    ],
)
def test_an_unclear_csv_is_refused_with_its_line_and_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        csv_set(tmp_path, content)


@pytest.mark.parametrize("fault", ["(0.25)", "n/a", ""])
def test_a_faulty_first_row_with_no_header_is_not_taken_for_a_title(tmp_path, fault):
    with pytest.raises(InputError, match="line 2: the image's name must be followed by seven numbers"):
        csv_set(tmp_path, "Run 3\n" + ROWS.replace("-0.25", fault), quaternion_order="wxyz", units="m")


def test_a_set_finds_a_calibration_in_plain_text(tmp_path):
    (tmp_path / "camera_notes.txt").write_text("taken on Tuesday")
    (tmp_path / "cameras.txt").write_text("1 PINHOLE 8 6 10 11 4 3")
    assert find_camera(csv_set(tmp_path, CLEAN)).fy == 11


def test_times_spin_and_absence_are_read_in_their_stated_units(tmp_path):
    header = "filename,qw,qx,qy,qz,x_m,y_m,z_m,time_ms,wx_deg_s,wy_deg_s,wz_deg_s,Target visible\n"
    shown, absent = csv_set(tmp_path, header + "b.png,1,0,0,0,0,0,5,250,180,0,0,TRUE\ncafé 1,,,,,,,,500,,,,no").samples
    assert (shown.time_s, shown.spin_body_rad_s[0]) == pytest.approx((0.25, np.pi))
    assert (absent.time_s, absent.target_visible, absent.labels) == (0.5, False, ())


def test_other_tables_and_strays_leave_a_folder_unlabelled(tmp_path):
    (tmp_path / "notes.json").write_text('{"by": "camera 2"}')
    (tmp_path / "result.csv").write_text("image,attitude_error_deg," + CLEAN)
    image_set = csv_set(tmp_path, "t,ax,ay,az\n0,1,2,3\n", "imu.csv")
    assert image_set.layout == "unlabelled" and [each.name for each in image_set.samples] == ["b.png", "café 1.png"]


def test_speed_needs_no_calibration_and_each_list_has_its_own_images(tmp_path, caplog):
    for split in ("train", "test"):
        put_images(tmp_path / "images" / split, "img1.jpg", "img2.jpg", size=(1920, 1200))
    entry = {"filename": "img1.jpg", "q_vbs2tango": [1, 0, 0, 0], "r_Vo2To_vbs_true": [0, 0, 5]}
    (tmp_path / "train.json").write_text(json.dumps([entry]))
    (tmp_path / "test.json").write_text(json.dumps([{"filename": "img2.jpg"}]))
    train, test = load_image_set(tmp_path), load_image_set(tmp_path / "test.json")
    assert "train.json, test.json" in caplog.text
    assert (train.layout, train.images_without_label) == ("SPEED", 1)
    assert train.samples[0].path.endswith("train/img1.jpg") and test.samples[0].path.endswith("test/img2.jpg")
    assert test.samples[0].target_visible is None and test.samples[0].camera.fx == pytest.approx(3003.413)


def test_speed_plus_finds_its_camera_in_the_folder_above(data):
    image_set = load_image_set(data / "speedplus" / "lightbox")
    assert len(image_set.samples) == 25 and find_camera(image_set).distortion[0] == pytest.approx(-0.22383017)
    with pytest.raises(InputError, match="lightbox, synthetic"):
        load_image_set(data / "speedplus")


def test_a_label_without_an_image_is_kept(data):
    samples = load_image_set(data / "speed_ue_cube").samples
    assert len(samples) == 15 and [sample.name for sample in samples if not sample.path] == ["img022000"]


@pytest.mark.parametrize("part", ["", "test", "test/000002"])
def test_bop_is_read_from_its_root_a_split_or_a_scene(data, part):
    image_set = load_image_set(data / "bop_lmo" / part)
    truth = json.loads((data / "bop_lmo/test/000002/scene_gt.json").read_text())["3"]
    driller = next(each for each in truth if each["obj_id"] == 8)
    first = image_set.samples[0]
    assert (image_set.object_id, len(image_set.samples), first.name, first.camera.fx) == (
        8,
        5,
        "000002/000003.png",
        572.4114,
    )
    np.testing.assert_allclose(first.labels[0].translation, np.divide(driller["cam_t_m2c"], 1000))
    np.testing.assert_allclose(first.labels[0].rotation.ravel(), driller["cam_R_m2c"], atol=0.01)


def test_bop_asks_which_object_and_keeps_every_instance(tmp_path):
    scene = tmp_path / "test" / "000007"
    put_images(scene / "gray", "000000.png", "000001.png")
    at = [
        {"obj_id": number, "cam_R_m2c": [1, 0, 0, 0, 1, 0, 0, 0, 1], "cam_t_m2c": [0, 0, 900]} for number in (1, 2, 2.0)
    ]
    (scene / "scene_gt.json").write_text(json.dumps({"0": at, "1": at[:1]}))
    (scene / "scene_camera.json").write_text(
        json.dumps({n: {"cam_K": [9 + n, 0, 4, 0, 9, 3, 0, 0, 1]} for n in (0, 1)})
    )
    with pytest.raises(InputError, match="objects 1, 2; say which"):
        load_image_set(tmp_path)
    samples = load_image_set(tmp_path, model_name="obj_000002").samples
    assert [(len(each.labels), each.target_visible, each.camera.fx) for each in samples] == [
        (2, True, 9),
        (0, False, 10),
    ]


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4), st.lists, max_leaves=6
)
KEYS = ["filename", "q_vbs2tango_true", "r_Vo2To_vbs_true", "time_s", "angular_velocity_body_rad_s", "target_visible"]


@given(key=st.sampled_from(KEYS), value=ANY_JSON)
def test_any_value_in_a_label_gives_a_set_or_a_message(tmp_path_factory, key, value):
    folder = tmp_path_factory.getbasetemp() / "any value"
    put_images(folder, "b.png")
    entry = {"filename": "b.png", "q_vbs2tango_true": [1, 0, 0, 0], "r_Vo2To_vbs_true": [0, 0, 5]}
    (folder / "labels.json").write_text(json.dumps([entry | {key: value}]))
    try:
        assert all(np.isfinite(label.translation).all() for label in load_image_set(folder).samples[0].labels)
    except InputError as error:
        assert "labels.json" in str(error)
