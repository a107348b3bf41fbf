"""The network's belief as a modality, matched to a pose by expectation-maximisation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from berthsight.fitting.solver import Solution, solve
from berthsight.geometry.pose import Pose
from berthsight.models.network import GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import Vector3, cross, minus, plus, put, scaled, take_row, vector3

# A region that the pose puts this many cells from where it is believed to be counts a quarter. The width shrinks from
# one iteration to the next, or the fit would settle between two rivals that put a region near the same place.
_WIDTHS_CELLS = (2.5, 2.5, 2.0, 1.5, 1.2, 1.0, 1.0, 1.0)
# Beliefs below this are passed over.
_NEGLIGIBLE = 0.002
# Resistance to moving, in cells of full weight.
_DAMPING = 0.02
# Degrees of freedom of the Student's t that the belief's error is taken to follow. It is sometimes far out.
_TAIL = 6


class Cells(NamedTuple):
    """A belief as kernels read it. The first two axes are the grid's rows and columns."""

    probabilities: Array
    """(16, 16, classes) float32."""
    seen: Array
    """(16, 16) float32 share of each cell that the frame has."""
    half_slope: float


@dataclass(frozen=True, eq=False)
class Regions:
    """Lays each cell on the mean of the regions that it may show, and each region on the mean of its cells.

    An unsure belief draws the first towards too large a target, and the second towards too small a one. Together they
    have next to no bias.
    """

    centres_m: Array
    cells: Cells
    sensor_from_camera: Pose
    """The crop's."""
    variance: float = 1.0
    """At 1, each cell errs alone and by its own width. Calibration gives the true figure."""

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        found, width = np.zeros((3, *others.shape)), _WIDTHS_CELLS[min(iteration, len(_WIDTHS_CELLS) - 1)]
        _match(self.cells, sensor_from_body.apply(self.centres_m), vector3(pivot), width, found[0])
        variance = self.variance
        if others.any():
            # The more it disagrees with the others, the less it counts.
            gap = float(found[0, :6, -1] @ np.linalg.solve(found[0, :6, :6], found[0, :6, -1])) / variance
            variance *= max((_TAIL + gap) / (_TAIL + 6), 1.0)
        return found / variance

    def fit(self, start: Pose) -> Solution:
        """The rigid pose that the belief alone gives."""
        return solve([self], Pose(start.rotation, start.translation), self.centres_m.mean(axis=0), len(_WIDTHS_CELLS))


@kernel
def _match(cells: Cells, points: Array, pivot: Vector3, width: float, equations: Array) -> None:
    focal, middle = GRID / 2 / cells.half_slope, (GRID - 1) / 2
    of_regions, row = np.zeros((REGIONS, 3)), np.empty(6)
    for y in range(GRID):
        for x in range(GRID):
            u, v, weight, believed, mean = x - middle, y - middle, 0.0, 0.0, (0.0, 0.0, 0.0)
            for region in range(REGIONS):
                chance = cells.probabilities[y, x, 1 + region] * cells.seen[y, x]
                believed += chance
                if chance > _NEGLIGIBLE and points[region, 2] > 0:
                    point = take_row(points, region)
                    miss = (focal * point[0] / point[2] - u) ** 2 + (focal * point[1] / point[2] - v) ** 2
                    share = chance / (1 + miss / width**2) ** 2
                    weight, mean = weight + share, plus(mean, point, share)
                    put(of_regions[region], 0, plus(take_row(of_regions, region), (u, v, 1.0), share))
            if weight > 0:
                # A cell on the outline shows the target off its own centre, so it counts for less.
                add_pixel(scaled(mean, 1 / weight), u, v, weight * believed**2, pivot, focal, row, equations)
    for region in range(REGIONS):
        u, v, weight = take_row(of_regions, region)
        if weight > 0:
            add_pixel(take_row(points, region), u / weight, v / weight, weight, pivot, focal, row, equations)
    for axis in range(6):
        equations[axis, axis] += _DAMPING * ((GRID / 4) ** 2 if axis < 3 else (GRID / 4 / pivot[2]) ** 2)


@kernel
def add_pixel(
    point: Vector3, u: float, v: float, weight: float, pivot: Vector3, focal: float, row: Array, equations: Array
) -> None:
    """The part of the normal equations that lays one point on a pixel, counted from the axis. `row` is scratch."""
    scale, x, y = focal / point[2], point[0] / point[2], point[1] / point[2]
    for slope, miss in (((scale, 0.0, -scale * x), u - focal * x), ((0.0, scale, -scale * y), v - focal * y)):
        put(row, 0, cross(minus(point, pivot), slope))
        put(row, 3, slope)
        for a in range(6):
            equations[a, -1] += weight * row[a] * miss
            for b in range(6):
                equations[a, b] += weight * row[a] * row[b]
