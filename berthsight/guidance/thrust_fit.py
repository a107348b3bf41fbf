"""How much of the chaser's recent burns the camera saw, by least squares on the measured positions.

The filter is no witness: it takes a burn to be as it was told, and so hides one that never came.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.guidance.approach import Approach
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, shared
from berthsight.numerics.vectors import (
    ZERO,
    Vector3,
    cross,
    dot,
    length,
    minus,
    plus,
    put,
    rotate,
    rotate_back,
    scaled,
    take,
    unit,
    vector3,
)

LOST = 0.25
"""With less than this share of the promised thrust a direction is lost, for the plan's own braking takes that much."""
SIGMAS = 4.0
"""A share is judged by this many standard deviations, since a flight is tested thousands of times."""
BRAKES = 0.57
"""A thruster brakes if it pushes away from the target by this cosine, as one of any three square to each other does."""
# Positions are kept this many seconds apart, for nearer ones share their errors; and for so long, for those drift.
_SPACING_S, _MEMORY_S = 0.39, 16.0
# The fit has three unknowns, and needs two more positions to show its own scatter.
_FEWEST = 5
# No position is taken to be better than this share of the range, whatever its covariance says.
_LEAST_ERROR = 1e-3
# A share belongs to one direction while the net burn is at least this much of the burns both ways.
_ONE_WAY = 0.8
# A push, and the burn that undoes it, leave a kink that scatters the residuals by more than this.
_SMOOTH = 1.5
# The columns of a row. Vectors are in the plan's frame, and variances along the chaser's axes.
_TIME, _SEEN, _BURNT, _MOVED, _VARIANCE, _COLUMNS = 0, 1, 4, 7, 10, 13


class Seen(NamedTuple):
    """Along one of the chaser's axes, over the stretch of time that bounds the share most tightly from above."""

    burn_m_s: float
    """What should have come, with its sign; 0 if there was too little to judge."""
    share: float
    sigma: float


class ThrustFit:
    def __init__(self, approach: Approach) -> None:
        mounting, self._layout = approach.chaser_from_camera, approach.layout
        self._chaser_from_camera = np.ascontiguousarray(mounting.rotation)
        self._centre_camera = vector3(mounting.inverse().translation)
        self._middle_body = vector3(approach.body_from_port.apply(np.array(approach.layout.middle)))
        self._rows = np.zeros((math.ceil(_MEMORY_S / _SPACING_S), _COLUMNS))
        self._plan_from_chaser = np.eye(3)
        self.forget()

    def forget(self) -> None:
        self._count, self._elapsed_s, self._added_s, self._burnt, self._moved = 0, 0.0, -math.inf, ZERO, ZERO
        self._pushed_s = -math.inf

    def allow_for_a_push(self) -> None:
        """From now on, the positions so far count only where they show the chaser coasting through its burns."""
        self._pushed_s = self._elapsed_s

    def advance(self, duration_s: float, burn_chaser_m_s: Vector3, plan_from_chaser: Array | None) -> None:
        """Take a frame's burn. With no attitude, the plan's frame is the target's own, as it was last measured."""
        if plan_from_chaser is not None:
            self._plan_from_chaser = plan_from_chaser
        burn = vector3(self._plan_from_chaser @ burn_chaser_m_s)
        self._moved = plus(self._moved, plus(self._burnt, burn, 0.5), duration_s)
        self._burnt, self._elapsed_s = plus(self._burnt, burn, 1.0), self._elapsed_s + duration_s

    def add(self, pose: Pose, covariance: Array, inertial: bool, least_m_s: float) -> list[Seen]:
        """After `advance`: take the frame's pose, and judge burns of at least `least_m_s`, if a fit is due."""
        if self._elapsed_s - self._added_s < _SPACING_S:
            return []
        self._added_s, self._count = self._elapsed_s, min(self._count + 1, len(self._rows))
        if not inertial:
            self._plan_from_chaser = pose.rotation.T @ self._chaser_from_camera.T
        rows, axes = self._rows[: self._count], np.ascontiguousarray(self._plan_from_chaser)
        rows[1:] = rows[:-1]
        rows[0, _TIME], rows[0, _BURNT:_VARIANCE] = self._elapsed_s, self._burnt + self._moved
        # Copies, so that a caller's read-only or strided array does not have the kernel compiled again.
        copy = partial(np.array, dtype=float, order="C")
        measured = copy(pose.rotation), copy(pose.translation), copy(covariance)
        _place(rows[0], *measured, self._middle_body, self._centre_camera, self._chaser_from_camera, axes, inertial)
        # A target that is taken to be still may be tumbling, and following it may use up as much thrust as braking
        # does. That can only add to the range, so the brakes need no such allowance.
        hidden_m_s2 = 0.0 if inertial else self._layout.braking_m_s2
        found = _fit(rows, axes, self._layout.orbit_rate, least_m_s, hidden_m_s2, self._pushed_s)
        return list(map(Seen._make, found.tolist()))


