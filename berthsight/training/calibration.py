"""Fitting the weights of the probability, and the covariances' factors, to trials on synthetic frames."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.special import expit, log_expit, logsumexp

from berthsight.models.confidence import CUES, Calibration
from berthsight.numerics.arrays import Array
from berthsight.training.trials import Trial
from berthsight.vision.verification.posterior import lead_of

# Where each weight starts and is drawn back to: for ranking, and for the fit. A cue that is evidence for a pose may
# never count against it; the rest, marked with a start of zero, say what kind of frame it is and may take either sign.
_START = {
    "outline_support": (8.0, 4.0),
    "inner_support": (8.0, 4.0),
    "seen_support": (8.0, 6.0),
    "coarse_support": (8.0, 4.0),
    "template_support": (4.0, 2.0),
    "discriminative_support": (5.0, 1.0),
    "shading": (4.0, 2.0),
    "facets": (3.0, 1.0),
    "detail": (8.0, 6.0),
    "edges_explained": (3.0, 2.0),
    "edges_contained_on_sky": (5.0, 3.0),
    "edges_contained_on_ground": (5.0, 3.0),
    "blob_contained_on_sky": (5.0, 3.0),
    "blob_contained_on_ground": (5.0, 3.0),
    "blob_filled": (1.0, 1.0),
    "lit_parts_present": (2.0, 1.0),
    "edge_length": (4.0, 4.0),
    "busy_background": (0.0, 0.0),
    "unseen": (0.0, 0.0),
}
_RANK_START = np.array([_START[name][0] for name in CUES])
_FIT_START = np.array([*(_START[name][1] for name in CUES), 3.0, -15.0])
# The same for a pairwise comparison, and how far its weights may move: there are few pairs to learn from.
_PAIR_START, _PAIR_FREEDOM = np.array([0.85, 2.5, 1.3, 1.0]), np.array([0.15, 1.0, 1.0, 0.5])
# How far the trials may move a weight, as the deviation of a normal prior.
_FREEDOM = 5.0
# Evidence keeps this share of its starting weight: a cue that a few hundred frames can do without may still matter.
_LEAST_SHARE = 0.35
# A wrong pose within these log-odds of the right one looks the same, and is no example of a poor fit.
LOOKS_THE_SAME = 4.0
# The right pose's rivals stand for searches that miss it. These are the shares of searches that are taken to end on an
# unrelated pose, and on one akin to the right one.
_STRANGER_WINS, AKIN_WINS = 0.25, 0.04
# Fewer fits than this do not measure a covariance's scale. It is then taken as some five times a usual one.
_FEWEST_FITS, _UNMEASURED_SCALE = 5, 30.0

_log = logging.getLogger(__name__)

UNCALIBRATED = Calibration(
    np.tile(_RANK_START, (2, 1)),
    np.tile(_FIT_START, (2, 1)),
    _PAIR_START,
    np.ones(2),
    np.zeros(2),
    np.array([0.03, 0.008, 0.008, 0.01]),
    0.5,
)


@dataclass(frozen=True, eq=False)
class Prior:
    """A normal prior on some weights, cut off below."""

    start: Array
    freedom: Array | float
    """Its deviation."""
    least: Array

    @staticmethod
    def about(start: Array, freedom: Array | float) -> "Prior":
        return Prior(start, freedom, np.where(start > 0, _LEAST_SHARE * start, -np.inf))

    def likeliest(self, cost: Callable[[Array], tuple[float, Array]]) -> Array:
        """The weights that minimise a negative log-likelihood, given with its gradient, under this prior."""

        def total(weights: Array) -> tuple[float, Array]:
            moved, (value, gradient) = (weights - self.start) / self.freedom, cost(weights)
            return value + float(moved @ moved) / 2, gradient + moved / self.freedom

        return minimize(total, self.start, jac=True, method="L-BFGS-B", bounds=Bounds(self.least, np.inf)).x


def calibrate(trials: list[Trial]) -> Calibration:
    """From trials run with UNCALIBRATED."""
    ranks, fits, scales, supports = [], [], [], []
    for close in (False, True):
        group = [trial for trial in trials if trial.close == close]
        ranks.append(fit_ranking(group, Prior.about(_RANK_START, _FREEDOM)))
        fits.append(_fit_acceptance(group, ranks[-1], Prior.about(_FIT_START, _FREEDOM)))
        nees = [trial.nees for trial in group if trial.nees is not None]
        scales.append(covariance_scale(nees, "a pose at close range" if close else "a pose of the whole target"))
        supports.append(np.quantile([trial.support for trial in group if trial.support is not None] or [0.0], 0.15))
    accepted = [trial.signature_right for trial in trials if trial.signature_right is not None]
    errors = [trial.signature_error for trial in trials if trial.signature_right and trial.signature_error is not None]
    deviations = np.sqrt(np.mean(np.square([UNCALIBRATED.signature_deviations, *errors]), axis=0))
    return Calibration(
        np.array(ranks),
        np.array(fits),
        fit_pairs(trials, ranks[0]),
        np.array(scales),
        np.maximum(supports, 0.0),
        deviations,
        (sum(accepted) + 1) / (len(accepted) + 2),
    )


def fit_ranking(trials: list[Trial], prior: Prior) -> Array:
    """A conditional logit: the weights under which each frame's right pose is likeliest among its rivals."""
    gaps = [np.array(trial.wrong) - trial.right for trial in trials if trial.right is not None and trial.wrong]

    def cost(weights: Array) -> tuple[float, Array]:
        total, slope = 0.0, np.zeros_like(weights)
        for gap in gaps:
            odds = gap @ weights
            log_sum = logsumexp(np.append(odds, 0.0))
            total, slope = total + log_sum, slope + np.exp(odds - log_sum) @ gap
        return total, slope

    return prior.likeliest(cost)


