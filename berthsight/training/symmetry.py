"""Finding the turns and reflections that lay a target on itself, exactly or nearly."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.rotations import exp_rotation, log_rotation
from berthsight.models.target import Symmetry
from berthsight.models.views import Views
from berthsight.numerics.arrays import Array
from berthsight.vision.surface import ALBEDO

# Distances, in radii, within which a point lies on the surface: for a near symmetry, and for an exact one.
_NEAR_RADII, _EXACT_RADII = 0.035, 0.012
# The share of points that must do so: for a twin to be worth trying, for a near symmetry, and for an exact one.
_TWIN_SHARE, _NEAR_SHARE, _EXACT_SHARE = 0.4, 0.8, 0.997
# A cube has 23 turns and as many reflections. Other targets keep fewer twins, since each costs time in every search.
_MOST_TWINS, _USUAL_TWINS = 48, 16
_DISCRIMINATIVE_POINTS, _TELLING_TWINS = 24, 4
# The mean difference of grey, from 0 to 1, that a camera could not be trusted to see.
_PAINT_MISMATCH = 0.01
# An odd angle, which only a target that is round about the axis survives.
_ODD_TURN = 0.7
_TURNS = (_ODD_TURN, math.tau / 8, math.tau / 6, math.tau / 5, math.tau / 3)


@dataclass(frozen=True, eq=False)
class Likeness:
    symmetries: tuple[Symmetry, ...]
    twins: Array
    lookalikes: Array
    ambiguity: Array
    discriminative: Array


@dataclass(frozen=True, eq=False)
class _Motion:
    matrix: Array
    shift: Array
    overlap: float

    def apply(self, points: Array) -> Array:
        return points @ self.matrix.T + self.shift

    @property
    def is_turn(self) -> bool:
        return bool(np.linalg.det(self.matrix) > 0)


def find_likeness(mesh: Mesh, views: Views, rng: np.random.Generator) -> Likeness:
    """Compare the outside of the target, as the views saw it, with itself."""
    seen = np.concatenate((views.surface_points[:, :, :3], views.edge_points[:, :128, :3]), axis=1).astype(np.float64)
    cloud = rng.permutation(seen.reshape(-1, 3))
    sparse, dense = KDTree(cloud[:20_000]), KDTree(cloud[:-2000])
    probes, near = cloud[-2000:], _NEAR_RADII * mesh.radius
    # Even the target itself lies on the cloud only to within the gaps between its points.
    exactly = max(_EXACT_RADII * mesh.radius, 1.3 * float(np.quantile(dense.query(probes)[0], 0.998)))
    middle = cloud.mean(axis=0)
    motions = []
    for matrix in _starting_matrices(np.linalg.eigh(np.cov(cloud.T))[1]):
        motion = _align(_Motion(matrix, middle - matrix @ middle, 0.0), probes[:150], sparse, mesh.radius, 6)
        if motion.overlap > _TWIN_SHARE:
            motions.append(motion)
    kept = [_Motion(np.eye(3), np.zeros(3), 1.0)]
    for motion in sorted(motions, key=lambda each: -each.overlap):
        room = _MOST_TWINS if motion.overlap > 0.97 else _USUAL_TWINS
        if len(kept) <= room and all(np.linalg.norm(motion.matrix - other.matrix) > 0.3 for other in kept):
            kept.append(_align(motion, probes[:400], dense, mesh.radius, 5))
    turns = [motion for motion in kept[1:] if motion.is_turn]

    matched = [
        _lie_on(dense, motion.apply(seen[:, ::6]), near).mean(axis=1) for motion in turns if motion.overlap > 0.7
    ]
    ambiguity = np.clip((np.max([np.zeros(len(seen)), *matched], axis=0) - 0.75) / 0.25, 0, 1)
    exact = [each for each in turns if _lie_on(dense, each.apply(probes), exactly).mean() >= _EXACT_SHARE]
    paint = _Paint(views, rng)
    alike = list(filter(paint.survives, exact))
    twins, lookalikes = (
        np.array([np.column_stack((each.matrix, each.shift)) for each in motions]).reshape(-1, 3, 4)
        for motions in ([each for each in kept[1:] if each not in alike], alike)
    )
    discriminative = _discriminative_points(
        views.edge_points[:, :160, :3].astype(np.float64), turns, sparse, 0.1 * mesh.radius
    )
    return Likeness(
        _symmetries(turns, probes, dense, near, exactly, middle, paint), twins, lookalikes, ambiguity, discriminative
    )


class _Paint:
    def __init__(self, views: Views, rng: np.random.Generator) -> None:
        self._views, self._rng = views, rng

    def survives(self, motion: _Motion) -> bool:
        """Whether a motion lays the paint on itself about as well as a tiny shift does."""
        places = self._spots[0][:, :3]
        return self._mismatch(motion.apply(places)) < 1.5 * self._mismatch(places) + _PAINT_MISMATCH

    @cached_property
    def _spots(self) -> tuple[Array, Array, KDTree]:
        spots = self._rng.permutation(self._views.surface_points.reshape(-1, 7)).astype(np.float64)
        return spots[:2000], spots[2000:], KDTree(spots[2000:, :3])

    def _mismatch(self, places: Array) -> float:
        probes, known, tree = self._spots
        return float(abs(np.sqrt(known[tree.query(places)[1], ALBEDO]) - np.sqrt(probes[:, ALBEDO])).mean())


def _discriminative_points(points: Array, turns: list[_Motion], surface: KDTree, reach: float) -> Array:
    """For each view, the edge points that its likeliest twins would put furthest from any surface."""
    stray = 1e-3 * np.linspace(1, 0, points.shape[1]) + np.zeros(points.shape[:2])
    for motion in turns[:_TELLING_TWINS]:
        distances = surface.query(motion.apply(points), distance_upper_bound=reach, eps=0.5)[0]
        stray += motion.overlap**6 * np.minimum(distances / reach, 1.0) ** 2
    return np.argsort(-stray, axis=1, kind="stable")[:, :_DISCRIMINATIVE_POINTS].astype(np.int16)


def _starting_matrices(principal_axes: Array) -> list[Array]:
    """The symmetries of a cube, and turns of higher order, about the file's axes and about the principal ones."""
    orders, signs = itertools.permutations(range(3)), list(itertools.product((1, -1), repeat=3))
    basic = [np.eye(3)[list(order)] * sign for order in orders for sign in signs][1:]
    basic += [exp_rotation(sign * angle * axis) for axis in np.eye(3) for angle in _TURNS for sign in (1, -1)]
    return basic + [principal_axes @ matrix @ principal_axes.T for matrix in basic]


