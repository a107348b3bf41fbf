"""Flying one segment of one leg: where the chaser is on it, whether it is done, and the velocity that follows it.

The axis leg lies in the port's frame. The others lie in the plan's, about the middle of the target.
"""

import math
from typing import NamedTuple

import numpy as np

from berthsight.guidance.approach import Layout, arrival_m_s, can_follow, closing_m_s, corridor_m, on_axis
from berthsight.guidance.path_fit import Segment, coordinates_of, position_at, rate_change, velocity_at
from berthsight.guidance.port_geometry import Situation
from berthsight.numerics.arrays import Array
from berthsight.numerics.fixed_kernel import fixed_kernel
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    Vector3,
    angle,
    cross,
    dot,
    from_axes,
    length,
    minus,
    plus,
    put,
    ramp,
    resized,
    scaled,
    to_axes,
)

TO_BAR, BAR, CIRCLE, TO_AXIS, AXIS = range(5)
"""The legs. They are plain numbers because a kernel takes an enumeration slowly."""

NEAR_BAR_RAD = math.radians(25)
"""A chaser this near to the bar, as seen from the target, steers onto it; one further off flies round to it."""
# An arc is planned again when its goal has moved this far out of its plane.
_OFF_PLANE_RAD = math.radians(4)
# Shares of the corridor's radius: the chaser joins the axis inside the first, and leaves it beyond the second.
_JOIN, _LEAVE = 0.7, 1.5
# Far from the port there is time, and hurrying onto the path would spend propellant on the camera's noise.
_FAR_GAIN_SHARE = 0.5
# Multiples of the gate's distance. A bar that the port faces along is left at the first, to join the axis in good time.
# Any other is flown towards the second, a little inside, so that the gate is passed and not crept up to.
_EARLY_GATE, _PAST_GATE = 1.3, 0.95
# Radians from the axis between which a chaser on an arc takes up the axis's swing.
_SWING_FROM_RAD, _SWING_BY_RAD = 0.8, 0.3


class Course(NamedTuple):
    leg: int
    segment: Segment
    bar: Vector3
    """The side of the V-bar or R-bar that is flown, in the plan's frame."""
    port_on_bar: bool
    gate_m: float
    """From the middle of the target: where the other legs hand over to the axis."""
    swept_rad: float
    """Of the circle, before this segment."""


@shared
def place(course: Course, now: Situation) -> Vector3:
    """The chaser, in the leg's frame."""
    return now.port if course.leg == AXIS else to_axes(now.plan_axes, now.offset)


@shared
def goal_of(layout: Layout, course: Course, now: Situation, distance_m: float) -> Vector3:
    """The direction from the target in which an arc ends."""
    return course.bar if course.leg == TO_BAR else resized(to_axes(now.plan_axes, on_axis(layout, distance_m)), 1.0)


@shared
def leg_is_done(layout: Layout, course: Course, now: Situation) -> bool:
    leg, distance_m, range_m = course.leg, now.distance_m, now.port[2]
    if leg == TO_BAR:
        return distance_m < course.gate_m or angle(place(course, now), course.bar) < NEAR_BAR_RAD
    if leg == BAR:
        return distance_m < course.gate_m * (_EARLY_GATE if course.port_on_bar else 1.0)
    if leg == CIRCLE:
        return (
            course.swept_rad > math.pi
            and _swept_rad(course, coordinates_of(course.segment, place(course, now))) > 2 * math.pi
        )
    if layout.advisory:
        return range_m > 0 if leg == TO_AXIS else range_m < -layout.cushion_m
    share = now.lateral_m / corridor_m(layout, range_m)
    if leg == AXIS:
        return distance_m > layout.keep_out_m and (share > _LEAVE or range_m < 0)
    if distance_m < layout.keep_out_m:
        return share < 1 and range_m > -layout.cushion_m
    followed = distance_m < 1.1 * layout.standoff_m or can_follow(layout, now.plan_spin, 2 * now.spin_sigma, distance_m)
    return share < _JOIN and range_m > 0 and followed


