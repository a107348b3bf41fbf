"""The compiled walk along mesh edges that keeps the points a camera could see as edges.

A z-buffer says whether a point is hidden, and what lies on either side of it. The point itself comes from the mesh, so
it is exact, and a boom or an edge-on panel that covers no pixel centre is still found.
"""

import math
from typing import Any

import numpy as np

from berthsight.geometry.edge_stretches import DU, DV, DW, END, FIRST, LAST, START, U0, V0, W0
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.lanes import (
    WIDTH,
    Lanes,
    append_set,
    bits,
    counting,
    floats,
    gather,
    load,
    store,
    truncated,
    where,
)
from berthsight.numerics.vectors import rotate, take_row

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
_KIND_WEIGHT = np.array([0.55, 0.7, 0.8, 1.0], dtype=np.float32)
_LEAST_WEIGHT = 0.2
# Samples for each point kept, since some are refused.
_OVERSAMPLING = 1.5
_SHORTEST_PX, _SPECK_PX = 0.25, 3.0

# Rows of a table of samples: its stretch and how far along that, pixel and inverse depth; then what `_classify` finds.
_STRETCH, _ALONG, _U, _V, _W, _NX, _NY, _WEIGHT, _KIND, _SIDE, _ROWS = range(11)
# Columns of a point being collected: its first sample's pixel, normal and kind, and how far across the others reach.
# Then those three samples.
_AT_U, _AT_V, _AT_NX, _AT_NY, _AT_KIND, _LOW, _HIGH, _OWN, _LOWEST, _HIGHEST, _COLUMNS = range(11)


@kernel
def sample_edges(stretches: Array, vertices: Array, surface: tuple, view: tuple, spacing: float) -> Array:
    """(n, 8) edge points.

    `surface` is the faces' normals and albedo; `view` is inverse depth, face map, packed camera and rotation.
    """
    height, width = view[0].shape
    steps, most = np.empty(len(stretches), dtype=np.int32), WIDTH
    for i in range(len(stretches)):
        length = math.sqrt(stretches[i, DU] ** 2 + stretches[i, DV] ** 2)
        steps[i] = int(length * (_OVERSAMPLING / spacing)) + 1 if _SHORTEST_PX < length < width + height else 0
        most += steps[i]
    samples = np.empty((_ROWS, most), dtype=np.float32)
    count = _unhidden(stretches, steps, view[0], np.float32(1 + _HIDDEN_PX / view[2][0]), samples)
    listed = np.empty(count + WIDTH, dtype=np.int32)
    listed = listed[: _classify(stretches, samples, count, surface, view, listed)]
    cell = max(spacing, 2 * _MERGE_PX)
    grid = np.full((int(height / cell) + 3, int(width / cell) + 3, 6), -1, dtype=np.int32)
    found, count = np.empty((len(listed), _COLUMNS), dtype=np.float32), NONE_YET
    for sample in listed:
        count = _collect(samples, np.uint32(sample), found, count, grid, np.float32(1 / cell), np.float32(spacing))
    return _finish(found[:count], samples, stretches, vertices)


@inlined
def _unhidden(stretches: Array, steps: Array, inverse_depth: Array, tolerance: Any, samples: Array) -> int:
    """Keep the samples that are no further than one of the four pixels round them, and copies to fill a vector."""
    height, width = inverse_depth.shape
    count = 0
    for i in range(len(stretches)):
        # Nearly all have one vector of samples or less, so this is a branch that is guessed rightly.
        for first in range(0, max(steps[i], 1), WIDTH):
            store(samples, (_STRETCH, count), i)
            store(samples, (_ALONG, count), floats(counting() + first) + 0.5)
            count += min(steps[i] - first, WIDTH)
    kept, places = 0, samples[_KIND].view(np.int32)
    for first in range(0, count, WIDTH):
        real = counting() + first < count
        stretch = truncated(where(real, load(samples, (_STRETCH, first)), 0))
        along, row = load(samples, (_ALONG, first)) / floats(gather(steps, stretch)), stretch * stretches.shape[1]
        u = gather(stretches, row + U0) + along * gather(stretches, row + DU)
        v = gather(stretches, row + V0) + along * gather(stretches, row + DV)
        w = gather(stretches, row + W0) + along * gather(stretches, row + DW)
        real &= (u > 2.9) & (u < width - 3.9) & (v > 2.9) & (v < height - 3.9)
        at = truncated(where(real, v, 0)) * width + truncated(where(real, u, 0))
        above = min(gather(inverse_depth, at), gather(inverse_depth, at + 1))
        furthest = min(above, min(gather(inverse_depth, at + width), gather(inverse_depth, at + width + 1)))
        for place, values in enumerate((along, u, v, w)):
            store(samples, (_ALONG + place, first), values)
        kept = append_set(places, kept, first, real & (furthest <= w * tolerance))
    for row in range(_NX):
        values = samples[row]
        for i in range(kept):
            values[i] = values[np.uint32(places[i])]
        store(values, kept, values[0])
    return kept


