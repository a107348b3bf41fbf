"""Readings in, one measurement out: each sensor is heard, those that agree are believed, and the rest are named."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berthsight.fitting.solver import OWN_CAMERA, adjoint
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor, SensorFault, SensorKind
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.tracking.marked import tracker_for
from berthsight.tracking.rig.calibration import Calibration
from berthsight.tracking.rig.cameras import CameraWitness
from berthsight.tracking.rig.finders import Beams, Finder
from berthsight.tracking.rig.fusion import Fused, fused
from berthsight.tracking.rig.jury import Finding, Jury
from berthsight.tracking.rig.points import PointsWitness
from berthsight.tracking.rig.records import STANDS_S, Record
from berthsight.tracking.rig.testimony import Briefing, Report, Testimony, hints_in, measurement_in, moved, turned
from berthsight.tracking.rig.voting import Vote, fault_of, vote_of
from berthsight.tracking.track import MotionFilter, Track
from berthsight.tracking.tracker import COAST_S, Tracked, TrackState
from berthsight.vision.estimator import Pause, SearchSlot
from berthsight.vision.joint_fit import LOOSEST, looseness
from berthsight.vision.measurement import (
    FailedTest,
    Forecast,
    Hints,
    Measurement,
    Method,
    Reason,
    Recalibration,
    Stage,
    refusal,
)
from berthsight.vision.verification.angles import with_reported_angles
from berthsight.vision.verification.symmetry import nearest_equivalent

# Readings this many seconds apart are as good as of one instant.
_SAME_TIME_S = 0.1
_AXES, _NO_STEP = np.eye(3), np.zeros(6)


class Rig(NamedTuple):
    """What a stream is told of its sensors."""

    camera: Camera
    chaser_from_camera: Pose
    uncertainty: Uncertainty
    sensors: tuple[Sensor, ...]


class _Instant(NamedTuple):
    time_s: float
    attitude: Array | None
    hints: Hints
    forecast: Forecast | None
    moving: bool
    rates: Array
    """(6,) of `[δθ, δt]`, as the camera sees them."""


class RigTracker:
    """Sensor 0 is the stream's own camera, and every pose that leaves here is in its frame."""

    def __init__(
        self, model: TargetModel, rig: Rig, method: Method, threads: int, search_turn: SearchSlot = nullcontext
    ) -> None:
        self._model, self._rig, self._method, self._threads = model, rig, method, threads
        self._names = [OWN_CAMERA_NAME, *(sensor.name for sensor in rig.sensors)]
        mountings = [rig.chaser_from_camera.inverse() @ sensor.chaser_from_sensor for sensor in rig.sensors]
        self._camera_from, self._from_camera = [OWN_CAMERA, *mountings], [OWN_CAMERA, *map(Pose.inverse, mountings)]
        self._calibration = Calibration(rig.camera, rig.uncertainty, rig.sensors, self._camera_from)
        self._witnesses: dict[int, CameraWitness | PointsWitness] = {}
        self._finders: list[Finder] = []
        for index, sensor in enumerate((None, *rig.sensors)):
            if sensor is None or sensor.kind is SensorKind.CAMERA:
                camera = (sensor and sensor.camera) or rig.camera
                tracker = tracker_for(model, camera, method, threads, search_turn)
                self._witnesses[index] = CameraWitness(model, camera, tracker, (sensor or rig).uncertainty)
            elif sensor.kind is SensorKind.RANGE:
                self._finders.append(Finder(index, self._camera_from[index], sensor.distance_noise_m))
            else:
                self._witnesses[index] = PointsWitness(model, sensor, search_turn)
        self.too_small: frozenset[str] = frozenset()
        """The cameras in which the target is known to be too small to search for."""
        self._jury = Jury(len(self._names))
        self._records: dict[int, Record] = {}
        self._offsets: dict[int, Array] = {}
        """For each sensor, the step from the rig's last pose to where that sensor has it."""
        self._frozen: set[int] = set()
        self._last: Fused | None = None
        self._biases, self._valid_s, self._time_s = self._calibration.biases, -math.inf, -math.inf
        self._attitude: Array | None = None

    def step(
        self,
        readings: Mapping[str, Reading],
        time_s: float,
        hints: Hints | None,
        inertial_from_camera: Array | None,
        search: bool,
        motion_filter: MotionFilter | None,
    ) -> Tracked:
        """`readings` have been checked, and the own camera's is among them if it took one."""
        forecast, moving = (
            (motion_filter.forecast(), motion_filter.expects_change()) if motion_filter else (None, False)
        )
        rates = self._rates(forecast, time_s, inertial_from_camera)
        now = _Instant(time_s, inertial_from_camera, hints or Hints(), forecast, moving, rates)
        self._records = {index: each for index, each in self._records.items() if time_s - each.track.time_s <= STANDS_S}
        reports: dict[int, Report] = {}
        for index in sorted(self._witnesses, key=lambda each: each not in self._records):
            if (reading := readings.get(self._names[index])) is not None:
                worth_it = search and self._names[index] not in self.too_small
                reports[index] = self._heard(index, np.asarray(reading), now, worth_it)
        ranges_m = {
            each: float(readings[name]) for each in self._finders if (name := self._names[each.sensor]) in readings
        }
        before = self._last
        found, faults = self._concluded(reports, ranges_m, now)
        faults |= dict.fromkeys(self._frozen, SensorFault.FROZEN) | self._jury.faults
        return replace(self._reported(found, reports, faults, now), calibration=self._recalibration(before))

    def prepare(self) -> None:
        for witness in self._witnesses.values():
            witness.prepare()

    def search(self, readings: Mapping[str, Reading], hints: Hints | None, pause: Pause | None) -> Tracked:
        """One instant by itself. It changes nothing, so any thread may call it."""
        fresh = RigTracker(self._model, self._rig, self._method, self._threads, lambda: nullcontext(pause))
        return fresh.step(readings, 0.0, hints, None, True, None)

    def join_search(self, found: Measurement, time_s: float) -> None:
        """Each sensor must still bear the pose out for itself, so one that was disputed serves too."""
        found = replace(found, valid=True, probability=0.5) if found.reason is Reason.DISPUTED else found
        if found.valid or found.rivals:
            for index, witness in self._witnesses.items():
                witness.join_search(measurement_in(self._model, self._from_camera[index], found), time_s)

    def _rates(self, forecast: Forecast | None, time_s: float, attitude: Array | None) -> Array:
        before, span_s, self._attitude, self._time_s = self._attitude, time_s - self._time_s, attitude, time_s
        if forecast is None:
            return np.zeros(6)
        pose = forecast.pose
        about_middle = np.concatenate((forecast.spin_camera_rad_s, forecast.velocity_camera_m_s))
        rates = adjoint(_AXES, -pose.rotation @ self._model.mesh.centre, 6) @ about_middle
        if attitude is not None and before is not None:
            rates -= adjoint(_AXES, pose.translation, 6)[:, :3] @ log_rotation(before.T @ attitude) / span_s
        return rates

    def _heard(self, index: int, reading: Array, now: _Instant, search: bool) -> Report:
        """Give one sensor its reading, and put what it makes of it on record."""
        model, mounting, before = self._model, self._camera_from[index], self._records.pop(index, None)
        report = self._witnesses[index].report(reading, self._briefing(index, now), search)
        self._frozen = self._frozen | {index} if report.measurement.reason is Reason.FROZEN else self._frozen - {index}
        if report.information is None or (own := report.measurement.pose) is None:
            return report
        pose, information = moved(mounting, own), turned(mounting, report.information)
        others = (each.testimony.pose for each in self._records.values())
        if model.ignored_symmetries and (reference := now.forecast.pose if now.forecast else next(others, None)):
            back = adjoint(
                _AXES,
                pose.translation - (pose := nearest_equivalent(model.ignored_symmetries, pose, reference)).translation,
                6,
            )
            information = back.T @ information @ back
        effects = self._calibration.effects(index, pose, pivot := mounting.apply(report.pivot), now.rates)
        track = Track(pose, now.time_s, now.attitude, before=before and Track(*before.track[:3]))
        self._records[index] = Record(
            Testimony(index, pose, information, pivot, effects, report.freedoms), report, track
        )
        return report

    def _briefing(self, index: int, now: _Instant) -> Briefing:
        """Poses are given as that sensor is expected to see them, with its errors."""
        sensor, forecast, offset = self._from_camera[index], now.forecast, self._offsets.get(index, _NO_STEP)
        trusted = (each for at, each in self._records.items() if at not in self._jury.faults)
        newest = max(
            (each for each in trusted if each.report.measurement.valid),
            key=lambda each: each.track.time_s,
            default=None,
        )
        known, known_now = None, newest is not None and now.time_s - newest.track.time_s <= _SAME_TIME_S
        if newest and (found := newest.report.measurement).covariance is not None:
            if forecast and not forecast.disputed and newest.track.time_s < now.time_s:
                pose = forecast.pose.perturbed(offset)
            else:
                own = newest.testimony_at(self._model, now.time_s, now.attitude)
                pose = own.pose.perturbed(offset - own.effects @ self._calibration.biases)
            covariance = turned(sensor, turned(self._camera_from[newest.testimony.sensor], found.covariance))
            known = Measurement(True, Reason.NONE, found.probability, moved(sensor, pose), covariance, Stage.PRIOR)
        if forecast:
            forecast = forecast._replace(
                pose=moved(sensor, forecast.pose.perturbed(offset)),
                covariance=turned(sensor, forecast.covariance),
                spin_camera_rad_s=sensor.rotation @ forecast.spin_camera_rad_s,
                velocity_camera_m_s=sensor.rotation @ forecast.velocity_camera_m_s,
            )
        attitude = None if now.attitude is None else now.attitude @ self._camera_from[index].rotation
        return Briefing(now.time_s, attitude, hints_in(sensor, now.hints), forecast, now.moving, known, known_now)

    def _concluded(
        self, reports: dict[int, Report], ranges_m: dict[Finder, float], now: _Instant
    ) -> tuple[Measurement | None, dict[int, SensorFault]]:
        """None if no reading of this instant gave a pose that is believed or disputed."""
        model, calibration, records = self._model, self._calibration, self._records
        heard = [each.testimony_at(model, now.time_s, now.attitude) for each in records.values()]
        for finder, range_m in ranges_m.items():
            finder.note(range_m, heard[0].pose if heard else None)
        if not heard:
            return None, {}
        misfit_m = max(each.report.misfit_m for each in records.values())
        beams, radius_m = Beams(model, calibration, ranges_m, misfit_m), model.mesh.radius

        def vote(each: Testimony) -> Vote:
            return vote_of(each, heard[0].pose, misfit_m, misfit_m / records[each.sensor].report.spread_m)

        def foreseen() -> Vote | None:
            if now.forecast is None or now.forecast.disputed:
                return None
            information, nothing = np.linalg.inv(now.forecast.covariance), 0 * heard[0].effects
            return vote(heard[0]._replace(pose=now.forecast.pose, information=information, effects=nothing))

        def backing(party: Sequence[Vote]) -> int:
            return beams.backing(fused([each.testimony for each in party], calibration, radius_m)) if ranges_m else 0

        finding = self._jury.decide([vote(each) for each in heard], foreseen, backing, now.time_s)
        self._recorded(finding, set(reports), now)
        if not finding.winners:
            return self._disputed(heard[0], [each.sensor for each in heard if each.sensor in reports]), {}
        believed = [each.testimony for each in finding.winners if each.testimony.sensor not in self._jury.faults]
        believed = (
            believed if any(each.freedoms == 6 for each in believed) else [each.testimony for each in finding.winners]
        )
        ranged, faults, disputed = (
            beams.weighed(fused(believed, calibration, radius_m), len(believed), now.time_s)
            if ranges_m
            else ([], {}, False)
        )
        if disputed:
            faults |= dict.fromkeys((each.sensor for each in believed), SensorFault.DISAGREES)
            return self._disputed(heard[0], [each.sensor for each in believed]), faults
        if len(believed + ranged) > 1:
            calibration.learn(believed + ranged, now.time_s)
        self._offsets |= {each.sensor: each.effects @ calibration.biases for each in believed}
        present = [each for each in believed if each.sensor in reports]
        return self._together(present, ranged, reports) if present else None, faults

    def _recorded(self, finding: Finding, present: set[int], now: _Instant) -> None:
        winners, faults = finding.winners, self._jury.faults
        if any(each.testimony.sensor not in faults for each in finding.losers) and winners:
            # Before it was caught, it may have taught the others its lie.
            self._calibration.reset()
        for loser in finding.losers:
            sensor, others = loser.testimony.sensor, winners or [each for each in finding.losers if each is not loser]
            if others and (winners or sensor not in faults):
                faults[sensor] = (
                    fault_of(loser, others, self._camera_from[sensor].translation, now.rates)
                    if winners
                    else SensorFault.DISAGREES
                )
            if reference := winners[0].testimony.pose if winners else now.forecast and now.forecast.pose:
                self._offsets[sensor] = reference.error_to(loser.testimony.pose)
        self._jury.record(finding, present, now.time_s)

    def _disputed(self, first: Testimony, sensors: list[int]) -> Measurement | None:
        if not sensors:
            return None
        guess = measurement_in(
            self._model, self._camera_from[first.sensor], self._records[first.sensor].report.measurement
        )
        failed = FailedTest("sensors_agree")
        return replace(
            guess, valid=False, reason=Reason.DISPUTED, probability=0.5, rivals=(), agreement=None, failed_test=failed
        )

    def _together(self, present: list[Testimony], ranged: list[Testimony], reports: dict[int, Report]) -> Measurement:
        """What only an image gives, such as hinges' angles, comes from the first camera that is believed."""
        model, present = self._model, sorted(present, key=lambda each: (each.freedoms < 6, each.sensor))
        own = [reports[each.sensor].measurement for each in present]
        first = next((each for each in own if each.stage is not Stage.POINTS), own[0])
        seen = fused(present + ranged, self._calibration, model.mesh.radius)
        valid = (loose := looseness(model, seen.pose, seen.covariance)) < LOOSEST
        self._last = seen if valid else self._last
        return replace(
            first,
            valid=valid,
            reason=Reason.NONE if valid else Reason.UNDERDETERMINED,
            probability=max(each.probability for each in own) if valid else 0.5,
            pose=with_angles_of(first.pose, seen.pose) if first.pose else seen.pose,
            covariance=seen.covariance,
            rivals=(),
            agreement=None,
            landmarks_px=first.landmarks_px if present[0].sensor == 0 else None,
            sensors_used=tuple(self._names[each] for each in sorted(each.sensor for each in present + ranged)),
            failed_test=None if valid else first.failed_test or FailedTest("looseness_rad", loose, LOOSEST),
        )

    def _reported(
        self, found: Measurement | None, reports: dict[int, Report], faults: dict[int, SensorFault], now: _Instant
    ) -> Tracked:
        model, self._valid_s = self._model, now.time_s if found and found.valid else self._valid_s
        coasting = now.time_s - self._valid_s <= COAST_S
        if found is None:
            refusals = [
                measurement_in(model, self._camera_from[at], each.measurement) for at, each in sorted(reports.items())
            ]
            found = max(
                refusals, key=lambda each: each.probability, default=refusal(Reason.UNDERDETERMINED, "freedoms")
            )
            if found.valid:
                found = Measurement(False, Reason.DISPUTED, failed_test=FailedTest("sensors_agree"))
            if coasting and now.forecast and not found.rivals:
                found = Measurement(False, found.reason, 0.0, *now.forecast[:2], failed_test=found.failed_test)
        scale, deviation = self._calibration.range_scale or (None, None)
        markers = (
            replace(each, sensor=self._names[at]) for at, told in reports.items() for each in told.measurement.markers
        )
        named = {self._names[index]: fault for index, fault in sorted(faults.items())}
        found = replace(
            found, markers=tuple(markers), sensor_faults=named, range_scale=scale, range_scale_deviation=deviation
        )
        state = (
            TrackState.COASTING if coasting else TrackState.LOST if self._valid_s > -math.inf else TrackState.SEARCHING
        )
        wanted = (
            None if found.valid else next((each.search_hints for each in reports.values() if each.search_hints), None)
        )
        return Tracked(
            TrackState.TRACKING if found.valid else state, with_reported_angles(model, found), wanted and now.hints
        )

    def _recalibration(self, before: Fused | None) -> Recalibration:
        """The filter has followed poses that were corrected by the biases as they stood, and must move as those do."""
        calibration, change = self._calibration, self._calibration.biases - self._biases
        self._biases, shift = calibration.biases, -before.effects @ change if before and change.any() else None
        effects = self._last.effects if self._last else np.zeros((6, calibration.size))
        return Recalibration(shift, effects @ calibration.covariance @ effects.T, calibration.scale_left)
