"""Reading an image between its pixels."""

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined


@inlined
def bilinear(image: Array, u: float, v: float) -> float:
    """The grey level at a point that is known to lie short of the last row and column."""
    x, y = np.uint32(u), np.uint32(v)
    right, below = np.uint32(x + 1), np.uint32(y + 1)
    a, b = u - x, v - y
    return (1 - b) * ((1 - a) * image[y, x] + a * image[y, right]) + b * (
        (1 - a) * image[below, x] + a * image[below, right]
    )
