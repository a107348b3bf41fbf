"""Cameras: a pinhole behind one of OpenCV's two lens models."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import cv2
import numpy as np
from numpy.typing import ArrayLike

from berthsight.errors import InputError
from berthsight.geometry.mask import Mask
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, inlined, kernel

_IDEAL, _PINHOLE, _FISHEYE = 0.0, 1.0, 2.0
_MOST_COEFFICIENTS = {"pinhole": 12, "fisheye": 4}
# Tangent of 80 degrees: nothing further off the axis is used, whatever the lens.
_WIDEST_SLOPE = 5.67


@dataclass(frozen=True)
class Camera:
    """Intrinsics in pixels, with pixel centres on integers.

    `distortion` is in OpenCV's order: `k1 k2 p1 p2 [k3 [k4 k5 k6 [s1 s2 s3 s4]]]` for a "pinhole" lens, and
    `k1 k2 k3 k4` for a "fisheye" (equidistant) one.
    """

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    distortion: tuple[float, ...] = ()
    lens: Literal["pinhole", "fisheye"] = "pinhole"
    mask: Mask | None = None
    """Its pixels that never show the target. See `masked`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "distortion", tuple(float(value) for value in self.distortion))
        if not all(map(math.isfinite, (self.fx, self.fy, self.cx, self.cy, *self.distortion))):
            raise InputError("the camera's intrinsics hold a NaN or an infinity")
        if min(self.width, self.height) < 1:
            raise InputError(f"a camera cannot be {self.width}x{self.height} pixels")
        if not (1 <= self.fx <= 1e7 and 1 <= self.fy <= 1e7):
            raise InputError(f"the focal length is {self.fx:g} by {self.fy:g}; it must be in pixels, from 1 to 1e7")
        if max(abs(self.cx), abs(self.cy)) > 1e6:
            raise InputError(f"the principal point ({self.cx:g}, {self.cy:g}) is nowhere near the image")
        if self.lens not in _MOST_COEFFICIENTS:
            raise InputError(f"unknown lens model {self.lens!r}; use 'pinhole' or 'fisheye'")
        if any(self.distortion[_MOST_COEFFICIENTS[self.lens] :]):
            raise InputError(f"a {self.lens} lens has at most {_MOST_COEFFICIENTS[self.lens]} distortion coefficients")
        if self.mask is not None:
            mask = self.mask if isinstance(self.mask, Mask) else Mask(self.mask)
            self.require_size(mask.shown.shape[1], mask.shown.shape[0], "the mask")
            object.__setattr__(self, "mask", mask)

    @staticmethod
    def centred(width: int, height: int, focal_px: float) -> Camera:
        """An ideal camera whose axis meets the middle of the image."""
        return Camera(width, height, focal_px, focal_px, (width - 1) / 2, (height - 1) / 2)

    def masked(self, image: Mask | ArrayLike | None) -> Camera:
        """This camera, with an image of the frames' size that is black where the target never shows."""
        return replace(self, mask=image if image is None or isinstance(image, Mask) else Mask(image))

    @property
    def matrix(self) -> Array:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @property
    def is_ideal(self) -> bool:
        return self.lens == "pinhole" and not any(self.distortion)

    @cached_property
    def packed(self) -> Array:
        """What kernels take: `fx fy cx cy`, the lens kind, the largest usable squared slope, 12 coefficients."""
        packed = np.zeros(18)
        kind = _IDEAL if self.is_ideal else _PINHOLE if self.lens == "pinhole" else _FISHEYE
        packed[:6] = self.fx, self.fy, self.cx, self.cy, kind, _WIDEST_SLOPE**2
        packed[6 : 6 + len(self.distortion[:12])] = self.distortion[:12]
        if kind != _IDEAL:
            # A lens polynomial folds back outside the field it was fitted to, and would put far points in the image.
            slopes = np.linspace(0, _WIDEST_SLOPE, 600)
            columns = _project_all(np.column_stack((slopes, 0 * slopes, 1 + 0 * slopes)), packed)[:, 0]
            folds = np.flatnonzero(np.diff(columns) <= 0)
            if folds.size:
                packed[5] = slopes[folds[0]] ** 2
        return packed

    @cached_property
    def field_slopes(self) -> tuple[float, float, float, float]:
        """The least x/z and y/z, then the greatest, that the image takes in."""
        grid = np.stack(np.meshgrid(np.linspace(0, self.width - 1, 9), np.linspace(0, self.height - 1, 9)), axis=-1)
        rays = self.unproject(grid)[:, :2]
        if np.isnan(rays).any():
            widest = math.sqrt(self.packed[5])
            return -widest, -widest, widest, widest
        (left, top), (right, bottom) = rays.min(axis=0).tolist(), rays.max(axis=0).tolist()
        return left, top, right, bottom

    def scaled(self, factor: float) -> Camera:
        """The camera of the same image resized by `factor`."""
        width, height = max(1, round(self.width * factor)), max(1, round(self.height * factor))
        x, y = width / self.width, height / self.height
        cx, cy = (self.cx + 0.5) * x - 0.5, (self.cy + 0.5) * y - 0.5
        mask = self.mask and Mask(cv2.resize(255 * self.mask.shown.view(np.uint8), (width, height)))
        return replace(self, width=width, height=height, fx=self.fx * x, fy=self.fy * y, cx=cx, cy=cy, mask=mask)

    def project(self, points: Array) -> Array:
        """(n, 2) pixels of (n, 3) points in the camera frame; NaN behind the camera or outside the lens's field."""
        return _project_all(np.ascontiguousarray(points, dtype=np.float64).reshape(-1, 3), self.packed)

    def unproject(self, pixels: Array) -> Array:
        """(n, 3) rays with z = 1 through (n, 2) pixels; NaN where the lens has no such ray."""
        return _unproject_all(np.ascontiguousarray(pixels, dtype=np.float64).reshape(-1, 2), self.packed)

    def require_size(self, width: int, height: int, name: str = "the image") -> None:
        if (width, height) != (self.width, self.height):
            raise InputError(f"{name} is {width}x{height}, but the calibration is for {self.width}x{self.height}")


