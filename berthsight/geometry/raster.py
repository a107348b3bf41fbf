"""A z-buffer rasteriser for ideal pinhole cameras."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.simd import LABEL_BITS, SPAN_LANES, draw_block
from berthsight.numerics.vectors import take_row, transform

# The near plane, as a share of the mesh's radius, so that no setting depends on the target's size.
NEAR_PLANE_RADII = 1e-3
# Triangles are set up this many at a time, in vector registers. A batch is a flat table with a row for each quantity:
# first the corners' u, v and inverse depth, then what `_set_up` makes of them.
_BATCH = 128
_X0, _Y0, _W0, _X1, _Y1, _LONG, _UPPER, _LOWER, _ACROSS, _DOWN, _LEFT, _RIGHT, _TOP, _BOTTOM, _END = range(
    9 * _BATCH, 24 * _BATCH, _BATCH
)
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


def rasterise(mesh: Mesh, camera: Camera, camera_from_body: Pose) -> Raster:
    """Draw both sides of every face, clipped at the near plane. The camera's lens distortion is not applied."""
    shape, near = (camera.height, camera.width), NEAR_PLANE_RADII * mesh.radius
    rotation, translation = np.ascontiguousarray(camera_from_body.rotation), camera_from_body.translation
    points, screen, cells = _place(mesh.vertices, rotation, translation, camera.packed, near, *shape)
    pixels = np.zeros(camera.height * camera.width + SPAN_LANES)
    batch, labels = np.zeros(_END), np.empty(_BATCH, dtype=np.int64)
    _draw_faces(mesh.faces, points, screen, cells, camera.packed, near, *shape, batch, labels, pixels)
    inverse_depth, face = _unpack(pixels[:-SPAN_LANES])
    return Raster(inverse_depth.reshape(shape), face.reshape(shape), points, screen[: len(points)])


@kernel
def _place(
    vertices: Array, rotation: Array, translation: Array, lens: Array, near: float, height: int, width: int
) -> tuple[Array, Array, Array]:
    """Each vertex in the camera frame, on the screen with its inverse depth, and the first pixel at or past it."""
    points = np.empty((len(vertices), 3))
    # Four spare rows hold the corners of a clipped face.
    screen = np.empty((len(vertices) + 4, 3))
    cells = np.empty((len(vertices) + 4, 2), dtype=np.int32)
    for i in range(len(vertices)):
        x, y, z = transform(rotation, translation, take_row(vertices, i))
        points[i, 0], points[i, 1], points[i, 2] = x, y, z
        _put(screen, cells, i, x, y, z if z >= near else near, lens, height, width)
        if not z >= near:
            cells[i, 0] = -1
    return points, screen, cells


@inlined
def _put(
    screen: Array, cells: Array, i: int, x: float, y: float, z: float, lens: Array, height: int, width: int
) -> None:
    w = 1 / z
    u, v = lens[0] * x * w + lens[2], lens[1] * y * w + lens[3]
    screen[i, 0], screen[i, 1], screen[i, 2] = u, v, w
    cells[i, 0], cells[i, 1] = _first_pixel(u, float(width)), _first_pixel(v, float(height))


@inlined
def _draw_faces(
    faces: Array,
    points: Array,
    screen: Array,
    cells: Array,
    lens: Array,
    near: float,
    height: int,
    width: int,
    batch: Array,
    labels: Array,
    pixels: Array,
) -> None:
    spare, count = len(points), NONE_YET
    for face in range(len(faces)):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        if (cells[a, 0] | cells[b, 0] | cells[c, 0]) < 0:
            for last in range(spare + 2, spare + _clip(faces[face], points, screen, cells, lens, near, height, width)):
                _add(screen, spare, last - 1, last, batch, count)
                labels[count], count = _LAST_LABEL - face, count + 1
        elif ((cells[a, 0] != cells[b, 0]) | (cells[a, 0] != cells[c, 0])) & (
            (cells[a, 1] != cells[b, 1]) | (cells[a, 1] != cells[c, 1])
        ):
            _add(screen, a, b, c, batch, count)
            labels[count], count = _LAST_LABEL - face, count + 1
        if count > _BATCH - 2 or face == len(faces) - 1:
            _set_up(batch, height, width)
            _fill(batch, labels, count, width, pixels)
            count = NONE_YET


@inlined
def _clip(
    corners: Array, points: Array, screen: Array, cells: Array, lens: Array, near: float, height: int, width: int
) -> int:
    """Put the part of a face that is past the near plane in the spare rows, and return how many corners it has."""
    corner = len(points)
    for side in range(3):
        p, q = corners[side], corners[(side + 1) % 3]
        if cells[p, 0] >= 0:
            _put(screen, cells, corner, points[p, 0], points[p, 1], points[p, 2], lens, height, width)
            corner += 1
        if (cells[p, 0] >= 0) != (cells[q, 0] >= 0):
            share = (near - points[p, 2]) / (points[q, 2] - points[p, 2])
            x = points[p, 0] + share * (points[q, 0] - points[p, 0])
            y = points[p, 1] + share * (points[q, 1] - points[p, 1])
            _put(screen, cells, corner, x, y, near, lens, height, width)
            corner += 1
    return corner - len(points)


