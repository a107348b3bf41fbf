"""Streams that begin far off, where hints last and searches are seldom asked for."""

import threading

from far_scenes import RATE, FarScene
from served import PATIENCE_S, Gate, eventually

from berthsight import (
    Camera,
    Client,
    Mode,
    Settings,
)
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server import sessions
from berthsight.service.server.server import Server

IN_ORBIT = Settings(port="aft", orbit_rate_rad_s=RATE)


def test_a_search_that_waits_for_a_core_outlasts_frames_that_ask_for_none(telescope_model, tmp_path, monkeypatch):
    camera = Camera.centred(320, 240, 2000.0)
    scene = FarScene(telescope_model.mesh, (0, 0, 35 * telescope_model.mesh.radius), camera=camera)
    with (
        Server([telescope_model], record=tmp_path / "run.mcap") as server,
        Client(server.address, timeout_s=PATIENCE_S).stream("", camera, IN_ORBIT, Mode.LATEST_FRAME) as stream,
    ):
        core = Gate(monkeypatch, sessions, "give_way")
        assert [stream.step(scene.frame(time_s)).wants_search for time_s in (0.0, 1.0)] == [True, False]
        core.opened.set()
        eventually(lambda: not any(thread.name == "berthsight-search" for thread in threading.enumerate()))
        assert stream.step(scene.frame(1.6)).measurement.valid
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"))] == [()] * 3
