"""The poses in the running for one target, followed and weighed against each other until one is left."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.drift import DriftDetector, has_drifted
from berthsight.tracking.track import Moment, Track
from berthsight.vision.edges.fit import EdgeFit
from berthsight.vision.edges.refinement import true_covariance
from berthsight.vision.estimator import vetted
from berthsight.vision.measurement import Hints, Measurement, Reason, Stage
from berthsight.vision.verification.posterior import Candidate, Posterior, lead_of
from berthsight.vision.verification.symmetry import exact_symmetric_poses, nearest_equivalent, same_answer, same_image
from berthsight.vision.verification.verifier import AGAINST_PRIOR, Verifier

# Frames between symmetry tests, in which the leader's near symmetries are verified again.
_SYMMETRY_TEST_FRAMES = 240
# Log-odds that a pose gains by lying where a good track said it would.
_CONTINUITY = 3.5
# A search's probability from which its track starts with no rival.
_BEYOND_DOUBT = 0.995
# A rival is dropped at these log-odds against it.
_BEATEN = 5.5
_MOST_RIVALS = 3
# After this many frames a track's innovation widens its covariance, by up to this factor.
_YOUNG_FRAMES, _MOST_WIDENING = 5, 4.0
# Rivals that together are less likely than this are given up after this many frames.
_CONVINCING, _DOUBTED_FRAMES = 0.85, 5
# Frames that show the same view err alike, so evidence grows only as the target turns: by one view in this angle.
_NEW_VIEW_RAD, _MOST_VIEWS = math.radians(15), 9.0
# A turn smaller than this is the fit's own noise, and brings no new view. Even so, a frame has this much weight.
_STILL_RAD, _LEAST_WEIGHT = math.radians(0.7), 0.15


@dataclass(eq=False)
class Hypothesis(Track):
    drift: DriftDetector = field(default_factory=DriftDetector)
    evidence: float = 0.0
    """Weighted mean, over the frames so far, of its log-odds against the leader."""
    handicap: float = 0.0
    """Log-odds against it from a prior."""


def _refit(model: TargetModel, track: Track, now: Moment, start: Pose, steady_fit: EdgeFit | None) -> EdgeFit | None:
    """The precise fit from the pose that a re-verification prefers."""
    if steady_fit and not has_drifted(model, steady_fit.pose, start):
        # The re-verification's own fits are too coarse to choose between poses this close.
        fit = track.follow(model, now, start, busy=True)
        return fit if fit and fit.summary.support > steady_fit.summary.support else steady_fit
    if steady_fit:
        track.correct_drift(model, start, now)
    return track.follow(model, now, start)


class MultiHypothesisTracker:
    def __init__(self, model: TargetModel) -> None:
        self._model = model
        self.tracks: list[Hypothesis] = []
        """Best first."""
        self.vouched: Hypothesis | None = None
        """The track that the last valid pose came from."""
        self._since_symmetry_test = 0
        self._views, self._holders_credit = 1.0, AGAINST_PRIOR
        self._probability = 0.0

    def adopt(self, measurement: Measurement, time_s: float, attitude: Array, after_a_miss: bool) -> Measurement:
        """Start from what a search found, or go on with the track that it bears out."""
        model, pose, covariance, vouched = self._model, measurement.pose, measurement.covariance, self.vouched
        if pose is None or covariance is None or not (measurement.valid or measurement.reason is Reason.AMBIGUOUS):
            return measurement
        self._since_symmetry_test, self._views = 0, 1.0
        expected = vouched.predict(model, time_s, attitude) if vouched and vouched.time_s < time_s else None
        if vouched and expected and measurement.valid and same_answer(model, pose, expected, 4.0):
            pose = nearest_equivalent(model.ignored_symmetries, pose, expected)
            vouched.advance(model, pose, covariance, time_s, attitude, smooth=False)
            self.tracks, vouched.drift.uneasy = [vouched], True
            return replace(measurement, pose=pose)
        self.tracks = [Hypothesis(pose, time_s, attitude, covariance)]
        # No motion can tell an exact symmetry from the leader, so only the other rivals are worth following.
        rivals = [rival for rival in measurement.rivals if not same_image(model, rival.pose, pose)]
        for rival in rivals[:_MOST_RIVALS]:
            odds = math.log(max(rival.probability, 1e-9) / measurement.probability)
            self.tracks.append(Hypothesis(rival.pose, time_s, attitude, evidence=odds))
        self.vouched, self._holders_credit = None, AGAINST_PRIOR
        if measurement.valid and measurement.probability < _BEYOND_DOUBT and measurement.stage is not Stage.PRIOR:
            # A whole sequence would rest on this one frame, so its symmetry test comes at once, on equal terms.
            self._since_symmetry_test, self._holders_credit = _SYMMETRY_TEST_FRAMES, 0.0
        if expected and measurement.valid and not after_a_miss:
            # The frame before was valid and says otherwise. That is never passed over in silence.
            return replace(measurement, valid=False, reason=Reason.AMBIGUOUS, probability=0.5)
        return measurement

    def settle(self, now: Moment) -> None:
        """Learn how well a new track fits the frame that it was found in, so that the next can be judged by that."""
        leader = self.tracks[0]
        if leader.rates is None and (fit := leader.follow(self._model, now, leader.pose)):
            leader.drift.note_support(fit)

    def in_doubt(self, ambiguous: Measurement) -> bool:
        """Rivals that may all be wrong are followed for a few frames only, and then the search is made again."""
        convincing = sum(rival.probability for rival in ambiguous.rivals) > _CONVINCING
        return bool(ambiguous.rivals) and not convincing and self._since_symmetry_test > _DOUBTED_FRAMES

    def follow(self, now: Moment, after_a_miss: bool, joined: bool) -> Measurement:
        """One frame. `joined` says that the tracks come from a search of an older one."""
        model, leader = self._model, self.tracks[0]
        self._since_symmetry_test += 1
        start, edges = leader.predict(model, now.time_s, now.attitude), leader.edges
        alone = len(self.tracks) == 1 and leader is self.vouched
        routine = alone and edges is not None and not after_a_miss and leader.freshness(now.time_s) > 0.5
        fit = leader.follow(model, now, start, busy=bool(leader.drift.suspects)) if routine else None
        if not (fit and leader.edges and leader.drift.is_steady(fit, start)):
            return self._reverify(now, None, joined)
        if leader.drift.wants_reverification(model, leader, now, fit, leader.edges is not edges):
            return self._reverify(now, fit, joined)
        covariance = self._accept(leader, fit, now)
        measurement = Measurement(True, Reason.NONE, self._probability, leader.pose, covariance, Stage.TRACK)
        return vetted(model, measurement, leader.edges.size_px)

    def _reverify(self, now: Moment, steady_fit: EdgeFit | None, joined: bool) -> Measurement:
        """Weigh all the evidence for each track, looking round for any that has drifted."""
        model, leader = self._model, self.tracks[0]
        found: dict[Hypothesis, Candidate] = {}
        for track in self.tracks:
            candidate = track.drift.locate(model, track, now, steady_fit, joined)
            if candidate and not any(same_image(model, candidate.pose, other.pose) for other in found.values()):
                found[track] = candidate
        trust = _CONTINUITY * leader.freshness(now.time_s) if leader is self.vouched else 0.0
        if not found or max(each.fit_odds(model.calibration, 1.0) for each in found.values()) + trust < 0:
            return Measurement(False, Reason.POOR_FIT if found else Reason.NO_TARGET)
        if len(found) == 1 and leader in found and self._since_symmetry_test >= _SYMMETRY_TEST_FRAMES:
            found |= self._symmetry_test(found[leader], now)
        tracks, ranks = self._weigh(found)

        leader, candidate, fit = tracks[0], found[tracks[0]], steady_fit
        if not (fit and candidate.pose is fit.pose and len(tracks) == 1):
            fit = _refit(model, leader, now, candidate.pose, steady_fit)
        odds = candidate.fit_odds(model.calibration, lead_of(ranks.tolist())) + trust
        alike, against = exact_symmetric_poses(model, candidate.pose), math.inf if leader is self.vouched else 0.0
        poses = [*(found[each].pose for each in tracks), *alike]
        posterior = Posterior.of(poses, [*ranks, *[ranks[0] - against] * len(alike)], odds, Stage.TRACK)
        fits = posterior.reason in (Reason.NONE, Reason.AMBIGUOUS)
        if not (fits and fit and leader.edges and np.isfinite(fit.covariance).all()):
            return Measurement(False, Reason.POOR_FIT)
        for rival in tracks[1:]:
            rival.pose, rival.time_s, rival.reference_from_camera = found[rival].pose, now.time_s, now.attitude
        covariance = self._accept(leader, fit, now)
        self.tracks = [track for track, rank in zip(tracks, ranks, strict=True) if rank > ranks[0] - _BEATEN]
        self._probability = posterior.probability
        measurement = posterior.measurement(model, leader.pose, covariance)
        if self.vouched is not None and leader is not self.vouched:
            self.vouched = None
            return replace(measurement, valid=False, reason=Reason.AMBIGUOUS)
        return vetted(model, measurement, leader.edges.size_px)

    def _symmetry_test(self, holder: Candidate, now: Moment) -> dict[Hypothesis, Candidate]:
        """The best near symmetry, if it explains this frame well enough to cast doubt on the track."""
        self._since_symmetry_test, self._views = 0, 1.0
        verifier = Verifier(self._model, now.pyramid, Hints(sun_camera=now.hints.sun_camera))
        verifier.candidates.append(holder)
        verifier.add_symmetric_rivals(2)
        handicap, self._holders_credit = self._holders_credit, AGAINST_PRIOR
        for best in (each for each in verifier.distinct() if not same_image(self._model, each.pose, holder.pose)):
            gain = best.rank(self._model.calibration) - holder.rank(self._model.calibration)
            if gain - handicap > -_CONTINUITY:
                before = now.time_s - now.span_s
                return {Hypothesis(best.pose, before, now.attitude, evidence=gain, handicap=handicap): best}
        return {}

    def _weigh(self, found: dict[Hypothesis, Candidate]) -> tuple[list[Hypothesis], Array]:
        """The tracks, best first, and their log-odds from every frame so far."""
        calibration = self._model.calibration
        first, candidate = next(iter(found.items()))
        turn = angle_between(first.pose.rotation, candidate.pose.rotation) if len(found) > 1 else 0.0
        novelty = min(turn / _NEW_VIEW_RAD, 1.0) if turn > _STILL_RAD else 0.0
        self._views = min(self._views + novelty, _MOST_VIEWS)
        weight, zero = max(novelty / self._views, _LEAST_WEIGHT), first.evidence
        for track, each in found.items():
            lead = each.rank(calibration) - candidate.rank(calibration)
            track.evidence = (1 - weight) * (track.evidence - zero) + weight * lead
        odds = {track: track.evidence * math.sqrt(self._views) - track.handicap for track in found}
        tracks = sorted(found, key=odds.__getitem__, reverse=True)
        return tracks, np.array([odds[track] for track in tracks])

    def _accept(self, track: Hypothesis, fit: EdgeFit, now: Moment) -> Array:
        """Take a fit into its track, and give the covariance to report."""
        covariance = true_covariance(self._model, fit, track.close)
        track.advance(self._model, fit.pose, covariance, now.time_s, now.attitude, smooth=True)
        track.drift.note_support(fit)
        if track.measured > _YOUNG_FRAMES and not track.close:
            # Fits that keep departing from a smooth motion are worse than their residuals say.
            return covariance * min(max(track.innovation / 2, 1.0), _MOST_WIDENING)
        return covariance
