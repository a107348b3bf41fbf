"""A set's frames, with what the other sensors read."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from berthsight.datasets.folder_times import stated_times
from berthsight.datasets.frames import SourceFrame
from berthsight.datasets.image_sets.samples import ImageSet, Sample
from berthsight.datasets.readings.joining import Joining
from berthsight.datasets.readings.sources import SensorSources
from berthsight.evaluation.answers import Shot
from berthsight.evaluation.results import RunOptions
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera


def sensed_shots(image_set: ImageSet, camera: Camera, options: RunOptions) -> Iterator[Shot]:
    """One for each image. In a sequence, it also carries the readings that came since the image before."""
    samples, sources = image_set.samples, SensorSources(options.sensors, image_set.bag)
    frames = _frames_of(samples, options.sequence) if samples else image_set.unlisted_frames(options.fps)
    # Stills that have no times are a second apart, and so must a video's frames be to go with them.
    fps = options.fps if options.sequence or not samples else 1.0
    joining = Joining(options.settings.sensors, sources, [sample.path or sample.name for sample in samples], fps)
    earlier, left = list[Frame](), iter(samples)
    for frame in joining.frames(frames):
        if not frame.own:
            earlier += [Frame(None, frame.time_s, readings=frame.readings)] * options.sequence
            continue
        if sample := next(left, None):
            shot = Shot(sample.name, sample.camera or camera, sample.path, None, sample.time_s)
        else:
            shot = Shot(frame.name, camera, None, b"" if frame.image is None else frame.image, frame.time_s)
        shot = replace(shot, stamp_s=frame.stamp_s)
        yield replace(shot.packed() if options.cluster else shot, readings=frame.readings, earlier=tuple(earlier))
        earlier = []


def sources_key(image_set: ImageSet, options: RunOptions) -> list[object]:
    """Changes with any file of readings."""
    files = [file for file in SensorSources(options.sensors, image_set.bag).files() if file.exists()]
    states = ((str(file), os.stat(file)) for file in files)
    return [dict(options.sensors), [(name, state.st_ino, state.st_size, state.st_mtime_ns) for name, state in states]]


def _frames_of(samples: Sequence[Sample], sequence: bool) -> list[SourceFrame]:
    """With no pixels, which are read where they are used."""
    stamps_s = [sample.stamp_s for sample in samples] if sequence else _stamps_of_stills(samples)
    frames = []
    for index, (sample, stamp_s) in enumerate(zip(samples, stamps_s, strict=True)):
        time_s = (sample.time_s or 0.0) if sequence else index if stamp_s is None else stamp_s - (stamps_s[0] or 0.0)
        frames.append(SourceFrame(sample.path or sample.name, time_s, None, None, stamp_s))
    return frames


def _stamps_of_stills(samples: Sequence[Sample]) -> Sequence[float | None]:
    """Those that the images' folder states, if they are in order."""
    paths = [Path(sample.path or "") for sample in samples]
    stated = stated_times(paths) if len({path.parent for path in paths}) == 1 and samples[0].path else None
    stamps_s = [stated[path] / 10**9 for path in paths if path in stated] if stated else []
    usable = len(stamps_s) == len(paths) and all(a < b for a, b in itertools.pairwise(stamps_s))
    return stamps_s if usable else [None] * len(paths)
