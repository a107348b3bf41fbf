"""Random pictures for the network's frames: paints, crinkles, clouds and clutter. All are float32 linear light."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.numerics.arrays import Array

TEXTURE_PX = 256
_SCENERY_PX = 384
_PAINTS, _CRINKLES, _CLOUDS, _HEAPS = 160, 16, 40, 40


@dataclass(frozen=True, eq=False)
class Textures:
    paints: Array
    """(n, 256, 256) factors on a surface's albedo."""
    crinkles: Array
    """(n, 256, 256, 3) what a blanket adds to a surface's normal."""
    clouds: list[Array]
    clutter: list[Array]
    pictures: list[Array]
    """The user's own backgrounds."""
    grain: Array
    """Noise of unit deviation."""


def draw_textures(rng: np.random.Generator, pictures: Sequence[Array] = ()) -> Textures:
    """`pictures` are grey uint8."""
    paints = np.stack([_paint(rng) for _ in range(_PAINTS)])
    crinkles = np.stack([_crinkle(rng) for _ in range(_CRINKLES)])
    clouds, clutter = [_clouds(rng) for _ in range(_CLOUDS)], [_heap(rng, paints) for _ in range(_HEAPS)]
    grain = rng.standard_normal((_SCENERY_PX, _SCENERY_PX), np.float32)
    linear = [(picture / np.float32(255)) ** np.float32(2.2) for picture in pictures]
    return Textures(paints, crinkles, clouds, clutter, linear, grain)


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.random()


def smooth_noise(rng: np.random.Generator, side: int, cell_px: float) -> Array:
    knots = int(side / cell_px) + 2
    return cv2.resize(rng.standard_normal((knots, knots), np.float32), (side, side), interpolation=cv2.INTER_CUBIC)


def _fractal(rng: np.random.Generator, side: int, finest_px: float, slope: float) -> Array:
    """Of unit deviation. The greater the slope, the more of it is in large shapes."""
    cells = [cell for cell in (1.5, 3, 6, 12, 24, 48, 96) if cell >= finest_px]
    total = np.sum([smooth_noise(rng, side, cell) * cell**slope for cell in cells], axis=0)
    return (total - total.mean()) / total.std()


def _warped(rng: np.random.Generator, picture: Array, by_px: float) -> Array:
    side = len(picture)
    rows, columns = np.indices(picture.shape[:2], dtype=np.float32)
    places = (each + by_px * _fractal(rng, side, 12, 1.2) for each in (columns, rows))
    return cv2.remap(picture, next(places), next(places), cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT)


def _paint(rng: np.random.Generator) -> Array:
    """Plain, mottled or solar cells; often with boxes, bolts and struts that the CAD knows nothing of."""
    side, kind = TEXTURE_PX, rng.random()
    paint = np.ones((side, side), dtype=np.float32)
    if kind < 0.3:
        paint = np.exp(_fractal(rng, side, 1.5, rng.uniform(0, 0.8)) * rng.uniform(0.05, 0.7))
    elif kind < 0.52:
        (high, wide), line = rng.integers(5, 36, 2), rng.uniform(0, 1.5)
        paint[:] = rng.uniform(0.05, 0.6)
        for offset in range(rng.integers(1, 3)):
            paint[offset::high] = paint[:, offset::wide] = line
    for _ in range(round(log_uniform(rng, 2, 70)) if rng.random() < 0.6 else 0):
        corner, sides = rng.integers(0, side, 2), np.exp(rng.uniform(0, 4.2, 2)).astype(int)
        shade, shape = math.exp(rng.normal(-0.4, 1.3)), rng.random()
        if shape < 0.55:
            cv2.rectangle(paint, corner.tolist(), (corner + sides).tolist(), min(shade, 4), cv2.FILLED)
        elif shape < 0.8:
            cv2.circle(paint, corner.tolist(), int(sides[0] // 4 + 1), min(shade, 4), cv2.FILLED)
        else:
            end = corner + rng.integers(-70, 70, 2)
            cv2.line(paint, corner.tolist(), end.tolist(), min(shade, 4), int(rng.integers(1, 5)))
    return paint


def _crinkle(rng: np.random.Generator) -> Array:
    finest_px, creased = rng.choice([3, 6, 12]), rng.random() < 0.5
    slopes = np.dstack([_fractal(rng, TEXTURE_PX, finest_px, 0.4) for _ in range(3)])
    # Foil is flat between its creases.
    return np.round(slopes) if creased else slopes


def _clouds(rng: np.random.Generator) -> Array:
    """Sea, land and cloud from above."""
    side = _SCENERY_PX
    ground = np.exp(_fractal(rng, side, 1.5, rng.uniform(0.1, 0.9)) * rng.uniform(0.1, 0.6))
    if rng.random() < 0.4:
        ground *= np.where(_fractal(rng, side, 1.5, 1.1) > rng.normal(0, 0.5), np.float32(rng.uniform(1.5, 4)), 1)
    cover = _warped(rng, _fractal(rng, side, 1.5, rng.uniform(0.0, 0.8)), rng.uniform(0, 14))
    cover = np.clip((cover - rng.uniform(-1, 1.2)) * log_uniform(rng, 0.3, 3), 0, 1) ** 2
    picture = ground + cover * log_uniform(rng, 0.7, 20) * np.exp(0.2 * _fractal(rng, side, 1.5, 0.3))
    return picture / np.float32(np.quantile(picture[::4, ::4], 0.9))


def _heap(rng: np.random.Generator, paints: Array) -> Array:
    """Dead leaves: shaded and painted shapes of every size, thrown on top of each other."""
    side, largest_px, spread = _SCENERY_PX, rng.uniform(50, 150), rng.uniform(0.4, 1.3)
    picture = np.exp(0.5 * smooth_noise(rng, side, 150))
    for _ in range(round(log_uniform(rng, 25, 250))):
        half = min(round(log_uniform(rng, 4, largest_px)), TEXTURE_PX // 2 - 1)
        shape, size = np.zeros((2 * half, 2 * half), dtype=np.uint8), half * rng.uniform(0.1, 1.4)
        box, kind = ((half, half), (1.4 * half, size), rng.uniform(0, 180)), rng.random()
        if kind < 0.4:
            cv2.ellipse(shape, box, 1, cv2.FILLED)
        else:
            corners = cv2.boxPoints(box) + (rng.normal(0, 0.15 * half, (4, 2)) if kind < 0.7 else 0)
            cv2.fillPoly(shape, [np.clip(corners, 0, 2 * half - 1).astype(np.int32)], 1)
        shade = np.exp(smooth_noise(rng, 2 * half, half * rng.uniform(0.5, 3)) * rng.uniform(0, 0.6))
        shade *= paints[rng.integers(len(paints)), : 2 * half, : 2 * half] * math.exp(rng.normal(0, spread))
        top, left = rng.integers(0, side - 2 * half, 2)
        np.copyto(picture[top : top + 2 * half, left : left + 2 * half], shade, where=shape > 0)
    picture = _warped(rng, picture, log_uniform(rng, 0.3, 10))
    return picture / np.float32(np.quantile(picture[::4, ::4], 0.9))
