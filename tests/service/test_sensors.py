import threading
from dataclasses import replace

import cv2
import numpy as np
import pytest
from grpc import StatusCode
from sensor_inputs import RIG, rig_frames
from served import CAMERA, GUIDED, PATIENCE_S, BareStream, Gate, eventually, frame_request, open_request, true_pose

from berthsight import CameraFrame, CameraImage, Client, Command, Encoding, Frame, InputError, Mode, Pipeline, Settings
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.server import Server
from berthsight.service.v1 import service_pb2
from berthsight.service.wire import conversion

RIGGED = Settings(sensors=RIG)


@pytest.fixture(scope="module")
def sensed(telescope_model):
    return rig_frames(telescope_model, 6)


def only(frame, *names):
    return Frame(None, frame.time_s, readings={name: frame.readings[name] for name in names})


def test_a_rig_and_its_readings_come_back_as_they_were_sent(sensed):
    got = conversion.decode(conversion.encode(service_pb2.Settings, RIGGED)).sensors
    assert [(s.name, s.kind, s.camera, s.noise_m) for s in got] == [(s.name, s.kind, s.camera, s.noise_m) for s in RIG]
    assert got[2].chaser_from_sensor.error_to(RIG[2].chaser_from_sensor) == pytest.approx(np.zeros(6), abs=1e-12)
    sent = sensed[0].readings | {"tof": np.where(sensed[0].readings["tof"] > 0, sensed[0].readings["tof"], np.nan)}
    readings = conversion.decode(conversion.compose(service_pb2.Frame, readings=sent)).readings
    for name, reading in (readings | {"side": readings["side"].grey(CAMERA)}).items():
        np.testing.assert_array_equal(reading, sent[name], strict=True)


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        ({"lydar": np.zeros((9, 3))}, "no sensor of that name; they have 'side'"),
        ({"lidar": np.zeros((3, 9))}, r"'lidar' must be \(n, 3\)"),
        ({"tof": np.full((121, 161), 19_000.0)}, "millimetres"),
        ({"tof": CameraImage(b"1", Encoding.PNG)}, "'tof' must be metres"),
        ({"side": CameraImage(b"1", Encoding.PNG)}, "'side': the image is not an image"),
    ],
)
def test_a_bad_reading_is_refused_by_name_and_loses_neither_the_track_nor_an_abort(client, sensed, readings, cause):
    with client.stream("", CAMERA, replace(GUIDED, sensors=RIG)) as stream:
        stream.step(replace(sensed[0], readings={}))
        with pytest.raises(InputError, match=cause):
            stream.step(replace(sensed[1], readings=readings, command=Command.ABORT))
        answer = stream.step(replace(sensed[1], readings={}))
    assert answer.state is not None and answer.advice.phase == "abort" and stream.restarts == 0


@pytest.mark.parametrize(
    ("readings", "cause"),
    [
        ([{"sensor": "lidar", "metres": {"columns": 3, "data": bytes(13)}}], "13 bytes do not fill rows of 3"),
        ([{"sensor": "lidar", "metres": {"columns": 2, "data": bytes(16)}}], "(n, 3) points"),
        ([{"sensor": "finder", "range_m": 1}] * 2, "the same name"),
        ([{"sensor": "finder"}], "has no image, metres or range_m"),
        ([{"sensor": "other", "image": {}}], "no sensor of that name"),
    ],
)
def test_the_server_checks_the_readings_of_any_client(server, readings, cause):
    frame = service_pb2.TrackRequest(frame={"readings": readings})
    with BareStream(server.address, open_request(settings=RIGGED), frame) as stream:
        code, message = stream.status()
    assert code is StatusCode.INVALID_ARGUMENT and cause in message


def test_a_server_that_would_pass_over_the_sensors_is_refused(client, sensed, monkeypatch):
    opened, compose = service_pb2.Opened, conversion.compose
    monkeypatch.setattr(service_pb2, "Opened", lambda heeds_sensors, **fields: opened(**fields))
    monkeypatch.setattr(conversion, "compose", lambda kind, heeds_sensors=None, **fields: compose(kind, **fields))
    for call in (
        lambda: client.stream("", CAMERA, RIGGED),
        lambda: client.estimate("", CAMERA, sensed[0].image, sensors=RIG),
    ):
        with pytest.raises(InputError, match=r"would pass over the sensors.*upgrade") as refused:
            call()
        assert refused.value.code is StatusCode.UNIMPLEMENTED
    client.stream("", CAMERA).close()


