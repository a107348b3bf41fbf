"""What the network believes of one crop, and how well a pose agrees with that."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from berthsight.fitting.belief import Cells, Regions
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.models.network import BACKGROUND, GRID, REGIONS
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import inlined, kernel
from berthsight.numerics.vectors import take_row, transform
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.regions import anchors, region_map_of, stored_anchors
from berthsight.vision.network.runtime import runtime_of
from berthsight.vision.surface import surface_points

# No cell counts against a pose by more than if the network had given its region this share of a blind guess.
_LEAST_RATIO = 0.05
_DRAWN_PX = 3 * GRID


class _Surface(NamedTuple):
    """Points spread evenly over what a pose shows of the target."""

    points: Array
    """(n, 3) float32 in the body frame."""
    classes: Array
    """(n,) uint8."""
    area_m2: float
    """Of the silhouette."""


@dataclass(frozen=True, eq=False)
class Belief:
    aim: Aim
    cells: Cells

    @property
    def information(self) -> float:
        return float((information_of(self.cells.probabilities) * self.cells.seen).sum())

    def modality(self, model: TargetModel, variance: float = 1.0) -> Regions:
        assert model.network is not None
        crop_from_camera = Pose(self.aim.camera_from_crop.T.copy(), np.zeros(3))
        return Regions(model.network.region_centres_m, self.cells, crop_from_camera, variance)

    def crop_from_body(self, camera_from_body: Pose) -> Pose:
        turn = self.aim.camera_from_crop.T
        return Pose(turn @ camera_from_body.rotation, turn @ camera_from_body.translation)

    def camera_from_body(self, crop_from_body: Pose) -> Pose:
        turn = self.aim.camera_from_crop
        return Pose(turn @ crop_from_body.rotation, turn @ crop_from_body.translation)


def information_of(probabilities: Array) -> Array:
    """For each cell, how much more the network says of the regions than a blind guess would."""
    regions = probabilities[..., 1:]
    return (regions * np.log(REGIONS * regions + _LEAST_RATIO)).sum(axis=2)


def believe(model: TargetModel, crop: Array, aim: Aim, turns: int) -> Belief:
    """The mean over so many quarter-turns of a crop, in each of which the network errs differently."""
    runtime = model.derived(runtime_of)
    probabilities = np.mean([runtime.probabilities(crop, turn) for turn in range(turns)], axis=0)
    seen = cv2.resize((crop > 0).astype(np.float32), (GRID, GRID), interpolation=cv2.INTER_AREA)
    return Belief(aim, Cells(np.ascontiguousarray(probabilities), seen, aim.half_slope))


def _surfaces(model: TargetModel) -> list[_Surface]:
    """For each node."""
    points = stored_anchors(model)
    classes = model.derived(region_map_of).classes_of(points)
    return list(map(_Surface, points, classes, model.signatures.areas_m2.tolist()))


def _drawn_surface(model: TargetModel, belief: Belief, camera_from_body: HingedPose) -> _Surface:
    """No stored view has the pose's angles."""
    mesh, pose = model.linkage.mesh_of(camera_from_body), belief.crop_from_body(camera_from_body)
    window = Camera.centred(_DRAWN_PX, _DRAWN_PX, _DRAWN_PX / 2 / belief.aim.half_slope)
    raster = rasterise(mesh, window, pose)
    rows, columns = np.nonzero(raster.mask)
    points = np.ascontiguousarray(surface_points(mesh, window, pose, raster, rows, columns)[:, :3])
    places = anchors(model.linkage, points, model.linkage.face_parts[raster.face[rows, columns]])
    area_m2 = float(np.square(1 / (raster.inverse_depth[rows, columns] * window.fx)).sum())
    return _Surface(points, model.derived(region_map_of).classes_of(places), area_m2)


def agreement(model: TargetModel, belief: Belief, camera_from_body: Pose) -> tuple[float, float]:
    """Two means over the union of the pose's silhouette and the network's.

    The first is of the log-ratio between the belief in the region that the pose puts there and a blind guess. The
    second is the intersection's share.
    """
    if isinstance(camera_from_body, HingedPose):
        surface = _drawn_surface(model, belief, camera_from_body)
    else:
        surface = model.derived(_surfaces)[nearest_node(model.mesh, camera_from_body)]
    pose = belief.crop_from_body(camera_from_body)
    return _agreement(belief.cells, surface, pose.rotation, pose.translation)


@kernel
def _agreement(cells: Cells, surface: _Surface, rotation: Array, translation: Array) -> tuple[float, float]:
    ratios = covered = shared = believed = 0.0
    for i in range(len(surface.classes)):
        u, v, area = _place_in_grid(cells, surface, i, rotation, translation)
        if -0.5 < u < GRID - 0.5 and -0.5 < v < GRID - 0.5:
            area *= cells.seen[int(v + 0.5), int(u + 0.5)]
            ratios += area * math.log(REGIONS * _between(cells.probabilities, u, v, surface.classes[i]) + _LEAST_RATIO)
            covered, shared = covered + area, shared + area * (1 - _between(cells.probabilities, u, v, BACKGROUND))
    for row in range(GRID):
        for column in range(GRID):
            believed += cells.seen[row, column] * (1 - cells.probabilities[row, column, BACKGROUND])
    union = max(covered + believed - shared, covered, believed) + 1
    return ratios / union, shared / union


@inlined
def _place_in_grid(
    cells: Cells, surface: _Surface, i: int, rotation: Array, translation: Array
) -> tuple[float, float, float]:
    """A point's column and row, with cells' centres on integers, and how many cells it stands for."""
    x, y, z = transform(rotation, translation, take_row(surface.points, i))
    if not z > 0:
        return math.nan, math.nan, 0.0
    scale = GRID / 2 / (cells.half_slope * z)
    return x * scale + (GRID - 1) / 2, y * scale + (GRID - 1) / 2, surface.area_m2 * scale**2 / len(surface.classes)


@inlined
def _between(table: Array, u: float, v: float, entry: int) -> float:
    """An entry of a (16, 16, n) table between cells' centres. Past the outermost ones it stays as it is there."""
    u, v = min(max(u, 0.0), GRID - 1.001), min(max(v, 0.0), GRID - 1.001)
    x, y = int(u), int(v)
    a, b = u - x, v - y
    upper = (1 - a) * table[y, x, entry] + a * table[y, x + 1, entry]
    return (1 - b) * upper + b * ((1 - a) * table[y + 1, x, entry] + a * table[y + 1, x + 1, entry])
