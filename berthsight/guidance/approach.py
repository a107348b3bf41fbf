"""The fixed geometry and speeds of one approach, worked out from the two craft, the plan and the limits.

All is in the target port's frame: z out of the port, y up.
"""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.settings import Chaser, Ending, Limits, Path, Plan
from berthsight.models.distance_field import DistanceField
from berthsight.models.target import Port
from berthsight.navigation.checks import port_frame
from berthsight.navigation.triples import cross, dot, plus, take
from berthsight.navigation.vector import Axes, Vector

# Shares of the target's radius: how near the hull repels, and where final approach starts.
_CUSHION_RADII, _FINAL_RADII = 0.15, 0.4
# Flying round stays this many keep-out radii from the middle, which leaves room for errors of navigation and control.
_STANDOFF = 1.25
# The share of the speed limit that is planned on; the rest is for thrust errors.
_SPEED_MARGIN = 0.92
# The share of the acceleration that is planned on for braking and for turning.
_ACCELERATION_MARGIN = 0.5
# How fast an offset from the path is closed, per second, where answers come quickly enough.
_GAIN = 0.25
# A hull nearer to the port than this share of the target's radius is the port's own face.
_PORT_FACE_RADII = 0.01
_MOST_CAMERA_CANT_RAD = math.radians(60)
# Facing ports differ by half a turn about their common up.
_HALF_TURN = Pose(np.diag([-1.0, 1.0, -1.0]), np.zeros(3))


@dataclass(frozen=True, eq=False)
class Approach:
    plan: Plan
    limits: Limits
    orbit_rate: float
    chaser_radius_m: float
    body_from_port: Pose
    chaser_from_camera: Pose
    chaser_from_mated: Pose
    """The frame on the chaser that lies on the target port's when the two are mated."""
    body_axes: Axes
    body_origin: Vector
    middle: Vector
    """Of the target."""
    mated_centre: Vector
    """The chaser's centre of mass when mated."""
    cushion_m: float
    """The clearance at which the hull starts to repel."""
    keep_out_m: float
    standoff_m: float
    """From the middle of the target: the nearest that the chaser flies round."""
    hold_ranges_m: tuple[float, ...]
    """Falling. The last is where final approach starts."""
    end_range_m: float
    """0 for docking; the middle of the capture box for berthing."""
    cruise_m_s: float
    contact_m_s: float
    braking_m_s2: float
    gain: float

    @property
    def final_range_m(self) -> float:
        return self.hold_ranges_m[-1]

    def corridor_m(self, range_m: float) -> float:
        """The corridor's radius."""
        return self.limits.contact.lateral_offset_m + max(range_m, 0.0) * math.tan(self.plan.corridor_half_angle_rad)

    def closing_m_s(self, range_m: float) -> float:
        """The closing speed, which falls with range and is steady over the last third of final approach."""
        slowing_s = max(15.0, self.cruise_m_s / self.braking_m_s2 / 1.5)
        return min(self.cruise_m_s, self.contact_m_s + max(range_m - self.final_range_m / 3, 0.0) / slowing_s)

    def arrival_m_s(self, distance_m: float) -> float:
        """The speed from which the chaser comes gently to rest in that distance; negative if the distance is."""
        speed = min(self.gain * abs(distance_m), math.sqrt(self.braking_m_s2 * abs(distance_m)), self.cruise_m_s)
        return math.copysign(speed, distance_m)

    def abort_range_m(self, closing_m_s: float) -> float:
        """An abort may not start until the last correction expires, and then brakes with all that the limits allow."""
        closing_m_s = max(closing_m_s, 0.0)
        return closing_m_s * self.limits.lifetime_s + closing_m_s**2 / (2 * self.limits.acceleration_m_s2)

    def on_axis(self, distance_m: float) -> Vector:
        """Where the chaser's centre is, from the target's middle, when it is lined up and that far from it."""
        x, y = self.mated_centre.x - self.middle.x, self.mated_centre.y - self.middle.y
        return Vector(x, y, math.sqrt(max(distance_m**2 - x * x - y * y, 1e-6)))

    def spin_is_too_fast(self, spin: Vector, margin_rad_s: float = 0.0) -> bool:
        """Whether the chaser cannot turn with the target, or cannot follow the corridor's mouth as it swings."""
        swing = max(math.hypot(spin.x, spin.y) - margin_rad_s, 0.0)
        return abs(spin) - margin_rad_s > 0.8 * self.limits.rate_rad_s or not self.can_follow(swing, self.standoff_m)

    def can_follow(self, swing_rad_s: float, distance_m: float) -> bool:
        speed = swing_rad_s * distance_m
        return speed < 0.7 * self.cruise_m_s and swing_rad_s * (speed + 2 * self.contact_m_s) < self.braking_m_s2


