"""A z-buffer rasteriser for ideal pinhole cameras.

Most faces cover a few pixels or none, so the time goes on guessing branches. Each step therefore makes a list for the
next without any: the faces that may cover a pixel, then their rows that do.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.lanes import WIDTH, Lanes, append_set, counting, floats, load, store, truncated, where
from berthsight.numerics.simd import LABEL_BITS, SPAN_LANES, draw_block, draw_dot
from berthsight.numerics.vectors import take_row, transform

# The near plane, as a share of the mesh's radius, so that no setting depends on the target's size.
NEAR_PLANE_RADII = 1e-3
# Triangles are set up this many at a time, and their spans are drawn once there are as many as the second figure.
_BATCH, _SPANS = 64, 512
# Rows of a table of triangles: first the corners' u and v, then what `_set_up` makes of them.
_X0, _Y0, _X1, _Y1, _LONG, _UPPER, _LOWER, _TOP, _BOTTOM, _ROWS = range(10)
# A triangle that is narrower than this, in pixels, is seen edge on, and its plane says nothing of its depth.
_SLIVER_PX = 1e-3
# A pixel is one float64: the inverse depth, with this less the face's index in its spare bits. So one maximum keeps the
# nearest face, and of two as near, the first.
_LAST_LABEL = 2**LABEL_BITS - 1


@dataclass(frozen=True, eq=False)
class Raster:
    """What each pixel centre sees."""

    inverse_depth: Array
    """(height, width) float32, 1/z in 1/metres; 0 where there is no surface."""
    face: Array
    """(height, width) int32 index of the nearest face, or -1."""
    points: Array
    """(n, 3) the mesh's vertices in the camera frame."""
    screen: Array
    """(n, 3) their pixel column, row and inverse depth. One that is not past the near plane is moved onto it."""

    @property
    def mask(self) -> Array:
        return self.face >= 0


class _Work(NamedTuple):
    triangles: Array
    """(_ROWS, _BATCH) float32. That is precise enough for which pixels they cover, though not for their depth."""
    planes: Array
    """(_BATCH, 3) their inverse depth at pixel (0, 0), and its slopes across and down."""
    labels: Array
    spans: Array
    """int32, in fours of vectors: first column, row, length and triangle. Many are empty."""
    dots: Array
    runs: Array
    """The places in `spans` of those of one pixel, and of more."""


def rasterise(mesh: Mesh, camera: Camera, camera_from_body: Pose) -> Raster:
    """Draw both sides of every face, clipped at the near plane. The camera's lens distortion is not applied."""
    shape, near = (camera.height, camera.width), NEAR_PLANE_RADII * mesh.radius
    rotation, translation = np.ascontiguousarray(camera_from_body.rotation), camera_from_body.translation
    points, screen, cells = _place(mesh.vertices, rotation, translation, camera.packed, near, *shape)
    inverse_depth, face = _draw(mesh.faces, points, screen, cells, camera.packed, near, *shape)
    return Raster(inverse_depth.reshape(shape), face.reshape(shape), points, screen[: len(points)])


@kernel
def _place(
    vertices: Array, rotation: Array, translation: Array, lens: Array, near: float, height: int, width: int
) -> tuple[Array, Array, Array]:
    """Each vertex in the camera frame, on the screen with its inverse depth, and the first pixel at or past it.

    That pixel's row and column share one number, which is -1 for a vertex that is not past the near plane.
    """
    # Four spare rows hold the corners of a clipped face.
    points, screen = np.empty((len(vertices), 3)), np.empty((len(vertices) + 4, 3))
    cells = np.empty(len(vertices), dtype=np.int64)
    for i in range(len(vertices)):
        x, y, z = transform(rotation, translation, take_row(vertices, i))
        points[i, 0], points[i, 1], points[i, 2] = x, y, z
        u, v = _put(screen, i, x, y, z if z >= near else near, lens)
        cell = np.int64(_first_pixel(np.float32(v), height)) << 32 | np.int64(_first_pixel(np.float32(u), width))
        cells[i] = cell if z >= near else -1
    return points, screen, cells


@inlined
def _put(screen: Array, i: int, x: float, y: float, z: float, lens: Array) -> tuple[float, float]:
    w = 1 / z
    u, v = lens[0] * x * w + lens[2], lens[1] * y * w + lens[3]
    screen[i, 0], screen[i, 1], screen[i, 2] = u, v, w
    return u, v


