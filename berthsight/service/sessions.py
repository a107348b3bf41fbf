"""Tracks, which outlive the calls that feed them so that a caller can resume."""

import itertools
import logging
import secrets
import threading
import time
import weakref
from contextlib import AbstractContextManager

import grpc

from berthsight.errors import InputError
from berthsight.service.inbox import Inbox
from berthsight.service.library import ServedModel
from berthsight.service.limits import MOST_KEPT_TRACKS, Refusal
from berthsight.service.logs import log
from berthsight.service.metrics import Metrics
from berthsight.service.recorder import Recorder
from berthsight.service.search_scheduler import SearchTurns, give_way
from berthsight.service.sequence import Found, FrameSequence
from berthsight.service.v1 import recording_pb2, service_pb2
from berthsight.vision.estimator import Pause


class Track:
    """A frame sequence, with the threads' decisions about it: who feeds it, and when its searches start and join."""

    def __init__(self, number: int, served: ServedModel, request: service_pb2.Open, tracks: "Tracks") -> None:
        self.number, self.served, self._tracks = number, served, tracks
        self.token = secrets.token_urlsafe(32)
        # With a strong reference, a forgotten track's memory would wait for the cycle collector.
        weak_self = weakref.proxy(self)
        self.sequence = FrameSequence(served.model, request, lambda: weak_self._turn())
        self.caller: Inbox | None = None
        self.left_at = 0.0
        self.last_answer: service_pb2.Answer | None = None
        self.was_valid = False
        self.torn = False
        """Whether a frame was broken off half way, so that the track cannot go on."""
        self.lock = threading.Lock()
        self._answering: Inbox | None = None
        self._searching = self._search_started = False
        self._found: Found | None = None

    def answer(
        self, caller: Inbox, frame: service_pb2.Frame, dropped: list[service_pb2.Frame]
    ) -> service_pb2.TrackResponse:
        with self.lock, self._tracks.turns.frame():
            caller.require_open()
            self._answering = caller
            started, found = self._search_started, self._found
            self._search_started, self._found = False, None
            response, refusal = None, ""
            try:
                if found:
                    self._searching = False
                    self.sequence.join(found)
                response = self.sequence.answer(frame, dropped)
            except Exception as error:
                refusal = str(error)
                self.torn |= not isinstance(error, InputError)
                raise
            finally:
                if self._tracks.recorder.active and not self.torn:
                    schedule = recording_pb2.Schedule(search_started=started, search_joined=found is not None)
                    record = recording_pb2.RecordedFrame(
                        track=self.number, dropped=dropped, frame=frame, schedule=schedule, refusal=refusal
                    )
                    if response is not None:
                        record.answer.CopyFrom(response.answer)
                    self._tracks.recorder.add(record)
            self.last_answer = response.answer
            self.was_valid |= response.answer.measurement.valid
            if self.sequence.unsearched and not self._searching:
                self._searching = True
                threading.Thread(target=self._search, name="berthsight-search", daemon=True).start()
            return response

    def _turn(self) -> AbstractContextManager[Pause]:
        """For a search in the middle of a frame."""

        def still_wanted() -> None:
            try:
                if self._answering:
                    self._answering.require_open()
            except Refusal:
                self.torn = True
                raise

        return self._tracks.turns.turn(still_wanted)

    def _search(self) -> None:
        """Wait for a core, and only then choose the frame, so that it is the newest."""

        def still_wanted() -> None:
            if self.caller is None:
                raise Refusal(grpc.StatusCode.CANCELLED, "the caller has gone")

        give_way()
        found = None
        try:
            with self._tracks.turns.turn(still_wanted) as pause:
                with self.lock:
                    frame = self.sequence.unsearched
                    self._search_started = frame is not None
                if frame is not None:
                    with self._tracks.metrics.stage.labels("search").time():
                        found = self.sequence.search(frame, pause)
        except Refusal:
            pass
        except Exception as error:
            log("search_failed", logging.ERROR, traceback=True, track=self.number, error=error)
        with self.lock:
            self._found, self._searching = found, found is not None


class Tracks:
    """Every track, by its token. Those with no caller are kept for `resume_s`."""

    def __init__(self, resume_s: float, turns: SearchTurns, recorder: Recorder, metrics: Metrics) -> None:
        self.resume_s, self.turns, self.recorder, self.metrics = resume_s, turns, recorder, metrics
        self._lock = threading.Lock()
        self._tracks: dict[str, Track] = {}
        self._numbers = itertools.count(1)

    def start(self, served: ServedModel, request: service_pb2.Open, caller: Inbox) -> Track:
        track = Track(next(self._numbers), served, request, self)
        track.caller = caller
        self.recorder.add_open(track.number, served, request)
        with self._lock:
            self._tracks[track.token] = track
        return track

    def resume(self, token: str, caller: Inbox) -> Track | None:
        """Take a track over. Its last caller may not yet be known to be gone."""
        self.forget_old()
        with self._lock:
            track = self._tracks.get(token)
            if track is None:
                return None
            if track.caller:
                track.caller.end(grpc.StatusCode.ABORTED, "another stream has resumed this track")
            track.caller = caller
        with track.lock:  # The last caller's frame may still be in hand.
            if not track.torn:
                return track
        self.leave(track, caller)
        return None

    def leave(self, track: Track, caller: Inbox) -> None:
        with self._lock:
            if track.caller is caller:
                track.caller, track.left_at = None, time.monotonic()
        self.forget_old()

    def forget_old(self) -> None:
        with self._lock:
            since = time.monotonic() - self.resume_s
            left = [track for track in self._tracks.values() if track.caller is None]
            kept = [track for track in left if track.left_at > since and not track.torn]
            # A burst of abandoned streams must not push out a track that has something to lose.
            kept = sorted(kept, key=lambda track: (track.was_valid, track.left_at))[-MOST_KEPT_TRACKS:]
            for track in set(left) - set(kept):
                del self._tracks[track.token]
                self.recorder.add(recording_pb2.RecordedClose(track=track.number))
