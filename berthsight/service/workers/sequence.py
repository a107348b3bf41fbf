"""Requests in, answers out, with no thread or socket: what the server and a replay both run."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser
from berthsight.models.model import TargetModel
from berthsight.navigation.state import ChaserMotion
from berthsight.pipeline import Pipeline
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.service.v1 import service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.far_hints import FarHints, far_hints, with_far_hints
from berthsight.service.wire.frame_request import Received
from berthsight.service.wire.images import CameraImage, require_pixels
from berthsight.service.wire.messages import CameraFrame, Mode, StreamAnswer
from berthsight.service.wire.readings import decoded_readings
from berthsight.service.wire.turns import Turns
from berthsight.settings import Settings
from berthsight.stills import StillEstimator
from berthsight.tracking.tracker import TrackState
from berthsight.vision.estimator import Pause, SearchSlot
from berthsight.vision.measurement import Hints, Measurement, Method
from berthsight.vision.narrowing import Narrowing
from berthsight.vision.warm_up import plain_frame
from berthsight.warm_up import warm_up

# A track is found on its first frame, learns its rates on the second, and is routine from the third.
_REHEARSED_FRAMES = 3


@dataclass(frozen=True, eq=False)
class Found:
    """A background search's result."""

    measurement: Measurement
    time_s: float
    """Of the frame that was searched."""


Search = Callable[[Pause | None], Found]


class Answered(NamedTuple):
    """An answer as it is sent, and what the server needs to know of it."""

    content: bytes
    """A `TrackResponse`."""
    valid: bool
    track_state: TrackState
    wants_search: bool
    """Whether a frame, this or an earlier one, is waiting to be searched."""
    frames_dropped: int
    stages_s: tuple[float, ...]
    """The times of decoding, vision, navigation and guidance."""

    def message(self) -> service_pb2.Answer:
        return service_pb2.TrackResponse.FromString(self.content).answer


class FrameSequence:
    """One track's pipeline. A refused frame leaves it as it was."""

    def __init__(
        self,
        model: TargetModel,
        request: service_pb2.Open,
        search_slot: SearchSlot = nullcontext,
        narrowing: Narrowing | None = None,
    ) -> None:
        fields = conversion.decode_fields(request, "camera")
        self._camera, self._sensors = fields["camera"], fields["settings"].sensors if "settings" in fields else ()
        _require_sizes(self._camera, self._sensors)
        self._narrowings = {sensor.name: Narrowing() for sensor in self._sensors if sensor.kind == "camera"}
        self._narrowings[OWN_CAMERA_NAME] = narrowing or Narrowing()
        self._pipeline = Pipeline(
            model,
            self._camera,
            fields.get("settings"),
            clock=time.perf_counter,
            search_turn=search_slot,
            hold_points_released=request.hold_points_released,
        )
        self.latest = fields.get("mode") is Mode.LATEST_FRAME
        self._unsearched: Turns[Frame] = Turns(_searchable, lambda later, _: later)

    def take_search(self) -> Search | None:
        """Of a sensor's last frame, if the tracker wants one. It may run on any thread, while `answer` goes on."""
        return partial(self._search, self._unsearched.popleft()) if self._unsearched else None

    def join(self, found: Found) -> None:
        self._pipeline.join_search(found.measurement, found.time_s)

    def prepare(self) -> None:
        self._pipeline.prepare()

    def answer(self, request: Received, dropped: Sequence[service_pb2.Frame]) -> Answered:
        arrived, narrowings = time.perf_counter(), {name: replace(each) for name, each in self._narrowings.items()}
        frame = self._decode(request, dropped, narrowings)
        decoded = time.perf_counter()
        answer = self._pipeline.process(frame, search=not self.latest)
        self._narrowings = narrowings
        elapsed_ms = 1000 * (time.perf_counter() - decoded)
        if answer.wants_search and _searchable(frame):
            self._unsearched.append(frame)
        elif self._unsearched and all(_searchable(each) <= _following(answer.measurement) for each in self._unsearched):
            # A search that backs off is asked for only once, so the request stands until there is nothing to find.
            self._unsearched.clear()

        count = request.frame.frames_dropped + sum(1 + stale.frames_dropped for stale in dropped)
        answer = StreamAnswer(**vars(answer), elapsed_ms=elapsed_ms, frames_dropped=min(count, 2**32 - 1))
        assert answer.elapsed is not None
        return Answered(
            conversion.serialize(service_pb2.TrackResponse, answer=answer),
            answer.measurement.valid,
            answer.track_state,
            bool(self._unsearched),
            answer.frames_dropped,
            (decoded - arrived, answer.elapsed.vision_s, answer.elapsed.navigation_s, answer.elapsed.guidance_s),
        )

    def _search(self, frame: Frame, pause: Pause | None) -> Found:
        return Found(self._pipeline.search(frame, pause), frame.time_s)

    def _decode(
        self, request: Received, dropped: Sequence[service_pb2.Frame], narrowings: dict[str, Narrowing]
    ) -> Frame:
        earlier: CameraFrame | None = None
        told: FarHints = {}
        for message in dropped:
            frame = conversion.decode(message)
            earlier, told = frame.after(earlier) if earlier else frame, {**told, **far_hints(frame)}
        fields = {"time_s": 0.0, **conversion.decode_fields(request.frame, *(() if self._sensors else ("image",)))}
        fields.pop("frames_dropped", None)
        if request.pixels is not None:
            fields["image"] = CameraImage(**vars(fields["image"]) | {"data": request.pixels})
        if "image" in fields:
            fields["image"] = fields["image"].grey(self._camera, narrowings[OWN_CAMERA_NAME])
        if "readings" in fields:
            fields["readings"] = decoded_readings(self._sensors, fields["readings"], narrowings)
        return with_far_hints(Frame(**fields).after(earlier), told) if earlier else Frame(**fields)


