"""Algebra on (6, 6) information matrices, which may have none along some motions and so have no covariance."""

import numpy as np

from berthsight.fitting.solver import solve_normal
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief


@brief
def loosened(information: Array, errors: Array) -> Array:
    """With the columns of (6, n) `errors` as further errors, each of one deviation."""
    result, pulled = information.copy(), np.empty(6)
    for column in range(errors.shape[1]):
        variance = 1.0
        for a in range(6):
            pulled[a] = 0.0
            for b in range(6):
                pulled[a] += result[a, b] * errors[b, column]
            variance += pulled[a] * errors[a, column]
        for a in range(6):
            for b in range(6):
                result[a, b] -= pulled[a] * pulled[b] / variance
    return result


@brief
def consensus(informations: Array, steps: Array) -> tuple[Array, float]:
    """The weighted mean of (n, 6) steps, and their chi-squared about it."""
    total, mean, least, misfit = np.zeros((6, 6)), np.zeros(6), np.empty(6), 0.0
    for k in range(len(steps)):
        for a in range(6):
            for b in range(6):
                total[a, b] += informations[k, a, b]
                mean[a] += informations[k, a, b] * steps[k, b]
    for a in range(6):
        least[a] = 1e-12 * (total[a, a] + 1)
        total[a, a] += least[a]
    solve_normal(total, 6, least, mean)
    for k in range(len(steps)):
        for a in range(6):
            for b in range(6):
                misfit += (steps[k, a] - mean[a]) * informations[k, a, b] * (steps[k, b] - mean[b])
    return mean, misfit


@brief
def swerves(origin: Array, pivot: Array, turn_rad: float, shift_m: float) -> Array:
    """(6, 6) errors of `[δθ, δt]`: a turn about each axis through a pivot, and a shift along each."""
    errors = np.zeros((6, 6))
    for axis in range(3):
        after, before = (axis + 1) % 3, (axis + 2) % 3
        errors[axis, axis], errors[3 + axis, 3 + axis] = turn_rad, shift_m
        errors[3 + after, axis] = -turn_rad * (origin[before] - pivot[before])
        errors[3 + before, axis] = turn_rad * (origin[after] - pivot[after])
    return errors
