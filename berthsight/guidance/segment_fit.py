"""Nelder and Mead's downhill simplex over the six numbers of a path segment.

It is compiled, with its cost, because SciPy's would spend several milliseconds of a frame calling back into Python.
"""

import math

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import shared

_UNKNOWNS = 6
_MOST_MOVES = 600
# The cost is a log likelihood, so corners this close in cost are a small part of a standard deviation apart.
_TOLERANCE = 2e-3


@shared
def _cost(corners: Array, corner: int, cloud: Array) -> float:
    """Quadratic within a standard deviation and linear beyond, so that a wild point has little say."""
    a, b, c = corners[corner, 0], corners[corner, 1], corners[corner, 2]
    u, v, w = corners[corner, 3], corners[corner, 4], corners[corner, 5]
    cost = 0.0
    for i in range(cloud.shape[1]):
        t = cloud[0, i]
        x, y, z = a + u * t - cloud[1, i], b + v * t - cloud[2, i], c + w * t - cloud[3, i]
        cost += cloud[5, i] * math.sqrt(1 + (x * x + y * y + z * z) * cloud[4, i])
    return cost


@brief
def descend(cloud: Array, start: Array, steps: Array) -> Array:
    """(6,) three coordinates at time zero and their rates, through a (6, n) cloud.

    The cloud's rows are time, the three coordinates, the inverse of their variance, and weight.
    """
    reflected, trial, middle = _UNKNOWNS + 1, _UNKNOWNS + 2, _UNKNOWNS + 3
    corners, costs = np.zeros((_UNKNOWNS + 4, _UNKNOWNS)), np.zeros(_UNKNOWNS + 4)
    for corner in range(_UNKNOWNS + 1):
        for k in range(_UNKNOWNS):
            corners[corner, k] = start[k] + (steps[k] if k == corner else 0.0)
        costs[corner] = _cost(corners, corner, cloud)
    best = 0
    for _ in range(_MOST_MOVES):
        worst, second_cost = 0, -math.inf
        for corner in range(_UNKNOWNS + 1):
            best = corner if costs[corner] < costs[best] else best
            worst = corner if costs[corner] > costs[worst] else worst
        if not costs[worst] - costs[best] > _TOLERANCE:
            break
        for k in range(_UNKNOWNS):
            corners[middle, k] = 0.0
        for corner in range(_UNKNOWNS + 1):
            if corner != worst:
                second_cost = max(second_cost, costs[corner])
                for k in range(_UNKNOWNS):
                    corners[middle, k] += corners[corner, k] / _UNKNOWNS
        _move(corners, costs, reflected, middle, worst, -1.0, cloud)
        chosen = reflected
        if costs[reflected] < costs[best]:
            _move(corners, costs, trial, middle, worst, -2.0, cloud)
            chosen = trial if costs[trial] < costs[reflected] else reflected
        elif costs[reflected] >= second_cost:
            _move(corners, costs, trial, middle, worst, -0.5 if costs[reflected] < costs[worst] else 0.5, cloud)
            chosen = trial if costs[trial] < min(costs[reflected], costs[worst]) else -1
        if chosen < 0:
            for corner in range(_UNKNOWNS + 1):
                _move(corners, costs, corner, best, corner, 0.5, cloud)
        else:
            costs[worst] = costs[chosen]
            for k in range(_UNKNOWNS):
                corners[worst, k] = corners[chosen, k]
    return corners[best]


@shared
def _move(corners: Array, costs: Array, to: int, origin: int, towards: int, share: float, cloud: Array) -> None:
    for k in range(_UNKNOWNS):
        corners[to, k] = corners[origin, k] + share * (corners[towards, k] - corners[origin, k])
    costs[to] = _cost(corners, to, cloud)
