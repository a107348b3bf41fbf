from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight import ChaserMotion, Correction, Follower, InputError, Limits, Manoeuvre, Plan, Settings

MASS, MOMENTS, FORCE, TORQUE, STEP = 100.0, np.array([10.0, 14, 20]), 5.0, 1.0, 0.05
ZERO, X, Y, Z = np.zeros(3), *np.eye(3)


class Craft:
    """A rigid body in free space, flown by a follower."""

    def __init__(self, rate=ZERO, latency_s=0.0, start_s=0.0, strength=1.0, **options):
        self.follower = Follower(Settings(latency_s=latency_s), MASS, MOMENTS, FORCE, TORQUE, **options)
        self.attitude, self.rate, self.velocity = Rotation.from_rotvec([0.3, -1.0, 2.0]), np.array(rate), ZERO
        self.time_s, self.strength, self.commands = start_s, strength, []
        self.clock, self.refusals = lambda time_s: time_s, 0
        self.follower.measure(start_s, ChaserMotion(self.attitude.as_matrix(), self.rate, ZERO))

    def fly(self, seconds, correction=None, coast=False):
        for _ in range(round(seconds / STEP)):
            self.follower.follow(correction)
            force, torque = (ZERO, ZERO) if coast else self.follower.command(STEP)
            self.commands.append((force, torque, self.rate))
            burn = self.attitude.apply(self.strength * force / MASS * STEP)
            self.rate = self.rate + (torque - np.cross(self.rate, MOMENTS * self.rate)) / MOMENTS * STEP
            self.attitude = self.attitude * Rotation.from_rotvec(self.rate * STEP)
            self.velocity, self.time_s = self.velocity + burn, self.time_s + STEP
            felt = self.attitude.inv().apply(burn)
            try:
                self.follower.measure(self.clock(self.time_s), ChaserMotion(self.attitude.as_matrix(), self.rate, felt))
            except InputError:
                self.refusals += 1

    @property
    def speed_m_s(self):
        return self.attitude.inv().apply(self.velocity) @ X

    def frame(self):
        self.follower.motion_at(self.time_s)
        return self.time_s


@pytest.mark.parametrize("start_s", [0.0, 1.8e9])
def test_a_manoeuvre_is_flown_once_in_the_axes_of_its_own_time_by_weak_thrusters_too(start_s):
    craft = Craft(rate=0.05 * Z, latency_s=0.4, start_s=start_s, strength=0.7)
    axes, frame_s = craft.attitude * Rotation.from_rotvec(0.02 * Z), craft.frame()
    craft.fly(0.4, coast=True)
    for _ in range(30):
        craft.fly(1, Manoeuvre(frame_s + 0.4, 0.1 * X, 0.5 * Y, ZERO))
    assert craft.velocity == pytest.approx(axes.apply(0.1 * X), abs=1e-6)
    assert (craft.attitude.inv() * axes * Rotation.from_rotvec(0.5 * Y)).magnitude() < 1e-4


def test_what_was_applied_since_the_frame_is_taken_off_and_a_late_answer_is_passed_over():
    craft = Craft()
    first = Manoeuvre(craft.frame(), 0.2 * X, ZERO, ZERO)
    craft.fly(1, first)
    at_frame, second = craft.velocity, Manoeuvre(craft.frame(), 0.01 * X, ZERO, ZERO)
    craft.fly(1)
    craft.fly(5, second)
    craft.fly(5, first)
    assert craft.velocity - at_frame == pytest.approx(craft.attitude.apply(0.01 * X), abs=1e-6)


def test_a_correction_gives_way_to_its_fallback_on_the_followers_clock_whatever_the_frames():
    craft = Craft()
    craft.follower.motion_at(0.0, stamp_s=500.0)
    correction = Correction(Manoeuvre(500.0, 0.03 * X, ZERO, ZERO), 502.0, Manoeuvre(500.0, -0.1 * X, ZERO, ZERO))
    craft.fly(1.95, correction)
    assert craft.velocity == pytest.approx(craft.attitude.apply(0.03 * X), abs=1e-4)
    craft.fly(8, correction)
    assert craft.velocity == pytest.approx(craft.attitude.apply(-0.1 * X), abs=1e-6)