@inlined
def _add(screen: Array, a: Any, b: Any, c: Any, batch: Array, place: int) -> None:
    for column in range(3):
        batch[np.uint64(column * _BATCH + place)] = screen[a, column]
        batch[np.uint64((3 + column) * _BATCH + place)] = screen[b, column]
        batch[np.uint64((6 + column) * _BATCH + place)] = screen[c, column]


@inlined
def _upper_first(a: Any, b: Any) -> tuple[Any, Any]:
    swap = b[1] < a[1]
    upper = b[0] if swap else a[0], b[1] if swap else a[1], b[2] if swap else a[2]
    return upper, (a[0] if swap else b[0], a[1] if swap else b[1], a[2] if swap else b[2])


@inlined
def _first_pixel(at: float, size: float) -> float:
    # Written so that a NaN lands on 0.
    at = at if at > 0 else 0.0
    return np.ceil(at if at < size else size)


@inlined
def _set_up(batch: Array, height: int, width: int) -> None:
    """For each triangle: its top and middle corners, its sides' slopes, its inverse depth's slopes, and its bounds."""
    for i in range(_BATCH):
        a = batch[i], batch[_BATCH + i], batch[2 * _BATCH + i]
        b = batch[3 * _BATCH + i], batch[4 * _BATCH + i], batch[5 * _BATCH + i]
        c = batch[6 * _BATCH + i], batch[7 * _BATCH + i], batch[8 * _BATCH + i]
        a, b = _upper_first(a, b)
        b, c = _upper_first(b, c)
        a, b = _upper_first(a, b)
        bx, by, bw, cx, cy, cw = b[0] - a[0], b[1] - a[1], b[2] - a[2], c[0] - a[0], c[1] - a[1], c[2] - a[2]
        batch[_X0 + i], batch[_Y0 + i], batch[_W0 + i], batch[_X1 + i], batch[_Y1 + i] = a[0], a[1], a[2], b[0], b[1]
        batch[_LONG + i], batch[_UPPER + i], batch[_LOWER + i] = cx / cy, bx / by, (cx - bx) / (cy - by)
        scale = 1 / (bx * cy - cx * by)
        batch[_ACROSS + i], batch[_DOWN + i] = (bw * cy - cw * by) * scale, (cw * bx - bw * cx) * scale
        batch[_LEFT + i] = _first_pixel(min(a[0], b[0], c[0]), float(width))
        batch[_RIGHT + i] = _first_pixel(max(a[0], b[0], c[0]), float(width))
        batch[_TOP + i], batch[_BOTTOM + i] = _first_pixel(a[1], float(height)), _first_pixel(c[1], float(height))


@inlined
def _fill(batch: Array, labels: Array, count: int, width: int, pixels: Array) -> None:
    """A pixel centre on a triangle's left or top side is its own, so neighbours leave no gap."""
    for i in range(count):
        x0, y0, w0, x1, y1 = batch[_X0 + i], batch[_Y0 + i], batch[_W0 + i], batch[_X1 + i], batch[_Y1 + i]
        long, upper, lower = batch[_LONG + i], batch[_UPPER + i], batch[_LOWER + i]
        across, down, left, right = batch[_ACROSS + i], batch[_DOWN + i], batch[_LEFT + i], batch[_RIGHT + i]
        label, y = labels[i], batch[_TOP + i]
        for line in range(int(y) * width, int(batch[_BOTTOM + i]) * width, width):
            one, other = x0 + long * (y - y0), x1 + (upper if y < y1 else lower) * (y - y1)
            first, last = one if one < other else other, other if one < other else one
            first = first if first > left else left
            first, last = np.ceil(first if first < right else right), np.ceil(last if last < right else right)
            at, rest, w = line + int(first), last - first, w0 + down * (y - y0) + across * (first - x0)
            # Most spans are of no pixel or one. Drawing a block regardless is quicker than a branch that asks.
            draw_block(pixels, at, rest, w, across, label)  # type: ignore[call-arg]
            while rest > SPAN_LANES:
                at, rest, w = at + SPAN_LANES, rest - SPAN_LANES, w + SPAN_LANES * across
                draw_block(pixels, at, rest, w, across, label)
            y += 1


@kernel
def _unpack(pixels: Array) -> tuple[Array, Array]:
    inverse_depth, face = np.empty(len(pixels), dtype=np.float32), np.empty(len(pixels), dtype=np.int32)
    bits = pixels.view(np.int64)
    for i in range(len(pixels)):
        inverse_depth[i] = pixels[i]
        face[i] = _LAST_LABEL - (bits[i] & _LAST_LABEL) if bits[i] else -1
    return inverse_depth, face
