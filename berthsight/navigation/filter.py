"""The filter from frame to frame: how it starts, and when it trusts a pose. It knows durations, and no clock."""

import math

import numpy as np

from berthsight.geometry.pose import Pose
from berthsight.navigation.blocks import ATTITUDE, INERTIA, MASS_CENTRE, POSE_BIAS, POSITION, SIZE, SPIN, VELOCITY
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.kalman import Belief, Observation, update
from berthsight.navigation.motion import inertia_weights, mistimed, propagate
from berthsight.navigation.noise import HIGH_NIS, Noise
from berthsight.navigation.state import MassProperties
from berthsight.navigation.view import View, observe_pose
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import Vector3, vector3
from berthsight.sensors.uncertainty import Uncertainty

LONGEST_GAP_S = 1000.0
"""After this long unmeasured, a prediction is worth nothing."""
# The share of a pose's variance that is new in each frame; the rest lasts while the view does.
_WHITE_SHARE = 0.3
# The lasting error is forgotten over this much time, turning of the view, or change of range as a share of range.
_BIAS_S, _BIAS_RAD, _BIAS_RANGES = 30.0, 0.2, 0.5
# Normalised innovation squared (NIS) over six degrees of freedom. Chance passes it once in 30,000 frames.
_GATE = 30.0
# Two outliers in a row may be a jolt that nobody reported, of about so many ranges a second and rad/s, so long ago.
_JOLT_SPEED, _JOLT_SPIN, _LONGEST_JOLT_S = 0.02, 0.02, 2.0
# So many valid frames in a row that disagree with the filter mean that the filter is wrong.
_MOST_OUTLIERS = 3
# A reported burn is good to this share, which allows for its being what was commanded and not what was measured.
_BURN_ERROR = 0.05
# The jitter of a reported attitude, radians: that of a modest star tracker with gyros.
_POINTING_RAD = 2e-4
# First guesses' standard deviations: rad/s; ranges a second; and radii of the mesh.
_FIRST_SPIN, _FIRST_SPEED, _FIRST_MASS_CENTRE = 0.5, 0.2, 0.2
# Those of the inertia weights. The last three are products of inertia, and a craft's axes are mostly near principal.
_FIRST_INERTIA = (0.33, 0.33, 0.2, 0.2, 0.2)
_IDENTITY, _contiguous = np.eye(3), np.ascontiguousarray


