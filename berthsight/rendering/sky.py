"""What a far target must be told from: stars, cosmic rays and hot pixels."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.numerics.arrays import Array
from berthsight.rendering.earth import EARTH_RADIUS_M, Earth
from berthsight.rendering.lens import add_points
from berthsight.rendering.shading import unit

# The faintest star's light, as pixels of white in sunlight. That is about 15 grey levels, and a small craft's at 8 km.
_FAINTEST_STAR = 0.005
# The number of stars brighter than a flux falls as this power of it: threefold a magnitude, as in the real sky.
_COUNT_POWER = 1.25
# A cosmic ray's track has this mean length in pixels. It and a hot pixel reach a grey level between these.
_TRACK_PX, _HIT_LEVELS = 2.0, (40, 256)


@dataclass(frozen=True, eq=False)
class Sky:
    camera_from_inertial: Array
    """(3, 3)."""
    stars: int = 3000
    """Over the whole sphere. They are drawn as bright as a far craft, which is much brighter than life."""
    cosmic_rays: float = 0.0
    """The mean number of hits in a frame."""
    hot_pixels: int = 0
    seed: int = 0
    """Picks the stars and the hot pixels, which stay the same from frame to frame."""


def starlight(sky: Sky, camera: Camera, earth: Earth | None) -> Array:
    """(height, width) float32, before the optics' blur. The Earth hides stars by night as by day."""
    directions, fluxes = _catalogue(sky.seed, sky.stars)
    rays = directions @ sky.camera_from_inertial.T
    if earth is not None:
        limb_cosine = math.sqrt(1 - (EARTH_RADIUS_M / (EARTH_RADIUS_M + earth.altitude_m)) ** 2)
        clear = rays @ unit(earth.nadir) < limb_cosine
        rays, fluxes = rays[clear], fluxes[clear]
    light = np.zeros((camera.height, camera.width), dtype=np.float32)
    add_points(light, camera.project(rays), fluxes)
    return light


def strike(frame: Array, sky: Sky, seed: int) -> None:
    """Add the hot pixels, and this frame's cosmic rays. They arise behind the optics, so they are sharp."""
    lasting, passing = np.random.default_rng([sky.seed, 1]), np.random.default_rng([seed, 2])
    pixels, levels = [lasting.integers(0, frame.size, sky.hot_pixels)], [lasting.integers(*_HIT_LEVELS, sky.hot_pixels)]
    for _ in range(passing.poisson(sky.cosmic_rays)):
        start, angle = passing.uniform(0, frame.shape), passing.uniform(0, math.tau)
        track = start + np.outer(np.arange(0, passing.exponential(_TRACK_PX), 0.5), (math.sin(angle), math.cos(angle)))
        pixels.append(np.ravel_multi_index(tuple(track.astype(int).T), frame.shape, mode="clip"))
        levels.append(passing.integers(*_HIT_LEVELS, len(track)))
    np.maximum.at(frame.reshape(-1), np.concatenate(pixels), np.concatenate(levels).astype(np.uint8))


@lru_cache(maxsize=4)
def _catalogue(seed: int, count: int) -> tuple[Array, Array]:
    rng = np.random.default_rng([seed, 0])
    directions = rng.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return directions, _FAINTEST_STAR * (1 + rng.pareto(_COUNT_POWER, count))
