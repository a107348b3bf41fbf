"""Sessions, which outlive the calls that feed them so that a caller can resume."""

import atexit
import itertools
import logging
import secrets
import threading
import time
import weakref
from contextlib import AbstractContextManager

import grpc

from berthsight.errors import InputError
from berthsight.service.library import ServedModel
from berthsight.service.logs import log
from berthsight.service.recording.recorder import Recorder
from berthsight.service.server.inbox import Inbox
from berthsight.service.server.metrics import Metrics
from berthsight.service.v1 import recording_pb2, service_pb2
from berthsight.service.wire.frame_request import Received
from berthsight.service.wire.limits import MOST_KEPT_SESSIONS, Refusal
from berthsight.service.workers.links import LinkLost
from berthsight.service.workers.runner import Runner
from berthsight.service.workers.search_scheduler import SearchScheduler, give_way
from berthsight.service.workers.sequence import Answered, Found
from berthsight.vision.estimator import Pause

# How soon a stream that waits to resume notices that its caller has gone.
_CHECK_EVERY_S = 0.02
# How long an exit waits for searches. One takes a second or two.
_LAST_SEARCH_S = 5.0
_SEARCH_THREAD = "berthsight-search"


@atexit.register
def _let_searches_end() -> None:
    """One whose caller has gone stops at its next pause. If Python ended it inside OpenCV, the process would abort."""
    deadline = time.monotonic() + _LAST_SEARCH_S
    for thread in threading.enumerate():
        if thread.name == _SEARCH_THREAD:
            thread.join(max(deadline - time.monotonic(), 0.0))


class Session:
    """A frame sequence, with the threads' decisions about it: who feeds it, and when its searches start and join."""

    def __init__(self, number: int, served: ServedModel, request: service_pb2.Open, sessions: "Sessions") -> None:
        self.number, self.served, self._sessions = number, served, sessions
        self.token = secrets.token_urlsafe(32)
        # With a strong reference, a forgotten session's memory would wait for the cycle collector.
        weak_self = weakref.proxy(self)
        self.sequence = sessions.runner.open(served.model, request, lambda: weak_self._slot())
        self.caller: Inbox | None = None
        self.left_at = 0.0
        self.last_answered: Answered | None = None
        self.was_valid = False
        self.torn = False
        """Whether a frame was broken off half way, so that the track cannot go on."""
        self.lock = threading.Lock()
        self._answering: Inbox | None = None
        self._searching = self._search_started = False
        self._found: Found | None = None

    def answer(self, caller: Inbox, frame: Received, dropped: list[service_pb2.Frame]) -> Answered:
        with self.lock, self._sessions.scheduler.frame():
            caller.require_open()
            self._answering = caller
            started, found = self._search_started, self._found
            self._search_started, self._found = False, None
            answered, refusal = None, ""
            try:
                if found:
                    self._searching = False
                    self.sequence.join(found)
                answered = self.sequence.answer(frame, dropped)
            except Exception as error:
                refusal = str(error)
                self.torn |= not isinstance(error, InputError)
                raise
            finally:
                if self._sessions.recorder.active and not self.torn:
                    schedule = recording_pb2.Schedule(search_started=started, search_joined=found is not None)
                    record = recording_pb2.RecordedFrame(
                        track=self.number, dropped=dropped, frame=frame.whole(), schedule=schedule, refusal=refusal
                    )
                    if answered is not None:
                        record.answer.CopyFrom(answered.message())
                    self._sessions.recorder.add(record)
            self.last_answered = answered
            self.was_valid |= answered.valid
            if answered.wants_search and not self._searching:
                self._searching = True
                threading.Thread(target=self._search, name=_SEARCH_THREAD, daemon=True).start()
            return answered

    def prepare(self, caller: Inbox) -> None:
        """Between frames, after other streams' answers. If the next frame comes first, this is left to it."""
        with self.lock, self._sessions.scheduler.frame(can_wait=caller.idle):
            try:
                if caller.idle():
                    self.sequence.prepare()
            except Exception:
                self.torn = True
                raise

    def _slot(self) -> AbstractContextManager[Pause]:
        """For a search in the middle of a frame."""

        def still_wanted() -> None:
            try:
                if self._answering:
                    self._answering.require_open()
            except Refusal:
                self.torn = True
                raise

        return self._sessions.scheduler.slot(still_wanted)

    def _search(self) -> None:
        """Wait for a core, and only then choose the frame, so that it is the newest."""

        def still_wanted() -> None:
            if self.caller is None:
                raise Refusal(grpc.StatusCode.CANCELLED, "the caller has gone")

        give_way()
        found = None
        try:
            with self._sessions.scheduler.slot(still_wanted) as pause:
                with self.lock:
                    search = self.sequence.take_search()
                    self._search_started = search is not None
                if search is not None:
                    with self._sessions.metrics.stage.labels("search").time():
                        found = search(pause)
        except (Refusal, LinkLost):
            pass
        except Exception as error:
            log("search_failed", logging.ERROR, traceback=True, track=self.number, error=error)
        with self.lock:
            self._found, self._searching = found, found is not None


class Sessions:
    """Every session, by its token. Those with no caller are kept for `resume_s`."""

    def __init__(
        self, resume_s: float, runner: Runner, scheduler: SearchScheduler, recorder: Recorder, metrics: Metrics
    ) -> None:
        self.resume_s, self.runner, self.scheduler = resume_s, runner, scheduler
        self.recorder, self.metrics = recorder, metrics
        self._lock = threading.Lock()
        self._sessions: dict[str, Session] = {}
        self._numbers = itertools.count(1)

    def start(self, served: ServedModel, request: service_pb2.Open, caller: Inbox) -> Session:
        session = Session(next(self._numbers), served, request, self)
        session.caller = caller
        self.recorder.add_open(session.number, served, request)
        with self._lock:
            self._sessions[session.token] = session
        return session

    def resume(self, token: str, caller: Inbox) -> Session | None:
        """Take a session over. Its last caller may not yet be known to be gone."""
        self.forget_old()
        with self._lock:
            session = self._sessions.get(token)
            if session is None:
                return None
            if session.caller:
                session.caller.end(grpc.StatusCode.ABORTED, "another stream has resumed this track")
            session.caller = caller
        try:
            # The last caller's frame may still be in hand. A caller that gives up on it must not keep its place.
            while not session.lock.acquire(timeout=_CHECK_EVERY_S):
                caller.require_open()
        except Refusal:
            self.leave(session, caller)
            raise
        session.lock.release()
        if not session.torn:
            return session
        self.leave(session, caller)
        return None

    def leave(self, session: Session, caller: Inbox) -> None:
        with self._lock:
            if session.caller is caller:
                session.caller, session.left_at = None, time.monotonic()
        self.forget_old()

    def forget_old(self) -> None:
        with self._lock:
            since = time.monotonic() - self.resume_s
            left = [session for session in self._sessions.values() if session.caller is None]
            kept = [session for session in left if session.left_at > since and not session.torn]
            # A burst of abandoned streams must not push out a session that has something to lose.
            kept = sorted(kept, key=lambda session: (session.was_valid, session.left_at))[-MOST_KEPT_SESSIONS:]
            for session in set(left) - set(kept):
                del self._sessions[session.token]
                self.recorder.add(recording_pb2.RecordedClose(track=session.number))
