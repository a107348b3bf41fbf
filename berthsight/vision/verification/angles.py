"""Which angles a frame gives a pose's hinges, and whether it gives any."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from berthsight.fitting.edges.fit import EdgeFit, fit_edges, fit_pass
from berthsight.fitting.edges.refinement import DrawnEdges, covariance_scale
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.joints import LEVER
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.vision.measurement import Measurement
from berthsight.vision.search.hinge_sweep import sweep_profile, swept_angles

# Angles nearer than this are one.
SAME_ANGLE_RAD = math.radians(8)
# A sweep is made with the longest lever at most this many pixels long.
_LEVER_PX = 30
# The most other peaks of a hinge's sweep that are tried.
_MOST_PEAKS = 3
# An angle is reported if its deviation is below this, and the edges that it moves have this much support.
_LOOSEST_RAD, _LEAST_SUPPORT = math.radians(5), 0.12
# An angle rests on a few long edges, which each err as a whole. So its variance needs this further factor.
_ONE_EDGE = 2.0
_STILL = np.array([fit_pass(1, 3, 600, (0.6, 0.6), 0, precise=True)])


def with_angles(model: TargetModel, pyramid: Pyramid, pose: Pose) -> Pose:
    """The pose itself, unless its target has hinges and it has no angles for them yet."""
    if not model.hinges or isinstance(pose, HingedPose):
        return pose
    unknown = np.full((1, len(model.hinges)), np.nan)
    rotations, translations = np.array([pose.rotation]), np.array([pose.translation])
    return model.linkage.posed(
        pose, swept_angles(model, _level(model, pyramid, pose), rotations, translations, unknown)[0]
    )


def other_angles(model: TargetModel, pyramid: Pyramid, pose: HingedPose, index: int, share: float) -> list[float]:
    """The other angles of one hinge at which its edges have at least a share of the support that they have now."""
    placed = (np.ascontiguousarray(pose.rotation), pose.translation, pose.angles_rad)
    steps, supports = sweep_profile(model, _level(model, pyramid, pose), *placed, index)
    found, least = [float(steps[-1])], max(share * supports[-1], _LEAST_SUPPORT / 2)
    peaks = (supports >= np.roll(supports, 1)) & (supports >= np.roll(supports, -1))
    peaks[[0, -2]] = supports[[0, -2]] >= supports[[min(1, len(steps) - 2), max(len(steps) - 3, 0)]]
    for row in np.argsort(-supports[:-1], kind="stable"):
        if peaks[row] and supports[row] > least and all(gap(steps[row], each) > SAME_ANGLE_RAD for each in found):
            found.append(float(steps[row]))
    return found[1 : 1 + _MOST_PEAKS]


def matched_length(model: TargetModel, level: Level, edges: DrawnEdges, pose: Pose, index: int) -> float:
    """How much of one hinge's edges lies on the image's, above chance. Unlike a share, it gains nothing by hiding."""
    points = edges.points[np.append(-1, model.linkage.drives)[edges.points[:, -1].astype(int)] == index]
    summary = fit_edges(points, pose, level, _STILL).summary
    return summary.support * summary.lines * edges.size_px


def gap(one: float, other: float, period: float = math.tau) -> float:
    return abs(math.remainder(one - other, period))


def is_half_turn(one: float, other: float) -> bool:
    """A flat wing has the same outline at both."""
    return gap(one, other + math.pi) < SAME_ANGLE_RAD


def angle_variances(model: TargetModel, fit: EdgeFit, close: bool) -> list[float]:
    """Of a precise fit's angles; infinite for one that the frame does not show."""
    if not model.hinges:
        return []
    gained, total = fit.support_forms.diagonal(axis1=1, axis2=2)[:, 6:].tolist()
    variances = (_ONE_EDGE * fit.angle_variances * covariance_scale(model, fit, close)).tolist()
    shown = zip(gained, total, variances, strict=True)
    return [each if gain > _LEAST_SUPPORT * most and each < _LOOSEST_RAD**2 else math.inf for gain, most, each in shown]


def with_reported_angles(
    model: TargetModel, found: Measurement, variances: Sequence[float] | None = None
) -> Measurement:
    """With its pose's angles. Without `variances`, one that has none yet still names each hinge."""
    if not model.hinges or (variances is None and found.hinge_angles_rad):
        return found
    angles: dict[str, float | None] = dict.fromkeys(hinge.name for hinge in model.hinges)
    deviations = angles.copy()
    if variances is not None and isinstance(found.pose, HingedPose):
        for hinge, angle, variance in zip(model.hinges, found.pose.angles_rad.tolist(), variances, strict=True):
            if variance < math.inf:
                angles[hinge.name], deviations[hinge.name] = hinge.within_range(angle), math.sqrt(variance)
    return replace(found, hinge_angles_rad=angles, hinge_deviations_rad=deviations)


def are_as_stored(model: TargetModel, angles: Iterable[float | None]) -> bool:
    """Whether each angle that is given is the stored one, or half a turn from it."""
    pairs = zip(angles, model.hinges, strict=True)
    return all(angle is None or gap(angle, hinge.angle_rad, math.pi) < SAME_ANGLE_RAD for angle, hinge in pairs)


def _level(model: TargetModel, pyramid: Pyramid, pose: Pose) -> Level:
    lever_px = pyramid.camera.fx * model.linkage.joints[:, LEVER].max() / math.hypot(*pose.apply(model.mesh.centre))
    return pyramid.at(min(_LEVER_PX / max(lever_px, 1e-9), 1.0))
