"""The integrity monitor: the odds that a track has slipped, and the cheapest check that brings them within budget.

Risk accrues with the time passed and the angle turned, and each frame multiplies it by a likelihood ratio, as in
Shiryaev's change detector. Frames of one view err alike, so a frame counts in full for itself, but is carried forward
only by the share of a new view that it brings. A slipped fit can look well for as long as it likes, so only a check
takes risk away.
"""

import math
from enum import IntEnum
from operator import mul
from typing import NamedTuple

from berthsight.models.confidence import VERIFIED_LIMIT
from berthsight.models.model import TargetModel
from berthsight.vision.joint_fit import LOOSEST
from berthsight.vision.verification.posterior import VALID_PROBABILITY

# A view is new after this many seconds, or this much turning. A change of range counts as that share of a radian.
_VIEW_S, _VIEW_RAD = 4.0, math.radians(15)
# The odds of a slip in each new view, before any frame is looked at.
_SLIPS_A_VIEW = 0.2
# The odds that each view adds while landmarks alone hold the pose.
_STEADIED_ODDS = 1e-4
# A fit that ends this far from where it started may have stopped short, which is as risky as a new view.
_JUMP_RAD = math.radians(1.5)
# The shares of slips by the cheapest check that finds them.
_FOUND_BY = (0.8, 0.17, 0.025, 0.005)
# Odds that could be checked away are reviewed after the answer from the first figure, and before it from the second.
_REVIEW_BUDGET, _ANSWER_BUDGET = 0.004, 0.015
# The prior odds that a verified track has slipped all the same: at least the first, and the second's share of its risk.
_NEVER_FOUND, _MISSED_SHARE = 0.01, 0.1
# One frame's log-likelihood ratio is kept within these, so that the finest track is still checked now and then. A frame
# that shows only a share of the target can reach only that share of the first. Support that has fallen
# below the third figure's share of the usual counts as not shown.
_LEAST_LOG_RATIO, _MOST_LOG_RATIO, _WAVERS = -5.5, 12.0, 0.9
# The share of the way that the usual support moves towards a frame's in one view. The overall support is slow to fall,
# or a slip would become its own standard.
_USUAL_GAIN, _SLOW_GAIN = 2.0, 0.3
# A target seems covered from when its support falls to the first share of its best in so many views, and not for want
# of a sharp, lit picture, until it is back to the second.
_COVERED_SHARE, _UNCOVERED_SHARE, _BEST_VIEWS, _LITTLE_MISSING = 0.72, 0.85, 30.0, 0.15


class Check(IntEnum):
    """The ladder. Each rung does all that those below it do."""

    TILTS = 0
    VERIFY = 1
    ALL_ROUND = 2
    SYMMETRY = 3


class Evidence(NamedTuple):
    """What one precise fit shows of its own health."""

    support: float
    weakest: float
    looseness: float
    missing: float
    """The share of the target's edges that are masked, out of the frame, in darkness or blurred away."""
    close: bool
    hidden: float = 0.0
    """`missing`, less what is out of the frame only because the target is close."""


class Integrity(NamedTuple):
    usual_support: float
    usual_weakest: float
    ratio: float = 1.0
    """The last frame's likelihood of a slip, over that of none."""
    unchecked: tuple[float, ...] = (0.0,) * len(Check)
    """Prior odds of a slip, by the cheapest check that would find it."""
    residual: float = 0.0
    """Prior odds that the last verification left."""
    verified_odds: float = 0.0
    """What those came to in that frame."""
    owed: Check | None = None
    """Due however well the next frame looks."""
    best_support: float = 0.0
    """Of late."""
    covered: bool = False
    """Whether something seems to have come in front of the target."""

    @property
    def odds(self) -> float:
        return (self.residual + sum(self.unchecked)) * self.ratio


def views_in(span_s: float, turned_rad: float) -> float:
    return span_s / _VIEW_S + turned_rad / _VIEW_RAD


def signs_of(evidence: Evidence, usual: Integrity) -> tuple[float, ...]:
    """In the order of `models.confidence.SIGNS`, and then a constant."""
    support, weakest = max(evidence.support, 0.02), max(evidence.weakest, 0.02)
    return (
        math.log(support),
        math.log(weakest),
        min(math.log(support / max(usual.usual_support, 0.02)), 0.0),
        min(math.log(weakest / max(usual.usual_weakest, 0.02)), 0.0),
        -math.log(min(max(evidence.looseness / LOOSEST, 0.02), 1.0)),
        1 - evidence.missing,
        1.0,
    )


def log_ratio_of(model: TargetModel, evidence: Evidence, usual: Integrity) -> float:
    weights = model.monitor.frame_weights[int(evidence.close)].tolist()
    kept = min(evidence.support / (_WAVERS * max(usual.usual_support, 0.02)), 1.0)
    return limited_log_ratio(
        sum(map(mul, weights, signs_of(evidence, usual))), (1 - evidence.hidden) * max(kept, 0.0) ** 3
    )


def limited_log_ratio(health: float, shown: float = 1.0) -> float:
    return min(max(-health, _LEAST_LOG_RATIO * shown), _MOST_LOG_RATIO)


