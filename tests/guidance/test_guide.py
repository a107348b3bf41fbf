"""Guidance alone, on states placed by hand. The target is the telescope, whose port is at x = -2.4 and faces -x."""

from dataclasses import replace

import numpy as np
import pytest
from flights import BLIND, telescope_field
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.guidance.advice import Cause, Phase, PortError
from berthsight.guidance.approach import lay_out
from berthsight.guidance.berthing import berthing_profile
from berthsight.guidance.guide import Guide
from berthsight.guidance.phases import TABLE
from berthsight.guidance.settings import Chaser, Ending, Limits, Path, Plan
from berthsight.models.target import Port
from berthsight.navigation.state import OwnMotion, State
from berthsight.training.telescope import telescope
from berthsight.vision.measurement import Measurement, Reason

# A camera that faces the port with the target's +z up: right is the body's -y, and down its -z.
BODY_FROM_CAMERA = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])
ORBIT_RATE = 0.00113
AMBIGUOUS = Measurement(False, Reason.AMBIGUOUS)


def approach_for(port=None, chaser=None, plan=None, limits=None, orbit_rate=0.0):
    target = telescope()
    port = port or target.ports[0]
    return lay_out(
        target.mesh, telescope_field(), port, chaser or Chaser(), plan or Plan(), limits or Limits(), orbit_rate
    )


class Rig:
    """Places the camera from the port, in the body's axes, half a second apart. The plan's axes are the body's."""

    def __init__(self, released=0, **settings):
        self.guide, self.time = Guide(approach_for(**settings), telescope_field(), released), 0.0

    def at(
        self, place, velocity=(0, 0, 0), turn=(0, 0, 0), spin=(0, 0, 0), sigma=1e-4, age=0.0, seen=None, told="none"
    ):
        self.time += 0.5
        attitude = BODY_FROM_CAMERA @ Rotation.from_rotvec(turn).as_matrix()
        pose = Pose(attitude, np.add(place, (-2.4, 0, 0))).inverse()
        velocity = -(np.array(velocity, float) @ attitude)
        state = State(self.time, age, pose, velocity, np.array(spin, float), True, sigma**2 * np.eye(12), None, None)
        own = OwnMotion(self.time, attitude, attitude, np.zeros(3), np.zeros(3))
        seen = seen or (BLIND if age else Measurement(True, Reason.NONE, 1.0, pose))
        return self.guide.step(state, own, seen, told)

    def without_a_state(self):
        self.time += 0.5
        return self.guide.step(
            None, OwnMotion(self.time, np.eye(3), np.eye(3), np.zeros(3), np.zeros(3)), BLIND, "none"
        )

    def to_final(self, range_m=1.0):
        self.at((-15, 0, 0))
        for _ in range(6):
            self.at((-1.45, 0, 0), told="resume")
        assert self.at((-range_m, 0, 0), (0.07, 0, 0)).phase is Phase.FINAL_APPROACH
        return self


def test_port_error_and_cue_say_where_the_chaser_is_and_which_way_to_go():
    advice = Rig().at((-12, 0.3, 0.2), velocity=(0.1, -0.01, 0), turn=(0, 0, 0.05), spin=(0.002, 0, 0))
    error, unrolled = advice.port_error, Rotation.from_rotvec((0, 0, 0.05))
    assert (error.range_m, error.closing_rate_m_s) == pytest.approx((12, 0.1))
    assert error.lateral_offset_m == pytest.approx([-0.3, 0.2])
    assert error.lateral_rate_m_s == pytest.approx([0.01 - 0.002 * 0.2, -0.002 * 0.3])
    assert error.misalignment_rad == pytest.approx([0, 0, -0.05])
    assert error.misalignment_rate_rad_s == pytest.approx([0, 0, 0.002])
    assert unrolled.apply(advice.cue.move_camera_m) == pytest.approx([0.3, 0.2, 12])
    assert advice.cue.turn_camera_rad == pytest.approx([0, 0, -0.05])
    assert (advice.correction.manoeuvre.delta_v_chaser_m_s > 0).all()


