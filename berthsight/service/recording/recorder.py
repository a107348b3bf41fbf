"""Writing requests and answers as MCAP, on a thread of its own. A failure ends the recording and nothing else."""

import logging
import os
import queue
import threading
import time
import weakref
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.protobuf.message import Message
from mcap.writer import CompressionType, Writer

from berthsight.errors import InputError
from berthsight.service.library import ServedModel
from berthsight.service.logs import log
from berthsight.service.v1 import recording_pb2, service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.limits import MOST_MESSAGE_BYTES

FORMAT_VERSION = 3
METADATA = "berthsight"
TOPICS: dict[str, Any] = {
    "/open": recording_pb2.RecordedOpen,
    "/frame": recording_pb2.RecordedFrame,
    "/disconnect": recording_pb2.RecordedDisconnect,
    "/close": recording_pb2.RecordedClose,
    "/estimate": recording_pb2.RecordedEstimate,
}

# A kill loses what has not been flushed.
_FLUSH_EVERY_S = 0.25
_CHUNK_BYTES = 8 * 2**20
# A disk that is further behind than this will not catch up, and a recording with gaps would not replay.
_MOST_BACKLOG_BYTES = 2 * MOST_MESSAGE_BYTES


class _Entry(NamedTuple):
    time_ns: int
    kind: type[Message]
    content: bytes


class _Attachment(NamedTuple):
    name: str
    served: ServedModel


class Recorder:
    """`path` is a new file, or a folder in which to make one. With None, nothing is recorded."""

    def __init__(self, path: Path | None) -> None:
        self.active = path is not None
        self._thread: threading.Thread | None = None
        if path is None:
            return
        if path.is_dir():
            path /= f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{os.urandom(2).hex()}.mcap"
        try:
            file = path.open("xb")
        except FileExistsError:
            raise InputError(f"{path} exists; record to a new file, or to a folder") from None
        except OSError as error:
            raise InputError(f"cannot record to {path}: {error.strerror or error}") from error
        self.path = path
        self._queue: queue.SimpleQueue[_Entry | _Attachment | None] = queue.SimpleQueue()
        self._lock = threading.RLock()
        self._backlog_bytes = self._model_count = 0
        self._names: weakref.WeakKeyDictionary[ServedModel, str] = weakref.WeakKeyDictionary()
        self._thread = threading.Thread(target=self._write, args=(file,), name="berthsight-recorder", daemon=True)
        self._thread.start()
        log("recording_started", file=path)

    def add(self, record: Message) -> None:
        if not self.active:
            return
        content = record.SerializeToString()
        with self._lock:
            self._backlog_bytes += len(content)
            if self._backlog_bytes > _MOST_BACKLOG_BYTES:
                self._stop("the disk cannot keep up")
            if self.active:
                self._queue.put(_Entry(time.time_ns(), type(record), content))

    def add_open(self, track: int, served: ServedModel, request: service_pb2.Open) -> None:
        if self.active:
            record = recording_pb2.RecordedOpen(track=track, open=request, **self._about(served))
            record.open.ClearField("resume_token")
            self.add(record)

    def add_estimate(
        self, served: ServedModel, request: service_pb2.EstimateRequest, response: service_pb2.EstimateResponse
    ) -> None:
        if self.active:
            self.add(recording_pb2.RecordedEstimate(request=request, response=response, **self._about(served)))

    def close(self, timeout_s: float) -> None:
        """Write what is waiting, and the index."""
        if self._thread is not None:
            self.active = False
            self._queue.put(None)
            self._thread.join(timeout_s)

    def _about(self, served: ServedModel) -> dict[str, Any]:
        """A model is attached at its first use, so that the recording replays whatever becomes of the model's file."""
        with self._lock:
            if served not in self._names:
                self._model_count += 1
                self._names[served] = f"{self._model_count}.model"
                self._queue.put(_Attachment(self._names[served], served))
            return {"model": self._names[served], "target": conversion.encode(service_pb2.TargetInfo, served.info)}

    def _stop(self, cause: object) -> None:
        self.active = False
        self._queue.put(None)
        log("recording_stopped", logging.ERROR, file=self.path, error=cause)

    def _write(self, file: BinaryIO) -> None:
        try:
            writer = Writer(file, _CHUNK_BYTES, CompressionType.LZ4)
            writer.start()
            writer.add_metadata(METADATA, {"format_version": str(FORMAT_VERSION)})
            schemas, channels = _schemas(), {}
            for topic, kind in TOPICS.items():
                schema = writer.register_schema(kind.DESCRIPTOR.full_name, "protobuf", schemas)
                channels[kind] = writer.register_channel(topic, "protobuf", schema)
            self._copy_queue(writer, channels)
            writer.finish()
            file.flush()
            os.fsync(file.fileno())
        except Exception as error:
            with self._lock:
                self._stop(error)
                self._queue = queue.SimpleQueue()
        finally:
            with suppress(OSError):
                file.close()

    def _copy_queue(self, writer: Writer, channels: dict[type[Message], int]) -> None:
        flush_at = 0.0
        while True:
            if time.monotonic() >= flush_at:
                writer.flush()
                flush_at = time.monotonic() + _FLUSH_EVERY_S
            try:
                entry = self._queue.get(timeout=max(0.0, flush_at - time.monotonic()))
            except queue.Empty:
                continue
            if entry is None:
                return
            if isinstance(entry, _Attachment):
                content = entry.served.file_content(scratch=self.path.parent)
                writer.add_attachment(0, time.time_ns(), entry.name, "application/octet-stream", content)
            else:
                writer.add_message(channels[entry.kind], entry.time_ns, entry.content, entry.time_ns)
                with self._lock:
                    self._backlog_bytes -= len(entry.content)


def _schemas() -> bytes:
    """recording.proto and all that it imports, each file after those it needs."""
    files: dict[str, Any] = {}

    def add(descriptor: Any) -> None:
        for dependency in descriptor.dependencies:
            add(dependency)
        files.setdefault(descriptor.name, descriptor)

    add(recording_pb2.DESCRIPTOR)
    descriptors = FileDescriptorSet()
    for descriptor in files.values():
        descriptor.CopyToProto(descriptors.file.add())
    return descriptors.SerializeToString()
