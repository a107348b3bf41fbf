"""Comparing a frame with a drawing of the target at a pose: the cues that tell a pose from its near symmetries."""

import math

import cv2
import numpy as np

from berthsight.fitting.edges.refinement import magnified
from berthsight.geometry.raster import rasterise
from berthsight.geometry.window import window_on
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.vision.lighting import NO_SUN, correlation, fit_light, lighting_tables, shade
from berthsight.vision.resampling import OFF_IMAGE, resample
from berthsight.vision.surface import NORMAL, surface_points
from berthsight.vision.verification.subject import Subject

# The target is compared at the size at which it usually covers this many pixels, within these lengths: a spindly
# craft is drawn longer than a box. The border around it is a share of that length.
_COVERED_PX, _LENGTHS_PX, _MARGIN = 3800, (104, 200), 0.2
_SUN_SAMPLES = 300
# A drawing of fewer pixels says nothing. One with less than this share clear of its outline is all thin parts.
_LEAST_COVERED_PX, _LEAST_CLEAN_SHARE = 20, 0.2
# Grey levels above the sky from which something counts as a bright body.
_BYSTANDER_GREY = 25
# A bright part scatters up to this share of its grey level on the sky within a few pixels.
_HALO, _HALO_SHARE = np.ones((13, 13), dtype=np.uint8), 0.15
# The background is judged by a border this wide.
_BORDER_PX = 10
_SQUARE = np.ones((3, 3), dtype=np.uint8)


def appearance_cues(subject: Subject) -> dict[str, float] | None:
    """Cues by their names in `models.confidence.CUES`; None if the target is out of view."""
    model, pyramid, pose, sun_camera = subject.model, subject.pyramid, subject.pose, subject.sun_camera
    length_px = _LENGTHS_PX[0] if subject.close else magnified(model, model.derived(_length_px))
    window = window_on(subject.mesh, pyramid.camera, pose, length_px, _MARGIN)
    if window is None:
        return None
    grey = resample(pyramid.at(1.2 * window.fx / pyramid.camera.fx), window)
    raster = rasterise(subject.mesh, window, pose)
    near = cv2.dilate(raster.mask.view(np.uint8), _SQUARE, iterations=2)
    _hide_bystanders(grey, near)
    covered = (raster.mask & (grey != OFF_IMAGE)).view(np.uint8)
    places = np.flatnonzero(covered.view(bool))
    if len(places) < _LEAST_COVERED_PX:
        return None
    points = surface_points(subject.mesh, window, pose, raster, *np.divmod(places, window.width))
    inner = cv2.erode(covered, _SQUARE)
    # Pixels on the outline are mixed with the sky.
    clean = np.flatnonzero(inner.view(bool).take(places))
    clean = clean if len(clean) > _LEAST_CLEAN_SHARE * len(places) else np.arange(len(places))
    greys, clean_points = grey.take(places[clean]), points.take(clean, axis=0)

    tables, stride = lighting_tables(model), 1 + len(clean) // _SUN_SAMPLES
    hint = NO_SUN if sun_camera is None else sun_camera @ pose.rotation
    _, sun, fill = fit_light(clean_points[::stride].copy(), greys[::stride].copy(), tables, hint)
    predicted = np.zeros_like(grey)
    predicted.put(places, shade(points, tables, sun, fill))
    predicted = cv2.GaussianBlur(predicted, (3, 3), 0.6)

    expected = cv2.dilate(_expected_edges(predicted, places, points, raster.inverse_depth, window.fx), _SQUARE)
    shading = correlation(predicted.take(places[clean]), greys - greys.mean(), np.ones_like(greys))
    facets = _facet_share(clean_points, greys)
    detail, explained, edges_within = _edge_cues(grey, predicted, inner, near, expected)
    blob_within, filled, present, ground = _blob_cues(grey, cv2.dilate(grey, _HALO), predicted, covered, near)
    return {
        "shading": math.atanh(0.98 * shading) / 2,
        "facets": facets,
        "detail": detail,
        "edges_explained": explained,
        # What spills past the outline is damning against the sky, and only a hint against the ground.
        "edges_contained_on_sky": edges_within * (1 - ground),
        "edges_contained_on_ground": edges_within * ground,
        "blob_contained_on_sky": blob_within * (1 - ground),
        "blob_contained_on_ground": blob_within * ground,
        "blob_filled": filled,
        "lit_parts_present": present * (1 - ground),
        "busy_background": ground,
    }


