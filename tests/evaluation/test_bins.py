"""Errors by range, Sun angle and view; and the notes on labels that a laboratory has made itself."""

from types import SimpleNamespace

import numpy as np
import pytest
from labelled_sets import CAMERA, poses_of
from scenes import pose_of, spun

from berthsight import FrameResult, Pose
from berthsight.datasets.image_sets.samples import Sample
from berthsight.evaluation.bins import bins_of
from berthsight.evaluation.diagnosis import diagnose
from berthsight.evaluation.scoring import Scorer
from berthsight.evaluation.truth.label_checks import diagnose_clock

CORNERS = np.array([[x, y, z] for x in (-1.0, 1) for y in (-1, 1) for z in (-1, 1)])
BOX = SimpleNamespace(vertices=CORNERS, centre=np.zeros(3))


def scored(mesh, labels, poses, sun=None):
    scorer = Scorer(mesh)
    return [
        scorer.scored(FrameResult("", pose is not None, "none", pose=pose), sample, None, None)
        for pose, sample in zip(poses, (Sample("", "", True, (each,), sun_camera=sun) for each in labels), strict=True)
    ]


def test_errors_are_split_along_and_across_a_slanting_line_of_sight():
    sight, level = np.array([0.6, 0, 0.8]), np.array([0, 1.0, 0])
    near, far = ([Pose(np.eye(3), metres * sight)] * 10 for metres in (10, 100))
    poses = [Pose(np.eye(3), (10.2 + 0.1 * sign) * sight + 0.05 * level) for sign in (1, -1) * 5]
    frames = scored(BOX, near, poses, -sight) + scored(BOX, far, far[:4] + [None] * 6, sight + 0.1 * level)
    bins = bins_of(frames, BOX, 2.0, CAMERA)
    first, second = bins["range"]
    assert (first.lowest, second.highest, first.valid_share, second.valid_share) == (10, 100, 1, 0.4)
    assert (first.along_m.bias, first.along_m.three_sigma) == pytest.approx((0.2, 0.3 * (10 / 9) ** 0.5))
    assert (first.across_share.bias, first.across_m.three_sigma) == pytest.approx((0.005, 0), abs=1e-9)
    assert first.size_px == pytest.approx(700 * 2 / 10)
    assert [(each.name, each.valid_share) for each in bins["sun_angle"]] == [
        ("0 to 30 deg", 1),
        ("150 to 180 deg", 0.4),
    ]
    assert [(each.name, each.frames) for each in bins["view"]] == [("-z", 20)]


def test_three_deviations_hold_on_the_worst_axis():
    labels = [Pose(np.eye(3), np.array([0, 0, 10.0]))] * 10
    poses = [Pose.from_rotation_vector([0.01 * sign, 0, 0], [0.1 * sign, 0, 10]) for sign in (1, -1) * 5]
    (only,) = bins_of(scored(BOX, labels, poses), BOX, 2.0, CAMERA)["range"]
    widths = only.across_m.three_sigma, np.radians(only.attitude_deg.three_sigma)
    assert widths == pytest.approx(3 * np.array([0.1, 0.01]) * (10 / 9) ** 0.5)


def test_labels_with_no_sun_have_no_bins_of_it():
    labels = [Pose(np.eye(3), np.array([0, 0, 7.0]))]
    assert list(bins_of(scored(BOX, labels, labels), BOX, 2.0, CAMERA)) == ["range", "view"]


def test_labels_from_a_marker_on_the_camera_are_not_taken_for_a_cropped_image(telescope_model):
    mesh, poses = telescope_model.mesh, poses_of(telescope_model, 12)
    marker = Pose.from_rotation_vector([0.01, 0, 0.03], np.array([0.15, -0.1, 0.05]) * mesh.radius)
    frames = scored(mesh, [marker @ pose for pose in poses], poses)
    assert [finding.kind for finding in diagnose(frames, mesh, CAMERA, Scorer(mesh))] == ["camera_offset"]


@pytest.mark.parametrize("late_s", [0.0, 0.04])
def test_labels_on_another_clock_get_a_note(telescope_model, late_s):
    model, times_s, noise = telescope_model, np.arange(40) / 5, np.random.default_rng(0).normal(0, 1.5e-3, (40, 6))
    labels, poses = ([spun(model, pose_of(model), 6 * (each + late)) for each in times_s] for late in (0, late_s))
    frames = scored(model.mesh, labels, list(map(Pose.perturbed, poses, noise)))
    offsets_s = [finding.value for finding in diagnose_clock(frames, times_s, Scorer(model.mesh))]
    assert offsets_s == [pytest.approx(late_s, abs=0.008)] * bool(late_s)
