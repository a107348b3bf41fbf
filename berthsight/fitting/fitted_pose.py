"""A pose that has been fitted already, as a modality. Near it, that is the same as fitting its reading again."""

from dataclasses import dataclass

import numpy as np

from berthsight.fitting.solver import OWN_CAMERA, adjoint
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array

_AXES = np.eye(3)


@dataclass(frozen=True, eq=False)
class FittedPose:
    pose: Pose
    """`sensor_from_body`."""
    information: Array
    """(6, 6) over `[δθ, δt]`. It may have none along some motions."""
    sensor_from_camera: Pose = OWN_CAMERA

    def equations(self, sensor_from_body: Pose, pivot: Array, iteration: int, others: Array) -> Array:
        to_origin, found = adjoint(_AXES, sensor_from_body.translation - pivot, 6), np.zeros((3, *others.shape))
        weighted = to_origin.T @ self.information
        found[0, :6, :6], found[0, :6, -1] = weighted @ to_origin, weighted @ sensor_from_body.error_to(self.pose)
        return found
