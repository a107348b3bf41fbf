"""The parts of a mesh's edges that a camera might see: in its frustum, and sharp or on a contour."""

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel

# Columns of a stretch of edge in view: the edge's ends, the part of it, then its start and extent on the screen.
START, END, FIRST, LAST, U0, V0, W0, DU, DV, DW, _COLUMNS = range(11)
# Stretches keep this far from the border, so that every probe beside one is in the drawing.
_BORDER_PX = 3.0


@kernel
def stretches_in_view(
    ends: Array, wings: Array, points: Array, screen: Array, lens: Array, near: float, shape: tuple
) -> Array:
    """A row for the part in the frustum of each edge, if it is sharp or is a contour from here.

    `points` and `screen` are a `Raster`'s.
    """
    right, bottom = shape[1] - 1 - _BORDER_PX, shape[0] - 1 - _BORDER_PX
    table, count = np.empty((len(ends), _COLUMNS), dtype=np.float32), 0
    for edge in range(len(ends)):
        a, b = np.uint32(ends[edge, 0]), np.uint32(ends[edge, 1])
        ax, ay, az, bx, by, bz = points[a, 0], points[a, 1], points[a, 2], points[b, 0], points[b, 1], points[b, 2]
        if wings[edge, 0] >= 0:
            nx, ny, nz = ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx
            p, q = np.uint32(wings[edge, 0]), np.uint32(wings[edge, 1])
            one = nx * points[p, 0] + ny * points[p, 1] + nz * points[p, 2]
            if one * (nx * points[q, 0] + ny * points[q, 1] + nz * points[q, 2]) < 0:
                continue
        first, last = 0.0, 1.0
        u0, v0, w0, u1, v1, w1 = screen[a, 0], screen[a, 1], screen[a, 2], screen[b, 0], screen[b, 1], screen[b, 2]
        inside = (u0 > _BORDER_PX) & (u1 > _BORDER_PX) & (u0 < right) & (u1 < right) & (az > near) & (bz > near)
        if not inside & (v0 > _BORDER_PX) & (v1 > _BORDER_PX) & (v0 < bottom) & (v1 < bottom):
            # Each bound of the frustum is linear along the edge.
            first, last = _inside(first, last, az - near, bz - near)
            for axis in range(2):
                at_a = lens[axis] * points[a, axis] + lens[2 + axis] * az
                at_b = lens[axis] * points[b, axis] + lens[2 + axis] * bz
                limit = bottom if axis else right
                first, last = _inside(first, last, at_a - _BORDER_PX * az, at_b - _BORDER_PX * bz)
                first, last = _inside(first, last, limit * az - at_a, limit * bz - at_b)
            if not first < last:
                continue
            w0, w1 = 1 / (az + first * (bz - az)), 1 / (az + last * (bz - az))
            u0, v0 = (
                lens[0] * (ax + first * (bx - ax)) * w0 + lens[2],
                lens[1] * (ay + first * (by - ay)) * w0 + lens[3],
            )
            u1, v1 = lens[0] * (ax + last * (bx - ax)) * w1 + lens[2], lens[1] * (ay + last * (by - ay)) * w1 + lens[3]
        row = np.uint64(count)
        table[row, START], table[row, END], table[row, FIRST], table[row, LAST] = a, b, first, last
        table[row, U0], table[row, V0], table[row, W0] = u0, v0, w0
        table[row, DU], table[row, DV], table[row, DW] = u1 - u0, v1 - v0, w1 - w0
        count += 1
    return table[:count]


@inlined
def _inside(first: float, last: float, at_start: float, at_end: float) -> tuple[float, float]:
    """Narrow a stretch of an edge to where a linear function of it is not negative."""
    if at_start < 0 and at_end < 0:
        return 1.0, 0.0
    if at_start < 0:
        return max(first, at_start / (at_start - at_end)), last
    if at_end < 0:
        return first, min(last, at_start / (at_start - at_end))
    return first, last
