"""The multiplicative Kalman filter's measurement update, and its state as the camera sees it.

Attitude and position share one filter because their errors are one: close to a port, the pose is known to a
millimetre there while a tilt about the port moves the middle of the target by centimetres.
"""

import math

import numpy as np

from berthsight.geometry.rotations import exp_rotation, log_rotation, multiply
from berthsight.navigation.motion import ATTITUDE, BIAS, INERTIA, POSITION, SIZE, SPIN, VELOCITY, propagate_covariance
from berthsight.numerics.arrays import Array
from berthsight.numerics.cholesky import factorise, solve_lower
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import cross, plus, put, put_column, rotate, rotate_back, scaled, take, unit

# The longest that the five inertia weights may be together. A thin rod's come to 1.22, and its tensor has no inverse.
_LONGEST_INERTIA = 1.15
_LEAST_VARIANCES = np.full(6, 1e-14)


@brief
def observe(
    rotation: Array,
    state: Array,
    frame_from_camera: Array,
    camera_m: Array,
    middle_m: Array,
    measured_rotation: Array,
    measured_translation: Array,
    measured_covariance: Array,
    noise_scale: float,
    pointing_variance: float,
) -> Array:
    """(6, 7): the Jacobian of a measured pose by attitude and position, then its residual, all in standard deviations.

    `camera_m` is the camera's place in its own axes from the chaser's centre of mass, and `middle_m` the mesh's middle.
    """
    arm = rotate(measured_rotation, take(middle_m))
    middle = plus(take(measured_translation), arm, 1.0)
    rows, difference = np.zeros((6, 7)), np.zeros((3, 3))
    to_middle, pointing = np.zeros((6, 6)), np.zeros((6, 3))
    for axis in range(3):
        e = unit(axis)
        to_middle[axis, axis] = to_middle[3 + axis, 3 + axis] = pointing[axis, axis] = 1.0
        put_column(to_middle, 3, axis, cross(e, arm))
        put_column(pointing, 3, axis, cross(e, middle))
        put_column(rows, 0, ATTITUDE + axis, rotate_back(frame_from_camera, e))
        put_column(rows, 3, POSITION + axis, rotate_back(frame_from_camera, e))
        put_column(difference, 0, axis, rotate(measured_rotation, rotate_back(rotation, rotate(frame_from_camera, e))))
    put_column(rows, 0, 6, take(log_rotation(difference)))
    expected = plus(rotate_back(frame_from_camera, take(state, POSITION)), take(camera_m), -1.0)
    put_column(rows, 3, 6, plus(middle, expected, -1.0))

    noise = propagate_covariance(to_middle, measured_covariance)
    for i in range(6):
        for j in range(i + 1):
            value = noise_scale * noise[i, j]
            for k in range(3):
                value += pointing_variance * pointing[i, k] * pointing[j, k]
            noise[i, j] = value
    factorise(noise, 6, _LEAST_VARIANCES)
    for column in range(7):
        solve_lower(noise, 6, rows[:, column])
    return rows


