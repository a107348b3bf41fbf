"""Readings in, one measurement out: each sensor is heard, those that agree are believed, and the rest are named."""

import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from berthsight.fitting.information import loosened, swerves
from berthsight.fitting.solver import OWN_CAMERA, adjoint
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.readings import Reading
from berthsight.sensors.sensor import OWN_CAMERA_NAME, Sensor, SensorFault, SensorKind, distance_noise_m
from berthsight.sensors.uncertainty import LEFT_OVER_TURN, Uncertainty
from berthsight.tracking.marked import tracker_for
from berthsight.tracking.rig.calibration import Calibration
from berthsight.tracking.rig.cameras import CameraWitness
from berthsight.tracking.rig.finders import Finder
from berthsight.tracking.rig.fusion import Fused
from berthsight.tracking.rig.panel import Outcome, Panel
from berthsight.tracking.rig.points import PointsWitness
from berthsight.tracking.rig.records import STANDS_S, Record, continued
from berthsight.tracking.rig.testimony import (
    Briefing,
    Instant,
    Report,
    Testimony,
    hints_in,
    measurement_in,
    moved,
    turned,
)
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
    Rival,
    Stage,
    refusal,
)
from berthsight.vision.points.estimator import LOOSEST_POINTS
from berthsight.vision.verification.angles import with_reported_angles
from berthsight.vision.verification.subject import UNPROMPTED
from berthsight.vision.verification.symmetry import nearest_equivalent

# Readings this many seconds apart are as good as of one instant.
_SAME_TIME_S = 0.1
_AXES, _NO_STEP = np.eye(3), np.zeros(6)
_NO_POSE_SENSOR = refusal(Reason.UNDERDETERMINED, "freedoms")


