"""The filter with no attitude: where the chaser is from the target, by bearings, sizes, ranges and its own burns.

Bearings fix the relative orbit but for its scale. So the state holds the position and the velocity divided by the
range, and the inverse range beside them. Its motion is then linear, and a range that is not yet known spoils nothing.
All is in the plan frame: the orbit's, or with no orbit the inertial one.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.rotations import skew
from berthsight.navigation.drift import transitions
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import ZERO, cross, square_to, vector3
from berthsight.sensors.sighting import Expected, RelativeMotion
from berthsight.sensors.uncertainty import Uncertainty

PLACE, RATE, NEARNESS = slice(0, 3), slice(3, 6), 6
"""The position and the velocity over the range, and one over the range."""
MIDDLE, LEAN = slice(7, 10), slice(10, 13)
"""Metres from the target's centre of mass to the middle of its mesh, and from there to the middle of its light."""
BURN = slice(13, 19)
"""The error of a reported burn, in the chaser's axes: a share along each, and a turn."""
SIZE = slice(19, 21)
"""The logarithm of the lit length over the usual one: the part that is fixed, and the part that changes."""
SCALE, POSE_RANGE, DEPTH = 21, 22, 23
"""A pose's error of range: a fixed share, and what lasts in deviations. Then the surface's depth, less the usual."""
_AIMS = 24
"""From here, the turn by which each camera is misaligned."""

# The deviation of each lasting error, and the seconds over which it changes. Lengths are in radii of the mesh.
_MIDDLE, _LEAN, _DEPTH = (0.15, 3000.0), (0.22, 1200.0), (0.4, 30.0)
_BURN_SHARE, _BURN_TURN, _SIZE, _POSE_RANGE = (0.035, 3e4), (0.012, 3e4), (0.27, 600.0), (0.9, 300.0)
# A range finder meets the surface about this many radii before the middle.
_USUAL_DEPTH = 0.4
# What is new in each: the share of a bearing's variance; of a burn; of a size; and of a pose, in radii and in ranges.
_WHITE_SHARE, _WHITE_BURN, _WHITE_SIZE, _WHITE_POSE, _LEAST_SCALE = 0.25, 0.01, 0.15, 0.03, 0.005
# The velocity's random walk in a second, m/s: for drag, and for each metre of range, for the Earth's oblateness.
_WALK, _WALK_A_METRE = 2e-5, 4e-8
# An accelerometer reports about this bias in m/s², and this walk in m/s in a second, when nothing is firing.
_IDLE_M_S2, _IDLE_WALK = 1e-4, 1.5e-4
# Before anything is known: the deviation of each part of the velocity, m/s, and of a range from size alone, as a share.
_FIRST_SPEED, _FIRST_SIZE = 0.25, 0.45
# A range with a deviation over this share of it gives way to any that is measured.
_ROUGH = 0.09
# A target with no size is taken to be about this many pixels long, give or take as much again.
_POINT_PX = 2.0
# Normalised innovation squared, beyond which an observation is left out.
_GATE = 22.0
# The parts of a target that is lit from behind come and go. So a direction's variance is scaled, at this gain and up to
# the most, until its innovations come to this share of what white noise would give; the flicker is not quite white.
_SCATTER_GAIN, _MOST_SCATTER, _CALM_NIS = 0.03, 100.0, 0.4
# After so many seconds in which the target has been seen only where it cannot be, the filter starts again.
_BELIED_S = 15.0
# The ground's estimate replaces the filter's if the target has been unseen for this long, and it is twice as sure.
_UNSEEN_S = 30.0
# Sizes err alike from frame to frame, so one in this many seconds says all that they can.
_SIZE_EVERY_S = 5.0
_FURTHEST_M = 1e6
_AXES = np.eye(3)


class Bearing(NamedTuple):
    camera: str
    direction: Array
    """(3,) unit vector, in the chaser's axes, as is `place_m`."""
    place_m: Array
    variance: float
    """About each axis, rad²."""
    pixel_rad: float
    size_rad: float | None
    size_deviation_rad: float | None


