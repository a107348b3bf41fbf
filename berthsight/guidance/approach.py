"""The fixed geometry and speeds of one approach, worked out from the two craft, the plan and the limits.

All is in the target port's frame: z out of the port, y up.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge, Linkage
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance import tolerance
from berthsight.guidance.settings import Chaser, Ending, Limits, Path, Plan
from berthsight.guidance.sweep import swept_clearances
from berthsight.models.distance_field import DistanceField
from berthsight.models.target import Port
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, shared
from berthsight.numerics.vectors import Vector3, Z, cross, dot, length, minus, plus, take, vector3
from berthsight.sensors.checks import port_frame

# Shares of the target's radius: how near the hull repels, and where final approach starts.
_CUSHION_RADII, _FINAL_RADII = 0.15, 0.4
# Flying round stays this many keep-out radii from the middle, which leaves room for errors of navigation and control.
_STANDOFF = 1.25
# The share of the speed limit that is planned on; the rest is for thrust errors.
_SPEED_MARGIN = 0.92
# The share of the acceleration that is planned on for braking and for turning.
_ACCELERATION_MARGIN = 0.5
# The closing speed is the range over this many seconds, or over more if the chaser could not brake so hard.
_SLOWING_S = 15.0
# How fast an offset from the path is closed, per second, where answers come quickly enough.
_GAIN = 0.25
# A hull nearer to the port than this share of the target's radius is the port's own face.
_PORT_FACE_RADII = 0.01
# Matching a spin may take these shares of the chaser's rate limit and cruising speed; the rest is for closing in.
_SPIN_RATE_SHARE, _SPIN_SPEED_SHARE = 0.8, 0.7
# The middle of the capture box is this many cushions out, so that the hull does not repel a chaser at rest there.
_CAPTURE_CUSHIONS = 1.25
# The way in is checked at this many places, about as many as the distance field has cells along the target.
_CORRIDOR_CHECKS = 48
# A camera canted further from the chaser's port would lose the target before contact.
_MOST_CAMERA_CANT_RAD = math.radians(60)
# Facing ports differ by half a turn about their common up.
_HALF_TURN = Pose(np.diag([-1.0, 1.0, -1.0]), np.zeros(3))


class Layout(NamedTuple):
    """The numbers of an approach, as kernels take them."""

    middle: Vector3
    """Of the target."""
    mated_centre: Vector3
    """The chaser's centre of mass when mated."""
    chaser_radius_m: float
    cushion_m: float
    """The clearance at which the hull starts to repel."""
    widening_m: float
    """How far the hull is taken to lie outside the mesh."""
    keep_out_m: float
    standoff_m: float
    """From the middle of the target: the nearest that the chaser flies round."""
    final_range_m: float
    mouth_m: float
    """The corridor's radius at the port, which grows by `flare` for each metre of range."""
    flare: float
    cruise_m_s: float
    contact_m_s: float
    acceleration_m_s2: float
    braking_m_s2: float
    rate_rad_s: float
    contact_rate_rad_s: float
    lifetime_s: float
    gain: float
    orbit_rate: float
    match_roll: bool
    advisory: bool


@dataclass(frozen=True, eq=False)
class Approach:
    plan: Plan
    limits: Limits
    layout: Layout
    body_from_port: Pose
    chaser_from_camera: Pose
    chaser_from_mated: Pose
    """The frame on the chaser that lies on the target port's when the two are mated."""
    hold_ranges_m: tuple[float, ...]
    """Falling. The last is where final approach starts."""
    end_range_m: float
    """0 for docking; the middle of the capture box for berthing."""
    port_tolerance_m: float


@shared
def corridor_m(layout: Layout, range_m: float) -> float:
    """The corridor's radius."""
    return layout.mouth_m + max(range_m, 0.0) * layout.flare


@shared
def is_by_port(layout: Layout, from_port_m: float) -> bool:
    """Whether a place on the hull is one that final approach must come near."""
    return from_port_m < layout.final_range_m + layout.chaser_radius_m


