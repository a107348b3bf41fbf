"""From what a phase asks for to a correction that keeps the limits, keeps clear, and has a fallback."""

import math

import numpy as np

from berthsight.guidance.approach import Layout, arrival_m_s
from berthsight.guidance.course import AXIS, Course, velocity_along
from berthsight.guidance.keep_clear import Hull, backs_along_axis, escape_velocity, repel
from berthsight.guidance.pointing import CameraAxes, point
from berthsight.guidance.port_geometry import Situation
from berthsight.numerics.arrays import Array
from berthsight.numerics.fixed_kernel import fixed_kernel
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    ZERO,
    Vector3,
    Z,
    dot,
    from_axes,
    length,
    limited,
    minus,
    plus,
    put,
    resized,
    take,
    to_axes,
)

FOLLOW, STAND, HOLD_STILL, HOLD_ON_AXIS, COAST, LEAVE = range(6)
"""What a phase may aim for. To stand is to have no velocity in the plan's frame; to hold is also to keep a place."""

# Standard deviations of the velocity that a correction leaves alone, so as not to spend propellant on noise.
_DEAD_BAND_SIGMAS = 0.7
# A fallback allows for the speed away from the target being wrong by so many standard deviations.
_FALLBACK_SIGMAS = 3.0
# A hold takes the chaser to have come to rest below this share of the contact speed.
_AT_REST = 0.3


@fixed_kernel
def steer(
    layout: Layout,
    now: Situation,
    course: Course,
    hull: Hull,
    camera: CameraAxes,
    anchor: Array,
    aim: int,
    stop_range_m: float,
    trusted: bool,
    port_exempt: bool,
) -> tuple[Array, bool]:
    """Whether the hull repelled, after (5, 3) rows in the chaser's axes.

    They are the velocity change, turn and rate, then the fallback's velocity change and rate. `anchor` is the place
    that a hold keeps, which this sets; it starts with a NaN while there is none.
    """
    escape, backing = escape_velocity(layout, hull, now), backs_along_axis(layout, now)
    centring = resized((now.port[0], now.port[1], 0.0), -arrival_m_s(layout, now.lateral_m))
    if aim == FOLLOW:
        wanted = velocity_along(layout, course, now, stop_range_m)
    elif aim == LEAVE:
        wanted = plus(escape, centring, 1.0 if backing else 0.0)
    elif aim == HOLD_ON_AXIS:
        wanted = plus(centring, Z, _to_anchor(layout, anchor, now.port, length(now.velocity), trusted)[2])
    elif aim == HOLD_STILL:
        speed = length(minus(now.velocity, now.drift))
        back = _to_anchor(layout, anchor, to_axes(now.plan_axes, now.offset), speed, trusted)
        wanted = plus(from_axes(now.plan_axes, back), now.drift, 1.0)
    else:
        wanted = now.drift if aim == STAND else now.velocity
    change = minus(plus(limited(minus(wanted, now.drift), layout.cruise_m_s), now.drift, 1.0), now.velocity)
    if trusted or aim == STAND:
        band = now.velocity_sigma if course.leg == AXIS else now.offset_rate_sigma
        change = _shrunk(change[0], band[0]), _shrunk(change[1], band[1]), _shrunk(change[2], band[2])
    away = Z if course.leg == AXIS else resized(now.offset, 1.0)
    if not trusted:
        change = _without_closing(change, away)
    wanted, repelled = repel(layout, hull, now, plus(now.velocity, change, 1.0), port_exempt)
    change = limited(minus(wanted, now.velocity), layout.acceleration_m_s2 * layout.lifetime_s)

    turn, rate = point(layout, camera, now)
    # Backing out straight, the target stays in view if the chaser turns with the port, or else does not turn.
    coasting = limited(now.spin, layout.rate_rad_s) if backing else ZERO
    fallback = _fallback(layout, now, escape, backing, trusted)
    if not trusted:
        # The way out may slant, to drift clear, and a change across it could still bring the target nearer.
        fallback = _without_closing(fallback, away)
    vectors, rows = (change, turn, rate, fallback, coasting), np.zeros((5, 3))
    for row in range(5):
        put(rows[row], 0, to_axes(now.chaser_axes, vectors[row]))
    return rows, repelled


@shared
def _fallback(layout: Layout, now: Situation, escape: Vector3, backing: bool, trusted: bool) -> Vector3:
    """The change to the `escape` velocity. No later frame will mend it, so it does not act on noise in the velocity.

    The chaser is taken to be closing, within its speed limit, unless the estimate surely says otherwise.
    """
    out = Z if backing else resized(minus(escape, now.drift), 1.0)
    opening = dot(now.velocity if backing else minus(now.velocity, now.drift), out)
    doubt = _FALLBACK_SIGMAS * (now.velocity_sigma[2] if backing else length(now.offset_rate_sigma))
    likely = min(max(opening, -layout.cruise_m_s), 0.0)
    believed = min(max(likely, opening - doubt), opening + doubt)
    change = plus(minus(escape, now.velocity), out, opening - believed)
    return change if trusted else _without_closing(change, out)


@shared
def _without_closing(change: Vector3, away: Vector3) -> Vector3:
    return plus(change, away, max(-dot(change, away), 0.0))


@shared
def _to_anchor(layout: Layout, anchor: Array, position: Vector3, speed_m_s: float, trusted: bool) -> Vector3:
    """A hold stays where the chaser comes to rest, and never goes back to a place on a pose that is in doubt."""
    if not trusted or (math.isnan(anchor[0]) and speed_m_s > _AT_REST * layout.contact_m_s):
        anchor[0] = math.nan
        return ZERO
    if math.isnan(anchor[0]):
        put(anchor, 0, position)
    gap = minus(take(anchor), position)
    return resized(gap, arrival_m_s(layout, length(gap) / 2))


@shared
def _shrunk(value: float, sigma: float) -> float:
    return math.copysign(max(abs(value) - _DEAD_BAND_SIGMAS * sigma, 0.0), value)
