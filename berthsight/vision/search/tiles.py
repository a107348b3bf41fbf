"""Choosing where, and at what size, to look for the target."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel
from berthsight.vision.search.saliency import Saliency
from berthsight.vision.search.templates import PLACE_PX, PLACES, TILE_RADIUS_PX

# The least radius of the target's core, in pixels, that is searched for.
SMALLEST_RADIUS_PX = 18.0
# A template tolerates half of this step in size.
_SIZE_STEP = 1.14
# The greatest radius, as a share of the image's shorter side.
_LARGEST_SHARE = 0.8
# Saliency is measured where the target would have this radius, in pixels.
_MAP_RADIUS_PX = 14.0
# Mean saliency below which a region holds nothing to match.
_BLANK = 0.3
_TILE_RADII = PLACES * PLACE_PX / TILE_RADIUS_PX


@dataclass(frozen=True, eq=False)
class Tiles:
    """Rows in the order in which they are worth trying."""

    pixels: Array
    """(n, 2) middles."""
    radii_px: Array
    """(n,) the radius of the target's core."""
    promise: Array
    """(n,) -1 to 1: how far edges gather within a target of that size there, and keep out of the ring around it."""


def rank_tiles(saliency: Saliency, radii_px: tuple[float, float], region: tuple[int, int, int, int] | None) -> Tiles:
    """Every tile that holds any edge, for radii in an interval and middles in a region."""
    pyramid = saliency.pyramid
    camera = pyramid.camera
    left, top, width, height = region or (0, 0, camera.width, camera.height)
    box = np.clip([left, top, left + width, top + height], 0, [camera.width, camera.height] * 2).astype(np.float64)
    smallest = max(SMALLEST_RADIUS_PX, radii_px[0])
    largest = min(_LARGEST_SHARE * min(camera.width, camera.height), radii_px[1])
    sums: dict[int, Array] = {}
    found = [np.empty((0, 5))]
    for size in range(math.ceil(math.log(largest / smallest, _SIZE_STEP)) + 1 if largest >= smallest else 0):
        radius = smallest * _SIZE_STEP**size
        index = saliency.level_for(_MAP_RADIUS_PX / radius)
        if index not in sums:
            sums[index] = cv2.integral(saliency[index], sdepth=cv2.CV_64F)
        tiles = _survey(sums[index], pyramid[index].scale, box, radius)
        tiles = tiles[np.argsort(-tiles[:, 3], kind="stable")]
        # A size's best few tiles are tried even if they promise little, as a dark target over cloud does.
        tiles[:, 4] = tiles[:, 3] - 0.25 * np.log(2 + np.arange(len(tiles))) + 0.1 * math.log(radius)
        found.append(tiles)
    tiles = np.vstack(found)
    tiles = tiles[np.argsort(-tiles[:, 4], kind="stable")]
    return Tiles(tiles[:, :2], tiles[:, 2], tiles[:, 3])


@inlined
def _box(sums: Array, x: float, y: float, reach: float) -> tuple[float, float]:
    height, width = sums.shape
    left, right = min(max(int(x - reach + 0.5), 0), width - 1), min(max(int(x + reach + 0.5), 0), width - 1)
    top, bottom = min(max(int(y - reach + 0.5), 0), height - 1), min(max(int(y + reach + 0.5), 0), height - 1)
    total = sums[bottom, right] - sums[top, right] - sums[bottom, left] + sums[top, left]
    return total, float((right - left) * (bottom - top))


@kernel
def _survey(sums: Array, scale: float, box: Array, radius: float) -> Array:
    side = _TILE_RADII * radius
    columns, rows = math.ceil((box[2] - box[0]) / side), math.ceil((box[3] - box[1]) / side)
    tiles = np.zeros((max(columns, 0) * max(rows, 0), 5))
    count, reach = 0, radius * scale
    for row in range(rows):
        for column in range(columns):
            u = (box[0] + box[2]) / 2 + (column - (columns - 1) / 2) * side
            v = (box[1] + box[3]) / 2 + (row - (rows - 1) / 2) * side
            promise = -2.0
            for place in range(16):
                x, y = (u + (place % 4 - 1.5) * side / 4) * scale, (v + (place // 4 - 1.5) * side / 4) * scale
                inner, inner_area = _box(sums, x, y, 0.9 * reach)
                if inner > _BLANK * inner_area:
                    outer, outer_area = _box(sums, x, y, 1.7 * reach)
                    within, around = inner / inner_area, (outer - inner) / max(outer_area - inner_area, 1.0)
                    # Edges that all lie in a core of half the size belong to a smaller target.
                    core = _box(sums, x, y, 0.45 * reach)[0] / inner
                    promise = max(promise, (within - around) / (within + around + 0.1) - 3 * max(core - 0.75, 0.0))
            if promise > -2:
                tiles[count, 0], tiles[count, 1], tiles[count, 2], tiles[count, 3] = u - 0.5, v - 0.5, radius, promise
                count += 1
    return tiles[:count]