def _align(motion: _Motion, probes: Array, surface: KDTree, radius: float, rounds: int) -> _Motion:
    """Iterated closest points, heeding only those that are near, so that an odd part does not pull the rest."""
    for width in np.geomspace(0.15, 0.03, rounds) * radius:
        distances, nearest = surface.query(motion.apply(probes), distance_upper_bound=2 * width, eps=0.2)
        found = np.isfinite(distances)
        if found.mean() < 0.75 * _TWIN_SHARE:
            return _Motion(motion.matrix, motion.shift, 0.0)
        weights = 1 / (1 + (2 * distances[found] / width) ** 2)
        pairs = probes[found], surface.data[nearest[found]]
        start, end = (np.average(points, axis=0, weights=weights) for points in pairs)
        u, _, vt = np.linalg.svd(((pairs[1] - end) * weights[:, None]).T @ (pairs[0] - start))
        u[:, 2] *= np.sign(np.linalg.det(u @ vt) * np.linalg.det(motion.matrix))
        motion = _Motion(u @ vt, end - u @ vt @ start, 0.0)
    overlap = _lie_on(surface, motion.apply(probes), _NEAR_RADII * radius).mean()
    return _Motion(motion.matrix, motion.shift, float(overlap))


def _lie_on(surface: KDTree, points: Array, within: float) -> Array:
    return np.isfinite(surface.query(points, distance_upper_bound=within, eps=0.2)[0])


def _symmetries(
    turns: list[_Motion], probes: Array, surface: KDTree, near: float, exactly: float, middle: Array, paint: _Paint
) -> tuple[Symmetry, ...]:
    """For each axis, its exact symmetry of highest order, and its near one if that is of higher order still.

    A symmetry of the shape that the paint breaks is a near one.
    """
    found: list[Symmetry] = []
    for motion in turns:
        vector = log_rotation(np.ascontiguousarray(motion.matrix))
        if motion.overlap < _NEAR_SHARE or np.linalg.norm(vector) < 0.3:
            continue
        axis = vector / np.linalg.norm(vector) * np.sign(vector[abs(vector).argmax()])
        if any(abs(axis @ other.axis) > 0.99 for other in found):
            continue
        point = middle + np.linalg.lstsq(np.eye(3) - motion.matrix, motion.apply(middle) - middle, rcond=1e-3)[0]
        near_found = False
        for order in (0, 8, 6, 5, 4, 3, 2):
            angles = (math.tau / order,) if order else (_ODD_TURN, 2.6 * _ODD_TURN)
            steps = [
                _Motion(turn, point - turn @ point, 0.0) for turn in (exp_rotation(each * axis) for each in angles)
            ]
            moved = np.vstack([step.apply(probes) for step in steps])
            overlap = float(_lie_on(surface, moved, near).mean())
            exact = bool(_lie_on(surface, moved, exactly).mean() >= _EXACT_SHARE) and all(map(paint.survives, steps))
            if exact or (overlap >= _NEAR_SHARE and not near_found):
                found.append(Symmetry(axis, point, order, overlap, exact))
                near_found = True
            if exact:
                break
    return tuple(found)
