"""The compiled walk along mesh edges that keeps the points a camera could see as edges.

A z-buffer says whether a point is hidden, and what lies on either side of it. The point itself comes from the mesh, so
it is exact, and a boom or an edge-on panel that covers no pixel centre is still found.
"""

import math
from typing import Any

import numpy as np

from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel

# Columns of an edge point: position (3) and unit direction (3) in the body frame, then these two. Where one side is
# further away, the image direction (dx, dy) has that side along (dy, -dx).
WEIGHT, KIND = 6, 7
CREASE, STEP, RIDGE, OUTLINE = 0, 1, 2, 3

# How far to either side the z-buffer is asked what is there. A part narrower than this shows as a line, not two edges.
_PROBE_PX = 1.6
# Depth differences, in pixel widths: within the first a point is not hidden; past the second a surface is behind it.
_HIDDEN_PX, _BEHIND_PX = 1.5, 3.0
# Parallel edges nearer than this blur into one.
_MERGE_PX = 1.8
# How likely each kind is to show in an image, from CREASE to OUTLINE.
_KIND_WEIGHT = (0.55, 0.7, 0.8, 1.0)
_LEAST_WEIGHT = 0.2
# Samples for each point kept, since some are refused.
_OVERSAMPLING = 1.5
_MOST_POINTS = 60_000

# Columns of a point being collected, after the eight above: pixel, image normal, and the extent of what merged into it.
_U, _V, _NX, _NY, _LOW, _HIGH, _LOW_POINT, _HIGH_POINT, _COLUMNS = 8, 9, 10, 11, 12, 13, 14, 17, 20


# Columns of a stretch of edge in view: the edge's ends, the part of it, then its start and extent on the screen.
_A, _B, _FIRST, _LAST, _U0, _V0, _W0, _DU, _DV, _DW, _STRETCH = range(11)
# Samples keep this far from the border, so that every probe is in the drawing.
_BORDER_PX = 3.0
_SHORTEST_PX, _SPECK_PX = 0.25, 3.0


@kernel
def stretches_in_view(
    ends: Array, wings: Array, points: Array, screen: Array, lens: Array, near: float, shape: tuple
) -> Array:
    """A row for the part in the frustum of each edge, if it is sharp or is a contour from here.

    `points` and `screen` are a `Raster`'s.
    """
    right, bottom = shape[1] - 1 - _BORDER_PX, shape[0] - 1 - _BORDER_PX
    table, count = np.empty((len(ends), _STRETCH), dtype=np.float32), 0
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
        table[row, _A], table[row, _B], table[row, _FIRST], table[row, _LAST] = a, b, first, last
        table[row, _U0], table[row, _V0], table[row, _W0] = u0, v0, w0
        table[row, _DU], table[row, _DV], table[row, _DW] = u1 - u0, v1 - v0, w1 - w0
        count += 1
    return table[:count]


