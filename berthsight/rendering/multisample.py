"""Rasterising with several samples a pixel, a strip of rows at a time so that the buffers stay in cache.

A face is drawn as the rays inside the three planes through its edges and the camera, which needs no clipping. It shares
no code with `geometry.raster`, so simulated frames cannot hide a fault in the estimator's own picture of the target.
"""

import math
from collections.abc import Iterator

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel

# Sample n of N lies at y = (n + 0.5) / N - 0.5 in its pixel, and at these x. Each has a row and a column to itself, and
# their mean is the pixel's centre, so edges are unbiased.
_SAMPLE_X = {
    1: np.zeros(1),
    4: (np.array([1, 3, 0, 2]) - 1.5) / 4,
    8: (np.array([3, 6, 1, 4, 7, 2, 5, 0]) - 3.5) / 8,
}
_STRIP_SAMPLES = 40_000
# Neighbouring faces overlap by this many pixels, so that rounding leaves no gap between them.
_SEAM_PX = 1e-7
# Faces are drawn nearest first, and one is passed over if it is behind all that its blocks of columns hold.
_BLOCK_PX = 16


def inverse_depths(mesh: Mesh, camera: Camera, camera_from_body: Pose) -> Array:
    """(height, width) float32 1/z at pixel centres; 0 where there is no surface."""
    depths = np.empty((camera.height, camera.width), dtype=np.float32)
    triangles, rows = _triangles(mesh, camera, camera_from_body, 1)
    strip = max(1, _STRIP_SAMPLES // camera.width)
    for top in range(0, camera.height, strip):
        _draw(triangles, rows, top, _SAMPLE_X[1], depths[top : top + strip], np.empty((0, 0), dtype=np.int32))
    return depths


def fragments(mesh: Mesh, camera: Camera, camera_from_body: Pose, samples: int) -> Iterator[tuple[Array, Array]]:
    """For each strip, every face that each pixel sees, in buffers that the next strip overwrites.

    They are (n, 3) int32 row, column and face, and (n, 3) float32 x, y and share: the middle of the samples that the
    face covers, from the pixel's centre, and their share of the pixel.
    """
    sample_x = _SAMPLE_X[samples]
    triangles, rows = _triangles(mesh, camera, camera_from_body, samples)
    strip = max(1, _STRIP_SAMPLES // (samples * camera.width))
    depths = np.empty((strip * samples, camera.width), dtype=np.float32)
    seen = np.empty(depths.shape, dtype=np.int32)
    where, within = np.empty((depths.size, 3), dtype=np.int32), np.empty((depths.size, 3), dtype=np.float32)
    for top in range(0, camera.height, strip):
        lines = min(strip, camera.height - top) * samples
        _draw(triangles, rows, top * samples, sample_x, depths[:lines], seen[:lines])
        if count := _gather(seen[:lines], sample_x, top, where, within):
            yield where[:count], within[:count]


def _triangles(mesh: Mesh, camera: Camera, camera_from_body: Pose, samples: int) -> tuple[Array, Array]:
    points = camera_from_body.apply(mesh.vertices)
    triangles, rows, furthest = _set_up(points, mesh.faces, camera.packed, camera.height, camera.width, samples)
    # Sixteen bits let NumPy sort by radix, in linear time.
    rank = (furthest - furthest.min(initial=np.inf)) * (30_000 / mesh.radius)
    return triangles, rows.take(np.argsort(rank.astype(np.uint16), kind="stable"), axis=0)


@kernel
def _set_up(points: Array, faces: Array, lens: Array, height: int, width: int, samples: int) -> tuple[Array, ...]:
    """A row for each face in view, in three tables. A line is one row of samples.

    The first has three left bounds, three right bounds and 1/z, all linear, then the greatest 1/z. The second has the
    first and last line, the face, its row in the first table, and the first and last block. The third has its depth.
    """
    fx, cx, fy, cy = lens[0], lens[2], lens[1] * samples, (lens[3] + 0.5) * samples - 0.5
    lines = height * samples
    screen = np.empty((len(points), 5))
    for i in range(len(points)):
        x, y, z = points[i, 0], points[i, 1], points[i, 2]
        screen[i, 0], screen[i, 1], screen[i, 2] = fx * x + cx * z, fy * y + cy * z, z
        screen[i, 3], screen[i, 4] = screen[i, 0] / z, screen[i, 1] / z
    triangles, rows, count = np.empty((len(faces), 16)), np.empty((len(faces), 6), dtype=np.int32), 0
    furthest = np.empty(len(faces))
    for face in range(len(faces)):
        a, b, c = np.uint32(faces[face, 0]), np.uint32(faces[face, 1]), np.uint32(faces[face, 2])
        top, bottom, left, right = 0.0, lines - 1.0, 0.0, width - 1.0
        near, far = min(screen[a, 2], screen[b, 2], screen[c, 2]), max(screen[a, 2], screen[b, 2], screen[c, 2])
        if near > 0:
            left = max(left, min(screen[a, 3], screen[b, 3], screen[c, 3]) - 0.5)
            right = min(right, max(screen[a, 3], screen[b, 3], screen[c, 3]) + 0.5)
            top = max(top, min(screen[a, 4], screen[b, 4], screen[c, 4]) - _SEAM_PX)
            bottom = min(bottom, max(screen[a, 4], screen[b, 4], screen[c, 4]) + _SEAM_PX)
        if not (far > 0 and left <= right and np.ceil(top) <= bottom):
            continue
        # Sides taken from corner a keep their digits however far off the camera is.
        ax, ay, az = screen[a, 0], screen[a, 1], screen[a, 2]
        ux, uy, uz = screen[b, 0] - ax, screen[b, 1] - ay, screen[b, 2] - az
        vx, vy, vz = screen[c, 0] - ax, screen[c, 1] - ay, screen[c, 2] - az
        nx, ny, nz = uy * vz - uz * vy, uz * vx - ux * vz, ux * vy - uy * vx
        volume = nx * ax + ny * ay + nz * az
        if not abs(volume) > 0:
            continue
        triangles[count, 12], triangles[count, 13], triangles[count, 14] = nx / volume, ny / volume, nz / volume
        sign = math.copysign(1.0, volume)
        for side in range(3):
            ux, uy, uz = screen[b, 0] - screen[a, 0], screen[b, 1] - screen[a, 1], screen[b, 2] - screen[a, 2]
            # Inside is where ex * column + ey * line + ez is not negative.
            ex = sign * (screen[a, 1] * uz - screen[a, 2] * uy)
            ey = sign * (screen[a, 2] * ux - screen[a, 0] * uz)
            ez = sign * (screen[a, 0] * uy - screen[a, 1] * ux)
            ez += _SEAM_PX * (abs(ex) + abs(ey))
            per_ex = -1 / math.copysign(max(abs(ex), 1e-12 * abs(ey), 1e-100), ex)
            used, unused = (2 * side, 6 + 2 * side) if per_ex < 0 else (6 + 2 * side, 2 * side)
            triangles[count, used], triangles[count, used + 1] = ey * per_ex, ez * per_ex
            triangles[count, unused], triangles[count, unused + 1] = 0.0, math.copysign(1e30, -per_ex)
            a, b, c = b, c, a
        rows[count, 0], rows[count, 1], rows[count, 2] = math.ceil(top), math.floor(bottom), face
        rows[count, 3], rows[count, 4], rows[count, 5] = count, int(left) // _BLOCK_PX, int(right) // _BLOCK_PX
        triangles[count, 15], furthest[count] = (1 / near if near > 0 else np.inf), far
        count += 1
    return triangles[:count], rows[:count], furthest[:count]


@kernel
def _draw(triangles: Array, rows: Array, first_line: int, sample_x: Array, depths: Array, seen: Array) -> None:
    """Fill the lines from `first_line` on. `seen` may be empty, if only depths are wanted."""
    lines, width = depths.shape
    depths[:] = 0
    seen[:] = -1
    columns, last_sample = np.arange(width).astype(np.float32), len(sample_x) - 1
    blocks, drawn = np.zeros(width // _BLOCK_PX + 1, dtype=np.float32), 0
    for i in range(len(rows)):
        top, bottom = max(rows[i, 0], first_line), min(rows[i, 1], first_line + lines - 1)
        if top > bottom:
            continue
        if drawn > depths.size // 2:
            blocks, drawn = _furthest_by_block(depths), 0
        face, t, block = rows[i, 2], rows[i, 3], rows[i, 4]
        while block <= rows[i, 5] and blocks[block] > triangles[t, 15]:
            block += 1
        if block > rows[i, 5]:
            continue
        l0, l1, l2, l3 = triangles[t, 0], triangles[t, 1], triangles[t, 2], triangles[t, 3]
        l4, l5, r0, r1 = triangles[t, 4], triangles[t, 5], triangles[t, 6], triangles[t, 7]
        r2, r3, r4, r5 = triangles[t, 8], triangles[t, 9], triangles[t, 10], triangles[t, 11]
        for line in range(top, bottom + 1):
            y, shift = float(line), sample_x[np.uint32(line & last_sample)]
            left = np.ceil(max(max(l0 * y + l1, l2 * y + l3, l4 * y + l5) - shift, 0.0))
            right = min(min(r0 * y + r1, r2 * y + r3, r4 * y + r5) - shift, width - 1.0)
            if not left <= right:
                continue
            row, start, count = np.uint64(line - first_line), np.uint64(int(left)), np.uint64(int(right - left) + 1)
            slope, drawn = np.float32(triangles[t, 12]), drawn + int(right - left) + 1
            at_start = np.float32(triangles[t, 12] * (left + shift) + triangles[t, 13] * y + triangles[t, 14])
            if len(seen):
                for step in range(count):
                    w, old = at_start + slope * columns[step], depths[row, start + step]
                    seen[row, start + step] = face if w > old else seen[row, start + step]
                    depths[row, start + step] = w if w > old else old
            else:
                for step in range(count):
                    w, old = at_start + slope * columns[step], depths[row, start + step]
                    depths[row, start + step] = w if w > old else old


@kernel
def _furthest_by_block(depths: Array) -> Array:
    # Floats that are not negative order as their bits do, and a minimum of integers vectorises.
    bits = depths.view(np.int32)
    columns = bits[0].copy()
    for line in range(len(bits)):
        for column in range(len(columns)):
            columns[column] = min(columns[column], bits[line, column])
    blocks = np.full(len(columns) // _BLOCK_PX + 1, 2**31 - 1, dtype=np.int32)
    for column in range(len(columns)):
        blocks[column // _BLOCK_PX] = min(blocks[column // _BLOCK_PX], columns[column])
    return blocks.view(np.float32)


@kernel
def _gather(seen: Array, sample_x: Array, top: int, where: Array, within: Array) -> int:
    samples, width, count = len(sample_x), seen.shape[1], np.uint64(0)
    mixed = np.empty(width, dtype=np.int32)
    for row in range(len(seen) // samples):
        first = np.uint64(row * samples)
        mixed[:] = 0
        for line in range(first, first + np.uint64(samples)):
            for column in range(width):
                mixed[column] |= seen[line, column] ^ seen[first, column]
        for column in range(width):
            done = 0
            for sample in range(samples if mixed[column] else 1):
                face = seen[first + np.uint64(sample), column]
                if face < 0 or done >> sample & 1:
                    continue
                x, y, share = 0.0, 0.0, 1.0
                if mixed[column]:
                    hits = 0
                    for other in range(samples):
                        hit = int(seen[first + np.uint64(other), column] == face)
                        x, y, hits, done = x + hit * sample_x[other], y + hit * other, hits + hit, done | hit << other
                    x, y, share = x / hits, (y / hits + 0.5) / samples - 0.5, hits / samples
                where[count, 0], where[count, 1], where[count, 2] = top + row, column, face
                within[count, 0], within[count, 1], within[count, 2] = x, y, share
                count += np.uint64(1)
    return int(count)
