"""`estimate --explain`: the cause of a refusal, and the picture of the stages."""

import json
from dataclasses import replace

import cv2
import numpy as np
import pytest
from labelled_sets import run
from scenes import CAMERA, OVER_EARTH, frame_of, pose_of

import berthsight
from berthsight import Hints, Measurement, Reason
from berthsight.evaluation.explanation.picture_faults import picture_faults
from berthsight.evaluation.explanation.stages import draw_stages
from berthsight.fitting.pyramid import Pyramid
from berthsight.vision.estimator import Estimator

SPOILT = {
    "exposure": lambda image: image // 16,
    "noise": lambda image: np.random.default_rng(0).normal(image, 40).clip(0, 255).astype(np.uint8),
    "blur": lambda image: cv2.GaussianBlur(image, (0, 0), 5),
    "mask": lambda image: cv2.line(image.copy(), (200, -10), (280, 400), 140, 50),
    "field_of_view": lambda image: np.pad(image[:, 250:], ((0, 0), (0, 250)), "edge"),
    "size": lambda image: np.pad(cv2.resize(image, (120, 90), interpolation=cv2.INTER_AREA), ((135,), (180,)), "edge"),
}


def faults(image):
    return [remedy.kind for remedy in picture_faults(Pyramid(image, CAMERA))]


@pytest.mark.parametrize("kind", SPOILT)
def test_a_fault_of_the_picture_is_named_first(telescope_model, kind):
    assert faults(SPOILT[kind](frame_of(telescope_model, pose_of(telescope_model))))[0] == kind


def test_a_washed_out_frame_is_not_said_to_need_light():
    (remedy,) = picture_faults(Pyramid(np.full((CAMERA.height, CAMERA.width), 255, np.uint8), CAMERA))
    assert remedy.kind == "exposure" and "Shorten the exposure" in remedy.message


def test_a_strut_that_is_darker_than_the_sky_needs_a_mask_too(telescope_model):
    image = np.maximum(frame_of(telescope_model, pose_of(telescope_model)), 5)
    assert faults(cv2.line(image, (200, -10), (280, 400), 0, 50)) == ["mask"]


def test_a_good_picture_has_no_fault_over_the_sky_or_the_earth(telescope_model):
    pose = pose_of(telescope_model)
    assert faults(frame_of(telescope_model, pose)) == faults(frame_of(telescope_model, pose, OVER_EARTH)) == []


def test_the_command_gives_the_focal_length_that_fits_and_draws_the_stages(
    telescope_model, telescope_model_path, tmp_path, capsys, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    cv2.imwrite("frame.png", frame_of(telescope_model, pose_of(telescope_model)))
    _, out, _ = run(capsys, "estimate", telescope_model_path, "frame.png", "--focal-px", 170, "--explain", "--json")
    line = json.loads(out)
    (remedy,) = line["explanation"]["remedies"]
    assert (remedy["kind"], remedy["value"]) == ("focal_length", pytest.approx(CAMERA.fx, rel=0.2))
    assert f"`{line['failed_test']['name']}`" in line["explanation"]["summary"]
    assert cv2.imread("explained/frame.png").shape[1] > 1000


def test_a_wrong_hint_is_blamed_and_a_valid_frame_needs_no_remedy(telescope_model):
    image = frame_of(telescope_model, pose := pose_of(telescope_model))
    far = Hints(range_m=(3 * pose.range_m, 4 * pose.range_m))
    assert [each.kind for each in berthsight.explain(telescope_model, CAMERA, image, hints=far).remedies] == ["hints"]
    assert berthsight.explain(telescope_model, CAMERA, image).sentences() == []


def test_a_frame_too_small_to_search_is_explained(telescope_model):
    why = berthsight.explain(telescope_model, replace(CAMERA, width=20, height=9), np.zeros((9, 20), np.uint8))
    assert (why.remedies[0].kind, why.picture()) == ("size", None)


def test_the_stages_of_a_frame_end_in_its_true_range(telescope_model):
    estimator, image = Estimator(telescope_model, CAMERA), frame_of(telescope_model, truth := pose_of(telescope_model))
    panels = draw_stages(estimator.search(image, Hints()), estimator.estimate(image)).axes
    verdict, found = (text.get_text() for text in panels[5].texts)
    assert verdict.startswith("valid")
    assert float(found.split()[0]) == pytest.approx(truth.range_m, rel=0.02)
    assert all(axes.collections for axes in panels[2:])


def test_the_stages_of_an_empty_frame_say_that_it_is_empty(telescope_model):
    search = Estimator(telescope_model, CAMERA).search(np.zeros((CAMERA.height, CAMERA.width), np.uint8), Hints())
    assert draw_stages(search, Measurement(False, Reason.NO_TARGET)).axes[5].texts[0].get_text().startswith("no_target")
