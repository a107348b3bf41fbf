"""The multiplicative Kalman filter's update, for an observation of any kind."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.rotations import exp_rotation, multiply
from berthsight.navigation.blocks import ATTITUDE, INERTIA
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import brief

# The longest that the five inertia weights may be together. A thin rod's come to 1.22, and its tensor has no inverse.
_LONGEST_INERTIA = 1.15
_LEAST_VARIANCE = 1e-14

Belief = tuple[Array, Array, Array]
"""The rotation `frame_from_body`, the state as `blocks` lays it out, and its covariance. None is changed in place."""


class Observation(NamedTuple):
    rows: Array
    """(m, k) Jacobian of what is measured, by the first k entries of the state."""
    residual: Array
    """(m,) what was measured, less what the state expects."""
    noise: Array
    """(m, m) covariance of the measurement's whole error."""
    bias: slice = slice(0, 0)
    """The block of m entries that holds the part of that error which lasts, if any does."""
    white_share: float = 1.0
    """The share of `noise` that is new in each observation."""


def update(belief: Belief, seen: Observation, bias_kept: float = 0.0) -> tuple[Belief, list[float], list[float]]:
    """The new belief; and for each row its normalised innovation squared (NIS), and its residual in deviations.

    `bias_kept` is the correlation of the observation's lasting error with that of the last of its kind.
    """
    rows, residual, noise, bias, white_share = seen
    after, scores = _update(belief, rows, residual, noise, (bias.start, bias.stop), white_share, bias_kept)
    nis, deviations = scores.tolist()
    return after, nis, deviations


@brief
def _update(
    belief: Belief, rows: Array, residual: Array, noise: Array, bias: tuple[int, int], white_share: float, kept: float
) -> tuple[Belief, Array]:
    """Whitened rows are independent, so each is a scalar update."""
    state, covariance, factor = belief[1].copy(), belief[2].copy(), noise.copy()
    (bias_start, bias_stop), count, size = bias, len(residual), len(state)
    whitened, scores = np.zeros((count, size)), np.zeros((2, count))
    for row in range(count):
        scores[1, row] = residual[row]
        for j in range(rows.shape[1]):
            whitened[row, j] = rows[row, j]
    factorise(factor, count, np.full(count, _LEAST_VARIANCE))
    solve_lower(factor, count, scores[1])
    for j in range(rows.shape[1]):
        solve_lower(factor, count, whitened[:, j])
    for i in range(bias_start, bias_stop):
        state[i] *= kept
        for j in range(size):
            covariance[i, j] *= kept
            covariance[j, i] *= kept
        covariance[i, i] += 1 - kept * kept
    step, lasting = np.zeros(size), math.sqrt(1 - white_share)
    for row in range(count):
        innovation, variance, cross_covariance = scores[1, row], white_share, np.zeros(size)
        if bias_start < bias_stop:
            whitened[row, bias_start + row], innovation = lasting, innovation - lasting * state[bias_start + row]
        for j in range(size):
            weight = whitened[row, j]
            if weight != 0.0:
                for i in range(size):
                    cross_covariance[i] += weight * covariance[j, i]
        for j in range(size):
            innovation -= whitened[row, j] * step[j]
            variance += whitened[row, j] * cross_covariance[j]
        scores[0, row] = innovation * innovation / max(variance, white_share)
        for i in range(size):
            gain = cross_covariance[i] / variance
            step[i] += gain * innovation
            for j in range(size):
                covariance[i, j] -= gain * cross_covariance[j]
    length = 0.0
    for i in range(ATTITUDE.stop, size):
        state[i] += step[i]
        length += state[i] * state[i] if INERTIA.start <= i < INERTIA.stop else 0.0
    if length > _LONGEST_INERTIA * _LONGEST_INERTIA and covariance[INERTIA.start, INERTIA.start] > 0:
        for i in range(INERTIA.start, INERTIA.stop):
            state[i] *= _LONGEST_INERTIA / math.sqrt(length)
    return (multiply(exp_rotation(step), belief[0]), state, covariance), scores
