"""A video file's frames, at the times that it states."""

import itertools
import logging
import os
import re
import statistics
from collections import deque
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import av

from berthsight.datasets.decoding import LIMITS, Decoder, Picture
from berthsight.datasets.frames import USUAL_FPS, FrameSource, SourceFrame, StatedPace
from berthsight.errors import InputError
from berthsight.vision.images import MOST_IMAGE_PIXELS

# FFmpeg's mark of a format that has no times. It makes some up for those, and for a run of images.
_NO_TIMESTAMPS = 0x80
# A first picture is looked for among so many packets. Some cameras send a key frame only every ten seconds.
_MOST_LEADING = 1000
# The usual interval is the median of so many.
_INTERVALS_KEPT = 15
# Slow motion and time lapse change the pace at least twofold. Dropped frames do less.
_RETIMED_FACTOR = 1.75

_log = logging.getLogger(__name__)


class Video:
    """The pictures of an open file or stream. Each one's tag is its time in seconds, or None."""

    def __init__(self, container: Any, name: str) -> None:
        self._container, self.name = container, name
        self._stream = stream = container.streams.best("video")
        if stream is None or stream.codec_context is None:
            container.close()
            raise InputError(f"{name} is not a video that can be read: it has no pictures in a known codec")
        if stream.codec_context.width * stream.codec_context.height > MOST_IMAGE_PIXELS:
            container.close()
            raise InputError(f"{name} has more than {MOST_IMAGE_PIXELS // 10**6} megapixels a frame, the limit")
        self._format = container.format.name
        self.timed = not (container.format.flags & _NO_TIMESTAMPS or self._format.endswith(("_pipe", "image2")))
        self.fps = float((self.timed and (stream.average_rate or stream.guessed_rate)) or USUAL_FPS)
        shot = re.fullmatch(r"\d+(\.\d*)?", container.metadata.get("com.android.capture.fps", ""))
        self.capture_fps = (shot and float(shot[0])) or self.fps
        self.stated_count, self.reached, self.count = stream.frames, 0, 0
        # An MP4 counts the frames that its edit list trims off, so only its duration tells where it should end.
        self._last_tick = (
            (stream.start_time or 0) + stream.duration if "mp4" in self._format and stream.duration else None
        )
        self.decoder: Decoder[float | None] = Decoder(stream.codec_context)
        self._tagged_aspect, self.cut = stream.sample_aspect_ratio, False

    @property
    def pixel_aspect(self) -> float:
        """The container's tag overrules the codec's."""
        return float(self._tagged_aspect or self.decoder.context.sample_aspect_ratio or 1)

    def pictures(self) -> Generator[Picture[float | None]]:
        # These time their packets and not their pictures, which may be shown in another order.
        by_turn, turns = self._format in ("avi", "asf"), deque[float | None]()

        def packets() -> Iterator[tuple[Any, float | None]]:
            try:
                for packet in self._container.demux(self._stream):
                    if packet.size:
                        ticks = packet.dts if by_turn else packet.pts
                        time_s = float(ticks * packet.time_base) if self.timed and ticks is not None else None
                        if by_turn:
                            turns.append(time_s)
                        self.count += 1
                        # AVI counts the frames that its recorder dropped, too.
                        self.reached = (ticks or 0) + 1 if self._format == "avi" else self.count
                        if self._last_tick is not None and (ticks or 0) + (packet.duration or 0) >= self._last_tick:
                            self.stated_count = self.count
                        yield packet, time_s
            except av.FFmpegError:
                self.cut = True

        with self._container:
            for picture in self.decoder.pictures(packets()):
                turn = self._next_turn(turns) if by_turn else None
                yield picture._replace(tag=turn) if by_turn and self.decoder.context.has_b_frames else picture

    def _next_turn(self, turns: deque[float | None]) -> float | None:
        """A picture is shown at the time of the packet that brings it out. The last few have no such packet."""
        lag, last = self.decoder.lag or 0, turns[-1]
        beyond = None if last is None else last + (lag + 1 - len(turns)) / float(self._stream.guessed_rate or self.fps)
        turn = turns[lag] if lag < len(turns) else beyond
        turns.popleft()
        return turn

    def glance(self) -> tuple[tuple[int, int], Iterator[Picture[float | None]]]:
        """The size of the first picture, and all of them."""
        pictures, leading = self.pictures(), []
        for picture in itertools.islice(pictures, _MOST_LEADING):
            leading.append(picture)
            if picture.size:
                if self.decoder.interlaced:
                    _log.warning("%s is interlaced: each frame mixes two instants, which blurs what moves", self.name)
                if self.decoder.turn_deg:
                    _log.warning(
                        "players show %s turned by %d degrees, but it is read as stored, %dx%d; "
                        "the calibration or --fov-deg must be for those frames",
                        *(self.name, self.decoder.turn_deg, *picture.size),
                    )
                return picture.size, itertools.chain(leading, pictures)
        pictures.close()
        cause = f": its first frame {leading[0].problem}" if leading else ""
        raise InputError(f"{self.name} is not a video that can be read{cause}")


