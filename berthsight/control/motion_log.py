"""The chaser's measured motion, kept so that each frame can be given that of its own instant."""

from collections import deque
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.rotations import exp_rotation, log_rotation
from berthsight.navigation.checks import require_between
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.arrays import Array

# Eight seconds of an inertial unit that runs at a kilohertz.
_MOST_READINGS = 8192
# A rate is trusted to carry the attitude this far beyond the readings.
_MOST_EXTRAPOLATED_S = 1.0


class Reading(NamedTuple):
    time_s: float
    inertial_from_chaser: Array
    rate_chaser_rad_s: Array
    delta_v_inertial_m_s: Array
    """All that the thrusters have given since the first reading."""


class MotionLog:
    def __init__(self) -> None:
        self._readings: deque[Reading] = deque(maxlen=_MOST_READINGS)
        self._orbit: tuple[Array, float] | None = None
        self._reported_m_s = np.zeros(3)

    @property
    def latest(self) -> Reading | None:
        return self._readings[-1] if self._readings else None

    def add(self, time_s: float, motion: ChaserMotion) -> None:
        """`motion`'s velocity change is that since the last reading."""
        require_between(time_s, -1e12, 1e12, "the time of the chaser's motion")
        total = np.zeros(3)
        if (last := self.latest) is not None:
            if time_s <= last.time_s:
                raise InputError(f"time must run forwards, but a motion at {time_s} s follows one at {last.time_s} s")
            total = last.delta_v_inertial_m_s + motion.inertial_from_chaser @ motion.delta_v_chaser_m_s
        self._readings.append(Reading(time_s, motion.inertial_from_chaser, motion.rate_chaser_rad_s, total))
        if motion.inertial_from_orbit is not None:
            self._orbit = motion.inertial_from_orbit, time_s if motion.orbit_time_s is None else motion.orbit_time_s

    def at(self, time_s: float) -> Reading:
        """Between the readings either side of that time, or carried on from the nearest at its rate."""
        if not self._readings:
            raise InputError("none of the chaser's motion has been measured yet")
        first_s, last_s = self._readings[0].time_s, self._readings[-1].time_s
        if not first_s - _MOST_EXTRAPOLATED_S <= time_s <= last_s + _MOST_EXTRAPOLATED_S:
            raise InputError(
                f"a frame is at {time_s:.3f} s, but the chaser's motion is known only from {first_s:.3f} to "
                f"{last_s:.3f} s; both must be on one clock"
            )
        later = None
        for earlier in reversed(self._readings):
            if earlier.time_s <= time_s:
                break
            later = earlier
        if later is None or later is earlier:
            turn = exp_rotation(earlier.rate_chaser_rad_s * (time_s - earlier.time_s))
            return earlier._replace(time_s=time_s, inertial_from_chaser=earlier.inertial_from_chaser @ turn)
        share = (time_s - earlier.time_s) / (later.time_s - earlier.time_s)
        turn = exp_rotation(share * log_rotation(earlier.inertial_from_chaser.T @ later.inertial_from_chaser))
        return Reading(
            time_s,
            earlier.inertial_from_chaser @ turn,
            (1 - share) * earlier.rate_chaser_rad_s + share * later.rate_chaser_rad_s,
            (1 - share) * earlier.delta_v_inertial_m_s + share * later.delta_v_inertial_m_s,
        )

    def report(self, reading: Reading, stamp_s: float) -> ChaserMotion:
        """For the frame of that reading and that stamp, with the burn since the last report."""
        burn, self._reported_m_s = reading.delta_v_inertial_m_s - self._reported_m_s, reading.delta_v_inertial_m_s
        orbit, orbit_time_s = None, None
        if self._orbit is not None:
            orbit, held_s = self._orbit
            orbit_time_s = None if held_s == reading.time_s else stamp_s + (held_s - reading.time_s)
        attitude = reading.inertial_from_chaser
        return ChaserMotion(attitude, reading.rate_chaser_rad_s, burn @ attitude, orbit, orbit_time_s)
