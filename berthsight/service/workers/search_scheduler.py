"""Searches queue for a core, and stand aside for frames, so that the streams that are tracking are not held up."""

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import cv2
from joblib import cpu_count

from berthsight.service.workers.frame_queue import CanWait, FrameQueue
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
    """First come, first served, on all cores but one. The count heeds a container's CPU quota.

    `frames_run_here` is false in a server with workers, whose threads only wait for those.
    """

    def __init__(self, frames_run_here: bool = True) -> None:
        self._free = max(1, cpu_count() - 1)
        self._queue: deque[object] = deque()
        self._changed = threading.Condition()
        self._frames = FrameQueue(cpu_count() if frames_run_here else math.inf)

    @contextmanager
    def frame(self, can_wait: CanWait | None = None) -> Iterator[None]:
        """Wait for a turn. Searches pause for it: a free core is not enough, since they share the interpreter."""
        self._frames.enter(can_wait)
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
        self._frames.wait_until_empty(_LONGEST_PAUSE_S)

    def stop_answering(self) -> None:
        self._frames.leave()
