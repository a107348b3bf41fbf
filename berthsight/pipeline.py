"""One frame through vision, navigation and guidance: what the service and the commands both call."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from weakref import WeakKeyDictionary

import numpy as np

from berthsight.answer import Answer, StageTimes
from berthsight.errors import InputError
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.lookout import Lookout
from berthsight.models.model import TargetModel
from berthsight.navigation.uncertainty import StateBiases, with_lens_error, with_rig_error
from berthsight.pilot import Pilot
from berthsight.sensors.readings import Reading, checked_readings
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.settings import Settings
from berthsight.tracking.marked import tracker_for
from berthsight.tracking.rig.tracker import Rig, RigTracker
from berthsight.vision.estimator import Pause, SearchSlot, checked_frame
from berthsight.vision.measurement import Hints, Measurement


class Pipeline:
    """One stream of one target. The same calls always give the same answers, `elapsed` aside.

    `search_turn` is entered around each search that `process` runs itself. `clock` is read only to fill `elapsed`.
    A pipeline that takes over from another is given the `hold_points_released` of that one's last advice.
    """

    def __init__(
        self,
        model: TargetModel,
        camera: Camera,
        settings: Settings | None = None,
        *,
        threads: int = 1,
        clock: Callable[[], float] | None = None,
        search_turn: SearchSlot = nullcontext,
        hold_points_released: int = 0,
    ) -> None:
        self._camera, self._clock = camera, clock
        self._pilot = Pilot.of(model, settings or Settings(), hold_points_released, camera.fx)
        self._lookout = Lookout(model.mesh.radius, camera, self._pilot)
        s = self._pilot.settings
        rig = Rig(camera, s.chaser.chaser_from_camera, s.uncertainty, s.sensors)
        self._tracker = (
            RigTracker(model, rig, s.method, threads, search_turn)
            if s.sensors
            else tracker_for(model, camera, s.method, threads, search_turn)
        )
        self._biases = StateBiases(camera, s.uncertainty, s.chaser.chaser_from_camera, s.latency_s)
        self._search_hints: WeakKeyDictionary[Frame, Hints | None] = WeakKeyDictionary()

    def process(self, frame: Frame, search: bool = True) -> Answer:
        """Answer one frame. If it is refused with InputError, nothing has changed.

        With `search` false a lost target is not looked for, and the answer's `wants_search` says so. The caller may
        then run `search` on another thread, and hand its result to `join_search` before a later frame.
        """
        clock, pilot, tracker = self._clock or float, self._pilot, self._tracker
        started = clock()
        pilot.navigator.check(frame.time_s, frame.motion, frame.earlier_times_s)
        readings = self._readings(frame)
        steady_s = pilot.navigator.advance(frame.time_s, frame.motion)
        advanced, attitude = clock(), None
        if frame.motion is not None:
            attitude = frame.motion.inertial_from_chaser @ pilot.settings.chaser.chaser_from_camera.rotation
        worth_it = self._lookout.allows_search(frame, readings, steady_s)
        told = steady_s, self._lookout.hints_for(frame), attitude, search and worth_it, pilot.navigator
        if isinstance(tracker, RigTracker):
            tracker.too_small = self._lookout.too_small
            tracked = tracker.step(readings, *told)
        else:
            tracked = tracker.step(np.asarray(readings[OWN_CAMERA_NAME]), *told)
        if wants_search := worth_it and tracked.search_hints is not None:
            self._search_hints[frame] = tracked.search_hints
        found, sighting = self._lookout.look(frame, readings, tracked.measurement, steady_s)
        seen = clock()
        if tracked.calibration and tracked.calibration.shift is not None:
            pilot.navigator.shift(tracked.calibration.shift)
        state = pilot.navigator.update(found)
        state = self._biases.added(state, found, frame.motion, tracked.calibration)
        if tracked.calibration:
            measurement = with_rig_error(found, tracked.calibration)
        else:
            measurement = with_lens_error(found, self._camera, pilot.settings.uncertainty)
        filtered = clock()
        advice, delta_v = pilot.advise(state, found, frame.command, frame.earlier_commands, sighting)
        vision_s = seen - advanced
        elapsed = StageTimes(vision_s, filtered - started - vision_s, clock() - filtered) if self._clock else None
        answered = frame.time_s, measurement, tracked.state, wants_search, state, advice, delta_v, elapsed
        return Answer(*answered, sighting=sighting, relative=pilot.relative())

    def prepare(self) -> None:
        """Call it once an answer has gone, and the next comes sooner. No answer changes."""
        self._tracker.prepare()

    def search(self, frame: Frame, pause: Pause | None = None) -> Measurement:
        """Look for the target in one frame. It changes nothing, so any thread may call it at any time.

        A frame whose answer wanted a search is looked at first where the track expected the target.
        """
        readings, hints = self._readings(frame), self._search_hints.get(frame) or frame.hints
        if not isinstance(self._tracker, RigTracker):
            return self._tracker.search(np.asarray(readings[OWN_CAMERA_NAME]), hints, pause)
        found = self._tracker.search(readings, hints, pause)
        return with_rig_error(found.measurement, found.calibration) if found.calibration else found.measurement

    def join_search(self, measurement: Measurement, time_s: float) -> None:
        """Take the result of `search` on the frame of that time."""
        if (steady_s := self._pilot.navigator.timeline.steady_at(time_s)) is not None:
            self._tracker.join_search(measurement, steady_s)

    def port_at(self, time_s: float) -> Pose | None:
        """`camera_from_port` at a time to come, if the chaser coasts and keeps its rate; z is out of the port, y up."""
        state, approach = self._pilot.navigator.state_at(time_s), self._pilot.approach
        return None if state is None or approach is None else state.pose @ approach.body_from_port

    def _readings(self, frame: Frame) -> dict[str, Reading]:
        """Checked, with the image among them."""
        sensors = self._pilot.settings.sensors
        readings = checked_readings(sensors, frame.readings)
        if frame.image is None and not sensors:
            raise InputError("the frame has no image, and the settings have no other sensor that could stand in for it")
        if frame.image is not None:
            readings[OWN_CAMERA_NAME] = checked_frame(frame.image, self._camera)
        return readings
