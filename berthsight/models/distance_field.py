"""How far any point is from the target's hull, for keeping clear of it."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.hinges import Hinge, Leaf
from berthsight.geometry.mesh import Mesh
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, kernel

# Cells along the longest side of the mesh. A chaser keeps several cells away, so finer would only grow the model file.
_CELLS = 48
# Cells beyond the mesh on every side.
_MARGIN = 8


@dataclass(frozen=True, eq=False)
class DistanceField:
    """Unsigned distances on a grid in the body frame, good to about half a cell. The mesh need not be closed."""

    origin_m: Array
    """(3,) float64, the first grid point."""
    spacing_m: float
    distances_m: Array
    """(nx, ny, nz) float32, at least 2 each way."""

    def nearest(self, x: float, y: float, z: float) -> tuple[float, float, float, float]:
        """Metres from a point to the hull, then the unit vector that leads away from it (zero if none does)."""
        return nearest_hull(self.distances_m, self.origin_m, self.spacing_m, x, y, z)


def build_distance_field(mesh: Mesh, hinges: tuple[Hinge, ...] = ()) -> DistanceField:
    """The hull includes all that the hinges' leaves can sweep."""
    from scipy.ndimage import distance_transform_edt

    step_m = float(np.ptp(mesh.bounds, axis=0).max()) / _CELLS
    leaves = [(hinge, leaf, mesh.with_faces(leaf.faces)) for hinge in hinges for leaf in hinge.leaves]
    swept = [
        (alone, leaf.turn(each)) for hinge, leaf, alone in leaves for each in sweep_changes(mesh, hinge, leaf, step_m)
    ]
    bounds = mesh.bounds
    for alone, turn in swept:
        places = np.vstack((bounds, turn.apply(alone.vertices)))
        bounds = np.array([places.min(axis=0), places.max(axis=0)])
    sides = bounds[1] - bounds[0]
    spacing = float(sides.max()) / _CELLS
    origin = bounds[0] - _MARGIN * spacing
    shape = tuple(np.ceil(sides / spacing).astype(int) + 2 * _MARGIN + 1)
    offsets = np.full((*shape, 3), np.inf)
    _mark_surface((mesh.vertices[mesh.faces] - origin) / spacing, offsets)
    for alone, turn in swept:
        _mark_surface((turn.apply(alone.vertices)[alone.faces] - origin) / spacing, offsets)
    cells = distance_transform_edt(np.isinf(offsets[..., 0]), return_distances=False, return_indices=True)
    away = np.moveaxis(np.indices(shape) - cells, 0, -1) - offsets[tuple(cells)]
    return DistanceField(origin, spacing, (spacing * np.linalg.norm(away, axis=-1)).astype(np.float32, order="C"))


def sweep_changes(mesh: Mesh, hinge: Hinge, leaf: Leaf, step_m: float) -> list[float]:
    """Turns from the stored angle, over the whole range, between which no point of a leaf moves further than a step."""
    lever = leaf.lever_m(mesh)
    return list(hinge.steps(step_m / max(lever, step_m)) - hinge.angle_rad)


@kernel
def _mark_surface(triangles: Array, offsets: Array) -> None:
    """For each grid point by the surface, the step to the nearest of samples half a cell apart; all in cells."""
    for t in triangles:
        longest = 0.0
        for corner in range(3):
            a, b = t[corner], t[corner - 1]
            longest = max(longest, math.sqrt((a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2))
        steps = int(2 * longest) + 1
        for first in range(steps + 1):
            for second in range(steps + 1 - first):
                u, v = first / steps, second / steps
                x = u * t[0, 0] + v * t[1, 0] + (1 - u - v) * t[2, 0]
                y = u * t[0, 1] + v * t[1, 1] + (1 - u - v) * t[2, 1]
                z = u * t[0, 2] + v * t[1, 2] + (1 - u - v) * t[2, 2]
                i, j, k = int(x + 0.5), int(y + 0.5), int(z + 0.5)
                best = offsets[i, j, k]
                if (x - i) ** 2 + (y - j) ** 2 + (z - k) ** 2 < best[0] ** 2 + best[1] ** 2 + best[2] ** 2:
                    best[0], best[1], best[2] = x - i, y - j, z - k


@brief
def nearest_hull(
    grid: Array, origin: Array, spacing: float, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """`DistanceField.nearest`, for other kernels."""
    x, y, z = (x - origin[0]) / spacing, (y - origin[1]) / spacing, (z - origin[2]) / spacing
    if not abs(x) + abs(y) + abs(z) < 1e100 or min(grid.shape[0], grid.shape[1], grid.shape[2]) < 2:
        return math.nan, 0.0, 0.0, 0.0
    u = min(max(x, 0.0), grid.shape[0] - 1.001)
    v = min(max(y, 0.0), grid.shape[1] - 1.001)
    w = min(max(z, 0.0), grid.shape[2] - 1.001)
    i, j, k = int(u), int(v), int(w)
    distance = gx = gy = gz = 0.0
    for corner in range(8):
        a, b, c = corner & 1, (corner >> 1) & 1, corner >> 2
        wa, wb, wc = abs(1 - a - (u - i)), abs(1 - b - (v - j)), abs(1 - c - (w - k))
        value = grid[i + a, j + b, k + c] / spacing
        distance += wa * wb * wc * value
        gx += (2 * a - 1) * wb * wc * value
        gy += wa * (2 * b - 1) * wc * value
        gz += wa * wb * (2 * c - 1) * value
    slope = math.sqrt(gx * gx + gy * gy + gz * gz)
    reach = distance / slope if slope > 1e-9 else 0.0
    # Beyond the grid, measure to the hull point that is nearest to the grid's edge.
    gx, gy, gz = reach * gx + x - u, reach * gy + y - v, reach * gz + z - w
    length = math.sqrt(gx * gx + gy * gy + gz * gz)
    if length < 1e-9:
        return distance * spacing, 0.0, 0.0, 0.0
    return length * spacing, gx / length, gy / length, gz / length
