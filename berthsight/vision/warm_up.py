"""Compiling, or loading from the cache, every kernel that a frame can reach."""

import numpy as np

from berthsight.fitting.edges.fit import Edges, fit_pass
from berthsight.fitting.edges.refinement import draw_to_fit
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.landmarks.patches import KEPT_HALF, MATCH_COLUMNS, STRETCH, XY, U, V
from berthsight.fitting.landmarks.sighting import Landmarks, Sighting, sighted
from berthsight.fitting.landmarks.upkeep import refined
from berthsight.fitting.pyramid import Pyramid
from berthsight.fitting.solver import solve
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.sphere import nearest_node, view_pose
from berthsight.models.appendages import fixed_appendages, without_appendages
from berthsight.models.model import TargetModel
from berthsight.numerics.ahead import compiling_ahead
from berthsight.numerics.arrays import Array
from berthsight.vision.estimator import Estimator
from berthsight.vision.measurement import Hints, Method, Stage
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.verifier import Verifier


def plain_frame(model: TargetModel) -> tuple[Camera, Pose, Array]:
    """A small frame of the target lit from the camera, made without the synthetic camera, which serving lacks."""
    camera, node = Camera.centred(240, 200, 400), model.signatures.areas_m2.argmax()
    pose = view_pose(model.mesh, model.sphere.nodes[node], model.signatures.distance_m)
    face = rasterise(model.mesh, camera, pose).face
    greys = 30 + 220 * np.sqrt(np.minimum(model.mesh.face_albedo, 1) * abs(model.mesh.face_normals @ pose.rotation[2]))
    return camera, pose, np.where(face >= 0, greys[face], 0).astype(np.uint8)


def warm_up(model: TargetModel) -> None:
    with compiling_ahead(LATER_STAGES, model):
        for stage in STAGES:
            stage(model)


def _warm_up_estimate(model: TargetModel) -> None:
    camera, pose, image = plain_frame(model)
    pose = Pose.from_quaternion_wxyz(pose.quaternion_wxyz, pose.translation)
    for method in Method:
        Estimator(model, camera, method).estimate(image, Hints(pose))
    if model.derived(fixed_appendages):
        model.derived(without_appendages)
    if model.tolerances_m is not None:
        warm_up_drawing(model)


def warm_up_drawing(model: TargetModel) -> None:
    camera, pose, _ = plain_frame(model)
    draw_to_fit(model, camera, pose)


def _masked_frame(model: TargetModel) -> tuple[Pyramid, Pose]:
    camera, pose, image = plain_frame(model)
    pose = Pose.from_quaternion_wxyz(pose.quaternion_wxyz, pose.translation)
    return Pyramid(image, camera.masked(np.ones_like(image))), pose


def _warm_up_search(model: TargetModel) -> None:
    pyramid, pose = _masked_frame(model)
    verifier = Verifier(model, pyramid, Hints())
    next(verifier.search(1, ((2, 20),)), None)
    # A plain frame is decided without the network.
    verifier.verify(pose, Stage.NONE)
    if shown := match_edges(model, pyramid, pose):
        pairwise_cues(model, pyramid, shown, shown)


def _warm_up_solver(model: TargetModel) -> None:
    """A plain frame is sharp, and its edges need no other modality or sensor."""
    pyramid, pose = _masked_frame(model)
    points = Blur(1.0, 0.0, 1.0).weighed(model.views.edge_points[nearest_node(model.mesh, pose)], pose)
    edges = Edges(points, pyramid[0], np.array([fit_pass(1, 3, 40, (1.0, 1.0), 1)]), 1.0, Pose.identity())
    solve([edges], pose, model.mesh.centre, 1)


def _warm_up_landmarks(model: TargetModel) -> None:
    """A plain frame has too few corners, so these are made up, and taken to be found where they are."""
    pyramid, _ = _masked_frame(model)
    level, side = pyramid[0], 2 * KEPT_HALF + 1
    points = np.array([(x, y, 10.0 + x * y) for x in (-1, 0, 1) for y in (-1, 0, 1)])
    axes, patches = np.tile(np.eye(2, 3) / 40, (9, 1, 1)), np.zeros((9, side, side), np.uint8)
    landmarks, start = Landmarks(points, axes, patches, np.zeros(9, int), np.eye(33) / 100, 0), Pose.identity()
    sighted(landmarks, pyramid, start, None)
    matches = np.ones((9, MATCH_COLUMNS))
    matches[:, [U, V]], matches[:, XY], matches[:, STRETCH] = pyramid.camera.project(points), 0.0, 2.0
    solution = solve([sighting := Sighting(landmarks, level, matches, None)], start, points[4], 1)
    refined(sighting, pyramid, solution.pose, solution.covariance, 1.0)


STAGES = (_warm_up_estimate, _warm_up_search, _warm_up_solver, _warm_up_landmarks)
LATER_STAGES = (warm_up_drawing, _warm_up_landmarks, _warm_up_search, _warm_up_solver)
"""What other cores can compile while the fit to the edges is compiled, which is first and takes longest."""
