"""The short way to each job from Python, on paths and NumPy arrays."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from berthsight.datasets.parallel import cores
from berthsight.errors import InputError
from berthsight.geometry.arrays import Array
from berthsight.geometry.camera import Camera
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model, save_model
from berthsight.vision.estimator import Estimator
from berthsight.vision.images import grey_frame
from berthsight.vision.measurement import Hints, Measurement, Method

if TYPE_CHECKING:
    from berthsight.pipeline import Answer, Settings


def train(
    target: str | os.PathLike[str],
    *,
    units: Literal["m", "cm", "mm", "in"] | None = None,
    scale: float | None = None,
    seed: int = 0,
) -> TargetModel:
    """Train on a mesh or a target file. `units`, or `scale` in metres a unit, overrides what the file states."""
    from berthsight.training import trainer
    from berthsight.training.target_file import load_target

    return trainer.train(load_target(Path(target), units=units, scale=scale), seed=seed)


def save(model: TargetModel, path: str | os.PathLike[str]) -> None:
    """Write a model file. An older one stays whole if this fails."""
    save_model(model, Path(path))


def load(path: str | os.PathLike[str]) -> TargetModel:
    """Read a model file."""
    return load_model(Path(path))


def estimate(
    model: TargetModel,
    image: ArrayLike,
    camera: Camera,
    *,
    method: Literal["auto", "signature"] = "auto",
    hints: Hints | None = None,
) -> Measurement:
    """The target's pose in one grey, RGB or RGBA image of any depth. Act on it only if it is `valid`."""
    if method not in list(Method):
        raise InputError(f"unknown method {method!r}; use 'auto' or 'signature'")
    return Estimator(model, camera, Method(method), threads=cores()).estimate(_frame(image, camera), hints or Hints())


def track(
    model: TargetModel,
    images: Iterable[ArrayLike],
    camera: Camera,
    *,
    fps: float,
    settings: Settings | None = None,
) -> Iterator[Answer]:
    """An answer for each image of an evenly timed sequence, as it is taken. For uneven times, use a `Pipeline`."""
    from berthsight.datasets.frames import require_frame_rate
    from berthsight.pipeline import Frame, Pipeline

    require_frame_rate(fps)
    pipeline = Pipeline(model, camera, settings, threads=cores())
    return (pipeline.process(Frame(_frame(image, camera), index / fps)) for index, image in enumerate(images))


def _frame(image: ArrayLike, camera: Camera) -> Array:
    if isinstance(image, str | os.PathLike):
        raise InputError(f"an image must be an array; read {image} with berthsight.read_image")
    frame = grey_frame(image)
    camera.require_size(frame.shape[1], frame.shape[0])
    return frame
