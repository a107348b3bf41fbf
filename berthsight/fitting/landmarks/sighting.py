"""Landmarks as a modality. Their own places are unknowns with one joint covariance, and are eliminated."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from berthsight.fitting.landmarks.patches import SCORE, XX, YY, U, V, match_patches
from berthsight.fitting.pyramid import Level, Pyramid
from berthsight.fitting.solver import OWN_CAMERA, Solution, solve
from berthsight.geometry.camera import pixel_from_slopes, pixel_slope_jacobian
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, kernel
from berthsight.numerics.vectors import cross, minus, put, rotate_back, take, take_row, transform

MATCH_PX = 0.15
"""The least deviation of a match, in pixels of the image that it is made in."""
UNTRIED = 1000
"""The `misses` of a landmark that has not yet been sought."""
# Its covariance grows by this share of the shift, squared, that would cost as much correlation as the match lacks.
_MISMATCH_SHARE = 1.0
# The least correlation of a match, and the fewest matches of tried landmarks that say anything of a pose.
_LEAST_SCORE, _FEWEST = 0.75, 7
# Pixels searched to each side: of a close prediction, and of a loose one.
_NEAR_PX, _WIDE_PX = 7, 31
# A wide search has more chances of a false match. So this share of the landmarks in view must agree after it, and a
# near one that finds fewer is made again wide.
_AGREEING_SHARE = 0.45
# A match that is this many deviations, squared, from where the others put it counts half; past the second, not at all.
_HALF_WEIGHT, _OUTLIER = 4.0, 20.0
# The widths, in pixels, through which a pose is drawn towards the matches of a wide search.
_ROUGH_WIDTHS_PX = (16.0, 8.0, 4.0, 2.0, 2.0)


class Landmarks(NamedTuple):
    points: Array
    """(n, 3) in the body frame."""
    axes: Array
    """(n, 2, 3) as `match_patches` takes them."""
    patches: Array
    """(n, side, side) uint8."""
    misses: Array
    """(n,) frames in a row in which each was not found."""
    covariance: Array
    """Of the last pose, and then of the points. They share the errors of the poses from which they were anchored."""
    level: int
    """Of the pyramid, in which they are sought."""

    @property
    def tried(self) -> Array:
        """(n,) bool: those that say where the target is. A new one may be on an occluder, so it must first agree."""
        return (self.misses < UNTRIED) | (self.misses == UNTRIED).all()


class Turn(NamedTuple):
    """How the target must have turned since the landmarks' last pose, where the chaser reports its own turning.

    A flat face that tilts looks much like one that shifts, so a few sliding corners would pass for a tilt without it.
    """

    before: Array
    after: Array
    """(3, 3) the rotations of `camera_from_body`."""
    variance: float


class Sighting:
    """Some landmarks' matches in one frame. Each call for its equations weighs the matches afresh.

    The last leaves what a Kalman update needs: `rows` and `shared` as `linearised` gives them, about `pivot`; the
    inverse of the rows' covariance as `weights`; and in `left`, those times what the best pose leaves of the residuals.
    """

    sensor_from_camera = OWN_CAMERA

    def __init__(self, landmarks: Landmarks, level: Level, matches: Array, turn: Turn | None) -> None:
        self.landmarks, self.level, self.matches, self._turn = landmarks, level, matches, turn
        self.found = np.flatnonzero(matches[:, SCORE] > _LEAST_SCORE)
        self._turn_doubt = 1.0
        good = matches[self.found]
        lacking = _MISMATCH_SHARE * np.maximum(1 - good[:, SCORE, None], 0.01)
        self.noise = lacking * good[:, XX : YY + 1] + (MATCH_PX**2, 0, MATCH_PX**2)
        """(m, 3) each match's covariance: xx, xy and yy."""
        self.surprises = np.where(landmarks.tried[self.found], 0.0, math.inf)
        """Each match's squared distance, in deviations, from where the others put it."""

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        doubts = np.where(self.surprises < _OUTLIER, 1 + self.surprises / _HALF_WEIGHT, 1e6)
        rows, self.shared, spread, noise = self.linearised(sensor_from_body, pivot, doubts)
        if self._turn:
            rows, self.shared, spread = self._with_turn(self._turn, sensor_from_body, rows, self.shared, spread)
        self.rows, self.weights = rows, _inverse(spread)
        found = np.zeros((3, *others.shape))
        normal = rows[:, :6].T @ self.weights @ rows
        found[0, :6, :6], found[0, :6, -1] = normal[:, :6], normal[:, 6]
        left = self.weights @ (rows[:, 6] - rows[:, :6] @ np.linalg.solve(normal[:, :6], normal[:, 6]))
        self.pivot, self.left = pivot, left
        self.surprises = _left_out(self.weights, left, noise * (doubts[:, None] - 1))
        if self._turn:
            # The target may have been jolted, or its spin be ill known.
            self._turn_doubt = self._turn_doubt * max(
                left[-3:] @ np.linalg.solve(self.weights[-3:, -3:], left[-3:]) / _HALF_WEIGHT, 1.0
            )
        return found

    def linearised(self, pose: Pose, pivot: Array, doubts: Array) -> tuple[Array, Array, Array, Array]:
        """The Jacobian by the pose beside the residuals; their covariance with the landmarks, and their own; the noise.

        They are (2m, 7), (2m, 6 + 3n), (2m, 2m) and (m, 3). In the third, each match's noise is times its doubt.
        """
        seen = (pose.rotation, pose.translation, pivot, self.level.lens, self.matches, self.found, self.noise, doubts)
        return _linearised(self.landmarks.points, self.landmarks.covariance, *seen)

    def _with_turn(
        self, turn: Turn, pose: Pose, rows: Array, shared: Array, spread: Array
    ) -> tuple[Array, Array, Array]:
        by_last, count = -turn.after @ turn.before.T, len(rows)
        shared = np.vstack((shared, by_last @ self.landmarks.covariance[:3]))
        more, whole = np.eye(3, 7), np.empty((count + 3, count + 3))
        more[:, 6], whole[:count, :count] = log_rotation(turn.after @ pose.rotation.T), spread
        whole[:, count:] = shared[:, :3] @ by_last.T
        whole[count:, :count] = whole[:count, count:].T
        whole[count:, count:] += self._turn_doubt * turn.variance * np.eye(3)
        return np.vstack((rows, more)), shared, whole

    @property
    def agreeing(self) -> Array:
        """The landmarks whose matches bear each other out."""
        return self.found[self.surprises < _OUTLIER]

    @property
    def pivot_body(self) -> Array:
        return self.landmarks.points[self.found].mean(axis=0)

    def pixels(self) -> Array:
        """(m, 2) of those that agree, in the whole frame."""
        return (self.matches[self.agreeing][:, [U, V]] + 0.5) / self.level.scale - 0.5


