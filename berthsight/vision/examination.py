"""Gathering the evidence for and against the poses proposed for one frame."""

import math
from dataclasses import replace

import numpy as np

from berthsight.geometry.arrays import Array
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import angle_between
from berthsight.models.calibration import CUES
from berthsight.models.model import TargetModel
from berthsight.vision import edge_fit
from berthsight.vision.appearance import APPEARANCE_CUES, appearance_cues
from berthsight.vision.edge_fit import fit_edges, fit_pass
from berthsight.vision.edge_search import Mapper, around, sift, within_hints
from berthsight.vision.hypotheses import ROUGH, Hypotheses, Sight
from berthsight.vision.measurement import Hints, Stage
from berthsight.vision.pyramid import Pyramid
from berthsight.vision.refinement import draw_edges, is_close
from berthsight.vision.twins import nearest_equivalent, same_answer, twins_of
from berthsight.vision.verdict import Candidate, Verdict, lead_of

# A prior is good to 20 degrees. Poses further from it than twice that start with these log-odds against them: enough
# to settle an exact symmetry, too little to outweigh an image that tells the two apart.
PRIOR_RAD, AGAINST_PRIOR = math.radians(20), 6.0
# Edge support is measured with the target this many pixels long, and again at twice that.
_COARSE_PX = 110
_COARSE = np.array([fit_pass(1, 5, 128, (1.0, 0.8), 2)])
_FINE = np.array([fit_pass(1, 4, 160, (1.5, 1.0), 3), fit_pass(1, 5, 256, (1.0, 0.7), 4)])
_STILL = np.array([fit_pass(1, 6, 64, (1.3, 1.3), 0)])
_SHARP = np.array([fit_pass(1, 5, 300, (2.5, 1.2), 4), fit_pass(1, 4, 600, (1.2, 0.6), 6, precise=True)])
_CLOSE_ROUGH = np.array([fit_pass(1, 6, 64, (3.0, 1.5), 3), fit_pass(1, 5, 96, (2.0, 1.0), 3)])
# Hypotheses that score below this share of the best are not examined.
_WORTH_SHARE = 0.6
# Poses within these log-odds of the leader are contenders.
_CONTENDING = 6.0
_CLIMB_RAD = math.radians(22)


def examine(
    model: TargetModel, pyramid: Pyramid, pose: Pose, stage: Stage, sun: Array | None, fitted_on: Array | None = None
) -> Candidate | None:
    """Measure every cue for a nearly right pose, which is fitted first unless it comes with the points it was fitted on."""
    camera = pyramid.camera
    close = is_close(model, camera, pose)
    eye = -(pose.translation @ pose.rotation) - model.mesh.centre
    node = (model.sphere.nodes @ eye).argmax()
    size_px = 2 * camera.fx * model.views.radii_m[node] / max(math.hypot(*eye), 1e-9 * model.mesh.radius)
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
        small = pyramid.at(2 * ROUGH.radius_px / size_px)
        template_fit = fit_edges(model.views.coarse_points[node], fit.pose, small.image, small.lens, _COARSE)
        template_support = template_fit.summary[edge_fit.SUPPORT]
        telltales = fit_edges(points[model.telltales[node]], pose, fine.image, fine.lens, _STILL)
        telltale_support = telltales.summary[edge_fit.SEEN_SUPPORT]
    cues = dict(zip(APPEARANCE_CUES, appearance, strict=True)) | {
        "outline_support": fit.summary[edge_fit.OUTLINE_SUPPORT],
        "inner_support": fit.summary[edge_fit.INNER_SUPPORT],
        "seen_support": fit.summary[edge_fit.SEEN_SUPPORT],
        "coarse_support": fit_edges(points, fit.pose, coarse.image, coarse.lens, _COARSE).summary[edge_fit.SUPPORT],
        "template_support": template_support,
        "telltale_support": telltale_support,
        "edge_length": min(math.log(size_px / _COARSE_PX), 0.0) / 2,
        "unseen": fit.summary[edge_fit.UNSEEN],
    }
    return Candidate(pose, np.array([cues[name] for name in CUES]), close, stage)


