"""The chaser's own sensors and controllers. They fly what they are handed, and know nothing of safety."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from berthsight.guidance.advice import Manoeuvre
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.arrays import Array
from berthsight.simulation.dynamics import Body
from berthsight.simulation.quaternions import Quaternion, angle_axis, as_matrix, product, turn_by
from berthsight.simulation.vehicles import Vehicle

# Standard deviations: of attitude; of the gyros' noise and bias; of the accelerometers' bias, scale and random walk.
_ATTITUDE_RAD = math.radians(0.005)
_GYRO_RAD_S, _GYRO_BIAS_RAD_S = math.radians(0.002), math.radians(0.001)
_BIAS_M_S2, _SCALE, _WALK_M_S = 1e-5, 0.002, 3e-5

# The Schmitt trigger turns on and off at these multiples of the least pulse's velocity change.
_ON_PULSES, _OFF_PULSES = 2.5, 1.0
# In position mode, an error in position counts as the velocity that would remove it in this many seconds.
_POSITION_S = 8.0

# The PID, as a rate wanted for each radian of error and for each radian-second of it, and the share of the error in
# rate that one step removes.
_PROPORTIONAL, _INTEGRAL, _DERIVATIVE = 0.35, 0.01, 0.7
_MOST_INTEGRAL_RAD_S = 0.03
# A set point this far from the last one is a new one, and clears the integral.
_NEW_SET_POINT_RAD = math.radians(1)
# Enough to reach back over a delay and a correction's lifetime at the fastest frame rate.
_REMEMBERED_FRAMES = 1024


@dataclass(frozen=True, eq=False)
class Reading:
    attitude: Quaternion
    rate: Array
    delta_v: Array
    """All that the thrusters have given since the start, in inertial axes."""


class InertialSensors:
    def __init__(self, rng: np.random.Generator, noise: float = 1.0) -> None:
        self._rng, self._noise = rng, noise
        self._gyro_bias, self._bias, self._scale = rng.normal(size=(3, 3)) * noise
        self._delta_v = np.zeros(3)

    def feel(self, body: Body, acceleration: Array, step_s: float) -> None:
        felt = acceleration * (1 + _SCALE * self._scale) + _BIAS_M_S2 * self._bias
        walk = self._noise * _WALK_M_S * math.sqrt(step_s) * self._rng.normal(size=3)
        self._delta_v = self._delta_v + body.attitude @ (felt * step_s) + walk

    def read(self, body: Body) -> Reading:
        jitter, noise = self._rng.normal(size=(2, 3)) * self._noise
        attitude = product(body.quaternion, turn_by(_ATTITUDE_RAD * jitter))
        return Reading(attitude, body.rate + _GYRO_RAD_S * noise + _GYRO_BIAS_RAD_S * self._gyro_bias, self._delta_v)


class SchmittTrigger:
    """For each of three axes: on beyond one threshold, and off again only within a lower one."""

    def __init__(self, on: float, off: float) -> None:
        self._on, self._off, self._output = on, off, np.zeros(3)

    def __call__(self, signal: Array) -> Array:
        """-1, 0 or 1."""
        stays = np.where(signal * self._output > self._off, self._output, 0.0)
        self._output = np.where(np.abs(signal) > self._on, np.sign(signal), stays)
        return self._output


class AttitudePid:
    """On the angle-axis error, which comes from quaternions and so holds at 0 and at 180 degrees."""

    def __init__(self, most_rate_rad_s: float) -> None:
        self._most_rate, self._integral = most_rate_rad_s, np.zeros(3)

    def reset(self) -> None:
        self._integral = np.zeros(3)

    def rate_change(self, reading: Reading, attitude: Quaternion, inertial_rate: Array, step_s: float) -> Array:
        """The change of rate to make in this step, in the chaser's axes."""
        error = angle_axis(reading.attitude, attitude)
        self._integral = (self._integral + error * step_s).clip(-_MOST_INTEGRAL_RAD_S, _MOST_INTEGRAL_RAD_S)
        wanted = inertial_rate @ as_matrix(reading.attitude) + _PROPORTIONAL * error + _INTEGRAL * self._integral
        wanted *= min(1.0, self._most_rate / (math.hypot(*wanted) or 1.0))
        return _DERIVATIVE * (wanted - reading.rate)


