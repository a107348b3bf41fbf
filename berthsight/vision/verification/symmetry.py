"""Poses that are easily taken for one another, and poses that are the same answer."""

import math
from functools import lru_cache

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between, exp_rotation, quaternion_from_matrix
from berthsight.models.model import TargetModel
from berthsight.models.target import Symmetry
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import Agreement
from berthsight.vision.search.hypotheses import Hypotheses

# Poses nearer than this, in attitude and as a share of range, are one pose.
SAME_RAD, SAME_SHARE = math.radians(7), 0.07
WRONG_SLACK = 1.4
"""A pose is wrong from this many times that gap: 10 degrees, or a tenth of the range."""
# What rivals agree on, they agree on to within this.
_AGREED_RAD, _AGREED_SHARE = math.radians(5), 0.05
# Symmetries that combine into more turns than this make no closed group; a full icosahedral one has 60.
_MOST_TURNS = 720
# One round axis is solved in a step. Two make a ball, whose turn is found by taking each axis this many times.
_BALL_PASSES = 20
# The step of the turns about a hinge's line, and the gap within which two twins are one.
_HINGE_TURN_RAD, _SAME_TWIN = math.radians(30), 0.15
# A turn that moves the line of sight by less than this leaves the same end in view.
_SAME_END_RAD = math.radians(45)


def near_symmetric_poses(model: TargetModel, pose: Pose) -> Hypotheses:
    """The poses in which the target's near symmetries would show much the same outline."""
    centre, twins = pose.apply(model.mesh.centre), model.derived(_twins) if model.hinges else model.twins
    rotations = pose.rotation @ twins[:, :, :3]
    centres = rotations @ model.mesh.centre + twins[:, :, 3] @ pose.rotation.T + pose.translation
    # A mirror image is no pose, but mirrored again along the line of sight it is one, with the same outline from afar.
    sight = centre / max(math.hypot(*centre), 1e-300)
    flip = np.eye(3) - 2 * np.outer(sight, sight)
    mirrored = np.linalg.det(twins[:, :, :3]) < 0
    rotations[mirrored] = flip @ rotations[mirrored]
    centres[mirrored] = centre + (centres[mirrored] - centre) @ flip
    return Hypotheses(rotations, centres - rotations @ model.mesh.centre, np.zeros(len(centres)))


def rolled_poses(model: TargetModel, pose: Pose) -> list[Pose]:
    """The others with the same end towards the camera, by one near symmetry or two. None is a mirror image."""
    twins = [np.vstack((each, (0, 0, 0, 1))) for each in (np.eye(3, 4), *model.twins)]
    sight, kept = pose.inverse().translation - model.mesh.centre, [pose]
    for both in (first @ second for first in twins for second in twins):
        turn = both[:3, :3]
        if np.linalg.det(turn) > 0 and sight @ turn @ sight > math.cos(_SAME_END_RAD) * (sight @ sight):
            rolled = Pose(pose.rotation @ turn, pose.apply(both[:3, 3]))
            if all(angle_between(rolled.rotation, each.rotation) > SAME_RAD for each in kept):
                kept.append(rolled)
    return kept[1:]


def _twins(model: TargetModel) -> Array:
    """A hinged target has its bus's too, and every turn about a hinge's line, which that hinge can make up for."""
    assert model.part_views is not None
    angles = np.arange(_HINGE_TURN_RAD, math.tau - 1e-6, _HINGE_TURN_RAD)
    turns = [leaf.turn(angle) for leaf in model.linkage.leaves for angle in angles]
    kept = list(model.twins)
    for twin in (*model.part_views.bus_twins, *(np.column_stack((each.rotation, each.translation)) for each in turns)):
        if all(np.linalg.norm((twin - other) / (1, 1, 1, model.mesh.radius)) > _SAME_TWIN for other in kept):
            kept.append(twin)
    return np.array(kept)


def nearest_equivalent(symmetries: tuple[Symmetry, ...], pose: Pose, reference: Pose) -> Pose:
    """Of the poses that the declared symmetries make the same as `pose`, the one nearest to `reference`."""
    if len(symmetries) < 2:
        return _turned_towards(symmetries, pose, reference)
    round_axes = tuple(each for each in symmetries if each.order == 0)
    if not round_axes:
        return _nearest_of(_group(symmetries), pose, reference)
    round_axes *= 1 if len(round_axes) == 1 else _BALL_PASSES
    ends = [_turned_towards(round_axes, pose @ _as_pose(motion), reference) for motion in _group(symmetries)]
    return min(ends, key=lambda end: angle_between(end.rotation, reference.rotation))


def exact_symmetric_poses(model: TargetModel, pose: Pose) -> list[Pose]:
    """The different answers that would give the very same image."""
    poses = [pose @ _as_pose(motion) for motion in model.lookalikes]
    return [other for other in poses if not same_answer(model, other, pose)]


def nearest_exact_symmetric(model: TargetModel, pose: Pose, reference: Pose) -> Pose:
    return _nearest_of(model.lookalikes, pose, reference) if len(model.lookalikes) else pose


def same_image(model: TargetModel, one: Pose, other: Pose, slack: float = 1.0) -> bool:
    """Whether two poses are the same answer, or lookalikes."""
    return same_answer(model, nearest_exact_symmetric(model, one, other), other, slack)


def _as_pose(motion: Array) -> Pose:
    return Pose(motion[:, :3], motion[:, 3])


def _nearest_of(motions: Array, pose: Pose, reference: Pose) -> Pose:
    """`pose`, or `pose` after whichever of (k, 3, 4) motions of the body frame brings it nearest to `reference`."""
    wanted = pose.rotation.T @ reference.rotation
    closeness = (motions[:, :, :3] * wanted).sum(axis=(1, 2))
    return pose @ _as_pose(motions[closeness.argmax()]) if closeness.max() > wanted.trace() else pose


@lru_cache(maxsize=64)
def _group(symmetries: tuple[Symmetry, ...]) -> Array:
    """(k, 3, 4) every motion that the symmetries of finite order combine into, the identity first."""
    generators = [_turn(each, math.tau / each.order) for each in symmetries if each.order > 1]
    turns = [Pose.identity()]
    for turn in turns:
        for product in (turn @ generator for generator in generators):
            known = np.array([each.rotation for each in turns])
            if len(turns) < _MOST_TURNS and abs(known - product.rotation).max(axis=(1, 2)).min() > 1e-3:
                turns.append(product)
    return np.array([np.column_stack((turn.rotation, turn.translation)) for turn in turns])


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
