"""One camera's track of a target that has markers."""

import math
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from berthsight.fitting.markers import Corners
from berthsight.fitting.pyramid import Pyramid
from berthsight.geometry.camera import Camera
from berthsight.geometry.rim import rim_views
from berthsight.models.model import TargetModel, without_markers
from berthsight.numerics.arrays import Array
from berthsight.tracking.reach import says_where_to_look
from berthsight.tracking.rim import RimTracker
from berthsight.tracking.track import MotionFilter
from berthsight.tracking.tracker import FROZEN, Tracked, Tracker, TrackState
from berthsight.vision.estimator import Estimator, Pause, SearchSlot, checked_frame
from berthsight.vision.markers.reading import SMALLEST_MARKER_PX, read_markers
from berthsight.vision.markers.weighing import Expected, by_markers, with_markers
from berthsight.vision.measurement import Hints, Measurement, Method, Stage
from berthsight.vision.verification.angles import with_reported_angles

# Edges that have no track are started from the markers' pose this often, in seconds.
_RETRY_S = 1.0


class MarkedTracker(Tracker):
    """The edges are tracked as ever. Markers join their fit, start their track, and stand in where they fail."""

    def __init__(
        self,
        model: TargetModel,
        camera: Camera,
        method: Method = Method.AUTO,
        threads: int = 1,
        search_turn: SearchSlot = nullcontext,
    ) -> None:
        super().__init__(without_markers(model), camera, method, threads, search_turn)
        self._marked, self._whole = model, Estimator(model, camera, Method(method), threads)
        self._started_s, self._last_corners = -math.inf, np.empty(0)

    def search(self, image: Array, hints: Hints | None, pause: Pause | None) -> Measurement:
        return self._whole.estimate(image, hints, pause)

    def step(
        self,
        image: Array,
        time_s: float,
        hints: Hints | None,
        inertial_from_camera: Array | None,
        search: bool,
        motion_filter: MotionFilter,
    ) -> Tracked:
        model, image, forecast = self._marked, checked_frame(image, self._camera), motion_filter.forecast()
        expected = forecast[:2] if forecast and says_where_to_look(model, forecast) else None
        seen, frame = self._read(image, expected), Pyramid(image, self._camera)
        corners, before = np.array([each.pixels for each in seen]), self._last_corners
        self._last_corners = corners
        if seen and not self.has_track and (proposal := by_markers(model, frame, seen, expected)):
            if proposal.can_start_edges and time_s - self._started_s >= _RETRY_S:
                self._started_s = time_s
                self.start_from(proposal.measurement, time_s, inertial_from_camera)
            search = search and not (proposal.borne_out and proposal.measurement.valid)
        tracked = super().step(image, time_s, hints, inertial_from_camera, search, motion_filter)
        if tracked.measurement.reason is FROZEN.reason:
            return tracked
        if (
            seen
            and np.array_equal(corners, before)
            and not tracked.measurement.valid
            and motion_filter.expects_change()
        ):
            return Tracked(TrackState.COASTING, with_reported_angles(model, FROZEN))
        found = with_markers(model, frame, seen, tracked.measurement, expected)
        if found.valid:
            self._ever_valid = True
            return Tracked(TrackState.TRACKING, found)
        if tracked.measurement.valid:
            # The edges fit the markers' pose too, so their own is a twin of it.
            self.drop_track()
            return Tracked(TrackState.SEARCHING, found)
        coasting = tracked.state is TrackState.COASTING and found.stage is Stage.MARKERS
        return replace(tracked, measurement=replace(tracked.measurement, markers=found.markers) if coasting else found)

    def _read(self, image: Array, expected: Expected | None) -> list[Corners]:
        if expected:
            nearest_m = math.hypot(*expected[0].apply(self._marked.mesh.centre)) - self._marked.mesh.radius
            if self._camera.fx * max(each.side_m for each in self._marked.markers) < SMALLEST_MARKER_PX * nearest_m:
                return []
        return read_markers(self._marked, self._camera, image)


def tracker_for(model: TargetModel, camera: Camera, method: Method, threads: int, search_turn: SearchSlot) -> Tracker:
    kind = MarkedTracker if model.markers and method is Method.AUTO else Tracker
    if method is Method.AUTO and rim_views(camera):
        return RimTracker(model, camera, lambda lens: kind(model, lens, method, threads, search_turn))
    return kind(model, camera, method, threads, search_turn)
