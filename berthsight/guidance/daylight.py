"""Whether the light on the target is about to fail. From the V-bar it is lit as it was an orbit before."""

import math

# The light is noted as the most in each of this many parts of an orbit, so that a tumble or a passing star is not dusk.
_PARTS = 60
# It fails if it falls below this share of what the best stretch of the orbit keeps.
_FAILING = 0.7


class Daylight:
    def __init__(self, orbit_rate: float) -> None:
        self._part_s = 2 * math.pi / orbit_rate / _PARTS if orbit_rate else math.inf
        self._lights: dict[int, float] = {}

    def note(self, time_s: float, light: float) -> None:
        """`light` is in any unit that does not change with range: 0 if unseen, and infinite if it gave a pose."""
        part = int(time_s / self._part_s)
        if part not in self._lights:
            self._lights = {old: each for old, each in self._lights.items() if old >= part - _PARTS}
        self._lights[part] = max(self._lights.get(part, 0.0), light)

    def is_dark(self, time_s: float) -> bool:
        """Whether the target will be unseen then, or just before or after."""
        part = int(time_s / self._part_s) - _PARTS
        return any(self._lights.get(each) == 0 for each in range(part - 1, part + 3))

    def fails_within(self, time_s: float, duration_s: float) -> bool:
        """Whether it will be much worse than if the chaser waited, or will stop giving the poses that it gives now.

        Light that only grows may still be too dim, since from far off a craft shows its lit side as well as its port.
        """
        first, last = (int(each / self._part_s) - _PARTS for each in (time_s, time_s + duration_s))
        lights = [self._lights[part] for part in range(first, last + 1) if part in self._lights]
        if not lights or min(lights) == math.inf:
            return False
        orbit, span = [self._lights.get(first + each, 0.0) for each in range(_PARTS)], last + 1 - first
        kept = (min((2 * orbit)[start : start + span]) for start in range(_PARTS))
        best = max((light for light in kept if light < math.inf), default=0.0)
        return lights[0] == math.inf or min(lights) < _FAILING * best