@fixed_kernel
def survey(layout: Layout, course: Course, now: Situation, duration_s: float) -> tuple[bool, Vector3, Vector3, float]:
    """Whether to plan again; then, for the cloud, the known change of rates and the measured point with its spread."""
    segment, on_the_axis = course.segment, course.leg == AXIS
    at = coordinates_of(segment, place(course, now))
    replan = leg_is_done(layout, course, now) or not -0.5 * segment.length_m < at[0] < segment.length_m
    if course.leg == TO_AXIS:
        off_plane = dot(segment.axes[2], goal_of(layout, course, now, now.distance_m))
        replan |= abs(off_plane) > _OFF_PLANE_RAD * ramp(abs(_angle_left(layout, course, now, at)), -0.2, 1.0)

    # Thrust, the difference in gravity, and the turning of the leg's frame all change the velocity in that frame.
    velocity = now.velocity if on_the_axis else minus(now.velocity, now.drift)
    turning, nadir = now.spin if on_the_axis else plus(now.spin, now.plan_spin, 1.0), now.plan_axes[2]
    gravity = scaled(plus(now.offset, nadir, -3 * dot(now.offset, nadir)), -layout.orbit_rate * layout.orbit_rate)
    acceleration = minus(gravity, cross(turning, plus(cross(turning, now.offset), velocity, 2.0)))
    change = plus(now.burn, acceleration, duration_s)
    if not on_the_axis:
        velocity, change = to_axes(now.plan_axes, velocity), to_axes(now.plan_axes, change)
    measured = coordinates_of(segment, now.measured_port if on_the_axis else now.measured_offset)
    sigma_m = 2 * length(now.position_sigma if on_the_axis else now.offset_sigma)
    return replan, rate_change(segment, at, velocity, change, duration_s), measured, sigma_m


@shared
def velocity_along(layout: Layout, course: Course, now: Situation, stop_range_m: float) -> Vector3:
    """What the filtered state should be doing, as the port's frame sees it. It comes to rest at `stop_range_m`."""
    at = coordinates_of(course.segment, place(course, now))
    velocity = velocity_at(course.segment, at, _rates(layout, course, now, at, stop_range_m))
    if course.leg == AXIS:
        return velocity
    velocity = plus(from_axes(now.plan_axes, velocity), now.drift, 1.0)
    if course.leg == TO_AXIS:
        # Near the axis, swing with it.
        goal = on_axis(layout, now.distance_m)
        velocity = plus(
            velocity, cross(now.plan_spin, goal), -ramp(angle(goal, now.offset), _SWING_FROM_RAD, _SWING_BY_RAD)
        )
    return velocity


@fixed_kernel
def drifts(layout: Layout, course: Course, now: Situation, at: Vector3, rates: Vector3, stop_range_m: float) -> Array:
    """(3, 3) of a fitted path, in the chaser's axes: its drift now and a segment on, and the burn that undoes it."""
    segment, rows = course.segment, np.zeros((3, 3))
    ahead = plus(at, rates, segment.length_m / max(abs(rates[0]), layout.contact_m_s))
    vectors = (
        minus(position_at(segment, at), position_at(segment, (at[0], 0.0, 0.0))),
        minus(position_at(segment, ahead), position_at(segment, (ahead[0], 0.0, 0.0))),
        velocity_at(segment, at, minus(_rates(layout, course, now, at, stop_range_m), rates)),
    )
    for row in range(3):
        vector = vectors[row] if course.leg == AXIS else from_axes(now.plan_axes, vectors[row])
        put(rows[row], 0, to_axes(now.chaser_axes, vector))
    return rows


@shared
def _rates(layout: Layout, course: Course, now: Situation, at: Vector3, stop_range_m: float) -> Vector3:
    """The plan's speed along the segment, and a return to it from the side."""
    leg, range_m, aside = course.leg, now.port[2], (0.0, at[1], at[2])
    near = ramp(range_m, 4 * layout.final_range_m, 2 * layout.final_range_m) if leg == AXIS else 0.0
    back = resized(aside, -arrival_m_s(layout, length(aside) * (_FAR_GAIN_SHARE + (1 - _FAR_GAIN_SHARE) * near)))
    if leg == AXIS or (leg == BAR and course.port_on_bar):
        centred = ramp(length(aside) / corridor_m(layout, range_m), 1.0, 0.5) if leg == AXIS else 1.0
        speed = min(centred * closing_m_s(layout, range_m), arrival_m_s(layout, range_m - stop_range_m))
    elif leg == BAR:
        speed = arrival_m_s(layout, now.distance_m - _PAST_GATE * course.gate_m)
    else:
        radius_m, slope = course.segment.radius_m, course.segment.slope
        speed = min(layout.cruise_m_s / math.sqrt(1 + slope * slope), math.sqrt(layout.braking_m_s2 * radius_m))
        speed = min(speed, arrival_m_s(layout, radius_m * _angle_left(layout, course, now, at)))
    return speed, back[1], back[2]


@shared
def _swept_rad(course: Course, at: Vector3) -> float:
    return course.swept_rad + at[0] / course.segment.radius_m


@shared
def _angle_left(layout: Layout, course: Course, now: Situation, at: Vector3) -> float:
    if course.leg == CIRCLE:
        return max(2 * math.pi - _swept_rad(course, at), 0.0) + 0.1
    x, y, _ = to_axes(course.segment.axes, goal_of(layout, course, now, now.distance_m))
    return (math.atan2(y, x) - at[0] / course.segment.radius_m + math.pi / 2) % (2 * math.pi) - math.pi / 2
