import numpy as np
import pytest
from flights import BLIND, NoisyEye
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from berthsight.errors import InputError
from berthsight.geometry.pose import Pose
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.state import ChaserMotion, MassProperties
from berthsight.training.telescope import telescope

TILT = Rotation.from_rotvec([0.3, -0.5, 0.2]).as_matrix()
INERTIA = TILT @ np.diag([0.5, 1.1, 1.4]) @ TILT.T
MASS_CENTRE = np.array([-0.4, 0.2, 0.1])
STILL = Pose(np.eye(3), np.array([0.0, 0, 20]))


def tumble(times, inertia=INERTIA, spin_deg_s=(3.0, -4.0, 3.3)):
    """Poses and spins of a torque-free body at 6 degrees a second, by SciPy."""

    def slope(_, y):
        rotation, spin = y[:9].reshape(3, 3), y[9:]
        return [*np.cross(rotation, spin).ravel(), *np.linalg.solve(inertia, np.cross(inertia @ spin, spin))]

    start = [*TILT.ravel(), *np.radians(spin_deg_s)]
    for time, y in zip(
        times, solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-12).y.T, strict=True
    ):
        rotation = y[:9].reshape(3, 3)
        yield Pose(rotation, [0.02 * time, 0, 20 - 0.1 * time] - rotation @ MASS_CENTRE), y[9:]


def settled(seconds=20):
    navigator, eye = Navigator(telescope().mesh), NoisyEye()
    for time in np.arange(0, seconds, 0.2):
        navigator.step(time, eye.measure(STILL))
    return navigator, eye


@pytest.mark.parametrize("given", [False, True])
def test_spin_inertia_and_the_future_pose_are_learnt_from_a_tumble(given):
    times = np.arange(0, 70, 0.2)
    truth, eye = list(tumble(times)), NoisyEye()
    navigator = Navigator(telescope().mesh, mass=MassProperties(700 * INERTIA, MASS_CENTRE) if given else None)
    states = [navigator.step(time, eye.measure(pose)) for time, (pose, _) in zip(times[:300], truth, strict=False)]
    errors = [
        state.angular_velocity_body_rad_s - spin for state, (_, spin) in zip(states[75:], truth[75:], strict=False)
    ]
    assert states[0] is None and not states[-1].inertial
    assert np.degrees(np.median(np.linalg.norm(errors, axis=1))) < (0.04 if given else 0.15)
    assert np.abs(states[-1].inertia - INERTIA).max() < (1e-9 if given else 0.1)
    ahead = navigator.state_at(times[-1]).pose.error_to(truth[-1][0])
    assert np.degrees(np.linalg.norm(ahead[:3])) < 1.5 and np.linalg.norm(ahead[3:]) < 0.4


def test_a_rod_that_turns_about_its_middle_axis_does_not_make_the_filter_sure_of_a_wrong_spin():
    times, scores = np.arange(0, 30, 0.2), []
    truth = list(tumble(times, np.diag([1.21, 0.4, 1.39]), (-5.5, -1.0, -2.2)))
    for seed in range(8):
        navigator, eye = Navigator(telescope().mesh), NoisyEye(seed, noise_px=0.4, lasting=0.9)
        for time, (pose, spin) in zip(times, truth, strict=True):
            state = navigator.step(time, eye.measure(pose))
            if time > 15:
                scores.append(
                    np.sum((state.angular_velocity_body_rad_s - spin) ** 2) / state.covariance[6:9, 6:9].trace()
                )
    assert np.mean(scores) < 1.1


