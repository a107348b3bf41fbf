"""The filter's algebra, against finite differences and a plain NumPy Kalman update."""

from itertools import product

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight.geometry.pose import Pose
from berthsight.navigation.blocks import ATTITUDE, INERTIA, MASS_CENTRE, POSE_BIAS, POSITION, SIZE, SPIN, VELOCITY
from berthsight.navigation.kalman import Observation, update
from berthsight.navigation.motion import inertia_weights, mistimed, propagate
from berthsight.navigation.view import in_camera, observe_pose
from berthsight.numerics.vectors import ZERO

ROTATION, FRAME_FROM_CAMERA, FRAME_FROM_ORBIT = Rotation.random(3, random_state=1).as_matrix()
VIEW = FRAME_FROM_CAMERA, np.array([0.5, 0.1, -0.2]), np.array([0.7, -0.4, 0.9])
HINGE = slice(SIZE, SIZE + 2)
BLOCKS = ATTITUDE, POSITION, SPIN, VELOCITY, MASS_CENTRE, INERTIA, POSE_BIAS, HINGE
STATE = np.zeros(HINGE.stop)
STATE[POSITION], STATE[SPIN], STATE[VELOCITY] = (5, -3, 9), (0.05, -0.07, 0.06), (0.1, 0.03, -0.1)
STATE[MASS_CENTRE], STATE[POSE_BIAS], STATE[HINGE] = (0.4, -0.3, 0.5), np.linspace(-1, 1, 6), (0.3, 0.02)
STATE[INERTIA] = inertia_weights(ROTATION @ np.diag([0.5, 1.1, 1.4]) @ ROTATION.T)
CERTAIN, QUIET = np.zeros((len(STATE), len(STATE))), (0.0, 0.0)


def nudged(step):
    state = STATE + step
    state[ATTITUDE] = 0
    return Rotation.from_rotvec(step[ATTITUDE]).as_matrix() @ ROTATION, state


def turn(rotation, start):
    return Rotation.from_matrix(rotation @ start.T).as_rotvec()


def derivative(function, size):
    return np.column_stack([(function(step) - function(-step)) / 2e-6 for step in 1e-6 * np.eye(size)])


def some_covariance(size):
    root = np.random.default_rng(size).normal(size=(size, size))
    return root @ root.T / size


def pose_of(rotation, state):
    seen = FRAME_FROM_CAMERA.T @ rotation
    return Pose(seen, state[POSITION] @ FRAME_FROM_CAMERA - VIEW[1] - seen @ VIEW[2])


def test_free_drift_gives_the_worked_clohessy_wiltshire_numbers():
    n, position = 0.00113, np.array([4.0, 4, 4])
    orbit_spin, state = np.array([0, -n, 0]), np.zeros(len(STATE))
    state[POSITION], state[VELOCITY] = position, np.array([0.01, 0.02, 0.03]) + np.cross(orbit_spin, position)
    _, state, _ = propagate((ROTATION, state, CERTAIN), 1000.0, ZERO, (np.eye(3), n), QUIET)
    back = Rotation.from_rotvec(orbit_spin * 1000).inv()
    position = back.apply(state[POSITION])
    velocity = back.apply(state[VELOCITY]) - np.cross(orbit_spin, position)
    assert position == pytest.approx([41.8715, 17.7139, 24.7434], abs=1e-4)
    assert velocity[0] == pytest.approx(0.05688, abs=1e-5)


@pytest.mark.parametrize("orbit_rate", [0.0, 0.05])
def test_every_block_of_the_motions_jacobian_is_its_finite_difference(orbit_rate):
    """The orbit is absurdly fast, so that gravity's terms are as large as the swing's."""

    def moved(rotation, state, covariance=CERTAIN):
        return propagate((rotation, state, covariance), 8.0, (0.01, 0.02, -0.03), (FRAME_FROM_ORBIT, orbit_rate), QUIET)

    def error(step):
        rotation, state, _ = moved(*nudged(step))
        state[ATTITUDE] = turn(rotation, moved(ROTATION, STATE)[0])
        return state

    def column(index):
        """An error in one entry is tied to a bias, which does not move. Their covariance is then the column."""
        one, tie = np.eye(len(STATE)), POSE_BIAS.start + (index == POSE_BIAS.start)
        errors = one[index] + one[tie]
        return moved(ROTATION, STATE, np.outer(errors, errors))[2][:, tie] - one[tie]

    expected, found = derivative(error, len(STATE)), np.column_stack([column(index) for index in range(len(STATE))])
    assert np.abs(expected[VELOCITY, ATTITUDE]).max() > 0.001
    for block in product(BLOCKS, repeat=2):
        assert np.abs(found - expected)[block].max() < 0.005 * np.abs(expected[block]).max() + 1e-7, block