@inlined
def _classify(stretches: Array, samples: Array, count: int, surface: tuple, view: tuple, listed: Array) -> int:
    """Give each sample a kind and a weight by what lies on its two sides. List and count those that would show."""
    kept = NONE_YET
    for i in range(0, count, WIDTH):
        row = truncated(load(samples, (_STRETCH, i))) * stretches.shape[1]
        du, dv = gather(stretches, row + DU), gather(stretches, row + DV)
        length = np.sqrt(du * du + dv * dv)
        u, v, w = load(samples, (_U, i)), load(samples, (_V, i)), load(samples, (_W, i))
        nx, ny, short = dv / length, -du / length, length < _SPECK_PX
        kind, side, strength = _probe(u, v, nx, ny, (u, v, w), surface, view)
        weight = strength * gather(_KIND_WEIGHT, kind)
        shows = open_still = (counting() + i < count) & (weight >= _LEAST_WEIGHT)
        # A place further along must agree, and both if the edge is short. Else it is a speck, with no direction.
        for shift in (-1.2, 1.2):
            if bits(open_still):
                there, facing, strength = _probe(u - shift * ny, v + shift * nx, nx, ny, (u, v, w), surface, view)
                agrees = (there == kind) & (facing == side) & (strength > 0.3)
                shows = where(open_still, agrees, shows)
                open_still &= agrees == short
        weight *= 0.6 + 0.4 * min(length / 5, 1)
        sign = where(side < 0, -1.0, 1.0)
        for place, values in enumerate((sign * nx, sign * ny, weight, floats(kind), sign)):
            store(samples, (_NX + place, i), values)
        kept = append_set(listed, kept, i, shows)
    return kept


@inlined
def _probe(u: Lanes, v: Lanes, nx: Lanes, ny: Lanes, sample: tuple, surface: tuple, view: tuple) -> tuple[Lanes, ...]:
    """The kind of edge at a pixel, which side is the further (1, -1 or neither), and how strongly it would show."""
    one, far_one, a = _beside(u + _PROBE_PX * nx, v + _PROBE_PX * ny, sample, surface[0], view)
    other, far_other, b = _beside(u - _PROBE_PX * nx, v - _PROBE_PX * ny, sample, surface[0], view)
    paint, other_paint = gather(surface[1], max(one, 0)), gather(surface[1], max(other, 0))
    contrast = abs(paint - other_paint) / (paint + other_paint + 0.02)
    crease = min(max(3.5 * (1 - abs(a[0] * b[0] + a[1] * b[1] + a[2] * b[2])), 2 * contrast), 1)
    outline, ridge, step = (one < 0) ^ (other < 0), far_one & far_other, far_one ^ far_other
    kind = where(outline, OUTLINE, where(ridge, RIDGE, where(step, STEP, CREASE)))
    side = where(outline, where(one < 0, 1, -1), where(step, where(far_one, 1, -1), 0))
    return kind, side, where(outline | step, 1, where(ridge, where(one < 0, 1.0, 0.5), crease))


@inlined
def _beside(u: Lanes, v: Lanes, sample: tuple, normals: Array, view: tuple) -> tuple[Lanes, Lanes, tuple]:
    """A pixel's face; whether that is sky, or passes well behind the sample instead of sloping up to it; its normal."""
    inverse_depth, face_map, lens, rotation = view
    column, row = truncated(u + 0.5), truncated(v + 0.5)
    at = row * face_map.shape[1] + column
    face, there, w = gather(face_map, at), gather(inverse_depth, at), sample[2]
    at, margin = 3 * max(face, 0), 1 + _BEHIND_PX / lens[0]
    normal = gather(normals, at), gather(normals, at + 1), gather(normals, at + 2)
    x, y, z = rotate(rotation, normal)
    x, y = x * (1 / lens[0]), y * (1 / lens[1])
    to_plane = (x * (floats(column) - lens[2]) + y * (floats(row) - lens[3]) + z) * w
    beyond = to_plane / ((x * (sample[0] - lens[2]) + y * (sample[1] - lens[3]) + z) * there)
    return face, (there == 0) | (there * margin <= w) & ~((beyond > 0) & (beyond < margin)), normal