@kernel
def sample_edges(stretches: Array, surface: tuple, view: tuple, spacing: float) -> Array:
    """(n, 8) edge points.

    `surface` is vertices, faces, normals and albedo; `view` is inverse depth, face map, packed camera, and the camera's
    position in the body frame.
    """
    vertices, inverse_depth, lens = surface[0], view[0], view[2]
    height, width = inverse_depth.shape
    cell = max(spacing, 2 * _MERGE_PX)
    grid = np.full((int(height / cell) + 3, int(width / cell) + 3, 6), -1, dtype=np.int32)
    found = np.empty((min(grid.size, _MOST_POINTS), _COLUMNS), dtype=np.float32)
    sample = np.empty(_COLUMNS, dtype=np.float32)
    lengths, steps = np.empty(len(stretches), dtype=np.float32), np.empty(len(stretches), dtype=np.int32)
    shares = np.empty(len(stretches), dtype=np.float32)
    for i in range(len(stretches)):
        lengths[i] = length = math.sqrt(stretches[i, _DU] ** 2 + stretches[i, _DV] ** 2)
        steps[i] = int(length * (_OVERSAMPLING / spacing)) + 1 if _SHORTEST_PX < length < width + height else 0
        shares[i] = np.float32(1) / np.float32(steps[i])
    count, tolerance = NONE_YET, 1 + _HIDDEN_PX / lens[0]
    for i in range(len(stretches)):
        for step in range(steps[i]):
            along, du, dv = (step + 0.5) * shares[i], stretches[i, _DU], stretches[i, _DV]
            u, v = stretches[i, _U0] + along * du, stretches[i, _V0] + along * dv
            w = stretches[i, _W0] + along * stretches[i, _DW]
            if not (2.9 < u < width - 3.9 and 2.9 < v < height - 3.9) or _furthest(inverse_depth, u, v) > w * tolerance:
                continue
            a, b, first = np.uint32(stretches[i, _A]), np.uint32(stretches[i, _B]), stretches[i, _FIRST]
            share = first + (stretches[i, _LAST] - first) * along * (stretches[i, _W0] + stretches[i, _DW]) / w
            for axis in range(3):
                sample[3 + axis] = vertices[b, axis] - vertices[a, axis]
                sample[axis] = vertices[a, axis] + share * sample[3 + axis]
            sample[_U], sample[_V], sample[_NX], sample[_NY] = u, v, dv / lengths[i], -du / lengths[i]
            if _classify(sample, w, lengths[i], surface, view) and count < len(found):
                count = _collect(sample, found, count, grid, cell, spacing)
    return _finish(found, count)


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


@inlined
def _furthest(inverse_depth: Array, u: float, v: float) -> float:
    """Of the four pixels round a point."""
    x, y, right, below = np.uint32(u), np.uint32(v), np.uint32(u + 1), np.uint32(v + 1)
    return min(inverse_depth[y, x], inverse_depth[y, right], inverse_depth[below, x], inverse_depth[below, right])


@inlined
def _behind(sample: Array, w: float, x: Any, y: Any, surface: tuple, view: tuple) -> bool:
    """Whether a pixel shows sky, or a surface that passes well behind the point instead of sloping up to it."""
    vertices, faces, normals, _ = surface
    inverse_depth, face_map, lens, eye = view
    margin = 1 + _BEHIND_PX / lens[0]
    if not 0 < inverse_depth[y, x] * margin <= w:
        return inverse_depth[y, x] == 0
    face = np.uint32(face_map[y, x])
    corner = np.uint32(faces[face, 0])
    to_plane = to_point = 0.0
    for axis in range(3):
        to_plane += normals[face, axis] * (vertices[corner, axis] - eye[axis])
        to_point += normals[face, axis] * (sample[axis] - eye[axis])
    return not 0 < to_plane / to_point < margin


@inlined
def _classify(sample: Array, w: float, length: float, surface: tuple, view: tuple) -> bool:
    """Set the sample's kind and weight from what lies on its two sides; false if nothing would show there."""
    normals, albedo, face_map = surface[2], surface[3], view[1]
    nx, ny = sample[_NX], sample[_NY]
    kind, weight, side = -1, 0.0, 0
    # A place further along must agree, and both if the edge is short. Else it is a speck, with no direction of its own.
    for shift in (0.0, -1.0, 1.0):
        u, v = sample[_U] - 1.2 * shift * ny + 0.5, sample[_V] + 1.2 * shift * nx + 0.5
        x0, y0 = np.uint32(u + _PROBE_PX * nx), np.uint32(v + _PROBE_PX * ny)
        x1, y1 = np.uint32(u - _PROBE_PX * nx), np.uint32(v - _PROBE_PX * ny)
        one, other = face_map[y0, x0], face_map[y1, x1]
        outline = (one < 0) != (other < 0)
        far_one = outline or _behind(sample, w, x0, y0, surface, view)
        far_other = outline or _behind(sample, w, x1, y1, surface, view)
        if outline:
            here, facing, strength = OUTLINE, 1 if one < 0 else -1, 1.0
        elif far_one and far_other:
            here, facing, strength = RIDGE, 0, 1.0 if one < 0 else 0.5
        elif far_one or far_other:
            here, facing, strength = STEP, 1 if far_one else -1, 1.0
        else:
            cosine = 0.0
            for axis in range(3):
                cosine += normals[one, axis] * normals[other, axis]
            contrast = abs(albedo[one] - albedo[other]) / (albedo[one] + albedo[other] + 0.02)
            here, facing, strength = CREASE, 0, min(1.0, max(3.5 * (1 - abs(cosine)), 2.0 * contrast))
        if shift == 0.0:
            kind, side, weight = here, facing, strength * _KIND_WEIGHT[here]
            if weight < _LEAST_WEIGHT:
                return False
        elif here == kind and facing == side and strength > 0.3:
            if length >= _SPECK_PX:
                break
        elif length < _SPECK_PX or shift > 0:
            return False
    sample[WEIGHT], sample[KIND] = weight * (0.6 + 0.4 * min(1.0, length / 5)), kind
    if side < 0:
        sample[3], sample[4], sample[5], sample[_NX], sample[_NY] = -sample[3], -sample[4], -sample[5], -nx, -ny
    return True


