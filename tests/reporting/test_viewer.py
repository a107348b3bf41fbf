import importlib.util
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from datetime import timedelta
from itertools import groupby
from operator import itemgetter

import cv2
import numpy as np
import pytest
from labelled_sets import CAMERA, poses_of, run, write_set
from sensor_inputs import RIG, rig_frames
from served import true_pose

import berthsight
from berthsight.reporting import viewer as viewer_module
from berthsight.reporting.viewer import Viewer

needs_rerun = pytest.mark.skipif(
    not importlib.util.find_spec("rerun"), reason="needs the extra `view`; .ci/extras runs it"
)
BLIND = berthsight.Measurement(False, berthsight.Reason.NO_TARGET)


def read_back(path):
    """For each entity and component, its rows in order of time."""
    from rerun.chunk import RrdReader

    rows = defaultdict(list)
    for chunk in RrdReader(path).stream():
        columns = chunk.to_record_batch().to_pydict()
        times = columns.get("time") or [timedelta()] * chunk.num_rows
        for name in columns.keys() - {"time", "log_time", "log_tick"}:
            rows[chunk.entity_path, name] += zip(times, columns[name], strict=True)
    return {key: [value for _, value in sorted(pairs, key=itemgetter(0))] for key, pairs in rows.items()}


@pytest.fixture(scope="module")
def images(telescope_model, tmp_path_factory):
    start = poses_of(telescope_model, 1)[0]
    poses = [start.perturbed(0.01 * index * np.eye(6)[0]) for index in range(5)]
    return write_set(tmp_path_factory.mktemp("viewed") / "set", telescope_model, poses) / "images"


@needs_rerun
def test_tracks_file_holds_each_answer_and_its_replays_holds_the_same(telescope_model_path, images, tmp_path, capsys):
    flags = "--fps", 5, "--focal-px", 700, "--port", "aft", "--json", "--view", tmp_path / "track.rrd"
    with berthsight.Server([telescope_model_path], record=tmp_path / "run.mcap") as server:
        status, out, _ = run(capsys, "track", telescope_model_path, images, *flags, "--server", server.address)
    assert status == 0 and run(capsys, "replay", tmp_path / "run.mcap", "--view", tmp_path / "replay.rrd")[0] == 0
    lines = [json.loads(line) for line in out.splitlines()]
    poses = [berthsight.Pose.from_quaternion_wxyz(line["quaternion_wxyz"], line["translation_m"]) for line in lines]
    for file in ("track.rrd", "replay.rrd"):
        logged = {(path.split("/", 2)[-1], name): rows for (path, name), rows in read_back(tmp_path / file).items()}
        numbers = {path: np.ravel(rows) for (path, name), rows in logged.items() if name == "Scalars:scalars"}
        assert numbers["range/camera"] == pytest.approx([pose.range_m for pose in poses])
        assert numbers["probability"] == pytest.approx([line["probability"] for line in lines])
        assert numbers["speed/closing"] == pytest.approx([line["port_error"]["closing_rate_m_s"] for line in lines[1:]])
        phases = [f"{line['phase']} ({line['cause']})".removesuffix(" (none)").replace("_", " ") for line in lines]
        assert logged["states/phase", "StateChange:state"] == [[phase] for phase, _ in groupby(phases)]
        places = np.reshape(logged["scene/chaser", "Transform3D:translation"], (-1, 3))
        assert places == pytest.approx(np.array([pose.inverse().translation for pose in poses]), abs=1e-4)
        assert {"scene/target", "scene/corridor", "scene/keep_out", "scene/port"} <= {path for path, _ in logged}
        pictures = [cv2.imdecode(np.array(row[0], np.uint8), 1) for row in logged["overlay", "EncodedImage:blob"]]
        assert len(pictures) == 5 and (pictures[-1][..., 1] > pictures[-1][..., 2] + 60.0).sum() > 500


@needs_rerun
def test_a_simulated_run_is_shown_to_its_last_frame(telescope_model_path, tmp_path, capsys):
    (tmp_path / "short.toml").write_text("time_limit_s = 4")
    flags = "--model", telescope_model_path, "--json", "--view", tmp_path / "run.rrd"
    status, out, _ = run(capsys, "simulate", tmp_path / "short.toml", *flags)
    logged = read_back(tmp_path / "run.rrd")
    assert status == 0 and len(logged["/run_0/overlay", "EncodedImage:blob"]) == json.loads(out)["frames"] == 8
    assert "/run_0/scene/chaser/hull" in {path for path, _ in logged}


