"""Measurements in, state out: when to trust a measurement, and how much process noise to allow."""

import math
from typing import NamedTuple

import numpy as np

from berthsight.errors import InputError
from berthsight.geometry.hinges import Hinge
from berthsight.geometry.mesh import Mesh
from berthsight.geometry.pose import Pose
from berthsight.geometry.rotations import exp_rotation
from berthsight.navigation import kalman
from berthsight.navigation.checks import require_between
from berthsight.navigation.dead_reckoning import DeadReckoning
from berthsight.navigation.motion import (
    ATTITUDE,
    BIAS,
    INERTIA,
    MASS_CENTRE,
    POSITION,
    SIZE,
    SPIN,
    VELOCITY,
    inertia_tensor,
    inertia_weights,
    propagate,
)
from berthsight.navigation.state import ChaserMotion, Forecast, MassProperties, OwnMotion, State
from berthsight.navigation.timeline import Tick, Timeline
from berthsight.navigation.uncertainty import Uncertainty
from berthsight.numerics.arrays import Array
from berthsight.numerics.vectors import ZERO, Vector3, length, plus, to_axes, vector3
from berthsight.vision.measurement import Measurement

# The share of a measurement's variance that is new in each frame; the rest lasts while the view does.
_WHITE_SHARE = 0.3
# The lasting error is forgotten over this much time, turning of the view, or change of range as a share of range.
_BIAS_S, _BIAS_RAD, _BIAS_RANGES = 30.0, 0.2, 0.5
# Normalised innovation squared (NIS) over six degrees of freedom. Chance passes it once in 30,000 frames.
_GATE = 30.0
# The same over three, passed once in 400: past it the process noise is taken to be too low.
_HIGH_NIS = 14.0
# Each such innovation multiplies the process-noise scale by this much, up to the most, and it fades over this time.
_PROCESS_STEP, _MOST_PROCESS_SCALE, _CALM_S = 8.0, 1e8, 1.5
# A camera may be noisier than its covariances say. They are scaled, in these steps and up to the most, until only one
# frame in five has an innovation over the level that chance passes one time in eight.
_NOISY, _NOISIER, _QUIETER, _NOISIEST = 10.0, 2.0, 0.85, 100.0
# Residuals that agree from frame to frame by this many unscaled variances, for this long, are motion and not noise.
_LAG, _LAG_S = 50.0, 2.5
# Such a lag in attitude is a camera that swings unreported. The spin's process noise takes this scale at once, and
# for so many seconds even small innovations are put down to motion.
_SWINGING, _SWING_S = 1e6, 20.0
# Two outliers in a row may be a jolt that nobody reported, of about so many ranges a second and rad/s, so long ago.
_JOLT_SPEED, _JOLT_SPIN, _LONGEST_JOLT_S = 0.02, 0.02, 2.0
# So many valid frames in a row that disagree with the filter mean that the filter is wrong.
_MOST_OUTLIERS = 3
# After this long unmeasured, a prediction is worth nothing.
_LONGEST_GAP_S = 1000.0

# Random walks in a second: of spin in rad/s, and of velocity in m/s for each metre of range.
_SPIN_WALK, _VELOCITY_WALK = 2e-5, 2e-5
# The same where the chaser's own turns and burns are not known.
_UNAIDED_SPIN_WALK, _UNAIDED_VELOCITY_WALK = 3e-5, 4e-4
# A reported burn is good to this share, which allows for its being what was commanded and not what was measured.
_BURN_ERROR = 0.05
# The jitter of a reported attitude, radians: that of a modest star tracker with gyros.
_POINTING_RAD = 2e-4
# First guesses' standard deviations: rad/s; ranges a second; and radii of the mesh.
_FIRST_SPIN, _FIRST_SPEED, _FIRST_MASS_CENTRE = 0.5, 0.2, 0.2
# Those of the inertia weights. The last three are products of inertia, and a craft's axes are mostly near principal.
_FIRST_INERTIA = (0.33, 0.33, 0.2, 0.2, 0.2)
# Euler's equations multiply the error of the spin by that of the inertia, which a linearised filter leaves out, and so
# grows sure of a wrong inertia. The spin's variance gains this many times the product of theirs in each radian turned.
_SECOND_ORDER = 1.5

_IDENTITY, _ZERO = np.eye(3), np.zeros(3)


