"""Finding what is small and stands out in a frame: stars, a far target, and the tracks of cosmic rays."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from berthsight.geometry.mask import Mask
from berthsight.numerics.arrays import Array

LARGEST_SPOT_PX = 44
"""Whatever a square of this side fits into is background."""
# The background is worked out in cells of this side, and its roughness in cells of this many of those.
_CELL_PX = 4
# A spot stands this many times the roughness above the background, which for white noise is 5.5 standard deviations of
# the smoothed frame, and so many grey levels more.
_CONTRAST, _LEAST_LEVELS = 3.5, 0.5
# Clouds have no such tail as noise has, so against them these are enough.
_TEXTURE_CONTRAST, _TEXTURE_LEVELS = 1.7, 8.0
# Against a background as bright as this, in grey levels, the target may show as a silhouette.
_BRIGHT_GROUND = 60
# A lens spreads at least this share of a point's peak, and so many grey levels, into the four pixels round it. A hot
# pixel spreads nothing.
_SPILL, _SPILL_LEVELS = 0.3, 4.0
# One that stands this many grey levels above the background is taken out before spots are formed.
_HOT_LEVELS = 20.0
_MOST_SPOTS = 400
# A frame with more than this share of its pixels standing out has texture or faults that nothing can be told from.
_MOST_SHARE = 0.2
_SMOOTH, _STEPS = np.array([0.25, 0.5, 0.25], np.float32), np.arange(-1, 2)
_SQUARE, _AROUND = np.ones((LARGEST_SPOT_PX // _CELL_PX,) * 2, np.uint8), np.ones((3, 3), np.uint8)


class Spots(NamedTuple):
    centres_px: Array
    """(n, 2) x and y."""
    moments_px2: Array
    """(n, 3) xx, yy and xy about the centre, with the blur of the lens and of the smoothing."""
    fluxes: Array
    """(n,) grey levels from the background, summed."""
    saturated: Array
    """(n,) bool."""

    def where(self, chosen: Array) -> "Spots":
        return Spots(*(each[chosen] for each in self))


_NONE = Spots(np.zeros((0, 2)), np.zeros((0, 3)), np.zeros(0), np.zeros(0, bool))


def find_spots(image: Array, mask: Mask | None = None, shrink: int = 1) -> Spots:
    """The brightest first, without hot pixels. `shrink` bins the frame first, and changes no unit."""
    height, width = (side // (shrink * _CELL_PX) * _CELL_PX for side in image.shape)
    if min(height, width) < _CELL_PX**2:
        return _NONE
    grey: Array = (mask.filled(image) if mask else image)[: height * shrink, : width * shrink].astype(np.float32)
    if shrink > 1:
        grey = cv2.resize(grey, (width, height), interpolation=cv2.INTER_AREA)
    spots, brightest = _brighter_than_ground(grey, shrink == 1)
    if brightest > _BRIGHT_GROUND:
        spots = Spots(*map(np.concatenate, zip(spots, _brighter_than_ground(255 - grey, True)[0], strict=True)))
    centres, moments, fluxes, saturated = spots
    spots = Spots((centres + 0.5) * shrink - 0.5, moments * shrink**2, fluxes * shrink**2, saturated)
    if mask:
        spots = spots.where(~mask.hides(spots.centres_px))
    return spots.where(np.argsort(-spots.fluxes, kind="stable")[:_MOST_SPOTS])


def _brighter_than_ground(grey: Array, blurred_by_lens: bool) -> tuple[Spots, float]:
    """And the background's greatest grey level."""
    (height, width), smooth = grey.shape, cv2.sepFilter2D(grey, -1, _SMOOTH, _SMOOTH)
    cells = cv2.resize(grey, (width // _CELL_PX, height // _CELL_PX), interpolation=cv2.INTER_AREA)
    opened = cv2.morphologyEx(cells, cv2.MORPH_OPEN, _SQUARE)
    rough = cv2.resize(cells - opened, None, fx=1 / _CELL_PX, fy=1 / _CELL_PX, interpolation=cv2.INTER_AREA)
    rough = cv2.resize(cv2.dilate(cv2.medianBlur(rough, 5), _AROUND), cells.shape[::-1])
    # One cell wider, so that an edge such as the Earth's limb does not stand out from its own dark side.
    ground = cv2.dilate(opened, _AROUND) + rough
    limit = ground + np.minimum(_CONTRAST * rough + _LEAST_LEVELS, _TEXTURE_CONTRAST * rough + _TEXTURE_LEVELS)
    lit = smooth.reshape(-1, _CELL_PX, width) > np.repeat(limit, _CELL_PX, axis=1)[:, None]
    places, brightest = np.flatnonzero(lit), float(opened.max())
    if not 0 < len(places) < _MOST_SHARE * lit.size:
        return _NONE, brightest
    if blurred_by_lens and _mend_hot_pixels(grey, smooth, places, ground):
        y, x = np.divmod(places, width)
        lit.ravel()[places] = smooth[y, x] > limit[y // _CELL_PX, x // _CELL_PX]
        if not len(places := places[lit.ravel()[places]]):
            return _NONE, brightest
    pieces = cv2.connectedComponents(lit.view(np.uint8).reshape(height, width))[1].ravel()[places] - 1
    y, x = np.divmod(places, width)
    weights = smooth.ravel()[places] - ground[y // _CELL_PX, x // _CELL_PX]
    fluxes = np.bincount(pieces, weights)
    cx, cy, xx, yy, xy = (np.bincount(pieces, weights * each) / fluxes for each in (x, y, x * x, y * y, x * y))
    moments = np.column_stack((xx - cx * cx, yy - cy * cy, xy - cx * cy))
    at_edge = (np.minimum(x, width - 1 - x) == 0) | (np.minimum(y, height - 1 - y) == 0)
    kept = (np.bincount(pieces, at_edge) == 0) & (12 * moments[:, :2].max(axis=1) < 2 * LARGEST_SPOT_PX**2)
    column, row = np.rint(cx).astype(int).clip(2, width - 3), np.rint(cy).astype(int).clip(2, height - 3)
    peak = grey[row, column]
    if blurred_by_lens:
        beside, beyond = (
            grey[row - step, column] + grey[row + step, column] + grey[row, column - step] + grey[row, column + step]
            for step in (1, 2)
        )
        spills = beside - beyond > _SPILL * (peak - beyond / 4) + _SPILL_LEVELS
        kept &= spills | (moments[:, 0] + moments[:, 1] > _CELL_PX)
    return Spots(np.column_stack((cx, cy)), moments, fluxes, peak >= 255).where(kept), brightest


def _mend_hot_pixels(grey: Array, smooth: Array, places: Array, ground: Array) -> bool:
    """In place, among those places. Two that lie together, or one beside a star, would pass for a blurred spot."""
    y, x = np.divmod(places, grey.shape[1])
    inside = (np.minimum(y, grey.shape[0] - 1 - y) > 0) & (np.minimum(x, grey.shape[1] - 1 - x) > 0)
    y, x = y[inside], x[inside]
    base = ground[y // _CELL_PX, x // _CELL_PX]
    # The second brightest of the four beside it, since one of them may be hot too.
    beside = np.sort((grey[y - 1, x], grey[y + 1, x], grey[y, x - 1], grey[y, x + 1]), axis=0)[2]
    hot = grey[y, x] - base > np.maximum((beside - base) * (4 / _SPILL), _HOT_LEVELS)
    y, x, excess = y[hot], x[hot], (grey[y, x] - beside)[hot]
    grey[y, x] -= excess
    around = y[:, None, None] + _STEPS[:, None], x[:, None, None] + _STEPS
    np.subtract.at(smooth, around, excess[:, None, None] * np.outer(_SMOOTH, _SMOOTH))
    return len(y) > 0


def flux_round(image: Array, centre_px: Array, radius_px: float) -> float:
    """Grey levels above the background, summed over a square round that place, which may be NaN."""
    if not ((centre_px >= 0) & (centre_px < image.shape[::-1])).all():
        return 0.0
    (x, y), reach = centre_px.astype(int).tolist(), math.ceil(radius_px) + _CELL_PX
    window = image[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
    ground = float(np.median(np.concatenate((window[0], window[-1], window[:, 0], window[:, -1]))))
    return float((window[window > ground + _TEXTURE_LEVELS] - ground).sum())


def merged(spots: Spots) -> tuple[Array, Array]:
    """The centre and the moments of several together. Dim parts count for more than their light, being as solid."""
    weights = np.sqrt(spots.fluxes) / np.sqrt(spots.fluxes).sum()
    centre = weights @ spots.centres_px
    x, y = (spots.centres_px - centre).T
    return centre, weights @ (spots.moments_px2 + np.column_stack((x * x, y * y, x * y)))


def lengths_px(moments_px2: Array, blur_px2: float) -> tuple[Array, Array]:
    """The length and the width of an evenly lit bar that has those moments once it is blurred."""
    xx, yy, xy = moments_px2.T
    mean, apart = (xx + yy) / 2 - blur_px2, np.hypot((xx - yy) / 2, xy)
    return np.sqrt(12 * np.maximum(mean + apart, 0)), np.sqrt(12 * np.maximum(mean - apart, 0))
