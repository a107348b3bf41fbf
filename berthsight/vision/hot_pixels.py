"""Mending the pixels that radiation has left bright.

Each is a strong edge in every direction, and thousands of them hide a target's dim edges. A scene has a few spots as
small, such as glints, so a frame is mended only if they are all over it, and is otherwise left exactly as it is.
Only a search needs this: a track looks near its own edges, along lines that few hot pixels fall on.
"""

import cv2
import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel
from berthsight.vision.pyramid import read_only

# Rows searched for spots, and the share of their pixels that must be in one for the frame to be mended.
_SAMPLED_ROWS, _MANY_SHARE = 64, 5e-4
# Grey levels by which a spot stands out, beyond the spread of the ring round it: to be counted, and to be mended.
_COUNTED_MARGIN, _MENDED_MARGIN = 24, 8


def without_hot_pixels(image: Array) -> Array:
    """Takes and gives a frame as `read_only` makes it."""
    if _spot_share(image) < _MANY_SHARE:
        return image
    return read_only(_mended(image, cv2.medianBlur(image, 3)))


@inlined
def _ring(image: Array, y: int, x: int, radius: int) -> tuple[int, int]:
    """The range of the square ring round a pixel, but for one at each end, which may be of another spot."""
    lowest = low = 255
    highest = high = 0
    for row in range(y - radius, y + radius + 1):
        for column in range(x - radius, x + radius + 1, 1 if abs(row - y) == radius else 2 * radius):
            grey = np.int64(image[row, column]).item()
            lowest, low = min(lowest, grey), min(low, max(lowest, grey))
            highest, high = max(highest, grey), max(high, min(highest, grey))
    return low, high


@kernel
def _spot_share(image: Array) -> float:
    height, width = image.shape
    spots = looked_at = 0
    for y in range(2, height - 2, max(1, height // _SAMPLED_ROWS)):
        row, looked_at = image[y], looked_at + width
        for x in range(width - 4):
            grey = np.int64(row[x + 2])
            if grey - max(row[x], row[x + 4]) > _COUNTED_MARGIN:
                low, high = _ring(image, y, x + 2, 2)
                if grey - high > _COUNTED_MARGIN + 2 * (high - low):
                    spots += 1
    return spots / max(looked_at, 1)


@kernel
def _mended(image: Array, medians: Array) -> Array:
    mended, (height, width) = image.copy(), image.shape
    for y in range(height):
        for x in range(width):
            grey = np.int64(image[y, x])
            if abs(grey - np.int64(medians[y, x])) <= _MENDED_MARGIN:
                continue
            if not (1 < y < height - 2 and 1 < x < width - 2):
                mended[y, x] = medians[y, x]
                continue
            low, high = _ring(image, y, x, 1)
            if max(grey - high, low - grey) > _MENDED_MARGIN + high - low:
                mended[y, x] = min(mended[y, x], medians[y, x]) if grey > high else medians[y, x]
            # Charge spills into neighbours, and demosaicing spreads one pixel over nine.
            low, high = _ring(image, y, x, 2)
            if grey - high > _MENDED_MARGIN + high - low:
                for row in range(y - 1, y + 2):
                    for column in range(x - 1, x + 2):
                        if mended[row, column] > high:
                            mended[row, column] = (low + high) // 2
    return mended
