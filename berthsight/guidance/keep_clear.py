"""The hull's repulsion, and the way out. Velocities are as the port's frame sees them."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.guidance.approach import Layout, corridor_m, is_by_port
from berthsight.guidance.port_geometry import Situation
from berthsight.models.distance_field import DistanceField, nearest_hull
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    Vector3,
    Z,
    dot,
    length,
    limited,
    minus,
    plus,
    ramp,
    resized,
    rotate,
    rotate_back,
    scaled,
)

# The share of the cushion at which the repulsion has stopped a chaser that came in as fast as is allowed.
_STOP_SHARE = 0.3
# A chaser that has strayed further than this many corridor radii leaves by the shortest way, and not along the axis.
_NEAR_CORRIDOR = 2.0
# A retreat takes at most about this many seconds to cross the keep-out zone, if the speed limit allows.
_RETREAT_S = 100.0
# Off the corridor, the way out leans this much more on the nearest hull's normal than on the line from the middle.
_HULL_WEIGHT = 1.5
# Shares of the retreat's speed: the least that thrust errors cannot cancel, and the most that may go to drifting clear.
_LEAST_EXCESS, _MOST_EXCESS = 0.05, 0.2


class Hull(NamedTuple):
    """The distance field, placed in the port's frame."""

    distances_m: Array
    origin_m: Array
    spacing_m: float
    body_from_port: Array


def hull_of(field: DistanceField, body_from_port: Pose) -> Hull:
    origin_m = np.subtract(field.origin_m, body_from_port.translation, dtype=np.float64)
    distances_m = np.ascontiguousarray(field.distances_m, np.float32)
    return Hull(distances_m, origin_m, float(field.spacing_m), np.ascontiguousarray(body_from_port.rotation))


@shared
def backs_along_axis(layout: Layout, now: Situation) -> bool:
    inside = now.distance_m < layout.standoff_m and now.port[2] > -layout.cushion_m
    return inside and now.lateral_m < _NEAR_CORRIDOR * corridor_m(layout, now.port[2])


@shared
def escape_velocity(layout: Layout, hull: Hull, now: Situation) -> Vector3:
    """Out along the corridor, or else away from the hull, at a velocity whose free drift does not come back."""
    speed = _retreat_m_s(layout)
    if backs_along_axis(layout, now):
        velocity = minus(scaled(Z, speed), now.drift)
    elif now.distance_m < layout.keep_out_m:
        away = plus(resized(now.offset, 1.0), _nearest(hull, now.centre)[1], _HULL_WEIGHT)
        velocity = minus(resized(away, speed), now.drift)
    else:
        velocity = resized(now.offset, speed)
    # The orbit drifts along track at three times this excess. Were it zero, the chaser would be back in half an orbit.
    along, rate = now.plan_axes[0], layout.orbit_rate
    excess = dot(velocity, along) - 2 * rate * dot(now.offset, now.plan_axes[2])
    least = min(max(_LEAST_EXCESS * speed, rate * layout.keep_out_m), _MOST_EXCESS * speed)
    if rate and abs(excess) < least:
        velocity = plus(velocity, along, math.copysign(least, excess) - excess)
    return plus(limited(velocity, layout.cruise_m_s), now.drift, 1.0)


@shared
def repel(layout: Layout, hull: Hull, now: Situation, wanted: Vector3, port_exempt: bool) -> tuple[Vector3, bool]:
    """`wanted` as the hull's repulsion leaves it, and whether that changed it.

    A repulsion of `c / d` stops at `D` a chaser that passes `d` at `sqrt(2 c ln(d / D))`, so no faster way in is
    allowed. Within the cushion the goal gives way to the repulsion, wholly so by `D`.
    """
    if now.distance_m > layout.keep_out_m + layout.cushion_m:
        # No part of a tumbling target reaches this far, however fast it seems to come.
        return wanted, False
    stop_m, changed = _STOP_SHARE * layout.cushion_m, False
    strength = layout.braking_m_s2 * stop_m
    for point, radius_m in ((now.port, 0.0), (now.centre, layout.chaser_radius_m)):
        distance_m, away = _nearest(hull, point)
        if port_exempt and is_by_port(layout, length(plus(point, away, -distance_m))):
            continue
        clearance_m = max(distance_m - layout.widening_m - radius_m, 0.1 * stop_m)
        allowed = math.sqrt(
            2 * strength * math.log(min(max(clearance_m, stop_m), layout.cushion_m) / stop_m)
            + 2 * layout.braking_m_s2 * max(clearance_m - layout.cushion_m, 0.0)
        )
        closing, nearness = -dot(wanted, away), ramp(clearance_m, layout.cushion_m, stop_m)
        push = min(strength / clearance_m * layout.lifetime_s, _retreat_m_s(layout))
        most = (1 - nearness) * min(closing, allowed) - nearness * push
        if closing > most:
            wanted, changed = plus(wanted, away, closing - most), True
    return wanted, changed


@shared
def _retreat_m_s(layout: Layout) -> float:
    return min(layout.cruise_m_s, max(2 * layout.contact_m_s, layout.keep_out_m / _RETREAT_S))


@shared
def _nearest(hull: Hull, point: Vector3) -> tuple[float, Vector3]:
    x, y, z = rotate(hull.body_from_port, point)
    distance_m, x, y, z = nearest_hull(hull.distances_m, hull.origin_m, hull.spacing_m, x, y, z)
    return distance_m, rotate_back(hull.body_from_port, (x, y, z))
