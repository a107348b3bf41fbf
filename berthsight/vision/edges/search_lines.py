"""Looking for the image's edges along the normals of the model's. Only pixels on those lines are read."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.camera import pixel_from_slopes, pixel_slope_jacobian
from berthsight.geometry.edge_sampling import KIND, OUTLINE, RIDGE, WEIGHT
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel
from berthsight.numerics.vectors import rotate, take_row, transform

# Edges kept on each line: the nearest strong one is often a shadow or a cloud.
CANDIDATES = 3
LONGEST_REACH = 24
# A point with fewer samples than this between it and the mask is left out.
_LEAST_CLEAR_SPAN = 2

# Grey levels a pixel at which an edge counts half: sensor noise, and a share of the local brightness.
_FAINT, _FAINT_SHARE = 0.8, 0.012
# Weight of the gradient along the edge against that across it: an edge 19 degrees off counts half.
_SKEW = 8.0
# Samples within which a rise and a fall are one thin line.
_RIDGE_WIDTH = 4.2
_SATURATED = 250
# The outline is the first edge met from outside, however much stronger a lit rim inside it is. An edge clearer than
# this many grey levels a pixel counts at least the second figure if it is the first, and only the third if it is not.
_CLEAR, _OUTERMOST, _INSIDE = 3.0, 0.8, 0.35
# Blur acts on light, not on grey levels, so an edge's middle is where the light is half way.
LINEAR_LIGHT = (np.arange(256, dtype=np.float32) / 255) ** np.float32(2.2)


class SearchLines(NamedTuple):
    """What lies along each of n lines. Every field is float32 with the line last, so loops over lines vectorise."""

    jacobian: Array
    """(6 + hinges, n) of the offset, for a turn about the pivot, a shift, and each free angle."""
    offset: Array
    """(CANDIDATES, n) pixels along the normal to each edge."""
    strength: Array
    """(CANDIDATES, n) 0 to 1; 0 where there is no edge."""
    bleed: Array
    """(CANDIDATES, n) signed towards the edge's dark side, and growing with its contrast."""
    glare: Array
    """(CANDIDATES, n) the same sign, where its bright side is saturated."""
    weight: Array
    kind: Array
    """(n,) this and `weight` are the edge point's."""
    clutter: Array
    """(n,) the strength of all its edges, for each pixel of its length."""
    steepest: Array
    """(n,) grey levels a sample."""
    brightness: Array
    """(n,) the grey level at its middle."""
    point: Array
    """(n,) the row of its edge point."""


@kernel
def empty_lines(count: int, hinges: int) -> SearchLines:
    """Room for so many lines."""
    jacobian = np.empty((6 + hinges, count), dtype=np.float32)
    edges, rows = np.empty((4, CANDIDATES, count), dtype=np.float32), np.empty((6, count), dtype=np.float32)
    return SearchLines(
        jacobian, edges[0], edges[1], edges[2], edges[3], rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    )


