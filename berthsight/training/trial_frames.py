"""Synthetic frames for calibrating the probability, in every light, and of targets that differ from their CAD."""

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, matrix_from_quaternion
from berthsight.geometry.sphere import view_rotation
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.rendering.synthetic_camera import Earth, Light, Scene, Sensor, SyntheticCamera
from berthsight.training.distractors import as_built, bent, repainted, stranger

TRIAL_CAMERA = Camera.centred(448, 352, 520)
# A CAD file with no paint says nothing of how the craft looks, so most of its frames are repainted.
_REPAINTED_SHARE_PAINTED, _REPAINTED_SHARE_PLAIN = 0.25, 0.8
# How far each repainted craft also departs from the CAD's shape, in radii.
_BENDS = (0.0, 0.01, 0.018, 0.026)
# So many craft are built to a tolerance that is stated.
_BUILDS = 6
# How far an impostor is bent, in radii, and how many other craft there are.
_IMPOSTOR_BEND, _STRANGERS = 0.35, 10


class Kind(Enum):
    WHOLE = auto()
    CLOSE = auto()
    CLEAN = auto()
    """Sun behind the camera and black sky, for the signature method."""
    IMPOSTOR = auto()
    """The target, badly bent."""
    STRANGER = auto()
    """Another craft."""
    EMPTY = auto()


@dataclass(frozen=True, eq=False)
class TrialFrame:
    image: Array
    pose: Pose
    """Of the target; of whatever stands in for it in a frame without it."""
    faithful: bool
    """Whether the craft is its CAD, to within any tolerance that is stated."""


class TrialFrames:
    def __init__(self, model: TargetModel, rng: np.random.Generator) -> None:
        self._model, mesh = model, model.mesh
        stated = model.tolerances_m
        built = [mesh] if stated is None or not stated.any() else [as_built(mesh, stated, rng) for _ in range(_BUILDS)]
        self._faithful = [SyntheticCamera(each, TRIAL_CAMERA, hinges=model.hinges) for each in built]
        variants = self._repaint(built[0], rng)
        self._variants = [SyntheticCamera(variant, TRIAL_CAMERA, hinges=model.hinges) for variant in variants]
        impostors = [bent(each, _IMPOSTOR_BEND, rng) for each in (mesh, variants[0])]
        strangers = [stranger(mesh, rng) for _ in range(_STRANGERS)]
        strangers[::2] = [repainted(each, rng) for each in strangers[::2]]
        self._others = {
            Kind.IMPOSTOR: [SyntheticCamera(each, TRIAL_CAMERA) for each in impostors],
            Kind.STRANGER: [SyntheticCamera(each, TRIAL_CAMERA) for each in strangers],
        }

    def frame(self, kind: Kind, rng: np.random.Generator) -> TrialFrame:
        camera, pose, scene, faithful = self.staged(kind, rng)
        image = camera.render(None if kind is Kind.EMPTY else pose, scene, int(rng.integers(2**31)))
        return TrialFrame(image, pose, faithful)

    def staged(self, kind: Kind, rng: np.random.Generator) -> tuple[SyntheticCamera, Pose, Scene, bool]:
        """All that a frame is made from, and whether its craft is exactly the CAD."""
        faithful = kind is Kind.CLEAN or rng.random() > self._repainted_share()
        cameras = self._others.get(kind) or (self._faithful if faithful else self._variants)
        pose = self.close_pose(rng) if kind is Kind.CLOSE else self._whole_pose(rng, kind is Kind.CLEAN)
        if self._model.hinges and kind is not Kind.CLEAN:
            pose = self._model.linkage.posed(pose, self._model.linkage.random_angles(rng))
        return cameras[rng.integers(len(cameras))], pose, self._scene(kind, rng), faithful

    def _repaint(self, mesh: Mesh, rng: np.random.Generator) -> list[Mesh]:
        """Craft that are not quite their CAD."""
        return [repainted(bent(mesh, bend, rng), rng) for bend in _BENDS]

    def _repainted_share(self) -> float:
        return _REPAINTED_SHARE_PAINTED if self._model.mesh.is_painted else _REPAINTED_SHARE_PLAIN

    def _scene(self, kind: Kind, rng: np.random.Generator) -> Scene:
        return _orbit_scene(kind, rng)

    def _whole_pose(self, rng: np.random.Generator, inside: bool) -> Pose:
        mesh, camera = self._model.mesh, TRIAL_CAMERA
        radius_px = rng.uniform(80, 150) if inside else math.exp(rng.uniform(math.log(48), math.log(175)))
        room = np.maximum(np.array([camera.width, camera.height]) / 2 - (1.1 if inside else 0.7) * radius_px, 0)
        centre = np.array([*rng.uniform(-room, room), camera.fx]) * mesh.radius / radius_px
        rotation = matrix_from_quaternion(rng.normal(size=4))
        return Pose(rotation, centre - rotation @ mesh.centre)

    def close_pose(self, rng: np.random.Generator) -> Pose:
        model = self._model
        if model.ports and rng.random() < 0.5:
            port = model.ports[rng.integers(len(model.ports))]
            aim, direction = port.position_m, port.axis + 0.1 * rng.normal(size=3)
        else:
            node = rng.integers(len(model.sphere.nodes))
            points = model.views.surface_points[node]
            aim, direction = points[rng.integers(len(points)), :3].astype(np.float64), model.sphere.nodes[node]
        rotation = exp_rotation(np.array([0, 0, rng.uniform(0, math.tau)])) @ view_rotation(direction)
        distance = model.mesh.radius * math.exp(rng.uniform(math.log(0.15), math.log(1.4)))
        return Pose(rotation, np.array([0, 0, distance]) - rotation @ aim)


def _orbit_scene(kind: Kind, rng: np.random.Generator) -> Scene:
    def off_axis(towards_z: float, angle_deg: float) -> Array:
        angle, around = math.radians(angle_deg), rng.uniform(0, math.tau)
        return np.array(
            [math.sin(angle) * math.cos(around), math.sin(angle) * math.sin(around), towards_z * math.cos(angle)]
        )

    if kind is Kind.CLEAN:
        return Scene(Light(sun=off_axis(-1, rng.uniform(0, 25)), fill=0.08), None, Sensor(exposure=None))
    over_earth = kind is Kind.EMPTY or rng.random() < 0.45
    nadir = off_axis(1, rng.uniform(0, 75))
    light = Light(
        sun=off_axis(-1, rng.uniform(5, 105)),
        fill=math.exp(rng.uniform(math.log(0.001), math.log(0.15))),
        fill_from=off_axis(-1, rng.uniform(0, 90)),
        glint=rng.choice([0.0, 0.5, 2.0]),
    )
    sensor = Sensor(
        blur_px=rng.uniform(0.45, 0.9),
        exposure=math.exp(rng.uniform(-0.5, 0.7 if over_earth else 1.6)) if over_earth or rng.random() < 0.5 else None,
        gamma=rng.choice([2.2, 2.2, 2.2, 1.6, 1.0]),
        black_level=rng.uniform(0, 45),
        noise_levels=rng.uniform(0.3, 2.5),
        bloom=rng.choice([0.0, 0.0, 0.0, 0.02]),
    )
    earth = Earth(int(rng.integers(2**31)), nadir, daylight=rng.uniform(0.3, 1.0)) if over_earth else None
    return Scene(light, earth, sensor)
