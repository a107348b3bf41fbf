"""The chaser's measured motion, kept so that each frame can be given that of its own instant."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.rotations import exp_rotation, log_rotation
from berthsight.navigation.state import ChaserMotion
from berthsight.navigation.timeline import Timeline, require_seconds
from berthsight.numerics.arrays import Array

# Eight seconds of an inertial unit that runs at a kilohertz.
_MOST_READINGS = 8192
# A rate is trusted to carry the attitude this far beyond the readings.
_MOST_EXTRAPOLATED_S = 1.0


class Reading(NamedTuple):
    time_s: float
    """The clock's, plus all by which it has been set back, so that it only runs forwards."""
    inertial_from_chaser: Array
    rate_chaser_rad_s: Array
    delta_v_inertial_m_s: Array
    """All that the thrusters have given since the first reading."""


class MotionLog:
    """It believes times as a stream does: a clock that is set back, from its third reading."""

    def __init__(self) -> None:
        self.latest: Reading | None = None
        """In doubt, it has the last time that was believed."""
        self.believed_s = -math.inf
        """That time, as the clock gave it."""
        self.in_doubt = False
        """Whether the latest reading came with a time that was not believed."""
        self._readings: deque[Reading] = deque(maxlen=_MOST_READINGS)
        self._timeline, self._set_back_s, self._repeated = Timeline(), 0.0, False
        self._orbit: tuple[Array, float] | None = None
        self._reported_m_s = np.zeros(3)

    def add(self, time_s: float, motion: ChaserMotion) -> None:
        """`motion`'s velocity change is that since the last reading. It counts even if the time is refused.

        The last time again is taken for the same reading twice, and changes nothing. After that, the clock has stopped.
        """
        last, total = self.latest, np.zeros(3)
        if last is not None:
            total = last.delta_v_inertial_m_s + motion.inertial_from_chaser @ motion.delta_v_chaser_m_s
        measured = motion.inertial_from_chaser, motion.rate_chaser_rad_s, total
        try:
            interval_s = self._timeline.interval_s(time_s)
        except InputError:
            if last is not None and (self._repeated or time_s != self.believed_s):
                self.latest, self.in_doubt = Reading(last.time_s, *measured), True
            self._repeated = True
            require_seconds(time_s, "the time of the chaser's motion")
            previous = f" after one at {self.believed_s} s" if last else ""
            raise InputError(f"time must be finite and run forwards, but a motion is at {time_s} s{previous}") from None
        self._set_back_s = self._timeline.take(time_s, interval_s).steady_s - time_s
        self.believed_s, self.in_doubt, self._repeated = time_s, False, False
        self.latest = Reading(time_s + self._set_back_s, *measured)
        self._readings.append(self.latest)
        if motion.inertial_from_orbit is not None:
            held_s = time_s if motion.orbit_time_s is None else motion.orbit_time_s
            self._orbit = motion.inertial_from_orbit, held_s + self._set_back_s

    def at(self, clock_s: float) -> Reading:
        """Between the readings either side of that time on the clock, or carried on from the nearest at its rate."""
        if not self._readings:
            raise InputError("none of the chaser's motion has been measured yet")
        if self.in_doubt:
            raise InputError(
                f"the clock of the chaser's motion has not run forwards since {self.believed_s:.3f} s, so the motion "
                "at a frame's time is not known; leave this frame out"
            )
        time_s, first_s = clock_s + self._set_back_s, self._readings[0].time_s - self._set_back_s
        if not first_s - _MOST_EXTRAPOLATED_S <= clock_s <= self.believed_s + _MOST_EXTRAPOLATED_S:
            raise InputError(
                f"a frame is at {clock_s:.3f} s, but the chaser's motion is known only from {first_s:.3f} to "
                f"{self.believed_s:.3f} s; both must be on one clock"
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