def _searchable(frame: Frame) -> set[str]:
    """The sensors in whose readings a target could be found: all but range finders."""
    taken = {OWN_CAMERA_NAME: frame.image, **frame.readings}
    return {name for name, reading in taken.items() if isinstance(reading, np.ndarray)}


def _following(measurement: Measurement) -> set[str]:
    """The sensors that have the target, if only as one of several rival poses."""
    return set(measurement.sensors_used or (OWN_CAMERA_NAME,)) if measurement.valid or measurement.rivals else set()


def _require_sizes(camera: Camera, sensors: Sequence[Sensor]) -> None:
    require_pixels(camera.width, camera.height, "the camera")
    for sensor in sensors:
        if sensor.camera:
            require_pixels(sensor.camera.width, sensor.camera.height, f"the sensor {sensor.name!r}")


def rehearse(model: TargetModel) -> None:
    """Compile or load every kernel that a call can reach, and build the model's tables."""
    warm_up(model, rig=True)
    camera, pose, image = plain_frame(model)
    known = {"hints": Hints(pose), "motion": ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))}
    sequence = FrameSequence(model, conversion.compose(service_pb2.Open, camera=replace(camera, distortion=(1e-6,))))
    for second in range(_REHEARSED_FRAMES):
        # The same pixels again would be a frozen camera.
        request = conversion.compose(service_pb2.Frame, image=CameraImage.of(image ^ second), time_s=second, **known)
        conversion.decode(sequence.answer(Received(request), ()).message())


def estimate(
    model: TargetModel,
    request: service_pb2.EstimateRequest,
    search_slot: SearchSlot = nullcontext,
    narrowing: Narrowing | None = None,
) -> service_pb2.EstimateResponse:
    fields = conversion.decode_fields(request, "camera", *(() if request.sensors else ("image",)))
    camera = fields["camera"]
    settings = Settings(
        fields.get("method", Method.AUTO),
        chaser=Chaser(fields.get("chaser_from_camera") or Pose.identity()),
        uncertainty=fields.get("uncertainty") or Uncertainty(),
        sensors=fields.get("sensors", ()),
    )
    image = fields["image"].grey(camera, narrowing) if "image" in fields else None
    _require_sizes(camera, settings.sensors)
    readings = decoded_readings(settings.sensors, fields.get("readings", {}), {})
    decoded = time.perf_counter()
    with search_slot() as pause:
        frame = Frame(image, 0.0, fields.get("hints", Hints()), readings=readings)
        measurement = StillEstimator(model, camera, settings).estimate(frame, pause)
    elapsed_ms = 1000 * (time.perf_counter() - decoded)
    return conversion.compose(
        service_pb2.EstimateResponse, measurement=measurement, elapsed_ms=elapsed_ms, heeds_sensors=True
    )
