import json
from pathlib import Path

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import berthsight.training
from berthsight.cli.main import main
from berthsight.datasets.image_sets.layouts import find_camera, load_image_set
from berthsight.geometry.camera import Camera
from berthsight.geometry.raster import rasterise
from berthsight.training.telescope import telescope

TELESCOPE = Path(berthsight.training.__file__).with_name("telescope.toml")


def render(folder, *flags, source=TELESCOPE):
    with pytest.raises(SystemExit) as ended:
        main(["render", str(source), "-o", str(folder), "--size", "160x120", "--jobs", "1", "--count", "6", *flags])
    return ended.value.code


def contents(folder):
    return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*.*")}


@pytest.mark.parametrize("kind", ["stills", "tumble", "approach"])
def test_a_set_reads_back_with_labels_that_fit_its_pixels(tmp_path, kind):
    assert render(tmp_path, "--kind", kind, "--blur-px", "0") == 0
    image_set = load_image_set(tmp_path)
    camera = find_camera(image_set)
    assert (image_set.layout, len(image_set.samples), camera.fx) == ("SPEED+", 6, 175)
    for sample in image_set.samples:
        mask = rasterise(telescope().mesh, camera, sample.labels[0]).mask.astype(np.uint8)
        lit = cv2.imread(sample.path, cv2.IMREAD_GRAYSCALE) > 20
        assert lit[mask > 0].mean() > 0.9
        assert lit[cv2.dilate(mask, np.ones((3, 3))) == 0].sum() < 0.02 * mask.sum()
        assert kind == "approach" or mask.sum() == mask[1:-1, 1:-1].sum()


@pytest.mark.parametrize("kind", ["tumble", "approach"])
def test_the_labelled_spin_is_the_rate_of_the_labelled_attitude(tmp_path, kind):
    render(tmp_path, "--kind", kind, "--fps", "4", *(["--spin-deg-s", "20"] if kind == "tumble" else []))
    labels = json.loads((tmp_path / "labels.json").read_text())
    turns = Rotation.from_quat([label["q_vbs2tango_true"] for label in labels], scalar_first=True)
    spins = np.array([label["angular_velocity_body_rad_s"] for label in labels])
    assert np.linalg.norm(spins[0]) > 0.3
    assert [label["time_s"] for label in labels[:3]] == [0, 0.25, 0.5]
    assert_allclose((turns[:-1].inv() * turns[1:]).as_rotvec() * 4, (spins[:-1] + spins[1:]) / 2, atol=1e-3)


def test_an_approach_ends_square_to_the_port_at_the_range_given(tmp_path):
    render(tmp_path, "--kind", "approach", "--port", "aft", "--range", "0.5,20")
    pose, port = load_image_set(tmp_path).samples[-1].labels[0], telescope().ports[0]
    seen = [pose.apply(port.position_m), pose.rotation @ port.axis, pose.rotation @ port.up]
    assert_allclose(seen, [[0, 0, 0.5], [0, 0, -1], [0, -1, 0]], atol=1e-9)


def test_a_target_with_no_port_is_approached_at_its_hull(tmp_path):
    (tmp_path / "box.toml").write_text('shape = "box"\nsize_m = [1, 4, 1]\nposition_m = [0, -1, 0]')
    render(tmp_path / "set", "--kind", "approach", source=tmp_path / "box.toml")
    label = json.loads((tmp_path / "set" / "labels.json").read_text())[0]
    assert_allclose([label["port_body_m"], label["port_axis_body"]], [[0, -3, 0], [0, -1, 0]], atol=1e-4)


def test_a_frame_that_a_fault_blanks_is_labelled_as_showing_no_target(tmp_path):
    render(tmp_path, "--faults", "black,glare", "--fault-share", "1")
    samples = load_image_set(tmp_path).samples
    assert {sample.target_visible for sample in samples} == {True, False}
    assert all(cv2.imread(sample.path).any() == sample.target_visible for sample in samples)