def test_a_busy_server_keeps_a_slow_sensors_frame_from_among_the_cameras(server, sensed, monkeypatch):
    gate, arrivals = Gate(monkeypatch, Pipeline, "process"), Gate(monkeypatch, Inbox, "_put")
    arrivals.opened.set()
    frames = [frame if index == 2 else replace(frame, readings={}) for index, frame in enumerate(sensed)]
    with BareStream(server.address, open_request(settings=RIGGED, mode=Mode.LATEST_FRAME)) as stream:
        stream.send(frame_request(frames[0]))
        assert gate.entered.wait(PATIENCE_S)
        stream.send(*map(frame_request, frames[1:]))
        eventually(lambda: arrivals.calls == 6)
        gate.opened.set()
        answers = stream.finish()[1:]
    assert [(answer.time_s, answer.frames_dropped) for answer in answers] == [(0, 0), (0.4, 1), (1, 2)]


def test_so_does_a_client_that_has_no_room_to_send(client, sensed, monkeypatch):
    gate, arrivals = Gate(monkeypatch, Pipeline, "process"), Gate(monkeypatch, Inbox, "_put")
    arrivals.opened.set()
    lidars, process = [], Pipeline.process

    def noting(pipeline, frame, **keywords):
        lidars.extend([frame.time_s] * ("lidar" in frame.readings))
        return process(pipeline, frame, **keywords)

    monkeypatch.setattr(Pipeline, "process", noting)
    with client.stream("", CAMERA, RIGGED, Mode.LATEST_FRAME) as stream:
        for index in range(12):
            stream.send(replace(sensed[0], time_s=index, readings=sensed[0].readings if index == 6 else {}))
            eventually(lambda: gate.entered.is_set() and arrivals.calls == min(index + 1, 4))  # noqa: B023
        gate.opened.set()
        eventually(lambda: (answer := stream.receive(1)) and answer.time_s == 11)
    assert lidars == [6]


def test_a_served_rig_answers_as_in_process_through_a_lost_connection_and_replays(telescope_model, sensed, tmp_path):
    frames = [*sensed[:3], only(sensed[3], "lidar"), only(sensed[4], "finder"), only(sensed[5], "side", "tof")]
    pipeline = Pipeline(telescope_model, CAMERA, RIGGED)
    expected = [pipeline.process(frame).measurement for frame in frames]
    png = CameraImage(cv2.imencode(".png", frames[5].readings["side"])[1].tobytes(), Encoding.PNG)
    frames[5] = CameraFrame(None, frames[5].time_s, readings=frames[5].readings | {"side": png})
    with Server([telescope_model], record=tmp_path / "run.mcap") as server:
        client, got = Client(server.address, timeout_s=PATIENCE_S), []
        with client.stream("", CAMERA, RIGGED) as stream:
            for frame in frames:
                got.append(stream.step(frame).measurement)
                stream.disconnect()
        still = client.estimate("", CAMERA, None, sensors=RIG, readings=only(sensed[0], "tof").readings)
    assert [(m.valid, m.sensors_used) for m in got] == [(m.valid, m.sensors_used) for m in expected]
    assert got[3].sensors_used == ("lidar",) and set(got[5].sensors_used) == {"side", "tof"}
    assert got[5].pose.error_to(expected[5].pose) == pytest.approx(np.zeros(6), abs=1e-5)
    assert still.sensors_used == ("tof",) and still.pose.range_m == pytest.approx(true_pose(0).range_m, rel=0.01)
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"))] == [()] * 7


def test_background_searches_give_a_lidar_its_turn_among_dark_images(telescope_model, sensed, tmp_path, monkeypatch):
    def searched():
        eventually(lambda: not any(thread.name == "berthsight-search" for thread in threading.enumerate()))

    dark = np.zeros_like(sensed[0].image)
    with (
        Server([telescope_model], record=tmp_path / "run.mcap") as server,
        Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, RIGGED, Mode.LATEST_FRAME) as stream,
    ):
        search = Gate(monkeypatch, Pipeline, "search")
        stream.step(Frame(dark, 0.0))
        assert search.entered.wait(PATIENCE_S)
        for frame in (only(sensed[1], "lidar"), only(sensed[2], "finder")):
            stream.step(frame)
        search.opened.set()
        searched()
        stream.step(Frame(dark + 1, 0.5))
        searched()
        found = stream.step(only(sensed[3], "lidar")).measurement
    assert found.valid and found.pose.range_m == pytest.approx(true_pose(0.6).range_m, rel=0.01)
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"))] == [()] * 5
