"""The requests of one call, between the thread that reads them and the thread that answers."""

import threading
import time
from collections import deque
from collections.abc import Iterator

import grpc

from berthsight.errors import InputError
from berthsight.sensors.sensor import MOST_SENSORS
from berthsight.service.v1 import service_pb2
from berthsight.service.wire.frame_request import Received, parse_request
from berthsight.service.wire.limits import MOST_QUEUED_FRAMES, Refusal
from berthsight.service.wire.turns import Turns

# Dropped frames keep all but what the sensors took. Past this many, flow control holds the sender back.
_MOST_DROPPED = 256

_Waiting = tuple[Received, list[service_pb2.Frame]]


class Inbox:
    """Reading starts at once, on a thread of its own, which ends with the call."""

    def __init__(self, requests: Iterator[bytes], idle_s: float) -> None:
        self._idle_s = idle_s
        self._changed = threading.Condition()
        self._open: service_pb2.Open | None = None
        self._frames: deque[_Waiting] | Turns[_Waiting] = deque()
        self._latest: bool | None = None
        self._read_all = False
        self._bad_request: InputError | None = None
        self._ending: tuple[grpc.StatusCode, str] | None = None
        threading.Thread(target=self._read, args=(requests,), name="berthsight-reader", daemon=True).start()

    def resume_token(self, timeout_s: float) -> str:
        """That of the `open`, which stays to be taken; empty if it has none, or has not come in time."""
        with self._changed:
            self._changed.wait_for(lambda: self._open is not None or self._read_all or self._ending, timeout_s)
            return "" if self._open is None else self._open.resume_token

    def take_open(self) -> service_pb2.Open:
        with self._changed:
            self._wait()
            if self._open is None:
                raise self._bad_request or InputError("the stream ended before its `open`")
            request, self._open = self._open, None
            return request

    def start_frames(self, latest: bool) -> None:
        """Let frames in. With `latest`, each one displaces any of the same sensors that is still waiting."""
        with self._changed:
            self._latest = latest
            if latest:
                self._frames = Turns(lambda waiting: waiting[0].sensors, _merged)
            self._changed.notify_all()

    def take_frame(self) -> _Waiting | None:
        """The next frame and those dropped in its favour, or None when the caller has sent its last."""
        with self._changed:
            self._wait()
            if not self._frames:
                if self._bad_request:
                    raise self._bad_request
                return None
            self._changed.notify_all()
            return self._frames.popleft()

    def idle(self) -> bool:
        """Whether more frames may come, and none is waiting."""
        return not (self._frames or self._read_all or self._ending)

    def end(self, code: grpc.StatusCode, message: str) -> None:
        """From any thread: end the call with this status, ahead of any frames that are waiting."""
        with self._changed:
            self._ending = self._ending or (code, message)
            self._frames.clear()
            self._changed.notify_all()

    def require_open(self) -> None:
        if self._ending:
            raise Refusal(*self._ending)

    def _wait(self) -> None:
        deadline = time.monotonic() + self._idle_s
        while not (self._open is not None or self._frames or self._read_all or self._ending):
            if not self._changed.wait(deadline - time.monotonic()):
                self.end(grpc.StatusCode.DEADLINE_EXCEEDED, f"the stream sent nothing for {self._idle_s:g} s")
        self.require_open()

    def _read(self, requests: Iterator[bytes]) -> None:
        try:
            for count, content in enumerate(requests):
                request, pixels = parse_request(content)
                if request.WhichOneof("request") != ("frame" if count else "open"):
                    raise InputError("a stream must send one `open`, and then only frames")
                with self._changed:
                    if count:
                        self._put(Received(request.frame, pixels))
                    else:
                        self._open = request.open
                    self._changed.notify_all()
                    self._changed.wait_for(self._has_room)
                    if self._ending:
                        return
        except InputError as error:
            self._bad_request = InputError(str(error))
        except grpc.RpcError:
            self.end(grpc.StatusCode.CANCELLED, "the caller has gone")
        finally:
            with self._changed:
                self._read_all = True
                self._changed.notify_all()

    def _has_room(self) -> bool:
        if self._ending or self._latest is None:
            return self._ending is not None
        if not self._latest:
            return len(self._frames) < MOST_QUEUED_FRAMES
        # More wait only if they name sensors that no rig has.
        return len(self._frames) <= MOST_SENSORS + 1 and sum(len(each[1]) for each in self._frames) < _MOST_DROPPED

    def _put(self, frame: Received) -> None:
        self._frames.append((frame, []))


def _merged(later: _Waiting, earlier: _Waiting) -> _Waiting:
    stale = earlier[0].frame
    stale.ClearField("image")
    stale.ClearField("readings")
    # A message keeps the memory of a cleared field; only a copy lets it go.
    return later[0], [*earlier[1], service_pb2.Frame.FromString(stale.SerializeToString()), *later[1]]
