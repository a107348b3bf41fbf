"""Fitting a pose to a whole belief, by expectation-maximisation."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, multiply, skew
from berthsight.models.network import GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower, solve_upper
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import Vector3, cross, minus, plus, put, rotate, scaled, take, take_row, transform
from berthsight.vision.network.belief import Belief, Cells

# A region that the pose puts this many cells from where it is believed to be counts a quarter. The width shrinks from
# one iteration to the next, or the fit would settle between two rivals that put a region near the same place.
_WIDTHS_CELLS = (2.5, 2.5, 2.0, 1.5, 1.2, 1.0, 1.0, 1.0)
# Beliefs below this are passed over.
_NEGLIGIBLE = 0.002
# Resistance to moving, in cells of full weight.
_DAMPING = 0.02


@dataclass(frozen=True, eq=False)
class BeliefFit:
    pose: Pose
    covariance: Array
    """(6, 6) of `[δθ, δt]`, as if each cell erred alone and by its own width. Calibration gives the true scale."""


def fit_belief(centres_m: Array, belief: Belief, camera_from_body: Pose) -> BeliefFit:
    """Lay each cell on the mean of the regions that it may show, and each region on the mean of its cells.

    An unsure belief draws the first towards too large a target, and the second towards too small a one. Together they
    have next to no bias.
    """
    pose = belief.crop_from_body(camera_from_body)
    rotation, translation, factor, pivot = _fit(belief.cells, centres_m, pose.rotation, pose.translation)
    to_camera = np.kron(np.eye(2), belief.aim.camera_from_crop)
    # A turn about the pivot moves the origin too.
    to_camera[3:, :3] = belief.aim.camera_from_crop @ skew(pivot - translation)
    root = np.linalg.solve(np.tril(factor), to_camera.T)
    return BeliefFit(belief.camera_from_body(Pose(rotation, translation)), root.T @ root)


@kernel
def _fit(cells: Cells, centres: Array, rotation: Array, translation: Array) -> tuple[Array, Array, Array, Array]:
    """The pose, and the last iteration's Cholesky factor and pivot."""
    focal, middle = GRID / 2 / cells.half_slope, (GRID - 1) / 2
    points, row = np.empty((REGIONS, 3)), np.empty(6)
    for width in _WIDTHS_CELLS:
        pivot = (0.0, 0.0, 0.0)
        for region in range(REGIONS):
            put(points[region], 0, transform(rotation, translation, take_row(centres, region)))
            pivot = plus(pivot, take_row(points, region), 1 / REGIONS)
        normal, change, of_regions = np.zeros((6, 6)), np.zeros(6), np.zeros((REGIONS, 3))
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
                    _add(scaled(mean, 1 / weight), u, v, weight * believed**2, pivot, focal, row, normal, change)
        for region in range(REGIONS):
            u, v, weight = take_row(of_regions, region)
            if weight > 0:
                _add(take_row(points, region), u / weight, v / weight, weight, pivot, focal, row, normal, change)
        for axis in range(6):
            row[axis] = _DAMPING * ((GRID / 4) ** 2 if axis < 3 else (GRID / 4 / pivot[2]) ** 2)
            normal[axis, axis] += row[axis]
        factorise(normal, 6, row)
        solve_lower(normal, 6, change)
        solve_upper(normal, 6, change)
        turn, moved = exp_rotation(change), np.empty(3)
        put(moved, 0, plus(plus(pivot, take(change, 3), 1.0), rotate(turn, minus(take(translation), pivot)), 1.0))
        if not math.isfinite(moved.sum()):
            break
        rotation, translation = multiply(turn, rotation), moved
    return rotation, translation, normal, np.array(pivot)


@kernel
def _add(
    point: Vector3,
    u: float,
    v: float,
    weight: float,
    pivot: Vector3,
    focal: float,
    row: Array,
    normal: Array,
    right: Array,
) -> None:
    """One point's part of the normal equations, for a turn about the pivot and a shift."""
    scale, x, y = focal / point[2], point[0] / point[2], point[1] / point[2]
    for slope, miss in (((scale, 0.0, -scale * x), u - focal * x), ((0.0, scale, -scale * y), v - focal * y)):
        put(row, 0, cross(minus(point, pivot), slope))
        put(row, 3, slope)
        for a in range(6):
            right[a] += weight * row[a] * miss
            for b in range(a + 1):
                normal[a, b] += weight * row[a] * row[b]
