"""A hinged target's stored points at any angles, and each angle's search once the bus's pose is roughly known."""

import math

import numpy as np

from berthsight.fitting.edges.fit import fit_in_place, fit_pass
from berthsight.fitting.pyramid import Level
from berthsight.geometry.joints import DRIVE, HIGH, LEVER, LOW, turn_points, turned_back
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import NONE_YET, inlined, kernel
from berthsight.numerics.vectors import Vector3, minus, rotate_back, scaled, take

# One step of a sweep moves a leaf's corners by this many pixels, within these angles.
_STEP_PX, _STEPS_RAD = 2.2, (math.radians(3), math.radians(20))
# So many of a hinge's points are looked for at each step, and where they stand.
_SWEPT_POINTS = 40
_STILL = np.array([fit_pass(1, 4, _SWEPT_POINTS, (1.4, 1.4), 0)])
# An angle that has been fitted keeps its place unless a step scores this much more.
_CLEARLY_BETTER = 0.02


def part_points(model: TargetModel, stored: Array, rotations: Array, translations: Array, angles: Array) -> Array:
    """(n, k, c) for n poses: one of `PartViews`' tables, with each part taken from the view that faces the camera."""
    return _gather_all(stored, _tables(model), rotations, translations, angles)


def placed_points(model: TargetModel, points: Array, angles: Array) -> Array:
    """Those points in the body frame, without their parts' numbers."""
    return _place_all(points, model.linkage.joints, angles)


def swept_angles(model: TargetModel, level: Level, rotations: Array, translations: Array, angles: Array) -> Array:
    """(n, hinges) the angles at which the leaves best lie on the image's edges. Any of `angles` may be NaN."""
    assert model.part_views is not None
    found, pixels = angles.copy(), (level.image, level.lens, level.clearance)
    views = (model.part_views.edge_points, _tables(model), model.linkage.stored_angles)
    _sweep_all(*views, rotations, translations, found, *pixels, _STILL)
    return found


def sweep_profile(
    model: TargetModel, level: Level, rotation: Array, translation: Array, angles: Array, hinge: int
) -> tuple[Array, Array]:
    """One hinge's steps, with its present angle last, and the support that its leaves have at each."""
    assert model.part_views is not None
    views, pixels = (model.part_views.edge_points, _tables(model)), (level.image, level.lens, level.clearance)
    return _profile(*views, rotation, translation, angles.copy(), hinge, *pixels, _STILL)


def _tables(model: TargetModel) -> tuple[Array, Array, Array]:
    return model.sphere.nodes, model.mesh.centre, model.linkage.joints


@inlined
def _nearest_node(nodes: Array, towards: Vector3) -> int:
    best, most = 0, -math.inf
    for node in range(len(nodes)):
        along = nodes[node, 0] * towards[0] + nodes[node, 1] * towards[1] + nodes[node, 2] * towards[2]
        if along > most:
            best, most = node, along
    return best


@kernel
def _gather(
    stored: Array, tables: tuple, rotation: Array, translation: Array, angles: Array, hinge: int, points: Array
) -> int:
    """Fill `points` with one hinge's, or with every part's if `hinge` is -1, and return how many there are."""
    nodes, centre, joints = tables
    eye, views = scaled(rotate_back(rotation, take(translation, 0)), -1.0), np.full(1 + len(joints), -1)
    if hinge < 0:
        views[0] = _nearest_node(nodes, minus(eye, take(centre, 0)))
    for leaf in range(len(joints)):
        if hinge < 0 or joints[leaf, DRIVE] == hinge:
            views[1 + leaf] = _nearest_node(nodes, minus(turned_back(eye, joints[leaf], angles), take(centre, 0)))
    count = 0
    for slot in range(stored.shape[1]):
        view = views[int(stored[0, slot, -1])]
        if view >= 0 and count < len(points):
            for column in range(stored.shape[2]):
                points[count, column] = stored[view, slot, column]
            count += 1
    return count


@kernel
def _gather_all(stored: Array, tables: tuple, rotations: Array, translations: Array, angles: Array) -> Array:
    points = np.empty((len(angles), stored.shape[1], stored.shape[2]), dtype=np.float32)
    for i in range(len(angles)):
        _gather(stored, tables, rotations[i], translations[i], angles[i], NONE_YET - 1, points[i])
    return points


@kernel
def _place_all(points: Array, joints: Array, angles: Array) -> Array:
    placed = np.empty((len(points), points.shape[1], points.shape[2] - 1), dtype=np.float32)
    for i in range(len(points)):
        turn_points(points[i], joints, angles[i], placed[i])
    return placed


@kernel
def _steps(joints: Array, hinge: int, pixels_a_metre: float) -> Array:
    """With room for one more."""
    low = high = lever = 0.0
    for row in joints:
        if row[DRIVE] == hinge:
            low, high, lever = row[LOW], row[HIGH], max(lever, row[LEVER])
    step = _STEP_PX / (lever * pixels_a_metre)
    count = int((high - low) / (min(step, _STEPS_RAD[1]) if step > _STEPS_RAD[0] else _STEPS_RAD[0])) + 1
    steps = np.empty(count + 1)
    for i in range(count):
        steps[i] = low + (i + 0.5) * (high - low) / count
    return steps


@kernel
def _profile(
    stored: Array, tables: tuple, rotation: Array, translation: Array, angles: Array, hinge: int,
    image: Array, lens: Array, clearance: Array, schedule: Array,
) -> tuple[Array, Array]:  # fmt: skip
    joints = tables[2]
    x, y, z = minus(scaled(rotate_back(rotation, take(translation, 0)), -1.0), take(tables[1], 0))
    steps = _steps(joints, hinge, lens[0] / math.sqrt(x * x + y * y + z * z))
    steps[-1], supports = angles[hinge], np.zeros(len(steps))
    points, placed = np.empty((_SWEPT_POINTS, 9), dtype=np.float32), np.empty((_SWEPT_POINTS, 8), dtype=np.float32)
    pivot, exact = np.empty(3), np.empty((0, 2), np.float32)
    turn, shift, nothing = rotation.copy(), translation.copy(), (np.empty((0, 0)), np.empty((0, 0, 0)))
    rigid = (np.empty((0, joints.shape[1])), np.empty(0))
    for i in range(len(steps)):
        angles[hinge] = steps[i]
        count = _gather(stored, tables, rotation, translation, angles, hinge, points)
        turn_points(points, joints, angles, placed[:count])
        summary = fit_in_place(
            placed[:count], turn, shift, image, lens, clearance, schedule, *nothing, *rigid, pivot, nothing[0], exact
        )[0]
        supports[i] = (summary.support + summary.seen_support) / 2 * math.sqrt(summary.lines / count)
    return steps, supports


@kernel
def _sweep_all(
    stored: Array, tables: tuple, stored_angles: Array, rotations: Array, translations: Array, angles: Array,
    image: Array, lens: Array, clearance: Array, schedule: Array,
) -> None:  # fmt: skip
    for i in range(len(angles)):
        for hinge in range(angles.shape[1]):
            if math.isnan(angles[i, hinge]):
                angles[i, hinge] = stored_angles[hinge]
        for hinge in range(angles.shape[1]):
            pose = (rotations[i], translations[i], angles[i])
            steps, supports = _profile(stored, tables, *pose, hinge, image, lens, clearance, schedule)
            supports[-1] += _CLEARLY_BETTER
            angles[i, hinge] = steps[supports.argmax()]
