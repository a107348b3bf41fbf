"""Thrust that does not come is reported and escaped, and thrust that does come raises no alarm."""

from dataclasses import replace

import numpy as np
import pytest
from flights import NoisyLink, fly, mission_like, phases_of

from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight import Flight

NEAR = {"range_lengths": 1.7}
REPORTS = {
    "measured": {},
    "commanded": {"chaser": {"burns": "commanded"}},
    "none": {"chaser": {"reports_motion": False}, "plan": {"path": "port_axis"}},
}


def dead(thruster, **when):
    return [{"kind": "weak-thruster", "thruster": thruster, "share": 0.0, **when}]


def alarms_s(log):
    return [sample.time_s for sample in log.samples if sample.cause == "thrust_fault"]


def nearest_m(log):
    return min(sample.distance_m for sample in log.samples)


class Gate(NoisyLink):
    """A caller that sends frames from the start, and flies the answers only from a later time."""

    opens_s = 0.0

    def manoeuvre(self):
        return super().manoeuvre() if self.flight.clock() >= self.opens_s else None


def fly_from(mission, opens_s):
    flight = Flight(mission, None)
    link = Gate(mission, flight, noise_px=0.2)
    link.opens_s = opens_s
    return flight.fly(link)


@pytest.mark.parametrize("report", REPORTS)
def test_a_chaser_with_a_dead_brake_steps_aside_and_passes_no_hold_point(report):
    changes = {"plan": {}} | REPORTS[report]
    changes["plan"] = changes["plan"] | {"wait_for_resume": True}
    log = fly(mission_like("vbar", fault=dead(2), operator={"resumes_after_s": 60.0}, **changes), noise_px=0.2)
    assert log.outcome is Outcome.ABORTED and phases_of(log)[-1] == "abort/thrust_fault"
    assert nearest_m(log) > 2 and log.hold_points_passed_without_leave == 0


@pytest.mark.parametrize("report", REPORTS)
def test_brakes_that_are_asked_for_in_full_and_do_not_come_are_reported_within_five_seconds(report):
    hold = [{"kind": "hold", "range_m": 6.0}]
    mission = mission_like("vbar", fault=dead(3, range_m=6.0), command=hold, time_limit_s=45.0, **REPORTS[report])
    log = fly(mission, noise_px=0.2)
    assert 0 < alarms_s(log)[0] - log.faults[0][1] <= 5


@pytest.mark.parametrize("fault", [dead(0), dead(5), [{"kind": "stuck-thruster", "thruster": 1}]])
def test_other_thrusters_that_fail_end_in_an_abort_well_clear(fault):
    log = fly(mission_like("vbar", fault=fault), perfect=True)
    assert log.outcome is Outcome.ABORTED and alarms_s(log) and nearest_m(log) > 3


def test_a_chaser_that_is_dead_on_course_and_slow_to_answer_keeps_to_the_side_that_it_chose():
    slow, start, sides = {"fps": 1.0, "delay_s": 1.0}, {"angle_spread_deg": 0.0}, []

    def watch(frame, answer, sample):
        if sample.phase == "abort" and sample.port_m[2] > 0:
            sides.append(answer.advice.correction.manoeuvre.delta_v_chaser_m_s)

    log = fly(mission_like("vbar", camera=slow, start=start, fault=dead(2, range_m=6.0)), 1, perfect=True, watch=watch)
    assert log.outcome is Outcome.ABORTED and min(side @ sides[0] for side in sides) >= 0


def test_a_brake_that_dies_on_final_approach_does_not_stop_an_abort():
    abort = [{"kind": "abort", "range_m": 1.0}]
    log = fly(mission_like("vbar", start=NEAR, fault=dead(2, range_m=1.0), command=abort), perfect=True)
    assert log.outcome is Outcome.ABORTED


def test_a_weak_brake_is_reported_and_then_planned_on():
    """The thruster and the one that balances it give 0.01 m/s² between them, a third of what was promised."""
    weak, last = [{"kind": "weak-thruster", "thruster": 2, "share": 0.2}], []

    def watch(frame, answer, sample):
        if sample.phase == "final_approach":
            last[:] = answer.advice.port_error.closing_rate_m_s, answer.advice.abort_range_m

    hold = [{"kind": "hold", "after_s": 8.0}, {"kind": "resume", "after_s": 14.0}]
    log = fly(mission_like("vbar", fault=weak, command=hold, chaser={"thrust_error": 0.0}), perfect=True, watch=watch)
    speed, abort_range_m = last
    assert log.outcome is Outcome.CAPTURED and "hold/thrust_fault" in phases_of(log)
    assert speed**2 / 2 / (abort_range_m - 2 * speed) == pytest.approx(0.01, rel=0.2)


def test_a_resume_tries_a_thruster_again():
    resume = [{"kind": "resume", "phase": "abort", "after_s": 6.0}]
    log = fly(mission_like("vbar", start=NEAR, fault=dead(0, duration_s=7.0), command=resume), perfect=True)
    assert "abort/thrust_fault" in phases_of(log) and log.outcome is Outcome.CAPTURED


@pytest.mark.parametrize("report", REPORTS)
def test_a_sound_chaser_that_is_slow_to_answer_and_overshoots_a_hold_raises_no_alarm(report):
    slow, hold = {"fps": 1.0, "delay_s": 1.0}, [{"kind": "hold", "after_s": 12.0}]
    assert not alarms_s(fly(mission_like("vbar", camera=slow, command=hold, time_limit_s=45.0, **REPORTS[report])))


def test_a_push_is_not_taken_for_a_dead_thruster():
    push = [{"kind": "push", "delta_v_m_s": [0.05, 0.0, 0.0], "range_m": 2.5}]
    assert fly(mission_like("vbar", start=NEAR, fault=push)).outcome is Outcome.CAPTURED


@pytest.mark.parametrize("report", ["measured", "none"])
def test_a_caller_that_begins_to_follow_late_raises_no_alarm(report):
    log = fly_from(mission_like("vbar", time_limit_s=40.0, **REPORTS[report]), 25.0)
    assert not alarms_s(log) and log.samples[-1].closing_rate_m_s > 0.2


@pytest.mark.parametrize("advisory", [False, True])
def test_a_chaser_that_rushes_in_and_has_never_followed_is_reported_unless_the_plan_is_advisory(advisory):
    mission = mission_like("vbar", fault=[{"kind": "push", "delta_v_m_s": [0.6, 0.0, 0.0]}], time_limit_s=15.0)
    plan = replace(mission.settings.plan, advisory=advisory)
    log = fly_from(replace(mission, settings=replace(mission.settings, plan=plan)), np.inf)
    assert bool(alarms_s(log)) is not advisory