class Controller:
    def __init__(self, vehicle: Vehicle, latency_s: float, first: Reading, reports_motion: bool = True) -> None:
        self._vehicle, self._latency_s, self._reports_motion = vehicle, latency_s, reports_motion
        least_m_s = vehicle.acceleration_m_s2 * vehicle.least_pulse_s
        self._trigger = SchmittTrigger(_ON_PULSES * least_m_s, _OFF_PULSES * least_m_s)
        self._pid = AttitudePid(vehicle.most_rate_rad_s)
        self._turning = 2 * vehicle.thrust_n * vehicle.thruster_arm_m / np.array(vehicle.moments_kg_m2)
        self._frames: deque[tuple[float, float, Reading]] = deque(maxlen=_REMEMBERED_FRAMES)
        self._flying: Manoeuvre | None = None
        self._delta_v: Array | None = None
        self._attitude, self._rate, self._attitude_s = first.attitude, np.zeros(3), 0.0
        self._position_error = np.zeros(3)
        self._reported = first.delta_v

    def report(self, time_s: float, stamp_s: float, reading: Reading, inertial_from_orbit: Array) -> ChaserMotion:
        """The chaser's motion, to go with a frame taken now, whose own time is `stamp_s`."""
        self._frames.append((time_s, stamp_s, reading))
        attitude = as_matrix(reading.attitude)
        burn, self._reported = reading.delta_v - self._reported, reading.delta_v
        return ChaserMotion(attitude, reading.rate, burn @ attitude, inertial_from_orbit)

    def follow(self, manoeuvre: Manoeuvre | None) -> None:
        if manoeuvre is None or manoeuvre is self._flying:
            return
        stamp_s = manoeuvre.time_s - self._latency_s
        taken_s, _, then = next(frame for frame in reversed(self._frames) if abs(frame[1] - stamp_s) < 1e-6)
        due_s = taken_s + self._latency_s
        axes = product(then.attitude, turn_by(then.rate * self._latency_s))
        attitude = product(axes, turn_by(manoeuvre.turn_chaser_rad))
        if math.hypot(*angle_axis(attitude, self._set_point(due_s))) > _NEW_SET_POINT_RAD:
            self._pid.reset()
        matrix, rate = as_matrix(axes), manoeuvre.rate_chaser_rad_s + (0 if self._reports_motion else then.rate)
        self._flying, self._delta_v = manoeuvre, then.delta_v + matrix @ manoeuvre.delta_v_chaser_m_s
        self._attitude, self._rate, self._attitude_s = attitude, matrix @ rate, due_s

    def pulses(self, time_s: float, reading: Reading, step_s: float, position_mode: bool) -> tuple[Array, Array]:
        """Signed seconds for each axis's translating pair, and for its turning pair."""
        least_s = self._vehicle.least_pulse_s
        turn_s = self._pid.rate_change(reading, self._set_point(time_s), self._rate, step_s) / self._turning
        turn_s[np.abs(turn_s) < least_s] = 0
        if self._delta_v is None:
            return np.zeros(3), turn_s
        to_go = self._delta_v - reading.delta_v
        self._position_error = self._position_error + to_go * step_s if position_mode else np.zeros(3)
        signal = (to_go + self._position_error / _POSITION_S) @ as_matrix(reading.attitude)
        return self._trigger(signal) * np.abs(signal) / self._vehicle.acceleration_m_s2, turn_s

    def _set_point(self, time_s: float) -> Quaternion:
        return product(turn_by(self._rate * (time_s - self._attitude_s)), self._attitude)