def lay_out(
    mesh: Mesh, field: DistanceField, port: Port, chaser: Chaser, plan: Plan, limits: Limits, orbit_rate: float
) -> Approach:
    """Raises InputError, naming the setting, if the plan cannot be flown."""
    body_from_port = port_frame(port, f"port {port.name!r}")
    mounting = chaser.chaser_from_camera
    own = chaser.port or Port("camera", mounting.translation, mounting.rotation[:, 2], -mounting.rotation[:, 1])
    chaser_from_mated = port_frame(own, "the chaser's port") @ _HALF_TURN
    port_from_body = body_from_port.inverse()
    middle = Vector(*port_from_body.apply(mesh.centre).tolist())
    mated_centre = Vector(*chaser_from_mated.inverse().translation.tolist())

    contact = limits.contact
    cruise = _SPEED_MARGIN * limits.speed_m_s
    contact_speed = min((contact.least_closing_rate_m_s + contact.most_closing_rate_m_s) / 2, cruise)
    cushion = max(_CUSHION_RADII * mesh.radius, 2 * contact.lateral_offset_m)
    reach = max(chaser.radius_m, abs(mated_centre))
    overhang = max(chaser.radius_m - mated_centre.z, 0.0)
    run_up = 2 * contact_speed * (limits.lifetime_s + contact_speed / limits.acceleration_m_s2)
    end_range = (plan.capture_range_m or 1.25 * cushion + overhang) if plan.ending is Ending.BERTHING else 0.0
    final = plan.final_range_m or max(_FINAL_RADII * mesh.radius, 2 * cushion + overhang, run_up, 2 * end_range)
    keep_out = plan.keep_out_radius_m or mesh.radius + reach + 2 * cushion
    final_distance = abs(Vector(mated_centre.x, mated_centre.y, mated_centre.z + 1.5 * final) - middle)
    approach = Approach(
        plan=plan,
        limits=limits,
        orbit_rate=orbit_rate,
        chaser_radius_m=chaser.radius_m,
        body_from_port=body_from_port,
        chaser_from_camera=mounting,
        chaser_from_mated=chaser_from_mated,
        body_axes=Axes(*(Vector(*row) for row in body_from_port.rotation.tolist())),
        body_origin=Vector(*port_from_body.translation.tolist()),
        middle=middle,
        mated_centre=mated_centre,
        cushion_m=cushion,
        keep_out_m=keep_out,
        standoff_m=max(_STANDOFF * keep_out, final_distance),
        hold_ranges_m=tuple(sorted({*plan.hold_points_m, final}, reverse=True)),
        end_range_m=end_range,
        cruise_m_s=cruise,
        contact_m_s=contact_speed,
        braking_m_s2=_ACCELERATION_MARGIN * limits.acceleration_m_s2,
        gain=min(_GAIN, 0.8 / limits.lifetime_s),
    )
    _check_plan(approach, mesh, final, cushion + overhang)
    if not plan.advisory:
        _check_corridor(approach, mesh, field, port.name)
    return approach


