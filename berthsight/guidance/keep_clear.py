"""The hull's repulsion, and the way out. Velocities are as the port's frame sees them."""

import math

from berthsight.guidance.approach import Approach
from berthsight.guidance.port_geometry import Situation
from berthsight.models.distance_field import DistanceField
from berthsight.navigation.vector import Vector, Z, ramp

# The share of the cushion at which the repulsion has stopped a chaser that came in as fast as is allowed.
_STOP_SHARE = 0.3
# A chaser that has strayed further than this many corridor radii leaves by the shortest way, and not along the axis.
_NEAR_CORRIDOR = 2.0


def retreat_speed_m_s(approach: Approach) -> float:
    return min(approach.cruise_m_s, max(2 * approach.contact_m_s, approach.keep_out_m / 100))


def backs_along_axis(approach: Approach, now: Situation) -> bool:
    inside = abs(now.offset) < approach.standoff_m and now.port.z > -approach.cushion_m
    return inside and now.lateral_m < _NEAR_CORRIDOR * approach.corridor_m(now.port.z)


def escape_velocity(approach: Approach, field: DistanceField, now: Situation) -> Vector:
    """Out along the corridor, or else away from the hull, at a velocity whose free drift does not come back."""
    speed = retreat_speed_m_s(approach)
    if backs_along_axis(approach, now):
        velocity = Z * speed - now.drift
    elif abs(now.offset) < approach.keep_out_m:
        velocity = now.offset.unit().plus(_nearest(approach, field, now.centre)[1], 1.5).unit() * speed - now.drift
    else:
        velocity = now.offset.unit() * speed
    if approach.orbit_rate:
        # The orbit drifts along track at three times this. Were it zero, the chaser would be back in half an orbit.
        along, rate = now.plan_axes.x, approach.orbit_rate
        excess = velocity.dot(along) - 2 * rate * now.offset.dot(now.plan_axes.z)
        least = min(max(0.05 * speed, rate * approach.keep_out_m), 0.2 * speed)
        if abs(excess) < least:
            velocity = velocity.plus(along, math.copysign(least, excess) - excess)
    return velocity.limited(approach.cruise_m_s) + now.drift


def repelled(
    approach: Approach, field: DistanceField, now: Situation, wanted: Vector, port_exempt: bool
) -> Vector | None:
    """`wanted` as the hull's repulsion leaves it, or None if it is not changed.

    A repulsion of `c / d` stops at `D` a chaser that passes `d` at `sqrt(2 c ln(d / D))`, so no faster way in is
    allowed. Within the cushion the goal gives way to the repulsion, wholly so by `D`.
    """
    a = approach
    stop_m = _STOP_SHARE * a.cushion_m
    strength = a.braking_m_s2 * stop_m
    fastest = max(abs(wanted), abs(now.velocity))
    if abs(now.offset) > a.keep_out_m + a.cushion_m + fastest * fastest / a.braking_m_s2:
        return None
    result = None
    for point, radius_m in ((now.port, 0.0), (now.centre, a.chaser_radius_m)):
        distance_m, away = _nearest(a, field, point)
        if port_exempt and abs(point.plus(away, -distance_m)) < a.final_range_m + a.chaser_radius_m:
            continue
        clearance_m = max(distance_m - radius_m, 0.1 * stop_m)
        allowed = math.sqrt(
            2 * strength * math.log(min(max(clearance_m, stop_m), a.cushion_m) / stop_m)
            + 2 * a.braking_m_s2 * max(clearance_m - a.cushion_m, 0.0)
        )
        inward, nearness = -wanted.dot(away), ramp(clearance_m, a.cushion_m, stop_m)
        push = min(strength / clearance_m * a.limits.lifetime_s, retreat_speed_m_s(a))
        most = (1 - nearness) * min(inward, allowed) - nearness * push
        if inward > most:
            result = wanted = wanted.plus(away, inward - most)
    return result


def _nearest(approach: Approach, field: DistanceField, point: Vector) -> tuple[float, Vector]:
    body = approach.body_axes.inward(point - approach.body_origin)
    distance_m, x, y, z = field.nearest(body.x, body.y, body.z)
    return distance_m, approach.body_axes.outward(Vector(x, y, z))
