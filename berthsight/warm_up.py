"""Compiling or loading the kernels before the first frame needs them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from berthsight.fitting.beam import cast
from berthsight.fitting.surface.memory import remembered_view
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.guidance.passive_safety import DriftCheck
from berthsight.guidance.sweep import swept_clearances
from berthsight.models.distance_field import DistanceField
from berthsight.models.model import TargetModel
from berthsight.models.target import Port
from berthsight.navigation.state import ChaserMotion
from berthsight.numerics.ahead import compiling_ahead
from berthsight.pilot import Pilot
from berthsight.pipeline import Pipeline
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import Sensor, SensorKind
from berthsight.settings import Settings
from berthsight.vision.measurement import Hints, Measurement, Reason
from berthsight.vision.points.cloud import Cloud
from berthsight.vision.warm_up import LATER_STAGES, STAGES, plain_frame, warm_up_drawing


def warm_up(model: TargetModel, rig: bool = False) -> None:
    """Compile or load every kernel that a frame may need, so that no frame waits for one. With `rig`, a reading too."""
    others = (_warm_up_flight, warm_up_drawing, *([_warm_up_rig] if rig else []))
    with compiling_ahead((*others, *LATER_STAGES), model):
        for stage in (*STAGES, _warm_up_tracker, *others):
            stage(model)


def warm_up_rig(model: TargetModel) -> None:
    """The further kernels that points and ranges need. A program with one camera has no call to wait for them."""
    with compiling_ahead((), model):
        _warm_up_rig(model)


def _warm_up_tracker(model: TargetModel) -> None:
    camera, seen, image = plain_frame(model)
    pipeline, still = Pipeline(model, camera), ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    for second in range(4):
        # The same pixels again would be a frozen camera.
        pipeline.process(Frame(image ^ second, float(second), Hints(seen), still))


def _warm_up_flight(model: TargetModel) -> None:
    warm_up_pilot(model.mesh, model.distance_field)
    for hinge in model.hinges:
        swept_clearances(model.mesh, hinge, np.zeros((1, 3)))


def _warm_up_rig(model: TargetModel) -> None:
    camera, seen, image = plain_frame(model)
    near = Camera.centred(camera.width, camera.height, 2 * camera.fx)
    inverse_depth = rasterise(model.mesh, near, seen).inverse_depth
    depths = np.divide(1, inverse_depth, out=np.zeros_like(inverse_depth), where=inverse_depth > 0)
    depth = Sensor("depth", SensorKind.DEPTH, camera=near, noise_m=0.004 * model.mesh.radius)
    pipeline = Pipeline(model, camera, Settings(sensors=(depth, Sensor("range", SensorKind.RANGE))))
    for second in range(4):
        readings: dict[str, Reading] = {"depth": depths * (1 + 1e-6 * second), "range": seen.range_m + second}
        pipeline.process(Frame(image ^ second if second == 1 else None, float(second), readings=readings))
    cloud = Cloud(depths, 0.0, near)
    remembered_view(model.mesh, seen.inverse().apply(cloud.points), seen, cloud.points, 0.0)
    cast(model.mesh, seen, 0.0)


def warm_up_pilot(mesh: Mesh, distance_field: DistanceField) -> None:
    """The part of `warm_up` that needs no trained model."""
    z = np.array([0.0, 0.0, 1.0])
    port = Port("warm-up", mesh.centre - 1.1 * mesh.radius * z, -z, np.array([0.0, -1.0, 0.0]))
    pilot = Pilot(mesh, distance_field, (), Settings(port=port, latency_s=0.1))
    pose = Pose(np.eye(3), 4 * mesh.radius * z - mesh.centre)
    measurement = Measurement(True, Reason.NONE, 1.0, pose, np.diag(np.repeat([1e-6, (1e-3 * mesh.radius) ** 2], 3)))
    for second in range(12):
        # The thrust comes once and then fails, so that the way clear is planned too.
        motion = ChaserMotion(np.eye(3), np.zeros(3), 0.02 * z * (second == 6))
        pilot.advise(pilot.navigator.step(float(second), measurement, motion), measurement)
    pilot.navigator.forecast()
    DriftCheck(0.0).least_m(np.ones((1, 6)), np.eye(6), np.zeros(1))
    # Far from where it should be, which the filter weighs with a kernel of its own.
    pilot.navigator.step(12.0, replace(measurement, pose=pose.perturbed(np.ones(6))), motion)