def _check_plan(approach: Approach, mesh: Mesh, final_m: float, repelled_m: float) -> None:
    plan, limits = approach.plan, approach.limits
    least_keep_out = mesh.radius + approach.chaser_radius_m
    boresight = approach.chaser_from_camera.rotation[:, 2] @ approach.chaser_from_mated.rotation[:, 2]
    if plan.path in (Path.VBAR, Path.RBAR) and not approach.orbit_rate:
        raise InputError(f"the path {plan.path} follows the orbit, so it needs orbit_rate_rad_s")
    if approach.keep_out_m < least_keep_out:
        raise InputError(
            f"keep_out_radius_m is {approach.keep_out_m:g}, which would let the craft touch; "
            f"it must be at least {least_keep_out:.2f}"
        )
    if final_m < repelled_m:
        raise InputError(f"final_range_m is {final_m:g}, where the hull repels; it must be at least {repelled_m:.2f}")
    if approach.final_range_m < final_m:
        raise InputError(f"the hold point at {approach.final_range_m:g} m is inside final approach ({final_m:.2f} m)")
    if plan.ending is Ending.BERTHING and not limits.contact.lateral_offset_m < approach.end_range_m < final_m:
        raise InputError(
            f"capture_range_m is {approach.end_range_m:g}; it must be between half the capture box's side "
            f"({limits.contact.lateral_offset_m:g}) and final_range_m ({final_m:.2f})"
        )
    if plan.ending is Ending.DOCKING and approach.contact_m_s <= limits.contact.least_closing_rate_m_s:
        raise InputError(
            f"the limit speed_m_s is {limits.speed_m_s:g}, too slow to dock at "
            f"least_closing_rate_m_s ({limits.contact.least_closing_rate_m_s:g})"
        )
    if -boresight < math.cos(_MOST_CAMERA_CANT_RAD):
        raise InputError("the camera looks over 60 degrees away from the chaser's port, so it would lose the target")


def _check_corridor(approach: Approach, mesh: Mesh, field: DistanceField, name: str) -> None:
    port = approach.body_from_port
    axis = np.ascontiguousarray(port.rotation[:, 2])
    covered_m = _last_crossing(mesh.vertices, mesh.faces, port.translation, axis)
    if covered_m > _PORT_FACE_RADII * mesh.radius:
        raise InputError(
            f"port {name!r} is inside the hull, or faces it: its axis leaves the hull {covered_m:.3g} m further out; "
            "move the port or turn its axis"
        )
    centre = approach.mated_centre
    ranges = np.linspace(approach.end_range_m, approach.standoff_m, 48)
    for range_m, point in zip(ranges, port.apply(np.outer(ranges, (0, 0, 1)) + centre.array()).tolist(), strict=True):
        if field.nearest(*point)[0] + field.spacing_m / 2 < approach.chaser_radius_m:
            raise InputError(
                f"a chaser of radius_m {approach.chaser_radius_m:g} would touch the hull {range_m:.2f} m from "
                f"port {name!r}; move a port outwards, or choose another"
            )


@kernel
def _last_crossing(vertices: Array, faces: Array, origin: Array, direction: Array) -> float:
    """Metres along a ray to the furthest triangle that it meets, or 0 (Möller and Trumbore)."""
    furthest, ray = 0.0, take(direction, 0)
    for face in faces:
        corner = take(vertices[face[0]], 0)
        first, second = plus(take(vertices[face[1]], 0), corner, -1.0), plus(take(vertices[face[2]], 0), corner, -1.0)
        normal = cross(first, second)
        slant = -dot(ray, normal)
        if abs(slant) > 1e-9 * math.sqrt(dot(normal, normal)):
            offset = plus(take(origin, 0), corner, -1.0)
            moment = cross(offset, ray)
            u, v = dot(second, moment) / slant, -dot(first, moment) / slant
            if u >= -1e-9 and v >= -1e-9 and u + v <= 1 + 1e-9:
                furthest = max(furthest, dot(offset, normal) / slant)
    return furthest
