"""The far phases, flown on made-up sightings in an orbit with J2."""

import numpy as np
import pytest
from far_flights import RATE, FarFlight
from scipy.linalg import expm

from berthsight import Camera, Command, Hints, InputError, Plan, RelativeMotion, Sensor
from berthsight.guidance.daylight import Daylight
from berthsight.guidance.passive_safety import DriftCheck
from berthsight.navigation.drift import transitions

BEHIND = (-700, 3, -2, 0.01, -0.005, 0.01)


def reached(phase):
    return lambda row: row.phase == phase


def far_rows(flight):
    """From the first hop on."""
    first = next(index for index, row in enumerate(flight.rows) if row.phase == "hop")
    return [row for row in flight.rows[first:] if row.advice.least_distance_m is not None]


def assert_passively_safe(flight):
    rows = far_rows(flight)
    assert flight.closest_drift_m(rows) > flight.keep_out_m
    assert min(row.advice.least_distance_m for row in rows) > flight.keep_out_m
    assert max(np.linalg.norm(row.motion[3:]) for row in rows) < flight.settings.limits.speed_m_s


def test_drift_is_the_exponential_of_the_orbital_equations():
    rates = np.eye(6, k=3)
    rates[3, 5], rates[4, 1], rates[5, 2], rates[5, 3] = 2 * RATE, -(RATE**2), 3 * RATE**2, -2 * RATE
    assert transitions(RATE, np.array([4000.0]))[0] == pytest.approx(expm(4000 * rates), abs=1e-7)


@pytest.mark.parametrize("swing_m", [0, 40])
def test_the_least_distance_is_that_of_the_worst_drift_within_three_deviations(swing_m):
    motion, deviations = np.array([-600, swing_m, 0, 0, 0, 0.1]), np.array([10, 1, 1, 0.006, 0.001, 0.002])
    errors = np.random.default_rng(0).normal(size=(1500, 6)) * (1, 1, 1, 3, 1, 1)
    errors *= 3 * deviations / np.linalg.norm(errors, axis=1, keepdims=True)
    paths = transitions(RATE, np.linspace(0, 4 * np.pi / RATE, 1500))[:, :3] @ (motion + errors).T
    worst_m = np.linalg.norm(paths, axis=1).min()
    least_m = DriftCheck(RATE).least_m(motion[None], np.diag(deviations**2), np.zeros(1))[0]
    assert max(least_m, 0) < worst_m < max(least_m, 0) + (10 if swing_m else 60) and (least_m > 20) == bool(swing_m)


@pytest.mark.parametrize("duration_s", [600, 3000])
def test_the_chaser_waits_for_the_brightest_stretch_of_the_orbit_however_long_it_needs(duration_s):
    daylight, orbit_s = Daylight(RATE), 2 * np.pi / RATE
    starts_s = []
    for time_s in np.arange(0, 2 * orbit_s, 20):
        # Darkest at the start of each orbit, and with one glint.
        daylight.note(time_s, 100.0 if time_s == 700 else 1.5 - np.cos(RATE * time_s))
        if time_s > orbit_s and not daylight.fails_within(time_s, duration_s):
            starts_s.append(time_s - orbit_s)
    assert starts_s and all(abs(each + duration_s / 2 - orbit_s / 2) < orbit_s / 5 for each in starts_s)


def test_dusk_is_foreseen_from_the_orbit_before():
    daylight, orbit_s = Daylight(RATE), 2 * np.pi / RATE
    for time_s in range(0, round(orbit_s + 1000), 10):
        daylight.note(time_s, 0.0 if 2000 < time_s < 4000 else 1.0)
    assert not daylight.fails_within(orbit_s + 1000, 600) and daylight.fails_within(orbit_s + 1000, 1300)
    assert [daylight.is_dark(orbit_s + time_s) for time_s in (1500, 3000, 4500)] == [False, True, False]


@pytest.fixture(scope="module")
def docked():
    flight = FarFlight((-2000, 3, -2, 0.01, -0.005, 0.01), sun=(0.1, 0.6, -0.8), told=None)
    flight.until()
    return flight


def test_it_docks_from_two_kilometres_through_eclipses_on_drifts_that_are_all_safe(docked):
    assert docked.outcome == "captured" and docked.burnt_m_s < 5
    assert {"survey", "hop", "coast/no_sighting", "final_approach"} <= {row.phase for row in docked.rows}
    assert_passively_safe(docked)


def test_the_range_is_learnt_from_the_burns_and_its_deviation_is_honest(docked):
    rows = [row for row in far_rows(docked) if row.time_s > 4000 and row.sighted]
    errors = np.array([np.linalg.norm(row.relative.position_m) - row.range_m for row in rows])
    assert np.abs(errors / [row.range_m for row in rows]).max() < 0.07
    assert (np.abs(errors) < [3 * np.sqrt(row.relative.covariance[:3, :3].trace()) for row in rows]).all()


