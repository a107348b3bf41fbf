"""Hinges in `render`, `estimate`, `inspect` and `evaluate`, on the wire and on overlays."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scenes import CAMERA, pose_of

import berthsight
from berthsight.cli.main import main
from berthsight.reporting.overlay import draw_overlay
from berthsight.service.v1 import vision_pb2
from berthsight.service.wire import conversion
from berthsight.vision.measurement import Measurement, Reason

TARGET = Path(__file__).parents[1] / "fixtures" / "target_v2.toml"
SMALL = ["--size", "64x48", "--focal-px", "60", "--jobs", "1"]


@pytest.fixture(scope="module")
def model_file(hinged_model, tmp_path_factory):
    berthsight.save(hinged_model, path := tmp_path_factory.mktemp("models") / "hinged.model")
    return path


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main([str(each) for each in arguments])
    return ended.value.code, *capsys.readouterr()


def labelled_degrees(folder, name):
    return [math.degrees(each["hinge_angles_rad"][name]) for each in json.loads((folder / "labels.json").read_text())]


def test_a_tumbles_labels_follow_each_hinge_round_or_back_from_its_end(capsys, tmp_path):
    flags = ["--kind", "tumble", "--count", 4, "--fps", 0.1, "--hinge-deg", "tips=170", "--hinge-rate-deg-s", 2]
    assert run(capsys, "render", TARGET, "-o", tmp_path, *flags, *SMALL)[0] == 0
    assert labelled_degrees(tmp_path, "tips") == pytest.approx([170, -170, -150, -130])
    assert labelled_degrees(tmp_path, "door") == pytest.approx([90, 110, 110, 90])


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("wing=3", "no free hinge named 'wing'; it has 'tips', 'door'"),
        ("-20", "'door' turns from 0 to 120"),
        ("x", "a number"),
    ],
)
def test_an_angle_that_cannot_be_is_refused_before_anything_is_written(capsys, tmp_path, setting, cause):
    status, _, error = run(capsys, "render", TARGET, "-o", tmp_path / "set", "--hinge-deg", setting, *SMALL)
    assert status == 2 and cause in error and not (tmp_path / "set").exists()


def test_estimate_gives_the_angles_that_render_drew(capsys, model_file, tmp_path):
    run(capsys, "render", model_file, "-o", tmp_path, "--count", 3, "--hinge-deg", "random", "--jobs", 1)
    _, out, _ = run(capsys, "estimate", model_file, tmp_path / "images", "--camera", tmp_path / "camera.json", "--json")
    lines, truths = list(map(json.loads, out.splitlines())), labelled_degrees(tmp_path, "long")
    angles = [(line["hinge_angles_rad"]["long"], truth) for line, truth in zip(lines, truths, strict=True)]
    misses = [abs(math.remainder(math.degrees(angle) - truth, 180)) for angle, truth in angles if angle is not None]
    assert np.ptp(truths) > 20 and len(misses) >= 2 and max(misses) < 3
    assert all(list(line["hinge_deviations_rad"]) == ["long"] for line in lines)


def test_inspect_shows_the_hinges(capsys, model_file):
    assert "Hinge long: free from -180 to 180 degrees, stored at 25" in run(capsys, "inspect", model_file)[1]
    facts = json.loads(run(capsys, "inspect", model_file, "--json")[1])
    stored_version = model_file.read_bytes()[16]
    assert (facts["format_version"], facts["hinges"][0]["lines"][0]["axis"]) == (stored_version, [0, 1, 0])


def test_an_angle_of_zero_and_one_that_is_unseen_cross_the_wire_apart():
    angles = {"b": 0.0, "a": None}
    sent = Measurement(False, Reason.POOR_FIT, hinge_angles_rad=angles, hinge_deviations_rad={"b": 0.01, "a": None})
    got = conversion.decode(
        vision_pb2.Measurement.FromString(conversion.encode(vision_pb2.Measurement, sent).SerializeToString())
    )
    assert (list(got.hinge_angles_rad.items()), got.hinge_deviations_rad) == ([*angles.items()], {"b": 0.01, "a": None})


def test_an_overlay_draws_the_array_at_its_angle_and_not_at_all_if_it_is_unseen(hinged_model):
    pose, black = pose_of(hinged_model), np.zeros((CAMERA.height, CAMERA.width), np.uint8)
    corners = hinged_model.linkage.mesh_at(np.array([2.0])).vertices
    column, row = np.rint(CAMERA.project(pose.apply(corners[[corners[:, 1].argmax()]]))[0]).astype(int)
    drawn = []
    for angle in (2.0, 1.0, None):
        found = replace(Measurement(True, Reason.NONE, 1.0, pose), hinge_angles_rad={"long": angle})
        drawn.append(draw_overlay(black, hinged_model, CAMERA, found)[row - 3 : row + 4, column - 3 : column + 4].any())
    assert drawn == [True, False, False]


@pytest.mark.parametrize(("degrees", "expected"), [(25, []), (60, [35])])
def test_evaluate_names_a_turned_array_and_says_how_to_free_it(
    capsys, model_file, telescope_model, tmp_path, degrees, expected
):
    run(capsys, "render", model_file, "-o", tmp_path, "--count", 6, "--hinge-deg", degrees, "--jobs", 1)
    findings = berthsight.evaluate(telescope_model, tmp_path, jobs=1).findings
    assert [each.value for each in findings] == pytest.approx(expected, abs=4)
    assert all("on the +y side" in each.message and "range_deg" in each.message for each in findings)
