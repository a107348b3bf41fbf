"""One frame through vision, navigation and guidance: what the service and the commands both call."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from weakref import WeakKeyDictionary

from berthsight.answer import Answer, StageTimes
from berthsight.frame import Frame
from berthsight.geometry.camera import Camera
from berthsight.geometry.pose import Pose
from berthsight.models.model import TargetModel
from berthsight.navigation.uncertainty import StateBiases, with_lens_error
from berthsight.pilot import Pilot
from berthsight.settings import Settings
from berthsight.tracking.tracker import Tracker
from berthsight.vision.estimator import Pause, SearchSlot, checked_frame
from berthsight.vision.measurement import Hints, Measurement


class Pipeline:
    """One camera's stream of one target. The same calls always give the same answers, `elapsed` aside.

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
        self._pilot = Pilot.of(model, settings or Settings(), hold_points_released)
        self._tracker = Tracker(model, camera, self._pilot.settings.method, threads, search_turn=search_turn)
        s = self._pilot.settings
        self._biases = StateBiases(camera, s.uncertainty, s.chaser.chaser_from_camera, s.latency_s)
        self._search_hints: WeakKeyDictionary[Frame, Hints | None] = WeakKeyDictionary()

    def process(self, frame: Frame, search: bool = True) -> Answer:
        """Answer one frame. If it is refused with InputError, nothing has changed.

        With `search` false a lost target is not looked for, and the answer's `wants_search` says so. The caller may
        then run `search` on another thread, and hand its result to `join_search` before a later frame.
        """
        clock, pilot, image = self._clock or float, self._pilot, frame.image
        started = clock()
        pilot.navigator.check(frame.time_s, frame.motion, frame.earlier_times_s)
        checked_frame(image, self._camera)
        steady_s = pilot.navigator.advance(frame.time_s, frame.motion)
        advanced, attitude = clock(), None
        if frame.motion is not None:
            attitude = frame.motion.inertial_from_chaser @ pilot.settings.chaser.chaser_from_camera.rotation
        tracked = self._tracker.step(image, steady_s, frame.hints, attitude, search, pilot.navigator)
        if wants_search := tracked.search_hints is not None:
            self._search_hints[frame] = tracked.search_hints
        seen = clock()
        state = pilot.navigator.update(tracked.measurement)
        state = self._biases.added(state, tracked.measurement, frame.motion)
        measurement = with_lens_error(tracked.measurement, self._camera, pilot.settings.uncertainty)
        filtered = clock()
        advice, delta_v = pilot.advise(state, tracked.measurement, frame.command, frame.earlier_commands)
        vision_s = seen - advanced
        elapsed = StageTimes(vision_s, filtered - started - vision_s, clock() - filtered) if self._clock else None
        return Answer(frame.time_s, measurement, tracked.state, wants_search, state, advice, delta_v, elapsed)

    def prepare(self) -> None:
        """Call it once an answer has gone, and the next comes sooner. No answer changes."""
        self._tracker.prepare()

    def search(self, frame: Frame, pause: Pause | None = None) -> Measurement:
        """Look for the target in one frame. It changes nothing, so any thread may call it at any time.

        A frame whose answer wanted a search is looked at first where the track expected the target.
        """
        return self._tracker.estimator.estimate(frame.image, self._search_hints.get(frame) or frame.hints, pause)

    def join_search(self, measurement: Measurement, time_s: float) -> None:
        """Take the result of `search` on the frame of that time."""
        if (steady_s := self._pilot.navigator.timeline.steady_at(time_s)) is not None:
            self._tracker.join_search(measurement, steady_s)

    def port_at(self, time_s: float) -> Pose | None:
        """`camera_from_port` at a time to come, if the chaser coasts and keeps its rate; z is out of the port, y up."""
        state, approach = self._pilot.navigator.state_at(time_s), self._pilot.approach
        return None if state is None or approach is None else state.pose @ approach.body_from_port
