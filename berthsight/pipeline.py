"""One frame through vision, navigation and guidance: what the service and the commands both call."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace

import numpy as np

from berthsight.errors import InputError, member
from berthsight.geometry.camera import Camera
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import Advice
from berthsight.guidance.approach import lay_out
from berthsight.guidance.guide import Guide
from berthsight.guidance.settings import Chaser, Command, Limits, Plan
from berthsight.guidance.sweep import swept_clearances
from berthsight.guidance.unreported_motion import as_changes, with_target_still
from berthsight.models.distance_field import DistanceField
from berthsight.models.model import TargetModel
from berthsight.models.target import Port
from berthsight.navigation.checks import require_between
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.state import ChaserMotion, MassProperties, State
from berthsight.navigation.timeline import WITNESSES
from berthsight.navigation.uncertainty import StateBiases, Uncertainty, with_lens_error
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import from_axes
from berthsight.tracking.tracker import Tracker, TrackState
from berthsight.vision.estimator import Pause, SearchSlot, checked_frame
from berthsight.vision.measurement import Hints, Measurement, Method, Reason
from berthsight.vision.warm_up import plain_frame
from berthsight.vision.warm_up import warm_up as warm_up_vision


@dataclass(frozen=True, eq=False)
class Settings:
    """Fixed for the length of a stream."""

    method: Method = Method.AUTO
    port: Port | str | None = None
    """The target's port, or the name of one in the model. Without it there is no guidance."""
    chaser: Chaser = field(default_factory=Chaser)
    plan: Plan = field(default_factory=Plan)
    limits: Limits = field(default_factory=Limits)
    mass: MassProperties = field(default_factory=MassProperties)
    orbit_rate_rad_s: float = 0.0
    """Of the target's circular orbit; 0 for free space."""
    latency_s: float = 0.0
    """From taking a frame to acting on its answer. The state and the advice are carried forward by this much."""
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    """How wrong the calibration and the chaser's reports may be. Every covariance of an answer allows for it."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "method", member(Method, self.method))
        require_between(self.orbit_rate_rad_s, 0, 0.01, "orbit_rate_rad_s")
        require_between(self.latency_s, 0, 60, "latency_s")


@dataclass(frozen=True, eq=False)
class Frame:
    image: Array
    """(height, width) uint8 grey, C-contiguous."""
    time_s: float
    """When it was taken, on a clock that runs forwards. One that is set back is believed from its third frame."""
    hints: Hints = field(default_factory=Hints)
    motion: ChaserMotion | None = None
    command: Command = Command.NONE
    earlier_times_s: tuple[float, ...] = ()
    """Of the last two frames that were dropped in this one's favour, as `after` notes them."""

    def __post_init__(self) -> None:
        if type(self.command) is not Command:
            object.__setattr__(self, "command", member(Command, self.command))

    def after(self, dropped: Frame) -> Frame:
        """This frame, with the burn, the orbit frame and the command of an earlier one that will not be processed."""
        command, motion = self.command, self.motion
        if command is Command.NONE or dropped.command is Command.ABORT:
            command = dropped.command
        if motion is not None and dropped.motion is not None:
            earlier = dropped.motion.inertial_from_chaser @ dropped.motion.delta_v_chaser_m_s
            delta_v = motion.delta_v_chaser_m_s + earlier @ motion.inertial_from_chaser
            motion = replace(motion, delta_v_chaser_m_s=delta_v).with_orbit_of(dropped.motion, dropped.time_s)
        earlier_times_s = (*dropped.earlier_times_s, dropped.time_s, *self.earlier_times_s)[-WITNESSES:]
        return replace(self, motion=motion, command=command, earlier_times_s=earlier_times_s)


@dataclass(frozen=True)
class StageTimes:
    vision_s: float
    navigation_s: float
    guidance_s: float