class _Rough(NamedTuple):
    """Matches of which many may be false, and all far from where the pose puts them."""

    sighting: Sighting
    sensor_from_camera: Pose = OWN_CAMERA

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        rows = self.sighting.linearised(sensor_from_body, pivot, np.ones(len(self.sighting.found)))[0]
        misses = rows[:, 6].reshape(-1, 2)
        misses = misses if iteration else misses - np.median(misses, axis=0)
        weights = np.repeat((1 + (misses**2).sum(axis=1) / _ROUGH_WIDTHS_PX[iteration] ** 2) ** -2, 2)
        found = np.zeros((3, 6, 7))
        found[0] = rows[:, :6].T * weights @ rows
        found[0, :, :6] *= 1 + 1e-3 * np.eye(6)
        return found


def sighted(
    landmarks: Landmarks, pyramid: Pyramid, expected: Pose, turn: Turn | None
) -> tuple[Sighting, Solution] | None:
    """The landmarks' own fit to a frame, with no hinge. None unless enough of them are found, and agree."""
    level, start = pyramid[landmarks.level], Pose(expected.rotation, expected.translation)
    near = _fitted(_matched(landmarks, level, start, _NEAR_PX, turn), start)
    if near and _agreeing_share(near[0]) >= _AGREEING_SHARE:
        return near
    tried = landmarks._replace(points=np.where(landmarks.tried[:, None], landmarks.points, np.nan))
    if len((wide := _matched(tried, level, start, _WIDE_PX, None)).found) >= _FEWEST:
        start = solve([_Rough(wide)], start, wide.pivot_body, len(_ROUGH_WIDTHS_PX)).pose
        far = _fitted(_matched(landmarks, level, start, _NEAR_PX, turn), start)
        if far and _agreeing_share(far[0]) >= _AGREEING_SHARE:
            return far
    return near


