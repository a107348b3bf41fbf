"""Flying corrections: from guidance's manoeuvres and the chaser's own motion to force and torque.

A manoeuvre is relative to its frame. It becomes a set point in inertial axes as it arrives, so that it is flown once
however often it is handed over, less whatever the thrusters gave meanwhile, and however the chaser turns.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from berthsight.control.motion_log import MotionLog, Reading
from berthsight.errors import InputError
from berthsight.geometry.pose import finite_vector
from berthsight.geometry.rotations import exp_rotation, log_rotation
from berthsight.guidance.advice import Correction, Manoeuvre
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.arrays import Array
from berthsight.sensors.checks import bounded_vector, require_between
from berthsight.settings import Settings

# Enough to reach back over a delay and a correction's lifetime at the fastest frame rate.
_REMEMBERED_FRAMES = 1024
# Above the rounding of a Unix time, and below any interval between frames.
_SAME_TIME_S = 1e-6
# The time constant of a velocity change that the thrusters could give faster. It leaves room for a step of delay.
_VELOCITY_RESPONSE_S = 0.2
# Far beyond any manoeuvre, as for a reported motion, and far below what would overflow.
_MOST_DELTA_V_M_S, _MOST_TURN_RAD, _MOST_RATE_RAD_S = 1e4, 100.0, 100.0


@dataclass(frozen=True, eq=False)
class Remaining:
    """What is left to fly, in the chaser's axes as last measured."""

    delta_v_chaser_m_s: Array
    """(3,)."""
    turn_chaser_rad: Array
    """(3,) rotation vector to the attitude wanted."""
    rate_chaser_rad_s: Array
    """(3,) inertial angular velocity of that attitude: a feed-forward, which alone would not close the turn."""


class _Frame(NamedTuple):
    stamp_s: float
    reading: Reading


class _SetPoint(NamedTuple):
    """In inertial axes."""

    time_s: float
    attitude: Array
    rate_rad_s: Array
    delta_v_m_s: Array | None
    """The total to reach; None to coast."""


class _Flown(NamedTuple):
    """A manoeuvre that has been taken up."""

    values: tuple[float, ...]
    """All of its numbers, by which a copy is known too."""
    set_point: _SetPoint
    is_fallback: bool = False
    expires_s: float = math.inf
    fallback: "_Flown | None" = None


