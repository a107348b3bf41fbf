"""Where the two craft truly are, how one run starts, and what the camera has before it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.rendering.earth import EARTH_RADIUS_M
from berthsight.rendering.hinge_motion import HingeMotion
from berthsight.rendering.synthetic_camera import Earth, Light, Scene, Sensor
from berthsight.simulation.dynamics import EARTH_GM_M3_S2, Body, cross, orbit_axes
from berthsight.simulation.mission import Mission
from berthsight.simulation.quaternions import angle_axis, product

# The most that a run differs from its scenario in the sun's direction and in the target's attitude.
_SUN_SPREAD_RAD, _TARGET_SPREAD_RAD = math.radians(15), math.radians(2)
# The standard deviation of the chaser's first velocity along each axis, as a share of its speed limit.
_SPEED_SPREAD = 0.02
# Earthshine on a face towards a ground that has the sun overhead, and the least fill, both as shares of sunlight.
_EARTHSHINE, _LEAST_FILL = 0.15, 0.02
# The chaser's axes when the ports are mated, in the target port's frame: x into the port, z down.
PORT_FROM_MATED_CHASER = np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])
_MATED = Rotation.from_matrix(PORT_FROM_MATED_CHASER).as_quat(scalar_first=True).tolist()


@dataclass(frozen=True, eq=False)
class Ports:
    """The chaser's port as the target's sees it: z out, y up."""

    position_m: Array
    velocity_m_s: Array
    misalignment_rad: Array
    rate_rad_s: Array


@dataclass(frozen=True, eq=False)
class World:
    """The target's principal axes are its port's."""

    mission: Mission
    time_s: float
    target: Body
    chaser: Body
    mass_centre_m: Array
    """The target's, in its body frame."""
    sun: Array
    """Inertial unit vector."""
    earth_seed: int
    hinges: HingeMotion

    def after(self, dt: float, acceleration: Array | None = None, torque: Array | None = None) -> World:
        thrust = () if acceleration is None or torque is None else (acceleration.tolist(), torque.tolist())
        return replace(
            self, time_s=self.time_s + dt, target=self.target.after(dt), chaser=self.chaser.after(dt, *thrust)
        )

    @cached_property
    def body_from_inertial(self) -> Array:
        return self.mission.body_from_port.rotation @ self.target.attitude.T

    @cached_property
    def body_from_chaser(self) -> Pose:
        position = self.body_from_inertial @ (self.chaser.position - self.target.position) + self.mass_centre_m
        return Pose(self.body_from_inertial @ self.chaser.attitude, position)

    @cached_property
    def camera_from_body(self) -> Pose:
        body_from_camera = self.body_from_chaser @ self.mission.settings.chaser.chaser_from_camera
        return self.hinges.posed(body_from_camera.inverse(), self.time_s)

    @cached_property
    def offset_m(self) -> Array:
        """From the middle of the target to the chaser, in inertial axes."""
        return (self.body_from_chaser.translation - self.mission.mesh.centre) @ self.body_from_inertial

    @cached_property
    def distance_m(self) -> float:
        return math.hypot(*self.offset_m)

    @cached_property
    def ports(self) -> Ports:
        target, chaser, body_from_port = self.target, self.chaser, self.mission.body_from_port
        probe = np.array([self.mission.vehicle.probe_m, 0.0, 0.0])
        port_from_chaser = target.attitude.T @ chaser.attitude
        from_mass_centre = (chaser.position - target.position) @ target.attitude + port_from_chaser @ probe
        velocity = (chaser.velocity - target.velocity) @ target.attitude + port_from_chaser @ cross(chaser.rate, probe)
        return Ports(
            from_mass_centre + (self.mass_centre_m - body_from_port.translation) @ body_from_port.rotation,
            velocity - cross(target.rate, from_mass_centre),
            PORT_FROM_MATED_CHASER @ angle_axis(product(target.quaternion, _MATED), chaser.quaternion),
            port_from_chaser @ chaser.rate - target.rate,
        )

    @property
    def spin_body_rad_s(self) -> Array:
        return self.mission.body_from_port.rotation @ self.target.rate

    @property
    def velocity_camera_m_s(self) -> Array:
        """Of the target's origin, from the chaser's centre of mass, as an inertial frame sees it."""
        velocity = self.body_from_inertial @ (self.target.velocity - self.chaser.velocity)
        return self.camera_from_body.rotation @ (velocity - cross(self.spin_body_rad_s, self.mass_centre_m))

    def scene(self) -> Scene:
        seen = self.camera_from_body.rotation @ self.body_from_inertial
        along, _, down = (seen @ orbit_axes(self.target)).T
        sun, radius_m = seen @ self.sun, self.mission.orbit_radius_m
        height = -float(sun @ down)
        eclipsed = height < 0 and radius_m * math.sqrt(1 - min(height * height, 1.0)) < EARTH_RADIUS_M
        shine = _EARTHSHINE * max(height, 0.0) * (EARTH_RADIUS_M / radius_m) ** 2
        travelled_m = EARTH_RADIUS_M * self.mission.orbit_rate_rad_s * self.time_s
        return Scene(
            Light(sun, 0.0 if eclipsed else 1.0, 0.0 if eclipsed else max(shine, _LEAST_FILL), down, glint=0.5),
            Earth(self.earth_seed, down, radius_m - EARTH_RADIUS_M, along, travelled_m),
            Sensor(noise_levels=self.mission.scenario.camera.noise_levels),
        )


