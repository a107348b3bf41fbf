"""A frame as an ideal camera in the same place would have seen it."""

import numpy as np

from berthsight.fitting.pyramid import Level
from berthsight.geometry.camera import Camera, pixel_from_slopes
from berthsight.numerics.arrays import Array
from berthsight.numerics.interpolation import bilinear
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import rotate

OFF_IMAGE = -1.0
_UNTURNED = np.eye(3)


def resample(level: Level, window: Camera, camera_from_window: Array = _UNTURNED) -> Array:
    """Float32 grey levels, or OFF_IMAGE past the frame's border and under its mask."""
    view = (window.packed, camera_from_window, window.height, window.width)
    return _resample(level.image, level.lens, level.clearance, *view)


@kernel
def _resample(
    image: Array, lens: Array, clearance: Array, window: Array, turn: Array, height: int, width: int
) -> Array:
    grey = np.full((height, width), OFF_IMAGE, dtype=np.float32)
    for row in range(height):
        for column in range(width):
            x, y, z = rotate(turn, ((column - window[2]) / window[0], (row - window[3]) / window[1], 1.0))
            u, v = pixel_from_slopes(x / z, y / z, lens)
            inside = z > 0 and 0 <= u < image.shape[1] - 1 and 0 <= v < image.shape[0] - 1
            if inside and (len(clearance) == 0 or clearance[int(v + 0.5), int(u + 0.5)]):
                grey[row, column] = bilinear(image, u, v)
    return grey