@brief
def update(
    rotation: Array, state: Array, covariance: Array, rows: Array, white_share: float, bias_kept: float
) -> tuple[tuple[Array, Array, Array], float, float]:
    """The state after `observe`'s rows, then the normalised innovation squared (NIS) of attitude and of position.

    `white_share` of the measurement's variance is new in each frame. The rest is a bias, whose correlation with the
    last measurement's is `bias_kept`.
    """
    state, covariance = state.copy(), covariance.copy()
    for i in range(BIAS, SIZE):
        state[i] *= bias_kept
        for j in range(SIZE):
            covariance[i, j] *= bias_kept
            covariance[j, i] *= bias_kept
        covariance[i, i] += 1 - bias_kept * bias_kept
    lasting = math.sqrt(1 - white_share)
    step, cross_covariance, nis = np.zeros(SIZE), np.zeros(SIZE), np.zeros(2)
    for row in range(6):
        for i in range(SIZE):
            cross_covariance[i] = lasting * covariance[i, BIAS + row]
            for j in range(6):
                cross_covariance[i] += covariance[i, j] * rows[row, j]
        innovation = rows[row, 6] - lasting * (state[BIAS + row] + step[BIAS + row])
        variance = white_share + lasting * cross_covariance[BIAS + row]
        for j in range(6):
            innovation -= rows[row, j] * step[j]
            variance += rows[row, j] * cross_covariance[j]
        nis[row // 3] += innovation * innovation / max(variance, white_share)
        for i in range(SIZE):
            step[i] += cross_covariance[i] * innovation / variance
            gain = cross_covariance[i] / variance
            for j in range(SIZE):
                covariance[i, j] -= gain * cross_covariance[j]
    length = 0.0
    for i in range(POSITION, SIZE):
        state[i] += step[i]
        length += state[i] * state[i] if INERTIA <= i < BIAS else 0.0
    if length > _LONGEST_INERTIA * _LONGEST_INERTIA and covariance[INERTIA, INERTIA] > 0:
        for i in range(INERTIA, BIAS):
            state[i] *= _LONGEST_INERTIA / math.sqrt(length)
    return (multiply(exp_rotation(step), rotation), state, covariance), nis[0], nis[1]


@brief
def in_camera(
    rotation: Array, state: Array, covariance: Array, frame_from_camera: Array, camera_m: Array, middle_m: Array
) -> tuple[Array, Array, Array, Array]:
    """`camera_from_body`'s rotation and translation, the origin's velocity, and a covariance over `[δθ δt δω δv]`."""
    seen, translation, velocity, jacobian = np.zeros((3, 3)), np.zeros(3), np.zeros(3), np.zeros((12, SIZE))
    for axis in range(3):
        put_column(seen, 0, axis, rotate_back(frame_from_camera, rotate(rotation, unit(axis))))
    arm, spin = rotate(seen, take(middle_m)), rotate(seen, take(state, SPIN))
    middle = plus(rotate_back(frame_from_camera, take(state, POSITION)), take(camera_m), -1.0)
    put(translation, 0, plus(middle, arm, -1.0))
    put(velocity, 0, plus(rotate_back(frame_from_camera, take(state, VELOCITY)), cross(spin, arm), -1.0))
    for axis in range(3):
        e, body = rotate_back(frame_from_camera, unit(axis)), rotate(seen, unit(axis))
        put_column(jacobian, 0, ATTITUDE + axis, e)
        put_column(jacobian, 3, ATTITUDE + axis, cross(arm, e))
        put_column(jacobian, 6, ATTITUDE + axis, cross(e, spin))
        put_column(jacobian, 9, ATTITUDE + axis, cross(cross(spin, arm), e))
        put_column(jacobian, 3, POSITION + axis, e)
        put_column(jacobian, 6, SPIN + axis, body)
        put_column(jacobian, 9, SPIN + axis, cross(arm, body))
        put_column(jacobian, 9, VELOCITY + axis, e)
    return seen, translation, velocity, propagate_covariance(jacobian, covariance)


@brief
def attitudes(
    frame_from_chaser: Array,
    rate: Array,
    chaser_from_camera: Array,
    frame_from_orbit: Array,
    orbit_rate: float,
    ahead_s: float,
) -> Array:
    """(2, 2, 3, 3): `frame_from_camera`, then `orbit_from_chaser`; each now, then `ahead_s` on at a steady rate."""
    found, turn = np.zeros((2, 2, 3, 3)), np.zeros(3)
    put(turn, 0, scaled(take(rate), ahead_s))
    later = multiply(frame_from_chaser, exp_rotation(turn))
    put(turn, 0, (0.0, -orbit_rate * ahead_s, 0.0))
    later_orbit = multiply(frame_from_orbit, exp_rotation(turn))
    for when in range(2):
        chaser, orbit = (later, later_orbit) if when else (frame_from_chaser, frame_from_orbit)
        for axis in range(3):
            put_column(found[0, when], 0, axis, rotate(chaser, rotate(chaser_from_camera, unit(axis))))
            put_column(found[1, when], 0, axis, rotate_back(orbit, rotate(chaser, unit(axis))))
    return found
