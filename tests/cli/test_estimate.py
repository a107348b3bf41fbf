import json
import math

import cv2
import numpy as np
import pytest
from image_formats import write_every_format
from labelled_sets import CAMERA, SCENE, poses_of, run, write_set
from scipy.spatial.transform import Rotation

from berthsight.cli.options import hints_from_options
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.rendering.synthetic_camera import SyntheticCamera

CONTRACT = {"image", "valid", "quaternion_wxyz", "translation_m", "covariance", "recognised_nodes", "elapsed_ms"}


@pytest.fixture(scope="module")
def truth(telescope_model):
    return poses_of(telescope_model, 1)[0]


@pytest.fixture(scope="module")
def frame(telescope_model, truth):
    return SyntheticCamera(telescope_model.mesh, CAMERA).render(truth, SCENE)


def errors(line, truth):
    """Degrees, and the share of range."""
    turn = Rotation.from_quat(line["quaternion_wxyz"], scalar_first=True) * Rotation.from_matrix(truth.rotation).inv()
    return math.degrees(turn.magnitude()), math.dist(line["translation_m"], truth.translation) / truth.range_m


def test_every_image_format_gives_the_same_pose(telescope_model_path, frame, truth, tmp_path, capsys):
    paths = write_every_format(tmp_path, frame)
    cv2.imwrite(str(tmp_path / "lossy.JPG"), frame)
    status, out, _ = run(capsys, "estimate", telescope_model_path, tmp_path, "--focal-px", 700, "--json")
    lines = {line["image"]: line for line in map(json.loads, out.splitlines())}
    assert status == 0 and len(lines) == len(paths) + 1
    for line in lines.values():
        assert line["valid"] and np.shape(line["covariance"]) == (6, 6)
        assert np.less(errors(line, truth), (2, 0.02)).all()
    assert len({str((lines[path.name]["quaternion_wxyz"], lines[path.name]["translation_m"])) for path in paths}) == 1


@pytest.mark.parametrize("command", [["estimate"], ["track", "--fps", 1], ["evaluate"]], ids=lambda words: words[0])
def test_a_mask_takes_the_chasers_own_part_out_of_the_outline(
    telescope_model, telescope_model_path, truth, tmp_path, capsys, command
):
    folder, mask = write_set(tmp_path / "set", telescope_model, [truth]), np.full((480, 640), 255, np.uint8)
    mask[440:, :200] = 0
    cv2.imwrite(str(tmp_path / "mask.png"), mask)
    cv2.imwrite(str(tmp_path / "small.png"), mask[:100])
    path = str(folder / "images" / "frame0.png")
    cv2.imwrite(path, np.maximum(cv2.imread(path, 0), ~mask))
    arguments = (*command, telescope_model_path, folder, "--focal-px", 700, "--method", "signature", "--json")
    assert not json.loads(run(capsys, *arguments)[1])["valid"]
    assert json.loads(run(capsys, *arguments, "--mask", tmp_path / "mask.png")[1])["valid"]
    status, _, error = run(capsys, *arguments, "--mask", tmp_path / "small.png")
    assert status == 2 and "the mask" in error and "640x100" in error


LENSES = {
    "rational_polynomial": Camera(640, 480, 480, 482, 325, 236, (0.6, -0.1, 0.001, -0.002, 0.01, 1.05, 0.05, 0.02)),
    "equidistant": Camera(640, 480, 400, 401, 315, 244, (-0.02, 0.015, -0.024, 0.015), "fisheye"),
}


@pytest.mark.parametrize("name", LENSES)
def test_a_lens_is_honoured_from_its_file_to_the_pose(
    telescope_model, telescope_model_path, truth, tmp_path, capsys, name
):
    camera, mesh = LENSES[name], telescope_model.mesh
    pose = Pose(truth.rotation, np.array([0.42, 0.22, 1]) * 3.6 * mesh.radius - truth.rotation @ mesh.centre)
    cv2.imwrite(str(tmp_path / "a.png"), SyntheticCamera(mesh, camera).render(pose, SCENE))

    def estimated(lens, distortion):
        fields = {"width": 640, "height": 480, "K": camera.matrix.tolist(), "D": distortion, "distortion_model": lens}
        (tmp_path / "lens").write_text(json.dumps(fields))
        return json.loads(
            run(capsys, "estimate", telescope_model_path, tmp_path, "--camera", tmp_path / "lens", "--json")[1]
        )

    line, without_lens = estimated(name, camera.distortion), estimated("plumb_bob", [])
    assert line["valid"] and np.less(errors(line, pose), (2, 0.02)).all()
    assert not without_lens["valid"] or errors(without_lens, pose)[1] > 0.05


