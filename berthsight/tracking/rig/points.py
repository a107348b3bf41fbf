"""One lidar or depth camera of a rig."""

import math
import zlib
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from berthsight.fitting.edges.tolerance import usual_tolerance_m
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import Sensor, distance_noise_m
from berthsight.tracking.reach import says_where_to_look
from berthsight.tracking.rig.back_off import BackOff
from berthsight.tracking.rig.surface_memory import SurfaceMemory, is_firm
from berthsight.tracking.rig.testimony import Briefing, Report
from berthsight.tracking.track import Track, carried, stepped_on, turn_between
from berthsight.tracking.tracker import COAST_S, FROZEN
from berthsight.vision.estimator import SearchSlot
from berthsight.vision.measurement import FailedTest, Measurement, Reason, refusal
from berthsight.vision.points.cloud import MOST_FITTED, MOST_IN_DOUBT, Cloud
from berthsight.vision.points.estimator import Found, PointEstimator
from berthsight.vision.verification.symmetry import same_answer

# A start that fails is tried again with this many radii of slack, which is the most that a fit comes back from.
_WIDEST_RADII = 0.15
# While others hold the target, a failed search is made again after a wait that doubles between these seconds.
_SEARCH_S = 1.0, 30.0
# A driver that has stalled may hand out its ring of buffers in turn. This many readings are remembered.
_READINGS = 8