def test_a_turning_and_burning_chaser_sees_a_still_target_as_still():
    mounting = Pose(TILT, np.array([0.5, 0.1, -0.2]))
    navigator, eye = Navigator(telescope().mesh, mounting, latency_s=0.4), NoisyEye()
    rate, acceleration = np.array([0.0, 0.01, 0.02]), np.array([0.01, 0, -0.02])

    def seen(time, position):
        return (Pose(Rotation.from_rotvec(rate * time).as_matrix(), position) @ mounting).inverse() @ STILL

    for time in np.arange(0, 20, 0.5):
        attitude = Rotation.from_rotvec(rate * time).as_matrix()
        own = ChaserMotion(attitude, rate, 0.5 * acceleration @ attitude)
        state = navigator.step(time, eye.measure(seen(time, acceleration * time**2 / 2)), own)
    ahead = seen(time + 0.4, acceleration * time * (time / 2 + 0.4))
    assert state.inertial and state.time_s == pytest.approx(time + 0.4)
    assert np.degrees(np.linalg.norm(state.angular_velocity_body_rad_s)) < 0.2
    assert state.velocity_camera_m_s == pytest.approx(ahead.rotation @ (-acceleration * time), abs=0.02)
    assert state.pose.translation == pytest.approx(ahead.translation, abs=0.12)


def test_errors_that_last_do_not_make_the_filter_overconfident():
    scores = []
    for seed in range(12):
        navigator, eye = Navigator(telescope().mesh), NoisyEye(seed)
        for time in np.arange(0, 20, 0.5):
            state = navigator.step(time, eye.measure(STILL))
        error = state.pose.error_to(STILL)
        scores.append(error @ np.linalg.solve(state.covariance[:6, :6], error) / 6)
    assert 0.5 < np.mean(scores) < 1.8


def test_a_flipped_pose_is_gated_until_it_persists():
    navigator, eye = settled()
    flipped = Pose(np.diag([-1.0, -1, 1]), STILL.translation)
    for time in (20.0, 20.2):
        state = navigator.step(time, eye.measure(flipped))
        assert state.age_s > 0 and np.abs(state.pose.error_to(STILL)[:3]).max() < 0.05
    assert navigator.step(20.4, eye.measure(flipped)) is None
    assert np.abs(navigator.step(20.6, eye.measure(flipped)).pose.error_to(flipped)[:3]).max() < 0.05


def test_an_unreported_jolt_is_followed_without_losing_the_state():
    navigator, eye = settled()
    for time in np.arange(0.2, 3, 0.2):
        state = navigator.step(19.8 + time, eye.measure(STILL.perturbed(np.array([0, 0, 0, 0.5 * time, 0, 0]))))
        assert state.age_s < 0.3
    assert state.velocity_camera_m_s[0] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("step_s", [1.0, 5.0, 60.0])
def test_a_clock_set_forwards_is_not_taken_for_a_change_of_speed(step_s):
    navigator, eye = Navigator(telescope().mesh), NoisyEye(noise_px=0.05)
    still = ChaserMotion(np.eye(3), np.zeros(3), np.zeros(3))
    for time in np.arange(0, 23, 0.5):
        seen = eye.measure(Pose(np.eye(3), np.array([0, 0, 8 - 0.1 * time])))
        state = navigator.step(time + step_s * (time >= 20), seen, still)
        assert time < 19 or (state.age_s, state.velocity_camera_m_s[2]) == pytest.approx((0, -0.1), abs=0.005)


def test_a_prediction_across_a_leap_is_no_surer_than_the_time():
    navigator, eye, spin = Navigator(telescope().mesh), NoisyEye(noise_px=0.05), np.radians(1.5)
    for time in np.arange(0, 20, 0.5):
        navigator.step(time, eye.measure(Pose.from_rotation_vector([0, 0, spin * time], [0, 0, 8])))
    navigator.advance(80.0, None)
    assert np.sqrt(navigator.forecast().covariance[2, 2]) == pytest.approx(60 * spin, rel=0.05)