class Filter:
    """`reckoning` stands in for the chaser's motion while that is not reported."""

    def __init__(
        self, radius_m: float, hinges: int, mass: MassProperties, stated: Uncertainty, reckoning: DeadReckoning | None
    ) -> None:
        self._radius_m, self._mass = radius_m, mass
        self._burn_error = math.hypot(_BURN_ERROR, stated.delta_v_share)
        self._pointing_variance = (_POINTING_RAD**2 + stated.attitude_rad**2) / _WHITE_SHARE
        self._reckoning, self._view_change, size = reckoning, 0.0, SIZE + 2 * hinges
        self.belief: Belief = _IDENTITY, np.zeros(size), np.zeros((size, size))
        self.noise, self.aided, self.orbit = Noise(), False, (_IDENTITY, 0.0)
        self.taken = self.outliers = 0
        self.first_velocity: tuple[Array, float] | None = None
        """With its deviation, if it is known before there is a pose."""
        # The time since the last pose that was taken, and how far the clock may have been set in it.
        self.age_s = self.doubt_s = 0.0

    def carried(self, duration_s: float, burn: Vector3) -> Belief:
        """The belief so much later, if the chaser burns so meanwhile."""
        spin_noise, velocity_noise = self.noise.walks(self.belief[1], self.belief[2], self.aided)
        velocity_noise += (self._burn_error * math.hypot(*burn)) ** 2 / duration_s
        return propagate(self.belief, duration_s, burn, self.orbit, (spin_noise, velocity_noise))

    def predict(self, duration_s: float, doubt_s: float, burn: Vector3, aided: bool) -> None:
        self.age_s, self.doubt_s = self.age_s + duration_s, max(self.doubt_s, doubt_s)
        if aided != self.aided or self.age_s > LONGEST_GAP_S:
            self.taken, self.aided = 0, aided
        if self.taken:
            if self._reckoning and not aided:
                assumed, noise = self._reckoning.reckon(duration_s, self.belief[0], self.belief[1])
                rotation, state, covariance = self.carried(duration_s, vector3(assumed))
                self.belief = rotation, state, covariance + noise
            else:
                self.belief = self.carried(duration_s, burn)
            values = self.belief[1].tolist()
            closing = math.hypot(*values[VELOCITY]) / (_BIAS_RANGES * math.hypot(*values[POSITION]) + 1e-9)
            self._view_change += duration_s * (1 / _BIAS_S + math.hypot(*values[SPIN]) / _BIAS_RAD + closing)
        self.noise.age(duration_s)

    def turning_variances(self) -> tuple[float, float]:
        """About each axis: of the target's spin, and of the chaser's reported attitude."""
        return sum(self.belief[2].diagonal()[SPIN].tolist()) / 3, self._pointing_variance * _WHITE_SHARE

    def take(self, pose: Pose, covariance: Array, view: View) -> bool:
        """Whether the pose was believed."""
        if not self.taken:
            self._start(pose, covariance, view)
        measured = _contiguous(pose.rotation), _contiguous(pose.translation), _contiguous(covariance)
        self.noise.pose_sigma_rad = math.sqrt(abs(sum(covariance.diagonal().tolist()[:3])))
        errors = self.noise.pose_scale, self._pointing_variance if self.aided else 0.0
        seen = Observation(*observe_pose(self.belief, view, measured, *errors), POSE_BIAS, _WHITE_SHARE)
        after, nis, residual = update(self.belief, seen, math.exp(-self._view_change))
        if not sum(nis) < _GATE:
            # A fit that moves to other edges changes its lasting error at a stroke, which is no outlier.
            # Nor is a pose that is where it should be at another time, if the clock may have been set.
            after, nis, _ = update(mistimed(self.belief, self.doubt_s), seen)
        self.noise.adapt(sum(nis[:3]), sum(nis[3:]), residual)
        if self.outliers and not sum(nis) < _GATE:
            after, nis, _ = update(self._jolted(sum(nis[:3]) > HIGH_NIS), seen)
        if sum(nis) < _GATE:
            self.belief, self.taken, self.outliers = after, self.taken + 1, 0
            self.age_s = self.doubt_s = self._view_change = 0.0
            return True
        self.outliers += self.taken > 0
        if not self.taken or self.outliers < _MOST_OUTLIERS:
            return False
        self.taken = 0
        return self.take(pose, covariance, view)

    def _jolted(self, spun: bool) -> Belief:
        """The belief if, since the last measurement, something struck the velocity, and maybe the spin too."""
        (rotation, state, covariance), age_s = mistimed(self.belief, self.doubt_s), min(self.age_s, _LONGEST_JOLT_S)
        speed, jolt = _JOLT_SPEED * math.hypot(*state[POSITION]), np.zeros((len(state), 12))
        jolt[POSITION, :3], jolt[VELOCITY, :3] = speed * age_s * _IDENTITY, speed * _IDENTITY
        # When it struck is not known, so the new rates are only loosely tied to how far the pose has moved.
        jolt[VELOCITY, 6:9] = speed / 4 * _IDENTITY
        if spun:
            jolt[ATTITUDE, 3:6] = _JOLT_SPIN * age_s * rotation
            jolt[SPIN, 3:6], jolt[SPIN, 9:] = _JOLT_SPIN * _IDENTITY, _JOLT_SPIN / 4 * _IDENTITY
        return rotation, state, covariance + jolt @ jolt.T

    def _start(self, pose: Pose, covariance: Array, view: View) -> None:
        """Centre the state on a pose, so loosely that the update which follows learns all from the measurement."""
        (state, sigmas), (frame_from_camera, camera_m, middle_m) = np.zeros((2, len(self.belief[1]))), view
        state[POSITION], state[SIZE::2] = frame_from_camera @ (pose.apply(middle_m) + camera_m), np.nan
        range_m = max(math.hypot(*state[POSITION]), self._radius_m)
        sigmas[ATTITUDE], sigmas[POSITION] = max(0.3, 10 * math.sqrt(abs(covariance[:3, :3].trace()))), 0.5 * range_m
        sigmas[SPIN], sigmas[VELOCITY], sigmas[POSE_BIAS] = _FIRST_SPIN, _FIRST_SPEED * range_m, 1.0
        if self.first_velocity is not None:
            # That is of the centre of mass, round which the mesh's middle may swing.
            swing_m_s = _FIRST_SPIN * _FIRST_MASS_CENTRE * self._radius_m / 10
            state[VELOCITY], sigmas[VELOCITY] = self.first_velocity[0], math.hypot(self.first_velocity[1], swing_m_s)
            self.first_velocity = None
        sigmas[MASS_CENTRE], sigmas[INERTIA] = _FIRST_MASS_CENTRE * self._radius_m, _FIRST_INERTIA
        # A target that is taken to be still has no nutation, and no centre that it turns about.
        mass = MassProperties(_IDENTITY, middle_m) if self._reckoning and not self.aided else self._mass
        if mass.centre_of_mass_m is not None:
            state[MASS_CENTRE], sigmas[MASS_CENTRE] = mass.centre_of_mass_m - middle_m, 0
        if mass.inertia is not None:
            state[INERTIA], sigmas[INERTIA] = inertia_weights(mass.inertia), 0
        self.belief, self._view_change = (frame_from_camera @ pose.rotation, state, np.diag(sigmas**2)), 0.0