def test_the_mounting_and_the_chasers_port_are_allowed_for():
    port = Port("probe", np.array([0.0, 0.2, 1.5]), np.array([0.0, 0, 1]), np.array([0.0, -1, 0]))
    error = Rig(chaser=Chaser(Pose(np.eye(3), np.array([0.1, 0, 0.5])), port)).at((-12, 0, 0)).port_error
    assert [*error.lateral_offset_m, error.range_m] == pytest.approx([-0.1, -0.2, 11])


def test_a_port_that_mates_at_any_roll_asks_for_none():
    advice = Rig(plan=Plan(match_roll=False)).to_final().at((-0.9, 0, 0), turn=(0, 0, 2.0))
    assert np.abs([*advice.port_error.misalignment_rad, *advice.correction.manoeuvre.turn_chaser_rad]).max() < 1e-9


@pytest.mark.parametrize(
    ("doubt", "cause"),
    [
        ({"age": 1.5}, Cause.STALE_POSE),
        ({"age": 0.5, "seen": AMBIGUOUS}, Cause.AMBIGUOUS_POSE),
        ({"sigma": 0.2}, Cause.UNCERTAIN_POSE),
    ],
)
def test_a_doubtful_pose_holds_then_retreats_then_aborts_and_never_closes(doubt, cause):
    rig = Rig().to_final()
    answers = [rig.at((-1, 0, 0), (speed, 0, 0), **doubt) for speed in (0.07, 0.0, -0.2) * 22]
    assert [answers[index].phase for index in (0, 19, 21, 65)] == [Phase.HOLD, Phase.HOLD, Phase.RETREAT, Phase.ABORT]
    assert {advice.cause for advice in answers} == {cause}
    assert max(advice.correction.manoeuvre.delta_v_chaser_m_s[2] for advice in answers) < 1e-12
    assert max(advice.correction.fallback.delta_v_chaser_m_s[2] for advice in answers) < 1e-12


def test_one_lost_frame_coasts_and_does_not_stop_the_approach():
    advice = Rig().to_final().at((-0.9, 0, 0), (0.03, 0, 0), age=0.5)
    assert advice.phase is Phase.FINAL_APPROACH
    assert advice.correction.manoeuvre.delta_v_chaser_m_s[2] == pytest.approx(0)


def test_a_start_inside_the_keep_out_zone_retreats_first():
    rig = Rig()
    advice = rig.at((-0.8, 0, 0), (0.07, 0, 0))
    assert (advice.phase, advice.cause) == (Phase.RETREAT, Cause.INSIDE_KEEP_OUT)
    assert advice.correction.manoeuvre.delta_v_chaser_m_s[2] < -0.05
    assert [rig.at((-6, 0, 0)).phase for _ in range(2)] == [Phase.ACQUIRE, Phase.APPROACH]


@pytest.mark.parametrize(
    ("place", "turn", "cause"),
    [((-1, 0.4, 0), (0, 0, 0), Cause.OUTSIDE_CORRIDOR), ((-0.25, 0, 0), (0, 0, 0.1), Cause.OUTSIDE_CONTACT_LIMITS)],
)
def test_a_final_approach_that_has_gone_wrong_retreats(place, turn, cause):
    advice = Rig().to_final().at(place, (0.07, 0, 0), turn)
    assert (advice.phase, advice.cause) == (Phase.RETREAT, cause)
    assert advice.abort_range_m == pytest.approx(0.07 * 2 + 0.07**2 / 0.06)


def test_a_chaser_that_keeps_being_turned_back_gives_up():
    rig = Rig()
    for _ in range(4):
        rig.at((-1, 0.5, 0)), rig.at((-1, 0.5, 0))
        advice = rig.at((-8, 0, 0))
    assert (advice.phase, advice.cause) == (Phase.ABORT, Cause.TOO_MANY_RETREATS)


@pytest.mark.parametrize("spin", [(0.07, 0, 0), (0, 0.05, 0)])
def test_a_spin_too_fast_to_match_is_refused(spin):
    advice = Rig().at((-15, 0, 0), spin=spin)
    assert (advice.phase, advice.cause) == (Phase.HOLD, Cause.SPIN_TOO_FAST)
    assert advice.correction.manoeuvre.delta_v_chaser_m_s[2] < 1e-9


