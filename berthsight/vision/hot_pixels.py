"""Mending the pixels that radiation has left bright.

Each is a strong edge in every direction, and thousands of them hide a target's dim edges. A scene has a few spots as
small, such as glints, so a frame is mended only if they are all over it, and is otherwise left exactly as it is.
Only a search needs this: a track looks near its own edges, along lines that few hot pixels fall on.
"""

import cv2
import numpy as np

from berthsight.fitting.pyramid import read_only
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel

# Rows searched for spots, and the share of their pixels that must be in one for the frame to be mended.
_SAMPLED_ROWS, _MANY_SHARE = 64, 5e-4
# Grey levels by which a spot stands out from what is round it.
_MARGIN = 24
# Charge spills into neighbours, and demosaicing spreads one pixel over nine.
_LARGEST_SPOT_PX = 9


def without_hot_pixels(image: Array) -> Array:
    """Takes and gives a frame as `read_only` makes it."""
    if _spot_share(image) < _MANY_SHARE:
        return image
    # A median takes out booms and wires too, but those stand out from it as long pieces.
    medians = cv2.medianBlur(image, 5)
    _, pieces, measures, _ = cv2.connectedComponentsWithStats((cv2.subtract(image, medians) > _MARGIN).view(np.uint8))
    is_spot = measures[:, cv2.CC_STAT_AREA] <= _LARGEST_SPOT_PX
    is_spot[0] = False
    return read_only(np.where(is_spot[np.asarray(pieces, dtype=np.int32)], medians, image))


@inlined
def _ring(image: Array, y: int, x: int) -> tuple[int, int]:
    """The range of the square ring two pixels out, but for one at each end, which may be of another spot."""
    lowest = low = 255
    highest = high = 0
    for row in range(y - 2, y + 3):
        for column in range(x - 2, x + 3, 1 if abs(row - y) == 2 else 4):
            grey = np.int64(image[row, column]).item()
            lowest, low = min(lowest, grey), min(low, max(lowest, grey))
            highest, high = max(highest, grey), max(high, min(highest, grey))
    return low, high


@kernel
def _spot_share(image: Array) -> float:
    """Of spots on a calm ground, which texture does not give."""
    height, width = image.shape
    spots = looked_at = 0
    for y in range(2, height - 2, max(1, height // _SAMPLED_ROWS)):
        row, looked_at = image[y], looked_at + width
        for x in range(width - 4):
            grey = np.int64(row[x + 2])
            if grey - max(row[x], row[x + 4]) > _MARGIN:
                low, high = _ring(image, y, x + 2)
                if grey - high > _MARGIN + 2 * (high - low):
                    spots += 1
    return spots / max(looked_at, 1)