@pytest.mark.parametrize("aided", [False, True])
def test_the_forecast_is_of_the_frames_time_and_in_the_cameras_axes(aided):
    mesh, eye, times = telescope().mesh, NoisyEye(noise_px=0.02), np.arange(0, 10, 0.2)
    navigator = Navigator(mesh, Pose(TILT, np.array([0.5, 0.1, -0.2])), latency_s=1.0)
    own = ChaserMotion(TILT @ TILT, np.zeros(3), np.zeros(3)) if aided else None
    for index, (time, (pose, spin)) in enumerate(zip(times, tumble(times), strict=True)):
        navigator.advance(time, own)
        forecast = navigator.forecast()
        assert (forecast is None) == (index < 2)
        navigator.update(eye.measure(pose))
        spin_camera = pose.rotation @ spin
    velocity = np.array([0.02, 0, -0.1]) + np.cross(spin_camera, pose.rotation @ (mesh.centre - MASS_CENTRE))
    assert (forecast.aided, forecast.disputed, forecast.measured) == (aided, False, len(times) - 1)
    assert np.abs(forecast.pose.error_to(pose)).max() < 0.02
    assert forecast.spin_camera_rad_s == pytest.approx(spin_camera, abs=0.002)
    assert forecast.velocity_camera_m_s == pytest.approx(velocity, abs=0.01)


def test_a_forecast_is_still_given_after_an_outlier_and_says_so():
    navigator, eye = settled()
    navigator.step(20.0, eye.measure(Pose(np.diag([-1.0, -1, 1]), STILL.translation)))
    navigator.advance(20.2, None)
    assert navigator.forecast().disputed and np.abs(navigator.forecast().pose.error_to(STILL)[:3]).max() < 0.05
    navigator.update(eye.measure(STILL))
    navigator.advance(20.4, None)
    assert not navigator.forecast().disputed


def test_a_gap_ages_the_state_and_widens_it():
    navigator, _ = settled()
    early, late = navigator.step(20.0, BLIND), navigator.step(50.0, BLIND)
    assert late.age_s == pytest.approx(30.2) and late.covariance.trace() > 2 * early.covariance.trace()
    assert navigator.step(1e9, BLIND) is None


def test_a_caller_who_changes_a_state_does_not_change_the_filter():
    navigator, eye = settled(2)
    navigator.step(2.0, eye.measure(STILL)).angular_velocity_body_rad_s[:] = 1.0
    assert np.abs(navigator.step(2.2, BLIND).angular_velocity_body_rad_s).max() < 0.1


def test_only_a_moving_targets_picture_is_expected_to_change():
    navigator, eye, times = Navigator(telescope().mesh), NoisyEye(), np.arange(0, 5, 0.2)
    for time, (pose, _) in zip(times, tumble(times), strict=True):
        navigator.step(time, eye.measure(pose))
    assert navigator.expects_change()
    assert not settled()[0].expects_change()


@pytest.mark.parametrize("time", [1.0, float("nan"), float("inf")])
def test_time_that_does_not_advance_is_refused_and_changes_nothing(time):
    navigator, eye = settled(2)
    before = navigator.state_at(3.0)
    with pytest.raises(InputError, match="time"):
        navigator.step(time, eye.measure(STILL))
    assert np.array_equal(navigator.state_at(3.0).covariance, before.covariance)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ChaserMotion(2 * np.eye(3), np.zeros(3), np.zeros(3)), "not a rotation"),
        (lambda: ChaserMotion(-np.eye(3), np.zeros(3), np.zeros(3)), "not a rotation"),
        (lambda: ChaserMotion(np.eye(3), [0, np.nan, 0], np.zeros(3)), "rate holds a NaN"),
        (lambda: MassProperties(np.diag([1.0, 1, 3])), "no rigid body"),
        (lambda: Navigator(telescope().mesh, orbit_rate_rad_s=1e-3).step(0.0, BLIND), "inertial_from_orbit"),
    ],
)
def test_impossible_motion_is_refused_by_name(make, words):
    with pytest.raises(InputError, match=words):
        make()


def test_a_camera_that_swings_unreported_widens_the_spins_bounds():
    navigator, eye = settled(5)
    inside = []
    for time in np.arange(0, 15, 0.1):
        angle = 0.1 * (1 - np.cos(0.6 * time))
        pose = Pose(Rotation.from_rotvec([angle, 0, 0]).as_matrix(), np.eye(3)[2] * 20)
        if (state := navigator.step(5 + time, eye.measure(pose))) and time > 5:
            error = state.angular_velocity_body_rad_s[0] - 0.06 * np.sin(0.6 * time)
            inside.append(error**2 < 9 * state.covariance[6, 6])
    assert len(inside) > 80 and np.mean(inside) > 0.8
