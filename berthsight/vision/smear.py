"""Undoing the streak that a camera draws if it turns during an exposure.

A streak leaves evenly spaced zeros in the frame's spectrum, and so one deep trough in its cepstrum, at the streak's own
length and direction. A Wiener filter then restores the frame. A frame with no such trough is left exactly as it is.
"""

import math

import cv2
import numpy as np
from scipy import fft

from berthsight.fitting.edges.sharpness import PLACES, blur_at
from berthsight.fitting.pyramid import LINEAR_LIGHT, Pyramid
from berthsight.numerics.arrays import Array

# A frame is looked at for a streak if its edges are this many pixels wider along one direction than along another.
ONE_SIDED_PX = 2.0
# The side of the square whose cepstrum is taken, and the shortest and longest streak that is sought in it, in pixels.
_SQUARE_PX, _SHORTEST_PX, _LONGEST_PX = 256, 4, 40
# The trough's least depth, in deviations of the cepstrum. Sharp frames reach 6, and streaked ones 11 to 30.
_CLEAR_TROUGH = 8.0
# The Wiener filter's noise over signal, for each squared cycle a pixel: along the streak, and in any direction.
_NOISE_ALONG, _NOISE_ANY_WAY = 0.25, 0.08
# The grey level past which the darkest part of a frame is ground, and not the black of the sensor.
_BRIGHTEST_SKY = 40
_SAMPLED_EVERY_PX = 8


def without_smear(pyramid: Pyramid, places: Array | None = None) -> Pyramid:
    """`places` are (n, 2) pixels on the target's edges. With none, the frame's strongest edges stand for them."""
    image = pyramid[0].image
    places = _strongest_places(image) if places is None else places
    if min(image.shape) <= 2 * _LONGEST_PX + 2 or (blur_px := blur_at(pyramid, places).one_sided_px) < ONE_SIDED_PX:
        return pyramid
    if not np.isfinite(places).any() or (streak := _streak(image, np.nanmedian(places, axis=0))) is None:
        return pyramid
    restored = Pyramid(_restored(image, *streak), pyramid.camera, streak)
    # A rail beside its own shadow leaves a trough too. Undoing a streak that is not there only blurs the edges.
    return restored if blur_at(restored, places).one_sided_px < blur_px else pyramid


def _strongest_places(image: Array) -> Array:
    sampled = image[::_SAMPLED_EVERY_PX, ::_SAMPLED_EVERY_PX].astype(np.int16)
    steps = abs(np.diff(sampled, axis=0))[:, :-1] + abs(np.diff(sampled, axis=1))[:-1]
    strongest = np.argsort(-steps, axis=None, kind="stable")[: 4 * PLACES : 2]
    return np.column_stack(np.unravel_index(strongest, steps.shape)[::-1]) * float(_SAMPLED_EVERY_PX) + 2


def _streak(image: Array, middle: Array) -> tuple[float, float] | None:
    side = min(_SQUARE_PX, *image.shape)
    left, top = np.clip(middle - side / 2, 0, np.array(image.shape[::-1]) - side).astype(int)
    light = cv2.LUT(image[top : top + side, left : left + side], LINEAR_LIGHT)
    spectrum = abs(fft.rfft2((light - light.mean()) * cv2.createHanningWindow((side, side), cv2.CV_32F)))
    cepstrum = fft.irfft2(np.log(spectrum + np.median(spectrum) + 1e-9), (side, side))
    lags = np.arange(-_LONGEST_PX - 1, _LONGEST_PX + 2)
    lengths = np.hypot(lags, lags[:, None])
    sought = (lengths > _SHORTEST_PX) & (lengths <= _LONGEST_PX)
    depths = -cv2.GaussianBlur(cepstrum[np.ix_(lags, lags)] * (lengths > _SHORTEST_PX - 1.5), (3, 3), 0.6) * sought
    row, column = np.unravel_index(depths.argmax(), depths.shape)
    if not depths[row, column] > _CLEAR_TROUGH * 1.48 * np.median(abs(depths[sought])):
        return None
    near = np.maximum(depths[row - 1 : row + 2, column - 1 : column + 2] - 0.3 * depths[row, column], 0)
    across, down = (near.sum(axis) @ (-1, 0, 1) / near.sum() for axis in (0, 1))
    return float(lags[column] + across), float(lags[row] + down)


def _restored(image: Array, x: float, y: float) -> Array:
    length, light = math.hypot(x, y), cv2.LUT(image, LINEAR_LIGHT)
    # The transform wraps round, so the frame is carried outwards and faded to its mean, which leaves no step to ring.
    (height, width), rim = image.shape, 2 * _LONGEST_PX
    rows, columns = (fft.next_fast_len(each + 2 * rim, real=True) for each in image.shape)
    padded = cv2.copyMakeBorder(light, rim, rows - height - rim, rim, columns - width - rim, cv2.BORDER_REPLICATE)
    padded = (padded - (mean := light.mean())) * _fade(rows, rim, height)[:, None] * _fade(columns, rim, width)
    down, across = fft.fftfreq(rows).astype(np.float32)[:, None], fft.rfftfreq(columns).astype(np.float32)
    cycles = across * x + down * y
    passed, noise = np.sinc(cycles), _NOISE_ALONG * (cycles / length) ** 2 + _NOISE_ANY_WAY * (across**2 + down**2)
    sharp = fft.irfft2(fft.rfft2(padded) * (passed / (passed**2 + noise)), padded.shape)
    sharp = sharp[rim : rim + height, rim : rim + width] + mean
    # A pixel lit every place along its streak. So it is no brighter than the darkest of those allows, and sky is sky.
    reach = math.ceil(length / 2)
    one, other = ((round(reach + sign * 0.4 * x), round(reach + sign * 0.4 * y)) for sign in (1, -1))
    line = cv2.line(np.zeros((2 * reach + 1,) * 2, np.uint8), one, other, 1)
    sky = min(np.percentile(light[::_SAMPLED_EVERY_PX, ::_SAMPLED_EVERY_PX], 1), LINEAR_LIGHT[_BRIGHTEST_SKY])
    most = sky + length * np.maximum(cv2.erode(light, line) - sky, 0)
    return cv2.convertScaleAbs(cv2.pow(np.clip(sharp, sky, most).astype(np.float32), 1 / 2.2), alpha=255)


def _fade(length: int, first: int, kept: int) -> Array:
    return np.interp(np.arange(length), (0, first, first + kept, length), (0, 1, 1, 0)).astype(np.float32)
