"""The short way to each job from Python, on paths and NumPy arrays. Each imports only the layers that it needs."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError, member
from berthsight.evaluation.parallel import cores
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.models.model_file import load_model, save_model
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernel_cache import warn_if_kernels_are_not_cached
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.vision.images import grey_frame
from berthsight.vision.measurement import Hints, Measurement, Method
from berthsight.vision.narrowing import Narrowing

if TYPE_CHECKING:
    from berthsight.answer import Answer
    from berthsight.evaluation.explanation.explain import Explanation
    from berthsight.evaluation.own_measures import ErrorLimits, TruthNoise
    from berthsight.evaluation.run import Evaluation
    from berthsight.evaluation.truth.alignment import Alignment
    from berthsight.frame import Frame
    from berthsight.sensors.readings import Reading
    from berthsight.sensors.sensor import Sensor
    from berthsight.settings import Settings

_PathLike = str | os.PathLike[str]
_Units = Literal["m", "cm", "mm", "in"]
_MethodOrName = Method | Literal["auto", "signature"]


def train(
    target: _PathLike | TargetModel,
    *,
    units: _Units | None = None,
    scale: float | None = None,
    seed: int = 0,
    network: bool = False,
    crops: int | None = None,
    backgrounds: _PathLike | None = None,
    pretrained: _PathLike | None = None,
    checkpoint: _PathLike | None = None,
    progress: bool = False,
    tolerance_m: float | None = None,
) -> TargetModel:
    """Train on a mesh or a target file. `units`, or `scale` in metres a unit, overrides what the file states.

    `tolerance_m` is one standard deviation of the mesh's error. Parts that state their own keep it.

    With `network` the model gets one, and `target` may be a model or its file. The network learns from so many `crops`,
    some over the pictures in the folder `backgrounds`, starting from ResNet-18's weights in the file `pretrained`.
    A like call takes up from `checkpoint`, a file that is left for the caller to remove.
    """
    from berthsight.training.job import read_source, run_job
    from berthsight.training.network.options import checked_options
    from berthsight.training.progress import shown_steps
    from berthsight.training.steps import unwatched

    files = [None if each is None else Path(each) for each in (backgrounds, pretrained, checkpoint)]
    options = checked_options(network, crops, *files)
    warn_if_kernels_are_not_cached()
    start = read_source(target if isinstance(target, TargetModel) else Path(target), units, scale, network, tolerance_m)
    with shown_steps() if progress else nullcontext(unwatched) as report:
        return run_job(start, options, seed, report)


def save(model: TargetModel, path: _PathLike) -> None:
    """Write a model file. An older one stays whole if this fails."""
    save_model(model, Path(path))


def load(path: _PathLike) -> TargetModel:
    """Read a model file."""
    warn_if_kernels_are_not_cached()
    return load_model(Path(path))


def estimate(
    model: TargetModel,
    camera: Camera,
    image: ArrayLike | None,
    *,
    hints: Hints | None = None,
    method: _MethodOrName = Method.AUTO,
    uncertainty: Uncertainty | None = None,
    sensors: Iterable[Sensor] = (),
    readings: Mapping[str, Reading] | None = None,
    chaser_from_camera: Pose | None = None,
) -> Measurement:
    """The target's pose in one grey, RGB or RGBA image of any depth. Act on it only if it is `valid`.

    `readings` are what the `sensors` took at the same instant. With those, the image may be None.
    """
    from berthsight.frame import Frame
    from berthsight.guidance.settings import Chaser
    from berthsight.sensors.sensor import checked_rig
    from berthsight.settings import Settings
    from berthsight.stills import StillEstimator

    _require_loaded(model, camera)
    chaser, rig = Chaser(chaser_from_camera or Pose.identity()), checked_rig(sensors)
    settings = Settings(member(Method, method), chaser=chaser, uncertainty=uncertainty or Uncertainty(), sensors=rig)
    pixels = None if image is None and rig else _frame(image, camera)
    frame = Frame(pixels, 0.0, hints or Hints(), readings={} if readings is None else readings)
    return StillEstimator(model, camera, settings, cores()).estimate(frame)


def explain(
    model: TargetModel,
    camera: Camera,
    image: ArrayLike,
    *,
    hints: Hints | None = None,
    method: _MethodOrName = Method.AUTO,
) -> Explanation:
    """`estimate`'s answer for an image, with why it was refused, what to try, and a picture of each stage."""
    from berthsight.evaluation.explanation.explain import explained
    from berthsight.vision.estimator import Estimator

    _require_loaded(model, camera)
    estimator, frame = Estimator(model, camera, member(Method, method), threads=cores()), _frame(image, camera)
    return explained(estimator, frame, estimator.estimate(frame, hints), hints)


