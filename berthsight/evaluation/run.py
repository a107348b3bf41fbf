"""Running a model over an image set, and scoring the answers against the labels."""

from __future__ import annotations

import hashlib
import itertools
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from berthsight.datasets.camera_files import require_fit
from berthsight.datasets.frames import StatedPace, require_frame_rate, times_unless_overridden
from berthsight.datasets.image_sets.layouts import find_camera
from berthsight.datasets.image_sets.samples import ImageSet, Sample
from berthsight.datasets.images import frame_order
from berthsight.errors import InputError
from berthsight.evaluation import parallel
from berthsight.evaluation.answers import Record, SequenceWork, Shot, StillWork, unpack
from berthsight.evaluation.diagnosis import diagnose_tolerance
from berthsight.evaluation.journal import Journal
from berthsight.evaluation.measures import summarise
from berthsight.evaluation.own_measures import label_covariance
from berthsight.evaluation.report import write_report
from berthsight.evaluation.result_files import write_bop, write_frames, write_speed
from berthsight.evaluation.results import Results, RunOptions
from berthsight.evaluation.retrials import findings_of
from berthsight.evaluation.scoring import Scorer
from berthsight.evaluation.sensed_shots import sensed_shots, sources_key
from berthsight.evaluation.truth.label_checks import diagnose_clock, diagnose_truth_noise
from berthsight.evaluation.truth.labelling import labels_of
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.models.model import TargetModel
from berthsight.navigation.timeline import require_seconds

PathLike = str | os.PathLike[str]

# Frames further apart than this are hardly a sequence. It is also 30 frames a second, read in milliseconds.
_LONGEST_INTERVAL_S = 30.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Results):
    """What `evaluate` found. Each `write_*` leaves an older file whole if it fails."""

    def __repr__(self) -> str:
        return f"Evaluation({self.model.name!r}, {str(self.image_set.path)!r}, {self.summary})"

    def write_report(self, path: PathLike) -> None:
        """One self-contained HTML page."""
        write_report(self, Path(path))

    def write_csv(self, path: PathLike) -> None:
        """A row a frame, which `berthsight compare` reads."""
        write_frames(Path(path), self.frames, self.model.name, self.diameter_m)

    def write_speed_submission(self, path: PathLike) -> None:
        write_speed(Path(path), self.frames, self.diameter_m)

    def write_bop_submission(self, path: PathLike) -> None:
        write_bop(Path(path), self.frames, self.image_set)


def evaluate_set(
    model: TargetModel, image_set: ImageSet, camera: Camera | None, options: RunOptions, mask: Mask | None = None
) -> Evaluation:
    """Run and score a set. `camera` takes the place of its own calibration, and `mask` applies to every frame."""
    require_frame_rate(options.fps)
    samples = image_set.samples
    if camera is not None:
        require_fit(camera, image_set.size, "the camera")
        samples = tuple(replace(sample, camera=None) if sample.camera else sample for sample in samples)
    camera = camera or (samples[0].camera if samples else None) or find_camera(image_set)
    if mask is not None:
        camera = camera.masked(mask)
        samples = tuple(replace(each, camera=each.camera.masked(mask)) if each.camera else each for each in samples)
    if options.truth and len({sample.scene for sample in samples}) > 1:
        raise InputError(f"{image_set.path} has several scenes, and tracks are of one; name one scene as the set")
    if (options.sequence or options.truth) and samples:
        samples = tuple(_in_time(samples, options.fps, image_set.path))
    image_set = replace(image_set, samples=samples)

    scale = options.truth.scale if options.truth else 1.0
    noise = label_covariance(options.truth_noise, scale) if options.truth_noise else None
    scorer, answers, labels = Scorer(model.mesh, model.ignored_symmetries, noise), [], None
    with Journal(_run_key(model, image_set, camera, options)) if options.resume else nullcontext() as journal:
        for record in _records(model, image_set, camera, options, journal):
            if "problem" in record:
                _log.warning("%s", record["problem"])
            answers.append(unpack(record))
        samples = samples or tuple(Sample(answer.image, None) for answer, *_ in answers)
        if options.truth:
            times_s = np.array([each.time_s if each.stamp_s is None else each.stamp_s for each, *_ in answers])
            labels = labels_of(options.truth, model, times_s, [each[:2] for each in answers])
            samples = labels.put_on(samples)
            image_set = replace(image_set, samples=samples if image_set.samples else ())
    frames = [scorer.scored(answer, sample, *rest) for sample, (answer, *rest) in zip(samples, answers, strict=True)]
    summary = summarise(frames, scorer.diameter_m, options.limits)
    if summary.missing_images:
        first = next(sample.name for sample in samples if sample.path is None)
        _log.warning(
            "%d of the labels have no image, and count as misses; the first is %r", summary.missing_images, first
        )
    findings = labels.findings if labels else ()
    # Tracks that are out of line would be taken for a fault of the camera.
    if all(finding.kind == "undetermined" for finding in findings):
        findings += findings_of(model, image_set, camera, options, frames, scorer)
    if not (findings or labels):
        findings += diagnose_clock(frames, [sample.time_s for sample in samples], scorer)
    findings += diagnose_tolerance(frames, findings) + diagnose_truth_noise(summary, noise)
    alignment = labels.alignment if labels else None
    return Evaluation(summary, tuple(frames), findings, model, scorer.diameter_m, image_set, camera, options, alignment)


