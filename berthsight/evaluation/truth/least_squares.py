"""Fitting an alignment to measured poses, whose errors last from one frame to the next.

Each error is divided by the root of its pose's own covariance, and the fit is by robust least squares. Its deviations
take those errors to be partly new in every frame, and partly shared between frames that see the target alike. The
residuals say how much, and over what change of view. They cannot show an error that lasts the whole run, which the fit
takes for a marker's offset. So the deviations also allow for one as large as a pose's own, fixed in the camera's axes,
and another fixed in the body's. The fit itself ignores the sharing: one that leans on it lets the mean error drift.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from berthsight.evaluation.truth.rig import BODY, CAMERA, CLOCK, STRETCH, UNKNOWNS, Guess, Rig, turns_between
from berthsight.geometry.pose import Pose
from berthsight.models.target import Symmetry
from berthsight.numerics.arrays import Array
from berthsight.vision.verification.symmetry import nearest_equivalent

# The shares of an error that may be shared, and the changes of view, in radians, over which they may fade.
_SHARED, _FADING_RAD = (0.1, 0.4, 0.7, 0.9), (0.03, 0.1, 0.3, 1.0, 3.0)
# A frame whose residual is this many times the median counts half.
_OUTLYING = 3.0
# Residuals are never taken to be smaller than this share of what the poses' covariances say.
_LEAST_SCATTER = 0.1
# Steps are damped by these deviations, which also bound what the motion leaves open: radians, seconds, and a factor.
_OPEN_RAD, _OPEN_S, _OPEN_STRETCH = 1.0, 1.0, 100.0
# The tracks' noise may seem to say this many times as much of the clock as another draw of it does.
_NOISE_MARGIN = 1.5
# A fit ends when a step would lower its sum of squares by less than this.
_MOST_STEPS, _SETTLED = 25, 0.01


@dataclass(frozen=True, eq=False)
class Sightings:
    """Valid poses in order of time, in the laboratory's metres."""

    times_s: Array
    rotations: Array
    positions: Array
    covariances: Array
    radius_m: float
    symmetries: tuple[Symmetry, ...]

    @staticmethod
    def of(
        times_s: Array, poses: Sequence[Pose], covariances: Array, radius_m: float, symmetries: Sequence[Symmetry]
    ) -> Sightings:
        rotations, positions = np.array([p.rotation for p in poses]), np.array([p.translation for p in poses])
        for each in (each for each in symmetries if each.order == 0):
            # A turn about a round axis is not measured.
            axes = rotations @ each.axis
            free = np.hstack((axes, np.cross(rotations @ each.point_m, axes)))
            covariances = covariances + free[:, :, None] * free[:, None]
        return Sightings(times_s, rotations, positions, covariances, radius_m, tuple(symmetries))

    @cached_property
    def whitening(self) -> Array:
        """(n, 6, 6) each makes of its pose's `[δθ, δt]` six errors of variance 1, along the camera's axes."""
        units = np.repeat([1, 1 / self.radius_m], 3)
        variances, axes = np.linalg.eigh(self.covariances * np.outer(units, units))
        return axes / np.sqrt(np.maximum(variances, 1e-16))[:, None] @ axes.transpose(0, 2, 1) * units

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, chosen: Array) -> Sightings:
        arrays = self.times_s[chosen], self.rotations[chosen], self.positions[chosen], self.covariances[chosen]
        return Sightings(*arrays, self.radius_m, self.symmetries)

    def thinned(self, most: int) -> Sightings:
        return self[np.linspace(0, len(self) - 1, min(most, len(self))).round().astype(int)]

    def nearest_to(self, rotations: Array) -> Sightings:
        """Each pose turned by the symmetry that brings it nearest to one of (n, 3, 3) rotations."""
        if not self.symmetries:
            return self
        rows = zip(self.rotations, self.positions, rotations, strict=True)
        poses = [nearest_equivalent(self.symmetries, Pose(own, at), Pose(near, at)) for own, at, near in rows]
        turned, moved = np.array([p.rotation for p in poses]), np.array([p.translation for p in poses])
        return replace(self, rotations=turned, positions=moved)

    def misses(self, rotations: Array, positions: Array) -> Array:
        """(n, 6) whitened, from those poses to these."""
        own = self.nearest_to(rotations)
        errors = np.hstack((turns_between(rotations, own.rotations), own.positions - positions))
        return (self.whitening @ errors[..., None])[..., 0]


