"""How the filter's state moves: a torque-free rigid body under the linearised orbital equations, with steady hinges."""

import math

import numpy as np

from berthsight.geometry.rotations import exp_rotation, multiply
from berthsight.navigation.blocks import ATTITUDE, INERTIA, MASS_CENTRE, POSITION, SIZE, SPIN, VELOCITY
from berthsight.navigation.kalman import Belief
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief, shared
from berthsight.numerics.vectors import Vector3, cross, dot, plus, put, put_column, rotate, scaled, take, unit

UNKNOWN_HINGE_RATE = math.radians(1.5)
"""The deviation of a hinge's rate that has not been measured, rad/s."""
# Its random walk in a second, rad/s.
_HINGE_WALK = math.radians(0.15)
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
            column = plus(column, _basis_times(index, unit(axis)), state[INERTIA.start + index])
        put_column(tensor, 0, axis, column)
    return tensor


@brief
def propagate_covariance(jacobian: Array, covariance: Array) -> Array:
    """`jacobian @ covariance @ jacobian.T`, over as many leading entries as the Jacobian has columns."""
    return _times(jacobian, _times(jacobian, covariance).T)


@shared
def _times(left: Array, right: Array) -> Array:
    """`left @` the leading rows of `right`, skipping the zeros that fill most of a Jacobian."""
    product = np.zeros((left.shape[0], right.shape[1]))
    for row in range(left.shape[0]):
        for inner in range(left.shape[1]):
            weight = left[row, inner]
            if weight != 0.0:
                for column in range(right.shape[1]):
                    product[row, column] += weight * right[inner, column]
    return product


@brief
def mistimed(belief: Belief, doubt_s: float) -> Belief:
    """The belief if the time has this deviation. That says nothing of the rates."""
    state, covariance = belief[1], belief[2].copy()
    rates = rotate(belief[0], take(state, SPIN.start)) + take(state, VELOCITY.start)
    for i in range(POSITION.stop):
        for j in range(POSITION.stop):
            covariance[i, j] += doubt_s * doubt_s * rates[i] * rates[j]
    return belief[0], state, covariance


@shared
def _tidal(position: Vector3, nadir: Vector3, orbit_rate: float) -> Vector3:
    """The difference in gravity. With the nadir turning at the orbit rate, this is the Clohessy-Wiltshire motion."""
    pull = plus(position, nadir, -3 * dot(position, nadir))
    return scaled(pull, -orbit_rate * orbit_rate)


@shared
def _swing(arm: Vector3, w: Vector3, alpha: Vector3) -> Vector3:
    """The acceleration of a point of the body, about another."""
    return plus(cross(alpha, arm), cross(w, cross(w, arm)), 1.0)


@brief
def propagate(
    belief: Belief, duration: float, burn: Vector3, orbit: tuple[Array, float], noises: tuple[float, float]
) -> Belief:
    """The belief `duration` later, given the chaser's `burn` over that time, and the orbit's first frame and its rate.

    The noises are the variances that spin and velocity gain in a second.
    """
    rotation, state, covariance, (frame_from_orbit, orbit_rate) = belief[0], belief[1].copy(), belief[2].copy(), orbit
    inertia, inverse = inertia_tensor(state), np.zeros((3, 3))
    for axis in range(3):
        adjugate = cross(rotate(inertia, unit((axis + 1) % 3)), rotate(inertia, unit((axis + 2) % 3)))
        put_column(inverse, 0, axis, scaled(adjugate, 1 / dot(adjugate, rotate(inertia, unit(axis)))))
    position, spin, velocity = take(state, POSITION.start), take(state, SPIN.start), take(state, VELOCITY.start)
    centre = take(state, MASS_CENTRE.start)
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
        pull = _tidal(plus(position, rotate(rotation, centre), 1.0), nadir, orbit_rate)
        acceleration = plus(pull, rotate(rotation, _swing(centre, w, alpha)), -1.0)
        velocity = plus(plus(velocity, acceleration, dt), burn, -1 / steps)
        position, spin = plus(position, velocity, dt / 2), plus(spin, alpha, dt)

        jacobian = _jacobian(rotation, inertia, inverse, w, centre, nadir, orbit_rate)
        _spread(covariance, jacobian, dt, noises[0], noises[1])
        rotation = multiply(rotation, half_turn)
    put(state, POSITION.start, position)
    put(state, SPIN.start, spin)
    put(state, VELOCITY.start, velocity)
    for angle in range(SIZE, len(state), 2):
        _turn_hinge(state, covariance, angle, duration)
    return rotation, state, covariance


