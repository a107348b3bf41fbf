import csv
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight.datasets.image_sets.samples import Sample
from berthsight.errors import InputError
from berthsight.evaluation.comparison import compare_runs
from berthsight.evaluation.diagnosis import Finding, diagnose, diagnose_tolerance
from berthsight.evaluation.measures import FrameResult, summarise
from berthsight.evaluation.result_files import read_frames, write_frames, write_speed
from berthsight.evaluation.scoring import Scorer
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.models.target import Symmetry

CORNERS = np.array([[x, y, z] for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)], dtype=float)
CUBE = Mesh.untextured(CORNERS, [[0, 1, 2]])
CAMERA = Camera.centred(640, 480, 700)
X, Y, Z = np.eye(3)
TRUTH = Pose(np.eye(3), 10 * Z)


def turned(degrees, axis=Z, position=(0, 0, 10)):
    return Pose(Rotation.from_rotvec(np.multiply(axis, degrees), degrees=True).as_matrix(), np.array(position, float))


def scored(pose, valid=True, labels=(TRUTH,), symmetries=(), covariance=None, spins=(None, None), **fields):
    answer = FrameResult(**{"image": "a.png", **fields}, valid=valid, reason="none" if valid else "poor_fit", pose=pose)
    sample = Sample("a.png", "a.png", bool(labels), labels, spin_body_rad_s=spins[0])
    return Scorer(CUBE, symmetries).scored(answer, sample, covariance, spins[1])


def test_the_score_has_its_closed_form():
    summary = summarise([scored(turned(3, position=(0.3, 0, 10.4))), scored(turned(0.1, position=(0, 0.02, 10)))], 1)
    assert summary.score == pytest.approx((math.pi / 60 + 0.05 + math.pi / 1800 + 0.002) / 2)
    assert summary.speed_plus_score == pytest.approx((math.pi / 60 + 0.05) / 2)


def test_speed_plus_zeroes_each_error_on_its_own():
    frames = [scored(turned(0.168, position=(0, 0, 10.0218))), scored(turned(0.170, position=(0, 0, 10.0217)))]
    assert summarise(frames, 1).speed_plus_score == pytest.approx((0.00218 + math.radians(0.170)) / 2)


def test_shares_have_the_stated_denominators_and_nothing_is_dropped():
    frames = [
        scored(turned(4.9, position=(0.49, 0, 10))),
        scored(turned(5.1)),
        scored(turned(0, position=(0, 0, 10.6))),
        scored(turned(10.1)),
        scored(turned(0, position=(1.01, 0, 10))),
        scored(TRUTH, valid=False),
        FrameResult("gone.png", False, "missing_image", True),
        FrameResult("cut.png", False, "unreadable", True),
        scored(TRUTH, labels=()),
        scored(None, valid=False, labels=()),
    ]
    outcomes = "correct inexact inexact false_valid false_valid miss miss miss false_valid rejected"
    assert " ".join(frame.outcome for frame in frames) == outcomes
    summary = summarise(frames, 1)
    assert (summary.correct_share, summary.false_valid_share, summary.valid_share) == (1 / 8, 3 / 10, 6 / 10)
    assert (summary.misses, summary.missing_images, summary.unreadable_images) == (3, 1, 1)
    assert summary.score == pytest.approx((math.radians(4.9 + 5.1 + 10.1) + 0.049 + 0.06 + 0.101) / 5)


def test_nees_is_over_errors_in_the_camera_frame():
    estimate = turned(90, X)
    truth = Pose(turned(math.degrees(0.02), Y).rotation @ estimate.rotation, np.array([0, 0, 10.3]))
    covariance = np.diag([9, 0.01, 9, 9, 9, 0.1]) ** 2
    assert scored(estimate, labels=(truth,), covariance=covariance).nees == pytest.approx((4 + 9) / 6)


def test_add_follows_each_vertex_and_add_s_the_nearest():
    quarter_turn, shifted = scored(turned(90)), scored(turned(0, position=(0.3, 0, 10)))
    assert (quarter_turn.add_m, quarter_turn.add_s_m) == pytest.approx((2, 0))
    assert (shifted.add_m, shifted.add_s_m) == pytest.approx((0.3, 0.3))
    assert Scorer(CUBE).diameter_m == pytest.approx(math.sqrt(12))
    summary = summarise([quarter_turn, shifted, scored(TRUTH, valid=False)], math.sqrt(12))
    assert (summary.add_recall, summary.add_s_recall) == (1 / 3, 2 / 3)


