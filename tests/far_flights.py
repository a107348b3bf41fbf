"""Flights from far off without pixels: the real filters and guidance, on sightings and poses made up from the truth.

Both craft are points in a low orbit under J2. The chaser turns as it is asked, and reports the burns that it commanded.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from flights import NoisyEye, mission_like
from scipy.spatial.transform import Rotation

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.guidance.settings import Command, Plan
from berthsight.navigation.state import ChaserMotion
from berthsight.pilot import Pilot
from berthsight.sensors.sighting import Sighting
from berthsight.settings import Settings
from berthsight.simulation.drift import closest_m
from berthsight.vision.measurement import Hints, Measurement, Reason

GM, EARTH_M, J2, ORBIT_M, FOCAL_PX = 3.986004418e14, 6378137.0, 1.08263e-3, 6.918e6, 700.0
RATE = math.sqrt(GM / ORBIT_M**3)
UNSEEN = Measurement(False, Reason.NO_TARGET)
# Frames come every second during a burn and at close range, and otherwise this often.
COASTING_S = 10.0


def gravity(places):
    squares = (places**2).sum(axis=1, keepdims=True)
    oblate = 1.5 * J2 * EARTH_M**2 / squares * (np.array([1, 1, 3]) - 5 * places[:, 2:] ** 2 / squares)
    return -GM * places / squares**1.5 * (1 + oblate)


def cross(a, b):
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


class Orbits:
    """`motion` is the chaser's position and velocity in the target's orbit frame, whose axes are `axes`."""

    def __init__(self, motion, rate=RATE, inclination_deg=51.6, eccentricity=0.0):
        self.rate, self.motion, self.axes = rate, np.array(motion, float), np.eye(3)
        if rate:
            plane = Rotation.from_euler("ZXZ", [40, inclination_deg, 50], degrees=True)
            low_m = ORBIT_M * (1 - eccentricity)
            place, velocity = plane.apply([[low_m, 0, 0], [0, math.sqrt(GM * (1 + eccentricity) / low_m), 0]])
            turning = self._frame(place, velocity)
            apart = self.axes @ self.motion[:3]
            self.places = np.array([place, place + apart])
            self.velocities = np.array([velocity, velocity + self.axes @ self.motion[3:] + cross(turning, apart)])

    def _frame(self, place, velocity):
        turning = cross(place, velocity) / (place @ place)
        down, right = -place / math.hypot(*place), -turning / math.hypot(*turning)
        self.axes = np.array((cross(right, down), right, down)).T
        return turning

    def fly(self, duration_s, burn=(0, 0, 0)):
        """The burn is in inertial axes, and spread evenly."""
        if not self.rate:
            self.motion = self.motion + np.concatenate(((self.motion[3:] + np.divide(burn, 2)) * duration_s, burn))
            return
        h, r, v, push = duration_s, self.places, self.velocities, np.array([(0, 0, 0), burn]) / duration_s
        first = gravity(r) + push
        second = gravity(r + v * h / 2 + first * h * h / 8) + push
        third = gravity(r + v * h + second * h * h / 2) + push
        self.places, self.velocities = (
            r + v * h + (first + 2 * second) * h * h / 6,
            v + (first + 4 * second + third) * h / 6,
        )
        turning, apart = self._frame(self.places[0], self.velocities[0]), self.places[1] - self.places[0]
        velocity = self.velocities[1] - self.velocities[0] - cross(turning, apart)
        self.motion = np.concatenate((apart @ self.axes, velocity @ self.axes))


@dataclass
class Row:
    time_s: float
    motion: np.ndarray
    dark: bool
    advice: object
    relative: object
    state: object
    burnt_m_s: float
    sighted: bool

    @property
    def range_m(self):
        return math.hypot(*self.motion[:3])

    @property
    def phase(self):
        return f"{self.advice.phase}/{self.advice.cause}".removesuffix("/none")


@dataclass
class FarFlight:
    """The target keeps its port towards -x. `sun` is in the orbit frame at the start; with None it is always lit."""

    start: tuple
    seed: int = 0
    plan: Plan = field(default_factory=lambda: Plan(path="vbar"))
    rate: float = RATE
    sun: tuple | None = None
    told: float | None = 1.0
    """The middle of the range hint over the truth."""
    poses_from_px: float = 45.0
    flies: float = 1.0
    """The share of each burn that comes and is reported."""
    mission: object = None
    sensors: tuple = ()
    used: tuple = ()
    """The sensors that each pose is said to rest on."""

    def __post_init__(self):
        self.mission = mission = self.mission or mission_like("vbar")
        self.rng, self.eye, self.orbits = (
            np.random.default_rng(self.seed),
            NoisyEye(self.seed),
            Orbits(self.start, self.rate),
        )
        self.settings = Settings(
            port=mission.port,
            chaser=mission.settings.chaser,
            plan=self.plan,
            orbit_rate_rad_s=self.rate,
            sensors=self.sensors,
        )
        self.pilot = Pilot(mission.mesh, mission.distance_field, (), self.settings, focal_px=FOCAL_PX)
        self.keep_out_m = self.pilot.approach.layout.keep_out_m
        self.orbit_from_body = np.array([[0, 0, -1.0], [1, 0, 0], [0, -1, 0]]) @ mission.body_from_port.rotation.T
        x, y, _ = -self.orbits.motion[:3]
        self.attitude = self.orbits.axes @ exp_rotation(np.array([0, 0, math.atan2(y, x)]))
        self.given, self.time_s, self.burnt_m_s = np.zeros(3), 0.0, 0.0
        self.turning = -self.rate * self.orbits.axes[:, 1] @ self.attitude
        self.thrust = exp_rotation(self.rng.normal(size=3) * 0.01) * (1 + 0.03 * self.rng.normal(size=3))
        self.inertial_sun = None if self.sun is None else self.orbits.axes @ self.sun / math.hypot(*self.sun)
        self.lit_length = math.exp(0.25 * self.rng.normal())
        self.rows, self.dark, self.outcome = [], False, None

    def until(self, done=lambda row: False, seconds=4e4, command=Command.NONE):
        """Fly on, with a command on the first frame, and return the new rows."""
        first, end_s = len(self.rows), self.time_s + seconds
        while self.time_s < end_s and self.outcome is None:
            self._frame(command)
            command = Command.NONE
            if done(self.rows[-1]):
                break
        return self.rows[first:]

    def closest_drift_m(self, rows):
        """In truth, had the thrusters died at any of them."""
        motions = np.array([row.motion for row in rows])
        if self.rate:
            return closest_m(motions, ORBIT_M, RATE, 2).min()
        times = np.maximum(-(motions[:, :3] * motions[:, 3:]).sum(1) / ((motions[:, 3:] ** 2).sum(1) + 1e-30), 0)
        return np.linalg.norm(motions[:, :3] + motions[:, 3:] * np.minimum(times, 1e4)[:, None], axis=1).min()

    def _frame(self, command):
        pilot, orbits, mounting = self.pilot, self.orbits, self.settings.chaser.chaser_from_camera
        orbit_from_chaser = Pose(orbits.axes.T @ self.attitude, orbits.motion[:3])
        orbit_from_body = Pose(self.orbit_from_body, -self.orbit_from_body @ self.mission.mesh.centre)
        camera_from_orbit = (orbit_from_chaser @ mounting).inverse()
        reported = self.attitude @ exp_rotation(self.rng.normal(size=3) * 1e-4)
        pilot.navigator.advance(self.time_s, ChaserMotion(reported, self.turning, self.given, orbits.axes))
        if self.told and self.time_s < 60:
            pilot.far.hear(Hints(range_m=tuple(self.told * math.hypot(*self.start[:3]) * np.array([0.8, 1.2]))))
        measurement, sighting, dark = self._see(camera_from_orbit, camera_from_orbit @ orbit_from_body)
        if measurement.valid:
            pilot.far.take_pose(measurement)
        elif not pilot.is_close:
            pilot.far.take(sighting, {})
        state = pilot.navigator.update(measurement)
        advice, _ = pilot.advise(state, measurement, command, (), sighting)
        seen = measurement.valid or sighting is not None
        self.rows.append(Row(self.time_s, orbits.motion, dark, advice, pilot.relative(), state, self.burnt_m_s, seen))
        self._fly(advice)
        port = (orbit_from_body @ self.mission.body_from_port).inverse() @ orbit_from_chaser
        x, y, z = port.apply(self.settings.chaser.port.position_m)
        if z <= 0 and math.hypot(x, y, z) < 1:
            self.outcome = "captured" if math.hypot(x, y) < 0.1 and math.hypot(*orbits.motion[3:]) < 0.1 else "missed"
        elif self.rows[-1].range_m < self.mission.mesh.radius / 2:
            self.outcome = "collided"

    def _fly(self, advice):
        wanted, turn = np.zeros(3), np.zeros(3)
        if advice.correction:
            manoeuvre = advice.correction.manoeuvre
            wanted, turn, self.turning = (
                manoeuvre.delta_v_chaser_m_s,
                manoeuvre.turn_chaser_rad,
                manoeuvre.rate_chaser_rad_s,
            )
        busy = wanted.any() or self.given.any() or math.hypot(*turn) > 0.05 or advice.least_distance_m is None
        step_s = 1.0 if busy else COASTING_S
        burn = self.flies * wanted * min(1, 0.032 / (math.hypot(*wanted) or 1))
        self.orbits.fly(step_s, self.attitude @ self.thrust @ burn)
        swing = exp_rotation(turn * 0.7) @ exp_rotation(self.turning * step_s)
        self.attitude, self.given = self.attitude @ swing, burn @ swing
        self.time_s, self.burnt_m_s = self.time_s + step_s, self.burnt_m_s + math.hypot(*burn)

    def _see(self, camera_from_orbit, camera_from_body):
        middle, radius_m, rng = camera_from_orbit.translation, self.mission.mesh.radius, self.rng
        range_m, sun, dark = math.hypot(*middle), np.array([0.6, 0, -0.8]), self.dark
        if self.inertial_sun is not None:
            in_orbit = self.inertial_sun @ self.orbits.axes
            sun = camera_from_orbit.rotation @ in_orbit
            dark |= in_orbit[2] > math.sqrt(1 - (EARTH_M / ORBIT_M) ** 2) or sun[2] > math.cos(math.radians(25))
        if dark or (range_m > 3 * radius_m and math.hypot(*middle[:2]) > 0.35 * middle[2]):
            return UNSEEN, None, dark
        length_px = 1.5 * radius_m * FOCAL_PX / range_m
        # From far off a target that is lit from behind shows too little for a pose.
        if length_px > self.poses_from_px and (sun[2] < 0.5 or length_px > 150):
            seen = self.mission.port.position_m if range_m < 2 * radius_m else self.mission.mesh.centre
            return replace(self.eye.measure(camera_from_body, seen, radius_m), sensors_used=self.used), None, dark
        light = (
            middle + 0.25 * radius_m * (1 + sun[2]) * sun + np.append(rng.normal(size=2), 0) * 0.2 * range_m / FOCAL_PX
        )
        bearing = light / math.hypot(*light)
        length_px *= self.lit_length * math.exp(0.25 * sun[2] + 0.08 * rng.normal())
        variance = (0.25**2 + (0.13 * max(length_px, 3)) ** 2) / FOCAL_PX**2
        size = (length_px / FOCAL_PX, math.hypot(0.8, 0.1 * length_px) / FOCAL_PX) if length_px > 3 else (None, None)
        covariance = variance * (np.eye(3) - np.outer(bearing, bearing))
        return (
            UNSEEN,
            Sighting(np.zeros((1, 2)), "image", bearing, covariance, *size, (1.1 - sun[2]) / range_m**2),
            dark,
        )