class PointsWitness:
    def __init__(self, model: TargetModel, sensor: Sensor, search_turn: SearchSlot) -> None:
        self._model, self._camera, self._search_turn = model, sensor.camera, search_turn
        self._estimator = PointEstimator(model, distance_noise_m(sensor), sensor.kind)
        self._memory, self._search = SurfaceMemory(self._estimator), BackOff(*_SEARCH_S)
        self._track: Track | None = None
        self._joined: Pose | None = None
        """What a search has found since the last reading."""
        self._joined_s = -math.inf
        self._found, self._misses_m = Found(refusal(Reason.NO_TARGET, "track")), [math.inf, math.inf]
        """The last fit, and how far it was from the filter's forecast and from a repeat of the step before."""
        self._recent: deque[int] = deque(maxlen=_READINGS)
        self._between_frames: Callable[[], None] | None = None

    def report(self, reading: Array, told: Briefing, search: bool) -> Report:
        self.prepare()
        cloud, found = Cloud(reading, self._estimator.noise_m, self._camera), Found(refusal(Reason.NO_TARGET, "track"))
        if self._repeats(reading) and told.moving:
            return Report(FROZEN)
        joined, self._joined, wanted = self._joined, None, None
        for start, slack_m in self._starts(told):
            tried = self._followed(cloud, start, slack_m, told)
            found = tried if tried.measurement.valid or not _fits(found) else found
            if found.measurement.valid or (told.known_now and _fits(found)):
                break
        if joined and not _fits(found):
            found = self._admitted(self._rejoined(cloud, joined, told), told)
        if not _fits(found) and (told.known is None or self._search.is_due(told.time_s)):
            self._search.note_failure(told.time_s)
            found, wanted = (self._searched(cloud, told, found), None) if search else (found, told.hints)
        if not (_fits(found) and (fit := found.fit)):
            return Report(found.measurement, search_hints=wanted)
        if anchor := found.measurement if found.measurement.valid else told.known if told.known_now else None:
            self._note(anchor, told)
            self._between_frames = self._memory.keeper(cloud, anchor, is_firm(found.measurement), told)
        self._found = found
        self._search.reset()
        misfit_m = max(self._estimator.least_tolerance_m(found.seeming_m), usual_tolerance_m(self._model, 0.0))
        return Report(found.measurement, fit.information, fit.pivot, misfit_m, fit.spread_m, fit.freedoms)

    def join_search(self, found: Measurement, time_s: float) -> None:
        self._joined, self._joined_s = None if found.rivals else found.pose, time_s

    def prepare(self) -> None:
        work, self._between_frames = self._between_frames, None
        if work:
            work()

    def _note(self, anchor: Measurement, told: Briefing) -> None:
        model, track, pose, fit = self._model, self._track, anchor.pose, self._found.fit
        assert pose is not None
        guesses = told.foreseen and told.foreseen.pose, track and stepped_on(model, track, told.time_s, told.attitude)
        self._misses_m = [fit.apart_m(each, pose) if each and fit else math.inf for each in guesses]
        self._track = Track(pose, told.time_s, told.attitude, before=track and Track(*track[:3]))

    def _repeats(self, reading: Array) -> bool:
        """All of it counts, since a sample could miss a small target.

        An empty reading is not stale, whether its misses are 0, NaN or the sensor's furthest distance.
        """
        # Summing an image's columns first is ten times as quick.
        digest = reading.view(np.uint32).sum(axis=0, dtype=np.uint32) if self._camera else reading
        repeated = (key := zlib.crc32(digest.data)) in self._recent
        self._recent.append(key)
        if not repeated:
            return False
        returns = reading[np.isfinite(reading) & (reading != 0)]
        return bool((returns != returns[:1]).any())

    def _starts(self, told: Briefing) -> list[tuple[Pose, float]]:
        """Poses to fit from, each with how far off it may be. Its own valid track is first: others may lie."""
        model, track, forecast, starts = self._model, self._track, told.foreseen, []
        widest_m, foreseen = _WIDEST_RADII * model.mesh.radius, says_where_to_look(model, forecast)
        if track and told.time_s - track.time_s <= COAST_S:
            stepped = stepped_on(model, track, told.time_s, told.attitude)
            guesses = zip((forecast.pose if forecast and foreseen else None, stepped), self._misses_m, strict=True)
            starts = sorted(
                ((pose, min(2 * miss_m, widest_m)) for pose, miss_m in guesses if pose), key=lambda each: each[1]
            )[:1]
            turn = turn_between(track.attitude, told.attitude)
            starts.append((carried(model, track.pose, forecast, told.time_s - track.time_s, turn), widest_m))
        elif forecast and foreseen:
            starts.append((forecast.pose, widest_m))
        if told.known and told.known.pose:
            first = told.known_now and not self._found.measurement.valid
            starts.insert(0 if first else len(starts), (told.known.pose, widest_m / 4))
        return starts

    def _followed(self, cloud: Cloud, start: Pose, slack_m: float, told: Briefing) -> Found:
        last = self._found
        most = MOST_FITTED if told.known_now or is_firm(last.measurement) else MOST_IN_DOUBT
        found = self._estimator.followed(cloud, start, slack_m, last.seeming_m, last.view, most)
        # Beside another sensor it speaks from the mesh alone, so that its vote is its own.
        if not told.known_now:
            found = self._memory.steadied(cloud, start, slack_m, found, told)
        if found.fit and found.measurement.valid and not same_answer(self._model, found.fit.pose, start, 2.0):
            failed = FailedTest("reach_rad")
            return Found(replace(found.measurement, valid=False, reason=Reason.POOR_FIT, failed_test=failed))
        return found

    def _rejoined(self, cloud: Cloud, joined: Pose, told: Briefing) -> Found:
        """A search's pose is trusted for as long as a track's is. After that it is only a place to look."""
        if told.time_s - self._joined_s > COAST_S:
            return self._estimator.estimate_near(cloud, joined, told.hints.prior)
        return self._estimator.followed(cloud, joined, _WIDEST_RADII * self._model.mesh.radius, self._found.seeming_m)

    def _searched(self, cloud: Cloud, told: Briefing, failed: Found) -> Found:
        """Only a search that owes the track nothing may overrule it, so it has no prior but the caller's."""
        with self._search_turn() as pause:
            found = self._admitted(self._estimator.estimate(cloud, told.hints, pause), told)
        return failed if found.measurement.reason is Reason.NO_TARGET and failed.fit else found

    def _admitted(self, found: Found, told: Briefing) -> Found:
        """With no other sensor to outvote it, a pose must be where the filter could have the target."""
        forecast, pose = told.foreseen, found.measurement.pose
        if not (pose and found.measurement.valid):
            return Found(found.measurement)
        trusted = told.known is None and says_where_to_look(self._model, forecast)
        if trusted and forecast and not same_answer(self._model, pose, forecast.pose, 3.0):
            return Found(refusal(Reason.AMBIGUOUS, "challenger"))
        self._memory.forget()
        self._track = None
        return found


def _fits(found: Found) -> bool:
    return found.fit is not None and (found.measurement.valid or found.measurement.reason is Reason.UNDERDETERMINED)
