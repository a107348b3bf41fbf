"""Finding the sun that best explains how bright the target's surface is, shadows included."""

import math
from typing import Any

import numpy as np

from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel
from berthsight.numerics.lanes import dot
from berthsight.vision.surface import ALBEDO, NORMAL

# The light in shadow, as a share of the sun's: for the search, then in open space and over a bright Earth.
_FILLS = (0.06, 0.015, 0.3)
# The first 42 and 162 nodes are coarser spheres. Each stage looks within this cosine of the best sun so far.
_STAGE_NODES, _STAGE_COSINES = (42, 162, 642), (-2.0, 0.85, 0.97)
# A stated sun is trusted to 25 degrees.
_HINT_COSINE = 0.9
NO_SUN = np.zeros(3)
# Rows of a table of surface points, after their place in a shadow map's cells, their normal and their albedo.
_GREY, _ONE, _PREDICTED, _ROWS = 7, 8, 9, 10
# A place in a shadow map and a depth there share one integer, the depth in this many low bits.
_DEPTH_BITS = 9


def lighting_tables(model: TargetModel) -> tuple[Array, Array, Array, float]:
    """What the kernels here take as `tables`."""
    # A part that turns casts no shadow here.
    shadow_maps = model.part_views.bus_shadow_maps if model.part_views else model.views.shadow_maps
    return model.sphere.rotations, shadow_maps, model.mesh.centre, model.mesh.radius


@kernel
def fit_light(points: Array, greys: Array, tables: tuple, hint_body: Array) -> tuple[float, int, float]:
    """The best correlation of predicted with seen grey over (n, 7) surface points, with its sun's node and fill."""
    rotations, shadow_maps = tables[0], tables[1]
    table, keys = _table(points, tables), np.empty(len(points), dtype=np.int32)
    mean = np.float32(greys.mean())
    for i in range(len(greys)):
        table[_GREY, i], table[_ONE, i] = greys[i] - mean, 1
    hinted = hint_body[0] != 0 or hint_body[1] != 0 or hint_body[2] != 0
    best, best_node, best_fill, done = -2.0, 0, _FILLS[0], 0
    for stage in range(3):
        around = best_node
        for node in range(done, min(_STAGE_NODES[stage], len(rotations))):
            nearness = agreement = 0.0
            for axis in range(3):
                nearness += rotations[node, 2, axis] * rotations[around, 2, axis]
                agreement -= rotations[node, 2, axis] * hint_body[axis]
            if nearness > _STAGE_COSINES[stage] and (not hinted or agreement > _HINT_COSINE):
                score = _score(table, keys, rotations[node], shadow_maps[node], _FILLS[0])
                if score > best:
                    best, best_node = score, node
        done = _STAGE_NODES[stage]
    for fill in _FILLS[1:]:
        score = _score(table, keys, rotations[best_node], shadow_maps[best_node], fill)
        if score > best:
            best, best_fill = score, fill
    return max(best, -1.0), best_node, best_fill


@kernel
def shade(points: Array, tables: tuple, node: int, fill: float) -> Array:
    """Grey, from 0 to about 1, of matt surface points under a sun at a node."""
    table = _table(points, tables)
    _shade(table, np.empty(len(points), dtype=np.int32), tables[0][node], tables[1][node], fill)
    return table[_PREDICTED]


@inlined
def correlation(predicted: Array, deviations: Array, ones: Array) -> float:
    """Pearson's, of float32 rows, shrunk towards zero where either is nearly uniform. `deviations` sum to zero."""
    n = len(predicted)
    spread = max(dot(predicted, predicted, n) - dot(predicted, ones, n) ** 2 / max(n, 1), 0.0)
    return dot(predicted, deviations, n) / math.sqrt((spread + 1e-4 * n) * (dot(deviations, deviations, n) + n))


@kernel
def _table(points: Array, tables: tuple) -> Array:
    _, shadow_maps, centre, radius = tables
    table, scale = np.empty((_ROWS, len(points)), dtype=np.float32), shadow_maps.shape[1] / 2 / radius
    for i in range(len(points)):
        for axis in range(3):
            # Lifted a cell off the surface, so that it does not shadow itself.
            table[axis, i] = (points[i, axis] - centre[axis]) * scale + points[i, NORMAL + axis]
            table[NORMAL + axis, i] = points[i, NORMAL + axis]
        table[ALBEDO, i] = abs(points[i, ALBEDO])
    return table


@inlined
def _score(table: Array, keys: Array, sun_from_body: Array, shadow_map: Array, fill: float) -> float:
    _shade(table, keys, sun_from_body, shadow_map, fill)
    return correlation(table[_PREDICTED], table[_GREY], table[_ONE])


@inlined
def _shade(table: Array, keys: Array, sun_from_body: Array, shadow_map: Array, fill: float) -> None:
    """In three loops, so that only the one that reads the shadow map is left out of vector registers."""
    size, zero = np.int32(len(shadow_map)), np.float32(0)
    side, half, levels = np.float32(size), np.float32(size / 2), np.float32(255 / size)
    right, down, ahead = _axis(sun_from_body, 0), _axis(sun_from_body, 1), _axis(sun_from_body, 2)
    for i in range(len(keys)):
        column, row = _along(right, table, 0, i) + half, _along(down, table, 0, i) + half
        depth = np.ceil((_along(ahead, table, 0, i) + half - np.float32(1)) * levels)
        mapped = (column >= 0) & (column < side) & (row >= 0) & (row < side) & (depth > 0) & (depth < 2**_DEPTH_BITS)
        keys[i] = (np.int32(row) * size + np.int32(column) << _DEPTH_BITS) + np.int32(depth) if mapped else 0
    predicted = table[_PREDICTED]
    for i in range(len(keys)):
        keys[i] = shadow_map.flat[np.uint32(keys[i] >> _DEPTH_BITS)] - (keys[i] & 2**_DEPTH_BITS - 1)
    for i in range(len(keys)):
        light = -_along(ahead, table, NORMAL, i)
        light = light if (light > zero) & (keys[i] >= 0) else zero
        predicted[i] = np.sqrt(table[ALBEDO, i] * (np.float32(fill) + light))


@inlined
def _axis(rotation: Array, row: int) -> tuple:
    return np.float32(rotation[row, 0]), np.float32(rotation[row, 1]), np.float32(rotation[row, 2])


@inlined
def _along(axis: tuple, table: Array, first: int, i: int) -> Any:
    return axis[0] * table[first, i] + axis[1] * table[first + 1, i] + axis[2] * table[first + 2, i]
