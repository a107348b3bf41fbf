"""Video from an RTSP or HTTP address. The address may hold a password, so no message has more of it than its host."""

import logging
import queue
import re
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import suppress

import av

from berthsight.datasets.decoding import LIMITS, Picture
from berthsight.datasets.frames import FrameSource, SourceFrame
from berthsight.datasets.videos import Video, VideoClock, frame_of, video_frames
from berthsight.errors import InputError

_SCHEMES = ("rtsp", "rtsps", "http", "https")
# A stream that is silent for so long is opened again.
_SILENCE_S = 5.0
# It is tried at these intervals, for so long.
_RETRY_S, _PATIENCE_S = 0.5, 30.0
# Frames that wait to be taken. Older ones are dropped, as the service would drop them.
_MOST_WAITING = 32
_OPTIONS = LIMITS | {
    # TCP loses no packets.
    "rtsp_flags": "prefer_tcp",
    # A playlist from the network must not name this machine's files.
    "protocol_whitelist": "rtsp,rtsps,rtp,udp,tcp,tls,http,https,httpproxy,crypto",
    # Frames that are held to be studied would all arrive at once.
    "analyzeduration": "1",
    "fpsprobesize": "0",
}

_log = logging.getLogger(__name__)


def open_stream(address: str, fps: float | None) -> FrameSource:
    """A file that is served whole is read as a file. Anything else is live."""
    scheme, _, rest = address.partition("://")
    if scheme.lower() not in _SCHEMES:
        raise InputError(f"an address must begin with one of {', '.join(_SCHEMES)}, and then ://")
    address = f"{scheme.lower()}://{rest}"
    # An @ after a / may end a password that has one, or lie inside a password in the path.
    host = re.fullmatch(r"(?:[^/?#]*@)?([\w.\-]+|\[[\da-fA-F:]+\])(:\d+)?(?:[/?#][^@]*)?", rest)
    name = f"{scheme.lower()}://{host[1]}{host[2] or ''}" if host else f"the {scheme.upper()} stream"
    video, finite = _connected(address, name)
    return video_frames(video, "stream", fps, True) if finite else _Live(address, video, fps).source()


def _connected(address: str, name: str) -> tuple[Video, bool]:
    """And whether it has an end."""
    try:
        container = av.open(address, options=_OPTIONS, timeout=_SILENCE_S, metadata_errors="replace")
    except av.FFmpegError as error:
        cause = "it does not answer" if isinstance(error, av.ExitError) else error.strerror
    else:
        return Video(container, name), container.duration is not None or (container.size or 0) > 0
    # Raised out here, since FFmpeg's own error has the whole address.
    raise InputError(f"cannot open {name}: {cause}")


class _Live:
    """Read on a thread of its own, so that each frame is timed as it comes, however late it is taken."""

    def __init__(self, address: str, video: Video, fps: float | None) -> None:
        self._address, self._video, self._fps = address, video, fps
        self._waiting: queue.Queue[SourceFrame | Exception | None] = queue.Queue(_MOST_WAITING)
        self._closed = threading.Event()

    def source(self) -> FrameSource:
        video = self._video
        size, pictures = video.glance()
        if not (video.timed or self._fps):
            _log.warning("%s states no times, so its frames are timed as they arrive", video.name)
        return FrameSource(size, self._fps or video.fps, True, self._taken(pictures), video.pixel_aspect)

    def _taken(self, pictures: Iterator[Picture[float | None]]) -> Iterator[SourceFrame]:
        reader = threading.Thread(target=self._read, args=(pictures,), name="stream", daemon=True)
        reader.start()

        def close() -> None:
            self._closed.set()
            if reader is not threading.current_thread():
                reader.join(2 * _SILENCE_S)

        def frames() -> Iterator[SourceFrame]:
            while (frame := self._waiting.get()) is not None:
                if isinstance(frame, Exception):
                    raise frame
                yield frame

        # At exit too, since a thread that is cut off inside a library can abort the process.
        weakref.finalize(taken := frames(), close)
        return taken

    def _read(self, pictures: Iterator[Picture[float | None]] | None) -> None:
        count, time_s, arrived = 0, 0.0, None
        try:
            while pictures is not None:
                clock, start_s, connected = VideoClock(self._video), time_s, time.monotonic()
                if arrived is not None:
                    # A stream's times may start anew, so this machine's clock measures the break.
                    start_s += max(connected - arrived, 1 / self._video.fps)
                for index, picture in enumerate(pictures):
                    if self._closed.is_set():
                        return
                    arrived = time.monotonic()
                    if not (index or self._fps) and self._video.timed and picture.tag is None:
                        continue  # FFmpeg gives no time for the first frame of an RTSP stream.
                    if self._fps:
                        time_s = start_s + index / self._fps
                    else:
                        time_s = start_s + (clock.time_of(picture) if self._video.timed else arrived - connected)
                    self._offer(frame_of(picture, f"stream_{count:06d}", time_s))
                    count += 1
                pictures = self._reopened()
            self._offer(None)
        except Exception as error:
            self._offer(error)

    def _reopened(self) -> Iterator[Picture[float | None]] | None:
        name, lost = self._video.name, time.monotonic()
        if not self._closed.is_set():
            _log.warning("%s has stopped; connecting again", name)
        while not self._closed.wait(_RETRY_S):
            try:
                self._video = _connected(self._address, name)[0]
                return self._video.glance()[1]
            except InputError as error:
                if time.monotonic() - lost > _PATIENCE_S:
                    _log.warning("giving up after %g s: %s", _PATIENCE_S, error)
                    break
        return None

    def _offer(self, item: SourceFrame | Exception | None) -> None:
        if self._waiting.full():
            with suppress(queue.Empty):
                self._waiting.get_nowait()
        self._waiting.put(item)
