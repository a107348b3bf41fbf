"""A procedural Earth: sea, coasts, land, clouds and a hazy limb."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from berthsight.geometry.rotations import turn_from_z
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.rendering.shading import unit

EARTH_RADIUS_M = 6_371_000.0
# The air's glow falls by a factor of e over this height.
_AIR_HEIGHT_M = 14_000.0
_FIELD_PX = 512
# From 400 km a texel spans one to five pixels of a 50 degree camera, and the pattern about one frame.
_TEXEL_M = (900, 2800)


@dataclass(frozen=True, eq=False)
class Earth:
    """The planet behind the target. Directions are in the camera frame, and may have any length."""

    seed: int = 0
    """Picks the region and its weather."""
    nadir: Array | tuple[float, float, float] = (0.0, 0.0, 1.0)
    """Towards the Earth's centre. From 400 km the limb is 70 degrees from it."""
    altitude_m: float = 400_000.0
    along_track: Array | tuple[float, float, float] | None = None
    """The direction of flight, which keeps the ground still while the camera rolls."""
    travelled_m: float = 0.0
    """Over the ground, along the track."""
    daylight: float | None = None
    """Light on the ground, 0 to 1; with None it follows the sun, and the night side is black."""


def earth_radiance(earth: Earth, rays: Array, sun: Array) -> Array:
    """(height, width) float32 along (3, height, width) unit rays."""
    down = unit(earth.nadir)
    forward = turn_from_z(down)[:, 0]
    if earth.along_track is not None and (across := np.cross(down, unit(earth.along_track))).any():
        forward = unit(np.cross(across, down))
    ground_from_camera = np.array([forward, np.cross(down, forward), down])
    rng = np.random.default_rng(earth.seed)
    maps = np.empty((2, 6))
    for row in maps:
        angle, per_radius = rng.uniform(0, 2 * np.pi), EARTH_RADIUS_M / rng.uniform(*_TEXEL_M)
        cosine, sine = per_radius * math.cos(angle), per_radius * math.sin(angle)
        shift = rng.uniform(0, _FIELD_PX, 2) + np.array([cosine, sine]) * earth.travelled_m / EARTH_RADIUS_M
        row[:] = cosine, -sine, shift[0], sine, cosine, shift[1]
    # Sea level and cloud level in standard deviations of the fields, then cloud sharpness and land albedo.
    weather = rng.uniform((-1.0, -0.5, 0.7, 0.12), (0.9, 1.3, 2.5, 0.32))
    light = np.array([*(ground_from_camera @ sun), 0.0] if earth.daylight is None else [0, 0, 0, earth.daylight], float)
    height = 1 + earth.altitude_m / EARTH_RADIUS_M
    return _paint(rays, ground_from_camera, height, light, maps, weather, _fields())


@cache
def _fields() -> Array:
    """(2, n + 1, n + 1) repeating fractal noise of unit variance, for terrain and cloud. Seeds pick parts of it."""
    frequency = np.hypot(fft.fftfreq(_FIELD_PX)[:, None], fft.rfftfreq(_FIELD_PX)) * _FIELD_PX
    noise = np.random.default_rng(0).standard_normal((2, _FIELD_PX, _FIELD_PX), dtype=np.float32)
    gains = (frequency.astype(np.float32) + 4) ** np.array([-1.7, -1.35], dtype=np.float32)[:, None, None]
    fields = fft.irfft2(fft.rfft2(noise) * gains)
    fields = (fields - fields.mean(axis=(1, 2), keepdims=True)) / fields.std(axis=(1, 2), keepdims=True)
    return np.pad(fields, ((0, 0), (0, 1), (0, 1)), mode="wrap")


@kernel
def _paint(rays: Array, m: Array, height: float, light: Array, maps: Array, weather: Array, fields: Array) -> Array:
    """Lengths are in Earth radii, with the planet's centre `height` along z."""

    def field_at(layer: int, x: float, y: float) -> float:
        left, top = np.floor(x), np.floor(y)
        x, y, column, row = x - left, y - top, int(left) & (_FIELD_PX - 1), int(top) & (_FIELD_PX - 1)
        upper = fields[layer, row, column] * (1 - x) + fields[layer, row, column + 1] * x
        lower = fields[layer, row + 1, column] * (1 - x) + fields[layer, row + 1, column + 1] * x
        return upper * (1 - y) + lower * y

    radiance = np.zeros(rays.shape[1:], dtype=np.float32)
    air = _AIR_HEIGHT_M / EARTH_RADIUS_M
    for row in range(rays.shape[1]):
        for column in range(rays.shape[2]):
            a, b, c = rays[0, row, column], rays[1, row, column], rays[2, row, column]
            dz = m[2, 0] * a + m[2, 1] * b + m[2, 2] * c
            # The squared cosine of the ray on the ground; below zero, minus twice the height at which it passes.
            steepness = 1 - height * height * (1 - dz * dz)
            if not (dz > 0 and steepness > -16 * air):
                continue
            cosine = math.sqrt(max(steepness, 0.0))
            reach = height * dz - cosine
            x, y = reach * (m[0, 0] * a + m[0, 1] * b + m[0, 2] * c), reach * (m[1, 0] * a + m[1, 1] * b + m[1, 2] * c)
            day = light[3] + max(0.0, x * light[0] + y * light[1] + (reach * dz - height) * light[2])
            if steepness <= 0:
                radiance[row, column] = 0.4 * day * math.exp(steepness / (2 * air))
                continue
            u, v = maps[0, 0] * x + maps[0, 1] * y + maps[0, 2], maps[0, 3] * x + maps[0, 4] * y + maps[0, 5]
            terrain = field_at(0, u, v) - weather[0]
            albedo = 0.04
            if terrain > 0:
                land = weather[3] * max(0.3, 1 + 0.3 * field_at(1, 1.3 * v, 1.3 * u))
                albedo += min(1.0, 25 * terrain) * land
            u, v = maps[1, 0] * x + maps[1, 1] * y + maps[1, 2], maps[1, 3] * x + maps[1, 4] * y + maps[1, 5]
            cloud = max(0.0, (field_at(1, u, v) - weather[1]) * weather[2])
            albedo += (0.95 - albedo) * cloud / (1 + cloud)
            haze = min(1.0, 0.08 / (cosine + 0.02))
            radiance[row, column] = day * (albedo + (0.4 - albedo) * haze)
    return radiance
