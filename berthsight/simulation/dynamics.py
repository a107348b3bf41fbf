"""The truth: rigid bodies under two-body gravity, in an Earth-centred inertial frame.

Nothing here is shared with the filters, so a mistake in either shows as an error between them.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.numerics.arrays import Array
from berthsight.simulation.quaternions import Quaternion, as_matrix

EARTH_GM_M3_S2 = 3.986004418e14
_NONE = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Body:
    """Its axes are its principal ones, and its origin is its centre of mass."""

    values: Sequence[float]
    """Position, velocity, the quaternion (scalar first) of `inertial_from_body`, and the rate in the body's axes."""
    moments: Sequence[float]

    @staticmethod
    def placed(position: Array, velocity: Array, attitude: Array, rate: Array, moments: Sequence[float]) -> Body:
        quaternion = Rotation.from_matrix(attitude).as_quat(scalar_first=True)
        return Body(np.concatenate((position, velocity, quaternion, rate)).tolist(), moments)

    @cached_property
    def position(self) -> Array:
        return np.array(self.values[:3])

    @cached_property
    def velocity(self) -> Array:
        return np.array(self.values[3:6])

    @property
    def quaternion(self) -> Quaternion:
        return self.values[6:10]

    @cached_property
    def attitude(self) -> Array:
        return as_matrix(self.quaternion)

    @cached_property
    def rate(self) -> Array:
        return np.array(self.values[10:])

    def pushed(self, delta_v: Array) -> Body:
        return Body([*self.values[:3], *(self.velocity + delta_v).tolist(), *self.values[6:]], self.moments)

    def after(self, dt: float, acceleration: Sequence[float] = _NONE, torque: Sequence[float] = _NONE) -> Body:
        """One fourth-order Runge-Kutta step, under a thrust's acceleration and torque that are fixed in the body."""
        slopes = [self._slope(self.values, acceleration, torque)]
        for share in (0.5, 0.5, 1.0):
            trial = [value + share * dt * slope for value, slope in zip(self.values, slopes[-1], strict=True)]
            slopes.append(self._slope(trial, acceleration, torque))
        values = [v + dt * (a + 2 * b + 2 * c + d) / 6 for v, a, b, c, d in zip(self.values, *slopes, strict=True)]
        length = math.hypot(*values[6:10])
        values[6:10] = [part / length for part in values[6:10]]
        return Body(values, self.moments)

    def _slope(self, values: Sequence[float], acceleration: Sequence[float], torque: Sequence[float]) -> list[float]:
        x, y, z, vx, vy, vz, w, i, j, k, p, q, r = values
        (ax, ay, az), (a, b, c) = acceleration, self.moments
        pull = -EARTH_GM_M3_S2 / (x * x + y * y + z * z) ** 1.5
        tx, ty, tz = 2 * (j * az - k * ay), 2 * (k * ax - i * az), 2 * (i * ay - j * ax)
        return [
            *(vx, vy, vz),
            pull * x + ax + w * tx + j * tz - k * ty,
            pull * y + ay + w * ty + k * tx - i * tz,
            pull * z + az + w * tz + i * ty - j * tx,
            (-i * p - j * q - k * r) / 2,
            (w * p + j * r - k * q) / 2,
            (w * q + k * p - i * r) / 2,
            (w * r + i * q - j * p) / 2,
            (torque[0] + (b - c) * q * r) / a,
            (torque[1] + (c - a) * r * p) / b,
            (torque[2] + (a - b) * p * q) / c,
        ]


def orbit_axes(body: Body) -> Array:
    """`inertial_from_orbit`: x along track, z towards the Earth."""
    down = -body.position / np.linalg.norm(body.position)
    along = body.velocity - (body.velocity @ down) * down
    along /= np.linalg.norm(along)
    return np.column_stack((along, cross(down, along), down))


def cross(a: Array, b: Array) -> Array:
    """`np.cross` for one pair, at a tenth of its cost."""
    (x, y, z), (u, v, w) = a.tolist(), b.tolist()
    return np.array((y * w - z * v, z * u - x * w, x * v - y * u))
