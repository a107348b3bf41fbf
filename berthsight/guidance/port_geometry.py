"""The filtered state as the target's port sees it."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.guidance.advice import Cue, PortError
from berthsight.guidance.approach import Approach
from berthsight.navigation.navigator import OwnMotion
from berthsight.navigation.state import State
from berthsight.numerics.arrays import Array
from berthsight.numerics.kernels import brief
from berthsight.numerics.vectors import (
    ZERO,
    Axes,
    Triple,
    X,
    Y,
    Z,
    apply,
    cross,
    inward,
    length,
    minus,
    outward,
    plus,
    put,
    put_column,
    rows_of,
    scaled,
    shared,
    take,
    undo,
    unit,
)


class Situation(NamedTuple):
    """Everything is in the port's frame, and velocities are as that frame sees them, turning with the target."""

    port: Triple
    """The chaser's."""
    port_velocity: Triple
    centre: Triple
    """The chaser's centre of mass."""
    velocity: Triple
    offset: Triple
    """From the middle of the target to the chaser's centre."""
    lateral_m: float
    distance_m: float
    misalignment: Triple
    misalignment_rate: Triple
    spin: Triple
    chaser_axes: Axes
    plan_axes: Axes
    plan_spin: Triple
    """Of the plan's frame, as the port's sees it."""
    drift: Triple
    """The velocity that the chaser would have if it stood still in the plan's frame."""
    position_sigma: Triple
    """Of `port`, and then of `velocity`."""
    velocity_sigma: Triple
    offset_sigma: Triple
    """Of `offset`, and then of its rate, leaving out what the target's attitude and spin add."""
    offset_rate_sigma: Triple
    spin_sigma: float
    burn: Triple
    """Since the last frame."""
    measured_port: Triple
    """From this frame alone, when it was taken."""
    measured_offset: Triple
    """The same, in the plan's frame."""


class PortGeometry:
    def __init__(self, approach: Approach) -> None:
        self._orbit_rate, self._match_roll = approach.layout.orbit_rate, approach.layout.match_roll
        mounting, port = approach.chaser_from_camera, approach.body_from_port
        camera_from_mated = mounting.inverse() @ approach.chaser_from_mated
        self._rotations = np.array([port.rotation, mounting.rotation, camera_from_mated.rotation])
        places = port.translation, port.apply(np.array(approach.layout.middle))
        self._places = np.concatenate((*places, mounting.inverse().translation, camera_from_mated.translation))

    def relate(self, state: State, own: OwnMotion, measured: Pose | None) -> tuple[Situation, PortError, Cue]:
        pose, measured = state.pose, measured or state.pose
        now, rows = _relate(
            pose.rotation,
            pose.translation,
            state.velocity_camera_m_s,
            state.angular_velocity_body_rad_s,
            state.covariance,
            np.ascontiguousarray(measured.rotation),
            np.ascontiguousarray(measured.translation),
            own.plan_from_chaser,
            own.plan_from_chaser_ahead,
            own.rate_chaser_rad_s,
            own.delta_v_chaser_m_s,
            self._rotations,
            self._places,
            self._orbit_rate,
            self._match_roll,
        )
        error = PortError(now.port[2], -now.port_velocity[2], rows[:2], rows[3:5], rows[6:9], rows[9:12], rows[12:15])
        return now, error, Cue(rows[15:18], rows[18:])


