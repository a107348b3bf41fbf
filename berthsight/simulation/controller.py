"""The chaser's own sensors and controllers. They fly what they are handed, and know nothing of safety."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.control.follower import Follower, Remaining
from berthsight.guidance.advice import Manoeuvre
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.arrays import Array
from berthsight.settings import Settings
from berthsight.simulation.dynamics import Body
from berthsight.simulation.quaternions import Quaternion, as_matrix, product, turn_by
from berthsight.simulation.vehicles import PROMISED_THRUST, Vehicle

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

    def feel(self, body: Body, acceleration: Array, step_s: float, share: float = 1.0) -> None:
        """The accelerometers' own errors are summed for that share of the step."""
        felt = acceleration * (1 + _SCALE * self._scale) + share * _BIAS_M_S2 * self._bias
        walk = self._noise * _WALK_M_S * math.sqrt(share * step_s) * self._rng.normal(size=3)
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
    """On the angle-axis error."""

    def __init__(self, most_rate_rad_s: float, braking_rad_s2: float = math.inf) -> None:
        self._most_rate, self._braking, self._integral = most_rate_rad_s, braking_rad_s2, np.zeros(3)

    def reset(self) -> None:
        self._integral = np.zeros(3)

    def rate_change(self, left: Remaining, rate: Array, step_s: float) -> Array:
        """The change of rate to make in this step, in the chaser's axes."""
        error = left.turn_chaser_rad
        self._integral = (self._integral + error * step_s).clip(-_MOST_INTEGRAL_RAD_S, _MOST_INTEGRAL_RAD_S)
        # A chaser with little torque closes a turn no faster than it could stop.
        stoppable = math.sqrt(2 * self._braking * (angle := math.hypot(*error) + 1e-12))
        gain = min(_PROPORTIONAL, stoppable / angle) if stoppable < self._most_rate else _PROPORTIONAL
        wanted = left.rate_chaser_rad_s + gain * error + _INTEGRAL * self._integral
        wanted *= min(1.0, self._most_rate / (math.hypot(*wanted) or 1.0))
        return _DERIVATIVE * (wanted - rate)


class Controller:
    """Fires on/off thrusters at whatever the follower has left to fly."""

    def __init__(self, vehicle: Vehicle, settings: Settings, first: Reading, reports_motion: bool = True) -> None:
        self._vehicle = vehicle
        least_m_s = vehicle.acceleration_m_s2 * vehicle.least_pulse_s
        self._trigger = SchmittTrigger(_ON_PULSES * least_m_s, _OFF_PULSES * least_m_s)
        force_n, torque_n_m = 2 * vehicle.thrust_n, 2 * vehicle.thrust_n * vehicle.thruster_arm_m
        self._turning = torque_n_m / np.array(vehicle.moments_kg_m2)
        # Turns come first. Those of a chaser that turns sluggishly would starve it of the thrust that it promised.
        least_rad_s2, limits = float(self._turning.min()), settings.limits
        self._turn_share = 1 - PROMISED_THRUST if limits.rate_rad_s > least_rad_s2 * limits.lifetime_s else math.inf
        self._pid = AttitudePid(vehicle.most_rate_rad_s, min(self._turn_share, 1.0) * least_rad_s2 / 2)
        own = Settings(limits=limits, latency_s=settings.latency_s)
        self._follower = Follower(
            own, vehicle.mass_kg, vehicle.moments_kg_m2, force_n, torque_n_m, reports_motion=reports_motion
        )
        self._reading, self._read_s = first, -math.inf
        self._handed: Manoeuvre | None = None
        self._flying: Manoeuvre | None = None
        self._position_error = np.zeros(3)

    def report(self, time_s: float, stamp_s: float, reading: Reading, inertial_from_orbit: Array) -> ChaserMotion:
        """The chaser's motion, to go with a frame taken now, whose own time is `stamp_s`."""
        self._measure(time_s, reading, inertial_from_orbit)
        return self._follower.motion_at(time_s, stamp_s)

    def follow(self, manoeuvre: Manoeuvre | None) -> None:
        self._handed = manoeuvre or self._handed

    def pulses(self, time_s: float, reading: Reading, step_s: float, position_mode: bool) -> tuple[Array, Array]:
        """Signed seconds for each axis's translating pair, and for its turning pair."""
        self._measure(time_s, reading)
        left = self._follower.remaining()
        if self._handed is not self._flying:
            self._follower.follow(self._handed)
            self._flying, before, left = self._handed, left, self._follower.remaining()
            if math.hypot(*(left.turn_chaser_rad - before.turn_chaser_rad)) > _NEW_SET_POINT_RAD:
                self._pid.reset()
        turn_s = self._pid.rate_change(left, reading.rate, step_s) / self._turning
        turn_s = turn_s.clip(-self._turn_share * step_s, self._turn_share * step_s)
        turn_s[np.abs(turn_s) < self._vehicle.least_pulse_s] = 0
        attitude, to_go = as_matrix(reading.attitude), left.delta_v_chaser_m_s
        self._position_error = self._position_error + attitude @ to_go * step_s if position_mode else np.zeros(3)
        signal = to_go + self._position_error @ attitude / _POSITION_S
        return self._trigger(signal) * np.abs(signal) / self._vehicle.acceleration_m_s2, turn_s

    def _measure(self, time_s: float, reading: Reading, inertial_from_orbit: Array | None = None) -> None:
        if time_s > self._read_s:
            attitude = as_matrix(reading.attitude)
            burn = (reading.delta_v - self._reading.delta_v) @ attitude
            self._follower.measure(time_s, ChaserMotion(attitude, reading.rate, burn, inertial_from_orbit))
            self._reading, self._read_s = reading, time_s
