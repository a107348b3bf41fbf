"""The closed loop: take a frame, send it late, fly what comes back, and let the truth say how it ends."""

import math
from collections import deque
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from berthsight.answer import Answer
from berthsight.evaluation.measures import FALSE_DEG, FALSE_SHARE
from berthsight.frame import Frame
from berthsight.guidance.advice import Advice, Phase
from berthsight.rendering.synthetic_camera import SyntheticCamera
from berthsight.sensors.sensor import OWN_CAMERA_NAME
from berthsight.simulation.commands import Operator
from berthsight.simulation.contact import Contact, Judge, Outcome
from berthsight.simulation.controller import Controller, InertialSensors, Reading
from berthsight.simulation.drift import closest_m
from berthsight.simulation.events import Schedule
from berthsight.simulation.flight_log import FlightLog, Sample
from berthsight.simulation.instruments import Instrument
from berthsight.simulation.link import Link
from berthsight.simulation.mission import Mission
from berthsight.simulation.rig import Rig
from berthsight.simulation.scenario import FaultTable
from berthsight.simulation.vehicles import THRUSTERS, Thrusters
from berthsight.simulation.world import World, first_world
from berthsight.vision.measurement import Hints

Watcher = Callable[[Frame, Answer | None, Sample], None]

_SILENCES = ("lost-frames", "dropped-connection", "server-killed")
# What is left of a weak thruster's thrust, unless the scenario says.
_WEAK_SHARE = 0.5
# An abort is over when the chaser has been moving away outside the keep-out zone for this long, its burn done.
_LEAVING_S = 10.0
# What a star tracker that has mistaken its stars adds to the attitude that is reported.
_WRONG_TURN = Rotation.from_rotvec([0.1, 0.1, 0.1]).as_matrix()
# A drift from far off is followed for this many orbits.
_FAR_ORBITS = 2


