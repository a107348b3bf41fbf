"""MCAP files and ROS 1 bags, whole or not.

Both are a row of records, some of which are chunks of further records. Opening one steps over that row, and unpacks
only the chunks that no index describes. So one that has lost its end is read like any other.
"""

import io
import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import BinaryIO

from berthsight.datasets.bags.records import LARGEST_MESSAGE_BYTES, Channel, Stored, in_order, too_large, unpacked
from berthsight.datasets.text import MEGABYTE

ROS1_MAGIC, MCAP_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n"
_ROS1_MESSAGE, _ROS1_HEADER, _ROS1_INDEX, _ROS1_CHUNK, _ROS1_SUMMARY, _ROS1_CONNECTION = range(2, 8)
_MCAP_FOOTER, _MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_INDEX = range(2, 8)
# Beyond any record that is not a message. A damaged length must not be taken for an amount of memory to set aside.
_LARGEST_FIELD_BYTES = 16 * MEGABYTE
# What a cut or damaged record raises, after which the next cannot be found.
_ENDINGS = EOFError, LookupError, UnicodeError, OverflowError, OSError, struct.error

_Message = tuple[int, int, bytes]
"""Its recording time, its channel's number and its bytes."""


@dataclass(slots=True)
class _Chunk:
    offset: int
    length: int
    compression: str = ""
    size: int = 0
    """Unpacked, where that is stated."""
    checksum: int = 0
    start_ns: int = 1 << 63
    keys: set[int] = field(default_factory=set)
    """The channels that it has messages of."""

    def note(self, key: int, logged_ns: int) -> None:
        self.keys.add(key)
        self.start_ns = min(self.start_ns, logged_ns)


class _ChunkedFile:
    def __init__(self, path: Path, name: Path) -> None:
        self._path, self._name, self._end = path, name, path.stat().st_size
        self._chunks: list[_Chunk] = []
        self._channels: dict[int, Channel] = {}
        self.whole = False
        with suppress(*_ENDINGS), path.open("rb") as file:
            self._scan(file)
        for chunk in self._chunks:
            # The last chunk of a cut file may have only some of its indexes.
            if not chunk.keys or chunk.keys - self._channels.keys() or (not self.whole and chunk is self._chunks[-1]):
                for logged_ns, key, _ in self._read(chunk):
                    chunk.note(key, logged_ns)
        used = {key for chunk in self._chunks for key in chunk.keys}
        self.channels = [channel for key, channel in self._channels.items() if key in used]

    def messages(self, topics: Collection[str]) -> Iterator[Stored]:
        keys = {key for key, channel in self._channels.items() if channel.topic in topics}

        def of_chunk(chunk: _Chunk) -> Iterator[Stored]:
            wanted = sorted((each for each in self._read(chunk) if each[1] in keys), key=lambda each: each[0])
            for logged_ns, key, data in wanted:
                yield Stored(self._channels[key].topic, self._channels[key].kind, logged_ns, data)

        return in_order((chunk.start_ns, partial(of_chunk, chunk)) for chunk in self._chunks if chunk.keys & keys)

    def _read(self, chunk: _Chunk) -> Iterator[_Message]:
        length = min(chunk.length, self._end - chunk.offset)
        if max(length, chunk.size if chunk.compression else 0) > LARGEST_MESSAGE_BYTES:
            raise too_large(self._name)
        try:
            with self._path.open("rb") as file:
                file.seek(chunk.offset)
                content = file.read(length)
            if chunk.compression:
                content = unpacked(chunk.compression, content, self._name)
            self.whole &= len(content) >= chunk.size
            # A cut chunk's first messages are sound. Of one that is all there and wrong, none is known to be.
            if chunk.checksum and length == chunk.length and zlib.crc32(content) != chunk.checksum:
                raise EOFError
            records = io.BytesIO(content)
            while records.tell() < len(content):
                if message := self._record(records):
                    yield message
        except _ENDINGS:
            self.whole = False

    def _scan(self, file: BinaryIO) -> None:
        """Lists the chunks, takes in their indexes and the channels, and says whether the file is whole."""
        raise NotImplementedError

    def _record(self, file: BinaryIO) -> _Message | None:
        """Reads one of a chunk's records, which is a message or defines a channel."""
        raise NotImplementedError


