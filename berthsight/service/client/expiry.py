"""The correction that stands, and when it gives way to its fallback."""

import math
import threading
import time
from collections.abc import Callable

from berthsight.guidance.advice import Correction, Manoeuvre


class StandingCorrection:
    """No correction outlasts its lifetime, even if its frame was stamped ahead or the clock is then set back."""

    def __init__(self, clock: Callable[[], float] | None) -> None:
        self._clock, self._lock = clock, threading.Lock()
        self._correction: Correction | None = None
        self._offset_s = self._span_s = self._deadline_s = 0.0
        self._read_s: float | None = None

    def note_frame(self, time_s: float) -> None:
        """With no clock of the caller's, time runs on from that of the last frame."""
        self._offset_s = time_s - time.monotonic()

    def replace(self, correction: Correction, frame_s: float) -> None:
        with self._lock:
            self._correction, self._span_s, self._read_s = correction, correction.expires_s - frame_s, None

    def manoeuvre(self) -> Manoeuvre | None:
        with self._lock:
            if (correction := self._correction) is None:
                return None
            now_s = self._clock() if self._clock else time.monotonic() + self._offset_s
            if self._read_s is None:
                self._deadline_s = min(correction.expires_s, now_s + self._span_s)
            elif now_s < self._read_s:
                self._deadline_s -= self._read_s - now_s
            self._read_s = now_s
            if -math.inf < now_s < self._deadline_s:
                return correction.manoeuvre
            self._deadline_s = -math.inf  # For good, and also if the clock gave no number.
            return correction.fallback
