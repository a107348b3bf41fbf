"""How soon to try again something that keeps failing."""

import math


class BackOff:
    """The wait doubles with each failure, from the first number of seconds up to the longest."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self.reset()

    def reset(self) -> None:
        self._wait_s, self._due_s = self._first_s, -math.inf

    def is_due(self, time_s: float) -> bool:
        return time_s >= self._due_s

    def note_failure(self, time_s: float) -> None:
        self._due_s, self._wait_s = time_s + self._wait_s, min(2 * self._wait_s, self._longest_s)