@inlined
def _first_pixel(at: Any, size: int) -> Any:
    # Written so that a NaN lands on 0.
    at = at if at > 0 else np.float32(0)
    return np.ceil(at if at < np.float32(size) else np.float32(size))


@kernel
def _draw(
    faces: Array, points: Array, screen: Array, cells: Array, lens: Array, near: float, height: int, width: int
) -> tuple[Array, Array]:
    listed, count = np.empty(len(faces), dtype=np.uint32), 0
    for face in range(len(faces)):
        a, b, c = cells[np.uint32(faces[face, 0])], cells[np.uint32(faces[face, 1])], cells[np.uint32(faces[face, 2])]
        apart = a ^ b | a ^ c
        listed[np.uint64(count)] = face
        count += (apart >> 32 != 0) & (apart & 2**32 - 1 != 0)
    room, pixels = _SPANS + height + 2 * WIDTH, np.zeros(height * width + SPAN_LANES)
    tables = (np.zeros((_ROWS, _BATCH), np.float32), np.empty((_BATCH, 3)), np.empty(_BATCH, np.int64))
    work = _Work(*tables, np.empty(4 * room, np.int32), np.empty(room, np.int32), np.empty(room, np.int32))
    _draw_listed(faces, listed[:count], points, screen, cells, lens, near, height, width, work, pixels)
    return _unpack(pixels[:-SPAN_LANES])


@inlined
def _draw_listed(
    faces: Array,
    listed: Array,
    points: Array,
    screen: Array,
    cells: Array,
    lens: Array,
    near: float,
    height: int,
    width: int,
    work: _Work,
    pixels: Array,
) -> None:
    spare, count = len(points), NONE_YET
    for place, face in enumerate(listed):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        if (cells[a] | cells[b] | cells[c]) < 0:
            for last in range(spare + 2, spare + _clip(faces[face], points, screen, lens, near)):
                count = _add(screen, np.uint32(spare), np.uint32(last - 1), np.uint32(last), face, work, count)
        else:
            count = _add(screen, a, b, c, face, work, count)
        if count > _BATCH - 2 or place == len(listed) - 1:
            for first in range(0, count, WIDTH):
                _set_up(work.triangles, first, height)
            _fill(work, count, width, pixels)
            count = NONE_YET


@inlined
def _clip(corners: Array, points: Array, screen: Array, lens: Array, near: float) -> int:
    """Put the part of a face that is past the near plane in the spare rows, and return how many corners it has."""
    corner = len(points)
    for side in range(3):
        p, q = corners[side], corners[(side + 1) % 3]
        if points[p, 2] >= near:
            _put(screen, corner, points[p, 0], points[p, 1], points[p, 2], lens)
            corner += 1
        if (points[p, 2] >= near) != (points[q, 2] >= near):
            share = (near - points[p, 2]) / (points[q, 2] - points[p, 2])
            x = points[p, 0] + share * (points[q, 0] - points[p, 0])
            y = points[p, 1] + share * (points[q, 1] - points[p, 1])
            _put(screen, corner, x, y, near, lens)
            corner += 1
    return corner - len(points)


@inlined
def _add(screen: Array, a: Any, b: Any, c: Any, face: Any, work: _Work, count: int) -> int:
    i, table, planes = np.uint64(count), work.triangles, work.planes
    (ax, ay, aw), (bx, by, bw), (cx, cy, cw) = take_row(screen, a), take_row(screen, b), take_row(screen, c)
    table[0, i], table[1, i], table[2, i], table[3, i], table[4, i], table[5, i] = ax, ay, bx, by, cx, cy
    bx, by, bw, cx, cy, cw = bx - ax, by - ay, bw - aw, cx - ax, cy - ay, cw - aw
    area = bx * cy - cx * by
    scale = 1 / area if area * area > _SLIVER_PX**2 * (bx * bx + by * by + cx * cx + cy * cy) else 0.0
    across, down = (bw * cy - cw * by) * scale, (cw * bx - bw * cx) * scale
    planes[i, 0], planes[i, 1], planes[i, 2] = aw - across * ax - down * ay, across, down
    work.labels[i] = _LAST_LABEL - face
    return count + 1


