"""Running vision over a set's images. Nothing here is given a label."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.datasets.images import LARGEST_IMAGE_BYTES
from berthsight.datasets.text import read_bytes
from berthsight.errors import InputError
from berthsight.evaluation.measures import MISSING, UNREADABLE, FrameResult
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.pipeline import Pipeline
from berthsight.sensors.readings import Reading
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.settings import Settings
from berthsight.stills import StillEstimator
from berthsight.vision.images import decode_image
from berthsight.vision.measurement import FailedTest, Measurement, Method
from berthsight.vision.narrowing import Narrowing
from berthsight.vision.warm_up import warm_up
from berthsight.warm_up import warm_up as warm_up_pipeline
from berthsight.warm_up import warm_up_rig

Record = dict[str, Any]
"""One frame's answer as plain JSON values, which a journal can keep and a cluster can send."""


@dataclass(frozen=True, eq=False)
class Shot:
    """A frame to be looked at."""

    name: str
    camera: Camera
    path: str | None = None
    content: bytes | Array | None = None
    """The file's bytes, for a worker that may not have the file; or the pixels, from a video."""
    time_s: float | None = None
    readings: Mapping[str, Reading] = field(default_factory=dict)
    earlier: tuple[Frame, ...] = ()
    """Other sensors' readings since the image before. They move the track on, and are not scored."""
    stamp_s: float | None = None

    def packed(self) -> Shot:
        """With the file's bytes in it. One that cannot be read is left for the worker to report."""
        try:
            content = read_bytes(Path(self.path), LARGEST_IMAGE_BYTES) if self.path else self.content
        except InputError:
            return self
        return replace(self, content=content)

    def pixels(self, narrowing: Narrowing | None = None) -> Array:
        name = self.path or self.name
        content = read_bytes(Path(name), LARGEST_IMAGE_BYTES) if self.content is None else self.content
        image = decode_image(content, name, narrowing=narrowing) if isinstance(content, bytes) else content
        self.camera.require_size(image.shape[1], image.shape[0], name)
        return image


@dataclass(eq=False)
class StillWork:
    """Estimates each frame alone. Threads may share it."""

    model: TargetModel
    method: Method
    uncertainty: Uncertainty
    rig: Settings = field(default_factory=Settings)
    _estimator: tuple[Camera, StillEstimator] | None = field(default=None, init=False)

    def __call__(self, shot: Shot) -> Record:
        frame, failure = _frame_of(shot)
        if frame is None:
            return failure
        last = self._estimator
        if last is None:
            warm_up(self.model)  # So that no frame's time includes compiling.
            if _settings(self).sensors:
                warm_up_rig(self.model)
        if last is None or last[0] != shot.camera:
            last = self._estimator = shot.camera, StillEstimator(self.model, shot.camera, _settings(self))
        start = time.perf_counter()
        measurement = last[1].estimate(frame)
        return failure | _record(shot, measurement, time.perf_counter() - start, None)


@dataclass(frozen=True, eq=False)
class SequenceWork:
    """Runs a sequence through the pipeline, as `track` and the service do."""

    model: TargetModel
    method: Method
    uncertainty: Uncertainty
    threads: int = 1
    rig: Settings = field(default_factory=Settings)

    def __call__(self, shots: Iterable[Shot]) -> list[Record]:
        return list(self.records(shots))

    def records(self, shots: Iterable[Shot]) -> Iterator[Record]:
        warm_up_pipeline(self.model)
        settings, narrowing = _settings(self), Narrowing()
        for camera, run in itertools.groupby(shots, key=lambda shot: shot.camera):
            stream = Pipeline(self.model, camera, settings, threads=self.threads)
            for shot in run:
                for between in shot.earlier:
                    stream.process(between)
                frame, failure = _frame_of(shot, narrowing)
                if frame is None:
                    yield failure
                    continue
                start = time.perf_counter()
                answer = stream.process(frame)
                spin = answer.state.angular_velocity_body_rad_s if answer.state else None
                yield failure | _record(shot, answer.measurement, time.perf_counter() - start, spin)


def _settings(work: StillWork | SequenceWork) -> Settings:
    chaser, rig = Chaser(work.rig.chaser.chaser_from_camera), work.rig
    return Settings(work.method, chaser=chaser, mass=rig.mass, uncertainty=work.uncertainty, sensors=rig.sensors)


def _frame_of(shot: Shot, narrowing: Narrowing | None = None) -> tuple[Frame | None, Record]:
    """None if there is nothing to look at. The record is that of an image that cannot be used, or else empty."""
    record: Record = {
        "image": shot.name,
        "valid": False,
        "time_s": shot.time_s,
        "stamp_s": shot.stamp_s,
        "reason": MISSING,
    }
    try:
        if shot.path is not None or shot.content is not None:
            return Frame(shot.pixels(narrowing), shot.time_s or 0.0, readings=shot.readings), {}
    except InputError as error:
        record |= {"reason": UNREADABLE, "problem": str(error)}
    return Frame(None, shot.time_s or 0.0, readings=shot.readings) if shot.readings else None, record


def _record(shot: Shot, found: Measurement, elapsed_s: float, spin: Array | None) -> Record:
    arrays = {"covariance": found.covariance, "spin": spin}
    if found.pose is not None:
        arrays |= {"rotation": found.pose.rotation, "translation": found.pose.translation}
    return {
        "image": shot.name,
        "valid": bool(found.valid),
        "time_s": shot.time_s,
        "stamp_s": shot.stamp_s,
        "reason": str(found.reason),
        "stage": str(found.stage),
        "probability": float(found.probability),
        "elapsed_ms": 1000 * elapsed_s,
        "hinge_angles_rad": found.hinge_angles_rad,
        "hinge_deviations_rad": found.hinge_deviations_rad,
        "tolerance_m": None if found.tolerance_m is None else float(found.tolerance_m),
        "sensors_used": " ".join(found.sensors_used),
        "sensor_faults": {name: str(fault) for name, fault in found.sensor_faults.items()},
        "failed_test": found.failed_test and asdict(found.failed_test),
    } | {key: array.tolist() for key, array in arrays.items() if array is not None}


def unpack(record: Record) -> tuple[FrameResult, Array | None, Array | None]:
    """The answer, yet to be scored, with its covariance and its spin."""
    arrays = {key: np.array(value) for key, value in record.items() if isinstance(value, list)}
    plain = {key: value for key, value in record.items() if key not in arrays and key != "problem"}
    plain["sensors_used"] = tuple(record.get("sensors_used", "").split())
    plain["failed_test"] = FailedTest(**failed) if (failed := record.get("failed_test")) else None
    pose = Pose(arrays["rotation"], arrays["translation"]) if "rotation" in arrays else None
    return FrameResult(**plain, pose=pose), arrays.get("covariance"), arrays.get("spin")