def test_commands_saturate_without_changing_direction_and_a_half_turn_keeps_the_rate_limit():
    craft, wanted = Craft(), np.array([3.0, -1.0, 0.5])
    goal = craft.attitude * Rotation.from_rotvec(np.pi * Y)
    craft.fly(80, Manoeuvre(craft.frame(), wanted, np.pi * Y, ZERO))
    forces, torques, rates = np.moveaxis(craft.commands, 1, 0)
    assert forces[0] == pytest.approx(wanted * FORCE / 3)
    assert np.abs(forces).max() == pytest.approx(FORCE) and np.abs(torques).max() == pytest.approx(TORQUE)
    assert np.linalg.norm(rates, axis=1).max() == pytest.approx(Limits().rate_rad_s, rel=1e-3)
    assert (craft.attitude.inv() * goal).magnitude() < 1e-4


@pytest.mark.parametrize(("reports_motion", "rate"), [(True, 0.02), (False, 0.03)])
def test_the_rate_is_inertial_or_for_a_chaser_that_reports_nothing_a_change(reports_motion, rate):
    craft = Craft(rate=0.01 * X, reports_motion=reports_motion)
    start = craft.attitude
    craft.fly(20, Manoeuvre(craft.frame(), ZERO, ZERO, 0.02 * X))
    assert (start.inv() * craft.attitude).as_rotvec() == pytest.approx(20 * rate * X, abs=1e-4)


def test_a_frame_gets_the_motion_of_its_own_instant_and_no_burn_is_counted_twice():
    follower, orbit = Follower(Settings(), MASS, MOMENTS, FORCE, TORQUE), Rotation.from_rotvec(X).as_matrix()
    for second in range(4):
        attitude = Rotation.from_rotvec(0.1 * second * Z).as_matrix()
        follower.measure(second, ChaserMotion(attitude, 0.1 * Z, 0.01 * X @ attitude, None if second else orbit))
    for time_s, burn in ((0.25, 0.0025), (2.0, 0.0175), (3.5, 0.01)):
        motion = follower.motion_at(time_s, stamp_s=time_s + 100)
        assert motion.inertial_from_chaser == pytest.approx(Rotation.from_rotvec(0.1 * time_s * Z).as_matrix())
        assert motion.inertial_from_chaser @ motion.delta_v_chaser_m_s == pytest.approx(burn * X)
        assert motion.inertial_from_orbit == pytest.approx(orbit) and motion.orbit_time_s == 100


