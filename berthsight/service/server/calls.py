"""The three calls of the service, and the status with which each ends."""

import hmac
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import grpc
from grpc import StatusCode

from berthsight.errors import InputError
from berthsight.service.library import Library
from berthsight.service.logs import log
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.sessions import Session, Sessions
from berthsight.service.v1 import recording_pb2, service_pb2
from berthsight.service.wire import conversion
from berthsight.service.wire.limits import Refusal, ServerLimits
from berthsight.service.workers.links import LinkLost
from berthsight.service.workers.sequence import Answered
from berthsight.tracking.tracker import TrackState

SERVICE = service_pb2.DESCRIPTOR.services_by_name["Berthsight"].full_name
# gRPC fails a call whose status is longer than 8 KiB once encoded, and some messages quote the request.
_LONGEST_MESSAGE = 600
# A stream that finds the server full has this long to show that it resumes a track, whose place is then its own.
_TOKEN_WAIT_S = 2.0


@dataclass(eq=False)
class _Call:
    method: str
    context: grpc.ServicerContext
    inbox: Inbox | None = None
    session: Session | None = None
    sending_since: float | None = None
    frames: int = 0
    placed: bool = False
    """Whether it holds one of the places that the limit on streams counts."""


class Calls:
    """Requests arrive as bytes, so that one that does not parse gets INVALID_ARGUMENT and not gRPC's INTERNAL."""

    def __init__(self, library: Library, sessions: Sessions, limits: ServerLimits) -> None:
        self._library, self._sessions, self._limits = library, sessions, limits
        self._lock = threading.Lock()
        self._active: set[_Call] = set()
        self._unavailable: str | None = "the server is still starting"
        self._metrics = sessions.metrics
        self._metrics.active.set_function(lambda: sum(call.placed for call in list(self._active)))
        stages = ("decode", "vision", "navigation", "guidance", "answer")
        self._stages = [self._metrics.stage.labels(stage) for stage in stages]
        self._states = {state: self._metrics.frames.labels(state.value) for state in TrackState}

    def handler(self) -> grpc.GenericRpcHandler:
        methods = {
            "ListTargets": grpc.unary_unary_rpc_method_handler(self._list_targets),
            "Estimate": grpc.unary_unary_rpc_method_handler(self._estimate),
            "Track": grpc.stream_stream_rpc_method_handler(self._track),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    def admit(self) -> None:
        self._unavailable = None

    def drain(self) -> None:
        """Refuse new calls, and end each stream after the frame that it has in hand."""
        with self._lock:
            self._unavailable = "the server is shutting down"
            for call in self._active:
                if call.inbox:
                    call.inbox.end(StatusCode.UNAVAILABLE, self._unavailable)

    def cancel_stalled(self) -> None:
        """A caller that reads nothing cannot be sent a status either."""
        with self._lock:
            calls = list(self._active)
        for call in calls:
            if (since := call.sending_since) and time.monotonic() - since > self._limits.idle_s:
                call.context.cancel()

    def _list_targets(self, content: bytes, context: grpc.ServicerContext) -> bytes:
        with self._serving(_Call("ListTargets", context), counted=False):
            conversion.parse(service_pb2.ListTargetsRequest, content)
            targets = [served.info for served in self._library.models]
            return conversion.serialize(service_pb2.ListTargetsResponse, targets=targets)

    def _estimate(self, content: bytes, context: grpc.ServicerContext) -> bytes:
        def still_wanted() -> None:
            if self._unavailable:
                raise Refusal(StatusCode.UNAVAILABLE, self._unavailable)
            if not context.is_active():
                raise Refusal(*_why_gone(context))

        with self._serving(_Call("Estimate", context)):
            request = conversion.parse(service_pb2.EstimateRequest, content)
            served = self._library.find(request.target)
            still_wanted()
            slot = partial(self._sessions.scheduler.slot, still_wanted)
            response = self._sessions.runner.estimate(served.model, request, slot)
            self._metrics.stage.labels("estimate").observe(response.elapsed_ms / 1000)
            self._sessions.recorder.add_estimate(served, request, response)
            return response.SerializeToString()

    def _track(self, requests: Iterator[bytes], context: grpc.ServicerContext) -> Iterator[bytes]:
        call = _Call("Track", context)
        with self._serving(call):
            call.inbox = inbox = Inbox(requests, self._limits.idle_s)
            if not context.add_callback(lambda: inbox.end(*_why_gone(context))):
                raise Refusal(*_why_gone(context))
            if self._unavailable:
                raise Refusal(StatusCode.UNAVAILABLE, self._unavailable)
            if not call.placed:
                self._take_over_place(call, inbox.resume_token(_TOKEN_WAIT_S))
            session, opened = self._open(call, inbox)
            yield opened.SerializeToString()
            while taken := inbox.take_frame():
                started = time.perf_counter()
                answered, answer_s = session.answer(inbox, *taken), time.perf_counter() - started
                call.frames, call.sending_since = call.frames + 1, time.monotonic()
                yield answered.content
                call.sending_since = None
                self._count(answered, answer_s)
                if inbox.idle():
                    session.prepare(inbox)

    def _open(self, call: _Call, inbox: Inbox) -> tuple[Session, service_pb2.TrackResponse]:
        request = inbox.take_open()
        session = self._sessions.resume(request.resume_token, inbox) if request.resume_token else None
        resumed = session is not None
        call.session = session = session or self._sessions.start(self._library.find(request.target), request, inbox)
        inbox.start_frames(session.sequence.latest)
        info = session.served.info
        log("stream_opened", track=session.number, target=info.name, resumed=resumed, peer=call.context.peer())
        opened = service_pb2.Opened(
            target=conversion.encode(service_pb2.TargetInfo, info),
            resume_token=session.token,
            resume_s=self._limits.resume_s,
            resumed=resumed,
            heeds_earlier_commands=True,
            heeds_sensors=True,
            last_answer=session.last_answered.message() if session.last_answered else None,
        )
        return session, service_pb2.TrackResponse(opened=opened)

    def _take_place(self, call: _Call) -> bool:
        call.placed = sum(other.placed for other in self._active) < self._limits.streams
        return call.placed

    def _take_over_place(self, call: _Call, token: str) -> None:
        with self._lock:
            for other in self._active:
                if other.session and hmac.compare_digest(other.session.token.encode(), token.encode()):
                    other.placed = False
                    if other.sending_since:
                        other.context.cancel()
            if not self._take_place(call):
                raise self._full()

    def _full(self) -> Refusal:
        message = f"the server is at its limit of {self._limits.streams} streams; try again later"
        return Refusal(StatusCode.RESOURCE_EXHAUSTED, message)

    def _count(self, answered: Answered, answer_s: float) -> None:
        for stage, seconds in zip(self._stages, (*answered.stages_s, answer_s), strict=True):
            stage.observe(seconds)
        self._states[answered.track_state].inc()
        if answered.frames_dropped:
            self._metrics.dropped.inc(answered.frames_dropped)

    @contextmanager
    def _serving(self, call: _Call, counted: bool = True) -> Iterator[None]:
        code, message = StatusCode.OK, ""
        try:
            with self._lock:
                if self._unavailable:
                    raise Refusal(StatusCode.UNAVAILABLE, self._unavailable)
                if counted:
                    if not self._take_place(call) and (
                        call.method != "Track" or len(self._active) >= 2 * self._limits.streams
                    ):
                        raise self._full()
                    self._active.add(call)
            yield
        except GeneratorExit:
            code, message = _why_gone(call.context)
            raise
        except InputError as error:
            code = error.code if isinstance(error, Refusal) else StatusCode.INVALID_ARGUMENT
            message = str(error)[:_LONGEST_MESSAGE]
        except LinkLost as error:
            code, message = StatusCode.UNAVAILABLE, str(error)
        except Exception as error:
            log("call_failed", logging.ERROR, traceback=True, method=call.method, error=error)
            code, message = StatusCode.INTERNAL, "the server failed; its log says how"
        finally:
            self._finish(call, code, message)
        if code is not StatusCode.OK:
            call.context.abort(code, message)

    def _finish(self, call: _Call, code: StatusCode, message: str) -> None:
        number = call.session.number if call.session else None
        if call.inbox:
            call.inbox.end(code, message)
            if call.session:
                record = recording_pb2.RecordedDisconnect(track=number, status=code.name, message=message)
                self._sessions.recorder.add(record)
                self._sessions.leave(call.session, call.inbox)
        with self._lock:
            self._active.discard(call)
        self._metrics.calls.labels(call.method, code.name).inc()
        if call.inbox or code is not StatusCode.OK:
            log("call_ended", method=call.method, status=code.name, message=message, track=number, frames=call.frames)


def _why_gone(context: grpc.ServicerContext) -> tuple[StatusCode, str]:
    if context.time_remaining() == 0:
        return StatusCode.DEADLINE_EXCEEDED, "the caller's deadline has passed"
    return StatusCode.CANCELLED, "the caller has gone"
