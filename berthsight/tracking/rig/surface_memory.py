"""A ranging sensor's earlier readings, kept on the target, and the pose that they and the mesh give together."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from berthsight.fitting.surface.fit import FEWEST_POINTS, SurfaceFit, scatter_m
from berthsight.fitting.surface.memory import remembered_view
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.sensors.sensor import SensorKind
from berthsight.tracking.anchoring import GATE, gain_towards
from berthsight.tracking.monitor import views_in
from berthsight.tracking.rig.testimony import Briefing, turned
from berthsight.tracking.track import turning_rad_s
from berthsight.vision.joint_fit import LOOSEST, looseness
from berthsight.vision.measurement import Measurement, Reason
from berthsight.vision.points.cloud import MOST_IN_DOUBT, Cloud
from berthsight.vision.points.estimator import LOOSEST_POINTS, MOST_VIEWS, Found, PointEstimator, has_settled
from berthsight.vision.points.evidence import evidence_in_outline
from berthsight.vision.verification.posterior import VALID_PROBABILITY

# A reading is kept if it has enough points on the target, and then so many of them at the most.
_FEWEST_POINTS, _MOST_POINTS = 400, 4000
# So many readings are kept, and the nearest few are used. A new one is kept only while fewer than the last number were
# taken within this share of the distance from the same place, since each adds to the drift.
_KEPT, _USED, _ENOUGH, _SAME_PLACE = 60, 10, 6, 0.15
# While the mesh leaves no doubt, none is kept from further than this many radii off the hull.
_NEEDED_RADII = 0.7
# They are all dropped after so many seconds with no valid pose.
_STALE_S = 10.0
# The mesh leaves no doubt if it holds the attitude to this many radians, with this probability.
_FIRM_RAD, _SURE = math.radians(0.5), 0.995
# Each reading that is kept adds this share of its fit's covariance to the drift.
_DRIFT = 0.3
# Readings are taken to repeat no better than this share of the stated noise.
_LEAST_NOISE = 0.2
# From one reading to the next that grows by this factor at the most, so that a poor fit cannot excuse itself.
_NOISE_GROWTH = 1.1
# The points of a true repeat lie on the kept surface with a mean weight of over 0.8.
_REPEATED = 0.68


class _Kept(NamedTuple):
    """All in the memory's own frame, which is the body's but for the corrections that the mesh has made since."""

    points: Array
    eye: Array
    """(3,) where the sensor was."""
    covariance: Array
    """(6, 6) of the pose that it was anchored by."""


class SurfaceMemory:
    def __init__(self, estimator: PointEstimator) -> None:
        self._estimator, self._model, self._seen_s = estimator, estimator.model, -math.inf
        self._repeating = replace(estimator, kind=SensorKind.LIDAR)
        """With the noise by which one reading differs from the next, which may be far less than their error."""
        self._kept: deque[_Kept] = deque(maxlen=_KEPT)
        self._body_from_memory = Pose.identity()
        self._own: Array | None = None
        """The covariance of their own fit to the last reading."""

    def forget(self) -> None:
        self._kept.clear()

    def keeper(self, cloud: Cloud, anchor: Measurement, firm: bool, told: Briefing) -> Callable[[], None] | None:
        """The work of keeping a reading, which can wait until the answer has gone. `firm` is said of the mesh's fit."""
        pose, covariance, own, self._own, self._seen_s = anchor.pose, anchor.covariance, self._own, None, told.time_s
        assert pose is not None and covariance is not None
        hull_m = self._model.distance_field.nearest(*pose.inverse().translation)[0]
        if hull_m > _NEEDED_RADII * self._model.mesh.radius and firm:
            return None
        memory, reach_m = (pose @ self._body_from_memory).inverse(), _SAME_PLACE * hull_m
        here = sum(math.dist(each.eye, memory.translation) < reach_m for each in self._kept)
        if here >= (_USED if own is None else _ENOUGH):
            return None
        if own is not None and np.linalg.eigvalsh(covariance - own)[0] > 0:
            covariance = covariance - (1 - _DRIFT) * own
        # The caller may write its next reading into the same array.
        cloud, shared = replace(cloud, reading=cloud.reading.copy()), turned(memory, covariance)

        def keep() -> None:
            if len(points := cloud.near(self._model, pose, 0.0, _MOST_POINTS)[0]) >= _FEWEST_POINTS:
                self._kept.appendleft(_Kept(memory.apply(points).astype(np.float32), memory.translation, shared))

        return keep

    def steadied(self, cloud: Cloud, start: Pose, slack_m: float, by_mesh: Found, told: Briefing) -> Found:
        """The mesh's own result, unless that leaves a doubt and the kept readings hold all six freedoms."""
        model, meshed, self._own = self._model, by_mesh.measurement, None
        if told.time_s - self._seen_s > _STALE_S:
            self.forget()
        if len(self._kept) < 2 or is_firm(meshed):
            return by_mesh
        eye = (start @ self._body_from_memory).inverse().translation
        used = sorted(self._kept, key=lambda each: math.dist(each.eye, eye))[:_USED]
        if (fit := self._fitted(cloud, used, start, slack_m)) is None or fit.freedoms < 6:
            return by_mesh
        if (probability := float(expit(evidence_in_outline(fit).odds))) < VALID_PROBABILITY:
            return by_mesh
        own, shared = (
            self._estimator.covariance(fit),
            np.linalg.inv(np.linalg.inv([each.covariance for each in used]).mean(axis=0)),
        )
        pose, covariance = fit.pose, own + turned(fit.pose, shared)
        if meshed.pose and meshed.covariance is not None and (meshed.valid or meshed.reason is Reason.UNDERDETERMINED):
            gap = pose.error_to(meshed.pose)
            if gap @ np.linalg.solve(covariance + meshed.covariance, gap) < GATE:
                gain, covariance = gain_towards(covariance, meshed.covariance, self._views(told, self._seen_s))
                pose = pose.perturbed(gain @ gap)
                self._body_from_memory = pose.inverse() @ fit.pose @ self._body_from_memory
            elif meshed.valid and meshed.probability > _SURE:
                self.forget()
                return by_mesh
        if not (looseness(model, pose, own) < LOOSEST_POINTS and looseness(model, pose, covariance) < LOOSEST):
            return by_mesh
        self._own, fit = own, fit._replace(pose=pose, information=np.linalg.inv(covariance))
        found = replace(meshed, valid=True, reason=Reason.NONE, probability=probability, failed_test=None)
        return by_mesh._replace(measurement=replace(found, pose=pose, covariance=covariance), fit=fit)

    def _fitted(self, cloud: Cloud, used: list[_Kept], start: Pose, slack_m: float) -> SurfaceFit | None:
        """It is made again while it moves far, or the readings prove to repeat better than was thought."""
        remembered = self._body_from_memory.apply(np.concatenate([each.points for each in used]))
        stated_m, most_m = self._estimator.noise_m, _NOISE_GROWTH * self._repeating.noise_m
        for _ in range(MOST_VIEWS):
            estimator, points = self._repeating, cloud.near(self._model, start, slack_m, MOST_IN_DOUBT)[0]
            if len(points) < FEWEST_POINTS:
                return None
            view = remembered_view(self._model.mesh, remembered, start, points, estimator.noise_m)
            if view is None or (fit := estimator.fitted(view, points, start, 0.0, slack_m)) is None:
                return None
            noise_m = min(max(scatter_m(fit, stated_m), _LEAST_NOISE * stated_m), stated_m, most_m)
            self._repeating = replace(estimator, noise_m=noise_m)
            if noise_m > estimator.noise_m / 2 and has_settled(view, fit, start):
                return fit if fit.matches.shares.sum() > _REPEATED * sum(fit.counts) else None
            start = fit.pose
        return None

    def _views(self, told: Briefing, since_s: float) -> float:
        return views_in(span_s := told.time_s - since_s, span_s * turning_rad_s(told.foreseen))


def is_firm(found: Measurement) -> bool:
    sure = found.valid and found.probability > _SURE
    return sure and found.covariance is not None and bool(found.covariance[:3, :3].trace() < _FIRM_RAD**2)