@inlined
def _upper_first(a: tuple[Lanes, Lanes], b: tuple[Lanes, Lanes]) -> tuple[Any, Any]:
    swap = b[1] < a[1]
    return (where(swap, b[0], a[0]), min(b[1], a[1])), (where(swap, a[0], b[0]), max(a[1], b[1]))


@inlined
def _set_up(table: Array, i: int, height: int) -> None:
    """For eight triangles: their top and middle corners, their sides' slopes, and the rows that they lie on."""
    a, b = _upper_first((load(table, (0, i)), load(table, (1, i))), (load(table, (2, i)), load(table, (3, i))))
    b, c = _upper_first(b, (load(table, (4, i)), load(table, (5, i))))
    a, b = _upper_first(a, b)
    slopes = (c[0] - a[0]) / (c[1] - a[1]), (b[0] - a[0]) / (b[1] - a[1]), (c[0] - b[0]) / (c[1] - b[1])
    rows = np.ceil(min(max(a[1], 0), height)), np.ceil(min(max(c[1], 0), height))
    for row, values in enumerate((*a, *b, *slopes, *rows)):
        store(table, (row, i), values)


@inlined
def _fill(work: _Work, count: int, width: int, pixels: Array) -> None:
    """A pixel centre on a triangle's left or top side is its own.

    Every side is followed from its upper end, so that neighbours round alike and leave no gap.
    """
    table, spans, right = work.triangles, work.spans, floats(width)
    used = dots = runs = NONE_YET
    for i in range(count):
        top, bottom = table[_TOP, i], table[_BOTTOM, i]
        while True:
            y = floats(counting()) + top
            one, below_top = floats(table[_X0, i]), y - table[_Y0, i]
            upper, lower = one + below_top * table[_UPPER, i], (y - table[_Y1, i]) * table[_LOWER, i] + table[_X1, i]
            one, other = one + below_top * table[_LONG, i], where(y < table[_Y1, i], upper, lower)
            first = np.ceil(max(min(one, other), 0))
            length = where(y < bottom, np.ceil(min(max(one, other), right)) - first, 0)
            store(spans, used, truncated(first))
            store(spans, used + WIDTH, truncated(y))
            store(spans, used + 2 * WIDTH, truncated(length))
            store(spans, used + 3 * WIDTH, i)
            dots, runs = append_set(work.dots, dots, used, length == 1), append_set(work.runs, runs, used, length > 1)
            used, top = used + 4 * WIDTH, top + np.float32(WIDTH)
            if not top < bottom:
                break
        if used >= 4 * _SPANS or i == count - 1:
            _draw_spans(work, dots, runs, width, pixels)
            used = dots = runs = NONE_YET


@inlined
def _draw_spans(work: _Work, dots: int, runs: int, width: int, pixels: Array) -> None:
    for place in range(dots):
        at, _, w, _, label = _span(work, work.dots[place], width)
        draw_dot(pixels, at, w, label)  # type: ignore[call-arg]
    for place in range(runs):
        at, rest, w, across, label = _span(work, work.runs[place], width)
        while rest > 0:
            draw_block(pixels, at, rest, w, across, label)  # type: ignore[call-arg]
            at, rest, w = at + SPAN_LANES, rest - SPAN_LANES, w + SPAN_LANES * across


@inlined
def _span(work: _Work, place: Any, width: int) -> tuple[int, float, float, float, int]:
    """Its first pixel, its length, its inverse depth there and the slope of that, and its label."""
    spans, planes = work.spans, work.planes
    x, y, i = spans[np.uint32(place)], spans[np.uint32(place + WIDTH)], np.uint32(spans[np.uint32(place + 3 * WIDTH)])
    w = planes[i, 0] + planes[i, 1] * x + planes[i, 2] * y
    return y * width + x, np.float64(spans[np.uint32(place + 2 * WIDTH)]), w, planes[i, 1], work.labels[i]


@kernel
def _unpack(pixels: Array) -> tuple[Array, Array]:
    inverse_depth, face = np.empty(len(pixels), dtype=np.float32), np.empty(len(pixels), dtype=np.int32)
    bits = pixels.view(np.int64)
    for i in range(len(pixels)):
        inverse_depth[i] = pixels[i]
        face[i] = _LAST_LABEL - (bits[i] & _LAST_LABEL) if bits[i] else -1
    return inverse_depth, face
