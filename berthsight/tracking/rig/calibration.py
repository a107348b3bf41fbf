"""The errors of a rig's lenses, mountings and clocks, estimated from how its sensors differ.

They are the same in every frame, so what two sensors show of them while they overlap serves when only one is left.
Each is kept in units of its stated deviation. An *effect* is the error that one deviation makes in a sensor's pose.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import across, cross, dot, length, minus, put_column, rotate, scaled, take, unit
from berthsight.sensors.sensor import Sensor, SensorKind, distance_noise_m
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.tracking.rig.testimony import Testimony

# Each sensor has a turn and a shift of its mounting, a scale of its distances, an offset of them, and a delay.
_TURN, _SHIFT, _SCALE, _OFFSET, _DELAY, _EACH = 0, 3, 6, 7, 8, 9
# No two sensors are aligned, and no lens is known beside another sensor, better than this: whatever the settings say.
_LEAST_MOUNTING_RAD, _LEAST_MOUNTING_M, _LEAST_FOCAL_SHARE = math.radians(0.05), 0.002, 0.003
# Light from one side moves a target's edges by about this much for as long as it lasts, so no number of looks shows
# where another camera points more exactly.
_LEAST_CENTRING_PX = 0.3
# A sensor's own errors last for this many seconds, or while the view changes by this much. Each such span is one look.
_LASTING_S, _LASTING_VIEW = 15.0, 0.2
# Chi-squared for each freedom past which a look counts for less.
_SURPRISE = 4.0


class Calibration:
    """Sensor 0 is the stream's own camera, in whose frame the others are placed."""

    def __init__(
        self, camera: Camera, stated: Uncertainty, sensors: Sequence[Sensor], mountings: Sequence[Pose]
    ) -> None:
        ranged = any(sensor.kind is not SensorKind.CAMERA for sensor in sensors)
        paired = any(sensor.kind is SensorKind.CAMERA for sensor in sensors)
        self._sigmas, self._mountings = np.zeros((1 + len(sensors), _EACH)), mountings
        self._sigmas[0, :2] = max(stated.principal_point_px, _LEAST_CENTRING_PX * paired) / camera.fx
        self._sigmas[0, _SCALE] = max(stated.focal_share, _LEAST_FOCAL_SHARE * ranged)
        for sigmas, sensor in zip(self._sigmas[1:], sensors, strict=True):
            own, is_camera = sensor.uncertainty, sensor.kind is SensorKind.CAMERA
            centring_rad = own.principal_point_px / sensor.camera.fx if sensor.camera else 0.0
            sigmas[_TURN:_SHIFT] = math.hypot(own.mounting_rad, stated.mounting_rad, centring_rad, _LEAST_MOUNTING_RAD)
            sigmas[_SHIFT:_SCALE] = math.hypot(own.mounting_m, stated.mounting_m, _LEAST_MOUNTING_M)
            sigmas[_SCALE] = max(own.focal_share, _LEAST_FOCAL_SHARE * (sensor.camera is not None))
            sigmas[_OFFSET] = 0.0 if is_camera else distance_noise_m(sensor) / 2
            sigmas[_DELAY] = math.hypot(own.time_s, stated.time_s)
        kinds = [SensorKind.CAMERA, *(sensor.kind for sensor in sensors)]
        self._lenses = [(kind is SensorKind.CAMERA, kind is SensorKind.DEPTH) for kind in kinds]
        self._mesh_share, self.size = stated.mesh_share, self._sigmas.size + 1
        self._scale_row = np.zeros(self.size)
        self._scale_row[[_SCALE, -1]] = self._sigmas[0, _SCALE], self._mesh_share
        self.reset()

    def reset(self) -> None:
        self.biases, self.covariance = np.zeros(self.size), np.eye(self.size)
        self._looks: dict[frozenset[int], tuple[float, Array]] = {}

    @property
    def range_scale(self) -> tuple[float, float] | None:
        """True range over the range that the own camera sees, and its deviation; None until it has been measured."""
        row, deviation = self._scale_row, self.scale_left
        return (1 - float(row @ self.biases), deviation) if deviation**2 < 0.9 * (row @ row) else None

    def pointing_rad(self, sensor: int) -> float:
        return float(self._sigmas[sensor, _TURN])

    @property
    def scale_left(self) -> float:
        """The deviation of the own camera's scale."""
        return math.sqrt(self._scale_row @ self.covariance @ self._scale_row)

    def effects(self, sensor: int, pose: Pose, pivot: Array, rates: Array) -> Array:
        """(6, size). `rates` are those of `[δθ, δt]`, and all is in the own camera's frame."""
        mounting, found = self._mountings[sensor], np.zeros((6, self.size))
        place, sizes = (mounting.rotation, mounting.translation), (self._sigmas[sensor], self._mesh_share)
        _fill_effects(found, _EACH * sensor, sizes, place, self._lenses[sensor], pose.translation, pivot, rates)
        return found

    def learn(self, testimonies: Sequence[Testimony], time_s: float) -> None:
        """From sensors that agree. The pose that they share is unknown, so only their differences count."""
        reference, key = testimonies[0].pose, frozenset(each.sensor for each in testimonies)
        eye, (last_s, last_eye) = reference.inverse().translation, self._looks.get(key, (-math.inf, np.zeros(3)))
        moved = math.dist(eye.tolist(), last_eye.tolist()) / max(math.hypot(*testimonies[0].pivot), 1e-9)
        # A third of a look is the least that is worth the work.
        if (share := min((time_s - last_s) / _LASTING_S + moved / _LASTING_VIEW, 1.0)) < 1 / 3:
            return
        self._looks[key] = time_s, eye
        rows = [
            np.column_stack((each.effects, reference.error_to(each.pose) - each.effects @ self.biases))
            for each in testimonies
        ]
        weighted = [each.information @ own for each, own in zip(testimonies, rows, strict=True)]
        common = np.linalg.lstsq(sum(each.information for each in testimonies), sum(weighted), rcond=1e-14)[0]
        normal: Any = sum(
            (own - common).T @ each.information @ (own - common) for each, own in zip(testimonies, rows, strict=True)
        )
        information, gradient, prior = normal[:-1, :-1], normal[:-1, -1], np.linalg.inv(self.covariance)
        misfit = normal[-1, -1] - gradient @ np.linalg.solve(prior + information, gradient)
        share /= max(misfit / (_SURPRISE * freedoms_to_spare(testimonies)), 1.0)
        self.covariance = np.linalg.inv(prior + share * information)
        self.covariance = (self.covariance + self.covariance.T) / 2
        self.biases = self.biases + share * self.covariance @ gradient


