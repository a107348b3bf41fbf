"""Finding where to look by running the network over the whole frame, at several sizes.

It has only convolutions, so it takes a picture of any size, at a quarter of the cost of overlapping crops.
It has learnt only crops, though, and imagines things in the flat parts of a wider picture. So what it says counts by
the contrast there, and tells no more than where to glance.
"""

import math
from dataclasses import dataclass
from functools import partial

import cv2
import numpy as np

from berthsight.fitting.pyramid import Pyramid
from berthsight.models.model import TargetModel
from berthsight.models.network import CROP_PX, GRID
from berthsight.numerics.arrays import Array
from berthsight.vision.network.belief import information_of
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.runtime import runtime_of
from berthsight.vision.network.stretch import stretched
from berthsight.vision.resampling import OFF_IMAGE
from berthsight.vision.search.cascade import Mapper

# The largest picture swept, in pixels, which sets the cost; and the step in size, half of which the network tolerates.
_MOST_PIXELS, _SIZE_STEP = 440_000, 1.5
# It is swept in pieces of at most this side, each stretched by itself. Their sides are multiples of its longest stride.
_PIECE_PX, _STRIDE_PX = 256, 32
# Information is gathered over this deviation, in cells. So many peaks are kept at each size, this many cells apart.
_GATHERED_CELLS, _PEAKS, _APART_CELLS = 2.0, 5, 6
# A cell counts in full if its contrast is among this share of the frame's strongest.
_STRONG_SHARE = 0.15
# A peak with less information a cell than this is nothing.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True)
class Bounds:
    """Where the target may be."""

    half_sides_px: tuple[float, float]
    """Of its crop, in the frame's pixels."""
    region: tuple[int, int, int, int] | None


def sweep(model: TargetModel, pyramid: Pyramid, bounds: Bounds, mapper: Mapper = map) -> list[Aim]:
    """The likeliest places, best first."""
    camera, (least_px, most_px) = pyramid.camera, bounds.half_sides_px
    scale = min(math.sqrt(_MOST_PIXELS / (camera.width * camera.height)), CROP_PX / 2 / least_px)
    smallest = max(CROP_PX / min(camera.width, camera.height), CROP_PX / 2 / most_px) / math.sqrt(_SIZE_STEP)
    peaks: list[tuple[float, Aim]] = []
    while scale >= smallest:
        peaks += _peaks(pyramid, _information(model, pyramid, scale, mapper), scale, bounds)
        scale /= _SIZE_STEP
    return [aim for _, aim in sorted(peaks, key=lambda peak: -peak[0])]


def _information(model: TargetModel, pyramid: Pyramid, scale: float, mapper: Mapper) -> Array:
    """For each cell of the frame at about that size."""
    sides = np.array([pyramid.camera.width, pyramid.camera.height]) * scale
    across, down = counts = np.ceil(sides / _PIECE_PX).astype(int)
    width, height = (np.maximum(np.rint(sides / counts / _STRIDE_PX), 1).astype(int) * _STRIDE_PX * counts).tolist()
    grey = cv2.resize(pyramid.at(1.4 * scale).image.astype(np.float32), (width, height), interpolation=cv2.INTER_AREA)
    if pyramid.mask:
        grey[pyramid.mask.clearance(width, height) == 0] = OFF_IMAGE
    pieces = [piece for strip in np.vsplit(grey, down) for piece in np.hsplit(strip, across)]
    maps = list(mapper(partial(_information_in, model), pieces))
    information = np.block([maps[row * across : (row + 1) * across] for row in range(down)])
    slopes = cv2.magnitude(cv2.Sobel(grey, -1, 1, 0), cv2.Sobel(grey, -1, 0, 1))
    contrast = cv2.resize(slopes, information.shape[::-1], interpolation=cv2.INTER_AREA)
    return information * np.minimum(contrast / (np.quantile(contrast, 1 - _STRONG_SHARE) + 1), 1)


def _information_in(model: TargetModel, grey: Array) -> Array:
    middles = np.s_[CROP_PX // GRID // 2 :: CROP_PX // GRID]
    return information_of(model.derived(runtime_of).probabilities(stretched(grey))) * (grey[middles, middles] >= 0)


def _peaks(pyramid: Pyramid, information: Array, scale: float, bounds: Bounds) -> list[tuple[float, Aim]]:
    camera, gathered = pyramid.camera, cv2.GaussianBlur(information, (0, 0), _GATHERED_CELLS)
    cell_px = np.array([camera.width, camera.height]) / gathered.shape[::-1]
    peaks = np.argwhere(gathered == cv2.dilate(gathered, np.ones((2 * _APART_CELLS + 1,) * 2, dtype=np.uint8)))
    heights, pixels = gathered[tuple(peaks.T)], (peaks[:, ::-1] + 0.5) * cell_px - 0.5
    rays = camera.unproject(pixels)
    wanted = (heights > _LEAST_INFORMATION) & np.isfinite(rays).all(axis=1)
    if bounds.region:
        corner, reach = np.array(bounds.region[:2]), _APART_CELLS * cell_px
        wanted &= ((pixels > corner - reach) & (pixels < corner + bounds.region[2:] + reach)).all(axis=1)
    best = np.flatnonzero(wanted)[np.argsort(-heights[wanted], kind="stable")[:_PEAKS]]
    half_slope = CROP_PX / 2 / scale / camera.fx
    return [(float(heights[i]), Aim(rays[i] / np.linalg.norm(rays[i]), half_slope)) for i in best]