def halo(grey: Array, sky: float) -> Array:
    """How far above the sky each pixel may be from light that its neighbours scatter."""
    return _HALO_SHARE * (cv2.dilate(grey, _HALO) - sky)


def _hide_bystanders(grey: Array, near: Array) -> None:
    """Leave out bright things that come in from the border and touch nothing of the target, like the Earth's limb."""
    border = np.concatenate((grey[0], grey[-1], grey[:, 0], grey[:, -1]))
    border = border[border != OFF_IMAGE]
    if len(border) == 0 or border.max() < (bright := np.sort(border)[len(border) // 4] + _BYSTANDER_GREY):
        return
    # Over the ground everything is bright, and all of it is the background to judge by.
    if 2 * np.count_nonzero(border > bright) >= len(border):
        return
    count, labels = cv2.connectedComponents((grey > bright).view(np.uint8))
    foreign = np.zeros(count, dtype=np.uint8)
    foreign[labels[[0, -1]]] = foreign[labels[:, [0, -1]]] = 1
    foreign[labels[near > 0]] = foreign[0] = 0
    if foreign.any():
        grey[cv2.dilate(np.asarray(foreign.take(labels)), _SQUARE, iterations=3) > near] = OFF_IMAGE


def _length_px(model: TargetModel) -> int:
    filled = np.median(model.signatures.areas_m2 / (2 * model.views.radii_m) ** 2)
    return int(np.clip(0.9 * math.sqrt(_COVERED_PX / filled), *_LENGTHS_PX))


@kernel
def _facet_share(points: Array, greys: Array) -> float:
    """The share of the brightness's variance that the way a surface faces explains, whatever its paint and light."""
    counts, sums = np.zeros(27), np.zeros(27)
    total = squares = 0.0
    for i in range(len(points)):
        facet = 0
        for axis in range(3):
            facet = 3 * facet + (points[i, NORMAL + axis] > -0.4) + (points[i, NORMAL + axis] > 0.4)
        # The root evens out the spread of bright and dark faces.
        value = math.sqrt(greys[i])
        counts[facet], sums[facet], total, squares = (
            counts[facet] + 1,
            sums[facet] + value,
            total + value,
            squares + value**2,
        )
    mean, between = total / len(points), 0.0
    for facet in range(27):
        between += (sums[facet] - counts[facet] * mean) ** 2 / (counts[facet] + 10)
    return between / (squares - total * mean + 0.02 * len(points))


@kernel
def _expected_edges(predicted: Array, places: Array, points: Array, inverse_depth: Array, focal: float) -> Array:
    """Pixels where the drawing has a fold, a step or a change of shade."""
    height, width = predicted.shape
    edges, rows = np.zeros((height, width), dtype=np.uint8), np.zeros(height * width, dtype=np.int32)
    for i in range(len(places)):
        rows[places[i]] = i + 1
    for y in range(height - 1):
        for x in range(width - 1):
            one, here = inverse_depth[y, x], rows[y * width + x]
            if not (one > 0 or inverse_depth[y, x + 1] > 0 or inverse_depth[y + 1, x] > 0):
                continue
            for down in range(2):
                below, right = y + down, x + 1 - down
                other, there = inverse_depth[below, right], rows[below * width + right]
                if one > 0 or other > 0:
                    cosine = 0.0
                    if here and there:
                        for axis in range(3):
                            cosine += points[here - 1, NORMAL + axis] * points[there - 1, NORMAL + axis]
                    a, b = predicted[y, x], predicted[below, right]
                    if cosine < 0.8 or abs(one - other) * focal > 6 * one or abs(a - b) > 0.07 * (a + b) + 0.01:
                        edges[y, x] = 1
    return edges


@kernel
def _edge_cues(grey: Array, predicted: Array, inner: Array, near: Array, expected: Array) -> tuple[float, float, float]:
    """Agreement of predicted and seen gradients; seen edges that the drawing expects; and those that it contains."""
    height, width = grey.shape
    squares = np.zeros((height, width), dtype=np.float32)
    agreement = possible = inside = inside_area = outside = outside_area = 0.0
    for y in range(1, height - 1):
        for x in range(1, width - 1):
            if min(grey[y, x - 1], grey[y, x + 1], grey[y - 1, x], grey[y + 1, x]) < 0:
                continue
            gx, gy = grey[y, x + 1] - grey[y, x - 1], grey[y + 1, x] - grey[y - 1, x]
            squares[y, x] = square = gx * gx + gy * gy
            if near[y, x]:
                inside, inside_area = inside + math.sqrt(square), inside_area + 1
            else:
                outside, outside_area = outside + math.sqrt(square), outside_area + 1
            if inner[y, x]:
                px, py = predicted[y, x + 1] - predicted[y, x - 1], predicted[y + 1, x] - predicted[y - 1, x]
                drawn, floor = px * px + py * py, (0.01 + 0.1 * predicted[y, x]) ** 2
                agreement += (gx * px + gy * py) / math.sqrt((square + (2 + 0.05 * grey[y, x]) ** 2) * (drawn + floor))
                possible += drawn / (drawn + floor)
    # An edge counts once it stands clear of the background's texture and of the target's own.
    level = (3 + 2 * outside / (outside_area + 1) + 0.5 * inside / (inside_area + 1)) ** 4
    explained = chance = within = beyond = 0.0
    for y in range(height):
        for x in range(width):
            weight = squares[y, x] ** 2 / (squares[y, x] ** 2 + level)
            if near[y, x]:
                within, explained, chance = (
                    within + weight,
                    explained + weight * expected[y, x],
                    chance + expected[y, x],
                )
            else:
                beyond += weight
    chance = min(chance / (inside_area + 1), 1.0)
    gain = (explained - chance * within) / ((within + 10) * (1.1 - chance))
    return agreement / (possible + 30), max(gain, -0.5), _containment(within, beyond)


@kernel
def _blob_cues(
    grey: Array, brightest: Array, predicted: Array, covered: Array, near: Array
) -> tuple[float, float, float, float]:
    """How pixels unlike the window's border lie: within the outline, filling it, and where the drawing is lit.

    The fourth value is how varied that border is.
    """
    height, width = grey.shape
    counts, total = np.zeros(256, dtype=np.int64), 0
    for y in range(height):
        skipped = max(width - 2 * _BORDER_PX, 0) if _BORDER_PX <= y < height - _BORDER_PX else 0
        for place in range(width - skipped):
            x = place if place < _BORDER_PX else place + skipped
            if grey[y, x] >= 0 and not near[y, x]:
                counts[int(grey[y, x] + 0.5)] += 1
                total += 1
    if total < 100:
        return 1.0, 1.0, 1.0, 0.0
    unusual, entropy, sky = np.empty(256), 0.0, counts.argmax()
    for value in range(256):
        density, reach = 0.0, 1 + value // 40
        for other in range(max(value - reach, 0), min(value + reach + 1, 256)):
            density += counts[other] / total / (2 * reach + 1)
        unusual[value] = 1 / (1 + (density / 0.002) ** 2)
        entropy -= counts[value] / total * math.log(density + 1e-9)
    within = beyond = filled = area = present = lit = 0.0
    for y in range(height):
        for x in range(width):
            if grey[y, x] >= 0:
                weight = unusual[int(grey[y, x] + 0.5)]
                if grey[y, x] > sky and not covered[y, x]:
                    weight *= min(1.0, ((grey[y, x] - sky) / (_HALO_SHARE * (brightest[y, x] - sky))) ** 2)
                within, beyond = within + weight * near[y, x], beyond + weight * (1 - near[y, x])
                if covered[y, x]:
                    filled, area = filled + weight, area + 1
                    present, lit = present + weight * predicted[y, x] ** 2, lit + predicted[y, x] ** 2
    busy = min(max((entropy - 2.5) / 1.3, 0.0), 1.0)
    return _containment(within, beyond), filled / (area + 1), _containment(10 * present, 10 * (lit - present)), busy


@kernel
def _containment(within: float, beyond: float) -> float:
    """0 to 1, by the logarithm of the share that spills: the first few percent say the most."""
    return math.log(0.01 + 0.99 * (beyond + 1) / (within + beyond + 1)) / math.log(0.01)
