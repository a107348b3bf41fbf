"""A laboratory's tracks as the truth: aligning them, and scoring by them."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from bags import BagWriter
from labelled_sets import run
from laboratory import BODY_FROM_MARKER, CAMERA_FROM_MARKER, captured, write_message
from scenes import CAMERA, frame_of, pose_of, spun
from scipy.signal import lfilter

import berthsight
from berthsight import ErrorLimits, FrameResult, InputError, Pose, Symmetry, TruthNoise
from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.evaluation.report_sections import alignment_section
from berthsight.evaluation.truth.alignment import Alignment, load_alignment
from berthsight.evaluation.truth.labelling import Truth, labels_of

TIMES_S, TRACKED_S, SIGMAS = np.arange(60) / 4, np.arange(-1, 16, 0.04), np.array([2e-3] * 3 + [3e-3, 3e-3, 2e-2])
EXACT = Pose.identity(), Pose.identity()


def by_hand(time_s):
    turn = 0.6 * np.sin(np.array([0.9, 0.5, 0.7]) * time_s + (0, 1, 2))
    return Pose.from_rotation_vector(turn, [np.sin(0.6 * time_s), 0.3, 20 + 2 * np.cos(0.4 * time_s)])


def turntable(time_s):
    return Pose.from_rotation_vector([0, 0.2 * time_s, 0], [0.5, 0, 20])


def answers_of(motion, seed=0, change=lambda index, pose: pose):
    """With errors that last for some five frames."""
    errors = SIGMAS * lfilter([0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(len(TIMES_S), 6)), axis=0)
    poses = [change(index, motion(time_s).perturbed(errors[index])) for index, time_s in enumerate(TIMES_S)]
    return [(FrameResult("", True, "none", pose=pose), np.diag(SIGMAS**2)) for pose in poses]


def truth_of(motion, offset_s=0.0, markers=(CAMERA_FROM_MARKER, BODY_FROM_MARKER), **settings):
    tracks = (PoseTrack.of("", rows) for rows in captured(motion, TRACKED_S, offset_s, 10, 1e-4, markers))
    return Truth(*tracks, **{"scale": 10, "align": True} | settings)


def in_deviations(alignment, offset_s):
    misses = [(alignment.clock_offset_s - offset_s) / alignment.clock_offset_sigma_s]
    mounts = (alignment.camera_from_marker, CAMERA_FROM_MARKER), (alignment.body_from_marker, BODY_FROM_MARKER)
    for mount, true in mounts:
        misses += list(mount.pose.error_to(true) / [*np.radians(mount.attitude_sigma_deg), *mount.position_sigma_m])
    return np.abs(misses)


def worst_label_deg(labels, motion):
    pairs = zip(labels.poses, map(motion, TIMES_S), strict=True)
    return np.degrees(max(np.linalg.norm(label.error_to(true)[:3]) for label, true in pairs))


@pytest.mark.parametrize("offset_s", [0.04, 1.7e9])
def test_markers_and_clock_are_found_within_their_deviations_despite_false_poses(telescope_model, offset_s):
    answers = answers_of(by_hand, int(offset_s), lambda i, pose: pose if i % 15 else spun(telescope_model, pose, 180))
    labels = labels_of(truth_of(by_hand, offset_s), telescope_model, TIMES_S, answers)
    assert in_deviations(labels.alignment, offset_s).max() < 3
    assert labels.alignment.clock_offset_sigma_s < 0.01
    assert labels.alignment.camera_from_marker.attitude_sigma_deg.max() < 0.5
    assert labels.findings == ()
    assert worst_label_deg(labels, by_hand) < 3 * np.degrees(SIGMAS[0])


def test_a_turntable_leaves_the_clock_and_the_markers_open_and_the_labels_sound(telescope_model):
    labels = labels_of(truth_of(turntable, 0.2), telescope_model, TIMES_S, answers_of(turntable))
    assert {"clock_offset", "camera_position", "target_position"} <= set(labels.alignment.undetermined)
    assert [finding.kind for finding in labels.findings] == ["undetermined"]
    assert in_deviations(labels.alignment, 0.2)[0] < 3
    assert worst_label_deg(labels, turntable) < 0.3


def test_a_frames_label_owes_nothing_to_the_errors_of_its_own_part_of_the_run(telescope_model):
    def drifting(index, pose):
        return pose.perturbed(np.array([0, 0, 4e-3 * (index >= 48), 0, 0, 0]))

    truth = truth_of(by_hand)
    one, other = (
        labels_of(truth, telescope_model, TIMES_S, answers).poses
        for answers in (answers_of(by_hand), answers_of(by_hand, 0, drifting))
    )
    moved = [np.linalg.norm(a.error_to(b)[:3]) for a, b in zip(one, other, strict=True)]
    assert max(moved[48:]) < 0.3 * np.median(moved[:48])


def test_poses_that_jump_between_a_declared_symmetrys_twins_are_aligned(telescope_model):
    model = replace(telescope_model, ignored_symmetries=(Symmetry(np.array([0.0, 0, 1]), np.zeros(3), 2),))
    half_turn = Pose.from_rotation_vector([0, 0, np.pi], [0, 0, 0])
    answers = answers_of(by_hand, 0, lambda index, pose: pose @ half_turn if index % 3 == 1 else pose)
    assert worst_label_deg(labels_of(truth_of(by_hand, 3.0), model, TIMES_S, answers), by_hand) < 0.3


@pytest.mark.parametrize(
    ("truth", "notes"),
    [
        ({"markers": EXACT, "align": False}, []),
        ({"markers": EXACT, "align": False, "offset_s": 0.04}, [("clock_offset", pytest.approx(0.04, abs=0.01))]),
        ({"align": False}, [("alignment", None)]),
        ({"scale": 1}, [("scale", pytest.approx(10, rel=0.02))]),
    ],
)
def test_tracks_that_are_out_of_line_get_a_note_that_says_how(telescope_model, truth, notes):
    labels = labels_of(truth_of(by_hand, **truth), telescope_model, TIMES_S, answers_of(by_hand))
    assert [(finding.kind, finding.value) for finding in labels.findings] == notes


def test_a_saved_alignment_labels_other_motion_and_can_have_its_clock_fitted_again(telescope_model, tmp_path):
    labels_of(truth_of(by_hand, 2.0), telescope_model, TIMES_S, answers_of(by_hand)).alignment.save(tmp_path / "a.json")
    saved, answers = load_alignment(tmp_path / "a.json"), answers_of(turntable, 1)
    labels = labels_of(truth_of(turntable, 2.0, align=False, alignment=saved), telescope_model, TIMES_S, answers)
    assert worst_label_deg(labels, turntable) < 0.3
    refitted = labels_of(truth_of(turntable, 40.0, alignment=saved), telescope_model, TIMES_S, answers).alignment
    assert abs(refitted.clock_offset_s - 40) < 3 * refitted.clock_offset_sigma_s < 0.2


def test_a_part_of_the_run_that_the_rest_cannot_label_is_not_put_down_to_vision(telescope_model):
    def still_until_the_last_fifth(time_s):
        return by_hand(np.logaddexp(0, 4 * (time_s - 12.3)) / 4)

    motion = still_until_the_last_fifth
    labels = labels_of(truth_of(motion, 0.2), telescope_model, TIMES_S, answers_of(motion))
    assert worst_label_deg(labels, motion) > 5
    (finding,) = labels.findings
    assert finding.kind == "alignment" and "not vision's" in finding.message and "to 14.8 s" in finding.message


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("tilt_rad", [0.0, 0.25])
def test_a_turntables_alignment_is_not_trusted_on_another_run(telescope_model, align, tilt_rad):
    def tilted(time_s):
        return Pose.from_rotation_vector([tilt_rad, 0, 0], [0, 20 * tilt_rad, 0]) @ turntable(time_s)

    saved = labels_of(truth_of(turntable), telescope_model, TIMES_S, answers_of(turntable)).alignment
    labels = labels_of(truth_of(tilted, align=align, alignment=saved), telescope_model, TIMES_S, answers_of(tilted, 1))
    said = " ".join(finding.message for finding in labels.findings)
    assert "The alignment that was given leaves open" in said and "still sound" not in said and "scale" not in said


def test_tracks_with_the_scalar_first_are_not_taken_for_another_scale(telescope_model):
    rows = captured(turntable, TRACKED_S, 0, 10, 1e-4)
    truth = Truth(*(PoseTrack.of("", each[:, [0, 1, 2, 3, 7, 4, 5, 6]]) for each in rows), 10, True)
    findings = labels_of(truth, telescope_model, TIMES_S, answers_of(turntable)).findings
    assert {each.kind for each in findings} == {"alignment"} and "quaternion" in findings[0].message


def test_a_clock_that_leaves_most_frames_unscored_gets_a_note(telescope_model):
    tracks = (PoseTrack.of("", rows) for rows in captured(by_hand, TRACKED_S[:175], 0, 10, 1e-4))
    labels = labels_of(Truth(*tracks, 10, True), telescope_model, TIMES_S, answers_of(by_hand))
    assert any("only 24 of 60 frames" in finding.message for finding in labels.findings)


def test_the_page_claims_a_hidden_bias_only_if_the_markers_were_fitted():
    fitted, given, timed = (
        str(alignment_section(Alignment(), Truth(PoseTrack.still(), align=align, alignment=alignment)))
        for align, alignment in ((True, None), (False, Alignment()), (True, Alignment()))
    )
    assert "missing from the errors" in fitted and "missing from the errors" not in given + timed
    assert "only the clock" in timed and "not fitted to this run" not in given


def test_the_first_format_of_alignment_opens_whole():
    path = Path(__file__).parents[1] / "fixtures" / "alignment_v1.json"
    stored, opened = json.loads(path.read_text()), load_alignment(path).as_json()
    for name in ("camera_from_marker", "body_from_marker"):
        assert opened.pop(name) == {key: pytest.approx(value) for key, value in stored.pop(name).items()}
    assert opened == stored


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 2}', "reads only 1"),
        ('{"clock_offset": 1}', "no key `clock_offset`"),
        ('{"body_from_marker": {"quaternion_wxyz": [1, 1, 0, 0]}}', "length 1"),
    ],
)
def test_a_faulty_alignment_is_refused(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_alignment(tmp_path / "a.json")


def test_a_bag_with_motion_capture_goes_to_a_report_in_one_command(
    telescope_model, telescope_model_path, tmp_path, capsys, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    model, start_s, tracked_s = telescope_model, 1.75e9, np.arange(-0.5, 8.5, 0.04)

    def motion(time_s):
        return spun(model, spun(model, pose_of(model), 18 * np.sin(0.9 * time_s)), 14 * np.cos(time_s), (1, 0, 0))

    with BagWriter(tmp_path, "mcap") as bag:
        for index in range(40):
            bag.image(
                "/cam/image_raw", round((start_s + index / 5) * 1e9), frame_of(model, motion(index / 5), seed=index)
            )
        bag.info("/cam/camera_info", round(start_s * 1e9), CAMERA)
        for target, camera in zip(*captured(motion, tracked_s, start_s + 0.3, 10, 1e-4), strict=True):
            write_message(bag, "/tf", "TFMessage", camera[0], camera[1:], child="rig")
            if not 3.1 < target[0] - start_s - 0.3 < 3.7:
                write_message(bag, "/mocap/craft", "PoseStamped", target[0], target[1:])
    tracks = "--truth-target", "/mocap/craft", "--truth-camera", "rig", "--truth-scale", 10
    outputs = "--report", tmp_path / "r.html", "--save-alignment", tmp_path / "a.json", "--json", "--fail-under", "95%"
    status, out, _ = run(capsys, "evaluate", telescope_model_path, bag.path, "--sequence", *tracks, "--align", *outputs)
    line = json.loads(out)
    assert (status, line["unlabelled"], line["correct"]) == (0, 3, 37)
    assert line["median_attitude_error_deg"] < 0.3
    assert abs(line["alignment"]["clock_offset_s"] - 0.3) < 3 * line["alignment"]["clock_offset_sigma_s"] < 0.1
    assert "Marker on the camera, place" in (tmp_path / "r.html").read_text()

    again = berthsight.evaluate(
        *(model, bag.path),
        **{"sequence": True, "truth_target": "/mocap/craft", "truth_camera": "/tf:rig", "truth_scale": 10},
        **{"alignment": tmp_path / "a.json", "truth_noise": TruthNoise(0.5, 0.0), "limits": ErrorLimits(0.1, 1.0)},
    )
    assert again.summary.within_limits == sum(frame.within(0.1, 1) for frame in again.frames) < again.summary.correct
    assert again.summary.mean_nees_with_truth_noise < again.summary.mean_nees
    assert [finding.kind for finding in again.findings] == ["truth_noise"]
    with pytest.raises(InputError, match="fitted with a track of the camera"):
        berthsight.evaluate(model, bag.path, truth_target="/mocap/craft", alignment=again.alignment)
