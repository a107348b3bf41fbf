"""Frames' measurements in, state out: the filter, with the frames' times and the chaser's own motion."""

import math
from copy import copy

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.navigation.blocks import HINGE_ANGLES, HINGE_RATES, MASS_CENTRE, POSITION, SPIN, VELOCITY
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.far_navigator import FarNavigator
from berthsight.navigation.filter import LONGEST_GAP_S, Filter
from berthsight.navigation.hinges import with_hinges
from berthsight.navigation.motion import inertia_tensor
from berthsight.navigation.state import ChaserMotion, MassProperties, OwnMotion, State
from berthsight.navigation.timeline import Timeline
from berthsight.navigation.view import attitudes, foreseen, in_camera
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import ZERO, plus, vector3
from berthsight.sensors.checks import require_between
from berthsight.sensors.uncertainty import Uncertainty
from berthsight.vision.measurement import Forecast, Measurement

_IDENTITY, _ZERO, _NO_HINGES, _UNSTATED = np.eye(3), np.zeros(3), np.zeros(0), Uncertainty()


class Navigator:
    """Filters the target's position, velocity, attitude and spin, its inertia ratios, centre of mass and hinges.

    `reckoning` is given if a chaser flies the answers. A picture which stays the same is then never taken for rest,
    and frames that come without the chaser's motion are filtered on what it was told to do.
    """

    def __init__(
        self,
        mesh: Mesh,
        chaser_from_camera: Pose | None = None,
        mass: MassProperties | None = None,
        orbit_rate_rad_s: float = 0.0,
        latency_s: float = 0.0,
        reckoning: DeadReckoning | None = None,
        uncertainty: Uncertainty | None = None,
        hinges: tuple[Hinge, ...] = (),
        far: FarNavigator | None = None,
    ) -> None:
        self._far = far
        mounting = chaser_from_camera or Pose.identity()
        self._chaser_from_camera = np.ascontiguousarray(mounting.rotation)
        self._places, self._hinges = (mounting.translation @ mounting.rotation, mesh.centre), hinges
        self._orbit_rate, self._latency_s, self._flown = float(orbit_rate_rad_s), float(latency_s), bool(reckoning)
        self._filter = Filter(mesh.radius, len(hinges), mass or MassProperties(), uncertainty or _UNSTATED, reckoning)
        self.timeline, self._elapsed_s, self._before_leap = Timeline(), 0.0, (self._filter, ZERO)
        self._motion: ChaserMotion | None = None
        self._attitudes = self._unaided_attitudes = np.array([[mounting.rotation] * 2, [_IDENTITY] * 2])

    def check(self, time_s: float, motion: ChaserMotion | None, earlier_times_s: tuple[float, ...] = ()) -> float:
        """Refuse what `step` cannot take, before the filter has changed. Returns the seconds since the last frame."""
        interval_s = self.timeline.interval_s(time_s, earlier_times_s)
        if self._orbit_rate and (motion is None or (motion.inertial_from_orbit is None and self._motion is None)):
            raise InputError(
                "with an orbit rate every frame needs the chaser's motion, and the first also inertial_from_orbit; "
                "give them, or leave the orbit rate at 0"
            )
        return interval_s

    def step(self, time_s: float, measurement: Measurement, motion: ChaserMotion | None = None) -> State | None:
        """Take one frame."""
        self.advance(time_s, motion)
        return self.update(measurement)

    def advance(self, time_s: float, motion: ChaserMotion | None) -> float:
        """The first half of `step`: carry the filter to a frame's time. Returns that time on the steady clock."""
        tick = self.timeline.take(float(time_s), float(self.check(time_s, motion)))
        burn = ZERO if motion is None else vector3(motion.inertial_from_chaser.dot(motion.delta_v_chaser_m_s))
        if tick.retracts:
            self._filter, burn = self._before_leap[0], plus(burn, self._before_leap[1], 1.0)
        elif tick.leaps:
            self._before_leap = copy(self._filter), burn
            self._filter.noise = copy(self._filter.noise)
        self._filter.predict(tick.elapsed_s, tick.doubt_s, burn, motion is not None)
        if self._orbit_rate and motion is not None:
            self._filter.orbit = self._orbit_frame(time_s, tick.elapsed_s, motion), self._orbit_rate
        self._elapsed_s, self._motion = tick.elapsed_s, motion
        self._attitudes = self._attitudes_at(self._latency_s)
        if self._far:
            self._far.advance(tick, motion, self._attitudes[1, 0])
        return tick.steady_s

    def forecast(self) -> Forecast | None:
        """After `advance`: what the frame should show. None until two measurements are in."""
        if (held := self._filter).taken < 2:
            return None
        seen, translation, *rest = foreseen(held.belief, (self._attitudes[0, 0], *self._places), held.doubt_s)
        rates = angles = _NO_HINGES
        if self._hinges:
            rates = held.belief[1][HINGE_RATES].copy()
            angles = np.array(list(map(Hinge.within_range, self._hinges, held.belief[1][HINGE_ANGLES].tolist())))
        standing = held.aided, held.outliers > 0, held.taken
        return Forecast._make((Pose(seen, translation), *rest, *standing, rates, angles, *held.turning_variances()))

    def expects_change(self) -> bool:
        """After `advance`: whether a picture that stays the same must be a frozen camera, and cannot be rest."""
        (_, state, covariance), rates = self._filter.belief, slice(SPIN.start, VELOCITY.stop)
        moving = self._filter.taken > 0 and bool((state[rates] ** 2 > 9 * covariance.diagonal()[rates]).any())
        return self._flown or self._motion is not None or moving

    def shift(self, step: Array) -> None:
        """After `advance`: move the belief by `[δθ, δt]` in the camera's axes, and change nothing else."""
        (rotation, state, covariance), frame_from_camera = self._filter.belief, self._attitudes[0, 0]
        turn, state = frame_from_camera @ step[:3], state.copy()
        state[POSITION] += frame_from_camera @ step[3:] + np.cross(turn, rotation @ self._places[1])
        self._filter.belief = exp_rotation(turn) @ rotation, state, covariance

    def update(self, measurement: Measurement) -> State | None:
        """The second half of `step`: take the frame's measurement."""
        held, taken = self._filter, False
        if measurement.valid:
            assert measurement.pose is not None and measurement.covariance is not None
            if not held.taken and self._far:
                held.first_velocity = self._far.target_velocity(held.orbit[0])
            taken = held.take(measurement.pose, measurement.covariance, (self._attitudes[0, 0], *self._places))
        if self._hinges:
            held.belief = with_hinges(held.belief, self._hinges, measurement if taken else None, self._elapsed_s)
        return self._reported(self.timeline.last_s + self._latency_s, self._latency_s, self._attitudes[0, 1])

    def state_at(self, time_s: float) -> State | None:
        """The state at the last frame's time or later, if the chaser coasts and keeps its rate."""
        if not self._filter.taken:
            return None
        ahead_s = float(time_s - self.timeline.last_s)
        require_between(ahead_s, 0, LONGEST_GAP_S, "the time from the last frame to the one asked for")
        return self._reported(time_s, ahead_s, self._attitudes_at(ahead_s)[0, 1])

    @property
    def range_m(self) -> float:
        """To the mesh's middle; infinite while there is no state."""
        return math.hypot(*self._filter.belief[1][POSITION].tolist()) if self._filter.taken > 1 else math.inf

    def own_motion(self) -> OwnMotion:
        motion, now, ahead = self._motion, self._attitudes[1, 0], self._attitudes[1, 1]
        rate, delta_v = (_ZERO, _ZERO) if motion is None else (motion.rate_chaser_rad_s, motion.delta_v_chaser_m_s)
        return OwnMotion(self.timeline.last_s, now, ahead, rate, delta_v)

    def _reported(self, time_s: float, ahead_s: float, frame_from_camera: Array) -> State | None:
        if (held := self._filter).taken < 2:
            return None
        belief = held.carried(ahead_s, ZERO) if ahead_s > 0 else held.belief
        seen, translation, velocity, covariance = in_camera(belief, (frame_from_camera, *self._places))
        if not abs(covariance.item(3, 3)) + abs(covariance.item(9, 9)) + abs(translation.item(0)) < 1e30:
            held.taken = 0
            return None
        pose, state = Pose(seen, translation), belief[1]
        mass = self._places[1] + state[MASS_CENTRE], inertia_tensor(state)
        return State(time_s, held.age_s, pose, velocity, state[SPIN].copy(), held.aided, covariance, *mass)

    def _attitudes_at(self, ahead_s: float) -> Array:
        if (motion := self._motion) is None:
            return self._unaided_attitudes
        own = motion.inertial_from_chaser, motion.rate_chaser_rad_s, self._chaser_from_camera
        return attitudes(*own, self._filter.orbit, ahead_s)

    def _orbit_frame(self, time_s: float, elapsed_s: float, motion: ChaserMotion) -> Array:
        given, then_s = motion.inertial_from_orbit, motion.orbit_time_s
        if given is not None and then_s is None:
            return given
        # One from a dropped frame is passed over if that frame's time cannot be right.
        if given is None or then_s is None or (self._motion is not None and not 0 <= time_s - then_s < elapsed_s):
            given, then_s = self._filter.orbit[0], time_s - elapsed_s
        return given @ exp_rotation(np.array((0.0, self._orbit_rate * (then_s - time_s), 0.0)))
