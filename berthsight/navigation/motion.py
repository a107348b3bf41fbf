"""How the filter's state moves: a torque-free rigid body, under the linearised orbital equations.

The state is a rotation `frame_from_body`, and a vector laid out as below, with a covariance over the same layout.
The frame does not turn, or is the chaser's own if the chaser does not report its motion.
"""

import math

import numpy as np

from berthsight.geometry.rotations import exp_rotation, multiply
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, shared
from berthsight.numerics.vectors import Vector3, cross, dot, plus, put, put_column, rotate, scaled, take, unit

ATTITUDE = 0
"""The error of the rotation, about the frame's axes. It is folded into the rotation at once, so it stays zero."""
POSITION = 3
"""Of the middle of the mesh, from the chaser's centre of mass."""
SPIN = 6
"""In the body's axes."""
VELOCITY = 9
MASS_CENTRE = 12
"""From the middle of the mesh, in the body's axes."""
INERTIA = 15
"""Five weights: the tensor is the identity plus their sum over an orthonormal basis of traceless symmetric matrices."""
BIAS = 20
"""Six: the part of the measurement's error that lasts from frame to frame, in standard deviations."""
SIZE = 26

# The midpoint rule errs by the cube of a step's turn, so these keep it well under any camera's noise.
_STEP_RAD = 0.03
_STEP_S = 0.5
_MOST_STEPS = 2000
_ROOT_HALF, _ROOT_SIXTH = math.sqrt(1 / 2), math.sqrt(1 / 6)


def inertia_weights(inertia: Array) -> Array:
    """The five weights of a tensor in any unit."""
    j = inertia / np.abs(inertia).max()
    j *= 3 / np.trace(j)
    diagonal = (j[0, 0] - j[1, 1]) * _ROOT_HALF, (j[0, 0] + j[1, 1] - 2 * j[2, 2]) * _ROOT_SIXTH
    return np.array([*diagonal, j[0, 1] / _ROOT_HALF, j[0, 2] / _ROOT_HALF, j[1, 2] / _ROOT_HALF])


@shared
def _basis_times(index: int, w: Vector3) -> Vector3:
    if index == 0:
        return _ROOT_HALF * w[0], -_ROOT_HALF * w[1], 0.0
    if index == 1:
        return _ROOT_SIXTH * w[0], _ROOT_SIXTH * w[1], -2 * _ROOT_SIXTH * w[2]
    if index == 2:
        return _ROOT_HALF * w[1], _ROOT_HALF * w[0], 0.0
    if index == 3:
        return _ROOT_HALF * w[2], 0.0, _ROOT_HALF * w[0]
    return 0.0, _ROOT_HALF * w[2], _ROOT_HALF * w[1]


@brief
def inertia_tensor(state: Array) -> Array:
    tensor = np.zeros((3, 3))
    for axis in range(3):
        column = unit(axis)
        for index in range(5):
            column = plus(column, _basis_times(index, unit(axis)), state[INERTIA + index])
        put_column(tensor, 0, axis, column)
    return tensor


@brief
def propagate_covariance(jacobian: Array, covariance: Array) -> Array:
    """`jacobian @ covariance @ jacobian.T`, skipping the zeros that fill most of the Jacobian."""
    size, count = covariance.shape[0], jacobian.shape[0]
    half, transposed, whole = np.zeros((count, size)), np.zeros((size, count)), np.zeros((count, count))
    _add_product(jacobian, covariance, half)
    for row in range(count):
        for column in range(size):
            transposed[column, row] = half[row, column]
    _add_product(jacobian, transposed, whole)
    return whole


@shared
def _add_product(left: Array, right: Array, total: Array) -> None:
    for row in range(left.shape[0]):
        for inner in range(left.shape[1]):
            weight = left[row, inner]
            if weight != 0.0:
                for column in range(right.shape[1]):
                    total[row, column] += weight * right[inner, column]


@shared
def _tidal(position: Vector3, nadir: Vector3, orbit_rate: float) -> Vector3:
    """The difference in gravity. With the nadir turning at the orbit rate, this is the Clohessy-Wiltshire motion."""
    pull = plus(position, nadir, -3 * dot(position, nadir))
    return scaled(pull, -orbit_rate * orbit_rate)


