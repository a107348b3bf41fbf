"""Keeping landmarks: refining their places as the view changes, dropping those that fail, and anchoring new ones."""

import math

import cv2
import numpy as np
from scipy.linalg import block_diag

from berthsight.fitting.edges.tolerance import face_tolerances
from berthsight.fitting.landmarks.patches import HALF, KEPT_HALF, STRETCH, U, V
from berthsight.fitting.landmarks.sighting import MATCH_PX, UNTRIED, Landmarks, Sighting
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.fitting.solver import adjoint
from berthsight.geometry.camera import pixel_slope_jacobian
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.window import window_on
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array

# The most landmarks, and the share of that below which more are sought.
_MOST, _FEW_SHARE = 44, 0.8
# They are matched with the target about this many pixels long, which averages out noise and gives a patch some context.
_LENGTH_PX = 340
# A landmark is dropped after this many frames without a match, and a new one after its first.
_MOST_MISSES = 2
# A patch is cut afresh once it must be stretched or shrunk by this much, which moves its landmark by about the pixels.
_RENEWED_STRETCH, _RENEWAL_PX = 1.6, 0.15
# In each new view a corner wanders over the surface by this many pixels: it may be a shadow's, a glint, or where one
# part passes behind another.
_WANDER_PX = 0.05
# What stands on the surface is not in the mesh. Its height's deviation is so many tolerances, and this many radii.
_HEIGHT_TOLERANCES, _HEIGHT_RADII = 3.0, 0.005
# A corner's lesser gradient is at least this share of the best corner's, and this many grey levels a pixel.
_CORNER_SHARE, _LEAST_GRADIENT = 0.004, 1.0
# Darkness is this lowest share of a frame's greys. If narrower than the pixels, it may be sky beside the outline.
_DARK_SHARE, _COVERING_PX = 0.08, 21
# A surface whose normal is further than this cosine from the line of sight is too oblique to anchor on.
_LEAST_FACING = 0.3
# The mesh is drawn this many pixels long to find the surface.
_DRAWN_PX = 120
_SIDE, _SAME = 2 * KEPT_HALF + 1, np.eye(3)


def tended(
    model: TargetModel, pyramid: Pyramid, landmarks: Landmarks | None, pose: Pose, covariance: Array, seeming_m: float
) -> Landmarks | None:
    """With new corners anchored, if there is room, after a frame whose pose is trusted."""
    if (window := window_on(mesh := model.linkage.mesh_of(pose), pyramid.camera, pose, _DRAWN_PX)) is None:
        return None
    index = pyramid.index_for(_LENGTH_PX * window.fx / (max(window.width, window.height) * pyramid.camera.fx)) // 2 * 2
    none = np.empty((0, 3)), np.empty((0, 2, 3)), np.empty((0, _SIDE, _SIDE), np.uint8), np.empty(0, int)
    landmarks = landmarks._replace(level=index) if landmarks else Landmarks(*none, covariance, index)
    if len(landmarks.points) >= _FEW_SHARE * _MOST:
        return landmarks
    level, raster = pyramid[index], rasterise(mesh, window, pose)
    on_bus = (raster.mask & (model.linkage.face_parts[raster.face] == 0)).view(np.uint8)
    corners = _corners(level, landmarks, pose, cv2.erode(on_bus, np.ones((3, 3), np.uint8)), window.packed)
    rays = pyramid.camera.unproject((corners + 0.5) / level.scale - 0.5)
    drawn = np.clip(np.nan_to_num(window.project(rays)) + 0.5, 1, (window.width - 2, window.height - 2))
    columns, rows = drawn.astype(int).T
    near = np.array([raster.inverse_depth[rows + y, columns + x] for y in (0, -1, 1) for x in (0, -1, 1)], np.float64)
    faces = raster.face[rows, columns]
    normals = mesh.face_normals[faces] @ pose.rotation.T
    facing = abs((normals * rays).sum(axis=1)) / np.linalg.norm(rays, axis=1)
    if not (good := (near.min(axis=0) > 0) & (facing > _LEAST_FACING) & (on_bus[rows, columns] > 0)).any():
        return landmarks
    depths = 1 / near[:, good]
    heights = _HEIGHT_TOLERANCES * face_tolerances(model, seeming_m)[faces[good]] + _HEIGHT_RADII * mesh.radius
    # Beside a step in the surface, a corner may be on either side of it.
    heights = np.minimum(np.hypot(heights, np.ptp(depths, axis=0)), 0.4 * depths[0])
    return _with_new(landmarks, level, pose, corners[good], rays[good] * depths[0, :, None], normals[good], heights)