@shared
def closing_m_s(layout: Layout, range_m: float) -> float:
    """The closing speed, which falls with range and is steady over the last third of final approach."""
    slowing_s = max(_SLOWING_S, layout.cruise_m_s / layout.braking_m_s2 / 1.5)
    return min(layout.cruise_m_s, layout.contact_m_s + max(range_m - layout.final_range_m / 3, 0.0) / slowing_s)


@shared
def arrival_m_s(layout: Layout, distance_m: float) -> float:
    """The speed from which the chaser comes gently to rest in that distance; negative if the distance is."""
    speed = min(layout.gain * abs(distance_m), math.sqrt(layout.braking_m_s2 * abs(distance_m)))
    return math.copysign(min(speed, layout.cruise_m_s), distance_m)


def abort_range_m(layout: Layout, closing_rate_m_s: float) -> float:
    """An abort may not start until the last correction expires, and then brakes with all that the limits allow."""
    speed = max(closing_rate_m_s, 0.0)
    return speed * layout.lifetime_s + speed * speed / (2 * layout.acceleration_m_s2)


@shared
def on_axis(layout: Layout, distance_m: float) -> Vector3:
    """Where the chaser's centre is, from the target's middle, when it is lined up and that far from it."""
    x, y, _ = minus(layout.mated_centre, layout.middle)
    return x, y, math.sqrt(max(distance_m * distance_m - x * x - y * y, 1e-6))


def distance_at(layout: Layout, range_m: float) -> float:
    """From the target's middle to the centre of a chaser that is lined up at that range."""
    return length(minus(plus(layout.mated_centre, Z, range_m), layout.middle))


def range_at(layout: Layout, distance_m: float) -> float:
    """The inverse of `distance_at`."""
    return on_axis(layout, distance_m)[2] - (layout.mated_centre[2] - layout.middle[2])


@shared
def can_follow(layout: Layout, spin: Vector3, margin_rad_s: float, distance_m: float) -> bool:
    """Whether the chaser can stay on the axis that far out, as a spin less the margin swings it."""
    swing = max(math.sqrt(spin[0] * spin[0] + spin[1] * spin[1]) - margin_rad_s, 0.0)
    speed = swing * distance_m
    return (
        speed < _SPIN_SPEED_SHARE * layout.cruise_m_s and swing * (speed + 2 * layout.contact_m_s) < layout.braking_m_s2
    )


def spin_is_too_fast(layout: Layout, spin: Vector3, margin_rad_s: float = 0.0) -> bool:
    """Whether the chaser cannot turn with the target, or cannot follow the corridor's far end."""
    turns = length(spin) - margin_rad_s < _SPIN_RATE_SHARE * layout.rate_rad_s
    return not (turns and can_follow(layout, spin, margin_rad_s, layout.standoff_m))


