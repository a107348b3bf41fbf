"""Keeping clear of all that a free hinge can sweep."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from flights import mission_like, scenario_like

from berthsight.cad.target_file import load_target
from berthsight.errors import InputError
from berthsight.guidance.sweep import swept_clearances
from berthsight.models.distance_field import build_distance_field
from berthsight.simulation.contact import Judge, Outcome
from berthsight.simulation.mission import prepare
from berthsight.simulation.world import first_world
from berthsight.training.telescope import built_in_target

# The relay's wings lie in the plane z = 0, reach 0.75 m from the y axis, and end 4.5 m out.
ABOVE_A_WING = np.array([0.0, 3.0, 2.0])


def test_the_hull_holds_what_a_wing_sweeps_and_no_more_than_its_range():
    relay = built_in_target("relay")
    north = relay.hinges[0]
    narrow = replace(north, low_rad=-math.radians(30), high_rad=math.radians(30))
    tip = math.dist((0, 2), (0.75 * math.cos(math.radians(30)), 0.75 * math.sin(math.radians(30))))
    for hinges, expected in (((), 1.98), ((north,), 1.25), ((narrow,), tip)):
        assert build_distance_field(relay.mesh, hinges).nearest(*ABOVE_A_WING)[0] == pytest.approx(expected, abs=0.07)
    assert swept_clearances(relay.mesh, north, ABOVE_A_WING[None])[0] == pytest.approx(1.22, abs=0.05)


@pytest.mark.parametrize(
    ("position", "axis", "message"),
    [
        ([0.3, 0.8, 0.7], [0, 1, 0], "hinge 'north' can reach a chaser at port 'new_port'"),
        ([5.0, -3.0, 0], [-1, 0, 0], "hinge 'south' can reach the corridor .* m from port 'new_port'"),
    ],
)
def test_a_port_or_a_corridor_that_a_wing_can_reach_is_refused_by_name(position, axis, message):
    with pytest.raises(InputError, match=message):
        mission_like("arrays", target={"new_port": {"position_m": position, "axis": axis}})


def test_the_example_can_be_flown_to_and_each_run_draws_its_own_angles():
    target = load_target(Path(__file__).parents[2] / "examples" / "comsat.toml")
    field = build_distance_field(target.mesh, target.hinges)
    mission = prepare(scenario_like("arrays"), target.mesh, field, target.ports, target.hinges)
    wings, dish = np.degrees([first_world(mission, np.random.default_rng(n)).hinges.angles_at(99) for n in range(9)]).T
    assert np.ptp(wings) > 180 and 0 <= dish.min() < dish.max() <= 80


def test_the_judge_sees_a_wing_where_it_truly_is():
    outcomes = []
    for degrees in (0, 90):
        mission = mission_like("arrays", target={"hinge_deg": degrees, "hinge_rate_deg_s": 0})
        world = first_world(mission, np.random.default_rng(0))
        above = np.array([0, 3.5, 0.7 + mission.vehicle.half_size_m]) - world.mass_centre_m
        chaser = world.chaser.placed(
            world.target.position + above @ world.body_from_inertial,
            world.target.velocity,
            world.body_from_inertial.T,
            np.zeros(3),
            mission.vehicle.moments_kg_m2,
        )
        outcomes.append(Judge(mission).touch(replace(world, chaser=chaser)))
    assert outcomes == [None, Outcome.COLLIDED]
