"""Where each sensor's readings are kept: in a folder, a video, or a topic of the frames' bag."""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from berthsight.datasets.bags.bag import Bag
from berthsight.datasets.bags.camera_topics import image_topics, own_info
from berthsight.datasets.bags.records import Stored
from berthsight.datasets.bags.storage import Storage, is_bag
from berthsight.datasets.camera_files import check_pixel_aspect
from berthsight.datasets.folder_times import stated_times
from berthsight.datasets.frames import SourceFrame, open_frames
from berthsight.datasets.images import frame_order
from berthsight.datasets.readings.reading_files import SUFFIXES, checked_reading, read_reading
from berthsight.datasets.readings.reading_messages import MESSAGE_TYPES, reading_of
from berthsight.datasets.ros_messages import Calibration, base_topic, says_rectified
from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.vision.narrowing import Narrowing

Read = Callable[[], Reading | None]
"""Reads one reading, or raises `InputError`."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Named:
    """Readings that go with the frames of the same stem."""

    folder: Path
    by_stem: dict[str, Read]


@dataclass(frozen=True, eq=False)
class Timed:
    """Readings at times of their own, in order."""

    source: str
    readings: Iterator[tuple[float, Read]]
    last_stamp_s: float | None
    """None if the times count from the first frame, and are not on the clock of its stamps."""


def stem_key(stem: str) -> str:
    return stem.lstrip("0") if stem.isdecimal() else stem.casefold()


def require_known(sensors: Sequence[Sensor], names: Collection[str]) -> None:
    known = [sensor.name for sensor in sensors]
    if unknown := [name for name in names if name not in known]:
        have = f"they have {', '.join(map(repr, known))}" if known else "describe it as a [[sensor]] in --settings FILE"
        raise InputError(f"--sensor names {unknown[0]!r}, and the settings have no such sensor; {have}")


def own_topic(path: Path, topic: str | None, places: Mapping[str, str]) -> str | None:
    """That of the frames: the one that is named, or else a bag's only topic of images that is no other sensor's."""
    if topic is not None or not places or not (path.exists() and is_bag(path)):
        return topic
    taken = {_bare(place) for place in places.values()}
    left = [name for name in image_topics(Storage(path)) if _bare(name) not in taken]
    return left[0] if len(left) == 1 else None


def _bare(topic: str) -> str:
    return base_topic(topic).lstrip("/")


@dataclass(frozen=True, eq=False)
class SensorSources:
    places: Mapping[str, str] = field(default_factory=dict)
    """By the sensors' names."""
    bag: Bag | None = None
    """The frames' own."""

    def lens_of(self, sensor: str, rectified: bool | None, mask: Mask | None) -> Camera:
        """From the first `camera_info` beside the sensor's topic."""
        topic = self._topic(self.places.get(sensor, ""))
        if not (self.bag and topic):
            raise InputError('it needs calibration = "FILE", unless --sensor gives it a topic that has a camera_info')
        info, first = own_info(self.bag.storage, topic, 'it needs calibration = "FILE"')
        rectified = True if rectified is None and says_rectified(_bare(topic)) else rectified
        return Calibration.of(first).camera(rectified, f"{info} in {self.bag.path}").masked(mask)

    def files(self) -> list[Path]:
        """All that may be read, but for the bag."""
        paths = [Path(place) for place in self.places.values() if not self._topic(place)]
        return [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]

    def opened(self, sensor: Sensor, frame_stems: Collection[str], fps: float | None) -> Named | Timed:
        """`frame_stems` are the `stem_key` of each frame, where those are known beforehand."""
        place, which = self.places[sensor.name], f"the {sensor.kind} sensor {sensor.name!r}"
        if self.bag and (topic := self._topic(place)):
            return _topic_readings(sensor, self.bag, topic)
        if (path := Path(place)).is_dir():
            return _folder_readings(sensor, path, frame_stems)
        if not path.exists():
            topics = f"; the bag's topics are {', '.join(self.bag.storage.topics)}" if self.bag else ""
            raise InputError(f"{place}, which is given for {which}, does not exist{topics}")
        if sensor.kind is not SensorKind.CAMERA or path.suffix.lower() in SUFFIXES[sensor.kind]:
            raise InputError(f"{place} is one file; give {which} a folder, with a file for each reading")
        video = open_frames(path, fps)
        if sensor.camera:
            check_pixel_aspect(sensor.camera, video.pixel_aspect, f"the calibration of {which}")
        if fps and abs((stated := open_frames(path, need_times=False).fps) / fps - 1) > 0.01:
            _log.warning("%s runs at %.4g frames a second, and is read at %.4g, as the frames are", path, stated, fps)
        return Timed(place, ((frame.time_s, partial(_picture, sensor, frame)) for frame in video), None)

    def _topic(self, place: str) -> str | None:
        topics = self.bag.storage.topics if self.bag and place else {}
        exact = [name for name in topics if name.lstrip("/") == place.lstrip("/")]
        return next(iter(exact or [name for name in topics if _bare(name) == place.lstrip("/")]), None)


