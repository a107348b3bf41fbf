import json
import threading
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from hypothesis import given, settings
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import Writer
from served import CAMERA, GUIDED, PATIENCE_S, BareStream, Gate, eventually, frame_request, open_request

from berthsight import CameraFrame, CameraImage, Client, Encoding, Mode
from berthsight.cli.main import main
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.models.model_file import save_model
from berthsight.pipeline import Pipeline
from berthsight.service.recording import recorder
from berthsight.service.recording.reader import Recording
from berthsight.service.recording.replay import replay
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.server import Server
from berthsight.service.v1 import guidance_pb2, recording_pb2, service_pb2
from berthsight.service.wire import conversion

FIXTURE = Path(__file__).parents[1] / "fixtures" / "recording_v1.mcap"


@pytest.fixture(scope="module")
def recorded(telescope_model, frames, tmp_path_factory):
    """Both modes, with dropped frames, a background search, a refusal, a resumption and a single image."""
    path = tmp_path_factory.mktemp("recorded") / "run.mcap"
    with Server([telescope_model], record=path) as server, pytest.MonkeyPatch.context() as patch:
        client = Client(server.address, timeout_s=PATIENCE_S)
        client.estimate("", CAMERA, frames[0].image)
        with client.stream("", CAMERA, GUIDED) as stream:
            stream.step(frames[0])
            with pytest.raises(InputError):
                stream.step(Frame(frames[1].image[:9], 5.0))
            for frame in frames[1:4]:
                stream.step(frame)

        search, process = Gate(patch, Pipeline, "search"), Gate(patch, Pipeline, "process")
        arrivals = Gate(patch, Inbox, "_put")
        arrivals.opened.set()
        with BareStream(server.address, open_request(settings=GUIDED, mode=Mode.LATEST_FRAME)) as stream:
            token = stream.read().resume_token
            stream.send(frame_request(frames[0]))
            assert process.entered.wait(PATIENCE_S)
            stream.send(*map(frame_request, frames[1:4]))
            eventually(lambda: arrivals.calls == 4)
            process.opened.set()
            stream.read(), stream.read()
            assert search.entered.wait(PATIENCE_S)
            search.opened.set()
            eventually(lambda: not any(thread.name == "berthsight-search" for thread in threading.enumerate()))
            for frame in frames[4:8]:
                stream.send(frame_request(frame))
                answer = stream.read()
            assert answer.measurement.valid
    return path, token


def run(*arguments):
    with pytest.raises(SystemExit) as ending:
        main(["replay", *map(str, arguments)])
    return ending.value.code


def test_a_recording_replays_with_no_difference_in_either_mode(recorded, capsys):
    assert run(recorded[0]) == 0
    assert capsys.readouterr().out == "12 requests replayed: no difference\n"


def test_a_cameras_mask_reaches_the_server_and_its_recording(telescope_model, frames, tmp_path):
    shown = np.zeros_like(frames[0].image)
    shown[:20, :20] = 1
    with Server([telescope_model], record=tmp_path / "run.mcap") as server:
        client = Client(server.address, timeout_s=PATIENCE_S)
        assert not client.estimate("", CAMERA.masked(shown), frames[0].image).valid
        with client.stream("", CAMERA.masked(shown)) as stream:
            assert not stream.step(frames[0]).measurement.valid
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"))] == [(), ()]


def thermal(image):
    return 7000 + 2 * image.astype(np.uint16)


def as_png(pixels):
    return CameraImage(cv2.imencode(".png", pixels)[1].tobytes(), Encoding.PNG)