def test_commands_hold_resume_and_abort():
    rig = Rig()
    told = ("hold", "none", "resume", "abort", "none", "resume", "none")
    phases = "hold", "hold", "approach", "abort", "abort", "acquire", "approach"
    assert tuple(rig.at((-15, 0, 0), told=command).phase for command in told) == phases


def test_a_hold_point_waits_for_the_caller_if_asked():
    rig = Rig(plan=Plan(hold_points_m=(8.0,), wait_for_resume=True))
    rig.at((-15, 0, 0))
    assert {rig.at((-8, 0, 0)).cause for _ in range(30)} == {Cause.HOLD_POINT}
    advice = rig.at((-8, 0, 0), told="resume")
    assert advice.phase is Phase.APPROACH and advice.correction.manoeuvre.delta_v_chaser_m_s[2] > 0.05


@pytest.mark.parametrize("range_m", [7.99, 5.0])
def test_being_inside_a_hold_point_is_no_leave_to_pass_it_and_a_restart_takes_no_leave_away(range_m):
    rig, place = Rig(plan=Plan(hold_points_m=(8.0,), wait_for_resume=True)), (-range_m, 0, 0)
    for _ in range(2):
        waiting = [rig.at(place) for _ in range(9)][-1]
        assert waiting.cause is Cause.HOLD_POINT
        assert -0.01 < waiting.correction.manoeuvre.delta_v_chaser_m_s[2] <= 0
        rig.without_a_state()
    rig.at(place), rig.at(place)
    assert rig.at(place, told="resume").hold_points_released == 1
    rig.without_a_state()
    successor = Rig(1, plan=Plan(hold_points_m=(8.0,), wait_for_resume=True))
    assert {each.at(place).phase for each in (rig, successor) * 9} == {Phase.APPROACH}


def test_a_chaser_that_flies_round_does_not_pass_inside_a_hold_point_either():
    rig = Rig(plan=Plan(Path.SPIRAL, hold_points_m=(12.0,), wait_for_resume=True))
    assert [rig.at((2.4, 10, 0)) for _ in range(3)][-1].cause is Cause.HOLD_POINT
    assert rig.at((2.4, 10, 0), told="resume").phase is Phase.FLY_AROUND


def test_after_a_gap_nothing_is_flown_on_a_prediction_and_nothing_is_given_up():
    rig = Rig().to_final()
    rig.time += 60
    advice = rig.at((3.2, 0, 0), (0.07, 0, 0), age=60.5)
    assert (advice.phase, advice.cause, advice.correction) == (Phase.HOLD, Cause.STALE_POSE, None)
    assert rig.at((-0.9, 0, 0), (0.07, 0, 0)).phase is Phase.FINAL_APPROACH


def test_one_frame_stamped_a_day_ahead_does_not_turn_the_chaser_back():
    rig = Rig().to_final()
    rig.time += 86_400
    assert rig.without_a_state().phase is Phase.HOLD
    rig.time -= 86_399
    assert rig.at((-0.9, 0, 0), (0.07, 0, 0)).phase is Phase.FINAL_APPROACH


@pytest.mark.parametrize("holds_m", [(1.7,), ()])
def test_resume_sent_twice_while_frames_are_lost_releases_only_one_hold_point(holds_m):
    rig = Rig(plan=Plan(hold_points_m=holds_m, wait_for_resume=True))
    place = (-1.75, 0, 0) if holds_m else (-1.45, 0, 0)
    rig.at((-15, 0, 0))
    assert rig.at(place).cause is Cause.HOLD_POINT
    rig.at(place, age=0.3, told="resume"), rig.at(place, age=0.6, told="resume")
    assert rig.at((-1.45, 0, 0)).phase is (Phase.HOLD if holds_m else Phase.FINAL_APPROACH)


