from dataclasses import replace

import numpy as np
import pytest
from flights import mission_like
from scipy.spatial.transform import Rotation

from berthsight.control.follower import Remaining
from berthsight.simulation.contact import Contact, Judge, Outcome
from berthsight.simulation.controller import AttitudePid, SchmittTrigger
from berthsight.simulation.dynamics import EARTH_GM_M3_S2, Body, orbit_axes
from berthsight.simulation.vehicles import VEHICLES, Thrusters
from berthsight.simulation.world import first_world

# The chaser's x is into the port, and its z is down.
MATED = np.array([[0.0, 1, 0], [0, 0, -1], [-1, 0, 0]])


def test_two_body_drift_gives_the_worked_numbers_and_a_tumble_keeps_its_momentum():
    n, offset, moments = 0.00113, np.array([4.0, 4, 4]), np.array([1.0, 1.5, 2.0])
    radius = (EARTH_GM_M3_S2 / n**2) ** (1 / 3)
    position, velocity, spin = np.array([0, 0, -radius]), np.array([n * radius, 0, 0]), np.array([0.05, 0.02, -0.04])
    target = Body.placed(position, velocity, np.eye(3), spin, moments)
    drift = np.array([0.01, 0.02, 0.03]) + np.cross([0, -n, 0], offset)
    chaser = Body.placed(position + offset, velocity + drift, np.eye(3), np.zeros(3), moments)
    for _ in range(1000):
        target, chaser = target.after(1.0), chaser.after(1.0)
    assert (chaser.position - target.position) @ orbit_axes(target) == pytest.approx(
        [41.8715, 17.7139, 24.7434], abs=1e-3
    )
    assert target.attitude @ (moments * target.rate) == pytest.approx(moments * spin, abs=1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_thrusters_fire_in_pairs_to_translate_or_to_turn(axis):
    vehicle, full, none = VEHICLES["free-flyer"], 0.1 * np.eye(3)[axis], np.zeros(3)
    thrusters = Thrusters(vehicle, 0.0, np.random.default_rng(0))
    acceleration, torque = thrusters.fire(-full, none, 0.1)
    assert acceleration * 15.33 == pytest.approx(-3 * full, abs=0.01) and np.abs(torque).max() < 1e-3
    acceleration, torque = thrusters.fire(none, full, 0.1)
    assert torque == pytest.approx(0.18 * full, abs=1e-3) and np.abs(acceleration).max() < 1e-3
    assert thrusters.on_s.sum() == pytest.approx(0.4)
    assert thrusters.used_kg == pytest.approx(0.4 * 0.15 / (60 * 9.80665), rel=0.03)


def test_no_pulse_is_shorter_than_the_least_and_none_comes_from_a_dry_tank():
    thrusters = Thrusters(replace(VEHICLES["servicer"], propellant_kg=1e-9), 0.05, np.random.default_rng(0))
    thrusters.fire(np.array([0.007, 0.002, 0]), np.zeros(3), 0.1)
    assert thrusters.on_s.tolist() == [0.01, 0.01] + [0] * 10
    assert not thrusters.fire(np.ones(3), np.zeros(3), 0.1)[0].any()


def test_a_thruster_that_is_stuck_on_pushes_and_turns_unasked_until_the_tank_is_dry():
    thrusters = Thrusters(replace(VEHICLES["servicer"], propellant_kg=1e-9), 0.0, np.random.default_rng(0))
    thrusters.stuck[2] = True
    acceleration, torque = thrusters.fire(np.zeros(3), np.zeros(3), 0.1)
    assert 400 * acceleration == pytest.approx([-10, 0, 0], abs=0.3) and torque == pytest.approx([0, 0, 3.5], abs=0.1)
    assert not thrusters.commanded_m_s2.any()
    assert not thrusters.fire(np.array([0, 0.1, 0]), np.zeros(3), 0.1)[0].any()
    assert thrusters.commanded_m_s2 == pytest.approx([0, 20 / 400, 0])


def test_the_schmitt_trigger_has_a_dead_band_and_hysteresis():
    trigger = SchmittTrigger(2.0, 1.0)
    assert [trigger(np.full(3, x))[0] for x in (1.5, 2.5, 1.5, 0.5, 1.5, -3, -1.5, 1.5)] == [0, 1, 1, 0, 0, -1, -1, 0]


@pytest.mark.parametrize("angle", [0.0, 1e-9, np.pi])
def test_the_pid_reaches_its_set_point_from_nothing_and_from_half_a_turn(angle):
    pid, attitude, rate = AttitudePid(0.3), Rotation.from_rotvec([0, angle, 0]), np.zeros(3)
    for _ in range(300):
        rate = rate + pid.rate_change(Remaining(np.zeros(3), -attitude.as_rotvec(), np.zeros(3)), rate, 0.1)
        attitude = attitude * Rotation.from_rotvec(0.1 * rate)
        assert np.linalg.norm(rate) <= 0.3001
    assert attitude.magnitude() < 0.003


@pytest.mark.parametrize(
    ("place", "closing", "outcome"),
    [
        ((0, 0, 0.02), 0.07, None),
        ((0.03, 0.04, -0.001), 0.07, Outcome.CAPTURED),
        ((0.03, 0.04, -0.001), 0.12, Outcome.MISSED),
        ((0.12, 0, -0.001), 0.07, Outcome.MISSED),
        ((0.6, -0.3, -0.1), 0.07, None),
        ((0.6, -0.3, -0.25), 0.07, Outcome.COLLIDED),
        ((-2.4, 0, -2.0), 0.07, Outcome.COLLIDED),
    ],
)
def test_the_judge_tells_capture_from_a_miss_and_a_collision(place, closing, outcome):
    mission = mission_like("spinning", target={"spin_deg_s": [0.0, 0, 0]})
    world = first_world(mission, np.random.default_rng(0))
    target = world.target
    centre = np.add(place, (0, 0, mission.vehicle.probe_m + world.mass_centre_m[0] + 2.4))
    velocity, attitude = target.velocity - closing * target.attitude[:, 2], target.attitude @ MATED
    chaser = Body.placed(target.position + target.attitude @ centre, velocity, attitude, np.zeros(3), (1, 1, 1))
    world = replace(world, chaser=chaser)
    contact = Contact.of(world.ports)
    assert (contact.closing_rate_m_s, contact.lateral_offset_m) == pytest.approx(
        (closing, np.hypot(*place[:2])), abs=1e-6
    )
    assert Judge(mission).touch(world) is outcome


@pytest.mark.parametrize(("sun", "strength"), [([0.0, 0, -1], 1), ([0.0, 0, 1], 0)])
def test_from_above_the_earth_is_behind_the_target_and_night_is_dark(sun, strength):
    scene = first_world(mission_like("rbar", orbit={"sun": sun}), np.random.default_rng(0)).scene()
    assert scene.background.nadir[2] > 0.9 and scene.light.sun_strength == strength