@inlined
def _collect(sample: Array, found: Array, count: int, grid: Array, cell: float, spacing: float) -> int:
    """Add a sample, or merge it into a point that it would blur into. Returns the new count."""
    left, top = int(sample[_U] / cell + 0.5), int(sample[_V] / cell + 0.5)
    slot = -1
    for neighbour in range(4):
        row, column = top + neighbour // 2, left + neighbour % 2
        for place in range(grid.shape[2]):
            i = grid[row, column, place]
            if i < 0 or slot >= 0:
                break
            du, dv = sample[_U] - found[i, _U], sample[_V] - found[i, _V]
            across, along = du * found[i, _NX] + dv * found[i, _NY], du * found[i, _NY] - dv * found[i, _NX]
            parallel = sample[_NX] * found[i, _NX] + sample[_NY] * found[i, _NY]
            if abs(parallel) < 0.85 or abs(across) > _MERGE_PX or abs(along) > 0.75 * spacing:
                continue
            if sample[KIND] < found[i, KIND]:
                return count
            if sample[KIND] > found[i, KIND]:
                slot = i
                continue
            if parallel < 0 and (sample[KIND] == OUTLINE or sample[KIND] == STEP):
                continue
            if across > found[i, _HIGH] + 0.02 and abs(parallel) > 0.95:
                found[i, _HIGH] = across
                for axis in range(3):
                    found[i, _HIGH_POINT + axis] = sample[axis]
            if across < found[i, _LOW] - 0.02 and abs(parallel) > 0.95:
                found[i, _LOW] = across
                for axis in range(3):
                    found[i, _LOW_POINT + axis] = sample[axis]
            return count
    if slot < 0:
        row, column = int(sample[_V] / cell) + 1, int(sample[_U] / cell) + 1
        place = 0
        while place < grid.shape[2] and grid[row, column, place] >= 0:
            place += 1
        if place == grid.shape[2]:
            return count
        grid[row, column, place] = slot = count
        count += 1
    for index in range(_LOW):
        found[slot, index] = sample[index]
    found[slot, _LOW] = found[slot, _HIGH] = 0.0
    for axis in range(3):
        found[slot, _LOW_POINT + axis] = found[slot, _HIGH_POINT + axis] = sample[axis]
    return count


@kernel
def _finish(found: Array, count: int) -> Array:
    """Of merged edges, an occluding one shows at the outermost, and a line or a bevel at their middle."""
    result = np.empty((count, 8), dtype=np.float32)
    for i in range(count):
        length = math.sqrt(found[i, 3] ** 2 + found[i, 4] ** 2 + found[i, 5] ** 2)
        kind = found[i, KIND]
        outward = 1.0 if kind in (OUTLINE, STEP) else 0.5
        for axis in range(3):
            result[i, axis] = outward * found[i, _HIGH_POINT + axis] + (1 - outward) * found[i, _LOW_POINT + axis]
            result[i, 3 + axis] = found[i, 3 + axis] / length
        breadth = 0.0 if kind in (OUTLINE, RIDGE) else found[i, _HIGH] - found[i, _LOW]
        result[i, WEIGHT], result[i, KIND] = found[i, WEIGHT] / (1 + 0.25 * breadth), kind
    return result
