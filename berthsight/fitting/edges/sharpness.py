"""How sharp a frame's edges are along each direction, and what that leaves of each edge point's weight."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.fitting.pyramid import LINEAR_LIGHT, Pyramid
from berthsight.geometry.camera import pixel_from_slopes
from berthsight.geometry.edge_sampling import WEIGHT
from berthsight.geometry.hinges import body_points
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import rotate, take, take_row, transform

# Profiles are read through this many places, for so many pixels to each side.
PLACES, _REACH_PX = 32, 12
# The width, in pixels, that an edge in focus seldom exceeds: read along an image axis, and along a diagonal.
_SHARP_PX, _SHARP_DIAGONAL_PX = 3.5, 4.5
# The share of a streak's length that is still taken to blur a frame once it has been undone.
_LEFT_OF_A_STREAK = 0.2


class Blur(NamedTuple):
    """Pixels squared. An edge with the normal n is wider than a sharp one by `n B n`, in quadrature."""

    xx: float = 0.0
    xy: float = 0.0
    yy: float = 0.0

    @property
    def one_sided_px(self) -> float:
        """How much more the worst direction is blurred than the best."""
        return math.hypot(self.xx - self.yy, 2 * self.xy) ** 0.5

    def weighed(self, points: Array, pose: Pose) -> Array:
        """Edge points whose weights fall as the variance of their edges' places rises."""
        if not any(self):
            return points
        result = points.copy()
        result[:, WEIGHT] *= _kept_shares(body_points(points, pose), pose.rotation, pose.translation, *self)
        return result


def places_of(pyramid: Pyramid, points: Array, pose: Pose) -> Array:
    """(n, 2) pixels of the first few edge points."""
    return _projected(body_points(points[:PLACES], pose), pose.rotation, pose.translation, pyramid[0].lens)


def blur_at(pyramid: Pyramid, places: Array) -> Blur:
    """From the edges within a few pixels of (n, 2) places. It needs no match, so a wrong pose may give them."""
    east, south_east, south, south_west = _excess_widths(pyramid[0].image, pyramid[0].clearance, places)
    mean, (x, y) = (east + south_east + south + south_west) / 4, pyramid.undone_streak_px
    left = _LEFT_OF_A_STREAK**2
    return Blur(
        mean + (east - south) / 2 + left * x * x,
        (south_east - south_west) / 2 + left * x * y,
        mean - (east - south) / 2 + left * y * y,
    )


@brief
def _projected(points: Array, rotation: Array, translation: Array, lens: Array) -> Array:
    pixels = np.empty((len(points), 2))
    for i in range(len(points)):
        x, y, z = transform(rotation, translation, take_row(points, i))
        pixels[i, 0], pixels[i, 1] = pixel_from_slopes(x / z, y / z, lens) if z > 0 else (np.nan, np.nan)
    return pixels


@brief
def _excess_widths(image: Array, clearance: Array, places: Array) -> tuple[float, float, float, float]:
    """A profile's width is its contrast over its steepest slope, in linear light. The strong ones count the most."""
    height, width = image.shape
    contrasts, slopes, excess = np.zeros(4), np.zeros(4), np.zeros(4)
    for i in range(len(places)):
        u, v = places[i, 0], places[i, 1]
        if not (_REACH_PX <= u < width - _REACH_PX and _REACH_PX <= v < height - _REACH_PX):
            continue
        if len(clearance) and clearance[int(v), int(u)] <= _REACH_PX:
            continue
        for way, (dx, dy) in enumerate(((1, 0), (1, 1), (0, 1), (-1, 1))):
            before = last = low = high = LINEAR_LIGHT[image[int(v) - _REACH_PX * dy, int(u) - _REACH_PX * dx]]
            steepest = np.float32(0)
            for k in range(1 - _REACH_PX, _REACH_PX + 1):
                light = LINEAR_LIGHT[image[np.uint32(int(v) + k * dy), np.uint32(int(u) + k * dx)]]
                low, high, steepest = min(low, light), max(high, light), max(steepest, abs(light - before))
                before, last = last, light
            contrasts[way] += (high - low) ** 2
            slopes[way] += (high - low) * steepest / 2
    for way in range(4):
        squared = (contrasts[way] / (slopes[way] + 1e-12)) ** 2
        excess[way] = max(2 * squared - _SHARP_DIAGONAL_PX**2 if way % 2 else squared - _SHARP_PX**2, 0.0)
    return excess[0], excess[1], excess[2], excess[3]


@brief
def _kept_shares(points: Array, rotation: Array, translation: Array, xx: float, xy: float, yy: float) -> Array:
    shares = np.empty(len(points), dtype=np.float32)
    for i in range(len(points)):
        x, y, z = transform(rotation, translation, take_row(points, i))
        dx, dy, dz = rotate(rotation, take(points[i], 3))
        nx, ny = dy - y / z * dz, x / z * dz - dx
        excess = (xx * nx * nx + 2 * xy * nx * ny + yy * ny * ny) / (nx * nx + ny * ny + 1e-12)
        shares[i] = 1 / (1 + excess / _SHARP_PX**2) if excess > 0 else 1.0
    return shares