def _fit_acceptance(trials: list[Trial], rank_weights: Array, prior: Prior) -> Array:
    """A logistic regression of right poses against the wrong ones that would have won without them."""
    rows, counts = [np.zeros(len(_FIT_START))], [0.0]
    for trial in trials:
        order = sorted(range(len(trial.wrong)), key=lambda i: -trial.wrong[i] @ rank_weights)
        wrong, akin = [trial.wrong[i] for i in order], [trial.akin[i] for i in order]
        ranks = [float(each @ rank_weights) for each in wrong]
        right = -math.inf if trial.right is None else float(trial.right @ rank_weights)
        if trial.right is not None:
            rows.append(np.append(trial.right, (lead_of([right, *ranks]), 1)))
            counts.append(1.0)
        for kind in (False, True):
            unlike = [i for i, rank in enumerate(ranks) if abs(rank - right) > LOOKS_THE_SAME and akin[i] == kind]
            for i in unlike[:1]:
                rows.append(-np.append(wrong[i], (lead_of(ranks[i:]), 1)))
                counts.append(1.0 if trial.right is None else AKIN_WINS if kind else _STRANGER_WINS)
    return regress(np.array(rows), np.array(counts), prior)


def fit_pairs(trials: list[Trial], rank_weights: Array) -> Array:
    rows = [
        [(trial.right - trial.wrong[place]) @ rank_weights, *cues]
        for trial in trials
        for place, cues in trial.pairs.items()
    ]
    return regress(
        np.reshape(rows, (-1, len(_PAIR_START))), np.ones(len(rows)), Prior.about(_PAIR_START, _PAIR_FREEDOM)
    )


def regress(rows: Array, counts: Array, prior: Prior) -> Array:
    """Logistic regression: the weights that give each row, counted so often, the best log-odds."""

    def cost(weights: Array) -> tuple[float, Array]:
        odds = rows @ weights
        return -counts @ log_expit(odds), -(counts * expit(-odds)) @ rows

    return prior.likeliest(cost)


def covariance_scale(nees: list[float], of: str) -> float:
    """The mean, with the worst tenth capped so that one bad fit does not set it. `of` names it in a warning."""
    if len(nees) >= _FEWEST_FITS:
        return float(np.minimum(nees, np.quantile(nees, 0.9)).mean())
    scale = max([_UNMEASURED_SCALE, *nees])
    _log.warning(
        f"the covariance of {of} is not calibrated: it takes {_FEWEST_FITS} trials that find the pose, and {len(nees)} "
        f"did. Its scale is a cautious guess of {scale:.0f}; check the NEES with `berthsight evaluate`"
    )
    return scale
