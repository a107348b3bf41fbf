"""The filter, guidance and the vehicle together, on made-up measurements."""

import numpy as np
import pytest
from flights import fly, mission_like, phases_of

from berthsight.simulation.contact import Outcome
from berthsight.simulation.flight import Flight
from berthsight.simulation.perfect import PerfectLink

NEAR = {"range_lengths": 1.7}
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
