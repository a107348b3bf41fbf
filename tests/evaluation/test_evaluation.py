import csv
import json
import shutil
from contextlib import contextmanager
from dataclasses import replace

import cv2
import numpy as np
import pytest
from browser import browsing
from dask_cluster import dask_cluster
from labelled_sets import CAMERA, poses_of, run, write_set
from scipy.spatial.transform import Rotation

import berthsight
from berthsight.evaluation import answers, parallel
from berthsight.geometry.pose import Pose
from berthsight.reporting.overlay_writer import OverlayWriter

NAMES = ["=1+1.png", "<img src=x onerror=alert(1)>.png", "frame10.png", "frame2.png", "été 1.png", "frame3.png"]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


@pytest.fixture(scope="module")
def stills(telescope_model, tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("sets") / "stills", telescope_model, poses_of(telescope_model, 6), NAMES)


@pytest.fixture(scope="module")
def plain(telescope_model, stills):
    return berthsight.evaluate(telescope_model, stills, jobs=1)


def poses(evaluation):
    return [(frame.image, frame.valid, frame.pose and frame.pose.translation.tolist()) for frame in evaluation.frames]


def relabelled(stills, folder, change):
    shutil.copytree(stills, folder)
    labels = json.loads((folder / "labels.json").read_text())
    (folder / "labels.json").write_text(json.dumps([label | change(label) for label in labels]))
    return folder


def test_a_lit_set_is_correct_and_needs_no_explanation(plain):
    assert plain.summary.correct >= 5 and plain.summary.false_valid == 0 and plain.findings == ()


def test_wrong_labels_change_no_answer_and_are_explained(telescope_model, stills, plain, tmp_path):
    def mistaken(label):
        quaternion, position = label["q_vbs2tango_true"], label["r_Vo2To_vbs_true"]
        return {"q_vbs2tango_true": quaternion[1:] + quaternion[:1], "r_Vo2To_vbs_true": [1000 * x for x in position]}

    result = berthsight.evaluate(telescope_model, relabelled(stills, tmp_path / "set", mistaken), jobs=2)
    assert poses(result) == poses(plain) and result.summary.false_valid == plain.summary.valid
    assert [finding.kind for finding in result.findings] == ["quaternion_order", "scale"]
    mended = berthsight.evaluate(telescope_model, tmp_path / "set", quaternion_order="xyzw", units="mm")
    assert mended.summary.score == pytest.approx(plain.summary.score)


@pytest.mark.parametrize("focal_px", [250, 800])
def test_a_wrong_focal_length_is_explained_even_if_no_pose_is_valid(telescope_model, stills, tmp_path, focal_px):
    folder = shutil.copytree(stills, tmp_path / "set")
    (folder / "labels.json").write_text(json.dumps(json.loads((stills / "labels.json").read_text())[:4]))
    finding = berthsight.evaluate(telescope_model, folder, camera=replace(CAMERA, fx=focal_px, fy=focal_px)).findings[0]
    assert finding.kind == "focal_length" and finding.value == pytest.approx(700, rel=0.1)


def test_the_command_counts_bad_images_gates_and_compares(telescope_model_path, stills, plain, tmp_path, capsys):
    folder = relabelled(stills, tmp_path / "set", lambda label: {})
    (folder / "images" / NAMES[2]).unlink()
    (folder / "images" / NAMES[3]).write_bytes(b"cut")
    files = ("--csv", folder / "after.csv", "--speed-csv", folder / "speed.csv")
    status, out, err = run(capsys, "evaluate", telescope_model_path, folder, "--json", "--fail-under", "70%", *files)
    summary = json.loads(out)
    assert status == 1 and "under 70.0%" in err and NAMES[2] in err and NAMES[3] in err
    assert (summary["frames"], summary["missing_images"], summary["unreadable_images"]) == (6, 1, 1)
    assert summary["correct_share"] == summary["correct"] / 6
    assert run(capsys, "evaluate", telescope_model_path, folder, "--fail-under", 0.5, "--max-false-valid", 0)[0] == 0

    plain.write_csv(tmp_path / "before.csv")
    status, out, _ = run(capsys, "compare", tmp_path / "before.csv", folder / "after.csv")
    assert status == 0 and "-> miss" in out
    assert run(capsys, "compare", tmp_path / "before.csv", folder / "speed.csv")[0] == 2


