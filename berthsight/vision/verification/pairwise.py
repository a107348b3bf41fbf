"""Comparing two poses only where their drawings differ.

Twins share most of their edges. The few that tell them apart hardly move a cue that is a share of the whole target,
even when every one of them lies on an edge under one pose and none does under the other.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from berthsight.fitting.edges.fit import chance_of_a_hit, fit_edges, fit_pass
from berthsight.fitting.edges.line_scan import scan_lines
from berthsight.fitting.edges.refinement import magnified
from berthsight.fitting.edges.search_lines import SearchLines, empty_lines, lay_lines
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.geometry.edge_sampling import RIDGE
from berthsight.geometry.edges import visible_part_points
from berthsight.geometry.hinges import body_points
from berthsight.geometry.pose import Pose
from berthsight.geometry.raster import rasterise
from berthsight.geometry.window import window_on
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.vision.resampling import OFF_IMAGE, resample
from berthsight.vision.verification.appearance import halo

# The target is drawn at most this long, with points this far apart and a border of this share of its length.
_LENGTH_PX, _SPACING_PX, _MARGIN = 260, 2.0, 0.15
_FIT = np.array([fit_pass(1, 5, 300, (2.5, 1.2), 4), fit_pass(1, 4, 600, (1.2, 0.6), 6, precise=True)])
# A point is looked for this far to either side, and hits an edge within about the second figure.
_REACH_PX, _HIT_PX = 6, 1.2
# An edge of the other pose's, this near and at no more than this cosine from parallel, is the same edge.
_SHARED_PX, _SHARED_COSINE = 3.3, 0.8
# Counts are softened by this many points, and this many pixels, so that a handful prove little.
_FEW_POINTS, _FEW_PIXELS = 15, 5
# The least sky to judge by, in pixels; and how many times the spread of its greys a lit pixel is above it.
_LEAST_SKY_PX, _LIT_SPREADS = 200, 4
_BESIDE = np.ones((5, 5), dtype=np.uint8)


@dataclass(frozen=True, eq=False)
class EdgeMatches:
    """A pose's edge points in the frame, and how well each lies on an edge."""

    pose: Pose
    pixels: Array
    """(n, 2) in the whole frame."""
    tangents: Array
    """(n, 2) unit vectors."""
    weights: Array
    gains: Array
    """(n,) the hit, from 0 to 1, less what chance would give."""
    on_outline: Array
    level: Level


def match_edges(model: TargetModel, pyramid: Pyramid, pose: Pose) -> EdgeMatches | None:
    """None if the target is out of view."""
    camera, mesh = pyramid.camera, model.linkage.mesh_of(pose)
    window = window_on(mesh, camera, pose, magnified(model, _LENGTH_PX))
    if window is None:
        return None
    level = pyramid.at(window.fx / camera.fx)
    points = visible_part_points(model.linkage, mesh, model.edges, window, pose, _SPACING_PX)
    pose = fit_edges(points, pose, level, _FIT).pose
    points = body_points(points, pose)
    lines, placed = empty_lines(len(points), 0), (pose.rotation, pose.translation, pose.translation)
    count = lay_lines(points, *placed, level.image.shape, level.lens, level.clearance, 1, _REACH_PX, lines)
    if count == 0:
        return None
    scan_lines(lines, count, level.image, 1, _REACH_PX, False)
    lines = SearchLines(*(field[..., :count] for field in lines))
    points = points[lines.point.astype(int)]
    pixels = camera.project(pose.apply(points[:, :3]))
    tangents = camera.project(pose.apply(points[:, :3] + 1e-3 * mesh.radius * points[:, 3:6])) - pixels
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True) + 1e-12
    misses = lines.offset / _HIT_PX
    hits = (lines.strength / (1 + misses**2 / 2) ** 2).max(axis=0)
    gains = hits - [chance_of_a_hit(clutter, _HIT_PX) for clutter in lines.clutter.tolist()]
    return EdgeMatches(pose, pixels, tangents, lines.weight, gains, lines.kind >= RIDGE, level)


def pairwise_cues(model: TargetModel, pyramid: Pyramid, one: EdgeMatches, other: EdgeMatches) -> Array:
    """In the order of `models.confidence.PAIRWISE_CUES`, less the first. Each is higher if `one` is the better."""
    reach = _SHARED_PX / one.level.scale
    own = [_unshared(a.pixels, a.tangents, b.pixels, b.tangents, reach) for a, b in ((one, other), (other, one))]
    cues = []
    for on_outline in (True, False):
        chosen = [(each, mask & (each.on_outline == on_outline)) for each, mask in zip((one, other), own, strict=True)]
        gains = [each.gains[mask] @ each.weights[mask] for each, mask in chosen]
        count = sum(each.weights[mask].sum() for each, mask in chosen)
        cues.append((gains[0] - gains[1]) / math.sqrt(count + _FEW_POINTS))
    return np.array([*cues, _lit_beyond(model, pyramid, one, other)])


def _lit_beyond(model: TargetModel, pyramid: Pyramid, one: EdgeMatches, other: EdgeMatches) -> float:
    """The logarithm of how many more lit pixels only `one` covers than only `other` does."""
    meshes = [model.linkage.mesh_of(each.pose) for each in (one, other)]
    window = window_on(meshes[0], pyramid.camera, one.pose, magnified(model, _LENGTH_PX), _MARGIN)
    if window is None:
        return 0.0
    grey = resample(one.level, window)
    masks = [rasterise(mesh, window, each.pose).mask for mesh, each in zip(meshes, (one, other), strict=True)]
    near = [cv2.dilate(mask.view(np.uint8), _BESIDE) for mask in masks]
    around = grey[(grey != OFF_IMAGE) & (cv2.dilate(np.maximum(*near), _BESIDE) == 0)]
    if len(around) < _LEAST_SKY_PX:
        return 0.0
    sky = float(np.median(around[::7]))
    spread = float(np.quantile(abs(around[::7] - sky), 0.8)) + 1
    lit = grey - sky > np.maximum(halo(grey, sky), _LIT_SPREADS * spread)
    counts = [np.count_nonzero(lit & mask & (beside == 0)) for mask, beside in zip(masks, near[::-1], strict=True)]
    return math.log((counts[0] + _FEW_PIXELS) / (counts[1] + _FEW_PIXELS))


@kernel
def _unshared(pixels: Array, tangents: Array, others: Array, other_tangents: Array, reach: float) -> Array:
    """Which points have none of the others near them and running the same way."""
    alone = np.ones(len(pixels), dtype=np.bool_)
    for i in range(len(pixels)):
        for j in range(len(others)):
            if (pixels[i, 0] - others[j, 0]) ** 2 + (pixels[i, 1] - others[j, 1]) ** 2 < reach**2:
                cosine = tangents[i, 0] * other_tangents[j, 0] + tangents[i, 1] * other_tangents[j, 1]
                alone[i] &= abs(cosine) < _SHARED_COSINE
    return alone