@dataclass(frozen=True, eq=False)
class Answer:
    time_s: float
    """The frame's."""
    measurement: Measurement
    """This frame's own pose, covariance and validity, unfiltered."""
    track_state: TrackState
    wants_search: bool = False
    state: State | None = None
    """None until two frames have been valid."""
    advice: Advice | None = None
    """None if the settings name no port."""
    delta_v_camera_m_s: Array | None = None
    """(3,) the correction's velocity change in the camera's axes, on a valid frame."""
    elapsed: StageTimes | None = None
    """Given if the pipeline has a clock."""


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
        self._pilot = Pilot(
            model.mesh, model.distance_field, model.ports, settings or Settings(), hold_points_released, model.hinges
        )
        self._tracker = Tracker(model, camera, self._pilot.settings.method, threads, search_turn=search_turn)
        s = self._pilot.settings
        self._biases = StateBiases(camera, s.uncertainty, s.chaser.chaser_from_camera, s.latency_s)
        # The tracker's time is the frames' with this added, so that it runs on when their clock is set back.
        self._set_back_s, self._tracked_s = 0.0, -math.inf

    def process(self, frame: Frame, search: bool = True) -> Answer:
        """Answer one frame. If it is refused with InputError, nothing has changed.

        With `search` false a lost target is not looked for, and the answer's `wants_search` says so. The caller may
        then run `search` on another thread, and hand its result to `join_search` before a later frame.
        """
        clock, pilot, image = self._clock or float, self._pilot, frame.image
        started = clock()
        interval_s = pilot.navigator.check(frame.time_s, frame.motion, frame.earlier_times_s)
        set_back_s = self._set_back_s
        if frame.time_s + set_back_s < self._tracked_s + interval_s / 2:
            set_back_s = self._tracked_s + interval_s - frame.time_s
        checked_frame(image, self._camera)
        pilot.navigator.advance(frame.time_s, frame.motion)
        advanced, attitude = clock(), None
        if frame.motion is not None:
            attitude = frame.motion.inertial_from_chaser @ pilot.settings.chaser.chaser_from_camera.rotation
        tracked = self._tracker.step(image, frame.time_s + set_back_s, frame.hints, attitude, search, pilot.navigator)
        self._set_back_s, self._tracked_s = set_back_s, frame.time_s + set_back_s
        seen = clock()
        state = pilot.navigator.update(tracked.measurement)
        state = self._biases.added(state, tracked.measurement, frame.motion)
        measurement = with_lens_error(tracked.measurement, self._camera, pilot.settings.uncertainty)
        filtered = clock()
        advice, delta_v = pilot.advise(state, tracked.measurement, frame.command)
        vision_s = seen - advanced
        elapsed = StageTimes(vision_s, filtered - started - vision_s, clock() - filtered) if self._clock else None
        return Answer(frame.time_s, measurement, tracked.state, tracked.wants_search, state, advice, delta_v, elapsed)

    def prepare(self) -> None:
        """Call it once an answer has gone, and the next comes sooner. No answer changes."""
        self._tracker.prepare()

    def search(self, frame: Frame, pause: Pause | None = None) -> Measurement:
        """Look for the target in one frame. It changes nothing, so any thread may call it at any time."""
        return self._tracker.estimator.estimate(frame.image, frame.hints, pause)

    def join_search(self, measurement: Measurement, time_s: float) -> None:
        """Take the result of `search` on the frame of that time."""
        # A frame from before the clock was set back would seem to come from the future.
        if time_s + self._set_back_s <= self._tracked_s or not self._set_back_s:
            self._tracker.join_search(measurement, time_s + self._set_back_s)

    def port_at(self, time_s: float) -> Pose | None:
        """`camera_from_port` at a time to come, if the chaser coasts and keeps its rate; z is out of the port, y up."""
        state, approach = self._pilot.navigator.state_at(time_s), self._pilot.approach
        return None if state is None or approach is None else state.pose @ approach.body_from_port


