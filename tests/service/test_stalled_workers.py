"""A worker that stops, or in which a call hangs, is replaced, and nothing that it held stays held."""

import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from grpc import StatusCode
from served import (
    CAMERA,
    PATIENCE_S,
    BareStream,
    eventually,
    frame_request,
    has_ended,
    metric,
    open_request,
    workers_of,
)

from berthsight import Client, InputError, Server
from berthsight.service.wire.limits import ServerLimits
from berthsight.service.workers import search_scheduler, worker_process

STALL_S = 3
# A worker runs this as it starts. A search of a black image stops the process, and a frame at 77 s hangs its thread.
# The work after a frame at 88 s fails.
FAULTS = """
import os, signal, threading
from berthsight.pipeline import Pipeline
from berthsight.vision.estimator import Estimator

def estimate(self, image, *more, real=Estimator.estimate):
    if not image.any():
        os.kill(os.getpid(), signal.SIGSTOP)
        threading.Event().wait()  # The signal may go to another thread, and leave this one time to answer.
    return real(self, image, *more)

def process(self, frame, real=Pipeline.process, **more):
    if frame.time_s == 77:
        threading.Event().wait()
    if frame.time_s == 88:
        self.prepare = lambda: os.mkdir(os.path.join(os.path.dirname(__file__), "prepared")) or 1 / 0
    return real(self, frame, **more)

Estimator.estimate, Pipeline.process = estimate, process
"""
STOP_AT_ONCE = "import os, signal; os.kill(os.getpid(), signal.SIGSTOP)"


def run_first_in_workers(program, folder, monkeypatch):
    (folder / "sitecustomize.py").write_text(program)
    monkeypatch.syspath_prepend(folder)


def is_serving(server):
    try:
        Client(server.address).wait_until_serving(0)
    except ConnectionError:
        return False
    return True


class TestServing:
    @pytest.fixture(scope="class")
    @staticmethod
    def faulty(telescope_model, tmp_path_factory):
        """With one worker, one core to search on, and three places."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(search_scheduler, "cpu_count", lambda: 2)
            run_first_in_workers(FAULTS, tmp_path_factory.mktemp("faults"), patch)
            limits = ServerLimits(streams=3, stall_s=STALL_S)
            with Server([telescope_model], metrics="127.0.0.1:0", limits=limits, workers=1) as server:
                yield server

    def test_a_worker_that_stops_in_a_search_gives_up_the_core_and_health_says_so(self, faulty, frames, caplog):
        client, (worker,) = Client(faulty.address, timeout_s=PATIENCE_S), workers_of()
        with client.stream("", CAMERA, reconnect_s=PATIENCE_S) as stream, ThreadPoolExecutor() as pool:
            assert stream.step(frames[0]).measurement.valid
            search = pool.submit(client.estimate, "", CAMERA, 0 * frames[0].image)
            eventually(lambda: not is_serving(faulty))
            assert stream.step(frames[1]).measurement.valid and stream.restarts == 1
            assert "UNAVAILABLE" in str(search.exception())
        assert has_ended(worker) and "answered nothing" in caplog.text
        assert client.estimate("", CAMERA, frames[0].image).valid
        eventually(lambda: is_serving(faulty) and metric(faulty, "berthsight_calls_active") == 0)

    def test_a_hung_stream_ends_and_its_callers_retries_use_up_no_places(self, faulty, frames, caplog):
        (worker,) = workers_of()
        with BareStream(faulty.address, open_request(), frame_request(replace(frames[0], time_s=77))) as hung:
            token = hung.read().resume_token
            eventually(faulty._sessions._sessions[token].lock.locked)
            for _ in range(4):
                with BareStream(faulty.address, open_request(resume_token=token), timeout_s=0.15) as retry:
                    assert retry.status()[0] is not StatusCode.RESOURCE_EXHAUSTED
                eventually(lambda: metric(faulty, "berthsight_calls_active") <= 1)
            assert not has_ended(worker)
            assert hung.status()[0] is StatusCode.UNAVAILABLE
        eventually(lambda: has_ended(worker) and "`answer` has been blocked" in caplog.text)
        with Client(faulty.address, timeout_s=PATIENCE_S).stream("", CAMERA, reconnect_s=PATIENCE_S) as stream:
            assert stream.step(frames[0]).measurement.valid

    def test_a_failure_between_frames_ends_the_track_at_its_next_frame(self, faulty, frames, tmp_path_factory, caplog):
        with BareStream(faulty.address, open_request(), frame_request(replace(frames[0], time_s=88))) as stream:
            token = stream.read().resume_token
            assert stream.read().measurement.valid
            eventually(lambda: any(tmp_path_factory.getbasetemp().glob("faults*/prepared")))
            stream.send(frame_request(replace(frames[1], time_s=89)))
            assert stream.status()[0] is StatusCode.INTERNAL
        assert "ZeroDivisionError" in caplog.text
        with BareStream(faulty.address, open_request(resume_token=token)) as again:
            assert not again.read().resumed

    def test_a_worker_that_waits_long_for_a_core_is_left_alone(self, faulty, frames):
        (worker,) = workers_of()
        with ThreadPoolExecutor() as pool:
            with faulty._scheduler.slot():
                search = pool.submit(Client(faulty.address, timeout_s=PATIENCE_S).estimate, "", CAMERA, frames[0].image)
                threading.Event().wait(1.4 * STALL_S)
            assert search.result().valid and workers_of() == [worker]


def test_a_start_whose_workers_all_stall_fails_and_says_why(telescope_model, tmp_path, monkeypatch):
    run_first_in_workers(STOP_AT_ONCE, tmp_path, monkeypatch)
    monkeypatch.setattr(worker_process, "_START_S", 0)
    server = Server([telescope_model], limits=ServerLimits(stall_s=1), workers=1)
    with pytest.raises(ConnectionError, match="could not start: the worker answered nothing"), server:
        pass
    assert not workers_of()


def test_a_stop_ends_a_start_that_waits_for_a_worker_which_cannot_be_killed(telescope_model, tmp_path, monkeypatch):
    run_first_in_workers(STOP_AT_ONCE, tmp_path, monkeypatch)
    monkeypatch.setattr(worker_process.subprocess.Popen, "kill", lambda _: None)
    server = Server([telescope_model], workers=1)
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(server.start)
        (worker,) = eventually(workers_of)
        try:
            server.stop()
            assert starting.result(PATIENCE_S) is None
        finally:
            worker.send_signal(signal.SIGKILL)


@pytest.mark.parametrize("seconds", [0, float("nan"), float("inf")])
def test_a_time_to_stall_out_of_range_is_refused(seconds):
    with pytest.raises(InputError, match="may stall"):
        ServerLimits(stall_s=seconds)
