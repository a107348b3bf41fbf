"""The poses in the running for one target, followed and weighed against each other until one is left."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit

from berthsight.geometry.hinges import with_angles_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel, without_network
from berthsight.numerics.arrays import Array
from berthsight.tracking.drift import WEAK_ODDS, has_drifted
from berthsight.tracking.expectation import Expectation
from berthsight.tracking.hypothesis import CONSTRAINT_ODDS, Hypothesis, constraint_odds, is_ruled_out, own_fit, refit
from berthsight.tracking.track import Moment
from berthsight.vision.edges.fit import EdgeFit
from berthsight.vision.edges.refinement import true_covariance, weakest_support
from berthsight.vision.estimator import vetted
from berthsight.vision.measurement import Hints, Measurement, Reason, Stage
from berthsight.vision.proposals import SETTLED_ODDS
from berthsight.vision.verification.angles import angle_variances, with_angles, with_reported_angles
from berthsight.vision.verification.posterior import VALID_PROBABILITY, Candidate, Posterior, lead_of
from berthsight.vision.verification.symmetry import exact_symmetric_poses, nearest_equivalent, same_answer, same_image
from berthsight.vision.verification.verifier import AGAINST_PRIOR, Verifier

# Frames between symmetry tests, in which the leader's near symmetries are verified again.
_SYMMETRY_TEST_FRAMES = 240
# A near symmetry that comes within these log-odds of the leader is followed as a rival.
_WORTH_FOLLOWING = 3.5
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
        self._angle_variances: list[float] = []
        self._pending: Callable[[], None] | None = None

    def adopt(self, measurement: Measurement, time_s: float, attitude: Array, after_a_miss: bool) -> Measurement:
        """Start from what a search found, or go on with the track that it bears out."""
        model, pose, covariance, vouched = self._model, measurement.pose, measurement.covariance, self.vouched
        if pose is None or covariance is None or not (measurement.valid or measurement.reason is Reason.AMBIGUOUS):
            return measurement
        self._since_symmetry_test, self._views, self._pending = 0, 1.0, None
        expected = vouched.predict(model, time_s, attitude) if vouched and vouched.time_s < time_s else None
        if vouched and expected and measurement.valid and same_answer(model, pose, expected, 4.0):
            pose = nearest_equivalent(model.ignored_symmetries, pose, expected)
            deviations = measurement.hinge_deviations_rad.values()
            variances = [math.inf if each is None else each**2 for each in deviations]
            vouched.advance(model, pose, covariance, time_s, attitude, smooth=False, angle_variances=variances)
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
        start, edges = self._start(leader, now), leader.edges
        alone = len(self.tracks) == 1 and leader is self.vouched
        routine = alone and edges is not None and not after_a_miss and leader.freshness(now.time_s) > 0.5
        fit = own_fit(model, leader, now, start) if alone else None
        if not (routine and fit and leader.edges):
            return self._reverify(now, fit, False, joined)
        steady = leader.drift.is_steady(fit, start)
        doubted = not steady or leader.drift.wants_reverification(model, leader, now, fit, leader.edges is not edges)
        in_full = not steady or self._since_symmetry_test >= _SYMMETRY_TEST_FRAMES
        if in_full or (doubted and not self._passes_unaided(leader, now, fit)):
            return self._reverify(now, fit, steady, joined)
        covariance = self._accept(leader, fit, now)
        if (due := leader.drift.is_due(model, leader)) or leader.drift.since_probe == 0:
            now.pyramid.keep_pixels()
            self._pending = partial(self._review, leader, now, fit, due)
        measurement = Measurement(True, Reason.NONE, self._probability, fit.pose, covariance, Stage.TRACK)
        return vetted(model, self._with_angles(measurement), leader.edges.size_px)

    def catch_up(self) -> None:
        """Make the review that the last frame left, if any. It must come before anything is done with the next."""
        pending, self._pending = self._pending, None
        if pending:
            pending()

    def resume(self, now: Moment, expected: Expectation) -> Measurement | None:
        """Take up a lost track where the filter expects it. If the frame does not bear that out, nothing changes."""
        trial = MultiHypothesisTracker(self._model)
        trial.vouched = track = Hypothesis(expected.pose, now.time_s - now.span_s, now.attitude)
        trial.tracks, trial._since_symmetry_test = [track], _SYMMETRY_TEST_FRAMES
        measurement = trial.follow(replace(now, expected=replace(expected, binding=True)), True, False)
        if not measurement.valid:
            return None
        # One frame gives no rates.
        track.rates, track.measured = None, 1
        vars(self).update(vars(trial))
        return measurement

    def _start(self, track: Hypothesis, now: Moment) -> Pose:
        model = self._model
        if not (now.expected and track is self.vouched):
            return with_angles(model, now.pyramid, track.predict(model, now.time_s, now.attitude))
        if not model.hinges:
            return now.expected.pose
        start = with_angles_of(track.predict(model, now.time_s, now.attitude), now.expected.pose)
        return with_angles(model, now.pyramid, start)

    def _with_angles(self, measurement: Measurement) -> Measurement:
        """Those of the fit that was last accepted."""
        return with_reported_angles(self._model, measurement, self._angle_variances)

    def _review(self, track: Hypothesis, now: Moment, fit: EdgeFit, due: bool) -> None:
        """Hold a frame that has been answered to the standard of `_reverify`, if it is due or its probe finds cause."""
        if due or track.drift.suspects():
            passed = self._passes_unaided(track, now, fit) or self._passes(self._model, track, now, fit, WEAK_ODDS)
            track.drift.uneasy = track.drift.slipping = not passed

    def _passes_unaided(self, track: Hypothesis, now: Moment, fit: EdgeFit) -> bool:
        """As in a search, a frame that is settled without the model's network is spared it."""
        spared = self._model.network is not None and not (track.close or track.drift.slipping)
        return spared and self._passes(without_network(self._model), track, now, fit, SETTLED_ODDS)

    def _passes(self, judge: TargetModel, track: Hypothesis, now: Moment, fit: EdgeFit, least_odds: float) -> bool:
        """Whether `_reverify` would leave a lone track's steady fit valid, and where it is."""
        model, verifier = self._model, Verifier(judge, now.pyramid, Hints(fit.pose, sun_camera=now.hints.sun_camera))
        found = track.drift.near_fit(judge, track, verifier, fit, least_odds)
        # Where there is a network, no choice between two poses is made without it.
        if (edges := track.edges) is None or (judge is not model and len(found) > 1):
            return False
        close, chosen = track.close, refit(model, track, now, found, fit)
        track.edges, track.close = edges, close
        if chosen is None:
            return False
        candidate, best = chosen
        odds = candidate.fit_odds(judge.calibration, lead_of([0.0])) + constraint_odds(model, best)
        if expit(odds) < VALID_PROBABILITY or has_drifted(model, fit.pose, best.pose):
            return False
        if is_ruled_out(model, now, best.pose) or track.drift.follows_a_wing(model, now, edges, best.pose):
            return False
        self._probability = float(expit(odds))
        track.drift.note_verified(None if candidate.pose is fit.pose else fit.pose.inverse() @ candidate.pose)
        return True

    def _reverify(self, now: Moment, own: EdgeFit | None, steady: bool, joined: bool) -> Measurement:
        """Weigh all the evidence for each track, looking round for any that has drifted.

        `own` is the leader's fit from its prediction, if the edges constrain it. Being predicted earns a pose nothing.
        """
        model, leader = self._model, self.tracks[0]
        nearby: dict[Hypothesis, list[Candidate]] = {}
        found: dict[Hypothesis, Candidate] = {}
        for track in self.tracks:
            near = track.drift.locate(model, track, now, self._start(track, now), own if steady else None, joined)
            if near and not any(same_image(model, near[0].pose, other.pose) for other in found.values()):
                found[track], nearby[track] = near[0], near
        most = CONSTRAINT_ODDS if leader is self.vouched else 0.0
        if not found or max(each.fit_odds(model.calibration, 1.0) for each in found.values()) + most < 0:
            return Measurement(False, Reason.POOR_FIT if found else Reason.NO_TARGET)
        if len(found) == 1 and leader in found and self._since_symmetry_test >= _SYMMETRY_TEST_FRAMES:
            found |= self._symmetry_test(found[leader], now)
        tracks, ranks = self._weigh(found)

        leader, own = tracks[0], own if tracks[0] is leader else None
        chosen = refit(model, leader, now, nearby.get(leader, [found[leader]]), own)
        if chosen is None or leader.edges is None:
            return Measurement(False, Reason.POOR_FIT)
        candidate, fit = chosen
        if leader is self.vouched and is_ruled_out(model, now, fit.pose):
            return Measurement(False, Reason.POOR_FIT)
        odds = candidate.fit_odds(model.calibration, lead_of(ranks.tolist()))
        odds += constraint_odds(model, fit) if leader is self.vouched else 0.0
        alike, against = exact_symmetric_poses(model, candidate.pose), math.inf if leader is self.vouched else 0.0
        poses = [fit.pose, *(found[each].pose for each in tracks[1:]), *alike]
        posterior = Posterior.of(poses, [*ranks, *[ranks[0] - against] * len(alike)], odds, Stage.TRACK)
        if posterior.reason not in (Reason.NONE, Reason.AMBIGUOUS):
            return Measurement(False, Reason.POOR_FIT)
        if posterior.reason is Reason.NONE and leader.drift.follows_a_wing(model, now, leader.edges, fit.pose):
            return Measurement(False, Reason.POOR_FIT)
        if own and steady and has_drifted(model, own.pose, fit.pose):
            leader.correct_drift(model, fit.pose, now)
        for rival in tracks[1:]:
            rival.pose, rival.time_s, rival.reference_from_camera = found[rival].pose, now.time_s, now.attitude
        covariance = self._accept(leader, fit, now)
        self.tracks = [track for track, rank in zip(tracks, ranks, strict=True) if rank > ranks[0] - _BEATEN]
        self._probability = posterior.probability
        measurement = self._with_angles(posterior.measurement(model, fit.pose, covariance))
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
            if gain - handicap > -_WORTH_FOLLOWING:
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
        self._angle_variances = variances = angle_variances(self._model, fit, track.close)
        track.advance(self._model, fit.pose, covariance, now.time_s, now.attitude, True, variances)
        track.drift.note_support(fit)
        track.note_weakest(weakest_support(self._model, fit))
        if track.measured > _YOUNG_FRAMES and not track.close:
            # Fits that keep departing from a smooth motion are worse than their residuals say.
            return covariance * min(max(track.innovation / 2, 1.0), _MOST_WIDENING)
        return covariance
