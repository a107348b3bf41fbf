"""One reading of points in, one pose out, with no image and no prior."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from berthsight.fitting.edges.tolerance import usual_tolerance_m
from berthsight.fitting.surface.fit import FEWEST_POINTS, Points, SurfaceFit, fit_points, seeming_tolerance_m
from berthsight.fitting.surface.view import SurfaceView, draw_view, still_serves
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import SensorKind
from berthsight.vision.estimator import Pause
from berthsight.vision.joint_fit import LOOSEST, looseness
from berthsight.vision.measurement import PRIOR_RAD, FailedTest, Hints, Measurement, Reason, Stage, refusal
from berthsight.vision.points.cloud import MOST_FITTED, MOST_IN_DOUBT, Cloud
from berthsight.vision.points.clusters import clusters_of
from berthsight.vision.points.evidence import evidence_in_outline, evidence_of_whole, lead_over, scores_of
from berthsight.vision.points.proposals import drawn_on, rough_poses
from berthsight.vision.verification.posterior import VALID_PROBABILITY, Posterior
from berthsight.vision.verification.symmetry import (
    SAME_RAD,
    exact_symmetric_poses,
    near_symmetric_poses,
    same_answer,
    same_image,
)
from berthsight.vision.verification.verifier import AGAINST_PRIOR

# The share of a sensor's noise that neighbouring points have in common, as they do the mesh's error. A depth camera
# matches patches or blends returns, so all of its noise may be of that kind.
_LASTING_NOISE = {SensorKind.LIDAR: 0.25, SensorKind.DEPTH: 1.0}
# A mesh that states no tolerance may seem to err by up to this many radii, or by twice that noise.
_MOST_SEEMING_RADII = 0.012
# How far off a rough pose may be, in radii, and how many are fitted for a cluster and then for the best one's twins.
_ROUGH_RADII, _ROUGH_POSES, _TWINS = 0.025, 8, 6
# So many of the best are fitted again, and weighed against each other.
_FINALISTS = 5
# Along a motion that the points do not hold, a pose's deviation is given as this many radians, or radii.
_UNHELD = 10.0
LOOSEST_POINTS = 0.7 * LOOSEST
"""A pose that rests on a few rims is more often three deviations out than a camera's, so it must be firmer."""
MOST_VIEWS = 4
"""A fit that has not settled is made again from where it ended, up to so many times in all."""


class Found(NamedTuple):
    measurement: Measurement
    """Its pose is `sensor_from_body`."""
    fit: SurfaceFit | None = None
    seeming_m: float = 0.0
    view: SurfaceView | None = None


def has_settled(view: SurfaceView, fit: SurfaceFit, start: Pose) -> bool:
    """A fit that has moved further than its rims could see may have been stopped short by that."""
    return fit.apart_m(start, fit.pose) < view.maps.band_px * view.pixel_m / 2


@cache
def unheld_information(radius_m: float) -> Array:
    return np.diag([_UNHELD**-2] * 3 + [(_UNHELD * radius_m) ** -2] * 3)


