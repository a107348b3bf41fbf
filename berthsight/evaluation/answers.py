"""Running vision over a set's images. Nothing here is given a label."""

from __future__ import annotations

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.datasets.images import LARGEST_IMAGE_BYTES
from berthsight.datasets.text import read_bytes
from berthsight.errors import InputError
from berthsight.evaluation.measures import MISSING, UNREADABLE, FrameResult
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.navigation.uncertainty import with_lens_error
from berthsight.numerics.arrays import Array
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.vision.estimator import Estimator
from berthsight.vision.images import decode_image
from berthsight.vision.measurement import Measurement, Method
from berthsight.vision.narrowing import Narrowing
from berthsight.vision.warm_up import warm_up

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

    def packed(self) -> Shot:
        """With the file's bytes in it. One that cannot be read is left for the worker to report."""
        try:
            content = read_bytes(Path(self.path), LARGEST_IMAGE_BYTES) if self.path else self.content
        except InputError:
            return self
        return Shot(self.name, self.camera, self.path, content, self.time_s)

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
    _estimator: tuple[Camera, Estimator] | None = field(default=None, init=False)

    def __call__(self, shot: Shot) -> Record:
        image = _pixels_or_record(shot)
        if isinstance(image, dict):
            return image
        last = self._estimator
        if last is None:
            warm_up(self.model)  # So that no frame's time includes compiling.
        if last is None or last[0] != shot.camera:
            last = self._estimator = shot.camera, Estimator(self.model, shot.camera, self.method)
        start = time.perf_counter()
        measurement = with_lens_error(last[1].estimate(image), shot.camera, self.uncertainty)
        return _record(shot, measurement, time.perf_counter() - start, None)


@dataclass(frozen=True, eq=False)
class SequenceWork:
    """Runs a sequence through the pipeline, as `track` and the service do."""

    model: TargetModel
    method: Method
    uncertainty: Uncertainty
    threads: int = 1

    def __call__(self, shots: Iterable[Shot]) -> list[Record]:
        return list(self.records(shots))

    def records(self, shots: Iterable[Shot]) -> Iterator[Record]:
        from berthsight.frame import Frame
        from berthsight.pipeline import Pipeline
        from berthsight.settings import Settings
        from berthsight.warm_up import warm_up as warm_up_pipeline

        warm_up_pipeline(self.model)
        settings = Settings(method=self.method, uncertainty=self.uncertainty)
        narrowing = Narrowing()
        for camera, run in itertools.groupby(shots, key=lambda shot: shot.camera):
            stream = Pipeline(self.model, camera, settings, threads=self.threads)
            for shot in run:
                image = _pixels_or_record(shot, narrowing)
                if isinstance(image, dict):
                    yield image
                    continue
                start = time.perf_counter()
                answer = stream.process(Frame(image, shot.time_s or 0.0))
                spin = answer.state.angular_velocity_body_rad_s if answer.state else None
                yield _record(shot, answer.measurement, time.perf_counter() - start, spin)


def _pixels_or_record(shot: Shot, narrowing: Narrowing | None = None) -> Array | Record:
    record = {"image": shot.name, "valid": False, "time_s": shot.time_s}
    if shot.path is None and shot.content is None:
        return record | {"reason": MISSING}
    try:
        return shot.pixels(narrowing)
    except InputError as error:
        return record | {"reason": UNREADABLE, "problem": str(error)}


def _record(shot: Shot, found: Measurement, elapsed_s: float, spin: Array | None) -> Record:
    arrays = {"covariance": found.covariance, "spin": spin}
    if found.pose is not None:
        arrays |= {"rotation": found.pose.rotation, "translation": found.pose.translation}
    return {
        "image": shot.name,
        "valid": bool(found.valid),
        "time_s": shot.time_s,
        "reason": str(found.reason),
        "stage": str(found.stage),
        "probability": float(found.probability),
        "elapsed_ms": 1000 * elapsed_s,
        "hinge_angles_rad": found.hinge_angles_rad,
        "hinge_deviations_rad": found.hinge_deviations_rad,
        "tolerance_m": None if found.tolerance_m is None else float(found.tolerance_m),
    } | {key: array.tolist() for key, array in arrays.items() if array is not None}


def unpack(record: Record) -> tuple[FrameResult, Array | None, Array | None]:
    """The answer, yet to be scored, with its covariance and its spin."""
    arrays = {key: np.array(value) for key, value in record.items() if isinstance(value, list)}
    plain = {key: value for key, value in record.items() if key not in arrays and key != "problem"}
    pose = Pose(arrays["rotation"], arrays["translation"]) if "rotation" in arrays else None
    return FrameResult(**plain, pose=pose), arrays.get("covariance"), arrays.get("spin")
