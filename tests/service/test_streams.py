"""The two stream modes, and the status with which a call ends."""

import gc
import threading
from dataclasses import replace

import cv2
import grpc
import numpy as np
import pytest
from grpc import StatusCode
from served import (
    CAMERA,
    GUIDED,
    PATIENCE_S,
    BareStream,
    Gate,
    eventually,
    frame_request,
    metric,
    open_request,
    true_pose,
)

from berthsight import CameraFrame, CameraImage, Client, Encoding, Mode, Refusal
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.guidance.settings import Command
from berthsight.pipeline import Pipeline
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.server import Server
from berthsight.service.server.sessions import Session
from berthsight.service.v1 import guidance_pb2, service_pb2, service_pb2_grpc
from berthsight.service.wire.limits import MOST_KEPT_SESSIONS, MOST_QUEUED_FRAMES, ServerLimits
from berthsight.service.workers import search_scheduler
from berthsight.settings import Settings
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Method


def near_truth(measurement, time_s):
    error = measurement.pose.error_to(true_pose(time_s))
    return np.linalg.norm(error[:3]) < np.radians(10) and np.linalg.norm(error[3:]) < 1


def test_targets_are_listed_with_their_ports(client, telescope_model):
    (target,) = client.targets()
    assert (target.name, [port.name for port in target.ports]) == ("telescope", ["aft"])
    assert target.size_m == pytest.approx(np.ptp(telescope_model.mesh.vertices, axis=0))


def test_one_image_gives_the_estimators_answer(client, telescope_model, frames):
    file = CameraImage(cv2.imencode(".png", frames[0].image)[1].tobytes(), Encoding.PNG)
    served = client.estimate("telescope", CAMERA, file)
    assert served.valid
    assert near_truth(served, 0)
    assert np.array_equal(served.covariance, Estimator(telescope_model, CAMERA).estimate(frames[0].image).covariance)


@pytest.mark.parametrize("method", Method)
def test_every_frame_mode_gives_the_numbers_of_the_pipeline(client, telescope_model, frames, method):
    settings = replace(GUIDED, method=method)
    pipeline = Pipeline(telescope_model, CAMERA, settings)
    with client.stream("", CAMERA, settings) as stream:
        pairs = [(stream.step(frame), pipeline.process(frame)) for frame in frames[:8]]
    assert [served.measurement.valid for served, _ in pairs] == [local.measurement.valid for _, local in pairs]
    served, local = pairs[-1]
    assert near_truth(served.measurement, served.time_s)
    assert served.measurement.pose.rotation == pytest.approx(local.measurement.pose.rotation, abs=1e-14)
    assert np.array_equal(served.measurement.pose.translation, local.measurement.pose.translation)
    assert np.array_equal(served.state.angular_velocity_body_rad_s, local.state.angular_velocity_body_rad_s)
    assert np.array_equal(served.delta_v_camera_m_s, local.delta_v_camera_m_s)
    assert served.advice.port_error.range_m == local.advice.port_error.range_m


def test_frames_sent_faster_than_they_are_answered_all_come_back_in_order(server, frames):
    with BareStream(server.address, open_request(), *map(frame_request, frames)) as stream:
        assert [answer.time_s for answer in stream.finish()[1:]] == [frame.time_s for frame in frames]
        assert stream.call.code() is StatusCode.OK


def test_the_queue_of_frames_is_bounded():
    taken, frame = [], service_pb2.TrackRequest(frame={}).SerializeToString()

    def requests():
        yield open_request().SerializeToString()
        while True:
            taken.append(frame)
            yield frame

    inbox = Inbox(requests(), PATIENCE_S)
    inbox.take_open()
    inbox.start_frames(latest=False)
    for answered in range(1, 30):
        inbox.take_frame()
        assert len(taken) <= answered + MOST_QUEUED_FRAMES
    inbox.end(StatusCode.OK, "")


def test_latest_frame_mode_drops_stale_frames_but_keeps_their_commands(server, frames, monkeypatch):
    dropped_before = metric(server, "berthsight_frames_dropped_total")
    gate, arrivals = Gate(monkeypatch, Pipeline, "process"), Gate(monkeypatch, Inbox, "_put")
    arrivals.opened.set()
    with BareStream(server.address, open_request(settings=GUIDED, mode=Mode.LATEST_FRAME)) as stream:
        stream.send(frame_request(frames[0]))
        assert gate.entered.wait(PATIENCE_S)
        stream.send(*map(frame_request, [replace(frames[1], command=Command.ABORT), *frames[2:6]]))
        eventually(lambda: arrivals.calls == 6)
        gate.opened.set()
        _, first, second = stream.finish()
    assert (first.time_s, first.frames_dropped, second.time_s, second.frames_dropped) == (0, 0, frames[5].time_s, 4)
    assert second.advice.phase == guidance_pb2.PHASE_ABORT
    assert metric(server, "berthsight_frames_dropped_total") == dropped_before + 4


