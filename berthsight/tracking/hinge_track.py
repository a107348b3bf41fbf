"""A track's hinges: a Kalman filter of each angle and its steady rate, and a search for a better angle now and then."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.hinges import HingedPose
from berthsight.numerics.arrays import Array

# The deviation of a rate that has not been measured, rad/s, and how fast it may wander, rad/s in a root of a second.
_UNKNOWN_RATE, _RATE_WALK = math.radians(1.5), math.radians(0.15)
# The deviation of an angle that is only a guess.
_GUESSED_RAD = math.radians(10)
# An angle this many deviations from its prediction is another answer, and the filter starts again from it.
_GATE = 5.0
# A rate is believed for about this long, in seconds, after its angle was last seen.
_RATE_MEMORY_S = 10.0
# Frames between sweeps of a hinge whose angle shows, and of one whose angle does not; and how long one may wait.
_SWEEP_FRAMES, _UNSEEN_SWEEP_FRAMES, _PATIENCE_FRAMES = 10, 3, 4


@dataclass(eq=False)
class HingeTrack:
    """The angle itself is in the track's pose."""

    rate_rad_s: float = 0.0
    angle_variance: float = _GUESSED_RAD**2
    covariance: float = 0.0
    rate_variance: float = _UNKNOWN_RATE**2
    frames_to_sweep: int = 1
    shown: bool = False
    """Whether the last frame gave its angle."""

    def advance(self, span_s: float, predicted: float, measured: float, variance: float) -> float:
        """The filtered angle. `variance` is infinite if the frame does not show it."""
        self.angle_variance += span_s * (2 * self.covariance + span_s * self.rate_variance)
        self.covariance += span_s * self.rate_variance
        self.rate_variance = min(self.rate_variance + span_s * _RATE_WALK**2, _UNKNOWN_RATE**2)
        self.frames_to_sweep, self.shown = self.frames_to_sweep - 1, variance < math.inf
        miss, total = measured - predicted, self.angle_variance + variance
        if variance == math.inf:
            self.rate_rad_s *= math.exp(-span_s / _RATE_MEMORY_S)
            self.frames_to_sweep = min(self.frames_to_sweep, _UNSEEN_SWEEP_FRAMES - 1)
            return measured if abs(miss) > _GUESSED_RAD else predicted
        if miss * miss > _GATE**2 * total:
            vars(self).update(vars(HingeTrack(0.0, variance, frames_to_sweep=self.frames_to_sweep, shown=True)))
            return measured
        self.rate_rad_s += self.covariance / total * miss
        self.rate_variance = max(self.rate_variance - self.covariance**2 / total, 0.0)
        self.angle_variance, self.covariance = (
            each * variance / total for each in (self.angle_variance, self.covariance)
        )
        return measured - variance / total * miss


def predicted_angles(pose: HingedPose, hinges: list[HingeTrack], span_s: float) -> Array:
    return pose.angles_rad + span_s * np.array([each.rate_rad_s for each in hinges]) if hinges else pose.angles_rad


def due_for_a_sweep(hinges: list[HingeTrack], redrawn: bool) -> list[int]:
    """Their counts start again. A sweep waits for a frame that is drawn afresh, so most frames need neither."""
    due = [index for index, each in enumerate(hinges) if each.frames_to_sweep <= (0 if redrawn else -_PATIENCE_FRAMES)]
    for index in due:
        hinges[index].frames_to_sweep = _SWEEP_FRAMES
    return due
