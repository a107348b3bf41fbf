"""Calibrating the probability and the covariances, by running the estimator on synthetic frames of the target."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit, logsumexp

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation, turn_from_z
from berthsight.models.confidence import CUES, Calibration
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.training.trial_frames import TRIAL_CAMERA, Kind, TrialFrames
from berthsight.vision.edges.refinement import draw_edges, polish, true_covariance
from berthsight.vision.estimator import SOURCES
from berthsight.vision.measurement import Hints, Stage
from berthsight.vision.proposals import Search, propose
from berthsight.vision.pyramid import Pyramid, read_only
from berthsight.vision.search.cascade import FIRST_ROUNDS
from berthsight.vision.signature.method import measure_by_signature
from berthsight.vision.verification.evidence import verify
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.posterior import Candidate, lead_of
from berthsight.vision.verification.symmetry import (
    near_symmetric_poses,
    nearest_equivalent,
    nearest_exact_symmetric,
    same_answer,
    same_image,
)
from berthsight.vision.verification.verifier import Verifier

TRIALS = (
    *[Kind.WHOLE] * 220,
    *[Kind.CLOSE] * 50,
    *[Kind.CLEAN] * 24,
    *[Kind.IMPOSTOR] * 20,
    *[Kind.STRANGER] * 40,
    *[Kind.EMPTY] * 10,
)
# A short search is enough to turn up the right pose's rivals. With no target, the longer the search the better its best
# false match, so those frames go through all that a real one would, but for the least promising tiles.
_SHORT_SEARCH, _THOROUGH_SEARCH = ((8, 160),), FIRST_ROUNDS[:1]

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
# A wrong pose within these log-odds of the right one is compared with it as a pair.
_PAIR_WITHIN = 9.0
# How far the trials may move a weight, as the deviation of a normal prior.
_FREEDOM = 5.0
# Evidence keeps this share of its starting weight: a cue that a few hundred frames can do without may still matter.
_LEAST_SHARE = 0.35
# A wrong pose within these log-odds of the right one looks the same, and is no example of a poor fit.
_LOOKS_THE_SAME = 4.0
# The right pose's rivals stand for searches that miss it. These are the shares of searches that are taken to end on an
# unrelated pose, and on one akin to the right one.
_STRANGER_WINS, _AKIN_WINS = 0.25, 0.04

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
class Trial:
    """What the estimator made of one frame, beside the truth."""

    close: bool
    right: Array | None = None
    """The cues of the right pose."""
    wrong: list[Array] = field(default_factory=list)
    akin: list[bool] = field(default_factory=list)
    """For each wrong pose, whether looking round it or at its twins would have led to the right one."""
    pairs: dict[int, Array] = field(default_factory=dict)
    """The right pose's pairwise cues against some of the wrong ones, by their place in `wrong`."""
    nees: float | None = None
    support: float | None = None
    """Of the precise fit to a craft that is exactly its CAD."""
    signature_right: bool | None = None
    """None unless the signature method accepted a pose."""
    signature_error: Array | None = None