@brief
def propagate(
    rotation: Array,
    state: Array,
    covariance: Array,
    duration: float,
    burn: Vector3,
    frame_from_orbit: Array,
    orbit_rate: float,
    spin_noise: float,
    velocity_noise: float,
) -> tuple[Array, Array, Array]:
    """The state `duration` later, given the chaser's `burn` over that time and the orbit frame at its start.

    The noises are the variances that spin and velocity gain in a second.
    """
    state = state.copy()
    inertia, inverse = inertia_tensor(state), np.zeros((3, 3))
    for axis in range(3):
        adjugate = cross(rotate(inertia, unit((axis + 1) % 3)), rotate(inertia, unit((axis + 2) % 3)))
        put_column(inverse, 0, axis, scaled(adjugate, 1 / dot(adjugate, rotate(inertia, unit(axis)))))
    position, spin, velocity = take(state, POSITION), take(state, SPIN), take(state, VELOCITY)
    centre = take(state, MASS_CENTRE)
    wanted = duration * max(math.sqrt(dot(spin, spin)) / _STEP_RAD, 1 / _STEP_S)
    steps = int(0.999 * wanted) + 1 if wanted < _MOST_STEPS else _MOST_STEPS
    dt, turn = duration / steps, np.zeros(3)
    for step in range(steps):
        # Euler's equations, and the forces, at the middle of the step.
        w = plus(spin, rotate(inverse, cross(rotate(inertia, spin), spin)), dt / 2)
        alpha = rotate(inverse, cross(rotate(inertia, w), w))
        put(turn, 0, scaled(w, dt / 2))
        half_turn = exp_rotation(turn)
        rotation = multiply(rotation, half_turn)
        anomaly = orbit_rate * (step + 0.5) * dt
        nadir = rotate(frame_from_orbit, (-math.sin(anomaly), 0.0, math.cos(anomaly)))
        position = plus(position, velocity, dt / 2)
        acceleration = _tidal(plus(position, rotate(rotation, centre), 1.0), nadir, orbit_rate)
        swing = plus(cross(alpha, centre), cross(w, cross(w, centre)), 1.0)
        acceleration = plus(acceleration, rotate(rotation, swing), -1.0)
        velocity = plus(plus(velocity, acceleration, dt), burn, -1 / steps)
        position, spin = plus(position, velocity, dt / 2), plus(spin, alpha, dt)

        jacobian = _jacobian(rotation, inertia, inverse, w, alpha, centre, nadir, orbit_rate)
        covariance = _predicted_covariance(covariance, jacobian, dt, spin_noise, velocity_noise)
        rotation = multiply(rotation, half_turn)
    put(state, POSITION, position)
    put(state, SPIN, spin)
    put(state, VELOCITY, velocity)
    return rotation, state, covariance


@shared
def _jacobian(
    rotation: Array,
    inertia: Array,
    inverse: Array,
    w: Vector3,
    alpha: Vector3,
    centre: Vector3,
    nadir: Vector3,
    n: float,
) -> Array:
    """Of the error's rate of change. Only attitude, position, spin and velocity change."""
    jacobian = np.zeros((MASS_CENTRE, BIAS))
    for axis in range(3):
        e = unit(axis)
        put_column(jacobian, ATTITUDE, SPIN + axis, rotate(rotation, e))
        put_column(jacobian, POSITION, VELOCITY + axis, e)
        put_column(jacobian, VELOCITY, POSITION + axis, _tidal(e, nadir, n))
        by_spin = rotate(inverse, plus(cross(rotate(inertia, e), w), cross(rotate(inertia, w), e), 1.0))
        put_column(jacobian, SPIN, SPIN + axis, by_spin)
        whirl = plus(cross(e, cross(centre, w)), cross(w, cross(centre, e)), 1.0)
        put_column(jacobian, VELOCITY, SPIN + axis, rotate(rotation, plus(whirl, cross(centre, by_spin), 1.0)))
        swing = rotate(rotation, plus(cross(alpha, e), cross(w, cross(w, e)), 1.0))
        put_column(jacobian, VELOCITY, MASS_CENTRE + axis, plus(_tidal(rotate(rotation, e), nadir, n), swing, -1.0))
    for index in range(5):
        by_inertia = rotate(inverse, plus(cross(_basis_times(index, w), w), _basis_times(index, alpha), -1.0))
        put_column(jacobian, SPIN, INERTIA + index, by_inertia)
        put_column(jacobian, VELOCITY, INERTIA + index, rotate(rotation, cross(centre, by_inertia)))
    return jacobian


@shared
def _predicted_covariance(
    covariance: Array, jacobian: Array, dt: float, spin_noise: float, velocity_noise: float
) -> Array:
    transition = np.zeros((SIZE, SIZE))
    for row in range(SIZE):
        transition[row, row] = 1.0
    for row in range(MASS_CENTRE):
        for inner in range(BIAS):
            entry = jacobian[row, inner] * dt
            transition[row, inner] += entry
            if entry != 0.0 and inner < MASS_CENTRE:
                for column in range(BIAS):
                    transition[row, column] += entry * jacobian[inner, column] * dt / 2
    covariance = propagate_covariance(transition, covariance)
    for axis in range(3):
        covariance[SPIN + axis, SPIN + axis] += spin_noise * dt
        covariance[ATTITUDE + axis, ATTITUDE + axis] += spin_noise * dt * dt * dt / 3
        covariance[VELOCITY + axis, VELOCITY + axis] += velocity_noise * dt
        covariance[POSITION + axis, POSITION + axis] += velocity_noise * dt * dt * dt / 3
    return covariance