@kernel
def scan_lines(
    points: Array,
    rotation: Array,
    translation: Array,
    pivot: Array,
    image: Array,
    lens: Array,
    clearance: Array,
    step: int,
    reach: int,
    precise: bool,
    lines: SearchLines,
) -> int:
    """Fill `lines` for the (n, 8) edge points that are in the image, and return how many those are.

    Each line has `reach` samples to either side, `step` pixels apart. The Jacobian is that of the offset with respect
    to a turn about `pivot` and a shift, both in the camera frame. `precise` locates edges in linear light.
    A line stops short of hidden pixels, by `Level.clearance`, as it does of the image's border.
    """
    height, width = image.shape
    pixels = image.ravel()
    across = np.empty(2 * LONGEST_REACH + 1, dtype=np.float32)
    along = np.empty(2 * LONGEST_REACH + 1, dtype=np.float32)
    places = np.empty(2 * LONGEST_REACH + 1, dtype=np.int64)
    profile = np.empty(8, dtype=np.float32)
    reach = min(reach, LONGEST_REACH)
    count = 0
    for i in range(min(len(points), len(lines.weight))):
        x, y, z = transform(rotation, translation, take_row(points, i))
        if not z > 0:
            continue
        sx, sy = x / z, y / z
        u, v = pixel_from_slopes(sx, sy, lens)
        border = 4.0 * step + 1
        if not (border < u < width - 1 - border and border < v < height - 1 - border):
            continue
        span = min(reach, int((min(u, v, width - 1 - u, height - 1 - v) - 1) / step) - 3)
        if len(clearance):
            span = min(span, int((clearance[int(v + 0.5), int(u + 0.5)] - 1.0) / step))
            if span < _LEAST_CLEAR_SPAN:
                continue
        dx, dy, dz = rotate(rotation, (points[i, 3], points[i, 4], points[i, 5]))
        ux, uy, vx, vy = pixel_slope_jacobian(sx, sy, lens)
        dx, dy = dx - sx * dz, dy - sy * dz
        nx, ny = vx * dx + vy * dy, -ux * dx - uy * dy
        length = math.sqrt(nx * nx + ny * ny)
        if not length > 0.05 * ux:
            continue
        nx, ny = nx / length, ny / length
        jx, jy = (nx * ux + ny * vx) / z, (nx * uy + ny * vy) / z
        jz = -jx * sx - jy * sy
        x, y, z = x - pivot[0], y - pivot[1], z - pivot[2]
        lines.jacobian[0, count], lines.jacobian[1, count], lines.jacobian[2, count] = (
            y * jz - z * jy,
            z * jx - x * jz,
            x * jy - y * jx,
        )
        lines.jacobian[3, count], lines.jacobian[4, count], lines.jacobian[5, count] = jx, jy, jz
        lines.weight[count], lines.kind[count] = points[i, WEIGHT], points[i, KIND]

        # Walk along whichever image axis is nearer the normal, so that every sample is a real pixel.
        if abs(nx) >= abs(ny):
            major, minor, n_major, n_minor, ahead, aside = u, v, nx, ny, 1, width
        else:
            major, minor, n_major, n_minor, ahead, aside = v, u, ny, nx, width, 1
        start, slope = int(major + 0.5) - span * step, n_minor / n_major
        steepest = np.float32(0.0)
        for k in range(2 * span + 1):
            at = start + k * step
            places[k] = int(minor + (at - major) * slope + 0.5)
            g_major, g_minor = _sobel(pixels, at * ahead + places[k] * aside, step * ahead, step * aside)
            across[k], along[k] = g_major * n_major + g_minor * n_minor, g_minor * n_major - g_major * n_minor
            steepest = max(steepest, abs(across[k]))

        for slot in range(CANDIDATES):
            lines.offset[slot, count] = lines.strength[slot, count] = 0.0
            lines.bleed[slot, count] = lines.glare[slot, count] = 0.0
        brightness = pixels[int(v + 0.5) * width + int(u + 0.5)]
        faint = (_FAINT + _FAINT_SHARE * brightness) ** 2
        clutter, last_offset, last_gradient, last_strength = 0.0, -1e9, 0.0, 0.0
        outer_seen = False
        for inward in range(1, 2 * span):
            k = 2 * span - inward if n_major > 0 else inward
            gradient = across[k]
            sign = 1.0 if gradient > 0 else -1.0
            before, peak, after = sign * across[k - 1], sign * gradient, sign * across[k + 1]
            if peak < before or peak <= after or peak < 0.4:
                continue
            sharpness = peak * peak / (peak * peak + _SKEW * along[k] ** 2 + faint)
            strength = sharpness * math.sqrt(peak / steepest)
            if strength < 0.08:
                continue
            at = start + k * step
            offset = (at - major) * n_major + (places[k] - minor) * n_minor
            bleed = glare = 0.0
            if precise:
                rising = sign if n_major > 0 else -sign
                shift, bleed, glare = _locate(
                    pixels, at * ahead + places[k] * aside, step * ahead, aside, rising, profile
                )
                offset += shift * step * n_major
            else:
                offset += 0.5 * (before - after) / (before - 2 * peak + after) * step / n_major
            if points[i, KIND] == RIDGE:
                paired = gradient * last_gradient < 0 and abs(offset - last_offset) < _RIDGE_WIDTH * step
                middle, joint = (offset + last_offset) / 2, math.sqrt(strength * last_strength)
                last_offset, last_gradient, last_strength = offset, gradient, strength
                if not paired:
                    continue
                offset, strength, bleed, glare = middle, joint, 0.0, 0.0
            clutter += strength
            if points[i, KIND] == OUTLINE and peak > _CLEAR:
                strength = strength * _INSIDE if outer_seen else max(strength, sharpness * _OUTERMOST)
                outer_seen = outer_seen or sharpness > 0.6
            weakest = 0
            for slot in range(1, CANDIDATES):
                if lines.strength[slot, count] < lines.strength[weakest, count]:
                    weakest = slot
            if strength > lines.strength[weakest, count]:
                lines.offset[weakest, count], lines.strength[weakest, count] = offset, strength
                lines.bleed[weakest, count], lines.glare[weakest, count] = -sign * bleed, -sign * glare
        lines.clutter[count] = clutter * abs(n_major) / ((2 * span - 1) * step)
        lines.steepest[count], lines.brightness[count] = steepest, brightness
        lines.point[count] = i
        count += 1
    return count


