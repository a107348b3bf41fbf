"""Running a recording's requests again, and comparing the answers."""

import copy
import math
import tempfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict
from google.protobuf.message import Message
from mcap.records import Attachment

from berthsight.answer import Answer
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.service.recording.reader import Recording
from berthsight.service.v1 import guidance_pb2, recording_pb2, service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.frame_request import Received
from berthsight.service.wire.readings import decoded_readings
from berthsight.service.workers.sequence import Found, FrameSequence, estimate
from berthsight.settings import Settings
from berthsight.vision.narrowing import ByBrightest

# These tell of the server, and not of the target.
_UNCOMPARED = ("elapsed", "elapsed_ms", "heeds_sensors")
# Fields of an answer that an older recording cannot hold.
_FIRST_FORMAT = {
    "advice.hold_points_released": 2,
    "measurement.landmarks_px": 3,
    "measurement.tolerance_m": 3,
    "measurement.failed_test": 3,
    "sighting": 3,
    "relative": 3,
}
# From this format on, a server obeys every command of the frames that it drops.
_ORDERED_COMMANDS_FORMAT = 3
# Another build of a maths library can round the last bit differently.
_ROUNDING = {"rel_tol": 1e-9, "abs_tol": 1e-12}


@dataclass(frozen=True)
class Difference:
    field: str
    """Its path in the answer, such as `measurement.pose.translation_m.z`."""
    recorded: object
    replayed: object


@dataclass(frozen=True)
class Replayed:
    """One request, run again."""

    track: int | None
    """None for a single image."""
    time_s: float | None
    differences: tuple[Difference, ...]


Readings = Mapping[str, Reading]
_Watching = Callable[[service_pb2.Frame, service_pb2.Answer], None]
Watcher = Callable[[str, TargetModel, Camera, Settings], Callable[[Array | None, Answer, str, Readings], None]]
"""Is told of each track, and gives what is to be called with each image, its new answer, a caption and readings."""


def replay(recording: Recording, model: TargetModel | None = None, watch: Watcher | None = None) -> Iterator[Replayed]:
    """With `model`, every request runs on it, and not on the one that the recording holds."""
    sequences: dict[int, FrameSequence] = {}
    searches: dict[int, Found] = {}
    watching: dict[int, _Watching] = {}
    with tempfile.TemporaryDirectory() as folder:
        attached: dict[str, Path] = {}

        @lru_cache(maxsize=8)
        def model_for(name: str) -> TargetModel:
            if model is not None:
                return model
            if name not in attached:
                raise InputError(
                    f"{recording.path} does not hold the model that it was made with; give one with --model"
                )
            try:
                return load_model(attached[name])
            except InputError as error:
                cause = str(error).replace(str(attached[name]), f"its model {name}")
                raise InputError(f"{recording.path}: {cause}") from error

        for record in recording:
            narrowing = ByBrightest() if recording.version == 1 else None
            if isinstance(record, Attachment):
                attached[record.name] = Path(folder, f"{len(attached)}.model")
                attached[record.name].write_bytes(record.data)
            elif isinstance(record, recording_pb2.RecordedOpen):
                sequences[record.track] = FrameSequence(model_for(record.model), record.open, narrowing=narrowing)
                if watch is not None:
                    watching[record.track] = _watching(watch, model_for(record.model), record)
            elif isinstance(record, recording_pb2.RecordedClose):
                watching.pop(record.track, None)
                sequences.pop(record.track, None)
                searches.pop(record.track, None)
            elif isinstance(record, recording_pb2.RecordedEstimate):
                response = estimate(model_for(record.model), record.request, narrowing=narrowing)
                yield Replayed(None, None, _changes(_plain(record.response), _plain(response), recording.version))
            elif isinstance(record, recording_pb2.RecordedFrame):
                if record.track not in sequences:
                    raise InputError(f"{recording.path} is damaged: track {record.track} has frames but no beginning")
                sequence = sequences[record.track]
                yield _replay_frame(record, sequence, searches, recording.version, watching.get(record.track))


def _watching(watch: Watcher, model: TargetModel, record: recording_pb2.RecordedOpen) -> _Watching:
    fields = conversion.decode_fields(record.open, "camera")
    camera, settings = fields["camera"], fields.get("settings") or Settings()
    show = watch(f"track_{record.track}", model, camera, settings)

    def watching(message: service_pb2.Frame, answer: service_pb2.Answer) -> None:
        frame = conversion.decode(message)
        image = frame.image and frame.image.grey(camera)
        readings = decoded_readings(settings.sensors, frame.readings, {})
        show(image, conversion.decode(answer), f"{frame.time_s:.2f} s", readings)

    return watching


def _replay_frame(
    record: recording_pb2.RecordedFrame,
    sequence: FrameSequence,
    searches: dict[int, Found],
    version: int,
    watching: _Watching | None,
) -> Replayed:
    if version < _ORDERED_COMMANDS_FORMAT:
        record = _with_one_command(record)
    try:
        if record.schedule.search_started and (search := sequence.take_search()):
            searches[record.track] = search(None)
        if record.schedule.search_joined and record.track in searches:
            sequence.join(searches.pop(record.track))
        answer = sequence.answer(Received(record.frame), record.dropped).message()
        replayed = _plain(answer)
        if watching is not None:
            watching(record.frame, answer)
    except InputError as error:
        replayed = {"refusal": str(error)}
    recorded = _plain(record.answer) if record.HasField("answer") else {"refusal": record.refusal}
    return Replayed(record.track, record.frame.time_s, _changes(recorded, replayed, version))


def _with_one_command(record: recording_pb2.RecordedFrame) -> recording_pb2.RecordedFrame:
    """What the server of an older format obeyed, of a frame and those dropped for it: an abort, or else the last."""
    record = copy.deepcopy(record)
    frames = (*record.dropped, record.frame)
    given = [frame.command for frame in frames if frame.command]
    for frame in frames:
        frame.ClearField("command")
        frame.ClearField("earlier_commands")
    if given:
        record.frame.command = guidance_pb2.COMMAND_ABORT if guidance_pb2.COMMAND_ABORT in given else given[-1]
    return record


def _plain(answer: Message) -> dict[str, Any]:
    fields = MessageToDict(answer, always_print_fields_with_no_presence=True, preserving_proto_field_name=True)
    return {name: value for name, value in fields.items() if name not in _UNCOMPARED}


def _changes(recorded: dict[str, Any], replayed: dict[str, Any], version: int) -> tuple[Difference, ...]:
    return tuple(each for each in _differences(recorded, replayed) if _FIRST_FORMAT.get(each.field, 1) <= version)


def _differences(recorded: Any, replayed: Any, path: str = "") -> tuple[Difference, ...]:
    if recorded == replayed:
        return ()
    if isinstance(recorded, float) and isinstance(replayed, float) and math.isclose(recorded, replayed, **_ROUNDING):
        return ()
    if isinstance(recorded, list) and isinstance(replayed, list) and len(recorded) == len(replayed):
        recorded, replayed = dict(enumerate(recorded)), dict(enumerate(replayed))
    if not (isinstance(recorded, dict) and isinstance(replayed, dict)):
        return (Difference(path.lstrip("."), recorded, replayed),)
    return tuple(
        difference
        for name in recorded | replayed
        for difference in _differences(recorded.get(name), replayed.get(name), f"{path}.{name}")
    )