class Examination:
    """The candidates for one frame, as they are added."""

    def __init__(self, model: TargetModel, pyramid: Pyramid, hints: Hints, mapper: Mapper = map) -> None:
        self._model, self.pyramid, self._hints, self._mapper = model, pyramid, hints, mapper
        self.sight = Sight(pyramid, hints.sun_camera)
        self.candidates: list[Candidate] = []
        self._twinned: list[Pose] = []
        self._climbed: list[Pose] = []
        self._sharp: list[Candidate] = []

    def add(self, hypotheses: Hypotheses, stage: Stage, most: int) -> None:
        """Examine the best few of some finely fitted poses that have not been examined yet."""
        model, fresh = self._model, []
        hypotheses = hypotheses[within_hints(model, self.pyramid, hypotheses, self._hints, 1.05)]
        for pose, score in zip(hypotheses.poses(), hypotheses.scores, strict=True):
            if len(fresh) == most or score < _WORTH_SHARE * hypotheses.scores[0]:
                break
            if not any(same_answer(model, pose, other, 0.25) for other in [*fresh, *(c.pose for c in self.candidates)]):
                fresh.append(pose)
        examined = self._mapper(lambda pose: examine(model, self.pyramid, pose, stage, self._hints.sun_camera), fresh)
        self.candidates += filter(None, examined)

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
                or any(same_answer(self._model, leader.pose, p, 0.5) for p in self._climbed)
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
                others = [each for each in self.candidates if not same_answer(self._model, each.pose, before.pose)]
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
        return examine(self._model, self.pyramid, pose, candidate.stage, self._hints.sun_camera, points) or candidate

    def add_twins(self, most: int) -> None:
        """Try the leader's twins, and those of any twin that takes the lead."""
        for _ in range(3):
            if not self.candidates:
                return
            leader = max(self.candidates, key=self._rank)
            if leader.close or any(same_answer(self._model, leader.pose, pose) for pose in self._twinned):
                return
            self._twinned.append(leader.pose)
            self.add(sift(self._model, self.sight, twins_of(self._model, leader.pose)), leader.stage, most)

    def distinct(self) -> list[Candidate]:
        """The best candidate for each different answer, best first."""
        kept: list[Candidate] = []
        for candidate in sorted(self.candidates, key=self._rank, reverse=True):
            if not any(same_answer(self._model, candidate.pose, other.pose) for other in kept):
                kept.append(candidate)
        return kept

    def fit_odds_alone(self) -> float:
        """The leader's log-odds of a fit, with no credit for beating the others."""
        return max(self.candidates, key=self._rank).fit_odds(self._model.calibration)

    def verdict(self) -> Verdict | None:
        kept, prior = self.distinct(), self._hints.prior
        if not kept:
            return None
        if prior is not None:
            kept[0] = replace(kept[0], pose=nearest_equivalent(self._model.ignored_symmetries, kept[0].pose, prior))
        ranks = np.array([self._rank(candidate) for candidate in kept])
        calibration = self._model.calibration
        lead = lead_of([each.rank(calibration) for each in kept if each.close == kept[0].close])
        return Verdict([each.pose for each in kept], ranks, kept[0].fit_odds(calibration, lead), kept[0].stage)

    def _rank(self, candidate: Candidate) -> float:
        calibration, prior = self._model.calibration, self._hints.prior
        rank = candidate.rank(calibration)
        if self.candidates and candidate.close != self.candidates[0].close:
            # Ranks by different weights share no zero, but the odds of a fit do.
            first = self.candidates[0]
            rank = first.rank(calibration) + candidate.fit_odds(calibration) - first.fit_odds(calibration)
        if prior is not None:
            pose = nearest_equivalent(self._model.ignored_symmetries, candidate.pose, prior)
            rank -= AGAINST_PRIOR * (angle_between(pose.rotation, prior.rotation) > 2 * PRIOR_RAD)
        return rank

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
