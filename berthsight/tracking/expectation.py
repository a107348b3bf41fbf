"""What the filter downstream expects of a frame. It says where to look, and is never evidence for what is found."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.vision.measurement import PRIOR_RAD
from berthsight.vision.verification.symmetry import nearest_equivalent, same_answer

# A prediction serves while two deviations of it are within a prior's reach.
_LOOSEST = PRIOR_RAD / 2
# Squared normalised innovation over six degrees of freedom. Chance passes it once in 30,000 frames.
_GATE = 30.0


class MotionFilter(Protocol):
    """A filter of the tracker's valid poses, which has been carried to the frame's time."""

    def predicted(self) -> tuple[Pose, Array] | None:
        """`camera_from_body` and its (6, 6) covariance."""

    def expects_change(self) -> bool:
        """Whether a picture that stays the same must be a frozen camera."""


@dataclass(frozen=True, eq=False)
class Expectation:
    pose: Pose
    covariance: Array
    binding: bool
    """Whether the filter knows the chaser's turns and burns, so that a track cannot be far from it and right."""

    def rules_out(self, model: TargetModel, pose: Pose) -> bool:
        """Whether a pose is another answer than this, by more than its covariance can explain."""
        if same_answer(model, pose, self.pose):
            return False
        error = self.pose.error_to(nearest_equivalent(model.ignored_symmetries, pose, self.pose))
        return not error @ np.linalg.lstsq(self.covariance, error, rcond=None)[0] < _GATE


def expectation_of(model: TargetModel, motion_filter: MotionFilter, binding: bool) -> Expectation | None:
    """None if the filter has no prediction, or too loose a one to find the target from."""
    if (predicted := motion_filter.predicted()) is None:
        return None
    pose, covariance = predicted
    x, y, z, turn_rad, shift_m = _camera_in_body(pose.rotation, pose.translation, covariance)
    # What is in view moves by the camera's own shift over its distance from the hull, however long the target is.
    hull_m = model.distance_field.nearest(x, y, z)[0]
    return Expectation(pose, covariance, binding) if turn_rad < _LOOSEST and shift_m < _LOOSEST * hull_m else None


@brief
def _camera_in_body(rotation: Array, translation: Array, covariance: Array) -> tuple[float, float, float, float, float]:
    """The camera's place in the body frame; the attitude's deviation; and that place's, whose error is δt + t x δθ."""
    x = y = z = turn = shift = 0.0
    for axis in range(3):
        t = translation[axis]
        x, y, z = x - rotation[axis, 0] * t, y - rotation[axis, 1] * t, z - rotation[axis, 2] * t
        after, last = (axis + 1) % 3, (axis + 2) % 3
        places, weights = (3 + axis, last, after), (1.0, translation[after], -translation[last])
        for a in range(3):
            for b in range(3):
                shift += weights[a] * weights[b] * covariance[places[a], places[b]]
        turn += covariance[axis, axis]
    return x, y, z, math.sqrt(turn), math.sqrt(max(shift, 0.0))
