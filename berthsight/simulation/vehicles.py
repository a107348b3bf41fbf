"""The chasers, and their twelve on/off thrusters. Unless settings say otherwise, x is out of the port, and z down."""

import math
from dataclasses import dataclass, replace

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser, Limits
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array
from berthsight.simulation.scenario import ChaserTable

THRUSTERS = 12
_WAYS = np.array([1.0, 1, -1, -1])
_STANDARD_GRAVITY_M_S2 = 9.80665
# Guidance is promised this share of a pair's thrust: the rest is for turning, and for a thruster that is weak.
PROMISED_THRUST = 0.6
# A correction outlasts the time between far frames by this factor.
_FAR_LIFETIME = 1.25
# Beside its own fixed error in strength, a thruster points off by this much, and each pulse differs by this share.
_POINTING_ERROR_RAD, _PULSE_ERROR = math.radians(0.5), 0.01


@dataclass(frozen=True)
class Vehicle:
    mass_kg: float
    moments_kg_m2: tuple[float, float, float]
    sides_m: tuple[float, float, float] | None
    """Of a box; None for a sphere."""
    half_size_m: float
    """Along x."""
    probe_m: float
    """From the centre to the port, at the tip of a thin probe."""
    camera_m: tuple[float, float, float]
    thrust_n: float
    thruster_arm_m: float
    least_pulse_s: float
    specific_impulse_s: float
    propellant_kg: float
    most_speed_m_s: float
    most_rate_rad_s: float

    @property
    def acceleration_m_s2(self) -> float:
        return 2 * self.thrust_n / self.mass_kg

    @property
    def radius_m(self) -> float:
        return math.hypot(*self.sides_m) / 2 if self.sides_m else self.half_size_m

    @property
    def chaser(self) -> Chaser:
        """What guidance is told of its shape."""
        mounting = Pose(np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]]), np.array(self.camera_m))
        port = Port("probe", np.array([self.probe_m, 0, 0]), np.array([1.0, 0, 0]), np.array([0.0, 0, -1]))
        return Chaser(mounting, port, self.radius_m)

    def limits(self, frame_period_s: float, far_period_s: float = 0.0) -> Limits:
        return Limits(
            speed_m_s=self.most_speed_m_s,
            acceleration_m_s2=PROMISED_THRUST * self.acceleration_m_s2,
            rate_rad_s=min(self.most_rate_rad_s, math.radians(6)),
            lifetime_s=max(2.0, 2 * frame_period_s, _FAR_LIFETIME * far_period_s),
            hold_after_s=max(1.0, frame_period_s),
        )


VEHICLES = {
    "servicer": Vehicle(
        mass_kg=400.0,
        moments_kg_m2=(90.0, 110.0, 110.0),
        sides_m=(1.0, 1.0, 1.0),
        half_size_m=0.5,
        probe_m=1.6,
        camera_m=(0.5, 0.0, -0.15),
        thrust_n=10.0,
        thruster_arm_m=0.35,
        least_pulse_s=0.01,
        specific_impulse_s=220.0,
        propellant_kg=10.0,
        most_speed_m_s=0.5,
        most_rate_rad_s=math.radians(4),
    ),
    # Mass, size, propellant, speed and rate are those of NASA's Sprint AERCam; the probe and thrusters are our own.
    "free-flyer": Vehicle(
        mass_kg=15.33,
        moments_kg_m2=(0.4 * 15.33 * 0.14**2,) * 3,
        sides_m=None,
        half_size_m=0.14,
        probe_m=0.6,
        camera_m=(0.13, 0.0, -0.05),
        thrust_n=0.15,
        thruster_arm_m=0.06,
        least_pulse_s=0.004,
        specific_impulse_s=60.0,
        propellant_kg=0.544,
        most_speed_m_s=0.0762,
        most_rate_rad_s=0.5236,
    ),
}


