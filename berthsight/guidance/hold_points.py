"""Which hold points the chaser has leave to pass."""

import math

from berthsight.guidance.approach import Approach, distance_at

# Multiples of a hold point's range: the chaser stops inside the first, and has left beyond the second. Once released,
# it must stop there again if it falls back beyond the third.
_AT_HOLD, _OFF_HOLD, _BEHIND_HOLD = 1.1, 1.2, 1.3


class HoldPoints:
    """They are released from the furthest in. Where they wait for a resume, being inside one is no leave to pass it."""

    def __init__(self, approach: Approach, released: int) -> None:
        self._approach, self._ranges_m, self._advisory = approach, approach.hold_ranges_m, approach.plan.advisory
        self._waits = approach.plan.wait_for_resume and not self._advisory
        self.released = min(max(int(released), 0), len(self._ranges_m) - 1)
        self.stopped_at_next = False
        """Whether guidance's last answer had the chaser stopped at the next one, with or without a hold besides."""
        self._aborted, self._passed_far_off = False, 0

    @property
    def all_released(self) -> bool:
        return self.released == len(self._ranges_m)

    @property
    def bars_off_axis(self) -> bool:
        """Whether the next one also stops a chaser that is flying round. The last is inside any such path."""
        return self._waits and self.released < len(self._ranges_m) - 1

    @property
    def nearest_m(self) -> float:
        """From the target's middle: how near the chaser may close while it flies round."""
        layout = self._approach.layout
        return max(layout.standoff_m, distance_at(layout, self.stop_range_m) if self.bars_off_axis else 0.0)

    @property
    def stop_range_m(self) -> float:
        if self.all_released or self._advisory:
            return self._approach.end_range_m or -math.inf
        return self._ranges_m[self.released]

    def release(self) -> None:
        self.released, self.stopped_at_next = self.released + 1, False

    def resume(self, held: bool, aborted: bool) -> None:
        """A resume that ends a hold or an abort is no leave. Nor is one kept for a hold point still to come."""
        self._aborted |= aborted
        if self.stopped_at_next and not (held or aborted):
            self.release()

    def reached(self, range_m: float, holding: bool) -> bool:
        """Whether the chaser is at the next one, or inside it."""
        return not self._advisory and range_m <= self.stop_range_m * (_OFF_HOLD if holding else _AT_HOLD)

    def far_inside(self, range_m: float) -> bool:
        """Whether the chaser is so far inside the next one that it had better wait where it is than back out."""
        return self.bars_off_axis and range_m * _OFF_HOLD < self.stop_range_m

    def follow(self, range_m: float) -> None:
        """On the way in along the axis."""
        if self._advisory:
            self.released = len(self._ranges_m) if range_m < self._ranges_m[-1] else 0
        elif self.released and range_m > _BEHIND_HOLD * self._ranges_m[self.released - 1]:
            self.released -= 1

    def far_off(self, range_m: float) -> None:
        """In the far phases. One that does not wait is passed by a chaser that finds itself well inside it."""
        if self._waits:
            self.stand_off(range_m, False, False)
        else:
            inside = sum(range_m * _OFF_HOLD < hold_m for hold_m in self._ranges_m[:-1])
            self.released = min(max(self.released, inside), len(self._ranges_m) - 1)
            self._passed_far_off = self.released

    def stand_off(self, range_m: float, straight: bool, leaving: bool) -> None:
        """While acquiring, flying round or leaving. Final approach must then be released anew, whatever the range."""
        # An abort may have come and gone with no frame between to say where the chaser was.
        leaving, self._aborted = leaving or self._aborted, False
        if self._waits:
            margin = 1.0 if leaving else _BEHIND_HOLD
            self.released = min(self.released, sum(range_m < margin * hold_m for hold_m in self._ranges_m[:-1]))
        else:
            inside = sum(0 < range_m < hold_m for hold_m in self._ranges_m[:-1]) if straight else 0
            self.released = max(inside, self._passed_far_off)