def test_misuse_is_refused_and_leaves_the_last_manoeuvre_standing():
    craft = Craft()
    craft.follower.follow(Manoeuvre(craft.frame(), X, ZERO, ZERO))
    for call, cause in (
        (lambda: craft.follower.follow(Manoeuvre(0.2, Y, ZERO, ZERO)), "motion_at"),
        (lambda: craft.follower.follow(Manoeuvre(0.0, Y * np.nan, ZERO, ZERO)), "NaN"),
        (lambda: craft.follower.measure(0.0, ChaserMotion(np.eye(3), ZERO, Y)), "forwards"),
        (lambda: craft.follower.motion_at(1.8e9), "one clock"),
        (lambda: Follower(Settings(), MASS, MOMENTS, FORCE, TORQUE).command(STEP), "measure"),
        (lambda: Follower(Settings(), MASS, MOMENTS, 1.0, TORQUE), "acceleration_m_s2"),
        (lambda: Follower(Settings(), MASS, -MOMENTS, FORCE, TORQUE), "inertia"),
        (lambda: Follower(Settings(plan=Plan(advisory=True)), MASS, MOMENTS, FORCE, TORQUE), "advisory"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
    assert craft.follower.remaining().delta_v_chaser_m_s == pytest.approx(X)


def correction_for(craft, fallback=-0.1):
    frame_s = craft.frame()
    return Correction(
        Manoeuvre(frame_s, 0.05 * X, ZERO, ZERO), frame_s + 2, Manoeuvre(frame_s, fallback * X, ZERO, ZERO)
    )


@pytest.mark.parametrize(
    ("clock", "refusals"),
    [
        (lambda time_s: time_s - 1000, 2),
        (lambda time_s: time_s - 0.52, 2),
        (lambda time_s: time_s + 86_400 * (time_s < 0.27), 2),
        (lambda _: 0.2, 600),
        (lambda time_s: round(time_s / STEP) % 2 - 100, 600),
        (lambda _: np.nan, 600),
    ],
    ids=["set back", "set back a little", "one wrong time", "stopped", "erratic", "NaN"],
)
def test_a_follower_that_cannot_tell_the_time_flies_the_fallback_once(clock, refusals):
    craft = Craft()
    correction = correction_for(craft)
    craft.fly(0.2, correction)
    craft.clock = clock
    craft.fly(30, correction)
    assert craft.speed_m_s == pytest.approx(-0.1, abs=0.003) and craft.refusals == refusals
    assert np.abs(craft.commands[-1][0]).max() < 1e-9


def test_with_no_time_and_no_fallback_it_coasts_until_it_is_handed_one():
    craft = Craft()
    correction = correction_for(craft)
    craft.fly(0.2, correction.manoeuvre)
    craft.clock = lambda _: np.nan
    craft.fly(30, correction.manoeuvre)
    assert craft.speed_m_s == pytest.approx(0.25 * FORCE / MASS)
    with pytest.raises(InputError, match="has not run forwards"):
        craft.frame()
    craft.fly(10, correction.fallback)
    assert craft.speed_m_s == pytest.approx(-0.1)


@pytest.mark.parametrize("set_back_s", [1000.0, 1.15])
def test_from_the_third_reading_after_its_clock_is_set_back_it_flies_as_before_and_has_lost_no_burn(set_back_s):
    craft = Craft()
    old = correction_for(craft)
    craft.fly(1, old)
    craft.clock = lambda time_s: time_s - set_back_s
    craft.fly(3 * STEP, old)
    at_frame, frame_s = craft.speed_m_s, craft.clock(craft.time_s)
    assert craft.follower.motion_at(frame_s).delta_v_chaser_m_s == pytest.approx(at_frame * X)
    new = Correction(Manoeuvre(frame_s, 0.02 * X, ZERO, ZERO), frame_s + 2, Manoeuvre(frame_s, -0.2 * X, ZERO, ZERO))
    craft.fly(1, new)
    craft.fly(0.9, old)
    assert craft.speed_m_s == pytest.approx(at_frame + 0.02, abs=1e-4)
    craft.fly(10)
    assert craft.speed_m_s == pytest.approx(at_frame - 0.2)


def test_with_no_readings_the_last_force_is_not_repeated_for_ever():
    craft = Craft()
    craft.follower.follow(Manoeuvre(craft.frame(), 0.05 * X, Y, ZERO))
    forces, torques = np.moveaxis([craft.follower.command(STEP) for _ in range(600)], 1, 0)
    assert forces.sum(axis=0) * STEP / MASS == pytest.approx(0.05 * X, abs=0.003)
    assert torques[0].any() and not torques[-1].any()


@pytest.mark.parametrize("first", ["whole", "in parts", "fallback and then whole"])
@pytest.mark.parametrize("again", ["manoeuvre", "copy", "whole", "with a later expiry"])
def test_it_never_goes_back_from_a_fallback(first, again):
    craft = Craft()
    whole = correction_for(craft)
    parts = whole.manoeuvre, whole.fallback
    for handed in {"whole": (whole, whole), "in parts": parts, "fallback and then whole": (parts[1], whole)}[first]:
        craft.fly(1.5, handed)
    repeats = parts[0], deepcopy(parts[0]), whole, replace(whole, expires_s=1000.0)
    craft.fly(8, repeats[["manoeuvre", "copy", "whole", "with a later expiry"].index(again)])
    assert craft.speed_m_s == pytest.approx(-0.1)


def test_a_corrections_own_manoeuvre_does_not_take_its_expiry_away():
    craft = Craft()
    correction = correction_for(craft)
    craft.fly(1, correction)
    craft.fly(8, correction.manoeuvre)
    assert craft.speed_m_s == pytest.approx(-0.1)


@pytest.mark.parametrize(
    ("part", "change", "cause"),
    [
        (None, {"expires_s": np.nan}, "expires_s is nan"),
        (None, {"expires_s": np.inf}, "expires_s is inf"),
        ("manoeuvre", {"delta_v_chaser_m_s": 1e308 * X}, "delta-v"),
        ("fallback", {"delta_v_chaser_m_s": 1e308 * X}, "delta-v"),
        ("manoeuvre", {"turn_chaser_rad": 1e200 * X}, "turn"),
        ("manoeuvre", {"rate_chaser_rad_s": 1e200 * X}, "rate"),
    ],
)
def test_a_correction_that_cannot_be_flown_is_refused_and_the_last_runs_its_course(part, change, cause):
    craft = Craft()
    craft.fly(0.5, correction_for(craft))
    bad = correction_for(craft, fallback=-0.3)
    with pytest.raises(InputError, match=cause):
        craft.follower.follow(replace(bad, **{part: replace(getattr(bad, part), **change)} if part else change))
    craft.fly(8)
    assert craft.speed_m_s == pytest.approx(-0.1)
