"""Which time stamps to believe, when a clock may be set back or a frame be stamped wrongly."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from berthsight.errors import InputError

WITNESSES = 2
"""A time that runs backwards is believed once this many frames just before it agree with it."""
# Intervals within this factor of each other agree, which allows for jitter and for a few lost frames.
_UNEVENNESS = 4.0
# Times this close differ only by rounding, and a rate worked out over them would be absurd.
_LEAST_INTERVAL_S = 1e-7
# No clock has run for this many seconds.
_LATEST_S = 1e12


def require_seconds(time_s: float, name: str = "a frame's time") -> None:
    """Refuse a time that is too large to be in seconds, naming the units that it may have."""
    if _LATEST_S <= abs(time_s) < math.inf:
        # Unix time is near 2e12 in milliseconds and 2e15 in microseconds; a time since start-up may be anywhere.
        unix = "milliseconds or " if abs(time_s) < 1e13 else "microseconds or " if 1e15 <= abs(time_s) < 1e16 else ""
        raise InputError(f"{name} is {time_s:g}, which looks like {unix}nanoseconds; give it in seconds")


class Tick(NamedTuple):
    """How a frame's time stands to those before it."""

    steady_s: float
    """Its time on a clock that runs on when the frames' own is set back."""
    elapsed_s: float
    """Since the last frame whose time still stands; infinite for the first."""
    doubt_s: float
    """How far the clock may have been set in that interval."""
    leaps: bool
    """It is so late that the next tick may retract it."""
    retracts: bool
    """The last frame's time was wrong, and `elapsed_s` is from the frame before that."""


@dataclass
class Timeline:
    last_s: float = -math.inf
    """The time of the last frame that was taken."""
    last_interval_s: float = math.inf
    witnesses_s: tuple[float, ...] = ()
    """The times of the latest frames since then, which were refused or passed over."""
    _set_back_s: float = 0.0  # In all, so that a frame's time plus this is steady.
    _run_start_s: float = -math.inf  # The first time that the clock gave after it was last set back.
    _before_leap: tuple[float, float] | None = None  # `last_s` and `last_interval_s`, if the last frame leapt.

    def interval_s(self, time_s: float, earlier_times_s: tuple[float, ...] = ()) -> float:
        """The seconds that have passed since the last frame taken: an estimate, if the clock has been set back.

        A time that is not believed raises InputError, and is remembered as a witness for those that follow.
        """
        if not math.isfinite(time_s):
            raise InputError(f"a frame's time is {time_s:g}; it must be a finite number of seconds")
        require_seconds(time_s)
        if earlier_times_s:
            others = (seen for seen in self.witnesses_s if seen not in earlier_times_s)
            self.witnesses_s = (*others, *earlier_times_s)[-WITNESSES:]
        advance_s = time_s - self.last_s
        if len(self.witnesses_s) == WITNESSES:
            first_s, second_s = self.witnesses_s
            shorter, longer = sorted((second_s - first_s, time_s - second_s))
            # A clock that was set back may by now have only just caught up with itself.
            if shorter > max(_LEAST_INTERVAL_S, _UNEVENNESS * advance_s) and longer <= _UNEVENNESS * shorter:
                return (time_s - first_s) * (WITNESSES + 1) / WITNESSES
        if advance_s > _LEAST_INTERVAL_S:
            return advance_s
        self.witnesses_s = (*self.witnesses_s, time_s)[-WITNESSES:]
        raise InputError(f"time must run forwards, but a frame at {time_s} s follows one at {self.last_s} s")

    def was_set_back(self, time_s: float, interval_s: float) -> bool:
        """Whether `interval_s` gave an estimate for that time."""
        return interval_s > time_s - self.last_s

    def leaps(self, interval_s: float) -> bool:
        """Whether an interval is so much longer than the last that the time which ends it may be wrong."""
        return interval_s > _UNEVENNESS * self.last_interval_s

    def unevenness_s(self, interval_s: float) -> float:
        """How far an interval differs from the last, and so how far the clock may have been set in it."""
        return abs(interval_s - self.last_interval_s) if self.last_interval_s < math.inf else 0.0

    def take(self, time_s: float, interval_s: float) -> Tick:
        """Believe a frame's time, with the interval that `interval_s` gave for it."""
        before, elapsed_s, retracts = self._before_leap, interval_s, False
        if set_back := self.was_set_back(time_s, interval_s):
            self._set_back_s += self.last_s + interval_s - time_s
            first_s = min((*self.witnesses_s, time_s))
            if before and before[0] < first_s:
                # The frames run on from before the leap, so it was that one frame's time that was wrong.
                elapsed_s, self.last_interval_s, retracts = time_s - before[0], before[1], True
            else:
                self._run_start_s = first_s
        leaps, doubt_s = not set_back and self.leaps(interval_s), self.unevenness_s(elapsed_s)
        self._before_leap = (self.last_s, self.last_interval_s) if leaps else None
        self.last_s, self.last_interval_s, self.witnesses_s = time_s, interval_s, ()
        return Tick(time_s + self._set_back_s, elapsed_s, doubt_s, leaps, retracts)

    def steady_at(self, time_s: float) -> float | None:
        """The steady time of an earlier frame. None if the clock has been set back, and has not passed it since."""
        known = not self._set_back_s or self._run_start_s <= time_s <= self.last_s
        return time_s + self._set_back_s if known else None
