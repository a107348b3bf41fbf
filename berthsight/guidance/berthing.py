"""The arm's move from the capture box: a cubic in each of six axes, lengthened until a dry run keeps the limits."""

import numpy as np

from berthsight.guidance.advice import BerthingProfile, PortError
from berthsight.guidance.settings import Limits
from berthsight.numerics.arrays import Array

# Ports that are as good as mated still get a profile of some length.
_SHORTEST_S = 1.0
# Each dry run that fails adds a tenth, so the profile is at most that much slower than it need be.
_LENGTHEN = 1.1
_MOST_TRIES = 200


def berthing_profile(error: PortError, time_s: float, limits: Limits) -> BerthingProfile:
    """From the ports' present offset and rates to mated and at rest."""
    start = np.array([*error.lateral_offset_m, error.range_m, *error.misalignment_rad])
    rates = np.array([*error.lateral_rate_m_s, -error.closing_rate_m_s, *error.misalignment_rate_rad_s])
    # No cubic can help a rate that is over the limit at its very start.
    most = np.maximum(np.repeat([limits.arm_speed_m_s, limits.arm_rate_rad_s], 3), np.abs(rates))
    duration_s = max(float((np.abs(start) / most).max()), _SHORTEST_S)
    for _ in range(_MOST_TRIES):
        square = -(3 * start + 2 * rates * duration_s) / duration_s**2
        cube = (2 * start + rates * duration_s) / duration_s**3
        if (_peak_rates(rates, square, cube, duration_s) <= most).all():
            break
        duration_s *= _LENGTHEN
    return BerthingProfile(time_s, duration_s, np.column_stack((start, rates, square, cube)))


def _peak_rates(rates: Array, square: Array, cube: Array, duration_s: float) -> Array:
    """The dry run. Each rate is a parabola in time, so between the ends it peaks only at its vertex."""
    vertex_s = np.clip(-square / np.where(cube == 0, np.inf, 3 * cube), 0, duration_s)
    return np.abs(rates + vertex_s * (2 * square + 3 * cube * vertex_s))