def test_a_background_search_stalls_no_stream_and_is_carried_forward(client, frames, monkeypatch):
    with client.stream("", CAMERA) as other, client.stream("", CAMERA, mode=Mode.LATEST_FRAME) as stream:
        other.step(frames[0])
        gate = Gate(monkeypatch, Pipeline, "search")
        for frame in frames[:4]:
            assert not stream.step(frame).measurement.valid
            assert gate.entered.wait(PATIENCE_S)
        assert other.step(frames[1]).measurement.valid
        gate.opened.set()
        eventually(lambda: not any(thread.name == "berthsight-search" for thread in threading.enumerate()))
        answers = [stream.step(frame) for frame in frames[4:7]]
    assert answers[-1].measurement.valid
    assert near_truth(answers[-1].measurement, frames[6].time_s)
    assert gate.calls == 1


def test_searches_leave_a_core_free_and_a_deadline_gives_up_its_place(telescope_model, frames, monkeypatch):
    monkeypatch.setattr(search_scheduler, "cpu_count", lambda: 2)
    with Server([telescope_model], metrics="127.0.0.1:0") as server:
        gate = Gate(monkeypatch, Estimator, "estimate")
        with BareStream(server.address, open_request(), frame_request(frames[0])) as first:
            assert gate.entered.wait(PATIENCE_S)
            with pytest.raises(ConnectionError, match="DEADLINE_EXCEEDED"):
                Client(server.address, timeout_s=0.3).estimate("", CAMERA, frames[0].image)
            eventually(lambda: metric(server, "berthsight_calls_active") == 1)
            gate.opened.set()
            assert first.finish()[-1].measurement.valid
    assert gate.calls == 1


def test_metrics_count_stages_and_track_states(server, frames):
    names = [
        ("berthsight_frames_total", {"state": "tracking"}),
        ("berthsight_stage_seconds_count", {"stage": "vision"}),
    ]
    before = [metric(server, name, **labels) for name, labels in names]
    with BareStream(server.address, open_request(), *map(frame_request, frames[:3])) as stream:
        stream.finish()
    assert [metric(server, name, **labels) for name, labels in names] == [count + 3 for count in before]


def test_a_25_megapixel_frame_is_taken(client):
    image = CameraImage(bytes(5120 * 5120 * 3), Encoding.BGR, 5120, 5120)
    with client.stream("", Camera.centred(5120, 5120, 6000.0)) as stream:
        assert stream.step(CameraFrame(image, 0.0)).measurement.reason == "no_target"


BLACK = Frame(np.zeros((480, 640), np.uint8), 1.0)


@pytest.mark.parametrize(
    ("requests", "code", "cause"),
    [
        ([b"\xff\xff"], StatusCode.INVALID_ARGUMENT, "not a berthsight.v1.TrackRequest"),
        ([frame_request(BLACK)], StatusCode.INVALID_ARGUMENT, "one `open`"),
        ([open_request(), open_request()], StatusCode.INVALID_ARGUMENT, "one `open`"),
        ([open_request(camera=None, target="telescope")], StatusCode.INVALID_ARGUMENT, "camera: it is required"),
        ([open_request(target="telescope.model")], StatusCode.NOT_FOUND, "this server has telescope"),
        ([open_request(settings=Settings(port="nose"))], StatusCode.INVALID_ARGUMENT, "no port named 'nose'"),
        ([open_request(camera=Camera.centred(9000, 9000, 9.0))], StatusCode.RESOURCE_EXHAUSTED, "megapixels"),
        (
            [open_request(), frame_request(replace(BLACK, time_s=np.nan))],
            StatusCode.INVALID_ARGUMENT,
            "time_s: it is nan",
        ),
        ([open_request(), *[frame_request(BLACK)] * 2], StatusCode.INVALID_ARGUMENT, "time"),
        ([open_request(), frame_request(Frame(BLACK.image[:9], 0))], StatusCode.INVALID_ARGUMENT, "640x9"),
    ],
)
def test_each_bad_request_gets_its_status(server, requests, code, cause):
    with BareStream(server.address, *requests) as stream:
        status, message = stream.status()
    assert status is code
    assert cause in message


