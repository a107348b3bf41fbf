"""A ranging sensor's last few readings, kept on the target, and the pose that they and the mesh give together."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit

from berthsight.fitting.solver import adjoint
from berthsight.fitting.surface.memory import remembered_view
from berthsight.geometry.pose import Pose
from berthsight.numerics.arrays import Array
from berthsight.tracking.anchoring import GATE, gain_towards
from berthsight.tracking.monitor import views_in
from berthsight.tracking.rig.testimony import Briefing
from berthsight.tracking.track import turning_rad_s
from berthsight.vision.joint_fit import LOOSEST, looseness
from berthsight.vision.measurement import Reason
from berthsight.vision.points.cloud import Cloud
from berthsight.vision.points.estimator import Found, PointEstimator
from berthsight.vision.points.evidence import evidence_in_outline
from berthsight.vision.verification.posterior import VALID_PROBABILITY

# So many readings are kept, each of so many points at the most, and at the least. They are this many views apart, so
# that a quick sensor does not drift faster than a slow one, and are dropped after the seconds.
_READINGS, _MOST_POINTS, _FEWEST_POINTS, _APART_VIEWS, _STALE_S = 10, 4000, 400, 0.1, 10.0
# The mesh leaves no doubt if it holds the attitude to this many radians, with this probability.
_FIRM_RAD, _SURE = math.radians(0.5), 0.995
# Each reading that is kept adds this share of its fit's covariance to the drift.
_DRIFT = 0.3
_ZERO = np.zeros(3)


class SurfaceMemory:
    def __init__(self, estimator: PointEstimator) -> None:
        self._estimator, self._model = estimator, estimator.model
        self._readings: deque[Array] = deque(maxlen=_READINGS)
        self._shared, self._kept_s, self._seen_s = np.zeros((6, 6)), -math.inf, -math.inf
        """(6, 6) in the body's axes, the covariance of their anchoring; and when one was last kept, or valid."""
        self._own: Array | None = None
        """The covariance of their own fit to the last reading."""

    def forget(self) -> None:
        self._readings.clear()

    def keeper(self, cloud: Cloud, found: Found, told: Briefing) -> Callable[[], None] | None:
        """For a valid pose: the work of keeping its reading, which can wait until the answer has gone."""
        pose, covariance, self._seen_s = found.measurement.pose, found.measurement.covariance, told.time_s
        assert pose is not None and covariance is not None and found.fit is not None
        full = len(self._readings) == _READINGS
        if found.fit.counts[0] < _FEWEST_POINTS or (full and self._views(told, self._kept_s) < _APART_VIEWS):
            return None
        # The caller may write its next reading into the same array.
        cloud, shared = Cloud(cloud.reading.copy(), cloud.camera), covariance
        if self._own is not None:
            shared = (
                covariance - (1 - _DRIFT) * self._own if np.linalg.eigvalsh(covariance - self._own)[0] > 0 else shared
            )

        def keep() -> None:
            body, to_body = pose.inverse(), adjoint(pose.rotation.T.copy(), _ZERO, 6)
            self._readings.appendleft(
                body.apply(cloud.near(self._model, pose, most=_MOST_POINTS)[0]).astype(np.float32)
            )
            self._shared, self._kept_s = to_body @ shared @ to_body.T, told.time_s

        return keep

    def steadied(self, cloud: Cloud, start: Pose, slack_m: float, by_mesh: Found, told: Briefing) -> Found:
        """The mesh's own result, unless that leaves a doubt and the kept readings hold all six freedoms."""
        model, estimator, meshed, self._own = self._model, self._estimator, by_mesh.measurement, None
        if told.time_s - self._seen_s > _STALE_S:
            self.forget()
        if len(self._readings) < 2 or (meshed.valid and meshed.probability > _SURE and _is_firm(meshed.covariance)):
            return by_mesh
        if not len(points := cloud.near(model, start, slack_m)[0]):
            return by_mesh
        view = remembered_view(np.concatenate(self._readings), start, points, estimator.noise_m)
        fit = estimator.fitted(view, points, start, 0.0, slack_m)
        if (
            fit is None
            or fit.freedoms < 6
            or (probability := float(expit(evidence_in_outline(fit).odds))) < VALID_PROBABILITY
        ):
            return by_mesh
        to_sensor, own = adjoint(fit.pose.rotation, _ZERO, 6), estimator.covariance(fit)
        pose, covariance = fit.pose, own + to_sensor @ self._shared @ to_sensor.T
        if meshed.pose and meshed.covariance is not None and (meshed.valid or meshed.reason is Reason.UNDERDETERMINED):
            gap = pose.error_to(meshed.pose)
            if gap @ np.linalg.solve(covariance + meshed.covariance, gap) < GATE:
                gain, covariance = gain_towards(covariance, meshed.covariance, self._views(told, self._seen_s))
                pose = pose.perturbed(gain @ gap)
            elif meshed.valid and meshed.probability > _SURE:
                self.forget()
                return by_mesh
        if not looseness(model, pose, covariance) < LOOSEST:
            return by_mesh
        self._own, fit = own, fit._replace(pose=pose, information=np.linalg.inv(covariance))
        found = replace(meshed, valid=True, reason=Reason.NONE, probability=probability, failed_test=None)
        return by_mesh._replace(measurement=replace(found, pose=pose, covariance=covariance), fit=fit)

    def _views(self, told: Briefing, since_s: float) -> float:
        return views_in(span_s := told.time_s - since_s, span_s * turning_rad_s(told.foreseen))


def _is_firm(covariance: Array | None) -> bool:
    return covariance is not None and covariance[:3, :3].trace() < _FIRM_RAD**2
