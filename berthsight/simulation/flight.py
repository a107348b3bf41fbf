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
from berthsight.simulation.camera_faults import FaultyCamera
from berthsight.simulation.commands import Operator
from berthsight.simulation.contact import Contact, Judge, Outcome
from berthsight.simulation.controller import Controller, InertialSensors, Reading
from berthsight.simulation.dynamics import orbit_axes
from berthsight.simulation.events import Schedule
from berthsight.simulation.flight_log import FlightLog, Sample
from berthsight.simulation.link import Link
from berthsight.simulation.mission import Mission
from berthsight.simulation.scenario import FaultTable
from berthsight.simulation.vehicles import THRUSTERS, Thrusters
from berthsight.simulation.world import World, first_world

Watcher = Callable[[Frame, Answer | None, Sample], None]

_SILENCES = ("lost-frames", "dropped-connection", "server-killed")
# What is left of a weak thruster's thrust, unless the scenario says.
_WEAK_SHARE = 0.5
# An abort is over when the chaser has been moving away outside the keep-out zone for this long, its burn done.
_LEAVING_S = 10.0
# What a star tracker that has mistaken its stars adds to the attitude that is reported.
_WRONG_TURN = Rotation.from_rotvec([0.1, 0.1, 0.1]).as_matrix()
_NO_IMAGE = np.zeros((1, 1), np.uint8)


class Flight:
    """One run, which `seed` and `run` decide wholly. With no `camera`, nothing is rendered."""

    def __init__(self, mission: Mission, camera: SyntheticCamera | None, seed: int = 0, run: int = 0) -> None:
        self._mission, self._seed, self._run = mission, seed, run
        self._renderer = camera.renderer if camera else "none"
        self._camera = FaultyCamera(camera) if camera else None
        scenario = mission.scenario
        # Each has its own stream, so that a run on perfect navigation has the same start and the same thrusters.
        start, thrust, sensors, self._pixel_rng, self._fault_rng = np.random.default_rng([seed, run]).spawn(5)
        self.world = first_world(mission, start)
        self._thrusters = Thrusters(mission.vehicle, scenario.chaser.thrust_error, thrust)
        self._sound_strengths = self._thrusters.strengths.copy()
        self._unlucky_thruster = int(self._fault_rng.integers(THRUSTERS))
        self._sensors = InertialSensors(sensors, noise=0.0 if camera is None else 1.0)
        self._controller = Controller(
            mission.vehicle,
            mission.settings.latency_s,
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
        self._false_valid, self._leaving_s = 0, 0.0

    def clock(self) -> float:
        """The chaser's own."""
        return self.world.time_s + self._clock_offset_s

    def world_at(self, time_s: float) -> World:
        """The truth when a frame that is on its way was taken. The link to the service is never given this."""
        return next(world for _, frame, world in self._on_the_way if frame.time_s == time_s)

    def fly(self, link: Link, watch: Watcher | None = None) -> FlightLog:
        """Fly to the end, and close the link."""
        start_range_m, outcome = self.world.distance_m, Outcome.TIMEOUT
        with closing(link):
            for step in range(math.ceil(self._mission.scenario.time_limit_s / self._mission.scenario.step_s)):
                if ended := self._step(step, link, watch):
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
            [(fault.kind, start_s, min(end_s, world.time_s)) for fault, start_s, end_s in self._faults.spans()],
            hold_points_passed_without_leave=len(self._operator.passed_without_leave),
        )

    def _step(self, step: int, link: Link, watch: Watcher | None) -> Outcome | None:
        scenario, step_s = self._mission.scenario, self._mission.scenario.step_s
        reading, faults = self._sensors.read(self.world.chaser), self._faults.active(self.world.time_s)
        if step % round(1 / scenario.camera.fps / step_s) == 0:
            faults = self._start_faults()
            self._on_the_way.append((step + scenario.delay_steps, self._take_frame(reading, faults), self.world))
        if self._on_the_way and self._on_the_way[0][0] <= step:
            self._deliver(link, faults, watch)
            if ended := self._ending():
                return ended
        self._controller.follow(link.manoeuvre())
        holding = self._phase in (Phase.HOLD, Phase.CAPTURE)
        pulses = self._controller.pulses(self.world.time_s, reading, step_s, position_mode=holding)
        acceleration, torque = self._thrusters.fire(*pulses, step_s)
        felt = acceleration if scenario.chaser.burns == "measured" else self._thrusters.commanded_m_s2
        self._sensors.feel(self.world.chaser, felt, step_s)
        self.world = self.world.after(step_s, acceleration, torque)
        return self._judge.touch(self.world)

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
                self.world = replace(world, chaser=world.chaser.pushed(orbit_axes(world.target) @ fault.delta_v_m_s))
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

    def _take_frame(self, reading: Reading, faults: list[FaultTable]) -> Frame:
        world, seed = self.world, int(self._pixel_rng.integers(1 << 62))
        stamp_s = self.clock() + sum(fault.offset_s or 0.0 for fault in faults if fault.kind == "wrong-times")
        motion = self._controller.report(world.time_s, stamp_s, reading, orbit_axes(world.target))
        if any(fault.kind == "wrong-attitude" for fault in faults):
            motion = replace(motion, inertial_from_chaser=motion.inertial_from_chaser @ _WRONG_TURN)
        order = self._operator.command(world.time_s, self._advice, math.hypot(*world.ports.position_m))
        image = self._camera.photograph(world, faults, seed) if self._camera else _NO_IMAGE
        return Frame(
            image, stamp_s, motion=motion if self._mission.scenario.chaser.reports_motion else None, command=order
        )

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
        self._samples.append(Sample.of(self.world, coasted, answer, self._thrusters.used_kg))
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