def test_labels_carry_the_sun_and_one_dead_ahead_leaves_no_evenly_lit_craft(tmp_path):
    render(tmp_path, "--sun", "0,0,5")
    labels, camera = json.loads((tmp_path / "labels.json").read_text()), find_camera(load_image_set(tmp_path))
    assert all(label["sun_camera"] == [0, 0, 1] for label in labels)
    for sample in load_image_set(tmp_path).samples:
        image, mask = cv2.imread(sample.path, 0), rasterise(telescope().mesh, camera, sample.labels[0]).mask
        assert image[60, 80] > 250 or np.median(image[mask]) < 25


def test_a_fisheye_camera_comes_back_from_the_set(tmp_path):
    calibration = {"Nu": 160, "Nv": 120, "cameraMatrix": [[70, 0, 81], [0, 71, 58], [0, 0, 1]]}
    calibration |= {"distCoeffs": [0.02, 0, 0, 0], "distortion_model": "equidistant"}
    (tmp_path / "lens.json").write_text(json.dumps(calibration))
    render(tmp_path / "set", "--camera", str(tmp_path / "lens.json"), "--background", "earth")
    assert find_camera(load_image_set(tmp_path / "set")) == Camera(160, 120, 70, 71, 81, 58, (0.02, 0, 0, 0), "fisheye")


def test_an_interrupted_set_is_finished_without_rendering_its_frames_again(tmp_path, capsys):
    render(tmp_path, "--background", "earth")
    whole, kept = contents(tmp_path), tmp_path / "images" / "img000000.jpg"
    inode = kept.stat().st_ino
    for name in ("labels.json", "images/img000002.jpg", "images/img000005.jpg"):
        (tmp_path / name).unlink()
    render(tmp_path, "--background", "earth")
    assert "4 of 6 frames" in capsys.readouterr().err
    assert contents(tmp_path) == whole and kept.stat().st_ino == inode


def test_another_set_and_a_users_files_are_never_overwritten(tmp_path, capsys):
    render(tmp_path / "set")
    before = contents(tmp_path)
    assert render(tmp_path / "set", "--seed", "1") == 2
    assert "other settings (seed)" in capsys.readouterr().err
    assert render(tmp_path) == 2
    assert "already holds other files" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--faults fog", "choose from black"),
        ("--range 1,2", "target reaches"),
        ("--range 9,8", "NEAR <= FAR"),
        ("--noise nan", "--noise must be"),
        ("--fps 0", "--fps must be"),
        ("--fps 2", "give --kind tumble or approach"),
        ("--kind approach --spin-deg-s 2", "does not apply to --kind approach"),
        ("--size big", "like 640x480"),
        ("--sun 0,0,0", "not zero"),
        ("--background nowhere.png", "nowhere.png does not exist"),
        ("--kind approach --port fore", "its ports: aft"),
    ],
)
def test_a_bad_flag_exits_2_and_writes_nothing(tmp_path, capsys, flags, cause):
    assert render(tmp_path / "set", *flags.split()) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "set").exists()


def test_a_cluster_gives_the_same_bytes_with_the_users_backgrounds(tmp_path):
    distributed = pytest.importorskip("distributed")
    (tmp_path / "skies").mkdir()
    for level in (60, 140):
        cv2.imwrite(str(tmp_path / "skies" / f"{level}.png"), np.full((90, 70, 3), level, np.uint8))
    flags = "--background", str(tmp_path / "skies")
    render(tmp_path / "here", *flags)
    with distributed.LocalCluster(
        n_workers=2, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert render(tmp_path / "there", *flags, "--cluster", cluster.scheduler_address) == 0
    assert contents(tmp_path / "here") == contents(tmp_path / "there")
    assert all(cv2.imread(str(file))[0, 0, 0] > 30 for file in (tmp_path / "here" / "images").iterdir())
