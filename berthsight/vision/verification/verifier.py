"""Gathering the evidence for and against the poses proposed for one frame."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.geometry.sphere import nearest_node
from berthsight.models.confidence import CUES
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.edges import fit as edge_fit
from berthsight.vision.edges.fit import fit_edges, fit_pass
from berthsight.vision.edges.refinement import draw_edges, is_close, overflows
from berthsight.vision.measurement import PRIOR_RAD, Hints, Stage
from berthsight.vision.pyramid import Pyramid
from berthsight.vision.search.cascade import Mapper, Rounds, around, search_rounds, sift, within_hints
from berthsight.vision.search.hypotheses import ROUGH, Hypotheses, Sight, coverage
from berthsight.vision.search.saliency import Saliency
from berthsight.vision.verification.appearance import appearance_cues
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.posterior import Candidate, Posterior, lead_of
from berthsight.vision.verification.symmetry import (
    exact_symmetric_poses,
    near_symmetric_poses,
    nearest_equivalent,
    nearest_exact_symmetric,
    same_image,
)

# Poses over twice as far from a prior as it may be start with these log-odds against them: enough to settle an exact
# symmetry, too little to outweigh an image that tells the two apart.
AGAINST_PRIOR = 7.0
# Log-odds gained by a fit that ends within a few degrees of the prior: the calibration allows for a search of the whole
# frame, which has far more chances of a false match.
_BORNE_OUT = 2.5
# Edge support is measured with the target this many pixels long, and again at twice that.
_COARSE_PX = 110
_COARSE = np.array([fit_pass(1, 5, 128, (1.0, 0.8), 2)])
_FINE = np.array([fit_pass(1, 4, 160, (1.5, 1.0), 3), fit_pass(1, 5, 256, (1.0, 0.7), 4)])
_STILL = np.array([fit_pass(1, 6, 64, (1.3, 1.3), 0)])
_SHARP = np.array([fit_pass(1, 5, 300, (2.5, 1.2), 4), fit_pass(1, 4, 600, (1.2, 0.6), 6, precise=True)])
_CLOSE_ROUGH = np.array([fit_pass(1, 6, 64, (3.0, 1.5), 3), fit_pass(1, 5, 96, (2.0, 1.0), 3)])
# Hypotheses that score below this share of the best are not verified.
_WORTH_SHARE = 0.6
# Poses within these log-odds of the leader are contenders.
_CONTENDING = 6.0
# The most of them that the leader has a duel with.
_DUELS = 5
# The cues see only a pose's own surroundings. Covering all of the frame's landmarks is worth these log-odds more.
_COVERAGE_ODDS = 6.0
_UNAIDED = (Stage.SIGNATURE, Stage.EDGE_SEARCH)
_CLIMB_RAD = math.radians(22)


def verify(
    model: TargetModel, pyramid: Pyramid, pose: Pose, stage: Stage, sun: Array | None, fitted_on: Array | None = None
) -> Candidate | None:
    """Measure every cue for a nearly right pose. It is fitted first, unless it comes with the points of its fit."""
    camera = pyramid.camera
    close = is_close(model, camera, pose)
    node, distance = nearest_node(model.mesh, pose), math.hypot(*pose.apply(model.mesh.centre))
    size_px = 2 * camera.fx * model.views.radii_m[node] / max(distance, 1e-9 * model.mesh.radius)
    points = fitted_on
    if not close:
        points = model.views.edge_points[node]
    else:
        size_px = min(size_px, 0.6 * max(camera.width, camera.height))
        if points is None:
            edges = draw_edges(model, camera, pose, 2 * _COARSE_PX)
            if edges is None:
                return None
            points = edges.points
    fine, coarse = pyramid.at(2 * _COARSE_PX / size_px), pyramid.at(_COARSE_PX / size_px)
    fit = fit_edges(points, pose, fine.image, fine.lens, _FINE)
    if not (fit.summary[edge_fit.LINES] and np.isfinite(fit.pose.translation).all()):
        return None
    pose = fit.pose if fitted_on is None else pose
    appearance = appearance_cues(model, pyramid, pose, close, sun)
    if appearance is None:
        return None
    template_support = telltale_support = 0.0
    if not close:
        small = pyramid.at(2 * ROUGH.radius_px / size_px * model.views.radii_m[node] / model.views.core_radii_m[node])
        template_fit = fit_edges(model.views.coarse_points[node], fit.pose, small.image, small.lens, _COARSE)
        template_support = template_fit.summary[edge_fit.SUPPORT]
        telltales = fit_edges(points[model.telltales[node]], pose, fine.image, fine.lens, _STILL)
        telltale_support = telltales.summary[edge_fit.SEEN_SUPPORT]
    cues = appearance | {
        "outline_support": fit.summary[edge_fit.OUTLINE_SUPPORT],
        "inner_support": fit.summary[edge_fit.INNER_SUPPORT],
        "seen_support": fit.summary[edge_fit.SEEN_SUPPORT],
        "coarse_support": fit_edges(points, fit.pose, coarse.image, coarse.lens, _COARSE).summary[edge_fit.SUPPORT],
        "template_support": template_support,
        "telltale_support": telltale_support,
        "edge_length": min(math.log(size_px / _COARSE_PX), 0.0),
        "unseen": fit.summary[edge_fit.UNSEEN],
    }
    return Candidate(pose, np.array([cues[name] for name in CUES]), close, stage)


class Verifier:
    """The candidates for one frame, as they are added."""

    def __init__(self, model: TargetModel, pyramid: Pyramid, hints: Hints, mapper: Mapper = map) -> None:
        self._model, self.pyramid, self._hints, self._mapper = model, pyramid, hints, mapper
        self.sight = Sight(pyramid, hints.sun_camera)
        self.candidates: list[Candidate] = []
        self._twinned: list[Pose] = []
        self._climbed: list[Pose] = []
        self._landmarks: Array | None = None
        self._coverage: dict[Candidate, float] = {}
        self._sharp: list[Candidate] = []
        self._duel_odds: dict[Candidate, float] = {}

    def add(self, hypotheses: Hypotheses, stage: Stage, most: int) -> None:
        """Examine the best few of some finely fitted poses that have not been verified yet."""
        model = self._model
        fresh: list[Pose] = []
        hypotheses = hypotheses[within_hints(model, self.pyramid, hypotheses, self._hints, 1.05)]
        for pose, score in zip(hypotheses.poses(), hypotheses.scores, strict=True):
            if len(fresh) == most or score < _WORTH_SHARE * hypotheses.scores[0]:
                break
            if not any(same_image(model, pose, other, 0.2) for other in [*fresh, *(c.pose for c in self.candidates)]):
                fresh.append(pose)
        verified = self._mapper(lambda pose: verify(model, self.pyramid, pose, stage, self._hints.sun_camera), fresh)
        for candidate in filter(None, verified):
            # A part of the target matches too many things to be believed without a prior.
            if not (candidate.close and stage in _UNAIDED and overflows(model, self.pyramid.camera, candidate.pose)):
                self.candidates.append(candidate)

    def search(self, most: int, rounds: Rounds) -> Iterator[None]:
        """Search the whole frame, pausing after each round."""
        saliency = Saliency(self.pyramid)
        self._landmarks = saliency.landmarks
        for found in search_rounds(self._model, saliency, self._hints, rounds, self._mapper):
            self.add(found, Stage.EDGE_SEARCH, most)
            yield

    def add_around(self, pose: Pose, turn_rad: float, stage: Stage, most: int) -> None:
        """Search near a pose."""
        model = self._model
        if is_close(model, self.pyramid.camera, pose):
            self.add(self._sift_close(pose, turn_rad), stage, most)
        else:
            self.add(sift(model, self.sight, around(model, pose, turn_rad), self._mapper), stage, most)

    def climb(self) -> None:
        """Search round the leader, and round any better pose that turns up: a fit often stops some degrees short."""
        for _ in range(3):
            leader = max(self.candidates, key=self._rank, default=None)
            if (
                leader is None
                or leader.close
                or any(same_image(self._model, leader.pose, p, 0.5) for p in self._climbed)
            ):
                return
            self._climbed.append(leader.pose)
            self.add_around(leader.pose, _CLIMB_RAD, leader.stage, 2)

    def sharpen(self) -> None:
        """Fit the contenders on freshly drawn edges. The stored views can leave a fit some degrees off."""
        leaders = self.distinct()[:3]
        fresh = [
            each
            for each in leaders
            if self._rank(each) > self._rank(leaders[0]) - _CONTENDING and each not in self._sharp
        ]
        for before, after in zip(fresh, self._mapper(self._sharpened, fresh), strict=True):
            self._sharp += [before, after]
            if self._rank(after) > self._rank(before) - 1:
                others = [each for each in self.candidates if not same_image(self._model, each.pose, before.pose)]
                self.candidates = [*others, after]

    def _sharpened(self, candidate: Candidate) -> Candidate:
        pose, points = candidate.pose, None
        for _ in range(3):
            edges = draw_edges(self._model, self.pyramid.camera, pose, 2 * _COARSE_PX)
            if edges is None:
                break
            level = self.pyramid.at(2 * _COARSE_PX / edges.size_px)
            pose, points = fit_edges(edges.points, pose, level.image, level.lens, _SHARP).pose, edges.points
            if angle_between(pose.rotation, edges.pose.rotation) < math.radians(1.5):
                break
        return verify(self._model, self.pyramid, pose, candidate.stage, self._hints.sun_camera, points) or candidate

    def add_symmetric_rivals(self, most: int) -> None:
        """Try the leader's twins, and those of any twin that takes the lead."""
        for _ in range(3):
            if not self.candidates:
                return
            leader = max(self.candidates, key=self._rank)
            if leader.close or any(same_image(self._model, leader.pose, pose) for pose in self._twinned):
                return
            self._twinned.append(leader.pose)
            twins = near_symmetric_poses(self._model, leader.pose)
            self.add(sift(self._model, self.sight, twins, self._mapper), leader.stage, most)

    def duel(self) -> None:
        """Compare the leader with each close rival where the two differ. It is the last step before a verdict."""
        model, kept = self._model, self.distinct()
        contenders = [each for each in kept if self._rank(each) > self._rank(kept[0]) - _CONTENDING and not each.close]
        if len(contenders) < 2 or kept[0].close:
            return
        contenders = contenders[: _DUELS + 1]
        first, *others = self._mapper(lambda each: match_edges(model, self.pyramid, each.pose), contenders)
        for rival, other in zip(contenders[1:], others, strict=True):
            if first and other:
                lead = self._merit(contenders[0]) - self._merit(rival)
                odds = model.calibration.duel_weights @ [lead, *pairwise_cues(model, self.pyramid, first, other)]
                self._duel_odds[rival] = lead - float(odds)

    def distinct(self) -> list[Candidate]:
        """The best candidate for each different answer, best first."""
        kept: list[Candidate] = []
        for candidate in sorted(self.candidates, key=self._rank, reverse=True):
            if not any(same_image(self._model, candidate.pose, other.pose) for other in kept):
                kept.append(candidate)
        return kept

    def fit_odds_alone(self) -> float:
        """The leader's log-odds of a fit, with no credit for beating the others."""
        return max(self.candidates, key=self._rank).fit_odds(self._model.calibration)

    def verdict(self) -> Posterior | None:
        kept, prior = self.distinct(), self._hints.prior
        if not kept:
            return None
        model = self._model
        poses, ranks = [each.pose for each in kept], [self._rank(each) for each in kept]
        if prior is not None:
            poses[0] = nearest_equivalent(
                model.ignored_symmetries, nearest_exact_symmetric(model, poses[0], prior), prior
            )
        for other in exact_symmetric_poses(model, poses[0]):
            poses.append(other)
            ranks.append(ranks[0] + self._against(poses[0]) - self._against(other))
        calibration = self._model.calibration
        lead = lead_of([self._merit(each) for each in kept])
        odds = kept[0].fit_odds(calibration, lead)
        if prior is not None and not kept[0].close and same_image(self._model, kept[0].pose, prior):
            odds += _BORNE_OUT
        return Posterior.of(poses, ranks, odds, kept[0].stage)

    def _rank(self, candidate: Candidate) -> float:
        prior, merit = self._hints.prior, self._merit(candidate) + self._duel_odds.get(candidate, 0.0)
        return (
            merit
            if prior is None
            else merit - self._against(nearest_exact_symmetric(self._model, candidate.pose, prior))
        )

    def _merit(self, candidate: Candidate) -> float:
        """Log-odds from the frame alone."""
        calibration = self._model.calibration
        rank = candidate.rank(calibration)
        if not candidate.close:
            if self._landmarks is not None and candidate not in self._coverage:
                self._coverage[candidate] = coverage(self._model, candidate.pose, self._landmarks)
            return rank + _COVERAGE_ODDS * self._coverage.get(candidate, 0.0)
        whole = max((each for each in self.candidates if not each.close), key=self._merit, default=None)
        if whole is None:
            return rank
        # Ranks by different weights share no zero, but the odds of a fit do. They set the best of each kind apart.
        best = max(
            [candidate, *(each for each in self.candidates if each.close)], key=lambda each: each.rank(calibration)
        )
        apart = best.fit_odds(calibration) - whole.fit_odds(calibration)
        return self._merit(whole) + apart + rank - best.rank(calibration)

    def _against(self, pose: Pose) -> float:
        prior = self._hints.prior
        if prior is None:
            return 0.0
        pose = nearest_equivalent(self._model.ignored_symmetries, pose, prior)
        here, there = pose.apply(self._model.mesh.centre), prior.apply(self._model.mesh.centre)
        moved = math.dist(here, there) / max(math.hypot(*there), 1e-300)
        return AGAINST_PRIOR * (max(angle_between(pose.rotation, prior.rotation), 2 * moved) > 2 * PRIOR_RAD)

    def _sift_close(self, pose: Pose, turn_rad: float) -> Hypotheses:
        """`sift` for a target that overflows the frame, on edges drawn for it."""
        model, camera = self._model, self.pyramid.camera
        found = Hypotheses.of([pose])
        for side_px, spread in ((80, 1.0), (160, 0.3)):
            level, fits = self.pyramid.at(side_px / max(camera.width, camera.height)), []
            for start in found.poses():
                edges = draw_edges(model, camera, start, 160)
                if edges is None:
                    continue
                pivot = start.apply(edges.points[:48, :3].mean(axis=0))
                for each in around(model, start, spread * turn_rad, pivot).poses()[:: 1 if spread == 1 else 6]:
                    fits.append(fit_edges(edges.points, each, level.image, level.lens, _CLOSE_ROUGH))
            scores = np.array([fit.summary[edge_fit.SUPPORT] * fit.summary[edge_fit.LINES] ** 0.5 for fit in fits])
            found = replace(Hypotheses.of([fit.pose for fit in fits]), scores=scores)[scores > 0].best(model, 4, 0.05)
        return found