@inlined
def _collect(samples: Array, new: Any, found: Array, count: int, grid: Array, cells_a_px: Any, spacing: Any) -> int:
    """Add a sample, or merge it into a point that it would blur into. Returns the new count."""
    u, v, nx, ny, kind = samples[_U, new], samples[_V, new], samples[_NX, new], samples[_NY, new], samples[_KIND, new]
    left, top = int(u * cells_a_px + 0.5), int(v * cells_a_px + 0.5)
    slot: Any = -1
    for neighbour in range(4):
        row, column = np.uint64(top + neighbour // 2), np.uint64(left + neighbour % 2)
        for place in range(grid.shape[2]):
            if grid[row, column, place] < 0 or slot >= 0:
                break
            i = np.uint32(grid[row, column, place])
            du, dv, its_nx, its_ny = u - found[i, _AT_U], v - found[i, _AT_V], found[i, _AT_NX], found[i, _AT_NY]
            across, along, parallel = du * its_nx + dv * its_ny, du * its_ny - dv * its_nx, nx * its_nx + ny * its_ny
            if (abs(parallel) < 0.85) | (abs(across) > _MERGE_PX) | (abs(along) > 0.75 * spacing):
                continue
            if kind < found[i, _AT_KIND]:
                return count
            if kind > found[i, _AT_KIND]:
                slot = np.int64(i)
                continue
            if (parallel < 0) & ((kind == OUTLINE) | (kind == STEP)):
                continue
            if (across > found[i, _HIGH] + 0.02) & (abs(parallel) > 0.95):
                found[i, _HIGH], found[i, _HIGHEST] = across, new
            if (across < found[i, _LOW] - 0.02) & (abs(parallel) > 0.95):
                found[i, _LOW], found[i, _LOWEST] = across, new
            return count
    if slot < 0:
        row, column, place = np.uint64(v * cells_a_px + 1), np.uint64(u * cells_a_px + 1), 0
        while place < grid.shape[2] and grid[row, column, place] >= 0:
            place += 1
        if place == grid.shape[2]:
            return count
        grid[row, column, place] = slot = count
        count += 1
    zero, own = np.float32(0), np.float32(new)
    for index, value in enumerate((u, v, nx, ny, kind, zero, zero, own, own, own)):
        found[slot, index] = value
    return count


@kernel
def _finish(found: Array, samples: Array, stretches: Array, vertices: Array) -> Array:
    """Of merged edges, an occluding one shows at the outermost, and a line or a bevel at their middle."""
    result = np.empty((len(found), 8), dtype=np.float32)
    for i in range(len(found)):
        own, kind = int(found[i, _OWN]), found[i, _AT_KIND]
        direction = _in_body(samples, own, stretches, vertices)[1]
        high = _in_body(samples, int(found[i, _HIGHEST]), stretches, vertices)[0]
        low = _in_body(samples, int(found[i, _LOWEST]), stretches, vertices)[0]
        scale = samples[_SIDE, own] / math.sqrt(direction[0] ** 2 + direction[1] ** 2 + direction[2] ** 2)
        outward = 1.0 if kind in (OUTLINE, STEP) else 0.5
        for axis in range(3):
            result[i, axis] = outward * high[axis] + (1 - outward) * low[axis]
            result[i, 3 + axis] = direction[axis] * scale
        breadth = 0.0 if kind in (OUTLINE, RIDGE) else found[i, _HIGH] - found[i, _LOW]
        result[i, WEIGHT], result[i, KIND] = samples[_WEIGHT, own] / (1 + 0.25 * breadth), kind
    return result


@inlined
def _in_body(samples: Array, sample: int, stretches: Array, vertices: Array) -> tuple[tuple, tuple]:
    """A sample's position, and its edge from start to end."""
    row = stretches[int(samples[_STRETCH, sample])]
    start, end = take_row(vertices, int(row[START])), take_row(vertices, int(row[END]))
    share = row[FIRST] + (row[LAST] - row[FIRST]) * samples[_ALONG, sample] * (row[W0] + row[DW]) / samples[_W, sample]
    x, y, z = end[0] - start[0], end[1] - start[1], end[2] - start[2]
    return (start[0] + share * x, start[1] + share * y, start[2] + share * z), (x, y, z)
