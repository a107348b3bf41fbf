"""One probability from the network's cues and the others, fitted on frames unlike those that it learnt from."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, softmax

from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.pose import Pose
from berthsight.models.confidence import CUES, NETWORK_CUES, Calibration
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.training.calibration import AKIN_WINS, LOOKS_THE_SAME, Prior, covariance_scale, fit_pairs, fit_ranking
from berthsight.training.network.harsh_frames import HarshFrames
from berthsight.training.steps import Steps
from berthsight.training.trial_frames import TRIAL_CAMERA, Kind, TrialFrames
from berthsight.training.trials import SHORT_SEARCH, Trial, compare_pairs, thorough_search, turned
from berthsight.vision.measurement import Hints
from berthsight.vision.network.looks import Looks
from berthsight.vision.network.source import from_looks
from berthsight.vision.proposals import Search, propose
from berthsight.vision.search.hypotheses import coverage
from berthsight.vision.search.sources import from_edges
from berthsight.vision.verification.posterior import lead_of
from berthsight.vision.verification.symmetry import WRONG_SLACK, nearest_equivalent, nearest_exact_symmetric, same_image

# One frame for so many crops that the network learnt from, within these limits.
_CROPS_A_FRAME, _FRAMES = 120, (20, 2000)
_KINDS = (*[Kind.WHOLE] * 14, Kind.IMPOSTOR, *[Kind.STRANGER] * 3, *[Kind.EMPTY] * 2)
# One frame with the target in so many gets the whole search. The rest get a short one, which is told where to look.
_UNAIDED_EVERY = 3
# What each of the network's cues counts for in the ranking, while the trials gather their candidates.
_PROVISIONAL_RANK = 6.0
# The deviations of the weights' priors: about their values without the network, and about nothing for its own.
_FREEDOM, _NETWORK_FREEDOM = 4.0, 12.0


def calibrated(model: TargetModel, crops: int, seed: int, steps: Steps) -> TargetModel:
    """`model` has its network, and still the calibration that it had without."""
    provisional = replace(model, calibration=_widened(model.calibration, _PROVISIONAL_RANK))
    frames, count = HarshFrames(model, np.random.default_rng(seed)), np.clip(crops // _CROPS_A_FRAME, *_FRAMES)
    trials = steps.run("Calibration with the network", partial(run_trial, provisional, frames, seed), range(count))
    return replace(model, calibration=calibrate(trials, model.calibration))


def run_trial(model: TargetModel, frames: TrialFrames, seed: int, index: int) -> Trial:
    """The truth says at most where to look. A right pose must be one that the network or the edges found."""
    kind, rng = _KINDS[index % len(_KINDS)], np.random.default_rng((seed, index, 1))
    frame = frames.frame(kind, rng)
    pyramid = Pyramid(frame.image, TRIAL_CAMERA)
    if kind is Kind.WHOLE and index % _UNAIDED_EVERY:
        search = Search.of(model, pyramid, Hints(), rounds=SHORT_SEARCH)
        verifier = search.verifier
        verifier.looks.cover([turned(model, frame.pose, 0.2, rng)])
        propose(search, (from_looks, from_edges) if index % 2 else (from_looks,))
        verifier.climb()
        verifier.sharpen()
    else:
        verifier = thorough_search(model, pyramid)
    wrong = candidates = verifier.distinct()
    right = next((each for each in candidates if kind is Kind.WHOLE and same_image(model, each.pose, frame.pose)), None)
    if kind in (Kind.WHOLE, Kind.IMPOSTOR):
        wrong = [each for each in candidates if not same_image(model, each.pose, frame.pose, WRONG_SLACK)]
        if right is None and len(wrong) < len(candidates):
            # A pose that is nearly right, or that is the badly bent target's own, is neither right nor wrong.
            return Trial(False)
    landmarks = verifier.saliency.landmarks
    cues = {each: np.append(each.cues, coverage(model, each.pose, landmarks)) for each in candidates}
    pairs = compare_pairs(model, pyramid, right, wrong) if right else {}
    nees = _belief_nees(model, verifier.looks, right.pose, frame.pose) if right else None
    return Trial(False, cues[right] if right else None, [cues[each] for each in wrong], pairs=pairs, nees=nees)


def _belief_nees(model: TargetModel, looks: Looks, found: Pose, truth: Pose) -> float:
    fit = looks.about(found).belief.modality(model).fit(found)
    truth = nearest_equivalent(model.ignored_symmetries, nearest_exact_symmetric(model, truth, found), found)
    error = fit.pose.error_to(truth)
    return float(error @ np.linalg.solve(fit.covariance, error)) / 6


def calibrate(trials: list[Trial], unaided: Calibration) -> Calibration:
    """A trial's cues end with its coverage. The network's weights are drawn towards nothing, which it must beat."""
    start = _widened(unaided, 0.0)
    ranks = fit_ranking(trials, _prior(np.append(start.rank_weights[0], unaided.coverage_weight)))
    fits = _fit_acceptance(trials, ranks, _prior(start.fit_weights[0]))
    nees = [trial.nees for trial in trials if trial.nees is not None]
    return replace(
        start,
        rank_weights=np.array([ranks[:-1], start.rank_weights[1]]),
        fit_weights=np.array([fits, start.fit_weights[1]]),
        pairwise_weights=fit_pairs(trials, ranks),
        coverage_weight=float(ranks[-1]),
        belief_scale=covariance_scale(nees, "the network's own pose"),
    )


def _fit_acceptance(trials: list[Trial], rank_weights: Array, prior: Prior) -> Array:
    """The weights under which the chance of a fit, times the leader's share, best says whether the leader is right.

    Where it is, the best wrong pose counts a little too. It stands for a track that has drifted, which meets no rival.
    """
    leaders = []
    for trial in trials:
        ranked = [(float(cues @ rank_weights), False, cues) for cues in trial.wrong]
        ranked += [] if trial.right is None else [(float(trial.right @ rank_weights), True, trial.right)]
        ranked.sort(key=lambda each: -each[0])
        if ranked:
            leaders.append(_Leader.of(ranked, 1.0))
        if len(ranked) > 1 and ranked[0][1] and ranked[0][0] - ranked[1][0] > LOOKS_THE_SAME:
            leaders.append(_Leader.of(ranked[1:], AKIN_WINS))
    if not leaders:
        return prior.start
    rows, shares, right, counts = map(np.array, zip(*leaders, strict=True))

    def cost(weights: Array) -> tuple[float, Array]:
        fits = expit(np.clip(rows @ weights, -30, 30))
        chances = np.where(right, fits * shares, 1 - fits * shares)
        slopes = np.where(right, 1, -fits * shares / chances) * (1 - fits)
        return -counts @ np.log(chances), -(counts * slopes) @ rows

    return prior.likeliest(cost)


class _Leader(NamedTuple):
    row: Array
    """What `Calibration.fit_weights` multiply."""
    share: float
    right: bool
    weight: float

    @staticmethod
    def of(ranked: list[tuple[float, bool, Array]], weight: float) -> "_Leader":
        """From each pose's rank, rightness and cues, best first."""
        ranks, (_, right, cues) = [each[0] for each in ranked], ranked[0]
        return _Leader(np.append(cues[:-1], (lead_of(ranks), 1)), softmax(ranks)[0], right, weight)


def _prior(start: Array) -> Prior:
    freedom, least = np.full(len(start), _FREEDOM), np.where(start > 0, 0, -np.inf)
    network = slice(len(CUES), len(CUES) + len(NETWORK_CUES))
    freedom[network], least[network] = _NETWORK_FREEDOM, 0
    return Prior(start, freedom, least)


def _widened(unaided: Calibration, rank_weight: float) -> Calibration:
    places = [len(CUES)] * len(NETWORK_CUES)
    ranks, fits = (
        np.insert(unaided.rank_weights, places, rank_weight, axis=1),
        np.insert(unaided.fit_weights, places, 0, axis=1),
    )
    ranks[1, len(CUES) :] = 0
    return replace(unaided, rank_weights=ranks, fit_weights=fits)