def test_it_coasts_through_darkness_and_burns_seldom(docked):
    rows = far_rows(docked)
    spent = np.diff([row.burnt_m_s for row in rows])
    assert spent[[row.phase == "coast/no_sighting" for row in rows[:-1]]].sum() < 0.15
    assert np.count_nonzero(np.diff(spent > 0)) / 2 < 25


def test_the_first_state_has_the_velocity_that_the_sightings_gave(docked):
    first = next(row for row in docked.rows if row.state is not None)
    assert np.sqrt(first.state.covariance[9:, 9:].diagonal()).max() < 0.3 and first.relative.age_s == 0


def test_poses_from_far_off_are_flown_by_the_far_phases():
    flight = FarFlight(BEHIND, poses_from_px=1)
    flight.until(reached("approach"))
    assert flight.rows[-1].range_m < 100 and flight.burnt_m_s < 1.2
    assert_passively_safe(flight)


def test_a_pose_from_a_long_lens_alone_is_not_handed_over():
    narrow = Sensor("narrow", "camera", camera=Camera.centred(640, 480, 6000.0))
    flight = FarFlight((-250, 1, 0, 0, 0, 0), poses_from_px=1, sensors=(narrow,), used=("narrow",))
    flight.until(reached("hold/no_pose"))
    assert {row.phase for row in flight.until(seconds=600)} == {"hold/no_pose"}
    flight.used = "image", "narrow"
    assert flight.until(seconds=60)[-1].advice.port_error is not None


def test_frames_of_a_sensor_that_gives_no_pose_do_not_keep_the_chaser_from_handing_over():
    flight = FarFlight((-130, 1, 0, 0, 0, 0))

    def by_turns(row):
        flight.dark = not flight.dark
        flight.pilot.far.imaged = not flight.dark
        return row.phase == "approach"

    assert flight.until(by_turns, seconds=3000)[-1].phase == "approach"


def test_a_long_lens_that_always_has_a_pose_does_not_hide_the_coming_dusk():
    narrow = Sensor("narrow", "camera", camera=Camera.centred(640, 480, 6000.0))
    flight = FarFlight((-250, 1, 0, 0, 0, 0), poses_from_px=1, sensors=(narrow,), used=("narrow",))
    orbit_s = 2 * np.pi / RATE

    def lit(row):
        flight.pilot.far.brightness = (1 if 1000 < row.time_s % orbit_s < 1300 else 100) / row.range_m**2
        flight.used = ("image", "narrow") if row.time_s > orbit_s + 800 else ("narrow",)
        return row.phase == "approach"

    rows = flight.until(lit)
    assert "hold/eclipse_due" in {row.phase for row in rows} and 1000 < rows[-1].time_s - orbit_s < 1500


def test_a_chaser_that_loses_the_pose_on_its_way_in_waits_nearby_until_poses_are_steady():
    flight = FarFlight((-250, 1, 0, 0, 0, 0), poses_from_px=1)
    flight.until(reached("approach"))
    flight.until(lambda row: row.range_m < 30)
    flight.poses_from_px, first = np.inf, len(flight.rows)
    flight.until(seconds=100)
    for poses_from_px in (1, np.inf) * 5:
        flight.poses_from_px = poses_from_px
        flight.until(seconds=5)
    assert all(row.advice.least_distance_m is not None for row in flight.rows[first + 15 :])
    flight.poses_from_px = 1
    flight.until()
    assert flight.outcome == "captured" and flight.burnt_m_s < 4


@pytest.mark.parametrize("told", [0.5, 2.5])
def test_a_range_hint_that_is_far_out_leads_to_no_unsafe_burn(told):
    flight = FarFlight(BEHIND, told=told)
    flight.until(reached("approach"))
    assert flight.rows[-1].phase == "approach" and flight.closest_drift_m(far_rows(flight)) > flight.keep_out_m


@pytest.mark.parametrize(("command", "phase"), [(Command.HOLD, "hold/commanded"), (Command.ABORT, "abort/commanded")])
def test_an_order_in_the_middle_of_a_hop_stops_the_closing_until_a_resume(command, phase):
    flight = FarFlight(BEHIND)
    range_m = flight.until(lambda row: row.range_m < 500)[-1].range_m
    rows = flight.until(seconds=7000, command=command)
    assert {row.phase for row in rows} == {phase} and min(row.range_m for row in rows) > 0.78 * range_m
    assert flight.until(reached("approach"), command=Command.RESUME)[-1].phase == "approach"
    assert flight.closest_drift_m(far_rows(flight)) > flight.keep_out_m


