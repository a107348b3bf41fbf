"""Inside a worker: telling a call that has hung from one that is slow.

It goes by the processor time that the call's thread has had, so a loaded machine does not make a call look hung.
"""

import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from numba.core import event

# How often the server checks in each `stall_s`. Waits are counted in checks, so a suspended machine's time is not.
CHECKS_A_STALL = 10
# A thread with less than this share of a core is blocked. A search that gives way to a dozen streams still gets 1%.
_LEAST_SHARE = 0.001
# Whatever its excuse, a call must take a step in this many times `stall_s`.
_MOST_STALLS = 60


@dataclass(eq=False)
class _Call:
    method: str
    clock: int
    long: bool
    stepped: bool = True
    excuses: int = 0
    checks_since_step: int = 0
    checks_since_run: int = 0
    used_s: float = 0.0
    used_at_step_s: float = 0.0
    used_at_run_s: float = 0.0

    def note_check(self, stall_s: float) -> None:
        self.used_s = used_s = time.clock_gettime(self.clock)
        self.checks_since_step += 1
        self.checks_since_run += 1
        if self.stepped:
            self.stepped, self.checks_since_step, self.used_at_step_s = False, 0, used_s
        if not self.checks_since_step or used_s - self.used_at_run_s > _LEAST_SHARE * stall_s:
            self.checks_since_run, self.used_at_run_s = 0, used_s

    def fault(self, stall_s: float) -> str | None:
        """As of the last check."""
        if self.checks_since_step >= _MOST_STALLS * CHECKS_A_STALL:
            return f"has taken no step for {_MOST_STALLS * stall_s:g} s"
        if self.excuses or self.stepped:
            return None
        if self.checks_since_run >= CHECKS_A_STALL:
            return f"has been blocked for {stall_s:g} s"
        if self.used_s - self.used_at_step_s > stall_s and not self.long:
            return f"has computed for {stall_s:g} s without a step"
        return None


class Watchdog(event.Listener):
    """Each call has a thread. One other thread calls `check`. Registered with numba, it excuses compiling."""

    COMPILING = "numba:compiler_lock"

    def __init__(self) -> None:
        self._calls: dict[int, _Call] = {}

    @contextmanager
    def call(self, method: str, long: bool = False) -> Iterator[None]:
        """A `long` one may compute without taking steps."""
        thread = threading.get_ident()
        # macOS has no clock for another thread.
        own = getattr(time, "pthread_getcpuclockid", None)
        self._calls[thread] = _Call(method, own(thread) if own else time.CLOCK_PROCESS_CPUTIME_ID, long)
        try:
            yield
        finally:
            del self._calls[thread]

    def step(self, excuses: int = 0) -> None:
        """This thread's call is getting on."""
        if call := self._calls.get(threading.get_ident()):
            call.stepped = True
            call.excuses += excuses

    @contextmanager
    def excused(self) -> Iterator[None]:
        """While this thread waits its turn."""
        self.step(+1)
        try:
            yield
        finally:
            self.step(-1)

    def on_start(self, _: event.Event) -> None:
        self.step(+1)

    def on_end(self, _: event.Event) -> None:
        self.step(-1)

    def check(self, stall_s: float) -> str | None:
        """Which call has hung, and where, if any has."""
        for thread, call in self._calls.copy().items():
            with suppress(OSError):  # Its thread has just ended.
                call.note_check(stall_s)
                if fault := call.fault(stall_s):
                    frame = sys._current_frames().get(thread)
                    return f"`{call.method}` {fault}, at\n{''.join(traceback.format_stack(frame) if frame else ())}"
        return None
