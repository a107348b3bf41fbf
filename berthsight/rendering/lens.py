"""Between a real lens and the pinholes that the rasteriser draws through."""

import math
from functools import lru_cache

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array

# A wide lens is drawn through a pinhole image with sides of at most this many times the frame's longer one.
_LARGEST_PINHOLE_FRAMES = 4


def pixel_rays(camera: Camera) -> Array:
    """(3, height, width) float32 unit rays; NaN where the lens has none."""
    rows, columns = np.indices((camera.height, camera.width))
    rays = camera.unproject(np.dstack((columns, rows)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    return np.ascontiguousarray(rays.T.reshape(3, *rows.shape), dtype=np.float32)


@lru_cache(maxsize=8)
def pinhole_for(camera: Camera) -> tuple[Camera, Array, Array]:
    """An ideal camera that sees all that the lens does, and where in its image each of the frame's pixels is."""
    rays = pixel_rays(camera)
    slopes = rays[:2] / rays[2]
    if np.isnan(slopes).all():
        raise InputError("no pixel of this camera has a ray; check its distortion and principal point")
    low, high = np.nanmin(slopes, axis=(1, 2)), np.nanmax(slopes, axis=(1, 2))
    largest = _LARGEST_PINHOLE_FRAMES * max(camera.width, camera.height)
    focal = min(max(camera.fx, camera.fy), largest / max(float((high - low).max()), 1e-9))
    centre = 1 - low * focal
    width, height = (math.ceil(side * focal) + 3 for side in high - low)
    x, y = np.nan_to_num(slopes * focal + centre[:, None, None], nan=-9).astype(np.float32)
    return Camera(width, height, focal, focal, float(centre[0]), float(centre[1])), x, y


def add_points(image: Array, pixels: Array, amounts: Array) -> None:
    """Share each of (n,) amounts among the four pixels round its (n, 2) place, which keeps its sum and its centroid."""
    height, width = image.shape
    near = (np.abs(pixels) < height + width).all(axis=1)
    corners, shares = np.divmod(pixels[near], 1)
    for step in ((0, 0), (0, 1), (1, 0), (1, 1)):
        x, y = (corners + step).astype(int).T
        inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
        parts = amounts[near] * np.abs(1 - np.array(step) - shares).prod(axis=1)
        np.add.at(image, (y[inside], x[inside]), parts[inside].astype(image.dtype))
