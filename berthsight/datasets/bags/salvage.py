"""The messages of a bag that has lost its index or its end, which `rosbags` will not open, read in order."""

import bz2
import io
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import lz4.frame
import zstandard

_ROS1_MAGIC, _MCAP_MAGIC, _ZSTD_MAGIC = b"#ROSBAG V2.0\n", b"\x89MCAP0\r\n", b"\x28\xb5\x2f\xfd"
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CONNECTION = b"\x02", b"\x05", b"\x07"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK, _MCAP_DATA_END = 3, 4, 5, 6, 15
# Beyond any record or chunk. A damaged length must not be taken for an amount of memory to set aside.
_MOST_BYTES = 1 << 30
# All that a cut or damaged file can raise, after which there is no more to be had from it.
_ENDINGS = EOFError, LookupError, ValueError, RuntimeError, OSError, struct.error, sqlite3.Error, zstandard.ZstdError


class Stored(NamedTuple):
    topic: str
    kind: str
    """As ROS 2 names it: `sensor_msgs/msg/Image`."""
    logged_ns: int
    data: bytes


def salvaged(path: Path) -> Iterator[Stored]:
    with suppress(*_ENDINGS), path.open("rb") as file:
        if file.read(len(_ROS1_MAGIC)) == _ROS1_MAGIC:
            yield from _ros1(file, {})
            return
        file.seek(0)
        for stored in _mcap(file, {}, {}) if file.read(len(_MCAP_MAGIC)) == _MCAP_MAGIC else _sqlite(path):
            # ROS 2 may compress each message. One that it has not begins with its encoding, never with these bytes.
            yield (
                stored._replace(data=_unpacked("zstd", stored.data).read())
                if stored.data[:4] == _ZSTD_MAGIC
                else stored
            )


def _exactly(file: BinaryIO, count: int) -> bytes:
    if count > _MOST_BYTES or len(content := file.read(count)) < count:
        raise EOFError
    return content


def _length(file: BinaryIO, size: int = 4) -> int:
    return int.from_bytes(_exactly(file, size), "little")


def _sized(file: BinaryIO) -> bytes:
    return _exactly(file, _length(file))


def _unpacked(compression: str, content: bytes) -> BinaryIO:
    """As much as can be decompressed of a chunk that may be cut."""
    if compression == "zstd":
        return io.BytesIO(zstandard.ZstdDecompressor().stream_reader(content).read(_MOST_BYTES))
    unpacker = {"lz4": lz4.frame.LZ4FrameDecompressor, "bz2": bz2.BZ2Decompressor}[compression]()
    return io.BytesIO(unpacker.decompress(content, _MOST_BYTES))


def _ros1_fields(header: bytes) -> dict[bytes, bytes]:
    fields, stream = {}, io.BytesIO(header)
    while stream.tell() < len(header):
        name, _, value = _sized(stream).partition(b"=")
        fields[name] = value
    return fields


def _ros1(file: BinaryIO, connections: dict[bytes, tuple[str, str]]) -> Iterator[Stored]:
    with suppress(EOFError):
        while True:
            header, length = _ros1_fields(_sized(file)), _length(file)
            if header[b"op"] == _ROS1_CHUNK:
                # A plain chunk's records simply follow. One that was never closed states no length.
                if (compression := header[b"compression"].decode()) != "none":
                    yield from _ros1(
                        _unpacked(compression, file.read(min(length or _MOST_BYTES, _MOST_BYTES))), connections
                    )
                continue
            data = _exactly(file, length)
            if header[b"op"] == _ROS1_CONNECTION:
                kind = _ros1_fields(data)[b"type"].decode().replace("/", "/msg/")
                connections[header[b"conn"]] = header[b"topic"].decode(), kind
            elif header[b"op"] == _ROS1_MESSAGE:
                seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                yield Stored(*connections[header[b"conn"]], seconds * 10**9 + nanoseconds, data)


def _mcap(file: BinaryIO, schemas: dict[int, str], channels: dict[int, tuple[str, str]]) -> Iterator[Stored]:
    with suppress(EOFError):
        while (opcode := _length(file, 1)) != _MCAP_DATA_END:
            length = _length(file, 8)
            if opcode == _MCAP_CHUNK:
                _exactly(file, 28)  # Its times, size and checksum.
                compression, length = _sized(file).decode(), _length(file, 8)
                if compression:
                    yield from _mcap(_unpacked(compression, file.read(min(length, _MOST_BYTES))), schemas, channels)
                continue
            record = io.BytesIO(_exactly(file, length))
            if opcode == _MCAP_SCHEMA:
                key = _length(record, 2)
                schemas[key] = _sized(record).decode()
            elif opcode == _MCAP_CHANNEL:
                key, schema = struct.unpack("<HH", record.read(4))
                channels[key] = _sized(record).decode(), schemas.get(schema, "")
            elif opcode == _MCAP_MESSAGE:
                key, _, logged_ns, _ = struct.unpack("<HIQQ", record.read(22))
                yield Stored(*channels[key], logged_ns, record.read())


def has_journal(path: Path) -> bool:
    """Whether an SQLite file's last messages are still beside it, as a recorder that was killed leaves them."""
    journal = path.with_name(f"{path.name}-wal")
    return journal.is_file() and journal.stat().st_size > 0


def _sqlite(path: Path) -> Iterator[Stored]:
    address = f"{path.resolve().as_uri()}?{'mode=ro' if has_journal(path) else 'immutable=1'}"
    with closing(sqlite3.connect(address, uri=True, check_same_thread=False)) as database:
        # Without this, a file that is shorter than its header says is refused whole.
        database.execute("PRAGMA writable_schema = ON")
        topics = {key: (name, kind) for key, name, kind in database.execute("SELECT id, name, type FROM topics")}
        query, last = "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? ORDER BY id LIMIT 1", -1
        while row := database.execute(query, (last,)).fetchone():
            last, topic, logged_ns, data = row
            yield Stored(*topics[topic], logged_ns, data)
