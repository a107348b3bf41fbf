"""How near to the target a chaser would come if it fired no more, or only once more. It is judged from the truth."""

import math

import numpy as np

from berthsight.numerics.arrays import Array

# A drift is taken as straight between this many times an orbit, which errs by a ten-thousandth of its loop.
_TIMES_AN_ORBIT = 200
# Its first minutes are followed more finely, at these seconds, since from close by they hold the nearest pass.
_FIRST_TIMES_S = np.geomspace(0.25, 300, 80)
_DRIFTS_AT_ONCE = 256


def closest_m(
    states: Array,
    orbit_radius_m: float,
    rate_rad_s: float,
    orbits: float = 1.0,
    burns_m_s: Array | None = None,
    acceleration_m_s2: float = math.inf,
    wait_s: float = 0.0,
) -> Array:
    """(n,) least distances between the centres of mass, from (n, 6) positions and velocities in the orbit frame.

    Each drift may have one of (n, 3) burns, which starts after `wait_s`.
    """
    later_s = np.arange(round(orbits * _TIMES_AN_ORBIT) + 1) * math.tau / rate_rad_s / _TIMES_AN_ORBIT
    times_s, least = np.union1d(_FIRST_TIMES_S, later_s), np.empty(len(states))
    for first in range(0, len(states), _DRIFTS_AT_ONCE):
        rows = slice(first, first + _DRIFTS_AT_ONCE)
        paths = _coast(_round_the_orbit(states[rows], orbit_radius_m), rate_rad_s, times_s)
        if burns_m_s is not None:
            burns = burns_m_s[rows]
            lasts_s = np.linalg.norm(burns, axis=1, keepdims=True) / acceleration_m_s2 + 1e-9
            # A steady burn has had the effect of a kick this long ago.
            since_s = np.maximum(times_s - wait_s, 0)
            ago_s = np.where(since_s < lasts_s, since_s**2 / (2 * lasts_s), since_s - lasts_s / 2)
            paths += _coast(np.hstack((0 * burns, burns)), rate_rad_s, ago_s)
        starts, steps = paths[..., :-1], np.diff(paths)
        along = (-(starts * steps).sum(axis=0) / ((steps**2).sum(axis=0) + 1e-30)).clip(0, 1)
        least[rows] = np.linalg.norm(starts + along * steps, axis=0).min(axis=1)
    return least


def _round_the_orbit(states: Array, radius_m: float) -> Array:
    """With x bent along the orbit. At 5 km a straight axis is 2 m above it, which is 70 m of drift in one orbit."""
    x, y, z, vx, vy, vz = states.T
    height = radius_m - z
    distance = np.sqrt(x * x + y * y + height * height)
    along_rate = radius_m * (height * vx + x * vz) / (x * x + height * height)
    down_rate = (height * vz - x * vx - y * vy) / distance
    return np.column_stack((radius_m * np.arctan2(x, height), y, radius_m - distance, along_rate, vy, down_rate))


def _coast(states: Array, n: float, times_s: Array) -> Array:
    """(3, states, times) by the Clohessy-Wiltshire equations."""
    x, y, z, vx, vy, vz = states.T[..., None]
    angle = n * times_s
    sine, cosine = np.sin(angle), np.cos(angle)
    return np.array(
        (
            x + 6 * z * (angle - sine) + (vx * (4 * sine - 3 * angle) + 2 * vz * (1 - cosine)) / n,
            y * cosine + vy * sine / n,
            z * (4 - 3 * cosine) + (vz * sine - 2 * vx * (1 - cosine)) / n,
        )
    )
