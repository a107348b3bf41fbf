"""Streams take turns at the cores, and answers go before the work between frames.

If a dozen ran at once, each would wait for the interpreter after every kernel, and all would finish last.
"""

import threading
import time
from collections.abc import Callable

# A thread that has worked for longer than this no longer holds the others back. It may have a huge frame, or have hung.
_LONGEST_TURN_S = 0.015

CanWait = Callable[[], bool]


class FrameQueue:
    """Lets `cores` threads work at once. The rest go in order, and those that can wait go last."""

    def __init__(self, cores: float) -> None:
        self._cores, self._lock = cores, threading.Lock()
        self._emptied = threading.Condition(self._lock)
        self._waiting: dict[int, tuple[threading.Lock, CanWait | None]] = {}
        self._turn_ends_s: dict[int, float] = {}

    def enter(self, can_wait: CanWait | None = None) -> None:
        """Wait for this thread's turn. Other threads call `can_wait`, each time that they hand a turn on."""
        turn = threading.Lock()
        turn.acquire()
        with self._lock:
            self._waiting[threading.get_ident()] = turn, can_wait
            self._hand_on()
        while not turn.acquire(timeout=_LONGEST_TURN_S):
            with self._lock:
                self._hand_on()

    def leave(self) -> None:
        """End this thread's turn, if it has one."""
        with self._lock:
            self._turn_ends_s.pop(threading.get_ident(), None)
            self._hand_on()
            if not self._turn_ends_s:
                self._emptied.notify_all()

    def wait_until_empty(self, timeout_s: float) -> None:
        with self._lock:
            self._emptied.wait_for(lambda: not self._turn_ends_s, timeout_s)

    def _hand_on(self) -> None:
        now_s = time.monotonic()
        while self._waiting and sum(now_s < end_s for end_s in self._turn_ends_s.values()) < self._cores:
            thread = self._next_thread()
            self._turn_ends_s[thread] = now_s + _LONGEST_TURN_S
            self._waiting.pop(thread)[0].release()

    def _next_thread(self) -> int:
        if len(self._waiting) > 1:
            for thread, (_, can_wait) in self._waiting.items():
                if not (can_wait and can_wait()):
                    return thread
        return next(iter(self._waiting))
