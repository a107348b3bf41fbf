"""Streams that begin far off, where hints last and searches are seldom asked for."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from far_scenes import CAMERA, RATE, FarScene
from grpc import StatusCode
from served import PATIENCE_S, BareStream, Gate, eventually, frame_request, open_request

from berthsight import (
    Camera,
    Client,
    Command,
    Hints,
    InputError,
    Mode,
    Pipeline,
    Plan,
    RelativeMotion,
    Settings,
    Unreachable,
)
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server import sessions
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.server import Server
from berthsight.service.v1 import service_pb2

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


FROM_THE_GROUND = Hints(relative=RelativeMotion([-900, 0, 0], [0, 0, 0], np.diag([50, 9, 9, 0.02, 0.02, 0.02]) ** 2))


@pytest.fixture(scope="module")
def told_once(telescope_model):
    """Only the second frame has the ground's estimate."""
    scene = FarScene(telescope_model.mesh, (0, 0, 900))
    return [replace(scene.frame(float(second)), hints=FROM_THE_GROUND if second == 1 else None) for second in range(4)]


def test_the_grounds_estimate_outlasts_a_frame_that_the_server_drops(server, told_once, monkeypatch):
    gate, arrivals = Gate(monkeypatch, Pipeline, "process"), Gate(monkeypatch, Inbox, "_put")
    arrivals.opened.set()
    with BareStream(server.address, open_request(camera=CAMERA, settings=IN_ORBIT, mode=Mode.LATEST_FRAME)) as stream:
        stream.send(frame_request(told_once[0]))
        assert gate.entered.wait(PATIENCE_S)
        stream.send(*map(frame_request, told_once[1:]))
        eventually(lambda: arrivals.calls == 4)
        gate.opened.set()
        last = stream.finish()[-1]
    assert last.relative.position_m.x == pytest.approx(-900, abs=1)


@pytest.mark.parametrize(("back_at_s", "kept"), [(3.0, True), (60.0, False)])
def test_and_one_that_the_client_could_not_send_unless_it_is_stale(telescope_model, told_once, back_at_s, kept):
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, IN_ORBIT)
        server.kill()
    for frame in told_once[1:3]:
        with pytest.raises(Unreachable):
            stream.step(frame)
    with Server([telescope_model], server.address), stream:
        assert (stream.step(replace(told_once[3], time_s=back_at_s)).relative is not None) == kept


@pytest.mark.parametrize("waits", [True, False])
def test_a_hint_that_the_server_refused_is_not_passed_on(client, told_once, waits):
    endless = replace(told_once[0], hints=Hints(range_m=(100, np.inf)))
    with client.stream("", CAMERA, IN_ORBIT, Mode.LATEST_FRAME) as stream:
        with pytest.raises(InputError, match="range_m"):
            stream.step(endless) if waits else stream.send(endless) or stream.receive(PATIENCE_S)
        assert stream.step(told_once[2]).time_s == 2


def test_what_an_older_server_would_pass_over_is_refused(client, told_once, monkeypatch):
    opened = service_pb2.Opened
    monkeypatch.setattr(service_pb2, "Opened", lambda heeds_sensors, **fields: opened(**fields))
    with pytest.raises(InputError, match=r"would pass over wait_out_eclipse.*upgrade"):
        client.stream("", CAMERA, replace(IN_ORBIT, plan=Plan(hold_points_m=(60,), wait_out_eclipse=True)))
    with client.stream("", CAMERA, IN_ORBIT) as stream:
        with pytest.raises(InputError, match=r"would pass over the hint relative.*upgrade") as refused:
            stream.step(replace(told_once[1], command=Command.ABORT))
        assert refused.value.code is StatusCode.UNIMPLEMENTED
        assert stream.step(told_once[2]).advice.phase == "abort"
