"""The poses that markers give by themselves."""

from typing import NamedTuple

import cv2
import numpy as np

from berthsight.fitting.markers import Corners
from berthsight.fitting.solver import solve
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, is_within
from berthsight.numerics.arrays import Array

GATE = 32.0
"""Chi-squared over a marker's eight coordinates, which chance passes once in 10,000 frames."""
# Fits that end within this many radians have found the same least.
_SAME_RAD = 0.02
# So many of the largest markers each propose their two tilts.
_PROPOSERS = 3
_UNIT_SQUARE = np.array([[-0.5, 0.5, 0], [0.5, 0.5, 0], [0.5, -0.5, 0], [-0.5, -0.5, 0]])


class MarkerPose(NamedTuple):
    pose: Pose
    covariance: Array
    used: tuple[Corners, ...]
    misfit: float


def marker_poses(seen: list[Corners]) -> list[MarkerPose]:
    """Those that the most markers agree on, best first. A square alone has two, tilted opposite ways."""
    found: list[MarkerPose] = []
    for proposer in seen[:_PROPOSERS]:
        if len(found) and len(found[0].used) > 1 and proposer in found[0].used:
            continue
        for start in _tilts(proposer):
            if fit := _fitted((proposer,), start):
                for other in seen:
                    if all(other.marker is not each.marker for each in fit.used):
                        fit = _fitted((*fit.used, other), fit.pose) or fit
                if not any({*each.used} == {*fit.used} and _same(each.pose, fit.pose) for each in found):
                    found.append(fit)
        found.sort(key=lambda each: (-len(each.used), each.misfit))
    return [each for each in found if len(each.used) == len(found[0].used)]


def middle_of(used: tuple[Corners, ...]) -> Array:
    """(3,) in the body frame."""
    return np.mean([each.marker.position_m for each in used], axis=0)


def _same(one: Pose, other: Pose) -> bool:
    return is_within(one.rotation, other.rotation, _SAME_RAD)


def _fitted(used: tuple[Corners, ...], start: Pose) -> MarkerPose | None:
    try:
        solution = solve(used, start, middle_of(used), 4)
        misfits = [each.misfit(solution.pose) for each in used]
    except np.linalg.LinAlgError:
        return None
    if not (max(misfits) < GATE and np.isfinite(solution.covariance).all()):
        return None
    return MarkerPose(solution.pose, solution.covariance, used, sum(misfits))


def _tilts(seen: Corners) -> list[Pose]:
    marker = seen.marker
    body_from_marker = Pose(
        np.column_stack((np.cross(marker.up, marker.axis), marker.up, marker.axis)), marker.position_m
    )
    _, turns, shifts, _ = cv2.solvePnPGeneric(
        _UNIT_SQUARE, seen.slopes, np.eye(3), None, flags=cv2.SOLVEPNP_IPPE_SQUARE
    )
    poses = [
        Pose(exp_rotation(turn.ravel()), marker.side_m * shift.ravel())
        for turn, shift in zip(turns, shifts, strict=True)
    ]
    return [pose @ body_from_marker.inverse() for pose in poses if np.isfinite(pose.rotation + pose.translation).all()]
