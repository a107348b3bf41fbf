"""Track keeping: finding the target, following it, coasting, and giving it up."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from berthsight.errors import InputError
from berthsight.fitting.edges.refinement import seems_exact
from berthsight.fitting.edges.sharpness import Blur
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import body_points, with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.anchoring import anchored, leaves_doubt
from berthsight.tracking.drawing import drawn_ahead
from berthsight.tracking.following import sharpened
from berthsight.tracking.frozen import RecentFrames
from berthsight.tracking.judging import Verdict, in_doubt, judge, settled
from berthsight.tracking.monitor import resumed
from berthsight.tracking.reach import Challenge, beyond_reach, challenged, expected_covariance, says_where_to_look
from berthsight.tracking.rivals import Running, running_from
from berthsight.tracking.track import Moment, MotionFilter, Track, expected_pose
from berthsight.vision.estimator import Estimator, Pause, SearchSlot, checked_frame
from berthsight.vision.measurement import FailedTest, Hints, Measurement, Method, Reason, Recalibration, Stage, refusal
from berthsight.vision.verification.angles import with_reported_angles
from berthsight.vision.verification.symmetry import nearest_equivalent, same_answer

# A track is carried through a gap for this many seconds or this many frames, whichever lasts longer.
COAST_S, _COAST_FRAMES = 3.0, 3
# A pose found from a prior that is this likely, though not valid, is the prior for the next frame.
_LIKELY = 0.3
# Rivals that together are less likely than this may all be wrong, so after these seconds the search is made again.
_CONVINCING, _DOUBTED_S = 0.85, 1.0
# The camera's attitude is kept for this many frames, any of which a search may come back with.
_SEARCHABLE_FRAMES = 256
_NO_HINTS, _NOTHING, FROZEN = Hints(), refusal(Reason.NO_TARGET, "track"), refusal(Reason.FROZEN, "fresh_pixels")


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
    search_hints: Hints | None = None
    """For a search of this frame, if one is wanted."""
    calibration: Recalibration | None = None
    """From a rig, whose sensors measure each other's errors."""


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
        self._held: Running | None = None
        """What the last valid pose came from, and the filter follows."""
        self._found: Running | None = None
        """What a search has found since."""
        self._challenge: Challenge | None = None
        self._between_frames: Callable[[], Running] | None = None
        self._time_s, self._missed, self._ever_valid = -math.inf, 0, False
        self._searched_attitudes: dict[float, Array | None] = {}
        self._tentative: Pose | None = None
        self._innocent_px = 0.0
        """The most one-sided blur in which no streak has lately been found."""
        self._recent = RecentFrames()

    def step(
        self,
        image: Array,
        time_s: float,
        hints: Hints | None,
        inertial_from_camera: Array | None,
        search: bool,
        motion_filter: MotionFilter,
    ) -> Tracked:
        """Take the next frame. With `search` false, a search that is needed is asked for instead of made."""
        image = checked_frame(image, self._camera)
        if not time_s > self._time_s:
            raise InputError(f"time must run forwards, but a frame at {time_s} s follows one at {self._time_s} s")
        self.prepare()
        span_s, self._time_s, frame = time_s - self._time_s, time_s, Pyramid(image, self._camera)
        now = Moment(frame, Blur(), time_s, inertial_from_camera, hints or _NO_HINTS, motion_filter.forecast())
        self._forget(now)
        repeated = self._recent.repeated_by(image)
        if repeated and motion_filter.expects_change():
            return self._report(now, FROZEN, None)
        if self.estimator.method is Method.SIGNATURE:
            measurement, wanted = self._by_signature(now, image), None
        else:
            measurement, wanted = self._by_edges(now, image, span_s, search)
        tracked = self._report(now, measurement, wanted)
        if not (self._missed or repeated) and (running := self._held or self._found):
            leader = running.tracks[0]
            points = body_points(self._edge_points(leader), leader.pose)
            if leader.anchors and measurement.landmarks_px is not None:
                # Landmarks can hold a pose with none of the mesh's edges in view.
                points = np.vstack((leader.anchors.landmarks.points, points[:, :3]), dtype=np.float32)
            self._recent.remember(frame[0], leader.pose, points)
        return tracked

    def prepare(self) -> None:
        """Review the last frame, and draw what the next is likely to need. The next starts with it otherwise."""
        work, self._between_frames = self._between_frames, None
        if work:
            self._held = work()

    @property
    def has_track(self) -> bool:
        """Whether it has a pose of its own to go on from."""
        return self._found is not None or (self._held is not None and not self._is_stale(self._held))

    def search(self, image: Array, hints: Hints | None, pause: Pause | None) -> Measurement:
        """It changes nothing, so any thread may call it."""
        return self.estimator.estimate(image, hints, pause)

    def join_search(self, found: Measurement, time_s: float) -> None:
        """Take what a search found in an earlier frame, unless a track has seen a later one."""
        newest_s = max((each.tracks[0].time_s for each in (self._held, self._found) if each), default=-math.inf)
        if newest_s <= time_s and self.estimator.method is Method.AUTO and _can_be_followed(found):
            self._found = running_from(self._model, found, time_s, self._searched_attitudes.get(time_s))

    def start_from(self, known: Measurement, time_s: float, inertial_from_camera: Array | None) -> None:
        """Before `step`: a pose that rests on something else. The frame must still bear it out, to be valid."""
        if self.estimator.method is Method.AUTO:
            self._found = running_from(self._model, replace(known, stage=Stage.PRIOR), time_s, inertial_from_camera)

    def drop_track(self) -> None:
        self._held = self._found = self._challenge = self._between_frames = None

    def _forget(self, now: Moment) -> None:
        if self._challenge and now.time_s - self._challenge.seen_s > COAST_S:
            self._challenge = None
        if self._found and self._is_stale(self._found) and self._found.tracks[0].time_s > self._found.found_s:
            self._found = None
        if (
            self._held
            and self._is_stale(self._held)
            and not (self._challenge or says_where_to_look(self._model, now.forecast))
        ):
            self._held = None

    def _is_stale(self, running: Running) -> bool:
        return self._missed >= _COAST_FRAMES and self._time_s - running.tracks[0].time_s > COAST_S

    def _by_edges(self, now: Moment, image: Array, span_s: float, search: bool) -> tuple[Measurement, Hints | None]:
        """The measurement, and the hints for a search if one is wanted."""
        measurement, now = _NOTHING, self._sharpened(now)
        if self._held:
            measurement = self._follow_held(self._held, now, span_s)
            if _can_be_followed(measurement):
                return measurement, None
        if found := self._found:
            measurement, self._found, *_ = judge(self._model, found, now._replace(forecast=None))
            convincing = sum(rival.probability for rival in measurement.rivals) > _CONVINCING
            if measurement.valid or convincing or (measurement.rivals and now.time_s - found.found_s <= _DOUBTED_S):
                return self._admitted(now, measurement), None
        hints = replace(now.hints, prior=now.hints.prior or self._own_prior(now))
        if not search:
            self._searched_attitudes[now.time_s] = now.attitude
            if len(self._searched_attitudes) > _SEARCHABLE_FRAMES:
                del self._searched_attitudes[next(iter(self._searched_attitudes))]
            return measurement, hints
        with self._search_slot() as pause:
            measurement = self.estimator.estimate(image, hints, pause)
        self._tentative = measurement.pose if hints.prior and measurement.probability > _LIKELY else None
        if _can_be_followed(measurement):
            self._found = running_from(self._model, measurement, now.time_s, now.attitude)
        if measurement.valid and self._found:
            now = now if self._held else self._sharpened(now)
            self._found = settled(self._model, self._found, now._replace(forecast=None), measurement.probability)
        return self._admitted(now, measurement), None

    def _sharpened(self, now: Moment) -> Moment:
        if (running := self._held or self._found) is None:
            return now
        leader = running.tracks[0]
        pose = with_angles_of(leader.pose, now.forecast.pose) if now.forecast and self._held else leader.pose
        now = sharpened(now, self._edge_points(leader), pose, self._innocent_px)
        blur_px, before_px = 0.0 if any(now.pyramid.undone_streak_px) else now.blur.one_sided_px, self._innocent_px
        self._innocent_px = blur_px if blur_px >= before_px + 1 or not blur_px else before_px
        return now

    def _follow_held(self, held: Running, now: Moment, span_s: float) -> Measurement:
        model, verdict = self._model, judge(self._model, held, now)
        measurement, running, health = verdict.measurement, verdict.running, held.tracks[0].integrity
        if (
            measurement.valid
            and (verdict.checked or (health and health.covered))
            and (failed := self._gainsaid(now) or self._unreached(held, now, measurement))
        ):
            measurement = Measurement(False, Reason.POOR_FIT, failed_test=failed)
        if running is None or not _can_be_followed(measurement):
            self._held = in_doubt(held)
        elif running.tracks[0].integrity is None and not measurement.valid:
            self._held, self._found = None, running
        else:
            self._held, self._found, self._challenge = running, None, None
            if doubtful := _reads_pixels(model, held.tracks[0], verdict):
                now.pyramid.keep_pixels()
            self._between_frames = lambda: _readied(model, held.tracks[0], verdict, now, span_s, doubtful)
        return measurement

    def _gainsaid(self, now: Moment) -> FailedTest | None:
        """If a challenger in the target's own place still fits. The two cannot both be there."""
        if not (self._challenge and self._found) or self._challenge.elsewhere:
            return None
        fits = _can_be_followed(judge(self._model, self._found, now._replace(forecast=None)).measurement)
        return FailedTest("challenger") if fits else None

    def _unreached(self, held: Running, now: Moment, found: Measurement) -> FailedTest | None:
        """With a challenger in view, or after a long gap, only the prediction can say which object a pose is of."""
        assert found.pose is not None
        return beyond_reach(self._model, held.tracks[0], now, found.pose, not self._is_stale(held), self._challenge)

    def _admitted(self, now: Moment, found: Measurement) -> Measurement:
        """A valid pose that owes nothing to the track takes its place, if it can be the same object's."""
        model, held, pose, prior = self._model, self._held, found.pose, now.hints.prior
        if not (found.valid and pose and self._found):
            return found
        failed = self._unreached(held, now, found) if held else None
        if held and not failed:
            leader, *rivals = self._found.tracks
            leader = leader._replace(
                pose=nearest_equivalent(model.ignored_symmetries, leader.pose, held.tracks[0].pose),
                integrity=resumed(leader.integrity, held.tracks[0].integrity),
            )
            self._found = self._found._replace(tracks=(leader, *rivals), found_s=held.found_s)
            found = replace(found, pose=nearest_equivalent(model.ignored_symmetries, pose, leader.pose))
        elif held and (self._challenge or not self._is_stale(held)):
            self._challenge = challenged(model, held.tracks[0], now, pose, self._challenge)
            age_s = 0.0 if prior and same_answer(model, pose, prior, 3.0) else held.tracks[0].time_s - held.found_s
            # A frame that gainsays the valid one before it is never passed over in silence.
            if not (self._missed and self._challenge.has_outlasted(age_s)):
                return Measurement(False, Reason.AMBIGUOUS, recognised_nodes=found.recognised_nodes, failed_test=failed)
        self._held, self._found, self._challenge = self._found, None, None
        return found

    def _own_prior(self, now: Moment) -> Pose | None:
        """From a track that has only just been lost, or a prior that was nearly borne out.

        Only a search that owes the track nothing may overrule the chaser's reported motion.
        """
        if now.forecast and now.forecast.aided and says_where_to_look(self._model, now.forecast):
            return None
        if self._held and self._missed < _COAST_FRAMES and now.time_s - self._held.tracks[0].time_s <= COAST_S:
            return expected_pose(self._model, self._held.tracks[0], now)
        return self._tentative

    def _edge_points(self, track: Track) -> Array:
        if track.drawing:
            return track.drawing.edges.points
        return self._model.views.edge_points[nearest_node(self._model.mesh, track.pose)]

    def _report(self, now: Moment, measurement: Measurement, wanted: Hints | None) -> Tracked:
        model, measurement = self._model, with_reported_angles(self._model, measurement)
        if measurement.valid:
            self._missed, self._ever_valid, self._tentative = 0, True, None
            return Tracked(TrackState.TRACKING, measurement)
        if _can_be_followed(measurement) and self.estimator.method is Method.AUTO:
            self._missed = 0 if self._held is None or self._held.tracks[0].time_s == now.time_s else self._missed + 1
            return Tracked(TrackState.SEARCHING, measurement, wanted)
        lost, self._missed = self._held is None or self._is_stale(self._held), self._missed + 1
        if lost or self._held is None:
            return Tracked(TrackState.LOST if self._ever_valid else TrackState.SEARCHING, measurement, wanted)
        leader, nodes = self._held.tracks[0], measurement.recognised_nodes
        expected = expected_pose(model, leader, now), expected_covariance(model, leader, now)
        reason, failed = measurement.reason, measurement.failed_test
        coasted = Measurement(False, reason, 0.0, *expected, recognised_nodes=nodes, failed_test=failed)
        return Tracked(TrackState.COASTING, with_reported_angles(model, coasted), wanted)

    def _by_signature(self, now: Moment, image: Array) -> Measurement:
        """Trees near the expected node, and all of them if that fails."""
        found = None
        if self._held and not self._is_stale(self._held):
            foreseen = now.forecast is not None and now.forecast.measured > 3 and self._missed < _COAST_FRAMES
            prior = expected_pose(self._model, self._held.tracks[0], now)
            found = self.estimator.by_signature(image, prior, foreseen)
        if found is None or found.reason in (Reason.POOR_FIT, Reason.AMBIGUOUS):
            found = self.estimator.estimate(image, now.hints)
        if found.valid:
            self._found = running_from(self._model, found, now.time_s, now.attitude)
        return self._admitted(now, found)


def _can_be_followed(found: Measurement) -> bool:
    return found.pose is not None and found.covariance is not None and (found.valid or found.reason is Reason.AMBIGUOUS)


def _reads_pixels(model: TargetModel, before: Track, verdict: Verdict) -> bool:
    """Whether `_readied` may: for a review, for landmarks, or to measure a mesh that does not seem exact."""
    own = verdict.own
    if verdict.review or before.anchors or before.seeming_m or not (own and before.integrity):
        return True
    return leaves_doubt(model, own, before.integrity) or not seems_exact(model, own.fit, own.drawing.close)


def _readied(
    model: TargetModel, before: Track, verdict: Verdict, now: Moment, span_s: float, doubtful: bool
) -> Running:
    """All the work that can wait until a frame's answer has gone. Only a `doubtful` track may need landmarks."""
    running, own = verdict.review() if verdict.review else verdict.running, verdict.own
    assert running is not None
    leader = running.tracks[0]
    if doubtful and verdict.measurement.valid:
        leader = anchored(model, leader, before, now, verdict.held if leader.anchors else None, own)
    leader = drawn_ahead(model, leader, now, span_s, own and own.fit)
    return running if leader is running.tracks[0] else running._replace(tracks=(leader, *running.tracks[1:]))
