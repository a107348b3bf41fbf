"""Whether the state is sure enough, and the chaser well enough placed, for the next step."""

import math

from berthsight.guidance.approach import Approach, corridor_m
from berthsight.guidance.port_geometry import Situation
from berthsight.numerics.vectors import length

# The velocity is sure enough when its standard deviation would take this many seconds to cover the range.
_VELOCITY_DOUBT_S = 150.0
# The range is sure enough when three standard deviations are within this share of it.
_RANGE_DOUBT = 0.25
# The chaser's rates swing within its controller's dead band, so one frame may show this many times their limits.
_RATE_SWING = 2.0
# To leave a hold point, the chaser must be within this share of the corridor's radius.
_CENTRED = 0.3
# Its attitude matters only within this multiple of the final range; further out the camera looks at the middle.
_ALIGNED_FROM = 1.25
# Before final approach, and before the arm is called, offsets and angles must be within this share of their limits.
_SETTLED = 0.5
# For the arm, speed and angular rates must be within these shares of the arm's speed and of the contact limits.
_ARM_SPEED_SHARE, _ARM_RATE_SHARE = 0.25, 0.8


def certain(approach: Approach, now: Situation, on_axis: bool, share: float) -> bool:
    """Whether three standard deviations fit the corridor and the range, or that `share` of them.

    The port's tolerance was held against the contact limits when the stream opened, and no wait would shrink it. So on
    the axis it is the rest of the doubt that must fit.
    """
    contact = approach.limits.contact
    if on_axis:
        range_m, position, velocity = max(now.port[2], 0.0), now.position_sigma, now.velocity_sigma
        if tolerance_m := approach.port_tolerance_m:
            x, y, z = (math.sqrt(max(sigma * sigma - tolerance_m * tolerance_m, 0.0)) for sigma in position)
            position = x, y, z
        if 3 * max(position[:2]) > share * corridor_m(approach.layout, range_m):
            return False
    else:
        range_m, position, velocity = now.distance_m, now.offset_sigma, now.offset_rate_sigma
    most_m_s = contact.lateral_rate_m_s / 2 + range_m / _VELOCITY_DOUBT_S
    most_m = contact.lateral_offset_m + _RANGE_DOUBT * range_m
    return 3 * length(position) <= share * most_m and max(velocity) <= share * most_m_s


def within_contact_limits(approach: Approach, now: Situation) -> bool:
    """A closing rate that is too low is left out: the chaser is still gaining speed, and can stop at any time."""
    contact = approach.limits.contact
    return _aligned(approach, now, 1.0, _RATE_SWING) and (
        now.lateral_m <= contact.lateral_offset_m
        and math.hypot(*now.port_velocity[:2]) <= contact.lateral_rate_m_s
        and -now.port_velocity[2] <= contact.most_closing_rate_m_s
    )


def steady(approach: Approach, now: Situation) -> bool:
    """Fit to leave a hold point: well inside the corridor, nearly at rest, and near the last one nearly aligned."""
    a = approach
    slow = length(now.velocity) < a.limits.contact.lateral_rate_m_s + 2 * length(now.velocity_sigma)
    aligned = now.port[2] > _ALIGNED_FROM * a.layout.final_range_m or _aligned(a, now, _SETTLED, _RATE_SWING)
    return slow and aligned and now.lateral_m < _CENTRED * corridor_m(a.layout, now.port[2])


def in_box(approach: Approach, now: Situation, share: float = 1.0) -> bool:
    miss_m = max(abs(now.port[0]), abs(now.port[1]), abs(now.port[2] - approach.end_range_m))
    return miss_m <= share * approach.limits.contact.lateral_offset_m


def at_rest_in_box(approach: Approach, now: Situation) -> bool:
    at_rest = length(now.velocity) < _ARM_SPEED_SHARE * approach.limits.arm_speed_m_s + length(now.velocity_sigma)
    return at_rest and in_box(approach, now, _SETTLED) and _aligned(approach, now, _SETTLED, _ARM_RATE_SHARE)


def _aligned(approach: Approach, now: Situation, angle_share: float, rate_share: float) -> bool:
    contact = approach.limits.contact
    pitch, yaw, roll = now.misalignment
    pitch_rate, yaw_rate, roll_rate = now.misalignment_rate
    return (
        math.hypot(pitch, yaw) <= angle_share * contact.pitch_yaw_rad
        and abs(roll) <= angle_share * contact.roll_rad
        and math.hypot(pitch_rate, yaw_rate) <= rate_share * contact.pitch_yaw_rate_rad_s + now.spin_sigma
        and abs(roll_rate) <= rate_share * contact.roll_rate_rad_s + now.spin_sigma
    )