@brief
def _relate(
    rotation: Array,
    translation: Array,
    velocity: Array,
    spin_body: Array,
    covariance: Array,
    measured_rotation: Array,
    measured_translation: Array,
    plan_from_chaser: Array,
    plan_from_chaser_ahead: Array,
    rate_chaser: Array,
    burn_chaser: Array,
    rotations: Array,
    places: Array,
    orbit_rate: float,
    match_roll: bool,
) -> tuple[Situation, Array]:
    """The situation, and the vectors of the port error and the cue end to end."""
    body_from_port, chaser_from_camera, camera_from_mated = rotations[0], rows_of(rotations[1]), rotations[2]
    port_body, middle_body, centre_camera, mated_camera = (
        take(places, 0),
        take(places, 3),
        take(places, 6),
        take(places, 9),
    )
    seen = (
        apply(rotation, apply(body_from_port, X)),
        apply(rotation, apply(body_from_port, Y)),
        apply(rotation, apply(body_from_port, Z)),
    )
    chaser_axes = _each_inward(seen, chaser_from_camera)
    plan = rows_of(plan_from_chaser_ahead)
    plan_axes = outward(chaser_axes, plan[0]), outward(chaser_axes, plan[1]), outward(chaser_axes, plan[2])

    # Arms are from the target's origin, in the camera's axes.
    origin = take(translation, 0)
    port_arm, middle_arm = apply(rotation, port_body), apply(rotation, middle_body)
    centre_arm, mated_arm = minus(centre_camera, origin), minus(mated_camera, origin)
    spin_camera = apply(rotation, take(spin_body, 0))
    port, centre = inward(seen, minus(mated_arm, port_arm)), inward(seen, minus(centre_arm, port_arm))
    offset, spin = inward(seen, minus(centre_arm, middle_arm)), inward(seen, spin_camera)
    centre_velocity = inward(seen, minus(cross(centre_arm, spin_camera), take(velocity, 0)))
    relative_rate = minus(outward(chaser_axes, take(rate_chaser, 0)), spin)
    plan_spin = minus(scaled(plan_axes[1], -orbit_rate), spin)
    measured_origin = take(measured_translation, 0)
    measured_middle = plus(measured_origin, apply(measured_rotation, middle_body), 1.0)
    spin_sigmas = _sigmas(covariance, 6, seen, ZERO, 0.0)
    now = Situation(
        port,
        plus(centre_velocity, cross(relative_rate, minus(port, centre)), 1.0),
        centre,
        centre_velocity,
        offset,
        length((port[0], port[1], 0.0)),
        length(offset),
        _misalignment(seen, camera_from_mated, match_roll),
        relative_rate,
        spin,
        chaser_axes,
        plan_axes,
        plan_spin,
        cross(plan_spin, offset),
        _sigmas(covariance, 0, seen, mated_arm, 1.0),
        _sigmas(covariance, 6, seen, centre_arm, 1.0),
        _sigmas(covariance, 0, seen, middle_arm, 1.0),
        _sigmas(covariance, 6, seen, middle_arm, 1.0),
        max(spin_sigmas[0], max(spin_sigmas[1], spin_sigmas[2])),
        outward(chaser_axes, take(burn_chaser, 0)),
        undo(body_from_port, minus(undo(measured_rotation, minus(mated_camera, measured_origin)), port_body)),
        apply(plan_from_chaser, inward(chaser_from_camera, minus(centre_camera, measured_middle))),
    )
    cue = minus(port_arm, mated_arm), scaled(outward(seen, now.misalignment), -1.0)
    vectors = port, now.port_velocity, now.misalignment, relative_rate, now.position_sigma, cue[0], cue[1]
    rows = np.zeros(3 * len(vectors))
    for index in range(len(vectors)):
        put(rows, 3 * index, vectors[index])
    return now, rows


@shared
def _each_inward(axes: Axes, others: Axes) -> Axes:
    return inward(axes, others[0]), inward(axes, others[1]), inward(axes, others[2])


@shared
def _misalignment(seen: Axes, camera_from_mated: Array, match_roll: bool) -> Triple:
    port_from_mated = np.zeros((3, 3))
    for axis in range(3):
        put_column(port_from_mated, 0, axis, inward(seen, apply(camera_from_mated, unit(axis))))
    if match_roll:
        return take(log_rotation(port_from_mated), 0)
    tilt = -port_from_mated[1, 2], port_from_mated[0, 2], 0.0
    sine = max(length(tilt), 1e-12)
    return scaled(tilt, math.atan2(sine, port_from_mated[2, 2]) / sine)


@shared
def _sigmas(covariance: Array, start: int, seen: Axes, arm: Triple, weight: float) -> Triple:
    """Along the port's axes: of a point's motion, from the six rows at `start`; with `weight` 0, of the turn alone."""
    sigmas = np.zeros(3)
    for axis in range(3):
        slopes = (cross(arm, seen[axis]) if weight else seen[axis]) + scaled(seen[axis], weight)
        for i in range(6):
            for j in range(6):
                sigmas[axis] += slopes[i] * covariance[start + i, start + j] * slopes[j]
        sigmas[axis] = math.sqrt(abs(sigmas[axis]))
    return take(sigmas, 0)
