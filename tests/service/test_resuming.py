"""What the client and the server do when a connection, or the server, goes."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from grpc import StatusCode
from served import CAMERA, GUIDED, PATIENCE_S, BareStream, Gate, eventually, open_request

from berthsight import Client, Mode, Unreachable
from berthsight.errors import InputError
from berthsight.guidance.advice import Phase
from berthsight.guidance.settings import Command
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Frame, Pipeline
from berthsight.service.limits import ServerLimits
from berthsight.service.server import Server


@pytest.fixture
def processed(monkeypatch):
    """Every frame that reaches a pipeline."""
    seen, process = [], Pipeline.process
    monkeypatch.setattr(Pipeline, "process", lambda self, frame, **k: seen.append(frame) or process(self, frame, **k))
    return seen


def burning(frame, delta_v):
    return replace(frame, motion=ChaserMotion(np.eye(3), np.zeros(3), np.array([delta_v, 0, 0])))


def test_a_dropped_connection_changes_no_answer(client, frames):
    with client.stream("", CAMERA, GUIDED) as steady, client.stream("", CAMERA, GUIDED) as broken:
        for frame in frames[:6]:
            broken.disconnect()
            expected, got = steady.step(frame), broken.step(frame)
    assert broken.restarts == 0
    assert got.advice.phase == expected.advice.phase
    assert np.array_equal(got.state.covariance, expected.state.covariance)


def test_a_frame_whose_answer_was_lost_is_not_processed_twice(client, frames, monkeypatch):
    with client.stream("", CAMERA, reconnect_s=PATIENCE_S) as stream:
        gate = Gate(monkeypatch, Pipeline, "process")

        def cut():
            assert gate.entered.wait(PATIENCE_S)
            stream.disconnect()
            gate.opened.set()

        threading.Thread(target=cut).start()
        assert stream.step(frames[0]).measurement.valid
    assert gate.calls == 1


def test_the_token_takes_a_track_over_and_a_wrong_one_starts_anew(server):
    with BareStream(server.address, open_request()) as first:
        token = first.read().resume_token
        assert len(token) >= 32
        with BareStream(server.address, open_request(resume_token=token[::-1])) as stranger:
            opened = stranger.read()
            assert not opened.resumed
            assert opened.resume_token not in (token, token[::-1])
        with BareStream(server.address, open_request(resume_token=token)) as second:
            assert second.read().resumed
            assert first.status()[0] is StatusCode.ABORTED


def test_a_track_is_forgotten_after_the_stated_time(telescope_model):
    with Server([telescope_model], limits=ServerLimits(resume_s=0)) as server:
        with BareStream(server.address, open_request()) as stream:
            (opened,) = stream.finish()
        with BareStream(server.address, open_request(resume_token=opened.resume_token)) as stream:
            assert not stream.read().resumed


def test_after_a_restart_the_client_brings_its_pose_its_burns_and_its_abort(telescope_model, frames, processed):
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, GUIDED)
        stream.step(burning(frames[0], 0))
        last = stream.step(burning(replace(frames[1], command=Command.ABORT), 0))
        server.kill()
    with pytest.raises(Unreachable):
        stream.step(burning(frames[2], 0.01))
    with Server([telescope_model], server.address), stream:
        answer = stream.step(burning(frames[3], 0.02))
    assert (stream.restarts, answer.frames_dropped, answer.advice.phase) == (1, 1, Phase.ABORT)
    assert processed[-1].hints.prior.translation == pytest.approx(last.measurement.pose.translation)
    assert processed[-1].motion.delta_v_chaser_m_s == pytest.approx([0.03, 0, 0])


def test_after_a_long_outage_the_old_pose_is_no_prior_and_a_hold_has_not_ended_an_abort(
    telescope_model, frames, processed
):
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, GUIDED)
        assert stream.step(replace(frames[0], command=Command.ABORT)).measurement.valid
        server.kill()
    with pytest.raises(Unreachable):
        stream.step(replace(frames[1], command=Command.HOLD))
    with Server([telescope_model], server.address), stream:
        assert stream.step(replace(frames[2], time_s=600.0)).advice.phase is Phase.ABORT
    assert processed[-1].hints.prior is None


def test_the_client_hands_out_the_fallback_once_the_correction_expires(client, frames):
    now = [0.0]
    with client.stream("", CAMERA, GUIDED, clock=lambda: now[0]) as stream:
        assert stream.correction() is None
        correction = [stream.step(frame) for frame in frames[:5]][-1].advice.correction
    now[0] = correction.expires_s - 1e-3
    assert stream.correction() is correction.manoeuvre
    now[0] = correction.expires_s
    assert stream.correction() is correction.fallback


def test_with_no_clock_the_correction_expires_in_real_time(client, frames):
    settings = replace(GUIDED, limits=replace(GUIDED.limits, lifetime_s=0.25))
    with client.stream("", CAMERA, settings) as stream:
        correction = [stream.step(frame) for frame in frames[:5]][-1].advice.correction
        assert eventually(lambda: stream.correction() is correction.fallback)


def test_a_refused_frame_leaves_the_stream_and_its_track_usable(client, frames):
    with client.stream("", CAMERA) as stream:
        stream.step(frames[0])
        with pytest.raises(InputError, match="advance"):
            stream.step(frames[0])
        with pytest.raises(InputError, match="640x100"):
            stream.step(Frame(frames[1].image[:100], 9.0))
        assert stream.step(frames[1]).measurement.stage == "track"


def test_a_server_that_hangs_costs_only_the_timeout(server, frames, monkeypatch):
    with Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA) as stream:
        gate = Gate(monkeypatch, Pipeline, "process")
        monkeypatch.setattr(stream, "_timeout_s", 0.2)
        with pytest.raises(Unreachable, match=r"in 0\.2 s"):
            stream.step(frames[0])
        gate.opened.set()


def test_send_never_waits_and_accounts_for_every_frame(client, frames, monkeypatch):
    with client.stream("", CAMERA, mode=Mode.LATEST_FRAME) as stream:
        gate = Gate(monkeypatch, Pipeline, "process")
        for frame in frames:
            stream.send(frame)
        assert stream.receive() is None
        gate.opened.set()
        answers = [stream.receive(PATIENCE_S)]
        while answers[-1].time_s < frames[-1].time_s:
            answers.append(stream.receive(PATIENCE_S))
    assert len(answers) < len(frames) == sum(1 + answer.frames_dropped for answer in answers)
