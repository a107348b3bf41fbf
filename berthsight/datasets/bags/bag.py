"""One camera's frames, times and calibration, from a bag."""

import itertools
import logging
import statistics
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from pathlib import Path

from berthsight.datasets.bags.salvage import Stored
from berthsight.datasets.bags.storage import Storage, is_bag
from berthsight.datasets.camera_files import require_fit
from berthsight.datasets.frames import FrameSource, SourceFrame, at_own_pace, require_frame_rate
from berthsight.datasets.ros_messages import COMPRESSED, Calibration, grey_of, info_topic, says_rectified, stamp_ns
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.vision.narrowing import Narrowing

_IMAGES, _INFO = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"), "sensor_msgs/msg/CameraInfo"
# The size and the frame rate are judged from this many frames.
_GLANCE_FRAMES = 16
# Between two frames that nothing tells apart in time.
_USUAL_INTERVAL_NS = 10**9 // 30

_log = logging.getLogger(__name__)


def open_bag(path: Path, topic: str | None) -> "Bag | None":
    """None if the path is something else."""
    if is_bag(path):
        return Bag(path, topic)
    if topic is not None:
        raise InputError(f"--topic chooses among a ROS bag's images, and {path} is no bag")
    return None


class Bag:
    """A bag's only image topic, or the one that is named. Frames are read one at a time."""

    def __init__(self, path: Path, topic: str | None = None) -> None:
        self._storage = Storage(path)
        self.path, self.files = self._storage.path, self._storage.files
        self.topic = self._chosen(topic)
        self._calibration: tuple[str, Calibration] | None = None
        self._warned_of_times = False
        times_s, sizes, problems = [], [], []
        with closing(self._frames(None)) as frames:
            for frame in itertools.islice(frames, _GLANCE_FRAMES):
                times_s.append(frame.time_s)
                sizes += [] if frame.image is None else [(frame.image.shape[1], frame.image.shape[0])]
                problems.append(frame.problem)
        if not sizes:
            raise InputError(f"no image on {self.topic} in {path} can be read{f': {problems[0]}' if problems else ''}")
        self.size: tuple[int, int] = sizes[0]
        intervals_s = [later - earlier for earlier, later in itertools.pairwise(times_s)]
        self._fps = 1 / statistics.median(intervals_s or [_USUAL_INTERVAL_NS / 1e9])

    def camera(self, rectified: bool | None = None) -> Camera:
        """From the topic's first `camera_info`. From then on, a frame that comes under another is not used."""
        if rectified is None and says_rectified(self.topic):
            rectified = True
        infos = [name for name, kind in self._storage.topics.items() if kind == _INFO]
        cameras = {info_topic(name) for name in self._image_topics()}
        beside = [name for name in infos if name.lstrip("/") == info_topic(self.topic).lstrip("/")]
        for topic in beside or (infos if len(infos) == len(cameras) == 1 else []):
            with closing(self._storage.messages([topic])) as messages:
                for stored in messages:
                    calibration, source = Calibration.of(self._storage.decoded(stored)), f"{topic} in {self.path}"
                    camera = calibration.camera(rectified, source)
                    require_fit(camera, self.size, source)
                    self._calibration = topic, calibration
                    return camera
        raise InputError(
            f"{self.path} has no {info_topic(self.topic)} for {self.topic}; "
            "give --camera FILE, --focal-px F or --fov-deg DEGREES"
        )

    def frames(self, fps: float | None = None, paced: bool = False) -> FrameSource:
        """At their headers' times, unless `fps` is given. `paced` holds each back until its time has come."""
        require_frame_rate(fps)
        frames = map(_reported, self._frames(fps))
        return FrameSource(self.size, fps or self._fps, paced, at_own_pace(frames) if paced else frames)

    def _image_topics(self) -> list[str]:
        return sorted(name for name, kind in self._storage.topics.items() if kind in _IMAGES)

    def _chosen(self, topic: str | None) -> str:
        images = self._image_topics()
        if not images:
            raise InputError(f"{self.path} holds no images; its topics are {', '.join(self._storage.topics) or 'none'}")
        if topic is None:
            if len(images) > 1:
                raise InputError(f"{self.path} has several image topics; choose with --topic: {', '.join(images)}")
            return images[0]
        for wanted, name in itertools.product((topic, topic + COMPRESSED), images):
            if wanted.lstrip("/") == name.lstrip("/"):
                return name
        raise InputError(f"{self.path} has no images on {topic}; --topic may be {', '.join(images)}")

    def _images(self) -> Iterator[tuple[Stored, bool]]:
        """Each with whether the calibration has changed."""
        (topic, first), changed = self._calibration or (self.topic, None), False
        for stored in self._storage.messages({self.topic, topic}):
            if stored.topic == self.topic:
                yield stored, changed
            elif first is not None:
                with suppress(InputError):
                    changed = not first.matches(Calibration.of(self._storage.decoded(stored)))

    def _frames(self, fps: float | None) -> Generator[SourceFrame]:
        narrowing, stem = Narrowing(), self.path.resolve().name if self.path.is_dir() else self.path.stem
        # Whole nanoseconds from the first frame, since a float holds a Unix time only to a quarter of a microsecond.
        elapsed_ns = last_stamp_ns = last_logged_ns = 0
        for index, (stored, changed) in enumerate(self._images()):
            name, image, problem, stamp = f"{stem}_{index:06d}", None, None, 0
            try:
                message = self._storage.decoded(stored)
                stamp = stamp_ns(message)
                if changed:
                    raise InputError(f"{name} is not used: its camera_info is no longer that of the first frame")
                image = grey_of(message, narrowing, name)
            except InputError as error:
                problem = str(error)
            if index:
                step_ns = stamp - last_stamp_ns
                # A stamp of zero may be a first frame's true time; any other is missing.
                if step_ns < 1000 or (not last_stamp_ns and (index > 1 or step_ns > 10**12)):
                    logged_ns = stored.logged_ns - last_logged_ns
                    step_ns = logged_ns if logged_ns >= 1000 else _USUAL_INTERVAL_NS
                    if not (fps or problem or self._warned_of_times):
                        _log.warning("%s has no stamp later than the last; such frames go by their recording", name)
                        self._warned_of_times = True
                elapsed_ns += step_ns
            last_stamp_ns, last_logged_ns = stamp, stored.logged_ns
            stamp_s = stamp / 10**9 if stamp and not fps else None
            yield SourceFrame(name, index / fps if fps else elapsed_ns / 10**9, image, problem, stamp_s)


def _reported(frame: SourceFrame) -> SourceFrame:
    if frame.problem:
        _log.warning("%s", frame.problem)
    return frame