@pytest.mark.parametrize(("order", "turn", "left"), [(4, 92, 2), (3, 92, 28), (0, 137, 0)])
def test_errors_are_modulo_a_declared_symmetry_about_any_line(order, turn, left):
    point, label = np.array([2.0, 1.0, 0.0]), turned(50, X)
    about_line = Pose(np.eye(3), point) @ turned(turn, position=(0, 0, 0)) @ Pose(np.eye(3), -point)
    frame = scored(label @ about_line, labels=(label,), symmetries=[Symmetry(Z, point, order)])
    assert frame.attitude_error_deg == pytest.approx(left, abs=1e-6)
    assert frame.position_error_m == pytest.approx(2 * math.sqrt(5) * math.sin(math.radians(left) / 2), abs=1e-6)


def test_declared_symmetries_combine_and_spin_is_compared_in_the_equivalent_label_s_axes():
    symmetries = [Symmetry(X, np.zeros(3), 2), Symmetry(Y, np.zeros(3), 2)]
    frame = scored(turned(180), symmetries=symmetries, spins=(0.1 * X, np.array([-0.1, 0, 0.01])))
    assert (frame.attitude_error_deg, frame.spin_error_deg_s) == pytest.approx((0, math.degrees(0.01)), abs=1e-6)


def test_of_several_instances_the_nearest_is_the_truth():
    assert scored(turned(1), labels=(turned(0, position=(4, 0, 10)), TRUTH)).outcome == "correct"


def test_spin_is_judged_after_ten_seconds():
    frames = [scored(TRUTH, spins=(X, X + math.radians(error) * Y), time_s=time) for time, error in ((9, 5), (10, 0.2))]
    assert summarise(frames, 1).median_spin_error_deg_s == pytest.approx(0.2)


def test_the_probability_s_calibration_has_its_closed_form():
    frames = [scored(turned(angle), valid=False, probability=0.8) for angle in (0, 90)] + [
        scored(TRUTH, probability=1.0)
    ]
    summary = summarise(frames, 1)
    assert (summary.brier_score, summary.calibration_error) == pytest.approx(((0.04 + 0.64) / 3, 0.2))
    assert [(each.lowest, each.frames, each.right_share) for each in summary.verdict_bins] == [
        (0.5, 2, 0.5),
        (0.99, 1, 1),
    ]


def test_the_csv_keeps_names_as_text_and_gives_the_same_summary_back(tmp_path):
    names = ['=HYPERLINK("x").png', "-1.png", "'a, é.png", "@b.png"]
    frames = [scored(turned(3 * index), image=name, covariance=np.eye(6)) for index, name in enumerate(names)]
    frames.append(FrameResult("gone.png", False, "missing_image", True))
    write_frames(tmp_path / "a.csv", frames, "+probe", 3.0)
    rows = list(csv.DictReader((tmp_path / "a.csv").read_text("utf-8").splitlines()))
    assert [row["image"] for row in rows[:4]] == ["'" + name for name in names] and rows[0]["target"] == "'+probe"
    read, diameter = read_frames(tmp_path / "a.csv")
    assert [frame.image for frame in read[:4]] == names and summarise(read, diameter) == summarise(frames, 3.0)


def test_a_table_of_frames_of_format_1_opens_with_its_sensors():
    (lost, held), diameter_m = read_frames(Path(__file__).parents[1] / "fixtures" / "frames_v1.csv")
    assert (held.outcome, held.attitude_error_deg, held.pose.translation[2], diameter_m) == ("correct", 0.5, 20.1, 3)
    assert (held.sensors_used, held.sensor_faults) == (("image", "lidar"), {"tof": "late"})
    assert (lost.reason, lost.pose, lost.sensors_used) == ("no_target", None, ())


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("nees", "NIS", "no column `nees`"), (",none,0.0,", ",none,n/a,", "line 2: under `probability`, 'n/a'")],
)
def test_an_edited_table_of_frames_is_refused_by_column(tmp_path, old, new, cause):
    write_frames(path := tmp_path / "a.csv", [scored(TRUTH)], "cube", 1)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_frames(path)


def test_a_speed_submission_has_every_image_scalar_first(tmp_path):
    write_speed(tmp_path / "s.csv", [scored(None, valid=False, image="b.jpg"), scored(turned(60), image="a.jpg")], 1)
    first, second = csv.reader((tmp_path / "s.csv").read_text().splitlines())
    assert first[0] == "a.jpg" and list(map(float, first[1:])) == pytest.approx([0.75**0.5, 0, 0, 0.5, 0, 0, 10])
    assert second[0] == "b.jpg" and len(second) == 8


def test_two_runs_are_compared_on_the_frames_they_share(tmp_path):
    before = [scored(TRUTH, valid=index >= 5, image=f"{index}.png") for index in range(7)]
    after = [scored(turned(90 * (index == 5)), image=f"{index}.png") for index in range(6)]
    for name, frames in (("a", before), ("b", after)):
        write_frames(tmp_path / name, frames, "cube", 1)
    result = compare_runs(tmp_path / "a", tmp_path / "b")
    assert (result.before.correct, result.after.correct, result.gained, result.lost, result.only_before) == (
        1,
        5,
        5,
        1,
        1,
    )
    assert result.p_value == pytest.approx(2 * 7 / 64)
    assert (result.changes[0].image, result.changes[0].after) == ("5.png", "false_valid")