def lay_out(
    mesh: Mesh,
    field: DistanceField,
    port: Port,
    chaser: Chaser,
    plan: Plan,
    limits: Limits,
    orbit_rate: float,
    hinges: tuple[Hinge, ...] = (),
    tolerances_m: Array | None = None,
) -> Approach:
    """Raises InputError, naming the setting, if the plan cannot be flown. `field` must hold what `hinges` sweep."""
    widening = tolerance.widening_m(tolerances_m)
    radius = Linkage(mesh, hinges).swept_radius + widening
    body_from_port = port_frame(port, f"port {port.name!r}")
    mounting = chaser.chaser_from_camera
    own = chaser.port or Port("camera", mounting.translation, mounting.rotation[:, 2], -mounting.rotation[:, 1])
    chaser_from_mated = port_frame(own, "the chaser's port") @ _HALF_TURN
    middle = vector3(body_from_port.inverse().apply(mesh.centre))
    mated_centre = vector3(chaser_from_mated.inverse().translation)

    contact = limits.contact
    cruise = _SPEED_MARGIN * limits.speed_m_s
    contact_speed = min((contact.least_closing_rate_m_s + contact.most_closing_rate_m_s) / 2, cruise)
    cushion = max(_CUSHION_RADII * radius, 2 * contact.lateral_offset_m)
    reach = max(chaser.radius_m, length(mated_centre))
    # The range at which the chaser's body or its port meets the widened hull.
    overhang = max(chaser.radius_m - mated_centre[2], 0.0) + widening
    run_up = 2 * contact_speed * (limits.lifetime_s + contact_speed / limits.acceleration_m_s2)
    capture_range = plan.capture_range_m or _CAPTURE_CUSHIONS * cushion + overhang
    end_range = capture_range if plan.ending is Ending.BERTHING else 0.0
    final = plan.final_range_m or max(_FINAL_RADII * radius, 2 * cushion + overhang, run_up, 2 * end_range)
    keep_out = plan.keep_out_radius_m or radius + reach + 2 * cushion
    final_distance = length(minus(plus(mated_centre, Z, 1.5 * final), middle))
    numbers = {
        "chaser_radius_m": chaser.radius_m,
        "cushion_m": cushion,
        "widening_m": widening,
        "keep_out_m": keep_out,
        "standoff_m": max(_STANDOFF * keep_out, final_distance),
        "final_range_m": final,
        "mouth_m": contact.lateral_offset_m,
        "flare": math.tan(plan.corridor_half_angle_rad),
        "cruise_m_s": cruise,
        "contact_m_s": contact_speed,
        "acceleration_m_s2": limits.acceleration_m_s2,
        "braking_m_s2": _ACCELERATION_MARGIN * limits.acceleration_m_s2,
        "rate_rad_s": limits.rate_rad_s,
        "contact_rate_rad_s": min(contact.pitch_yaw_rate_rad_s, contact.roll_rate_rad_s),
        "lifetime_s": limits.lifetime_s,
        "gain": min(_GAIN, 0.8 / limits.lifetime_s),
        "orbit_rate": orbit_rate,
    }
    # A caller's integer would have every kernel compiled again, in the middle of a stream.
    floats = {name: float(value) for name, value in numbers.items()}
    layout = Layout(middle, mated_centre, **floats, match_roll=bool(plan.match_roll), advisory=bool(plan.advisory))
    holds = tuple(sorted(map(float, {*plan.hold_points_m, final}), reverse=True))
    port_tolerance = tolerance.port_tolerance_m(mesh, tolerances_m, port)
    frames = body_from_port, mounting, chaser_from_mated
    approach = Approach(plan, limits, layout, *frames, holds, float(end_range), port_tolerance)
    _check_plan(approach, radius, cushion + overhang)
    if not plan.advisory:
        tolerance.check_port(port.name, port_tolerance, contact)
        for hinge in hinges:
            _check_sweep(approach, mesh, hinge, port.name)
        _check_corridor(approach, mesh, field, port.name)
    return approach


def _check_plan(approach: Approach, radius_m: float, repelled_m: float) -> None:
    plan, limits, layout, final_m = approach.plan, approach.limits, approach.layout, approach.layout.final_range_m
    least_keep_out = radius_m + layout.chaser_radius_m
    boresight = approach.chaser_from_camera.rotation[:, 2] @ approach.chaser_from_mated.rotation[:, 2]
    if plan.path in (Path.VBAR, Path.RBAR) and not layout.orbit_rate:
        raise InputError(f"the path {plan.path} follows the orbit, so it needs orbit_rate_rad_s")
    if layout.keep_out_m < least_keep_out:
        raise InputError(
            f"keep_out_radius_m is {layout.keep_out_m:g}, which would let the craft touch; "
            f"it must be at least {least_keep_out:.2f}"
        )
    if final_m < repelled_m:
        raise InputError(f"final_range_m is {final_m:g}, where the hull repels; it must be at least {repelled_m:.2f}")
    if approach.hold_ranges_m[-1] < final_m:
        raise InputError(
            f"the hold point at {approach.hold_ranges_m[-1]:g} m is inside final approach ({final_m:.2f} m)"
        )
    if plan.ending is Ending.BERTHING and not limits.contact.lateral_offset_m < approach.end_range_m < final_m:
        raise InputError(
            f"capture_range_m is {approach.end_range_m:g}; it must be between half the capture box's side "
            f"({limits.contact.lateral_offset_m:g}) and final_range_m ({final_m:.2f})"
        )
    if plan.ending is Ending.DOCKING and layout.contact_m_s <= limits.contact.least_closing_rate_m_s:
        raise InputError(
            f"the limit speed_m_s is {limits.speed_m_s:g}, too slow to dock at "
            f"least_closing_rate_m_s ({limits.contact.least_closing_rate_m_s:g})"
        )
    if -boresight < math.cos(_MOST_CAMERA_CANT_RAD):
        raise InputError("the camera looks over 60 degrees away from the chaser's port, so it would lose the target")