def track(
    model: TargetModel,
    camera: Camera,
    images: Iterable[ArrayLike | None],
    *,
    fps: float,
    settings: Settings | None = None,
    readings: Iterable[Mapping[str, Reading]] | None = None,
) -> Iterator[Answer]:
    """An answer for each image of an evenly timed sequence, as it is taken. For uneven times, use a `Pipeline`.

    `readings` has, for each image, what the settings' sensors took with it. With those, an image may be None.
    """
    from berthsight.datasets.frames import require_frame_rate
    from berthsight.frame import Frame
    from berthsight.pipeline import Pipeline

    _require_loaded(model, camera)
    if isinstance(images, str | os.PathLike):
        raise InputError(f"the images must be arrays; read each file of {images} with berthsight.read_image")
    require_frame_rate(fps)
    pipeline = Pipeline(model, camera, settings, threads=cores())
    if isinstance(readings, Mapping):
        raise InputError("readings must have a dict for each image, such as [{'lidar': points}, ...]")

    def frames() -> Iterator[Frame]:
        narrowing, taken = Narrowing(), itertools.repeat({}) if readings is None else iter(readings)
        for index, image in enumerate(images):
            if (read := next(taken, None)) is None:
                raise InputError(f"there are no readings for image {index}; give an empty dict where there are none")
            pixels = None if image is None and readings is not None else _frame(image, camera, narrowing)
            yield Frame(pixels, index / fps, readings=read)

    return (pipeline.process(frame) for frame in frames())


