"""What two tracks say of the target's pose in the camera, and how that changes with each unknown of their alignment."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from berthsight.datasets.truth.pose_track import PoseTrack
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.numerics.arrays import Array

# The unknowns: `[δθ, δt]` of each marker, the clock's offset, and a factor on the tracks' lengths.
CAMERA, BODY, CLOCK, STRETCH, UNKNOWNS = slice(0, 6), slice(6, 12), 12, 13, 14
# Rates are taken over at least this many seconds to either side.
_RATE_S = 0.02
# A track is smoothed by cubics through one of these numbers of samples. If the first is best, it is left as it is.
_WINDOWS = (5, 7, 15, 31, 63, 127, 255)
# What the best of them leaves is noise only below this: metres, or half radians. More is motion between sparse samples.
_MOST_NOISE = 0.005


class Guess(NamedTuple):
    camera_from_marker: Pose
    body_from_marker: Pose
    clock_offset_s: float
    stretch: float = 1.0

    def stepped(self, step: Array) -> Guess:
        camera, body = _screwed(self.camera_from_marker, step[CAMERA]), _screwed(self.body_from_marker, step[BODY])
        return Guess(camera, body, self.clock_offset_s + float(step[CLOCK]), self.stretch + float(step[STRETCH]))


def _screwed(pose: Pose, step: Array) -> Pose:
    """Along a screw, since what a turntable leaves open is one, and a straight step would leave it."""
    turn, angle = skew(step[:3]), max(math.hypot(*step[:3]), 1e-4)
    bend = (1 - math.cos(angle)) / angle**2 * turn + (angle - math.sin(angle)) / angle**3 * turn @ turn
    return pose.perturbed(np.concatenate((step[:3], step[3:] + bend @ step[3:])))


@dataclass(frozen=True, eq=False)
class Rig:
    target: PoseTrack
    camera: PoseTrack
    rate_s: float = _RATE_S
    """Rates are taken over this long to either side."""

    def covers(self, truth_times_s: Array) -> Array:
        return self.target.covers(truth_times_s) & self.camera.covers(truth_times_s)

    def between_markers(self, truth_times_s: Array) -> tuple[Array, Array]:
        """(n, 3, 3) and (n, 3): the target's marker in the frame of the camera's."""
        (turns, places), (own_turns, own_places) = self.target.at(truth_times_s), self.camera.at(truth_times_s)
        back = own_turns.as_matrix().transpose(0, 2, 1)
        return back @ turns.as_matrix(), np.einsum("nij,nj->ni", back, places - own_places)

    def poses(self, guess: Guess, times_s: Array) -> tuple[Array, Array]:
        """(n, 3, 3) and (n, 3) `camera_from_body` at the frames' times, in the laboratory's metres."""
        camera, body = guess.camera_from_marker, guess.body_from_marker
        turns, places = self.between_markers(times_s + guess.clock_offset_s)
        rotations = camera.rotation @ turns @ body.rotation.T
        return rotations, camera.apply(guess.stretch * places) - rotations @ body.translation

    def linearised(self, guess: Guess, times_s: Array) -> tuple[Array, Array, Array]:
        """Those poses, and the (n, 6, unknowns) derivatives of their `[δθ, δt]`."""
        spans_s, truth_s = self.rate_s / np.array([[1], [2], [4], [8]]), times_s + guess.clock_offset_s
        fits = self.covers(truth_s - spans_s) & self.covers(truth_s + spans_s)
        span_s = np.where(fits, spans_s, spans_s[-1]).max(axis=0)
        thrice = self.poses(guess, np.concatenate((times_s - span_s, times_s, times_s + span_s)))
        (before, rotations, after), (left, positions, reached) = (np.split(each, 3) for each in thrice)
        arm, out = rotations @ guess.body_from_marker.translation, positions - guess.camera_from_marker.translation
        slopes = np.zeros((len(times_s), 6, UNKNOWNS))
        slopes[:, :, CAMERA], slopes[:, 3:, :3] = np.eye(6), -skews(out)
        slopes[:, :3, 6:9], slopes[:, 3:, 6:9], slopes[:, 3:, 9:12] = -rotations, -skews(arm) @ rotations, -rotations
        slopes[:, :, CLOCK] = np.hstack((turns_between(before, after), reached - left)) / (2 * span_s[:, None])
        slopes[:, 3:, STRETCH] = (out + arm) / guess.stretch
        return rotations, positions, slopes

    @cached_property
    def smoothed(self) -> tuple[Rig, Rig]:
        """With less noise; and the same with the noise that is left twice over.

        Noise looks like motion, from which a fit would seem to learn the clock's offset. The second shows how much.
        """
        tracks = self.target, self.camera
        parts = [(_smoothed(each, each.quaternions_xyzw), _smoothed(each, each.positions_m)) for each in tracks]
        rate_s = max(min(each.reach_s for pair in parts for each in pair), _RATE_S)

        def rig(kind: Callable[[_Smoothed], Array]) -> Rig:
            target, camera = (
                replace(track, quaternions_xyzw=_unit(kind(turns)), positions_m=kind(places))
                for track, (turns, places) in zip(tracks, parts, strict=True)
            )
            return Rig(target, camera, rate_s if rate_s < math.inf else _RATE_S)

        return rig(lambda each: each.values), rig(lambda each: each.noisier)


def _unit(rows: Array) -> Array:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def skews(vectors: Array) -> Array:
    return np.cross(np.eye(3), vectors[:, None])


def turns_between(first: Array, second: Array) -> Array:
    """(n, 3) rotation vectors, in the camera's axes, that take each of (n, 3, 3) rotations to the other."""
    turns = second @ first.transpose(0, 2, 1)
    # Twice the sine, along the axis. The small term gives one to no turn, and to an exact half turn.
    sines = (turns - turns.transpose(0, 2, 1))[:, (2, 0, 1), (1, 2, 0)] + 1e-30
    lengths = np.linalg.norm(sines, axis=1)
    return sines * (np.arctan2(lengths, np.einsum("nii->n", turns) - 1) / lengths)[:, None]


