"""The client's end of a track: it reconnects, and knows what to fly when answers stop."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import grpc

from berthsight.errors import InputError
from berthsight.guidance.advice import Correction, Manoeuvre, Phase
from berthsight.guidance.settings import Command
from berthsight.pipeline import Frame
from berthsight.service import wire
from berthsight.service.channel import RETRY_EVERY_S, Endpoint, Unreachable
from berthsight.service.images import CameraImage
from berthsight.service.limits import MOST_QUEUED_FRAMES
from berthsight.service.messages import CameraFrame, StreamAnswer, TargetInfo
from berthsight.service.v1 import service_pb2, service_pb2_grpc
from berthsight.vision.measurement import PRIOR_RAD

# In judging how far a target has turned, its spin is taken to be at least the first of these; unknown, the second.
_LEAST_SPIN_RAD_S, _UNKNOWN_SPIN_RAD_S = math.radians(0.2), math.radians(6)


def _still_a_prior(answer: StreamAnswer, time_s: float) -> bool:
    """A pose that the target has turned far from would settle a symmetry the wrong way."""
    spin = math.hypot(*answer.state.angular_velocity_body_rad_s) if answer.state else _UNKNOWN_SPIN_RAD_S
    return max(spin, _LEAST_SPIN_RAD_S) * (time_s - answer.time_s) < PRIOR_RAD


@dataclass(frozen=True, eq=False)
class _Outgoing:
    """A frame that has not been answered, with those folded into it."""

    frame: CameraFrame
    request: service_pb2.TrackRequest
    made_at: float = field(default_factory=time.monotonic)

    @staticmethod
    def of(frame: Frame, dropped: int = 0) -> "_Outgoing":
        own = CameraFrame(**{**vars(frame), "image": CameraImage.of(frame.image)})
        request = wire.compose(service_pb2.TrackRequest, frame=own)
        request.frame.frames_dropped = dropped
        return _Outgoing(own, request)

    def after(self, lost: "_Outgoing") -> "_Outgoing":
        dropped = self.request.frame.frames_dropped + lost.request.frame.frames_dropped + 1
        return _Outgoing.of(self.frame.after(lost.frame), dropped)


@dataclass(eq=False)
class _Connection:
    channel: grpc.Channel
    made_at: float = field(default_factory=time.monotonic)
    opened: bool = False
    call: Any = None


class Stream:
    """One track on a server, from `Client.stream`. One thread sends its frames; any may call `correction`.

    A lost connection is made again with the next frame. The track goes on if the server still has it. If not, a new
    one starts, and is given the last valid pose as a prior, if that is fresh, and any hold or abort that was in force.
    The burns and commands of frames that were never answered are folded into the next that is sent, so send no frame
    twice.
    """

    target: TargetInfo
    """The model that the server is using."""

    def __init__(
        self,
        endpoint: Endpoint,
        request: service_pb2.Open,
        clock: Callable[[], float] | None,
        timeout_s: float,
        reconnect_s: float,
    ) -> None:
        self._endpoint, self._open, self._clock = endpoint, request, clock
        self._timeout_s, self._reconnect_s = timeout_s, reconnect_s
        # Two conditions on one lock, so that an answer does not wake the sending thread, nor a frame the caller.
        lock = threading.RLock()
        self._changed, self._sendable = threading.Condition(lock), threading.Condition(lock)
        self._connection: _Connection | None = None
        self._failure: Exception | None = None
        self._closed = False
        self._waiting: _Outgoing | None = None
        self._in_flight: deque[_Outgoing] = deque()
        self._answer: StreamAnswer | None = None
        self._unread = False
        self._correction: Correction | None = None
        self._last_time_s, self._clock_offset_s = -math.inf, 0.0
        self._last_valid: StreamAnswer | None = None
        self._standing = Command.NONE
        self._offer_prior = self._repeat_command = False
        self.restarts = 0
        """How often the server had lost the track, so that it began again from acquisition."""
        with self._changed:
            self._until(lambda: bool(self._open.resume_token))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def step(self, frame: Frame) -> StreamAnswer:
        """Send a frame and wait for its answer.

        Raises `InputError` for a frame that cannot be used, and `Unreachable` if no answer comes. The stream stays
        usable after either.
        """
        with self._changed:
            self._submit(frame)
            self._until(lambda: self._answer is not None and self._answer.time_s == float(frame.time_s))
            self._unread = False
            return cast(StreamAnswer, self._answer)

    def send(self, frame: Frame) -> None:
        """In latest-frame mode: hand a frame over without waiting, whether or not the server is there."""
        if self._open.mode != service_pb2.MODE_LATEST_FRAME:
            raise InputError("send() may drop frames; open the stream with Mode.LATEST_FRAME, or call step()")
        with self._changed:
            self._submit(frame)
            if connection := self._connection:
                waiter = connection if not connection.opened else self._in_flight[0] if self._in_flight else None
                if waiter and time.monotonic() - waiter.made_at > self._timeout_s:
                    self.disconnect()
            self._connect()

    def receive(self, timeout_s: float = 0.0) -> StreamAnswer | None:
        """The newest answer not yet taken, or None if none comes in time. Raises if the server refused a frame.

        Older answers that were never taken count in its `frames_dropped`.
        """
        with self._changed:
            self._changed.wait_for(lambda: self._unread or isinstance(self._failure, InputError), timeout_s)
            self._raise_refusal()
            unread, self._unread = self._unread, False
            return self._answer if unread else None

    def correction(self) -> Manoeuvre | None:
        """What to fly now: the last correction, or its fallback once it has expired. None before the first.

        It never waits and never raises. The same manoeuvre is the same object each time; fly each once.
        """
        if (correction := self._correction) is None:
            return None
        return correction.at(self._clock() if self._clock else time.monotonic() + self._clock_offset_s)

    def disconnect(self) -> None:
        """Drop the connection, as a fault in the network would. The next frame makes it again."""
        with self._changed:
            connection, self._connection = self._connection, None
            if connection and connection.call:
                connection.call.cancel()
            self._wake_all()

    def close(self) -> None:
        """End the call. `correction` goes on working."""
        with self._changed:
            self._closed = True
            self._wake_all()
            if self._waiting is None and not self._in_flight:
                self._changed.wait_for(lambda: self._connection is None, RETRY_EVERY_S)
            self.disconnect()

    def _submit(self, frame: Frame) -> None:
        if self._closed:
            raise InputError("the stream is closed")
        self._raise_refusal()
        if not self._last_time_s < frame.time_s < math.inf:
            previous = f" after one at {self._last_time_s} s" if self._last_time_s > -math.inf else ""
            raise InputError(f"time must be finite and advance, but a frame is at {frame.time_s} s{previous}")
        outgoing = _Outgoing.of(frame)
        self._waiting = outgoing.after(self._waiting) if self._waiting else outgoing
        self._last_time_s = float(frame.time_s)
        self._clock_offset_s = self._last_time_s - time.monotonic()
        # Only a resume ends an abort.
        if frame.command is not Command.NONE and (self._standing, frame.command) != (Command.ABORT, Command.HOLD):
            self._standing = frame.command
        self._sendable.notify_all()

    def _wake_all(self) -> None:
        self._changed.notify_all()
        self._sendable.notify_all()

    def _raise_refusal(self) -> None:
        if isinstance(failure := self._failure, InputError):
            self._failure = None
            raise failure

    def _until(self, done: Callable[[], bool]) -> None:
        """Wait for `done`, connecting as often as `reconnect_s` allows."""
        give_up_at = None
        while True:
            # A connection from before may have died unnoticed, so its failure does not count as an attempt.
            attempted = self._connection is None
            self._connect()
            if not self._changed.wait_for(lambda: done() or self._connection is None, self._timeout_s):
                self.disconnect()
                raise Unreachable(f"no answer from {self._endpoint.address} in {self._timeout_s:g} s")
            if done():
                return
            self._raise_refusal()
            give_up_at = give_up_at or time.monotonic() + self._reconnect_s
            if attempted or self._closed:
                if self._closed or time.monotonic() >= give_up_at:
                    raise self._failure or Unreachable(f"the connection to {self._endpoint.address} was closed")
                self._changed.wait(RETRY_EVERY_S)

    def _connect(self) -> None:
        if self._connection is None:
            self._failure = None
            self._connection = connection = _Connection(self._endpoint.connect())
            stub = service_pb2_grpc.BerthsightStub(connection.channel)
            connection.call = stub.Track(self._requests(connection), metadata=self._endpoint.metadata)
            threading.Thread(target=self._listen, args=(connection,), name="berthsight-stream", daemon=True).start()

    def _requests(self, connection: _Connection) -> Iterator[service_pb2.TrackRequest]:
        """Runs on gRPC's thread. Few frames are let out at once, so that none goes stale in a socket's buffer."""

        def over() -> bool:
            return self._closed or self._connection is not connection

        def can_send() -> bool:
            return connection.opened and self._waiting is not None and len(self._in_flight) < MOST_QUEUED_FRAMES

        yield service_pb2.TrackRequest(open=self._open)
        while True:
            with self._changed:
                self._sendable.wait_for(lambda: over() or can_send())
                if over():
                    return
                outgoing, self._waiting = self._briefed(cast(_Outgoing, self._waiting)), None
                self._in_flight.append(outgoing)
            yield outgoing.request

    def _briefed(self, outgoing: _Outgoing) -> _Outgoing:
        """With what a new track needs to know of the old one."""
        frame = outgoing.frame
        last = self._last_valid
        if self._offer_prior and last and frame.hints.prior is None and _still_a_prior(last, frame.time_s):
            frame = replace(frame, hints=replace(frame.hints, prior=last.measurement.pose))
        if self._repeat_command and self._standing in (Command.HOLD, Command.ABORT):
            frame = replace(frame, command=self._standing)
        self._repeat_command = False
        return outgoing if frame is outgoing.frame else _Outgoing.of(frame, outgoing.request.frame.frames_dropped)

    def _listen(self, connection: _Connection) -> None:
        failure: Exception = Unreachable(f"{self._endpoint.address} ended the stream")
        try:
            for response in connection.call:
                answer = wire.decode(response.answer) if response.HasField("answer") else None
                with self._changed:
                    if self._connection is not connection:
                        return
                    if answer:
                        self._take(answer)
                    elif response.HasField("opened"):
                        self._reconcile(response.opened)
                        connection.opened = True
                    self._changed.notify_all()
                    if self._waiting:
                        self._sendable.notify_all()
        except grpc.RpcError as error:
            failure = self._endpoint.explain(error)
        except InputError as error:
            failure = Unreachable(f"cannot use the answer from {self._endpoint.address}: {error}")
        finally:
            with self._changed:
                if self._connection is connection:
                    self._connection, self._failure = None, failure
                    if isinstance(failure, InputError) and connection.opened:
                        self._forget_refused()
                    self._wake_all()
            connection.channel.close()

    def _forget_refused(self) -> None:
        """A refused frame changes nothing, as in process. A hold or an abort among those lost with it still stands."""
        self._in_flight.clear()
        self._waiting, self._repeat_command = None, True
        self._last_time_s = self._answer.time_s if self._answer else -math.inf

    def _take(self, answer: StreamAnswer) -> None:
        while self._in_flight and self._in_flight[0].frame.time_s <= answer.time_s:
            self._in_flight.popleft()
        if self._unread and self._answer:
            answer = replace(answer, frames_dropped=answer.frames_dropped + self._answer.frames_dropped + 1)
        self._answer, self._unread = answer, True
        if answer.measurement.valid:
            self._last_valid, self._offer_prior = answer, False
        if answer.advice:
            self._correction = answer.advice.correction or self._correction
            if answer.advice.phase is Phase.ABORT and self._waiting is None and not self._in_flight:
                self._standing = Command.ABORT

    def _reconcile(self, opened: service_pb2.Opened) -> None:
        """Learn which frames the track has had, and put the rest back in line."""
        self.target = wire.decode(opened.target)
        if self._open.resume_token and not opened.resumed:
            self.restarts += 1
            self._offer_prior = self._repeat_command = True
        self._open.resume_token = opened.resume_token
        if opened.HasField("last_answer") and (not self._answer or opened.last_answer.time_s > self._answer.time_s):
            self._take(wire.decode(opened.last_answer))
        while self._in_flight:
            lost = self._in_flight.pop()
            self._waiting = self._waiting.after(lost) if self._waiting else lost
