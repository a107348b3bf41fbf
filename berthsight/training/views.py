"""Rendering the target from the sphere's nodes into stored points and signatures."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.edge_sampling import WEIGHT
from berthsight.geometry.edges import MeshEdges, visible_edge_points
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.sphere import view_pose
from berthsight.geometry.window import SURVEY_CAMERA, window_on
from berthsight.models.views import VIEW_DISTANCE_RADII, Views
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.training.coarse_edges import coarse_edge_points
from berthsight.vision.search.templates import TILE_RADIUS_PX
from berthsight.vision.surface import surface_points

# Detail finer than a target this many pixels long can show is left out of the stored edges.
_VIEW_PX = 140
_EDGE_POINTS, _COARSE_POINTS, _SURFACE_POINTS, _SHADOW_PX = 256, 64, 160, 96
# The share of squared distance along a straight edge that is not counted, and the distance that a right angle is worth.
_ALONG_DISCOUNT, _CROSSING_PX = 0.8, 5.0
# A template of a spindly craft would be mostly background, and its body a blur. So its circle shrinks, in steps, until
# the craft fills this share of it, or it is the last share of its whole size.
_CORE_FILL, _CORE_STEP, _LEAST_CORE_SHARE = 0.22, 0.93, 0.4


@dataclass(frozen=True, eq=False)
class View:
    edge_points: Array
    coarse_points: Array
    surface_points: Array
    middle: Array
    core_radius_m: float
    radius_m: float
    shadow_map: Array


def _survey_window(mesh: Mesh, direction: Array, longest_px: int) -> tuple[Camera, Pose]:
    """The camera and pose that show the whole mesh from a direction, at the reference distance."""
    pose = view_pose(mesh, direction, VIEW_DISTANCE_RADII * mesh.radius)
    return window_on(mesh, SURVEY_CAMERA, pose, longest_px) or Camera.centred(8, 8, longest_px), pose


def take_view(mesh: Mesh, edges: MeshEdges, direction: Array) -> View:
    window, pose = _survey_window(mesh, direction, _VIEW_PX)
    raster = rasterise(mesh, window, pose)
    points = visible_edge_points(mesh, edges, window, pose, 2.5, raster)
    if len(points) == 0:
        raise InputError("the mesh shows no edges from one side; it needs faces that enclose or span an area")
    pixels = window.project(pose.apply(points[:, :3]))
    points = _evenly(points, window, pose, mesh, _EDGE_POINTS)
    circle_centre, radius_px = cv2.minEnclosingCircle(pixels.astype(np.float32))
    centre, core_px = _core(raster.mask, np.array(circle_centre), radius_px)
    distance = VIEW_DISTANCE_RADII * mesh.radius
    middle = pose.inverse().apply(window.unproject(centre)[0] * distance)

    inside = cv2.erode(raster.mask.view(np.uint8), np.ones((3, 3), dtype=np.uint8))
    rows, columns = np.nonzero(inside if inside.sum() > _SURFACE_POINTS else raster.mask)
    surface = np.zeros((_SURFACE_POINTS, 7), dtype=np.float32)
    if len(rows):
        rows, columns = rows[:: 1 + len(rows) // 1500], columns[:: 1 + len(rows) // 1500]
        places = np.column_stack((rows, columns)).astype(float)
        chosen = _spread(places, 0 * places, np.ones(len(rows), dtype=np.float32), _SURFACE_POINTS)
        surface = surface_points(mesh, window, pose, raster, rows[chosen], columns[chosen])
    coarse = points
    if len(rows):
        shown = coarse_edge_points(mesh, window, pose, raster, min(1.0, TILE_RADIUS_PX / core_px))
        if core_px < radius_px:
            shown = shown[np.linalg.norm(window.project(pose.apply(shown[:, :3])) - centre, axis=1) <= core_px]
        coarse = shown if len(shown) else points
    coarse, metres = _evenly(coarse, window, pose, mesh, _COARSE_POINTS), distance / window.fx
    return View(points, coarse, surface, middle, core_px * metres, radius_px * metres, _shadow_map(mesh, direction))


def _core(mask: Array, centre: Array, radius_px: float) -> tuple[Array, float]:
    """The centre and radius of the largest circle that the silhouette fills well enough to be found by."""
    places = np.argwhere(mask)[:, ::-1].astype(np.float64)
    radius = radius_px
    while len(places) and radius > _LEAST_CORE_SHARE * radius_px:
        inside = np.linalg.norm(places - centre, axis=1) <= radius
        if inside.sum() >= _CORE_FILL * math.pi * radius**2:
            break
        radius *= _CORE_STEP
        for _ in range(2):
            centre = places[inside].mean(axis=0) if inside.any() else centre
            inside = np.linalg.norm(places - centre, axis=1) <= radius
    return centre, radius


def gather_views(views: list[View]) -> Views:
    return Views(
        np.array([view.edge_points for view in views]),
        np.array([view.coarse_points for view in views]),
        np.array([view.surface_points for view in views]),
        np.array([view.middle for view in views]),
        np.array([view.core_radius_m for view in views]),
        np.array([view.radius_m for view in views]),
        np.array([view.shadow_map for view in views]),
    )


def _evenly(points: Array, window: Camera, pose: Pose, mesh: Mesh, count: int) -> Array:
    pixels = window.project(pose.apply(points[:, :3]))
    tangents = window.project(pose.apply(points[:, :3] + 1e-3 * mesh.radius * points[:, 3:6])) - pixels
    tangents /= np.maximum(np.linalg.norm(tangents, axis=1, keepdims=True), 1e-12)
    return points[_spread(pixels, tangents, points[:, WEIGHT] ** 3, count)]


def _shadow_map(mesh: Mesh, sun: Array) -> Array:
    # From this far the rays are as good as parallel.
    radii = 300
    camera = Camera.centred(_SHADOW_PX, _SHADOW_PX, radii * _SHADOW_PX / 2)
    raster = rasterise(mesh, camera, view_pose(mesh, sun, radii * mesh.radius))
    depth = 1 / np.maximum(raster.inverse_depth, 1e-30) / mesh.radius - radii
    return np.clip(np.rint(127.5 * (depth + 1)), 0, 255).astype(np.uint8)


@kernel
def _spread(pixels: Array, tangents: Array, weights: Array, count: int) -> Array:
    """Indices of `count` points, each the furthest, by weight, from those before it. They repeat if too few.

    Points along one straight edge say much the same thing, so distance along it counts for less.
    """
    chosen, nearest = np.empty(count, dtype=np.int64), np.full(len(pixels), 1e6)
    for place in range(count):
        if place >= len(pixels):
            chosen[place] = chosen[place - len(pixels)]
            continue
        best = 0
        for i in range(len(pixels)):
            if nearest[i] * weights[i] > nearest[best] * weights[best]:
                best = i
        chosen[place] = best
        for i in range(len(pixels)):
            x, y = pixels[i, 0] - pixels[best, 0], pixels[i, 1] - pixels[best, 1]
            parallel = (tangents[i, 0] * tangents[best, 0] + tangents[i, 1] * tangents[best, 1]) ** 2
            along = x * tangents[best, 0] + y * tangents[best, 1]
            apart = x * x + y * y - _ALONG_DISCOUNT * parallel**8 * along * along + _CROSSING_PX**2 * (1 - parallel)
            nearest[i] = 0.0 if i == best else min(nearest[i], apart)
    return chosen