class _Smoothed(NamedTuple):
    values: Array
    noisier: Array
    """With as much noise again as smoothing has left."""
    reach_s: float
    """Half of the window."""


def _smoothed(track: PoseTrack, values: Array) -> _Smoothed:
    """By the window that best predicts a sample from its neighbours, so no wider than the motion allows."""
    from scipy.signal import savgol_coeffs  # Slow to load, and only tracks need it.

    if not track.moves:
        return _Smoothed(values, values, math.inf)
    best, least, chosen = values, _MOST_NOISE, 0
    for window in (each for each in _WINDOWS if 2 * each <= len(values)):
        smooth, own_share = _filtered(track, values, window), savgol_coeffs(window, 3)[window // 2]
        if (noise := np.sqrt(np.mean((values - smooth) ** 2)) / (1 - own_share)) < least:
            best, least, chosen = values if window == _WINDOWS[0] else smooth, noise, window
    # With every other sign changed, what was taken out is noise like that which was left in.
    like = (values - best) * (-1) ** np.arange(len(values))[:, None]
    return _Smoothed(best, best + _filtered(track, like, chosen), chosen * float(np.median(np.diff(track.times_s))) / 2)


def _filtered(track: PoseTrack, values: Array, window: int) -> Array:
    from scipy.signal import savgol_filter

    times_s, smooth = track.times_s - track.times_s[0], values.copy()
    for run in np.split(np.arange(len(values)), np.flatnonzero(track.gaps) + 1):
        if (width := min(window, len(run) - 1 + len(run) % 2)) >= _WINDOWS[0]:
            # The times are smoothed too, since samples are seldom evenly spaced.
            at, *columns = savgol_filter(np.column_stack((times_s[run], values[run])), width, 3, axis=0).T
            smooth[run] = np.array([np.interp(times_s[run], np.maximum.accumulate(at), each) for each in columns]).T
    return smooth