@dataclass(frozen=True, eq=False)
class Problem:
    rig: Rig
    seen: Sightings
    free: Array
    """(unknowns,) whether each is fitted."""
    expected_offset_s: float

    def solved(self, guess: Guess) -> Guess:
        for _ in range(_MOST_STEPS):
            rows = self._rows(guess)
            information, gradient = self._normal(guess, rows)
            step = np.zeros(UNKNOWNS)
            step[self.free] = np.linalg.solve(information, gradient)
            guess = guess.stepped(step)
            if step[self.free] @ gradient < _SETTLED:
                break
        return guess

    def misfit(self, guess: Guess) -> float:
        """The typical residual, in the poses' own deviations."""
        misses = self.seen.misses(*self.rig.poses(guess, self.seen.times_s))
        return math.sqrt(np.exp(np.log((misses**2).mean(axis=1) + _LEAST_SCATTER**2).mean()))

    def least_covariance(self, guess: Guess) -> Array:
        """(unknowns, unknowns), were every frame's error new. It is enough to show what the motion leaves open."""
        covariance = np.zeros((UNKNOWNS, UNKNOWNS))
        covariance[np.ix_(self.free, self.free)] = np.linalg.inv(self._normal(guess, self._rows(guess))[0])
        return covariance

    def covariance(self, guess: Guess, noisier: Rig, given: Array) -> Array:
        """(unknowns, unknowns), with zeros for those that are not fitted, whose own deviations are `given`."""
        rows, count = self._rows(guess), len(self.seen)
        inverse, root = np.linalg.inv(self._normal(guess, rows)[0]), self._likeliest_root(guess, rows)
        gains = rows.slopes @ inverse
        lasting = np.tensordot(root, gains, (0, 0)).reshape(6 * count, -1)
        # What the rows do not say is the prior's.
        left_open = inverse - np.tensordot(gains, gains, ((0, 1), (0, 1)))

        slopes, other_slopes = (each.linearised(guess, self.seen.times_s)[2] for each in (self.rig, noisier))
        whole_run, weights = np.zeros((count, 6, 12)), rows.weights[:, None, None] / rows.scatter
        whole_run[:, :, :6] = np.eye(6)
        whole_run[:, :3, 6:9] = whole_run[:, 3:, 9:] = self.seen.rotations
        whole_run = np.dstack((whole_run * max(rows.scatter, 1), self.seen.whitening @ slopes * given))
        taken_up = np.tensordot(whole_run * weights, gains, ((0, 1), (0, 1)))
        covariance = np.zeros((UNKNOWNS, UNKNOWNS))
        covariance[np.ix_(self.free, self.free)] = lasting.T @ lasting + left_open + taken_up.T @ taken_up

        # Of what the fit seems to know of the clock, a part is only the tracks' noise.
        clock, noise = int(self.free[:CLOCK].sum()), self.seen.whitening @ (other_slopes - slopes)[..., [CLOCK]]
        real = 1 - _NOISE_MARGIN * inverse[clock, clock] * ((noise * weights) ** 2).sum()
        variance, with_clock = covariance[CLOCK, CLOCK], np.zeros(UNKNOWNS)
        with_clock[self.free] = inverse[clock] / inverse[clock, clock]
        more = variance / max(real**2, min(variance / _OPEN_S**2, 1)) - variance if real > 0 else _OPEN_S**2
        return covariance + more * np.outer(with_clock, with_clock)

    def _likeliest_root(self, guess: Guess, rows: _Rows) -> Array:
        """Of the rows' (n, n) covariance. Restricted likelihood allows for the slow errors that the fit takes up."""
        seen, ranges = self.seen, np.linalg.norm(self.seen.positions, axis=1, keepdims=True)
        views = np.hstack((seen.rotations.reshape(-1, 9) / math.sqrt(2), seen.positions / ranges, np.log(ranges)))
        apart, both, tried = cdist(views, views), np.dstack((rows.misses, rows.slopes)), []
        for shared, fading_rad in itertools.product(_SHARED, _FADING_RAD):
            root = np.linalg.cholesky(shared * np.exp(-apart / fading_rad) + (1 - shared) * np.eye(len(seen)))
            own = solve_triangular(root, both.reshape(len(seen), -1), lower=True).reshape(both.shape)
            scatter = math.sqrt((own[..., 0] ** 2).sum() / (rows.misses.size - self.free.sum()))
            own /= (scatter := max(scatter, _LEAST_SCATTER / rows.scatter))
            information, gradient = self._normal(guess, rows._replace(misses=own[..., 0], slopes=own[..., 1:]))
            cost = (own[..., 0] ** 2).sum() - gradient @ np.linalg.solve(information, gradient)
            cost += 12 * np.log(scatter * root.diagonal()).sum() + np.linalg.slogdet(information)[1]
            tried.append((cost, scatter * root))
        return min(tried, key=lambda each: each[0])[1]

    def _rows(self, guess: Guess) -> _Rows:
        rotations, positions, slopes = self.rig.linearised(guess, self.seen.times_s)
        misses = self.seen.misses(rotations, positions)
        lengths = np.linalg.norm(misses, axis=1)
        weights = 1 / np.hypot(1, lengths / (_OUTLYING * max(np.median(lengths), _LEAST_SCATTER)))
        weights *= self.rig.covers(self.seen.times_s + guess.clock_offset_s)
        both = np.dstack((misses, self.seen.whitening @ slopes[:, :, self.free])) * weights[:, None, None]
        scatter = max(math.sqrt((both[..., 0] ** 2).sum() / (misses.size - self.free.sum())), _LEAST_SCATTER)
        return _Rows(both[..., 0] / scatter, both[..., 1:] / scatter, weights, scatter)

    def _normal(self, guess: Guess, rows: _Rows) -> tuple[Array, Array]:
        """The markers are expected within the room, and the clock near where the search for it ended."""
        apart_m = np.linalg.norm(self.rig.between_markers(self.seen.times_s[:1] + guess.clock_offset_s)[1])
        room_m = abs(guess.stretch) * apart_m + np.linalg.norm(self.seen.positions[0])
        prior = np.array([*[*[_OPEN_RAD] * 3, *[room_m] * 3] * 2, _OPEN_S, _OPEN_STRETCH]) ** -2.0
        pull = np.zeros(UNKNOWNS)
        pull[CAMERA][3:], pull[BODY][3:] = -guess.camera_from_marker.translation, -guess.body_from_marker.translation
        pull[CLOCK], pull[STRETCH] = self.expected_offset_s - guess.clock_offset_s, 1 - guess.stretch
        slopes = rows.slopes.reshape(rows.misses.size, -1)
        return slopes.T @ slopes + np.diag(prior[self.free]), rows.misses.ravel() @ slopes + (prior * pull)[self.free]


class _Rows(NamedTuple):
    """Residuals of variance 1, and their slopes."""

    misses: Array
    slopes: Array
    weights: Array
    scatter: float
    """What they were divided by to have that variance."""