@pytest.mark.parametrize("waits", [True, False])
def test_it_stops_at_a_far_hold_point(waits):
    flight = FarFlight(BEHIND, plan=Plan(path="vbar", hold_points_m=(300,), wait_for_resume=waits))
    assert 280 < flight.until(reached("hold/hold_point"))[-1].range_m < 360
    if waits:
        rows = flight.until(seconds=9000)
        assert {row.phase for row in rows} == {"hold/hold_point"} and min(row.range_m for row in rows) > 270
        assert rows[-1].burnt_m_s - rows[0].burnt_m_s < 0.5
    last = flight.until(reached("approach"), command=Command.RESUME if waits else Command.NONE)[-1]
    assert last.phase == "approach" and last.advice.hold_points_released == 1
    assert_passively_safe(flight)


def test_with_no_orbit_it_closes_along_a_line_that_misses():
    flight = FarFlight(BEHIND, rate=0.0, plan=Plan())
    flight.until(seconds=8000)
    assert flight.outcome == "captured" and flight.burnt_m_s < 4
    assert flight.closest_drift_m(far_rows(flight)) > flight.keep_out_m


def test_a_chaser_that_does_not_follow_is_asked_for_no_hop():
    flight = FarFlight(BEHIND, flies=0.0)
    rows = flight.until(seconds=3000)
    assert "hop" not in {row.phase for row in rows}
    assert max(abs(row.advice.correction.manoeuvre.delta_v_chaser_m_s[0]) for row in rows) < 0.005


@pytest.mark.parametrize("waits", [True, False])
def test_darkness_at_an_outer_hold_point_aborts_unless_the_plan_waits_it_out(waits):
    plan = Plan(path="vbar", hold_points_m=(25,), wait_for_resume=True, wait_out_eclipse=waits)
    flight = FarFlight((-35, 0.5, 0.5, 0, 0, 0), plan=plan, told=None)
    flight.until(reached("hold/hold_point"))
    flight.until(seconds=120)
    flight.dark = True
    rows = flight.until(reached("abort/stale_pose"), seconds=2100)
    assert rows[-1].phase == ("coast/no_sighting" if waits else "abort/stale_pose")
    if waits:
        assert min(row.range_m for row in rows) > 20 and flight.closest_drift_m(rows[30:]) > flight.keep_out_m
        flight.dark = False
        last = flight.until(reached("hold/hold_point"), seconds=8000)[-1]
        assert last.phase == "hold/hold_point" and last.advice.port_error.range_m == pytest.approx(25, abs=5)


def test_a_stale_estimate_from_the_ground_has_no_say_in_an_abort_by_the_port():
    flight = FarFlight((-35, 0.5, 0.5, 0, 0, 0), told=None)
    flight.until(lambda row: row.range_m < 5.2)
    flight.dark = True
    for step in range(30):
        stale = RelativeMotion([-700 + step, 0, 0], [0, 0, 0], np.diag([100, 20, 20, 0.02, 0.02, 0.02]) ** 2)
        flight.pilot.far.hear(Hints(relative=stale), flight.pilot.is_close)
        last = flight.until(seconds=2, command=Command.ABORT)[-1]
    assert last.relative is None and last.range_m > 10


@pytest.mark.parametrize("command", [Command.HOLD, Command.ABORT])
def test_an_order_that_comes_before_the_survey_stops_a_chaser_that_is_drifting_in(command):
    flight = FarFlight((-900, 40, 90, 1.5 * RATE * 90, 0, 0))
    assert min(row.range_m for row in flight.until(seconds=6000, command=command)) > 600


def test_with_no_orbit_a_chaser_that_is_already_closing_stops_at_a_far_hold_point():
    flight = FarFlight((-700, 100, 0, 0.3, 0, 0), rate=0.0, plan=Plan(hold_points_m=(500,), wait_for_resume=True))
    assert min(row.range_m for row in flight.until(seconds=3000)) > 470


def test_a_lone_camera_that_has_a_pose_at_once_flies_straight_in():
    rows = FarFlight((-110, 1, 1, 0, 0, 0), poses_from_px=1, told=None).until(lambda row: row.range_m < 30, seconds=400)
    assert rows[-1].range_m < 30


@pytest.mark.parametrize("told", [0.5, None])
def test_a_held_chaser_stays_where_it_is_when_a_range_finder_corrects_the_range(told):
    flight = FarFlight(BEHIND, told=told)
    flight.until(seconds=70, command=Command.HOLD)

    def measure(row):
        beam = -row.motion[:3] / row.range_m @ flight.pilot.navigator.own_motion().plan_from_chaser
        flight.pilot.far.filter.take_range(row.range_m - 1, beam, np.zeros(3), 0.1)

    rows = flight.until(measure, seconds=9000)
    assert np.linalg.norm(rows[-1].relative.position_m) == pytest.approx(rows[-1].range_m, rel=0.02)
    assert min(row.range_m for row in rows) > 630