class VideoClock:
    """Seconds from the first frame. Where the stated times are missing or go back, the usual interval stands in."""

    def __init__(self, video: Video) -> None:
        self._name, self._intervals_s = video.name, deque([1 / video.fps], _INTERVALS_KEPT)
        self._origin_s: float | None = None
        self._last_s, self._given_s, self._frames_since, self._warned = 0.0, 0.0, 0, False

    def time_of(self, picture: Picture[float | None]) -> float:
        if self._origin_s is None and picture.tag is not None:
            self._origin_s = picture.tag - self._expected_s()
        time_s = None if picture.tag is None else round(picture.tag - (self._origin_s or 0.0), 9)
        if picture.image is None:
            # Damaged frames may come in any order, so they do not move the clock.
            self._given_s, self._frames_since = max(self._given_s, time_s or 0.0), self._frames_since + 1
            return self._given_s
        if time_s is None or (self._frames_since and time_s <= self._last_s):
            time_s = self._expected_s()
            if picture.tag is not None:
                self._origin_s = picture.tag - time_s
            if not self._warned:
                _log.warning("%s: its times stop or go back at %.3f s; the usual interval is used", self._name, time_s)
            self._warned = True
        elif self._frames_since == 1:
            self._intervals_s.append(time_s - self._last_s)
        self._last_s, self._given_s, self._frames_since = time_s, time_s, 1
        return time_s

    def _expected_s(self) -> float:
        return self._last_s + self._frames_since * statistics.median(self._intervals_s)


def open_video(path: Path, fps: float | None, need_times: bool) -> FrameSource:
    try:
        # With its protocol named, no file's name can be mistaken for an address.
        container = av.open(f"file:{os.path.abspath(path)}", options=LIMITS, metadata_errors="replace")
    except av.FFmpegError as error:
        raise InputError(f"{path} is not a video that can be read, an image or a folder of images") from error
    return video_frames(Video(container, str(path)), path.stem, fps, need_times)


def video_frames(video: Video, stem: str, fps: float | None, need_times: bool) -> FrameSource:
    size, pictures = video.glance()
    if need_times and not (fps or video.timed):
        raise InputError(f"{video.name} is a bare stream, which states no times; give its rate with --fps")
    if need_times and not fps and not 1 / _RETIMED_FACTOR < video.capture_fps / video.fps < _RETIMED_FACTOR:
        _log.warning(
            "%s plays at %.4g frames a second, but says that it was shot at %g. If it is slow motion or a time lapse, "
            "speeds and spins will be wrong without --fps %g",
            *(video.name, video.fps, video.capture_fps, video.capture_fps),
        )

    def frames() -> Iterator[SourceFrame]:
        clock, pace = VideoClock(video), StatedPace(video.name, fps if need_times else None)
        for index, picture in enumerate(pictures):
            if fps or not video.timed:
                pace.note(None if picture.image is None else picture.tag)
                yield frame_of(picture, f"{stem}_{index:06d}", index / (fps or USUAL_FPS))
            else:
                yield frame_of(picture, f"{stem}_{index:06d}", clock.time_of(picture))
        if video.cut or max(video.count, video.reached) < video.stated_count - 1:
            of = f" of {video.stated_count}" if video.stated_count else ""
            _log.warning("%s stopped after %d frames%s", video.name, video.count, of)

    return FrameSource(size, fps or video.fps, False, frames(), video.pixel_aspect)


def frame_of(picture: Picture[Any], name: str, time_s: float) -> SourceFrame:
    problem = picture.problem and f"{name} {picture.problem}"
    if problem:
        _log.warning("%s", problem)
    return SourceFrame(name, time_s, picture.image, problem)