def refined(sighting: Sighting, pyramid: Pyramid, pose: Pose, covariance: Array, views: float) -> Landmarks:
    """A Kalman update, given their own fit; less those that have failed.

    Patches are cut from the pyramid, since the sighting's own image may be an array that its owner has written over.
    """
    before, pivot, gain = sighting.landmarks, sighting.pivot, sighting.shared.T @ sighting.weights
    by_pose = -gain @ sighting.rows[:, :6] @ adjoint(_SAME, pivot - pose.translation, 6)
    spread = before.covariance - gain @ sighting.shared
    # The last pose gives its place in the covariance to this one.
    by_pose[:6], spread[:6], spread[:, :6] = np.eye(6), 0.0, 0.0
    spread += by_pose @ covariance @ by_pose.T
    points, misses = before.points + (sighting.left @ sighting.shared[:, 6:]).reshape(-1, 3), before.misses + 1
    misses[sighting.agreeing] = 0
    axes, patches, wander_px2 = before.axes.copy(), before.patches.copy(), np.full(len(points), views * _WANDER_PX**2)
    places, level, matches = pose.apply(points), pyramid[before.level], sighting.matches
    if len(rows := sighting.agreeing[matches[sighting.agreeing, STRETCH] > _RENEWED_STRETCH]):
        normals = np.cross(axes[rows, 0], axes[rows, 1]) @ pose.rotation.T
        axes[rows], patches[rows] = _axes(level, places[rows], normals, pose), _cut(level, matches[rows][:, [U, V]])
        # The new patch is centred on a match, and so keeps that match's error.
        wander_px2[rows] += _RENEWAL_PX**2
    spread[6:, 6:] += np.diag(np.repeat(wander_px2 * (places[:, 2] / level.lens[0]) ** 2, 3))
    kept = np.flatnonzero((misses <= _MOST_MISSES) & np.isfinite(matches[:, STRETCH]) & (places[:, 2] > 0))
    spread = spread.take(rows := np.append(np.arange(6), 6 + 3 * kept[:, None] + np.arange(3)), 0).take(rows, 1)
    return Landmarks(points[kept], axes[kept], patches[kept], misses[kept], (spread + spread.T) / 2, before.level)


def shifted(landmarks: Landmarks, pose: Pose, shared: Array, step: Array, covariance: Array) -> Landmarks:
    """After other evidence has moved the last pose by a step, and left it with this (6, 6) covariance.

    `shared` is the covariance that was kept apart from the landmarks' own until then.
    """
    together = np.vstack((np.eye(6), _slides(pose, pose.apply(landmarks.points))))
    whole = landmarks.covariance + together @ shared @ together.T
    gain = np.linalg.solve(whole[:6, :6], whole[:6]).T
    whole -= gain @ (whole[:6, :6] - covariance) @ gain.T
    return landmarks._replace(points=landmarks.points + (gain[6:] @ step).reshape(-1, 3), covariance=whole)


def apart_from_attitude(landmarks: Landmarks) -> tuple[Landmarks, Array]:
    """With the last attitude taken as known; and the (6, 6) covariance of the pose that this leaves out.

    A surface that is not quite the mesh's would otherwise seem to tell the attitude, more surely with each new corner.
    """
    whole = landmarks.covariance
    left_out = whole[:, :3] @ np.linalg.solve(whole[:3, :3], whole[:3])
    return landmarks._replace(covariance=whole - left_out), left_out[:6, :6]