def test_outputs_are_checked_before_the_run(telescope_model_path, stills, capsys):
    for flags, cause in (
        (("--csv", stills / "labels.json"), "one of this run's inputs"),
        (("--report", stills / "no" / "r.html"), "does not exist"),
        (("--bop-csv", stills / "b.csv"), "not a BOP set"),
        (("--sequence",), "--fps"),
        (("--max-false-valid", 1), "write 1%"),
    ):
        status, out, err = run(capsys, "evaluate", telescope_model_path, stills, *flags)
        assert (status, out) == (2, "") and cause in err


def test_a_bop_submission_is_in_millimetres_row_by_row(telescope_model, stills, plain, tmp_path):
    scene, first = tmp_path / "test" / "000048", next(frame for frame in plain.frames if frame.outcome == "correct")
    (scene / "rgb").mkdir(parents=True)
    shutil.copy(stills / "images" / first.image, scene / "rgb" / "000012.png")
    truth = {
        "obj_id": 5,
        "cam_R_m2c": list(first.label.rotation.flat),
        "cam_t_m2c": list(1000 * first.label.translation),
    }
    (scene / "scene_gt.json").write_text(json.dumps({"12": [truth]}))
    (scene / "scene_camera.json").write_text(json.dumps({"12": {"cam_K": list(CAMERA.matrix.flat)}}))
    berthsight.evaluate(telescope_model, tmp_path).write_bop_submission(tmp_path / "bop.csv")
    (row,) = csv.DictReader((tmp_path / "bop.csv").read_text().splitlines())
    assert list(row) == ["scene_id", "im_id", "obj_id", "score", "R", "t", "time"]
    assert (row["scene_id"], row["im_id"], row["obj_id"]) == ("48", "12", "5")
    assert list(map(float, row["R"].split())) == pytest.approx(truth["cam_R_m2c"], abs=0.09)
    assert list(map(float, row["t"].split())) == pytest.approx(truth["cam_t_m2c"], abs=0.05 * truth["cam_t_m2c"][2])
    assert float(row["time"]) > 0
    # The toolkit wants one time for an image, whichever object a row is of.
    (scene / "scene_gt.json").write_text(json.dumps({"12": [truth, truth | {"obj_id": 6}]}))
    berthsight.evaluate(telescope_model, tmp_path, object_id=5).write_bop_submission(tmp_path / "bop.csv")
    assert [row["time"] for row in csv.DictReader((tmp_path / "bop.csv").read_text().splitlines())] == ["-1"]


def test_a_sequence_is_tracked_in_time_order_and_its_spin_scored(telescope_model, tmp_path):
    start, spin, times = poses_of(telescope_model, 1)[0], np.radians([1.0, -2.0, 2.0]), np.arange(14.0)[::-1]
    turning = [start @ Pose(Rotation.from_rotvec(spin * time).as_matrix(), np.zeros(3)) for time in times]
    extras = [{"time_s": 1e9 + time, "angular_velocity_body_rad_s": list(spin)} for time in times]
    folder = write_set(tmp_path / "set", telescope_model, turning, extras=extras)
    result = berthsight.evaluate(telescope_model, folder, sequence=True)
    assert [frame.time_s for frame in result.frames] == list(range(14)) and result.frames[0].image == "frame13.png"
    assert result.summary.stages["track"] >= 10 and result.summary.correct >= 12
    assert result.summary.median_spin_error_deg_s < 0.5

    with OverlayWriter(tmp_path / "film.avi", fps=1) as writer:
        for frame in result.frames[:4]:
            writer.write("", np.dstack([berthsight.read_image(folder / "images" / frame.image)] * 3))
    film = berthsight.evaluate(telescope_model, tmp_path / "film.avi", camera=CAMERA, sequence=True)
    assert (film.summary.frames, film.summary.correct_share) == (4, None) and film.summary.valid >= 3


