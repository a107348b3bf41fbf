"""A frame as an ideal camera in the same place would have seen it."""

import numpy as np

from berthsight.fitting.pyramid import Level
from berthsight.geometry.camera import Camera, is_ideal, pixel_from_slopes
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import rotate

OFF_IMAGE = -1.0
_UNTURNED = np.eye(3)


def resample(level: Level, window: Camera, camera_from_window: Array = _UNTURNED) -> Array:
    """Float32 grey levels, or OFF_IMAGE past the frame's border and under its mask."""
    view = (window.packed, camera_from_window, camera_from_window is _UNTURNED, window.height, window.width)
    return _resample(level.image, level.lens, level.clearance, *view)


@kernel
def _resample(
    image: Array, lens: Array, clearance: Array, window: Array, turn: Array, unturned: bool, height: int, width: int
) -> Array:
    grey = np.full((height, width), OFF_IMAGE, dtype=np.float32)
    slopes, straight = np.empty(width), unturned and is_ideal(lens)
    for column in range(width):
        slopes[column] = (column - window[2]) / window[0]
    for row in range(height):
        down = (row - window[3]) / window[1]
        for column in range(width):
            if straight:
                x, y = slopes[column], down
                u, v, ahead = lens[0] * x + lens[2], lens[1] * y + lens[3], x * x + y * y <= lens[5]
            else:
                x, y, z = rotate(turn, (slopes[column], down, 1.0))
                (u, v), ahead = pixel_from_slopes(x / z, y / z, lens), z > 0
            inside = ahead and 0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1
            if inside and (len(clearance) == 0 or clearance[int(v + 0.5), int(u + 0.5)]):
                grey[row, column] = bilinear(image, u, v)
    return grey
