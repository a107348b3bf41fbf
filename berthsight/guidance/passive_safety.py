"""How near the chaser could come if its thrusters died: the free drift, less three standard deviations."""

import math

import numpy as np

from berthsight.navigation.drift import transitions
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, shared
from berthsight.numerics.vectors import Vector3, cross, dot, length, minus, plus, rotate, scaled, take, take_row

ORBITS = 2.0
"""For which a drift must stay clear."""
_SIGMAS = 3.0
# The path is taken as straight between this many places an orbit, which errs by a thousandth of its width.
_PLACES_AN_ORBIT = 64
# With no orbit a drift is followed for this many seconds, in this many pieces.
_FREE_S, _FREE_PIECES = 1e4, 40
# What the circular model leaves out in a low orbit, as shares of the range: along track in each orbit, and sideways.
_MODEL_ALONG, _MODEL_ACROSS = 0.012, 0.003
# Each plane that is tried lies square to the path in a measure between the covariance's and the plain one.
_BLENDS = (1e3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


class DriftCheck:
    def __init__(self, orbit_rate: float, orbits: float = ORBITS) -> None:
        if orbit_rate:
            turns = np.linspace(0, orbits, round(orbits * _PLACES_AN_ORBIT) + 1)
            times_s = turns * (2 * math.pi / orbit_rate)
        else:
            times_s = np.linspace(0, 1, _FREE_PIECES + 1) ** 2 * (_FREE_S * orbits / ORBITS)
            turns = 0 * times_s
        self._reach = np.ascontiguousarray(transitions(orbit_rate, times_s)[:, :3])
        self._back = np.ascontiguousarray(self._reach.transpose(0, 2, 1))
        self._by_burn = self._reach[:, :, 3:] @ self._back[:, 3:]
        sides = _MODEL_ACROSS * np.minimum(2 * math.pi * turns, 1)
        self._unmodelled = np.column_stack((_MODEL_ALONG * turns, sides, sides))[:, None] ** 2 * np.eye(3)

    def least_m(self, motions: Array, covariance: Array, burn_errors_m_s: Array) -> Array:
        """(m,) for (m, 6) positions and velocities. It is negative if the target is inside the doubt.

        `burn_errors_m_s` is the (m,) deviation that each velocity has besides `covariance`.
        """
        doubts = self._reach @ covariance @ self._back + self._unmodelled * float(motions[0, :3] @ motions[0, :3])
        return _least(np.ascontiguousarray(motions), self._reach, doubts, self._by_burn, burn_errors_m_s**2)


@brief
def _least(motions: Array, reach: Array, doubts: Array, by_burn: Array, burn_variances: Array) -> Array:
    """A piece of the path is as far off as any plane that has both its ends, with their doubts, on the far side."""
    found, places, ends = np.zeros(len(motions)), np.zeros((len(reach), 3)), np.zeros((2, 3, 3))
    for index in range(len(motions)):
        for time in range(len(reach)):
            for axis in range(3):
                places[time, axis] = 0.0
                for part in range(6):
                    places[time, axis] += reach[time, axis, part] * motions[index, part]
        least = math.inf
        for time in range(len(reach) - 1):
            for end in range(2):
                for i in range(3):
                    for j in range(3):
                        ends[end, i, j] = doubts[time + end, i, j] + burn_variances[index] * by_burn[time + end, i, j]
            first, last, best = take(places[time]), take(places[time + 1]), -math.inf
            size = ends[1, 0, 0] + ends[1, 1, 1] + ends[1, 2, 2] + 1e-12
            for blend in _BLENDS:
                at, along = _solved(ends[1], blend * size, first), _solved(ends[1], blend * size, minus(last, first))
                share = -dot(first, along) / max(dot(minus(last, first), along), 1e-300)
                normal = plus(at, along, min(max(share, 0.0), 1.0))
                normal = scaled(normal, 1 / max(length(normal), 1e-300))
                best = max(best, min(_beyond(normal, first, ends[0]), _beyond(normal, last, ends[1])))
                if best >= least:
                    break
            least = min(least, best)
        found[index] = least
    return found


@shared
def _beyond(normal: Vector3, place: Vector3, covariance: Array) -> float:
    return dot(normal, place) - _SIGMAS * math.sqrt(abs(dot(normal, rotate(covariance, normal))))


@shared
def _solved(covariance: Array, added: float, vector: Vector3) -> Vector3:
    """`vector`, times the adjugate of the covariance with `added` on its diagonal."""
    x = plus(take_row(covariance, 0), (1.0, 0.0, 0.0), added)
    y = plus(take_row(covariance, 1), (0.0, 1.0, 0.0), added)
    z = plus(take_row(covariance, 2), (0.0, 0.0, 1.0), added)
    return dot(cross(y, z), vector), dot(cross(z, x), vector), dot(cross(x, y), vector)
