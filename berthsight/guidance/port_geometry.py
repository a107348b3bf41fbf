"""The filtered state as the target's port sees it."""

import math
from dataclasses import dataclass

import numpy as np

from berthsight.geometry.arrays import Array, kernel
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import log_rotation
from berthsight.guidance.advice import Cue, PortError
from berthsight.guidance.approach import Approach
from berthsight.navigation.navigator import OwnMotion
from berthsight.navigation.state import State
from berthsight.navigation.triples import Triple, apply, cross, plus, put_column, take, undo, unit
from berthsight.navigation.vector import Axes, Vector


@dataclass(frozen=True, slots=True, eq=False)
class Situation:
    """Everything is in the port's frame, and velocities are as that frame sees them, turning with the target."""

    port: Vector
    """The chaser's."""
    centre: Vector
    """The chaser's centre of mass."""
    velocity: Vector
    """Of that centre."""
    spin: Vector
    chaser_axes: Axes
    plan_axes: Axes
    offset: Vector
    """From the middle of the target to the chaser's centre."""
    plan_spin: Vector
    """Of the plan's frame, as the port's sees it."""
    drift: Vector
    """The velocity that the chaser would have if it stood still in the plan's frame."""
    position_sigma: Vector
    """Of `port`."""
    velocity_sigma: Vector
    offset_sigma: Vector
    """Of `offset`, and then of its rate, leaving out what the target's attitude and spin add."""
    offset_rate_sigma: Vector
    spin_sigma: float
    lateral_m: float
    error: PortError
    cue: Cue


class PortGeometry:
    def __init__(self, approach: Approach) -> None:
        self._approach = approach
        mounting, port = approach.chaser_from_camera, approach.body_from_port
        camera_from_mated = mounting.inverse() @ approach.chaser_from_mated
        rotations = port.rotation, mounting.rotation, camera_from_mated.rotation
        self._rotations = np.array(rotations)
        places = port.translation, mounting.inverse().translation, camera_from_mated.translation
        self._places = np.concatenate((*places, port.apply(approach.middle.array())))

    def situation(self, state: State, own: OwnMotion) -> Situation:
        table = _relate(
            state.pose.rotation,
            state.pose.translation,
            state.velocity_camera_m_s,
            state.angular_velocity_body_rad_s,
            state.covariance,
            own.plan_from_chaser_ahead,
            own.rate_chaser_rad_s,
            self._rotations,
            self._places,
            self._approach.plan.match_roll,
        )
        rows = table.tolist()
        port, centre, velocity, spin, *v = [Vector(x, y, z) for x, y, z in rows[:15]]
        plan_axes = Axes(v[3], v[4], v[5])
        offset = centre - self._approach.middle
        plan_spin = (plan_axes.y * -self._approach.orbit_rate) - spin
        error = PortError(port.z, -rows[15][2], table[0, :2], table[15, :2], table[16], table[17], table[10])
        return Situation(
            port,
            centre,
            velocity,
            spin,
            Axes(v[0], v[1], v[2]),
            plan_axes,
            offset,
            plan_spin,
            plan_spin.cross(offset),
            v[6],
            v[7],
            v[8],
            v[9],
            max(rows[14]),
            math.hypot(port.x, port.y),
            error,
            Cue(table[18], table[19]),
        )

    def measured(self, pose: Pose, own: OwnMotion, on_axis: bool) -> Vector:
        """From one frame alone: the chaser's port in the port's frame, or else its offset in the plan's frame."""
        rotation, translation = np.ascontiguousarray(pose.rotation), np.ascontiguousarray(pose.translation)
        return Vector(*_locate(rotation, translation, own.plan_from_chaser, self._rotations, self._places, on_axis))


@kernel
def _locate(
    rotation: Array, translation: Array, plan_from_chaser: Array, rotations: Array, places: Array, on_axis: bool
) -> Triple:
    origin = take(translation, 0)
    if on_axis:
        return undo(rotations[0], plus(undo(rotation, plus(take(places, 6), origin, -1.0)), take(places, 0), -1.0))
    middle = plus(origin, apply(rotation, take(places, 9)), 1.0)
    return apply(plan_from_chaser, apply(rotations[1], plus(take(places, 3), middle, -1.0)))