def test_doubt_about_the_time_spreads_the_pose_along_its_path():
    def error(step):
        rotation, state, _ = propagate((ROTATION, STATE, CERTAIN), step[0], ZERO, (np.eye(3), 0.0), QUIET)
        return np.concatenate((turn(rotation, ROTATION), state[POSITION]))

    path, expected = derivative(error, 1), some_covariance(len(STATE))
    found = mistimed((ROTATION, STATE, expected), 3.0)[2]
    expected[:6, :6] += 9 * path @ path.T
    assert found == pytest.approx(expected, abs=1e-7)


def test_the_covariance_in_the_camera_is_that_of_finite_differences():
    def reported(step):
        rotation, state = nudged(step)
        seen, translation, velocity, _ = in_camera((rotation, state, CERTAIN), VIEW)
        return np.concatenate(
            (turn(seen, pose_of(ROTATION, STATE).rotation), translation, seen @ state[SPIN], velocity)
        )

    jacobian, covariance = derivative(reported, len(STATE)), some_covariance(len(STATE))
    _, translation, _, found = in_camera((ROTATION, STATE, covariance), VIEW)
    assert translation == pytest.approx(pose_of(ROTATION, STATE).translation)
    assert found == pytest.approx(jacobian @ covariance @ jacobian.T, abs=1e-7)


def test_a_poses_rows_and_noise_are_those_of_finite_differences():
    pose, covariance = pose_of(ROTATION, STATE), some_covariance(6)

    def observed(measured):
        given = measured.rotation, measured.translation, covariance
        return observe_pose((ROTATION, STATE, CERTAIN), VIEW, given, 2.0, 0.01)

    by_state = derivative(lambda step: observed(pose_of(*nudged(step)))[1], len(STATE))
    by_fit = derivative(lambda step: observed(pose.perturbed(step))[1], 6)
    by_pointing = derivative(lambda step: observed(Pose.from_rotation_vector(step, np.zeros(3)) @ pose)[1], 3)
    rows, residual, noise = observed(pose)
    assert residual == pytest.approx(0, abs=1e-12)
    assert rows @ np.eye(rows.shape[1], len(STATE)) == pytest.approx(by_state, abs=1e-7)
    assert noise == pytest.approx(2 * by_fit @ covariance @ by_fit.T + 0.01 * by_pointing @ by_pointing.T, abs=1e-6)


def observe_range(state, range_m, sigma_m):
    """All that a new kind of observation needs."""
    rows, expected_m = np.zeros((1, POSITION.stop)), np.linalg.norm(state[POSITION])
    rows[0, POSITION] = state[POSITION] / expected_m
    return Observation(rows, np.array([range_m - expected_m]), np.array([[sigma_m**2]]))


RANGE = observe_range(STATE, 10.9, 0.3)
SIX_ROWS = Observation(some_covariance(6) - 0.1, np.linspace(-0.1, 0.2, 6), some_covariance(7)[1:, 1:].copy())


@pytest.mark.parametrize(
    "seen",
    [
        RANGE,
        RANGE._replace(bias=slice(SIZE, SIZE + 1), white_share=0.4),
        SIX_ROWS._replace(bias=POSE_BIAS, white_share=0.3),
    ],
    ids=["a range", "a range with a lasting error", "six correlated rows with one"],
)
def test_an_observation_of_any_size_gives_the_textbook_update(seen):
    size, count, kept = len(STATE), len(seen.residual), 0.8
    covariance, fade, root = some_covariance(size), np.ones(size), np.linalg.cholesky(seen.noise)
    fade[seen.bias] = kept
    state, prior = fade * STATE, np.outer(fade, fade) * covariance + np.diag(1 - fade**2)
    by_bias = np.sqrt(1 - seen.white_share) * root @ np.eye(count, size, seen.bias.start)
    rows, innovation = seen.rows @ np.eye(seen.rows.shape[1], size) + by_bias, seen.residual - by_bias @ state
    information = np.linalg.inv(rows @ prior @ rows.T + seen.white_share * seen.noise)
    gain = prior @ rows.T @ information
    expected_rotation, expected_state = nudged(state + gain @ innovation - STATE)

    (rotation, state, after), nis, deviations = update((ROTATION, STATE, covariance), seen, kept)
    assert rotation == pytest.approx(expected_rotation) and state == pytest.approx(expected_state)
    assert after == pytest.approx(prior - gain @ rows @ prior)
    assert sum(nis) == pytest.approx(innovation @ information @ innovation)
    assert root @ deviations == pytest.approx(seen.residual)
    assert np.array_equal(covariance, some_covariance(size))