def _check_sweep(approach: Approach, mesh: Mesh, hinge: Hinge, name: str) -> None:
    """No angle is trusted to stay as it is, so a leaf may not reach the chaser anywhere in the corridor."""
    layout, ranges = approach.layout, np.linspace(0, approach.layout.standoff_m, _CORRIDOR_CHECKS)
    radii = layout.mouth_m + ranges * layout.flare + layout.widening_m
    places = approach.body_from_port.apply(np.vstack((np.outer(ranges, Z), np.outer(ranges, Z) + layout.mated_centre)))
    reached = swept_clearances(mesh, hinge, places) < np.concatenate((radii, radii + layout.chaser_radius_m))
    if reached.any():
        range_m = np.tile(ranges, 2)[reached].min()
        what = f"the corridor {range_m:.2f} m from port {name!r}" if range_m else f"a chaser at port {name!r}"
        raise InputError(
            f"the free hinge {hinge.name!r} can reach {what}; choose another port, or narrow the hinge's range_deg or "
            "the corridor"
        )


def _check_corridor(approach: Approach, mesh: Mesh, field: DistanceField, name: str) -> None:
    port = approach.body_from_port
    axis = np.ascontiguousarray(port.rotation[:, 2])
    covered_m = _last_crossing(mesh.vertices, mesh.faces, port.translation, axis)
    if covered_m > _PORT_FACE_RADII * mesh.radius:
        raise InputError(
            f"port {name!r} is inside the hull, or faces it: its axis leaves the hull {covered_m:.3g} m further out; "
            "move the port or turn its axis"
        )
    layout = approach.layout
    ranges = np.linspace(approach.end_range_m, layout.standoff_m, _CORRIDOR_CHECKS)
    centres = port.apply(np.outer(ranges, Z) + layout.mated_centre)
    for range_m, centre in zip(ranges, centres, strict=True):
        distance_m, *away = field.nearest(*centre.tolist())
        if not is_by_port(layout, math.dist(centre - distance_m * np.array(away), port.translation)):
            distance_m -= layout.widening_m
        if distance_m + field.spacing_m / 2 < layout.chaser_radius_m:
            raise InputError(
                f"a chaser of radius_m {layout.chaser_radius_m:g} would touch the hull {range_m:.2f} m from "
                f"port {name!r}; move a port outwards, or choose another"
            )


@brief
def _last_crossing(vertices: Array, faces: Array, origin: Array, direction: Array) -> float:
    """Metres along a ray to the furthest triangle that it meets, or 0 (Möller and Trumbore)."""
    furthest, ray = 0.0, take(direction)
    for face in faces:
        corner = take(vertices[face[0]])
        first, second = plus(take(vertices[face[1]]), corner, -1.0), plus(take(vertices[face[2]]), corner, -1.0)
        normal = cross(first, second)
        slant = -dot(ray, normal)
        if abs(slant) > 1e-9 * math.sqrt(dot(normal, normal)):
            offset = plus(take(origin), corner, -1.0)
            moment = cross(offset, ray)
            u, v = dot(second, moment) / slant, -dot(first, moment) / slant
            if u >= -1e-9 and v >= -1e-9 and u + v <= 1 + 1e-9:
                furthest = max(furthest, dot(offset, normal) / slant)
    return furthest
