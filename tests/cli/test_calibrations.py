import json

import pytest
from labelled_sets import poses_of, run, write_set

import berthsight

# The frames are drawn through P.
ROS = """image_width: 640
image_height: 480
camera_matrix: {rows: 3, cols: 3, data: [880, 0, 325, 0, 880, 236, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 5, data: [-0.3, 0.1, 0, 0, 0]}
projection_matrix: {rows: 3, cols: 4, data: [700, 0, 319.5, 0, 0, 700, 239.5, 0, 0, 0, 1, 0]}
"""


def test_rectified_frames_get_the_right_range_from_every_command(
    telescope_model, telescope_model_path, tmp_path, capsys
):
    (pose,) = poses_of(telescope_model, 1)
    folder = write_set(tmp_path / "set", telescope_model, [pose])
    (folder / "camera.json").unlink()
    (folder / "ost.yaml").write_text(ROS)
    for command, *flags in (("estimate",), ("track", "--fps", 1)):
        arguments = (command, telescope_model_path, folder, "--camera", folder / "ost.yaml", "--json", *flags)
        status, out, err = run(capsys, *arguments, "--rectified")
        assert (status, err) == (0, "")
        assert json.loads(out)["translation_m"] == pytest.approx(pose.translation, abs=0.03 * pose.range_m)
    status, out, err = run(capsys, "evaluate", telescope_model_path, folder, "--json", "--rectified")
    assert (json.loads(out)["correct"], err) == (1, "")
    assert berthsight.evaluate(telescope_model, folder, rectified=True).summary.correct == 1


def test_inspect_prints_a_calibration_as_it_is_understood(tmp_path, capsys):
    (path := tmp_path / "ost.yaml").write_text(ROS)
    status, out, err = run(capsys, "inspect", path)
    assert status == 0 and "640x480" in out and "k1 = -0.3" in out and "--rectified" in err
    assert run(capsys, "inspect", path, "--raw")[1:] == (out, "")
    line = json.loads(run(capsys, "inspect", path, "--rectified", "--json")[1])
    assert (line["fx"], line["distortion"], line["warnings"]) == (700, [], [])
    assert line["field_of_view_deg"] == pytest.approx([49.134, 37.849], abs=1e-3)


def test_inspect_needs_no_size_and_names_a_calibrations_fault(tmp_path, capsys):
    (path := tmp_path / "K.txt").write_text("900 0 479.5\n0 900 359.5\n0 0 1")
    assert "not stated; the principal point suggests about 960x720" in run(capsys, "inspect", path)[1]
    assert "far from the middle" in run(capsys, "inspect", path, "--size", "640x480")[2]
    path.write_text("900 0 0\n0 900 0\n479.5 359.5 1")
    status, _, err = run(capsys, "inspect", path)
    assert status == 2 and "transposed" in err
