"""One of the poses in the running, and the precise fits that may become its next."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.tracking.drift import DRIFT_SHARE, DriftDetector
from berthsight.tracking.hinge_track import due_for_a_sweep
from berthsight.tracking.track import Moment, Track
from berthsight.vision.edges.fit import EdgeFit
from berthsight.vision.edges.refinement import is_constrained, merit, weakest_support
from berthsight.vision.verification.posterior import Candidate
from berthsight.vision.verification.symmetry import same_answer

# Verification is calibrated for a search of the whole frame, and underrates a craft that is not painted as its CAD. A
# running track has had far fewer chances of a false match. So it earns up to these log-odds, as the support of its
# least supported motion in this frame rises from what chance gives to what only a right pose has.
CONSTRAINT_ODDS, _CHANCE_SUPPORT, _FIRM_SUPPORT = 3.5, 0.05, 0.15
# The most poses near a track that are fitted precisely, in search of one that the edges constrain.
_MOST_REFITS = 3


@dataclass(eq=False)
class Hypothesis(Track):
    drift: DriftDetector = field(default_factory=DriftDetector)
    evidence: float = 0.0
    """Weighted mean, over the frames so far, of its log-odds against the leader."""
    handicap: float = 0.0
    """Log-odds against it from a prior."""


def _constrained(model: TargetModel, track: Track, now: Moment, fit: EdgeFit | None) -> bool:
    return bool(fit and track.edges and is_constrained(model, now.pyramid, track.edges, fit, track.close))


def constraint_odds(model: TargetModel, fit: EdgeFit) -> float:
    return float(np.interp(weakest_support(model, fit), (_CHANCE_SUPPORT, _FIRM_SUPPORT), (0.0, CONSTRAINT_ODDS)))


def is_ruled_out(model: TargetModel, now: Moment, pose: Pose) -> bool:
    return bool(now.expected and now.expected.binding and now.expected.rules_out(model, pose))


def own_fit(model: TargetModel, track: Hypothesis, now: Moment, start: Pose) -> EdgeFit | None:
    """The fit from a track's prediction, if the edges constrain it."""
    drawn, fit = track.edges, track.follow(model, now, start, track.drift.is_busy())
    nudge, track.drift.nudge = track.drift.nudge, None
    if fit and nudge and (other := track.follow(model, now, fit.pose @ nudge, busy=True)):
        fit = max(fit, other, key=partial(merit, model))
    if fit and track.hinges:
        for index in due_for_a_sweep(track.hinges, track.edges is not drawn):
            fit = track.sweep_hinge(model, now, fit, index)
    return fit if _constrained(model, track, now, fit) else None


def refit(
    model: TargetModel, track: Track, now: Moment, candidates: list[Candidate], own: EdgeFit | None
) -> tuple[Candidate, EdgeFit] | None:
    """The best candidate whose precise fit the edges constrain. `own` is such a fit from the prediction."""
    drawn = track.edges, track.close
    for candidate in candidates[:_MOST_REFITS]:
        if own and candidate.pose is own.pose:
            return candidate, own
        # Verification's own fits are too coarse to choose between poses this close.
        near = own and same_answer(model, own.pose, candidate.pose, 1.0 if drawn[1] else DRIFT_SHARE)
        fit = track.follow(model, now, track.unflipped(candidate.pose), busy=bool(near))
        beaten = fit and own and near and merit(model, fit) <= merit(model, own)
        if fit and not beaten and _constrained(model, track, now, fit):
            return candidate, fit
        track.edges, track.close = drawn
        if own and near:
            return candidate, own
    return None
