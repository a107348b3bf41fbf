"""Radial signatures: from a frame to the outline's distance from its centroid in each direction."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mask import Mask
from berthsight.geometry.rotations import turn_from_z
from berthsight.models.views import SIGNATURE_BINS
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.vision.measurement import SMALLEST_TARGET_PX, Measurement, Reason, refusal

# Lit means this many deviations of the sky's noise above it, and at least this many grey levels.
_NOISE_DEVIATIONS, _LEAST_GREY = 5.0, 5.0
# Half the light is 73% of the grey level; a little less keeps dim parts that touch bright ones.
_HALF_LIGHT = 0.55
# Lit pieces smaller than this share of the largest are stars or hot pixels.
_SPECK_SHARE = 0.002
# Pieces further than this many outline radii from the centroid belong to something else.
_STRAY_RADII, _STRAY_SHARE = 2.5, 0.03
_LEAST_AREA_PX = 150
# An outline is carried across a masked strip, such as a cross-hair, of up to twice this width.
_BRIDGED_PX = 6
_SIDES = ((-1, 0), (0, -1), (1, 0), (0, 1))


@dataclass(frozen=True, eq=False)
class Signature:
    """A silhouette's shape, in the unit of the points it was taken from."""

    radii: Array
    """(360,) from east, counter-clockwise as the image is seen."""
    centroid: Array
    """(2,) right and down."""
    area: float


@dataclass(frozen=True, eq=False)
class Outline:
    """The target's signature as a camera turned to face its centroid would see it, in units of the focal length."""

    signature: Signature
    camera_from_facing: Array
    """(3, 3) rotation."""


def find_outline(image: Array, camera: Camera) -> Outline | Reason:
    found = trace_outline(image, camera)
    return found if isinstance(found, Outline) else found.reason


def trace_outline(image: Array, camera: Camera) -> Outline | Measurement:
    """Threshold a frame and take its signature, or say why it has no whole, clean outline."""
    sample = image[2::5, 2::5]
    if min(sample.shape) < 4:
        return refusal(Reason.TOO_SMALL, "size_px", min(image.shape), SMALLEST_TARGET_PX)
    if camera.mask:
        image, sample = camera.mask.filled(image), sample[camera.mask.usable[2::5, 2::5]]
        if sample.size == 0:
            return refusal(Reason.NO_TARGET, "area_px", 0, _LEAST_AREA_PX)
    low, sky, high = np.searchsorted(np.bincount(sample.ravel()).cumsum(), np.array([0.05, 0.25, 0.45]) * sample.size)
    # For Gaussian noise those two quantiles lie 1.5 deviations apart, and the middle one 0.7 below the mean.
    noise = (high - low) / 1.5
    lit = cv2.threshold(image, sky + 0.7 * noise + max(_NOISE_DEVIATIONS * noise, _LEAST_GREY), 1, cv2.THRESH_BINARY)[1]
    pieces = cv2.findContours(lit, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)[0]
    pieces = [piece for piece in pieces if len(piece) > 2]
    if not pieces:
        return refusal(Reason.CLUTTERED if sky > 60 and noise > 3 else Reason.NO_TARGET, "area_px", 0, _LEAST_AREA_PX)
    areas = np.array([cv2.contourArea(piece) for piece in pieces]) + 1
    boxes = np.array([cv2.boundingRect(piece) for piece in pieces])
    largest = boxes[areas.argmax()]
    distances = np.linalg.norm(boxes[:, :2] + boxes[:, 2:] / 2 - largest[:2] - largest[2:] / 2, axis=1)
    near = distances < _STRAY_RADII * np.linalg.norm(largest[2:]) / 2
    if areas[~near].sum() > _STRAY_SHARE * areas.sum():
        return refusal(Reason.CLUTTERED, "stray_share", areas[~near].sum() / areas.sum(), _STRAY_SHARE)
    kept = near & (areas >= _SPECK_SHARE * areas.max())
    (left, top), (right, bottom) = boxes[kept, :2].min(axis=0), (boxes[kept, :2] + boxes[kept, 2:]).max(axis=0)
    outlines = [pieces[i] for i in np.flatnonzero(kept)]
    behind_mask = camera.mask is not None and _runs_behind(camera.mask, outlines)
    if behind_mask or min(left, top, camera.width - right, camera.height - bottom) == 0:
        return refusal(Reason.CLUTTERED if areas.sum() > 0.25 * image.size else Reason.CUT_OFF, "whole_outline")

    patch = image[top - 1 : bottom + 1, left - 1 : right + 1]
    mask = np.zeros_like(patch)
    cv2.drawContours(mask, outlines, -1, 1, cv2.FILLED, offset=(1 - left, 1 - top))
    mask &= lit[top - 1 : bottom + 1, left - 1 : right + 1]
    square = np.ones((3, 3), dtype=np.uint8)
    # Blur spreads a bright part past its edge; draw the outline back to where the light is half way.
    spilt = (patch < _HALF_LIGHT * cv2.dilate(patch, square)) & (cv2.erode(mask, square, iterations=2) == 0)
    mask[spilt] = 0
    border, _, sums = border_of(mask)
    reason = Reason.TOO_SMALL if sums[2] > 8 else Reason.NO_TARGET
    if (size_px := math.hypot(*patch.shape)) < SMALLEST_TARGET_PX:
        return refusal(reason, "size_px", size_px, SMALLEST_TARGET_PX)
    if sums[2] < _LEAST_AREA_PX:
        return refusal(reason, "area_px", sums[2], _LEAST_AREA_PX)
    corner = np.array([left - 1, top - 1])
    centre = sums[:2] / sums[2] + corner
    rays = camera.unproject(np.vstack((centre, centre + np.array([1, 0]), centre + np.array([0, 1]), border + corner)))
    if np.isnan(rays).any():
        return refusal(Reason.CUT_OFF, "whole_outline")
    facing = turn_from_z(rays[0])
    rays = rays @ facing
    slopes = rays[:, :2] / rays[:, 2:]
    area = sums[2] * abs(np.linalg.det(slopes[1:3]))
    return Outline(
        Signature(outermost(slopes[3:], np.zeros(2), 0.5 * math.sqrt(area / sums[2]))[0], np.zeros(2), area), facing
    )