@pytest.mark.parametrize("names", [["2.png", "9.png", "10.png"], ["images/0.25.png", "images/0.5.png", "images/1.png"]])
def test_a_sequence_with_no_times_runs_in_the_order_of_its_names_not_of_its_labels(telescope_model, tmp_path, names):
    (tmp_path / "images").mkdir()
    for name in names:
        cv2.imwrite(str(tmp_path / name), np.zeros((480, 640), np.uint8))
    rows = [f"{name},1,0,0,0,0,0,30" for name in (names[2], names[0], names[1])]
    (tmp_path / "labels.csv").write_text("\n".join(["image,qw,qx,qy,qz,x_m,y_m,z_m", *rows]))
    result = berthsight.evaluate(telescope_model, tmp_path, camera=CAMERA, sequence=True, fps=2)
    assert [(frame.image, frame.time_s) for frame in result.frames] == list(zip(names, [0, 0.5, 1], strict=True))


def test_an_interrupted_run_resumes_with_the_same_results(telescope_model_path, stills, plain, monkeypatch):
    looked_at, look = [], answers.StillWork.__call__

    def interrupted_once(work, shot):
        looked_at.append(shot.name)
        if len(looked_at) == 5:
            raise KeyboardInterrupt
        return look(work, shot)

    monkeypatch.setattr(answers.StillWork, "__call__", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        berthsight.evaluate(telescope_model_path, stills, jobs=1, resume=True)
    assert poses(berthsight.evaluate(telescope_model_path, stills, jobs=1, resume=True)) == poses(plain)
    assert looked_at == NAMES[:5] + NAMES[4:]


def test_a_cluster_that_loses_a_worker_gives_the_same_results(telescope_model, stills, plain, monkeypatch):
    with dask_cluster() as (address, workers):

        @contextmanager
        def killing_one_at_the_first_result(label, total):
            yield workers[0].kill

        monkeypatch.setattr(parallel, "progress", killing_one_at_the_first_result)
        result = berthsight.evaluate(telescope_model, stills, cluster=address)
        assert workers[0].wait() != 0 and workers[1].poll() is None
    assert poses(result) == poses(plain) and result.summary.score == plain.summary.score


def test_the_report_is_self_contained_sorts_and_keeps_names_as_text(plain, tmp_path):
    name = "</title><script>alert(1)</script> $a_$"
    replace(plain, model=replace(plain.model, name=name)).write_report(tmp_path / "report.html")
    with browsing(tmp_path / "report.html") as (evaluate, events):

        def sorted_by(column, value):
            evaluate(f"document.querySelectorAll('.sortable th button')[{column}].click()")
            rows = "document.querySelectorAll('.sortable tbody tr')"
            return evaluate(f"Array.from({rows}, row => row.cells[{column}].{value})")

        assert evaluate("document.querySelector('h1').textContent") == f"{name} on stills"
        assert evaluate("document.scripts.length") == 1
        assert evaluate("Array.from(document.images).filter(image => image.naturalWidth > 100).length") == 4 + 6
        names = sorted_by(0, "textContent")
        assert sorted(names) == sorted(NAMES) and names[-3:] == ["frame2.png", "frame3.png", "frame10.png"]
        ranges = sorted(frame.label.range_m for frame in plain.frames)
        assert list(map(float, sorted_by(4, "dataset.value"))) == ranges
        assert list(map(float, sorted_by(4, "dataset.value"))) == ranges[::-1]
    requests = [
        event["params"]["request"]["url"] for event in events if event.get("method") == "Network.requestWillBeSent"
    ]
    assert [url for url in requests if not url.startswith("data:")] == [(tmp_path / "report.html").as_uri()]
    assert not [event for event in events if event.get("method") in ("Log.entryAdded", "Runtime.exceptionThrown")]


def test_a_mesh_that_seems_rough_is_told_with_its_cure(telescope_model_path, stills, tmp_path, capsys, monkeypatch):
    found = berthsight.Measurement(True, berthsight.Reason.NONE, 1.0, tolerance_m=np.float32(0.0625))
    monkeypatch.setattr(answers.StillEstimator, "estimate", lambda *_: found)
    command = "evaluate", telescope_model_path, stills / "images", "--camera", stills / "camera.json", "--jobs", 1
    line = json.loads(run(capsys, *command, "--json", "--report", tmp_path / "a.html")[1])
    assert line["median_tolerance_m"] == line["findings"][-1]["value"] == 0.0625
    for text in (run(capsys, *command)[1], (tmp_path / "a.html").read_text()):
        assert "0.0625 m" in text and "--tolerance 0.062" in text
