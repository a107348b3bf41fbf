"""Watching for a target that is too far off to give a pose, and saying when a search for one is worth its time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.pilot import Pilot
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME, SensorKind
from berthsight.sensors.sighting import Sighting
from berthsight.tracking.sighting import Aim, Sighter
from berthsight.vision.measurement import SMALLEST_TARGET_PX, FailedTest, Hints, Measurement, Reason
from berthsight.vision.spots import flux_round

# From far off nothing is urgent, so the seconds between searches that fail double from the first, to the second
# for each radius of the mesh that the target is off, or to the last.
_FIRST_WAIT_S, _WAIT_A_RADIUS_S, _LONGEST_WAIT_S = 2.0, 2.0, 240.0
# What seems a small target may be a glint on a large one, so until the range is this sure a search is made this often.
_SURE_SHARE, _CHECK_S = 0.15, 120.0
# The jitter of a reported attitude, radians, beside what the settings state.
_POINTING_RAD = 2e-4


class Lookout:
    """Each frame, after the navigator has advanced: `allows_search`, then the tracker, then `look`."""

    def __init__(self, radius_m: float, camera: Camera, pilot: Pilot) -> None:
        s, self._pilot, self._far, self._radius_m = pilot.settings, pilot, pilot.far, radius_m
        self._camera = camera
        own, pointing_rad = s.chaser.chaser_from_camera.rotation, math.hypot(_POINTING_RAD, s.uncertainty.attitude_rad)
        cameras = [(OWN_CAMERA_NAME, camera, own)]
        cameras += [
            (e.name, e.camera, e.chaser_from_sensor.rotation) for e in s.sensors if e.camera and e.kind == "camera"
        ]
        self._cameras = {
            name: (Sighter(name, lens, own.T @ axes, s.orbit_rate_rad_s, pointing_rad), axes)
            for name, lens, axes in sorted(cameras, key=lambda each: -each[1].fx)
        }
        self._scanners = {each.name for each in s.sensors if each.kind in (SensorKind.DEPTH, SensorKind.LIDAR)}
        self.too_small: frozenset[str] = frozenset()
        """The cameras in which the target cannot be long enough for a pose, as of the last `allows_search`."""
        self._searched_s: dict[str, float] = {}
        """By sensor, or one that is read more often would take every turn."""
        self._wait_s, self._allowed, self._seems_small = 0.0, True, False

    def allows_search(self, frame: Frame, readings: Mapping[str, Reading], time_s: float) -> bool:
        """Whether this frame may be searched, if the tracker has no pose for it. `time_s` is on the steady clock."""
        far, wait_s = self._far, _FIRST_WAIT_S * self._seems_small
        far.hear(frame.hints, self._pilot.is_close or self._pilot.is_near(frame.hints.prior))
        if nearest_m := far.nearest_m:
            least_rad = 2 * self._radius_m / nearest_m / SMALLEST_TARGET_PX
            self.too_small = frozenset(name for name, each in self._cameras.items() if each[0].pixel_rad > least_rad)
            scanned = any(np.size(frame.readings.get(name, ())) for name in self._scanners)
            if not (far.told_m or (far.filter.running and far.filter.range_share < _SURE_SHARE)):
                # The range rests on a spot's size, which says nothing once that spot has gone or grown.
                wait_s = _CHECK_S if self._seems_small and not scanned else _FIRST_WAIT_S
                self.too_small = frozenset()
            elif len(self.too_small) == len(self._cameras) and not scanned:
                wait_s = math.inf
            elif self._pilot.is_far:
                wait_s = self._wait_s = min(self._wait_s, _WAIT_A_RADIUS_S * nearest_m / self._radius_m)
        elif self.too_small:
            self.too_small = frozenset()
        since_s = (time_s - self._searched_s.get(name, -math.inf) for name in self._searchable(readings))
        self._allowed = wait_s < math.inf and any(each >= wait_s for each in since_s)
        return self._allowed

    def _searchable(self, readings: Mapping[str, Reading]) -> list[str]:
        return [name for name, each in readings.items() if isinstance(each, np.ndarray) and name not in self.too_small]

    def hints_for(self, frame: Frame) -> Hints:
        """Without a range that the filter has since left behind, which would keep a search from the target."""
        hints, known = frame.hints, self._far.filter
        if hints.range_m is None or not (known.running and known.watched_s and known.range_share < _SURE_SHARE):
            return hints
        return hints if hints.range_m[0] <= known.range_m <= hints.range_m[1] else replace(hints, range_m=None)

    def look(
        self, frame: Frame, readings: Mapping[str, Reading], found: Measurement, time_s: float
    ) -> tuple[Measurement, Sighting | None]:
        """Takes the checked readings, with the image, and the tracker's measurement, whose reason it may mend."""
        self._far.imaged = OWN_CAMERA_NAME in readings
        if len(self._cameras) > 1 and self._far.filter.running:
            self._far.brightness = self._brightness(readings.get(OWN_CAMERA_NAME))
        if found.valid:
            self._wait_s, self._seems_small = 0.0, False
            self._far.take_pose(found)
            return found, None
        if self._allowed:
            self._searched_s |= dict.fromkeys(self._searchable(readings), time_s)
            self._wait_s = min(max(2 * self._wait_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)
        if self._pilot.is_close:
            return found, None
        sighting = self._sight(frame, readings, time_s)
        self._far.take(sighting, readings)
        size_px = math.inf
        if sighting is not None and sighting.bearing_camera is not None:
            size_px = (sighting.size_rad or 0.0) / self._cameras[sighting.sensor][0].pixel_rad
            small = sighting.sensor in self.too_small or 2 * size_px < SMALLEST_TARGET_PX
            if found.reason is Reason.NO_TARGET and not self._allowed:
                failed = FailedTest("size_px", size_px, SMALLEST_TARGET_PX) if small else found.failed_test
                found = replace(found, reason=Reason.TOO_SMALL if small else Reason.POOR_FIT, failed_test=failed)
        if not self._cameras.keys().isdisjoint(readings):
            self._seems_small = found.reason is Reason.TOO_SMALL and 2 * size_px < SMALLEST_TARGET_PX
        return found, sighting

    def _brightness(self, image: Reading | None) -> float:
        """Of the place where the target should be in the stream's own camera, as a sighting would give it."""
        expected, (sighter, axes) = self._far.filter.expected(), self._cameras[OWN_CAMERA_NAME]
        if not isinstance(image, np.ndarray) or expected.direction is None:
            return 0.0
        place_px = self._camera.project(expected.direction @ self._pilot.navigator.own_motion().plan_from_chaser @ axes)
        return flux_round(image, place_px[0], expected.radius_rad / sighter.pixel_rad) * sighter.pixel_rad**2

    def _sight(self, frame: Frame, images: Mapping[str, Reading], time_s: float) -> Sighting | None:
        """From the finest camera that gives a bearing; failing that, the candidates of the widest."""
        best, expected = None, self._far.expected()
        for name, (sighter, axes) in self._cameras.items():
            if not isinstance(image := images.get(name), np.ndarray):
                continue
            aim = None
            if frame.motion is not None:
                plan_from_chaser = self._pilot.navigator.own_motion().plan_from_chaser
                aim = Aim(frame.motion.inertial_from_chaser @ axes, plan_from_chaser @ axes)
            region = frame.hints.region if name == OWN_CAMERA_NAME else None
            best = sighter.look(image, time_s, aim, expected, region) or best
            if best is not None and best.bearing_camera is not None:
                break
        return best