@inlined
def _pixel(pixels: Array, at: int) -> int:
    # An unsigned index spares the test for counting from the end.
    return np.int32(pixels[np.uint64(at)])  # type: ignore[return-value]


@inlined
def _sobel(pixels: Array, at: int, ahead: int, aside: int) -> tuple[float, float]:
    """Grey levels a sample, along `ahead` and along `aside`."""
    falling = _pixel(pixels, at + ahead + aside) - _pixel(pixels, at - ahead - aside)
    rising = _pixel(pixels, at + ahead - aside) - _pixel(pixels, at - ahead + aside)
    forward = _pixel(pixels, at + ahead) - _pixel(pixels, at - ahead)
    sideways = _pixel(pixels, at + aside) - _pixel(pixels, at - aside)
    return 0.125 * (falling + rising + 2 * forward), 0.125 * (falling - rising + 2 * sideways)


@inlined
def _locate(
    pixels: Array, at: int, ahead: int, aside: int, rising: float, profile: Array
) -> tuple[float, float, float]:
    """Samples from `at` to the steepest change of light near it, the edge's contrast, and whether it saturates."""
    for j in range(7):
        place = at + (j - 3) * ahead
        sides = LINEAR_LIGHT[_pixel(pixels, place - aside)] + LINEAR_LIGHT[_pixel(pixels, place + aside)]
        profile[j] = LINEAR_LIGHT[_pixel(pixels, place)] + 0.25 * sides
    best = 2 if rising * (profile[3] - profile[2]) > rising * (profile[4] - profile[3]) else 3
    brighter = best + 1 if rising > 0 else best - 1
    if rising * (profile[brighter + 1] - profile[brighter]) > rising * (profile[best + 1] - profile[best]):
        best = brighter
    peak = rising * (profile[best + 1] - profile[best])
    before = min(max(rising * (profile[best] - profile[best - 1]), 0.0), peak)
    after = min(max(rising * (profile[best + 2] - profile[best + 1]), 0.0), peak)
    if not peak > 0:
        return 0.0, 0.0, 0.0
    # The square root of a Gaussian is near enough a parabola over three samples.
    before, after = math.sqrt(before / peak), math.sqrt(after / peak)
    shift = best - 2.5 + 0.5 * (after - before) / max(2 - before - after, 1e-3)
    low, high = profile[best - 1], profile[best + 2]
    bright = _pixel(pixels, at + (best - 1 if rising > 0 else best - 4) * ahead)
    return shift, abs(high - low) / (high + low + 1e-4), 1.0 if bright >= _SATURATED else 0.0