def test_wide_frames_are_narrowed_alike_at_either_end_and_replay(telescope_model, frames, tmp_path, monkeypatch):
    monkeypatch.setattr("berthsight.service.server.server._RECORDING_GRACE_S", PATIENCE_S)
    with Server([telescope_model], record=tmp_path / "run.mcap") as server:
        client, found = Client(server.address, timeout_s=PATIENCE_S), []
        for send in (Frame, lambda pixels, time_s: CameraFrame(as_png(pixels), time_s)):
            with client.stream("", CAMERA) as stream:
                answers = [stream.step(send(thermal(each.image), each.time_s)) for each in frames[:3]]
            assert all(answer.measurement.valid for answer in answers)
            found.append([answer.measurement.pose.translation for answer in answers])
    np.testing.assert_array_equal(*found)
    assert [each.differences for each in replay(Recording(tmp_path / "run.mcap"), telescope_model)] == [()] * 6


def test_format_1_replays_a_wide_png_at_the_depth_of_its_brightest_pixel(telescope_model, frames, client):
    pixels = thermal(frames[0].image) // 8
    then = client.estimate("", CAMERA, (pixels >> 2).astype(np.uint8))

    class Format1(list):
        version = 1

    request = conversion.compose(service_pb2.EstimateRequest, camera=CAMERA, image=as_png(pixels))
    response = conversion.compose(service_pb2.EstimateResponse, measurement=then)
    recording = Format1([recording_pb2.RecordedEstimate(request=request, response=response)])
    assert then.valid and [each.differences for each in replay(recording, telescope_model)] == [()]


def test_another_model_gives_differences(recorded, telescope_model, tmp_path, capsys):
    moved = replace(telescope_model.ports[0], position_m=telescope_model.ports[0].position_m - np.array([0.5, 0, 0]))
    save_model(replace(telescope_model, ports=(moved,)), tmp_path / "moved.model")
    assert run(recorded[0], "--model", tmp_path / "moved.model", "--json") == 1
    lines = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    fields = {difference["field"] for line in lines for difference in line["differences"]}
    assert "advice.port_error.range_m" in fields
    assert not any(field.startswith("measurement") for field in fields)


def test_any_mcap_reader_can_decode_it_and_finds_the_decisions_but_no_token(recorded):
    with recorded[0].open("rb") as file:
        messages = list(make_reader(file).iter_messages())
    assert not any(recorded[1].encode() in message.data for _, _, message in messages)
    schema = next(schema for schema, channel, _ in messages if channel.topic == "/frame")
    pool = descriptor_pool.DescriptorPool()
    for descriptor in descriptor_pb2.FileDescriptorSet.FromString(schema.data).file:
        pool.Add(descriptor)
    kind = message_factory.GetMessageClass(pool.FindMessageTypeByName(schema.name))
    frames = [kind.FromString(message.data) for _, channel, message in messages if channel.topic == "/frame"]
    assert [stale.time_s for frame in frames for stale in frame.dropped] == [0.2, 0.4]
    assert [frame.frame.time_s for frame in frames if frame.schedule.search_joined] == [0.8]
    assert ["640x9" in frame.refusal for frame in frames if frame.refusal] == [True]


def test_a_full_disk_stops_the_recording_and_not_the_service(telescope_model, frames, tmp_path, monkeypatch, caplog):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(recorder.Writer, "add_message", full)
    with Server([telescope_model], record=tmp_path) as server, Client(server.address).stream("", CAMERA) as stream:
        eventually(lambda: any("recording_stopped" in line and "No space" in line for line in caplog.messages))
        assert stream.step(frames[0]).measurement.valid
    (file,) = tmp_path.iterdir()
    assert Recording(file).cut_short
    assert list(replay(Recording(file))) == []


def test_an_older_recording_is_never_written_over(tmp_path):
    (path := tmp_path / "run.mcap").write_bytes(b"precious")
    with pytest.raises(InputError, match="exists"):
        Server([], record=path)
    assert path.read_bytes() == b"precious"


