"""Reading a recording, whole or cut short."""

import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from google.protobuf.message import Message
from mcap import records
from mcap.exceptions import EndOfFile
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap.writer import MCAP0_MAGIC

from berthsight.errors import InputError
from berthsight.service.recording.recorder import FORMAT_VERSION, METADATA, TOPICS
from berthsight.service.wire.limits import MOST_MESSAGE_BYTES


class _BoundedFile(io.BufferedReader):
    """A damaged length must not be taken for an amount of memory to set aside."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= os.fstat(self.fileno()).st_size - self.tell():
            raise EndOfFile
        return super().read(size)


class Recording:
    """Iterating gives each attached model and each message of recording.proto, in the order written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.version = FORMAT_VERSION
        """Of the format. It is read with the first record."""
        try:
            with path.open("rb") as file:
                if file.read(len(MCAP0_MAGIC)) != MCAP0_MAGIC:
                    raise InputError(f"{path} is not a recording: it does not begin as an MCAP file does")
                self.cut_short = file.seek(-len(MCAP0_MAGIC), os.SEEK_END) == 0 or file.read() != MCAP0_MAGIC
                """Whether the file lacks its ending, as it does after a kill or on a full disk."""
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror or error}") from error

    def __iter__(self) -> Iterator[records.Attachment | Message]:
        version, count = None, 0
        kinds: dict[int, Any] = {}
        try:
            for record in self._records():
                if isinstance(record, records.Metadata) and record.name == METADATA:
                    version = self.version = int(record.metadata["format_version"])
                    if version > FORMAT_VERSION:
                        raise InputError(
                            f"{self.path} is in recording format {version}, and this Berthsight reads up to "
                            f"{FORMAT_VERSION}; upgrade it"
                        )
                elif isinstance(record, records.Channel):
                    kinds.setdefault(record.id, TOPICS.get(record.topic))
                elif isinstance(record, records.Attachment):
                    yield record
                elif isinstance(record, records.Message):
                    count += 1
                    if kind := kinds[record.channel_id]:
                        yield kind.FromString(record.data)
                elif isinstance(record, records.Statistics) and record.message_count != count:
                    raise ValueError(f"it should hold {record.message_count} messages")
        except InputError:
            raise
        except Exception as error:  # The readers of MCAP, LZ4 and protobuf share no class of error.
            if not (self.cut_short and isinstance(error, EndOfFile)):
                cause = str(error)[:200] or "a record runs past the end"
                raise InputError(f"{self.path} is damaged after {count} messages: {cause}") from error
        if version is None:
            raise InputError(f"{self.path} is an MCAP file, but holds no recording from `berthsight serve --record`")

    def _records(self) -> Iterator[records.McapRecord]:
        with _BoundedFile(io.FileIO(self.path)) as file:
            for record in StreamReader(file, emit_chunks=True).records:
                if not isinstance(record, records.Chunk):
                    yield record
                elif record.uncompressed_size > 4 * MOST_MESSAGE_BYTES:
                    raise ValueError(f"a chunk claims {record.uncompressed_size} bytes")
                else:
                    yield from breakup_chunk(record, validate_crc=True)