def freedoms_to_spare(testimonies: Sequence[Testimony]) -> int:
    """How many more the sensors hold between them than a pose has."""
    return max(sum(each.freedoms for each in testimonies) - 6, 1)


@brief
def _fill_effects(
    found: Array,
    first: int,
    sizes: tuple[Array, float],
    mounting: tuple[Array, Array],
    lens: tuple[bool, bool],
    origin: Array,
    pivot: Array,
    rates: Array,
) -> None:
    (sigmas, mesh_share), (rotation, place), (is_camera, is_depth) = sizes, mounting, lens
    seen, arm = minus(take(pivot), take(place)), minus(take(origin), take(pivot))
    for axis in range(3):
        turn = scaled(unit(axis), sigmas[_TURN + axis])
        put_column(found, 0, first + _TURN + axis, turn)
        put_column(found, 3, first + _TURN + axis, cross(turn, minus(take(origin), take(place))))
        put_column(found, 3, first + _SHIFT + axis, scaled(unit(axis), sigmas[_SHIFT + axis]))
    shift, turn = scaled(seen, sigmas[_SCALE]), (0.0, 0.0, 0.0)
    if is_depth:
        # Its depths are right, and a wrong focal length spreads them sideways.
        shift = across(shift, rotate(rotation, unit(2)))
    if is_camera:
        # A wrong focal length puts the target deeper. It shows the camera the same face, so it turns with the line of
        # sight.
        boresight = rotate(rotation, unit(2))
        shift = scaled(boresight, dot(shift, boresight))
        turn = scaled(cross(seen, shift), 1 / dot(seen, seen))
        put_column(found, 3, found.shape[1] - 1, scaled(seen, mesh_share))
    put_column(found, 0, first + _SCALE, turn)
    put_column(found, 3, first + _SCALE, minus(shift, cross(arm, turn)))
    put_column(found, 3, first + _OFFSET, scaled(seen, sigmas[_OFFSET] / length(seen)))
    for row in range(6):
        found[row, first + _DELAY] = -sigmas[_DELAY] * rates[row]