def first_world(mission: Mission, rng: np.random.Generator) -> World:
    """The start of one run. The inertial frame is the orbit frame at that moment."""
    scenario, radius_m, port = mission.scenario, mission.orbit_radius_m, mission.body_from_port
    table, start = scenario.target, scenario.start
    position, velocity = np.array([0.0, 0, -radius_m]), np.array([math.sqrt(EARTH_GM_M3_S2 / radius_m), 0, 0])
    orbit_spin = np.array([0, -velocity[0] / radius_m, 0])

    side, up, facing = _axes_about(np.array(table.facing), None if table.up is None else np.array(table.up))
    attitude = _random_turn(rng, _TARGET_SPREAD_RAD) @ np.column_stack((side, up, facing))
    spin = orbit_spin @ attitude if table.spin_deg_s is None else np.radians(table.spin_deg_s)
    target = Body.placed(position, velocity, attitude, spin, table.moments)
    axis = port.rotation[:, 2]
    on_axis = port.translation + axis * ((mission.mesh.centre - port.translation) @ axis)
    mass_centre = on_axis if table.centre_of_mass_m is None else np.array(table.centre_of_mass_m)

    spread = math.radians(start.angle_spread_deg)
    outward = _tilted(np.array(start.direction), rng, spread)
    range_m = start.range_lengths * mission.length_m * (1 + start.range_spread * rng.uniform(-1, 1))
    offset = attitude @ ((mission.mesh.centre - mass_centre) @ port.rotation) + range_m * outward
    drift = cross(orbit_spin, offset) + rng.normal(0, _SPEED_SPREAD * mission.vehicle.most_speed_m_s, 3)
    looking = _random_turn(rng, spread) @ np.column_stack(_axes_about(outward, up)) @ PORT_FROM_MATED_CHASER
    chaser = Body.placed(position + offset, velocity + drift, looking, np.zeros(3), mission.vehicle.moments_kg_m2)
    sun = _tilted(np.array(scenario.orbit.sun), rng, _SUN_SPREAD_RAD)
    return World(mission, 0.0, target, chaser, mass_centre, sun, int(rng.integers(1 << 31)), mission.hinge_motion(rng))


def _axes_about(z: Array, up: Array | None) -> tuple[Array, Array, Array]:
    """Unit x, y and z, with y as near as may be to `up`; failing that to the zenith, or else along track."""
    z = z / np.linalg.norm(z)
    if up is None or abs(up @ z) > 0.9999:
        up = np.array([0.0, 0, -1]) if abs(z[2]) < 0.9 else np.array([1.0, 0, 0])
    x = cross(up, z) / np.linalg.norm(cross(up, z))
    return x, cross(z, x), z


def _tilted(direction: Array, rng: np.random.Generator, most_rad: float) -> Array:
    """A unit vector from anywhere in a cone."""
    x, y, z = _axes_about(direction, None)
    tilt, bearing = most_rad * math.sqrt(rng.uniform()), rng.uniform(0, 2 * math.pi)
    return math.cos(tilt) * z + math.sin(tilt) * (math.cos(bearing) * x + math.sin(bearing) * y)


def _random_turn(rng: np.random.Generator, most_rad: float) -> Array:
    axis = rng.normal(size=3)
    return Rotation.from_rotvec(axis / np.linalg.norm(axis) * most_rad * rng.uniform() ** (1 / 3)).as_matrix()
