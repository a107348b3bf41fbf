"""The attitude that keeps the camera on the target, and becomes the mated attitude near the port."""

import math
from typing import NamedTuple

from berthsight.guidance.approach import Approach, Layout, on_axis
from berthsight.guidance.port_geometry import Situation
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    Vector3,
    across,
    angle,
    cross,
    dot,
    from_axes,
    limited,
    minus,
    plus,
    ramp,
    resized,
    scaled,
    vector3,
)

# Radians from the port's axis, as the target sees the chaser. Inside the first the roll starts to be matched, and
# inside the second it is, and pitch and yaw start to be; inside the third they are too.
_LINING_UP_RAD = 0.7, 0.35, 0.2
# Pitch and yaw go from looking at the target's middle to being mated between these multiples of the final range.
_MATING_RANGES = 3.0, 1.3
# A turn that is asked for within this many corrections' lifetimes of contact may still be under way then.
_SETTLING_LIFETIMES = 2.0


class CameraAxes(NamedTuple):
    """In the chaser's frame; and in the port's, when mated."""

    position: Vector3
    boresight: Vector3
    right: Vector3
    mated_boresight: Vector3
    mated_right: Vector3


def camera_axes(approach: Approach) -> CameraAxes:
    mounting = approach.chaser_from_camera
    right, _, boresight = mounting.rotation.T
    mated_right, _, mated_boresight = (approach.chaser_from_mated.rotation.T @ mounting.rotation).T
    return CameraAxes(*map(vector3, (mounting.translation, boresight, right, mated_boresight, mated_right)))


@shared
def point(layout: Layout, camera: CameraAxes, now: Situation) -> tuple[Vector3, Vector3]:
    """The turn from the present attitude, and the inertial rate, in the port's axes and within the limit."""
    boresight = from_axes(now.chaser_axes, camera.boresight)
    sight = resized(plus(now.offset, from_axes(now.chaser_axes, camera.position), 1.0), -1.0)
    off_axis_rad, range_m = angle(now.offset, on_axis(layout, now.distance_m)), now.centre[2] - layout.mated_centre[2]
    lined_up = ramp(off_axis_rad, _LINING_UP_RAD[0], _LINING_UP_RAD[1])
    mated = ramp(off_axis_rad, _LINING_UP_RAD[1], _LINING_UP_RAD[2])
    mated *= ramp(range_m / layout.final_range_m, _MATING_RANGES[0], _MATING_RANGES[1])
    squared_up = camera.mated_boresight if layout.match_roll else minus(boresight, cross(now.misalignment, boresight))
    aim = resized(plus(scaled(sight, 1 - mated), resized(squared_up, mated), 1.0), 1.0)

    # The middle of the target moves across the view as the chaser's inertial velocity carries it.
    velocity = plus(now.velocity, cross(now.spin, now.offset), 1.0)
    sweep = scaled(cross(now.offset, velocity), (1 - mated) / max(dot(now.offset, now.offset), 1e-12))
    rate = plus(plus(sweep, across(now.spin, aim), mated), aim, lined_up * dot(now.spin, aim))

    most_rad = layout.rate_rad_s * layout.lifetime_s
    if now.port[2] < min(-now.port_velocity[2], layout.contact_m_s) * _SETTLING_LIFETIMES * layout.lifetime_s:
        most_rad = min(most_rad, layout.contact_rate_rad_s / 2 * layout.lifetime_s)
    turn = resized(cross(boresight, aim), min(angle(boresight, aim), most_rad))
    if layout.match_roll:
        right, wanted = across(from_axes(now.chaser_axes, camera.right), aim), across(camera.mated_right, aim)
        roll = scaled(boresight, lined_up * math.atan2(dot(cross(right, wanted), aim), dot(right, wanted)))
        # Keeping the target in view comes first; the roll has what is left.
        turn = plus(turn, limited(roll, math.sqrt(max(most_rad * most_rad - dot(turn, turn), 0.0))), 1.0)
    return turn, limited(rate, layout.rate_rad_s)