class Rig(NamedTuple):
    """What a stream is told of its sensors."""

    camera: Camera
    chaser_from_camera: Pose
    uncertainty: Uncertainty
    sensors: tuple[Sensor, ...]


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
                self._finders.append(Finder(index, self._camera_from[index], distance_noise_m(sensor)))
            else:
                self._witnesses[index] = PointsWitness(model, sensor, search_turn)
        self.too_small: frozenset[str] = frozenset()
        """The cameras in which the target is known to be too small to search for."""
        self._panel = Panel(model, self._calibration, self._camera_from, self._finders)
        self._records: dict[int, Record] = {}
        self._tracks: dict[int, Track] = {}
        """Of each sensor whose last reading gave a pose. They outlast the records, for a slow sensor's rates."""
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
        now = Instant(time_s, inertial_from_camera, hints or Hints(), forecast, moving, rates)
        self._records = {index: each for index, each in self._records.items() if time_s - each.track.time_s <= STANDS_S}
        reports: dict[int, Report] = {}
        for index in sorted(self._witnesses, key=lambda each: each not in self._records):
            if (reading := readings.get(self._names[index])) is not None:
                worth_it = search and self._names[index] not in self.too_small
                reports[index] = self._heard(index, np.asarray(reading), now, worth_it)
        ranges_m = {
            each: float(readings[name]) for each in self._finders if (name := self._names[each.sensor]) in readings
        }
        outcome, before = self._panel.weigh(self._records, ranges_m, now), self._last
        found = self._together(outcome, reports) if outcome.seen else self._refused(outcome, reports, now)
        if found.valid:
            self._valid_s, self._last = time_s, outcome.seen
        wanted = any(each.search_hints and self._names[at] not in self.too_small for at, each in reports.items())
        found = self._annotated(found, outcome, reports)
        return Tracked(self._state(found, time_s), found, now.hints if wanted else None, self._recalibration(before))

    def prepare(self) -> None:
        for witness in self._witnesses.values():
            witness.prepare()

    def search(self, readings: Mapping[str, Reading], hints: Hints | None, pause: Pause | None) -> Tracked:
        """One instant by itself. It changes nothing, so any thread may call it."""
        fresh = RigTracker(self._model, self._rig, self._method, self._threads, lambda: nullcontext(pause))
        return fresh.step(readings, 0.0, hints, None, True, None)

    def join_search(self, found: Measurement, time_s: float) -> None:
        """Each sensor must still bear the pose out for itself. In a dispute, each is given its own."""
        disputed = found.reason is Reason.DISPUTED
        own = dict(zip(found.sensor_faults, found.rivals, strict=False)) if disputed else {}
        for index, witness in self._witnesses.items():
            if rival := own.get(self._names[index]):
                given = Measurement(True, Reason.NONE, rival.probability, rival.pose, found.covariance, found.stage)
            elif not disputed and (found.valid or found.rivals):
                given = found
            else:
                continue
            witness.join_search(measurement_in(self._model, self._from_camera[index], given), time_s)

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

    def _heard(self, index: int, reading: Array, now: Instant, search: bool) -> Report:
        """Give one sensor its reading, and put what it makes of it on record."""
        model, mounting, before = self._model, self._camera_from[index], self._tracks.pop(index, None)
        self._records.pop(index, None)
        report = self._witnesses[index].report(reading, self._briefing(index, now), search)
        self._frozen = self._frozen | {index} if report.measurement.reason is Reason.FROZEN else self._frozen - {index}
        if report.information is None or (own := report.measurement.pose) is None:
            return report
        if index in self._panel.jury.faults and report.measurement.stage in UNPROMPTED:
            self._panel.jury.afresh.add(index)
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
        if share := self._rig.uncertainty.mesh_share:
            # No rigid motion lays a mesh of the wrong size on all that is seen.
            information = loosened(
                information, swerves(pose.translation, pivot, share * LEFT_OVER_TURN, share * report.spread_m / 2)
            )
        track = self._tracks[index] = continued(before, Track(pose, now.time_s, now.attitude))
        self._records[index] = Record(
            Testimony(index, pose, information, pivot, effects, report.freedoms), report, track
        )
        return report

    def _briefing(self, index: int, now: Instant) -> Briefing:
        """Poses are given as that sensor is expected to see them, with its errors."""
        sensor, forecast, offset = self._from_camera[index], now.forecast, self._panel.offsets.get(index, _NO_STEP)
        jury = self._panel.jury
        if index in jury.faults and now.time_s - self._valid_s > COAST_S:
            # The filter is following no sensor, and what it last followed may have been the lie.
            forecast = None
        newest = self._newest(self._records.keys() - jury.faults.keys())
        known, known_now = None, newest is not None and now.time_s - newest.track.time_s <= _SAME_TIME_S
        offered = None
        if newest:
            known = self._word_of(newest, sensor, offset, forecast, now)
        elif jury.afresh and (newest := self._newest(self._records.keys() & jury.afresh)):
            offered = self._word_of(newest, sensor, _NO_STEP, None, now)
        if forecast:
            forecast = forecast._replace(
                pose=moved(sensor, forecast.pose.perturbed(offset)),
                covariance=turned(sensor, forecast.covariance),
                spin_camera_rad_s=sensor.rotation @ forecast.spin_camera_rad_s,
                velocity_camera_m_s=sensor.rotation @ forecast.velocity_camera_m_s,
            )
        attitude = None if now.attitude is None else now.attitude @ self._camera_from[index].rotation
        hints = hints_in(sensor, now.hints)
        return Briefing(now.time_s, attitude, hints, forecast, now.moving, known, known_now, offered)

    def _newest(self, sensors: set[int]) -> Record | None:
        """Of those sensors' records that are valid."""
        valid = (each for at, each in self._records.items() if at in sensors and each.report.measurement.valid)
        return max(valid, key=lambda each: each.track.time_s, default=None)

    def _word_of(
        self, record: Record, sensor: Pose, offset: Array, forecast: Forecast | None, now: Instant
    ) -> Measurement:
        """Where a valid record has the target now, in another sensor's frame."""
        found = record.report.measurement
        assert found.covariance is not None
        if forecast and not forecast.disputed and record.track.time_s < now.time_s:
            pose = forecast.pose.perturbed(offset)
        else:
            own = record.testimony_at(self._model, now.time_s, now.attitude) or record.testimony
            pose = own.pose.perturbed(offset - own.effects @ self._calibration.biases)
        covariance = turned(sensor, turned(self._camera_from[record.testimony.sensor], found.covariance))
        return Measurement(True, Reason.NONE, found.probability, moved(sensor, pose), covariance, Stage.PRIOR)

    def _together(self, outcome: Outcome, reports: dict[int, Report]) -> Measurement:
        """What only an image gives, such as hinges' angles, comes from the first camera that is believed."""
        assert outcome.seen is not None
        (pose, covariance, _), used = outcome.seen, [reports[at] for at in outcome.used if at in reports]
        first = next((each for each in used if each.measurement.stage is not Stage.POINTS), used[0]).measurement
        loosest = LOOSEST_POINTS if first.stage is Stage.POINTS and not first.valid else LOOSEST
        valid = (loose := looseness(self._model, pose, covariance)) < loosest
        return replace(
            first,
            valid=valid,
            reason=Reason.NONE if valid else Reason.UNDERDETERMINED,
            probability=max(each.settled or each.measurement.probability for each in used) if valid else 0.5,
            pose=with_angles_of(first.pose, pose) if first.pose else pose,
            covariance=covariance,
            rivals=(),
            agreement=None,
            landmarks_px=first.landmarks_px if 0 in outcome.used else None,
            failed_test=None if valid else first.failed_test or FailedTest("looseness_rad", loose, loosest),
        )

    def _refused(self, outcome: Outcome, reports: dict[int, Report], now: Instant) -> Measurement:
        """The likeliest of the sensors' own answers, or the filter's forecast while the track coasts."""
        own = (measurement_in(self._model, self._camera_from[at], reports[at].measurement) for at in sorted(reports))
        found = max(own, key=lambda each: each.probability, default=_NO_POSE_SENSOR)
        if outcome.disputed or found.valid:
            named = sorted(self._panel.jury.faults)
            poses = [self._records[at].testimony.pose for at in named] if set(named) <= set(self._records) else []
            found = Measurement(False, Reason.DISPUTED, 0.5, found.pose, found.covariance, found.stage)
            rivals = tuple(Rival(pose, 1 / max(len(poses), 2)) for pose in poses)
            return replace(found, rivals=rivals, failed_test=FailedTest("sensors_agree"))
        if now.forecast and now.time_s - self._valid_s <= COAST_S and not found.rivals:
            return Measurement(False, found.reason, 0.0, *now.forecast[:2], failed_test=found.failed_test)
        return found

    def _annotated(self, found: Measurement, outcome: Outcome, reports: dict[int, Report]) -> Measurement:
        names, (scale, deviation) = self._names, self._calibration.range_scale or (None, None)
        faults = {**outcome.faults, **self._panel.jury.faults, **dict.fromkeys(self._frozen, SensorFault.FROZEN)}
        if found.valid:
            misfits = (at for at, each in reports.items() if _is_misfit(each.measurement))
            faults = dict.fromkeys(misfits, SensorFault.DISAGREES) | faults
        markers = [replace(each, sensor=names[at]) for at in reports for each in reports[at].measurement.markers]
        return replace(
            with_reported_angles(self._model, found),
            markers=tuple(markers),
            sensors_used=tuple(names[at] for at in sorted(outcome.used)),
            sensor_faults={names[at]: faults[at] for at in sorted(faults)},
            range_scale=scale,
            range_scale_deviation=deviation,
        )

    def _state(self, found: Measurement, time_s: float) -> TrackState:
        if found.valid or time_s - self._valid_s <= COAST_S:
            return TrackState.TRACKING if found.valid else TrackState.COASTING
        return TrackState.LOST if self._valid_s > -math.inf else TrackState.SEARCHING

    def _recalibration(self, before: Fused | None) -> Recalibration:
        """The filter has followed poses that were corrected by the biases as they stood, and must move as those do."""
        calibration, change = self._calibration, self._calibration.biases - self._biases
        self._biases, shift = calibration.biases, -before.effects @ change if before and change.any() else None
        effects = self._last.effects if self._last else np.zeros((6, calibration.size))
        return Recalibration(shift, effects @ calibration.covariance @ effects.T, calibration.scale_left)


def _is_misfit(found: Measurement) -> bool:
    """Whether points lie where the target is, but not on it. A camera that fits badly may only be in bad light."""
    return found.stage is Stage.POINTS and found.reason is Reason.POOR_FIT
