"""A z-buffer rasteriser for ideal pinhole cameras."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose

# The near plane, as a share of the mesh's radius, so that no setting depends on the target's size.
NEAR_PLANE_RADII = 1e-3


@dataclass(frozen=True, eq=False)
class Raster:
    """What each pixel centre sees."""

    inverse_depth: Array
    """(height, width) float32, 1/z in 1/metres; 0 where there is no surface."""
    face: Array
    """(height, width) int32 index of the nearest face, or -1."""

    @property
    def mask(self) -> Array:
        return self.face >= 0


def rasterise(mesh: Mesh, camera: Camera, camera_from_body: Pose) -> Raster:
    """Draw both sides of every face, clipped at the near plane. The camera's lens distortion is not applied."""
    inverse_depth = np.zeros((camera.height, camera.width), dtype=np.float32)
    face = np.full((camera.height, camera.width), -1, dtype=np.int32)
    points = camera_from_body.apply(mesh.vertices)
    _draw_faces(points, mesh.faces, camera.packed, NEAR_PLANE_RADII * mesh.radius, inverse_depth, face)
    return Raster(inverse_depth, face)


@kernel
def _draw_faces(points: Array, faces: Array, lens: Array, near: float, inverse_depth: Array, face_map: Array) -> None:
    height, width = face_map.shape
    screen = np.empty((len(points) + 4, 3))
    for i in range(len(points)):
        w = 1 / max(points[i, 2], near)
        screen[i, 0], screen[i, 1] = lens[0] * points[i, 0] * w + lens[2], lens[1] * points[i, 1] * w + lens[3]
        screen[i, 2] = w
    spare = len(points)
    for face in range(len(faces)):
        a, b, c = np.int64(faces[face, 0]), np.int64(faces[face, 1]), np.int64(faces[face, 2])
        triangles = 1
        if min(points[a, 2], points[b, 2], points[c, 2]) < near:
            corners = 0
            for side in range(3):
                p, q = faces[face, side], faces[face, (side + 1) % 3]
                if points[p, 2] >= near:
                    for axis in range(3):
                        screen[spare + corners, axis] = screen[p, axis]
                    corners += 1
                if (points[p, 2] >= near) != (points[q, 2] >= near):
                    share = (near - points[p, 2]) / (points[q, 2] - points[p, 2])
                    for axis in range(2):
                        cut = points[p, axis] + share * (points[q, axis] - points[p, axis])
                        screen[spare + corners, axis] = lens[axis] * cut / near + lens[2 + axis]
                    screen[spare + corners, 2] = 1 / near
                    corners += 1
            a, b, c, triangles = spare, spare + 1, spare + 2, corners - 2
        for triangle in range(triangles):
            if triangle == 1:
                b, c = spare + 2, spare + 3
            x0, y0, x1, y1, x2, y2 = screen[a, 0], screen[a, 1], screen[b, 0], screen[b, 1], screen[c, 0], screen[c, 1]
            top, bottom = np.ceil(max(min(y0, y1, y2), 0.0)), np.floor(min(max(y0, y1, y2), height - 1.0))
            left, right = np.ceil(max(min(x0, x1, x2), 0.0)), np.floor(min(max(x0, x1, x2), width - 1.0))
            area = (x1 - x0) * (y2 - y0) - (x2 - x0) * (y1 - y0)
            if not (top <= bottom and left <= right and 1e-12 < abs(area) < math.inf):
                continue
            # Barycentric weights of corners b and c are linear in the pixel, and so is inverse depth.
            bx, by, cx, cy = (y2 - y0) / area, (x0 - x2) / area, (y0 - y1) / area, (x1 - x0) / area
            wb, wc = screen[b, 2] - screen[a, 2], screen[c, 2] - screen[a, 2]
            slope = wb * bx + wc * cx
            for row in range(int(top), int(bottom) + 1):
                b0, c0 = by * (row - y0) - bx * x0, cy * (row - y0) - cx * x0
                first, last = _clip_span(left, right, b0, bx)
                first, last = _clip_span(first, last, c0, cx)
                first, last = _clip_span(first, last, 1 - b0 - c0, -bx - cx)
                if not first <= last:
                    continue
                start = screen[a, 2] + wb * b0 + wc * c0
                for column in range(math.ceil(first), int(last) + 1):
                    w = start + slope * column
                    if w > inverse_depth[row, column]:
                        inverse_depth[row, column] = w
                        face_map[row, column] = face


@kernel
def _clip_span(first: float, last: float, offset: float, slope: float) -> tuple[float, float]:
    """Narrow a span of columns to those where `offset + slope * column` is not negative, with no gap at seams."""
    offset += 1e-9
    if slope > 0:
        return max(first, -offset / slope), last
    if slope < 0:
        return first, min(last, -offset / slope)
    return first, (last if offset >= 0 else -1.0)
