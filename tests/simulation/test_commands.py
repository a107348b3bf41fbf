"""What the simulator counts as leave to pass a hold point."""

from types import SimpleNamespace

import pytest
from flights import mission_like

from berthsight.guidance.advice import Cause, Phase
from berthsight.simulation.commands import Operator


@pytest.mark.parametrize(
    ("orders", "phase", "leave"),
    [
        ("", Phase.HOLD, False),
        ("resume", Phase.HOLD, True),
        ("hold resume", Phase.HOLD, False),
        ("hold hold resume", Phase.HOLD, False),
        ("abort resume", Phase.HOLD, False),
        ("resume", Phase.ABORT, False),
        ("hold resume resume", Phase.HOLD, True),
        ("resume hold resume", Phase.HOLD, True),
    ],
)
def test_a_resume_that_only_ends_a_hold_or_an_abort_is_no_leave(orders, phase, leave):
    kinds = orders.split()
    commands = [{"kind": kind, "after_s": float(second)} for second, kind in enumerate(kinds)]
    plan = {"hold_points_m": [5.0], "wait_for_resume": True}
    operator = Operator(mission_like("vbar", plan=plan, command=commands, operator={"resumes_after_s": 60.0}))
    advice = SimpleNamespace(phase=phase, cause=Cause.HOLD_POINT)
    assert [operator.command(second, advice, 5.0) for second in range(len(kinds))] == kinds
    operator.command(10.0, advice, 3.5)
    assert operator.passed_without_leave == (set() if leave else {5.0})
