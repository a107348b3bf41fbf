"""Choosing which of a wide image's levels become black and white."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from berthsight.numerics.arrays import Array

# The depths that sensors have. Files keep them in 16 bits and seldom say which.
_SENSOR_BITS = (8, 10, 12, 14, 16)
# Floats up to this are shares of full scale, with room for a filter's overshoot; larger ones are counts.
_BRIGHTEST_SHARE = 2.0
# So many pixels may lie beyond the band at each end. A percentile would lose a distant target, which has a few hundred.
_STRAY_PX = 64
# A band of under this many deviations of the noise is a blank frame's.
_BLANK_DEVIATIONS = 4.0
# The most grey levels that one deviation of the noise, or one count, is stretched to.
_MOST_GAIN = 4.0
# Shares of the limits' span that a band must fill for them to be chosen, and to be kept. Vision copes with a quarter.
_FILL_TO_CHOOSE, _FILL_TO_KEEP = 1 / 3, 1 / 5
# Shares of the span by which the band's foot may lie under black and over it, and its top over white.
_UNDER_BLACK, _OVER_BLACK, _OVER_WHITE = 1 / 32, 1 / 4, 1 / 8
# Room left under and over a band that limits are fitted to, as shares of it.
_FOOTROOM, _HEADROOM = 1 / 64, 1 / 8


class Limits(NamedTuple):
    """The levels from `black` to `black + span` are divided evenly among the 256 greys."""

    black: float
    span: float

    @staticmethod
    def of_depth(brightest: float, floats: bool) -> Limits:
        """From zero to the full scale of the least sensor depth that holds a level."""
        if floats and brightest <= _BRIGHTEST_SHARE:
            return Limits(-0.5 / 255, 256 / 255)
        bits = next((depth for depth in _SENSOR_BITS if brightest < 2**depth), int(brightest).bit_length())
        return Limits(0.0, 2.0**bits)

    def applied(self, image: Array) -> Array:
        # At a sensor's depth this drops the low bits, which undoes both a shift and a stretch to full scale.
        levels = _as_floats(image) - self.black
        levels *= 256 / self.span
        return np.clip(levels, 0, 255, out=levels).astype(np.uint8, order="C")


class _Band(NamedTuple):
    """The levels that the scene takes up."""

    foot: float
    top: float
    least_span: float
    """Of limits that would not magnify its noise too far."""

    def suits(self, limits: Limits, least_fill: float) -> bool:
        foot, top = ((level - limits.black) / limits.span for level in (self.foot, self.top))
        fill = max(top - foot, self.least_span / limits.span)
        return -_UNDER_BLACK <= foot <= _OVER_BLACK and top <= 1 + _OVER_WHITE and fill >= least_fill

    def fitted(self) -> Limits:
        width = self.top - self.foot
        return Limits(self.foot - _FOOTROOM * width, max((1 + _FOOTROOM + _HEADROOM) * width, self.least_span))


@dataclass
class Narrowing:
    """Brings one camera's wide frames to 8 bits, between limits that are kept for as long as they suit its frames."""

    limits: Limits | None = None

    def narrowed(self, image: Array) -> Array:
        """uint8 of the same shape, from (height, width) or (height, width, channels) finite numbers."""
        band = _band_of(image)
        if band is None:
            return self.limits.applied(image) if self.limits else ByBrightest().narrowed(image)
        if self.limits is None or not band.suits(self.limits, _FILL_TO_KEEP):
            depth = Limits.of_depth(band.top, image.dtype.kind == "f")
            self.limits = depth if band.suits(depth, _FILL_TO_CHOOSE) else band.fitted()
        return self.limits.applied(image)


class ByBrightest(Narrowing):
    """Each image at the depth of its brightest pixel: right for a mask, and as in a version 1 recording."""

    def narrowed(self, image: Array) -> Array:
        return Limits.of_depth(float(image.max()), image.dtype.kind == "f").applied(image)


def _as_floats(image: Array) -> Array:
    return image.astype(np.result_type(image.dtype, np.float32), copy=False)


def _band_of(image: Array) -> _Band | None:
    """None for a frame that shows nothing but noise."""
    planes = image if image.ndim == 2 else np.concatenate(np.moveaxis(image, 2, 0))
    # Shrunk levels cannot overflow single precision, which is the most that OpenCV's median takes.
    unit = 1.0 if planes.dtype.kind != "f" else max(float(np.abs(planes).max()), 1e-300)
    planes = np.ascontiguousarray(planes if planes.dtype == np.uint16 else (planes / np.float64(unit)).astype("f4"))
    # The median takes out stuck pixels and columns, however many.
    smooth = cv2.medianBlur(planes, 3)[::2, ::2].astype(np.float32)
    noise = 1.6 * float(np.median(np.abs(planes[::8, ::8] - smooth[::4, ::4])))
    foot, top = _ends(smooth.ravel())
    # A saturated patch or a blank border is at one level, and does not count if that is far from all the rest.
    flat = np.zeros(smooth.shape, dtype=bool)
    for level, extreme in ((foot, smooth.min()), (top, smooth.max())):
        if level == extreme and (at_level := smooth == level).mean() < 0.5:
            flat |= at_level
    if flat.any() and (rest := smooth[cv2.dilate(flat.view(np.uint8), np.ones((5, 5), np.uint8)) == 0]).size:
        inner_foot, inner_top = _ends(rest)
        if _BLANK_DEVIATIONS * noise < inner_top - inner_foot < _FILL_TO_KEEP * (top - foot):
            foot, top = inner_foot, inner_top
    if top - foot <= _BLANK_DEVIATIONS * noise:
        return None
    step = max(noise * unit, 0.0 if image.dtype.kind == "f" else 1.0)
    return _Band(foot * unit, top * unit, 256 * step / _MOST_GAIN)


def _ends(levels: Array) -> tuple[float, float]:
    """Of a quarter of an image's pixels."""
    stray = min(_STRAY_PX // 4, len(levels) // 100)
    ordered = np.sort(levels)
    return float(ordered[stray]), float(ordered[-1 - stray])
