"""Stated biases against the errors that they truly make. The lens's truth is OpenCV's fit through a wrong one."""

from dataclasses import fields, replace

import cv2
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from berthsight import Camera, ChaserMotion, InputError, Measurement, Pose, Reason, Uncertainty
from berthsight.navigation.navigator import Navigator
from berthsight.navigation.uncertainty import StateBiases, with_lens_error
from berthsight.training.telescope import telescope

CAMERA = Camera.centred(640, 480, 700.0)
STATED = Uncertainty(0.01, 2.0, np.radians(0.3), 0.01, np.radians(0.05), np.radians(0.004), 0.03, 0.03)
NOISE_PX = 0.1
# A patch of hull, metres from the body's origin, as by a port.
POINTS = np.random.default_rng(0).uniform(-1, 1, (60, 3)) * (1, 1, 0.3) + (0.3, 0, -5)


def measured(truth, rng, true_camera):
    """Fitted through `CAMERA` to what another camera saw, with the covariance of the fit alone."""
    pixels = true_camera.project(truth.apply(POINTS)) + rng.normal(0, NOISE_PX, (len(POINTS), 2))
    guess = cv2.Rodrigues(truth.rotation)[0], truth.translation.reshape(3, 1).copy()
    _, turn, shift = cv2.solvePnP(POINTS, pixels, CAMERA.matrix, None, *guess, useExtrinsicGuess=True)
    pose = Pose.from_rotation_vector(turn.ravel(), shift.ravel())
    moved = np.array([CAMERA.project(pose.perturbed(step).apply(POINTS)).ravel() for step in 1e-6 * np.eye(6)])
    jacobian = (moved - CAMERA.project(pose.apply(POINTS)).ravel()) / 1e-6
    return Measurement(True, Reason.NONE, 1.0, pose, NOISE_PX**2 * np.linalg.inv(jacobian @ jacobian.T))


def wrong_camera(rng):
    focal_px, (x, y) = 700 * (1 + STATED.focal_share * rng.normal()), STATED.principal_point_px * rng.normal(size=2)
    return replace(CAMERA, fx=focal_px, fy=focal_px, cx=CAMERA.cx + x, cy=CAMERA.cy + y)


def nees(error, covariance):
    return error @ np.linalg.solve(covariance, error) / len(error)


@pytest.mark.parametrize("place", [(0, 0, 8), (3, -2, 15), (0, 0, 40)])
def test_a_measurement_through_a_wrong_lens_is_as_wrong_as_it_says(place):
    rng, truth, scores = np.random.default_rng(1), Pose.from_rotation_vector([0.1, 0.2, 0.5], place), []
    for _ in range(100):
        plain = measured(truth, rng, wrong_camera(rng))
        error = plain.pose.error_to(truth)
        scores.append([nees(error, each.covariance) for each in (plain, with_lens_error(plain, CAMERA, STATED))])
    unstated, stated = np.mean(scores, axis=0)
    assert unstated > 100 and 0.5 < stated < 2


def flown(rng):
    """The errors of the last state of an approach with every bias drawn at random, and its two covariances."""
    mounting, camera, latency_s = Pose.from_rotation_vector([0, 0, 1], [0, -0.2, 0.5]), wrong_camera(rng), 0.5
    turn, shift, tilt, drift = rng.normal(size=(4, 3))
    true_mounting = mounting @ Pose.from_rotation_vector(STATED.mounting_rad * turn, STATED.mounting_m * shift)
    late_s, rate, spin = STATED.time_s * rng.normal(), np.array([0.004, 0, 0.01]), np.array([0, 0.003, -0.02])
    velocity = np.array([0.02, 0, -0.3])

    def chaser(time_s):
        return Pose.from_rotation_vector(rate * time_s, np.zeros(3))

    def target(time_s):
        return Pose.from_rotation_vector(spin * time_s, (0, 0, 20) + velocity * time_s)

    navigator = Navigator(telescope().mesh, mounting, latency_s=latency_s, uncertainty=STATED)
    biases = StateBiases(CAMERA, STATED, mounting, latency_s)
    for time_s in np.arange(30.0):
        seen = measured((chaser(time_s - late_s) @ true_mounting).inverse() @ target(time_s - late_s), rng, camera)
        attitude = chaser(time_s).rotation @ Rotation.from_rotvec(STATED.attitude_rad * tilt).as_matrix()
        motion = ChaserMotion(attitude, rate + STATED.rate_rad_s * drift, np.zeros(3))
        plain = navigator.step(time_s, seen, motion)
        state = biases.added(plain, seen, motion)
    camera_from_inertial = (chaser(state.time_s) @ mounting).inverse()
    error = [
        *state.pose.error_to(camera_from_inertial @ target(state.time_s)),
        *camera_from_inertial.rotation @ spin - state.pose.rotation @ state.angular_velocity_body_rad_s,
        *camera_from_inertial.rotation @ velocity - state.velocity_camera_m_s,
    ]
    return np.array(error), plain.covariance, state.covariance


def test_biases_do_not_average_away_in_the_state():
    rng = np.random.default_rng(2)
    errors, plain, stated = map(np.array, zip(*(flown(rng) for _ in range(40)), strict=True))
    assert np.mean([nees(error[:6], each[:6, :6]) for error, each in zip(errors, plain, strict=True)]) > 20
    assert 0.3 < np.mean([nees(error, each) for error, each in zip(errors, stated, strict=True)]) < 2
    shares = np.sqrt(np.mean(errors**2, axis=0) / stated.diagonal(axis1=1, axis2=2).mean(axis=0))
    assert shares.max() < 1.4 and shares[:6].min() > 0.6


def test_with_nothing_stated_an_answer_is_the_very_same():
    plain = measured(Pose.from_rotation_vector([0, 0, 0], [0, 0, 9]), np.random.default_rng(0), CAMERA)
    assert with_lens_error(plain, CAMERA, Uncertainty()) is with_lens_error(plain, CAMERA, None) is plain


@pytest.mark.parametrize("value", [-0.1, float("nan"), 1e4])
@pytest.mark.parametrize("name", [each.name for each in fields(Uncertainty)])
def test_an_impossible_deviation_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=name):
        Uncertainty(**{name: value})
