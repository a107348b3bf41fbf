"""What is wrong with a frame as a picture, which needs no pose to be seen."""

import math
from collections.abc import Iterator

import cv2
import numpy as np

from berthsight.evaluation.explanation.remedy import Remedy
from berthsight.fitting.edges.sharpness import PLACES, blur_at
from berthsight.fitting.pyramid import Pyramid
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import SMALLEST_TARGET_PX

# Frames begin to fail with fewer grey levels than this, or with noise of this many and over this share of their range.
_FEW_LEVELS, _NOISY_LEVELS, _NOISY_SHARE = 32, 6.0, 0.04
# The sky is at this percentile of the frame.
_SKY_PERCENT = 10
# A pixel is lit this many grey levels above the sky, and this many deviations of its noise. Smaller pieces are stars.
_LIT_LEVELS, _LIT_DEVIATIONS, _SPECK_PX = 6, 2.0, 30
# A target is burnt out if this share of it is at this level.
_BURNT_SHARE, _WHITE = 0.6, 252
# The sky is not black if this share of the frame is lit.
_GROUND_SHARE = 0.3
# A part of the chaser has this share of the frame, and changes by under so many grey levels from pixel to pixel.
_FIXTURE_SHARE, _PLAIN_LEVELS = 0.02, 3
# A sky at this grey level can be told from something black in front of it.
_SKY_LEVELS = 3
# Frames begin to fail when their edges are this many pixels wider than sharp ones.
_BLURRED_PX = 4.0


def picture_faults(pyramid: Pyramid) -> Iterator[Remedy]:
    """The likeliest first."""
    image = pyramid[0].image
    smooth = cv2.medianBlur(image, 5)
    levels, noise = float(smooth.max() - np.percentile(smooth, _SKY_PERCENT)), _noise(image)
    if levels < _FEW_LEVELS and np.median(smooth) > _WHITE - _FEW_LEVELS:
        yield Remedy("exposure", "The whole frame is washed out. Shorten the exposure, or shade the lens.", levels)
        return
    if levels < _FEW_LEVELS:
        message = (
            f"The frame spans only {levels:.0f} of 256 grey levels. If the target is in view, expose for it or light "
            "it; if the camera gives more than 8 bits, pass those on."
        )
        yield Remedy("exposure", message, levels)
        return
    if noise > max(_NOISY_LEVELS, _NOISY_SHARE * levels):
        message = (
            f"The frame's noise is about {noise:.0f} grey levels. Lower the gain and expose longer, or bin pixels."
        )
        yield Remedy("noise", message, noise)
        return
    if not (lit := lit_pixels(image)).any():
        return
    if (burnt := float((smooth[lit] >= _WHITE).mean())) > _BURNT_SHARE:
        yield Remedy("exposure", f"{burnt:.0%} of what is lit is burnt out. Shorten the exposure, or shade the lens.")
    yield from _blur(pyramid, smooth)
    yield from _blackout(smooth, lit)
    if _touches_border(lit):
        yield from _intrusions(smooth, lit)
    elif (size_px := math.hypot(*cv2.boundingRect(lit.view(np.uint8))[2:])) < 2 * SMALLEST_TARGET_PX:
        message = (
            f"The target is about {size_px:.0f} px long. A pose needs {SMALLEST_TARGET_PX}, and is often unsure below "
            f"{2 * SMALLEST_TARGET_PX}: use a longer lens, or more pixels."
        )
        yield Remedy("size", message, size_px)


def lit_pixels(image: Array) -> Array:
    smooth = cv2.medianBlur(image, 5)
    above = max(_LIT_LEVELS, _LIT_DEVIATIONS * _noise(image))
    return _without_specks(smooth > np.percentile(smooth, _SKY_PERCENT) + above)


def has_ground(lit: Array) -> bool:
    return bool(lit.mean() > _GROUND_SHARE)


def _noise(image: Array) -> float:
    """From the finest diagonal detail, which a scene has little of. Its upper quartile survives clipping at black."""
    grey = image.astype(np.float32)
    return float(np.percentile(abs(np.diff(np.diff(grey, axis=0), axis=1)), 75) / 2 / 1.15)


def _without_specks(lit: Array) -> Array:
    _, labels, stats, _ = cv2.connectedComponentsWithStats(lit.view(np.uint8))
    return lit & (stats[:, cv2.CC_STAT_AREA] >= _SPECK_PX).take(labels.astype(int))


def _border(pixels: Array) -> Array:
    return np.concatenate((pixels[0], pixels[-1], pixels[:, 0], pixels[:, -1]))


def _touches_border(lit: Array) -> bool:
    return bool(_border(lit).any())


def _intrusions(smooth: Array, lit: Array) -> Iterator[Remedy]:
    """Something comes in from the border: a part of the chaser, the target itself, or the ground, which is no fault."""
    plain = lit & (cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, np.ones((2, 2))) <= _PLAIN_LEVELS)
    _, labels, stats, _ = cv2.connectedComponentsWithStats(plain.view(np.uint8), connectivity=4)
    large = [i for i in np.unique(_border(labels)) if i and stats[i, cv2.CC_STAT_AREA] > _FIXTURE_SHARE * lit.size]
    fixture = np.isin(labels, large).view(np.uint8)
    rest = _without_specks(lit & (cv2.dilate(fixture, np.ones((15, 15), np.uint8)) == 0))
    if large and rest.any() and not _touches_border(rest):
        left, top, width, height = cv2.boundingRect(fixture)
        message = (
            f"Something plain comes in from the border, within pixels {left},{top} to {left + width},{top + height}. "
            "If it is a part of the chaser, black it out with --mask."
        )
        yield Remedy("mask", message)
    message = (
        "The target may run out of the frame. A search needs most of it in view: point at it, use a wider lens, or "
        "give --prior, as a track does."
    )
    if not has_ground(lit):
        yield Remedy("field_of_view", message)


def _blackout(smooth: Array, lit: Array) -> Iterator[Remedy]:
    """A baffle or a strut that is darker than the sky comes in from the border, and meets the target."""
    black, sky = smooth == 0, ~lit & (smooth >= _SKY_LEVELS)
    meets = (cv2.dilate(black.view(np.uint8), np.ones((5, 5), np.uint8)) > 0) & lit
    seen = min(black.mean(), sky.mean()) > _FIXTURE_SHARE and _touches_border(black) and not has_ground(lit)
    if seen and meets.sum() > _SPECK_PX:
        yield Remedy("mask", "Something darker than the sky hides a part of the target. Black it out with --mask.")


def _blur(pyramid: Pyramid, smooth: Array) -> Iterator[Remedy]:
    steps = cv2.morphologyEx(smooth, cv2.MORPH_GRADIENT, np.ones((5, 5)))
    strong = np.argwhere(steps > steps.max() / 2)[:, ::-1].astype(float)
    blur = blur_at(pyramid, np.ascontiguousarray(strong[:: 1 + len(strong) // (4 * PLACES)]))
    mean = (blur.xx + blur.yy) / 2
    if (worst_px := math.sqrt(mean + blur.one_sided_px**2 / 2)) > _BLURRED_PX:
        streaked = blur.one_sided_px**2 > mean
        cure = "one way: shorten the exposure, or turn more slowly" if streaked else "every way: focus the lens"
        yield Remedy("blur", f"Edges are about {worst_px:.0f} px too wide, {cure}.", worst_px)
