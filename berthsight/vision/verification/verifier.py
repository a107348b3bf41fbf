"""Hypothesis verification: weighing the poses proposed for one frame against it, and against each other."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_expit

from berthsight.fitting.edges.fit import fit_edges, fit_pass
from berthsight.fitting.edges.refinement import draw_edges, is_close, magnified, overflows
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.hinges import HingedPose
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.vision.measurement import PRIOR_RAD, Hints, Stage
from berthsight.vision.network.crop import Aim
from berthsight.vision.network.looks import CHECK_TURNS, Looks
from berthsight.vision.search.cascade import Mapper, Rounds, around, better_nearby, search_rounds, sift, within_hints
from berthsight.vision.search.hypotheses import Hypotheses, Sight, coverage
from berthsight.vision.search.saliency import Saliency
from berthsight.vision.verification.angle_rivals import best_angles
from berthsight.vision.verification.angles import are_as_stored, with_angles
from berthsight.vision.verification.evidence import verify
from berthsight.vision.verification.pairwise import match_edges, pairwise_cues
from berthsight.vision.verification.posterior import Candidate, Posterior, lead_of, spread_of
from berthsight.vision.verification.subject import UNPROMPTED, VERIFIED_PX, is_judged_close
from berthsight.vision.verification.symmetry import (
    WRONG_SLACK,
    exact_symmetric_poses,
    near_symmetric_poses,
    nearest_equivalent,
    nearest_exact_symmetric,
    rolled_poses,
    same_image,
)

# Poses over twice as far from a prior as it may be start with these log-odds against them: enough to settle an exact
# symmetry, too little to outweigh an image that tells the two apart.
AGAINST_PRIOR = 7.0
# Log-odds gained by a fit that ends within a few degrees of the prior: the calibration allows for a search of the whole
# frame, which has far more chances of a false match.
_BORNE_OUT = 2.5
_SHARP = np.array([fit_pass(1, 5, 300, (2.5, 1.2), 4), fit_pass(1, 4, 600, (1.2, 0.6), 6, precise=True)])
_CLOSE_ROUGH = np.array([fit_pass(1, 6, 64, (3.0, 1.5), 3), fit_pass(1, 5, 96, (2.0, 1.0), 3)])
# Hypotheses that score below this share of the best are not verified.
_WORTH_SHARE = 0.6
# Poses within these log-odds of the leader are close rivals.
_CONTENDING = 6.0
# The most of them that the leader is compared with, pair by pair.
_MOST_PAIRS = 5
# The most rolls of a close leader that are verified.
_MOST_ROLLS = 4
_CLIMB_RAD = math.radians(22)
_TILTS_RAD = tuple(math.radians(degrees) for degrees in range(3, 22, 3))


class Verifier:
    """The candidates for one frame, as they are added."""

    def __init__(
        self, model: TargetModel, pyramid: Pyramid, hints: Hints, mapper: Mapper = map, turns: int = CHECK_TURNS
    ) -> None:
        self._model, self.pyramid, self._hints, self.mapper = model, pyramid, hints, mapper
        self.sight, self.looks = Sight(pyramid, hints.sun_camera), Looks(model, pyramid, mapper, turns)
        self.candidates: list[Candidate] = []
        self._hidden: list[Candidate] = []
        """They cannot be the answer, but can cast doubt on it."""
        self._rivalled: list[Pose] = []
        self._climbed: list[Pose] = []
        self._saliency: Saliency | None = None
        self._coverage: dict[Candidate, float] = {}
        self._sharp: list[Candidate] = []
        self._doubted: dict[Candidate, set[int]] = {}
        """For each candidate whose hinges have been turned, those that fit about as well at another angle."""
        self._pairwise_odds: dict[Candidate, float] = {}

    @property
    def saliency(self) -> Saliency:
        """Made for the first source that searches the whole frame. From then on, coverage counts in the ranking."""
        if self._saliency is None:
            self._saliency = Saliency(self.pyramid)
        return self._saliency

    def _coverage_of(self, candidate: Candidate) -> float:
        if self._saliency is not None and candidate not in self._coverage:
            self._coverage[candidate] = coverage(self._model, candidate.pose, self._saliency.landmarks)
        return self._coverage.get(candidate, 0.0)

    def verify(self, pose: Pose, stage: Stage, fitted_on: Array | None = None) -> Candidate | None:
        return verify(self._model, self.pyramid, pose, stage, self._hints.sun_camera, fitted_on, self.looks)

    def add(self, hypotheses: Hypotheses, stage: Stage, most: int) -> None:
        """Verify the best few of some finely fitted poses that have not been verified yet."""
        model = self._model
        fresh: list[Pose] = []
        hypotheses = hypotheses[within_hints(model, self.pyramid, hypotheses, self._hints, 1.05)]
        for pose, score in zip(hypotheses.poses(), hypotheses.scores, strict=True):
            if len(fresh) == most or score < _WORTH_SHARE * hypotheses.scores[0]:
                break
            if not any(same_image(model, pose, other, 0.2) for other in [*fresh, *(c.pose for c in self.candidates)]):
                fresh.append(pose)
        self.looks.cover(pose for pose in fresh if not is_judged_close(model, self.pyramid.camera, pose, stage))
        for candidate in filter(None, self.mapper(lambda pose: self.verify(pose, stage), fresh)):
            # A part of the target matches too many things to be believed without a prior.
            mostly_hidden = (
                candidate.close and stage in UNPROMPTED and overflows(model, self.pyramid.camera, candidate.pose)
            )
            (self._hidden if mostly_hidden else self.candidates).append(candidate)

    def search(self, most: int, rounds: Rounds) -> Iterator[None]:
        """Search the whole frame, pausing after each round."""
        for found in search_rounds(self._model, self.saliency, self._hints, rounds, self.mapper):
            self.add(found, Stage.EDGE_SEARCH, most)
            yield

    def add_around(self, pose: Pose, turn_rad: float, stage: Stage, most: int) -> None:
        """Search near a pose."""
        model = self._model
        if is_close(model, self.pyramid.camera, pose):
            self.add(self._sift_close(pose, turn_rad), stage, most)
        else:
            self.add(sift(model, self.sight, around(model, pose, turn_rad), self.mapper), stage, most)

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
            if self._model.network:
                self._add_tilts(leader)

    def _add_tilts(self, leader: Candidate) -> None:
        """A belief and a coarse fit are loose about the same axes, such as a round hull's, and can agree in error."""
        model, pose = self._model, leader.pose
        if edges := draw_edges(model, self.pyramid.camera, pose, VERIFIED_PX):
            covariance = fit_edges(edges.points, pose, self.pyramid.at(VERIFIED_PX / edges.size_px), _SHARP).covariance
            if np.isfinite(covariance).all():
                self.add(better_nearby(model, self.sight, pose, covariance, _TILTS_RAD), leader.stage, 2)

    def sharpen(self) -> None:
        """Fit the close rivals on freshly drawn edges. The stored views can leave a fit some degrees off."""
        leaders = self.distinct()[:3]
        fresh = [
            each
            for each in leaders
            if self._rank(each) > self._rank(leaders[0]) - _CONTENDING and each not in self._sharp
        ]
        for before, after in zip(fresh, self.mapper(self._sharpened, fresh), strict=True):
            self._sharp += [before, after]
            if self._rank(after) > self._rank(before) - 1:
                others = [each for each in self.candidates if not same_image(self._model, each.pose, before.pose)]
                self.candidates = [*others, after]

    def _sharpened(self, candidate: Candidate) -> Candidate:
        pose, points = candidate.pose, None
        for _ in range(3):
            edges = draw_edges(self._model, self.pyramid.camera, pose, VERIFIED_PX)
            if edges is None:
                break
            level = self.pyramid.at(magnified(self._model, VERIFIED_PX) / edges.size_px)
            pose, points = fit_edges(edges.points, pose, level, _SHARP).pose, edges.points
            if angle_between(pose.rotation, edges.pose.rotation) < math.radians(1.5):
                break
        return self.verify(pose, candidate.stage, points) or candidate

    def turn_hinges(self) -> None:
        """Give the close rivals their best angles."""
        leaders = self.distinct()[:3] if self._model.hinges else []
        least = self._rank(leaders[0]) - 2 * _CONTENDING if leaders else 0.0
        fresh = [each for each in leaders if each not in self._doubted and self._rank(each) > least]
        for before, (after, doubted) in zip(fresh, self.mapper(self._turned, fresh), strict=True):
            self._doubted[after] = doubted
            others = [each for each in self.candidates if not same_image(self._model, each.pose, before.pose, 0.2)]
            self.candidates = [*others, after]

    def leads_as_stored(self) -> bool:
        pose = max(self.candidates, key=self._rank).pose if self._model.hinges else None
        return not isinstance(pose, HingedPose) or are_as_stored(self._model, pose.angles_rad.tolist())

    def doubted_hinges(self) -> set[int]:
        """The leader's."""
        return self._doubted.get(self.distinct()[0], set())

    def _turned(self, candidate: Candidate) -> tuple[Candidate, set[int]]:
        return best_angles(self._model, self.pyramid, candidate, lambda pose: self.verify(pose, candidate.stage))

    def add_symmetric_rivals(self, most: int) -> None:
        """Try the leader's near symmetries, and those of any that takes the lead."""
        for _ in range(3):
            if not self.candidates:
                return
            leader = max(self.candidates, key=self._rank)
            if leader.close or any(same_image(self._model, leader.pose, pose) for pose in self._rivalled):
                return
            self._rivalled.append(leader.pose)
            rivals = near_symmetric_poses(self._model, leader.pose)
            self.add(sift(self._model, self.sight, rivals, self.mapper), leader.stage, most)

    def doubt_by_rolls(self) -> None:
        """A search's close leader has met no symmetric rival. The best fit among its rolls counts against it."""
        model, camera, leader = self._model, self.pyramid.camera, self.distinct()[0]
        if not (leader.close and leader.stage in UNPROMPTED):
            return
        coarse, fine = (self.pyramid.at(side_px / max(camera.width, camera.height)) for side_px in (80, 160))
        fits = []
        for pose in rolled_poses(model, leader.pose):
            if edges := draw_edges(model, camera, pose := with_angles(model, self.pyramid, pose), 160):
                for start in (pose, fit_edges(edges.points, pose, coarse, _CLOSE_ROUGH).pose):
                    fits.append(fit_edges(edges.points, start, fine, _CLOSE_ROUGH))
        fits = [fit for fit in fits if fit.summary.lines and not same_image(model, fit.pose, leader.pose, WRONG_SLACK)]
        fits.sort(key=lambda fit: fit.summary.support, reverse=True)
        if rolls := [each for fit in fits[:_MOST_ROLLS] if (each := self.verify(fit.pose, leader.stage))]:
            self._hidden.append(max(rolls, key=lambda each: each.fit_odds(model.calibration)))

    def disambiguate(self) -> None:
        """Compare the leader with each close rival where the two differ. It is the last step before the answer."""
        model, kept = self._model, self.distinct()
        rivals = [each for each in kept if self._rank(each) > self._rank(kept[0]) - _CONTENDING and not each.close]
        if len(rivals) < 2 or kept[0].close:
            return
        rivals = rivals[: _MOST_PAIRS + 1]
        first, *others = self.mapper(lambda each: match_edges(model, self.pyramid, each.pose), rivals)
        for rival, other in zip(rivals[1:], others, strict=True):
            if first and other:
                lead = self._merit(rivals[0]) - self._merit(rival)
                odds = model.calibration.pairwise_weights @ [lead, *pairwise_cues(model, self.pyramid, first, other)]
                self._pairwise_odds[rival] = lead - float(odds)

    def distinct(self) -> list[Candidate]:
        """The best candidate for each different answer, best first."""
        kept: list[Candidate] = []
        for candidate in sorted(self.candidates, key=self._rank, reverse=True):
            if not any(same_image(self._model, candidate.pose, other.pose) for other in kept):
                kept.append(candidate)
        return kept

    def sees_a_copy(self) -> bool:
        """Whether something that fits stands clear of the leader. No evidence can say which is the target."""
        model, (leader, *others) = self._model, self.distinct()
        if model.network is None or self._hints.prior is not None:
            return False
        aim = Aim.at(model, leader.pose)
        fitting = [Aim.at(model, each.pose) for each in others if each.fit_odds(model.calibration) > 0]
        return any(math.dist(aim.direction, each.direction) > aim.half_slope + each.half_slope for each in fitting)

    def fit_odds_alone(self) -> float:
        """The leader's log-odds of a fit, with no credit for beating the others."""
        return max(self.candidates, key=self._rank).fit_odds(self._model.calibration)

    def posterior(self) -> Posterior | None:
        kept, prior = self.distinct(), self._hints.prior
        if not kept:
            return None
        model = self._model
        # A pose too near the leader to make it wrong is doubt about where it is, not about whether it is right. Only
        # the weights of a model with a network are fitted to a posterior that says so.
        near = [each for each in kept[1:] if model.network and same_image(model, each.pose, kept[0].pose, WRONG_SLACK)]
        pooled, kept = [kept[0], *near], [each for each in kept if each not in near]
        spread = spread_of(model, [each.pose for each in pooled], list(map(self._rank, pooled))) if near else 0.0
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
        for hidden in self._hidden:
            here, there = (each.pose.apply(model.mesh.centre) for each in (hidden, kept[0]))
            if math.dist(here, there) < model.mesh.radius and not same_image(
                model, hidden.pose, kept[0].pose, WRONG_SLACK
            ):
                odds = min(odds, odds - hidden.fit_odds(calibration))
        return Posterior.of(poses, ranks, odds, kept[0].stage, spread)

    def _rank(self, candidate: Candidate) -> float:
        prior, merit = self._hints.prior, self._merit(candidate) + self._pairwise_odds.get(candidate, 0.0)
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
            # Ranks are fitted mostly to rivals in one place. Across a swept frame, a pose must also be a fit at all.
            fits = float(log_expit(candidate.fit_odds(calibration, 1.0))) if self._model.network else 0.0
            return rank + calibration.coverage_weight * self._coverage_of(candidate) + fits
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
        found = Hypotheses.of([with_angles(model, self.pyramid, pose)])
        for side_px, spread in ((80, 1.0), (160, 0.3)):
            level, fits = self.pyramid.at(side_px / max(camera.width, camera.height)), []
            for start in found.poses():
                edges = draw_edges(model, camera, start, 160)
                if edges is None:
                    continue
                pivot = start.apply(edges.points[:48, :3].mean(axis=0))
                for each in around(model, start, spread * turn_rad, pivot).poses()[:: 1 if spread == 1 else 6]:
                    fits.append(fit_edges(edges.points, each, level, _CLOSE_ROUGH))
            scores = np.array([fit.summary.support * fit.summary.lines**0.5 for fit in fits])
            found = replace(Hypotheses.of([fit.pose for fit in fits]), scores=scores)[scores > 0].best(model, 4, 0.05)
        return found
