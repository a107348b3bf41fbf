"""One camera's frames, times and calibration, from a bag."""

import itertools
import logging
import re
import statistics
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from berthsight.datasets.bags.camera_topics import image_topics, own_info, readable
from berthsight.datasets.bags.storage import Storage, is_bag
from berthsight.datasets.camera_files import check_pixel_aspect, require_fit
from berthsight.datasets.frames import (
    USUAL_FPS,
    FrameSource,
    SourceFrame,
    StatedPace,
    require_decoder,
    require_frame_rate,
)
from berthsight.datasets.ros_messages import (
    Calibration,
    base_topic,
    frame_id,
    grey_of,
    says_rectified,
    video_codec,
)
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.vision.images import MOST_IMAGE_PIXELS
from berthsight.vision.narrowing import Narrowing

# A first picture is looked for among so many messages. Video has none until its first key frame.
_GLANCE_IMAGES, _GLANCE_PACKETS = 16, 1000

_log = logging.getLogger(__name__)


class _Shown(NamedTuple):
    number: int
    """Of its message."""
    image: Array | None
    problem: str | None


def open_bag(path: Path, topic: str | None) -> "Bag | None":
    """None if the path is something else."""
    # A path that was made of an address has lost one of its slashes.
    address = re.match(r"\w{2,}:/", str(path)) and not path.exists()
    if not address and is_bag(path):
        return Bag(path, topic)
    if topic is not None:
        raise InputError(f"--topic chooses among a ROS bag's images, and {'a stream' if address else path} is no bag")
    return None


