"""Commands whose frames are dropped, against the same commands on frames of their own."""

from functools import cache, reduce
from itertools import product

import numpy as np
import pytest
from flights import telescope_field
from hypothesis import given, settings
from hypothesis import strategies as st

from berthsight import Chaser, Command, Frame, InputError, Limits, Measurement, Plan, Pose, Reason, State
from berthsight.guidance.approach import lay_out
from berthsight.guidance.guide import Guide
from berthsight.navigation.state import OwnMotion
from berthsight.training.telescope import telescope

NONE, HOLD, RESUME, ABORT = Command
BODY_FROM_CAMERA, ZERO = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]]), np.zeros(3)
# The chaser's range, with a hold point at 8 m, and what it has been told there.
STARTS = {
    "on its way": (12.0, ()),
    "held on its way": (12.0, (HOLD,)),
    "waiting": (8.01, ()),
    "waiting just inside": (7.99, ()),
    "held while waiting": (8.01, (HOLD,)),
    "released": (8.01, (RESUME,)),
    "aborted": (7.99, (ABORT,)),
}


@cache
def approach():
    target, plan = telescope(), Plan(hold_points_m=(8.0,), wait_for_resume=True)
    return lay_out(target.mesh, telescope_field(), target.ports[0], Chaser(), plan, Limits(), 0.0)


def told(*commands, earlier=()):
    """The last of a frame for each command, with the others dropped."""
    frames = [Frame(np.zeros((1, 1), np.uint8), 0.0, command=each, earlier_commands=earlier) for each in commands]
    return reduce(lambda dropped, frame: frame.after(dropped), frames)


class Chase:
    """A chaser at rest on the port's axis."""

    def __init__(self, range_m, commands=()):
        self.guide, self.time_s, self.range_m = Guide(approach(), telescope_field()), 0.0, range_m
        self.see(*map(told, (NONE, NONE, *commands)))

    def see(self, *frames):
        pose = Pose(BODY_FROM_CAMERA, np.array([-2.4 - self.range_m, 0, 0])).inverse()
        for frame in frames:
            self.time_s += 0.5
            state = State(self.time_s, 0.0, pose, ZERO, ZERO, True, 1e-8 * np.eye(12), None, None)
            own = OwnMotion(self.time_s, BODY_FROM_CAMERA, BODY_FROM_CAMERA, ZERO, ZERO)
            self.guide.catch_up(frame.earlier_commands)
            advice = self.guide.step(state, own, Measurement(True, Reason.NONE, 1.0, pose), frame.command)
        return advice

    def outcome(self, *frames):
        advice = self.see(*frames, *[told(NONE)] * 3)
        return advice.phase, advice.cause, advice.hold_points_released


def test_a_resume_that_ends_a_dropped_hold_releases_no_hold_point():
    assert Chase(8.01).outcome(told(HOLD, RESUME)) == ("hold", "hold_point", 0)
    assert Chase(8.01).outcome(told(RESUME, HOLD)) == ("hold", "commanded", 1)
    assert Chase(8.01).outcome(told(HOLD, RESUME, RESUME, NONE)) == ("approach", "none", 1)


@pytest.mark.parametrize("start", STARTS)
def test_commands_in_any_order_do_the_same_whether_or_not_their_frames_are_dropped(start):
    # By the fourth frame after an abort the hold point is waiting again, which is the next test's case.
    for count in range(1, 4 if start == "aborted" else 5):
        for run in product((HOLD, RESUME, ABORT), repeat=count):
            assert Chase(*STARTS[start]).outcome(told(*run)) == Chase(*STARTS[start]).outcome(*map(told, run)), run


def test_a_resume_is_not_kept_for_a_hold_point_at_which_no_answer_has_shown_the_chaser():
    arriving = Chase(12.0)
    arriving.range_m = 8.01
    for chase in (arriving, Chase(*STARTS["aborted"])):
        assert chase.outcome(told(*[RESUME] * 4, NONE)) == ("hold", "hold_point", 0)


@settings(max_examples=150)
@given(start=st.sampled_from(list(STARTS)), run=st.lists(st.sampled_from([*Command, RESUME]), min_size=5, max_size=40))
def test_a_long_run_is_carried_as_a_short_one_with_the_same_effect(start, run):
    merged, whole = told(*run), told(run[-1], earlier=run[:-1])
    assert len(merged.commands) <= 6
    assert Chase(*STARTS[start]).outcome(merged) == Chase(*STARTS[start]).outcome(whole)


def test_earlier_commands_may_be_spelt_out_but_not_misspelt():
    assert told("resume", earlier=["hold", "none"]).commands == (HOLD, RESUME)
    with pytest.raises(InputError, match="'hodl' is no Command"):
        told(RESUME, earlier=["hodl"])
