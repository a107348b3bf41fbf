"""Client, server and guidance together, under every mishap and command in any order.

The chaser moves along the port's axis, and flies what the client hands it. Vision is stood in for: a frame's pixels
hold its number, by which its measurement is looked up.
"""

import threading
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np
import pytest
from flights import BLIND
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from served import PATIENCE_S

from berthsight import (
    Camera,
    ChaserMotion,
    Client,
    Command,
    Frame,
    InputError,
    Limits,
    Measurement,
    Mode,
    Phase,
    Plan,
    Pose,
    Reason,
    Server,
    Settings,
    TrackState,
    Unreachable,
    pipeline,
)
from berthsight.service.workers import runner
from berthsight.tracking.tracker import Tracked

CAMERA = Camera.centred(8, 8, 9.0)
HOLDS_M = (9.0, 7.0)
SETTINGS = Settings(
    port="aft",
    plan=Plan(hold_points_m=HOLDS_M, wait_for_resume=True),
    limits=Limits(retreat_after_s=2, abort_after_s=3),
    orbit_rate_rad_s=1e-6,
)
# The camera faces the telescope's port, which is at x = -2.4, so that closing is along the camera's z.
BODY_FROM_CAMERA = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
ROLLED = np.diag([-1.0, -1, 1])
COVARIANCE = np.diag([1e-8] * 3 + [1e-6] * 3)
MOVING = (Phase.FLY_AROUND, Phase.APPROACH, Phase.FINAL_APPROACH)


