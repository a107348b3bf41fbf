"""Searches take turns, so that a core is always left for the streams that are tracking."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from joblib import cpu_count

# How soon a waiter notices that its caller has gone.
_CHECK_EVERY_S = 0.02
# Added to a background search's nice value. It then gets a tenth of a core that a tracked stream also wants.
_NICENESS = 10


def give_way() -> None:
    """Lower this thread's priority for good. Only Linux has one for each thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.nice(_NICENESS)


class SearchTurns:
    """First come, first served, on all cores but one. The count heeds a container's CPU quota."""

    def __init__(self) -> None:
        self._free = max(1, cpu_count() - 1)
        self._line: deque[object] = deque()
        self._changed = threading.Condition()

    @contextmanager
    def turn(self, still_wanted: Callable[[], None] = lambda: None) -> Iterator[None]:
        """Wait for a core. `still_wanted` raises to leave the line."""
        ticket = object()
        with self._changed:
            self._line.append(ticket)
            try:
                while not (self._free and self._line[0] is ticket):
                    still_wanted()
                    self._changed.wait(_CHECK_EVERY_S)
            finally:
                self._line.remove(ticket)
                self._changed.notify_all()
            self._free -= 1
        try:
            yield
        finally:
            with self._changed:
                self._free += 1
                self._changed.notify_all()
