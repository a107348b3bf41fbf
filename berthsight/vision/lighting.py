"""Finding the sun that best explains how bright the target's surface is, shadows included."""

import math

import numpy as np

from berthsight.geometry.arrays import Array, inlined, kernel
from berthsight.models.model import TargetModel
from berthsight.vision.surface import ALBEDO, NORMAL

# The light in shadow, as a share of the sun's: for the search, then in open space and over a bright Earth.
_FILLS = (0.06, 0.015, 0.3)
# The first 42 and 162 nodes are coarser spheres. Each stage looks within this cosine of the best sun so far.
_STAGE_NODES, _STAGE_COSINES = (42, 162, 642), (-2.0, 0.85, 0.97)
# A stated sun is trusted to 25 degrees.
_HINT_COSINE = 0.9
NO_SUN = np.zeros(3)


def lighting_tables(model: TargetModel) -> tuple[Array, Array, Array, float]:
    """What the kernels here take as `tables`."""
    return model.sphere.rotations, model.views.shadow_maps, model.mesh.centre, model.mesh.radius


@kernel
def fit_light(points: Array, greys: Array, tables: tuple, hint_body: Array) -> tuple[float, int, float]:
    """The best correlation of predicted with seen grey over (n, 7) surface points, with its sun's node and fill."""
    rotations = tables[0]
    predicted = np.empty(len(points), dtype=np.float32)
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
                shade(points, tables, node, _FILLS[0], predicted)
                score = correlation(predicted, greys)
                if score > best:
                    best, best_node = score, node
        done = _STAGE_NODES[stage]
    for fill in _FILLS[1:]:
        shade(points, tables, best_node, fill, predicted)
        score = correlation(predicted, greys)
        if score > best:
            best, best_fill = score, fill
    return max(best, -1.0), best_node, best_fill


@kernel
def shade(points: Array, tables: tuple, node: int, fill: float, predicted: Array) -> None:
    """Grey, from 0 to about 1, of matt surface points under a sun at a node."""
    rotations, shadow_maps, centre, radius = tables
    r, depths, size = rotations[node], shadow_maps[node], shadow_maps.shape[1]
    scale = size / 2 / radius
    for i in range(len(points)):
        nx, ny, nz = points[i, NORMAL], points[i, NORMAL + 1], points[i, NORMAL + 2]
        light = -(r[2, 0] * nx + r[2, 1] * ny + r[2, 2] * nz)
        if light > 0:
            # In cells of the map, and lifted a cell off the surface so that it does not shadow itself.
            x, y = (points[i, 0] - centre[0]) * scale + nx, (points[i, 1] - centre[1]) * scale + ny
            z = (points[i, 2] - centre[2]) * scale + nz
            column = r[0, 0] * x + r[0, 1] * y + r[0, 2] * z + size / 2
            row = r[1, 0] * x + r[1, 1] * y + r[1, 2] * z + size / 2
            depth = (r[2, 0] * x + r[2, 1] * y + r[2, 2] * z + size / 2 - 1) * (255 / size)
            if 0 <= column < size and 0 <= row < size and depth > depths[np.uint32(row), np.uint32(column)]:
                light = 0.0
        predicted[i] = math.sqrt(np.float32(abs(points[i, ALBEDO]) * (fill + max(light, 0.0))))


@inlined
def correlation(predicted: Array, greys: Array) -> float:
    """Pearson's, shrunk towards zero where either side is nearly uniform."""
    p = g = pp = gg = pg = 0.0
    for i in range(len(greys)):
        a, b = np.float64(predicted[i]), np.float64(greys[i])
        p, g, pp, gg, pg = p + a, g + b, pp + a * a, gg + b * b, pg + a * b
    n = max(len(greys), 1)
    return (pg - p * g / n) / math.sqrt((pp - p * p / n + 1e-4 * n) * (gg - g * g / n + 1.0 * n))
