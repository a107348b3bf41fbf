"""Oriented edge templates of every view and roll, and their scores over one tile of the image.

A tile is 8 by 8 places at one size of the target. It is resampled as a camera turned towards it would see it, with the
target always the same size, so one set of templates serves every range, bearing and lens.
"""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.camera import pixel_from_slopes
from berthsight.geometry.sphere import Sphere
from berthsight.models.views import Views
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel
from berthsight.numerics.simd import GREATEST_RESPONSE, LANES, TAG_BITS, TEMPLATE_POINTS, keep_best
from berthsight.numerics.vectors import rotate

ROLLS = 36
# In a tile the target's core has this radius, and places are this far apart, in pixels.
TILE_RADIUS_PX, PLACE_PX, PLACES = 28, 4, 8
_ORIENTATIONS = 8
# Responses are kept for cells of 2 by 2 pixels; a template reaches this many cells from its middle.
_REACH = TILE_RADIUS_PX // 2
_SIDE = 2 * _REACH + 1
_CELLS = _SIDE + 2 * (PLACES - 1)
_PATCH = 2 * _CELLS + 2
# The stored response of a cell that is no more edge-like than its surroundings.
_NEUTRAL = 4


@dataclass(frozen=True, eq=False)
class Templates:
    features: Array
    """(views * ROLLS, 48) uint16 rows of a tile's response table."""
    gains: Array
    """(views,) float32. A view whose points crowd together matches by chance more often, and so counts for less."""


def build_templates(sphere: Sphere, views: Views, distance_m: float) -> Templates:
    points = views.coarse_points[:, :TEMPLATE_POINTS].astype(np.float64)
    to_camera = sphere.rotations.transpose(0, 2, 1)
    places = (points[..., :3] - views.middles[:, None]) @ to_camera + np.array([0, 0, distance_m])
    directions = points[..., 3:6] @ to_camera
    slopes = places[..., :2] / places[..., 2:]
    tangents = directions[..., :2] - slopes * directions[..., 2:]
    cells = (slopes[..., 0] + 1j * slopes[..., 1]) * (_REACH * distance_m / views.core_radii_m[:, None])
    normals = np.arctan2(tangents[..., 1], tangents[..., 0]) + math.pi / 2

    rolls = np.arange(ROLLS)[:, None] * (2 * math.pi / ROLLS)
    rolled = cells[:, None] * np.exp(1j * rolls)
    x, y = (np.clip(np.rint(part), -_REACH, _REACH).astype(np.int32) + _REACH for part in (rolled.real, rolled.imag))
    orientation = np.rint((normals[:, None] + rolls) * (_ORIENTATIONS / math.pi)).astype(np.int32) % _ORIENTATIONS
    features = ((orientation * _SIDE + y) * _SIDE + x).reshape(-1, TEMPLATE_POINTS)

    nearness = np.exp(-(abs(cells[:, :, None] - cells[:, None]) ** 2) / 12)
    alike = np.cos(normals[:, :, None] - normals[:, None]) ** 8
    gains = ((nearness * alike).sum(axis=(1, 2)) / TEMPLATE_POINTS) ** -0.5
    return Templates(np.sort(features, axis=1).astype(np.uint16), (gains / gains.max()).astype(np.float32))


def match_tile(templates: Templates, image: Array, lens: Array, camera_from_tile: Array, pixel_slope: float) -> Array:
    """(views, 4) each view's best score, its roll in radians, and its middle's slopes in the tile's frame.

    `pixel_slope` is the size of a tile's pixel over its focal length.
    """
    return _match(
        templates.features, templates.gains, _responses(_patch(image, lens, camera_from_tile, pixel_slope)), pixel_slope
    )


@kernel
def _patch(image: Array, lens: Array, camera_from_tile: Array, pixel_slope: float) -> Array:
    """The tile's pixels. Past the image's border its last pixels go on, which makes no edge along it."""
    patch = np.zeros((_PATCH, _PATCH), dtype=np.float32)
    height, width = image.shape
    for row in range(_PATCH):
        for column in range(_PATCH):
            x, y = (column - (_PATCH - 1) / 2) * pixel_slope, (row - (_PATCH - 1) / 2) * pixel_slope
            x, y, z = rotate(camera_from_tile, (x, y, 1.0))
            u, v = pixel_from_slopes(x / z, y / z, lens)
            if z > 0 and abs(u) + abs(v) < 1e9:
                patch[row, column] = bilinear(image, min(max(u, 0.0), width - 1.001), min(max(v, 0.0), height - 1.001))
    return patch


