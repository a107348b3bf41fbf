"""Searches queue for a core, and stand aside for frames, so that the streams that are tracking are not held up."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import cv2
from joblib import cpu_count

from berthsight.vision.estimator import Pause

# How soon a waiter notices that its caller has gone.
_CHECK_EVERY_S = 0.02
# Added to a background search's nice value. It then gets a tenth of a core that a tracked stream also wants.
_NICENESS = 10
# The longest that a search stands aside at one step. However busy the server is, it still comes to an end.
_LONGEST_PAUSE_S = 0.005
# A thread that wants the interpreter waits this long for a search to give it up, several times a frame. Python's own
# 5 ms would cost a tracking stream a whole frame period.
_SWITCH_INTERVAL_S = 0.0002


def tune_process() -> None:
    """For a process that does nothing but serve."""
    cv2.setNumThreads(1)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)


def give_way() -> None:
    """Lower this thread's priority for good. Only Linux has one for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


class SearchScheduler:
    """First come, first served, on all cores but one. The count heeds a container's CPU quota."""

    def __init__(self) -> None:
        self._free = max(1, cpu_count() - 1)
        self._queue: deque[object] = deque()
        self._changed = threading.Condition()
        self._answering: set[int] = set()
        self._answered = threading.Condition()

    @contextmanager
    def frame(self) -> Iterator[None]:
        """While this thread works on a frame, searches pause. A free core is not enough: they share the interpreter."""
        self._answering.add(threading.get_ident())
        try:
            yield
        finally:
            self.stop_answering()

    @contextmanager
    def slot(self, still_wanted: Callable[[], None] = lambda: None) -> Iterator[Pause]:
        """Wait for a core. `still_wanted` raises to leave the queue. A frame that searches loses its right of way."""
        self.stop_answering()
        ticket = object()
        with self._changed:
            self._queue.append(ticket)
            try:
                while not (self._free and self._queue[0] is ticket):
                    still_wanted()
                    self._changed.wait(_CHECK_EVERY_S)
            finally:
                self._queue.remove(ticket)
                self._changed.notify_all()
            self._free -= 1
        try:
            yield self._pause
        finally:
            with self._changed:
                self._free += 1
                self._changed.notify_all()

    def _pause(self) -> None:
        with self._answered:
            self._answered.wait_for(lambda: not self._answering, _LONGEST_PAUSE_S)

    def stop_answering(self) -> None:
        with self._answered:
            self._answering.discard(threading.get_ident())
            if not self._answering:
                self._answered.notify_all()
