"""The filtered state as the target's port sees it."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.guidance.advice import Cue, PortError
from berthsight.guidance.approach import Approach
from berthsight.navigation.state import OwnMotion, State
from berthsight.numerics.arrays import Array
from berthsight.numerics.fixed_kernel import fixed_kernel
from berthsight.numerics.kernels import shared
from berthsight.numerics.vectors import (
    ZERO,
    Axes,
    Vector3,
    cross,
    from_axes,
    length,
    minus,
    plus,
    put,
    put_column,
    rotate,
    rotate_back,
    rows_of,
    scaled,
    take,
    to_axes,
    vector3,
)

# Where the six rows of the pose, and of its rates, start in a state's covariance.
_POSE, _RATES = 0, 6


class Situation(NamedTuple):
    """Everything is in the port's frame, and velocities are as that frame sees them, turning with the target."""

    port: Vector3
    """The chaser's."""
    port_velocity: Vector3
    centre: Vector3
    """The chaser's centre of mass."""
    velocity: Vector3
    offset: Vector3
    """From the middle of the target to the chaser's centre."""
    lateral_m: float
    distance_m: float
    misalignment: Vector3
    misalignment_rate: Vector3
    spin: Vector3
    chaser_axes: Axes
    plan_axes: Axes
    plan_spin: Vector3
    """Of the plan's frame, as the port's sees it."""
    drift: Vector3
    """The velocity that the chaser would have if it stood still in the plan's frame."""
    position_sigma: Vector3
    """Of `port`, and then of `velocity`."""
    velocity_sigma: Vector3
    offset_sigma: Vector3
    """Of `offset`, and then of its rate, leaving out what the target's attitude and spin add."""
    offset_rate_sigma: Vector3
    spin_sigma: float
    burn: Vector3
    """Since the last frame."""
    measured_port: Vector3
    """From this frame alone, when it was taken."""
    measured_offset: Vector3
    """The same, in the plan's frame."""


class _Fixtures(NamedTuple):
    """What is fixed on the two craft."""

    port_axes_body: Axes
    port_body: Vector3
    middle_body: Vector3
    chaser_axes_camera: Axes
    mated_axes_camera: Axes
    centre_camera: Vector3
    mated_camera: Vector3
    orbit_rate: float
    match_roll: bool


class _Target(NamedTuple):
    """The state's arrays, and this frame's own pose."""

    rotation: Array
    translation: Array
    velocity: Array
    spin_body: Array
    covariance: Array
    measured_rotation: Array
    measured_translation: Array


class PortGeometry:
    def __init__(self, approach: Approach) -> None:
        camera_from_chaser, port = approach.chaser_from_camera.inverse(), approach.body_from_port
        camera_from_mated = camera_from_chaser @ approach.chaser_from_mated
        self._fixtures = _Fixtures(
            port_axes_body=_axes_of(port),
            port_body=vector3(port.translation),
            middle_body=vector3(port.apply(np.array(approach.layout.middle))),
            chaser_axes_camera=_axes_of(camera_from_chaser),
            mated_axes_camera=_axes_of(camera_from_mated),
            centre_camera=vector3(camera_from_chaser.translation),
            mated_camera=vector3(camera_from_mated.translation),
            orbit_rate=approach.layout.orbit_rate,
            match_roll=approach.layout.match_roll,
        )

    def relate(self, state: State, own: OwnMotion, measured: Pose | None) -> tuple[Situation, PortError, Cue]:
        pose, measured = state.pose, measured or state.pose
        rates = state.velocity_camera_m_s, state.angular_velocity_body_rad_s
        arrays = pose.rotation, pose.translation, *rates, state.covariance, measured.rotation, measured.translation
        target = _Target._make(map(np.ascontiguousarray, arrays))
        now, vectors = _relate(self._fixtures, target, own)
        port, velocity, misalignment, rate, sigma, move, turn = vectors
        error = PortError(now.port[2], -now.port_velocity[2], port[:2], velocity[:2], misalignment, rate, sigma)
        return now, error, Cue(move, turn)


def _axes_of(pose: Pose) -> Axes:
    x, y, z = map(vector3, pose.rotation.T)
    return x, y, z