class _Checkpoint(NamedTuple):
    """The filter before a frame whose time leapt ahead, and that frame's burn."""

    time_s: float
    measured_s: float
    taken: int
    frame_from_orbit: Array
    rotation: Array
    state: Array
    covariance: Array
    burn: Vector3


class Navigator:
    """Filters the target's position, velocity, attitude and spin, with its inertia ratios and centre of mass.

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
    ) -> None:
        self._hinge_motion = np.zeros(len(hinges)), np.full(len(hinges), np.nan)
        mounting = chaser_from_camera or Pose.identity()
        self._chaser_from_camera = np.ascontiguousarray(mounting.rotation)
        self._camera_m = mounting.translation @ mounting.rotation
        self._middle_m, self._radius_m, self._mass = mesh.centre, mesh.radius, mass or MassProperties()
        self._orbit_rate, self._latency_s = float(orbit_rate_rad_s), float(latency_s)
        self._reckoning, self._flown = reckoning, reckoning is not None
        self._time_s = self._measured_s = self._swung_s = -math.inf
        stated = uncertainty or Uncertainty()
        self._burn_error = math.hypot(_BURN_ERROR, stated.delta_v_share)
        self._pointing_rad = math.hypot(_POINTING_RAD, stated.attitude_rad)
        self.timeline = Timeline()
        self._checkpoint: _Checkpoint | None = None
        self._time_sigma_s = 0.0
        self._motion: ChaserMotion | None = None
        self._frame_from_orbit = _IDENTITY
        self._attitudes = self._unaided_attitudes = np.array([[mounting.rotation] * 2, [_IDENTITY] * 2])
        self._rotation, self._state, self._covariance = _IDENTITY, np.zeros(SIZE), np.zeros((SIZE, SIZE))
        self._taken = self._outliers = 0
        self._view_change, self._rows, self._lag_starts_s = 0.0, np.zeros((6, 7)), [0.0, 0.0]
        self._spin_noise_scale = self._velocity_noise_scale = self._measurement_scale = 1.0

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
        burn = ZERO
        if motion is not None:
            burn = to_axes(motion.inertial_from_chaser.tolist(), vector3(motion.delta_v_chaser_m_s))
        tick = self.timeline.take(time_s, self.check(time_s, motion))
        burn = self._follow(time_s, tick, burn)
        if (motion is None) != (self._motion is None) or time_s - self._measured_s > _LONGEST_GAP_S:
            self._taken = 0
        if self._taken:
            self._predict(time_s - self._time_s, burn)
        if self._orbit_rate and motion is not None:
            self._frame_from_orbit = self._orbit_frame(time_s, motion)
        self._time_s, self._motion = time_s, motion
        self._attitudes = self._attitudes_at(self._latency_s)
        return tick.steady_s

    def predicted(self) -> tuple[Pose, Array] | None:
        """After `advance`: `camera_from_body` and its (6, 6) covariance; None if the last measurement disputed them."""
        forecast = self.forecast()
        return None if forecast is None or forecast.disputed else (forecast.pose, forecast.covariance)

    def forecast(self) -> Forecast | None:
        """After `advance`: what the frame should show. None until two measurements are in."""
        if self._taken < 2:
            return None
        # A wrong time may have turned the prediction by just the angle at which the target looks the same.
        doubted = self._mistimed() if self._time_sigma_s else self._covariance
        rotation, translation, _, covariance = kalman.in_camera(
            self._rotation, self._state, doubted, self._attitudes[0, 0], self._camera_m, self._middle_m
        )
        rates = rotation @ self._state[SPIN:VELOCITY], self._state[VELOCITY:MASS_CENTRE] @ self._attitudes[0, 0]
        standing = self._motion is not None, self._outliers > 0, self._taken
        return Forecast(Pose(rotation, translation), covariance[:6, :6].copy(), *rates, *standing, *self._hinge_motion)

    def expects_change(self) -> bool:
        """After `advance`: whether a picture that stays the same must be a frozen camera, and cannot be rest."""
        return self._flown or self._motion is not None or (self._taken > 0 and self._moving())

    def update(self, measurement: Measurement) -> State | None:
        """The second half of `step`: take the frame's measurement."""
        if measurement.valid:
            assert measurement.pose is not None and measurement.covariance is not None
            self._take(measurement.pose, measurement.covariance)
        return self._reported(self._time_s + self._latency_s, self._latency_s, self._attitudes[0, 1])

    def state_at(self, time_s: float) -> State | None:
        """The state at the last frame's time or later, if the chaser coasts and keeps its rate."""
        if not self._taken:
            return None
        ahead_s = float(time_s - self._time_s)
        require_between(ahead_s, 0, _LONGEST_GAP_S, "the time from the last frame to the one asked for")
        return self._reported(time_s, ahead_s, self._attitudes_at(ahead_s)[0, 1])

    def _reported(self, time_s: float, ahead_s: float, frame_from_camera: Array) -> State | None:
        if self._taken < 2:
            return None
        rotation, state, covariance = self._rotation, self._state, self._covariance
        if ahead_s > 0:
            rotation, state, covariance = self._propagated(ahead_s, ZERO)
        seen, translation, velocity, covariance = kalman.in_camera(
            rotation, state, covariance, frame_from_camera, self._camera_m, self._middle_m
        )
        if not abs(covariance[3, 3]) + abs(covariance[9, 9]) + abs(translation[0]) < 1e30:
            self._taken = 0
            return None
        return State(
            time_s,
            self._time_s - self._measured_s,
            Pose(seen, translation),
            velocity,
            state[SPIN : SPIN + 3].copy(),
            self._motion is not None,
            covariance,
            self._middle_m + state[MASS_CENTRE : MASS_CENTRE + 3],
            inertia_tensor(state),
        )

    def own_motion(self) -> OwnMotion:
        motion, now, ahead = self._motion, self._attitudes[1, 0], self._attitudes[1, 1]
        if motion is None:
            return OwnMotion(float(self._time_s), now, ahead, _ZERO, _ZERO)
        return OwnMotion(float(self._time_s), now, ahead, motion.rate_chaser_rad_s, motion.delta_v_chaser_m_s)

    def _attitudes_at(self, ahead_s: float) -> Array:
        if (motion := self._motion) is None:
            return self._unaided_attitudes
        return kalman.attitudes(
            motion.inertial_from_chaser,
            motion.rate_chaser_rad_s,
            self._chaser_from_camera,
            self._frame_from_orbit,
            self._orbit_rate,
            ahead_s,
        )

    def _follow(self, time_s: float, tick: Tick, burn: Vector3) -> Vector3:
        """Leave the filter where the tick's interval starts, and return the chaser's burn since then."""
        if tick.retracts and (saved := self._checkpoint):
            self._time_s, self._measured_s, self._taken = saved.time_s, saved.measured_s, saved.taken
            self._rotation, self._state, self._covariance = saved.rotation, saved.state, saved.covariance
            self._frame_from_orbit, self._outliers, burn = saved.frame_from_orbit, 0, plus(burn, saved.burn, 1.0)
            self._swung_s, self._lag_starts_s, self._time_sigma_s = -math.inf, [time_s, time_s], 0.0
        elif tick.elapsed_s > time_s - self._time_s:
            step_s = time_s - tick.elapsed_s - self._time_s
            self._time_s, self._measured_s = self._time_s + step_s, self._measured_s + step_s
            self._swung_s, self._lag_starts_s = self._swung_s + step_s, [time_s, time_s]
        elif tick.leaps:
            times = self._time_s, self._measured_s, self._taken
            filtered = self._frame_from_orbit, self._rotation, self._state, self._covariance
            self._checkpoint = _Checkpoint(*times, *filtered, burn)
        self._time_sigma_s = max(self._time_sigma_s, tick.doubt_s)
        return burn

    def _orbit_frame(self, time_s: float, motion: ChaserMotion) -> Array:
        given, then_s = motion.inertial_from_orbit, motion.orbit_time_s
        if given is not None and then_s is None:
            return given
        # One from a dropped frame is passed over if that frame's time cannot be right.
        if given is None or then_s is None or (self._motion is not None and not self._time_s < then_s <= time_s):
            given, then_s = self._frame_from_orbit, self._time_s
        return given @ exp_rotation(np.array((0.0, self._orbit_rate * (then_s - time_s), 0.0)))

    def _propagated(self, duration_s: float, burn: Vector3) -> tuple[Array, Array, Array]:
        aided, state = self._motion is not None, self._state.tolist()
        range_m = math.hypot(*state[POSITION:SPIN])
        spin_noise = self._spin_noise_scale * (_SPIN_WALK if aided else _UNAIDED_SPIN_WALK) ** 2
        variances, rate = self._covariance.diagonal().tolist(), math.hypot(*state[SPIN:VELOCITY])
        spin_noise += _SECOND_ORDER * sum(variances[SPIN:VELOCITY]) * sum(variances[INERTIA:BIAS]) * rate
        velocity_noise = (
            self._velocity_noise_scale * ((_VELOCITY_WALK if aided else _UNAIDED_VELOCITY_WALK) * range_m) ** 2
        )
        velocity_noise += (self._burn_error * length(burn)) ** 2 / max(duration_s, 1e-9)
        return propagate(
            self._rotation,
            self._state,
            self._covariance,
            duration_s,
            burn,
            self._frame_from_orbit,
            self._orbit_rate,
            spin_noise,
            velocity_noise,
        )

    def _predict(self, duration_s: float, burn: Vector3) -> None:
        noise = None
        if self._reckoning and self._motion is None:
            assumed, noise = self._reckoning.reckon(duration_s, self._rotation, self._state)
            burn = vector3(assumed)
        self._rotation, self._state, self._covariance = self._propagated(float(duration_s), burn)
        if noise is not None:
            self._covariance += noise
        x, y, z, p, q, r, u, v, w = self._state[POSITION:MASS_CENTRE].tolist()
        range_m, spin, speed = math.hypot(x, y, z), math.hypot(p, q, r), math.hypot(u, v, w)
        self._view_change += duration_s * (1 / _BIAS_S + spin / _BIAS_RAD + speed / (_BIAS_RANGES * range_m + 1e-9))
        fade = math.exp(-duration_s / _CALM_S)
        self._spin_noise_scale = 1 + (self._spin_noise_scale - 1) * fade
        self._velocity_noise_scale = 1 + (self._velocity_noise_scale - 1) * fade

    def _moving(self) -> bool:
        """Whether spin or velocity is surely not zero, so that the picture should have changed."""
        rates = slice(SPIN, VELOCITY + 3)
        return bool((self._state[rates] ** 2 > 9 * self._covariance.diagonal()[rates]).any())

    def _take(self, pose: Pose, covariance: Array) -> None:
        frame_from_camera = self._attitudes[0, 0]
        if not self._taken:
            self._start(pose, covariance, frame_from_camera)
        rows = kalman.observe(
            self._rotation,
            self._state,
            frame_from_camera,
            self._camera_m,
            self._middle_m,
            np.ascontiguousarray(pose.rotation),
            np.ascontiguousarray(pose.translation),
            np.ascontiguousarray(covariance),
            self._measurement_scale,
            0.0 if self._motion is None else self._pointing_rad**2 / _WHITE_SHARE,
        )
        before = self._rotation, self._state
        after, turn_nis, move_nis = kalman.update(
            *before, self._covariance, rows, _WHITE_SHARE, math.exp(-self._view_change)
        )
        if not turn_nis + move_nis < _GATE:
            # A fit that moves to other edges changes its lasting error at a stroke, which is no outlier.
            # Nor is a pose that is where it should be at another time, if the clock may have been set.
            after, turn_nis, move_nis = kalman.update(*before, self._mistimed(), rows, _WHITE_SHARE, 0.0)
        lags_turn, lags_move = self._lags(rows)
        if lags_turn:
            self._spin_noise_scale, self._swung_s = max(self._spin_noise_scale, _SWINGING), self._time_s
        swinging = self._time_s - self._swung_s < _SWING_S
        noisier = not (swinging or turn_nis + move_nis < _NOISY)
        self._measurement_scale = min(
            max(self._measurement_scale * (_NOISIER if noisier else _QUIETER), 1.0), _NOISIEST
        )
        if not turn_nis < (_HIGH_NIS / 2 if swinging else _HIGH_NIS):
            self._spin_noise_scale = min(self._spin_noise_scale * _PROCESS_STEP, _MOST_PROCESS_SCALE)
        if lags_move or not move_nis < _HIGH_NIS:
            self._velocity_noise_scale = min(self._velocity_noise_scale * _PROCESS_STEP, _MOST_PROCESS_SCALE)
        if not turn_nis + move_nis < _GATE and self._outliers:
            after, turn_nis, move_nis = kalman.update(
                *before, self._jolted(turn_nis > _HIGH_NIS), rows, _WHITE_SHARE, 0.0
            )
        if turn_nis + move_nis < _GATE:
            self._rotation, self._state, self._covariance = after
            self._measured_s, self._view_change, self._outliers = self._time_s, 0.0, 0
            self._taken, self._time_sigma_s = self._taken + 1, 0.0
        elif self._taken:
            self._outliers += 1
            if self._outliers >= _MOST_OUTLIERS:
                self._taken = 0
                self._take(pose, covariance)

    def _lags(self, rows: Array) -> tuple[bool, bool]:
        """For attitude and for position: whether the residual has long stayed on one side, as no noise would."""
        last_rows, self._rows = self._rows, rows
        if self._measurement_scale == 1:
            self._lag_starts_s = [self._time_s, self._time_s]
            return False, False
        products = (rows[:, 6] * last_rows[:, 6]).tolist()
        for part, agreement in enumerate((sum(products[:3]), sum(products[3:]))):
            if not agreement * self._measurement_scale > _LAG:
                self._lag_starts_s[part] = self._time_s
        return self._time_s - self._lag_starts_s[0] > _LAG_S, self._time_s - self._lag_starts_s[1] > _LAG_S

    def _mistimed(self) -> Array:
        """The covariance if it was the clock that made the frames uneven. That says nothing of the rates."""
        moved = np.zeros(SIZE)
        moved[ATTITUDE:POSITION] = self._rotation @ self._state[SPIN:VELOCITY]
        moved[POSITION:SPIN] = self._state[VELOCITY:MASS_CENTRE]
        return self._covariance + self._time_sigma_s**2 * np.outer(moved, moved)

    def _jolted(self, spun: bool) -> Array:
        """The covariance if, since the last measurement, something struck the velocity, and maybe the spin too."""
        age_s = min(self._time_s - self._measured_s, _LONGEST_JOLT_S)
        speed = _JOLT_SPEED * math.hypot(*self._state[POSITION:SPIN])
        jolt = np.zeros((SIZE, 12))
        jolt[POSITION:SPIN, :3], jolt[VELOCITY:MASS_CENTRE, :3] = speed * age_s * _IDENTITY, speed * _IDENTITY
        # When it struck is not known, so the new rates are only loosely tied to how far the pose has moved.
        jolt[VELOCITY:MASS_CENTRE, 6:9] = speed / 4 * _IDENTITY
        if spun:
            jolt[ATTITUDE:POSITION, 3:6] = _JOLT_SPIN * age_s * self._rotation
            jolt[SPIN:VELOCITY, 3:6], jolt[SPIN:VELOCITY, 9:] = _JOLT_SPIN * _IDENTITY, _JOLT_SPIN / 4 * _IDENTITY
        return self._mistimed() + jolt @ jolt.T

    def _start(self, pose: Pose, covariance: Array, frame_from_camera: Array) -> None:
        """Centre the state on a pose, so loosely that the update which follows learns all from the measurement."""
        self._rotation, self._state = frame_from_camera @ pose.rotation, np.zeros(SIZE)
        position = frame_from_camera @ (pose.apply(self._middle_m) + self._camera_m)
        self._state[POSITION : POSITION + 3] = position
        range_m = max(math.hypot(*position), self._radius_m)
        sigmas = np.ones(SIZE)
        sigmas[ATTITUDE:POSITION] = max(0.3, 10 * math.sqrt(abs(covariance[:3, :3].trace())))
        sigmas[POSITION:SPIN] = 0.5 * range_m
        sigmas[SPIN:VELOCITY] = _FIRST_SPIN
        sigmas[VELOCITY:MASS_CENTRE] = _FIRST_SPEED * range_m
        sigmas[MASS_CENTRE:INERTIA] = _FIRST_MASS_CENTRE * self._radius_m
        sigmas[INERTIA:BIAS] = _FIRST_INERTIA
        # A target that is taken to be still has no nutation, and no centre that it turns about.
        mass = MassProperties(_IDENTITY, self._middle_m) if self._reckoning and self._motion is None else self._mass
        if mass.centre_of_mass_m is not None:
            self._state[MASS_CENTRE:INERTIA] = mass.centre_of_mass_m - self._middle_m
            sigmas[MASS_CENTRE:INERTIA] = 0
        if mass.inertia is not None:
            self._state[INERTIA:BIAS], sigmas[INERTIA:BIAS] = inertia_weights(mass.inertia), 0
        self._covariance, self._view_change = np.diag(sigmas**2), 0.0