@kernel
def _responses(patch: Array) -> Array:
    """(orientations, cells, cells) uint8: how much more each cell is an edge of that direction than those around it."""
    size = _PATCH - 2
    cosine, sine = np.empty((size, size), dtype=np.float32), np.empty((size, size), dtype=np.float32)
    steepness = np.empty((size, size), dtype=np.float32)
    for y in range(size):
        above, here, below = patch[y], patch[y + 1], patch[y + 2]
        for x in range(size):
            falling, rising = below[x + 2] - above[x], above[x + 2] - below[x]
            gx = (falling + rising + np.float32(2) * (here[x + 2] - here[x])) * np.float32(0.125)
            gy = (falling - rising + np.float32(2) * (below[x + 1] - above[x + 1])) * np.float32(0.125)
            square = gx * gx + gy * gy + np.float32(1e-6)
            # Twice the angle, so that an edge's two polarities are one.
            cosine[y, x], sine[y, x] = (gx * gx - gy * gy) / square, (gx + gx) * gy / square
            steepness[y, x] = np.sqrt(square)
    usual = _box_mean(steepness, np.int64(3))
    for y in range(size):
        for x in range(size):
            square, level = steepness[y, x] ** 2, np.float32(0.5) + np.float32(0.8) * usual[y, x]
            steepness[y, x] = square / (square + level * level)

    result = np.empty((_ORIENTATIONS, _CELLS, _CELLS), dtype=np.uint8)
    pixels, pooled = np.empty(size, dtype=np.float32), np.zeros((_CELLS + 2, _CELLS + 2), dtype=np.float32)
    spread = np.empty((_CELLS, _CELLS), dtype=np.float32)
    for orientation in range(_ORIENTATIONS):
        angle = 2 * math.pi * orientation / _ORIENTATIONS
        c, s = np.float32(math.cos(angle)), np.float32(math.sin(angle))
        for y in range(size):
            for x in range(size):
                agreement = cosine[y, x] * c + sine[y, x] * s
                response = agreement * abs(agreement) * steepness[y, x]
                pixels[x] = max(response, pixels[x] if y % 2 else np.float32(0))
            if y % 2:
                for x in range(_CELLS):
                    pooled[y // 2 + 1, x + 1] = max(pixels[2 * x], pixels[2 * x + 1])
        for y in range(_CELLS):
            above, here, below = pooled[y], pooled[y + 1], pooled[y + 2]
            for x in range(_CELLS):
                beside = max(above[x + 1], below[x + 1], here[x], here[x + 2])
                spread[y, x] = max(here[x + 1], np.float32(0.65) * beside)
        usual = _box_mean(spread, np.int64(4))
        for y in range(_CELLS):
            for x in range(_CELLS):
                level = np.float32(_NEUTRAL + 0.5) + np.float32(13) * (spread[y, x] - usual[y, x])
                result[orientation, y, x] = min(max(int(level), 0), GREATEST_RESPONSE)
    return result


@kernel
def _box_mean(values: Array, reach: np.int64) -> Array:
    size = len(values)
    result, column_sums = np.zeros((size, size), dtype=np.float32), np.empty(size + 2 * reach, dtype=np.float32)
    middle, share = column_sums[reach:], np.float32(1 / (2 * reach + 1) ** 2)
    for y in range(size):
        for x in range(size):
            middle[x] = 0
        for near in range(y - reach, y + reach + 1):
            row = values[min(max(near, 0), size - 1)]
            for x in range(size):
                middle[x] += row[x]
        for x in range(reach):
            column_sums[x], middle[size + x] = middle[0], middle[size - 1]
        for shift in range(2 * reach + 1):
            shifted = column_sums[shift:]
            for x in range(size):
                result[y, x] += shifted[x] * share
    return result


@kernel
def _match(features: Array, gains: Array, responses: Array, pixel_slope: float) -> Array:
    # A table row holds one feature's response at all 64 places. Rows of places are copied eight bytes at a time.
    strips = np.empty((_ORIENTATIONS, _CELLS, _SIDE, PLACES), dtype=np.uint8)
    for orientation in range(_ORIENTATIONS):
        for y in range(_CELLS):
            for x in range(_SIDE):
                for place in range(PLACES):
                    strips[orientation, y, x, place] = responses[orientation, y, x + 2 * place]
    words = strips.reshape(-1).view(np.uint64).reshape(_ORIENTATIONS, _CELLS, _SIDE)
    rows = np.empty((_ORIENTATIONS, _SIDE, _SIDE, PLACES), dtype=np.uint64)
    for orientation in range(_ORIENTATIONS):
        for y in range(_SIDE):
            for x in range(_SIDE):
                for place in range(PLACES):
                    rows[orientation, y, x, place] = words[orientation, y + 2 * place, x]
    table = rows.reshape(-1).view(np.uint8).reshape(-1, LANES)

    best, result = np.zeros((len(gains), LANES), dtype=np.uint16), np.empty((len(gains), 4))
    for view in range(len(gains)):
        for roll in range(ROLLS):
            keep_best(table, features, view * ROLLS + roll, roll, best, view)  # type: ignore[call-arg]
        top = 0
        for lane in range(LANES):
            top = max(top, int(best[view, lane]) * LANES + lane)
        lane, tagged = top % LANES, top // LANES
        result[view, 0] = ((tagged >> TAG_BITS) / TEMPLATE_POINTS - _NEUTRAL) * gains[view]
        result[view, 1] = tagged % (1 << TAG_BITS) * (2 * math.pi / ROLLS)
        result[view, 2] = (lane % PLACES - (PLACES - 1) / 2) * PLACE_PX * pixel_slope
        result[view, 3] = (lane // PLACES - (PLACES - 1) / 2) * PLACE_PX * pixel_slope
    return result
