"""Search lines: laying one across each of the model's edge points, and what is known of them."""

from typing import NamedTuple

import numpy as np

from berthsight.geometry.camera import is_ideal, pixel_from_slopes, pixel_slope_jacobian
from berthsight.geometry.edge_sampling import KIND, WEIGHT
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.lanes import (
    WIDTH,
    Lanes,
    bits,
    counting,
    floats,
    gather,
    load,
    padded,
    store,
    truncated,
    where,
)
from berthsight.numerics.vectors import rotate, transform

# Edges kept on each line: the nearest strong one is often a shadow or a cloud.
CANDIDATES = 3
# A point with fewer samples than this between it and the mask is left out.
_LEAST_CLEAR_SPAN = 2
_LAID_ROWS = 14


class SearchLines(NamedTuple):
    """What lies along each of n lines. Every field is float32 with the line last, so eight lines are taken at once.

    Past the last line, to the end of its vector, are copies of the first that have no weight.
    """

    laid: Array
    """The next nine fields, as the rows of one table."""
    weight: Array
    kind: Array
    """(n,) this and `weight` are the edge point's."""
    point: Array
    """(n,) the row of its edge point."""
    u: Array
    v: Array
    """(n,) the pixel at its middle."""
    nx: Array
    ny: Array
    """(n,) its direction, which is the edge's unit normal."""
    span: Array
    """(n,) its samples to either side."""
    jacobian: Array
    """(6 + hinges, n) of the offset, for a turn about the pivot, a shift, and each free angle."""
    offset: Array
    """(CANDIDATES, n) pixels along the normal to each edge."""
    strength: Array
    """(CANDIDATES, n) 0 to 1; 0 where there is no edge."""
    bleed: Array
    """(CANDIDATES, n) signed towards the edge's dark side, and growing with its contrast."""
    glare: Array
    """(CANDIDATES, n) the same sign, where its bright side is saturated."""
    clutter: Array
    """(n,) the strength of all its edges, for each pixel of its length."""
    steepest: Array
    """(n,) grey levels a sample."""
    brightness: Array
    """(n,) the grey level at its middle."""


@kernel
def empty_lines(count: int, hinges: int) -> SearchLines:
    """Room for so many lines."""
    # An odd number of vectors, or the rows would all fall in one set of the cache.
    room = (padded(count) + WIDTH) | WIDTH
    laid, edges = np.empty((_LAID_ROWS + hinges, room), np.float32), np.empty((5, CANDIDATES, room), np.float32)
    places = (laid[0], laid[1], laid[2], laid[3], laid[4], laid[5], laid[6], laid[7], laid[8:])
    return SearchLines(laid, *places, edges[0], edges[1], edges[2], edges[3], edges[4, 0], edges[4, 1], edges[4, 2])


@inlined
def lay_lines(
    points: Array,
    rotation: Array,
    translation: Array,
    pivot: Array,
    shape: tuple[int, int],
    lens: Array,
    clearance: Array,
    step: int,
    reach: int,
    lines: SearchLines,
) -> int:
    """Lay a line on each of the (n, 8) edge points that is in an image of this shape, and return how many those are.

    Each line has `reach` samples to either side, `step` pixels apart. The Jacobian is that of the offset with respect
    to a turn about `pivot` and a shift, both in the camera frame.
    A line stops short of hidden pixels, by `Level.clearance`, as it does of the image's border.
    """
    height, width = shape
    count, border = NONE_YET, 4 * step + 1
    for first in range(0, len(points), WIDTH):
        rows = first + counting()
        at = min(rows, len(points) - 1) * points.shape[1]
        x, y, z = transform(rotation, translation, (gather(points, at), gather(points, at + 1), gather(points, at + 2)))
        sx, sy = x / z, y / z
        u, v, ux, uy, vx, vy = _through_lens(sx, sy, lens, lines.laid, count)
        room = min(min(u, width - 1 - u), min(v, height - 1 - v))
        kept = (rows < len(points)) & (z > 0) & (room > border) & (u == u)
        span = min(truncated((where(kept, room, 0) - 1) / step) - 3, reach)
        if len(clearance):
            pixel = truncated(where(kept, v, 0) + 0.5) * width + truncated(where(kept, u, 0) + 0.5)
            span = min(span, truncated(floats(gather(clearance, pixel) - 1) / step))
            kept &= span >= _LEAST_CLEAR_SPAN
        dx, dy, dz = rotate(rotation, (gather(points, at + 3), gather(points, at + 4), gather(points, at + 5)))
        dx, dy = dx - sx * dz, dy - sy * dz
        nx, ny = vx * dx + vy * dy, -ux * dx - uy * dy
        length = np.sqrt(nx * nx + ny * ny)
        kept &= length > 0.05 * ux
        nx, ny = nx / length, ny / length
        jx, jy = (nx * ux + ny * vx) / z, (nx * uy + ny * vy) / z
        jz = -jx * sx - jy * sy
        x, y, z = x - pivot[0], y - pivot[1], z - pivot[2]
        own = (gather(points, at + WEIGHT), gather(points, at + KIND), floats(rows), u, v, nx, ny, floats(span))
        for row, values in enumerate((*own, y * jz - z * jy, z * jx - x * jz, x * jy - y * jx, jx, jy, jz)):
            store(lines.laid, (row, count), values)
        count = _close_up(lines.laid, count, bits(kept))
    for row in range(_LAID_ROWS):
        store(lines.laid, (row, count), lines.laid[row, 0])
    store(lines.weight, count, 0)
    return count


@inlined
def _through_lens(x: Lanes, y: Lanes, lens: Array, spare: Array, at: int) -> tuple[Lanes, ...]:
    """`pixel_from_slopes` and `pixel_slope_jacobian`. It writes over a vector of each of six `spare` rows."""
    if is_ideal(lens):
        u = where(x * x + y * y <= lens[5], lens[0] * x + lens[2], np.nan)
        return u, lens[1] * y + lens[3], floats(lens[0]), floats(0), floats(0), floats(lens[1])
    store(spare, (0, at), x)
    store(spare, (1, at), y)
    for i in range(at, at + WIDTH):
        slopes = np.float64(spare[0, i]), np.float64(spare[1, i])
        spare[0, i], spare[1, i] = pixel_from_slopes(*slopes, lens)
        spare[2, i], spare[3, i], spare[4, i], spare[5, i] = pixel_slope_jacobian(*slopes, lens)
    pixel = load(spare, (0, at)), load(spare, (1, at))
    return (*pixel, load(spare, (2, at)), load(spare, (3, at)), load(spare, (4, at)), load(spare, (5, at)))


@inlined
def _close_up(laid: Array, first: int, kept: int) -> int:
    """Of the vector of lines from `first`, keep those whose bits are set, and return the place after the last."""
    if kept == 2**WIDTH - 1:
        return first + WIDTH
    count = first
    for lane in range(WIDTH):
        if kept >> lane & 1:
            for row in range(_LAID_ROWS):
                laid[row, count] = laid[row, first + lane]
            count += 1
    return count
