"""One range finder of a rig. It finds no pose, and is held against the pose that the others find."""

import math

import numpy as np

from berthsight.fitting.beam import cast
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import DEFAULT_NOISE_M, Sensor

# A reading that stays the same is stuck once the surface should have moved by this many deviations.
_STUCK_SIGMAS = 5.0
# No mesh is taken to be truer than this many radii.
_LEAST_TOLERANCE_RADII = 5e-4
_Z = np.array([0.0, 0.0, 1.0])


class FinderWitness:
    def __init__(self, model: TargetModel, sensor: Sensor, pointing_rad: float) -> None:
        self._model, self._pointing_rad = model, pointing_rad
        self._noise_m = max(DEFAULT_NOISE_M if sensor.noise_m is None else sensor.noise_m, 1e-6)
        self._last_m, self._expected_m, self.is_stuck = math.nan, math.nan, False

    def note(self, range_m: float, sensor_from_body: Pose | None) -> None:
        """Call it once for each reading."""
        expected_m = sensor_from_body.translation[2] if sensor_from_body else math.nan
        if range_m != self._last_m or math.isnan(self._expected_m):
            self._last_m, self._expected_m, self.is_stuck = range_m, expected_m, False
        self.is_stuck |= bool(abs(expected_m - self._expected_m) > _STUCK_SIGMAS * self._noise_m + 0.005 * expected_m)

    def measured(
        self, range_m: float, pose: Pose, covariance: Array, misfit_m: float
    ) -> tuple[Pose, Array, Array] | None:
        """The pose moved along the beam until it fits, its information, and the spot. None if the beam may miss."""
        model, spot = self._model, range_m * _Z
        at_spot = np.hstack((skew(pose.translation - spot), np.eye(3)))
        aside_m = math.sqrt((at_spot[:2] @ covariance @ at_spot[:2].T).trace() / 2 + (self._pointing_rad * range_m) ** 2)
        if (hit := cast(model.linkage.mesh_of(pose), pose, math.hypot(aside_m, misfit_m / 2))) is None:
            return None
        stated_m = 0.0 if model.tolerances_m is None else float(model.tolerances_m[hit.face])
        tolerance_m = max(stated_m or misfit_m, _LEAST_TOLERANCE_RADII * model.mesh.radius)
        row = np.concatenate((np.cross(hit.range_m * _Z - pose.translation, _Z), _Z))
        information = np.outer(row, row) / (self._noise_m**2 + tolerance_m**2 + hit.deviation_m**2)
        return Pose(pose.rotation, pose.translation + (range_m - hit.range_m) * _Z), information, hit.range_m * _Z
