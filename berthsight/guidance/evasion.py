"""Getting clear when thrust in some direction is lost: try each burn that is left, and fly the one that does best.

A chaser that can still brake backs away. One that cannot steps aside, and passes the target by.
"""

import math
from dataclasses import replace

import numpy as np

from berthsight.guidance.advice import Correction
from berthsight.guidance.approach import Layout
from berthsight.guidance.keep_clear import Hull, escape_velocity
from berthsight.guidance.port_geometry import Situation
from berthsight.guidance.thrust_fit import LOST
from berthsight.models.distance_field import nearest_hull
from berthsight.numerics.arrays import Array
from berthsight.numerics.fixed_kernel import fixed_kernel
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    ZERO,
    Vector3,
    across,
    cross,
    dot,
    from_axes,
    length,
    limited,
    minus,
    plus,
    resized,
    rotate,
    to_axes,
    vector3,
)

# The burns that are tried, as multiples of the cruising speed. The largest turns a cruise into a retreat.
_BURNS = (1.5, 0.75, 0.38, 0.19, 0.09, 0.045)
# The hull is passed by this share of the keep-out radius, if it can be.
_BERTH = 0.5
# Costs are in m/s of burn. Coming e times nearer than that costs so many cruising speeds, and staying there for so many
# seconds costs one more.
_NEAREST_COST, _LINGER_S = 2.0, 10.0
# What each m/s costs that is lacking from a retreat's speed, from its speed outwards, or from its drift along the
# orbit. Each is over 1, so that a burn which mends the lack is worth its own cost.
_SLOW_COST, _CLOSING_COST, _DRIFT_COST = 3.0, 2.0, 3.0
# A burn square to the last one costs so many cruising speeds more. The state does not yet show the last, so on a
# course for the very middle of the target the chaser would otherwise go left and right by turns.
_WAVERING_COST = 1.0
# The drift along the orbit that is wanted, as a share of the retreat's speed.
_DRIFT = 0.2
# A path is followed in steps of half its clearance, so this many take it past any target.
_MOST_STEPS = 60


def evade(
    layout: Layout, hull: Hull, now: Situation, shares: list[float], trusted: bool, leaving: Correction, last: Vector3
) -> Correction:
    """`leaving`, which is what a sound chaser would fly, with velocity changes that this one can.

    The fallback has the whole burn. `last` is the one that this gave for the frame before, or zero.
    """
    burn, clearance_m = _best_burn(layout, hull, now, np.array(shares), last)
    if not clearance_m > 0:
        # With nothing to lose, ask the lost thrusters too, in case they have come back.
        wanted = vector3(leaving.manoeuvre.delta_v_chaser_m_s)
        lost = [shares[2 * axis + (part < 0)] < LOST for axis, part in enumerate(wanted)]
        burn = vector3(np.where(np.logical_and(lost, np.equal(burn, 0)), wanted, burn))
    if not trusted:
        away = to_axes(now.chaser_axes, resized(now.offset, 1.0))
        burn = plus(burn, away, max(-dot(burn, away), 0.0))
    first = limited(burn, layout.acceleration_m_s2 * layout.lifetime_s)
    return Correction(
        replace(leaving.manoeuvre, delta_v_chaser_m_s=np.array(first)),
        leaving.expires_s,
        replace(leaving.fallback, delta_v_chaser_m_s=np.array(burn)),
    )


