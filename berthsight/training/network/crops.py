"""Randomised crops of a target, with the region that each part of them shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Linkage
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.rotations import matrix_from_quaternion
from berthsight.models.model import TargetModel
from berthsight.models.network import BACKGROUND, CROP_PX, GRID
from berthsight.numerics.arrays import Array
from berthsight.training.distractors import bent, stranger
from berthsight.training.network.scenery import photograph, random_background
from berthsight.training.network.shading import shade_randomly
from berthsight.training.network.textures import draw_textures, log_uniform
from berthsight.vision.network.regions import RegionMap, anchors, framing_of
from berthsight.vision.network.stretch import stretched
from berthsight.vision.surface import surface_points

# Each cell has this many labels along a side, so that it learns shares of regions and of the outline.
LABELS_A_SIDE = 4
_DRAWN_PX = 192
_LABEL_STEP_PX = _DRAWN_PX // (GRID * LABELS_A_SIDE)
# How far the craft departs from its CAD, in half sides of a crop.
_BENDS = (0.0, 0.0, 0.007, 0.014, 0.02, 0.025)
_STRANGERS = 48
# The shares of crops that are badly placed, as a search's first ones are; and that do not show the target at all.
_LOOSE_SHARE, _ABSENT_SHARE = 0.25, 0.06


@dataclass(frozen=True, eq=False)
class Drawing:
    light: Array
    """(128, 128) float32, already weighted by the coverage. About 1 on the bright parts."""
    coverage: Array
    classes: Array
    """(64, 64) uint8."""
    pose: Pose
    half_slope: float


@dataclass(frozen=True, eq=False)
class Crop:
    pixels: Array
    """(128, 128) uint8, stretched."""
    classes: Array


class CropMaker:
    """Threads may share it. A crop depends only on the seed here and on the generator that it is drawn with."""

    def __init__(self, model: TargetModel, centres_m: Array, seed: int, backgrounds: Sequence[Array] = ()) -> None:
        mesh, rng = model.mesh, np.random.default_rng(seed)
        self._model, self._regions, self._framing = model, RegionMap(mesh, centres_m), model.derived(framing_of)
        self._textures = draw_textures(rng, backgrounds)
        usual = float(np.median(self._framing.half_sides_m)) / mesh.radius
        self._shapes = [Linkage(bent(mesh, bend * usual, rng) if bend else mesh, model.hinges) for bend in _BENDS]
        self._strangers = [stranger(mesh, rng) for _ in range(_STRANGERS)]

    def drawing(self, rng: np.random.Generator, loose_share: float = _LOOSE_SHARE) -> Drawing:
        """The target at a random attitude and angles, in random paint and light, framed about as a look would be."""
        rotation = matrix_from_quaternion(rng.normal(size=4))
        node = (self._model.sphere.nodes @ -rotation[2]).argmax()
        zoom, shift = math.exp(rng.normal(0, 0.12)), rng.normal(0, 0.11, 2)
        if rng.random() < loose_share:
            zoom, shift = log_uniform(rng, 0.55, 2.0), rng.uniform(-0.65, 0.65, 2)
        shape = self._shapes[rng.integers(len(self._shapes))]
        return self._draw(
            shape, rotation, self._framing.middles[node], zoom * self._framing.half_sides_m[node], shift, rng
        )

    def crop(self, drawing: Drawing, rng: np.random.Generator, absent_share: float = _ABSENT_SHARE) -> Crop:
        """One of many ways in which a camera could have seen a drawing."""
        light, classes = random_background(self._textures, rng), drawing.classes
        absent = rng.random() < absent_share
        if rng.random() < (0.6 if absent else 0.05):
            other = self._stranger(rng, 0.2 if absent else 0.9)
            light = light * (1 - other.coverage) + other.light
        if absent:
            classes = np.full_like(classes, BACKGROUND)
        else:
            light = light * (1 - drawing.coverage) + drawing.light
        return Crop(stretched(photograph(light, self._textures, rng)), classes)

    def _stranger(self, rng: np.random.Generator, off_centre: float) -> Drawing:
        mesh, rotation = self._strangers[rng.integers(_STRANGERS)], matrix_from_quaternion(rng.normal(size=4))
        half_side_m = mesh.radius * rng.uniform(0.5, 1.2)
        return self._draw(Linkage(mesh), rotation, mesh.centre, half_side_m, rng.normal(0, off_centre, 2), rng)

    def _draw(
        self, shape: Linkage, rotation: Array, middle: Array, half_side_m: float, shift: Array, rng: np.random.Generator
    ) -> Drawing:
        mesh = shape.mesh_at(shape.random_angles(rng))
        distance = mesh.radius * log_uniform(rng, 2.2, 25)
        camera = Camera.centred(_DRAWN_PX, _DRAWN_PX, _DRAWN_PX / 2 * distance / half_side_m)
        pose = Pose(rotation, np.array([*shift * half_side_m, distance]) - rotation @ middle)
        raster = rasterise(mesh, camera, pose)
        mask = raster.mask
        rows, columns = np.divmod(np.flatnonzero(mask), _DRAWN_PX)
        light, classes = np.zeros(mask.shape, dtype=np.float32), np.zeros((GRID * LABELS_A_SIDE,) * 2, dtype=np.uint8)
        if len(rows):
            points = surface_points(mesh, camera, pose, raster, rows, columns)
            shades = shade_randomly(mesh, points, pose, half_side_m, self._textures, rng)
            ranked = np.sort(shades[::13])
            light[mask] = shades / (ranked[int((1 - log_uniform(rng, 0.01, 0.3)) * len(ranked))] + np.float32(1e-5))
            sampled = np.s_[_LABEL_STEP_PX // 2 :: _LABEL_STEP_PX, _LABEL_STEP_PX // 2 :: _LABEL_STEP_PX]
            order = np.empty(mask.shape, dtype=np.int32)
            order[mask] = np.arange(len(rows))
            shown = mask[sampled]
            places = anchors(shape, points[order[sampled][shown], :3], shape.face_parts[raster.face[sampled][shown]])
            classes[shown] = self._regions.classes_of(places)
        small = (cv2.resize(each, (CROP_PX, CROP_PX)) for each in (light, mask.astype(np.float32)))
        return Drawing(next(small), next(small), classes, pose, half_side_m / distance)