def _matched(landmarks: Landmarks, level: Level, pose: Pose, reach: int, turn: Turn | None) -> Sighting:
    seen = (level.image, level.lens, level.clearance, (pose.rotation, pose.translation))
    return Sighting(
        landmarks, level, match_patches(*seen, landmarks.points, landmarks.axes, landmarks.patches, reach), turn
    )


def _fitted(sighting: Sighting, start: Pose) -> tuple[Sighting, Solution] | None:
    def enough(chosen: Array) -> bool:
        return bool(sighting.landmarks.tried[chosen].sum() >= _FEWEST)

    if not enough(sighting.found):
        return None
    solution = solve([sighting], start, sighting.pivot_body, 3)
    return (sighting, solution) if enough(sighting.agreeing) and math.isfinite(solution.covariance.sum()) else None


def _inverse(covariance: Array) -> Array:
    """By its Cholesky factor, in a third of the time that a general inverse takes."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        raise np.linalg.LinAlgError("the landmarks' covariance is singular")
    root = lapack.dtrtri(factor, lower=True)[0]
    return root.T @ root


def _agreeing_share(sighting: Sighting) -> float:
    tried = sighting.landmarks.tried
    return tried[sighting.agreeing].sum() / np.isfinite(sighting.matches[tried, SCORE]).sum()


@kernel
def _linearised(
    points: Array,
    covariance: Array,
    rotation: Array,
    translation: Array,
    pivot: Array,
    lens: Array,
    matches: Array,
    found: Array,
    noise: Array,
    doubts: Array,
) -> tuple[Array, Array, Array, Array]:
    count = 2 * len(found)
    rows, by_point = np.empty((count, 7)), np.empty((count, 3))
    shared, spread = np.zeros((count, len(covariance))), np.zeros((count, count))
    for row in range(count):
        i, axis = found[row // 2], row % 2
        x, y, z = point = transform(rotation, translation, take_row(points, i))
        lens_slopes = pixel_slope_jacobian(x / z, y / z, lens)
        by_x, by_y = lens_slopes[2 * axis] / z, lens_slopes[2 * axis + 1] / z
        slope = (by_x, by_y, -(by_x * x + by_y * y) / z)
        put(rows[row], 0, cross(minus(point, take(pivot)), slope))
        put(rows[row], 3, slope)
        put(by_point[row], 0, rotate_back(rotation, slope))
        miss = matches[i, U + axis] - pixel_from_slopes(x / z, y / z, lens)[axis]
        rows[row, 6] = miss if z > 0 and math.isfinite(miss) else 1e3
        for k in range(3):
            for column in range(len(covariance)):
                shared[row, column] += by_point[row, k] * covariance[6 + 3 * i + k, column]
    for row in range(count):
        for column in range(count):
            for k in range(3):
                spread[row, column] += shared[row, 6 + 3 * found[column // 2] + k] * by_point[column, k]
    noise, sight = noise.copy(), take_row(rotation, 2)
    for match in range(len(found)):
        i, row, unsure = found[match], 2 * match, 0.0
        for a in range(3):
            for b in range(3):
                unsure += sight[a] * covariance[6 + 3 * i + a, 6 + 3 * i + b] * sight[b]
        # A pixel is not linear in a depth that is still unsure, and what that leaves out is counted as noise.
        curved = 2 * unsure / transform(rotation, translation, take_row(points, i))[2] ** 2
        for k, (a, b) in enumerate(((row, row), (row, row + 1), (row + 1, row + 1))):
            noise[match, k] += curved * spread[a, b]
            spread[a, b] = spread[b, a] = spread[a, b] + doubts[match] * noise[match, k]
    return rows, shared, spread, noise


@brief
def _left_out(weights: Array, left: Array, added: Array) -> Array:
    """Each match's residual from a fit without it, squared over its covariance less the (m, 3) `added` to it."""
    surprises = np.empty(len(added))
    for i in range(len(added)):
        a, b, d = weights[2 * i, 2 * i], weights[2 * i, 2 * i + 1], weights[2 * i + 1, 2 * i + 1]
        determinant = a * d - b * b
        xx, xy, yy = d / determinant, -b / determinant, a / determinant
        x, y = xx * left[2 * i] + xy * left[2 * i + 1], xy * left[2 * i] + yy * left[2 * i + 1]
        xx, xy, yy = xx - added[i, 0], xy - added[i, 1], yy - added[i, 2]
        surprises[i] = (yy * x * x - 2 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)
    return surprises
