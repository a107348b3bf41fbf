"""What the client and the server do when a connection, or the server, goes."""

import threading
from dataclasses import replace

import numpy as np
import pytest
from grpc import StatusCode
from served import CAMERA, GUIDED, PATIENCE_S, BareStream, Gate, Relay, eventually, open_request

from berthsight import Client, Mode, Unreachable
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.guidance.advice import Correction, Phase
from berthsight.guidance.settings import Command
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Pipeline
from berthsight.service.client import channel
from berthsight.service.client.expiry import StandingCorrection
from berthsight.service.server.server import Server
from berthsight.service.wire.limits import ServerLimits
from berthsight.settings import Settings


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


@pytest.mark.parametrize(("stamped_ahead_s", "set_back_s"), [(86_400, 0), (0, 1000)])
def test_no_correction_outlasts_its_lifetime_whatever_the_clock_does(stamped_ahead_s, set_back_s):
    now, frame_s = [5.0], 5.0 + stamped_ahead_s
    standing = StandingCorrection(lambda: now[0])
    standing.replace(Correction("manoeuvre", frame_s + 2, "fallback"), frame_s)
    times = 5.0, 6.0, 6.0 - set_back_s, 6.9 - set_back_s, 7.1 - set_back_s
    assert [standing.manoeuvre() for now[0] in times] == ["manoeuvre"] * 4 + ["fallback"]


def test_a_clock_that_gives_no_time_brings_the_fallback_for_good():
    now = [5.0]
    standing = StandingCorrection(lambda: now[0])
    standing.replace(Correction("manoeuvre", 7.0, "fallback"), 5.0)
    assert [standing.manoeuvre() for now[0] in (5.0, np.nan, 6.0)] == ["manoeuvre", "fallback", "fallback"]


@pytest.mark.parametrize("mode", Mode)
def test_a_stream_whose_clock_is_set_back_goes_on_with_the_third_frame(client, frames, mode):
    earlier = [replace(frame, time_s=frame.time_s - 1000) for frame in frames]
    with client.stream("", CAMERA, mode=mode) as stream:
        for frame in frames[:3]:
            stream.step(frame)
        for frame in earlier[3:5]:
            with pytest.raises(InputError, match="advance"):
                stream.step(frame)
        assert stream.step(earlier[5]).time_s == earlier[5].time_s


def test_a_new_track_is_given_the_orbit_frame_that_only_the_first_frame_had(telescope_model, frames, processed):
    oriented = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3), np.eye(3))
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, Settings(orbit_rate_rad_s=1e-3))
        stream.step(replace(frames[0], motion=oriented))
    with Server([telescope_model], server.address), stream:
        stream.step(burning(frames[1], 0))
    assert (stream.restarts, processed[-1].motion.orbit_time_s) == (1, frames[0].time_s)


def test_a_full_server_gives_a_resume_the_place_of_its_own_dead_stream_and_no_other(telescope_model):
    limits = ServerLimits(streams=1)
    with Server([telescope_model], limits=limits) as server, BareStream(server.address, open_request()) as dead:
        token = dead.read().resume_token
        with BareStream(server.address, open_request(resume_token=token[::-1])) as stranger:
            assert stranger.status()[0] is StatusCode.RESOURCE_EXHAUSTED
        with BareStream(server.address, open_request(resume_token=token)) as successor:
            assert successor.read().resumed
            assert dead.status()[0] is StatusCode.ABORTED
            with BareStream(server.address, open_request()) as newcomer:
                assert newcomer.status()[0] is StatusCode.RESOURCE_EXHAUSTED


def test_a_link_that_falls_silent_is_noticed_by_its_pings(server, frames, monkeypatch):
    """With a tenth of the times. A time that is not among the options keeps gRPC's default, which is a minute."""
    options = [(name, value // 10 if name.endswith("_ms") else value) for name, value in channel.TRANSPORT_OPTIONS]
    monkeypatch.setattr(channel, "TRANSPORT_OPTIONS", options)
    with Relay(server.address) as relay, Client(relay.address, timeout_s=30).stream("", CAMERA) as stream:
        relay.silent = True
        with pytest.raises(Unreachable, match="UNAVAILABLE"):
            stream.step(frames[0])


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