@fixed_kernel
def _relate(fixed: _Fixtures, target: _Target, own: OwnMotion) -> tuple[Situation, Array]:
    """The situation, and as rows the vectors of the port error and the cue."""
    rotation, covariance, (x, y, z) = target.rotation, target.covariance, fixed.port_axes_body
    seen = rotate(rotation, x), rotate(rotation, y), rotate(rotation, z)
    chaser_axes = _each_to_axes(seen, fixed.chaser_axes_camera)
    plan = rows_of(own.plan_from_chaser_ahead)
    plan_axes = from_axes(chaser_axes, plan[0]), from_axes(chaser_axes, plan[1]), from_axes(chaser_axes, plan[2])

    # Arms are from the target's origin, in the camera's axes.
    origin = take(target.translation)
    port_arm, middle_arm = rotate(rotation, fixed.port_body), rotate(rotation, fixed.middle_body)
    centre_arm, mated_arm = minus(fixed.centre_camera, origin), minus(fixed.mated_camera, origin)
    spin_camera = rotate(rotation, take(target.spin_body))
    port, centre = to_axes(seen, minus(mated_arm, port_arm)), to_axes(seen, minus(centre_arm, port_arm))
    offset, spin = to_axes(seen, minus(centre_arm, middle_arm)), to_axes(seen, spin_camera)
    centre_velocity = to_axes(seen, minus(cross(centre_arm, spin_camera), take(target.velocity)))
    relative_rate = minus(from_axes(chaser_axes, take(own.rate_chaser_rad_s)), spin)
    plan_spin = minus(scaled(plan_axes[1], -fixed.orbit_rate), spin)
    measured_origin = take(target.measured_translation)
    measured_middle = plus(measured_origin, rotate(target.measured_rotation, fixed.middle_body), 1.0)
    measured_mated = rotate_back(target.measured_rotation, minus(fixed.mated_camera, measured_origin))
    measured_offset = to_axes(fixed.chaser_axes_camera, minus(fixed.centre_camera, measured_middle))
    spin_sigmas = _sigmas(covariance, _RATES, seen, ZERO, 0.0)
    now = Situation(
        port=port,
        port_velocity=plus(centre_velocity, cross(relative_rate, minus(port, centre)), 1.0),
        centre=centre,
        velocity=centre_velocity,
        offset=offset,
        lateral_m=length((port[0], port[1], 0.0)),
        distance_m=length(offset),
        misalignment=_misalignment(_each_to_axes(seen, fixed.mated_axes_camera), fixed.match_roll),
        misalignment_rate=relative_rate,
        spin=spin,
        chaser_axes=chaser_axes,
        plan_axes=plan_axes,
        plan_spin=plan_spin,
        drift=cross(plan_spin, offset),
        position_sigma=_sigmas(covariance, _POSE, seen, mated_arm, 1.0),
        velocity_sigma=_sigmas(covariance, _RATES, seen, centre_arm, 1.0),
        offset_sigma=_sigmas(covariance, _POSE, seen, middle_arm, 1.0),
        offset_rate_sigma=_sigmas(covariance, _RATES, seen, middle_arm, 1.0),
        spin_sigma=max(spin_sigmas[0], max(spin_sigmas[1], spin_sigmas[2])),
        burn=from_axes(chaser_axes, take(own.delta_v_chaser_m_s)),
        measured_port=to_axes(fixed.port_axes_body, minus(measured_mated, fixed.port_body)),
        measured_offset=rotate(own.plan_from_chaser, measured_offset),
    )
    move, turn = minus(port_arm, mated_arm), scaled(from_axes(seen, now.misalignment), -1.0)
    vectors = port, now.port_velocity, now.misalignment, relative_rate, now.position_sigma, move, turn
    rows = np.zeros((len(vectors), 3))
    for row in range(len(vectors)):
        put(rows[row], 0, vectors[row])
    return now, rows


@shared
def _each_to_axes(axes: Axes, others: Axes) -> Axes:
    return to_axes(axes, others[0]), to_axes(axes, others[1]), to_axes(axes, others[2])


@shared
def _misalignment(mated_axes: Axes, match_roll: bool) -> Vector3:
    port_from_mated = np.zeros((3, 3))
    for axis in range(3):
        put_column(port_from_mated, 0, axis, mated_axes[axis])
    if match_roll:
        return take(log_rotation(port_from_mated))
    tilt = -port_from_mated[1, 2], port_from_mated[0, 2], 0.0
    sine = max(length(tilt), 1e-12)
    return scaled(tilt, math.atan2(sine, port_from_mated[2, 2]) / sine)


@shared
def _sigmas(covariance: Array, start: int, seen: Axes, arm: Vector3, weight: float) -> Vector3:
    """Along the port's axes: of a point's motion, from the six rows at `start`; with `weight` 0, of the turn alone."""
    sigmas = np.zeros(3)
    for axis in range(3):
        jacobian = (cross(arm, seen[axis]) if weight else seen[axis]) + scaled(seen[axis], weight)
        for i in range(6):
            for j in range(6):
                sigmas[axis] += jacobian[i] * covariance[start + i, start + j] * jacobian[j]
        sigmas[axis] = math.sqrt(abs(sigmas[axis]))
    return take(sigmas)
