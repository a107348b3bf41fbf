"""A server whose tracks run in other processes answers as one that has none."""

import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from grpc import StatusCode
from served import (
    CAMERA,
    GUIDED,
    PATIENCE_S,
    BareStream,
    eventually,
    frame_request,
    has_ended,
    metric,
    open_request,
    server_process,
    workers_of,
)

from berthsight import Client, InputError, Mode, Refusal
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.models.model_file import save_model
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server.server import Server
from berthsight.service.workers import search_scheduler


def test_both_modes_refusals_and_resuming_replay_in_one_process_with_no_difference(telescope_model, frames, tmp_path):
    def fly(mode):
        with client.stream("", CAMERA, GUIDED, mode) as stream:
            still = (Frame(frames[0].image ^ (index % 2), index / 100 - 1000) for index in range(100_000))
            eventually(lambda: stream.step(next(still)).measurement.valid)
            with pytest.raises(InputError, match="640x480"):
                stream.step(Frame(frames[1].image[:9], 0.1))
            stream.disconnect()
            eventually(lambda: stream.step(next(still)).state)
            return stream.restarts

    with Server([telescope_model], metrics="127.0.0.1:0", record=tmp_path / "run.mcap", workers=2) as server:
        client, workers = Client(server.address, timeout_s=PATIENCE_S), workers_of()
        threads = [worker.num_threads() for worker in workers]
        assert list(ThreadPoolExecutor().map(fly, Mode)) == [0, 0]
        # Each track is a thread of its worker's, for as long as it may be resumed.
        eventually(lambda: [worker.num_threads() - 1 for worker in workers] == threads)
        assert client.estimate("", CAMERA, frames[0].image).valid
        with pytest.raises(Refusal, match="megapixels"):
            client.stream("", Camera.centred(6000, 6000, 700.0))
        answered = metric(server, "berthsight_frames_total")
        assert metric(server, "berthsight_workers") == len(workers) == 2
        assert metric(server, "berthsight_stage_seconds_count", stage="search") >= 1
    assert all(map(has_ended, workers))
    # The two refused frames and the single image are replayed too.
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"))] == [()] * int(answered + 3)


@pytest.fixture(scope="module")
def folder(telescope_model_path, tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    shutil.copy(telescope_model_path, folder / "probe.model")
    return folder


@pytest.fixture(scope="module")
def pooled(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search_scheduler, "cpu_count", lambda: 2)
        server = Server([folder], metrics="127.0.0.1:0", workers=1)
    with server:
        yield server


def test_a_search_on_a_worker_waits_for_the_servers_core_and_a_deadline_gives_up_its_place(pooled, frames):
    with pooled._scheduler.slot():
        with pytest.raises(ConnectionError, match="DEADLINE_EXCEEDED"):
            Client(pooled.address, timeout_s=1.0).estimate("", CAMERA, frames[0].image)
        eventually(lambda: metric(pooled, "berthsight_calls_active") == 0)
    assert metric(pooled, "berthsight_stage_seconds_count", stage="estimate") == 0
    for _ in range(2):
        assert Client(pooled.address, timeout_s=PATIENCE_S).estimate("", CAMERA, frames[0].image).valid


def test_a_lost_worker_is_replaced_and_its_track_begins_again(pooled, frames, caplog):
    client = Client(pooled.address, timeout_s=PATIENCE_S)
    with client.stream("", CAMERA) as stream, BareStream(pooled.address, open_request()) as bare:
        assert stream.step(frames[0]).measurement.valid
        bare.read()
        (worker,) = workers_of()
        worker.kill()
        bare.send(frame_request(frames[0]))
        assert bare.status()[0] is StatusCode.UNAVAILABLE
        eventually(lambda: any("worker_lost" in line for line in caplog.messages))
        eventually(lambda: metric(pooled, "berthsight_workers") == 1)
        assert stream.step(frames[1]).measurement.valid
        assert stream.restarts == 1


def test_a_retrained_model_reaches_the_worker_and_a_track_keeps_its_own(pooled, folder, telescope_model, frames):
    client = Client(pooled.address, timeout_s=PATIENCE_S)
    with client.stream("", CAMERA, GUIDED) as stream:
        save_model(replace(telescope_model, ports=()), folder / "probe.model")
        eventually(lambda: not client.targets()[0].ports)
        with pytest.raises(InputError, match="no port named"):
            client.stream("", CAMERA, GUIDED)
        assert [stream.step(frame) for frame in frames[:3]][-1].advice.port_error


def test_a_worker_outlasts_a_supervisors_signal_but_not_its_server(telescope_model_path, frames, tmp_path):
    with server_process(tmp_path / "log", telescope_model_path, BERTHSIGHT_WORKERS="1") as process:
        client = Client(process.address, timeout_s=PATIENCE_S)
        client.wait_until_serving(PATIENCE_S)
        (worker,) = workers_of(process.pid)
        os.kill(worker.pid, signal.SIGTERM)
        assert client.estimate("", CAMERA, frames[0].image).valid
        assert workers_of(process.pid) == [worker]
    eventually(lambda: has_ended(worker))


@pytest.mark.parametrize("count", [-1, 65])
def test_a_number_of_workers_out_of_range_is_refused(telescope_model, count):
    with pytest.raises(InputError, match="from 0 to 64"):
        Server([telescope_model], workers=count)
