"""Points as a modality, and which freedoms of a pose they hold."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from berthsight.fitting.information import loosened, swerves
from berthsight.fitting.solver import OWN_CAMERA, adjoint, solve
from berthsight.fitting.surface.matching import (
    BEHIND,
    IN_FRONT,
    ON,
    ONE_SIDED,
    POINT,
    RESIDUAL,
    SHARE,
    WEIGHT,
    Matches,
    match,
    normal_equations,
)
from berthsight.fitting.surface.view import SurfaceView
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import kernel
from berthsight.numerics.vectors import Vector3, cross, dot, minus, plus, put, take, take_row, vector3

# Resistance to moving, as a share of the weight that holds a shift of the best held kind.
_DAMPING = 0.002
# A row feels a motion if the cosine between the two is over this. The facets of a round hull give less, as does the
# staircase of a rim's pixels. A freedom is held if so many rows feel it.
_FEELS, _LEAST_ROWS = 0.4, 3.0
# The share of the tolerance by which everything in view errs together.
_SHARED = 0.4
# The rows of a regular scan fall alike all along a straight rim, which moves it by this share of their spacing.
_LATTICE = 0.3
FEWEST_POINTS = 16
_AXES = np.eye(3)


@dataclass(frozen=True, eq=False)
class Points:
    """(n, 3) float32 points in a sensor's frame."""

    points: Array
    view: SurfaceView
    noise_m: float
    tolerance_m: float
    """Of any face that states less."""
    slacks_m: tuple[float, ...] = (0.0,)
    """How far off the pose may be at each iteration. The last is repeated."""
    sensor_from_camera: Pose = OWN_CAMERA

    def matches(self, sensor_from_body: Pose, pivot: Array, slack_m: float = 0.0) -> Matches:
        view = self.view.view_from_body
        rotation = view.rotation @ sensor_from_body.rotation.T
        placed = rotation, view.translation - rotation @ sensor_from_body.translation
        errors_m = self.noise_m, self.tolerance_m, slack_m
        return match(self.view.maps, self.points, placed, view.rotation, vector3(pivot), errors_m)

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        found, slack_m = np.zeros((3, *others.shape)), self.slacks_m[min(iteration, len(self.slacks_m) - 1)]
        _fill_damped(normal_equations(self.matches(sensor_from_body, pivot, slack_m)), self.view.distance_m, found[0])
        return found


class SurfaceFit(NamedTuple):
    pose: Pose
    """`sensor_from_body`. Along a motion that is not held, it is much as it started."""
    information: Array
    """(6, 6) over `[δθ, δt]`. It has none along a motion that is not held."""
    freedoms: int
    """How many of the six are held."""
    pivot: Array
    """(3,) the middle of the points that fit."""
    spread_m: float
    """Their root mean square distance from it."""
    matches: Matches

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the points on the surface, in front of it, and behind it."""
        counts = np.bincount(self.matches.places, minlength=4).tolist()
        return counts[ON], counts[IN_FRONT], counts[BEHIND]

    def apart_m(self, one: Pose, other: Pose) -> float:
        """How far apart two poses put the points that were fitted."""
        middle = self.pose.inverse().apply(self.pivot)
        turn_rad = math.dist(one.rotation.ravel().tolist(), other.rotation.ravel().tolist()) / math.sqrt(2)
        return math.dist(one.apply(middle).tolist(), other.apply(middle).tolist()) + turn_rad * self.spread_m


def fit_points(seen: Points, start: Pose) -> SurfaceFit | None:
    """None if too few points lie on the surface."""
    middle = seen.view.middle_body
    pose = solve([seen], Pose(start.rotation, start.translation), middle, len(seen.slacks_m)).pose
    about = pose.apply(middle)
    matches = seen.matches(pose, about)
    count, pivot, spread_m, motions = _moments(matches, seen.points, vector3(about))
    if count < FEWEST_POINTS or not spread_m > 0:
        return None
    # Each column is a motion that moves the points by a metre, and none of which says anything of another.
    whiten = np.linalg.inv(np.linalg.cholesky(motions))
    strengths, axes = np.linalg.eigh(whiten @ normal_equations(matches)[:, :6] @ whiten.T)
    lattice_m = _LATTICE * seen.view.maps.spacing_px * seen.view.pixel_m
    rows, shares, variances = _feeling(
        matches, seen.points, vector3(about), np.ascontiguousarray(axes.T @ whiten), lattice_m
    )
    held = (rows >= _LEAST_ROWS) & (strengths > 0)
    root = axes.T @ whiten @ motions @ adjoint(_AXES, about - pose.translation, 6)
    information = root.T * (held * strengths * shares / (1 + abs(strengths) * shares * variances)) @ root
    # Errors that all the groups share, as those of one whole part, shift the points by a tolerance and tilt them with
    # it.
    of_groups = sorted(filter(None, matches.group_variances.tolist()))
    shared_m = _SHARED * math.sqrt(of_groups[len(of_groups) // 2])
    information = loosened(information, swerves(pose.translation, pivot, shared_m / spread_m, shared_m))
    return SurfaceFit(pose, information, int(held.sum()), pivot, spread_m, matches)


def seeming_tolerance_m(fit: SurfaceFit, noise_m: float, most_m: float) -> float:
    """How far the mesh seems to err, from the scatter about it that the sensor's noise leaves unexplained."""
    return min(math.sqrt(max(scatter_m(fit, math.hypot(noise_m, most_m)) ** 2 - noise_m**2, 0.0)), most_m)


