"""A bag's topics and messages, whatever holds them, and whether or not it is whole."""

import logging
import re
import tempfile
from collections.abc import Callable, Collection, Generator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import zstandard

from berthsight.datasets.bags.chunked_files import MCAP_MAGIC, ROS1_MAGIC, McapFile, Ros1File
from berthsight.datasets.bags.records import LARGEST_MESSAGE_BYTES, ZSTD_MAGIC, BagFile, Stored, unpacked
from berthsight.datasets.bags.sqlite_file import SQLITE_MAGIC, SqliteFile
from berthsight.datasets.bags.stamps import Times, chosen_times
from berthsight.datasets.images import natural_order
from berthsight.datasets.ros_messages import stamp_ns
from berthsight.datasets.text import MEGABYTE, read_text
from berthsight.errors import InputError

_BAG_FILE = re.compile(r"(.+\.(?:bag|mcap|db3))(\.active|\.zstd?)?", re.IGNORECASE)
_METADATA = "metadata.yaml"
_FORMATS: dict[bytes, Callable[[Path, Path], BagFile]] = {
    ROS1_MAGIC: Ros1File,
    MCAP_MAGIC: McapFile,
    SQLITE_MAGIC: SqliteFile,
}
# A compressed file may unpack to one largest message and this many times its size. Noiseless frames come to 200.
_MOST_PACKING = 1000
# ROS 2 bags from before Iron do not define their types, and these are in no distribution.
_DEFINITIONS = {
    "foxglove_msgs/msg/CompressedVideo": (
        "builtin_interfaces/Time timestamp\nstring frame_id\nuint8[] data\nstring format"
    ),
    "ffmpeg_image_transport_msgs/msg/FFMPEGPacket": (
        "std_msgs/Header header\nint32 width\nint32 height\nstring encoding\nuint64 pts\nuint8 flags\n"
        "bool is_bigendian\nuint8[] data"
    ),
}

_log = logging.getLogger(__name__)


def is_bag(path: Path) -> bool:
    """Whether it is a ROS 1 bag or a folder of its parts, a ROS 2 bag's folder, or one of that folder's files."""
    if not path.is_dir():
        return bool(_BAG_FILE.fullmatch(path.name)) or (path.name == _METADATA and is_bag(path.parent))
    # A folder that merely has a bag among its images is a folder of images.
    others = (file for file in _entries(path) if not file.name.startswith((".", "metadata.", "camera")))
    return bool(_bag_files(path)) and (
        (path / _METADATA).is_file() or all(_BAG_FILE.match(file.name) for file in others)
    )


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _bag_files(folder: Path) -> list[Path]:
    """Of a part that was being compressed, the original, which is whole. `rosbag` keeps old copies as `.orig`."""
    parts: dict[str, Path] = {}
    for file in sorted(_entries(folder)):
        if (name := _BAG_FILE.fullmatch(file.name)) and file.name[0] != "." and ".orig." not in file.name:
            parts.setdefault(name[1], file)
    return [parts[name] for name in sorted(parts, key=natural_order)]


