"""The state as the camera sees it, and a measured pose as an observation of it."""

import numpy as np

from berthsight.geometry.rotations import exp_rotation, log_rotation, multiply
from berthsight.navigation.blocks import ATTITUDE, POSITION, SPIN, VELOCITY
from berthsight.navigation.kalman import Belief
from berthsight.navigation.motion import mistimed, propagate_covariance
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import cross, plus, put, put_column, rotate, rotate_back, scaled, take, unit

View = tuple[Array, Array, Array]
"""`frame_from_camera`; the camera's place in its own axes, from the chaser's centre of mass; and the mesh's middle."""


@brief
def observe_pose(
    belief: Belief, view: View, measured: tuple[Array, Array, Array], noise_scale: float, pointing_variance: float
) -> tuple[Array, Array, Array]:
    """The rows, residual and noise of the attitude and of the mesh's middle, in the camera's axes."""
    (rotation, state, _), (frame_from_camera, camera_m, middle_m) = belief, view
    measured_rotation, measured_translation, measured_covariance = measured
    arm = rotate(measured_rotation, take(middle_m))
    middle = plus(take(measured_translation), arm, 1.0)
    rows, residual, difference = np.zeros((6, POSITION.stop)), np.zeros(6), np.zeros((3, 3))
    to_middle, pointing = np.zeros((6, 6)), np.zeros((6, 3))
    for axis in range(3):
        e = unit(axis)
        to_middle[axis, axis] = to_middle[3 + axis, 3 + axis] = pointing[axis, axis] = 1.0
        put_column(to_middle, 3, axis, cross(e, arm))
        put_column(pointing, 3, axis, cross(e, middle))
        put_column(rows, 0, ATTITUDE.start + axis, rotate_back(frame_from_camera, e))
        put_column(rows, 3, POSITION.start + axis, rotate_back(frame_from_camera, e))
        put_column(difference, 0, axis, rotate(measured_rotation, rotate_back(rotation, rotate(frame_from_camera, e))))
    put(residual, 0, take(log_rotation(difference)))
    expected = plus(rotate_back(frame_from_camera, take(state, POSITION.start)), take(camera_m), -1.0)
    put(residual, 3, plus(middle, expected, -1.0))
    noise = propagate_covariance(to_middle, measured_covariance)
    for i in range(6):
        for j in range(6):
            noise[i, j] *= noise_scale
            for k in range(3):
                noise[i, j] += pointing_variance * pointing[i, k] * pointing[j, k]
    return rows, residual, noise


@brief
def in_camera(belief: Belief, view: View) -> tuple[Array, Array, Array, Array]:
    """`camera_from_body`'s rotation and translation, the origin's velocity, and a covariance over `[δθ δt δω δv]`."""
    (rotation, state, covariance), (frame_from_camera, camera_m, middle_m) = belief, view
    seen, translation, velocity, jacobian = np.zeros((3, 3)), np.zeros(3), np.zeros(3), np.zeros((12, VELOCITY.stop))
    for axis in range(3):
        put_column(seen, 0, axis, rotate_back(frame_from_camera, rotate(rotation, unit(axis))))
    arm, spin = rotate(seen, take(middle_m)), rotate(seen, take(state, SPIN.start))
    middle = plus(rotate_back(frame_from_camera, take(state, POSITION.start)), take(camera_m), -1.0)
    put(translation, 0, plus(middle, arm, -1.0))
    put(velocity, 0, plus(rotate_back(frame_from_camera, take(state, VELOCITY.start)), cross(spin, arm), -1.0))
    for axis in range(3):
        e, body = rotate_back(frame_from_camera, unit(axis)), rotate(seen, unit(axis))
        put_column(jacobian, 0, ATTITUDE.start + axis, e)
        put_column(jacobian, 3, ATTITUDE.start + axis, cross(arm, e))
        put_column(jacobian, 6, ATTITUDE.start + axis, cross(e, spin))
        put_column(jacobian, 9, ATTITUDE.start + axis, cross(cross(spin, arm), e))
        put_column(jacobian, 3, POSITION.start + axis, e)
        put_column(jacobian, 6, SPIN.start + axis, body)
        put_column(jacobian, 9, SPIN.start + axis, cross(arm, body))
        put_column(jacobian, 9, VELOCITY.start + axis, e)
    return seen, translation, velocity, propagate_covariance(jacobian, covariance)


@brief
def foreseen(belief: Belief, view: View, doubt_s: float) -> tuple[Array, Array, Array, Array, Array]:
    """A forecast's pose, covariance and rates. A wrong time may have turned the target to where it looks the same."""
    seen, translation, _, covariance = in_camera(mistimed(belief, doubt_s), view)
    spin, velocity = rotate(seen, take(belief[1], SPIN.start)), rotate_back(view[0], take(belief[1], VELOCITY.start))
    return seen, translation, covariance[:6, :6].copy(), np.array(spin), np.array(velocity)


@brief
def attitudes(
    frame_from_chaser: Array, rate: Array, chaser_from_camera: Array, orbit_now: tuple[Array, float], ahead_s: float
) -> Array:
    """(2, 2, 3, 3): `frame_from_camera`, then `orbit_from_chaser`; each now, then `ahead_s` on at a steady rate."""
    found, turn, (frame_from_orbit, orbit_rate) = np.zeros((2, 2, 3, 3)), np.zeros(3), orbit_now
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