@brief
def _place(
    row: Array,
    rotation: Array,
    translation: Array,
    covariance: Array,
    middle_body: Vector3,
    centre_camera: Vector3,
    chaser_from_camera: Array,
    plan_from_chaser: Array,
    inertial: bool,
) -> None:
    """Fill in where a pose puts the chaser from the target's middle, and how surely."""
    middle_arm, centre_arm = rotate(rotation, middle_body), minus(centre_camera, take(translation))
    offset = rotate(chaser_from_camera, minus(centre_arm, middle_arm))
    put(row, _SEEN, rotate(plan_from_chaser, offset))
    for axis in range(3):
        along = rotate_back(chaser_from_camera, unit(axis))
        jacobian, variance = cross(middle_arm if inertial else centre_arm, along) + along, 0.0
        for i in range(6):
            for j in range(6):
                variance += jacobian[i] * covariance[i, j] * jacobian[j]
        row[_VARIANCE + axis] = abs(variance) + _LEAST_ERROR * _LEAST_ERROR * dot(offset, offset)


@brief
def _fit(
    rows: Array, plan_from_chaser: Array, orbit_rate: float, least_m_s: float, hidden_m_s2: float, pushed_s: float
) -> Array:
    """(3, 3): a `Seen` for each axis. Rows are newest first, and every stretch that ends with the newest is tried.

    Along an axis, `position = start + velocity * time + share * moved`, where `moved` is what the burns alone would do.
    """
    found, thrown = np.zeros((3, 3)), _less_gravity(rows, orbit_rate)
    for axis in range(3):
        along, sums = rotate(plan_from_chaser, unit(axis)), np.zeros((4, 4))
        outward = dot(along, take(rows[0], _SEEN)) / length(take(rows[0], _SEEN))
        burn = both_ways = 0.0
        found[axis, 1] = math.inf
        for index in range(len(rows)):
            row, age_s = rows[index], rows[0, _TIME] - rows[index, _TIME]
            if age_s > _MEMORY_S:
                break
            step = dot(along, minus(take(rows[max(index - 1, 0)], _BURNT), take(row, _BURNT)))
            burn, both_ways = burn + step, both_ways + abs(step)
            moved = plus(minus(take(row, _MOVED), take(rows[0], _MOVED)), take(rows[0], _BURNT), age_s)
            terms = 1.0, age_s, dot(along, moved), dot(along, take(thrown[index]))
            for i in range(4):
                for j in range(4):
                    sums[i, j] += terms[i] * terms[j] / row[_VARIANCE + axis]
            brakes = outward * np.sign(burn) > BRAKES
            needed_m_s = max(least_m_s, _ONE_WAY * both_ways, 0.0 if brakes else hidden_m_s2 * age_s)
            if index + 1 >= _FEWEST and abs(burn) >= needed_m_s:
                share, sigma, scatter = _last_unknown(sums, index + 1)
                coasted = abs(share) + 2 * sigma < LOST and scatter < _SMOOTH
                tighter = share + SIGMAS * sigma < found[axis, 1] + SIGMAS * found[axis, 2]
                if tighter and (coasted or row[_TIME] > pushed_s):
                    put(found[axis], 0, (burn, share, sigma))
    return found


@shared
def _less_gravity(rows: Array, n: float) -> Array:
    """(n, 3) each position from the newest, less what the Clohessy-Wiltshire equations account for."""
    thrown, velocity, fallen = np.zeros((len(rows), 3)), ZERO, ZERO
    for index in range(1, len(rows)):
        here, dt = take(rows[index], _SEEN), rows[index, _TIME] - rows[index - 1, _TIME]
        step = minus(here, take(rows[index - 1], _SEEN))
        change = plus(scaled((step[2], 0.0, -step[0]), 2 * n), (0.0, -here[1], 3 * here[2]), n * n * dt)
        fallen, velocity = plus(fallen, plus(velocity, change, 0.5), dt), plus(velocity, change, 1.0)
        put(thrown[index], 0, minus(minus(here, take(rows[0], _SEEN)), fallen))
    return thrown


@shared
def _last_unknown(sums: Array, count: int) -> tuple[float, float, float]:
    """The share, its standard deviation, and the scatter: the residuals' variance over the stated one, at least 1."""
    left = sums.copy()
    for pivot in range(3):
        for i in range(pivot + 1, 4):
            for j in range(pivot + 1, 4):
                left[i, j] -= left[i, pivot] * left[pivot, j] / left[pivot, pivot]
    scatter = max(left[3, 3] / (count - 3), 1.0)
    return left[2, 3] / left[2, 2], math.sqrt(scatter / abs(left[2, 2])), scatter