def test_a_filter_that_starts_again_on_final_approach_means_a_retreat():
    rig = Rig().to_final()
    advice = rig.without_a_state()
    assert (advice.phase, advice.cause, advice.correction) == (Phase.ACQUIRE, Cause.NO_POSE, None)
    advice = rig.at((-0.9, 0, 0), (0.07, 0, 0))
    assert (advice.phase, advice.cause) == (Phase.RETREAT, Cause.INSIDE_KEEP_OUT)


def test_a_chaser_that_has_stopped_just_short_does_not_go_on_outside_the_contact_limits():
    rig = Rig().to_final()
    assert rig.at((-0.1, 0, 0), age=1.5).phase is Phase.HOLD
    advice = [rig.at((-0.1, 0, 0), turn=(0, 0, 0.1)) for _ in range(2)][-1]
    assert (advice.phase, advice.cause) == (Phase.RETREAT, Cause.OUTSIDE_CONTACT_LIMITS)


@pytest.mark.parametrize("range_m", [1.0, 15.0])
@pytest.mark.parametrize("error_m_s", [-2.0, -0.5, 0.5, 2.0])
def test_a_velocity_that_is_mostly_noise_sends_the_fallback_neither_inwards_nor_racing_away(range_m, error_m_s):
    """The chaser is in truth closing at 0.07 m/s, and the filter has had two frames."""
    fallback = Rig().at((-range_m, 0, 0), (0.07 + error_m_s, 0, 0), sigma=1.0).correction.fallback
    assert -0.7 < 0.07 + fallback.delta_v_chaser_m_s[2] < -0.05


def test_the_hull_repels_a_commanded_hold_but_not_final_approach():
    rig = Rig().to_final()
    assert not rig.at((-0.1, 0, 0), (0.07, 0, 0)).repelled
    advice = rig.at((-0.1, 0, 0), told="hold")
    assert advice.repelled and advice.correction.manoeuvre.delta_v_chaser_m_s[2] < -0.01


def test_advice_on_a_recording_steers_to_the_axis_from_anywhere_in_front():
    rig = Rig(plan=Plan(advisory=True))
    for place in ((-1, 0.5, 0), (-30, 12, 0), (-1.41, 0.01, 0)):
        advice = [rig.at(place) for _ in range(2)][-1]
        assert advice.phase in (Phase.APPROACH, Phase.FINAL_APPROACH)
        assert advice.correction.manoeuvre.delta_v_chaser_m_s[0] > 0


def vectors(most):
    return st.tuples(*[st.floats(-most, most)] * 3)


@given(vectors(30), vectors(1), vectors(1.8), vectors(0.1), st.sampled_from(Path), st.sampled_from([0.0, 3.0]))
def test_corrections_are_finite_and_within_the_limits(place, velocity, turn, spin, path, age):
    rig, limits = Rig(plan=Plan(path), orbit_rate=ORBIT_RATE), Limits()
    rig.at((-15, 0, 0))
    correction = rig.at(place, velocity, turn, spin, age=age).correction
    manoeuvre = correction.at(rig.time + 1.9)
    assert np.linalg.norm(manoeuvre.delta_v_chaser_m_s) <= limits.acceleration_m_s2 * limits.lifetime_s * 1.0001
    assert np.linalg.norm(manoeuvre.rate_chaser_rad_s) <= limits.rate_rad_s * 1.0001
    assert np.linalg.norm(manoeuvre.turn_chaser_rad) <= limits.rate_rad_s * limits.lifetime_s * 1.0001
    assert (
        correction.at(rig.time + 2) is correction.fallback and np.isfinite(correction.fallback.delta_v_chaser_m_s).all()
    )


