"""Whether the state is sure enough, and the chaser well enough placed, for the next step."""

import math

from berthsight.guidance.approach import Approach
from berthsight.guidance.port_geometry import Situation

# The velocity is sure enough when its standard deviation would take this many seconds to cover the range.
_VELOCITY_DOUBT_S = 150.0
# The range is sure enough when three standard deviations are within this share of it.
_RANGE_DOUBT = 0.25


def certain(approach: Approach, now: Situation, on_axis: bool, share: float) -> bool:
    """Whether three standard deviations fit the corridor and the range, or that `share` of them."""
    contact = approach.limits.contact
    if on_axis:
        range_m, position, velocity = max(now.port.z, 0.0), now.position_sigma, now.velocity_sigma
        if 3 * max(position.x, position.y) > share * approach.corridor_m(range_m):
            return False
    else:
        range_m, position, velocity = abs(now.offset), now.offset_sigma, now.offset_rate_sigma
    most_m_s = contact.lateral_rate_m_s / 2 + range_m / _VELOCITY_DOUBT_S
    most_m = contact.lateral_offset_m + _RANGE_DOUBT * range_m
    return 3 * abs(position) <= share * most_m and max(velocity.x, velocity.y, velocity.z) <= share * most_m_s


def within_contact_limits(approach: Approach, now: Situation) -> bool:
    """A closing rate that is too low is left out: the chaser is still gaining speed, and can stop at any time."""
    error, contact = now.error, approach.limits.contact
    # The chaser's rates swing within its controller's dead band, so a single frame a little over is no cause to leave.
    return _aligned(approach, now, 1.0, 2.0) and (
        now.lateral_m <= contact.lateral_offset_m
        and math.hypot(*error.lateral_rate_m_s) <= contact.lateral_rate_m_s
        and error.closing_rate_m_s <= contact.most_closing_rate_m_s
    )


def steady(approach: Approach, now: Situation) -> bool:
    """Fit to leave a hold point: well inside the corridor, nearly at rest, and near the last one nearly aligned."""
    a = approach
    slow = abs(now.velocity) < a.limits.contact.lateral_rate_m_s + 2 * abs(now.velocity_sigma)
    aligned = now.port.z > 1.25 * a.final_range_m or _aligned(a, now, 0.5, 2.0)
    return slow and aligned and now.lateral_m < 0.3 * a.corridor_m(now.port.z)


def in_box(approach: Approach, now: Situation, share: float = 1.0) -> bool:
    miss_m = max(abs(now.port.x), abs(now.port.y), abs(now.port.z - approach.end_range_m))
    return miss_m <= share * approach.limits.contact.lateral_offset_m


def at_rest_in_box(approach: Approach, now: Situation) -> bool:
    at_rest = abs(now.velocity) < 0.25 * approach.limits.arm_speed_m_s + abs(now.velocity_sigma)
    return at_rest and in_box(approach, now, 0.5) and _aligned(approach, now, 0.5, 0.8)


def _aligned(approach: Approach, now: Situation, angle_share: float, rate_share: float) -> bool:
    contact = approach.limits.contact
    pitch, yaw, roll = now.error.misalignment_rad.tolist()
    pitch_rate, yaw_rate, roll_rate = now.error.misalignment_rate_rad_s.tolist()
    return (
        math.hypot(pitch, yaw) <= angle_share * contact.pitch_yaw_rad
        and abs(roll) <= angle_share * contact.roll_rad
        and math.hypot(pitch_rate, yaw_rate) <= rate_share * contact.pitch_yaw_rate_rad_s + now.spin_sigma
        and abs(roll_rate) <= rate_share * contact.roll_rate_rad_s + now.spin_sigma
    )