def described_vehicle(table: ChaserTable) -> Vehicle:
    """The named one, with the table's numbers. What follows from a mass or a size, and is not given, is worked out."""
    like = vehicle = VEHICLES[table.vehicle]
    if half_m := table.radius_m or (table.size_m and table.size_m[0] / 2):
        x, y, z = table.size_m or [2 * half_m] * 3
        ahead_m, share = half_m - like.half_size_m, min(x, y, z) / 2 / like.half_size_m
        camera_m = like.camera_m[0] + ahead_m, like.camera_m[1], like.camera_m[2]
        vehicle = replace(like, sides_m=(x, y, z) if table.size_m else None, half_size_m=half_m, camera_m=camera_m)
        vehicle = replace(vehicle, probe_m=like.probe_m + ahead_m, thruster_arm_m=share * like.thruster_arm_m)
    if table.mass_kg or half_m:
        mass_kg = table.mass_kg or like.mass_kg
        squares = np.square(vehicle.sides_m) / 12 if vehicle.sides_m else np.full(3, vehicle.half_size_m**2 / 5)
        moments = tuple((mass_kg * (squares.sum() - squares)).tolist())
        vehicle = replace(vehicle, moments_kg_m2=moments, propellant_kg=like.propellant_kg * (mass_kg / like.mass_kg))
    given = table.model_dump(include=set(vars(like)), exclude_none=True)
    given |= {key: tuple(each) for key, each in given.items() if isinstance(each, list)}
    vehicle = replace(vehicle, **given)
    if vehicle.probe_m <= vehicle.half_size_m:
        raise InputError(f"chaser.probe_m puts the port inside the body; make it over {vehicle.half_size_m:g}")
    return vehicle


class Thrusters:
    """Four along each axis: thruster `4 * axis + 2 * back + side`, where `back` pushes the negative way.

    Those of one axis stand either side of the centre along the next axis. Two that push the same way translate, and
    two that push opposite ways turn about the axis after next.
    """

    def __init__(self, vehicle: Vehicle, error: float, rng: np.random.Generator) -> None:
        self._vehicle, self._rng = vehicle, rng
        axes = np.eye(3)
        directions = np.array([way * axes[axis] for axis in range(3) for way in _WAYS])
        places = np.array([side * axes[(axis + 1) % 3] for axis in range(3) for side in (1, -1, 1, -1)])
        directions += rng.normal(0, _POINTING_ERROR_RAD, directions.shape)
        self.strengths = 1 + error * np.clip(rng.normal(size=THRUSTERS), -2.5, 2.5)
        self._forces = vehicle.thrust_n * directions / np.linalg.norm(directions, axis=1, keepdims=True)
        self._torques = np.cross(vehicle.thruster_arm_m * places, self._forces)
        self.stuck = np.zeros(THRUSTERS, bool)
        """Those that fire all the time, whatever they are told."""
        self.commanded_m_s2 = np.zeros(3)
        """The acceleration that the last step's pulses would have given, had every thruster been as designed."""
        self.on_s = np.zeros(THRUSTERS)
        self.used_kg = self.delta_v_m_s = 0.0

    def fire(self, push_s: Array, turn_s: Array, step_s: float) -> tuple[Array, Array]:
        """The mean acceleration and torque of one step, for signed seconds of each translating and turning pair."""
        vehicle, self.commanded_m_s2 = self._vehicle, np.zeros(3)
        if not (push_s.any() or turn_s.any() or self.stuck.any()):
            return np.zeros(3), np.zeros(3)
        turn = np.clip(turn_s[[2, 0, 1]], -step_s, step_s)
        room = step_s - np.abs(turn)
        push = np.clip(push_s, -room, room)
        sides = np.column_stack((push - turn, push + turn))
        on_s = np.hstack((np.maximum(sides, 0), np.maximum(-sides, 0))).ravel()
        on_s = np.where(on_s < vehicle.least_pulse_s / 2, 0, np.maximum(on_s, vehicle.least_pulse_s))
        self.commanded_m_s2 = on_s.reshape(3, 4) @ _WAYS * (vehicle.thrust_n / vehicle.mass_kg / step_s)
        if self.used_kg >= vehicle.propellant_kg:
            return np.zeros(3), np.zeros(3)
        on_s[self.stuck] = step_s
        shares = on_s / step_s * self.strengths * (1 + _PULSE_ERROR * self._rng.normal(size=THRUSTERS))
        acceleration = shares @ self._forces / (vehicle.mass_kg - self.used_kg)
        self.on_s += on_s
        self.used_kg += shares.sum() * step_s * vehicle.thrust_n / (vehicle.specific_impulse_s * _STANDARD_GRAVITY_M_S2)
        self.delta_v_m_s += math.hypot(*acceleration) * step_s
        return acceleration, shares @ self._torques
