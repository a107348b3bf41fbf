"""The client's end of a track: it reconnects, and knows what to fly when answers stop."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import grpc

from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.guidance.advice import Manoeuvre
from berthsight.guidance.orders import most_cautious
from berthsight.navigation.timeline import Timeline, require_seconds
from berthsight.sensors.sensor import Sensor
from berthsight.service.client.backlog import Backlog
from berthsight.service.client.channel import RETRY_EVERY_S, Endpoint, Unreachable
from berthsight.service.client.expiry import StandingCorrection
from berthsight.service.client.handover import Handover
from berthsight.service.v1 import service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.frame_request import FrameRequest
from berthsight.service.wire.messages import StreamAnswer, TargetInfo
from berthsight.service.wire.readings import sendable_readings
from berthsight.vision.narrowing import Narrowing

_TRACK = f"/{service_pb2.DESCRIPTOR.services_by_name['Berthsight'].full_name}/Track"
# For the frames that are kept: the caller's buffers are its own again as soon as the request is made.
_NOTHING_TAKEN: dict[str, Any] = {"image": None, "readings": {}}


@dataclass(eq=False)
class _Connection:
    channel: grpc.Channel
    made_at: float = field(default_factory=time.monotonic)
    opened: bool = False
    call: Any = None
    first: bool = False
    """Whether the next frame sent is the first that the track has had."""
    heeds_earlier_commands: bool = False


def _newer_settings(settings: service_pb2.Settings) -> str:
    """The names of those in use that a server older than 1.2 does not know."""
    used = {
        "the sensors": settings.sensors,
        "mesh_share": settings.uncertainty.mesh_share,
        "wait_out_eclipse": settings.plan.wait_out_eclipse,
    }
    return " and ".join(name for name, value in used.items() if value)


class Stream:
    """One track on a server, from `Client.stream`. One thread sends its frames; any may call `correction`.

    A lost connection is made again with the next frame. The track goes on if the server still has it. If not, a new
    one starts, and is given the last valid pose as a prior, if that is fresh, any hold or abort that was in force, and
    the hold points that were released. The burns and commands of frames that were never answered are folded into the
    next that is sent, so send no frame twice. Only the burn of a frame that is itself refused is not counted.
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
        sensors: tuple[Sensor, ...] = (),
    ) -> None:
        self._endpoint, self._open, self._sensors = endpoint, request, sensors
        self._timeout_s, self._reconnect_s = timeout_s, reconnect_s
        # Two conditions on one lock, so that an answer does not wake the sending thread, nor a frame the caller.
        lock = threading.RLock()
        self._changed, self._sendable = threading.Condition(lock), threading.Condition(lock)
        self._connection: _Connection | None = None
        self._failure: Exception | None = None
        self._closed = False
        self._server_is_older = False
        """Than 1.2, which brought sensors and the far phases together."""
        self._backlog, self._handover, self._timeline = Backlog(), Handover(), Timeline()
        self._correction, self._narrowing = StandingCorrection(clock), Narrowing()
        self._answer: StreamAnswer | None = None
        self._answer_message = service_pb2.Answer()
        self._unread = False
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
            self._submit(frame, alone=True)
            try:
                self._until(lambda: self._backlog.settled and not isinstance(self._failure, InputError))
            except InputError as error:
                if self._backlog.give_back_newest():
                    raise
                raise Unreachable(f"the frame's answer was lost, and a new call was refused: {error}") from error
            self._unread = False
            return cast(StreamAnswer, self._answer)

    def send(self, frame: Frame) -> None:
        """In latest-frame mode: hand a frame over without waiting, whether or not the server is there."""
        if self._open.mode != service_pb2.MODE_LATEST_FRAME:
            raise InputError("send() may drop frames; open the stream with Mode.LATEST_FRAME, or call step()")
        with self._changed:
            self._submit(frame, alone=False)
            if connection := self._connection:
                waiter = next(iter(self._backlog.in_flight), None) if connection.opened else connection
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
        return self._correction.manoeuvre()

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
            if self._backlog.settled:
                self._changed.wait_for(lambda: self._connection is None, RETRY_EVERY_S)
            self.disconnect()

    def _submit(self, frame: Frame, alone: bool) -> None:
        if self._closed:
            raise InputError("the stream is closed")
        try:
            self._raise_refusal()
            interval_s = self._interval_s(frame)
            if frame.image is None and not self._sensors:
                raise InputError("a frame needs an image, since the settings have no other sensor")
            readings = sendable_readings(self._sensors, frame.readings)
            own = Frame(**{**vars(frame), **_NOTHING_TAKEN, "time_s": float(frame.time_s)})
            if self._timeline.was_set_back(frame.time_s, interval_s):
                # The server has seen none of the frames that showed the clock to have been set back.
                own = replace(own, earlier_times_s=self._timeline.witnesses_s)
            request = FrameRequest.of(own, frame.image, self._narrowing, readings)
            if self._server_is_older and own.hints.relative is not None:
                raise self._endpoint.too_old_for("the hint relative")
        except InputError:
            self._backlog.add_refused(frame)
            raise
        self._backlog.add(own, request, alone)
        self._timeline.take(own.time_s, interval_s)
        self._correction.note_frame(own.time_s)
        self._sendable.notify_all()

    def _interval_s(self, frame: Frame) -> float:
        require_seconds(frame.time_s)
        try:
            return self._timeline.interval_s(frame.time_s, frame.earlier_times_s)
        except InputError:
            previous = f" after one at {self._timeline.last_s} s" if self._timeline.last_s > -math.inf else ""
            raise InputError(f"time must be finite and advance, but a frame is at {frame.time_s} s{previous}") from None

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
            track = connection.channel.stream_stream(_TRACK, response_deserializer=service_pb2.TrackResponse.FromString)
            connection.call = track(self._requests(connection), metadata=self._endpoint.metadata)
            threading.Thread(target=self._listen, args=(connection,), name="berthsight-stream", daemon=True).start()

    def _requests(self, connection: _Connection) -> Iterator[bytes]:
        """Runs on gRPC's thread."""

        def over() -> bool:
            return self._closed or self._connection is not connection

        with self._changed:
            self._open.hold_points_released = self._handover.hold_points_released
            request = service_pb2.TrackRequest(open=self._open).SerializeToString()
        while True:
            yield request
            with self._changed:
                self._sendable.wait_for(lambda: over() or (connection.opened and self._backlog.can_send))
                if over():
                    return
                owed = self._backlog.send()
                frame, connection.first = self._handover.briefed(owed.frame, connection.first), False
            if frame.earlier_commands and not connection.heeds_earlier_commands:
                frame = frame.with_commands([most_cautious(frame.commands)])
            request = owed.request_for(frame)

    def _listen(self, connection: _Connection) -> None:
        failure: Exception = Unreachable(f"{self._endpoint.address} ended the stream")
        try:
            for response in connection.call:
                answer = conversion.decode(response.answer) if response.HasField("answer") else None
                with self._changed:
                    if self._connection is not connection:
                        return
                    if answer:
                        self._take(answer, response.answer)
                    elif response.HasField("opened"):
                        self._server_is_older = not response.opened.heeds_sensors
                        if self._server_is_older and (newer := _newer_settings(self._open.settings)):
                            failure = self._endpoint.too_old_for(newer)
                            return
                        self._reconcile(response.opened)
                        connection.opened, connection.first = True, not response.opened.HasField("last_answer")
                        connection.heeds_earlier_commands = response.opened.heeds_earlier_commands
                    self._changed.notify_all()
                    if self._backlog.waiting:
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
                        self._backlog.strand()
                        self._timeline = Timeline(self._answer.time_s) if self._answer else Timeline()
                    self._wake_all()
            connection.channel.close()

    def _take(self, answer: StreamAnswer, message: service_pb2.Answer) -> None:
        self._handover.note(self._backlog.strike_off(answer.time_s), answer)
        if self._unread and self._answer:
            answer = replace(answer, frames_dropped=answer.frames_dropped + self._answer.frames_dropped + 1)
        self._answer, self._answer_message, self._unread = answer, message, True
        if answer.advice and answer.advice.correction:
            self._correction.replace(answer.advice.correction, answer.time_s)

    def _reconcile(self, opened: service_pb2.Opened) -> None:
        """Learn which frames the track has had, and put the rest back in line."""
        self.target = conversion.decode(opened.target)
        if self._open.resume_token and not opened.resumed:
            self.restarts += 1
            self._handover.restart()
        self._open.resume_token = opened.resume_token
        if opened.HasField("last_answer") and opened.last_answer != self._answer_message:
            self._take(conversion.decode(opened.last_answer), opened.last_answer)
        self._backlog.recall()
