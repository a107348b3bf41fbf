"""Faults of the frames or the camera, which `evaluate` names."""

import json
import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest
from labelled_sets import CAMERA, poses_of, write_set

import berthsight
from berthsight.errors import InputError
from berthsight.reporting.overlay_writer import OverlayWriter


@pytest.fixture(scope="module")
def stills(telescope_model, tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("sets") / "stills", telescope_model, poses_of(telescope_model, 4))


def spoilt(stills, folder, change):
    for path in (shutil.copytree(stills, folder) / "images").iterdir():
        cv2.imwrite(str(path), change(cv2.imread(str(path), cv2.IMREAD_GRAYSCALE)))
    return folder


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (lambda image: image[:, ::-1], "flipped", "mirrored left to right"),
        (lambda image: image[::-1], "flipped", "top to bottom"),
        (lambda image: image // 64 + 110, "few_grey_levels", "of 256 grey levels"),
    ],
)
def test_spoilt_frames_are_named_and_the_mesh_is_not_blamed(telescope_model, stills, tmp_path, change, kind, words):
    (finding,) = berthsight.evaluate(telescope_model, spoilt(stills, tmp_path / "set", change)).findings
    assert finding.kind == kind and words in finding.message and "mesh" not in finding.message


@pytest.mark.parametrize("factor", [0.5, 1.5])
def test_a_calibration_made_at_another_size_is_named(telescope_model, stills, factor):
    (finding,) = berthsight.evaluate(
        telescope_model, stills, camera=replace(CAMERA.scaled(factor), width=640, height=480)
    ).findings
    assert finding.kind == "resized" and finding.value == pytest.approx(1 / factor, rel=0.02)


def test_a_focal_length_in_millimetres_is_named(telescope_model, stills):
    (finding,) = berthsight.evaluate(telescope_model, stills, camera=replace(CAMERA, fx=16, fy=16)).findings
    assert finding.kind == "focal_length" and "millimetres" in finding.message
    assert finding.value == pytest.approx(700, rel=0.1)


def test_a_video_with_no_labels_is_looked_at_again_too(telescope_model, tmp_path):
    with OverlayWriter(tmp_path / "film.avi", fps=1) as writer:
        writer.write("", np.full((480, 640, 3), 118, np.uint8))
    (finding,) = berthsight.evaluate(telescope_model, tmp_path / "film.avi", camera=CAMERA).findings
    assert finding.kind == "few_grey_levels"


def test_a_sequence_timed_in_nanoseconds_is_refused(telescope_model, stills, tmp_path):
    labels = shutil.copytree(stills, tmp_path / "set") / "labels.json"
    timed = [label | {"time_s": 1.8e18 + 2e8 * index} for index, label in enumerate(json.loads(labels.read_text()))]
    labels.write_text(json.dumps(timed))
    with pytest.raises(InputError, match="nanoseconds"):
        berthsight.evaluate(telescope_model, labels, sequence=True)