def test_a_recording_of_format_1_opens_whole(telescope_model):
    recording = Recording(FIXTURE)
    records = list(recording)
    assert not recording.cut_short
    assert {type(record) for record in records} == set(recorder.TOPICS.values())
    frames = [record for record in records if isinstance(record, recording_pb2.RecordedFrame)]
    assert [(frame.frame.time_s, frame.HasField("answer")) for frame in frames] == [(0, True), (0.2, True), (0.4, True)]
    assert [each.time_s for each in replay(recording, telescope_model)] == [None, 0, 0.2, 0.4]


@pytest.mark.parametrize("version", [1, 2])
def test_a_field_that_a_format_cannot_hold_is_no_difference(telescope_model, version):
    class Stripped(Recording):
        def __iter__(self):
            for record in super().__iter__():
                self.version = version
                if isinstance(record, recording_pb2.RecordedFrame):
                    record.answer.advice.ClearField("hold_points_released")
                yield record

    replayed = replay(Stripped(FIXTURE.with_name("recording_v2.mcap")), telescope_model)
    fields = {each.field for request in replayed for each in request.differences}
    assert ("advice.hold_points_released" in fields) == (version == 2)


@pytest.mark.parametrize("version", [2, 3])
def test_landmarks_and_a_tolerance_are_compared_from_format_3(telescope_model, frames, version):
    class Records(list):
        pass

    found = {"landmarks_px": {"columns": 2, "values": [1, 2]}, "tolerance_m": 9.0}
    opened, frame = open_request().open, frame_request(frames[0]).frame
    still = {"camera": opened.camera, "image": frame.image}
    recording = Records([
        recording_pb2.RecordedEstimate(request=still, response={"measurement": found}),
        recording_pb2.RecordedOpen(open=opened),
        recording_pb2.RecordedFrame(frame=frame, answer={"measurement": found}),
    ])  # fmt: skip
    recording.version = version
    changed = [" ".join(each.field for each in request.differences) for request in replay(recording, telescope_model)]
    assert [f"measurement.{name}" in fields for fields in changed for name in found] == [version == 3] * 4


def test_a_recording_of_format_2_opens_whole(telescope_model):
    recording = Recording(FIXTURE.with_name("recording_v2.mcap"))
    records = list(recording)
    assert not recording.cut_short and recording.version == 2
    assert {type(record) for record in records} == set(recorder.TOPICS.values())
    (opened,) = (record.open for record in records if isinstance(record, recording_pb2.RecordedOpen))
    assert opened.camera.HasField("mask")
    assert (opened.settings.uncertainty.focal_share, opened.hold_points_released) == (0.01, 1)
    first, _, set_back = (record for record in records if isinstance(record, recording_pb2.RecordedFrame))
    assert (first.frame.motion.orbit_time_s, set_back.frame.earlier_times_s) == (100, [0.6, 0.8])
    assert set_back.answer.advice.hold_points_released == 1
    replayed = list(replay(recording, telescope_model))
    assert [each.time_s for each in replayed] == [None, 100.2, 100.4, 1.0]
    assert not any(each.field in ("refusal", "advice.phase") for request in replayed for each in request.differences)


def test_a_recording_of_format_3_opens_whole(telescope_model):
    recording = Recording(FIXTURE.with_name("recording_v3.mcap"))
    records = list(recording)
    assert not recording.cut_short and recording.version == 3
    assert {type(record) for record in records} == set(recorder.TOPICS.values())
    _, merged, _ = (record for record in records if isinstance(record, recording_pb2.RecordedFrame))
    assert [frame.command for frame in merged.dropped] == [guidance_pb2.COMMAND_ABORT]
    assert conversion.decode(merged.frame).commands == ("resume", "hold")
    replayed = list(replay(recording, telescope_model))
    assert len(replayed) == 4
    assert not any(each.field in ("refusal", "advice.phase") for request in replayed for each in request.differences)


