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
    if len(symmetries) < 2:
        return _turned_towards(symmetries, pose, reference)
    # Two symmetries together make turns that neither reaches alone, so start from every position of each.
    starts = [pose @ _turn(each, math.tau * k / each.order) for each in symmetries for k in range(min(each.order, 12))]
    ends = [_turned_towards(symmetries * 2, start, reference) for start in [pose, *starts]]
    return min(ends, key=lambda end: angle_between(end.rotation, reference.rotation))


def lookalikes_of(model: TargetModel, pose: Pose) -> list[Pose]:
    """The different answers that would give the very same image."""
    poses = [pose @ Pose(motion[:, :3], motion[:, 3]) for motion in model.lookalikes]
    return [other for other in poses if not same_answer(model, other, pose)]


def nearest_lookalike(model: TargetModel, pose: Pose, reference: Pose) -> Pose:
    if len(model.lookalikes) == 0:
        return pose
    wanted = pose.rotation.T @ reference.rotation
    closeness = (model.lookalikes[:, :, :3] * wanted).sum(axis=(1, 2))
    motion = model.lookalikes[closeness.argmax()]
    return pose @ Pose(motion[:, :3], motion[:, 3]) if closeness.max() > wanted.trace() else pose


def same_image(model: TargetModel, one: Pose, other: Pose, slack: float = 1.0) -> bool:
    """Whether two poses are the same answer, or lookalikes."""
    return same_answer(model, nearest_lookalike(model, one, other), other, slack)


def _turn(symmetry: Symmetry, angle: float) -> Pose:
    turn = exp_rotation(angle * symmetry.axis)
    return Pose(turn, symmetry.point_m - turn @ symmetry.point_m)


def _turned_towards(symmetries: tuple[Symmetry, ...], pose: Pose, reference: Pose) -> Pose:
    for symmetry in symmetries:
        q = quaternion_from_matrix(pose.rotation.T @ reference.rotation)
        angle = 2 * math.atan2(q[1:] @ symmetry.axis, q[0])
        if symmetry.order:
            angle = round(angle * symmetry.order / math.tau) * math.tau / symmetry.order
        pose = pose @ _turn(symmetry, angle)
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
