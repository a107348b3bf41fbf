"""A marker's four corners as a modality."""

from dataclasses import dataclass

import numpy as np

from berthsight.fitting.solver import OWN_CAMERA
from berthsight.geometry.pose import Pose
from berthsight.models.target import Marker
from berthsight.numerics.arrays import Array

# The deviations of a corner, and of how much blur and glare grow or shrink the whole black square, in pixels.
_CORNER_PX, _GROWTH_PX = 0.2, 0.25
# Print, paper and lens each err in proportion to the marker. A corner errs by this share of its side as well.
_CORNER_SIDES = 0.002
# A marker is taken to be placed within this share of its side, and this many radians.
_PLACED_SIDES, _PLACED_RAD = 0.01, 0.005


@dataclass(frozen=True, eq=False)
class Corners:
    marker: Marker
    pixels: Array
    """(4, 2) in the order of `Marker.corners_m`."""
    slopes: Array
    """(4, 2) x/z and y/z of their rays."""
    sensor_from_camera: Pose = OWN_CAMERA

    def whitened(self, sensor_from_body: Pose, pivot: Array) -> Array:
        """(8, 7) the Jacobian and then the residual, with errors of one deviation that do not depend on each other."""
        points = sensor_from_body.apply(self.marker.corners_m)
        depths = np.maximum(points[:, 2:], 1e-9)
        by_shift = np.zeros((4, 2, 3))
        by_shift[:, 0, 0] = by_shift[:, 1, 1] = 1.0
        by_shift[:, :, 2] = -points[:, :2] / depths
        by_shift /= depths[:, None]
        by_turn, by_tilt = (_crossed(points - about, by_shift) for about in (pivot, points.mean(axis=0)))
        outwards, side_px = self.slopes - self.slopes.mean(axis=0), _side(self.pixels)
        pixel = _side(self.slopes) / side_px
        growth = _GROWTH_PX * pixel * 2 * outwards.reshape(8, 1) / _side(self.slopes)
        by_place = by_shift.reshape(8, 3)
        lasting = np.hstack((_PLACED_RAD * by_tilt, _PLACED_SIDES * self.marker.side_m * by_place, growth))
        noise = lasting @ lasting.T + (_CORNER_PX**2 + (_CORNER_SIDES * side_px) ** 2) * pixel**2 * np.eye(8)
        residual = (self.slopes - points[:, :2] / depths).reshape(8, 1)
        return np.linalg.solve(np.linalg.cholesky(noise), np.hstack((by_turn, by_place, residual)))

    def misfit(self, sensor_from_body: Pose, covariance: Array | None = None) -> float:
        """Chi-squared over eight degrees of freedom, at a pose with this (6, 6) covariance."""
        rows = self.whitened(sensor_from_body, sensor_from_body.translation)
        spread = np.eye(8) if covariance is None else np.eye(8) + rows[:, :6] @ covariance @ rows[:, :6].T
        return float(rows[:, 6] @ np.linalg.solve(spread, rows[:, 6]))

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        rows, found = self.whitened(sensor_from_body, pivot), np.zeros((3, *others.shape))
        found[0, :6, :6], found[0, :6, -1] = rows[:, :6].T @ rows[:, :6], rows[:, :6].T @ rows[:, 6]
        return found


def _side(corners: Array) -> float:
    return float(np.hypot(*(corners - corners[[1, 2, 3, 0]]).T).mean())


def _crossed(arms: Array, by_shift: Array) -> Array:
    """(8, 3): each corner's arm, crossed with its two rows."""
    arms, after, before = arms[:, None], [1, 2, 0], [2, 0, 1]
    return (arms[..., after] * by_shift[..., before] - arms[..., before] * by_shift[..., after]).reshape(8, 3)