class Pilot:
    """All of a pipeline that comes after vision."""

    def __init__(
        self,
        mesh: Mesh,
        distance_field: DistanceField,
        ports: tuple[Port, ...],
        settings: Settings,
        hold_points_released: int = 0,
        hinges: tuple[Hinge, ...] = (),
    ) -> None:
        self.settings = s = settings
        flown = s.port is not None and not s.plan.advisory
        self._reckoning = DeadReckoning(s.limits.acceleration_m_s2, s.limits.lifetime_s, s.latency_s) if flown else None
        self.navigator = Navigator(
            mesh, s.chaser.chaser_from_camera, s.mass, s.orbit_rate_rad_s, s.latency_s, self._reckoning, s.uncertainty
        )
        self._chaser_axes = s.chaser.chaser_from_camera.rotation.tolist()
        self.approach = self._guide = None
        if s.port is not None:
            port = named_port(ports, s.port) if isinstance(s.port, str) else s.port
            self.approach = lay_out(mesh, distance_field, port, s.chaser, s.plan, s.limits, s.orbit_rate_rad_s, hinges)
            self._guide = Guide(self.approach, distance_field, hold_points_released)

    def advise(
        self, state: State | None, measurement: Measurement, command: Command = Command.NONE
    ) -> tuple[Advice | None, Array | None]:
        """The advice on the navigator's last step, and its velocity change in the camera's axes."""
        if self._guide is None:
            return None, None
        own = self.navigator.own_motion()
        if self._reckoning is None or self.approach is None or state is None or state.inertial:
            advice = self._guide.step(state, own, measurement, command)
        else:
            state, own = with_target_still(state, own, self.approach)
            advice = self._guide.step(state, own, measurement, command)
            if advice.correction:
                correction = as_changes(advice.correction, own.rate_chaser_rad_s, measured=state.age_s == 0)
                advice, given = replace(advice, correction=correction), correction.manoeuvre
                self._reckoning.note(given.delta_v_chaser_m_s, given.turn_chaser_rad, given.rate_chaser_rad_s)
        if advice.correction is None or not measurement.valid:
            return advice, None
        return advice, np.array(from_axes(self._chaser_axes, advice.correction.manoeuvre.delta_v_chaser_m_s.tolist()))


def named_port(ports: tuple[Port, ...], name: str) -> Port:
    for port in ports:
        if port.name == name:
            return port
    known = f"it has {', '.join(repr(port.name) for port in ports)}" if ports else "it has none, so give a position"
    raise InputError(f"the target has no port named {name!r}; {known}")


def warm_up(model: TargetModel) -> None:
    """Compile or load every kernel that a frame may need, so that no frame waits for one."""
    warm_up_vision(model)
    camera, seen, image = plain_frame(model)
    pipeline, still = Pipeline(model, camera), ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    for second in range(4):
        # The same pixels again would be a frozen camera.
        pipeline.process(Frame(image ^ second, float(second), Hints(seen), still))
    warm_up_pilot(model.mesh, model.distance_field)
    for hinge in model.hinges:
        swept_clearances(model.mesh, hinge, np.zeros((1, 3)))


def warm_up_pilot(mesh: Mesh, distance_field: DistanceField) -> None:
    """The part of `warm_up` that needs no trained model."""
    z = np.array([0.0, 0.0, 1.0])
    port = Port("warm-up", mesh.centre - 1.1 * mesh.radius * z, -z, np.array([0.0, -1.0, 0.0]))
    pilot = Pilot(mesh, distance_field, (), Settings(port=port, latency_s=0.1))
    pose = Pose(np.eye(3), 4 * mesh.radius * z - mesh.centre)
    measurement = Measurement(True, Reason.NONE, 1.0, pose, np.diag(np.repeat([1e-6, (1e-3 * mesh.radius) ** 2], 3)))
    still = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    for second in range(12):
        pilot.advise(pilot.navigator.step(float(second), measurement, still), measurement)
