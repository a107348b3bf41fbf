"""Frames for calibrating a model that has a network: harsher than the plain model's, and unlike the network's own.

They come from the synthetic camera, which shares no paint, light, background or sensor with the network's crops.
"""

import math
from dataclasses import replace

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import matrix_from_quaternion
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.rendering.synthetic_camera import Light, Scene, SyntheticCamera
from berthsight.training.distractors import bent, repainted, stranger
from berthsight.training.trial_frames import TRIAL_CAMERA, Kind, TrialFrames

# How far each repainted craft departs from the CAD's shape, in radii.
_BENDS = np.linspace(0, 0.028, 8).tolist()
# As many again are wrapped in black, and show little but one or two lit faces.
_BLACK_SIDES = (1.0, 1.0, 0.03, 0.01, 0.003, 0.001)
# Half as many bear this many dark discs and rings, any of which may pass for a fitting.
_DISCS = 24
# A user who wants a network has a craft that is not its CAD, even if that has paint.
_LEAST_REPAINTED_SHARE = 0.5
_CLUTTERS, _CRAFT_A_CLUTTER = 8, 14
_CLUTTERED_SHARE, _BLURRED_SHARE, _DIM_SHARE = 0.2, 0.2, 0.1


class HarshFrames(TrialFrames):
    def __init__(self, model: TargetModel, rng: np.random.Generator) -> None:
        super().__init__(model, rng)
        self._clutter = [self._heap_of_craft(rng) for _ in range(_CLUTTERS)]

    def _repaint(self, mesh: Mesh, rng: np.random.Generator) -> list[Mesh]:
        return [
            *(repainted(bent(mesh, bend, rng), rng) for bend in _BENDS),
            *(repainted(bent(mesh, bend, rng), rng, _BLACK_SIDES) for bend in _BENDS),
            *(repainted(bent(mesh, bend, rng), rng, (1.0,) * 6, _DISCS) for bend in _BENDS[:4]),
        ]

    def _repainted_share(self) -> float:
        return max(super()._repainted_share(), _LEAST_REPAINTED_SHARE)

    def _scene(self, kind: Kind, rng: np.random.Generator) -> Scene:
        scene = super()._scene(kind, rng)
        sensor, background = scene.sensor, scene.background
        if rng.random() < (2 if kind is Kind.EMPTY else 1) * _CLUTTERED_SHARE:
            background = self._clutter[rng.integers(_CLUTTERS)][:: rng.choice([-1, 1]), :: rng.choice([-1, 1])].copy()
        if rng.random() < _BLURRED_SHARE:
            sensor = replace(sensor, blur_px=rng.uniform(1, 2.2))
        if rng.random() < _DIM_SHARE and background is None:
            sensor = replace(sensor, exposure=math.exp(rng.uniform(-2, 0)))
        return Scene(scene.light, background, sensor)

    def _heap_of_craft(self, rng: np.random.Generator) -> Array:
        mesh, camera = self._model.mesh, TRIAL_CAMERA
        radiance = np.full((camera.height, camera.width), rng.uniform(0.02, 0.3), dtype=np.float32)
        for _ in range(_CRAFT_A_CLUTTER):
            other, rotation = stranger(mesh, rng), matrix_from_quaternion(rng.normal(size=4))
            place = np.array([*rng.uniform(-0.45, 0.45, 2), 1]) * mesh.radius * rng.uniform(2.5, 9)
            drawn = SyntheticCamera(repainted(other, rng) if rng.random() < 0.5 else other, camera)
            layer = drawn.layer(Pose(rotation, place - rotation @ mesh.centre), Light(fill=0.2))
            radiance = radiance * (1 - layer.coverage) + layer.radiance
        return (255 * np.clip(radiance, 0, 1) ** (1 / 2.2)).astype(np.uint8)