def test_a_fault_in_the_pipeline_ends_one_stream_and_not_the_server(server, frames, monkeypatch):
    with monkeypatch.context() as patch, BareStream(server.address, open_request()) as stream:
        token = stream.read().resume_token
        patch.setattr(Pipeline, "process", lambda *_, **__: 1 / 0)
        stream.send(frame_request(frames[0]))
        assert stream.status()[0] is StatusCode.INTERNAL
    with BareStream(server.address, open_request(resume_token=token)) as stream:
        assert not stream.read().resumed


def test_streams_past_the_limit_are_refused_until_one_ends(telescope_model):
    with Server([telescope_model], limits=ServerLimits(streams=1), metrics="127.0.0.1:0") as server:
        client = Client(server.address)
        with client.stream("", CAMERA):
            with pytest.raises(Refusal, match="limit of 1 streams") as refusal:
                client.stream("", CAMERA)
            assert refusal.value.code is StatusCode.RESOURCE_EXHAUSTED
            client.wait_until_serving(0)
        eventually(lambda: metric(server, "berthsight_calls_active") == 0)
        client.stream("", CAMERA).close()


def test_an_idle_stream_is_ended(telescope_model):
    with Server([telescope_model], limits=ServerLimits(idle_s=0.1)) as server, BareStream(server.address) as stream:
        assert stream.status() == (StatusCode.DEADLINE_EXCEEDED, "the stream sent nothing for 0.1 s")


def test_abandoned_streams_leave_no_threads_and_few_tracks(telescope_model):
    def tracks():
        return sum(type(thing) is Session for thing in gc.get_objects())

    with Server([telescope_model], metrics="127.0.0.1:0") as server:
        before = tracks()
        for _ in range(MOST_KEPT_SESSIONS + 20):
            with BareStream(server.address, open_request()) as stream:
                stream.read()
        eventually(lambda: metric(server, "berthsight_calls_active") == 0)
        eventually(lambda: not any(thread.name == "berthsight-reader" for thread in threading.enumerate()))
        gc.collect()
        assert tracks() <= before + MOST_KEPT_SESSIONS


def test_a_caller_that_reads_nothing_stalls_no_other_and_is_cut_off(telescope_model, frames):
    tiny, pixels = Camera.centred(8, 8, 9.0), np.zeros((8, 8), np.uint8)
    requests = [open_request(camera=tiny, mode=Mode.EVERY_FRAME)]
    # Far more answers than the 64 KiB that HTTP/2 lets through before the reader has asked for any.
    requests += [frame_request(Frame(pixels, float(second))) for second in range(5000)]
    narrow = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 512), ("grpc.enable_http_proxy", 0)]
    with (
        Server([telescope_model], limits=ServerLimits(idle_s=3), metrics="127.0.0.1:0") as server,
        grpc.insecure_channel(server.address, narrow) as channel,
    ):
        unread = service_pb2_grpc.BerthsightStub(channel).Track(iter(requests))
        with Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA) as other:
            assert other.step(frames[0]).measurement.valid
        eventually(lambda: metric(server, "berthsight_calls_total", method="Track") >= 2)
        eventually(lambda: metric(server, "berthsight_calls_active") == 0)
        assert metric(server, "berthsight_frames_total") < 5000
        unread.cancel()


def test_a_stated_uncertainty_reaches_the_measurement_the_state_and_the_port_error(client, frames):
    stated = Uncertainty(focal_share=0.05, mounting_m=0.5)
    with client.stream("", CAMERA, replace(GUIDED, uncertainty=stated)) as stream:
        answer = [stream.step(frame) for frame in frames][-1]
    alone = client.estimate("", CAMERA, frames[-1].image, uncertainty=stated)
    # It is the depth of the edges that is wrong, and they are a little nearer than the origin.
    depth_sigma_m = 0.05 * true_pose(answer.time_s).translation[2]
    for covariance in (alone.covariance, answer.measurement.covariance):
        assert np.sqrt(covariance[5, 5]) == pytest.approx(depth_sigma_m, rel=0.15)
    assert np.sqrt(answer.state.covariance[5, 5]) == pytest.approx(np.hypot(depth_sigma_m, 0.5), rel=0.15)
    assert answer.advice.port_error.position_sigma_m.min() > 0.5