def swapped(pose):
    return Pose.from_quaternion_wxyz(Rotation.from_matrix(pose.rotation).as_quat(), pose.translation)


def in_millimetres(pose):
    return replace(pose, translation=1000 * pose.translation)


def before_shrinking(pose, factor=0.8):
    """The label of a target that looks, in an image shrunk about its corner, as `pose` does at full size."""
    ray = CAMERA.unproject((CAMERA.project(pose.translation) + 0.5) / factor - 0.5)[0]
    turn = Rotation.align_vectors(ray, pose.translation)[0].as_matrix()
    return Pose(turn @ pose.rotation, ray * pose.translation[2] * factor)


def findings_for(mislabel, count=24, flipped=4, seed=0):
    """Noisy answers, a few of them quite wrong, against labels that were written with a mistake."""
    random, frames = np.random.default_rng(seed), []
    for index, rotation in enumerate(Rotation.random(count, random).as_matrix()):
        truth = Pose(rotation, np.array([*random.uniform(-0.2, 0.2, 2), 1]) * random.uniform(8, 16))
        answer = truth.perturbed(random.normal(size=6) * [0.003, 0.003, 0.003, 0.004, 0.004, 0.04])
        answer = answer @ turned(180 * (index < flipped), position=(0, 0, 0))
        frames.append(scored(answer, labels=(mislabel(truth),), probability=0.99, elapsed_ms=1.0))
    return diagnose(frames, CUBE, CAMERA, Scorer(CUBE))


MISTAKES = {
    "millimetres": (in_millimetres, ["scale"], "scale of 1,000"),
    "a tenth too far": (lambda pose: replace(pose, translation=1.1 * pose.translation), ["scale"], "scale of 1.1"),
    "scalar last": (swapped, ["quaternion_order"], "--quaternion-order xyzw"),
    "inverted": (Pose.inverse, ["inverted_pose"], "camera in the target's frame"),
    "conjugate": (lambda pose: Pose(pose.rotation.T.copy(), pose.translation), ["inverted_pose"], "JPL"),
    "OpenGL": (lambda pose: turned(180, X, (0, 0, 0)) @ pose, ["camera_axes"], "OpenGL"),
    "origin": (lambda pose: pose @ turned(0, position=(0, 0, -0.7)), ["body_offset"], "constant offset"),
    "y up": (lambda pose: pose @ turned(90, X, (0, 0, 0)), ["body_offset"], "about (-1.00, 0.00, 0.00)"),
    "resized": (before_shrinking, ["resized"], "resized by 0.8"),
    "three at once": (
        lambda pose: in_millimetres(swapped(pose.inverse())),
        ["quaternion_order", "inverted_pose", "scale"],
        "millimetres",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_pattern_of_errors_is_explained(mistake):
    mislabel, kinds, words = MISTAKES[mistake]
    findings = findings_for(mislabel)
    assert [finding.kind for finding in findings] == kinds
    assert words in " ".join(finding.message for finding in findings)


@pytest.mark.parametrize(("count", "flipped"), [(3, 0), (5, 1), (24, 8)])
def test_right_labels_get_no_explanation_and_nor_do_random_errors(count, flipped):
    random = np.random.default_rng(1)
    for seed in range(3):
        assert findings_for(lambda pose: pose, count, flipped, seed) == ()
        assert findings_for(lambda pose: pose.perturbed(random.normal(size=6) * 0.3), count, 0, seed) == ()


def test_with_no_pose_at_all_the_labels_are_still_checked():
    def kinds(position):
        frames = [scored(None, False, (turned(0, position=position),), elapsed_ms=1.0)] * 5
        return [finding.kind for finding in diagnose(frames, CUBE, CAMERA, Scorer(CUBE))]

    assert kinds((0, 0, 10)) == ["few_valid"]
    assert kinds((0, 0, 10_000)) == kinds((0, 0, 0.01)) == ["scale", "few_valid"]
    assert kinds((0, 0, -10)) == ["labels_out_of_view", "few_valid"]


def test_the_tolerance_is_the_median_of_the_valid_frames_that_give_one():
    frames = [scored(TRUTH, labels=(), tolerance_m=metres) for metres in (0.02, None, 0.031, 0.4, None)]
    frames.append(scored(TRUTH, valid=False, tolerance_m=0.9))
    (finding,) = diagnose_tolerance(frames, [Finding("few_valid", "")])
    assert summarise(frames, 1).median_tolerance_m == finding.value == 0.031
    assert summarise(frames[1:], 1).median_tolerance_m is None
    assert "3 of 5 valid frames" in finding.message and "--tolerance 0.031," in finding.message
    assert diagnose_tolerance(frames[1:], []) == diagnose_tolerance(frames, [Finding("focal_length", "")]) == ()