def _in_time(samples: Sequence[Sample], fps: float | None, path: Path) -> Iterator[Sample]:
    """Each scene's samples in order, with times that start at zero."""
    for _, group in itertools.groupby(samples, key=lambda sample: sample.scene):
        scene = _with_stated_times(list(group), fps, path)
        if all(sample.time_s is not None for sample in scene):
            scene.sort(key=lambda sample: sample.time_s or 0.0)
            if fps is None:
                _check_unit_of_time([sample.time_s or 0.0 for sample in scene], path)
        elif fps is None:
            raise InputError(f"not every frame of {path} has a time (`time_s`); give their rate with --fps")
        else:
            scene = _by_name(scene)
        times = [index / fps if fps else sample.time_s or 0.0 for index, sample in enumerate(scene)]
        for index, sample in enumerate(scene):
            if index and times[index] <= times[index - 1]:
                raise InputError(f"in {path}, {scene[index - 1].name} and {sample.name} have the same time")
            yield replace(sample, time_s=times[index] - times[0], stamp_s=None if fps else times[index])


def _with_stated_times(scene: list[Sample], fps: float | None, path: Path) -> list[Sample]:
    """Where the labels give no times, those that the images' folder states."""
    files, pace = [Path(sample.path or "") for sample in scene], StatedPace(path, fps)
    for time_s in sorted(sample.time_s for sample in scene if sample.time_s is not None):
        pace.note(time_s)
    if any(sample.time_s is not None or not sample.path for sample in scene) or len({f.parent for f in files}) > 1:
        return scene
    if not (stated := times_unless_overridden(files, fps)):
        return scene
    timed = zip(scene, files, strict=True)
    return [replace(sample, time_s=stated[file] / 10**9) for sample, file in timed if file in stated]


def _check_unit_of_time(times_s: list[float], path: Path) -> None:
    require_seconds(times_s[-1], f"the last time in {path}")
    if len(times_s) > 1 and (interval_s := (times_s[-1] - times_s[0]) / (len(times_s) - 1)) > _LONGEST_INTERVAL_S:
        message = (
            "the frames of %s are %.3g s apart; if its times are milliseconds or nanoseconds, give them in seconds"
        )
        _log.warning(message, path, interval_s)


def _by_name(samples: list[Sample]) -> list[Sample]:
    order = frame_order(sample.name for sample in samples)
    return sorted(samples, key=lambda sample: order(sample.name))


def _records(
    model: TargetModel, image_set: ImageSet, camera: Camera, options: RunOptions, journal: Journal | None
) -> Iterator[Record]:
    label, total = "Evaluating" if options.progress else None, len(image_set.samples) or None
    scenes = [list(group) for _, group in itertools.groupby(image_set.samples, key=lambda sample: sample.scene)]

    def shots(samples: Sequence[Sample]) -> Iterator[Shot]:
        if options.sensors or options.settings.sensors:
            yield from sensed_shots(replace(image_set, samples=tuple(samples)), camera, options)
            return
        if not samples:
            for frame in image_set.unlisted_frames(options.fps, options.sequence or bool(options.truth)):
                # No bytes make an unreadable image, where none at all would be a missing one.
                content = b"" if frame.image is None else frame.image
                yield Shot(frame.name, camera, None, content, frame.time_s, stamp_s=frame.stamp_s)
        for sample in samples:
            shot = Shot(sample.name, sample.camera or camera, sample.path, None, sample.time_s, stamp_s=sample.stamp_s)
            yield shot.packed() if options.cluster else shot

    def spread(work: Callable[[Any], Any], items: Iterator[object], count: int | None) -> Iterator[Record]:
        results = parallel.ordered_map(
            work,
            items,
            label=label,
            total=count,
            jobs=options.jobs,
            threads=True,
            cluster=options.cluster,
            journal=journal,
        )
        with closing(results):
            for result in results:
                yield from result if isinstance(result, list) else [result]

    if options.sensors and len(scenes) > 1:
        raise InputError(f"{image_set.path} has {len(scenes)} scenes, and --sensor gives the readings of one; name it")
    if not options.sequence:
        yield from spread(
            StillWork(model, options.method, options.uncertainty, options.settings), shots(image_set.samples), total
        )
    elif len(scenes) > 1:
        yield from spread(
            SequenceWork(model, options.method, options.uncertainty, rig=options.settings),
            (list(shots(scene)) for scene in scenes),
            len(scenes),
        )
    else:
        if options.cluster:
            _log.warning("each frame of a sequence needs the one before, so it runs here and not on the cluster")
        work = SequenceWork(
            model, options.method, options.uncertainty, options.jobs or parallel.cores(), options.settings
        )
        with parallel.progress(label, total) as advance:
            for record in work.records(shots(image_set.samples)):
                advance()
                yield record


def _run_key(model: TargetModel, image_set: ImageSet, camera: Camera, options: RunOptions) -> list[object]:
    """All that the answers depend on. Labels are no part of it, so they may be mended before a run resumes."""
    if not model.checksum:
        raise InputError("only a run of a model that was loaded from a file can be resumed")
    images = hashlib.sha256()
    name, files = (image_set.bag.topic, image_set.bag.files) if image_set.bag else ("video", [image_set.path])
    for sample in image_set.samples or [Sample(name, str(file)) for file in files]:
        status = os.stat(sample.path) if sample.path and os.path.exists(sample.path) else None
        stamp = status and (status.st_ino, status.st_size, status.st_mtime_ns)
        images.update(ascii((sample.name, stamp, sample.time_s, sample.stamp_s, sample.scene, sample.camera)).encode())
    return [
        "evaluate",
        model.checksum,
        images.hexdigest(),
        camera,
        options.method,
        options.sequence,
        options.fps,
        options.uncertainty,
        options.settings,
        sources_key(image_set, options),
    ]
