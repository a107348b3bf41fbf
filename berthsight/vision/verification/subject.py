"""A fitted pose in its frame: what each term of evidence is given."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.fitting.edges.refinement import draw_edges, is_close, magnified, overflows
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Stage
from berthsight.vision.network.looks import Looks
from berthsight.vision.verification.angles import with_angles

UNPROMPTED = (Stage.SIGNATURE, Stage.EDGE_SEARCH, Stage.NETWORK)
"""The stages whose poses owe nothing to a prior or a track."""
# A pose is verified with the target this many pixels long.
VERIFIED_PX = 220
_FINE = np.array([fit_pass(1, 4, 160, (1.5, 1.0), 3), fit_pass(1, 5, 256, (1.0, 0.7), 4)])


@dataclass(frozen=True, eq=False)
class Subject:
    model: TargetModel
    pyramid: Pyramid
    looks: Looks
    pose: Pose
    sun_camera: Array | None
    close: bool
    """Whether the target overflows the frame."""
    node: int
    """The stored view nearest to the pose."""
    size_px: float
    points: Array
    """(n, 8) the edge points that `fit` was made on, in `level`."""
    fit: EdgeFit
    level: Level

    @cached_property
    def mesh(self) -> Mesh:
        """At the pose's angles."""
        return self.model.linkage.mesh_of(self.pose)


def is_judged_close(model: TargetModel, camera: Camera, pose: Pose, stage: Stage) -> bool:
    """The network is not asked at close range. A search's own pose may not escape it just by being near."""
    return (overflows if model.network and stage in UNPROMPTED else is_close)(model, camera, pose)


def fitted_subject(
    model: TargetModel,
    pyramid: Pyramid,
    looks: Looks,
    pose: Pose,
    stage: Stage,
    sun_camera: Array | None,
    fitted_on: Array | None,
) -> Subject | None:
    """A nearly right pose, fitted unless it comes with the points of its fit. None if it cannot be judged."""
    camera = pyramid.camera
    close = is_judged_close(model, camera, pose, stage)
    if close and model.network and stage in UNPROMPTED:
        return None
    node, distance = nearest_node(model.mesh, pose), math.hypot(*pose.apply(model.mesh.centre))
    size_px = 2 * camera.fx * model.views.radii_m[node] / max(distance, 1e-9 * model.mesh.radius)
    points, pose = model.views.edge_points[node], with_angles(model, pyramid, pose)
    size_px = min(size_px, 0.6 * max(camera.width, camera.height)) if close else size_px
    # The stored views know neither what a near part hides, nor what one that turns does.
    if close or model.hinges:
        if fitted_on is not None:
            points = fitted_on
        elif edges := draw_edges(model, camera, pose, VERIFIED_PX):
            points = edges.points
        else:
            return None
    level = pyramid.at(magnified(model, VERIFIED_PX) / size_px)
    fit = fit_edges(points, pose, level, _FINE)
    if not (fit.summary.lines and np.isfinite(fit.pose.translation).all()):
        return None
    pose = fit.pose if fitted_on is None else pose
    return Subject(model, pyramid, looks, pose, sun_camera, close, node, size_px, points, fit, level)