def _picture(sensor: Sensor, frame: SourceFrame) -> Reading | None:
    if frame.image is None:
        raise InputError(f"{frame.name} of the camera {sensor.name!r} cannot be used")
    return checked_reading(sensor, frame.image, frame.name)


def _topic_readings(sensor: Sensor, bag: Bag, topic: str) -> Timed:
    storage, source, narrowing = bag.storage, f"{topic} in {bag.path}", Narrowing()
    if sensor.kind is SensorKind.CAMERA:
        frames = Bag(bag.path, topic, storage).frames()
        readings = ((frame.stamp_s or 0.0, partial(_picture, sensor, frame)) for frame in frames)
    elif (kind := storage.topics[topic].rpartition("/")[2]) not in MESSAGE_TYPES[sensor.kind]:
        wanted = " or ".join(MESSAGE_TYPES[sensor.kind])
        raise InputError(f"{source} holds {kind}, and the {sensor.kind} sensor {sensor.name!r} needs {wanted}")
    else:

        def read(stored: Stored) -> Reading | None:
            return reading_of(sensor, storage.decoded(stored), narrowing, source)

        readings = ((time_ns / 10**9, partial(read, stored)) for time_ns, stored in storage.timed(topic))
    return Timed(source, readings, max(storage.times(topic).ns or [0]) / 10**9)


def _folder_readings(sensor: Sensor, folder: Path, frame_stems: Collection[str]) -> Named | Timed:
    suffixes, narrowing = SUFFIXES[sensor.kind], Narrowing()
    try:
        names = [name for name in os.listdir(folder) if os.path.splitext(name)[1].lower() in suffixes]
    except OSError as error:
        raise InputError(f"cannot read the folder {folder}: {error.strerror or error}") from error
    paths: dict[str, Path] = {}
    for path in (folder / name for name in sorted(names, key=frame_order(names)) if not name.startswith(".")):
        if (other := paths.setdefault(stem_key(path.stem), path)) != path:
            raise InputError(f"{folder} has both {other.name} and {path.name}; keep one reading for each frame")
    if not paths:
        raise InputError(f"{folder} holds no readings of a {sensor.kind} sensor ({', '.join(sorted(suffixes))})")
    named_alike = frame_stems and (paths.keys() <= set(frame_stems) or paths.keys() >= set(frame_stems))
    if named_alike or not (times := stated_times(list(paths.values()))):
        return Named(folder, {stem: partial(read_reading, sensor, path, narrowing) for stem, path in paths.items()})
    readings = ((time_ns / 10**9, partial(read_reading, sensor, path, narrowing)) for path, time_ns in times.items())
    return Timed(str(folder), readings, max(times.values()) / 10**9)