@pytest.mark.parametrize("direction", [(-1, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, -1), (0.1, 0.3, 1)])
def test_the_fallback_drifts_clear_for_a_whole_orbit(direction):
    n, offset = ORBIT_RATE, 8 * np.array(direction) / np.linalg.norm(direction)
    orbit_spin, centre = np.array([0, -n, 0]), telescope().mesh.centre
    inertial_velocity = np.cross(orbit_spin, offset + centre) - 0.02 * offset
    fallback = (
        Rig(orbit_rate=n).at(offset + centre + (2.4, 0, 0), inertial_velocity, spin=orbit_spin).correction.fallback
    )
    state = np.array([*offset, *(-0.02 * offset + BODY_FROM_CAMERA @ fallback.delta_v_chaser_m_s)])
    jacobian = np.eye(6, k=3)
    jacobian[3, 5], jacobian[4, 1], jacobian[5, 2], jacobian[5, 3] = 2 * n, -n * n, 3 * n * n, -2 * n
    step = expm(5 * jacobian)
    for _ in range(round(2 * np.pi / n / 5)):
        state = step @ state
        assert np.linalg.norm(state[:3]) > 8


@given(st.floats(8, 40), vectors(2))
def test_a_fallback_that_slants_to_drift_clear_adds_no_closing_speed_without_a_pose(range_m, velocity):
    rig = Rig(orbit_rate=ORBIT_RATE)
    rig.at((2.4, range_m, 0))
    change = BODY_FROM_CAMERA @ rig.at((2.4, range_m, 0), velocity, age=0.5).correction.fallback.delta_v_chaser_m_s
    assert change @ ((0, range_m, 0) - telescope().mesh.centre) > -1e-9


def test_every_phase_has_a_way_out_and_a_way_to_abort():
    for phase in Phase:
        ways = {row.to for row in TABLE if phase in row.phases} - {phase}
        assert Phase.ABORT in ways or ways == {Phase.ACQUIRE}


def test_the_berthing_cubic_joins_its_ends_and_is_lengthened_to_keep_the_limits():
    rates = np.array([0.004, 0]), np.array([0.0, 0, 0.003])
    error = PortError(0.6, 0.002, np.array([0.03, -0.02]), rates[0], np.array([0.01, 0, 0.1]), rates[1], np.zeros(3))
    profile, limits = berthing_profile(error, 100.0, Limits()), Limits()
    times = np.linspace(100, 100 + profile.duration_s, 2000)
    places = np.array([profile.at(time) for time in times])
    speeds = np.diff(places, axis=0) / (times[1] - times[0])
    assert places[0] == pytest.approx([0.03, -0.02, 0.6, 0.01, 0, 0.1])
    assert speeds[0] == pytest.approx([0.004, 0, -0.002, 0, 0, 0.003], abs=1e-4)
    assert [*places[-1], *speeds[-1]] == pytest.approx(np.zeros(12), abs=1e-4)
    shares = np.abs(speeds).max(axis=0) / np.repeat([limits.arm_speed_m_s, limits.arm_rate_rad_s], 3)
    assert 0.85 < shares.max() <= 1


AFT = telescope().ports[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (lambda: {"port": replace(AFT, position_m=np.array([-1.5, 0, 0]))}, "'aft' is inside the hull"),
        (lambda: {"port": replace(AFT, axis=-AFT.axis)}, "inside the hull, or faces it"),
        (lambda: {"port": replace(AFT, up=AFT.axis)}, "up of port 'aft'"),
        (lambda: {"chaser": Chaser(radius_m=1.0)}, "would touch the hull"),
        (lambda: {"chaser": Chaser(port=AFT)}, "camera looks"),
        (lambda: {"plan": Plan(Path.VBAR)}, "orbit_rate_rad_s"),
        (lambda: {"plan": Plan("zigzag")}, "unknown path"),
        (lambda: {"plan": Plan(keep_out_radius_m=2.0)}, "keep_out_radius_m"),
        (lambda: {"plan": Plan(final_range_m=0.1)}, "final_range_m"),
        (lambda: {"plan": Plan(hold_points_m=(0.5,))}, "hold point at 0.5"),
        (lambda: {"plan": Plan(ending=Ending.BERTHING, capture_range_m=0.05)}, "capture_range_m"),
        (lambda: {"limits": Limits(speed_m_s=0.04)}, "too slow to dock"),
        (lambda: {"limits": Limits(lifetime_s=float("nan"))}, "lifetime_s"),
    ],
)
def test_a_plan_that_cannot_be_flown_is_refused_by_name(settings, words):
    with pytest.raises(InputError, match=words):
        approach_for(**settings())