class McapFile(_ChunkedFile):
    def _scan(self, file: BinaryIO) -> None:
        self._schemas: dict[int, tuple[str, str]] = {}
        start, loose = len(MCAP_MAGIC), None
        while True:
            file.seek(start)
            opcode, length = _numbers(file, "<BQ")
            if opcode == _MCAP_CHUNK:
                _, _, size, checksum = _numbers(file, "<QQQI")
                compression, (packed,) = _sized(file).decode(), _numbers(file, "<Q")
                self._chunks.append(_Chunk(file.tell(), packed, compression, size, checksum))
            elif opcode == _MCAP_INDEX and self._chunks:
                (key,) = _numbers(file, "<H")
                if times := [logged_ns for logged_ns, _ in struct.iter_unpack("<QQ", _sized(file))]:
                    self._chunks[-1].note(key, min(times))
            elif opcode == _MCAP_MESSAGE:
                # Messages outside any chunk are read as chunks of their own.
                if not (loose and loose.offset + loose.length == start and loose.length < MEGABYTE):
                    self._chunks.append(loose := _Chunk(start, 0))
                key, _, logged_ns = _numbers(file, "<HIQ")
                loose.note(key, logged_ns)
                loose.length += 9 + length
            elif opcode in (_MCAP_SCHEMA, _MCAP_CHANNEL):
                self._define(opcode, file)
            elif opcode in (0, _MCAP_FOOTER):
                self.whole = opcode == _MCAP_FOOTER
                return
            start += 9 + length

    def _record(self, file: BinaryIO) -> _Message | None:
        opcode, length = _numbers(file, "<BQ")
        if opcode == _MCAP_MESSAGE:
            key, _, logged_ns, _ = _numbers(file, "<HIQQ")
            return logged_ns, key, _exactly(file, length - 22)
        if not opcode:
            raise EOFError
        self._define(opcode, io.BytesIO(_exactly(file, length)))
        return None

    def _define(self, opcode: int, file: BinaryIO) -> None:
        if opcode == _MCAP_SCHEMA:
            (key,), name, language, text = _numbers(file, "<H"), _sized(file).decode(), _sized(file), _sized(file)
            self._schemas[key] = _kind(name), text.decode(errors="replace") if language.endswith(b"msg") else ""
        elif opcode == _MCAP_CHANNEL:
            (key, schema), topic, encoding = _numbers(file, "<HH"), _sized(file).decode(), _sized(file)
            if schema in self._schemas or not schema:
                kind, definition = self._schemas.get(schema, ("", ""))
                self._channels[key] = Channel(topic, kind, encoding == b"ros1", definition)


class Ros1File(_ChunkedFile):
    def _scan(self, file: BinaryIO) -> None:
        start, summaries_owed = len(ROS1_MAGIC), -1
        while start < self._end:
            file.seek(start)
            header, (length,) = _fields(_sized(file)), _numbers(file, "<I")
            opcode, body = header[b"op"][0], file.tell()
            if opcode == _ROS1_CHUNK:
                # One that was never closed states no length.
                length, compression = length or self._end - body, header[b"compression"].decode()
                self._chunks.append(_Chunk(body, length, compression.replace("none", ""), _whole(header[b"size"])))
            elif opcode == _ROS1_INDEX and length:
                seconds, nanoseconds, _ = min(struct.iter_unpack("<III", _field(file, length)))
                self._chunks[-1].note(_whole(header[b"conn"]), seconds * 10**9 + nanoseconds)
            elif opcode == _ROS1_CONNECTION:
                self._define(header, _field(file, length))
            elif opcode == _ROS1_HEADER and _whole(header[b"index_pos"]):
                summaries_owed = _whole(header[b"chunk_count"])
            summaries_owed -= opcode == _ROS1_SUMMARY
            start = body + length
        self.whole = summaries_owed == 0

    def _record(self, file: BinaryIO) -> _Message | None:
        header, data = _fields(_sized(file)), _exactly(file, *_numbers(file, "<I"))
        if header[b"op"][0] == _ROS1_MESSAGE:
            seconds, nanoseconds = struct.unpack("<II", header[b"time"])
            return seconds * 10**9 + nanoseconds, _whole(header[b"conn"]), data
        if header[b"op"][0] == _ROS1_CONNECTION:
            self._define(header, data)
        return None

    def _define(self, header: dict[bytes, bytes], data: bytes) -> None:
        about = _fields(data)
        kind, definition = _kind(about[b"type"].decode()), about[b"message_definition"].decode(errors="replace")
        self._channels[_whole(header[b"conn"])] = Channel(header[b"topic"].decode(), kind, True, definition)


def _kind(name: str) -> str:
    return name.replace("/", "/msg/") if name.count("/") == 1 else name


def _exactly(file: BinaryIO, count: int) -> bytes:
    if count < 0 or len(content := file.read(count)) < count:
        raise EOFError
    return content


def _field(file: BinaryIO, count: int) -> bytes:
    if count > _LARGEST_FIELD_BYTES:
        raise EOFError
    return _exactly(file, count)


def _numbers(file: BinaryIO, layout: str) -> tuple[int, ...]:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _whole(content: bytes) -> int:
    return int.from_bytes(content, "little")


def _sized(file: BinaryIO) -> bytes:
    return _field(file, *_numbers(file, "<I"))


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, stream = {}, io.BytesIO(header)
    while stream.tell() < len(header):
        name, _, value = _sized(stream).partition(b"=")
        fields[name] = value
    return fields
