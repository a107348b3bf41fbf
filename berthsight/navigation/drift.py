"""Free drift near a circular orbit, in closed form: x along track, y across it, z towards the Earth."""

import numpy as np

from berthsight.numerics.arrays import Array


def transitions(orbit_rate: float, durations_s: Array) -> Array:
    """(k, 6, 6) Clohessy-Wiltshire matrices over position and velocity. With no orbit rate, straight lines."""
    n, matrices = orbit_rate, np.zeros((len(durations_s), 6, 6))
    if not n:
        matrices[:] = np.eye(6) + np.eye(6, k=3) * durations_s[:, None, None]
        return matrices
    turn = n * durations_s
    sine, versine = np.sin(turn), 2 * np.sin(turn / 2) ** 2
    m = matrices.transpose(1, 2, 0)
    m[0, 0], m[0, 2], m[0, 3], m[0, 5] = 1, 6 * (turn - sine), (4 * sine - 3 * turn) / n, 2 * versine / n
    m[1, 1], m[1, 4], m[4, 1], m[4, 4] = 1 - versine, sine / n, -n * sine, 1 - versine
    m[2, 2], m[2, 3], m[2, 5] = 1 + 3 * versine, -2 * versine / n, sine / n
    m[3, 2], m[3, 3], m[3, 5] = 6 * n * versine, 1 - 4 * versine, 2 * sine
    m[5, 2], m[5, 3], m[5, 5] = 3 * n * sine, -2 * sine, 1 - versine
    return matrices


def transition(orbit_rate: float, duration_s: float) -> Array:
    return transitions(orbit_rate, np.array([duration_s]))[0]