def scatter_m(fit: SurfaceFit, most_m: float) -> float:
    """The points' deviation about the surface. Those past three times the most are taken to be of something else."""
    gaps = abs(fit.matches.gaps_m)
    gaps = gaps[gaps < 3 * most_m]
    # Seven in ten of a normal error are within about one deviation.
    rank = int(0.7 * len(gaps))
    return float(np.partition(gaps, rank)[rank]) if len(gaps) >= FEWEST_POINTS else most_m


@kernel
def _fill_damped(equations: Array, distance_m: float, found: Array) -> None:
    shift = equations[3, 3] + equations[4, 4] + equations[5, 5]
    turn = equations[0, 0] + equations[1, 1] + equations[2, 2]
    for a in range(6):
        for b in range(6):
            found[a, b] = equations[a, b]
        found[a, -1] = equations[a, 6]
        found[a, a] += _DAMPING * (turn if a < 3 else shift) + (1.0 if a < 3 else 1 / distance_m**2)


@kernel
def _moments(matches: Matches, points: Array, about: Vector3) -> tuple[int, Array, float, Array]:
    """Of the points that fit: their number, middle and spread, and the (6, 6) form of their mean square movement."""
    count, first, second, motions = 0, np.zeros(3), np.zeros((3, 3)), np.zeros((6, 6))
    for i in range(len(points)):
        if matches.places[i] == ON:
            count += 1
            for a in range(3):
                first[a] += points[i, a] - about[a]
                for b in range(3):
                    second[a, b] += (points[i, a] - about[a]) * (points[i, b] - about[b])
    squared = (second[0, 0] + second[1, 1] + second[2, 2]) / count
    for a in range(3):
        first[a] /= count
    x, y, z = take(first)
    for a in range(3):
        motions[3 + a, 3 + a] = 1.0
        for b in range(3):
            motions[a, b] = squared * (1 + 1e-6) * (a == b) - second[a, b] / count
    for a, b, value in ((0, 4, -z), (0, 5, y), (1, 3, z), (1, 5, -x), (2, 3, -y), (2, 4, x)):
        motions[a, b] = motions[b, a] = value
    put(first, 0, plus(about, (x, y, z), 1.0))
    return count, first, math.sqrt(max(squared - x * x - y * y - z * z, 0.0)), motions


@kernel
def _feeling(
    matches: Matches, points: Array, about: Vector3, motions: Array, lattice_m: float
) -> tuple[Array, Array, Array]:
    """For each of six motions: how many rows feel it, their share of the information along it, and a further variance.

    If the points fall short of rims that oppose each other, the sensor's field may cut one off by twice as much.
    """
    rows, felt, whole, short = np.zeros(6), np.zeros(6), np.full(6, 1e-100), np.zeros(6)
    by_rims = np.zeros(6)
    for row in matches.rows:
        arm, direction = minus(take_row(points, int(row[POINT])), about), take(row, 3)
        for k in range(6):
            moved = plus(take(motions[k], 3), cross(take(motions[k]), arm), 1.0)
            along = dot(direction, moved)
            whole[k] += row[WEIGHT] * along**2
            # A point on the axis of a turn hardly moves, so which way it does is chance.
            if row[SHARE] and along**2 > _FEELS**2 * max(dot(moved, moved), 0.25):
                rows[k], felt[k] = rows[k] + row[SHARE], felt[k] + row[WEIGHT] * along**2
                by_rims[k] += row[ONE_SIDED] * row[WEIGHT] * along**2
                short[k] += row[ONE_SIDED] * row[WEIGHT] * abs(along) * row[RESIDUAL]
    for k in range(6):
        felt[k], short[k] = (
            felt[k] / whole[k],
            (min(short[k], 0.0) ** 2 + (lattice_m * by_rims[k]) ** 2) / whole[k] ** 2,
        )
    return rows, felt, short
