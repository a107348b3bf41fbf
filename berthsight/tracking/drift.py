"""Noticing that a track has slid onto a wrong pose, and finding the right one nearby."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import is_within
from berthsight.models.confidence import Calibration
from berthsight.models.model import TargetModel
from berthsight.tracking.track import Moment, Track
from berthsight.vision.edges.fit import EdgeFit
from berthsight.vision.edges.refinement import DrawnEdges, weakest_support
from berthsight.vision.measurement import PRIOR_RAD, Hints, Stage
from berthsight.vision.pyramid import Pyramid
from berthsight.vision.search.cascade import better_nearby
from berthsight.vision.search.hypotheses import Hypotheses, Sight
from berthsight.vision.verification.bus_check import FIRM, bus_firmness, bus_prefers_another
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.symmetry import same_answer
from berthsight.vision.verification.verifier import Verifier

# No valid pose is further than this many frames from one that passed a full look at the evidence. A track with this
# innovation gets such looks sooner, and before the answer.
_REVERIFY_FRAMES = 12
_DEPARTING, _DEPARTING_FRAMES = 5.0, 4
# Edge support below the first share of the usual is suspect, and below the second, past what tilts can clear.
_SUPPORT_DIPPED, _SUPPORT_FADED = 0.8, 0.75
# Below this share of the last frame's, it has not faded with the light but broken off, and the fit is not used.
_SUPPORT_BROKEN = 0.75
# A right pose's weakest support is about half of its overall support. Under this share, however long it has been so,
# a whole target must stand up to wide tilts every so many frames.
_LOPSIDED, _LOPSIDED_FRAMES = 0.38, 3
# A fit that moves further than this from the prediction may have stopped short.
_JUMP_RAD = math.radians(2.5)
# If the log-odds of a fit fall by this much below their recent best, a better pose is looked for nearby. That best
# fades by the second figure at each re-verification, as the light changes.
_DOUBT, _FADE = 2.0, 0.6
# Log-odds past which a fit is as good as any, below which it is always in doubt, and which a new track is held to.
_SURE, WEAK_ODDS, _UNTRIED = 7.0, 1.5, 3.0
# Tilts tried as a routine, and when there is a doubt.
_NEAR_TILTS_RAD, _WIDE_TILTS_RAD = (0.07,), (0.07, 0.14, 0.22)
# They are tried as often as a track is re-verified, and sooner if the attitude has a deviation past this.
_LOOSE_RAD, _LOOSE_FRAMES = math.radians(0.4), 3
# Drift begins as a departure from smooth motion, so past this innovation they are tried on every frame.
_SHAKEN = 2.5
# The reach of a look round, as a share of a prior's: for a running track, and for one found in an older frame.
_REACH, _JOINED_REACH = 0.75, 1.5
# A bus is tried at other turns when its firmness falls to this share of the last. One that has passed is spared three
# of these steps at least, which come back one at each re-verification.
_FIRMNESS_KEPT, _FIRMNESS_STEP = 0.65, 0.015
# The share of what makes a different answer that counts as drift.
DRIFT_SHARE = 0.2


def has_drifted(model: TargetModel, held: Pose, better: Pose) -> bool:
    return not same_answer(model, held, better, DRIFT_SHARE)


def _probe(model: TargetModel, pyramid: Pyramid, fit: EdgeFit, tilts_rad: tuple[float, ...]) -> tuple[Pose, ...]:
    found = better_nearby(model, Sight(pyramid), fit.pose, fit.covariance, tilts_rad)
    return tuple(fit.pose.inverse() @ pose for pose in found.poses())


def _frames_between_probes(track: Track) -> int:
    if track.innovation > _SHAKEN:
        return 1
    loose = track.covariance is not None and sum(track.covariance.diagonal().tolist()[:3]) > _LOOSE_RAD**2
    return _LOOSE_FRAMES if loose else _REVERIFY_FRAMES


@dataclass(eq=False)
class DriftDetector:
    """What is known of one track's health.

    A frame that gives cause for doubt is re-verified before its answer. The routine look is a *review*, which comes
    after the answer, and can only pass the track or have the next frame re-verified.
    """

    usual_support: float = 0.0
    """What share of the edge points have lately found an edge."""
    last_support: float = 0.0
    fit_odds: dict[Calibration, float] = field(default_factory=dict)
    """The best that it has lately been given, with the network's cues and without."""
    since_verified: int = _REVERIFY_FRAMES
    since_probe: int = 0
    uneasy: bool = True
    """Whether the next frame is to be re-verified, and must stand up to wide tilts too."""
    slipping: bool = False
    """Whether the next look is to be all round, since a slow slip can outgrow the reach of any tilt."""
    suspects: Callable[[], tuple[Pose, ...]] = tuple
    """Gives the last probe's motions of the body frame that may fit better. They are seldom wanted before the probed
    frame's answer, so the probe is made only when this is first called."""
    nudge: Pose | None = None
    """A motion of the body frame, too small to be drift, that the last review preferred. The next fit tries it."""
    least_firmness: float = FIRM
    """Of the bus, below which it is tried at other turns."""

    def is_busy(self) -> bool:
        """Whether the next frame has more poses to fit than its own."""
        return bool(self.nudge or self.suspects())

    def is_steady(self, fit: EdgeFit, predicted: Pose) -> bool:
        unbroken = fit.determined and fit.summary.support > _SUPPORT_BROKEN * self.last_support
        return unbroken and is_within(fit.pose.rotation, predicted.rotation, _JUMP_RAD)

    def note_support(self, fit: EdgeFit) -> None:
        self.last_support = support = float(fit.summary.support)
        # Slow to fall, or it would follow a drifting fit down.
        gain = 1.0 if not self.usual_support else 0.3 if support > self.usual_support else 0.04
        self.usual_support += gain * (support - self.usual_support)

    def wants_reverification(self, model: TargetModel, track: Track, now: Moment, fit: EdgeFit, redrawn: bool) -> bool:
        """Make the quick checks of a steady fit, and say whether this frame needs the full one."""
        self.since_verified, self.since_probe = self.since_verified + 1, self.since_probe + 1
        if self.uneasy:
            return True
        faded = fit.summary.support < _SUPPORT_FADED * self.usual_support
        lopsided = weakest_support(model, fit) < _LOPSIDED * fit.summary.support
        if faded if track.close else lopsided and self.since_verified >= _LOPSIDED_FRAMES:
            self.uneasy = True
            return True
        dipped = fit.summary.support < _SUPPORT_DIPPED * self.usual_support
        if not track.close and (dipped or self.since_probe >= _frames_between_probes(track)):
            tilts = _WIDE_TILTS_RAD if dipped else _NEAR_TILTS_RAD
            self.since_probe, self.suspects = 0, cache(partial(_probe, model, now.pyramid, fit, tilts))
            if dipped and self.suspects():
                self.slipping = True
                return True
            if faded:
                self.slipping, self.since_verified = True, _REVERIFY_FRAMES
        busy = redrawn or self.since_probe == 0
        return track.innovation > _DEPARTING and self.since_verified >= _DEPARTING_FRAMES + busy

    def is_due(self, model: TargetModel, track: Track) -> bool:
        """Whether the frame just accepted is to be reviewed. It is a frame early, if no other work is then waiting."""
        if self.since_verified == _REVERIFY_FRAMES - 1:
            return not (self.since_probe == 0 or track.will_draw(model))
        return self.since_verified >= _REVERIFY_FRAMES

    def note_verified(self, nudge: Pose | None = None) -> None:
        self.uneasy = self.slipping = False
        self.since_verified, self.suspects, self.nudge = 0, tuple, nudge

    def follows_a_wing(self, model: TargetModel, now: Moment, edges: DrawnEdges, pose: Pose) -> bool:
        """`parts_disagree`, by the track's own standard: a weak bus that has passed may stay weak, and a firm one may
        not weaken."""
        firmness, least = bus_firmness(model, now.pyramid, edges, pose), self.least_firmness
        if firmness < least and bus_prefers_another(model, now.pyramid, edges, pose):
            self.least_firmness = max(least, FIRM)
            return True
        kept = _FIRMNESS_KEPT * firmness if firmness < math.inf else FIRM
        if firmness < least:
            self.least_firmness = min(kept, firmness - 3 * _FIRMNESS_STEP)
        else:
            self.least_firmness = max(kept, min(least + _FIRMNESS_STEP, FIRM))
        return False

    def locate(
        self, model: TargetModel, track: Track, now: Moment, start: Pose, steady_fit: EdgeFit | None, joined: bool
    ) -> list[Candidate]:
        """The poses near a track's predicted one, best first. It looks only as far as there is cause to."""
        verifier = Verifier(model, now.pyramid, Hints(start, sun_camera=now.hints.sun_camera))
        found = self.near_fit(model, track, verifier, steady_fit) if steady_fit else []
        self.note_verified()
        return found or self._look_all_round(model, verifier, start, _JOINED_REACH if joined else _REACH)

    def near_fit(
        self, model: TargetModel, track: Track, verifier: Verifier, fit: EdgeFit, least_odds: float = WEAK_ODDS
    ) -> list[Candidate]:
        """A steady fit and the poses near it, best first. None of them, if the fit is not to be gone on from."""
        if track.edges is None:
            return []
        verifier.add(Hypotheses.of([fit.pose @ motion for motion in self.suspects()]), Stage.TRACK, 2)
        # Most suspects, once fitted, are the track's own pose, and need no second verification.
        if all(has_drifted(model, fit.pose, each.pose) for each in verifier.candidates):
            held = verifier.verify(fit.pose, Stage.TRACK, track.edges.points)
            verifier.candidates += [held] if held else []
        if not (verifier.candidates and (odds := verifier.fit_odds_alone()) > least_odds):
            return []
        if self.slipping and not track.close:
            return self._look_all_round(model, verifier, fit.pose, _REACH)
        usual = self.fit_odds.get(model.calibration, _UNTRIED)
        if not self.uneasy and odds > min(usual, _SURE) - _DOUBT:
            self.fit_odds[model.calibration] = max(odds, usual - _FADE)
            return verifier.distinct()
        if track.close:
            return []
        verifier.add(better_nearby(model, verifier.sight, fit.pose, fit.covariance, _WIDE_TILTS_RAD), Stage.TRACK, 2)
        return [] if has_drifted(model, fit.pose, verifier.distinct()[0].pose) else self._start_afresh(model, verifier)

    def _look_all_round(self, model: TargetModel, verifier: Verifier, pose: Pose, reach: float) -> list[Candidate]:
        """Nothing less makes a lower support the usual one, or a slow slip would take the standard down with it."""
        verifier.add_around(pose, PRIOR_RAD * reach, Stage.TRACK, 3)
        self.usual_support = 0.0
        return self._start_afresh(model, verifier)

    def _start_afresh(self, model: TargetModel, verifier: Verifier) -> list[Candidate]:
        """Nothing nearby fits better, so later falls are measured from here. That says when to look, and no more."""
        found, self.since_probe = verifier.distinct(), 0
        if found:
            self.fit_odds[model.calibration] = found[0].fit_odds(model.calibration)
        return found
