"""Each way in which a frame can go unprocessed, and what guidance is then told."""

from dataclasses import replace

import pytest
from served import CAMERA, GUIDED, PATIENCE_S, BareStream, Gate, eventually, frame_request, open_request

from berthsight import Client, Command, InputError, Mode, Server, Unreachable
from berthsight.guidance.guide import Guide
from berthsight.ros.session import Session, Shot
from berthsight.service.server.calls import Calls
from berthsight.service.server.inbox import Inbox
from berthsight.service.wire.limits import ServerLimits

NONE, HOLD, RESUME, ABORT = Command


@pytest.fixture
def obeyed(monkeypatch):
    """Every command that reaches guidance, on any track."""
    seen, obey = [], Guide._obey

    def noted(guide, command):
        seen.extend([command] * (command is not NONE))
        return obey(guide, command)

    monkeypatch.setattr(Guide, "_obey", noted)
    return seen


def telling(frames, *commands):
    return [replace(frame, command=command) for frame, command in zip(frames, commands, strict=False)]


@pytest.mark.parametrize("run", [(HOLD, RESUME), (RESUME, HOLD), (ABORT, RESUME, HOLD), (RESUME, RESUME)])
def test_latest_frame_mode_keeps_their_order(server, frames, monkeypatch, obeyed, run):
    gate, arrivals = Gate(monkeypatch, Guide, "step"), Gate(monkeypatch, Inbox, "_put")
    arrivals.opened.set()
    with BareStream(server.address, open_request(settings=GUIDED, mode=Mode.LATEST_FRAME)) as stream:
        stream.send(frame_request(frames[0]))
        assert gate.entered.wait(PATIENCE_S)
        stream.send(*map(frame_request, telling(frames[1:], *run, NONE)))
        eventually(lambda: arrivals.calls == len(run) + 2)
        gate.opened.set()
        assert stream.finish()[-1].frames_dropped == len(run)
    assert tuple(obeyed) == run


def test_a_new_track_is_told_of_the_standing_hold_and_then_of_all_since(telescope_model, frames, obeyed):
    first, *unanswered, last = telling(frames, HOLD, RESUME, ABORT, RESUME, NONE)
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, GUIDED)
        stream.step(first)
        server.kill()
    for frame in unanswered:
        with pytest.raises(Unreachable):
            stream.step(frame)
    with Server([telescope_model], server.address), stream:
        stream.step(last)
    assert obeyed == [HOLD, HOLD, RESUME, ABORT, RESUME]


@pytest.mark.parametrize(("sent_again", "expected"), [(True, [HOLD, RESUME]), (False, [HOLD])])
@pytest.mark.parametrize("refuser", ["client", "server"])
def test_a_refused_frames_hold_stands_and_its_resume_goes_back(client, frames, obeyed, refuser, sent_again, expected):
    first, dropped, refused, last = telling(frames, NONE, HOLD, RESUME, NONE)
    refused = replace(refused.after(dropped), **{"time_s": -1.0} if refuser == "client" else {"image": last.image[:9]})
    with client.stream("", CAMERA, GUIDED) as stream:
        stream.step(first)
        with pytest.raises(InputError):
            stream.step(refused)
        stream.step(last.after(refused) if sent_again else last)
    assert obeyed == expected


@pytest.mark.parametrize("sent_again", [True, False])
def test_a_resume_that_a_full_server_turned_away_goes_back_to_the_caller(telescope_model, frames, obeyed, sent_again):
    refused, last = telling(frames, RESUME, NONE)
    with Server([telescope_model]) as server:
        stream = Client(server.address, timeout_s=PATIENCE_S).stream("", CAMERA, GUIDED)
        stream.disconnect()
    with Server([telescope_model], server.address, limits=ServerLimits(streams=1)), stream:
        with BareStream(server.address, open_request()) as other:
            other.read()
            with pytest.raises(InputError, match="limit"):
                stream.step(refused)
            other.finish()
        stream.step(last.after(refused) if sent_again else last)
    assert obeyed == [RESUME] * sent_again


@pytest.mark.parametrize("run", [(HOLD, RESUME), (ABORT, RESUME, HOLD)])
def test_a_server_that_heeds_one_command_a_frame_is_given_the_most_cautious(client, frames, monkeypatch, obeyed, run):
    open_track = Calls._open

    def as_an_older_server(*arguments):
        session, response = open_track(*arguments)
        response.opened.ClearField("heeds_earlier_commands")
        return session, response

    monkeypatch.setattr(Calls, "_open", as_an_older_server)
    with client.stream("", CAMERA, GUIDED) as stream:
        stream.step(frames[0].with_commands(run))
    assert obeyed == [run[0]]


def test_the_ros_nodes_orders_all_go_with_the_next_frame_and_a_hold_outlasts_its_camera(client, frames, obeyed):
    session = Session(client, "", GUIDED, lambda: 0.0)
    runs = (), (HOLD, RESUME, RESUME), (ABORT, RESUME, HOLD), (RESUME,)
    for frame, run, camera in zip(frames, runs, (CAMERA, CAMERA, CAMERA, replace(CAMERA)), strict=False):
        for command in run:
            session.order(command)
        session.send(Shot(None, camera, frame))
        assert session.receive(PATIENCE_S)
    session.close()
    assert obeyed == [HOLD, RESUME, ABORT, RESUME, HOLD, HOLD, RESUME]
