"""Poses that are easily taken for one another, and poses that are the same answer."""

import math

import numpy as np

from berthsight.geometry.arrays import Array
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between, exp_rotation, quaternion_from_matrix
from berthsight.models.model import TargetModel
from berthsight.models.target import Symmetry
from berthsight.vision.hypotheses import Hypotheses
from berthsight.vision.measurement import Agreement

# Poses nearer than this, in attitude and as a share of range, are one pose.
SAME_RAD, SAME_SHARE = math.radians(7), 0.07
# What rivals agree on, they agree on to within this.
_AGREED_RAD, _AGREED_SHARE = math.radians(5), 0.05


def twins_of(model: TargetModel, pose: Pose) -> Hypotheses:
    """The poses in which the target's near symmetries would show much the same outline."""
    centre = pose.apply(model.mesh.centre)
    rotations = pose.rotation @ model.twins[:, :, :3]
    centres = rotations @ model.mesh.centre + model.twins[:, :, 3] @ pose.rotation.T + pose.translation
    # A mirror image is no pose, but mirrored again along the line of sight it is one, with the same outline from afar.
    sight = centre / max(math.hypot(*centre), 1e-300)
    flip = np.eye(3) - 2 * np.outer(sight, sight)
    mirrored = np.linalg.det(model.twins[:, :, :3]) < 0
    rotations[mirrored] = flip @ rotations[mirrored]
    centres[mirrored] = centre + (centres[mirrored] - centre) @ flip
    return Hypotheses(rotations, centres - rotations @ model.mesh.centre, np.zeros(len(centres)))


def nearest_equivalent(symmetries: tuple[Symmetry, ...], pose: Pose, reference: Pose) -> Pose:
    """Of the poses that the declared symmetries make the same as `pose`, the one nearest to `reference`."""
    # Two symmetries together make more than either, which a second round reaches.
    for symmetry in symmetries * min(len(symmetries), 2):
        q = quaternion_from_matrix(pose.rotation.T @ reference.rotation)
        angle = 2 * math.atan2(q[1:] @ symmetry.axis, q[0])
        if symmetry.order:
            angle = round(angle * symmetry.order / math.tau) * math.tau / symmetry.order
        turn = exp_rotation(angle * symmetry.axis)
        pose = pose @ Pose(turn, symmetry.point_m - turn @ symmetry.point_m)
    return pose


def same_answer(model: TargetModel, one: Pose, other: Pose, slack: float = 1.0) -> bool:
    one = nearest_equivalent(model.ignored_symmetries, one, other)
    if angle_between(one.rotation, other.rotation) > slack * SAME_RAD:
        return False
    here, there = one.apply(model.mesh.centre), other.apply(model.mesh.centre)
    return math.dist(here, there) < slack * SAME_SHARE * math.hypot(*there)


def agreement_of(model: TargetModel, poses: list[Pose]) -> Agreement:
    centres = np.array([pose.apply(model.mesh.centre) for pose in poses])
    ranges = np.linalg.norm(centres, axis=1)
    bearings = centres / ranges[:, None]
    rotations = np.array([pose.rotation for pose in poses])
    axis = np.linalg.svd(rotations.mean(axis=0))[2][0]
    axis *= np.sign(axis[abs(axis).argmax()])
    shared = _all_alike(rotations @ axis)
    return Agreement(
        float(ranges.mean()) if np.ptp(ranges) < _AGREED_SHARE * ranges[0] else None,
        bearings[0] if _all_alike(bearings) else None,
        axis if shared else None,
        rotations[0] @ axis if shared else None,
    )


def _all_alike(directions: Array) -> bool:
    return bool((directions @ directions[0] > math.cos(_AGREED_RAD)).all())