def test_no_burn_is_planned_for_where_a_frame_that_is_stamped_ahead_puts_the_chaser():
    flight = FarFlight(BEHIND)
    flight.until(lambda row: row.range_m < 500)
    flight.time_s, flight.dark = flight.time_s + 1000, True
    (row,) = flight.until(lambda row: True, command=Command.ABORT)
    assert row.phase == "abort/commanded" and not row.advice.correction.manoeuvre.delta_v_chaser_m_s.any()
    # The next frame bears the time out, so it was a gap.
    assert flight.until(seconds=10)[-1].burnt_m_s > row.burnt_m_s


def told_by_the_ground(range_m, deviation_m):
    """A flight from 700 m to a hold point at 400 m."""
    flight = FarFlight(BEHIND, told=None, plan=Plan(path="vbar", hold_points_m=(400,), wait_for_resume=True))
    flight.dark = True
    flight.until(seconds=1)
    covariance = np.diag([deviation_m, 20, 20, 0.02, 0.02, 0.02]) ** 2
    flight.pilot.far.hear(Hints(relative=RelativeMotion([-range_m, 0, 0], [0, 0, 0], covariance)))
    flight.dark = False
    return flight


@pytest.mark.parametrize(("range_m", "deviation_m"), [(1400, 10), (1400, 70), (950, 10), (350, 10)])
def test_an_overconfident_estimate_from_the_ground_is_put_right_before_a_hold_point(range_m, deviation_m):
    flight = told_by_the_ground(range_m, deviation_m)
    rows = flight.until(seconds=8000)
    assert min(row.range_m for row in rows) > 370 and flight.closest_drift_m(rows) > 100
    assert np.linalg.norm(rows[-1].relative.position_m) == pytest.approx(rows[-1].range_m, rel=0.07)


def test_an_honest_estimate_from_the_ground_keeps_its_worth():
    last = told_by_the_ground(705, 5).until(seconds=3000)[-1]
    assert abs(last.relative.position_m[0] - last.motion[0]) < 8 and last.relative.covariance[0, 0] < 5**2


def test_a_gap_between_frames_does_not_count_as_steady_poses():
    flight = FarFlight((-250, 1, 0, 0, 0, 0), poses_from_px=1)
    flight.until(reached("approach"))
    flight.until(lambda row: row.range_m < 30)
    flight.poses_from_px = np.inf
    flight.until(seconds=100)
    flight.orbits.fly(25.0)
    flight.time_s, flight.poses_from_px = flight.time_s + 25, 1
    rows = flight.until(reached("approach"), seconds=60)
    assert rows[-1].phase == "approach" and rows[-1].time_s - rows[0].time_s > 15


def test_a_time_that_is_retracted_does_not_move_the_forecast_of_dusk():
    narrow = Sensor("narrow", "camera", camera=Camera.centred(640, 480, 6000.0))
    flight = FarFlight((-250, 1, 0, 0, 0, 0), poses_from_px=1, sensors=(narrow,), used=("narrow",))
    orbit_s = 2 * np.pi / RATE

    def lit(row):
        flight.pilot.far.brightness = (1 if 1000 < row.time_s % orbit_s < 1300 else 100) / row.range_m**2
        flight.used = ("image", "narrow") if row.time_s > orbit_s + 800 else ("narrow",)
        return row.phase == "approach"

    flight.until(lit, seconds=orbit_s)
    flight.time_s += 2000
    flight.until(lambda row: True)
    flight.time_s -= 2000
    for _ in range(2):
        with pytest.raises(InputError):
            flight.until(lambda row: True)
        flight.orbits.fly(1.0)
        flight.time_s += 1.0
    rows = flight.until(lit)
    assert "hold/eclipse_due" in {row.phase for row in rows} and 1000 < rows[-1].time_s - orbit_s < 1500


@pytest.mark.parametrize("set_forward_s", [300, 1000])
def test_a_clock_that_is_set_forward_in_the_dark_takes_the_chaser_past_no_hold_point(set_forward_s):
    flight = FarFlight(BEHIND, plan=Plan(path="vbar", hold_points_m=(300,), wait_for_resume=True))
    flight.until(lambda row: row.range_m < 500)
    flight.time_s, flight.dark = flight.time_s + set_forward_s, True
    assert flight.closest_drift_m(flight.until(seconds=2000)) > 280