def run_trial(model: TargetModel, frames: TrialFrames, seed: int, index: int) -> Trial:
    kind, rng = TRIALS[index], np.random.default_rng((seed, index))
    frame = frames.frame(kind, rng)
    if kind is Kind.CLEAN:
        return _signature_trial(model, read_only(frame.image), frame.pose)
    pyramid, close = Pyramid(frame.image, TRIAL_CAMERA), kind is Kind.CLOSE
    verifier = Verifier(model, pyramid, Hints())
    present = kind in (Kind.WHOLE, Kind.CLOSE)
    if present and (truth := verify(model, pyramid, _turned(model, frame.pose, 0.01, rng), Stage.NONE, None)):
        verifier.candidates.append(truth)
    if close or (present and index % 3 == 0):
        # Where a tracker that has drifted would end up.
        verifier.add_around(_turned(model, frame.pose, rng.uniform(0.3, 0.7), rng), 0.1, Stage.NONE, 3)
    if close and index % 3 == 0:
        # A prior that is plain wrong.
        verifier.add_around(frames.close_pose(rng), 0.2, Stage.NONE, 2)
    if not present:
        propose(Search(model, verifier, Hints(), _THOROUGH_SEARCH), SOURCES)
    elif not close:
        next(verifier.search(3, _SHORT_SEARCH), None)
        verifier.add_symmetric_rivals(2)
    candidates = [each for each in verifier.distinct() if each.close == close]
    right = next((each for each in candidates if present and same_image(model, each.pose, frame.pose, 0.7)), None)
    wrong = [each for each in candidates if not (present and same_image(model, each.pose, frame.pose, 1.4))]
    kin = [frame.pose, *near_symmetric_poses(model, frame.pose).poses()] if present and not close else []
    akin = [any(same_image(model, each.pose, pose, 3.5) for pose in kin) for each in wrong]
    pairs = _pairs(model, pyramid, right, wrong) if right and not close else {}
    nees = support = None
    if right and frame.faithful and (close or index % 2) and (edges := draw_edges(model, TRIAL_CAMERA, right.pose)):
        fit = polish(model, pyramid, edges, right.pose)
        error = fit.pose.error_to(
            nearest_equivalent(model.ignored_symmetries, nearest_exact_symmetric(model, frame.pose, fit.pose), fit.pose)
        )
        if fit.summary.lines:
            nees = float(error @ np.linalg.solve(true_covariance(model, fit, close), error)) / 6
            support = float(fit.summary.seen_support)
    return Trial(close, right.cues if right else None, [each.cues for each in wrong], akin, pairs, nees, support)


def calibrate(trials: list[Trial]) -> Calibration:
    """From trials run with UNCALIBRATED."""
    ranks, fits, scales, supports = [], [], [], []
    for close in (False, True):
        group = [trial for trial in trials if trial.close == close]
        ranks.append(_fit_ranking(group))
        fits.append(_fit_acceptance(group, ranks[-1]))
        scales.append(_covariance_scale([trial.nees for trial in group if trial.nees is not None]))
        supports.append(np.quantile([trial.support for trial in group if trial.support is not None] or [0.0], 0.15))
    accepted = [trial.signature_right for trial in trials if trial.signature_right is not None]
    errors = [trial.signature_error for trial in trials if trial.signature_right and trial.signature_error is not None]
    deviations = np.sqrt(np.mean(np.square([UNCALIBRATED.signature_deviations, *errors]), axis=0))
    return Calibration(
        np.array(ranks),
        np.array(fits),
        _fit_pairs(trials, ranks[0]),
        np.array(scales),
        np.maximum(supports, 0.0),
        deviations,
        (sum(accepted) + 1) / (len(accepted) + 2),
    )


def _pairs(model: TargetModel, pyramid: Pyramid, right: Candidate, wrong: list[Candidate]) -> dict[int, Array]:
    least = right.rank(model.calibration) - _PAIR_WITHIN
    close = [place for place, each in enumerate(wrong[:2]) if each.rank(model.calibration) > least]
    first = match_edges(model, pyramid, right.pose) if close else None
    if first is None:
        return {}
    others = {place: match_edges(model, pyramid, wrong[place].pose) for place in close}
    return {place: pairwise_cues(model, pyramid, first, other) for place, other in others.items() if other}


def _turned(model: TargetModel, pose: Pose, angle: float, rng: np.random.Generator) -> Pose:
    """The pose turned about the target's centre, or about what the camera looks at if that is nearer."""
    pivot = pose.apply(model.mesh.centre)
    if math.hypot(*pivot) < 2 * model.mesh.radius:
        pivot = np.array([0, 0, model.distance_field.nearest(*pose.inverse().translation)[0]])
    axis = rng.normal(size=3)
    turn = exp_rotation(angle * axis / np.linalg.norm(axis))
    return Pose(turn, pivot - turn @ pivot) @ pose


