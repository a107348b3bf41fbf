"""Where the two craft truly are, how one run starts, and what the camera has before it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.rendering.earth import EARTH_RADIUS_M
from berthsight.rendering.hinge_motion import HingeMotion
from berthsight.rendering.sun import fill_share
from berthsight.rendering.synthetic_camera import Earth, Lamp, Light, Scene, Sensor, Sky
from berthsight.simulation.dynamics import EARTH_GM_M3_S2, Body, cross, orbit_axes
from berthsight.simulation.mission import Mission
from berthsight.simulation.quaternions import angle_axis, product

# The most that a run differs from its scenario in the sun's direction and in the target's attitude.
SUN_SPREAD_RAD, _TARGET_SPREAD_RAD = math.radians(15), math.radians(2)
# The standard deviation of the chaser's first velocity along each axis, as a share of its speed limit.
_SPEED_SPREAD = 0.02
# Earthshine on a face towards a ground that has the sun overhead, and the least fill, both as shares of sunlight.
_EARTHSHINE, _LEAST_FILL = 0.15, 0.02
# A lamp gives the target this share of sunlight from anywhere within its reach, and is dimmed no further at this range.
_LAMPLIGHT, _LEAST_LAMP_RANGE_M = 0.7, 0.3


class Lighting(StrEnum):
    SUNLIT = "sunlit"
    ECLIPSE = "eclipse"
    SUN_IN_VIEW = "sun_in_view"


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
        return self.seen_from(self._mounting)

    def seen_from(self, chaser_from_sensor: Pose) -> Pose:
        """`sensor_from_body`, with the hinges' angles."""
        return self.hinges.posed((self.body_from_chaser @ chaser_from_sensor).inverse(), self.time_s)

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
        probe, mated = self.mission.approach.chaser_from_mated.translation, self.mission.mated_quaternion
        port_from_chaser = target.attitude.T @ chaser.attitude
        from_mass_centre = (chaser.position - target.position) @ target.attitude + port_from_chaser @ probe
        velocity = (chaser.velocity - target.velocity) @ target.attitude + port_from_chaser @ cross(chaser.rate, probe)
        return Ports(
            from_mass_centre + (self.mass_centre_m - body_from_port.translation) @ body_from_port.rotation,
            velocity - cross(target.rate, from_mass_centre),
            self.mission.port_from_mated_chaser @ angle_axis(product(target.quaternion, mated), chaser.quaternion),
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

    @property
    def drift_state(self) -> Array:
        """(6,) the chaser's position and velocity from the target's centre of mass, as the orbit frame sees them."""
        offset, velocity = self.chaser.position - self.target.position, self.chaser.velocity - self.target.velocity
        offset, velocity = offset @ self.orbit_axes, velocity @ self.orbit_axes
        return np.concatenate((offset, velocity + cross(np.array([0, self.mission.orbit_rate_rad_s, 0]), offset)))

    @cached_property
    def orbit_axes(self) -> Array:
        return orbit_axes(self.target)

    @property
    def eclipsed(self) -> bool:
        height = -float(self.sun @ self.orbit_axes[:, 2])
        return height < 0 and self.mission.orbit_radius_m * math.sqrt(1 - min(height * height, 1.0)) < EARTH_RADIUS_M

    @property
    def lighting(self) -> Lighting:
        """As the stream's own camera has it."""
        if self.eclipsed:
            return Lighting.ECLIPSE
        lens = self.mission.camera
        x, y = lens.project(self.camera_from_body.rotation @ self.body_from_inertial @ self.sun)[0].tolist()
        return Lighting.SUN_IN_VIEW if 0 <= x < lens.width and 0 <= y < lens.height else Lighting.SUNLIT

    def scene(self, chaser_from_camera: Pose | None = None, dark: bool = False) -> Scene:
        """For a camera that is mounted there; by default, the stream's own. If `dark`, only a lamp gives light."""
        scenario, mounting = self.mission.scenario, chaser_from_camera or self._mounting
        pose, table = self.seen_from(mounting), scenario.camera
        seen = pose.rotation @ self.body_from_inertial
        along, _, down = (seen @ self.orbit_axes).T
        sun, radius_m, unlit = seen @ self.sun, self.mission.orbit_radius_m, dark or self.eclipsed
        shine = _EARTHSHINE * max(-float(sun @ down), 0.0) * (EARTH_RADIUS_M / radius_m) ** 2
        least = _LEAST_FILL * (fill_share(sun, pose.apply(self.mission.mesh.centre)) if scenario.shows_sun else 1.0)
        lamp = self._lamp(unlit)
        light = Light(sun, float(not unlit), 0.0 if unlit else max(shine, least), down, glint=0.5)
        travelled_m = EARTH_RADIUS_M * self.mission.orbit_rate_rad_s * self.time_s
        specks = table.stars, table.cosmic_rays, table.hot_pixels
        return Scene(
            replace(light, lamp=lamp and lamp.seen_from(mounting.inverse())),
            Earth(self.earth_seed, down, radius_m - EARTH_RADIUS_M, along, travelled_m, 0.0 if dark else None),
            Sensor(noise_levels=table.noise_levels),
            Sky(seen, *specks, self.earth_seed) if any(specks) else None,
            scenario.shows_sun,
        )

    @property
    def _mounting(self) -> Pose:
        return self.mission.instruments[0].chaser_from_sensor

    def _lamp(self, unlit: bool) -> Lamp | None:
        """In the chaser's frame. Within its reach it is dimmed, in place of the camera's exposure."""
        table, mission = self.mission.scenario.lamp, self.mission
        if table is None or not (unlit or table.always):
            return None
        place = self._mounting.translation if table.position_m is None else np.array(table.position_m)
        aims = mission.body_from_port.translation, mission.mesh.centre
        range_m = min(table.reach_m, *(math.dist(self.body_from_chaser.apply(place), aim) for aim in aims))
        strength_m2 = _LAMPLIGHT * max(range_m, _LEAST_LAMP_RANGE_M) ** 2
        return Lamp(place, self._mounting.rotation[:, 2], strength_m2, math.radians(table.half_angle_deg))


def first_world(mission: Mission, rng: np.random.Generator) -> World:
    """The start of one run. The inertial frame is the orbit frame at that moment."""
    scenario, radius_m, port = mission.scenario, mission.orbit_radius_m, mission.body_from_port
    table, start = scenario.target, scenario.start
    position, velocity = np.array([0.0, 0, -radius_m]), np.array([math.sqrt(EARTH_GM_M3_S2 / radius_m), 0, 0])
    orbit_spin = np.array([0, -velocity[0] / radius_m, 0])

    side, up, facing = _axes_about(np.array(table.facing), None if table.up is None else np.array(table.up))
    attitude = _random_turn(rng, _TARGET_SPREAD_RAD) @ np.column_stack((side, up, facing))
    spin = orbit_spin @ attitude if table.spin_deg_s is None else np.radians(table.spin_deg_s)
    target = Body.placed(position, velocity, attitude, spin + mission.added_spin_rad_s, table.moments)
    axis = port.rotation[:, 2]
    on_axis = port.translation + axis * ((mission.mesh.centre - port.translation) @ axis)
    mass_centre = on_axis if table.centre_of_mass_m is None else np.array(table.centre_of_mass_m)

    spread = math.radians(start.angle_spread_deg)
    outward = _tilted(np.array(start.direction), rng, spread)
    range_m = mission.start_range_m * (1 + start.range_spread * rng.uniform(-1, 1))
    offset = attitude @ ((mission.mesh.centre - mass_centre) @ port.rotation) + range_m * outward
    drift = cross(orbit_spin, offset) + rng.normal(0, _SPEED_SPREAD * mission.vehicle.most_speed_m_s, 3)
    mated = mission.port_from_mated_chaser
    aimed = turn_from_z(-mated @ mission.settings.chaser.chaser_from_camera.rotation[:, 2]).T @ mated
    spread = spread if start.pointing_spread_deg is None else math.radians(start.pointing_spread_deg)
    looking = _random_turn(rng, spread) @ np.column_stack(_axes_about(outward, up)) @ aimed
    chaser = Body.placed(position + offset, velocity + drift, looking, np.zeros(3), mission.vehicle.moments_kg_m2)
    sun = _tilted(np.array(scenario.orbit.sun), rng, SUN_SPREAD_RAD if scenario.dispersion.sun_deg is None else 0.0)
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
