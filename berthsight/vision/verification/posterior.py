"""Weighing candidate poses: the chance that the best one is right, and why not when it is low."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, softmax

from berthsight.geometry.pose import Pose
from berthsight.models.confidence import Calibration
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import FailedTest, Measurement, Reason, Rival, Stage
from berthsight.vision.verification.symmetry import agreement_of, nearest_equivalent, nearest_exact_symmetric

# A pose is valid from this probability up.
VALID_PROBABILITY = 0.9
# Below this chance of explaining the frame, the best pose is not worth reporting.
_NOTHING_THERE = 0.02
# Rivals with less than this share of the best one's odds are not listed.
_LISTED_SHARE = 0.02
# Log-odds over the next pose past which a lead says no more.
_FULL_LEAD = 10.0
# The cues are shares of what is seen, so they cannot tell that little is. A pose loses these log-odds, times the share
# of it that is missing. It is about what a right pose has over its best symmetric rival.
_ALL_MISSING = 6.0


@dataclass(frozen=True, eq=False)
class Candidate:
    """A fitted pose and the evidence for it."""

    pose: Pose
    cues: Array
    """In the order of the model's `cue_names`."""
    close: bool
    """Whether the target overflows the frame."""
    stage: Stage
    missing: float = 0.0
    """The share of its edges that the frame cannot show."""

    def rank(self, calibration: Calibration) -> float:
        return float(calibration.rank_weights[int(self.close)] @ self.cues)

    def fit_odds(self, calibration: Calibration, lead: float = 0.0) -> float:
        """The log-odds that this pose, or a twin that looks the same, explains the frame. See `lead_of`."""
        weights = calibration.fit_weights[int(self.close)]
        return float(weights[:-2] @ self.cues + weights[-2] * lead + weights[-1]) - _ALL_MISSING * self.missing


def lead_of(ranks: list[float]) -> float:
    """0 to 1: how far the first of some different poses stands above the rest. Wrong poses come in crowds."""
    return min(max(ranks[0] - max(ranks[1:]), 0.0) / _FULL_LEAD, 1.0) if len(ranks) > 1 else 0.5


def spread_of(model: TargetModel, poses: list[Pose], ranks: list[float]) -> Array:
    """(6, 6) the second moment of some near poses about the first, each counted by its share of their odds."""
    nearest = (nearest_exact_symmetric(model, pose, poses[0]) for pose in poses)
    gaps = np.array([poses[0].error_to(nearest_equivalent(model.ignored_symmetries, p, poses[0])) for p in nearest])
    return gaps.T * softmax(ranks) @ gaps


@dataclass(frozen=True, eq=False)
class Posterior:
    """Different poses, best first."""

    poses: list[Pose]
    ranks: Array
    """Log-odds between them."""
    fit_odds: float
    stage: Stage
    spread: Array | float = 0.0
    """(6, 6) what poses too near the best to be its rivals add to its covariance."""

    @staticmethod
    def of(
        poses: list[Pose], ranks: list[float], fit_odds: float, stage: Stage, spread: Array | float = 0.0
    ) -> "Posterior":
        order = np.argsort(-np.array(ranks), kind="stable")
        return Posterior([poses[i] for i in order], np.array(ranks)[order], fit_odds, stage, spread)

    @property
    def shares(self) -> Array:
        odds = np.exp(self.ranks - self.ranks[0])
        return odds / odds.sum()

    @property
    def fit(self) -> float:
        return float(expit(self.fit_odds))

    @property
    def probability(self) -> float:
        return self.fit * float(self.shares[0])

    @property
    def reason(self) -> Reason:
        if self.probability >= VALID_PROBABILITY:
            return Reason.NONE
        if self.fit < _NOTHING_THERE:
            return Reason.NO_TARGET
        return Reason.AMBIGUOUS if self.fit > max(0.5, self.shares[0]) else Reason.POOR_FIT

    @property
    def failed_test(self) -> FailedTest | None:
        """Named for what holds the probability down more: the fit to the frame, or the other poses that fit."""
        if (reason := self.reason) is Reason.NONE:
            return None
        return FailedTest("rivals" if reason is Reason.AMBIGUOUS else "fit", self.probability, VALID_PROBABILITY)

    def measurement(
        self, model: TargetModel, pose: Pose, covariance: Array, nodes: tuple[int, ...] = ()
    ) -> Measurement:
        """The answer, given the best pose at its most precise."""
        reason, agreement = self.reason, None
        rivals: tuple[Rival, ...] = ()
        if reason is Reason.AMBIGUOUS:
            listed = max(2, int((self.shares >= _LISTED_SHARE * self.shares[0]).sum()))
            poses = [pose, *self.poses[1:listed]]
            rivals = tuple(map(Rival, poses, (self.fit * self.shares).tolist()))
            agreement = agreement_of(model, poses)
        valid, covariance = reason is Reason.NONE, covariance + self.spread
        found = pose, covariance, self.stage, nodes, rivals, agreement
        return Measurement(valid, reason, self.probability, *found, failed_test=None if valid else self.failed_test)
