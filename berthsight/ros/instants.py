"""Putting several topics' messages in the order of their stamps, with no more delay than their lateness needs."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from dataclasses import dataclass, field

from berthsight.datasets.readings.joining import SAME_INSTANT_S
from berthsight.errors import InputError
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME

_SAME_NS = round(SAME_INSTANT_S * 1e9)
# A sensor is waited for as long as any of its last few messages needed, and this much more.
_LAGS_KEPT, _MARGIN_S = 20, 0.01
# A second of a fast range finder.
_ARRIVALS_KEPT = 1000


@dataclass(eq=False)
class Instant:
    stamp_ns: int
    arrived_s: float
    taken: dict[str, Reading] = field(default_factory=dict)


class Instants:
    """A track takes its frames in order, but a lidar's message may come after a later image's. So that image waits."""

    def __init__(self, longest_wait_s: float) -> None:
        self._longest_wait_s = longest_wait_s
        self._held: list[Instant] = []
        self._flushed: list[Instant] = []
        self._released_ns = -math.inf
        self._latest_ns: dict[str, int] = {}
        self._lags_s: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_LAGS_KEPT))
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=_ARRIVALS_KEPT)

    def add(self, sensor: str, stamp_ns: int, reading: Reading | None, now_s: float) -> None:
        """A reading of None only shows how far its sensor has got. One that is too late raises `InputError`."""
        if stamp_ns < self._latest_ns.get(sensor, stamp_ns):
            # The clock may have been set back. The track is the judge of that.
            self._flushed, self._held, self._released_ns = self._flushed + self._held, [], -math.inf
            self._latest_ns.clear()
            self._arrivals.clear()
        self._latest_ns[sensor] = stamp_ns
        self._lags_s[sensor].append(now_s - self._first_arrival_from(stamp_ns, now_s))
        if not self._arrivals or stamp_ns > self._arrivals[-1][0]:
            self._arrivals.append((stamp_ns, now_s))
        if reading is None:
            return
        if (behind_ns := self._released_ns - stamp_ns) > -_SAME_NS:
            if len(self._lags_s[sensor]) == 1:
                return  # Nothing could have known to wait for a sensor's first message.
            raise InputError(
                f"a reading of {sensor!r} came after a frame stamped {max(behind_ns, 0) / 1e9:.3g} s later had gone; "
                "if that goes on, check that the sensors share a clock, or raise sensor_wait_s"
            )
        instant = next((each for each in self._held if abs(each.stamp_ns - stamp_ns) < _SAME_NS), None)
        if instant is None:
            self._held.append(instant := Instant(stamp_ns, now_s))
            self._held.sort(key=lambda each: each.stamp_ns)
        instant.taken[sensor] = reading
        if sensor == OWN_CAMERA_NAME:
            instant.stamp_ns = stamp_ns

    def next_due_s(self) -> float:
        return min(map(self._due_s, self._held), default=math.inf)

    def due(self, now_s: float) -> Iterator[Instant]:
        while self._flushed:
            yield self._flushed.pop(0)
        while self.next_due_s() <= now_s:
            self._released_ns = self._held[0].stamp_ns
            yield self._held.pop(0)

    def _first_arrival_from(self, stamp_ns: int, now_s: float) -> float:
        """Of any message with that stamp or a later one."""
        for later_ns, arrived_s in reversed(self._arrivals):
            if later_ns <= stamp_ns - _SAME_NS:
                break
            now_s = arrived_s
        return now_s

    def _due_s(self, instant: Instant) -> float:
        behind = (name for name, stamp_ns in self._latest_ns.items() if stamp_ns <= instant.stamp_ns - _SAME_NS)
        wait_s = max((max(self._lags_s[name]) + _MARGIN_S for name in behind), default=0.0)
        return instant.arrived_s + min(wait_s, self._longest_wait_s)
