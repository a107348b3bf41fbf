"""A frame's sighting, ranges, hints and pose, as observations for the filter with no attitude."""

import math
from collections.abc import Mapping
from copy import copy
from itertools import product

import numpy as np

from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import skew
from berthsight.navigation.far_filter import Bearing, FarFilter
from berthsight.navigation.state import ChaserMotion
from berthsight.navigation.timeline import Tick
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor, SensorKind, distance_noise_m
from berthsight.sensors.sighting import Expected, Sighting
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.vision.measurement import Hints, Measurement

# No camera is aligned with the reported attitude better than this, radians.
_LEAST_AIM_RAD = 2e-4
# A range that was told widens by this many m/s, and is forgotten after so many seconds.
_TOLD_M_S, _TOLD_S = 0.5, 600.0
# A rig's pose may rest on any of its cameras, so it has an alignment of its own. No sensor can have this name.
_POSE = ""
# The ground's estimate is dropped when the range found without it differs by this many deviations. That is tested on
# every frame for hours, so three would often drop an honest one.
_BELIED_SIGMAS = 4.0


class FarNavigator:
    """A pose starts the filter beyond the first of `spans_m`, and stops it within the second."""

    def __init__(
        self,
        mesh: Mesh,
        chaser_from_camera: Pose,
        orbit_rate: float,
        stated: Uncertainty,
        sensors: tuple[Sensor, ...],
        focal_px: float,
        spans_m: tuple[float, float],
    ) -> None:
        self._mesh, self._mounting, self._spans_m, self._orbit_rate = mesh, chaser_from_camera, spans_m, orbit_rate
        cameras = {OWN_CAMERA_NAME: (chaser_from_camera, focal_px, stated)} | {
            s.name: (s.chaser_from_sensor, s.camera.fx, s.uncertainty)
            for s in sensors
            if s.kind is SensorKind.CAMERA and s.camera
        }
        self._cameras = {name: (mounting.translation, 1 / focal) for name, (mounting, focal, _) in cameras.items()}
        aims = {
            name: math.hypot(_LEAST_AIM_RAD, stated.attitude_rad, own.mounting_rad, own.principal_point_px / focal)
            for name, (_, focal, own) in cameras.items()
        }
        self._poser = _POSE if len(aims) > 1 else OWN_CAMERA_NAME
        self._finders = [each for each in sensors if each.kind is SensorKind.RANGE]
        self.filter = FarFilter(mesh, orbit_rate, stated, aims | {self._poser: max(aims.values())})
        self._untold: FarFilter | None = None
        """The filter as it would be without the ground's estimate. One that is sure of a wrong range cannot show it,
        since it blames the thrusters and the target's size instead."""
        self._before_leap: tuple[FarFilter, FarFilter | None, Array] = self.filter, None, np.zeros(3)
        self._aided = False
        self._told: tuple[float, float, float] | None = None
        self._time_s = self.elapsed_s = self.retracted_s = 0.0
        self.leaps = False
        self.imaged = True
        """Whether the frame has the stream's own image."""
        self._heard_m: tuple[float, float] | None = None
        self._heard_at: list[float] = []
        self._has_posed, self.announced = False, bool(sensors)
        """Whether a hint or a sighting said that the target was far before any pose did. A rig needs neither."""
        self.brightness: float | None = None
        """The target's in the stream's own camera, if there are others that may be the ones to see it."""

    def advance(self, tick: Tick, motion: ChaserMotion | None, plan_from_chaser: Array) -> None:
        self._time_s, self._aided, self.leaps = tick.steady_s, motion is not None, tick.leaps
        self.retracted_s = self.elapsed_s - tick.elapsed_s if tick.retracts else 0.0
        self.elapsed_s = 0.0 if tick.retracts or tick.elapsed_s == math.inf else tick.elapsed_s
        if motion is None:
            self._stop()
            return
        burn = motion.delta_v_chaser_m_s
        if tick.retracts:
            self.filter, self._untold, earlier_burn = self._before_leap
            burn = burn + earlier_burn
        elif tick.leaps:
            self._before_leap = copy(self.filter), copy(self._untold), burn
        for each in self._filters:
            each.turn_to(plan_from_chaser)
            if each.running:
                each.predict(tick.elapsed_s, burn)
                if tick.leaps:
                    # The clock may have been set, so no hop starts on this prediction until a sighting bears it out.
                    each.age_s = math.inf

    @property
    def _filters(self) -> tuple[FarFilter, ...]:
        return (self.filter,) if self._untold is None else (self.filter, self._untold)

    def _stop(self) -> None:
        self.filter.running, self._untold = False, None

    def _check_estimate(self) -> None:
        """Go on without the ground's estimate if the filter that never had it sees the target at another range."""
        told, untold = self.filter, self._untold
        if untold is None or not (told.running and untold.running and untold.age_s == 0):
            return
        deviation = math.hypot(told.range_share, untold.range_share)
        if abs(math.log(told.range_m / untold.range_m)) > _BELIED_SIGMAS * deviation:
            self.filter, self._untold = untold, None

    def hear(self, hints: Hints, is_close: bool = False) -> None:
        """What the caller says. A hint that is repeated is no newer for it, and none overrules poses that are close."""
        range_m = None if hints.range_m is None else (float(hints.range_m[0]), float(hints.range_m[1]))
        if range_m is not None and range_m != self._heard_m:
            self._heard_m, self._told = range_m, None if is_close else (*range_m, self._time_s)
            self._announce(range_m[0] > self._spans_m[0])
        if (
            hints.relative is not None
            and self._aided
            and (place := hints.relative.position_m.tolist()) != self._heard_at
        ):
            self._heard_at = place
            if not is_close and math.hypot(*place) > self._spans_m[1]:
                untold = self._untold or copy(self.filter)
                if self.filter.take_estimate(hints.relative):
                    self._untold = untold
                self._announce(True)

    def _announce(self, is_far: bool) -> None:
        self.announced |= is_far and not self._has_posed

    @property
    def knows_anything(self) -> bool:
        return self._aided and (self.filter.running or self._told is not None)

    @property
    def told_m(self) -> tuple[float, float] | None:
        if self._told is None or (age_s := self._time_s - self._told[2]) > _TOLD_S:
            return None
        return max(self._told[0] - _TOLD_M_S * age_s, 0.0), self._told[1] + _TOLD_M_S * age_s

    @property
    def nearest_m(self) -> float:
        """That the target can be, by all that is known; 0 if nothing is."""
        if self.filter.running:
            return self.filter.range_m / (1 + 3 * self.filter.range_share)
        return told[0] if (told := self.told_m) else 0.0

    def expected(self) -> Expected | None:
        if self.filter.running:
            return self.filter.expected()
        told = self.told_m
        return Expected(self._mesh.radius / told[0]) if told and told[1] < 3 * told[0] else None

    def take_pose(self, measurement: Measurement) -> None:
        """A valid one."""
        assert measurement.pose is not None and measurement.covariance is not None
        pose, self._told, self._has_posed = measurement.pose, None, True
        if not (self._aided and pose.range_m > self._spans_m[self.filter.running]):
            self._stop()
            return
        arm, axes = pose.rotation @ self._mesh.centre, self._mounting.rotation
        by_error = axes @ np.hstack((-skew(arm), np.eye(3)))
        covariance = by_error @ measurement.covariance @ by_error.T
        for each in self._filters:
            each.take_middle(self._poser, axes @ (pose.translation + arm), self._mounting.translation, covariance)
        self._check_estimate()

    def take(self, sighting: Sighting | None, readings: Mapping[str, Reading]) -> None:
        """Of a frame with no pose."""
        if self._aided and sighting and sighting.bearing_camera is not None and sighting.bearing_covariance is not None:
            (place_m, pixel_rad), variance = self._cameras[sighting.sensor], sighting.bearing_covariance.trace() / 2
            direction, size = self._mounting.rotation @ sighting.bearing_camera, sighting.size_rad
            seen = Bearing(sighting.sensor, direction, place_m, variance, pixel_rad, size, sighting.size_deviation_rad)
            self.filter.take_bearing(seen, self.told_m)
            if self._untold is not None:
                self._untold.take_bearing(seen, None)
            self._announce(True)
        for finder, each in product(self._finders, self._filters):
            if each.running and finder.name in readings:
                beam, noise_m = finder.chaser_from_sensor, distance_noise_m(finder)
                each.take_range(float(readings[finder.name]), beam.rotation[:, 2], beam.translation, noise_m)
        self._check_estimate()

    def target_velocity(self, frame_from_plan: Array) -> tuple[Array, float] | None:
        """The target's from the chaser as an inertial frame sees it, and its deviation, if it has been watched."""
        if not (self.filter.running and self.filter.watched_s):
            return None
        known, turning = self.filter.relative(0.0), skew(np.array([0.0, -self._orbit_rate, 0.0]))
        to_inertial = np.hstack((turning, np.eye(3)))
        variance = (to_inertial @ known.covariance @ to_inertial.T).trace()
        return -frame_from_plan @ (known.velocity_m_s + turning @ known.position_m), math.sqrt(abs(variance))