def begun(model: TargetModel, evidence: Evidence, probability: float) -> Integrity:
    """Of a track that a search has just found. Its doubt stands until the whole ladder has been climbed."""
    usual = Integrity(evidence.support, evidence.weakest)
    ratio = math.exp(log_ratio_of(model, evidence, usual))
    return usual._replace(ratio=ratio, unchecked=(0.0, 0.0, 0.0, (1 / probability - 1) / ratio))


def resumed(new: Integrity | None, old: Integrity | None) -> Integrity | None:
    """Of a track that takes another's place. What covered the old one may be what the new one is on."""
    return new._replace(best_support=old.best_support, covered=old.covered) if new and old else new


def advanced(model: TargetModel, before: Integrity, evidence: Evidence, views: float, jump_rad: float) -> Integrity:
    """After a frame that brought so many new views, and whose fit ended so far from its start."""
    risk, carried = _SLIPS_A_VIEW * (views + (jump_rad / _JUMP_RAD) ** 4), max(before.ratio, 1.0) ** min(views, 1.0)
    support, weakest = before.usual_support, before.usual_weakest
    support += min(views * (_USUAL_GAIN if evidence.support > support else _SLOW_GAIN), 1.0) * (
        evidence.support - support
    )
    weakest += min(views * (_USUAL_GAIN if evidence.weakest > weakest else 2 * _SLOW_GAIN), 0.5) * (
        evidence.weakest - weakest
    )
    unchecked = tuple([odds * carried + risk * share for odds, share in zip(before.unchecked, _FOUND_BY, strict=True)])
    ratio = math.exp(log_ratio_of(model, evidence, before))
    return Integrity(support, weakest, ratio, unchecked, *before[4:7], *_cover(before, evidence, views))


def _cover(before: Integrity, evidence: Evidence | None, views: float) -> tuple[float, bool]:
    """`best_support` and `covered`."""
    if evidence is None:
        return before.best_support, before.covered
    best = max(evidence.support, before.best_support * math.exp(-views / _BEST_VIEWS))
    share = _UNCOVERED_SHARE if before.covered else _COVERED_SHARE
    return best, evidence.support < share * best and evidence.missing < _LITTLE_MISSING and not evidence.close


def steadied(before: Integrity, evidence: Evidence | None, views: float) -> Integrity:
    """After a frame in which landmarks show that nothing has slipped. They say nothing of the doubt that there was."""
    risk = 0.0 if evidence else views * _STEADIED_ODDS / before.ratio
    unchecked = tuple([odds + risk * share for odds, share in zip(before.unchecked, _FOUND_BY, strict=True)])
    support, weakest = (evidence.support, evidence.weakest) if evidence else before[:2]
    return Integrity(support, weakest, before.ratio, unchecked, *before[4:7], *_cover(before, evidence, views))


def check_due(integrity: Integrity, before_the_answer: bool) -> Check | None:
    """The cheapest that leaves half of the budget. There is no use in a budget below what a verification leaves."""
    budget = max(_ANSWER_BUDGET if before_the_answer else _REVIEW_BUDGET, integrity.verified_odds)
    if integrity.odds - integrity.verified_odds <= budget:
        return integrity.owed
    odds = [each * integrity.ratio for each in integrity.unchecked]
    # A verification is worth less once the frames look worse than the one that passed it.
    odds[Check.VERIFY] += max(integrity.residual * integrity.ratio - integrity.verified_odds, 0.0)
    return next(check for check in Check if check >= (integrity.owed or 0) and sum(odds[check + 1 :]) <= budget / 2)


def doubted(integrity: Integrity, check: Check) -> Integrity:
    """After a failed check, so that the next frame is not answered before it has passed that one."""
    unchecked = tuple(odds + (rung == check) for rung, odds in enumerate(integrity.unchecked))
    return integrity._replace(unchecked=unchecked, owed=check)


def passed(integrity: Integrity, check: Check) -> Integrity:
    return integrity._replace(unchecked=(0.0,) * (check + 1) + integrity.unchecked[check + 1 :], owed=None)


def verified(model: TargetModel, integrity: Integrity, evidence: Evidence, check: Check, fit_odds: float) -> Integrity:
    """After a check that ended on the fit of this evidence, to which verification gave these log-odds."""
    log_ratio, limited = log_ratio_of(model, evidence, integrity), min(max(fit_odds, -VERIFIED_LIMIT), VERIFIED_LIMIT)
    health = model.monitor.verified_weights[int(evidence.close)] @ (-log_ratio, limited, 1.0)
    odds = (_NEVER_FOUND + min(_MISSED_SHARE * sum(integrity.unchecked), 1.0)) * math.exp(-health)
    if check >= Check.ALL_ROUND:
        # A search would do no more, so the pose is no less sure than a search's. Later falls are measured from it.
        odds = min(odds, math.exp(-limited) + _NEVER_FOUND)
        integrity = integrity._replace(usual_support=evidence.support, usual_weakest=evidence.weakest)
    ratio = math.exp(log_ratio_of(model, evidence, integrity))
    return passed(integrity, check)._replace(ratio=ratio, residual=odds / ratio, verified_odds=odds)


def right_odds(integrity: Integrity, looseness: float) -> float:
    """The log-odds that a tracked pose is right. One that has not slipped may still be too loose, with a long tail."""
    return -math.log(integrity.odds + (1 / VALID_PROBABILITY - 1) * min(looseness / LOOSEST, 1e3) ** 4 + 1e-12)