class FarFilter:
    """`aims_rad` has the deviation of each camera's alignment, by name. No array is changed once it is the state."""

    def __init__(self, mesh: Mesh, orbit_rate: float, stated: Uncertainty, aims_rad: Mapping[str, float]) -> None:
        self._mesh, self._orbit_rate, self._jitter = mesh, orbit_rate, stated.attitude_rad**2
        self._aims = {name: slice(_AIMS + 3 * i, _AIMS + 3 * i + 3) for i, name in enumerate(aims_rad)}
        size, radius_m = _AIMS + 3 * len(aims_rad), mesh.radius
        lasting = np.array([[0.0, math.inf]] * size)
        for block, (sigma, time_s) in ((MIDDLE, _MIDDLE), (LEAN, _LEAN), (slice(DEPTH, DEPTH + 1), _DEPTH)):
            lasting[block] = sigma * radius_m, time_s
        lasting[BURN] = [(math.hypot(_BURN_SHARE[0], stated.delta_v_share), _BURN_SHARE[1])] * 3 + [_BURN_TURN] * 3
        lasting[SIZE], lasting[POSE_RANGE] = ((_SIZE[0], math.inf), _SIZE), _POSE_RANGE
        lasting[SCALE, 0] = math.hypot(_LEAST_SCALE, stated.focal_share, stated.mesh_share)
        lasting[_AIMS:, 0] = np.repeat(list(aims_rad.values()), 3)
        self._variances, self._fading = lasting[:, 0] ** 2, 1 / lasting[:, 1]
        self._state, self._covariance, self._plan_from_chaser = np.zeros(size), np.zeros((size, size)), _AXES
        self.running, self._length_m = False, 0.0
        self.age_s = self._sized_s = math.inf
        self.watched_s = 0.0
        """For how long the target has been seen since the filter started."""
        self._step_s = self._belied_s = self._nis = 0.0
        self._scatter = 1.0

    @property
    def range_m(self) -> float:
        return 1 / self._state.item(NEARNESS)

    @property
    def range_share(self) -> float:
        """The deviation of the range, as a share of it."""
        return math.sqrt(abs(self._covariance.item(NEARNESS, NEARNESS))) * self.range_m

    def turn_to(self, plan_from_chaser: Array) -> None:
        """The chaser's attitude in the frame that is to come."""
        self._plan_from_chaser = plan_from_chaser

    def predict(self, duration_s: float, burn_chaser: Array) -> None:
        state, axes = self._state, self._plan_from_chaser
        whole, pushed, spread = _steps(self._orbit_rate, round(duration_s, 6))
        kept = np.exp(-duration_s * self._fading)
        jacobian, noise = np.diag(kept), np.diag(self._variances * (1 - kept * kept))
        jacobian[:6, :6], nearness = whole, state.item(NEARNESS)
        state = jacobian @ state
        noise[:6, :6] = spread * (_WALK * nearness + _WALK_A_METRE) ** 2
        if (burn_m_s := math.hypot(*burn_chaser)) > _IDLE_M_S2 * duration_s + _IDLE_WALK * math.sqrt(duration_s):
            by_error = np.hstack((np.diag(burn_chaser), -skew(burn_chaser)))
            jacobian[:6, NEARNESS] = pushed @ axes @ (burn_chaser + by_error @ state[BURN])
            jacobian[:6, BURN] = nearness * pushed @ axes @ by_error
            state[:6] += nearness * jacobian[:6, NEARNESS]
            noise[:6, :6] += (nearness * _WHITE_BURN * burn_m_s) ** 2 * pushed @ pushed.T
        self.age_s, self._sized_s, self._step_s = self.age_s + duration_s, self._sized_s + duration_s, duration_s
        self._keep(state, jacobian @ self._covariance @ jacobian.T + noise)

    def expected(self) -> Expected:
        state, variances = self._state, self._covariance.diagonal()
        nearest = state.item(NEARNESS) * (1 + min(2 * self.range_share, 1.0))
        return Expected(self._mesh.radius * nearest, -state[PLACE], math.sqrt(abs(variances[PLACE].sum())))

    def relative(self, ahead_s: float) -> RelativeMotion:
        range_m = self.range_m
        motion, jacobian = self._state[:6] * range_m, np.eye(6, 7) * range_m
        jacobian[:, NEARNESS] = -motion * range_m
        whole = _steps(self._orbit_rate, ahead_s)[0]
        motion, jacobian = whole @ motion, whole @ jacobian
        covariance = jacobian @ self._covariance[:7, :7] @ jacobian.T
        return RelativeMotion(motion[:3], motion[3:], covariance, self.age_s if self.age_s < math.inf else None)

    def take_estimate(self, told: RelativeMotion) -> bool:
        """The ground's. It is the same from frame to frame, so it only ever starts the filter. Whether it did."""
        doubt_m2 = told.covariance[PLACE, PLACE].trace()
        if self.running and (
            self.age_s < _UNSEEN_S or 4 * doubt_m2 > self.relative(0.0).covariance[PLACE, PLACE].trace()
        ):
            return False
        covariance = np.zeros((7, 7))
        covariance[:6, :6] = told.covariance
        self._start(np.concatenate((told.position_m, told.velocity_m_s, [1.0])), covariance)
        return True

    def take_bearing(self, seen: Bearing, told_m: tuple[float, float] | None) -> None:
        """`told_m` is the nearest and the furthest that the caller says the target is."""
        direction = self._plan_from_chaser @ seen.direction
        if not self.running:
            self._start_along(direction, *self._first_nearness(seen, told_m))
        variance = _WHITE_SHARE * seen.variance + self._jitter
        if not self._take_direction(seen.camera, direction, seen.place_m, variance, LEAN):
            if self._is_belied():
                # Whatever was missed, the range is still a better guess than the size gives.
                self._start_along(direction, 1 / self.range_m, max(self.range_share, _FIRST_SIZE / 2) / self.range_m)
            return
        self._seen()
        if seen.size_rad and seen.size_deviation_rad and self._sized_s >= _SIZE_EVERY_S:
            rows, state, self._sized_s = np.zeros((1, len(self._state))), self._state, 0.0
            rows[0, NEARNESS], rows[0, SIZE] = self.range_m, 1.0
            residual = math.log(seen.size_rad * self.range_m / self._usual_length_m()) - state[SIZE].sum()
            self._update(rows, np.array([residual]), _WHITE_SIZE**2 + (seen.size_deviation_rad / seen.size_rad) ** 2)

    def take_middle(self, camera: str, middle_m: Array, place_m: Array, covariance: Array) -> None:
        """From a valid pose: the mesh's middle from a camera's place, and its covariance, all in the chaser's axes."""
        range_m = math.hypot(*middle_m)
        sight, white_m2 = middle_m / range_m, (_WHITE_POSE * self._mesh.radius) ** 2
        direction, along_m2 = self._plan_from_chaser @ sight, abs(float(sight @ covariance @ sight))
        variance = (abs(covariance.trace() - along_m2) + white_m2) / range_m**2 + self._jitter
        for _ in range(2):
            if not self.running:
                self._start_along(direction, 1 / range_m, _FIRST_SIZE / range_m)
            lasting = {SCALE: self.range_m, POSE_RANGE: math.sqrt(along_m2)}
            before = self._state, self._covariance
            if self._take_direction(camera, direction, place_m, variance, MIDDLE) and self._take_distance(
                range_m, place_m, _WHITE_SHARE * along_m2 + white_m2, lasting
            ):
                return self._seen()
            self._state, self._covariance = before
            # A pose has been verified, so it also overrules a range that was only told or guessed.
            if not (self._is_belied() or self.range_share > _ROUGH):
                return
            self.running = False

    def take_range(self, range_m: float, beam: Array, place_m: Array, noise_m: float) -> None:
        """A range finder's, along `beam` from `place_m` in the chaser's axes. One that misses the target is no use."""
        direction, expected = self._plan_from_chaser @ beam, self.expected()
        assert expected.direction is not None
        if math.dist(direction, expected.direction) < self._mesh.radius / range_m + 3 * expected.deviation_rad:
            middle_m = range_m + _USUAL_DEPTH * self._mesh.radius
            variance = noise_m**2 + _WHITE_SHARE * self._variances[DEPTH]
            taken = self._take_distance(middle_m, place_m, variance, {DEPTH: 1.0})
            if not taken and self.age_s == 0 and self.range_share > _ROUGH:
                self._start_along(-self._state[PLACE], 1 / middle_m, _ROUGH / middle_m)

    def _take_direction(self, camera: str, direction: Array, place_m: Array, variance: float, last: slice) -> bool:
        """Of the point that the offsets up to the block `last` lead to."""
        state, axes, offsets = self._state, self._plan_from_chaser, slice(MIDDLE.start, last.stop)
        offset_m = state[offsets].reshape(-1, 3).sum(axis=0) - axes @ place_m
        sight = state[NEARNESS] * offset_m - state[PLACE]
        # Rows that were built on the measured direction would share its noise, and push the range outwards.
        along = math.hypot(*sight)
        expected = vector3(sight / along)
        if (cosine := float(direction @ expected)) <= 0:
            return False
        first = square_to(expected, ZERO)
        across = np.array((first, cross(expected, first)))
        rows, aim = np.zeros((2, len(state))), self._aims[camera]
        # The offsets are left out of the range's column: their estimates follow the noise, and would pull it inwards.
        rows[:, PLACE], rows[:, NEARNESS] = -across / along, -across @ axes @ place_m / along
        rows[:, offsets] = np.tile(across * (state[NEARNESS] / along), (offsets.stop - offsets.start) // 3)
        rows[:, aim] = np.array((-across[1], across[0])) @ axes
        taken = self._update(rows, across @ direction / cosine - rows[:, aim] @ state[aim], self._scatter * variance)
        surprise = min(self._nis, _GATE) / 2 / _CALM_NIS - 1
        self._scatter = min(max(self._scatter * (1 + _SCATTER_GAIN * surprise), 1.0), _MOST_SCATTER)
        return taken

    def _take_distance(self, range_m: float, place_m: Array, variance_m2: float, lasting: dict[int, float]) -> bool:
        """To the mesh's middle. `lasting` has the metres that each lasting error adds."""
        state, rows = self._state, np.zeros((1, len(self._state)))
        rows[0, MIDDLE], rows[0, list(lasting)] = -state[PLACE], list(lasting.values())
        between_m = max(range_m - state[PLACE] @ self._plan_from_chaser @ place_m - rows[0] @ state, range_m / 2)
        # One over a range that is ill known is straight only about the measured one.
        about_m = self.range_m if self.range_share < _ROUGH else between_m
        rows[0, NEARNESS] = -(about_m**2)
        return self._update(rows, np.array([between_m - about_m * (2 - about_m * state[NEARNESS])]), variance_m2)

    def _update(self, rows: Array, residual: Array, variance: float) -> bool:
        """Whether it was believed."""
        shared = self._covariance @ rows.T
        weights = np.linalg.inv(rows @ shared + variance * _AXES[: len(rows), : len(rows)])
        self._nis = float(residual @ weights @ residual)
        if self._nis < _GATE:
            gain = shared @ weights
            self._keep(self._state + gain @ residual, self._covariance - gain @ shared.T)
        return self._nis < _GATE

    def _keep(self, state: Array, covariance: Array) -> None:
        """Scale a state so that its place is a unit vector."""
        jacobian, length = np.eye(len(state)), math.hypot(*state[PLACE])
        if not (1e-9 < length < 1e9 and abs(covariance.trace()) < 1e12):
            self.running = False
            return
        state[:7] /= length
        state[NEARNESS] = max(state[NEARNESS], 1 / _FURTHEST_M)
        jacobian[:7, PLACE] -= state[:7, None] * state[PLACE]
        jacobian[:7] /= length
        covariance = jacobian @ covariance @ jacobian.T
        self._state, self._covariance = state, (covariance + covariance.T) / 2

    def _seen(self) -> None:
        self.watched_s += self._step_s if self.age_s < math.inf else 0.0
        self.age_s, self._belied_s, self._step_s = 0.0, 0.0, 0.0

    def _is_belied(self) -> bool:
        """Notes an outlier. A filter that has yet to see the target gives way at once."""
        self._belied_s += min(self._step_s, _BELIED_S / 3)
        return self._belied_s > _BELIED_S or self.age_s == math.inf

    def _first_nearness(self, seen: Bearing, told_m: tuple[float, float] | None) -> tuple[float, float]:
        nearness = (seen.size_rad or _POINT_PX * seen.pixel_rad) / self._usual_length_m()
        deviation = nearness * (_FIRST_SIZE if seen.size_rad else 1.0)
        if told_m is None:
            return nearness, deviation
        most, least = 1 / max(told_m[0], self._mesh.radius), 1 / max(told_m[1], self._mesh.radius)
        if (most - least) / (most + least) > _FIRST_SIZE:
            return min(max(nearness, least), most), deviation
        # The ends are taken to be 1.7 deviations out, as they are for an even spread. No hint counts as measured.
        return (most + least) / 2, max((most - least) / math.sqrt(12), _ROUGH * most)

    def _start_along(self, direction: Array, nearness: float, deviation: float) -> None:
        covariance = np.diag([0.0] * 3 + [(_FIRST_SPEED * (nearness + deviation)) ** 2] * 3 + [deviation**2])
        covariance[PLACE, PLACE] = (0.1 + self._mesh.radius * nearness) ** 2 * (_AXES - np.outer(direction, direction))
        self._start(np.concatenate((-direction, np.zeros(3), [nearness])), covariance)

    def _start(self, motion: Array, motion_covariance: Array) -> None:
        state, covariance = np.zeros(len(self._state)), np.diag(self._variances)
        state[:7], covariance[:7, :7] = motion, motion_covariance
        self.running, self.watched_s, self.age_s, self._belied_s, self._sized_s = True, 0.0, math.inf, 0.0, 0.0
        self._keep(state, covariance)

    def _usual_length_m(self) -> float:
        """Of the bar whose light is spread as the mesh's surface is, from a usual side."""
        if not self._length_m:
            corners = self._mesh.vertices[self._mesh.faces]
            areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
            # The middles of a triangle's sides have its moments.
            points = (corners + np.roll(corners, 1, axis=1)).reshape(-1, 3) / 2
            spreads = np.linalg.eigvalsh(np.cov(points.T, aweights=np.repeat(areas, 3), bias=True))
            self._length_m = math.sqrt(12 * spreads[1:].mean())
        return self._length_m


@lru_cache(maxsize=16)
def _steps(orbit_rate: float, duration_s: float) -> tuple[Array, Array, Array]:
    """The transition; what a burn at the middle does by the end; and the covariance that a walk of 1 m/s adds."""
    nodes, weights = np.polynomial.legendre.leggauss(3 + min(int(2 * orbit_rate * duration_s), 60))
    whole, half, *parts = transitions(orbit_rate, duration_s * np.concatenate(([1, 0.5], (nodes + 1) / 2)))
    spread = sum(weight * part[:, 3:] @ part[:, 3:].T for weight, part in zip(weights, parts, strict=True))
    return whole, half[:, 3:], np.asarray(spread) * duration_s / 2
