"""Whoever gives the chaser its commands, and the truth of whether it waited for them."""

import math
from collections import deque

from berthsight.guidance.advice import Advice, Cause, Phase
from berthsight.guidance.settings import Command
from berthsight.simulation.events import Schedule
from berthsight.simulation.mission import Mission

# Multiples of a hold point's range, with room for the errors of navigation and control. A resume within the first is
# leave to pass it, until the chaser is beyond the second again. It has been passed inside the third.
_AT_HOLD, _BEHIND_HOLD, _PAST_HOLD = 1.25, 1.4, 0.8


class Operator:
    def __init__(self, mission: Mission) -> None:
        self._schedule, self._patience_s = Schedule(mission.scenario.command), mission.scenario.operator.resumes_after_s
        self._orders: deque[Command] = deque()
        self._moving_s, self._stopped = 0.0, False
        self._leave = dict.fromkeys(
            mission.approach.hold_ranges_m if mission.approach.plan.wait_for_resume else (), False
        )
        self.passed_without_leave: set[float] = set()

    @property
    def may_resume(self) -> bool:
        """Whether a resume that would end an abort is still to come."""
        return any(order.kind == "resume" for order in self._schedule.waiting()) or Command.RESUME in self._orders

    def command(self, time_s: float, advice: Advice | None, range_m: float) -> Command:
        """For the frame taken now. `range_m` is truly from port to port."""
        phase = advice.phase if advice else Phase.ACQUIRE
        self._orders.extend(Command(order.kind) for order in self._schedule.newly_begun(time_s, phase, range_m))
        if advice is None or advice.cause is not Cause.HOLD_POINT:
            self._moving_s = time_s
        elif time_s - self._moving_s >= (math.inf if self._patience_s is None else self._patience_s):
            self._orders.append(Command.RESUME)
            self._moving_s = time_s
        order = self._orders.popleft() if self._orders else Command.NONE
        self._judge(order, phase, range_m)
        return order

    def _judge(self, order: Command, phase: Phase, range_m: float) -> None:
        """A resume that ends the operator's own hold, or anybody's abort, is spent on that."""
        unspent = order is Command.RESUME and not self._stopped and phase is not Phase.ABORT
        if order is not Command.NONE:
            self._stopped = order is not Command.RESUME
        for hold_m, has_leave in self._leave.items():
            if range_m > _BEHIND_HOLD * hold_m:
                self._leave[hold_m] = False
            elif not has_leave and unspent and range_m < _AT_HOLD * hold_m:
                self._leave[hold_m], unspent = True, False
            elif not has_leave and range_m < _PAST_HOLD * hold_m:
                self.passed_without_leave.add(hold_m)
