"""A downhill-simplex fit of a pose to an outline."""

import math

import numpy as np

from berthsight.geometry.rotations import exp_rotation
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel
from berthsight.numerics.nelder_mead import nelder_mead
from berthsight.numerics.vectors import Vector3, put, rotate, take_row

# The unknowns: a turn about the target's centre, its shift across the view in radii, and the log of its distance.
_UNKNOWNS = 6
_TOLERANCE = 1e-5


@kernel
def _moved(change: Array, centre: Array, radius: float) -> Vector3:
    further = math.exp(change[5])
    return (centre[0] + radius * change[3]) * further, (centre[1] + radius * change[4]) * further, centre[2] * further


@kernel
def _cost(change: Array, scene: tuple[Array, Array, float, Array, float]) -> float:
    arms, centre, radius, distances, focal = scene
    turn = exp_rotation(change)
    cx, cy, cz = _moved(change, centre, radius)
    middle, limit = (len(distances) - 1) / 2, len(distances) - 1
    total = 0.0
    for i in range(len(arms)):
        x, y, z = rotate(turn, take_row(arms, i))
        scale = focal / (z + cz)
        u, v = (x + cx) * scale + middle, (y + cy) * scale + middle
        total += bilinear(distances, u, v) if scale > 0 and 0 <= u < limit and 0 <= v < limit else 1.0
    return total / len(arms)


_minimise = nelder_mead(_cost)


@kernel
def fit_outline(
    arms: Array, centre: Array, radius: float, distances: Array, focal: float, size: float, steps: int
) -> tuple[Array, Array, float]:
    """Lay (n, 3) points, given from the target's `centre` in the camera's axes, on the zeros of a distance map.

    Returns the turn, the new centre and the cost. `size` is the first simplex's side.
    """
    sides = np.empty(_UNKNOWNS)
    for axis in range(_UNKNOWNS):
        # Tilts move the outline least, so they start widest.
        sides[axis] = size if axis < 2 else 0.35 * size
    change, cost = _minimise(np.zeros(_UNKNOWNS), sides, (arms, centre, radius, distances, focal), steps, _TOLERANCE)
    moved = np.empty(3)
    put(moved, 0, _moved(change, centre, radius))
    return exp_rotation(change), moved, cost