class Flight:
    """One run, which `seed` and `run` decide wholly. With no `camera`, nothing is rendered."""

    def __init__(self, mission: Mission, camera: SyntheticCamera | None, seed: int = 0, run: int = 0) -> None:
        self._mission, self._seed, self._run = mission, seed, run
        self._renderer = camera.renderer if camera else "none"
        scenario = mission.scenario
        # Each has its own stream, so that a run on perfect navigation has the same start and the same thrusters.
        start, thrust, sensors, self._pixel_rng, self._fault_rng, rig = np.random.default_rng([seed, run]).spawn(6)
        self.world, self._rig = first_world(mission, start), Rig(mission, camera, rig)
        self._ground_error = start.uniform(-1, 1)
        self._thrusters = Thrusters(mission.vehicle, scenario.chaser.thrust_error, thrust)
        self._sound_strengths = self._thrusters.strengths.copy()
        self._unlucky_thruster = int(self._fault_rng.integers(THRUSTERS))
        self._sensors = InertialSensors(sensors, noise=0.0 if camera is None else 1.0)
        self._controller = Controller(
            mission.vehicle,
            mission.settings,
            self._sensors.read(self.world.chaser),
            scenario.chaser.reports_motion,
        )
        self._faults, self._operator = Schedule(scenario.fault), Operator(mission)
        self._clock_offset_s = 0.0
        self._judge = Judge(mission)
        self._on_the_way: deque[tuple[int, Frame, World]] = deque()
        self._lost: Frame | None = None
        self._advice: Advice | None = None
        self._samples: list[Sample] = []
        self._false_valid, self._leaving_s, self._tick = 0, 0.0, 0

    def clock(self) -> float:
        """The chaser's own."""
        return self.world.time_s + self._clock_offset_s

    def world_at(self, time_s: float) -> World:
        """The truth when a frame that is on its way was taken. The link to the service is never given this."""
        return next(world for _, frame, world in self._on_the_way if frame.time_s == time_s)

    def fly(self, link: Link, watch: Watcher | None = None) -> FlightLog:
        """Fly to the end, and close the link."""
        start_range_m, drawn, outcome = self.world.distance_m, self._drawn(), Outcome.TIMEOUT
        with closing(link):
            while self._tick < math.ceil(self._mission.scenario.time_limit_s / self._mission.scenario.step_s):
                if ended := self._step(link, watch):
                    outcome = ended
                    break
        world, thrusters = self.world, self._thrusters
        return FlightLog(
            self._mission.scenario.name,
            self._seed,
            self._run,
            outcome,
            Contact.of(world.ports) if outcome in (Outcome.CAPTURED, Outcome.MISSED) else None,
            self._renderer,
            start_range_m,
            world.time_s,
            thrusters.delta_v_m_s,
            thrusters.used_kg,
            thrusters.on_s,
            self._false_valid,
            self._samples,
            [(fault.label, start_s, min(end_s, world.time_s)) for fault, start_s, end_s in self._faults.spans()],
            hold_points_passed_without_leave=len(self._operator.passed_without_leave),
            closest_drift_m=self._closest_far_drift_m(),
            drawn=drawn,
        )

    def _drawn(self) -> dict[str, float]:
        """What sets this run apart from the others."""
        world = self.world
        outward, (x, y, z) = world.offset_m / world.distance_m, world.ports.position_m.tolist()
        return {
            "start_range_m": world.distance_m,
            "start_off_axis_deg": math.degrees(math.atan2(math.hypot(x, y), z)),
            "sun_angle_deg": math.degrees(math.acos(np.clip(world.sun @ outward, -1, 1))),
            "sun_elevation_deg": math.degrees(math.asin(np.clip(-world.sun @ world.orbit_axes[:, 2], -1, 1))),
            "spin_deg_s": math.degrees(math.hypot(*world.target.rate)),
            "spin_across_port_deg_s": math.degrees(math.hypot(*world.target.rate[:2])),
            "weakest_thruster_share": float(self._sound_strengths.min()),
            **self._mission.drawn,
        }

    def _closest_far_drift_m(self) -> float | None:
        mission, far = self._mission, self._mission.scenario.far
        states = [each.drift_state for each in self._samples if far and math.hypot(*each.offset_orbit_m) > far.beyond_m]
        orbit = mission.orbit_radius_m, mission.orbit_rate_rad_s
        return float(closest_m(np.array(states), *orbit, _FAR_ORBITS).min()) if states else None

    def _step(self, link: Link, watch: Watcher | None) -> Outcome | None:
        scenario, step = self._mission.scenario, self._tick
        far = scenario.far is not None and self.world.distance_m > scenario.far.beyond_m
        self._rig.note(self.world)
        reading, faults = self._sensors.read(self.world.chaser), self._faults.active(self.world.time_s)
        if due := [each for each in self._mission.instruments if not each.ticks_to_wait(step, far)]:
            faults = self._start_faults()
            self._on_the_way.append((step + scenario.delay_steps, self._take_frame(due, reading, faults), self.world))
        if self._on_the_way and self._on_the_way[0][0] <= step:
            self._deliver(link, faults, watch)
            if ended := self._ending():
                return ended
        self._controller.follow(link.manoeuvre())
        ticks = self._far_ticks() if far else 1
        step_s, self._tick = ticks * scenario.step_s, step + ticks
        holding = self._phase in (Phase.HOLD, Phase.CAPTURE)
        pulses = self._controller.pulses(self.world.time_s, reading, step_s, position_mode=holding)
        acceleration, torque = self._thrusters.fire(*pulses, step_s)
        felt = acceleration if scenario.chaser.burns == "measured" else self._thrusters.commanded_m_s2
        # Far out the accelerometers are read only during pulses, or their bias would pass for a slow burn.
        self._sensors.feel(self.world.chaser, felt, step_s, min(np.abs(pulses).max() / step_s, 1.0) if far else 1.0)
        self.world = self.world.after(step_s, acceleration, torque)
        return self._judge.touch(self.world)

    def _far_ticks(self) -> int:
        """A long step, which ends no later than the next reading is taken or the next frame arrives."""
        scenario, tick = self._mission.scenario, self._tick
        assert scenario.far is not None
        readings = (1 + each.ticks_to_wait(tick + 1, far=True) for each in self._mission.instruments)
        return min(scenario.ticks(scenario.far.step_s), *readings, *(due - tick for due, _, _ in self._on_the_way))

    @property
    def _phase(self) -> Phase:
        return self._advice.phase if self._advice else Phase.ACQUIRE

    def _start_faults(self) -> list[FaultTable]:
        """Begin the faults that are due, and return those in force."""
        world = self.world
        for fault in self._faults.newly_begun(world.time_s, self._phase, math.hypot(*world.ports.position_m)):
            if fault.kind == "clock-step":
                self._clock_offset_s += fault.offset_s or 0.0
            if fault.delta_v_m_s is not None:
                self.world = replace(world, chaser=world.chaser.pushed(world.orbit_axes @ fault.delta_v_m_s))
        faults = self._faults.active(world.time_s)
        self._thrusters.strengths = self._sound_strengths.copy()
        self._thrusters.stuck[:] = False
        for fault in faults:
            index = self._unlucky_thruster if fault.thruster is None else fault.thruster
            if fault.kind == "stuck-thruster":
                self._thrusters.stuck[index] = True
            elif fault.kind == "weak-thruster":
                self._thrusters.strengths[index] *= _WEAK_SHARE if fault.share is None else fault.share
        return faults

    def _take_frame(self, due: list[Instrument], reading: Reading, faults: list[FaultTable]) -> Frame:
        world, seed = self.world, int(self._pixel_rng.integers(1 << 62))
        stamp_s = self.clock() + sum(fault.offset_s or 0.0 for fault in faults if fault.kind == "wrong-times")
        motion = self._controller.report(world.time_s, stamp_s, reading, world.orbit_axes)
        if any(fault.kind == "wrong-attitude" for fault in faults):
            motion = replace(motion, inertial_from_chaser=motion.inertial_from_chaser @ _WRONG_TURN)
        order = self._operator.command(world.time_s, self._advice, math.hypot(*world.ports.position_m))
        readings, reported = self._rig.read(due, faults, seed), self._mission.scenario.chaser.reports_motion
        image = np.asarray(readings.pop(OWN_CAMERA_NAME)) if OWN_CAMERA_NAME in readings else None
        return Frame(image, stamp_s, self._hints(), motion if reported else None, order, readings=readings)

    def _hints(self) -> Hints:
        """The ground's word on the range: an interval that holds the truth, at a place in it that each run draws."""
        ground = self._mission.scenario.ground
        if ground is None or self.world.time_s > ground.lasts_s:
            return Hints()
        share = ground.range_error_share
        estimate_m = self.world.camera_from_body.range_m / (1 + share * self._ground_error)
        return Hints(range_m=(estimate_m * (1 - share), estimate_m * (1 + share)))

    def _deliver(self, link: Link, faults: list[FaultTable], watch: Watcher | None) -> None:
        _, frame, then = self._on_the_way[0]
        if self._lost is not None:
            frame, self._lost = frame.after(self._lost), None
        shares = [1.0 if fault.share is None else fault.share for fault in faults if fault.kind == "lost-frames"]
        answer = None
        if shares and self._fault_rng.uniform() < max(shares):
            self._lost = frame
        else:
            answer = link.step(frame, {fault.kind for fault in faults})
        self._on_the_way.popleft()
        if answer is not None:
            self._advice = answer.advice
            if answer.measurement.valid and answer.measurement.pose is not None:
                error = answer.measurement.pose.error_to(then.camera_from_body)
                turn_deg, shift_m = math.degrees(math.hypot(*error[:3])), math.hypot(*error[3:])
                self._false_valid += turn_deg > FALSE_DEG or shift_m > FALSE_SHARE * then.distance_m
        coasted = then.after(self._mission.settings.latency_s)
        self._samples.append(Sample.of(self.world, coasted, answer, self._thrusters.used_kg, frame))
        if watch is not None:
            watch(frame, answer, self._samples[-1])

    def _ending(self) -> Outcome | None:
        """The endings in which nothing touches. They stop the run, and never steer it."""
        world, advice = self.world, self._advice
        if advice is not None and advice.berthing is not None:
            return self._judge.berth(world, advice.berthing)
        silent = any(
            fault.kind in _SILENCES and fault.share in (None, 1) and math.isinf(end_s)
            for fault, _, end_s in self._faults.spans()
        )
        given_up = self._phase is Phase.ABORT and not self._operator.may_resume
        leaving = world.offset_m @ (world.chaser.velocity - world.target.velocity) > 0
        if not ((silent or given_up) and leaving and world.distance_m > self._mission.approach.layout.keep_out_m):
            self._leaving_s = world.time_s
        if world.time_s - self._leaving_s < _LEAVING_S:
            return None
        return Outcome.ABORTED if self._judge.drifts_clear(world) else Outcome.COLLIDED