@needs_rerun
def test_each_sensors_reading_and_standing_are_shown_with_the_markers(telescope_model, tmp_path):
    (port,), (frame,) = telescope_model.ports, rig_frames(telescope_model, 1)
    tag = berthsight.Marker("aruco_4x4_50", 7, 0.25, port.position_m, port.axis, port.up)
    faults = {"lidar": berthsight.SensorFault.LATE}
    found = berthsight.Measurement(
        True, berthsight.Reason.NONE, 1, true_pose(0), sensors_used=("tof",), sensor_faults=faults
    )
    with Viewer(str(tmp_path / "run.rrd")) as viewer:
        show = viewer.track("run", replace(telescope_model, markers=(tag,)), CAMERA, berthsight.Settings(sensors=RIG))
        show(None, berthsight.Answer(0, found, berthsight.TrackState.TRACKING), "", frame.readings)
    logged = read_back(tmp_path / "run.rrd")
    tof, lidar, finder = (
        np.array(logged[f"/run/scene/chaser/sensors/{each.name}/points", "Points3D:positions"][0]) for each in RIG[1:]
    )
    assert lidar == pytest.approx(frame.readings["lidar"]) and finder[0] == pytest.approx(
        [0, 0, frame.readings["finder"]]
    )
    assert tof[:, 2] == pytest.approx(frame.readings["tof"][frame.readings["tof"] > 0])
    states = [logged[f"/run/states/sensors/{each.name}", "StateChange:state"][0][0] for each in RIG]
    assert states == ["not used", "used", "late", "not used"]
    assert {"/run/overlays/side", "/run/scene/markers"} <= {path for path, _ in logged}


@needs_rerun
def test_a_viewer_that_has_stalled_holds_up_no_answer_and_loses_only_old_pictures(
    telescope_model, tmp_path, monkeypatch
):
    image = np.zeros((480, 640), np.uint8)
    monkeypatch.setattr(viewer_module, "_FILE_BACKLOG_BYTES", 5 * image.nbytes)
    with Viewer(str(tmp_path / "run.rrd")) as viewer:
        viewer._process.send_signal(signal.SIGSTOP)
        show = viewer.track("run", telescope_model, CAMERA, berthsight.Settings())
        # Far more than a pipe holds, so this would never end if it waited.
        for second in range(100):
            show(image, berthsight.Answer(second, BLIND, berthsight.TrackState.SEARCHING), "")
        viewer._process.send_signal(signal.SIGCONT)
    logged = read_back(tmp_path / "run.rrd")
    assert len(logged["/run/probability", "Scalars:scalars"]) == 100
    assert 5 <= len(logged["/run/overlay", "EncodedImage:blob"]) <= 6


@needs_rerun
def test_analytics_are_off_and_a_run_outlives_a_viewer_that_is_not_there(
    telescope_model_path, images, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(viewer_module, "_LIVE_GRACE_S", 600)
    asked = [sys.executable, "-c", "import rerun_bindings; assert not rerun_bindings.analytics_allowed()"]
    monkeypatch.setenv("PATH", str(tmp_path))
    environment = viewer_module._environment(tmp_path)
    subprocess.run(asked, env=environment, check=True)
    assert shutil.which("rerun", path=environment["PATH"])
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        flags = "--fps", 5, "--focal-px", 700, "--view", deaf.getsockname()[1]
        status, out, errors = run(capsys, "track", telescope_model_path, images, *flags)
    assert status == 0 and len(out.splitlines()) == 5 and "no Rerun viewer listens" in errors


@pytest.mark.parametrize("home_is_writable", [True, False])
def test_a_window_is_started_with_its_check_for_updates_off(tmp_path, monkeypatch, home_is_writable):
    (tmp_path / "rerun.py").write_text(
        "import os, shutil\n"
        f"shutil.copy(os.environ['XDG_DATA_HOME'] + '/rerun/app.ron', {str(tmp_path / 'state')!r})\n"
        "raise SystemExit"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setenv("DISPLAY", "unused")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ("cache" if home_is_writable else "rerun.py")))
    with Viewer("live"):
        pass
    assert "check_for_updates_on_startup: false" in (tmp_path / "state").read_text()


@needs_rerun
def test_a_run_that_shows_nothing_leaves_an_older_file(tmp_path):
    (tmp_path / "run.rrd").write_text("older")
    with pytest.raises(berthsight.InputError), Viewer(str(tmp_path / "run.rrd")):
        raise berthsight.InputError("the run failed")
    assert os.listdir(tmp_path) == ["run.rrd"] and (tmp_path / "run.rrd").read_text() == "older"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--view"], "pip install 'berthsight[view]'"),
        (["--view", "--json"], "pip install 'berthsight[view]'"),
        (["--view", "elsewhere.invalid:9876"], "a viewer on this machine"),
        (["--view", "run.rrd", "--runs", 2], "shows one run"),
    ],
)
def test_a_view_that_cannot_be_had_is_refused_with_the_cure(flags, cause, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "rerun", None)
    status, _, errors = run(capsys, "simulate", "vbar", *flags)
    assert status == 2 and cause in errors