class Storage:
    """It keeps no file open between calls. Only the storage files say what a bag holds: its metadata may be stale."""

    def __init__(self, path: Path) -> None:
        try:
            import rosbags  # noqa: F401
        except ImportError as error:
            raise InputError(f"{path} is a ROS bag. Run: pip install 'berthsight[bags]'") from error
        if not path.exists():
            raise InputError(f"{path} does not exist")
        self.path = path.parent if path.name == _METADATA else path
        self.files = _bag_files(self.path) if self.path.is_dir() else [self.path]
        self._parts = [part for file in self.files if (part := self._opened(file, file))]
        self._channels = {channel.topic: channel for part in self._parts for channel in part.channels}
        self.topics = {topic: channel.kind for topic, channel in self._channels.items()}
        """The type of each topic that has a message."""
        self._stores: dict[str, Any] = {}
        self._times: dict[tuple[str, bool], Times] = {}
        self._warned = False
        if not self.topics and not (self._parts and all(part.whole for part in self._parts)):
            raise InputError(f"{path} is not a ROS bag that can be read: it has no whole message")
        if self.topics and all(kind.startswith("berthsight.") for kind in self.topics.values()):
            raise InputError(f"{path} is a recording, not a ROS bag; run it with `berthsight replay`")
        self._warn_of_damage()
        if missing := self._missing_files():
            _log.warning("%s lacks %s, which its %s lists; reading the rest", self.path, ", ".join(missing), _METADATA)

    def messages(self, topics: Collection[str]) -> Generator[Stored]:
        """File by file, and in each in the order of their recording times."""
        for stored in (stored for part in self._parts for stored in part.messages(topics)):
            # ROS 2 may compress each message. One that it has not begins with its encoding, never with these bytes.
            if stored.data[:4] == ZSTD_MAGIC and not self._channels[stored.topic].ros1:
                stored = stored._replace(data=unpacked("zstd", stored.data, self.path))
            yield stored
        self._warn_of_damage()

    def decoded(self, stored: Stored) -> Any:
        types, ros1 = self._types(stored.topic), self._channels[stored.topic].ros1
        try:
            return (types.deserialize_ros1 if ros1 else types.deserialize_cdr)(memoryview(stored.data), stored.kind)
        except Exception as error:  # rosbags has no one class of error.
            raise InputError(f"a message on {stored.topic} in {self.path} is damaged") from error

    def times(self, topic: str, reordered: bool = False) -> Times:
        """The time of each of a topic's messages: its stamp, unless the recording shows that those cannot be right.

        `reordered` is for video that is sent out of order. Its stamps are judged in the order of their values.
        """
        if (topic, reordered) not in self._times:
            stamps, logged = [], []
            for stored in self.messages([topic]):
                logged.append(stored.logged_ns)
                try:
                    stamps.append(stamp_ns(self.decoded(stored)))
                except (InputError, AttributeError):
                    stamps.append(0)
            order = sorted(range(len(stamps)), key=stamps.__getitem__ if reordered else int)
            times = chosen_times([stamps[index] for index in order], logged)
            if times.ns:
                times = replace(times, ns=[time_ns for _, time_ns in sorted(zip(order, times.ns, strict=True))])
            self._times[topic, reordered] = times
        return self._times[topic, reordered]

    def timed(self, topic: str) -> Generator[tuple[int, Stored]]:
        """A topic's messages, each with its time in nanoseconds. Warns if those are not simply the stamps."""
        yield from zip(self.times(topic).told(f"{topic} in {self.path}"), self.messages([topic]), strict=False)

    def _opened(self, file: Path, name: Path) -> BagFile | None:
        try:
            with file.open("rb") as opened:
                start = opened.read(len(SQLITE_MAGIC))
            if start.startswith(ZSTD_MAGIC) and file is name:
                return self._opened(self._unpacked(file), name)
            return next((kind(file, name) for magic, kind in _FORMATS.items() if start.startswith(magic)), None)
        except OSError as error:
            raise InputError(f"cannot read {name}: {error.strerror or error}") from error

    @cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        return tempfile.TemporaryDirectory(prefix="berthsight-bag-")

    def _unpacked(self, file: Path) -> Path:
        """As much of a compressed file as is there, in a folder that goes when this does."""
        copy, limit = Path(self._scratch.name, file.name), LARGEST_MESSAGE_BYTES + _MOST_PACKING * file.stat().st_size
        with file.open("rb") as packed, copy.open("wb") as out, suppress(zstandard.ZstdError):
            reader = zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True)
            while piece := reader.read(1 << 17):
                if out.tell() > limit:
                    raise InputError(
                        f"{file} unpacks to more than {LARGEST_MESSAGE_BYTES // MEGABYTE} MB and {_MOST_PACKING} "
                        "times its size, the limit; if it is sound, unpack it with `zstd -d`"
                    )
                out.write(piece)
        return copy

    def _warn_of_damage(self) -> None:
        if not self._warned and sum(part.whole for part in self._parts) < len(self.files):
            _log.warning("%s is cut short, damaged or was never closed; reading what it holds", self.path)
            self._warned = True

    def _missing_files(self) -> list[str]:
        import yaml

        with suppress(InputError, yaml.YAMLError, LookupError, TypeError, RecursionError):
            about = yaml.load(read_text(self.path / _METADATA, MEGABYTE), yaml.BaseLoader)
            listed = [Path(name).name for name in about["rosbag2_bagfile_information"]["relative_file_paths"]]
            here = {file.name.removesuffix(".zstd") for file in self.files}
            return [name for name in listed if name.removesuffix(".zstd") not in here]
        return []

    def _types(self, topic: str) -> Any:
        """ROS's own types are the same in every distribution. Any other is as the bag defines it."""
        if topic not in self._stores:
            from rosbags.typesys import get_types_from_msg

            _, kind, ros1, definition = self._channels[topic]
            types = _usual_types(ros1)
            if kind not in types.types:
                types = _usual_types.__wrapped__(ros1)
                try:
                    own = get_types_from_msg(definition or _DEFINITIONS[kind], kind)
                    types.register({name: fields for name, fields in own.items() if name not in types.types})
                except Exception as error:
                    raise InputError(f"{self.path} does not define {kind}, the type of {topic}") from error
            self._stores[topic] = types
        return self._stores[topic]


@cache
def _usual_types(ros1: bool) -> Any:
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