@shared
def _jacobian(
    rotation: Array, inertia: Array, inverse: Array, w: Vector3, centre: Vector3, nadir: Vector3, n: float
) -> Array:
    """Of the error's rate of change. Only attitude, position, spin and velocity change."""
    jacobian, alpha = np.zeros((VELOCITY.stop, INERTIA.stop)), rotate(inverse, cross(rotate(inertia, w), w))
    arm, swing = rotate(rotation, centre), rotate(rotation, _swing(centre, w, alpha))
    for axis in range(3):
        e = unit(axis)
        put_column(jacobian, ATTITUDE.start, SPIN.start + axis, rotate(rotation, e))
        put_column(jacobian, POSITION.start, VELOCITY.start + axis, e)
        by_attitude = plus(_tidal(cross(e, arm), nadir, n), cross(swing, e), 1.0)
        put_column(jacobian, VELOCITY.start, ATTITUDE.start + axis, by_attitude)
        put_column(jacobian, VELOCITY.start, POSITION.start + axis, _tidal(e, nadir, n))
        by_spin = rotate(inverse, plus(cross(rotate(inertia, e), w), cross(rotate(inertia, w), e), 1.0))
        put_column(jacobian, SPIN.start, SPIN.start + axis, by_spin)
        whirl = plus(cross(e, cross(centre, w)), cross(w, cross(centre, e)), 1.0)
        put_column(
            jacobian, VELOCITY.start, SPIN.start + axis, rotate(rotation, plus(whirl, cross(centre, by_spin), 1.0))
        )
        by_centre = plus(_tidal(rotate(rotation, e), nadir, n), rotate(rotation, _swing(e, w, alpha)), -1.0)
        put_column(jacobian, VELOCITY.start, MASS_CENTRE.start + axis, by_centre)
    for index in range(5):
        by_inertia = rotate(inverse, plus(cross(_basis_times(index, w), w), _basis_times(index, alpha), -1.0))
        put_column(jacobian, SPIN.start, INERTIA.start + index, by_inertia)
        put_column(jacobian, VELOCITY.start, INERTIA.start + index, rotate(rotation, cross(centre, by_inertia)))
    return jacobian


@shared
def _spread(covariance: Array, jacobian: Array, dt: float, spin_noise: float, velocity_noise: float) -> None:
    """One step of the covariance, in place. The transition differs from the identity only in the Jacobian's rows."""
    count, transition = len(jacobian), np.zeros(jacobian.shape)
    for row in range(count):
        transition[row, row] = 1.0
        for inner in range(jacobian.shape[1]):
            entry = jacobian[row, inner] * dt
            transition[row, inner] += entry
            if entry != 0.0 and inner < count:
                for column in range(jacobian.shape[1]):
                    transition[row, column] += entry * jacobian[inner, column] * dt / 2
    half = _times(transition, covariance)
    whole = _times(transition, half.T)
    for i in range(count):
        for j in range(i, len(covariance)):
            covariance[i, j] = covariance[j, i] = whole[i, j] if j < count else half[i, j]
    for axis in range(3):
        covariance[SPIN.start + axis, SPIN.start + axis] += spin_noise * dt
        covariance[ATTITUDE.start + axis, ATTITUDE.start + axis] += spin_noise * dt * dt * dt / 3
        covariance[VELOCITY.start + axis, VELOCITY.start + axis] += velocity_noise * dt
        covariance[POSITION.start + axis, POSITION.start + axis] += velocity_noise * dt * dt * dt / 3


@shared
def _turn_hinge(state: Array, covariance: Array, angle: int, dt: float) -> None:
    """In place. Its rate grows no less sure than it was at first."""
    rate = angle + 1
    state[angle] += dt * state[rate]
    for other in range(len(state)):
        covariance[angle, other] += dt * covariance[rate, other]
    for other in range(len(state)):
        covariance[other, angle] += dt * covariance[other, rate]
    gained = min(dt * _HINGE_WALK**2, max(UNKNOWN_HINGE_RATE**2 - covariance[rate, rate], 0.0))
    covariance[angle, angle] += gained * dt * dt / 3
    covariance[angle, rate] = covariance[rate, angle] = covariance[angle, rate] + gained * dt / 2
    covariance[rate, rate] += gained
