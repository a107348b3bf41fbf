"""Frames in order, from image files, a video file, a stream or a camera device."""

from __future__ import annotations

import itertools
import logging
import math
import os
import re
import statistics
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2

from berthsight.datasets.folder_times import stated_times
from berthsight.datasets.images import IMAGE_SUFFIXES, is_a_stack, list_images, read_image, says_not_square
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.vision.images import grey_frame
from berthsight.vision.narrowing import Narrowing

# Paces a run whose frames have no rate, or need none. No speed is ever measured by it.
USUAL_FPS = 30.0
# One lost frame doubles a step. Jitter does less than this.
_GAP_FACTOR = 1.75

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class SourceFrame:
    name: str
    """The file's name; for a video or a camera, its name and the frame's number."""
    time_s: float
    image: Array | None
    """(height, width) uint8, or None for a file that cannot be read."""
    problem: str | None = None
    stamp_s: float | None = None
    """The time that was used, on the source's own clock, where `time_s` counts from its first frame instead."""


@dataclass(frozen=True, eq=False)
class FrameSource:
    """An open source, to be iterated once."""

    size: tuple[int, int]
    """Width and height of the first frame that can be read."""
    fps: float
    live: bool
    """Whether frames come at their own pace, not as fast as they are taken."""
    frames: Iterator[SourceFrame]
    pixel_aspect: float = 1.0
    """A pixel's width over its height, as the source states it."""

    def __iter__(self) -> Iterator[SourceFrame]:
        return self.frames


@dataclass(eq=False)
class FrameCheck:
    """Keeps count of a run's frames that cannot be used, so that the run goes on past them and says so at its end."""

    camera: Camera
    _frames: int = 0
    _unusable: int = 0
    _first_misfit: InputError | None = None

    def checked(self, frame: SourceFrame) -> SourceFrame:
        """The frame; with a problem in place of its image, if that is not of the camera's size."""
        if frame.image is not None:
            try:
                self.camera.require_size(frame.image.shape[1], frame.image.shape[0], frame.name)
            except InputError as error:
                _log.warning("%s", error)
                self._first_misfit = self._first_misfit or error
                frame = replace(frame, image=None, problem=str(error))
        self._frames += 1
        self._unusable += frame.image is None
        return frame

    def conclude(self) -> None:
        """Warn of unusable frames. One of the wrong size is bad input, since the calibration may be at fault."""
        if self._unusable:
            _log.warning("%d of %d images could not be used", self._unusable, self._frames)
        if self._first_misfit:
            raise self._first_misfit


class StatedPace:
    """Says, once, if `--fps` puts even times in the place of stated ones that are not even."""

    def __init__(self, source: object, fps: float | None) -> None:
        self._source, self._fps = source, fps
        self._last_s: float | None = None
        self._shortest_s, self._longest_s = math.inf, 0.0

    def note(self, stated_s: float | None) -> None:
        if self._fps and stated_s is not None and self._last_s is not None and (step_s := stated_s - self._last_s) > 0:
            self._shortest_s, self._longest_s = min(self._shortest_s, step_s), max(self._longest_s, step_s)
            if self._longest_s > _GAP_FACTOR * self._shortest_s:
                _log.warning(
                    "--fps overrides the times that %s states, which have gaps: its frames are from %.3g to %.3g s "
                    "apart. Speeds and spins will be wrong; without --fps, the stated times are used",
                    *(self._source, self._shortest_s, self._longest_s),
                )
                self._fps = None
        self._last_s = stated_s


def open_frames(source: str | os.PathLike[str], fps: float | None = None, need_times: bool = True) -> FrameSource:
    """Open a folder, an image, a video file, an RTSP or HTTP address, or a camera (`/dev/video0`, or its number).

    Frames have the times that their source states, unless `fps` is given; a camera's have the time of their arrival.
    A file that states none needs `fps`, if `need_times`.
    """
    require_frame_rate(fps)
    path = Path(source)
    if re.match(r"\w+://", str(source)):
        require_decoder()
        from berthsight.datasets.streams import open_stream

        return open_stream(str(source), fps)
    if path.is_char_device() or (str(source).isdecimal() and not path.exists()):
        return _open_camera(str(source), fps)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_dir() and path.suffix.lower() not in IMAGE_SUFFIXES:
        require_decoder()
        from berthsight.datasets.videos import open_video

        return open_video(path, fps, need_times)
    return _open_images(path, fps or (None if need_times else USUAL_FPS))