@fixed_kernel
def _best_burn(layout: Layout, hull: Hull, now: Situation, shares: Array, last: Vector3) -> tuple[Vector3, float]:
    """In the chaser's axes: none, or one towards a face, edge or corner of a cube. Then the clearance it leaves."""
    leaving_m_s = length(minus(escape_velocity(layout, hull, now), now.drift))
    best, (least_cost, clearance_m) = ZERO, _cost(layout, hull, now, ZERO, 1.0, leaving_m_s)
    for code in range(27):
        way, share = (code % 3 - 1.0, code // 3 % 3 - 1.0, code // 9 - 1.0), 1.0
        for axis in range(3):
            if way[axis]:
                share = min(share, shares[2 * axis + (way[axis] < 0)])
        if share < LOST or not length(way):
            continue
        turned = 1 - dot(resized(way, 1.0), resized(last, 1.0)) if length(last) else 0.0
        wavering = _WAVERING_COST * layout.cruise_m_s * turned
        for size in _BURNS:
            burn = resized(way, size * layout.cruise_m_s)
            cost, left_m = _cost(layout, hull, now, from_axes(now.chaser_axes, burn), share, leaving_m_s)
            if cost + wavering < least_cost:
                best, least_cost, clearance_m = burn, cost + wavering, left_m
    return best, clearance_m


@shared
def _cost(
    layout: Layout, hull: Hull, now: Situation, burn: Vector3, share: float, leaving_m_s: float
) -> tuple[float, float]:
    """Of flying a burn and then coasting, free of gravity in the plan's frame; and the least clearance on the way."""
    before, berth_m = minus(now.velocity, now.drift), _BERTH * layout.keep_out_m
    after, burn_s = plus(before, burn, 1.0), max(length(burn) / (share * layout.acceleration_m_s2), 1e-9)
    fastest_m_s = max(length(before), length(after), leaving_m_s) + length(now.plan_spin) * layout.keep_out_m
    time_s, least_m, lingered_s = 0.0, math.inf, 0.0
    for _ in range(_MOST_STEPS):
        burning_s = min(time_s, burn_s)
        offset = plus(plus(now.offset, before, time_s), burn, burning_s / burn_s * (time_s - burning_s / 2))
        clearance_m = _clearance_m(layout, hull, now, offset, time_s)
        step_s = max(clearance_m, layout.cushion_m / 2) / fastest_m_s / 2
        least_m, lingered_s = min(least_m, clearance_m), lingered_s + step_s * _nearness(clearance_m, berth_m)
        if time_s > burn_s and dot(after, offset) > 0 and length(offset) > layout.keep_out_m + berth_m:
            break
        time_s += step_s
    cost = length(burn) + layout.cruise_m_s * (_NEAREST_COST * _nearness(least_m, berth_m) + lingered_s / _LINGER_S)
    cost += _SLOW_COST * max(leaving_m_s - length(after), 0.0)
    cost += _CLOSING_COST * max(leaving_m_s - dot(after, resized(now.offset, 1.0)), 0.0)
    if layout.orbit_rate:
        excess = dot(after, now.plan_axes[0]) - 2 * layout.orbit_rate * dot(now.offset, now.plan_axes[2])
        cost += _DRIFT_COST * max(_DRIFT * leaving_m_s - abs(excess), 0.0)
    return cost, least_m


@shared
def _nearness(clearance_m: float, berth_m: float) -> float:
    """The repulsion's potential, carried on in a straight line near the hull, so that a graze beats a square hit."""
    knee_m = berth_m / 30
    return max(math.log(berth_m / max(clearance_m, knee_m)), 0.0) + max(1 - clearance_m / knee_m, 0.0)


@shared
def _clearance_m(layout: Layout, hull: Hull, now: Situation, offset: Vector3, time_s: float) -> float:
    """Of the chaser's body and its port, from a hull that has gone on turning."""
    axis, turn = resized(now.plan_spin, 1.0), length(now.plan_spin) * time_s
    least_m = math.inf
    for point, radius_m in ((offset, layout.chaser_radius_m), (plus(offset, minus(now.port, now.centre), 1.0), 0.0)):
        turned = plus(plus(point, across(point, axis), math.cos(turn) - 1), cross(axis, point), math.sin(turn))
        x, y, z = rotate(hull.body_from_port, plus(layout.middle, turned, 1.0))
        least_m = min(least_m, nearest_hull(hull.distances_m, hull.origin_m, hull.spacing_m, x, y, z)[0] - radius_m)
    return least_m - layout.widening_m
