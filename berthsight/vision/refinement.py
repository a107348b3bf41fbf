"""Fitting one pose on points drawn afresh from the mesh, which is right at any range."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.arrays import Array
from berthsight.geometry.camera import Camera
from berthsight.geometry.edges import visible_edge_points
from berthsight.geometry.pose import Pose
from berthsight.geometry.window import window_on
from berthsight.models.model import TargetModel
from berthsight.vision.edge_fit import MATCHES, EdgeFit, fit_edges, fit_pass
from berthsight.vision.pyramid import Pyramid

# The mesh is drawn no larger than this to find its visible edges. The points themselves are exact.
_DRAWING_PX = 320
# A target that is further than this many radii, and mostly in the frame, is served by the stored views.
_CLOSE_RADII, _WHOLE_SHARE = 2.2, 0.6
_APPROACH = np.array([fit_pass(1, 4, 300, (1.5, 0.8), 3)])
_PRECISE = np.array([*_APPROACH, fit_pass(1, 3, 900, (0.9, 0.4), 6, precise=True)])


@dataclass(frozen=True, eq=False)
class DrawnEdges:
    points: Array
    """(n, 8) as `visible_edge_points` gives them."""
    pose: Pose
    size_px: float
    """The longer side of the part of the target that is in view."""


def draw_edges(model: TargetModel, camera: Camera, pose: Pose, longest_px: int = _DRAWING_PX) -> DrawnEdges | None:
    """The edge points visible at a pose; None if there are too few to fit."""
    window = window_on(model.mesh, camera, pose, longest_px)
    if window is None:
        return None
    side = max(window.width, window.height) - 8
    points = visible_edge_points(model.mesh, model.edges, window, pose, min(max(side / 45, 2.0), 5.0))
    return DrawnEdges(points, pose, side * camera.fx / window.fx) if len(points) >= 12 else None


def is_close(model: TargetModel, camera: Camera, pose: Pose) -> bool:
    """Whether the target is too near, or too much out of the frame, for the stored views."""
    eye = -(pose.translation @ pose.rotation) - model.mesh.centre
    if math.hypot(*eye) < _CLOSE_RADII * model.mesh.radius:
        return True
    points = model.views.edge_points[(model.sphere.nodes @ eye).argmax(), :32, :3]
    pixels = camera.project(pose.apply(points))
    return bool(((pixels > 0) & (pixels < (camera.width, camera.height))).all(axis=1).mean() < _WHOLE_SHARE)


def polish(model: TargetModel, pyramid: Pyramid, edges: DrawnEdges, pose: Pose) -> EdgeFit:
    """The most precise fit of a pose that is already within a degree or two."""
    for index in range(pyramid.index_for(220 / edges.size_px) // 2 * 2, 0, -2):
        pose = fit_edges(edges.points, pose, pyramid[index].image, pyramid[index].lens, _APPROACH).pose
    return fit_edges(edges.points, pose, pyramid[0].image, pyramid[0].lens, _PRECISE)


def true_covariance(model: TargetModel, fit: EdgeFit, close: bool) -> Array:
    return fit.covariance * (
        model.calibration.covariance_scale[int(close)] * max(1.0, fit.summary[MATCHES] / 100) ** 0.5
    )