@kernel
def _sigmas(covariance: Array, start: int, port_from_camera: Array, arm: Triple, weight: float) -> Triple:
    """Along the port's axes: of a point's motion, from the six rows at `start`; with `weight` 0, of the turn alone."""
    slopes, sigmas = np.zeros((6, 1)), np.zeros(3)
    for axis in range(3):
        along = undo(port_from_camera, unit(axis))
        put_column(slopes, 0, 0, cross(arm, along) if weight else along)
        put_column(slopes, 3, 0, plus((0.0, 0.0, 0.0), along, weight))
        for i in range(6):
            for j in range(6):
                sigmas[axis] += slopes[i, 0] * covariance[start + i, start + j] * slopes[j, 0]
        sigmas[axis] = math.sqrt(abs(sigmas[axis]))
    return take(sigmas, 0)


@kernel
def _relate(
    rotation: Array,
    translation: Array,
    velocity: Array,
    spin_body: Array,
    covariance: Array,
    plan_from_chaser: Array,
    rate_chaser: Array,
    rotations: Array,
    places: Array,
    match_roll: bool,
) -> Array:
    """Rows 0 to 14 are the vectors of a `Situation`; then the port's velocity, misalignment, its rate, and the cue."""
    body_from_port, chaser_from_camera, camera_from_mated = rotations[0], rotations[1], rotations[2]
    seen, port_from_mated = np.zeros((3, 3)), np.zeros((3, 3))
    for axis in range(3):
        put_column(seen, 0, axis, undo(body_from_port, undo(rotation, unit(axis))))
    for axis in range(3):
        put_column(port_from_mated, 0, axis, apply(seen, apply(camera_from_mated, unit(axis))))
    misalignment = take(log_rotation(port_from_mated), 0)
    if not match_roll:
        x, y = port_from_mated[0, 2], port_from_mated[1, 2]
        sine = max(math.sqrt(x * x + y * y), 1e-12)
        misalignment = plus((0.0, 0.0, 0.0), (-y, x, 0.0), math.atan2(sine, port_from_mated[2, 2]) / sine)

    # Arms are from the target's origin, in the camera's axes.
    origin = take(translation, 0)
    port_arm, middle_arm = apply(rotation, take(places, 0)), apply(rotation, take(places, 9))
    centre_arm, mated_arm = plus(take(places, 3), origin, -1.0), plus(take(places, 6), origin, -1.0)
    spin = apply(rotation, take(spin_body, 0))
    relative_rate = plus(undo(chaser_from_camera, take(rate_chaser, 0)), spin, -1.0)
    centre_velocity = plus(cross(centre_arm, spin), take(velocity, 0), -1.0)
    port_velocity = plus(centre_velocity, cross(relative_rate, plus(mated_arm, centre_arm, -1.0)), 1.0)
    rows = (
        apply(seen, plus(mated_arm, port_arm, -1.0)),
        apply(seen, plus(centre_arm, port_arm, -1.0)),
        apply(seen, centre_velocity),
        apply(seen, spin),
        apply(seen, undo(chaser_from_camera, (1.0, 0.0, 0.0))),
        apply(seen, undo(chaser_from_camera, (0.0, 1.0, 0.0))),
        apply(seen, undo(chaser_from_camera, (0.0, 0.0, 1.0))),
        apply(seen, undo(chaser_from_camera, undo(plan_from_chaser, (1.0, 0.0, 0.0)))),
        apply(seen, undo(chaser_from_camera, undo(plan_from_chaser, (0.0, 1.0, 0.0)))),
        apply(seen, undo(chaser_from_camera, undo(plan_from_chaser, (0.0, 0.0, 1.0)))),
        _sigmas(covariance, 0, seen, mated_arm, 1.0),
        _sigmas(covariance, 6, seen, centre_arm, 1.0),
        _sigmas(covariance, 0, seen, middle_arm, 1.0),
        _sigmas(covariance, 6, seen, middle_arm, 1.0),
        _sigmas(covariance, 6, seen, middle_arm, 0.0),
        apply(seen, port_velocity),
        misalignment,
        apply(seen, relative_rate),
        plus(port_arm, mated_arm, -1.0),
        plus((0.0, 0.0, 0.0), undo(seen, misalignment), -1.0),
    )
    table = np.zeros((len(rows), 3))
    for row in range(len(rows)):
        table[row, 0], table[row, 1], table[row, 2] = rows[row]
    return table
