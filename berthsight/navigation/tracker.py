"""Track keeping: finding the target, following it, noticing a slip, coasting, and giving it up."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.arrays import Array
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel
from berthsight.navigation.tracks import Track
from berthsight.vision.edge_fit import SUPPORT, EdgeFit
from berthsight.vision.edge_search import better_nearby
from berthsight.vision.estimator import Estimator, vetted
from berthsight.vision.examination import AGAINST_PRIOR, PRIOR_RAD, Examination, examine
from berthsight.vision.hypotheses import Hypotheses, Sight
from berthsight.vision.measurement import Hints, Measurement, Method, Reason, Stage
from berthsight.vision.pyramid import Pyramid
from berthsight.vision.refinement import true_covariance
from berthsight.vision.signature_method import measure_by_signature
from berthsight.vision.twins import lookalikes_of, nearest_equivalent, same_answer, same_image
from berthsight.vision.verdict import Candidate, Verdict, lead_of

# A track is carried through a gap for this many seconds or this many frames, whichever lasts longer.
_COAST_S, _COAST_FRAMES = 3.0, 3
# Frames between full looks at the evidence, and between challenges from the target's twins.
_AUDIT_FRAMES, _CHALLENGE_FRAMES = 12, 240
# A frame whose edge support falls below this share of the usual is audited at once.
_SUPPORT_DROP = 0.75
# A fit that moves further than this from the prediction may have stopped short.
_SURPRISE_RAD = math.radians(2.5)
# Log-odds that a pose gains by lying where a good track said it would.
_CONTINUITY = 3.5
# Seconds of gap after which a track says too little to give any.
_STALE_S = 2.0
# If the log-odds of a fit fall by this much below their recent best, a better pose is looked for nearby. That best
# fades by the second figure at each audit, as the light changes.
_DOUBT, _FADE = 2.0, 0.6
# Log-odds past which a fit is as good as any, and below which it is always in doubt.
_SURE, _WEAK = 7.0, 1.5
# A track this surprised, in units of its covariance, is audited after this many frames.
_SURPRISED, _SURPRISED_FRAMES = 5.0, 4
# A search's probability from which its track starts with no rival.
_BEYOND_DOUBT = 0.995
# A rival is dropped at these log-odds against it.
_BEATEN = 5.5
_MOST_RIVALS = 3
# After this many frames a track's surprise widens its covariance, by up to this factor.
_YOUNG_FRAMES, _MOST_WIDENING = 5, 4.0
# Rivals that together are less likely than this are given up after this many frames.
_CONVINCING, _DOUBTED_FRAMES = 0.85, 5
# A pose found from a prior that is this likely, though not valid, is the prior for the next frame.
_LIKELY = 0.3
# Frames that show the same view err alike, so evidence grows only as the target turns: by one view in this angle.
_NEW_VIEW_RAD, _MOST_VIEWS = math.radians(15), 9.0
_STILL = np.eye(3)
_NO_HINTS = Hints()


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
        search_turn: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> None:
        self.estimator = Estimator(model, camera, Method(method), threads)
        self._model, self._camera, self._search_turn = model, camera, search_turn
        self._tracks: list[Track] = []
        self._time_s, self._span_s, self._attitude, self._inertial = -math.inf, 0.0, _STILL, False
        self._searched_attitudes: dict[float, Array] = {}
        self._vouched: Track | None = None
        """The track that the last valid pose came from."""
        self._hunch: Pose | None = None
        self._missed = self._since_probe = self._since_audit = self._since_challenge = 0
        self._views, self._holders_credit = 1.0, AGAINST_PRIOR
        self._probability = 0.0
        self._ever_valid = self._just_joined = False

    def step(
        self,
        image: Array,
        time_s: float,
        hints: Hints | None = None,
        inertial_from_camera: Array | None = None,
        search: bool = True,
    ) -> Tracked:
        """Take the next frame. With `search` false, a search that is needed is asked for instead of made."""
        image, hints = self.estimator.checked(image), hints or _NO_HINTS
        if not math.isfinite(time_s):
            raise InputError(f"a frame's time must be a number of seconds, not {time_s}")
        if time_s <= self._time_s:
            raise InputError(
                f"time runs backwards or stands still: a frame at {time_s} s follows one at {self._time_s} s"
            )
        self._span_s, self._time_s = min(time_s - self._time_s, _COAST_S), float(time_s)
        self._set_attitude(inertial_from_camera)
        if self._tracks and self._missed >= _COAST_FRAMES and time_s - self._tracks[0].time_s > _COAST_S:
            self._tracks, self._vouched = [], None

        if self.estimator.method is Method.SIGNATURE:
            return self._report(self._by_signature(image, hints), False)
        measurement = self._follow(image, hints) if self._tracks else Measurement(False, Reason.NO_TARGET)
        found = measurement.valid or (measurement.reason is Reason.AMBIGUOUS and not self._in_doubt(measurement))
        if not found and search:
            prior = hints.prior or self._expectation()
            with self._search_turn():
                measurement = self.estimator.estimate(image, replace(hints, prior=prior))
            likely = prior and measurement.pose and measurement.probability > _LIKELY and not measurement.valid
            self._hunch = measurement.pose if likely else None
            measurement = self._adopt(measurement, self._time_s, self._attitude)
        elif not found:
            self._searched_attitudes = dict([*self._searched_attitudes.items()][-255:]) | {time_s: self._attitude}
        return self._report(measurement, not found and not search)

    def join_search(self, measurement: Measurement, time_s: float) -> None:
        """Take what a search found in an earlier frame. The next step carries it forward."""
        if (self._missed or not self._tracks) and self.estimator.method is Method.AUTO:
            before = self._tracks
            self._adopt(measurement, time_s, self._searched_attitudes.get(time_s, self._attitude))
            if self._tracks is not before:
                self._missed, self._just_joined = 0, True

    def _in_doubt(self, ambiguous: Measurement) -> bool:
        """Rivals that may all be wrong are followed for a few frames only, and then the search is made again."""
        convincing = sum(rival.probability for rival in ambiguous.rivals) > _CONVINCING
        return bool(ambiguous.rivals) and not convincing and self._since_challenge > _DOUBTED_FRAMES

    def _expectation(self) -> Pose | None:
        """A prior for the search, from a track that has only just been lost or a prior that was nearly borne out."""
        if self._vouched and self._missed < _COAST_FRAMES and self._freshness(self._vouched):
            return self._vouched.predict(self._model, self._time_s, self._attitude)
        return self._hunch

    def _set_attitude(self, inertial_from_camera: Array | None) -> None:
        if inertial_from_camera is None:
            return
        self._attitude = np.array(inertial_from_camera, dtype=np.float64, order="C")
        if not self._inertial:
            # Until now the camera was its own reference.
            for track in self._tracks:
                track.reference_from_camera, track.rates = self._attitude, None
        self._inertial = True

    def _report(self, measurement: Measurement, wants_search: bool) -> Tracked:
        if measurement.valid:
            self._missed, self._ever_valid, self._vouched, self._hunch = 0, True, self._tracks[0], None
            return Tracked(TrackState.TRACKING, measurement)
        if measurement.reason is Reason.AMBIGUOUS and self._tracks and self._tracks[0].time_s == self._time_s:
            self._missed = 0
            return Tracked(TrackState.SEARCHING, measurement)
        self._missed += 1
        if not self._tracks or self._tracks[0] is not self._vouched:
            return Tracked(TrackState.LOST if self._ever_valid else TrackState.SEARCHING, measurement, wants_search)
        track = self._tracks[0]
        pose = track.predict(self._model, self._time_s, self._attitude)
        covariance = track.predicted_covariance(self._model, pose, self._time_s)
        coasted = Measurement(
            False, measurement.reason, 0.0, pose, covariance, recognised_nodes=measurement.recognised_nodes
        )
        return Tracked(TrackState.COASTING, coasted, wants_search)

    def _by_signature(self, image: Array, hints: Hints) -> Measurement:
        """Trees near the expected node, and all of them if that fails."""
        track, measurement = self._tracks[0] if self._tracks else None, None
        if track:
            prior = track.predict(self._model, self._time_s, self._attitude)
            foreseen = track.measured > 3 and self._missed < _COAST_FRAMES
            measurement = measure_by_signature(self._model, image, self._camera, prior, foreseen=foreseen)
        if measurement is None or measurement.reason in (Reason.POOR_FIT, Reason.AMBIGUOUS):
            measurement = self.estimator.estimate(image, hints)
        return self._adopt(measurement, self._time_s, self._attitude) if measurement.valid else measurement

    def _adopt(self, measurement: Measurement, time_s: float, attitude: Array) -> Measurement:
        """Start from what a search found, or go on with the track that it bears out."""
        pose, covariance, vouched = measurement.pose, measurement.covariance, self._vouched
        if pose is None or covariance is None or not (measurement.valid or measurement.reason is Reason.AMBIGUOUS):
            return measurement
        self._since_audit, self._since_challenge, self._views = _AUDIT_FRAMES, 0, 1.0
        expected = vouched.predict(self._model, time_s, attitude) if vouched and vouched.time_s < time_s else None
        if vouched and expected and measurement.valid and same_answer(self._model, pose, expected, 4.0):
            pose = nearest_equivalent(self._model.ignored_symmetries, pose, expected)
            vouched.advance(self._model, pose, covariance, time_s, attitude, smooth=False)
            self._tracks = [vouched]
            return replace(measurement, pose=pose)
        self._tracks = [Track(pose, time_s, attitude, measurement.covariance)]
        # No motion can tell a lookalike from the leader, so only the other rivals are worth following.
        rivals = [rival for rival in measurement.rivals if not same_image(self._model, rival.pose, pose)]
        for rival in rivals[:_MOST_RIVALS]:
            odds = math.log(max(rival.probability, 1e-9) / measurement.probability)
            self._tracks.append(Track(rival.pose, time_s, attitude, evidence=odds))
        self._vouched, self._holders_credit = None, AGAINST_PRIOR
        if measurement.valid and measurement.probability < _BEYOND_DOUBT and measurement.stage is not Stage.PRIOR:
            # A whole sequence would rest on this one frame, so its twins get a hearing at once, on equal terms.
            self._since_challenge, self._holders_credit = _CHALLENGE_FRAMES, 0.0
        if expected and measurement.valid and self._missed == 0:
            # The frame before was valid and says otherwise. That is never passed over in silence.
            return replace(measurement, valid=False, reason=Reason.AMBIGUOUS, probability=0.5)
        return measurement

    def _follow(self, image: Array, hints: Hints) -> Measurement:
        model, leader = self._model, self._tracks[0]
        self._since_audit, self._since_challenge = self._since_audit + 1, self._since_challenge + 1
        start = leader.predict(model, self._time_s, self._attitude)
        routine = len(self._tracks) == 1 and leader is self._vouched and leader.rates is not None
        routine = routine and not self._missed and self._freshness(leader) > 0.5
        edges = leader.edges
        fit = leader.follow(model, self._camera, image, start, self._span_s) if routine else None
        if not (fit and leader.edges and _is_steady(leader, fit, start)):
            return self._audit(Pyramid(image, self._camera), hints, None)
        redrawn, pyramid = leader.edges is not edges, Pyramid(image, self._camera)
        self._since_probe += 1
        if not leader.close and (redrawn or self._since_probe > _AUDIT_FRAMES):
            self._since_probe = 0
            if len(suspects := better_nearby(model, Sight(pyramid), fit.pose, fit.covariance)):
                return self._audit(pyramid, hints, fit, suspects)
        # An audit waits a frame rather than add to the cost of a drawing.
        if self._since_audit >= redrawn + (_SURPRISED_FRAMES if leader.surprise > _SURPRISED else _AUDIT_FRAMES):
            return self._audit(pyramid, hints, fit)
        covariance = self._accept(leader, fit)
        measurement = Measurement(True, Reason.NONE, self._probability, leader.pose, covariance, Stage.TRACK)
        return vetted(model, measurement, leader.edges.size_px)

    def _audit(
        self, pyramid: Pyramid, hints: Hints, steady_fit: EdgeFit | None, suspects: Hypotheses | None = None
    ) -> Measurement:
        """Weigh all the evidence for each track, looking round for any that has slipped."""
        model, leader = self._model, self._tracks[0]
        joined, self._just_joined = self._just_joined, False
        found: dict[Track, Candidate] = {}
        for track in self._tracks:
            candidate = self._locate(track, pyramid, hints, steady_fit, suspects, joined)
            if candidate and not any(same_image(model, candidate.pose, other.pose) for other in found.values()):
                found[track] = candidate
        trust = _CONTINUITY * self._freshness(leader) if leader is self._vouched else 0.0
        if not found or max(each.fit_odds(model.calibration, 1.0) for each in found.values()) + trust < 0:
            return Measurement(False, Reason.POOR_FIT if found else Reason.NO_TARGET)
        if len(found) == 1 and leader in found and self._since_challenge >= _CHALLENGE_FRAMES:
            found |= self._challengers(found[leader], pyramid, hints)
        tracks, ranks = self._weigh(found)

        leader, candidate = tracks[0], found[tracks[0]]
        fit = steady_fit
        if not (fit and candidate.pose is fit.pose and len(tracks) == 1):
            if fit and not same_answer(model, fit.pose, candidate.pose, 0.2):
                leader.mend(model, candidate.pose, self._time_s, self._attitude)
            fit = leader.follow(model, self._camera, pyramid[0].image, candidate.pose, self._span_s)
        odds = candidate.fit_odds(model.calibration, lead_of(ranks.tolist())) + trust
        alike, against = lookalikes_of(model, candidate.pose), math.inf if leader is self._vouched else 0.0
        poses = [*(found[each].pose for each in tracks), *alike]
        verdict = Verdict.of(poses, [*ranks, *[ranks[0] - against] * len(alike)], odds, Stage.TRACK)
        fits = verdict.reason in (Reason.NONE, Reason.AMBIGUOUS)
        if not (fits and fit and leader.edges and np.isfinite(fit.covariance).all()):
            return Measurement(False, Reason.POOR_FIT)
        for rival in tracks[1:]:
            rival.pose, rival.time_s, rival.reference_from_camera = found[rival].pose, self._time_s, self._attitude
        flipped = self._vouched is not None and leader is not self._vouched
        covariance = self._accept(leader, fit)
        self._tracks = [track for track, rank in zip(tracks, ranks, strict=True) if rank > ranks[0] - _BEATEN]
        self._since_audit, self._probability = 0, verdict.probability
        measurement = verdict.measurement(model, leader.pose, covariance)
        if flipped:
            self._vouched = None
            return replace(measurement, valid=False, reason=Reason.AMBIGUOUS)
        return vetted(model, measurement, leader.edges.size_px)

    def _freshness(self, track: Track) -> float:
        """1 at the usual interval between frames, falling to 0 over a gap, whether of bad frames or of none."""
        overdue = self._time_s - track.time_s - 1.5 * (track.span_s or _COAST_S / 3)
        return min(max(1 - overdue / _STALE_S, 0.0), 1.0)

    def _locate(
        self,
        track: Track,
        pyramid: Pyramid,
        hints: Hints,
        steady_fit: EdgeFit | None,
        suspects: Hypotheses | None,
        joined: bool,
    ) -> Candidate | None:
        model, start = self._model, track.predict(self._model, self._time_s, self._attitude)
        examination = Examination(model, pyramid, Hints(start, sun_camera=hints.sun_camera))
        if steady_fit and track.edges:
            candidate = examine(model, pyramid, steady_fit.pose, Stage.TRACK, hints.sun_camera, track.edges.points)
            examination.candidates += [candidate] if candidate else []
            if suspects:
                examination.add(suspects, Stage.TRACK, 2)
            best = next(iter(examination.distinct()), None)
            if best and (odds := best.fit_odds(model.calibration)) > max(min(track.fit_odds, _SURE) - _DOUBT, _WEAK):
                track.fit_odds = max(odds, track.fit_odds - _FADE)
                return best
        examination.add_around(start, PRIOR_RAD * (1.5 if joined else 0.75), Stage.TRACK, 3)
        track.usual_support = 0.0
        best = next(iter(examination.distinct()), None)
        track.fit_odds = best.fit_odds(model.calibration) if best else track.fit_odds
        return best

    def _challengers(self, holder: Candidate, pyramid: Pyramid, hints: Hints) -> dict[Track, Candidate]:
        """The best twin, if it explains this frame well enough to cast doubt on the track."""
        self._since_challenge, self._views = 0, 1.0
        examination = Examination(self._model, pyramid, Hints(sun_camera=hints.sun_camera))
        examination.candidates.append(holder)
        examination.add_twins(2)
        handicap, self._holders_credit = self._holders_credit, AGAINST_PRIOR
        for best in (each for each in examination.distinct() if not same_image(self._model, each.pose, holder.pose)):
            gain = best.rank(self._model.calibration) - holder.rank(self._model.calibration)
            if gain - handicap > -_CONTINUITY:
                before = self._time_s - self._span_s
                return {Track(best.pose, before, self._attitude, evidence=gain, handicap=handicap): best}
        return {}

    def _weigh(self, found: dict[Track, Candidate]) -> tuple[list[Track], Array]:
        """The tracks, best first, and their log-odds from every frame so far."""
        calibration = self._model.calibration
        first, candidate = next(iter(found.items()))
        novelty = 0.0
        if len(found) > 1:
            turn = angle_between(first.pose.rotation, candidate.pose.rotation)
            novelty = min(turn / _NEW_VIEW_RAD, 1.0) if turn > math.radians(0.7) else 0.0
        self._views = min(self._views + novelty, _MOST_VIEWS)
        weight, zero = max(novelty / self._views, 0.15), first.evidence
        for track, each in found.items():
            lead = each.rank(calibration) - candidate.rank(calibration)
            track.evidence = (1 - weight) * (track.evidence - zero) + weight * lead
        odds = {track: track.evidence * math.sqrt(self._views) - track.handicap for track in found}
        tracks = sorted(found, key=odds.__getitem__, reverse=True)
        return tracks, np.array([odds[track] for track in tracks])

    def _accept(self, track: Track, fit: EdgeFit) -> Array:
        """Take a fit into its track, and give the covariance to report."""
        covariance = true_covariance(self._model, fit, track.close)
        track.advance(self._model, fit.pose, covariance, self._time_s, self._attitude, smooth=True)
        if track.measured > _YOUNG_FRAMES and not track.close:
            # Fits that keep departing from a smooth motion are worse than their residuals say.
            covariance = covariance * min(max(track.surprise / 2, 1.0), _MOST_WIDENING)
        support = float(fit.summary[SUPPORT])
        # Slow to fall, or it would follow a slipping fit down.
        gain = 1.0 if not track.usual_support else 0.3 if support > track.usual_support else 0.04
        track.usual_support += gain * (support - track.usual_support)
        return covariance


def _is_steady(track: Track, fit: EdgeFit, predicted: Pose) -> bool:
    if not (fit.summary[SUPPORT] > _SUPPORT_DROP * track.usual_support and np.isfinite(fit.covariance).all()):
        return False
    return angle_between(fit.pose.rotation, predicted.rotation) < _SURPRISE_RAD
