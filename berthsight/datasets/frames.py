"""Frames in order, from image files, a video file or a camera device."""

from __future__ import annotations

import itertools
import logging
import math
import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import cv2

from berthsight.datasets.images import IMAGE_SUFFIXES, is_a_stack, list_images, read_image
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.vision.images import grey_frame
from berthsight.vision.narrowing import Narrowing

# Taken for a camera or a video that states no rate of its own.
_USUAL_FPS = 30.0
# FFmpeg's code for 16-bit grey, the one wide format that OpenCV hands over whole.
_WIDE_GREY = int.from_bytes(b"Y1\0\x10", "little")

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
    """The time that the source states, where `time_s` counts from its first frame instead."""


@dataclass(frozen=True, eq=False)
class FrameSource:
    """An open source, to be iterated once."""

    size: tuple[int, int]
    """Width and height of the first frame that can be read."""
    fps: float
    live: bool
    """Whether frames come at their own pace, not as fast as they are taken."""
    frames: Iterator[SourceFrame]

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


def open_frames(source: str | os.PathLike[str], fps: float | None = None, paced: bool = False) -> FrameSource:
    """Open a folder, an image, a video file, or a camera (`/dev/video0`, or its number).

    Files need `fps`; a video has its own times unless it is given; a camera's frames carry the time of their arrival.
    `paced` holds each frame of a file back until its time has come.
    """
    require_frame_rate(fps)
    path = Path(source)
    if path.is_char_device() or (str(source).isdecimal() and not path.exists()):
        return _open_capture(str(source), fps, device=True, paced=False)
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not path.is_dir() and path.suffix.lower() not in IMAGE_SUFFIXES:
        return _open_capture(str(path), fps, device=False, paced=paced)
    paths = list_images(path) if path.is_dir() else [path]
    if fps is None:
        raise InputError(f"the images in {path} carry no times; give their rate with --fps")
    narrowing = Narrowing()
    frames = (read_frame(file, index / fps, narrowing) for index, file in enumerate(paths))
    return FrameSource(first_size(paths), fps, paced, at_own_pace(frames) if paced else frames)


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
            return path, (width, height)
        except InputError as error:
            first_problem = first_problem or error
    others = f"; nor can any of the other {len(paths) - 1} be read" if len(paths) > 1 else ""
    raise InputError(f"{first_problem or 'there are no images'}{others}")


def _open_capture(name: str, fps: float | None, device: bool, paced: bool) -> FrameSource:
    # An absolute path cannot be mistaken for one of FFmpeg's protocols.
    capture = cv2.VideoCapture(int(name)) if device and name.isdecimal() else cv2.VideoCapture(os.path.abspath(name))
    if device:
        capture.set(cv2.CAP_PROP_BUFFERSIZE, 1)  # A longer queue would hand out stale frames under fresh times.
    capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # The calibration is the sensor's, however the camera was held.
    if not device and capture.get(cv2.CAP_PROP_CODEC_PIXEL_FORMAT) == _WIDE_GREY:
        capture.set(cv2.CAP_PROP_CONVERT_RGB, 0)  # The conversion would keep only the top 8 bits.
    stated_fps, count = capture.get(cv2.CAP_PROP_FPS), int(max(0, capture.get(cv2.CAP_PROP_FRAME_COUNT)))
    rate = fps or (stated_fps if math.isfinite(stated_fps) and stated_fps > 0 else _USUAL_FPS)

    def read() -> Iterator[SourceFrame]:
        start, time_s, narrowing = time.monotonic(), -1 / rate, Narrowing()
        try:
            for index in itertools.count():
                got, pixels = capture.read()
                if not got:
                    if index and (device or index < count - 1):
                        _log.warning("%s stopped after %d frames%s", name, index, "" if device else f" of {count}")
                    return
                stamp = time.monotonic() - start if device else capture.get(cv2.CAP_PROP_POS_MSEC) / 1000
                if fps and not device:
                    stamp = index / fps
                time_s = stamp if stamp > time_s else time_s + 1 / rate
                image = grey_frame(pixels[..., 2::-1] if pixels.ndim == 3 else pixels, narrowing=narrowing)
                yield SourceFrame(f"{Path(name).stem}_{index:06d}", time_s, image)
        finally:
            capture.release()

    frames = read()
    first = next(frames, None)
    if first is None or first.image is None:
        raise InputError(
            f"the camera {name} gives no frames: check that it is connected and not in use"
            if device
            else f"{name} is not a video that can be read, an image or a folder of images"
        )
    size, whole = (first.image.shape[1], first.image.shape[0]), itertools.chain([first], frames)
    return FrameSource(size, rate, device or paced, at_own_pace(whole) if paced else whole)


def at_own_pace(frames: Iterator[SourceFrame]) -> Iterator[SourceFrame]:
    origin = None
    for frame in frames:
        if origin is None:
            origin = time.monotonic() - frame.time_s
        time.sleep(max(0.0, origin + frame.time_s - time.monotonic()))
        yield frame
