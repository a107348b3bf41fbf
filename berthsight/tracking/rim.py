"""A track through a wide fisheye, which is kept in whichever view of the frame looks towards the target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.geometry.rim import RIM_RAD, RimView, off_axis_rad, rim_views, view_towards
from berthsight.models.model import TargetModel
from berthsight.numerics.arrays import Array
from berthsight.tracking.track import MotionFilter
from berthsight.tracking.tracker import Tracked, Tracker, TrackState
from berthsight.vision.estimator import Pause, checked_frame
from berthsight.vision.measurement import Forecast, Hints, Measurement, Reason
from berthsight.vision.rim_search import from_view, hints_for, turned, turned_covariance, turned_pose

# A track leaves a view only once it is this far into another's part, so that it does not go back and forth.
_STAYING_RAD = math.radians(4)


@dataclass(frozen=True, eq=False)
class _TurnedFilter:
    camera_filter: MotionFilter
    view_from_camera: Pose

    def forecast(self) -> Forecast | None:
        turn, ahead = self.view_from_camera, self.camera_filter.forecast()
        return ahead and ahead._replace(
            pose=turned_pose(turn, ahead.pose),
            covariance=turned_covariance(turn, ahead.covariance),
            spin_camera_rad_s=turn.rotation @ ahead.spin_camera_rad_s,
            velocity_camera_m_s=turn.rotation @ ahead.velocity_camera_m_s,
        )

    def expects_change(self) -> bool:
        return self.camera_filter.expects_change()


class RimTracker(Tracker):
    """One tracker at a time has the target, and hands it to the next. The whole frame's own looks for a lost one."""

    def __init__(self, model: TargetModel, camera: Camera, tracker_of: Callable[[Camera], Tracker]) -> None:
        super().__init__(model, camera)
        self._tracker_of, self._views = tracker_of, rim_views(camera)
        self._whole = self._inner = tracker_of(camera)
        self._view: RimView | None = None
        self.estimator = self._whole.estimator

    def step(
        self,
        image: Array,
        time_s: float,
        hints: Hints | None,
        inertial_from_camera: Array | None,
        search: bool,
        motion_filter: MotionFilter,
    ) -> Tracked:
        if self._view and not self._inner.has_track:
            self._move_to(None)
        if (view := self._view) is None:
            tracked = self._inner.step(image, time_s, hints, inertial_from_camera, search, motion_filter)
        else:
            picture, own_hints = view.seen_in(checked_frame(image, self._camera)), hints and hints_for(view, hints)
            own_filter = _TurnedFilter(motion_filter, view.camera_from_view.inverse())
            tracked = self._inner.step(picture, time_s, own_hints, self._own(inertial_from_camera), search, own_filter)
            wanted = tracked.search_hints and (hints or Hints())
            if wanted and tracked.search_hints and (prior := tracked.search_hints.prior):
                wanted = replace(wanted, prior=turned_pose(view.camera_from_view, prior))
            tracked = replace(tracked, measurement=from_view(view, tracked.measurement), search_hints=wanted)
        found = tracked.measurement
        if (found.valid or found.reason is Reason.AMBIGUOUS) and self._follows(found):
            self._inner.start_from(self._in_view(found), time_s, self._own(inertial_from_camera))
        self._ever_valid |= found.valid
        lost = self._ever_valid and tracked.state is TrackState.SEARCHING and not self._inner.has_track
        return replace(tracked, state=TrackState.LOST) if lost else tracked

    def prepare(self) -> None:
        self._inner.prepare()

    @property
    def has_track(self) -> bool:
        return self._inner.has_track

    def search(self, image: Array, hints: Hints | None, pause: Pause | None) -> Measurement:
        return self._whole.search(image, hints, pause)

    def join_search(self, found: Measurement, time_s: float) -> None:
        if not self.has_track:
            self._follows(found)
        if found.pose is None or self._is_in_view(found.pose.apply(self._model.mesh.centre)):
            self._inner.join_search(self._in_view(found), time_s)

    def start_from(self, known: Measurement, time_s: float, inertial_from_camera: Array | None) -> None:
        self._follows(known)
        self._inner.start_from(self._in_view(known), time_s, self._own(inertial_from_camera))

    def drop_track(self) -> None:
        self._inner.drop_track()

    def _follows(self, found: Measurement) -> bool:
        """Moves to the view that has the pose, and says whether that was another."""
        if found.pose is None or found.covariance is None:
            return False
        middle = found.pose.apply(self._model.mesh.centre)
        if self._is_in_view(middle):
            return False
        self._move_to(view_towards(self._views, middle))
        return True

    def _is_in_view(self, middle: Array) -> bool:
        best = view_towards(self._views, middle)
        if best is self._view or self._view is None:
            return best is self._view or off_axis_rad(middle) < RIM_RAD + _STAYING_RAD
        if best is None:
            return off_axis_rad(middle) > RIM_RAD - _STAYING_RAD
        here, there = (off_axis_rad(middle @ view.camera_from_view.rotation) for view in (self._view, best))
        return here < there + 2 * _STAYING_RAD

    def _move_to(self, view: RimView | None) -> None:
        self._inner.drop_track()
        self._view, self._inner = view, self._tracker_of(view.camera if view else self._camera)

    def _in_view(self, found: Measurement) -> Measurement:
        return turned(self._view.camera_from_view.inverse(), found) if self._view else found

    def _own(self, inertial_from_camera: Array | None) -> Array | None:
        if self._view is None or inertial_from_camera is None:
            return inertial_from_camera
        return inertial_from_camera @ self._view.camera_from_view.rotation
