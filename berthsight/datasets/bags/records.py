"""What every kind of bag file gives, and unpacking within a limit."""

import bz2
import heapq
import io
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import lz4.frame
import zstandard

from berthsight.datasets.text import MEGABYTE
from berthsight.errors import InputError
from berthsight.vision.images import MOST_IMAGE_PIXELS

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# Of a message or a chunk, unpacked. The largest image fits, in 8-bit colour.
LARGEST_MESSAGE_BYTES = 300 * MEGABYTE
_PIECE_BYTES = 1 << 17
# What the decompressors raise at damage.
_DAMAGE = EOFError, KeyError, RuntimeError, OSError, zstandard.ZstdError


class Stored(NamedTuple):
    topic: str
    kind: str
    """As ROS 2 names it: `sensor_msgs/msg/Image`."""
    logged_ns: int
    data: bytes


class Channel(NamedTuple):
    topic: str
    kind: str
    ros1: bool
    definition: str
    """The text of its type, if the bag has that."""


class BagFile(Protocol):
    channels: list[Channel]
    """Those that have a message."""
    whole: bool
    """False from when any of it is found to be missing."""

    def messages(self, topics: Collection[str]) -> Iterator[Stored]:
        """In the order of their recording times."""


def too_large(path: Path) -> InputError:
    return InputError(
        f"{path} holds a message or a chunk of more than {LARGEST_MESSAGE_BYTES // MEGABYTE} MB, the limit; "
        f"an image may have {MOST_IMAGE_PIXELS // 10**6} megapixels"
    )


def unpacked(compression: str, content: bytes, path: Path) -> bytes:
    """As much as can be decompressed of what may be cut or damaged."""
    whole = io.BytesIO()  # It hands over its bytes with no copy, which joining pieces would make.
    with suppress(*_DAMAGE):
        for piece in _pieces(compression, content):
            if whole.tell() + len(piece) > LARGEST_MESSAGE_BYTES:
                raise too_large(path)
            whole.write(piece)
    return whole.getvalue()


def _pieces(compression: str, content: bytes) -> Iterator[bytes]:
    if compression == "zstd":
        reader = zstandard.ZstdDecompressor().stream_reader(content, read_across_frames=True)
        yield from iter(lambda: reader.read(_PIECE_BYTES), b"")
        return
    unpacker = {"lz4": lz4.frame.LZ4FrameDecompressor, "bz2": bz2.BZ2Decompressor}[compression]()
    # LZ4's unpacker copies all that it has yet to read at each call, so its pieces are large.
    while not unpacker.eof and (piece := unpacker.decompress(content, 64 * _PIECE_BYTES)):
        content = b""
        yield piece


def in_order(parts: Iterable[tuple[int, Callable[[], Iterator[Stored]]]]) -> Iterator[Stored]:
    """Merges parts that are each in order. Each comes with its first time, and is not opened until then."""
    waiting = sorted(parts, key=lambda part: part[0])[::-1]
    heads: list[tuple[int, int, Stored, Iterator[Stored]]] = []
    ranks = itertools.count()

    def advance(rank: int, rest: Iterator[Stored]) -> None:
        if (stored := next(rest, None)) is not None:
            heapq.heappush(heads, (stored.logged_ns, rank, stored, rest))

    while waiting or heads:
        if waiting and (not heads or waiting[-1][0] < heads[0][0]):
            advance(next(ranks), waiting.pop()[1]())
        else:
            _, rank, stored, rest = heapq.heappop(heads)
            yield stored
            advance(rank, rest)
