"""One body's poses through time, and its pose between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.datasets.image_sets.samples import UNIT_TOLERANCE
from berthsight.errors import InputError
from berthsight.numerics.arrays import Array

# Samples this many usual steps apart, and at least so many seconds, have a gap between them. One lost sample is no gap.
_GAP_STEPS, _LEAST_GAP_S = 2.5, 0.1
# A time this near to a sample is that sample's. Files round their stamps, and a float holds a Unix time to 0.2 µs.
_SAME_S = 1e-4
# No room is so large, in metres, and no Unix time so late, in seconds.
_FURTHEST_M, _LATEST_S = 1e9, 1e11


@dataclass(frozen=True, eq=False)
class PoseTrack:
    """`room_from_marker`. A track of one sample holds at all times."""

    name: str
    times_s: Array
    """(n,) rising."""
    quaternions_xyzw: Array
    """(n, 4) of length 1, each with the sign that is nearer to the one before."""
    positions_m: Array
    """(n, 3)."""
    room: str = ""
    """The name of the frame that the poses are in, if the source gives it."""

    @staticmethod
    def of(name: str, rows: Array, room: str = "") -> PoseTrack:
        """From (n, 8) rows as TUM's, in any order. A row with a NaN or a zero quaternion is one of a hidden marker."""
        rows = rows[np.isfinite(rows).all(axis=1) & rows[:, 4:].any(axis=1)]
        if not len(rows):
            raise InputError(f"{name} holds no pose")
        if abs(rows[:, 0]).max() >= _LATEST_S or abs(rows[:, 1:]).max() >= _FURTHEST_M:
            raise InputError(f"{name} holds times or positions too large to be seconds and metres")
        lengths = np.linalg.norm(rows[:, 4:], axis=1)
        if abs(lengths[worst := abs(lengths - 1).argmax()] - 1) > UNIT_TOLERANCE:
            raise InputError(
                f"in {name}, the quaternion at time {rows[worst, 0]} has length {lengths[worst]:.3g}, not 1"
            )
        times_s, kept = np.unique(rows[:, 0], return_index=True)
        if 2 * len(kept) <= len(rows) and len(np.unique(rows, axis=0)) >= 2 * len(kept):
            raise InputError(
                f"{name} has {len(rows)} poses at only {len(kept)} times. It must be of one body, with times that "
                "have not been rounded, as a spreadsheet rounds them"
            )
        quaternions = rows[kept, 4:] / lengths[kept, None]
        flips = np.where((quaternions[1:] * quaternions[:-1]).sum(axis=1) < 0, -1, 1)
        return PoseTrack(name, times_s, quaternions * np.cumprod([1, *flips])[:, None], rows[kept, 1:4], room)

    @staticmethod
    def still(name: str = "") -> PoseTrack:
        """At the room's origin."""
        return PoseTrack.of(name, np.array([[0, 0, 0, 0, 0, 0, 0, 1.0]]))

    @property
    def moves(self) -> bool:
        return len(self.times_s) > 1

    @cached_property
    def gaps(self) -> Array:
        """(n - 1,) whether each step is too long to be bridged."""
        steps_s = np.diff(self.times_s)
        return steps_s > max(_GAP_STEPS * np.median(steps_s), _LEAST_GAP_S) if self.moves else steps_s > 0

    def covers(self, times_s: Array) -> Array:
        """Whether each time is within the track, and in no gap."""
        if not self.moves:
            return np.ones(np.shape(times_s), dtype=bool)
        index, share = self._between(times_s)
        nearest_s = self.times_s[index + (share > 0.5)]
        within = (times_s > self.times_s[0]) & (times_s < self.times_s[-1])
        return (within & ~self.gaps[index]) | (abs(times_s - nearest_s) < _SAME_S)

    def at(self, times_s: Array) -> tuple[Rotation, Array]:
        """At an even pace from each sample to the next, across gaps too. Past either end, the pose stays."""
        if not self.moves:
            first = np.zeros(len(times_s), dtype=int)
            return Rotation.from_quat(self.quaternions_xyzw[first]), self.positions_m[first]
        index, share = self._between(times_s)
        before, after, share = self.quaternions_xyzw[index], self.quaternions_xyzw[index + 1], share[:, None]
        half_turns = np.arccos(np.minimum((before * after).sum(axis=1, keepdims=True), 1)) / np.pi
        # Spherical interpolation, in a form that holds at an angle of zero.
        mixed = (1 - share) * np.sinc((1 - share) * half_turns) * before + share * np.sinc(share * half_turns) * after
        return Rotation.from_quat(mixed), (1 - share) * self.positions_m[index] + share * self.positions_m[index + 1]

    def _between(self, times_s: Array) -> tuple[Array, Array]:
        index = np.clip(np.searchsorted(self.times_s, times_s) - 1, 0, len(self.times_s) - 2)
        return index, np.clip((times_s - self.times_s[index]) / (self.times_s[index + 1] - self.times_s[index]), 0, 1)
