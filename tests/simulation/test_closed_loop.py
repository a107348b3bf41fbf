"""The filter, guidance and the vehicle together, on made-up measurements."""

from dataclasses import replace

import numpy as np
import pytest
from flights import fly, mission_like, phases_of

from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight import Flight
from berthsight.simulation.perfect import PerfectLink

NEAR = {"range_lengths": 1.7}
BEFORE_HOLD = {"range_lengths": 2.3}
ON_FINAL = {"phase": "final_approach", "after_s": 6.0}


@pytest.mark.parametrize("name", ["rbar", "spinning", "berthing", "free-flyer"])
def test_it_is_captured_with_errors_inside_their_bounds(name):
    log = fly(mission_like(name, start=NEAR))
    assert log.outcome is Outcome.CAPTURED and log.contact.lateral_offset_m < 0.025
    assert "hold/hold_point" in phases_of(log)
    shares = np.array([np.abs(sample.errors) / sample.sigmas for sample in log.samples[1:]])
    assert (shares < 3).mean() > 0.95


def test_noise_costs_less_than_twice_the_propellant_of_perfect_navigation():
    mission = mission_like("vbar")
    noisy, perfect = fly(mission), fly(mission, perfect=True)
    assert noisy.outcome is perfect.outcome is Outcome.CAPTURED
    assert noisy.start_range_m == perfect.start_range_m > 3 * mission.length_m
    assert noisy.propellant_kg < 2 * perfect.propellant_kg


@pytest.mark.parametrize(
    ("name", "direction", "turns"), [("spiral", [1.0, 0, 0], 0.4), ("circular", [-1.0, 0, 0], 0.98)]
)
def test_it_goes_round_outside_the_keep_out_zone_with_the_camera_on_the_target(name, direction, turns):
    mission, bearings = mission_like(name, start=NEAR | {"direction": direction}), []

    def watch(frame, answer, sample):
        if sample.phase == "fly_around" and sample.time_s > 15:
            x, y, z = answer.measurement.pose.apply(mission.mesh.centre)
            bearings.append(np.degrees(np.arctan2(np.hypot(x, y), z)))

    log = fly(mission, watch=watch)
    offsets = np.array([sample.offset_orbit_m for sample in log.samples if sample.phase == "fly_around"])
    distances = np.linalg.norm(offsets, axis=1)
    swept = np.linalg.norm(np.diff(offsets / distances[:, None], axis=0), axis=1).sum()
    assert log.outcome is Outcome.CAPTURED and swept > turns * 2 * np.pi
    assert distances.min() > mission.approach.layout.keep_out_m and max(bearings) < 8


def test_a_server_killed_for_good_leaves_the_chaser_on_its_fallback():
    log = fly(mission_like("rbar", start=NEAR, fault=[{"kind": "server-killed", **ON_FINAL}]))
    assert log.outcome is Outcome.ABORTED and phases_of(log)[-2:] == ["final_approach", "silent"]
    assert min(sample.port_m[2] for sample in log.samples) > 0.4


@pytest.mark.parametrize(
    ("fault", "shown"),
    [
        ({"kind": "server-killed", "duration_s": 1.0, **ON_FINAL}, "retreat/inside_keep_out"),
        ({"kind": "frozen-frames", "duration_s": 5.0, **ON_FINAL}, "hold/stale_pose"),
        ({"kind": "lost-frames", "share": 0.3}, "silent"),
        ({"kind": "weak-thruster", "thruster": 2, "share": 0.3}, "final_approach"),
    ],
)
def test_it_recovers_from_a_fault_and_docks(fault, shown):
    log = fly(mission_like("vbar", start=NEAR, fault=[fault]))
    assert log.outcome is Outcome.CAPTURED and shown in phases_of(log)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "clock-step", "offset_s": -3600.0},
        {"kind": "wrong-times", "offset_s": 86_400.0, "duration_s": 0.5},
        {"kind": "wrong-times", "offset_s": 60.0, "duration_s": 0.5},
    ],
)
def test_a_bad_time_on_final_approach_does_not_turn_the_chaser_back(fault):
    log = fly(mission_like("vbar", start=NEAR, fault=[fault | ON_FINAL]))
    assert log.outcome is Outcome.CAPTURED and "silent" in phases_of(log)
    assert not any(phase.startswith("retreat") for phase in phases_of(log))


@pytest.mark.parametrize("kind", ["server-killed", "wrong-attitude"])
def test_a_restart_at_a_hold_point_does_not_release_it(kind):
    plan = {"hold_points_m": [5.0], "wait_for_resume": True}
    fault = {"kind": kind, "phase": "hold", "range_m": 5.5, "after_s": 25.0, "duration_s": 2.0}
    orders = [{"kind": "resume", "after_s": 1000.0}]
    log = fly(mission_like("vbar", start=BEFORE_HOLD, plan=plan, fault=[fault], command=orders, time_limit_s=90.0))
    assert phases_of(log).count("acquire/no_pose") > 1 and phases_of(log)[-1] == "hold/hold_point"
    assert min(sample.port_m[2] for sample in log.samples) > 4.5 and log.hold_points_passed_without_leave == 0


def test_an_operator_resumes_at_each_hold_point_and_a_chaser_that_does_not_wait_is_found_out():
    plan = {"hold_points_m": [5.0], "wait_for_resume": True}
    mission = mission_like("vbar", start=BEFORE_HOLD, plan=plan, operator={"resumes_after_s": 20.0})
    log = fly(mission)
    assert (log.outcome, log.hold_points_passed_without_leave) == (Outcome.CAPTURED, 0)
    hasty = replace(mission.settings, plan=replace(mission.settings.plan, wait_for_resume=False))
    assert fly(replace(mission, settings=hasty)).hold_points_passed_without_leave == 2


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"camera": {"fps": 1.0, "delay_s": 1.0}, "start": NEAR | {"direction": [-1.0, 0.5, 0]}}, Outcome.CAPTURED),
        ({"target": {"spin_deg_s": [0.5, 0.3, 1.5]}}, Outcome.CAPTURED),
        ({"fault": [{"kind": "darkness", "duration_s": 5.0, **ON_FINAL}]}, Outcome.CAPTURED),
        ({"fault": [{"kind": "darkness", **ON_FINAL}]}, Outcome.ABORTED),
    ],
)
def test_a_chaser_that_does_not_report_its_motion_is_flown_all_the_same(changes, outcome):
    unaided = {"chaser": {"reports_motion": False}, "plan": {"path": "port_axis"}, "start": NEAR, "time_limit_s": 150.0}
    assert fly(mission_like("vbar", **unaided | changes), noise_px=0.2).outcome is outcome


def test_a_chaser_whose_thrusters_are_dry_is_not_reported_as_captured():
    assert fly(mission_like("vbar", chaser={"propellant_kg": 0.05}, time_limit_s=60.0)).outcome is not Outcome.CAPTURED


def test_a_chaser_shoved_into_the_hull_has_collided():
    push = {"kind": "push", "delta_v_m_s": [1.5, 0.0, 0.0]}
    mission = mission_like(
        "vbar", start=NEAR | {"direction": [-1.0, 0.09, -0.02], "angle_spread_deg": 0.0}, fault=[push]
    )
    flight = Flight(mission, None)
    log = flight.fly(PerfectLink(mission, flight.clock, flight.world_at))
    assert log.outcome is Outcome.COLLIDED and log.faults == [("push", 0, 0)]


def test_a_seed_repeats_its_run_and_another_does_not():
    mission = mission_like("vbar", time_limit_s=3.0)
    assert fly(mission, 1).line() == fly(mission, 1).line() != fly(mission, 2).line()
