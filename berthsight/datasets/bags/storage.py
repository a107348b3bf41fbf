"""A bag's topics and messages, whatever holds them, and whether or not it is whole."""

import logging
from collections.abc import Collection, Generator, Iterator
from functools import cache
from pathlib import Path
from typing import Any

from berthsight.datasets.bags.salvage import Stored, has_journal, salvaged
from berthsight.datasets.images import natural_order
from berthsight.errors import InputError

_ROS1_SUFFIXES, _ROS2_SUFFIXES = (".bag", ".bag.active"), (".mcap", ".db3")
_METADATA = "metadata.yaml"

_log = logging.getLogger(__name__)


def is_bag(path: Path) -> bool:
    """Whether it is a ROS 1 bag, a ROS 2 bag's folder, or one of that folder's files."""
    if not path.is_dir():
        return path.name.lower().endswith(_ROS1_SUFFIXES + _ROS2_SUFFIXES) or (
            path.name == _METADATA and is_bag(path.parent)
        )
    # A folder that merely has a bag among its images is a folder of images.
    others = (file for file in _entries(path) if not file.name.startswith((".", "metadata.", "camera")))
    return bool(_ros2_files(path)) and (
        (path / _METADATA).is_file()
        or all({*file.suffixes} & {*_ROS2_SUFFIXES, ".db3-wal", ".db3-shm"} for file in others)
    )


def _entries(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except OSError:
        return []


def _ros2_files(folder: Path) -> list[Path]:
    files = (file for file in _entries(folder) if file.name.removesuffix(".zstd").endswith(_ROS2_SUFFIXES))
    return sorted(files, key=lambda file: natural_order(file.name))


class Storage:
    """It keeps no file open between calls."""

    def __init__(self, path: Path) -> None:
        try:
            import rosbags  # noqa: F401
        except ImportError as error:
            raise InputError(f"{path} is a ROS bag. In Berthsight's folder, run: pip install '.[bags]'") from error
        if not path.exists():
            raise InputError(f"{path} does not exist")
        self.path = path.parent if path.name == _METADATA else path
        self.files = _ros2_files(self.path) if self.path.is_dir() else [self.path]
        self._ros1 = self.path.is_file() and self.path.name.lower().endswith(_ROS1_SUFFIXES)
        self._salvaging, self._warned = False, False
        self.topics: dict[str, str] = {}
        """The type of each topic that has a message."""
        try:
            if any(map(has_journal, self.files)):
                raise EOFError("its journal was never merged")
            with self._reader() as reader:
                counted = any(each.msgcount for each in reader.connections)
                self.topics = {each.topic: each.msgtype for each in reader.connections if each.msgcount or not counted}
        except Exception as error:  # rosbags, SQLite and the decompressors share no class of error.
            self._salvaging = True
            self.topics = {stored.topic: stored.kind for file in self.files for stored in salvaged(file)}
            if not self.topics:
                raise InputError(f"{path} is not a ROS bag that can be read: {error}") from error
            if all(kind.startswith("berthsight.") for kind in self.topics.values()):
                raise InputError(f"{path} is a recording, not a ROS bag; run it with `berthsight replay`") from error
            _log.warning("%s is cut short or was never closed; reading what it holds", self.path)

    def messages(self, topics: Collection[str]) -> Generator[Stored]:
        if self._salvaging:
            yield from (stored for file in self.files for stored in salvaged(file) if stored.topic in topics)
            return
        try:
            yield from self._indexed(topics)
        except Exception as error:
            if not self._warned:
                _log.warning("%s is cut short or damaged, and was read as far as it goes: %s", self.path, error)
            self._warned = True

    def decoded(self, stored: Stored) -> Any:
        types = _types(self._ros1)
        try:
            return (types.deserialize_ros1 if self._ros1 else types.deserialize_cdr)(stored.data, stored.kind)
        except Exception as error:
            raise InputError(f"a message on {stored.topic} in {self.path} is damaged") from error

    def _indexed(self, topics: Collection[str]) -> Iterator[Stored]:
        with self._reader() as reader:
            for connection, logged_ns, data in reader.messages([c for c in reader.connections if c.topic in topics]):
                yield Stored(connection.topic, connection.msgtype, logged_ns, data)

    def _reader(self) -> Any:
        from rosbags import rosbag1, rosbag2

        return rosbag1.Reader(self.path) if self._ros1 else rosbag2.Reader(self.path)


@cache
def _types(ros1: bool) -> Any:
    """The camera's messages are the same in every distribution, so a bag need not define them."""
    from rosbags.typesys import Stores, get_typestore

    return get_typestore(Stores.ROS1_NOETIC if ros1 else Stores.ROS2_HUMBLE)