class Mission(RuleBasedStateMachine):
    model = None

    def __init__(self):
        super().__init__()
        self.rng, self.patch = np.random.default_rng(0), pytest.MonkeyPatch()
        self.measurements, self.commands, self.burnt = [], [], [np.zeros(3)]
        self.numbers, self.processed, self.faults = {}, {}, []
        self.may_answer = threading.Event()
        self.may_answer.set()
        self._stand_in_for_vision()
        self.server = Server([self.model]).__enter__()
        self.address, self.stream = self.server.address, None
        self.clock_s, self.range_m, self.closing_m_s = 1e4, 0.0, 0.0
        self.flying, self.to_burn, self.order, self.unsent = None, 0.0, Command.NONE, None
        self.answered, self.aborted_at, self.released = -1, None, 0

    def _stand_in_for_vision(self):
        mission, process = self, pipeline.Pipeline.process

        class Tracker:
            def __init__(self, *_, **__):
                pass

            def step(self, image, *_, **__):
                return Tracked(TrackState.TRACKING, mission.measurements[number_of(image)])

            def prepare(self):
                pass

        def checked(track, frame, search):
            assert mission.may_answer.wait(PATIENCE_S)
            answer = process(track, frame, search)
            mission.no_burn_is_lost_or_counted_twice(track, frame)
            return answer

        self.patch.setattr(pipeline, "Tracker", Tracker)
        self.patch.setattr(pipeline.Pipeline, "process", checked)
        self.patch.setattr(runner, "rehearse", lambda _: None)

    @initialize(mode=st.sampled_from(Mode), range_m=st.sampled_from([8.99, 9.01, 10.5]))
    def open(self, mode, range_m):
        self.mode, self.range_m = mode, range_m
        self.stream = Client(self.address, timeout_s=PATIENCE_S).stream(
            "", CAMERA, SETTINGS, mode, clock=lambda: self.clock_s
        )
        self.fly(4, "lit")

    def teardown(self):
        self.may_answer.set()
        if self.stream:
            self.stream.close()
        if self.server:
            self.server.kill()
        self.patch.undo()
        assert not self.faults

    @rule(count=st.sampled_from([1, 2, 6, 25]), view=st.sampled_from(["lit", "lit", "dark", "rolled"]))
    def fly(self, count, view):
        """A rolled pose, once it persists, starts the filter again."""
        for _ in range(count if self.server else 1):
            self.hand_over(self.stream.step, self.next_frame(view))

    @precondition(lambda self: self.mode is Mode.LATEST_FRAME)
    @rule(count=st.integers(1, 8), view=st.sampled_from(["lit", "dark"]), spoilt=st.booleans())
    def send_while_the_server_is_slow(self, count, view, spoilt):
        self.may_answer.clear()
        for index in range(count):
            frame = self.next_frame(view)
            self.hand_over(self.stream.send, cropped(frame) if spoilt and index == 0 else frame)
        self.may_answer.set()

    @precondition(lambda self: self.mode is Mode.LATEST_FRAME and self.server)
    @rule(count=st.integers(1, 8), view=st.sampled_from(["lit", "dark"]), then_crash=st.booleans())
    def keep_a_frame_in_flight(self, count, view, then_crash):
        """The next frame is handed over just as each answer comes in, so that the client is never idle."""
        take, left, done = self.stream._take, [count], threading.Event()

        def take_while_busy(*arguments):
            if left[0]:
                left[0] -= 1
                self.stream.send(self.carrying_unsent(self.next_frame(view)))
                if not left[0]:
                    self.may_answer.clear()
                    done.set()
            take(*arguments)
            self.read_answer()

        self.fly(2, view)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(self.stream, "_take", take_while_busy)
            if self.unsent is None:
                self.stream.send(self.next_frame(view))
                assert done.wait(PATIENCE_S)
        with self.stream._changed:
            pass
        if then_crash:
            self.restart_server()
        self.may_answer.set()

    @precondition(lambda self: self.server)
    @rule()
    def lose_an_answer(self):
        """The connection goes after the track has taken a frame."""

        def lost(*_):
            patch.undo()
            self.stream.disconnect()

        self.fly(1, "lit")
        with pytest.MonkeyPatch.context() as patch:
            if self.stream._connection:
                patch.setattr(self.stream, "_take", lost)
            self.fly(1, "lit")

    @rule(order=st.sampled_from([Command.HOLD, Command.RESUME, Command.RESUME, Command.ABORT]))
    def command(self, order):
        self.order = order

    @rule()
    def drop_a_frame(self):
        self.unsent = self.carrying_unsent(self.next_frame("lit"))

    @rule()
    def send_a_damaged_frame(self):
        if self.server:
            self.hand_over(self.stream.step, cropped(self.next_frame("lit")))

    @rule(ahead_s=st.sampled_from([-500.25, 60.25, 86_400.25]))
    def stamp_a_frame_wrongly(self, ahead_s):
        self.hand_over(self.stream.step, self.next_frame("lit", ahead_s))

    @rule(step_s=st.sampled_from([-3000.125, -3.125, 60.125]))
    def set_the_clock(self, step_s):
        self.clock_s += step_s

    @rule()
    def disconnect(self):
        self.stream.disconnect()

    @precondition(lambda self: self.server)
    @rule()
    def kill_server(self):
        self.server.kill()
        self.server = None

    @rule()
    def restart_server(self):
        if self.server:
            self.server.kill()
        self.server = Server([self.model], self.address).__enter__()

    def next_frame(self, view, ahead_s=0.0):
        """A second passes."""
        manoeuvre = self.stream.correction()
        self.read_answer()
        if manoeuvre is not self.flying:
            taken = self.numbers[manoeuvre.time_s]
            self.flying = manoeuvre
            self.to_burn = manoeuvre.delta_v_chaser_m_s[2] - (self.burnt[-1] - self.burnt[taken + 1])[2]
        burn = np.array([*1e-7 * self.rng.normal(size=2), np.clip(self.to_burn, -0.03, 0.03)])
        self.range_m -= self.closing_m_s + burn[2] / 2
        self.to_burn, self.closing_m_s, self.clock_s = (
            self.to_burn - burn[2],
            self.closing_m_s + burn[2],
            self.clock_s + 1,
        )
        if self.released < len(HOLDS_M) and not self.range_m > HOLDS_M[self.released] - 0.5:
            self.faults.append(f"at {self.range_m} m with {self.released} hold points released")

        number, order, self.order = len(self.measurements), self.order, Command.NONE
        attitude = BODY_FROM_CAMERA @ ROLLED if view == "rolled" else BODY_FROM_CAMERA
        pose = Pose(attitude, np.array([-2.4 - self.range_m, 0, 0])).inverse()
        self.measurements.append(BLIND if view == "dark" else Measurement(True, Reason.NONE, 1.0, pose, COVARIANCE))
        self.commands.append(order)
        self.burnt.append(self.burnt[-1] + burn)
        # Its number makes each stamp one of a kind, however the clock is set.
        time_s = self.clock_s + ahead_s - 1e-6 * number
        self.numbers[time_s] = number
        motion = ChaserMotion(np.eye(3), np.zeros(3), burn, np.eye(3))
        return Frame(np.full((8, 2), number, np.int32).view(np.uint8), time_s, motion=motion, command=order)

    def carrying_unsent(self, frame):
        frame, self.unsent = frame.after(self.unsent) if self.unsent else frame, None
        return frame

    def hand_over(self, call, frame):
        frame = self.carrying_unsent(frame)
        try:
            with suppress(Unreachable):
                call(frame)
        except InputError:
            self.unsent = frame
        self.read_answer()
        assert not self.faults

    def read_answer(self):
        """Both `step` and `receive` leave the newest here."""
        with self.stream._changed:
            if (answer := self.stream._answer) and self.numbers[answer.time_s] > self.answered:
                self.judge(answer, self.numbers[answer.time_s])

    def judge(self, answer, number):
        advice, given = answer.advice, self.commands[: number + 1]
        resumed_at = max((index for index, order in enumerate(given) if order is Command.RESUME), default=-1)
        standing = set(given[resumed_at + 1 :])
        aborted = Command.ABORT in standing or (self.aborted_at is not None and resumed_at <= self.aborted_at)
        resumes = self.commands[self.answered + 1 : number + 1].count(Command.RESUME)
        closing = 0.0
        if advice.correction and not (answer.measurement.valid and answer.state.age_s == 0):
            changes = (advice.correction.manoeuvre.delta_v_chaser_m_s, advice.correction.fallback.delta_v_chaser_m_s)
            closing = max(change[2] - 0.01 * np.linalg.norm(change) for change in changes)
        broken = {
            "an abort ended without a resume": aborted and advice.phase is not Phase.ABORT,
            "a hold ended without a resume": Command.HOLD in standing and advice.phase in MOVING,
            "a hold point was released without a resume": advice.hold_points_released > self.released + resumes,
            "a frame without a trusted pose added closing speed": closing > 1e-9,
        }
        self.faults += [f"frame {number}: {fault}" for fault, happened in broken.items() if happened]
        self.answered, self.released = number, advice.hold_points_released
        self.aborted_at = number if advice.phase is Phase.ABORT else None

    def no_burn_is_lost_or_counted_twice(self, track, frame):
        """A new track's first burn is all since some frame that an older one took."""
        number = number_of(frame.image)
        starts = self.processed[track][-1:] if track in self.processed else [-1, *chain(*self.processed.values())]
        owed = [self.burnt[number + 1] - self.burnt[start + 1] for start in starts]
        if not any(np.allclose(frame.motion.delta_v_chaser_m_s, burn, rtol=0, atol=1e-11) for burn in owed):
            self.faults.append(f"frame {number}: a burn was lost or counted twice")
        self.processed.setdefault(track, []).append(number)


def number_of(image):
    return int(image.view(np.int32)[0, 0])


def cropped(frame):
    return replace(frame, image=frame.image[:4])


def test_no_mishap_overrules_the_operator(telescope_model, monkeypatch):
    monkeypatch.setattr(Mission, "model", telescope_model)
    run_state_machine_as_test(Mission, settings=settings(max_examples=60, stateful_step_count=30))