def test_a_bad_image_is_reported_and_the_run_goes_on(telescope_model_path, frame, tmp_path, capsys):
    (tmp_path / "frame2.png").write_bytes(b"not a picture")
    cv2.imwrite(str(tmp_path / "frame10.png"), frame)
    cv2.imwrite(str(tmp_path / "frame11.png"), 0 * frame)
    field = 2 * math.degrees(math.atan(320 / 700))
    command = ("estimate", telescope_model_path, tmp_path, "--fov-deg", field, "--json")
    status, out, err = run(capsys, *command, "--overlay", tmp_path / "drawn")
    lines = list(map(json.loads, out.splitlines()))
    assert status == 0 and all(line.keys() >= CONTRACT and line["elapsed_ms"] >= 0 for line in lines)
    assert [(line["valid"], line["reason"]) for line in lines] == [
        (False, "unreadable"),
        (True, "none"),
        (False, "no_target"),
    ]
    assert lines[0]["translation_m"] is None and "frame2.png is not an image" in err and "1 of 3" in err
    assert sorted(path.name for path in (tmp_path / "drawn").iterdir()) == ["frame10.png", "frame11.png"]

    (tmp_path / "frame11.png").write_bytes(cv2.imencode(".png", frame[:100])[1].tobytes())
    status, out, err = run(capsys, *command)
    assert (status, len(out.splitlines())) == (2, 3) and "frame11.png is 640x100, but the calibration is for" in err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ((), "exactly one way"),
        (("--focal-px", 7, "--fov-deg", 50), "exactly one way"),
        (("--fov-deg", 200), "between 0"),
    ],
)
def test_the_camera_is_given_one_way(telescope_model_path, frame, tmp_path, capsys, flags, cause):
    cv2.imwrite(str(tmp_path / "a.png"), frame)
    status, out, err = run(capsys, "estimate", telescope_model_path, tmp_path / "a.png", *flags)
    assert (status, out) == (2, "") and cause in err


def test_hint_flags_become_hints():
    hints = hints_from_options("0,0,0,1,1,2,30", "20,40", "10,20,300,200", "0,0,-2")
    np.testing.assert_allclose(hints.prior.apply(np.array([1, 0, 0])), [0, 2, 30], atol=1e-12)
    assert (hints.range_m, hints.region, list(hints.sun_camera)) == ((20, 40), (10, 20, 300, 200), [0, 0, -1])
    for place, text in enumerate(["1,2,30,0,0,0,1", "40,20", "1,2,0,4", "0,0,nan"]):
        with pytest.raises(InputError, match=("--prior", "--range", "--region", "--sun")[place]):
            hints_from_options(*(text if index == place else None for index in range(4)))


@pytest.mark.parametrize("command", [["estimate"], ["track", "--fps", 1], ["evaluate"]], ids=lambda words: words[0])
def test_a_focal_length_that_is_said_to_be_rough_leaves_the_covariance_honest(
    telescope_model, telescope_model_path, truth, tmp_path, capsys, command
):
    def nees(*flags):
        line = json.loads(run(capsys, *command, telescope_model_path, folder, "--focal-px", 728, "--json", *flags)[1])
        if command == ["evaluate"]:
            return line["mean_nees"]
        error = Pose.from_quaternion_wxyz(line["quaternion_wxyz"], line["translation_m"]).error_to(truth)
        return error @ np.linalg.solve(line["covariance"], error) / 6

    folder = write_set(tmp_path / "set", telescope_model, [truth])
    assert nees("--focal-sigma-share", 0.04, "--principal-point-sigma-px", 1) < 3 < 10 < nees()
