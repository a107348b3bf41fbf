"""One camera of a rig. Its tracker is the same as a lone camera's, but is started by the others and seldom searches."""

import math

import numpy as np

from berthsight.fitting.edges.refinement import is_close, shares_in_view
from berthsight.fitting.edges.tolerance import usual_tolerance_m
from berthsight.fitting.information import swerves
from berthsight.geometry.camera import Camera
from berthsight.geometry.pivot import pivot_of
from berthsight.geometry.pose import Pose
from berthsight.geometry.sphere import nearest_node
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.sensors.uncertainty import LEFT_OVER_SHIFT, LEFT_OVER_TURN, Uncertainty
from berthsight.tracking.rig.back_off import BackOff
from berthsight.tracking.rig.testimony import Briefing, Report
from berthsight.tracking.tracker import Tracker
from berthsight.vision.images import contrast_of
from berthsight.vision.measurement import SMALLEST_TARGET_PX, Measurement, Reason, refusal
from berthsight.vision.verification.symmetry import same_answer

# While others hold the target, a camera that fails is tried again after a wait that doubles between these seconds: from
# their pose, and by a search of its own, which would show if it sees the target somewhere else.
_RETRY_S, _SEARCH_S = (0.01, 2.0), (2.0, 120.0)
# A camera joins once the target is this many times the least size, so that it does not come and go at the limit.
_JOINING_SIZE = 1.2
# Below this many times the least size its first poses are often far out, until it has held so many frames in a row.
_SURE_SIZE, _SURE_FRAMES = 2.0, 6
# Nor is it tried on a frame with less contrast than this many grey levels.
_LEAST_CONTRAST = 10


class CameraWitness:
    def __init__(self, model: TargetModel, camera: Camera, tracker: Tracker, stated: Uncertainty) -> None:
        self._lens_share = math.hypot(stated.focal_share, stated.principal_point_px / camera.fx)
        self._model, self._camera, self._tracker = model, camera, tracker
        self._retry, self._search = BackOff(*_RETRY_S), BackOff(*_SEARCH_S)
        self._last, self._has_seen, self._run = refusal(Reason.NO_TARGET, "track"), False, 0

    def report(self, image: Array, told: Briefing, search: bool) -> Report:
        """`search` says whether one may be made here. If not, a search that is due is asked for."""
        model, tracker, known, time_s = self._model, self._tracker, told.known, told.time_s
        due = known is None
        if known and known.pose and not self._last.valid:
            unseen = None if tracker.has_track else self._why_unseen(known.pose)
            if unseen and unseen.reason is Reason.TOO_SMALL:
                return Report(unseen)
            if (contrast := contrast_of(image)) < _LEAST_CONTRAST:
                return Report(refusal(Reason.NO_TARGET, "contrast", contrast, _LEAST_CONTRAST))
            # Until it has once seen the target for itself, the others' word that it cannot is not taken.
            hopeless = self._has_seen and (unseen or is_close(model, self._camera, known.pose))
            due = not hopeless and self._search.is_due(time_s)
            if not due and (unseen or not self._retry.is_due(time_s)):
                return Report(unseen or Measurement(False, self._last.reason, failed_test=self._last.failed_test))
            self._retry.note_failure(time_s)
            if not (tracker.has_track or unseen):
                tracker.start_from(known, time_s, told.attitude)
        elif (offered := told.offered) and offered.pose and not tracker.has_track and self._retry.is_due(time_s):
            self._retry.note_failure(time_s)
            if not self._why_unseen(offered.pose):
                tracker.start_from(offered, time_s, told.attitude)
        tracked = tracker.step(image, time_s, told.hints, told.attitude, search and due, told)
        found = self._last = tracked.measurement
        self._run = self._run + 1 if found.valid else 0
        if found.valid:
            self._has_seen = True
            self._retry.reset()
            self._search.reset()
        elif due and known:
            self._search.note_failure(time_s)
        pose, covariance, wanted = found.pose, found.covariance, tracked.search_hints if due else None
        # The others can tell a pose from its twins, where this camera cannot.
        settled = 0.0
        if found.rivals and pose and known and known.pose and same_answer(model, pose, known.pose):
            settled = known.probability
        if pose is None or covariance is None or not (found.valid or settled):
            return Report(found, search_hints=wanted)
        if settled:
            self._retry.reset()
        pivot, misfit_m = pivot_of(pose, covariance), usual_tolerance_m(model, found.tolerance_m or 0.0)
        spread_m = min(model.mesh.radius, math.hypot(*pivot) * self._camera.width / self._camera.fx / 2) / 2
        if self._lens_share:
            share = self._lens_share
            left_over = swerves(
                pose.translation, pivot, share * LEFT_OVER_TURN, share * LEFT_OVER_SHIFT * math.hypot(*pivot)
            )
            covariance = covariance + left_over @ left_over.T
        marginal = self._run < _SURE_FRAMES and self._size_px(pose) < _SURE_SIZE * SMALLEST_TARGET_PX
        return Report(found, np.linalg.inv(covariance), pivot, misfit_m, spread_m, marginal=marginal, settled=settled)

    def join_search(self, found: Measurement, time_s: float) -> None:
        if found.pose and not self._why_unseen(found.pose):
            self._tracker.join_search(found, time_s)
            self._retry.reset()

    def prepare(self) -> None:
        self._tracker.prepare()

    def _size_px(self, pose: Pose) -> float:
        mesh, radii_m = self._model.mesh, self._model.views.radii_m
        return float(2 * radii_m[nearest_node(mesh, pose)] * self._camera.fx / math.hypot(*pose.apply(mesh.centre)))

    def _why_unseen(self, pose: Pose) -> Measurement | None:
        model, camera, size_px = self._model, self._camera, self._size_px(pose)
        if size_px < _JOINING_SIZE * SMALLEST_TARGET_PX:
            return refusal(Reason.TOO_SMALL, "size_px", size_px, _JOINING_SIZE * SMALLEST_TARGET_PX)
        beside = pose.apply(model.mesh.centre)[2] <= 0 or size_px < camera.width
        return (
            refusal(Reason.NO_TARGET, "edges_in_view")
            if beside and not shares_in_view(model, camera, pose)[1]
            else None
        )