def _corners(level: Level, landmarks: Landmarks, pose: Pose, surface: Array, drawn: Array) -> Array:
    """(n, 2) pixels of new corners that lie on the drawn surface, spread out among the old ones."""
    (height, width), zoom = level.image.shape, level.lens[0] / drawn[0]
    placing = np.array([[zoom, 0, level.lens[2] - zoom * drawn[2]], [0, zoom, level.lens[3] - zoom * drawn[3]]])
    free = np.zeros((height, width), np.uint8)
    inner = (slice(HALF + 3, -HALF - 3),) * 2
    free[inner] = cv2.warpAffine(surface, placing, (width, height), flags=cv2.INTER_NEAREST)[inner]
    if len(level.clearance):
        free &= level.clearance > HALF + 2
    free[_beside_a_surround(level.image, free)] = 0
    left, top, across, down = cv2.boundingRect(free)
    if min(across, down) < 2 * HALF:
        return np.empty((0, 2))
    apart = max(round(0.4 * math.sqrt(np.count_nonzero(free) / _MOST)), HALF)
    for x, y, z in pose.apply(landmarks.points).tolist():
        cv2.circle(
            free,
            (round(level.lens[0] * x / z + level.lens[2]), round(level.lens[1] * y / z + level.lens[3])),
            apart,
            0,
            -1,
        )
    box = (slice(top, top + down), slice(left, left + across))
    # The smoothing keeps noise from passing for corners.
    image = cv2.GaussianBlur(level.image[box], (5, 5), 1.0)
    found, qualities = cv2.goodFeaturesToTrackWithQuality(
        image, _MOST - len(landmarks.points), _CORNER_SHARE, apart, free[box], blockSize=7
    )
    if found is None:
        return np.empty((0, 2))
    # OpenCV's quality is the mean squared gradient, with a full step of 255 counting as a half.
    return found[qualities.ravel() > (2 * _LEAST_GRADIENT / 255) ** 2, 0].astype(np.float64) + np.array([left, top])


def _beside_a_surround(image: Array, surface: Array) -> Array:
    """bool: where a patch would take in a darkness that comes from the frame's border, and covers part of the surface.

    That is an unmasked baffle or a deep shadow. Its rim stays put in the picture, and landmarks on it drag the pose.
    """
    smooth = cv2.blur(image, (5, 5))
    darkest, brightest, *_ = cv2.minMaxLoc(smooth)
    dark = np.pad((smooth < darkest + _DARK_SHARE * (brightest - darkest)).view(np.uint8), 1, constant_values=1)
    cv2.floodFill(dark, None, (0, 0), (2,))
    outer = (dark[1:-1, 1:-1] == 2).view(np.uint8)
    if not cv2.erode(outer & surface, np.ones((_COVERING_PX, _COVERING_PX), np.uint8)).any():
        return np.zeros(image.shape, bool)
    return cv2.dilate(outer, np.ones((2 * (HALF + 3) + 1,) * 2, np.uint8)) > 0


def _with_new(
    landmarks: Landmarks, level: Level, pose: Pose, corners: Array, places: Array, normals: Array, heights: Array
) -> Landmarks:
    """Each lies where its ray meets the mesh, so an error of the pose slides it along the surface."""
    rotation, rays, old = pose.rotation, places / places[:, 2:], landmarks.covariance
    onto_surface = _SAME - rays[:, :, None] * normals[:, None] / (normals * rays).sum(axis=1)[:, None, None]
    by_pose, along = _slides(pose, places, onto_surface), rays @ rotation * heights[:, None]
    own = along[:, :, None] * along[:, None] + _SAME * (MATCH_PX * places[:, 2, None, None] / level.lens[0]) ** 2
    shared = by_pose @ old[:6]
    covariance = np.block([[old, shared.T], [shared, shared[:, :6] @ by_pose.T + block_diag(*own)]])
    points, patches = (places - pose.translation) @ rotation, _cut(level, corners)
    added = points, _axes(level, places, normals, pose), patches, np.full(len(places), UNTRIED)
    points, axes, patches, misses = map(np.concatenate, zip(landmarks[:4], added, strict=True))
    return Landmarks(points, axes, patches, misses, covariance, landmarks.level)


def _slides(pose: Pose, places: Array, onto: Array = _SAME) -> Array:
    """(3n, 6) how places in the camera frame move in the body's as the pose changes, after (n, 3, 3) projections."""
    arms = np.cross(np.eye(3), (places - pose.translation)[:, None])
    return (pose.rotation.T @ onto @ np.concatenate((arms, np.broadcast_to(-_SAME, arms.shape)), axis=2)).reshape(-1, 6)


def _axes(level: Level, places: Array, normals: Array, pose: Pose) -> Array:
    """(n, 2, 3) for patches that are cut now, of planes through places in the camera frame."""
    steps = np.empty((len(places), 2, 3))
    for i, (place, normal) in enumerate(zip(places, normals, strict=True)):
        x, y, z = place.tolist()
        a, b, c, d = pixel_slope_jacobian(x / z, y / z, level.lens)
        sideways = np.array([[d, -c, 0.0], [-b, a, 0.0]]) * (z / (a * d - b * c))
        steps[i] = sideways - np.outer(sideways @ normal, place) / (place @ normal)
    return steps @ pose.rotation


def _cut(level: Level, pixels: Array) -> Array:
    return np.array([cv2.getRectSubPix(level.image, (_SIDE, _SIDE), each) for each in pixels.tolist()])