@inlined
def pixel_from_slopes(x: float, y: float, lens: Array) -> tuple[float, float]:
    """The pixel of the ray `(x, y, 1)`, for `lens = Camera.packed`."""
    r2 = x * x + y * y
    if not r2 <= lens[5]:
        return math.nan, math.nan
    if lens[4] == _PINHOLE:
        gain = (1 + r2 * (lens[6] + r2 * (lens[7] + r2 * lens[10]))) / (
            1 + r2 * (lens[11] + r2 * (lens[12] + r2 * lens[13]))
        )
        x, y = (
            x * gain + 2 * lens[8] * x * y + lens[9] * (r2 + 2 * x * x) + r2 * (lens[14] + r2 * lens[15]),
            y * gain + lens[8] * (r2 + 2 * y * y) + 2 * lens[9] * x * y + r2 * (lens[16] + r2 * lens[17]),
        )
    elif lens[4] == _FISHEYE and r2 > 1e-16:
        angle = math.atan(math.sqrt(r2))
        a2 = angle * angle
        gain = angle * (1 + a2 * (lens[6] + a2 * (lens[7] + a2 * (lens[8] + a2 * lens[9])))) / math.sqrt(r2)
        x, y = x * gain, y * gain
    return lens[0] * x + lens[2], lens[1] * y + lens[3]


@inlined
def is_ideal(lens: Array) -> bool:
    return lens[4] == _IDEAL


@inlined
def pixel_slope_jacobian(x: float, y: float, lens: Array) -> tuple[float, float, float, float]:
    """`du/dx, du/dy, dv/dx, dv/dy` of `pixel_from_slopes`."""
    if lens[4] == _IDEAL:
        return lens[0], 0.0, 0.0, lens[1]
    step = 1e-6
    u, v = pixel_from_slopes(x, y, lens)
    ux, vx = pixel_from_slopes(x + step, y, lens)
    uy, vy = pixel_from_slopes(x, y + step, lens)
    return (ux - u) / step, (uy - u) / step, (vx - v) / step, (vy - v) / step


@kernel
def slopes_from_pixel(u: float, v: float, lens: Array) -> tuple[float, float]:
    """The inverse of `pixel_from_slopes`, by Newton's method."""
    x, y = (u - lens[2]) / lens[0], (v - lens[3]) / lens[1]
    if lens[4] == _IDEAL:
        return x, y
    for _ in range(30):
        at_u, at_v = pixel_from_slopes(x, y, lens)
        if math.isnan(at_u):
            x, y = 0.8 * x, 0.8 * y
            continue
        if abs(u - at_u) + abs(v - at_v) < 1e-7:
            return x, y
        a, b, c, d = pixel_slope_jacobian(x, y, lens)
        determinant = a * d - b * c
        x += (d * (u - at_u) - b * (v - at_v)) / determinant
        y += (a * (v - at_v) - c * (u - at_u)) / determinant
    return math.nan, math.nan


@brief
def _project_all(points: Array, lens: Array) -> Array:
    pixels = np.full((len(points), 2), np.nan)
    for i in range(len(points)):
        if points[i, 2] > 0:
            pixels[i, 0], pixels[i, 1] = pixel_from_slopes(
                points[i, 0] / points[i, 2], points[i, 1] / points[i, 2], lens
            )
    return pixels


@kernel
def _unproject_all(pixels: Array, lens: Array) -> Array:
    rays = np.ones((len(pixels), 3))
    for i in range(len(pixels)):
        rays[i, 0], rays[i, 1] = slopes_from_pixel(pixels[i, 0], pixels[i, 1], lens)
    return rays