class Bag:
    """A bag's only image topic, or the one that is named. Frames are read one at a time."""

    def __init__(self, path: Path, topic: str | None = None, storage: Storage | None = None) -> None:
        self.storage = storage or Storage(path)
        self.path, self.files = self.storage.path, self.storage.files
        self.topic = self._chosen(topic)
        self._stem = self.path.resolve().name if self.path.is_dir() else re.sub(r"\.(bag|mcap|db3)$", "", path.stem)
        self._calibration: tuple[str, str, Calibration] | None = None
        self.pixel_aspect, self._reordered = 1.0, False
        """A pixel's width over its height, as video states it."""
        self._codec = next(map(self._codec_of, readable(self.storage, self.topic)), None)
        problem = ""
        with closing(self._pictures()) as pictures:
            for shown in itertools.islice(pictures, _GLANCE_PACKETS if self._codec else _GLANCE_IMAGES):
                if shown.image is not None:
                    self.size: tuple[int, int] = shown.image.shape[1], shown.image.shape[0]
                    return
                problem = problem or f": {shown.problem}"
        raise InputError(f"no image on {self.topic} in {path} can be read{problem}")

    def camera(self, rectified: bool | None = None) -> Camera:
        """From the topic's first `camera_info`. From then on, a frame that comes under another is not used."""
        if rectified is None and says_rectified(self.topic):
            rectified = True
        topic, info = own_info(self.storage, self.topic, "give --camera FILE, --focal-px F or --fov-deg DEGREES")
        calibration, source = Calibration.of(info), f"{topic} in {self.path}"
        camera = calibration.camera(rectified, source)
        require_fit(camera, self.size, source)
        check_pixel_aspect(camera, self.pixel_aspect, source)
        self._calibration = topic, frame_id(info), calibration
        return camera

    def frames(self, fps: float | None = None, need_times: bool = True) -> FrameSource:
        """At the topic's own times, unless `fps` is given."""
        require_frame_rate(fps)
        source, times = f"{self.topic} in {self.path}", None
        if need_times:
            chosen = self.storage.times(self.topic, self._reordered)
            times = chosen.ns if fps else chosen.told(source)
        steps_ns = [later - earlier for earlier, later in itertools.pairwise(sorted(times or []))]
        frames = self._frames(times, fps, StatedPace(source, fps))
        rate = fps or (1e9 / statistics.median(steps_ns) if steps_ns else USUAL_FPS)
        return FrameSource(self.size, rate, False, frames, self.pixel_aspect)

    def _chosen(self, topic: str | None) -> str:
        images = image_topics(self.storage)
        if not images:
            raise InputError(f"{self.path} holds no images; its topics are {', '.join(self.storage.topics) or 'none'}")
        if topic is None:
            if len(images) > 1:
                raise InputError(f"{self.path} has several image topics; choose with --topic: {', '.join(images)}")
            return images[0]
        for spelling, name in [(name, name) for name in images] + [(base_topic(name), name) for name in images]:
            if topic.lstrip("/") == spelling.lstrip("/"):
                return name
        raise InputError(f"{self.path} has no images on {topic}; --topic may be {', '.join(images)}")

    def _codec_of(self, message: Any) -> str | None:
        # Looking on for an image that can be read would unpack more such messages.
        if getattr(message, "width", 0) * getattr(message, "height", 0) > MOST_IMAGE_PIXELS:
            raise InputError(f"{self.path} has images of more than {MOST_IMAGE_PIXELS // 10**6} megapixels, the limit")
        return video_codec(message)

    def _name(self, index: int) -> str:
        return f"{self._stem}_{index:06d}"

    def _messages(self) -> Iterator[tuple[Any, str | None]]:
        """Each is None if it is damaged, and comes with any reason why its picture is not to be used."""
        topic, frame, first = self._calibration or (self.topic, "", None)
        changed = None
        for stored in self.storage.messages({self.topic, topic}):
            if stored.topic == self.topic:
                try:
                    yield self.storage.decoded(stored), changed
                except InputError as error:
                    yield None, f"is not used: {error}"
            elif first is not None:
                with suppress(InputError):
                    if frame_id(info := self.storage.decoded(stored)) == frame:
                        same = first.matches(Calibration.of(info))
                        changed = None if same else "is not used: its camera_info is no longer that of the first frame"

    def _pictures(self) -> Generator[_Shown]:
        if self._codec:
            yield from self._decoded(self._codec)
            return
        narrowing = Narrowing()
        for index, (message, fault) in enumerate(self._messages()):
            try:
                image = None if fault else grey_of(message, narrowing, self._name(index))
                yield _Shown(index, image, fault and f"{self._name(index)} {fault}")
            except InputError as error:
                yield _Shown(index, None, str(error))

    def _decoded(self, codec: str) -> Iterator[_Shown]:
        require_decoder()
        import av

        from berthsight.datasets.decoding import Decoder

        decoder: Decoder[tuple[int, str | None]] = Decoder(av.CodecContext.create(codec, "r"))
        # An empty packet would tell the decoder that the stream has ended.
        packets = (
            (av.Packet(bytes(message.data)) if message and len(message.data) else None, (index, fault))
            for index, (message, fault) in enumerate(self._messages())
        )
        for count, ((index, fault), image, _, problem) in enumerate(decoder.pictures(packets)):
            self.pixel_aspect = float(decoder.context.sample_aspect_ratio or 1)
            self._reordered |= bool(decoder.context.has_b_frames)
            problem = fault or problem
            yield _Shown(index, None if problem else image, problem and f"{self._name(count)} {problem}")

    def _frames(self, times_ns: list[int] | None, fps: float | None, pace: StatedPace) -> Iterator[SourceFrame]:
        # Video that is sent out of order may be stamped as it is sent, and then its pictures take the times in turn.
        by_turn = self._reordered and times_ns == sorted(times_ns or [])
        start_ns = min(times_ns or [0])
        for count, (index, image, problem) in enumerate(self._pictures()):
            if problem:
                _log.warning("%s", problem)
            time_s, stamp_s = count / (fps or USUAL_FPS), None
            if times_ns:
                # A bag that is still being written has grown since its times were read.
                if index >= len(times_ns):
                    return
                time_ns = times_ns[count if by_turn else index]
                # From the first frame, since a float holds a Unix time only to a quarter of a microsecond.
                pace.note(elapsed_s := (time_ns - start_ns) / 10**9)
                if not fps:
                    time_s, stamp_s = elapsed_s, time_ns / 10**9
            yield SourceFrame(self._name(count), time_s, image, problem, stamp_s)
