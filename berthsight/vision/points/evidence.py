"""How well a fitted pose explains a reading of points, and by how much one pose beats another."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from berthsight.fitting.surface.fit import SurfaceFit
from berthsight.fitting.surface.matching import BEHIND, ON
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import FailedTest
from berthsight.vision.verification.posterior import VALID_PROBABILITY

# For a valid pose: the mean share of the points in the target's outline that lie on it, and the most beams that pass
# through it. With no track, also the share of the cluster that it explains, and the share of its own view that has
# points.
_ON_SURFACE, _THROUGH, _EXPLAINED, _COVERED = 0.55, 0.15, 0.68, 0.5
# The log-odds that a share gains for each unit past its threshold, and the most that they come to.
_STEEPNESS, _MOST_ODDS = 30.0, 7.0
_VALID_ODDS = math.log(VALID_PROBABILITY / (1 - VALID_PROBABILITY))
# Neighbouring points err together, so a lead is counted in cubes of this many radii. Each is worth these log-odds.
_CUBE_RADII, _CUBE_ODDS = 0.08, 0.9
# A place on the target has points if one is within this many radii, or so many times their spacing.
_COVERING_RADII, _COVERING_SPACINGS = 0.06, 2.0


class Evidence(NamedTuple):
    odds: float
    """The log-odds that the pose, or a twin of it, is right. They are set by hand, and not fitted by the trainer."""
    weakest: FailedTest


def scores_of(fit: SurfaceFit) -> Array:
    """(n,) 1 for a point on the surface, down to -1 for a beam through it."""
    return fit.matches.shares - (fit.matches.places == BEHIND)


def evidence_in_outline(fit: SurfaceFit) -> Evidence:
    """Points beside the target may be anything's, so they do not count."""
    on, in_front, behind = fit.counts
    return min(
        _at_least("points_on_surface", fit.matches.shares.sum() / (on + in_front + behind), _ON_SURFACE),
        _at_least("points_stopped", on / (on + behind), 1 - _THROUGH),
        key=lambda each: each.odds,
    )


def evidence_of_whole(model: TargetModel, fit: SurfaceFit, cluster: Array) -> Evidence:
    """With no track, the cluster must be the target, and the target the cluster."""
    on, counted = fit.matches.places == ON, len(cluster)
    if model.hinges:
        # The hull takes in all that the hinged parts can sweep.
        others, hull = fit.pose.inverse().apply(cluster[~on]).tolist(), model.distance_field
        counted -= sum(hull.nearest(*each)[0] < hull.spacing_m for each in others)
    node, tree = nearest_node(model.mesh, fit.pose), KDTree(cluster[on])
    places = model.views.surface_points[node]
    if model.part_views:
        places = model.part_views.surface_points[node][model.part_views.surface_points[node, :, 7] == 0]
    spacing_m = 2 * float(np.median(tree.query(tree.data[:64], 2)[0][:, 1]))
    reach_m = max(_COVERING_RADII * model.mesh.radius, _COVERING_SPACINGS * spacing_m)
    covered = float((tree.query(fit.pose.apply(places[:, :3]))[0] < reach_m).mean())
    return min(
        _at_least("points_explained", fit.matches.shares.sum() / counted, _EXPLAINED),
        _at_least("points_cover", covered, _COVERED),
        key=lambda each: each.odds,
    )


def lead_over(model: TargetModel, best: SurfaceFit, other: SurfaceFit, points: Array) -> float:
    """Log-odds, by a sign test over the places where the two differ. Where the mesh errs, each wins some."""
    cubes = np.unique(np.floor(points / (_CUBE_RADII * model.mesh.radius)), axis=0, return_inverse=True)[1].ravel()
    gains = np.bincount(cubes, scores_of(best) - scores_of(other)) / np.sqrt(np.bincount(cubes))
    won, lost = np.clip(gains, 0, 1) ** 2, np.clip(gains, -1, 0) ** 2
    return _CUBE_ODDS * max(won.sum() - lost.sum(), 0.0) ** 2 / (won.sum() + lost.sum() + 1e-9)


def _at_least(name: str, share: float, threshold: float) -> Evidence:
    return Evidence(min(_VALID_ODDS + _STEEPNESS * (share - threshold), _MOST_ODDS), FailedTest(name, share, threshold))