@dataclass(frozen=True, eq=False)
class PointEstimator:
    """Holds no state, so threads may share it."""

    model: TargetModel
    noise_m: float
    kind: SensorKind = SensorKind.LIDAR

    @property
    def most_seeming_m(self) -> float:
        return max(
            _MOST_SEEMING_RADII * self.model.mesh.radius,
            2 * self.least_tolerance_m(0.0),
            usual_tolerance_m(self.model, 0.0),
        )

    def least_tolerance_m(self, seeming_m: float) -> float:
        return max(seeming_m, _LASTING_NOISE[self.kind] * self.noise_m, 3e-4 * self.model.mesh.radius)

    def view(self, pose: Pose, points: Array, seeming_m: float) -> SurfaceView | None:
        tolerance_m = max(self.least_tolerance_m(seeming_m), usual_tolerance_m(self.model, 0.0))
        return draw_view(self.model, pose, points, self.noise_m, tolerance_m) if len(points) >= FEWEST_POINTS else None

    def fitted(
        self, view: SurfaceView | None, points: Array, start: Pose, seeming_m: float, slack_m: float
    ) -> SurfaceFit | None:
        """From a start that may be `slack_m` off. That is halved at each step, until it is lost in the noise."""
        if view is None:
            return None
        tolerance_m = self.least_tolerance_m(seeming_m)
        halvings = min(max(math.ceil(math.log2(slack_m / math.hypot(self.noise_m, tolerance_m) + 1e-9)) + 1, 1), 6)
        slacks_m = (*(slack_m / 2**step for step in range(halvings)), 0.0, 0.0)
        return fit_points(Points(points, view, self.noise_m, tolerance_m, slacks_m), start)

    def covariance(self, fit: SurfaceFit) -> Array:
        return np.linalg.inv(fit.information + unheld_information(self.model.mesh.radius))

    def followed(
        self,
        cloud: Cloud,
        start: Pose,
        slack_m: float,
        seeming_m: float,
        view: SurfaceView | None = None,
        most: int = MOST_FITTED,
    ) -> Found:
        """From a start that is trusted to within `slack_m`. `view` is an earlier one, which is kept if it serves."""
        for _ in range(MOST_VIEWS):
            near, points = cloud.near(self.model, start, slack_m, most)
            if not (view and still_serves(view, start, near)):
                view = self.view(start, near, seeming_m)
            if view is None or (fit := self.fitted(view, points, start, seeming_m, slack_m)) is None:
                return Found(refusal(Reason.NO_TARGET, "points", None, FEWEST_POINTS), seeming_m=seeming_m)
            if has_settled(view, fit, start):
                break
            start = fit.pose
        assert fit is not None
        odds, weakest = evidence_in_outline(fit)
        covariance = self.covariance(fit)
        found = Measurement(True, Reason.NONE, float(expit(odds)), fit.pose, covariance, Stage.POINTS)
        if found.probability < VALID_PROBABILITY:
            found = replace(found, valid=False, reason=Reason.POOR_FIT, failed_test=weakest)
        elif not looseness(self.model, fit.pose, covariance) < LOOSEST_POINTS:
            failed = FailedTest("freedoms", min(fit.freedoms, 5), 6)
            found = replace(found, valid=False, reason=Reason.UNDERDETERMINED, failed_test=failed)
        return Found(found, fit, seeming_tolerance_m(fit, self.noise_m, self.most_seeming_m), view)

    def estimate(self, cloud: Cloud, hints: Hints, pause: Pause | None = None) -> Found:
        """`hints` are in the sensor's frame. Only their prior and their range are used."""
        best = Found(refusal(Reason.NO_TARGET, "points", len(cloud.points), FEWEST_POINTS))
        for cluster, starts in self._proposals(cloud, hints):
            found = self._concluded(cloud, cluster, starts, hints.prior, pause or (lambda: None))
            if found.measurement.valid or found.measurement.reason is Reason.AMBIGUOUS:
                return found
            best = max(found, best, key=lambda each: each.measurement.probability)
        return best

    def estimate_near(self, cloud: Cloud, start: Pose, prior: Pose | None) -> Found:
        """From one start, which earns no trust: the pose must pass all that a search's does."""
        if proposal := self._proposal_at(cloud, start):
            return self._concluded(cloud, *proposal, prior, lambda: None)
        return Found(refusal(Reason.NO_TARGET, "points", None, FEWEST_POINTS))

    def _proposal_at(self, cloud: Cloud, pose: Pose) -> tuple[Array, list[Pose]] | None:
        if len(near := cloud.near(self.model, pose, 0.3 * self.model.mesh.radius)[0]) < FEWEST_POINTS:
            return None
        return near, [pose, *drawn_on(self.model, near, pose.rotation[None], pose.translation[None], 1, True)]

    def _proposals(self, cloud: Cloud, hints: Hints) -> Iterator[tuple[Array, list[Pose]]]:
        model, prior = self.model, hints.prior
        if prior and (proposal := self._proposal_at(cloud, prior)):
            yield proposal
        clusters = clusters_of(cloud.points, model.linkage.swept_radius, self.noise_m)
        nearest, furthest = (0.0, math.inf) if hints.range_m is None else hints.range_m
        reach_m = model.linkage.swept_radius + math.hypot(*model.mesh.centre)
        clusters = [
            each for each in clusters if nearest - reach_m < math.hypot(*each.mean(axis=0)) < furthest + reach_m
        ]
        for cluster in clusters:
            yield cluster, rough_poses(model, cluster, _ROUGH_POSES)
        for cluster in clusters[:2]:
            yield cluster, rough_poses(model, cluster, _ROUGH_POSES, partial=True)

    def _concluded(self, cloud: Cloud, cluster: Array, starts: list[Pose], prior: Pose | None, pause: Pause) -> Found:
        """Every pose is judged on the same points, with the tolerance that the best of them shows."""
        model, rough_m = self.model, _ROUGH_RADII * self.model.mesh.radius
        points = cluster[np.random.default_rng(0).permutation(len(cluster))[:MOST_FITTED]]

        def ranked(poses: list[Pose], seeming_m: float, slack_m: float) -> list[SurfaceFit]:
            fits = []
            for pose in poses:
                pause()
                fits.append(self.fitted(self.view(pose, points, seeming_m), points, pose, seeming_m, slack_m))
            kept: list[SurfaceFit] = []
            for fit in sorted(filter(None, fits), key=lambda each: -scores_of(each).sum()):
                kept += [fit] * (not any(same_image(model, fit.pose, other.pose) for other in kept))
            return kept

        seeming_m = self.most_seeming_m / 2
        if fits := ranked(starts, seeming_m, rough_m):
            twins = near_symmetric_poses(model, fits[0].pose)
            turned = drawn_on(model, points, twins.rotations, twins.translations, _TWINS) if len(twins) else []
            fits = ranked([fit.pose for fit in fits[:_FINALISTS]] + turned, seeming_m, rough_m)
        if fits:
            seeming_m = seeming_tolerance_m(fits[0], self.noise_m, self.most_seeming_m)
            fits = ranked([fit.pose for fit in fits[:_FINALISTS]], seeming_m, rough_m / 2)
        if not fits:
            return Found(refusal(Reason.NO_TARGET, "points", 0, FEWEST_POINTS))
        poses, ranks = [fit.pose for fit in fits], [-lead_over(model, fits[0], fit, points) for fit in fits]
        poses += (alike := exact_symmetric_poses(model, poses[0]))
        ranks += [0.0] * len(alike)
        if prior:
            far = [not same_answer(model, pose, prior, 2 * PRIOR_RAD / SAME_RAD) for pose in poses]
            ranks = [rank - AGAINST_PRIOR * is_far for rank, is_far in zip(ranks, far, strict=True)]
        first = ranks.index(max(ranks))
        found = self.followed(cloud, poses[first], 0.0, seeming_m, None, MOST_IN_DOUBT)
        if found.fit is None:
            return found
        whole = evidence_of_whole(model, fits[first if first < len(fits) else 0], points)
        odds, weakest = min(whole, evidence_in_outline(found.fit), key=lambda each: each.odds)
        posterior = Posterior.of(poses, ranks, odds, Stage.POINTS)
        if posterior.reason is Reason.NO_TARGET:
            return Found(Measurement(False, Reason.NO_TARGET, posterior.probability, failed_test=weakest))
        if posterior.reason is Reason.NONE and not found.measurement.valid:
            return found
        measurement = posterior.measurement(model, found.fit.pose, self.covariance(found.fit))
        measurement = replace(measurement, failed_test=weakest) if posterior.reason is Reason.POOR_FIT else measurement
        return found._replace(measurement=measurement)
