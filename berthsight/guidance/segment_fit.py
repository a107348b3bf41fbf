"""The downhill-simplex fit of a path segment's six numbers: three coordinates at time zero, and their rates."""

import math

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, inlined
from berthsight.numerics.nelder_mead import nelder_mead

TIME, COORDINATES, SIGMA, COUNT = 0, 1, 4, 5
"""The columns of a point: there are three coordinates, and a point may stand for several that were merged."""

LEAST_SPAN_S = 3.0
"""A fit needs points over this many seconds to tell a drift from noise."""
# A point's weight fades over this many seconds, so that a push which nobody reported is soon believed.
_MEMORY_S = 6.0
_MOST_STEPS = 600
# The cost is a log likelihood, so corners this close in cost are a small part of a standard deviation apart.
_TOLERANCE = 2e-3
# The cost reads the points' columns as rows, with these two in place of the last.
_PRECISION, _WEIGHT = SIGMA, COUNT


@inlined
def _squared_miss(path: Array, cloud: Array, i: int) -> float:
    t = cloud[TIME, i]
    x = path[0] + path[3] * t - cloud[COORDINATES, i]
    y = path[1] + path[4] * t - cloud[COORDINATES + 1, i]
    z = path[2] + path[5] * t - cloud[COORDINATES + 2, i]
    return x * x + y * y + z * z


@inlined
def _cost(path: Array, cloud: Array) -> float:
    """Quadratic within a standard deviation and linear beyond, so that a wild point has little say."""
    cost = 0.0
    for i in range(cloud.shape[1]):
        cost += cloud[_WEIGHT, i] * math.sqrt(1 + _squared_miss(path, cloud, i) * cloud[_PRECISION, i])
    return cost


_minimise = nelder_mead(_cost)


@brief
def fit_segment(points: Array, start: Array, newest_s: float, sigma_m: float) -> tuple[Array, float]:
    """The path through (n, 6) points, with time zero at `newest_s`, and their root mean square distance from it."""
    cloud, sides = np.zeros((6, len(points))), np.zeros(6)
    for i in range(len(points)):
        cloud[TIME, i] = points[i, TIME] - newest_s
        for k in range(COORDINATES, COORDINATES + 3):
            cloud[k, i] = points[i, k]
        cloud[_PRECISION, i] = 1 / (points[i, SIGMA] * points[i, SIGMA])
        cloud[_WEIGHT, i] = points[i, COUNT] * math.exp(cloud[TIME, i] / _MEMORY_S)
    for k in range(6):
        sides[k] = sigma_m if k < 3 else sigma_m / LEAST_SPAN_S
    # A simplex can collapse on its way down a long slope; a second, from where the first stopped, makes sure.
    path = start
    for _ in range(2):
        path = _minimise(path, sides, cloud, _MOST_STEPS, _TOLERANCE)[0]
    squares = total = 0.0
    for i in range(len(points)):
        squares += cloud[_WEIGHT, i] * _squared_miss(path, cloud, i)
        total += cloud[_WEIGHT, i]
    return path, math.sqrt(squares / total)
