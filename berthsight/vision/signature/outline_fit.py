"""A downhill-simplex fit of a pose to an outline.

SciPy's Nelder-Mead spends many times longer on each step than this cost takes to work out, so both are compiled here.
"""

import math

import numpy as np

from berthsight.geometry.rotations import exp_rotation, turned
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel

# The unknowns: a turn about the target's centre, its shift across the view in radii, and the log of its distance.
_UNKNOWNS = 6


@kernel
def fit_outline(
    arms: Array, centre: Array, radius: float, distances: Array, focal: float, size: float, steps: int
) -> tuple[Array, Array, float]:
    """Lay (n, 3) points, given from the target's `centre` in the camera's axes, on the zeros of a distance map.

    Returns the turn, the new centre and the cost. `size` is the first simplex's side.
    """
    corners, costs = np.zeros((_UNKNOWNS + 1, _UNKNOWNS)), np.empty(_UNKNOWNS + 1)
    for i in range(_UNKNOWNS + 1):
        if i > 0:
            # Tilts move the outline least, so they start widest.
            corners[i, i - 1] = size if i < 3 else 0.35 * size
        costs[i] = _cost(corners[i], arms, centre, radius, distances, focal)
    trials, trial_costs = np.empty((2, _UNKNOWNS)), np.empty(2)
    for _ in range(steps):
        best = worst = 0
        for i in range(len(costs)):
            best, worst = i if costs[i] < costs[best] else best, i if costs[i] > costs[worst] else worst
        if not costs[worst] - costs[best] > 1e-5:
            break
        runner_up = costs[best]
        for i in range(len(costs)):
            runner_up = max(runner_up, costs[i] if i != worst else runner_up)
        # Reflect the worst corner through the others; then go further if that was the best yet, or less far if poor.
        reach, chosen = 1.0, 0
        for attempt in range(2):
            for axis in range(_UNKNOWNS):
                middle = -corners[worst, axis] / _UNKNOWNS
                for i in range(len(costs)):
                    middle += corners[i, axis] / _UNKNOWNS
                trials[attempt, axis] = middle + reach * (middle - corners[worst, axis])
            trial_costs[attempt] = _cost(trials[attempt], arms, centre, radius, distances, focal)
            chosen = attempt if trial_costs[attempt] <= trial_costs[0] else 0
            if costs[best] <= trial_costs[0] < runner_up:
                break
            reach = 2.0 if trial_costs[0] < costs[best] else 0.5 if trial_costs[0] < costs[worst] else -0.5
        improved = trial_costs[chosen] < costs[worst]
        for i in range(len(costs)):
            if (i == worst) if improved else (i != best):
                for axis in range(_UNKNOWNS):
                    corners[i, axis] = (
                        trials[chosen, axis] if improved else (corners[i, axis] + corners[best, axis]) / 2
                    )
                costs[i] = (
                    trial_costs[chosen] if improved else _cost(corners[i], arms, centre, radius, distances, focal)
                )
    best = int(costs.argmin())
    moved = np.empty(3)
    moved[0], moved[1], moved[2] = _moved(corners[best], centre, radius)
    return exp_rotation(corners[best]), moved, costs[best]


@kernel
def _moved(change: Array, centre: Array, radius: float) -> tuple[float, float, float]:
    further = math.exp(change[5])
    return (centre[0] + radius * change[3]) * further, (centre[1] + radius * change[4]) * further, centre[2] * further


@kernel
def _cost(change: Array, arms: Array, centre: Array, radius: float, distances: Array, focal: float) -> float:
    turn = exp_rotation(change)
    cx, cy, cz = _moved(change, centre, radius)
    middle, limit = (len(distances) - 1) / 2, len(distances) - 1
    total = 0.0
    for i in range(len(arms)):
        x, y, z = turned(turn, arms[i, 0], arms[i, 1], arms[i, 2])
        scale = focal / (z + cz)
        u, v = (x + cx) * scale + middle, (y + cy) * scale + middle
        total += bilinear(distances, u, v) if scale > 0 and 0 <= u < limit and 0 <= v < limit else 1.0
    return total / len(arms)
