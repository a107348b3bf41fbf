"""Track keeping: finding the target, following it, coasting, and giving it up."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import body_points
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.expectation import Expectation, MotionFilter, expectation_of
from berthsight.tracking.frozen import RecentFrames
from berthsight.tracking.multi_hypothesis import MultiHypothesisTracker
from berthsight.tracking.track import Moment
from berthsight.vision.estimator import Estimator, SearchSlot, checked_frame
from berthsight.vision.measurement import Hints, Measurement, Method, Reason
from berthsight.vision.pyramid import Pyramid
from berthsight.vision.verification.angles import with_reported_angles

# A track is carried through a gap for this many seconds or this many frames, whichever lasts longer.
_COAST_S, _COAST_FRAMES = 3.0, 3
# A pose found from a prior that is this likely, though not valid, is the prior for the next frame.
_LIKELY = 0.3
# The camera's attitude is kept for this many frames, any of which a search may come back with.
_SEARCHABLE_FRAMES = 256
# Frames after which a track's rates are good enough to foresee a pose to a few degrees.
_FORESEEING_FRAMES = 3
_STILL = np.eye(3)
_NO_HINTS, _NOTHING, _FROZEN = Hints(), Measurement(False, Reason.NO_TARGET), Measurement(False, Reason.FROZEN)


class TrackState(StrEnum):
    SEARCHING = "searching"
    """No pose has been valid yet, or rivals are still in the running."""
    TRACKING = "tracking"
    COASTING = "coasting"
    """This frame gave no pose; the one reported is a prediction."""
    LOST = "lost"
    """The gap has outlasted the prediction, and the target is being searched for again."""


@dataclass(frozen=True, eq=False)
class Tracked:
    state: TrackState
    measurement: Measurement
    wants_search: bool = False


class Tracker:
    """Follows one target through one camera's frames. `search_turn` is entered round each search made inline."""

    def __init__(
        self,
        model: TargetModel,
        camera: Camera,
        method: Method = Method.AUTO,
        threads: int = 1,
        search_turn: SearchSlot = nullcontext,
    ) -> None:
        self.estimator = Estimator(model, camera, Method(method), threads)
        self._model, self._camera, self._search_slot = model, camera, search_turn
        self._running = MultiHypothesisTracker(model)
        self._time_s, self._attitude, self._inertial = -math.inf, _STILL, False
        self._searched_attitudes: dict[float, Array] = {}
        self._tentative: Pose | None = None
        self._missed = 0
        self._ever_valid = self._just_joined = self._interrupted = False
        self._recent = RecentFrames()

    def step(
        self,
        image: Array,
        time_s: float,
        hints: Hints | None = None,
        inertial_from_camera: Array | None = None,
        search: bool = True,
        motion_filter: MotionFilter | None = None,
    ) -> Tracked:
        """Take the next frame. With `search` false, a search that is needed is asked for instead of made.

        With no `motion_filter`, a lost target is only searched for, and a picture that repeats is taken for rest.
        """
        image, hints = checked_frame(image, self._camera), hints or _NO_HINTS
        if not math.isfinite(time_s):
            raise InputError(f"a frame's time must be a number of seconds, not {time_s}")
        if time_s <= self._time_s:
            raise InputError(
                f"time runs backwards or stands still: a frame at {time_s} s follows one at {self._time_s} s"
            )
        self._running.catch_up()
        span_s, self._time_s, running = min(time_s - self._time_s, _COAST_S), float(time_s), self._running
        self._set_attitude(inertial_from_camera)
        if running.tracks and self._missed >= _COAST_FRAMES and time_s - running.tracks[0].time_s > _COAST_S:
            running.tracks, running.vouched = [], None
        repeated = self._recent.repeated_by(image)
        if repeated and motion_filter and motion_filter.expects_change():
            return self._report(_FROZEN, False)

        expected = self._expected(motion_filter, inertial_from_camera is not None) if motion_filter else None
        now = Moment(Pyramid(image, self._camera), self._time_s, span_s, self._attitude, hints, expected)
        if self.estimator.method is Method.SIGNATURE:
            measurement, wants_search = self._by_signature(image, hints), False
        else:
            measurement, wants_search = self._by_edges(now, search)
        tracked = self._report(measurement, wants_search)
        if not (self._missed or repeated or measurement.pose is None):
            self._recent.remember(now.pyramid[0], measurement.pose, self._edge_points(measurement.pose))
        return tracked

    def prepare(self) -> None:
        """Review the last frame, and do what the next is likely to need. It changes no answer."""
        if (track := self._running.vouched) and not self._missed:
            self._running.catch_up()
            track.prepare(self._model, self._camera, track.drift.is_busy())

    def join_search(self, measurement: Measurement, time_s: float) -> None:
        """Take what a search found in an earlier frame. The next step carries it forward."""
        running, before = self._running, self._running.tracks
        if (self._missed or not before) and self.estimator.method is Method.AUTO:
            running.adopt(measurement, time_s, self._searched_attitudes.get(time_s, self._attitude), self._missed > 0)
            if running.tracks is not before:
                self._missed, self._just_joined = 0, True

    def _expected(self, motion_filter: MotionFilter, aided: bool) -> Expectation | None:
        """The filter predicts better than a track if it knows of the chaser's burns, or across a gap."""
        vouched = self._running.vouched
        if aided or vouched is None or vouched.freshness(self._time_s) < 1:
            return expectation_of(self._model, motion_filter, aided)
        return None

    def _by_edges(self, now: Moment, search: bool) -> tuple[Measurement, bool]:
        """The measurement, and whether a search is wanted."""
        running, joined, self._just_joined = self._running, self._just_joined, False
        lost = self._interrupted and running.vouched is None
        if lost and now.expected and (resumed := running.resume(now, now.expected)):
            return resumed, False
        measurement = running.follow(now, self._missed > 0, joined) if running.tracks else _NOTHING
        if measurement.valid or (measurement.reason is Reason.AMBIGUOUS and not running.in_doubt(measurement)):
            return measurement, False
        if search:
            return self._search(now), False
        self._searched_attitudes[now.time_s] = self._attitude
        if len(self._searched_attitudes) > _SEARCHABLE_FRAMES:
            del self._searched_attitudes[next(iter(self._searched_attitudes))]
        return measurement, True

    def _edge_points(self, pose: Pose) -> Array:
        drawn = self._running.tracks[0].edges
        return (
            body_points(drawn.points, pose)
            if drawn
            else self._model.views.edge_points[nearest_node(self._model.mesh, pose)]
        )

    def _search(self, now: Moment) -> Measurement:
        # Only a search that owes the track nothing may overrule the chaser's reported motion.
        prior = now.hints.prior or (None if now.expected and now.expected.binding else self._own_prior())
        with self._search_slot() as pause:
            found = self.estimator.estimate(now.pyramid[0].image, replace(now.hints, prior=prior), pause)
        self._tentative = found.pose if prior and found.probability > _LIKELY and not found.valid else None
        found = self._running.adopt(found, now.time_s, now.attitude, self._missed > 0)
        if found.valid:
            self._running.settle(now)
        return found

    def _own_prior(self) -> Pose | None:
        """A prior for the search, from a track that has only just been lost or a prior that was nearly borne out."""
        vouched = self._running.vouched
        if vouched and self._missed < _COAST_FRAMES and vouched.freshness(self._time_s):
            return vouched.predict(self._model, self._time_s, self._attitude)
        return self._tentative

    def _set_attitude(self, inertial_from_camera: Array | None) -> None:
        if inertial_from_camera is None:
            return
        self._attitude = np.array(inertial_from_camera, dtype=np.float64, order="C")
        if not self._inertial:
            # Until now the camera was its own reference.
            for track in self._running.tracks:
                track.reference_from_camera, track.rates, track.edges = self._attitude, None, None
        self._inertial = True

    def _report(self, measurement: Measurement, wants_search: bool) -> Tracked:
        leader, measurement = next(iter(self._running.tracks), None), with_reported_angles(self._model, measurement)
        if measurement.valid:
            self._missed, self._ever_valid, self._running.vouched, self._tentative = 0, True, leader, None
            self._interrupted = False
            return Tracked(TrackState.TRACKING, measurement)
        if measurement.reason is Reason.AMBIGUOUS and leader and leader.time_s == self._time_s:
            self._missed = 0
            return Tracked(TrackState.SEARCHING, measurement)
        self._missed, self._interrupted = self._missed + 1, True
        if leader is None or leader is not self._running.vouched:
            return Tracked(TrackState.LOST if self._ever_valid else TrackState.SEARCHING, measurement, wants_search)
        pose = leader.predict(self._model, self._time_s, self._attitude)
        covariance = leader.predicted_covariance(self._model, pose, self._time_s)
        coasted = Measurement(
            False, measurement.reason, 0.0, pose, covariance, recognised_nodes=measurement.recognised_nodes
        )
        return Tracked(TrackState.COASTING, with_reported_angles(self._model, coasted), wants_search)

    def _by_signature(self, image: Array, hints: Hints) -> Measurement:
        """Trees near the expected node, and all of them if that fails."""
        track, found = next(iter(self._running.tracks), None), None
        if track:
            prior = track.predict(self._model, self._time_s, self._attitude)
            foreseen = track.measured > _FORESEEING_FRAMES and self._missed < _COAST_FRAMES
            found = self.estimator.by_signature(image, prior, foreseen)
        if found is None or found.reason in (Reason.POOR_FIT, Reason.AMBIGUOUS):
            found = self.estimator.estimate(image, hints)
        return self._running.adopt(found, self._time_s, self._attitude, self._missed > 0) if found.valid else found