def _runs_behind(mask: Mask, outlines: list[Array]) -> bool:
    """Whether a contour goes further behind a mask than the pixels to either side can vouch for."""
    line = np.zeros(mask.shown.shape, dtype=np.uint8)
    cv2.polylines(line, outlines, True, (1,))
    return bool(mask.depth[line.view(bool)].max() > _BRIDGED_PX)


@kernel
def outermost(points: Array, centre: Array, gap: float) -> tuple[Array, Array]:
    """Each bin's greatest distance among (n, 2) points along a border, and which point that is.

    Each point stands for `gap` of border to either side, so that no bin falls between two. A bin with none stays zero.
    """
    radii, which = np.zeros(SIGNATURE_BINS), np.zeros(SIGNATURE_BINS, dtype=np.int64)
    bins_a_radian = SIGNATURE_BINS / (2 * math.pi)
    for i in range(len(points)):
        x, y = points[i, 0] - centre[0], centre[1] - points[i, 1]
        radius = math.sqrt(x * x + y * y)
        if not 0 < radius < math.inf:
            continue
        middle, half = math.atan2(y, x) * bins_a_radian + SIGNATURE_BINS, min(gap / radius, 1.0) * bins_a_radian
        for place in range(min(int(middle + 0.5), math.ceil(middle - half)), int(middle + max(half, 0.5)) + 1):
            if radius > radii[place % SIGNATURE_BINS]:
                radii[place % SIGNATURE_BINS], which[place % SIGNATURE_BINS] = radius, i
    return radii, which


@kernel
def border_of(mask: Array) -> tuple[Array, Array, Array]:
    """(n, 2) middles of the pixel sides round a uint8 mask; their pixels' flat indices; its sums of x, y and 1."""
    height, width = mask.shape
    inside, count = np.empty((4 * mask.size, 2), dtype=np.int32), 0
    area = sum_x = sum_y = 0
    for y in range(height):
        for x in range(width):
            if mask[y, x]:
                area, sum_x, sum_y = area + 1, sum_x + x, sum_y + y
                within = 0 < x < width - 1 and 0 < y < height - 1
                if within and mask[y, x - 1] and mask[y, x + 1] and mask[y - 1, x] and mask[y + 1, x]:
                    continue
                for side in range(4):
                    dx, dy = _SIDES[side]
                    if not (0 <= x + dx < width and 0 <= y + dy < height and mask[y + dy, x + dx]):
                        inside[count, 0], inside[count, 1] = y * width + x, side
                        count += 1
    points = np.empty((count, 2))
    for i in range(count):
        dx, dy = _SIDES[inside[i, 1]]
        points[i, 0], points[i, 1] = inside[i, 0] % width + dx / 2, inside[i, 0] // width + dy / 2
    sums = np.empty(3)
    sums[0], sums[1], sums[2] = sum_x, sum_y, area
    return points, inside[:count, 0], sums