def _signature_trial(model: TargetModel, image: Array, truth: Pose) -> Trial:
    measurement = measure_by_signature(model, image, TRIAL_CAMERA, None)
    if not measurement.valid or measurement.pose is None:
        return Trial(False)
    truth = nearest_equivalent(model.ignored_symmetries, truth, measurement.pose)
    centre = truth.apply(model.mesh.centre)
    facing = turn_from_z(centre)
    turn, shift = (
        measurement.pose.error_to(truth)[:3] @ facing,
        (centre - measurement.pose.apply(model.mesh.centre)) @ facing,
    )
    sideways = math.hypot(*shift[:2]) / model.mesh.radius
    error = np.array([math.hypot(*turn[:2]) / 2**0.5, turn[2], sideways / 2**0.5, shift[2] / math.hypot(*centre)])
    return Trial(False, signature_right=same_answer(model, measurement.pose, truth, 1.4), signature_error=error)


def _fit_ranking(trials: list[Trial]) -> Array:
    """A conditional logit: the weights under which each frame's right pose is likeliest among its rivals."""
    gaps = [np.array(trial.wrong) - trial.right for trial in trials if trial.right is not None and trial.wrong]

    def cost(weights: Array) -> tuple[float, Array]:
        total, slope = _prior(weights, _RANK_START, _FREEDOM)
        for gap in gaps:
            odds = gap @ weights
            log_sum = logsumexp(np.append(odds, 0.0))
            total, slope = total + log_sum, slope + np.exp(odds - log_sum) @ gap
        return total, slope

    bounds = _bounds(_RANK_START)
    return minimize(cost, _RANK_START, jac=True, method="L-BFGS-B", bounds=bounds).x


def _fit_acceptance(trials: list[Trial], rank_weights: Array) -> Array:
    """A logistic regression of right poses against the wrong ones that would have won without them."""
    rows, counts = [np.zeros(len(_FIT_START))], [0.0]
    for trial in trials:
        order = sorted(range(len(trial.wrong)), key=lambda i: -trial.wrong[i] @ rank_weights)
        wrong, akin = [trial.wrong[i] for i in order], [trial.akin[i] for i in order]
        ranks = [float(cues @ rank_weights) for cues in wrong]
        right = -math.inf if trial.right is None else float(trial.right @ rank_weights)
        if trial.right is not None:
            rows.append(np.append(trial.right, (lead_of([right, *ranks]), 1)))
            counts.append(1.0)
        for kind in (False, True):
            unlike = [i for i, rank in enumerate(ranks) if abs(rank - right) > _LOOKS_THE_SAME and akin[i] == kind]
            for i in unlike[:1]:
                rows.append(-np.append(wrong[i], (lead_of(ranks[i:]), 1)))
                counts.append(1.0 if trial.right is None else _AKIN_WINS if kind else _STRANGER_WINS)
    return _regress(np.array(rows), np.array(counts), _FIT_START, _FREEDOM)


def _fit_pairs(trials: list[Trial], rank_weights: Array) -> Array:
    rows = [
        [(trial.right - trial.wrong[place]) @ rank_weights, *cues]
        for trial in trials
        for place, cues in trial.pairs.items()
    ]
    return _regress(np.reshape(rows, (-1, len(_PAIR_START))), np.ones(len(rows)), _PAIR_START, _PAIR_FREEDOM)


def _regress(rows: Array, counts: Array, start: Array, freedom: Array | float) -> Array:
    """Logistic regression: the weights that give each row, counted so often, the best log-odds."""

    def cost(weights: Array) -> tuple[float, Array]:
        total, slope = _prior(weights, start, freedom)
        odds = rows @ weights
        return total - counts @ log_expit(odds), slope - (counts * expit(-odds)) @ rows

    return minimize(cost, start, jac=True, method="L-BFGS-B", bounds=_bounds(start)).x


def _bounds(start: Array) -> list[tuple[float | None, None]]:
    return [(_LEAST_SHARE * weight if weight > 0 else None, None) for weight in start]


def _prior(weights: Array, start: Array, freedom: Array | float) -> tuple[float, Array]:
    moved = (weights - start) / freedom
    return float(moved @ moved) / 2, moved / freedom


def _covariance_scale(nees: list[float]) -> float:
    """The mean, with the worst tenth capped so that one bad fit does not set it."""
    return float(np.minimum(nees, np.quantile(nees, 0.9)).mean()) if len(nees) >= 5 else 30.0