@pytest.mark.parametrize("version", [1, 2])
def test_a_recording_of_the_first_tracker_replays_with_its_differences_named_and_its_poses_near(
    telescope_model_path, capsys, version
):
    assert run(FIXTURE.with_name(f"recording_v{version}.mcap"), "--model", telescope_model_path, "--json") == 1
    *_, last = (json.loads(line) for line in capsys.readouterr().out.splitlines())
    changes = {each["field"]: (each["recorded"], each["replayed"]) for each in last["differences"]}
    assert "measurement.probability" in changes
    assert not changes.keys() & {"refusal", "track_state", "measurement.valid", "measurement.stage"}
    turns = [new - old for name, (old, new) in changes.items() if name.startswith("measurement.pose.quaternion")]
    assert 0 < np.degrees(2 * np.linalg.norm(turns)) < 1


@pytest.mark.parametrize(("version", "phase"), [(2, "PHASE_ABORT"), (3, "PHASE_ACQUIRE")])
def test_dropped_commands_replay_as_the_server_of_their_format_obeyed_them(telescope_model, frames, version, phase):
    """Until format 3, a resume was lost if it came after an abort whose frame was dropped."""

    class Records(list):
        pass

    dropped = service_pb2.Frame(command=guidance_pb2.COMMAND_ABORT)
    frame = frame_request(replace(frames[1], command="resume")).frame
    recording = Records([
        recording_pb2.RecordedOpen(open=open_request(settings=GUIDED, mode=Mode.LATEST_FRAME).open),
        recording_pb2.RecordedFrame(dropped=[dropped], frame=frame, answer={"advice": {"phase": "PHASE_CAPTURE"}}),
    ])  # fmt: skip
    recording.version = version
    (replayed,) = replay(recording, telescope_model)
    assert {each.field: each.replayed for each in replayed.differences}["advice.phase"] == phase


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_protos_keep_every_field_and_enum_value_that_a_format_was_written_with(version):
    with FIXTURE.with_name(f"recording_v{version}.mcap").open("rb") as file:
        schema, _, _ = next(make_reader(file).iter_messages())
    for old in descriptor_pb2.FileDescriptorSet.FromString(schema.data).file:
        new = descriptor_pb2.FileDescriptorProto()
        recording_pb2.DESCRIPTOR.pool.FindFileByName(old.name).CopyToProto(new)
        assert contract(old) and contract(old) <= contract(new)


def contract(proto):
    fields = {(m.name, f.name, f.number, f.type, f.type_name, f.label) for m in proto.message_type for f in m.field}
    return fields | {(enum.name, value.name, value.number) for enum in proto.enum_type for value in enum.value}


def test_files_that_cannot_be_replayed_are_named_with_the_cause(tmp_path, capsys):
    for name, metadata in (("foreign.mcap", {}), ("newer.mcap", {"berthsight": {"format_version": "4"}})):
        writer = Writer(str(tmp_path / name))
        writer.start()
        for key, values in metadata.items():
            writer.add_metadata(key, values)
        writer.finish()
    (tmp_path / "empty.mcap").touch()
    causes = {"absent": "cannot read", "empty": "not a recording", "foreign": "holds no recording", "newer": "format 4"}
    for path, cause in [*((tmp_path / f"{name}.mcap", cause) for name, cause in causes.items()), (FIXTURE, "--model")]:
        assert run(path) == 2
        message = capsys.readouterr().err
        assert cause in message
        assert path.name in message


@settings(max_examples=300)
@given(damage=st.data())
def test_a_damaged_recording_gives_an_error_or_a_true_beginning(damage, tmp_path_factory):
    content = bytearray(FIXTURE.read_bytes())
    places = st.one_of(st.integers(0, 200), st.integers(0, len(content) - 1))
    for place, value in damage.draw(st.lists(st.tuples(places, st.integers(0, 255)), max_size=3)):
        content[place] = value
    path = tmp_path_factory.getbasetemp() / "damaged.mcap"
    path.write_bytes(content[: damage.draw(st.none() | places)])
    try:
        records = list(Recording(path))
    except InputError as error:
        assert path.name in str(error)
    else:
        assert records == list(Recording(FIXTURE))[: len(records)]
