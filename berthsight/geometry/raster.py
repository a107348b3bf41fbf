"""A z-buffer rasteriser for ideal pinhole cameras."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from berthsight.geometry.arrays import Array, inlined, kernel
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import transformed

# The near plane, as a share of the mesh's radius, so that no setting depends on the target's size.
NEAR_PLANE_RADII = 1e-3


@dataclass(frozen=True, eq=False)
class Raster:
    """What each pixel centre sees."""

    inverse_depth: Array
    """(height, width) float32, 1/z in 1/metres; 0 where there is no surface."""
    face: Array
    """(height, width) int32 index of the nearest face, or -1."""
    points: Array
    """(n, 3) the mesh's vertices in the camera frame."""

    @property
    def mask(self) -> Array:
        return self.face >= 0


def rasterise(mesh: Mesh, camera: Camera, camera_from_body: Pose) -> Raster:
    """Draw both sides of every face, clipped at the near plane. The camera's lens distortion is not applied."""
    inverse_depth = np.zeros((camera.height, camera.width), dtype=np.float32)
    face = np.full((camera.height, camera.width), -1, dtype=np.int32)
    near = NEAR_PLANE_RADII * mesh.radius
    rotation, translation = np.ascontiguousarray(camera_from_body.rotation), camera_from_body.translation
    points, screen, cells = _place(mesh.vertices, rotation, translation, camera.packed, near, *face.shape)
    _draw_faces(mesh.faces, points, screen, cells, camera.packed, near, inverse_depth, face)
    return Raster(inverse_depth, face, points)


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
        x, y, z = transformed(rotation, translation, vertices[i, 0], vertices[i, 1], vertices[i, 2])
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
    # Written so that a NaN lands on 0.
    u, v = u if u > 0 else 0.0, v if v > 0 else 0.0
    cells[i, 0], cells[i, 1] = np.ceil(u if u < width else width), np.ceil(v if v < height else height)


@inlined
def _draw_faces(
    faces: Array, points: Array, screen: Array, cells: Array, lens: Array, near: float, depth: Array, face_map: Array
) -> None:
    spare = len(points)
    for face in range(len(faces)):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        if (cells[a, 0] | cells[b, 0] | cells[c, 0]) >= 0:
            _draw(a, b, c, face, screen, cells, depth, face_map)
            continue
        corner = spare
        for side in range(3):
            p, q = faces[face, side], faces[face, (side + 1) % 3]
            if cells[p, 0] >= 0:
                _put(screen, cells, corner, points[p, 0], points[p, 1], points[p, 2], lens, *depth.shape)
                corner += 1
            if (cells[p, 0] >= 0) != (cells[q, 0] >= 0):
                share = (near - points[p, 2]) / (points[q, 2] - points[p, 2])
                x = points[p, 0] + share * (points[q, 0] - points[p, 0])
                y = points[p, 1] + share * (points[q, 1] - points[p, 1])
                _put(screen, cells, corner, x, y, near, lens, *depth.shape)
                corner += 1
        for last in range(spare + 2, corner):
            _draw(np.uint32(spare), np.uint32(last - 1), np.uint32(last), face, screen, cells, depth, face_map)


@inlined
def _draw(a: Any, b: Any, c: Any, face: int, screen: Array, cells: Array, depth: Array, face_map: Array) -> None:
    """One triangle. A pixel centre on its left or top side is its own, so neighbours leave no gap."""
    left, right = min(cells[a, 0], cells[b, 0], cells[c, 0]), max(cells[a, 0], cells[b, 0], cells[c, 0])
    top, bottom = min(cells[a, 1], cells[b, 1], cells[c, 1]), max(cells[a, 1], cells[b, 1], cells[c, 1])
    if (left == right) | (top == bottom):
        return
    a, b = (b, a) if screen[b, 1] < screen[a, 1] else (a, b)
    b, c = (c, b) if screen[c, 1] < screen[b, 1] else (b, c)
    a, b = (b, a) if screen[b, 1] < screen[a, 1] else (a, b)
    x0, y0, x1, y1 = screen[a, 0], screen[a, 1], screen[b, 0], screen[b, 1]
    bx, by, bw = x1 - x0, y1 - y0, screen[b, 2] - screen[a, 2]
    cx, cy, cw = screen[c, 0] - x0, screen[c, 1] - y0, screen[c, 2] - screen[a, 2]
    long, upper, lower = cx / cy, bx / by, (cx - bx) / (cy - by)
    scale = 1 / (bx * cy - cx * by)
    across, down = (bw * cy - cw * by) * scale, (cw * bx - bw * cx) * scale
    for row in range(top, bottom):
        one = x0 + long * (row - y0)
        other = x1 + (upper if row < y1 else lower) * (row - y1)
        first, last = one if one < other else other, other if one < other else one
        first, last = np.ceil(first if first > left else left), np.ceil(last if last < right else right)
        if first < last:
            start = screen[a, 2] + down * (row - y0) - across * x0
            line = np.uint32(row)
            for column in range(np.uint32(first), np.uint32(last)):
                w = np.float32(start + across * column)
                nearer = w > depth[line, column]
                face_map[line, column] = face if nearer else face_map[line, column]
                depth[line, column] = w if nearer else depth[line, column]