def evaluate(
    model: TargetModel | _PathLike,
    image_set: _PathLike,
    *,
    camera: Camera | _PathLike | None = None,
    method: _MethodOrName = Method.AUTO,
    sequence: bool = False,
    fps: float | None = None,
    quaternion_order: Literal["wxyz", "xyzw"] | None = None,
    units: _Units | None = None,
    object_id: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    resume: bool = False,
    progress: bool = False,
    mask: Mask | ArrayLike | _PathLike | None = None,
    uncertainty: Uncertainty | None = None,
    topic: str | None = None,
    rectified: bool | None = None,
    settings: Settings | _PathLike | None = None,
    sensor_sources: Mapping[str, _PathLike] | None = None,
    truth_target: _PathLike | None = None,
    truth_camera: _PathLike | None = None,
    truth_scale: float = 1.0,
    align: bool = False,
    alignment: Alignment | _PathLike | None = None,
    truth_noise: TruthNoise | None = None,
    limits: ErrorLimits | None = None,
) -> Evaluation:
    """Run a model over a set's folder, label file, video or ROS bag, and score it. `topic` picks a bag's images.

    `camera` takes the place of the set's own calibration. With `sequence` the frames are tracked in order, at the
    labels' times or at `fps`; otherwise each is estimated alone. `quaternion_order`, `units` and `object_id` say what
    the labels do not. With `resume`, a like call takes up where an interrupted one stopped. `mask`, an image or its
    file, is black where the target never shows. The covariances that are scored allow for the camera's `uncertainty`.
    `rectified` is as for `load_camera`. `sensor_sources` names the folder, video or topic of each sensor in `settings`.

    `truth_target` and `truth_camera` are motion capture's tracks, which take the place of labels: files, or a bag's
    topics or TF frames. `truth_scale` is the mesh's size over the mock-up's. `align` fits both markers and the clock;
    given an `alignment`, it fits only the clock. `truth_noise` and `limits` add measures, and change none.
    """
    from berthsight.datasets.camera_files import load_camera
    from berthsight.datasets.image_sets.layouts import find_camera, load_image_set
    from berthsight.datasets.image_sets.samples import LabelFormat
    from berthsight.datasets.images import read_mask
    from berthsight.datasets.readings.sources import SensorSources, own_topic
    from berthsight.evaluation.results import RunOptions
    from berthsight.evaluation.run import evaluate_set
    from berthsight.evaluation.truth.labelling import load_truth
    from berthsight.settings import Settings
    from berthsight.settings_file import settings_from

    chosen = member(Method, method)
    places = {name: os.fspath(place) for name, place in (sensor_sources or {}).items()}
    topic = own_topic(Path(image_set), topic, places)
    if not isinstance(model, TargetModel):
        model = load(model)
    told = LabelFormat(quaternion_order, units, object_id)
    loaded = load_image_set(Path(image_set), told, model.name, topic)
    truth = load_truth(loaded, told, truth_target, truth_camera, truth_scale, align, alignment)
    if not isinstance(settings, Settings):
        settings = (
            settings_from(Path(settings), {}, SensorSources(places, loaded.bag).lens_of) if settings else Settings()
        )
    chosen, uncertainty = settings.method if chosen is Method.AUTO else chosen, uncertainty or settings.uncertainty
    options = RunOptions(chosen, sequence, fps, jobs, cluster, resume, progress, uncertainty, settings, places)
    options = replace(options, truth=truth, truth_noise=truth_noise, limits=limits)
    if isinstance(camera, Camera):
        if rectified:
            raise InputError("`rectified` picks the P of a calibration file; give it to load_camera, or name the file")
    elif camera is not None:
        camera = load_camera(camera, size=loaded.size, rectified=rectified)
    elif rectified is not None:
        camera = find_camera(loaded, rectified=rectified)
    if mask is not None and not isinstance(mask, Mask):
        mask = read_mask(mask) if isinstance(mask, str | os.PathLike) else Mask(mask)
    return evaluate_set(model, loaded, camera, options, mask)


def render(
    model: TargetModel, camera: Camera, camera_from_body: Pose, *, sun_camera: ArrayLike | None = None, seed: int = 0
) -> Array:
    """A (height, width) uint8 frame of the target against black sky, for a simulator that has no camera of its own.

    `sun_camera` points at the sun, which by default is nearly behind the camera. `seed` decides the sensor's noise.
    """
    from berthsight.rendering.sun import fill_share
    from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera
    from berthsight.sensors.checks import bounded_vector, rotation_matrix

    _require_loaded(model, camera)
    rotation = rotation_matrix(camera_from_body.rotation, "pose's rotation")
    pose = Pose(rotation, bounded_vector(camera_from_body.translation, 1e9, "pose's translation"))
    light = Light() if sun_camera is None else Light(bounded_vector(sun_camera, 1e15, "sun's direction"))
    if not any(light.sun):
        raise InputError("sun_camera must be a direction, not zero")
    light = Light(light.sun, fill=light.fill * fill_share(light.sun, pose.apply(model.mesh.centre)))
    return SyntheticCamera(model.mesh, camera, markers=model.markers).render(pose, Scene(light, shows_sun=True), seed)


def _require_loaded(model: object, camera: object) -> None:
    if not isinstance(model, TargetModel):
        raise InputError(f"the first argument must be a model from berthsight.load, not a {type(model).__name__}")
    if not isinstance(camera, Camera):
        raise InputError(
            f"the second argument must be a Camera, such as berthsight.load_camera gives, not a {type(camera).__name__}"
        )


def _frame(image: ArrayLike | None, camera: Camera, narrowing: Narrowing | None = None) -> Array:
    if isinstance(image, str | os.PathLike):
        raise InputError(f"an image must be an array; read {image} with berthsight.read_image")
    frame = grey_frame(np.asarray(image), narrowing=narrowing)
    camera.require_size(frame.shape[1], frame.shape[0])
    return frame
