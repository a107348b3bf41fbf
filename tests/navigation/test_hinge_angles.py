from dataclasses import replace

import numpy as np
import pytest
from flights import BLIND, NoisyEye

from berthsight.geometry.hinges import Hinge
from berthsight.geometry.pose import Pose
from berthsight.navigation.navigator import Navigator
from berthsight.training.telescope import telescope

HINGES = tuple(Hinge(name, -np.pi, np.pi, 0.0, ()) for name in ("left", "right"))
STILL, SIGMA = Pose(np.eye(3), np.array([0.0, 0, 20])), np.radians(0.3)


class Watch:
    """A still craft's frames, with each hinge's angle given in degrees, or None."""

    def __init__(self, hinges=HINGES, interval_s=0.5):
        self.navigator, self.eye = Navigator(telescope().mesh, hinges=hinges), NoisyEye()
        self.rng, self.interval_s, self.time_s = np.random.default_rng(0), interval_s, 0.0
        self.navigator.advance(0.0, None)

    def see(self, left, right, pose=STILL):
        """The forecast for the next frame."""
        pairs = ("left", left), ("right", right)
        noisy = {name: None if a is None else np.radians(a) + SIGMA * self.rng.normal() for name, a in pairs}
        angles = {name: None if a is None else HINGES[0].wrapped(a) for name, a in noisy.items()}
        deviations = {name: None if a is None else SIGMA for name, a in pairs}
        found = (
            replace(self.eye.measure(pose), hinge_angles_rad=angles, hinge_deviations_rad=deviations) if pose else BLIND
        )
        self.state, self.time_s = self.navigator.update(found), self.time_s + self.interval_s
        self.navigator.advance(self.time_s, None)
        return self.navigator.forecast()


@pytest.mark.parametrize("interval_s", [1 / 30, 1.0])
def test_steady_rates_are_learnt_through_a_whole_turns_wrap(interval_s):
    watch, rates = Watch(interval_s=interval_s), []
    while watch.time_s < 20:
        forecast = watch.see(170 + watch.time_s, 20 - 0.5 * watch.time_s)
        rates += [forecast.hinge_rates_rad_s] if watch.time_s > 8 else []
    assert np.abs(np.degrees(rates) - (1, -0.5)).max() < 0.45
    assert np.degrees(forecast.hinge_angles_rad) == pytest.approx((watch.time_s - 190, 20 - watch.time_s / 2), abs=0.8)


def test_a_hinge_that_was_never_seen_has_no_angle_and_no_rate():
    watch = Watch()
    forecast = [watch.see(None, 30) for _ in range(5)][-1]
    assert np.isnan(forecast.hinge_angles_rad[0]) and forecast.hinge_rates_rad_s[0] == 0
    assert np.degrees(forecast.hinge_angles_rad[1]) == pytest.approx(30, abs=1)
    assert np.degrees(watch.see(-70, 30).hinge_angles_rad) == pytest.approx((-70, 30), abs=1)


def test_a_jump_restarts_that_hinge_alone_and_changes_nothing_of_the_pose():
    watch, rigid = Watch(), Watch(())
    for index in range(30):
        angles = watch.time_s + 90 * (index == 29), -watch.time_s
        forecast, plain = watch.see(*angles), rigid.see(*angles)
    assert np.degrees(forecast.hinge_angles_rad) == pytest.approx((104.5, -15), abs=1)
    assert np.degrees(forecast.hinge_rates_rad_s) == pytest.approx((0, -1), abs=0.3)
    assert not forecast.disputed and plain.hinge_angles_rad.shape == plain.hinge_rates_rad_s.shape == (0,)
    assert np.array_equal(watch.state.covariance, rigid.state.covariance)
    assert np.array_equal(forecast.pose.rotation, plain.pose.rotation)


@pytest.mark.parametrize("pose", [STILL, None], ids=["hidden", "dark"])
def test_an_unseen_hinge_turns_on_for_a_while_and_then_stops(pose):
    watch = Watch()
    last = [watch.see(watch.time_s, 0) for _ in range(30)][-1]
    unseen = [watch.see(None, 0, pose) for _ in range(120)]
    assert np.degrees(unseen[3].hinge_angles_rad[0]) == pytest.approx(17, abs=1)
    assert unseen[-1].hinge_angles_rad[0] == pytest.approx(
        last.hinge_angles_rad[0] + 10 * last.hinge_rates_rad_s[0], abs=0.01
    )
    assert abs(np.degrees(unseen[-1].hinge_rates_rad_s[0])) < 0.01


def test_the_angles_of_a_pose_that_is_set_aside_are_not_taken():
    watch = Watch()
    for _ in range(20):
        watch.see(10, 20)
    forecast = watch.see(-100, 60, Pose(np.diag([-1.0, -1, 1]), STILL.translation))
    assert forecast.disputed and np.degrees(forecast.hinge_angles_rad) == pytest.approx((10, 20), abs=1)