class Follower:
    """Each control step, `measure` the chaser's motion, `follow` any new correction, and apply `command`'s result.

    Give each frame the result of `motion_at`. `inertia_kg_m2` is a tensor or three principal moments in the chaser's
    axes; the most force and torque are along and about each of those. It reads no clock, and is for one thread.
    """

    def __init__(
        self,
        settings: Settings,
        mass_kg: float,
        inertia_kg_m2: ArrayLike,
        most_force_n: float,
        most_torque_n_m: float,
        *,
        attitude_bandwidth_rad_s: float = 1.0,
        reports_motion: bool = True,
    ) -> None:
        require_between(mass_kg, 1e-3, 1e7, "mass_kg")
        require_between(most_force_n, 1e-9, 1e9, "most_force_n")
        require_between(most_torque_n_m, 1e-9, 1e9, "most_torque_n_m")
        require_between(attitude_bandwidth_rad_s, 1e-3, 1e3, "attitude_bandwidth_rad_s")
        if settings.plan.advisory:
            raise InputError("an advisory plan has no hold points or keep-out zone, and must not be flown")
        if most_force_n / mass_kg < 0.999 * settings.limits.acceleration_m_s2:
            raise InputError(
                f"{most_force_n:g} N gives {mass_kg:g} kg only {most_force_n / mass_kg:.3g} m/s², but guidance would "
                f"brake on {settings.limits.acceleration_m_s2:g}; lower the limit acceleration_m_s2"
            )
        self._latency_s, self._most_rate_rad_s = settings.latency_s, settings.limits.rate_rad_s
        self._mass_kg, self._inertia = mass_kg, _tensor(inertia_kg_m2)
        self._most_force_n, self._most_torque_n_m = most_force_n, most_torque_n_m
        self._braking_rad_s2 = most_torque_n_m / np.linalg.eigvalsh(self._inertia)[-1] / 2
        self._bandwidth_rad_s, self._reports_motion = attitude_bandwidth_rad_s, reports_motion
        self._log = MotionLog()
        self._frames: deque[_Frame] = deque(maxlen=_REMEMBERED_FRAMES)
        self._lifetime_s, self._unmeasured_s = settings.limits.lifetime_s, 0.0
        self._handed: Correction | Manoeuvre | None = None
        self._frame: _Frame | None = None
        self._flown: _Flown | None = None
        self._spent: deque[tuple[float, ...]] = deque(maxlen=_REMEMBERED_FRAMES)

    def measure(self, time_s: float, motion: ChaserMotion) -> None:
        """The chaser's motion now, with the velocity change that its thrusters gave since the last call.

        A time that does not run forwards raises `InputError`. Go on calling: until one is believed again, which is
        the third after a clock is set back, the follower flies the fallback or, if it has none, coasts.
        """
        before = self._log.latest
        try:
            self._log.add(time_s, motion)
        finally:
            if (now := self._log.latest) is not None and now is not before:
                self._unmeasured_s = 0.0
                self._fly(self._flown or _Flown((), _SetPoint(now.time_s, now.inertial_from_chaser, np.zeros(3), None)))

    def motion_at(self, time_s: float, stamp_s: float | None = None) -> ChaserMotion:
        """For the frame that was taken at that time. Call it once for each frame that is sent, in order.

        `stamp_s` is the frame's own `time_s`, if that is on another clock than `measure`'s.
        """
        frame = _Frame(time_s if stamp_s is None else stamp_s, self._log.at(time_s))
        self._frames.append(frame)
        return self._log.report(frame.reading, frame.stamp_s)

    def follow(self, correction: Correction | Manoeuvre | None) -> None:
        """Fly this from now on. None, one that it has had, or one for an earlier frame than the last changes nothing.

        A `Correction` gives way to its fallback when it expires. `Stream.correction()` sees to that itself, so a second
        manoeuvre for the same frame is taken for the fallback of the first.
        """
        if correction is None or correction is self._handed:
            return
        manoeuvre = correction.manoeuvre if isinstance(correction, Correction) else correction
        frame = self._frame_of(manoeuvre)
        new = self._inertial(manoeuvre, frame.reading)
        if isinstance(correction, Correction):
            if not math.isfinite(correction.expires_s):
                raise InputError(f"the correction's expires_s is {correction.expires_s}, a time that never comes")
            expires_s = frame.reading.time_s + (correction.expires_s - frame.stamp_s)
            fallback = self._inertial(correction.fallback, frame.reading)._replace(is_fallback=True)
            new = new._replace(expires_s=expires_s, fallback=fallback)
        self._handed = correction
        if new.values in self._spent or (self._frame and frame.reading.time_s < self._frame.reading.time_s):
            return
        if (old := self._flown) and self._frame and frame.stamp_s == self._frame.stamp_s:
            if new.values == old.values and (old.fallback or not new.fallback):
                return
            if new.fallback and new.fallback.values == old.values:
                new = new._replace(expires_s=-math.inf)
            new = new._replace(is_fallback=frame is self._frame and not new.fallback)
        self._frame = frame
        self._fly(new)

    def remaining(self) -> Remaining:
        """For a controller of the caller's own. Before the first correction it holds the first attitude, and coasts."""
        now, goal = self._now()
        attitude = now.inertial_from_chaser
        wanted = exp_rotation(goal.rate_rad_s * (now.time_s - goal.time_s)) @ goal.attitude
        to_go = np.zeros(3) if goal.delta_v_m_s is None else goal.delta_v_m_s - now.delta_v_inertial_m_s
        return Remaining(to_go @ attitude, log_rotation(attitude.T @ wanted), goal.rate_rad_s @ attitude)

    def command(self, step_s: float) -> tuple[Array, Array]:
        """Force in newtons and torque about the centre of mass in newton metres, in the chaser's axes, for one step.

        With no new reading, the force ends when the steps have given the velocity change, and all after `lifetime_s`.
        """
        require_between(step_s, 1e-6, 1e3, "step_s")
        left, rate = self.remaining(), self._now()[0].rate_chaser_rad_s
        unmeasured_s, self._unmeasured_s = self._unmeasured_s, self._unmeasured_s + step_s
        if unmeasured_s >= self._lifetime_s:
            return np.zeros(3), np.zeros(3)
        impulse = self._mass_kg * left.delta_v_chaser_m_s
        force = _saturated(impulse / max(step_s, _VELOCITY_RESPONSE_S), self._most_force_n)
        if unmeasured_s * math.hypot(*force) >= math.hypot(*impulse):
            force = np.zeros(3)

        # Critically damped, and never closing a turn faster than the torque could stop it.
        damping = min(2 * self._bandwidth_rad_s, 1 / step_s)
        stoppable_rad_s = math.sqrt(2 * self._braking_rad_s2 * math.hypot(*left.turn_chaser_rad))
        closing = _shortened(damping / 4 * left.turn_chaser_rad, stoppable_rad_s)
        wanted = _shortened(left.rate_chaser_rad_s + closing, self._most_rate_rad_s)
        torque = self._inertia @ (damping * (wanted - rate)) + np.cross(rate, self._inertia @ rate)
        return force, _saturated(torque, self._most_torque_n_m)

    def _fly(self, flown: _Flown) -> None:
        """Take that up, or its fallback if it has expired or may have. What it replaces is never flown again."""
        assert self._log.latest is not None
        before = self._flown
        if flown.fallback and (self._log.in_doubt or self._log.latest.time_s >= flown.expires_s):
            self._spent.append(flown.values)
            flown = flown.fallback
        if before and before.values != flown.values:
            self._spent.append(before.values)
        self._flown = flown

    def _now(self) -> tuple[Reading, _SetPoint]:
        if (now := self._log.latest) is None or self._flown is None:
            raise InputError("give the follower the chaser's motion first, with measure()")
        if self._log.in_doubt and not self._flown.is_fallback:
            attitude = now.inertial_from_chaser
            return now, _SetPoint(now.time_s, attitude, attitude @ now.rate_chaser_rad_s, None)
        return now, self._flown.set_point

    def _frame_of(self, manoeuvre: Manoeuvre) -> _Frame:
        stamp_s = manoeuvre.time_s - self._latency_s
        for frame in reversed(self._frames):
            if abs(frame.stamp_s - stamp_s) < _SAME_TIME_S:
                return frame
        if self._frame is not None and abs(self._frame.stamp_s - stamp_s) < _SAME_TIME_S:
            return self._frame
        raise InputError(
            f"the manoeuvre is for a frame at {stamp_s} s, and motion_at() was called for none then; "
            "call it for each frame, and give the follower the stream's own settings"
        )

    def _inertial(self, manoeuvre: Manoeuvre, then: Reading) -> _Flown:
        change = bounded_vector(manoeuvre.delta_v_chaser_m_s, _MOST_DELTA_V_M_S, "manoeuvre's delta-v")
        turn = bounded_vector(manoeuvre.turn_chaser_rad, _MOST_TURN_RAD, "manoeuvre's turn")
        rate = bounded_vector(manoeuvre.rate_chaser_rad_s, _MOST_RATE_RAD_S, "manoeuvre's rate")
        axes = then.inertial_from_chaser @ exp_rotation(then.rate_chaser_rad_s * self._latency_s)
        set_point = _SetPoint(
            then.time_s + self._latency_s,
            axes @ exp_rotation(turn),
            axes @ (rate if self._reports_motion else rate + then.rate_chaser_rad_s),
            then.delta_v_inertial_m_s + axes @ change,
        )
        return _Flown((manoeuvre.time_s, *change.tolist(), *turn.tolist(), *rate.tolist()), set_point)


def _tensor(inertia: ArrayLike) -> Array:
    values = np.ravel(inertia)
    values = finite_vector(np.diag(values).ravel() if values.size == 3 else values, 9, "chaser's inertia tensor")
    tensor = values.reshape(3, 3)
    if not np.allclose(tensor, tensor.T) or np.linalg.eigvalsh(tensor)[0] <= 0:
        raise InputError("the chaser's inertia must be symmetric, with principal moments above zero")
    return tensor


def _shortened(vector: Array, most: float) -> Array:
    length = math.hypot(*vector)
    return vector if length <= most else vector * (most / length)


def _saturated(vector: Array, most: float) -> Array:
    """Within the limit on every axis, and in the same direction."""
    return vector * (most / max(float(np.abs(vector).max()), most))