def _open_images(path: Path, fps: float | None) -> FrameSource:
    paths, narrowing = list_images(path) if path.is_dir() else [path], Narrowing()
    stated = times_unless_overridden(paths, fps) if path.is_dir() else None
    if fps:
        frames = (read_frame(file, index / fps, narrowing) for index, file in enumerate(stated or paths))
        return FrameSource(first_size(paths), fps, False, frames)
    if not stated:
        raise InputError(f"the images in {path} carry no times; give their rate with --fps")
    start_ns, steps_ns = min(stated.values()), [b - a for a, b in itertools.pairwise(stated.values())]
    frames = (
        replace(read_frame(file, (time_ns - start_ns) / 10**9, narrowing), stamp_s=time_ns / 10**9)
        for file, time_ns in stated.items()
    )
    return FrameSource(first_size(paths), 1e9 / statistics.median(steps_ns) if steps_ns else USUAL_FPS, False, frames)


def times_unless_overridden(paths: Sequence[Path], fps: float | None) -> dict[Path, int] | None:
    """`stated_times`. With `fps` they only put the images in order, so a fault in them is no more than a warning."""
    try:
        stated = stated_times(paths, of_all=bool(fps))
    except InputError as error:
        if not fps:
            raise
        _log.warning("%s", error)
        return None
    pace = StatedPace(paths[0].parent, fps)
    for time_ns in (stated or {}).values():
        pace.note(time_ns / 10**9)
    return stated


def require_decoder() -> None:
    """It may have been left out, for its licence."""
    try:
        import av  # noqa: F401
    except ImportError as error:
        raise InputError("reading video needs PyAV; run: pip install av") from error


def require_frame_rate(fps: float | None) -> None:
    if fps is not None and not 1e-6 <= fps <= 1e6:
        raise InputError(f"the frame rate (--fps) must be a number of frames a second above zero, not {fps:g}")


def read_frame(path: Path, time_s: float = 0.0, narrowing: Narrowing | None = None) -> SourceFrame:
    """One file's frame. A file that cannot be read is reported, and gives a frame with no image."""
    try:
        return SourceFrame(path.name, time_s, read_image(path, narrowing))
    except InputError as error:
        _log.warning("%s", error)
        return SourceFrame(path.name, time_s, None, str(error))


def first_size(paths: Sequence[Path]) -> tuple[int, int]:
    """Width and height of the first image that can be read."""
    return first_readable(paths)[1]


def first_readable(paths: Sequence[Path]) -> tuple[Path, tuple[int, int]]:
    first_problem = None
    for path in paths:
        try:
            height, width = read_image(path).shape
            if is_a_stack(path):
                _log.warning("%s holds several frames, and only its first is read; save each as a file", path)
            if says_not_square(path):
                _log.warning("%s says that its pixels are not square; if so, it needs a calibration's fx and fy", path)
            return path, (width, height)
        except InputError as error:
            first_problem = first_problem or error
    others = f"; nor can any of the other {len(paths) - 1} be read" if len(paths) > 1 else ""
    raise InputError(f"{first_problem or 'there are no images'}{others}")


def _open_camera(name: str, fps: float | None) -> FrameSource:
    capture = cv2.VideoCapture(int(name)) if name.isdecimal() else cv2.VideoCapture(os.path.abspath(name))
    capture.set(cv2.CAP_PROP_BUFFERSIZE, 1)  # A longer queue would hand out stale frames under fresh times.
    stated_fps = capture.get(cv2.CAP_PROP_FPS)
    rate = fps or (stated_fps if math.isfinite(stated_fps) and stated_fps > 0 else USUAL_FPS)

    def read() -> Iterator[SourceFrame]:
        start, time_s, narrowing = time.monotonic(), -1 / rate, Narrowing()
        try:
            for index in itertools.count():
                got, pixels = capture.read()
                if not got:
                    if index:
                        _log.warning("%s stopped after %d frames", name, index)
                    return
                stamp = time.monotonic() - start
                time_s = stamp if stamp > time_s else time_s + 1 / rate
                image = grey_frame(pixels[..., 2::-1] if pixels.ndim == 3 else pixels, narrowing=narrowing)
                yield SourceFrame(f"{Path(name).stem}_{index:06d}", time_s, image)
        finally:
            capture.release()

    frames = read()
    first = next(frames, None)
    if first is None or first.image is None:
        raise InputError(f"the camera {name} gives no frames: check that it is connected and not in use")
    return FrameSource((first.image.shape[1], first.image.shape[0]), rate, True, itertools.chain([first], frames))


def at_own_pace(frames: Iterator[SourceFrame]) -> Iterator[SourceFrame]:
    origin = None
    for frame in frames:
        if origin is None:
            origin = time.monotonic() - frame.time_s
        time.sleep(max(0.0, origin + frame.time_s - time.monotonic()))
        yield frame
