"""Finding a landmark's patch in a frame: warped as a plane to the present view, and matched by normalised correlation.

The correlation takes no notice of exposure, or of a new light that falls evenly on the patch.
"""

import math

import numpy as np

from berthsight.geometry.camera import pixel_from_slopes
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import inlined, kernel
from berthsight.numerics.lanes import WIDTH, floats, load, store, where
from berthsight.numerics.vectors import Vector3, plus, take_row, transform

KEPT_HALF, HALF = 20, 7
"""Pixels from the middle to the side: of the patch that is kept, and of the part of a frame that is compared."""
U, V, SCORE, STRETCH, XX, XY, YY, MATCH_COLUMNS = range(8)
"""A match: its pixel; its correlation; the most by which the patch is stretched or shrunk; and the inverse of the
correlation's curvature, which is long along an edge. All are NaN for a landmark that is out of view."""
# A patch that must be stretched or shrunk by more than this says nothing.
_MOST_STRETCH = 2.6
_SIDE = 2 * HALF + 1


@kernel
def match_patches(
    image: Array, lens: Array, clearance: Array, pose: tuple, points: Array, axes: Array, patches: Array, reach: int
) -> Array:
    """(n, MATCH_COLUMNS), within `reach` pixels of where a pose puts each point.

    `axes` are (n, 2, 3) the steps over the surface that one pixel of each patch makes, to the right and downwards.
    """
    found, shifts = np.full((len(points), MATCH_COLUMNS), np.nan), 2 * reach + 1
    template, scores = np.empty((_SIDE, _SIDE), np.float32), np.empty((shifts, shifts + WIDTH), np.float32)
    area = np.zeros((shifts + _SIDE, shifts + _SIDE + WIDTH), np.float32)
    height, width = image.shape
    for i in range(len(points)):
        point = take_row(points, i)
        u, v = _pixel(pose, point, lens)
        if not (HALF + 1 <= u < width - HALF - 2 and HALF + 1 <= v < height - HALF - 2):
            continue
        column, row = int(u + 0.5), int(v + 0.5)
        if len(clearance) and clearance[row, column] <= HALF:
            continue
        right, down = (
            _pixel(pose, plus(point, take_row(axes[i], 0), 1.0), lens),
            _pixel(pose, plus(point, take_row(axes[i], 1), 1.0), lens),
        )
        found[i, STRETCH] = _warp(patches[i], (right[0] - u, down[0] - u, right[1] - v, down[1] - v), template)
        found[i, SCORE] = -1.0
        if not found[i, STRETCH] < _MOST_STRETCH:
            continue
        for y in range(shifts + _SIDE - 1):
            line = image[min(max(row - reach - HALF + y, 0), height - 1)]
            for x in range(shifts + _SIDE - 1):
                area[y, x] = np.float32(line[min(max(column - reach - HALF + x, 0), width - 1)]) - np.float32(
                    image[row, column]
                )
        _correlate(area, template, scores)
        _find_peak(scores, found[i])
        found[i, U], found[i, V] = column - reach + found[i, U], row - reach + found[i, V]
    return found


@inlined
def _pixel(pose: tuple, point: Vector3, lens: Array) -> tuple[float, float]:
    x, y, z = transform(pose[0], pose[1], point)
    return pixel_from_slopes(x / z, y / z, lens) if z > 0 else (np.nan, np.nan)


@inlined
def _warp(patch: Array, frame_from_patch: tuple[float, float, float, float], template: Array) -> float:
    """Fill a template of no mean and unit length, and return the stretch. It is infinite for a patch from behind."""
    a, b, c, d = frame_from_patch
    area, squares = a * d - b * c, a * a + b * b + c * c + d * d
    if not area > 0:
        return math.inf
    longer = math.sqrt(squares / 2 + math.sqrt(max(squares * squares / 4 - area * area, 0.0)))
    total = power = 0.0
    for y in range(_SIDE):
        for x in range(_SIDE):
            u, v = (d * (x - HALF) - b * (y - HALF)) / area, (a * (y - HALF) - c * (x - HALF)) / area
            last = 2 * KEPT_HALF - 1e-3
            template[y, x] = grey = bilinear(
                patch, min(max(u + KEPT_HALF, 0.0), last), min(max(v + KEPT_HALF, 0.0), last)
            )
            total, power = total + grey, power + grey * grey
    mean, scale = total / _SIDE**2, 1 / math.sqrt(power - total * total / _SIDE**2 + 1e-3)
    for y in range(_SIDE):
        for x in range(_SIDE):
            template[y, x] = (template[y, x] - mean) * scale
    return max(longer, longer / area)


@inlined
def _correlate(area: Array, template: Array, scores: Array) -> None:
    for y in range(len(scores)):
        for x in range(0, len(scores), WIDTH):
            products = total = power = floats(0)
            for row in range(_SIDE):
                for column in range(_SIDE):
                    greys = load(area, (y + row, x + column))
                    products, total, power = (
                        products + greys * template[row, column],
                        total + greys,
                        power + greys * greys,
                    )
            spread = power - total * total * (1 / _SIDE**2)
            store(scores, (y, x), where(spread > 1, products / np.sqrt(spread), 0))


@inlined
def _find_peak(scores: Array, match: Array) -> None:
    """The best shift, by the quadric through its neighbours. One at the border, or on a ridge, changes nothing."""
    x = y = 0
    for row in range(len(scores)):
        for column in range(len(scores)):
            if scores[row, column] > scores[y, x]:
                x, y = column, row
    if min(x, y) == 0 or max(x, y) == len(scores) - 1:
        return
    best = np.float64(scores[y, x])
    gx, gy = (scores[y, x + 1] - scores[y, x - 1]) / 2, (scores[y + 1, x] - scores[y - 1, x]) / 2
    xx, yy = 2 * best - scores[y, x + 1] - scores[y, x - 1], 2 * best - scores[y + 1, x] - scores[y - 1, x]
    xy = (scores[y + 1, x - 1] + scores[y - 1, x + 1] - scores[y + 1, x + 1] - scores[y - 1, x - 1]) / 4
    determinant = xx * yy - xy * xy
    dx, dy = (yy * gx - xy * gy) / determinant, (xx * gy - xy * gx) / determinant
    if determinant > 0 and max(abs(dx), abs(dy)) < 1:
        match[U], match[V], match[SCORE] = x + dx, y + dy, best + (gx * dx + gy * dy) / 2
        match[XX], match[XY], match[YY] = yy / determinant, -xy / determinant, xx / determinant
