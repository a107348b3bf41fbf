"""Client, server, guidance and follower together, under every mishap and command in any order.

The chaser moves along the port's axis, under the follower's force. Vision is stood in for: a frame's pixels hold its
number, by which its measurement is looked up.
"""

import threading
from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
import pytest
from flights import BLIND
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test
from served import PATIENCE_S

from berthsight import (
    Camera,
    Cause,
    ChaserMotion,
    Client,
    Command,
    Follower,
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
from berthsight.service.client.stream import Stream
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
# Enough control steps between frames for a follower to have found the time again.
STEPS, MASS_KG, FORCE_N = 4, 100.0, 3.0
ORDERS = st.sampled_from([Command.HOLD, Command.RESUME, Command.RESUME, Command.ABORT])
# What an operator does: stop and go on, give leave, or anything at all.
ACTS = st.sampled_from([(Command.HOLD, Command.RESUME), (Command.ABORT, Command.RESUME), (Command.RESUME,)])
RUNS = st.builds(lambda act, more: (*act, *more), ACTS, st.lists(ORDERS, max_size=2)) | st.lists(ORDERS, max_size=4)
WAYS = ("dropped", "damaged", "slow server", "no server", "delivered")


class Operator:
    """What the commands mean to whoever gave them, one by one. It knows nothing of frames or of how they travel."""

    def __init__(self):
        self.held = self.aborted = False

    def says(self, order):
        """Whether that is leave to pass a hold point, if the chaser is at one. Ending a hold or an abort is not."""
        leave = order is Command.RESUME and not (self.held or self.aborted)
        self.held = order is Command.HOLD or (self.held and order is not Command.RESUME)
        self.aborted = order is Command.ABORT or (self.aborted and order is not Command.RESUME)
        return leave


class Mission(RuleBasedStateMachine):
    model = None

    def __init__(self):
        super().__init__()
        self.rng, self.patch = np.random.default_rng(0), pytest.MonkeyPatch()
        self.measurements, self.commands, self.ranges_m, self.burnt = [], [], [], [np.zeros(3)]
        self.numbers, self.processed, self.faults = {}, {}, []
        self.may_answer = threading.Event()
        self.may_answer.set()
        self._stand_in_for_vision()
        self.server = Server([self.model]).__enter__()
        self.address, self.stream = self.server.address, None
        self.clock_s, self.range_m, self.closing_m_s = 1e4, 0.0, 0.0
        self.orders, self.unsent, self.operator = deque(), None, Operator()
        self.answered, self.waiting, self.released = -1, False, 0
        self.follower, self.flown = Follower(SETTINGS, MASS_KG, np.ones(3), FORCE_N, 1.0), []
        self.follower.measure(self.clock_s, ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3), np.eye(3)))
        self.has_the_time = True

    def _stand_in_for_vision(self):
        mission, process, take = self, pipeline.Pipeline.process, Stream._take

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

        def judged(stream, answer, message):
            take(stream, answer, message)
            mission.judge(answer, mission.numbers[answer.time_s])

        self.patch.setattr(Stream, "_take", judged)
        self.patch.setattr(pipeline, "tracker_for", Tracker)
        self.patch.setattr(pipeline.Pipeline, "process", checked)
        self.patch.setattr(runner, "rehearse", lambda _: None)

    @initialize(
        mode=st.sampled_from(Mode), range_m=st.sampled_from([8.99, 9.01, 10.5]), orders=RUNS, way=st.sampled_from(WAYS)
    )
    def open(self, mode, range_m, orders, way):
        """Most missions begin at a waiting hold point, where a run of commands has most to get wrong."""
        self.mode, self.range_m = mode, range_m
        self.stream = Client(self.address, timeout_s=PATIENCE_S).stream(
            "", CAMERA, SETTINGS, mode, clock=lambda: self.clock_s
        )
        self.fly(6, "lit")
        self.give_a_run_of_commands(orders, way)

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

    @rule(order=ORDERS)
    def command(self, order):
        self.orders.append(order)

    @rule(orders=RUNS, way=st.sampled_from(WAYS))
    def give_a_run_of_commands(self, orders, way):
        self.orders.extend(orders)
        if way == "slow server" and self.mode is Mode.LATEST_FRAME:
            self.send_while_the_server_is_slow(len(self.orders), "lit", spoilt=False)
        elif way == "no server" and self.server:
            self.kill_server()
        while self.orders:
            {"dropped": self.drop_a_frame, "damaged": self.send_a_damaged_frame}.get(way, self.send_a_frame)()
        if not self.server:
            self.restart_server()
        self.send_a_frame()

    @precondition(lambda self: len(self.flown) > 1)
    @rule(back=st.integers(2, 4))
    def hand_the_follower_an_old_manoeuvre(self, back):
        self.follower.follow(self.flown[-back:][0])

    @rule()
    def drop_a_frame(self):
        self.unsent = self.carrying_unsent(self.next_frame("lit"))

    @rule()
    def send_a_damaged_frame(self):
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

    def send_a_frame(self):
        self.hand_over(self.stream.step, self.next_frame("lit"))

    def control(self):
        """One step. Thrust may only take the velocity towards what the client's newest manoeuvre asks for."""
        manoeuvre, to_go = self.stream.correction(), 0.0
        if manoeuvre is not None:
            at_frame = self.burnt[self.numbers[manoeuvre.time_s] + 1][2]
            to_go = at_frame + manoeuvre.delta_v_chaser_m_s[2] - self.closing_m_s
            if not self.flown or manoeuvre is not self.flown[-1]:
                self.flown.append(manoeuvre)
                self.follower.follow(manoeuvre)
        push = self.follower.command(1 / STEPS)[0][2] / MASS_KG / STEPS
        if not min(to_go, 0) - 1e-9 <= push <= max(to_go, 0) + 1e-9:
            self.faults.append(f"the follower gave {push} m/s with {to_go} to go")
        if self.has_the_time and abs(to_go) > 1e-6 and not push:
            self.faults.append(f"the follower gave nothing with {to_go} m/s to go")
        burn = np.array([*1e-7 * self.rng.normal(size=2), push])
        self.range_m -= (self.closing_m_s + push / 2) / STEPS
        self.closing_m_s, self.clock_s, self.has_the_time = self.closing_m_s + push, self.clock_s + 1 / STEPS, False
        with suppress(InputError):
            self.follower.measure(self.clock_s, ChaserMotion(np.eye(3), np.zeros(3), burn, np.eye(3)))
            self.has_the_time = True
        return burn

    def next_frame(self, view, ahead_s=0.0):
        """A second passes."""
        burn = sum(self.control() for _ in range(STEPS))
        if not self.has_the_time:
            self.faults.append("the follower has not found the time again")
        if self.released < len(HOLDS_M) and not self.range_m > HOLDS_M[self.released] - 0.5:
            self.faults.append(f"at {self.range_m} m with {self.released} hold points released")

        number, order = len(self.measurements), self.orders.popleft() if self.orders else Command.NONE
        attitude = BODY_FROM_CAMERA @ ROLLED if view == "rolled" else BODY_FROM_CAMERA
        pose = Pose(attitude, np.array([-2.4 - self.range_m, 0, 0])).inverse()
        self.measurements.append(BLIND if view == "dark" else Measurement(True, Reason.NONE, 1.0, pose, COVARIANCE))
        self.commands.append(order)
        self.ranges_m.append(self.range_m)
        self.burnt.append(self.burnt[-1] + burn)
        # Its number makes each stamp one of a kind, however the clock is set.
        time_s = self.clock_s + ahead_s - 1e-5 * number
        self.numbers[time_s] = number
        motion = self.follower.motion_at(self.clock_s, time_s)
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
        assert not self.faults

    def judge(self, answer, number):
        """Each answer that the client takes, against all that the operator has said up to its frame."""
        advice, operator, last = answer.advice, self.operator, self.answered
        near = [self.is_at_hold_point(range_m) for range_m in self.ranges_m]
        leaves = sum(
            operator.says(self.commands[index]) and any(near[max(last, 0) : index + 1])
            for index in range(last + 1, number + 1)
        )
        # Nothing that the client has not seen can have come between the operator's leave and this answer.
        straight_on = any((last, number) in pairwise(numbers) for numbers in list(self.processed.values()))
        unhindered = straight_on and near[number] and Command.ABORT not in self.commands[last + 1 : number + 1]
        owed = self.waiting and leaves and unhindered and answer.state and answer.state.age_s == 0
        closing = 0.0
        if advice.correction and not (answer.measurement.valid and answer.state.age_s == 0):
            changes = (advice.correction.manoeuvre.delta_v_chaser_m_s, advice.correction.fallback.delta_v_chaser_m_s)
            closing = max(change[2] - 0.01 * np.linalg.norm(change) for change in changes)
        broken = {
            "an abort ended without a resume": operator.aborted and advice.phase is not Phase.ABORT,
            "a hold ended without a resume": operator.held and advice.phase in MOVING,
            "an abort outlasted its resume": (advice.phase, advice.cause) == (Phase.ABORT, Cause.COMMANDED)
            and not operator.aborted,
            "a hold point was released without leave": advice.hold_points_released > self.released + leaves,
            "leave was lost": owed and advice.hold_points_released <= self.released,
            "a frame without a trusted pose added closing speed": closing > 1e-9,
        }
        self.faults += [f"frame {number}: {fault}" for fault, happened in broken.items() if happened]
        self.answered, self.released = number, advice.hold_points_released
        self.waiting = advice.cause is Cause.HOLD_POINT and self.released < len(HOLDS_M)
        operator.aborted |= advice.phase is Phase.ABORT  # Guidance's own takes a resume too.

    def is_at_hold_point(self, range_m):
        return self.released >= len(HOLDS_M) or range_m < 1.25 * HOLDS_M[self.released]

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


@pytest.mark.parametrize("way", WAYS)
def test_a_hold_and_its_resume_leave_the_chaser_waiting_at_the_hold_point(telescope_model, monkeypatch, way):
    monkeypatch.setattr(Mission, "model", telescope_model)
    mission = Mission()
    try:
        mission.open(Mode.LATEST_FRAME, 9.01, [Command.HOLD, Command.RESUME], way)
        mission.fly(25, "lit")
        assert mission.waiting and mission.released == 0
        mission.give_a_run_of_commands([Command.RESUME], "delivered")
        mission.fly(25, "lit")
        assert mission.range_m < 8.5
    finally:
        mission.teardown()
